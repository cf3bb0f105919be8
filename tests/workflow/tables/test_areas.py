import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from affine import Affine
from pyproj import Geod

from sylvest.errors import InputError, SylvestWarning
from sylvest.workflow.tables.areas import estimate_areas
from tests.estimation.test_areas import (
    OLOFSSON_AREAS,
    OLOFSSON_COUNTS,
    OLOFSSON_MARGINS,
    OLOFSSON_PIXELS,
    from_counts,
)

UTM = Affine(30, 0, 450_000, 0, -30, 6_000_000)


def write_map(path, codes, transform=UTM, crs="EPSG:32633"):
    place = {"height": codes.shape[0], "width": codes.shape[1], "transform": transform, "crs": crs}
    with rasterio.open(path, "w", count=1, dtype=codes.dtype, nodata=0, compress="deflate", **place) as file:
        file.write(codes, 1)
    return path


def halves(tmp_path, transform=UTM, crs="EPSG:32633"):
    """Class 1 in the north and 2 in the south, and ten right points in each."""
    codes = np.repeat(np.array([1, 2], np.uint8), 200).reshape(20, 20)
    x, y = transform @ (np.full(20, 5.5), np.arange(20) + 0.5)
    points = gpd.GeoDataFrame({"reference": codes[:, 5]}, geometry=shapely.points(x, y), crs=crs)
    return write_map(tmp_path / "map.tif", codes, transform, crs), points


def test_olofsson_2014_from_a_raster_and_points_in_degrees(tmp_path, command):
    codes = np.repeat(np.arange(1, 5, dtype=np.uint8), OLOFSSON_PIXELS).reshape(4000, 2500)
    names = ["loss", "gain", "forest", "other"]
    sample = from_counts(OLOFSSON_COUNTS, names)
    starts = dict(zip(names, np.cumsum([0, *OLOFSSON_PIXELS[:-1]]), strict=True))
    row, col = np.divmod(sample.mapped.map(starts) + 101 * sample.index, 2500)
    points = gpd.GeoSeries(shapely.points(*(UTM @ (col + 0.5, row + 0.5))), crs=32633).to_crs(4326)
    pd.DataFrame({"lon": points.x, "lat": points.y, "reference": sample.observed}).to_csv(
        tmp_path / "points.csv"
    )
    arguments = write_map(tmp_path / "map.tif", codes), tmp_path / "points.csv", "--out", tmp_path / "out.csv"
    done = command("estimate", "areas", *arguments, "--names", "1=loss,2=gain,3=forest,4=other")
    assert done.status == 0 and "21,158" in done.out and "producer's" in done.out
    best = pd.read_csv(tmp_path / "out.csv").query("recommended")
    np.testing.assert_allclose(best.total, OLOFSSON_AREAS, atol=0.5)
    np.testing.assert_allclose(1.96 * best.se_total, OLOFSSON_MARGINS, atol=0.6)


def test_olofsson_2014_from_tables():
    sizes = pd.DataFrame({"class": [1, 2, 3, 4], "pixels": OLOFSSON_PIXELS})
    areas = estimate_areas(sizes, from_counts(OLOFSSON_COUNTS, "1234"), cell_area=900)
    np.testing.assert_allclose(areas.hectares.area_ha, OLOFSSON_AREAS, atol=0.5)


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:4326", Affine(0.25, 0, 10, 0, -0.25, 65)),
        ("EPSG:3857", Affine(5000, 0, 1e6, 0, -5000, 9e6)),
        ("EPSG:2286", Affine(100, 0, 1.6e6, 0, -100, 4e5)),
    ],
)
def test_areas_are_true_in_degrees_web_mercator_and_feet(tmp_path, crs, transform):
    found = estimate_areas(*halves(tmp_path, transform, crs)).hectares.mapped_ha
    for area, top in zip(found, (0, 10), strict=True):
        box = shapely.box(*(transform @ (0, top + 10)), *(transform @ (20, top)))
        outline = gpd.GeoSeries([box.segmentize(transform.a / 4)], crs=crs).to_crs(4326)[0]
        assert area == pytest.approx(Geod(ellps="WGS84").geometry_area_perimeter(outline)[0] / 1e4, rel=1e-4)


def test_a_boundary_cuts_the_map_and_the_sample(tmp_path):
    boundary = gpd.GeoDataFrame(geometry=[shapely.box(*(UTM @ (0, 15)), *(UTM @ (10, 0)))], crs=32633)
    with pytest.warns(SylvestWarning, match="5 of 20 points lie in no class"):
        areas = estimate_areas(*halves(tmp_path), boundary=boundary)
    np.testing.assert_allclose(areas.hectares.area_ha, [9, 4.5])


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda points: points[:10], {}, "no plot was drawn in '2'"),
        (lambda points: points.assign(reference="forest"), {}, "are not the map's"),
        (lambda points: points.set_geometry(points.translate(9e3, 0)), {}, "outside the map"),
        (lambda points: points.assign(stratum=1), {"mapped": "stratum"}, "differs from the map at 10"),
        (lambda points: points, {"names": {1: "a", 2: "a"}}, "sampled apart"),
        (lambda points: points, {"observed": "truth"}, "no column 'truth'"),
    ],
)
def test_refusals(tmp_path, change, options, cause):
    classified, points = halves(tmp_path)
    with pytest.raises(InputError, match=cause):
        estimate_areas(classified, change(points), **options)


def test_a_continuous_raster_is_refused(tmp_path):
    _, points = halves(tmp_path)
    with pytest.raises(InputError, match="not a map of classes"):
        estimate_areas(write_map(tmp_path / "agb.tif", np.full((20, 20), 1.5)), points)
