from functools import partial

import geopandas as gpd
import laspy
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray  # noqa: F401
import shapely
import xarray as xr
from geopandas.testing import assert_geodataframe_equal
from scipy.spatial import KDTree

import sylvest as sv
from sylvest.lidar.metrics.canopy import tops as module
from tests.lidar.clouds import SOUTH, UTM, WEST, cells, forest, hills, write, write_parts
from tests.lidar.metrics.canopy.stands import cones, run_lidr, whole_and_cut
from tests.lidar.terrain.test_heights import write_model

NAMES = ["tops_per_ha", "tops_h_mean", "tops_h_sd"]

# Matched, missed and false tops of lidR 4.2.3 on the Chablais raster, as it is and after a 3 × 3 median.
LIDR = {
    ("raw", "2"): (85, 25, 85),
    ("raw", "2.5"): (69, 41, 21),
    ("raw", "3"): (61, 49, 11),
    ("raw", "5"): (38, 72, 0),
    ("raw", "function(h) 3 + 0.07 * h"): (51, 59, 3),
    ("median", "1.5"): (71, 39, 23),
    ("median", "2"): (67, 43, 9),
    ("median", "2.5"): (63, 47, 7),
    ("median", "3"): (59, 51, 3),
}


def raster(values, size=0.5, crs=UTM):
    y, x = (size * (np.arange(side) + 0.5) for side in values.shape)
    grid = xr.DataArray(values, {"y": SOUTH - y, "x": WEST + x}, name="canopy")
    return grid.rio.write_crs(crs) if crs else grid


def xyz(tops):
    return np.column_stack([tops.get_coordinates(), tops["height"]])


def test_each_cone_has_one_top_whatever_its_pits(tmp_path):
    points, trees = cones(hills, pits=0.05)
    found = xyz(sv.tree_tops(write(tmp_path / "a.laz", points), window=3))
    away, which = KDTree(trees[["x", "y"]]).query(found[:, :2])
    assert sorted(which) == list(range(49)) and away.max() < 1.2
    np.testing.assert_allclose(found[:, 2], trees.height[which] - 0.7, atol=1.1)


@pytest.mark.parametrize(("size", "window"), [(0.5, None), (0.7, 9)])
def test_tops_of_any_files_are_those_of_the_canopy_raster_read_in_any_parts(
    tmp_path, monkeypatch, size, window
):
    one, parts = whole_and_cut(tmp_path, forest(30_000, terrain=hills))
    expected = sv.tree_tops(one, cell_size=size, window=window)
    assert len(expected) > 50
    assert_geodataframe_equal(sv.tree_tops(parts, cell_size=size, window=window), expected)
    sv.canopy_raster(one, cell_size=size, out=tmp_path / "canopy.tif")
    for side in (1024, 37):
        monkeypatch.setattr(module, "_SIDE", side)
        found = sv.tree_tops(tmp_path / "canopy.tif", window=window)
        np.testing.assert_allclose(xyz(found), xyz(expected), rtol=0, atol=1e-6)


def test_the_metrics_of_cells_and_plots_are_those_of_the_layer(tmp_path, monkeypatch):
    points = forest(30_000, terrain=hills)
    one, parts = whole_and_cut(tmp_path, points.assign(z=points.z - points.height * (points.x < WEST + 9)))
    x, y, height = xyz(sv.tree_tops(one)).T
    monkeypatch.setattr(module, "_WIDEST_BOX", 300 * 20_000)
    found = cells(sv.grid_metrics(parts, cell_size=6.2, metrics=NAMES))
    keys = [np.round(each * 6.2, 3) for each in (np.ceil(y / 6.2) - 0.5, np.floor(x / 6.2) + 0.5)]
    expected = pd.Series(height).groupby(keys).agg(["size", "mean", "std"]) / [6.2**2 / 1e4, 1, 1]
    expected = expected.reindex(found.index.map(lambda place: tuple(np.round(place, 3)))).fillna(0)
    assert (found.tops_per_ha == 0).any() and (found.tops_h_sd > 0).any()
    north, east = (found.index.get_level_values(axis) for axis in "yx")
    is_whole = (abs(east - WEST - 50) < 46) & (abs(north - SOUTH - 40) < 36)
    np.testing.assert_allclose(found[is_whole], expected[is_whole], rtol=1e-6, atol=1e-3)
    plots = pd.DataFrame({"x": WEST + np.array([48, 52, 20]), "y": SOUTH + np.array([32, 30, 60])})
    for plot in sv.plot_metrics(parts, plots, radius=11, metrics=NAMES).itertuples():
        inside = height[np.hypot(x - plot.x, y - plot.y) <= 11]
        expected = len(inside) / (np.pi * 121) * 1e4, inside.mean(), inside.std(ddof=1)
        assert (plot.tops_per_ha, plot.tops_h_mean, plot.tops_h_sd) == pytest.approx(expected, abs=1e-3)


