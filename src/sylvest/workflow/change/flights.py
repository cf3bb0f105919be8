"""Whether two flights agree where nothing has changed: on the ground, and over forest that lost nothing."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from sylvest.errors import InputError, SylvestWarning, listed, warn
from sylvest.lidar.reading.catalog import Catalog
from sylvest.lidar.reading.settings import LidarSettings
from sylvest.lidar.scan import scan
from sylvest.workflow.inputs.opening import Inputs
from sylvest.workflow.inputs.reading import Machine

DENSITY = "pulse_density"
COMPARED = ("n_first", "cover_first", "h_p90_first", DENSITY)

# Metres: a warning by classified ground, a warning by the lowest echoes, and a mistake of datum or of kind.
GROUND_OFFSET, LOWEST_OFFSET, ABSURD_OFFSET = 0.2, 0.5, 5.0
PULSE_RATIO, COVER_LOSS, HEIGHT_LOSS = 1.5, 0.1, 0.5

_TILES, _PROBES_ALONG, _PROBE_RADIUS, _ENOUGH = 5, 12, 6.0, 5
_ALL_BUT_GROUND = tuple(code for code in range(256) if code != 2)


def compare_ground(
    inputs: Inputs, catalogs: Sequence[Catalog], settings: Sequence[LidarSettings], machine: Machine
) -> dict[str, Any]:
    """Warn if the second flight's ground lies above or below the first's, in circles on a few of its tiles."""
    probes = _probes(inputs, catalogs)
    by_class = [
        replace(each, drop_classes=_ALL_BUT_GROUND, ground="auto", remove_noise=False, thin_to=None)
        for each in settings
    ]
    for chosen, metric, most in ((by_class, "h_p50", GROUND_OFFSET), (settings, "h_p2_last", LOWEST_OFFSET)):
        first, second = (
            _levels(probes, *each, metric, machine) for each in zip(catalogs, chosen, strict=True)
        )
        offsets = pd.Series(second - first, index=probes["file"]).dropna()
        if len(offsets) >= _ENOUGH:
            _report_offsets(offsets, most)
            return {"ground_offset": offsets.median(), "ground_probes": len(offsets)}
    warn("The two flights share too little ground to check that their heights agree. Check their datums.")
    return {"ground_offset": None, "ground_probes": 0}


def compare_densities(flights: Mapping[str, pd.Series]) -> None:
    """Warn if the flights differ much in their pulses per m² on the plots."""
    medians = pd.Series({name: each.dropna().median() for name, each in flights.items()}, dtype=float)
    if medians.max() > PULSE_RATIO * medians.min():
        # Most of the sparsest flight should reach it, and not only where its swaths overlap.
        common = max(math.floor(20 * flights[str(medians.idxmin())].quantile(0.25)) / 20, 0.05)
        warn(
            f"The flights disagree in density: on the plots, {medians.idxmax()} has {medians.max():.2f} pulses per "
            f"m² and {medians.idxmin()} {medians.min():.2f}. Metrics such as h_max rise with density, so the maps and "
            f"the synthetic estimates may show change that is not there. Set thin_to = {common:g} under [lidar], to "
            "thin every flight to so many pulses per m²."
        )


def compare_canopies(plots: pd.DataFrame, stable: np.ndarray) -> dict[str, Any]:
    """Warn if the pulse density differs, or if the canopy seems to shrink on the `stable` plots."""
    pulses = plots["n_first_ratio"].dropna().median()
    densities = plots[["pulse_density_1", "pulse_density_2"]]
    record = {"pulse_ratio": pulses, "pulse_densities": densities.median().tolist()}
    compare_densities({"the first": plots["pulse_density_1"], "the second": plots["pulse_density_2"]})
    forest = plots[stable & (plots["cover_first_1"] > 0.2) & plots["cover_first_2"].notna()]
    if len(forest) < _ENOUGH:
        return record
    cover, height = forest["cover_first_diff"].median(), forest["h_p90_first_diff"].median()
    if cover < -COVER_LOSS or height < -HEIGHT_LOSS:
        warn(
            f"The two flights disagree over stable forest: on {len(forest):,} plots that lost nothing, canopy "
            f"height changed by {height:+.2f} m and canopy density by {cover:+.2f}. Check the seasons and the "
            "sensors. The plots correct the estimates for this, but not the maps."
        )
    return record | {"stable_cover_change": cover, "stable_height_change": height}


def _probes(inputs: Inputs, catalogs: Sequence[Catalog]) -> gpd.GeoDataFrame:
    """Only a few tiles are probed, since each has to be read again."""
    crs = inputs.area.crs
    first, second = (shapely.box(*each.boxes(crs).T) for each in catalogs)
    shared = shapely.intersection(shapely.union_all(first), inputs.area.boundary)
    if inputs.frame.strips:
        shared = shapely.intersection(shared, shapely.union_all(inputs.frame.strips.polygons))
    shapely.prepare(shared)
    meeting, rows = np.flatnonzero(shapely.intersects(shared, second)), []
    names = [path.name for path in catalogs[1].paths]
    steps = (np.arange(_PROBES_ALONG) + 0.5) / _PROBES_ALONG
    for index in meeting[:: -(-len(meeting) // _TILES) or 1]:
        west, south, east, north = shapely.intersection(shared, second[index]).bounds
        x, y = (
            each.ravel()
            for each in np.meshgrid(west + (east - west) * steps, south + (north - south) * steps)
        )
        inside = shapely.contains_xy(shared, x, y)
        rows += [(names[index], point) for point in shapely.points(x[inside], y[inside])]
    return gpd.GeoDataFrame(pd.DataFrame(rows, columns=["file", "geometry"]), geometry="geometry", crs=crs)


def _levels(
    probes: gpd.GeoDataFrame, catalog: Catalog, settings: LidarSettings, metric: str, machine: Machine
) -> np.ndarray:
    """A percentile of each probe's echoes, however far below the terrain they are; NaN where it has none."""
    if probes.empty:
        return np.zeros(0)
    heights = "elevation" if settings.heights == "auto" else settings.heights
    options = {"cache": machine.cache, "workers": machine.workers, "scheduler": machine.scheduler}
    with warnings.catch_warnings():
        # The full pass says all that there is to say of the files.
        warnings.simplefilter("ignore", SylvestWarning)
        try:
            found = scan(
                catalog,
                crs=probes.crs,
                plots=probes,
                radius=_PROBE_RADIUS,
                metrics=[metric, "cover"],
                settings=replace(settings, min_height=-100, heights=heights),
                **options,  # type: ignore[arg-type]
            )
        except InputError:
            return np.full(len(probes), np.nan)
    with found:
        return found.plots[metric].mask(found.plots["cover"] == 0, -100).to_numpy()


def _report_offsets(offsets: pd.Series, most: float) -> None:
    cure = 'Set terrain = "own" under [change], so that each flight has its own ground, or align the flights.'
    whole = offsets.median()
    if abs(whole) > ABSURD_OFFSET:
        raise InputError(
            f"The second flight's ground lies {'about' if abs(whole) < 90 else 'over'} {min(abs(whole), 90):.0f} m "
            f"{'above' if whole > 0 else 'below'} the first's, so their z differs in datum, in unit or in kind. {cure}"
        )
    by_file = offsets.groupby(level=0).agg(["median", "size"])
    apart = by_file.loc[(by_file["median"].abs() > most) & (by_file["size"] >= _ENOUGH), "median"]
    if abs(whole) > most or len(apart):
        worst = whole if abs(whole) > most else apart.iloc[apart.abs().argmax()]
        where = f" (in {listed(apart.index)})" if len(apart) else ""
        warn(
            f"The two flights disagree in height on stable ground: the second lies {abs(worst):.2f} m "
            f"{'above' if worst > 0 else 'below'} the first{where}. That counts as change in every height. {cure}"
        )
