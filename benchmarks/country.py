"""A whole run on a billion points in 1,296 tiles, from the points to the report.

    python benchmarks/country.py SOURCE SCRATCH [--side 36] [--dask]

SOURCE is as for lidar.py. SCRATCH needs 12 GB. The floor is timed on a ninth of the tiles, which are copies of
four. With --dask the points go to a cluster of local processes, whose memory is counted too.
"""

import argparse
import os
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import geopandas as gpd
import laspy
import numpy as np
import pandas as pd
import psutil
import shapely
from lidar_tiles import PATCH, lay_out, write_tile

import sylvest as sv

SURVEY = """format = 1
area = { boundary = "boundary.gpkg", cell_size = 16 }
plots = { file = "plots.gpkg", radius = 9.03 }
lidar = { files = "laz/*.laz" }
variables.biomass = { formula = "agb ~ h_p90_first + cover_first", unit = "Mg/ha" }
"""


def write_survey(source: Path, folder: Path, side: int) -> None:
    """Plots get a biomass from their own heights, with noise."""
    folder.mkdir(parents=True, exist_ok=True)
    for copy in np.ndindex(2, 2):
        tile = folder / "patch{}{}.laz".format(*copy)
        write_tile(source, "closed_forest", tile, [copy])
        lay_out(tile, list(np.ndindex(side // 2, side // 2)), folder / "laz", 2 * PATCH)
    with laspy.open(folder / "patch00.laz") as reader:
        corner, crs = np.round(reader.header.mins[:2]), reader.header.parse_crs()
    area = shapely.box(*corner, *(corner + side * PATCH)).buffer(-20)
    gpd.GeoSeries([area], crs=crs).to_file(folder / "boundary.gpkg")
    rng = np.random.default_rng(0)
    offsets = rng.uniform(20, side * PATCH - 20, (300, 2))

    def plots_at(places: np.ndarray) -> gpd.GeoDataFrame:
        return gpd.GeoDataFrame(geometry=gpd.points_from_xy(*(corner + places).T), crs=crs)

    alike = plots_at((offsets % (2 * PATCH)).clip(10, 2 * PATCH - 10))
    seen = sv.plot_metrics(str(folder / "patch*.laz"), alike, radius=9.03, metrics="h_mean,cover")
    agb = 12 * seen.h_mean * seen.cover * rng.lognormal(0, 0.15, len(seen))
    plots_at(offsets).assign(agb=agb).to_file(folder / "plots.gpkg")
    (folder / "survey.toml").write_text(SURVEY)


def floor_seconds(files: list[Path]) -> float:
    start, sample = time.perf_counter(), files[::9]
    for path in sample:
        laspy.read(path, laz_backend=laspy.LazBackend.LazrsParallel)
    return (time.perf_counter() - start) * len(files) / len(sample)


def megabytes_in_use() -> float:
    """By all the children together."""
    total = 0
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            total += child.memory_info().rss
    return total / 1e6


def megabytes_waiting(folder: Path) -> float:
    total = 0
    for path in folder.glob("lidar-cache/*.points"):
        with suppress(OSError):
            total += path.stat().st_size
    return total / 1e6


def run(folder: Path, *flags: str) -> pd.DataFrame:
    """What the run holds, every two seconds."""
    out, cache = folder / "results", folder / "cache"
    shutil.rmtree(cache, ignore_errors=True)
    command = ["sylvest", "run", folder / "survey.toml", "--out", out, "--cache", cache, *flags]
    start, rows = time.perf_counter(), []
    with subprocess.Popen([sys.executable, "-m", *command], stdout=subprocess.DEVNULL) as process:
        while process.returncode is None:
            with suppress(subprocess.TimeoutExpired):
                process.wait(2)
            rows.append((time.perf_counter() - start, megabytes_in_use(), megabytes_waiting(cache)))
    if process.returncode:
        sys.exit("The run failed")
    print(f"cache {sum(path.stat().st_size for path in cache.rglob('*')) / 1e6:,.0f} MB")
    print(pd.read_csv(out / "estimates.csv").iloc[:, :8].to_string(float_format="{:.12g}".format))
    return pd.DataFrame(rows, columns=["seconds", "memory_mb", "scratch_mb"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path)
    parser.add_argument("scratch", type=Path)
    parser.add_argument("--side", type=int, default=36, help="tiles along a side, an even number")
    parser.add_argument("--dask", action="store_true")
    given = parser.parse_args()
    folder = given.scratch.absolute() / f"country_{given.side}"
    if not (folder / "survey.toml").exists():
        write_survey(given.source, folder, given.side)
    files = sorted(folder.glob("laz/*.laz"))
    with laspy.open(files[0]) as reader:
        print(f"{len(files):,} tiles, {len(files) * reader.header.point_count:,} points")
    floor = floor_seconds(files)
    with ExitStack() as stack:
        flags: list[str] = []
        if given.dask:
            from distributed import LocalCluster

            cluster = LocalCluster(
                n_workers=os.cpu_count(), threads_per_worker=1, host="127.0.0.1", dashboard_address=None
            )
            flags = ["--scheduler", stack.enter_context(cluster).scheduler_address]
        held = run(folder, *flags)
    seconds = held.seconds.max()
    print(
        f"{seconds:.0f} s, which is {seconds / floor:.2f} times the floor of {floor:.0f} s. Peaks, by fifths:"
    )
    print(held.groupby(pd.cut(held.seconds, 5, labels=False)).max().round().to_string())


if __name__ == "__main__":
    main()
