import numpy as np
import pytest
from affine import Affine
from numpy.testing import assert_allclose

from sylvest.errors import SylvestWarning
from sylvest.frame.disc_cells import disc_means
from sylvest.io.crs import transformer
from sylvest.io.raster.reading import open_raster
from tests.io.raster.test_rasters import GRID, UTM, VALUES, X, Y, write

pytestmark = pytest.mark.filterwarnings("error::sylvest.errors.SylvestWarning")

# A belt round the Earth that repeats every degree, so that each meridian has a twin far from any seam.
BELT = np.tile(np.random.default_rng(1).uniform(60, 200, (12, 100)).astype("float32"), 360)
CELLS, SHAPE = Affine(400, 0, -3700, 0, -400, 3000), (15, 19)


def around(meridian):
    return f"+proj=tmerc +lon_0={meridian} +datum=WGS84"


def belt(folder, crs, west):
    degree = transformer(4326, crs).transform(1, 0)[0]
    transform = Affine(degree / 100, 0, west * degree, 0, -degree / 100, 0.06 * degree)
    return open_raster(write(folder / "belt.tif", BELT, transform=transform, crs=f"EPSG:{crs}"))


@pytest.mark.parametrize(
    ("crs", "west", "meridian"),
    [(4326, -180, 180), (4326, 0, 180), (4326, 0, 0), (4326, 0, -123), (4326, -360, 20), (3857, -180, 180)],
)
def test_cells_and_plots_read_the_same_at_any_meridian(tmp_path, crs, west, meridian):
    raster, here, twin = belt(tmp_path, crs, west), around(meridian), around(west + 90)
    got, right = (raster.read_onto(CELLS, SHAPE, each) for each in (here, twin))
    assert np.isfinite(right).all()
    assert_allclose(got, right, atol=3)
    assert got.mean() == pytest.approx(right.mean(), rel=1e-3)
    assert_allclose(*(raster.read_onto(CELLS, SHAPE, each, categorical=True) for each in (here, twin)))
    x = np.array([-900, -120, 0, 120, 900])
    got, right = (disc_means(raster, x, 100, 300, each) for each in (here, twin))
    assert np.isfinite(right).all()
    assert_allclose(got, right, atol=0.2)


def test_a_raster_on_a_datum_with_no_known_shift_is_named_once(tmp_path):
    raster = open_raster(write(tmp_path / "old.tif", VALUES, crs="EPSG:23032"))
    with pytest.warns(SylvestWarning, match=r"old.tif: no datum shift from ED50 .* about 9\d m") as said:
        raster.read_onto(GRID, (3, 3), UTM)
        raster.sample([X + 50], [Y - 50], UTM)
    assert len(said) == 1
