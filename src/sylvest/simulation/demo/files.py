"""A whole synthetic survey on disk: LAZ files, polygons, plots, survey.toml and the truth."""

from collections.abc import Mapping
from datetime import date
from os import PathLike
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from sylvest.frame.strips import Heading, tile_strips
from sylvest.io.outputs import whole_folder
from sylvest.io.tables import write_csv
from sylvest.io.vectors import write_layers
from sylvest.progress import progress
from sylvest.simulation.demo.carbon import FLOWN, TREES_TOML, carbon_survey
from sylvest.simulation.demo.landscape import Landscape, make_landscape
from sylvest.simulation.demo.monitoring import YEARS, series_truth, write_samples
from sylvest.simulation.demo.scanner import scan_swath
from sylvest.simulation.demo.survey_toml import carbon_toml, monitoring_toml, profile_tomls, survey_toml

_AZIMUTH = 24.0
_FLY_EVERY = 4
_TILE = 750.0
# More than a cell's diagonal, so that every cell and plot that touches the flown area is whole.
_OVERSHOOT = 24.0
_CELL, _SWATH, _LINE_SPACING = 16, 48, 220
_TRACK, _TRACK_DENSITY = 0.5, 4.0  # a profiler's two pulses a metre, within half a metre across


@progress("Writing the demo")
def write_demo(
    folder: str | PathLike[str],
    *,
    seed: int = 0,
    change: bool = False,
    profiles: bool = False,
    monitoring: bool = False,
    carbon: bool = False,
    size: float | None = None,
    n_plots: int = 200,
) -> pd.DataFrame:
    """Write a survey of a synthetic landscape, and return its truth (`variable, domain, stratum, mean`).

    One strip in four is flown, and the plots are a simple random sample of the flown area.
    With `change` everything is flown twice. With `profiles` a profiling laser and a scanner fly the same
    lines, the plots lie along those, and scanner.toml is the scanner's survey.
    With `monitoring` everything is flown three times, and the plots are a coordinated sample.
    With `carbon` the plots come as a tree list, and the truth has the carbon pools.
    `size` multiplies the landscape's sides. It is 1 (about 1,000 ha) for strips, and otherwise less,
    so that there are about three million echoes in all.
    """
    if size is None:
        size = 0.38 if change else 0.32 if monitoring else 1.0
    landscape = make_landscape(
        seed=seed, size=size, change=change, periods=np.diff(YEARS).tolist() if monitoring else ()
    )
    flight_seed, plot_seed = np.random.default_rng([seed, 1]).integers(2**32, size=2)
    rng = np.random.default_rng(flight_seed)
    with whole_folder(Path(folder)) as staging:
        if change or monitoring:
            flown, population, swaths = None, None, _tiles(landscape)
        elif profiles:
            flown, swaths = _fly_profiles(staging, landscape, size, rng)
            population = None
        else:
            strips = tile_strips(landscape.boundary, azimuth=_AZIMUTH, width=max(32, round(76 * size)))
            chosen = strips.iloc[rng.integers(_FLY_EVERY) :: _FLY_EVERY]
            outlines = dict(zip(chosen["strip"], chosen.intersection(landscape.boundary), strict=True))
            _write_zones(staging / "flown.gpkg", "strip", outlines, landscape)
            flown, population = shapely.union_all(list(outlines.values())), len(strips)
            swaths = {f"strip_{name}": outline.buffer(_OVERSHOOT) for name, outline in outlines.items()}
        _write_clouds(staging / "laz", landscape, swaths, rng, FLOWN if carbon else None)
        _write_zones(staging / "boundary.gpkg", "name", {"Demo forest": landscape.boundary}, landscape)
        _write_zones(staging / "cover.gpkg", "class", landscape.cover, landscape)
        _write_zones(staging / "municipalities.gpkg", "name", landscape.municipalities, landscape)
        if monitoring:
            write_samples(staging, landscape, n_plots, int(plot_seed))
            tables = {"truth.csv": series_truth(landscape)}
        else:
            plots = landscape.sample_plots(n_plots, within=flown, seed=int(plot_seed))
            tables = (
                carbon_survey(landscape, plots, seed)
                if carbon
                else {"plots.csv": plots, "truth.csv": landscape.truth()}
            )
        for file, table in tables.items():
            write_csv(table, staging / file)
        texts = {"survey.toml": survey_toml(landscape.crs, population=population, change=change)}
        if carbon:
            texts = {"survey.toml": carbon_toml(landscape.crs, population, TREES_TOML)}
        if monitoring:
            texts = {"survey.toml": monitoring_toml(landscape.crs, YEARS)}
        for file, text in (profile_tomls(landscape.crs, _SWATH) if profiles else texts).items():
            (staging / file).write_text(text, encoding="utf-8")
    return tables["truth.csv"]


