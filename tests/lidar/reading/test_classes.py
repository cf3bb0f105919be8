"""What each class counts as, in the old and the new point formats."""

import numpy as np
import pandas as pd
import pytest

from sylvest.errors import SylvestWarning
from sylvest.lidar.api import canopy_raster, grid_metrics
from tests.lidar.clouds import WEST, assert_cells, cells, forest, hills, plain_grid, plane, write

pytestmark = pytest.mark.filterwarnings("error::sylvest.errors.SylvestWarning")

NAMES = ["n", "cover", "h_max", "h_mean_first"]
POINTS = forest(2000)
IN_THE_AIR = forest(60, seed=1).assign(z=90.0, height=90.0)


def measured(path, points, point_format, **options):
    return grid_metrics(
        write(path, points, point_format=point_format), cell_size=50, metrics=NAMES, **options
    )


def assert_like(result, points):
    assert_cells(result, plain_grid(points, 50, NAMES), atol=2e-3)


@pytest.mark.parametrize(("point_format", "kinds"), [(1, [7]), (6, [7, 13, 14, 15, 16, 18])])
def test_noise_and_power_lines_are_left_out(tmp_path, point_format, kinds):
    points = pd.concat([POINTS, IN_THE_AIR.assign(classification=np.resize(kinds, 60))])
    assert_like(measured(tmp_path / "a.laz", points, point_format), POINTS)
    assert_like(measured(tmp_path / "a.laz", points, point_format, drop_classes=[7, 18, 30]), POINTS)
    assert_like(measured(tmp_path / "a.laz", points, point_format, drop_classes="none"), points)


@pytest.mark.parametrize(("point_format", "kinds"), [(0, [6]), (7, [6, 10, 11, 17, 19, 20, 21, 22])])
def test_a_cell_of_roofs_is_open_land(tmp_path, point_format, kinds):
    points = forest(2000, terrain=plane)
    roofs = points.x < WEST + 40  # a whole column of cells, and part of the next
    points.loc[roofs, "classification"] = np.resize(kinds, roofs.sum())
    points.loc[roofs, "height"] = 0
    points = points[roofs | (points.x > WEST + 45) | (points.classification == 2)]
    result = measured(tmp_path / "a.laz", points, point_format)
    assert_like(result, points)
    assert (result.cover[:, 0] == 0).all()
    assert (canopy_raster(tmp_path / "a.laz", cell_size=50)[:, 0] == 0).all()


def test_key_points_are_ground_in_the_old_formats_only(tmp_path):
    twin = forest(2000, terrain=hills)
    points = twin.assign(classification=twin.classification.replace(2, 8))
    expected = cells(measured(tmp_path / "twin.laz", twin, 1))
    assert_cells(measured(tmp_path / "a.laz", points, 1), expected, atol=0)
    some = twin.assign(classification=points.classification.where(twin.index % 2 == 0, twin.classification))
    with pytest.warns(SylvestWarning, match="points of class 8"):
        assert not cells(measured(tmp_path / "a.laz", some, 6)).equals(expected)


@pytest.mark.parametrize("point_format", [1, 6])
def test_overlap_and_key_point_flags_leave_the_class_to_decide(tmp_path, point_format):
    points = forest(2000, terrain=plane).assign(key_point=1, overlap=1)
    points.loc[(points.classification == 1) & (points.index % 3 == 0), "classification"] = 12
    assert_like(measured(tmp_path / "a.laz", points, point_format), points)


@pytest.mark.parametrize(
    ("point_format", "kind", "cure"), [(1, 18, "7,18"), (3, 14, "7,14"), (6, 65, "7,18,65")]
)
def test_an_undefined_class_is_kept_and_counted_aloud(tmp_path, point_format, kind, cure):
    points = pd.concat([POINTS, IN_THE_AIR.assign(classification=kind)])
    for _ in range(2):  # the second time from the cache
        with pytest.warns(SylvestWarning, match=f"'a.laz': 60 points of class {kind} .*'{cure}' to leave"):
            assert_like(measured(tmp_path / "a.laz", points, point_format, cache=tmp_path), points)
    options = {"cell_size": 50, "metrics": NAMES, "cache": tmp_path}
    assert_like(grid_metrics(tmp_path / "a.laz", drop_classes=cure, **options), POINTS)


def test_a_forest_in_the_class_of_towers(tmp_path):
    points = POINTS.assign(classification=POINTS.classification.replace(1, 15))
    assert_like(measured(tmp_path / "a.laz", points, 1), points)
    with pytest.warns(SylvestWarning, match="class 15 are left out .* too many for power lines"):
        measured(tmp_path / "a.laz", points, 6)


def test_each_file_is_read_by_its_own_format(tmp_path):
    old, new = IN_THE_AIR[:30].assign(classification=18), IN_THE_AIR[30:].assign(classification=18)
    write(tmp_path / "old.laz", pd.concat([POINTS[::2], old]), point_format=1)
    write(tmp_path / "new.laz", pd.concat([POINTS[1::2], new]), point_format=6)
    with pytest.warns(SylvestWarning, match="^'old.laz': 30 points of class 18"):
        assert_like(grid_metrics(tmp_path, cell_size=50, metrics=NAMES), pd.concat([POINTS, old]))
