import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

from sylvest.errors import InputError, SylvestWarning
from sylvest.lidar.api import canopy_raster, grid_metrics, plot_metrics
from sylvest.metric_names import COMMON_METRICS, DEFAULT_METRICS, SUFFIXES, check_metrics
from tests.lidar.clouds import SOUTH, UTM, WEST, assert_cells, cells, forest, plain_grid, plain_metric, write

ALL = [name + suffix for name in (*COMMON_METRICS, "h_p0", "h_p100", "h_p97.5") for suffix in SUFFIXES]


def few(heights, x=WEST + 5, y=SOUTH + 5, **fields):
    """Some echoes, beside a ground point in a cell of its own."""
    columns = {"x": x, "y": y, "z": heights, "classification": 1, "return_number": 1, "number_of_returns": 1}
    points = pd.DataFrame(columns | fields)
    return pd.concat([points, points[:1].assign(x=WEST - 50, z=0, classification=2)], ignore_index=True)


def one_cell(folder, points, **options):
    return cells(grid_metrics(write(folder / "a.las", points), cell_size=16, **options)).iloc[-1]


@pytest.mark.parametrize(("size", "min_height"), [(40, 1.3), (250**0.5, 2), (1000, 0)])
def test_every_metric_equals_its_definition(tmp_path, size, min_height):
    points = forest(2000, size=(60, 45))
    result = grid_metrics(
        write(tmp_path / "a.laz", points), cell_size=size, metrics=ALL, min_height=min_height
    )
    assert_cells(result, plain_grid(points, size, ALL, min_height))
    assert result.rio.crs.to_epsg() == 25832


def test_open_land_is_zero_and_no_echoes_is_nodata(tmp_path):
    result = (
        grid_metrics(write(tmp_path / "a.las", few([0.2, 1.29])), cell_size=16)
        .to_dataarray()
        .to_numpy()[:, 0]
    )
    np.testing.assert_array_equal(result[:, -1], 2 * ([2] + [0] * 23))
    assert np.isnan(result[:, 1:-1]).all()


@pytest.mark.parametrize("heights", [[0, 7.0], [0, 7.0, 7.0, 7.0]])
def test_one_height_has_no_spread(tmp_path, heights):
    cell = one_cell(tmp_path, few(heights))
    assert cell[["h_sd", "h_cv", "h_skew", "h_kurt", "h_p10", "h_max"]].tolist() == [0, 0, 0, 0, 7, 7]


def test_an_echo_on_a_threshold_counts(tmp_path):
    cell = one_cell(tmp_path, few([1.299, 1.3, 4.3, 11.3, 11.3]))
    assert cell[["cover", "d3", "d4"]].tolist() == pytest.approx([0.8, 0.6, 0.4])


@pytest.mark.parametrize("size", [16, 0.3])
def test_a_point_on_an_edge_belongs_east_and_south(tmp_path, size):
    x, y = 600_000.0, 6_700_032.0 + 1536 * 1  # multiples of both sizes, and y is also a block's edge
    points = few([9.0], x, y)
    cell = cells(
        grid_metrics(write(tmp_path / "a.las", points), cell_size=size, metrics="h_max")
    ).h_max.idxmax()
    assert cell == pytest.approx((y - size / 2, x + size / 2), abs=1e-6)


def test_listed_classes_and_withheld_points_are_dropped_unless_none_is_asked(tmp_path):
    points = few([5.0, 50, 60, 70, 8], classification=[1, 7, 18, 1, 6], withheld=[0, 0, 0, 1, 0])
    results = [one_cell(tmp_path, points, drop_classes=each) for each in ([7, 18], [6], "none")]
    assert [(cell.n, cell.h_max) for cell in results] == [(2, 5), (3, 60), (5, 70)]


def test_odd_return_numbers_are_placed_and_reported(tmp_path):
    points = few([2.0, 3, 4, 5], return_number=[0, 0, 3, 2], number_of_returns=[0, 2, 2, 3])
    with pytest.warns(SylvestWarning, match="return number of 0"):
        cell = one_cell(tmp_path, points, metrics="n,n_first,h_max_first,n_last,h_mean_last")
    assert cell.tolist() == [4, 2, 3, 2, 3]
    with pytest.warns(SylvestWarning, match="return number of 0"):
        one_cell(tmp_path, points, metrics="pulse_density")


def test_heights_past_a_small_integer_keep_their_value(tmp_path):
    assert one_cell(tmp_path, few([-900.0, 700.0, 40_000.0]))[["h_p10", "h_max"]].tolist() == [4630, 40_000]


