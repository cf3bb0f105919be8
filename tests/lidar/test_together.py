"""The ways of sparing work change no result, whichever metrics and options they meet."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import geopandas as gpd
import numpy as np
import pytest
import shapely

import sylvest as sv
from sylvest.frame.grid import Grid
from sylvest.lidar import pool, sweep
from sylvest.lidar.positions.search import PlotSearch
from sylvest.lidar.reading.catalog import open_catalog
from sylvest.lidar.reading.settings import LidarSettings
from sylvest.lidar.scan import scan
from tests.lidar.clouds import SOUTH, UTM, WEST, forest, hills, plane, write, write_parts
from tests.lidar.terrain.test_heights import write_model

pytestmark = pytest.mark.filterwarnings("ignore::sylvest.SylvestWarning")
POINTS = forest(60_000, size=(239.9, 159.9), terrain=hills)
POINTS["scan_angle"] = POINTS.index % 3000
TILES = ((POINTS.x - WEST) // 40 * 10 + (POINTS.y - SOUTH) // 40).astype(int)
WIDE = {"point_format": 6, "version": "1.4", "offsets": [WEST, SOUTH, 0]}
NAMES = ["h_p90", "share_0to2", "rumple", "tops_per_ha", "tops_h_sd", "terrain_slope", "pulse_density"]


def measured(source, names, settings, **options):
    catalog, random = open_catalog(source), np.random.default_rng(0)
    grid = Grid(16, catalog.crs)
    plots = gpd.GeoDataFrame(geometry=shapely.points([(WEST + 47, SOUTH + 33), (WEST + 190, SOUTH + 30)]))
    search = PlotSearch(list(random.uniform((-7, -7, 1), 7, (2, 9, 3))), 4, 2)
    options |= {"grid": grid, "plots": plots, "radius": 10, "search": search, "settings": settings}
    with scan(catalog, crs=catalog.crs, metrics=names, **options) as found:
        cells = found.stack(grid.window((WEST + 17, SOUTH + 17, WEST + 63, SOUTH + 63)))
        return cells, found.located.matches, found.located.values, found.located.view(0, 0)


@pytest.fixture
def as_on_a_cluster(monkeypatch):
    class Sending(ThreadPoolExecutor):
        def submit(self, *call):
            return super().submit(*pickle.loads(pickle.dumps(call)))

    monkeypatch.setattr(pool, "ThreadPoolExecutor", Sending)


@pytest.mark.parametrize(
    ("more", "settings"),
    [([], LidarSettings()), (["i_mean", "scan_angle_mean"], LidarSettings(thin_to=0.4, remove_noise=True))],
    ids=["lean", "thinned"],
)
def test_an_outline_in_lanes_stopped_and_resumed(tmp_path, monkeypatch, as_on_a_cluster, more, settings):
    expected = measured(write(tmp_path / "whole.las", POINTS, **WIDE), NAMES + more, settings)
    tiles, reads = write_parts(tmp_path / "tiles", POINTS, TILES, **WIDE), []
    land = np.array([shapely.box(WEST + 17, SOUTH + 17, WEST + 63, SOUTH + 63)])
    options = {"within": land, "cache": tmp_path / "cache"}
    monkeypatch.setattr(sweep, "WAITING_POINTS", 1)
    monkeypatch.setattr(sweep, "_NARROWEST", 1)

    def stopping(task, *_):
        reads.append(task)
        if len(reads) == 15:
            raise KeyboardInterrupt
        return task

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(pool.ReadAhead, "supplied", staticmethod(stopping))
        measured(tiles, NAMES + more, settings, **options)
    measured(tiles, ["h_p90"], LidarSettings(thin_to=0.4, thin_seed=1), **options)
    np.testing.assert_equal(measured(tiles, NAMES + more, settings, **options), expected)
    assert np.isfinite(expected[0]).all()


def test_feet_in_another_projection_give_the_metrics_of_metres(tmp_path):
    crs, points = "+proj=utm +zone=33 +ellps=GRS80 +units=ft", POINTS[TILES < 22]
    x, y = shapely.get_coordinates(gpd.points_from_xy(points.x, points.y, crs=UTM).to_crs(crs)).T
    feet = write(tmp_path / "ft.laz", points.assign(x=x, y=y, z=points.z / 0.3048), crs=crs, point_format=6)
    names = [*NAMES, "terrain_elevation", "terrain_eastness"]
    found, expected = (
        sv.grid_metrics(each, cell_size=40, metrics=names, crs=UTM).sel(x=WEST + 44, y=SOUTH + 60)
        for each in (feet, write(tmp_path / "m.laz", points))
    )
    np.testing.assert_allclose(found.to_array(), expected.to_array(), rtol=0.03)


def test_tiles_of_a_terrain_serve_workers_and_are_not_overwritten(tmp_path, as_on_a_cluster):
    points = forest(terrain=plane)
    file, model = write(tmp_path / "a.laz", points), write_model(tmp_path / "dtm_1.tif", plane)
    options = {"heights": tmp_path / "dtm_*.tif"}
    (written,) = sv.write_points(file, tmp_path / "out", **options)
    assert len(sv.tree_tops(file, **options)) == pytest.approx(len(sv.tree_tops(written)), rel=0.02)
    with pytest.raises(sv.InputError, match="is an input"):
        sv.canopy_raster(file, pit_free=True, out=model, **options)