def test_a_top_gives_way_to_a_taller_one_in_a_file_that_its_plot_does_not_touch(tmp_path):
    x, y = (each.ravel() for each in np.meshgrid(np.arange(40.25, 56, 0.5), np.arange(20.25, 30, 0.5)))
    z = (y == 25.25) * (20 * (x == 47.25) + 21 * (x == 48.25))  # on both sides of a block's edge
    points = pd.DataFrame({"x": WEST + x, "y": SOUTH + y, "z": z, "classification": np.where(z, 1, 2)})
    folder = write_parts(tmp_path / "parts", points, x > 48)
    plots = pd.DataFrame({"x": [WEST + 46.5], "y": [SOUTH + 25.25]})
    options = {"radius": 1, "metrics": NAMES, "cache": tmp_path / "cache"}
    assert sv.plot_metrics(folder / "False.laz", plots, **options).tops_per_ha.item() > 0
    for _ in range(2):
        assert sv.plot_metrics(folder, plots, **options).tops_per_ha.item() == 0


def test_a_level_crown_has_one_top_and_the_window_and_least_height_count():
    values = np.zeros((60, 60))
    values[5:20, 5:20], values[40, 40], values[40, 45], values[50, 10] = 12, 20, 19, 1
    values[10, 10] = np.nan
    assert list(sv.tree_tops(raster(values))["height"]) == [12, 20, 19]
    assert list(sv.tree_tops(raster(values), window=5, min_height=0)["height"]) == [12, 20, 1]
    with pytest.warns(sv.SylvestWarning, match="layer is empty"):
        assert sv.tree_tops(raster(values), min_height=25).empty


def test_tiles_of_a_raster_have_the_tops_of_the_whole(tmp_path):
    whole = raster(np.random.default_rng(0).uniform(0, 30, (40, 60)).astype("float32"))
    for name, cols in {"a": slice(25), "b": slice(25, None)}.items():
        whole[:, cols].rio.to_raster(tmp_path / f"{name}.tif")
    np.testing.assert_array_equal(xyz(sv.tree_tops(tmp_path / "*.tif")), xyz(sv.tree_tops(whole)))


def test_the_command_writes_a_layer_or_a_table(tmp_path, command):
    file = write(tmp_path / "a.laz", cones()[0])
    sv.canopy_raster(file, cell_size=0.5, out=tmp_path / "canopy.tif")
    for source, name in [(file, "tops.gpkg"), (tmp_path / "canopy.tif", "tops.csv")]:
        run = command("metrics", source, "--tops", "--window", 4, "--out", tmp_path / name)
        assert (run.status, run.err) == (0, "")
    layer = gpd.read_file(tmp_path / "tops.gpkg", layer="tops")
    assert len(layer) == 49 and layer.crs == UTM
    np.testing.assert_array_equal(pd.read_csv(tmp_path / "tops.csv")[["x", "y", "height"]], xyz(layer))
    for flags, said in [
        (["--tops", "--metrics", "n", "--out", tmp_path / "t.csv"], "cannot go with '--metrics'"),
        (["--window", 3, "--cell-size", 1, "--out", tmp_path / "t.tif"], "Add --tops"),
        (["--tops", "--out", tmp_path / "t.tif"], ".gpkg or .csv"),
    ]:
        assert said in command("metrics", file, *flags).err


@pytest.mark.parametrize(
    ("source", "options", "said"),
    [
        (raster(np.eye(9) + 800), {}, "holds elevations"),
        (raster(np.eye(9), crs="EPSG:2263"), {}, "in metres"),
        (raster(np.eye(9), crs=None), {}, "declares no CRS"),
        (raster(np.eye(9), size=16), {}, "cells are 16 m"),
        (
            raster(np.eye(9)),
            {"cell_size": 1, "remove_noise": True},
            "remove_noise', 'cell_size' cannot apply",
        ),
        (raster(np.eye(9)), {"window": -1}, "`window` is -1"),
        (["a.tif", "b.tif"], {}, "VRT"),
    ],
)
def test_what_is_no_canopy_is_refused(source, options, said):
    with pytest.raises(sv.InputError, match=said):
        sv.tree_tops(source, **options)