@pytest.mark.parametrize(
    ("scale", "offset"), [(0.01, 0), (0.00025, 0.5), (1.16451354e-6, 0.352), (0.0025, -7)]
)
def test_unusual_scales_change_nothing(tmp_path, scale, offset):
    points = forest(1500)
    file = write(tmp_path / "a.laz", points, scale=scale, offsets=np.array([WEST, SOUTH, 0]) + offset)
    assert_cells(grid_metrics(file, cell_size=50), plain_grid(points, 50, DEFAULT_METRICS))


def test_plots_keep_their_order_and_use_their_own_echoes(tmp_path):
    points = forest()
    plots = pd.DataFrame(
        {
            "id": ["z", "007", "far", "y"],
            "x": WEST + np.array([48, 50, 900, 10]),
            "y": SOUTH + 32,
            "r": [9, 20, 9, 3],
        }
    )
    with pytest.warns(SylvestWarning, match="1 of 4 plots have no echoes.*'far'"):
        result = plot_metrics(write(tmp_path / "a.laz", points), plots, radius="r", metrics=ALL)
    assert result.id.tolist() == plots.id.tolist()
    assert result.loc[2, ALL].isna().all()
    for i, plot in plots.drop(2).iterrows():
        inside = points[np.hypot(points.x - plot.x, points.y - plot.y) <= plot.r]
        np.testing.assert_allclose(
            result.loc[i, ALL].astype(float), [plain_metric(name, inside) for name in ALL], atol=1e-10
        )


def test_a_single_plot_holds_the_echoes_on_its_rim(tmp_path):
    file = write(tmp_path / "a.las", few([4.0, 9.0], x=WEST + np.array([3.3, 3.31]), y=SOUTH + 4.4))
    plot = gpd.GeoDataFrame({"N": [800]}, geometry=gpd.points_from_xy([WEST], [SOUTH]), crs=UTM)
    with pytest.warns(SylvestWarning, match="N_own"):
        result = plot_metrics(file, plot, radius=5.5)
    assert result[["N_own", "n", "h_max"]].to_numpy().tolist() == [[800, 1, 4]]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*cover only part")
def test_more_than_ten_thousand_plots(tmp_path):
    from scipy.spatial import KDTree

    points, centres = forest(), forest(10_500, seed=1)[["x", "y"]] + 0.003
    result = plot_metrics(write(tmp_path / "a.laz", points), centres, radius=5, metrics="n")
    expected = KDTree(points[["x", "y"]]).query_ball_point(centres, 5, return_length=True)
    np.testing.assert_array_equal(result.n, expected)


def test_custom_metrics_see_each_cells_echoes(tmp_path):
    points = forest()
    custom = {
        "first_intensity": lambda echoes: echoes.intensity[echoes.return_number == 1].mean(),
        "ground": lambda echoes: (echoes.classification == 2).sum(),
        "top_x": lambda echoes: echoes.x[-1] - WEST,
    }
    result = cells(grid_metrics(write(tmp_path / "a.laz", points), cell_size=50, metrics="n", custom=custom))
    groups = points.sort_values("height").groupby([np.ceil(points.y / 50), points.x // 50])
    expected = [
        (len(g), g.intensity[g.return_number == 1].mean(), (g.classification == 2).sum(), g.x.iloc[-1] - WEST)
        for _, g in groups
    ]
    np.testing.assert_allclose(result, expected, rtol=1e-6)


def test_custom_metrics_are_never_served_from_the_cache(tmp_path):
    points = few([3.0])
    values = [
        one_cell(tmp_path, points, custom={"k": lambda _, k=k: k}, cache=tmp_path / "c").k for k in (1, 2)
    ]
    assert values == [1, 2]
    with pytest.raises(InputError, match="one number"):
        one_cell(tmp_path, points, custom={"k": lambda echoes: echoes.height})


def test_the_canopy_raster_is_each_cells_highest_echo(tmp_path):
    points = forest(1500, size=(30, 30))
    canopy = canopy_raster(write(tmp_path / "a.laz", points), cell_size=3, out=tmp_path / "canopy.tif")
    assert_cells(canopy.to_dataset(name="h_max"), plain_grid(points, 3, ["h_max"], min_height=0))


@pytest.mark.parametrize("name", ["h_p101", "h_p05", "d10", "h_p90_frist", "H_MAX", "n_first_last", "h_p٣"])
def test_unknown_names_are_refused(name):
    with pytest.raises(InputError, match="is not a metric"):
        check_metrics([name])
