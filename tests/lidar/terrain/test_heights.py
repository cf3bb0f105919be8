import numpy as np
import pandas as pd
import pytest
import rasterio
from affine import Affine

from sylvest.errors import InputError, SylvestWarning
from sylvest.lidar.api import grid_metrics, plot_metrics, terrain_raster
from tests.lidar.clouds import (
    SOUTH,
    UTM,
    WEST,
    assert_cells,
    cells,
    forest,
    hills,
    plain_grid,
    plane,
    write,
    write_parts,
)

NAMES = ["n", "h_max", "h_p100_first"]
pytestmark = pytest.mark.filterwarnings("error::sylvest.errors.SylvestWarning")


def assert_true_heights(files, points, atol=0.02, **options):
    assert_cells(
        grid_metrics(files, cell_size=20, metrics=NAMES, **options), plain_grid(points, 20, NAMES), atol
    )


def write_model(path, surface, *, crs=UTM, unit=1.0, cols=60):
    transform = Affine(2, 0, WEST - 4, 0, -2, SOUTH + 90)
    x, y = transform * np.meshgrid(np.arange(cols) + 0.5, np.arange(50) + 0.5)
    profile = {
        "width": cols,
        "height": 50,
        "count": 1,
        "dtype": "float64",
        "crs": crs,
        "transform": transform,
    }
    with rasterio.open(path, "w", **profile) as raster:
        raster.write(surface(x, y) / unit, 1)
    return path


def test_elevations_become_heights_also_outside_the_grounds_hull(tmp_path):
    points = forest(terrain=plane)
    points = points[(points.classification != 2) | (points.x > WEST + 5)]
    assert_true_heights(write(tmp_path / "a.laz", points), points)


def test_dropping_the_ground_class_keeps_the_terrain(tmp_path):
    points = forest(terrain=plane)
    assert_true_heights(
        write(tmp_path / "a.laz", points), points[points.classification != 2], drop_classes=[2]
    )


def test_duplicate_ground_points_use_the_lowest_and_withheld_ones_none(tmp_path):
    points = forest(terrain=plane).assign(withheld=0)
    ground = points[points.classification == 2]
    raised = ground.assign(z=ground.z + 80, height=80)
    points = pd.concat(
        [raised[:5], points, ground, raised[5:50].assign(x=ground.x + 0.01, withheld=1)], ignore_index=True
    )
    file = write(tmp_path / "a.laz", points)
    assert_true_heights(file, points[points.withheld == 0])
    assert_true_heights(file, points, drop_classes="none")


def test_a_lake_without_ground_is_bridged(tmp_path):
    points = forest(size=(220, 220), terrain=plane)
    points = points[
        (points.classification != 2) | (np.hypot(points.x - WEST - 110, points.y - SOUTH - 110) > 80)
    ]
    assert_true_heights(write(tmp_path / "a.laz", points), points, atol=0.5)


def test_water_is_ground(tmp_path):
    points = forest(terrain=plane)
    points.loc[(points.classification == 2) & (points.x > WEST + 30), "classification"] = 9
    assert_true_heights(write(tmp_path / "a.laz", points), points)


def test_a_tile_without_ground_takes_its_neighbours_and_is_named(tmp_path):
    points = forest(size=(150, 60), terrain=plane)
    tile = (points.x - WEST) // 50
    points = points[(tile != 1) | (points.classification != 2)]
    with pytest.warns(SylvestWarning) as said:
        assert_true_heights(write_parts(tmp_path, points, tile[points.index]), points, atol=0.3)
    assert "'1.0.laz': no points are classed as ground" in str(said[0].message)


def test_echoes_far_from_all_ground_are_counted_but_get_no_height(tmp_path):
    near, far = forest(terrain=plane), forest(50, size=(3, 3), terrain=plane, ground=0)
    write(tmp_path / "near.laz", near)
    write(tmp_path / "far.laz", far.assign(x=far.x + 5004, y=far.y + 5))
    with pytest.warns(SylvestWarning, match="50 echoes in or near 'far.laz' lie over 50 m"):
        result = cells(grid_metrics(tmp_path, cell_size=20, metrics=NAMES, custom={"one": lambda _: 1}))
    np.testing.assert_array_equal(result.sort_index(level="x").iloc[-1], [50, np.nan, np.nan, np.nan])


def test_auto_leaves_heights_as_they_are_though_the_ground_is_not_quite_at_zero(tmp_path):
    points = forest()
    points.loc[points.classification == 2, ["z", "height"]] = 0.2
    assert_true_heights(write(tmp_path / "a.laz", points), points, atol=1e-6)


def test_auto_decides_from_all_files_even_if_the_first_lies_at_sea_level(tmp_path):
    points = forest(terrain=lambda x, y: (y - SOUTH) * 0.03)
    assert_true_heights(write_parts(tmp_path, points, points.y > SOUTH + 4), points)


