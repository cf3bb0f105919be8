"""Plots that are polygons, and plots that the cloud only partly covers."""

import re

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from shapely.affinity import rotate, translate

from sylvest.errors import InputError, SylvestWarning
from sylvest.lidar.api import plot_metrics
from sylvest.lidar.metrics.coverage import LEAST_COVERED, CoverageCollector
from sylvest.lidar.reading.lattice import METRE
from tests.lidar.clouds import SOUTH, UTM, WEST, forest, plain_metric, write, write_parts

pytestmark = pytest.mark.filterwarnings("error::sylvest.errors.SylvestWarning")

NAMES = ["n", "cover", "h_p90"]
POINTS = forest(24_000)
X, Y = POINTS.x - WEST, POINTS.y - SOUTH


def layer(*shapes):
    placed = [translate(shape, WEST, SOUTH) for shape in shapes]
    return gpd.GeoDataFrame({"plot_id": list("abcdefgh"[: len(shapes)])}, geometry=placed, crs=UTM)


def in_box(west, south, east, north):
    return X.round(2).between(west, east) & Y.round(2).between(south, north)


def assert_metrics(table, *members):
    expected = [[plain_metric(name, POINTS[each]) for name in NAMES] for each in members]
    np.testing.assert_allclose(table[NAMES], expected)


@pytest.fixture(scope="module")
def tiles(tmp_path_factory):
    return write_parts(tmp_path_factory.mktemp("tiles"), POINTS, X // 45)


def test_a_polygon_holds_its_own_echoes(tiles, tmp_path):
    plots = layer(
        shapely.box(30, 25, 70, 35),
        shapely.box(10, 10, 50, 50) - shapely.box(20.005, 20.005, 40.005, 40.005),
        shapely.box(2, 2, 12, 12) | shapely.box(80, 60, 90, 70),
        shapely.Polygon([(10, 60), (40.003, 60), (10, 75.0015)]),
    )
    members = (
        in_box(30, 25, 70, 35),
        in_box(10, 10, 50, 50) & ~in_box(20.005, 20.005, 40.005, 40.005),
        in_box(2, 2, 12, 12) | in_box(80, 60, 90, 70),
        in_box(10, 60, 99, 99) & (X - 10 + 2 * (Y - 60) <= 30.003),
    )
    with pytest.warns(SylvestWarning, match="smaller area than the others"):
        table = plot_metrics(tiles, plots, metrics=NAMES, cache=tmp_path)
    assert_metrics(table, *members)
    assert table.geometry.geom_equals(plots.geometry).all()
    turned = plots.set_geometry([rotate(plots.geometry[0], 90), *plots.geometry[1:]], crs=UTM)
    with pytest.warns(SylvestWarning, match="smaller area than the others"):
        table = plot_metrics(tiles, turned, metrics=NAMES, cache=tmp_path)
    assert_metrics(table[:1], in_box(45, 10, 55, 50))


def test_the_command_takes_polygons_in_any_crs_without_a_radius(tiles, tmp_path, command):
    layer(shapely.box(30.005, 25.005, 70.005, 35.005)).to_crs(4326).to_file(tmp_path / "plots.gpkg")
    command("metrics", tiles, "--plots", tmp_path / "plots.gpkg", "--out", tmp_path / "out.csv")
    assert_metrics(pd.read_csv(tmp_path / "out.csv"), in_box(30.005, 25.005, 70.005, 35.005))


def test_a_radius_is_for_points_alone(tiles):
    plots = layer(shapely.box(30, 25, 70, 35), shapely.Point(50, 50))
    with pytest.warns(SylvestWarning, match="1 of 2 plots are polygons unlike the disc"):
        table = plot_metrics(tiles, plots, radius=9.995, metrics=NAMES)
    assert_metrics(table, in_box(30, 25, 70, 35), np.hypot(X - 50, Y - 50) <= 9.995)
    assert plot_metrics(tiles, layer(shapely.Point(50, 50).buffer(10)), radius=10).n[0] > 800
    for unsized in (plots, plots[1:]):
        with pytest.raises(InputError, match="need a `radius`"):
            plot_metrics(tiles, unsized)


@pytest.mark.parametrize(
    ("shape", "cause"),
    [(shapely.Polygon([(0, 0), (9, 9), (9, 0), (0, 8)]), "corners"), (shapely.box(0, 0, 3000, 9), "too far")],
)
def test_a_polygon_that_is_no_plot_is_refused(tiles, shape, cause):
    with pytest.raises(InputError, match=cause):
        plot_metrics(tiles, layer(shape))


def test_partly_covered_plots_are_named_with_their_share(tmp_path):
    file = write(tmp_path / "a.laz", POINTS[~in_box(0, 0, 30, 30)])
    plots = layer(*shapely.points([(60, 40), (109.3, 40), (103.2, 40), (100, 60), (30, 30), (90, 40)]))
    for _ in range(2):  # the second time from the cached heights
        with pytest.warns(SylvestWarning, match="only part of 4 of 6 plots") as caught:
            plot_metrics(file, plots, radius=10, metrics=NAMES[: _ + 1], cache=tmp_path)
        shares = dict(re.findall(r"'(\w)' \(about (\d+)%", str(caught[0].message)))
        assert list(shares) == ["b", "c", "d", "e"]
        np.testing.assert_allclose(np.array([*shares.values()], int), [1, 30, 50, 75], atol=8)


@pytest.mark.parametrize("density", [0.1, 0.5, 2, 20])
@pytest.mark.parametrize("between_lines", [0, 2])
def test_a_whole_plot_is_covered_at_any_density(density, between_lines):
    rng = np.random.default_rng(0)
    shapes = np.array([shapely.Point(20, 20).buffer(9), rotate(shapely.box(0, 17, 40, 23), 30)])
    for _ in range(10):
        x, y = rng.uniform(0, 40, (2, int(1600 * density)))
        y = y // between_lines * between_lines if between_lines else y
        ids, members = np.nonzero(shapely.contains_xy(shapes[:, None], x, y))
        coverage = CoverageCollector(shapes, (0, 0))
        coverage.add((np.column_stack([x, y])[members] * METRE).astype(np.int32), ids)
        assert coverage.finish().min() >= LEAST_COVERED
