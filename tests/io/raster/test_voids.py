import numpy as np
import pytest
import rioxarray
from affine import Affine
from numpy.testing import assert_array_equal
from rasterio.enums import ColorInterp

from sylvest.errors import SylvestWarning
from sylvest.io.raster.reading import open_raster
from tests.io.raster.test_rasters import GRID, UTM, write

pytestmark = pytest.mark.filterwarnings("error::sylvest.errors.SylvestWarning")

VALUES = np.random.default_rng(1).integers(60, 120, (40, 40))
VOID = np.indices(VALUES.shape)[1] < 4
RIGHT = np.where(VOID, np.nan, VALUES)


def read(source, **options):
    raster = open_raster(source, **options)
    return raster.read_onto(GRID, raster.shape, UTM)


@pytest.mark.parametrize(
    "dtype", ["uint8", "int8", "uint16", "int16", "int32", "uint32", "float32", "float64"]
)
@pytest.mark.parametrize(("bands", "nodata"), [(1, None), (1, 1), (2, None), (4, None)])
def test_an_alpha_band_of_any_type_hides_pixels(tmp_path, dtype, bands, nodata):
    planes = np.stack([*[np.where(VOID, 0, VALUES)] * bands, np.where(VOID, 0, 127)]).astype(dtype)
    kinds = [ColorInterp.gray, *[ColorInterp.undefined] * (bands - 1), ColorInterp.alpha]
    path = write(tmp_path / "a.tif", planes, nodata=nodata, colorinterp=kinds)
    assert len(open_raster(path).band_names) == bands
    assert_array_equal(read(path, band=bands), RIGHT)


@pytest.mark.parametrize(
    ("code", "dtype"),
    [
        (-(2**31), "int32"),
        (2**31 - 1, "int32"),
        (2**32 - 1, "uint32"),
        (-(2**31), "float32"),
        (-999999, "float32"),
    ],
)
def test_a_code_that_can_be_no_value_is_masked(tmp_path, code, dtype):
    with pytest.warns(SylvestWarning, match="was read as nodata"):
        assert_array_equal(read(write(tmp_path / "a.tif", np.where(VOID, code, VALUES).astype(dtype))), RIGHT)


def test_the_usual_fill_of_netcdf_is_masked(tmp_path):
    assert_array_equal(read(write(tmp_path / "a.tif", np.where(VOID, 1e20, VALUES).astype("float32"))), RIGHT)


@pytest.mark.parametrize("code", [0, -1, -99, -128, 255, 999, 9999, 99999])
@pytest.mark.parametrize("opened", [str, rioxarray.open_rasterio])
def test_a_doubtful_code_is_named_even_where_a_window_holds_nothing_else(tmp_path, code, opened):
    raster = open_raster(opened(write(tmp_path / "a.tif", np.where(VOID, code, VALUES).astype("float32"))))
    with pytest.warns(SylvestWarning, match=f"holds {code}, far .* about 10% .*a_nodata {code}"):
        assert (raster.read_onto(GRID, (2, 2), UTM) == code).all()


@pytest.mark.parametrize(
    ("others", "nodata"),
    [(VALUES - 58, None), (VALUES // 20 * 10, None), (VALUES - 90, None), (VALUES, -9999)],
)
def test_true_zeros_are_quiet_even_beside_tall_forest(tmp_path, others, nodata):
    values = np.where(VOID, 0, others).astype("float32")
    values[:2, 4:6] = others.max()
    raster = open_raster(write(tmp_path / "a.tif", values, nodata=nodata))
    assert_array_equal(raster.read_onto(GRID @ Affine.translation(2, 0), (2, 4), UTM), values[:2, 2:6])
