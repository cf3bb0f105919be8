import geopandas as gpd
import numpy as np
import pytest
import shapely
from pyproj import CRS, Geod

from sylvest.io.vectors import read_layer, read_polygons, working_crs_of

pytestmark = pytest.mark.filterwarnings("error::sylvest.errors.SylvestWarning")

# An L, which crosses itself if its longitudes are taken as they are written.
ISLAND = shapely.Polygon([(-2, 0), (3, 0), (3, 2), (1, 3), (-1, 5), (-2, 5)])


def island(meridian, counted):
    whole = shapely.transform(ISLAND, lambda xy: xy / 100 + np.array([meridian, -16.8]))
    if counted == "cut":
        west, east = (whole & shapely.box(edge, -90, edge + 180, 90) for edge in (0, 180))
        return shapely.union(west, shapely.transform(east, lambda xy: xy - np.array([360, 0])))
    return shapely.transform(whole, lambda x, y: ((x - counted) % 360 + counted, y), interleaved=False)


def layer(*shapes, crs=4326):
    return gpd.GeoDataFrame(geometry=list(shapes), crs=crs)


TRUE_AREA = abs(Geod(ellps="WGS84").geometry_area_perimeter(island(100, 0))[0])
WAYS = [(180, -180), (180, 0), (180, -360), (180, "cut"), (0, 0), (-123, 0)]


@pytest.mark.parametrize(("meridian", "counted"), WAYS)
@pytest.mark.parametrize("preferred", [4326, 6933, 3857])
def test_a_boundary_stays_whole_however_its_longitudes_are_counted(meridian, counted, preferred):
    boundary = read_polygons(layer(island(meridian, counted)))
    (shape,) = read_polygons(boundary, crs=working_crs_of(boundary, CRS(preferred))).geometry
    assert shape.geom_type == "Polygon"
    assert shape.area == pytest.approx(TRUE_AREA, rel=0.002)


@pytest.mark.parametrize("own", [4326, 32760])
def test_a_polygon_is_cut_where_a_world_map_ends(own):
    (shape,) = read_polygons(layer(island(180, 0)).to_crs(own), crs=6933).geometry
    assert len(shape.geoms) == 2
    assert shape.area == pytest.approx(TRUE_AREA, rel=1e-4)


@pytest.mark.parametrize(
    "bounds", [(-180, -90, 180, 90), (0, -30, 360, 30), (-100, -20, 150, 20), (5, 50, 9, 55)]
)
def test_other_rectangles_stay_as_they_are(bounds):
    assert read_polygons(layer(shapely.box(*bounds))).geometry[0].bounds == bounds


def test_points_counted_both_ways_meet():
    points = read_layer(layer(*shapely.points([237.0, -123.0], [44.0, 44.0])))
    assert points.geometry.x.tolist() == [-123, -123]
