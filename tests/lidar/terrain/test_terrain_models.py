"""Terrain models in other units, with voids, and on another vertical datum."""

import numpy as np
import pandas as pd
import pytest
import rasterio
from affine import Affine

from sylvest.errors import InputError, SylvestWarning
from sylvest.lidar.api import grid_metrics
from tests.lidar.clouds import SOUTH, UTM, WEST, assert_cells, forest, plain_grid, plane, write

pytestmark = pytest.mark.filterwarnings("error::sylvest.errors.SylvestWarning")

POINTS = forest(8000, terrain=plane)
UNCLASSIFIED = POINTS.assign(classification=1)
X, Y = np.meshgrid(WEST - 9.5 + np.arange(720), SOUTH + 89.5 - np.arange(100))
VOID = (np.abs(X - WEST - 50) < 4) & (np.abs(Y - SOUTH - 40) < 4)


def write_model(path, values, unit=None, nodata=None):
    corner = Affine(1, 0, WEST - 10, 0, -1, SOUTH + 90)
    with rasterio.open(path, "w", "GTiff", *values.shape[::-1], 1, UTM, corner, "float64", nodata) as file:
        file.write(values, 1)
        if unit:
            file.set_band_unit(1, unit)
    return path


def tallest(folder, points, model):
    return grid_metrics(write(folder / "a.laz", points), cell_size=50, metrics="h_max", heights=model)


def assert_true_heights(folder, points, model):
    assert_cells(tallest(folder, points, model), plain_grid(points, 50, ["h_max"]), atol=0.001)


@pytest.mark.parametrize(
    ("unit", "metres"), [("ft", 0.3048), ("US survey foot", 1200 / 3937), ("cm", 0.01), ("Meters", 1)]
)
def test_the_unit_of_the_band_holds(tmp_path, unit, metres):
    assert_true_heights(tmp_path, POINTS, write_model(tmp_path / "b.tif", plane(X, Y) / metres, unit))


def test_an_unknown_unit_is_named(tmp_path):
    with pytest.warns(SylvestWarning, match="'ells' is no known length.* in metres"):
        assert_true_heights(tmp_path, POINTS, write_model(tmp_path / "b.tif", plane(X, Y), "ells"))


def test_a_vrt_has_the_unit_of_its_sources(tmp_path):
    def mosaic(*units):
        paths = [write_model(tmp_path / f"{unit}.tif", plane(X, Y) / 0.3048, unit) for unit in units]
        sources = "".join(f"<SimpleSource><SourceFilename>{p}</SourceFilename></SimpleSource>" for p in paths)
        (tmp_path / "b.vrt").write_text(
            f'<VRTDataset rasterXSize="720" rasterYSize="100"><GeoTransform>{WEST - 10},1,0,{SOUTH + 90},0,-1'
            f'</GeoTransform><VRTRasterBand dataType="Float64" band="1">{sources}</VRTRasterBand></VRTDataset>'
        )
        return tmp_path / "b.vrt"

    assert_true_heights(tmp_path, POINTS, mosaic("ft", "foot"))
    with pytest.raises(InputError, match="sources have the units"):
        tallest(tmp_path, POINTS, mosaic("ft", "m"))


@pytest.mark.parametrize("points", [POINTS, UNCLASSIFIED], ids=["classified", "unclassified"])
def test_another_datum_is_noticed(tmp_path, points):
    assert_true_heights(tmp_path, points, write_model(tmp_path / "b.tif", plane(X, Y)))
    for shift in (-40, -1.5, 1.5, 40):
        with pytest.warns(SylvestWarning, match="does not fit .*'a.laz'.*vertical datum"):
            tallest(tmp_path, points, write_model(tmp_path / "b.tif", plane(X, Y) + shift))


def test_one_tile_on_another_datum_is_named(tmp_path):
    other = POINTS[:1500].assign(x=POINTS.x + 600, z=POINTS.z + 0.2 * 600 + 3)
    files = [write(tmp_path / "a.laz", POINTS), write(tmp_path / "odd.laz", other)]
    with pytest.warns(SylvestWarning, match="in or near 'odd.laz', as 100% of"):
        grid_metrics(files, cell_size=50, heights=write_model(tmp_path / "b.tif", plane(X, Y)))


@pytest.mark.parametrize("points", [POINTS, UNCLASSIFIED], ids=["classified", "unclassified"])
@pytest.mark.parametrize("side", [1, 8])
def test_voids_filled_with_zero_are_counted(tmp_path, points, side):
    west, south = WEST + 50, SOUTH + 40
    points = pd.concat([points, points[:1].assign(x=west + 0.9, y=south + 0.9, z=plane(west, south) + 9)])
    void = (west < X) & (west + side > X) & (south < Y) & (south + side > Y)
    over = points.x.between(west, west + side, "left") & points.y.between(south, south + side, "right")
    values = np.where(void, 0, plane(X, Y))
    with pytest.warns(SylvestWarning, match=f"exactly 0 under {over.sum()} echoes.*a_nodata 0"):
        tallest(tmp_path, points, write_model(tmp_path / "b.tif", values))
    with pytest.warns(SylvestWarning, match="has no value"):
        cured = tallest(tmp_path, points, write_model(tmp_path / "b.tif", values, nodata=0))
    assert cured.h_max.max() == pytest.approx(points.height.max(), abs=0.2)


def test_a_void_below_sea_level(tmp_path):
    points = POINTS.assign(z=POINTS.height - 5)
    with pytest.warns(SylvestWarning, match="exactly 0 under"):
        tallest(tmp_path, points, write_model(tmp_path / "b.tif", np.where(VOID, 0, -5.0)))


def test_voids_filled_with_another_value_are_noticed(tmp_path):
    with pytest.warns(SylvestWarning, match="ground echoes .* over 10 m from it.*voids"):
        tallest(tmp_path, POINTS, write_model(tmp_path / "b.tif", np.where(VOID, -1, plane(X, Y))))


@pytest.mark.parametrize("cliff", [0, 30])
def test_a_shore_at_zero_is_no_void(tmp_path, cliff):
    def shore(x, y):
        return np.where(x < WEST + 40, 0, cliff + 0.1 * (x - WEST - 40))

    points = forest(8000, terrain=shore).assign(classification=1)
    result = tallest(tmp_path, points, write_model(tmp_path / "b.tif", shore(X, Y)))
    assert_cells(result, plain_grid(points, 50, ["h_max"]), atol=0.05)
