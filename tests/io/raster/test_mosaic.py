import os
import pickle
from itertools import pairwise, product

import numpy as np
import pytest
import rasterio
from affine import Affine
from pyproj import CRS

import sylvest as sv
from sylvest.errors import InputError, SylvestWarning
from sylvest.io.raster.reading import open_raster
from sylvest.lidar.terrain.raster import open_terrain_model
from tests.workflow.small_survey import SURVEY, UTM, X, Y, write_small_survey

GRID = Affine(20, 0, X, 0, -20, Y + 1000)


def write(path, values, transform=GRID, crs=UTM, nodata=None, **about):
    values = values.reshape(-1, *values.shape[-2:])
    count, height, width = values.shape
    with rasterio.open(
        path, "w", "GTiff", width, height, count, crs, transform, values.dtype, nodata
    ) as file:
        file.write(values)
        for key, value in about.items():
            setattr(file, key, value)


def cut(folder, values, random, margin=0, pieces=3):
    """Uneven tiles, under names that are in no order."""
    folder.mkdir()
    edges = [
        [0, *sorted(random.choice(range(1, n), pieces - 1, replace=False)), n] for n in values.shape[-2:]
    ]
    for name, ((top, bottom), (left, right)) in zip(
        random.permutation(pieces**2), product(*map(pairwise, edges)), strict=True
    ):
        own = values[..., top : bottom + margin, left : right + margin]
        write(folder / f"t{name}.tif", own, GRID @ Affine.translation(left, top))
    return folder / "*.tif"


@pytest.mark.parametrize("seed", range(6))
def test_tiles_read_as_the_raster_that_they_were_cut_from(tmp_path, seed):
    random = np.random.default_rng(seed)
    values = random.uniform(1, 30, (2, 23, 31)).astype(["float32", "float64"][seed % 2])
    values[random.random(values.shape) < 0.1] = np.nan
    write(tmp_path / "whole.tif", values)
    pattern = cut(tmp_path / "tiles [a]", values, random, margin=seed % 3, pieces=4)
    whole, tiled = open_raster(tmp_path / "whole.tif", band=2), open_raster(f"{pattern}|layername=2")
    assert (tiled.transform, tiled.shape, tiled.crs, len(tiled.files)) == (GRID, (23, 31), whole.crs, 16)
    tiled = pickle.loads(pickle.dumps(tiled))
    np.testing.assert_array_equal(tiled.window(0, 0, 23, 31), values[1])
    cells = Affine(33, 0, X - random.uniform(0, 50), 0, -33, Y + 1040), (17, 22), UTM
    np.testing.assert_array_equal(tiled.read_onto(*cells), whole.read_onto(*cells))
    places = *random.uniform((X - 20, Y + 500), (X + 640, Y + 1020), (50, 2)).T, UTM
    np.testing.assert_array_equal(tiled.sample(*places), whole.sample(*places))


def test_each_tile_keeps_its_own_scale_and_nodata_and_a_gap_is_empty(tmp_path):
    write(tmp_path / "a.tif", np.array([[10, 20, 255]], "uint8"), nodata=255, scales=[0.5])
    write(tmp_path / "b.tif", np.array([[7, -1]], "float32"), GRID @ Affine.translation(2, 0), nodata=-1)
    write(tmp_path / "c.tif", np.array([[9]], "int16"), GRID @ Affine.translation(5, 0))
    np.testing.assert_array_equal(
        open_raster(tmp_path / "?.tif").window(0, 0, 1, 6), [[5, 10, 7, np.nan, np.nan, 9]]
    )


@pytest.mark.parametrize(
    ("other", "said"),
    [
        ({"crs": "EPSG:25833"}, r"CRS \(EPSG:25832 and EPSG:25833\)"),
        ({"crs": None}, r"CRS \(EPSG:25832 and none\)"),
        ({"transform": GRID @ Affine.translation(4.25, 0)}, r"grid \(by 0.25 of a pixel\)"),
        ({"transform": GRID @ Affine.scale(0.5)}, r"pixels \(20 by 20 and 10 by 10\)"),
        ({"descriptions": ["cover"]}, "bands"),
        ({"values": np.ones((2, 4, 4))}, "bands"),
        ({"units": ["ft"]}, "the units"),
    ],
)
def test_tiles_that_differ_are_named(tmp_path, other, said):
    write(tmp_path / "a.tif", np.ones((4, 4)))
    write(tmp_path / "b.tif", **{"values": np.ones((4, 4))} | other)
    with pytest.raises(
        InputError, match=f"a.tif and .*b.tif are no tiles of one raster, as they differ in {said}"
    ):
        open_raster(tmp_path / "*.tif", assume_crs=UTM)


def test_an_overlap_must_agree(tmp_path):
    write(tmp_path / "a.tif", np.full((4, 4), 2.0))
    write(tmp_path / "b.tif", np.full((4, 4), 3.0), GRID @ Affine.translation(3, 0))
    with pytest.raises(InputError, match=r"a.tif and .*b.tif overlap, and differ there \(2 and 3\)"):
        open_raster(tmp_path / "*.tif").window(0, 0, 4, 7)


def test_a_tile_is_screened_as_any_raster_is(tmp_path):
    with pytest.raises(InputError, match="no file matches"):
        open_raster(tmp_path / "*.tif")
    write(tmp_path / "a.tif", np.ones((4, 4)))
    (tmp_path / "b.tif").write_text("<VRTDataset><PixelFunctionCode>pass</PixelFunctionCode></VRTDataset>")
    with pytest.raises(InputError, match="does more than combine local files"):
        open_raster(tmp_path / "*.tif")


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="counts open files")  # noqa: PTH112
def test_many_tiles_hold_few_files_open_and_give_one_warning(tmp_path):
    values = np.where(np.arange(36).reshape(6, 6) % 2, 5.0, -9999)
    raster = open_raster(cut(tmp_path / "tiles", values, np.random.default_rng(0), pieces=6))
    before = len(os.listdir("/proc/self/fd"))  # noqa: PTH208
    with pytest.warns(SylvestWarning) as said:
        assert np.nansum(raster.window(0, 0, 6, 6)) == 90
    assert len({str(each.message) for each in said}) == 1
    assert len(os.listdir("/proc/self/fd")) - before < 12  # noqa: PTH208


def test_a_terrain_model_in_tiles(tmp_path):
    values = np.arange(100.0).reshape(10, 10)
    pattern = cut(tmp_path / "dtm", values, np.random.default_rng(0))
    model = open_terrain_model(pattern, crs=CRS(UTM), assume_crs=CRS(UTM))
    np.testing.assert_array_equal(model.raster.window(0, 0, 10, 10), values)


@pytest.mark.slow
def test_a_survey_does_not_depend_on_tiling(tmp_path):
    write_small_survey(tmp_path)
    cut(
        tmp_path / "tiles",
        open_raster(tmp_path / "height.tif").window(0, 0, 50, 50),
        np.random.default_rng(0),
    )
    (tmp_path / "tiled.toml").write_text(SURVEY.replace("height.tif", "tiles/*.tif"))
    whole, tiled = (sv.run(tmp_path / f"{name}.toml", out=tmp_path / name) for name in ("survey", "tiled"))
    assert tiled.table.equals(whole.table)
    assert "t8.tif" in (tmp_path / "tiled" / "run.json").read_text()
