"""How time and memory grow with the job. `python benchmarks/growth.py` runs every case, and `lakes 6000` one.

Each runs in a process of its own, so that the peak memory is its own. Times are processor time.
"""

import math
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely

import sylvest as sv

CRS, WEST, SOUTH, CELL = "EPSG:25832", 500_000, 6_700_000, 16


def squares(count: int, side: float) -> np.ndarray:
    """Rectangles in rows that fill a square."""
    rows = max(each for each in range(1, math.isqrt(count) + 1) if count % each == 0)
    row, col = np.divmod(np.arange(count), count // rows)
    x, y = WEST + np.linspace(0, side, count // rows + 1), SOUTH + np.linspace(0, side, rows + 1)
    return shapely.box(x[col], y[row], x[col + 1], y[row + 1])


def discs(count: int, side: float) -> np.ndarray:
    """Each lies across a corner of the `squares`."""
    boxes = squares(count, side)
    west, south, east, north = shapely.bounds(boxes).T
    return shapely.buffer(
        shapely.points(west + 3, south + 5), 0.3 * np.minimum(east - west, north - south), quad_segs=4
    )


def survey(folder: Path, cells: int, boundary=None, strata=1, domains=1, terms="h", plots=300) -> Callable:
    """A whole run, with its maps and report, on a raster of `cells` square."""
    side, random = cells * CELL, np.random.default_rng(1)
    boundary = boundary or squares(1, side)[0]
    height = random.uniform(2, 25, (cells, cells)).astype("float32")
    transform = rasterio.Affine(CELL, 0, WEST, 0, -CELL, SOUTH + side)
    with rasterio.open(folder / "h.tif", "w", "GTiff", cells, cells, 1, CRS, transform, "float32") as file:
        file.write(height, 1)
    row, col = np.divmod(random.choice(cells**2, 10 * plots, replace=False), cells)
    x, y = WEST + (col + 0.5) * CELL, SOUTH + side - (row + 0.5) * CELL
    shapely.prepare(boundary)
    kept = np.flatnonzero(shapely.contains_xy(boundary, x, y))[:plots]
    biomass = 8 * height[row, col][kept] * random.lognormal(0, 0.2, len(kept))
    layers = {
        "plots": ({"biomass": biomass}, shapely.points(x[kept], y[kept])),
        "boundary": ({}, shapely.get_parts(boundary)),
        "strata": ({"name": np.arange(strata)}, squares(strata, side)),
        "domains": ({"name": np.arange(domains)}, squares(domains, side)),
    }
    for name, (columns, shapes) in layers.items():
        gpd.GeoDataFrame(columns, geometry=shapes, crs=CRS).to_file(folder / f"{name}.gpkg")
    (folder / "survey.toml").write_text(f"""
        area = {{ boundary = "boundary.gpkg" }}
        rasters.h = {{ file = "h.tif" }}
        plots = {{ file = "plots.gpkg", radius = 7, design = "random" }}
        strata = {{ file = "strata.gpkg", field = "name" }}
        domains.district = {{ file = "domains.gpkg", field = "name" }}
        variables.biomass = {{ formula = "biomass ~ {terms}" }}
    """)
    return lambda: sv.run(folder / "survey.toml", workers=2)


def lakes(folder: Path, count: int) -> Callable:
    land = squares(1, 16_000)[0].difference(shapely.MultiPolygon(list(discs(count, 16_000))))
    return survey(folder, 1000, land, domains=count)


def patches(folder: Path, count: int) -> Callable:
    forest = shapely.intersection(discs(count, 16_000), squares(1, 16_000)[0])
    return survey(folder, 1000, shapely.MultiPolygon(list(forest)), strata=4, domains=30)


def mask(folder: Path, count: int) -> Callable:
    """The patches are a domain, and the rest of the area is one polygon with as many holes."""
    run = survey(folder, 1000, strata=4)
    forest = gpd.GeoDataFrame({"name": ["forest"] * count}, geometry=discs(count, 16_000), crs=CRS)
    forest.to_file(folder / "domains.gpkg")
    return run


def pairs(folder: Path, count: int) -> Callable:
    return survey(folder, 1000, strata=count, domains=2500)


def classes(folder: Path, cells: int) -> Callable:
    return survey(folder, math.isqrt(cells), domains=400, terms="h + C(domain_district)", plots=2000)


def scps(folder: Path, count: int) -> Callable:
    """The same number of plots from a longer table."""
    return _drawing(count, 360)


def scps_plots(folder: Path, count: int) -> Callable:
    """A plot to every 300 units, as from the candidates of an area."""
    return _drawing(count, count // 300)


def _drawing(count: int, plots: int) -> Callable:
    table = pd.DataFrame(np.random.default_rng(1).normal(size=(count, 5)), columns=list("abcde"))
    sv.sample(table[:1000], 10, design="scps", spread=list(table), seed=1)  # loads the kernels
    return lambda: sv.sample(table, plots, design="scps", spread=list(table), seed=1)


CASES = {
    lakes: (600, 6000),
    patches: (2000, 20_000),
    mask: (2000, 20_000),
    pairs: (10, 100),
    classes: (400_000, 4_000_000),
    scps: (100_000, 1_000_000),
    scps_plots: (100_000, 1_000_000),
}


def measure(name: str, size: str) -> None:
    warnings.simplefilter("ignore", sv.SylvestWarning)
    with tempfile.TemporaryDirectory() as folder:
        work = {case.__name__: case for case in CASES}[name](Path(folder), int(size))
        start = time.process_time()
        work()
        seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{name:<12}{int(size):>10,}{seconds:>8.1f} s{peak:>7.2f} GB")


if __name__ == "__main__":
    if sys.argv[1:]:
        measure(*sys.argv[1:])
    else:
        for case, sizes in CASES.items():
            for each in sizes:
                subprocess.run([sys.executable, __file__, case.__name__, str(each)], check=True)