def profile_lines(landscape: Landscape, spacing: float, rng: np.random.Generator) -> np.ndarray:
    """Evenly spaced flight lines from a random start, each reaching past the area."""
    heading, boundary = Heading(_AZIMUTH), landscape.boundary
    edges = heading.left_edges(boundary, width=1, spacing=spacing, edge=rng.uniform(0, spacing))
    corners = shapely.get_coordinates(heading.bands(boundary, edges, 1)).reshape(-1, 5, 2)
    return shapely.intersection(shapely.linestrings(corners[:, [0, 3]]), boundary.buffer(_OVERSHOOT))


def _fly_profiles(
    folder: Path, landscape: Landscape, size: float, rng: np.random.Generator
) -> tuple[shapely.Geometry, dict[str, shapely.Geometry]]:
    """Write the lines and the profiler's echoes. Gives the land along the lines, and the scanner's swaths."""
    lines = profile_lines(landscape, max(2 * _SWATH, _LINE_SPACING * size), rng)
    named = {f"line_{number:02d}": line for number, line in enumerate(lines, start=1)}
    _write_zones(folder / "flown.gpkg", "strip", named, landscape)
    (folder / "profiles").mkdir()
    for name, line in named.items():
        track = line.buffer(_TRACK / 2, cap_style="flat")
        scan_swath(
            landscape, landscape.dates[0], track, folder / "profiles" / f"{name}.laz", rng, _TRACK_DENSITY
        )
    near = landscape.boundary.buffer(_OVERSHOOT)
    swaths = {name: line.buffer(_SWATH / 2 + _OVERSHOOT).intersection(near) for name, line in named.items()}
    return shapely.union_all(shapely.buffer(lines, _CELL / 2 - 0.01)), swaths


def _tiles(landscape: Landscape) -> dict[str, shapely.Geometry]:
    covered = landscape.boundary.buffer(_OVERSHOOT)
    west, south, east, north = covered.bounds
    tiles = {
        f"tile_{x:.0f}_{y:.0f}": covered.intersection(shapely.box(x, y, x + _TILE, y + _TILE))
        for x in np.arange(west // _TILE * _TILE, east, _TILE)
        for y in np.arange(south // _TILE * _TILE, north, _TILE)
    }
    return {name: tile for name, tile in tiles.items() if tile.area > 20}


def _write_clouds(
    folder: Path,
    landscape: Landscape,
    swaths: Mapping[str, shapely.Geometry],
    rng: np.random.Generator,
    day: date | None,
) -> None:
    years = (("",), (YEARS[0], YEARS[-1]), YEARS)[len(landscape.dates) - 1]
    folders = [folder / str(year) for year in years]
    for trees, date_folder in zip(landscape.dates, folders, strict=True):
        date_folder.mkdir(parents=True)
        for name, swath in swaths.items():
            scan_swath(landscape, trees, swath, date_folder / f"{name}.laz", rng, day=day)


def _write_zones(path: Path, field: str, zones: Mapping[str, shapely.Geometry], landscape: Landscape) -> None:
    layer = gpd.GeoDataFrame({field: list(zones)}, geometry=list(zones.values()), crs=landscape.crs)
    write_layers(path, {path.stem: layer})
