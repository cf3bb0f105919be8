import numpy as np
import pandas as pd
import pytest
import xarray as xr

from sylvest.errors import SylvestWarning
from sylvest.io.las import records as reader
from sylvest.lidar.api import grid_metrics, plot_metrics
from sylvest.lidar.reading import cloud
from tests.lidar.clouds import SOUTH, WEST, forest, hills, irregular, write, write_parts

PLOTS = pd.DataFrame({"x": WEST + np.array([48, 20, 95]), "y": SOUTH + np.array([32, 70, 3])})


def awkward():
    """Ground on a square lattice, so cocircular throughout, and often twice at one place."""
    points = forest(9000, terrain=hills)
    ground = points.classification == 2
    points.loc[ground, ["x", "y"]] = points.loc[ground, ["x", "y"]] // 2 * 2
    return points


def assert_same(first, second, **options):
    xr.testing.assert_identical(*(grid_metrics(each, cell_area=50, **options) for each in (first, second)))
    pd.testing.assert_frame_equal(
        *(plot_metrics(each, PLOTS, radius=12, **options) for each in (first, second)), check_exact=True
    )


@pytest.mark.parametrize(
    "options",
    [{}, pytest.param({"ground": "classify", "remove_noise": True}, marks=pytest.mark.slow)],
    ids=["classes", "classified"],
)
def test_irregular_files_give_the_same_bits_as_one(tmp_path, options):
    points = awkward()
    parts = write_parts(
        tmp_path / "parts",
        points.sample(frac=1, random_state=0),
        irregular(points.x, points.y, 7)[points.sample(frac=1, random_state=0).index],
    )
    assert_same(write(tmp_path / "one.laz", points), parts, **options)


def test_overlapping_flight_lines_give_the_same_as_one_file(tmp_path):
    points = awkward()
    lines = write_parts(
        tmp_path / "lines", points, points.index % 3, scale=(0.01, 0.0005, 0.001), point_format=6
    )
    assert_same(write(tmp_path / "one.laz", points), lines)


def test_buffered_tiles_count_each_echo_once_but_keep_a_files_own_twins(tmp_path):
    points = awkward()
    points = pd.concat([points, points[:500]])
    for name, (west, east) in {"a": (0, 60), "b": (40, 100), "c": (45, 55)}.items():
        write(tmp_path / "tiles" / f"{name}.laz", points[points.x.between(WEST + west, WEST + east)])
    with pytest.warns(SylvestWarning, match="buffered tiles"):
        assert_same(write(tmp_path / "one.laz", points), tmp_path / "tiles")
        assert grid_metrics(tmp_path / "tiles", cell_size=20).n.sum() == len(points)


def test_workers_order_and_the_size_of_batches_change_nothing(tmp_path, monkeypatch):
    points = forest(160_000, terrain=hills)
    files = [write(tmp_path / "a.laz", points[:30_000]), write(tmp_path / "b.laz", points[30_000:])]
    expected = grid_metrics(files, cell_size=10, workers=1)
    monkeypatch.setattr(reader, "BATCH", 50_000)
    monkeypatch.setattr(cloud, "_PART_POINTS", 10_000)
    xr.testing.assert_identical(grid_metrics(files[::-1], cell_size=10, workers=5), expected)
