import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import rioxarray
import shapely
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sylvest.errors import InputError, SylvestWarning
from sylvest.frame.disc_cells import disc_means
from sylvest.io.crs import transformer
from sylvest.io.raster import reading as rasters
from sylvest.io.raster.reading import open_raster

UTM = "EPSG:25832"
X, Y = 600_000, 6_700_000
GRID = Affine(10, 0, X, 0, -10, Y)
VALUES = np.random.default_rng(1).integers(1, 200, (12, 14)).astype(float)
VALUES[3, 4] = np.nan
HOLE = np.isnan(VALUES)


def write(path, values, *, transform=GRID, crs=UTM, mask=None, driver="GTiff", nodata=None, **about):
    values = values.reshape(-1, *values.shape[-2:])
    count, height, width = values.shape
    with rasterio.open(path, "w", driver, width, height, count, crs, transform, values.dtype, nodata) as file:
        for key, value in about.items():
            setattr(file, key, value)
        file.write(values)
        if mask is not None:
            file.write_mask(mask)
    return path


def filled(value, dtype, values=VALUES):
    return np.where(HOLE, value, values).astype(dtype)


def as_vrt(path):
    rasterio.shutil.copy(write(path, filled(0, "uint8"), nodata=0), path.with_suffix(".vrt"), driver="VRT")
    return path.with_suffix(".vrt")


def converted(suffix, driver, **options):
    def convert(path):
        write(path, filled(-1, "int16"), nodata=-1)
        rasterio.shutil.copy(path, path.with_suffix(suffix), driver=driver, **options)
        return path.with_suffix(suffix)

    return convert


def scaled(path):
    return write(path, filled(-1, "int16", (VALUES - 0.5) * 4), nodata=-1, scales=[0.25], offsets=[0.5])


def in_memory(path, **options):
    with rioxarray.open_rasterio(scaled(path), **options) as array:
        return array.load()


