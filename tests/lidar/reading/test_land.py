"""Reading follows the outline of the land that is asked for, and changes no value on it."""

import json

import geopandas as gpd
import numpy as np
import pytest
import shapely

import sylvest as sv
from sylvest.frame.grid import Grid, Window
from sylvest.io.las import records
from sylvest.lidar import schedule
from sylvest.lidar.reading import pieces
from sylvest.lidar.reading.catalog import open_catalog
from sylvest.lidar.reading.land import Land
from sylvest.lidar.scan import scan
from sylvest.workflow.inputs import reading
from tests.lidar.clouds import SOUTH, UTM, WEST, forest, hills, write, write_parts

pytestmark = pytest.mark.filterwarnings("ignore::sylvest.SylvestWarning")
SIDE = 1600


def placed(*shapes):
    return shapely.transform(np.array(shapes), lambda xy: xy + np.array([WEST, SOUTH]))


def write_tiles(folder, terrain=None):
    """Eight by eight, named by column and row."""
    points = forest(50_000, size=(SIDE - 1, SIDE - 1), terrain=terrain)
    return write_parts(
        folder, points, ((points.x - WEST) // 200 * 10 + (points.y - SOUTH) // 200).astype(int)
    )


@pytest.fixture(scope="module")
def tiles(tmp_path_factory):
    return write_tiles(tmp_path_factory.mktemp("tiles"), hills)


def measured(source, within=None, **options):
    catalog = open_catalog(source)
    grid = Grid(16, catalog.crs)
    window = grid.window((WEST, SOUTH, WEST + SIDE, SOUTH + SIDE))
    with scan(
        catalog, crs=catalog.crs, grid=grid, within=within, metrics=["n", "h_mean"], **options
    ) as found:
        return (
            found.stack(window),
            grid.boxes(window),
            {int(p.stem) for p in found.delivery.files if p.stem != "ept"},
        )


@pytest.mark.parametrize("seed", range(5))
def test_the_cells_of_any_polygons_are_found(seed):
    random, grid, window = np.random.default_rng(seed), Grid(7), Window(-14, 2, 12, 11)
    shapes = shapely.buffer(
        shapely.linestrings(random.uniform(0, 100, (3, 3, 2))), random.uniform(0.01, 15, 3)
    )
    expected = shapely.intersects(shapely.union_all(shapes), grid.boxes(window))
    np.testing.assert_array_equal(Land(shapes).cells(grid, window), expected)


def test_only_the_files_along_an_outline_are_read_and_the_cache_follows_it(tiles, tmp_path):
    whole, cells, _ = measured(tiles)
    corner = shapely.box(0, 0, SIDE, SIDE) - shapely.box(101, 101, SIDE, SIDE)
    band = shapely.LineString([(0, 0), (SIDE, SIDE)]).buffer(30)
    for shapes, most in ([corner], 28), ([band], 44), ([band.buffer(20), shapely.box(0, 1500, 9, 1509)], 50):
        found, _, read = measured(tiles, placed(*shapes), cache=tmp_path)
        away = shapely.distance(shapely.union_all(placed(*shapes)), cells)
        np.testing.assert_array_equal(found[:, away == 0], whole[:, away == 0])
        np.testing.assert_array_equal(found[~np.isnan(found)], whole[~np.isnan(found)])
        assert np.isnan(found[:, away > 23]).all() and len(read) <= most


def test_the_nodes_of_one_ept_leave_the_disk_as_the_work_moves_on(tmp_path, monkeypatch):
    points = forest(32_000, size=(16_000 - 1, 99))
    columns = ((points.x - WEST) // 250).astype(int)
    keys = [
        f"{depth}-{column >> 6 - depth}-0-0"
        for column, depth in zip(columns, np.resize([0, 3, 3, *[6] * 97], len(points)), strict=True)
    ]
    for key, part in points.groupby(keys):
        write(tmp_path / "ept-data" / f"{key}.laz", part)
    (tmp_path / "ept-hierarchy").mkdir()
    (tmp_path / "ept-hierarchy" / "0-0-0-0.json").write_text(points.groupby(keys).size().to_json())
    bounds = [WEST, SOUTH, 0, WEST + 16_000, SOUTH + 16_000, 16_000]
    about = {"bounds": bounds, "boundsConforming": [*bounds[:4], SOUTH + 100, 100], "dataType": "laszip"}
    (tmp_path / "ept.json").write_text(json.dumps(about | {"points": len(points)}))
    waiting = []

    def watched(piece, *others, **options):
        waiting.append(len(list(piece.folder.glob("*.points"))))
        return pieces.unpack(piece, *others, **options)

    monkeypatch.setattr(records, "BATCH", 900)
    monkeypatch.setattr(schedule, "unpack", watched)
    assert sv.grid_metrics(tmp_path / "ept.json", cell_size=100, workers=1).n.sum() == len(points)
    assert len(waiting) > 30 and max(waiting) <= 8


@pytest.mark.slow
@pytest.mark.parametrize("more", ["", '[stands]\nfile = "stands.gpkg"'])
def test_strips_over_an_archive_give_the_estimates_of_reading_it_all(tmp_path, monkeypatch, more):
    write_tiles(tmp_path / "laz")
    for name, shape in (
        ("boundary", shapely.Point(800, 800).buffer(790)),
        ("stands", shapely.box(450, 850, 550, 950)),
    ):
        gpd.GeoDataFrame(geometry=placed(shape), crs=UTM).to_file(tmp_path / f"{name}.gpkg")
    random = np.random.default_rng(0)
    x, y = np.repeat([100, 700, 1300], 12) + random.uniform(-30, 30, 36), random.uniform(550, 1050, 36)
    plots = gpd.GeoDataFrame(
        {"agb": random.uniform(50, 90, 36)}, geometry=placed(*shapely.points(x, y)), crs=UTM
    )
    plots.to_file(tmp_path / "plots.gpkg")
    (tmp_path / "survey.toml").write_text(f"""
        area = {{ boundary = "boundary.gpkg", cell_size = 24 }}
        lidar = {{ files = "laz" }}
        plots = {{ file = "plots.gpkg", radius = 14 }}
        strips = {{ azimuth = 0, width = 90, spacing = 600, origin = [{WEST + 100}, {SOUTH}] }}
        variables.biomass = {{ formula = "agb ~ h_mean" }}
        {more}
    """)
    sv.run(tmp_path / "survey.toml", out=tmp_path / "some")
    monkeypatch.setattr(reading, "_needed_land", lambda _: None)
    sv.run(tmp_path / "survey.toml", out=tmp_path / "all", cache=tmp_path / "other")
    for name in ["estimates.csv", "tally.csv", *["stands.csv"] * bool(more)]:
        assert (tmp_path / "some" / name).read_text() == (tmp_path / "all" / name).read_text()
    read = json.loads((tmp_path / "some" / "run.json").read_text())["lidar"]["delivery"]["files"]
    assert {int(each["file"][:-4]) // 10 for each in read} == {0, 3, 6, *[2] * bool(more)}
