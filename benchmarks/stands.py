"""What stands add to a run on 7 million cells, in processor time and peak memory.

Run as `python -m benchmarks.stands [STANDS...]`. Each run is a process of its own, on one core, with all outputs.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely

CRS, WEST, NORTH, CELL, SIDE, PLOTS = "EPSG:25832", 600_000, 6_700_000, 16, 2646, 300
SURVEY = """
area = { boundary = "boundary.gpkg", cell_size = 16 }
rasters = { height = "height.tif" }
plots = { file = "plots.csv" }
variables.biomass = { formula = "agb ~ height" }
"""


def write_survey(folder: Path, rng: np.random.Generator) -> None:
    height = rng.gamma(4, 2.5, (SIDE, SIDE)).astype("float32")
    place = rasterio.Affine(CELL, 0, WEST, 0, -CELL, NORTH)
    with rasterio.open(
        folder / "height.tif", "w", "GTiff", SIDE, SIDE, 1, CRS, place, "float32", tiled=True
    ) as file:
        file.write(height, 1)
    boundary = shapely.box(WEST, NORTH - SIDE * CELL, WEST + SIDE * CELL, NORTH)
    gpd.GeoDataFrame(geometry=[boundary], crs=CRS).to_file(folder / "boundary.gpkg")
    row, col = rng.integers(SIDE, size=(2, PLOTS))
    x, y = place @ (col + 0.5, row + 0.5)
    agb = 10 * height[row, col] * rng.lognormal(0, 0.2, PLOTS)
    pd.DataFrame({"x": x, "y": y, "agb": agb}).to_csv(folder / "plots.csv", index=False)
    (folder / "0.toml").write_text(SURVEY)


def write_stands(folder: Path, count: int, rng: np.random.Generator) -> None:
    """Uneven octagons that tile the area."""
    across = round(count**0.5)
    corners = np.indices((2 * across + 1,) * 2).transpose(1, 2, 0).astype(float)
    corners[1:-1, 1:-1] += rng.uniform(-0.3, 0.3, corners[1:-1, 1:-1].shape)
    corners = (WEST, NORTH) + corners * (1, -1) * SIDE * CELL / (2 * across)
    ring = (0, 0), (1, 0), (2, 0), (2, 1), (2, 2), (1, 2), (0, 2), (0, 1)
    rings = np.stack([corners[i::2, j::2][:across, :across].reshape(-1, 2) for i, j in ring], axis=1)
    layer = gpd.GeoDataFrame({"stand": range(len(rings))}, geometry=shapely.polygons(rings), crs=CRS)
    layer.to_file(folder / f"{count}.gpkg")
    (folder / f"{count}.toml").write_text(f'{SURVEY}stands = {{ file = "{count}.gpkg", id = "stand" }}')


def measured(survey: Path) -> tuple[float, float]:
    """Seconds, and gigabytes."""
    command = [sys.executable, "-m", "sylvest", "run", str(survey), "--workers", "1"]
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    assert status == 0
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e6


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        folder, rng = Path(name), np.random.default_rng(0)
        write_survey(folder, rng)
        measured(folder / "0.toml")  # which compiles the kernels
        plain = None
        for count in [0, *(map(int, sys.argv[1:]) if sys.argv[1:] else (200_000, 500_000, 1_000_000))]:
            if count:
                write_stands(folder, count, rng)
            seconds, memory = measured(folder / f"{count}.toml")
            plain = plain or seconds
            print(
                f"{count:>9,} stands {seconds:6.1f} s {seconds / plain:5.1f} × {memory:5.2f} GB", flush=True
            )
