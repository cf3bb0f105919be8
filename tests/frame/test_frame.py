import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from pyproj import CRS

from sylvest.errors import InputError, SylvestWarning
from sylvest.frame.frame import Frame
from sylvest.frame.grid import Grid
from sylvest.frame.raster_zones import RasterZones
from sylvest.frame.strips import spaced_strips
from sylvest.frame.zone_layers import open_zones
from sylvest.frame.zones import polygon_zones
from sylvest.io.raster.reading import open_raster
from tests.frame.shapes import blob

UTM = CRS.from_epsg(25832)
SQUARE = shapely.box(0, 0, 100, 100)


def zones(boundary, **polygons):
    layer = gpd.GeoDataFrame({"name": list(polygons)}, geometry=list(polygons.values()))
    return polygon_zones(layer, "name", boundary, source="zones.gpkg")


def areas(frame, by):
    parts = []
    for window in frame.blocks():
        cells = frame.cells(window)
        parts.append(cells.zones.assign(area=cells.runs.cells(len(cells.zones)) * frame.grid.cell_area))
    return pd.concat(parts).groupby(by)["area"].sum()


def class_raster(path, codes, size, west, north):
    transform = rasterio.Affine(size, 0, west, 0, -size, north)
    height, width = codes.shape
    with rasterio.open(path, "w", "GTiff", width, height, 1, UTM, transform, "uint8", nodata=0) as file:
        file.write(codes.astype("uint8"), 1)
    return open_raster(path)


@pytest.mark.parametrize("seed", range(5))
def test_every_crossing_has_its_own_area(seed):
    rng = np.random.default_rng(seed)
    boundary, inner, town = blob(rng, radius=900), blob(rng, radius=500), blob(rng, (500_300.0, 6.7e6), 600)
    strips = spaced_strips(boundary, azimuth=rng.uniform(0, 180), width=40, spacing=170, centre=3)
    layers = {
        "stratum": zones(boundary, inner=inner, outer=boundary.buffer(50).difference(inner)),
        "domain_town": zones(boundary, a=town, b=boundary.difference(town)),
    }
    frame = Frame(Grid(2.5), boundary, strips, layers)
    assert len(frame.blocks()) > 1
    assert areas(frame, "stratum").sum() == pytest.approx(boundary.area)
    crossed = areas(frame, ["stratum", "domain_town"])
    assert crossed["inner", "a"] == pytest.approx((inner & town & boundary).area)
    flown = areas(frame, "strip")[list(strips.names)]
    np.testing.assert_allclose(
        flown, shapely.area(shapely.intersection(strips.polygons, boundary)), atol=1e-3
    )


def test_far_apart_parts_need_no_blocks_between_them():
    boundary = shapely.box(10, 10, 110, 110) | shapely.box(500_010, 500_010, 500_110, 500_110)
    assert len(Frame(Grid(16.0), boundary).blocks()) == 2


