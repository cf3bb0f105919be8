"""A stand of cones whose tops are known, and lidR."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

from tests.lidar.clouds import SOUTH, WEST, irregular, write, write_parts


def cones(terrain=None, pits=0.0, seed=0):
    """Points, 8 to the m², and trees 8 m apart. One stands on the corner of four blocks."""
    rng = np.random.default_rng(seed)
    east, north = (each.ravel() for each in np.meshgrid(np.arange(24, 73, 8), np.arange(8, 57, 8)))
    trees = pd.DataFrame(
        {"x": WEST + east + 0.1, "y": SOUTH + north - 0.1, "height": rng.uniform(16, 30, 49)}
    )
    x, y = np.round(rng.uniform((WEST + 18, SOUTH + 2), (WEST + 78, SOUTH + 62), (28_800, 2)), 2).T
    away = np.hypot(x[:, None] - trees.x.to_numpy(), y[:, None] - trees.y.to_numpy())
    height = np.where(away < 3.3, trees.height.to_numpy() - 2 * away, 0).max(axis=1)
    height = np.round(np.where(rng.random(len(x)) < pits, height / 4, height), 2)
    points = pd.DataFrame({"x": x, "y": y, "z": height + (terrain(x, y) if terrain else 0), "height": height})
    return points.assign(
        classification=np.where(height == 0, 2, 1),
        return_number=1,
        number_of_returns=1,
        gps_time=points.index,
    ), trees


def whole_and_cut(folder, points):
    shuffled = points.sample(frac=1, random_state=0)
    parts = write_parts(folder / "parts", shuffled, irregular(shuffled.x, shuffled.y, 7))
    return write(folder / "one.laz", points), parts


def run_lidr(folder, script):
    if not shutil.which("Rscript"):
        pytest.skip("Rscript is not on the PATH")
    (folder / "check.R").write_text(f"library(lidR)\n{script}")
    subprocess.run(["Rscript", "check.R"], cwd=folder, capture_output=True, check=True)