FORMS = {
    "NaN": lambda path: write(path, VALUES),
    "a value": lambda path: write(path, filled(255, "uint8"), nodata=255),
    "a value that float32 rounds": lambda path: write(path, filled(-999.9, "float32"), nodata=-999.9),
    "the lowest float, undeclared": lambda path: write(path, filled(-3.4e38, "float32")),
    "a mask": lambda path: write(path, filled(7, "uint8"), mask=~HOLE),
    "an alpha band": lambda path: write(
        path,
        np.stack([filled(7, "uint8"), filled(0, "uint8", 255)]),
        colorinterp=[rasterio.enums.ColorInterp.gray, rasterio.enums.ColorInterp.alpha],
    ),
    "scale and offset": scaled,
    "south up": lambda path: write(path, VALUES[::-1], transform=Affine(10, 0, X, 0, 10, Y - 120)),
    "VRT": as_vrt,
    "Erdas": lambda path: write(path.with_suffix(".img"), filled(0, "uint8"), nodata=0, driver="HFA"),
    "ASCII grid": lambda path: write(
        path.with_suffix(".asc"), filled(-1, "int16"), nodata=-1, driver="AAIGrid"
    ),
    "JPEG 2000": converted(".jp2", "JP2OpenJPEG", reversible="YES", quality=100),
    "ENVI": converted(".bsq", "ENVI"),
    "BIL": converted(".bil", "EHdr"),
    "SAGA": converted(".sdat", "SAGA"),
    "Idrisi": converted(".rst", "RST"),
    "netCDF": converted(".nc", "netCDF"),
    "xarray, raw": in_memory,
    "xarray, decoded": lambda path: in_memory(path, mask_and_scale=True),
    "xarray, x first and south up": lambda path: in_memory(path)[0, ::-1].transpose(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_values(tmp_path, form):
    raster = open_raster(FORMS[form](tmp_path / "a.tif"))
    assert raster.bounds == (X, Y - 120, X + 140, Y)
    for categorical in (False, True):
        assert_array_equal(raster.read_onto(GRID, VALUES.shape, UTM, categorical=categorical), VALUES)
    assert_array_equal(
        raster.sample([X + 15, X + 45, X - 1], [Y - 25, Y - 35, Y], UTM), [VALUES[2, 1], np.nan, np.nan]
    )
    assert_allclose(disc_means(raster, [X + 10], [Y - 10], 8, UTM), VALUES[:2, :2].mean(), rtol=1e-6)


def test_undeclared_nodata_is_masked_with_a_warning_unless_it_could_be_real(tmp_path):
    with pytest.warns(SylvestWarning, match="-9999 without declaring"):
        values = open_raster(write(tmp_path / "a.tif", filled(-9999, "int16"))).read_onto(GRID, (12, 14), UTM)
    assert_array_equal(values, VALUES)
    depths = np.array([[-9999, -9000]], dtype="int16")
    assert_array_equal(open_raster(write(tmp_path / "b.tif", depths)).read_onto(GRID, (1, 2), UTM), depths)


@pytest.fixture(scope="module")
def raster(tmp_path_factory):
    return open_raster(write(tmp_path_factory.mktemp("rasters") / "a.tif", VALUES))


def mean_by_geometry(shape):
    rows, cols = np.nonzero(~HOLE)
    pixels = shapely.box(X + 10 * cols, Y - 10 * rows - 10, X + 10 * cols + 10, Y - 10 * rows)
    weights = shapely.area(shapely.intersection(pixels, shape))
    return np.average(VALUES[~HOLE], weights=weights) if weights.any() else np.nan


seeded = settings(derandomize=True, deadline=None, max_examples=25, database=None)


@seeded
@given(st.integers(-60, 150), st.integers(-60, 130), st.sampled_from([3, 10, 15.811, 20, 47]))
def test_cells_of_another_grid_get_exact_area_means(raster, east, south, size):
    west, north = X + east, Y - south
    cells = [
        [
            shapely.box(west + c * size, north - (r + 1) * size, west + (c + 1) * size, north - r * size)
            for c in range(3)
        ]
        for r in range(2)
    ]
    values = raster.read_onto(Affine(size, 0, west, 0, -size, north), (2, 3), UTM)
    assert_allclose(values, np.vectorize(mean_by_geometry)(np.array(cells)), rtol=1e-7)


@seeded
@given(st.integers(0, 140), st.integers(0, 120), st.sampled_from([0.5, 5, 8.92, 10, 40]))
def test_discs_get_area_means(raster, east, south, radius):
    disc = shapely.Point(X + east, Y - south).buffer(radius, quad_segs=256)
    assert disc_means(raster, X + east, Y - south, radius, UTM)[0] == pytest.approx(
        mean_by_geometry(disc), rel=1e-5, nan_ok=True
    )


def test_discs_of_many_sizes_at_once_some_on_corners_and_some_outside(raster):
    x, y, radius = X + np.array([20, 45, 70, -30, 140]), Y - np.array([20, 35, 55, 0, 120]), [7, 4, 33, 9, 10]
    discs = shapely.buffer(shapely.points(x, y), radius, quad_segs=256)
    assert_allclose(disc_means(raster, x, y, radius, UTM), [*map(mean_by_geometry, discs)], rtol=1e-5)


def test_a_point_on_an_edge_belongs_to_the_pixel_east_and_south(raster):
    assert raster.sample(X + 10, Y - 20, UTM) == VALUES[2, 1]


def test_a_fine_raster_is_read_in_parts_with_the_same_result(raster, monkeypatch):
    coarse = Affine(33, 0, X - 5, 0, -33, Y + 5)
    whole = [raster.read_onto(coarse, (5, 5), UTM, categorical=each) for each in (False, True)]
    monkeypatch.setattr(rasters, "_MOST_PIXELS", 30)
    assert_allclose(
        [raster.read_onto(coarse, (5, 5), UTM, categorical=each) for each in (False, True)], whole
    )


@pytest.mark.parametrize(
    ("crs", "pixel"),
    [(4326, 5e-5), (3857, 7), (25833, 3), (3035, 3), ("+proj=utm +zone=32 +ellps=GRS80 +units=us-ft", 10)],
)
def test_a_plane_in_another_crs_is_found_where_it_lies(tmp_path, crs, pixel):
    def plane(x, y):
        return 0.3 * (x - X) + 0.2 * (Y - y)

    west, north = transformer(UTM, crs).transform(X - 80, Y + 80)
    own = Affine(pixel, 0, west, 0, -pixel, north)
    centres = own @ np.meshgrid(np.arange(160) + 0.5, np.arange(160) + 0.5)
    path = write(
        tmp_path / "a.tif", plane(*transformer(crs, UTM).transform(*centres)), transform=own, crs=crs
    )
    raster, cells = open_raster(path), GRID @ Affine.scale(2)
    x, y = cells @ np.meshgrid(np.arange(6) + 0.5, np.arange(5) + 0.5)
    # The plane rises by 0.36 a metre, so 0.15 is a shift of 0.4 m.
    assert_allclose(raster.read_onto(cells, (5, 6), UTM), plane(x, y), atol=0.15)
    assert_allclose(disc_means(raster, x, y, 9, UTM), plane(x, y).ravel(), atol=0.05)
    assert_array_equal(raster.read_onto(cells, (5, 6), UTM, categorical=True), raster.sample(x, y, UTM))
    assert_allclose(raster.sample(x, y, UTM), plane(x, y), atol=1.2)


def test_large_class_codes_stay_distinct(tmp_path):
    codes = np.array([[2**24 + 1, 2**24]], dtype="int32")
    assert_array_equal(open_raster(write(tmp_path / "a.tif", codes)).read_onto(GRID, (1, 2), UTM), codes)


def test_bands_go_by_name_or_number(tmp_path):
    path = write(tmp_path / "a.tif", np.stack([VALUES, -VALUES]), descriptions=["hh", "hv"])
    with rioxarray.open_rasterio(path) as array:
        dataset = array.assign_coords(band=["hh", "hv"]).to_dataset("band")
        for source, band in [
            (path, 2),
            (path, "HV"),
            (f"{path}|layername=2", None),
            (array, "hv"),
            (dataset, "hv"),
        ]:
            assert open_raster(source, band=band).sample(X, Y, UTM) == -VALUES[0, 0]
    assert open_raster(path).band_names == ("hh", "hv")
    with pytest.raises(InputError, match=r"has the bands 'hh', 'hv'\. Pick one"):
        open_raster(path).sample(X, Y, UTM)
    with pytest.raises(InputError, match="has no band '3'"):
        open_raster(path, band=3)


def test_threads_and_other_processes_can_read(raster):
    copy = pickle.loads(pickle.dumps(raster))
    with ThreadPoolExecutor(4) as pool:
        rows = pool.map(
            lambda row: copy.read_onto(GRID @ Affine.translation(0, row % 12), (1, 14), UTM), range(120)
        )
    assert_array_equal(np.concatenate(list(rows)), np.tile(VALUES, (10, 1)))


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_refusals(tmp_path):
    with pytest.raises(InputError, match=r"photo\.tif: is not georeferenced"):
        open_raster(write(tmp_path / "photo.tif", VALUES, transform=None, crs=None))
    cut = write(tmp_path / "cut.tif", np.ones((200, 200)))
    cut.write_bytes(cut.read_bytes()[:5000])
    with pytest.raises(InputError, match=r"cut\.tif: cannot be read"):
        open_raster(cut).read_onto(GRID, (200, 200), UTM)
    vrt = as_vrt(tmp_path / "tile.tif")
    assert [file.name for file in open_raster(vrt).files] == ["tile.vrt", "tile.tif"]
    (tmp_path / "tile.tif").unlink()
    with pytest.raises(InputError, match=r"tile\.vrt: its source .*tile\.tif: no such file"):
        open_raster(vrt)
    vrt.write_text(vrt.read_text().replace("tile.tif", "tile.vrt"))
    with pytest.raises(InputError, match="without end"):
        open_raster(vrt)


@pytest.mark.parametrize(("code", "dtype"), [(-999, "float32"), (32767, "int16"), (65535, "uint16")])
@pytest.mark.parametrize("scale", [1, 0.5])
def test_other_usual_codes_for_nodata_are_masked_too(tmp_path, code, dtype, scale):
    def read(values, offset=0):
        with rasterio.open(write(tmp_path / "a.tif", np.array([values], dtype=dtype)), "r+") as file:
            file.scales, file.offsets = [scale], [offset]
        return open_raster(tmp_path / "a.tif").read_onto(GRID, (1, 2), UTM)[0]

    with pytest.warns(SylvestWarning, match=f"{code} without declaring"):
        assert_array_equal(read([code, 20]), [np.nan, 20 * scale])
    assert read([code, round(code * 0.9)])[0] == code * scale
    assert read([code, 20], offset=7)[0] == code * scale + 7


@pytest.mark.filterwarnings("error::sylvest.errors.SylvestWarning")
def test_255_above_percentages_is_warned_of_but_not_in_a_mask(tmp_path):
    def read(*values):
        raster = open_raster(write(tmp_path / "a.tif", np.array([values], dtype="uint8")))
        return raster.read_onto(GRID, (1, 3), UTM)[0].tolist()

    with pytest.warns(SylvestWarning, match="holds 255, far above"):
        assert read(0, 100, 255) == [0, 100, 255]
    assert (read(0, 0, 255), read(0, 200, 255)) == ([0, 0, 255], [0, 200, 255])


@seeded
@given(st.floats(-12, 12), st.floats(-4, 4), st.floats(20, 100), st.sampled_from([2, 9, 31]))
def test_discs_get_area_means_of_turned_and_slanted_pixels(tmp_path_factory, shear, turn, place, radius):
    own = Affine(10, shear, X, turn, -7, Y)
    raster = open_raster(write(tmp_path_factory.mktemp("slanted") / "a.tif", VALUES, transform=own))
    rows, cols = np.nonzero(~HOLE)
    corners = own @ (cols[:, None] + [0, 1, 1, 0], rows[:, None] + [0, 0, 1, 1])
    x, y = own @ (place / 9, place / 11)
    disc = shapely.Point(x, y).buffer(radius, quad_segs=512)
    weights = shapely.area(shapely.intersection(shapely.polygons(np.stack(corners, axis=-1)), disc))
    expected = np.average(VALUES[~HOLE], weights=weights) if weights.any() else np.nan
    assert disc_means(raster, x, y, radius, UTM)[0] == pytest.approx(expected, rel=1e-5, nan_ok=True)
