import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from sylvest.errors import InputError
from sylvest.frame import disc_cells
from sylvest.frame.disc_cells import tract_means
from sylvest.frame.discs import Outline
from sylvest.frame.inclusion import InclusionZones
from sylvest.frame.tracts import Tract
from sylvest.io.raster.reading import open_raster
from tests.sampling.conftest import CRS, SOUTH, WEST, placed, write_raster

FRAME = shapely.Polygon([(0, 0), (60, 0), (60, 20), (30, 30), (20, 50), (0, 50)]) - shapely.box(
    10, 10, 20, 20
)
TRACT = Tract(((0, 0), (18, 0), (5, 22)))
quick = settings(derandomize=True, deadline=None, max_examples=80)


def centres(step):
    """A fine grid over the frame, for integrating."""
    x, y = np.mgrid[step / 2 : 60 : step, step * 0.501 : 50 : step].reshape(2, -1)
    return np.column_stack([x, y])[shapely.contains_xy(FRAME, x, y)]


def circle(x, y, radius):
    return shapely.Point(x, y).buffer(radius, quad_segs=512)


@quick
@given(st.lists(st.tuples(st.integers(-6, 6), st.integers(-6, 6)), min_size=3, max_size=9), st.integers(1, 9))
def test_disc_areas_equal_an_overlay_also_on_edges_and_corners(corners, radius):
    polygon = placed(shapely.make_valid(shapely.Polygon(corners), method="structure", keep_collapsed=False))
    x, y = np.add([*corners, (0, 0), (0.5, 1.5)], (WEST, SOUTH)).T
    expected = [(polygon & circle(*centre, radius)).area for centre in zip(x, y, strict=True)]
    assert Outline(polygon).disc_areas(x, y, radius) == pytest.approx(expected, abs=2e-5 * radius**2)


def test_the_tract_of_the_swedish_inventory():
    offsets = np.array(Tract.square(12, spacing=500).offsets)
    assert (np.abs(offsets).max(axis=1) == 750).all()
    assert (np.hypot(*(offsets - np.roll(offsets, 1, axis=0)).T) == 500).all()


@pytest.mark.parametrize("offsets", [(), ((0, 0), (0, 0)), ((1, np.nan),), (1, 2)])
def test_bad_tracts_are_refused(offsets):
    with pytest.raises(InputError):
        Tract(offsets)


def test_zones_and_their_overlaps_are_the_reflected_tract_clipped_to_the_frame():
    x, y, radius = np.array([[22, 24, 3], [25, 22, 5], [40, 24, 4], [1, 1, 6], [2, 3, 6], [2, 3, 2]]).T
    zones = [
        FRAME & shapely.union_all([circle(a - east, b - north, r) for east, north in TRACT.offsets])
        for a, b, r in zip(x, y, radius, strict=True)
    ]
    expected = [[(one & other).area for other in zones] for one in zones]
    assert InclusionZones(FRAME, TRACT).shared_areas(x, y, radius).toarray() == pytest.approx(
        np.array(expected), rel=1e-3
    )


def test_tree_values_integrate_to_the_total():
    trees, volumes = (
        np.array([(0.5, 0.5), (59, 19), (21, 15), (25, 25), (40, 45)]),
        np.array([1, 2, 3, 4, 99]),
    )
    values = volumes * InclusionZones(FRAME, TRACT).tree_factors(*trees.T, 4) / (3 * np.pi * 16)
    on_plot = np.linalg.norm(TRACT.plots(centres(0.1))[:, :, None] - trees, axis=3) <= 4
    assert (on_plot @ values).sum() * 0.1**2 == pytest.approx(10, rel=2e-3)


@pytest.mark.parametrize("tract", [Tract(), pytest.param(TRACT, marks=pytest.mark.slow)])
def test_plot_weights_integrate_to_the_area(tract):
    zones, (x, y) = InclusionZones(FRAME, tract), tract.plots(centres(1.25)).reshape(-1, 2).T
    shares = Outline(FRAME).disc_areas(x, y, 4) / (len(tract) * np.pi * 16)
    assert shares @ zones.plot_factors(x, y, 4) * 1.25**2 == pytest.approx(FRAME.area, rel=5e-3)
    assert shares.sum() * 1.25**2 < 0.92 * FRAME.area


@pytest.mark.parametrize("tract", [Tract(), TRACT])
def test_raster_values_integrate_to_the_total(tmp_path, tract):
    values = np.random.default_rng(1).gamma(1, size=(9, 10)).astype("float32")
    raster = write_raster(tmp_path / "z.tif", values, size=7, corner=(WEST - 3, SOUTH + 56))
    row, col = np.indices(values.shape)
    cells = shapely.box(col * 7 - 3, 49 - row * 7, col * 7 + 4, 56 - row * 7)
    total = np.sum(values * shapely.area(shapely.intersection(cells, FRAME)))
    x, y = np.add(centres(0.2), (WEST, SOUTH)).T
    tracts = InclusionZones(placed(FRAME), tract).raster_values(raster, x, y, 4)
    assert tracts.sum() * 0.2**2 == pytest.approx(total, rel=1e-3)


def test_a_tree_that_no_tract_reaches_is_refused():
    zones = InclusionZones(shapely.box(0, 0, 100, 100), Tract.line(2, spacing=160))
    assert zones.unreached() == pytest.approx(0.6)
    with pytest.raises(InputError, match="No tract"):
        zones.tree_factors(50, 50, 5)


@pytest.mark.parametrize(("size", "radius"), [(2, 7), (12.5, 7), (100, 1), (10, 10)])
def test_tract_means_equal_an_overlay(tmp_path, monkeypatch, size, radius):
    monkeypatch.setattr(disc_cells, "PATCH", 4)
    random = np.random.default_rng(2)
    values = np.where(random.random((12, 12)) < 0.1, np.nan, random.random((12, 12))).astype("float32")
    raster = open_raster(write_raster(tmp_path / "z.tif", values, size=size, corner=(WEST, SOUTH)))
    row, col = np.nonzero(np.isfinite(values))
    cells = shapely.box(
        WEST + col * size, SOUTH - (row + 1) * size, WEST + (col + 1) * size, SOUTH - row * size
    )
    places = np.vstack([random.uniform(-1, 12, (8, 2)), [(3, 3), (0, 0), (90, 90)]]) * (size, -size) + (
        WEST,
        SOUTH,
    )
    tract, expected = Tract.line(2, spacing=20), []
    for plots in tract.plots(places):
        areas = sum(shapely.area(shapely.intersection(cells, circle(*plot, radius))) for plot in plots)
        expected.append(areas @ values[row, col] / areas.sum() if areas.any() else np.nan)
    assert tract_means(raster, places, tract, radius, CRS) == pytest.approx(expected, abs=1e-4, nan_ok=True)
