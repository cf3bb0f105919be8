import numpy as np
import pytest
import rasterio
from affine import Affine
from pyproj import CRS
from rio_cogeo.cogeo import cog_validate

from sylvest.errors import InputError
from sylvest.io.crs import same_crs
from sylvest.io.raster.geotiff import RasterWriter
from sylvest.io.raster.reading import open_raster

PLACE = {"transform": Affine(16, 0, 600_000, 0, -16, 6_700_000), "crs": CRS(25832)}


@pytest.mark.parametrize("shape", [(1, 1), (256, 256), (300, 777)])
@pytest.mark.parametrize("bands", [["a"], ["n", "<höhe> & co", "c"]])
def test_windows_in_any_order_read_back(tmp_path, shape, bands):
    rng = np.random.default_rng(1)
    values = rng.normal(size=(len(bands), *shape)).astype("float32")
    values[:, 5:40, 3:600] = np.nan
    corners = [(row, col) for row in range(0, shape[0], 97) for col in range(0, shape[1], 301)]
    with RasterWriter(tmp_path / "a.tif", shape=shape, bands=bands, **PLACE) as writer:
        for row, col in rng.permutation(corners):
            writer.write(values[:, row : row + 97, col : col + 301], row, col)
    with rasterio.open(tmp_path / "a.tif") as raster:
        np.testing.assert_array_equal(raster.read(), values)
        assert list(raster.descriptions) == bands
        assert (raster.transform, raster.crs.to_epsg()) == (PLACE["transform"], 25832)
        assert np.isnan(raster.nodata)
        assert raster.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
    assert [path.name for path in tmp_path.iterdir()] == ["a.tif"]


def test_overviews_are_means_of_the_cells_with_values(tmp_path):
    values = np.random.default_rng(2).normal(size=(1, 600, 520)).astype("float32")
    values[0, ::2, ::2] = np.nan
    with RasterWriter(tmp_path / "a.tif", shape=(600, 520), bands=["a"], **PLACE) as writer:
        writer.write(values, 0, 0)
    with rasterio.open(tmp_path / "a.tif", overview_level=0) as overview:
        expected = np.nanmean(values.reshape(300, 2, 260, 2), axis=(1, 3))
        np.testing.assert_allclose(overview.read(1), expected, atol=1e-6)


def test_classes_keep_their_values_and_nan_becomes_nodata(tmp_path):
    values = np.random.default_rng(3).choice([1.0, 7.0, np.nan], size=(1, 300, 300))
    options = {"shape": (300, 300), "bands": ["class"], "dtype": "uint8", "nodata": 255}
    with RasterWriter(tmp_path / "a.tif", **options, **PLACE) as writer:
        writer.write(values, 0, 0)
    with rasterio.open(tmp_path / "a.tif") as raster:
        np.testing.assert_array_equal(raster.read(), np.nan_to_num(values, nan=255))
        assert set(np.unique(raster.read(1, out_shape=(150, 150)))) == {1, 7, 255}


def test_two_places_far_apart_make_a_small_file(tmp_path):
    side = 31_250
    with RasterWriter(tmp_path / "a.tif", shape=(side, side), bands=["a", "b"], **PLACE) as writer:
        writer.write(np.full((2, 4, 4), 3.0), 0, 0)
        writer.write(np.full((2, 4, 4), 5.0), side - 4, side - 4)
    assert (tmp_path / "a.tif").stat().st_size < 400_000
    with rasterio.open(tmp_path / "a.tif") as raster:
        corner = raster.read(2, window=((side - 5, side), (side - 1, side)))
        np.testing.assert_array_equal(corner.ravel(), [np.nan, 5, 5, 5, 5])
        assert np.isnan(raster.read(1, window=((9000, 9002), (9000, 9002)))).all()


def test_a_failure_leaves_no_file(tmp_path):
    writer = RasterWriter(tmp_path / "a.tif", shape=(4, 4), bands=["a"], **PLACE)
    with pytest.raises(ValueError, match="does not fit"), writer:
        writer.write(np.zeros((1, 4, 4)), 1, 0)
    assert not list(tmp_path.iterdir())
    with pytest.raises(InputError, match="larger cells"):
        RasterWriter(tmp_path / "a.tif", shape=(10**7, 10**7), bands=["a"], **PLACE)


@pytest.mark.parametrize("shape", [(3, 5), (300, 777), (1100, 600)])
@pytest.mark.parametrize("kind", [{"bands": ["a", "b"]}, {"bands": ["c"], "dtype": "uint8", "nodata": 255}])
@pytest.mark.parametrize("first_row", [0, -2])
def test_an_outside_validator_finds_them_cloud_optimised(tmp_path, shape, kind, first_row):
    values = np.ones((len(kind["bands"]), *shape))[:, first_row:]
    with RasterWriter(tmp_path / "a.tif", shape=shape, **kind, **PLACE) as writer:
        writer.write(values, first_row % shape[0], 0)
    assert cog_validate(tmp_path / "a.tif", strict=True, quiet=True) == (True, [], [])


@pytest.mark.parametrize(
    "projection", ["tmerc +lon_0=10.3", "eqearth +lon_0=11", "col_urban +lat_0=4 +h_0=2550"]
)
def test_a_custom_crs_is_kept(tmp_path, projection):
    place = PLACE | {"crs": CRS(f"+proj={projection} +datum=WGS84")}
    with RasterWriter(tmp_path / "a.tif", shape=(2, 2), bands=["a"], **place) as writer:
        writer.write(np.ones((1, 2, 2)), 0, 0)
    assert same_crs(open_raster(tmp_path / "a.tif").crs, place["crs"])
