import numpy as np
import pytest
import rasterio.crs
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import CRS, Geod

from sylvest.errors import InputError
from sylvest.io.crs import parse_crs, same_crs, transformer, working_crs


def moved(shape, source, target):
    return shapely.transform(shape, transformer(source, target).transform, interleaved=False)


@pytest.mark.parametrize(
    "spelling",
    [
        25832,
        " epsg:25832",
        "25832",
        "EPSG:25832+5941",
        CRS(25832).to_wkt("WKT1_ESRI"),
        CRS(25832).to_wkt("WKT1_GDAL"),
        CRS(25832).to_3d(),
        rasterio.crs.CRS.from_epsg(25832),
    ],
)
def test_one_crs_in_any_spelling(spelling):
    assert same_crs(spelling, "EPSG:25832")
    assert same_crs(working_crs(spelling, (6e5, 67e5, 61e4, 671e4)), "EPSG:25832")
    assert not same_crs(spelling, "EPSG:25833")
    assert not same_crs(spelling, None)


def test_axis_order_is_no_difference_but_a_unit_is():
    assert same_crs(CRS(3006).to_wkt("WKT1_ESRI"), 3006)
    assert same_crs("OGC:CRS84", 4326)
    assert not same_crs(2263, working_crs(2263, (1e6, 2e5, 1.01e6, 2.1e5)))


@pytest.mark.parametrize(
    ("crs", "foot"),
    [
        ("EPSG:2263", 1200 / 3937),
        ("EPSG:2263+6360", 1200 / 3937),
        ("EPSG:2992", 0.3048),
        ("+proj=utm +zone=18 +ellps=GRS80 +towgs84=0,0,0 +units=us-ft", 1200 / 3937),
    ],
)
def test_feet_become_the_same_projection_in_metres(crs, foot):
    metric = working_crs(crs, (1e6, 2e5, 1.01e6, 2.1e5))
    stored = rasterio.crs.CRS.from_wkt(metric.to_wkt())
    assert [axis.unit_name for axis in metric.axis_info] == ["metre", "metre"]
    for target in (metric, stored):
        assert transformer(crs, target).transform(1e6, 2e5) == pytest.approx(
            (1e6 * foot, 2e5 * foot), abs=1e-3
        )


@settings(derandomize=True, deadline=None, max_examples=10, database=None)
@given(
    st.floats(-170, 150), st.floats(-70, 65), st.sampled_from([0.05, 2, 15]), st.sampled_from([4326, 3857])
)
def test_hectares_are_true_anywhere(lon, lat, span, crs):
    area = shapely.box(lon, lat, lon + span, lat + span).segmentize(span / 50)
    true = abs(Geod(ellps="WGS84").geometry_area_perimeter(area)[0])
    own = moved(area, 4326, crs)
    working = working_crs(crs, own.bounds)
    assert moved(own, crs, working).area == pytest.approx(
        true, rel=0.01 if same_crs(working, 3857) else 0.0025
    )


def test_a_wide_area_gets_an_equal_area_projection_and_a_small_one_its_utm_zone():
    assert working_crs(4269, (-100, 40, -99.9, 40.1)).to_epsg() == 26914
    assert working_crs(4326, (27.1, -13, 27.2, -12.9)).to_epsg() == 32735
    assert "equal area" in working_crs(4326, (5, 36, 30, 60)).name


def test_an_area_across_the_date_line_stays_in_one_piece():
    x, _ = transformer(4326, working_crs(4326, (-179.9, -17, 179.9, -16))).transform(
        [179.9, -179.9], [-16.5] * 2
    )
    assert abs(np.diff(x)[0]) == pytest.approx(21_350, rel=0.01)


def test_refusals():
    with pytest.raises(InputError, match="'UTM' is not a known CRS"):
        parse_crs("UTM")
    with pytest.raises(InputError, match="nowhere on Earth"):
        working_crs(4326, (6e5, 67e5, 61e4, 671e4))
    with pytest.raises(InputError, match="neither a map projection"):
        working_crs(4978, (0, 0, 1, 1))
