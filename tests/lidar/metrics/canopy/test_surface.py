import laspy
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay

import sylvest as sv
from tests.lidar.clouds import SOUTH, WEST, hills, write
from tests.lidar.metrics.canopy.stands import cones, run_lidr, whole_and_cut

INSIDE = {"x": slice(WEST + 20, WEST + 76), "y": slice(SOUTH + 60, SOUTH + 4)}


def test_it_is_the_highest_of_the_layers_that_scipy_triangulates_whole(tmp_path):
    points, _ = cones(pits=0.2)
    points.loc[::5, ["return_number", "number_of_returns"]] = 2
    points[["x", "y"]] += np.random.default_rng(1).integers(1, 9, (len(points), 2)) / 1000
    ours = sv.canopy_raster(write(tmp_path / "a.laz", points), cell_size=0.5, pit_free=True).sel(INSIDE)
    first = points.query("return_number == 1").sort_values(["z", "x", "y"])
    highest = first.groupby([first.x // 0.5, first.y // 0.5]).last()[["x", "y", "z"]] - [WEST, SOUTH, 0]
    centres = np.stack(np.meshgrid(ours.x - WEST, ours.y - SOUTH), axis=-1)
    expected = np.zeros(ours.shape)
    for level in (0, 2, 5, 10, 15, 20, 25):
        layer = highest[highest.z >= level].to_numpy()
        mesh = Delaunay(layer[:, :2])
        corners = mesh.points[mesh.simplices[mesh.find_simplex(centres)]]
        longest = np.linalg.norm(corners - np.roll(corners, 1, axis=2), axis=3).max(axis=2)
        z = LinearNDInterpolator(mesh, layer[:, 2])(centres)
        expected = np.fmax(expected, np.where((longest <= 1.5) | (level == 0), z, np.nan))
    np.testing.assert_allclose(ours, expected, atol=1e-4)


def test_pits_and_empty_cells_go_and_the_gaps_between_crowns_stay(tmp_path):
    points, trees = cones(pits=0.15)
    file = write(tmp_path / "a.laz", points)
    plain, free = (sv.canopy_raster(file, cell_size=0.5, pit_free=each).sel(INSIDE) for each in (False, True))
    away = np.hypot(free.x - trees.x.to_xarray(), free.y - trees.y.to_xarray()).min("index").T
    assert plain.isnull().mean() > 0.1 and free.notnull().all()
    assert (plain < 8).where(away < 2).mean() > 0.03 and (free < 8).where(away < 2).mean() < 0.002
    assert free.where(away > 4.2).max() < 1


def test_the_files_change_no_bit(tmp_path, command):
    one, parts = whole_and_cut(tmp_path, cones(hills, pits=0.1)[0])
    whole = sv.canopy_raster(one, cell_size=0.7, pit_free=True)
    xr.testing.assert_identical(sv.canopy_raster(parts, cell_size=0.7, pit_free=True), whole)
    run = command("metrics", parts, "--surface", "pit-free", "--cell-size", 0.7, "--out", tmp_path / "c.tif")
    assert (run.status, run.err) == (0, "")
    with rasterio.open(tmp_path / "c.tif") as raster:
        np.testing.assert_array_equal(raster.read(1), whole)


def test_two_echoes_keep_their_cells_and_coarse_cells_are_refused(tmp_path):
    file = write(tmp_path / "a.laz", cones()[0].query("height > 0")[:2])
    options = {"pit_free": True, "heights": "above_ground"}
    assert sv.canopy_raster(file, **options).count() == 2
    with pytest.raises(sv.InputError, match="at most 5 m"):
        sv.canopy_raster(file, cell_size=16, **options)


@pytest.mark.peer
def test_it_agrees_with_lidr(tmp_path, real_data):
    """The points are moved off the cells' edges, and heights made unequal, as the two break ties differently."""
    cloud = laspy.read(real_data / "las-formats" / "MixedConifer.laz")
    points = pd.DataFrame({name: np.array(cloud[name]) for name in ("x", "y", "z", "return_number")})
    points[["x", "y", "z"]] += np.random.default_rng(0).uniform(0.001, 0.009, (len(points), 3))
    file = write(
        tmp_path / "a.laz",
        points.assign(number_of_returns=5, classification=2 * (points.z < 0.1)),
        scale=1e-4,
    )
    run_lidr(
        tmp_path,
        f"""canopy <- rasterize_canopy(readLAS("{file}"), 0.5, pitfree(c(0, 2, seq(5, 30, 5)), c(0, 1.5)))
        write.csv(terra::as.data.frame(canopy, xy = TRUE), "lidr.csv", row.names = FALSE)""",
    )
    theirs = pd.read_csv(tmp_path / "lidr.csv").to_xarray()
    ours = sv.canopy_raster(file, cell_size=0.5, pit_free=True).sel(x=theirs.x, y=theirs.y)
    apart = abs(ours - theirs.Z)
    assert len(apart) > 30_000 and (apart < 0.001).mean() > 0.995
    inward = [np.minimum(each - each.min(), each.max() - each) for each in (theirs.x, theirs.y)]
    assert (apart[np.minimum(*inward) >= 1] < 0.001).mean() > 0.999
