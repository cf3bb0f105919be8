from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio

from sylvest.metric_names import DEFAULT_METRICS
from tests.lidar.clouds import SOUTH, WEST, forest, plain_grid, plane, write

POINTS = forest(2000, size=(99, 79), terrain=plane)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "a.laz", POINTS)
    write(tmp_path / "bare.laz", POINTS, crs=None)
    (tmp_path / "plots.csv").write_text(
        f"id,x,y,agb\n09,{WEST + 70},{SOUTH + 40},1.5\n01,{WEST + 20},{SOUTH + 20},7\n"
    )
    (tmp_path / "far.csv").write_text(f"id,x,y\n1,{WEST + 90_000},{SOUTH}\n")
    return tmp_path


def test_cells_become_a_geotiff_with_named_bands(command):
    done = command("metrics", "a.laz", "--cell-size", 20, "--out", "out/m.tif")
    assert (done.status, done.out, done.err) == (0, f"Wrote {Path('out/m.tif')}\n", "")
    with rasterio.open("out/m.tif") as raster:
        assert (raster.descriptions, raster.crs.to_epsg()) == (DEFAULT_METRICS, 25832)
        expected = plain_grid(POINTS, 20, ["n", "cover", "h_max"])
        np.testing.assert_allclose(
            list(raster.sample([(x, y) for y, x in expected.index], [1, 2, 3])), expected, atol=0.02
        )


@pytest.mark.parametrize("out", ["m.csv", "m.gpkg"])
def test_plots_keep_their_own_columns_and_order(command, out):
    flags = ["--plots", "plots.csv", "--radius", 12, "--metrics", "h_max,n", "--crs", 25832]
    assert command("metrics", "bare.laz", *flags, "--out", out).status == 0
    table = (
        pd.read_csv(out, dtype={"id": str}) if out == "m.csv" else gpd.read_file(out, ignore_geometry=True)
    )
    assert table.columns.tolist() == ["id", "x", "y", "agb", "h_max", "n"]
    assert table.id.tolist() == ["09", "01"]
    assert table.n.tolist() == [
        (np.hypot(POINTS.x - p.x, POINTS.y - p.y) <= 12).sum() for p in table.itertuples()
    ]


def test_a_terrain_that_was_written_serves_as_the_terrain_model(command):
    assert (
        command("metrics", "a.laz", "--cell-size", 2, "--surface", "terrain", "--out", "dtm.tif").status == 0
    )
    flags = ["--surface", "canopy", "--heights", "dtm.tif"]
    assert command("metrics", "a.laz", "--cell-size", 500, *flags, "--out", "chm.tif").status == 0
    with rasterio.open("chm.tif") as raster:
        assert np.nanmax(raster.read()) == pytest.approx(POINTS.height.max(), abs=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("b.laz --cell-size 20 --out m.tif", "no such file"),
        ("bare.laz --cell-size 20 --out m.tif", "no CRS"),
        ("a.laz --cell-size 20 --crs nonsense --out m.tif", "not a known CRS"),
        ("a.laz --cell-size 20 --metrics h_p90_frist --out m.tif", "Did you mean 'h_p90_first'"),
        ("a.laz --cell-size 20 --metrics , --out m.tif", "No metric"),
        ("a.laz --cell-size 0 --out m.tif", "cell size"),
        ("a.laz --cell-size nan --out m.tif", "cell size"),
        ("a.laz --cell-size 20 --heights elevations --out m.tif", "Did you mean 'elevation'"),
        ("a.laz --cell-size 20 --heights dtm.tif --out m.tif", "no such file"),
        ("a.laz --cell-size 20 --drop-classes noise --out m.tif", "numbers from 0 to 255"),
        ("a.laz --cell-size 20 --drop-classes 1,2 --out m.tif", "No cell has an echo"),
        ("a.laz --cell-size 20 --min-height nan --out m.tif", "min_height"),
        ("a.laz --cell-size 20 --out m.csv", "written as .tif"),
        ("a.laz --surface pit-free --out m.tif", "Add --cell-size"),
        ("a.laz --surface canopy --plots plots.csv --out m.tif", "cannot go with '--plots'"),
        ("a.laz --plots plots.csv --out m.csv", "need a `radius` (--radius)"),
        ("a.laz --plots plots.csv --radius -1 --out m.csv", "`radius` must be above 0"),
        ("a.laz --plots plots.csv --radius 9 --out plots.csv", "is an input"),
        ("a.laz --plots far.csv --radius 9 --out m.csv", "outside the point files"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(command, folder, arguments, message):
    before = sorted(folder.iterdir())
    done = command("metrics", *arguments.split())
    assert (done.status, done.err.count("Error")) == (2, 1)
    assert message in done.err
    assert sorted(folder.iterdir()) == before
