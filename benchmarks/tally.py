"""Predicting and tallying raster cells, as a ratio to reading them with rasterio.

python benchmarks/tally.py [--side 10000] [--folder DIR]
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely
from rasterio.windows import Window

from sylvest.workflow.analysis.tallying import tally_cells
from sylvest.workflow.analysis.variables import fit_variable
from sylvest.workflow.inputs.opening import load_inputs
from sylvest.workflow.inputs.reading import Machine, read_predictors
from sylvest.workflow.survey import load_survey

CRS, CELL, WEST, NORTH, BLOCK = "EPSG:25832", 16, 425_984, 6_799_360, 512
BANDS = ("height", "density")
SURVEY = """
area.boundary = "boundary.gpkg"
rasters = {height = "height.tif", density = "density.tif"}
plots.file = "plots.csv"
strata = {file = "strata.gpkg", field = "name"}
domains.district = {file = "districts.gpkg", field = "name"}
variables.biomass = {formula = "agb ~ height + density", link = "log"}
"""


def blocks(side: int) -> list[Window]:
    starts = range(0, side, BLOCK)
    return [
        Window(col, row, min(BLOCK, side - col), min(BLOCK, side - row)) for row in starts for col in starts
    ]


def write_survey(folder: Path, side: int) -> None:
    """Two compressed rasters, 8 strata in 400 patches, 30 districts and 1,000 plots."""
    rng = np.random.default_rng(0)
    layout = {"tiled": True, "blockxsize": BLOCK, "blockysize": BLOCK, "compress": "deflate", "zlevel": 1}
    transform = rasterio.Affine(CELL, 0, WEST, 0, -CELL, NORTH)
    for name, most in zip(BANDS, (30, 1), strict=True):
        with rasterio.open(
            folder / f"{name}.tif", "w", "GTiff", side, side, 1, CRS, transform, "float32", **layout
        ) as file:
            for window in blocks(side):
                file.write(most * rng.random((window.height, window.width), np.float32), 1, window=window)
    area = shapely.box(WEST + 5, NORTH - side * CELL + 5, WEST + side * CELL - 5, NORTH - 5)
    gpd.GeoSeries([area], crs=CRS).to_file(folder / "boundary.gpkg")

    def points(count: int) -> np.ndarray:
        return rng.uniform(area.bounds[:2], area.bounds[2:], (count, 2))

    for name, patches, zones in (("strata", 400, 8), ("districts", 30, 30)):
        cells = shapely.get_parts(
            shapely.voronoi_polygons(shapely.multipoints(points(patches)), extend_to=area)
        )
        gpd.GeoDataFrame({"name": np.arange(patches) % zones}, geometry=cells, crs=CRS).to_file(
            folder / f"{name}.gpkg"
        )
    plots = pd.DataFrame(points(1000), columns=["x", "y"])
    with rasterio.open(folder / "height.tif") as file:
        heights = np.ravel(list(file.sample(plots.to_numpy())))
    plots.assign(agb=np.exp(3 + 0.08 * heights) * rng.lognormal(0, 0.2, 1000)).to_csv(folder / "plots.csv")
    (folder / "survey.toml").write_text(SURVEY)


def read_only(folder: Path, side: int, workers: int) -> None:
    def read(windows: list[Window]) -> None:
        for name in BANDS:
            with rasterio.open(folder / f"{name}.tif") as file:
                for window in windows:
                    file.read(1, window=window)

    with rasterio.Env(GDAL_CACHEMAX=64), ThreadPoolExecutor(workers) as pool:
        list(pool.map(read, [blocks(side)[start::workers] for start in range(workers)]))


def measure(folder: Path, side: int, workers: int) -> None:
    inputs = load_inputs(load_survey(folder))
    predictors, sample, _ = read_predictors(inputs, Machine())
    variable = fit_variable("biomass", inputs.survey.variables["biomass"], sample)
    jobs = {
        "read": lambda: read_only(folder, side, workers),
        "read, predict and tally": lambda: tally_cells(inputs.frame, predictors, [variable], workers=workers),
    }
    times: dict[str, list[tuple[float, float]]] = {name: [] for name in jobs}
    for _ in range(3):
        for name, job in jobs.items():
            wall, cpu = time.perf_counter(), time.process_time()
            job()
            times[name].append((time.perf_counter() - wall, time.process_time() - cpu))
    best = pd.DataFrame(
        {name: np.min(each, axis=0) for name, each in times.items()}, index=["wall s", "CPU s"]
    ).T
    print(f"{side**2:,} cells, {workers} threads, best of 3")
    print(best.join((best / best.loc["read"]).set_axis(["wall ratio", "CPU ratio"], axis=1)).round(2))
    first = times["read, predict and tally"][0][0] / best.loc["read", "wall s"]
    print(f"the first pass, which also loads the kernels and fills GDAL's cache: wall ratio {first:.2f}")
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:,.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=10_000)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--folder", type=Path, help="keeps the rasters between runs")
    options = parser.parse_args()
    if options.folder and (options.folder / "survey.toml").exists():
        return measure(options.folder, options.side, options.workers)
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.folder or Path(scratch)
        folder.mkdir(exist_ok=True)
        write_survey(folder, options.side)
        # A process of its own, so that writing the rasters does not count in the peak.
        subprocess.run([sys.executable, *sys.argv, "--folder", folder], check=True)
    return None


if __name__ == "__main__":
    main()