def score(tops, folder):
    """Matched, missed and false, by Monnet's rule. A top outside the trees' hull is not false."""
    trees = pd.read_csv(folder / "trees.csv")[["x", "y", "h"]].to_numpy()
    ratios = np.linalg.norm(trees[:, None] - tops, axis=2) / (2.1 + 0.14 * trees[:, 2:])
    is_false = shapely.intersects_xy(shapely.MultiPoint(trees[:, :2]).convex_hull, tops[:, :2])
    matched = 0
    while ratios.min() < 1:
        tree, top = np.unravel_index(ratios.argmin(), ratios.shape)
        ratios[tree], ratios[:, top], is_false[top], matched = np.inf, np.inf, False, matched + 1
    return matched, len(trees) - matched, int(is_false.sum())


def test_at_chablais_we_err_less_than_lidr_with_any_of_its_windows(real_data):
    folder = real_data / "chablais-trees"
    ours, usual = (score(xyz(sv.tree_tops(folder / "chm.tif", min_height=each)), folder) for each in (2, 1.3))
    assert (ours, usual) == ((68, 42, 10), (68, 42, 12))
    assert sum(ours[1:]) <= min(sum(theirs[1:]) for theirs in LIDR.values())
    assert sum(usual[1:]) < min(sum(theirs[1:]) for (name, _), theirs in LIDR.items() if name == "raw")


def test_a_thinned_cloud_has_about_as_many_tops(tmp_path, real_data):
    cloud, counts, scores = laspy.read(real_data / "slopes" / "las_chablais3.laz"), [], []
    chance = np.random.default_rng(0).random(len(cloud))
    for share in (1, 0.5, 0.2, 0.1):
        laspy.LasData(cloud.header, cloud.points[chance < share]).write(tmp_path / "a.las")
        tops = xyz(sv.tree_tops(tmp_path / "a.las"))
        counts.append(len(tops))
        scores.append(score(tops, real_data / "chablais-trees"))
    assert counts == pytest.approx([counts[0]] * 4, rel=0.15)
    assert scores == [(67, 43, 12), (68, 42, 22), (65, 45, 18), (57, 53, 13)]


@pytest.mark.peer
def test_lidr_still_gives_those_figures(tmp_path, real_data):
    folder = real_data / "chablais-trees"
    calls = "\n".join(f"find({name}, {window}, {number})" for number, (name, window) in enumerate(LIDR))
    run_lidr(
        tmp_path,
        f"""raw <- terra::rast("{folder / "chm.tif"}")
        median <- terra::focal(raw, matrix(1, 3, 3), stats::median, na.rm = TRUE)
        find <- function(canopy, window, name) {{
          tops <- locate_trees(canopy, lmf(window))
          write.csv(cbind(sf::st_coordinates(tops)[, 1:2], tops$Z), paste0(name, ".csv"), row.names = FALSE)
        }}
        {calls}""",
    )
    found = [score(pd.read_csv(tmp_path / f"{each}.csv").to_numpy(), folder) for each in range(len(LIDR))]
    assert found == list(LIDR.values())


def test_a_raster_that_declares_feet_is_refused(tmp_path):
    raster(60 * np.eye(9)).rio.to_raster(tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif", "r+") as file:
        file.units = ["ft"]
    with pytest.raises(sv.InputError, match="heights in 'ft'"):
        sv.tree_tops(tmp_path / "a.tif")


def test_tops_are_counted_on_the_land_that_has_echoes(tmp_path):
    """Trees stand 8 m apart, and the cloud ends between two rows of them."""
    points, _ = cones()
    file = write(tmp_path / "a.laz", points[points.x < WEST + 52])
    squares = [shapely.box(WEST + x, SOUTH + 12, WEST + x + 16, SOUTH + 28) for x in (28, 44, 49)]
    plots = gpd.GeoDataFrame(geometry=squares, crs=UTM)
    with pytest.warns(sv.SylvestWarning, match="only part of 2"):
        found = sv.plot_metrics(file, plots, metrics=["n", "tops_per_ha"])
    np.testing.assert_allclose(found["tops_per_ha"], [1e4 / 64, 1e4 / 64, np.nan], rtol=0.01)


def test_an_echo_without_terrain_is_counted_once_beside_a_seam(tmp_path):
    points = forest(terrain=hills).query(f"abs(x - {WEST + 46}) > 1")
    model = write_model(tmp_path / "terrain.tif", hills, cols=25)
    file, lost = write(tmp_path / "a.laz", points), (points.x > WEST + 46).sum()
    for make in (sv.tree_tops, partial(sv.canopy_raster, pit_free=True)):
        with pytest.warns(sv.SylvestWarning, match=f"^{lost:,} echoes .* has no value"):
            make(file, heights=model)
