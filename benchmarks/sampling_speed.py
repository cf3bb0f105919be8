"""Well-spread samples of 360 units in 5 dimensions, and raster means of 100,000 tracts of 12 plots.

Run as `python benchmarks/sampling_speed.py`. Each case runs on one core in a process of its own, after its kernels
are compiled. The draws are compared with SciPy's k-d tree finding every unit's nearest neighbour, and the tract
means with exactextract on a hundredth of the plots. Times are processor time.
"""

import multiprocessing
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import geopandas as gpd
import numpy as np
import psutil
import rasterio
import shapely
from exactextract import exact_extract
from scipy.spatial import KDTree

from sylvest.frame.disc_cells import tract_means
from sylvest.frame.tracts import Tract
from sylvest.io.raster.reading import open_raster
from sylvest.sampling.designs.pivotal import local_pivotal
from sylvest.sampling.designs.poisson import correlated_poisson

RANDOM = np.random.default_rng(1)
SIDE = 8192


def seconds(call: Callable[[], object]) -> float:
    start = time.process_time()
    call()
    return time.process_time() - start


def draw(design: Callable[..., np.ndarray], units: int) -> str:
    points = RANDOM.normal(size=(units, 5))
    design(np.full(100, 0.1), points[:100], seed=1)
    ours = seconds(lambda: design(np.full(units, 360 / units), points, seed=1))
    peer = seconds(lambda: KDTree(points).query(points, 2))
    return f"{design.__name__}, {units:,} units: {ours:.2f} s, {ours / peer:.2f} × SciPy's {peer:.2f} s"


def tracts(cell_size: float) -> str:
    tract, centres = Tract.square(12, spacing=500), RANDOM.uniform(800, SIDE * cell_size - 800, (100_000, 2))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "height.tif"
        transform = rasterio.Affine(cell_size, 0, 0, 0, -cell_size, SIDE * cell_size)
        profile = {
            "width": SIDE,
            "height": SIDE,
            "count": 1,
            "dtype": "int16",
            "tiled": True,
            "compress": "deflate",
        }
        with rasterio.open(path, "w", crs=3006, transform=transform, **profile) as file:
            file.write(RANDOM.integers(0, 300, (SIDE, SIDE), dtype="int16"), 1)
        tract_means(open_raster(path), centres[:1], tract, 7, 3006)
        ours = seconds(lambda: tract_means(open_raster(path), centres, tract, 7, 3006))
        plots = gpd.GeoDataFrame(
            geometry=shapely.buffer(shapely.points(tract.plots(centres[:1000])).ravel(), 7), crs=3006
        )
        peer = 100 * seconds(lambda: exact_extract(str(path), plots, "mean", output="pandas"))
    return f"tract means, {cell_size} m cells: {ours:.2f} s, {ours / peer:.3f} × exactextract's {peer:.0f} s (scaled)"


def with_peak_memory(case: Callable[[], str]) -> str:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        result, peak = pool.apply_async(case), 0
        while not result.ready():
            peak = max(peak, *(child.memory_info().rss for child in psutil.Process().children()))
            result.wait(0.02)
        return f"{result.get()}; {peak / 1e9:.2f} GB"


if __name__ == "__main__":
    for case in (
        partial(draw, local_pivotal, 100_000),
        partial(draw, local_pivotal, 1_000_000),
        partial(draw, correlated_poisson, 100_000),
        partial(tracts, 12.5),
        partial(tracts, 2),
    ):
        print(with_peak_memory(case), flush=True)
