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


@pytest.mark.parametrize(("point_format", "error"), [(1, 3.0), (0, 0.2)], ids=["timed", "no time"])
@pytest.mark.parametrize("names", ["ab", "ba"])
def test_buffers_that_were_normalised_apart_give_way_to_the_tile_itself(tmp_path, point_format, error, names):
    points = forest().query("abs(x - @WEST - 50) > 0.1")
    for name, side in zip(names, (-1, 1), strict=True):
        inward = side * (points.x - WEST - 50)
        tile = points.assign(z=points.z + error * ((inward < 0) & (points.height > 0)))[inward > -10]
        write(tmp_path / "tiles" / f"{name}.laz", tile, point_format=point_format)
    with pytest.warns(SylvestWarning, match="buffered tiles"):
        assert_same(write(tmp_path / "one.laz", points), tmp_path / "tiles")


def test_echoes_of_two_files_at_one_place_are_two_if_their_time_or_else_their_height_differs(tmp_path):
    points = forest(500)
    for point_format, other in [(1, points.eval("gps_time = gps_time + 9")), (0, points.eval("z = z + 2"))]:
        other = other.assign(classification=1)
        files = [
            write(tmp_path / f"{i}.laz", each, point_format=point_format)
            for i, each in enumerate([points, other])
        ]
        assert grid_metrics(files, cell_size=20).n.sum() == 1000
