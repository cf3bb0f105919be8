"""What a pass over the points notices, and what it keeps quiet about."""

import numpy as np
import pandas as pd
import pytest

from sylvest.errors import recorded_warnings
from sylvest.lidar.api import grid_metrics, plot_metrics
from tests.lidar.clouds import SOUTH, UTM, WEST, assert_cells, forest, plain_grid, plane, write, write_parts

pytestmark = pytest.mark.filterwarnings("ignore::sylvest.errors.SylvestWarning")

DAY = 86_400
POINTS = forest(12_000, size=(160, 160), terrain=plane)
MARCH_2021 = 3e8  # adjusted standard GPS time


def warnings_of(files, **options):
    with recorded_warnings() as said:
        grid_metrics(files, cell_size=20, metrics="h_max", **options)
    return list(said)


def flown(points, days):
    return points.assign(gps_time=points.gps_time + MARCH_2021 + days * DAY)


def in_block(points, low, high):
    return (points.x - WEST).between(low, high) & (points.y - SOUTH).between(low, high)


@pytest.mark.parametrize("point_format", [1, 6])
@pytest.mark.parametrize("in_one_file", [False, True])
def test_flights_of_two_years_over_one_place_are_named(tmp_path, point_format, in_one_file):
    later = forest(3000, size=(80, 80), terrain=plane, seed=1)
    points = pd.concat([flown(POINTS, 0), flown(later, 730)])
    names = ["a"] * len(POINTS) + ["a" if in_one_file else "b"] * len(later)
    (said,) = warnings_of(write_parts(tmp_path, points, names, point_format=point_format))
    assert said.startswith("'a.laz':" if in_one_file else "'b.laz':")
    assert "730 days apart: 80.0% on 2021-03-17, 20.0% on 2023-03-17. On 0.64 of the 2.56 ha" in said


@pytest.mark.parametrize(("days", "count"), [(100, 0), (250, 0), (365, 1)])
def test_tiles_side_by_side_may_be_of_one_season(tmp_path, days, count):
    is_east = POINTS.x > WEST + 83
    said = warnings_of(write_parts(tmp_path, flown(POINTS, is_east * days), is_east))
    assert len(said) == count
    assert all("never existed" not in each for each in said)


def test_times_of_the_week_and_a_stray_time_are_no_second_flight(tmp_path):
    week = POINTS.assign(gps_time=np.linspace(0, 7 * DAY, len(POINTS)))
    assert not warnings_of(write(tmp_path / "week.laz", week))
    assert not warnings_of(write(tmp_path / "stray.laz", flown(POINTS, (POINTS.index == 5) * 900)))


@pytest.mark.parametrize("tiles", [1, 4])
def test_ground_left_unclassified_is_measured_and_the_cure_works(tmp_path, tiles):
    points = POINTS.assign(classification=POINTS.classification.mask(in_block(POINTS, 48, 112), 1))
    labels = ((points.x > WEST + 80) + 2 * (points.y > SOUTH + 80)) % tiles
    files = write_parts(tmp_path, points, labels)
    (said,) = warnings_of(files)
    assert "0.41 of the 2.56 ha checked have echoes but no ground points" in said
    assert not warnings_of(files, ground="classify")


def test_missing_ground_far_from_every_plot_is_no_concern(tmp_path):
    points = POINTS.assign(classification=POINTS.classification.mask(in_block(POINTS, 88, 152), 1))
    plots = pd.DataFrame({"x": [WEST + 20], "y": [SOUTH + 20]})
    with recorded_warnings() as said:
        plot_metrics(write(tmp_path / "a.laz", points), plots, radius=10, crs=UTM)
    assert not said


@pytest.mark.parametrize("kind", [6, 9], ids=["roof", "lake"])
def test_a_roof_or_a_lake_is_no_missing_ground(tmp_path, kind):
    block = in_block(POINTS, 48, 112)
    points = POINTS.assign(
        classification=POINTS.classification.mask(block, kind), z=POINTS.z - block * POINTS.height
    )
    assert not warnings_of(write(tmp_path / "a.laz", points))


def tall_forest(top, terrain=plane):
    height = np.where(POINTS.height > 0, np.random.default_rng(0).uniform(0.3, 1, len(POINTS)) * top, 0)
    return POINTS.assign(height=height, z=height + (terrain(POINTS.x, POINTS.y) if terrain else 0))


@pytest.mark.parametrize("terrain", [plane, None], ids=["elevation", "normalised"])
@pytest.mark.parametrize("top", [24, 38])
def test_undeclared_feet_are_noticed_and_the_cure_works(tmp_path, top, terrain):
    points = tall_forest(top, terrain)
    file = write(tmp_path / "a.laz", points.assign(z=points.z / 0.3048006), crs="EPSG:26910")
    (said,) = warnings_of(file)
    assert "z may be in feet" in said
    assert not warnings_of(file, crs="EPSG:26910+6360")
    highest = grid_metrics(file, cell_size=20, metrics="h_max", crs="EPSG:26910+6360").h_max.max()
    assert highest == pytest.approx(top, abs=0.05)


def test_a_forest_of_giants_is_believed_once_its_unit_is_declared(tmp_path):
    assert not warnings_of(write(tmp_path / "a.laz", tall_forest(60)))
    giants = write(tmp_path / "b.laz", tall_forest(95), crs="EPSG:26910")
    assert warnings_of(giants)
    assert not warnings_of(giants, crs="EPSG:26910+5703")


def test_birds_are_outliers_and_not_feet(tmp_path):
    birds = POINTS[POINTS.classification == 1][:3].assign(z=800.0)
    file = write(tmp_path / "a.laz", pd.concat([POINTS, birds]))
    (said,) = warnings_of(file)
    assert "on 0.02 of the 2.56 ha checked" in said
    assert not warnings_of(file, remove_noise=True)


@pytest.mark.parametrize("level", [-4, 1.5])
@pytest.mark.parametrize("tiles", [1, 25])
def test_low_flat_land_is_elevation(tmp_path, level, tiles):
    def polder(x, y):
        return level * np.clip((20 - np.hypot(x - WEST - 114, y - SOUTH - 110)) / 5, 0, 1)

    points = forest(20_000, size=(160, 160), terrain=polder)
    labels = ((points.x - WEST) // 32.1 + (points.y - SOUTH) // 32.1 * 5) % tiles
    files = write_parts(tmp_path, points, labels)
    with recorded_warnings() as said:
        found = grid_metrics(files, cell_size=20, metrics="h_max")
    assert all("If it is land at sea level, nothing need be done" in each for each in said)
    assert not said or tiles > 1
    assert_cells(found, plain_grid(points, 20, ["h_max"]), atol=0.3)
    (said,) = warnings_of(files, heights="above_ground")
    assert "set `heights` to 'elevation'" in said


def test_tiles_from_the_cache_give_the_same_warnings(tmp_path):
    points = flown(POINTS, (POINTS.index % 2) * 800)
    points["classification"] = points.classification.mask(in_block(points, 48, 112), 1)
    files = write_parts(tmp_path / "laz", points, points.x > WEST + 80)
    first = warnings_of(files, cache=tmp_path / "cache")
    assert len(first) == 2
    assert warnings_of(files, cache=tmp_path / "cache") == first
