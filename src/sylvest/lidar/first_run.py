"""The first run after installing compiles the kernels. A second process takes those that are needed last."""

import atexit
import gc
import subprocess
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from sylvest.io.cores import is_plain_python, usable_cores
from sylvest.lidar.metrics.statistics import CanopyCollector
from sylvest.lidar.reading.lattice import COLUMNS, Box
from sylvest.lidar.reading.squares import EMPTY, merged
from sylvest.lidar.terrain import delaunay
from sylvest.lidar.terrain.surface import terrain_at


@cache
def share_compiling() -> None:
    """The kernels arrive through numba's cache, and nothing waits for them."""
    with suppress(OSError):
        if usable_cores() > 1 and is_plain_python() and _is_first():
            child = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
            atexit.register(child.wait)
            atexit.register(child.kill)


def _is_first() -> bool:
    folder, installed = delaunay._insert.stats.cache_path, Path(delaunay.__file__).stat().st_mtime
    if folder is None:
        return False
    return all(index.stat().st_mtime < installed for index in Path(folder).glob("delaunay._insert-*.nbi"))


def compile_later_kernels() -> None:
    """The slowest come first, so that the run does not start on them too."""
    points = np.zeros((1, COLUMNS), np.int32)
    delaunay.Triangulation(points, Box.of(points))
    collector = CanopyCollector(1, 0.0)
    collector.add(points, np.zeros(1, np.int32))
    collector.finish().statistics([("h_max", 0.0, "")], 0.0)
    merged(np.zeros((0, len(EMPTY)), np.int32), 0, 0, (1, 1))
    terrain_at(points, lambda box: points)


if __name__ == "__main__":
    gc.disable()
    compile_later_kernels()
