"""`sylvest metrics` beside the time of decompression alone, and beside lidR. Whole processes, in one run.

    python benchmarks/lidar.py SOURCE SCRATCH [--lidr] [--scaling]

SOURCE is a folder with a real cloud at least 180 m × 310 m, with elevations and ground class 2. SCRATCH needs
2 GB, or 3 GB with --scaling. lidR needs `Rscript` on the PATH. Linux or macOS.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import psutil

FLOOR = """
import pathlib, sys, laspy
for path in pathlib.Path(sys.argv[1]).glob("*.laz"):
    laspy.read(path, laz_backend=laspy.LazBackend.LazrsParallel)
"""
KINDS = ("normalised", "normalised_format_6", "closed_forest", "dense_ground")


@dataclass(frozen=True, order=True)
class Cost:
    seconds: float
    cpu_seconds: float
    megabytes: float


def cost(*command: object) -> Cost:
    """Memory is that of the process and its children together, ten times a second."""
    start, peak = time.perf_counter(), 0
    process = psutil.Popen([str(each) for each in command], stdout=subprocess.DEVNULL)
    done = threading.Event()

    def watch() -> None:
        nonlocal peak
        while not done.wait(0.1):
            with suppress(psutil.Error):
                peak = max(peak, sum(each.memory_info().rss for each in [process, *process.children()]))

    threading.Thread(target=watch, daemon=True).start()
    _, status, usage = os.wait4(process.pid, 0)
    done.set()
    if status:
        sys.exit(f"{command} failed")
    return Cost(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak / 1e6)


def floor(folder: Path) -> Cost:
    return cost(sys.executable, "-c", FLOOR, folder)


def ours(files: Path, out: Path, *flags: object) -> Cost:
    return cost(sys.executable, "-m", "sylvest", "metrics", files, "--cell-size", 16, "--out", out, *flags)


def survey(source: Path, scratch: Path, kind: str, name: str, places: list[tuple[int, int]]) -> Path:
    folder = scratch / f"{kind}_{name}"
    cost(sys.executable, Path(__file__).with_name("lidar_tiles.py"), source, kind, folder, places)
    return folder


def square(cols: int, rows: int) -> list[tuple[int, int]]:
    return [(col, row) for col in range(cols) for row in range(rows)]


def speed(folder: Path, repeats: int) -> Cost:
    out = folder.with_suffix(".tif")
    ours(next(folder.glob("*.laz")), out)  # compiles the kernels, if they are not yet
    pairs = [(floor(folder), ours(folder, out)) for _ in range(repeats)]
    for least, spent in pairs:  # each beside its own floor, as a shared computer's speed drifts
        print(
            f"{folder.name:24} floor {least.seconds:5.1f} s   sylvest {spent.seconds:5.1f} s   "
            f"ratio {spent.seconds / least.seconds:.2f} (CPU {spent.cpu_seconds / least.cpu_seconds:.2f})   "
            f"peak {spent.megabytes:.0f} MB on {os.cpu_count()} workers",
            flush=True,
        )
    print(
        f"{folder.name:24} median ratio {median(spent.seconds / least.seconds for least, spent in pairs):.2f}"
    )
    return sorted(spent for _, spent in pairs)[repeats // 2]


def beside_lidr(folder: Path, kind: str, best: Cost) -> None:
    out, mode = folder.with_suffix(".lidr.tif"), "as_is" if kind.startswith("normalised") else "normalise"
    lidr = cost("Rscript", Path(__file__).with_name("lidar_lidr.R"), folder, out, mode, os.cpu_count())
    print(
        f"{'':24} lidR {lidr.seconds:6.1f} s   {lidr.seconds / best.seconds:.1f} times as long (CPU "
        f"{lidr.cpu_seconds / best.cpu_seconds:.1f})",
        flush=True,
    )


def compare_values(folder: Path) -> None:
    import numpy as np
    import rasterio

    with (
        rasterio.open(folder.with_suffix(".tif")) as mine,
        rasterio.open(folder.with_suffix(".lidr.tif")) as theirs,
    ):
        window = theirs.window(*mine.bounds).round_offsets().round_lengths()
        # The outermost cells are left out: there each program extrapolates the terrain in its own way.
        gaps = np.abs(mine.read(theirs.indexes) - theirs.read(window=window, boundless=True))[:, 1:-1, 1:-1]
        for name in ("n", "cover", "h_max", "h_mean", "h_p90", "d5"):
            median, most = np.percentile(gaps[mine.descriptions.index(name)], (50, 100))
            print(f"{folder.name:24} {name:7} differs from lidR by {median:.2g} (median), {most:.2g} (most)")


def scaling(source: Path, scratch: Path) -> None:
    layouts = {"2": square(2, 1), "2_far_apart": [(0, 0), (500, 570)], "20": square(5, 4)}
    for name, places in layouts.items():
        folder = survey(source, scratch, "closed_forest", name, places)
        spent = ours(folder, folder.with_suffix(".tif"))
        print(
            f"{folder.name:26} {spent.seconds / len(places):.2f} s a tile (CPU "
            f"{spent.cpu_seconds / len(places):.2f})   peak {spent.megabytes:.0f} MB",
            flush=True,
        )
    for kind in KINDS:
        folder = survey(source, scratch, kind, "2", square(2, 1))
        print(
            f"{folder.name:26} peak "
            f"{ours(folder, folder.with_suffix('.tif'), '--workers', 1).megabytes:.0f} MB on 1 worker"
        )


def first_run(source: Path, scratch: Path) -> None:
    file = min(source.glob("*.la[sz]"))
    with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
        first, later = (ours(file, scratch / "first.tif").seconds for _ in range(2))
    del os.environ["NUMBA_CACHE_DIR"]
    print(f"the first run            {first - later:.1f} s more than a later one")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("source", type=Path)
    parser.add_argument("scratch", type=Path)
    parser.add_argument("--side", type=int, default=3, help="tiles along a side of the survey")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--kinds", nargs="*", choices=KINDS, default=KINDS)
    parser.add_argument("--lidr", action="store_true")
    parser.add_argument("--scaling", action="store_true", help="time and memory from 2 to 20 tiles")
    given = parser.parse_args()
    folders, places = [], square(given.side, given.side)
    for kind in given.kinds:
        folders.append(survey(given.source, given.scratch, kind, str(len(places)), places))
        best = speed(folders[-1], given.repeats)
        if given.lidr:
            beside_lidr(folders[-1], kind, best)
    if given.scaling:
        scaling(given.source, given.scratch)
    first_run(given.source, given.scratch)
    helps = [cost(sys.executable, "-m", "sylvest", "--help").seconds for _ in range(5)]
    print(f"sylvest --help           {min(helps):.2f} s")
    for folder in folders if given.lidr else []:
        compare_values(folder)


if __name__ == "__main__":
    main()