@pytest.mark.parametrize(("size", "offset"), [(16, 0), (10, 3), (30, 7), (4, 0), (16, 5)])
def test_raster_strata_have_their_pixels_area_on_any_grid(tmp_path, size, offset):
    codes = np.random.default_rng(size).integers(0, 4, (480 // size + 4,) * 2)
    west, north = 499_968 + offset, 6_700_512 - offset
    raster = class_raster(tmp_path / "cover.tif", codes, size, west, north)
    boundary = shapely.box(500_000, 6_700_064, 500_400, 6_700_464)
    grid = Grid(16.0, UTM)
    found = areas(Frame(grid, boundary, layers={"stratum": RasterZones(raster, grid)}), "stratum")
    row, col = np.indices(codes.shape)
    pixels = shapely.box(
        west + col * size, north - (row + 1) * size, west + (col + 1) * size, north - row * size
    )
    expected = np.bincount(codes.ravel(), shapely.area(shapely.intersection(pixels, boundary)).ravel())
    np.testing.assert_allclose(found[["unclassified", "1", "2", "3"]], expected, rtol=1e-5)


@pytest.mark.parametrize(
    "second", [(25, 499_700, 6_700_300), (30, 499_703, 6_700_301)], ids=["apart", "nested"]
)
def test_rasters_cross_polygons_strips_and_each_other_by_exact_area(tmp_path, second):
    rng, grid = np.random.default_rng(0), Grid(16.0, UTM)
    boundary = blob(rng, (500_000.0, 6.7e6), 120)
    strips = spaced_strips(boundary, azimuth=33, width=25, spacing=70, centre=3)
    layers, shapes = {}, {}
    for column, size, west, north in (
        ("stratum", 10, 499_703, 6_700_301),
        ("domain_a", *second),
    ):
        codes = rng.integers(1, 3, (600 // size,) * 2)
        layers[column] = RasterZones(class_raster(tmp_path / f"{column}.tif", codes, size, west, north), grid)
        row, col = np.nonzero(codes == 1)
        x, y = west + col * size, north - row * size
        shapes[column] = shapely.union_all(shapely.box(x, y - size, x + size, y))
    frame = Frame(grid, boundary, strips, layers)
    both = shapes["stratum"] & shapes["domain_a"] & boundary
    assert areas(frame, "stratum").sum() == pytest.approx(boundary.area)
    assert areas(frame, ["stratum", "domain_a"])["1", "1"] == pytest.approx(both.area)
    flown = areas(frame, ["stratum", "domain_a", "strip"])["1", "1"].reindex(strips.names, fill_value=0)
    np.testing.assert_allclose(flown, shapely.area(shapely.intersection(strips.polygons, both)), atol=1e-2)


def test_rasters_that_end_with_the_boundary_and_each_other_make_no_false_zones(tmp_path):
    grid = Grid(250**0.5, UTM)
    raster = class_raster(tmp_path / "c.tif", np.tile([1, 1, 1, 2, 2], (5, 1)), 10, 500_000, 6_700_050)
    layers = dict.fromkeys(["stratum", "domain_a"], RasterZones(raster, grid))
    frame = Frame(grid, shapely.box(500_000, 6_700_000, 500_050, 6_700_050), layers=layers)
    assert areas(frame, list(layers)).to_dict() == pytest.approx({("1", "1"): 1500, ("2", "2"): 1000})
    on_the_edge = frame.plot_zones(np.array([500_050.0, 500_005]), np.array([6_700_025.0, 6_700_000]), None)
    assert on_the_edge["stratum"].tolist() == ["2", "1"]


def test_a_gap_becomes_a_zone_and_is_reported_with_its_area():
    with pytest.warns(SylvestWarning, match=r"0\.4000 ha"):
        layer = zones(SQUARE, west=shapely.box(0, 0, 60, 100))
    found = areas(Frame(Grid(16.0), SQUARE, layers={"stratum": layer}), "stratum")
    assert found.to_dict() == pytest.approx({"west": 6000, "unclassified": 4000})


def test_a_sliver_joins_its_neighbour():
    layer = zones(SQUARE, west=shapely.box(0, 0, 60, 100), east=shapely.box(60.001, 0, 100, 100))
    assert set(layer.labels) == {"west", "east"}
    assert shapely.area(layer.polygons).sum() == pytest.approx(1e4, abs=1e-6)


def test_overlapping_zones_are_refused_with_their_area():
    with pytest.raises(InputError, match=r"zones.gpkg.*0\.2000 ha.*'west' and 'east'"):
        zones(SQUARE, west=shapely.box(0, 0, 60, 100), east=shapely.box(40, 0, 100, 100))


def test_a_zone_may_not_be_named_like_the_whole():
    with pytest.raises(InputError, match="named 'all'"):
        zones(SQUARE, all=SQUARE)


@pytest.mark.parametrize("kind", ["polygons", "raster"])
def test_a_straddling_plot_counts_by_its_circular_segment(tmp_path, kind):
    grid = Grid(16.0, UTM)
    if kind == "raster":
        layer = RasterZones(class_raster(tmp_path / "c.tif", np.array([[1, 2], [1, 2]]), 50, 0, 100), grid)
    else:
        layer = zones(SQUARE, **{"1": shapely.box(0, 0, 50, 100), "2": shapely.box(50, 0, 100, 100)})
    frame = Frame(grid, SQUARE, layers={"stratum": layer})
    rows = frame.plot_zones(np.array([45.0, 97.0]), np.array([50.0, 50.0]), 10.0)
    segment = (np.pi / 3 - np.sqrt(3) / 4) / np.pi
    assert rows[["plot", "stratum"]].to_numpy().tolist() == [[0, "1"], [0, "2"], [1, "2"]]
    np.testing.assert_allclose(rows["share"], [1 - segment, segment, 1], atol=2e-4)


def test_a_point_on_a_border_lies_in_the_same_zone_for_a_run_and_a_sample():
    layer = gpd.GeoDataFrame(
        {"name": ["west", "east"]},
        geometry=[shapely.box(0, 0, 50, 100), shapely.box(50, 0, 100, 100)],
        crs=UTM,
    )
    x, y = np.array([50.0, 10, -1]), np.full(3, 50.0)
    for rows in (layer, layer[::-1]):
        filling, bare = (open_zones(rows, None, Grid(16.0, UTM), boundary) for boundary in (SQUARE, None))
        assert filling.at(x, y).tolist() == ["east", "west", "west"]
        assert bare.at(x, y).tolist() == ["east", "west", "unclassified"]