def test_elevations_passed_as_heights_are_noticed(tmp_path):
    for ground in (0.25, 0):
        with pytest.warns(SylvestWarning, match="z looks like elevation"):
            grid_metrics(
                write(tmp_path / "a.laz", forest(terrain=plane, ground=ground)),
                cell_size=20,
                heights="above_ground",
            )


def test_a_mix_of_heights_and_elevations_is_noticed(tmp_path):
    write(tmp_path / "heights.laz", forest(20_000))
    for count, noticed in [
        (1000, pytest.raises(InputError, match=r"raw\.laz")),
        (9000, pytest.warns(match="two kinds")),
    ]:
        write(tmp_path / "raw.laz", forest(count, terrain=plane).eval("x = x + 3000"))
        with noticed:
            grid_metrics(tmp_path, cell_size=20)


def test_a_terrain_model_is_interpolated(tmp_path):
    points = forest(terrain=plane)
    file = write(tmp_path / "a.laz", points)
    assert_true_heights(file, points, atol=0.001, heights=write_model(tmp_path / "dtm.tif", plane))
    feet = write_model(tmp_path / "feet.tif", plane, crs="EPSG:25832+8228", unit=0.3048)
    assert_true_heights(file, points, atol=0.001, heights=feet)


def test_a_terrain_model_that_does_not_cover_or_fit_is_noticed(tmp_path):
    file = write(tmp_path / "a.laz", forest(terrain=plane))
    with pytest.warns(SylvestWarning, match="where half.tif has no value"):
        half = grid_metrics(file, cell_size=20, heights=write_model(tmp_path / "half.tif", plane, cols=23))
    np.testing.assert_array_equal(half.h_max.isnull().all("y"), half.x > WEST + 44)
    with pytest.warns(SylvestWarning, match="does not fit"):
        grid_metrics(
            file, cell_size=20, heights=write_model(tmp_path / "geoid.tif", lambda x, y: plane(x, y) - 40)
        )
    with pytest.raises(InputError, match="terrain covers the points"):
        grid_metrics(file, cell_size=20, heights=write_model(tmp_path / "far.tif", plane, crs="EPSG:25833"))


def test_two_dates_share_one_terrain(tmp_path):
    first, second = forest(terrain=plane), forest(terrain=plane, seed=1)
    shrubs = second.classification == 2  # taken for ground at the second date, but 2 m up
    second.loc[shrubs, "z"] += 2
    second.loc[shrubs, "height"] = 2
    earlier, later = write(tmp_path / "1.laz", first), write(tmp_path / "2.laz", second)
    assert_true_heights(later, second, ground_files=earlier)
    assert cells(grid_metrics(later, cell_size=20, ground_files=earlier, metrics="h_p0")).min().item() < 2.01


def test_the_terrain_raster_is_the_surface_at_the_cells_centres(tmp_path):
    terrain = terrain_raster(write(tmp_path / "a.laz", forest(terrain=plane)), cell_size=4)
    assert terrain.notnull().sum() >= 20 * 25
    assert abs(terrain - plane(terrain.x, terrain.y)).max() < 0.01


def test_isolated_echoes_are_removed_on_request(tmp_path):
    points = forest(12_000, terrain=plane).query("height < 15")
    noise = points[:4].assign(z=points.z[:4] + np.array([90, 400, -40, -25]), classification=1)
    file = write(tmp_path / "a.laz", pd.concat([points, noise]))
    assert_true_heights(file, points, remove_noise=True)
    with pytest.warns(SylvestWarning, match="Set `remove_noise`"):
        assert grid_metrics(file, cell_size=20).h_max.max() > 399


def test_ground_is_found_where_there_is_no_class_despite_low_noise_and_a_roof(tmp_path):
    points = forest(25_000, terrain=hills, ground=0.3).assign(classification=1)
    points = points[(points.height == 0) | (points.height > 1)]
    points.loc[points.index[:5], ["z", "return_number"]] = np.column_stack([points.z[:5] - 45, [3] * 5])
    points.loc[((points.x - WEST - 50).abs() < 6) & ((points.y - SOUTH - 40).abs() < 6), "z"] = 318
    with pytest.warns(SylvestWarning, match="progressive TIN densification"):
        terrain = terrain_raster(write(tmp_path / "a.laz", points), cell_size=2)
    errors = terrain.to_numpy() - hills(*np.meshgrid(terrain.x, terrain.y))
    assert np.sqrt(np.nanmean(errors**2)) < 0.15


def test_plots_and_cells_stand_on_the_same_terrain(tmp_path):
    file = write(tmp_path / "a.laz", forest(terrain=hills))
    with pytest.warns(SylvestWarning, match="cover only part"):
        plot = plot_metrics(file, pd.DataFrame({"x": [WEST], "y": [SOUTH]}), radius=200)
    grid = cells(grid_metrics(file, cell_size=7))
    vegetation = grid.n * grid.cover
    assert plot.h_mean[0] == pytest.approx((grid.h_mean * vegetation).sum() / vegetation.sum(), rel=1e-7)
