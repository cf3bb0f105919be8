"""Catalogues and servers give the results of the plain files, from no more than is needed."""

import json
import threading
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import rasterio.shutil
import shapely
import xarray as xr

from sylvest.errors import InputError, SylvestWarning
from sylvest.io.las import records
from sylvest.io.raster.reading import open_raster
from sylvest.lidar import schedule
from sylvest.lidar.api import grid_metrics, plot_metrics
from sylvest.lidar.inspection import inspect_points
from sylvest.lidar.reading.catalog import open_catalog
from sylvest.lidar.reading.settings import LidarSettings
from sylvest.workflow.change.flights import compare_ground
from sylvest.workflow.inputs.reading import Machine
from tests.io.las.test_points import write_copc
from tests.lidar.clouds import SOUTH, UTM, WEST, forest, plane, write
from tests.workflow.small_survey import SURVEY, write_raster, write_small_survey

pytestmark = pytest.mark.filterwarnings("ignore:.*(extrapolated|no ground|partly|echoes)")
POINTS = forest(24_000, size=(1599, 99), terrain=plane)
PLOT = pd.DataFrame({"x": [WEST + 100], "y": [SOUTH + 50]})


def write_items(folder, points=POINTS):
    """Four tiles in a row, listed on two pages."""
    items = []
    for number, part in points.groupby(((points.x - WEST) // 400).astype(int)):
        write(folder / "laz" / f"tile {number}.laz", part)
        box = [part.x.min(), part.y.min(), part.x.max(), part.y.max()]
        about = {"pc:count": len(part), "proj:bbox": box, "proj:epsg": 25832}
        items.append(
            {"id": number, "properties": about, "assets": {"data": {"href": f"./laz/tile {number}.laz"}}}
        )
    for name, some, links in (
        ("a.vpc", items[:2], [{"rel": "next", "href": "b.json"}]),
        ("b.json", items[2:], []),
    ):
        (folder / name).write_text(
            json.dumps({"type": "FeatureCollection", "features": some, "links": links})
        )
    return folder / "a.vpc"


def write_ept(folder):
    """A root with a sample, and four nodes with pages and offsets of their own."""
    keys = np.where(POINTS.index % 50, [f"2-{int(x)}-0-0" for x in (POINTS.x - WEST) // 400], "0-0-0-0")
    pages = {"0-0-0-0": {}}
    for key, part in POINTS.groupby(keys):
        write(folder / "ept-data" / f"{key}.laz", part, crs=None)
        pages["0-0-0-0"][key] = -1
        pages.setdefault(key, {})[key] = len(part)
    (folder / "ept-hierarchy").mkdir()
    for key, page in pages.items():
        (folder / "ept-hierarchy" / f"{key}.json").write_text(json.dumps(page))
    about = {
        "bounds": [WEST, SOUTH, 0, WEST + 1600, SOUTH + 1600, 1600],
        "boundsConforming": [WEST, SOUTH, 0, WEST + 1600, SOUTH + 100, 1000],
        "dataType": "laszip",
        "points": len(POINTS),
        "srs": {"authority": "EPSG", "horizontal": "25832"},
    }
    (folder / "ept.json").write_text(json.dumps(about))
    return folder / "ept.json"


def replace_text(path, old, new):
    path.write_text(path.read_text().replace(old, new))


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    file = write(tmp_path_factory.mktemp("plain") / "a.laz", POINTS)
    return grid_metrics(file, cell_size=20), plot_metrics(file, PLOT, radius=20)


@pytest.mark.parametrize("fault", ["local", None, "cut", "no ranges"])
@pytest.mark.parametrize("make", [write_items, write_ept])
def test_the_same_results(tmp_path, server, expected, make, fault):
    path, server.fault = make(tmp_path), lambda _: fault
    source = path if fault == "local" else f"{server.url}/{path.name}"
    xr.testing.assert_identical(grid_metrics(source, cell_size=20), expected[0])
    found = inspect_points(source)
    assert found.total["points"] == len(POINTS)
    assert not {"overlap", "catalogue", "unreadable"} & set(found.findings["check"])


@pytest.mark.parametrize(
    ("make", "needed"),
    [
        (write_items, {"a.vpc", "b.json", "tile 0.laz"}),
        (write_ept, {"ept.json", "0-0-0-0.json", "0-0-0-0.laz", "2-0-0-0.json", "2-0-0-0.laz"}),
    ],
)
def test_a_plot_fetches_only_what_is_near(tmp_path, server, expected, make, needed):
    found = plot_metrics(f"{server.url}/{make(tmp_path).name}?sig=1", PLOT, radius=20)
    pd.testing.assert_frame_equal(found, expected[1], check_exact=True)
    assert {(each.name, each.query) for each in server.requests} == {(name, "sig=1") for name in needed}


def test_copc_is_fetched_by_node(tmp_path, server):
    copc = write_copc(tmp_path / "a.copc.laz", forest(60_000, size=(1599, 1599), terrain=plane))
    found = plot_metrics(f"{server.url}/a.copc.laz", PLOT, radius=20)
    pd.testing.assert_frame_equal(found, plot_metrics(copc, PLOT, radius=20), check_exact=True)
    assert sum(server.sent) < 0.25 * copc.stat().st_size


def test_a_catalogue_spares_the_headers(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "read_header", None)
    catalog = open_catalog(write_items(tmp_path))
    assert catalog.count == len(POINTS) and catalog.crs == UTM and len(catalog.paths) == 4


def test_downloads_go_on_during_decoding(tmp_path, server, monkeypatch):
    write_items(tmp_path)
    asked, unpack = threading.Event(), schedule.unpack
    catalog = open_catalog(f"{server.url}/a.vpc").opened()
    server.fault = lambda request: asked.set() if request.name == "tile 3.laz" else None

    def waiting(piece, threads):
        assert asked.wait(30)
        unpack(piece, threads)

    monkeypatch.setattr(schedule, "unpack", waiting)
    assert grid_metrics(catalog, cell_size=100, workers=1).n.sum() == len(POINTS)


@pytest.mark.parametrize("fault", [None, "no version"])
def test_the_cache_never_answers_for_a_changed_file(tmp_path, server, fault):
    server.fault = lambda _: fault
    for points in (POINTS, POINTS.assign(classification=POINTS.classification.where(POINTS.height < 9, 7))):
        write(tmp_path / "a.las", points)
        found = grid_metrics(f"{server.url}/a.las", cell_size=100, cache=tmp_path / "cache")
        assert found.n.sum() == (points.classification != 7).sum()


def test_an_outdated_catalogue_is_named(tmp_path):
    path = write_items(tmp_path)
    write(tmp_path / "laz" / "tile 0.laz", POINTS[POINTS.x < WEST + 300])
    with pytest.warns(SylvestWarning, match=r"tile 0.laz.*not what a.vpc says"):
        plot_metrics(path, PLOT, radius=20)


@pytest.mark.parametrize(
    ("make", "name", "old", "new", "said"),
    [
        (write_items, "a.vpc", "./laz", "file:///laz", "not on a server"),
        (write_items, "a.vpc", "./laz", "C:/laz", "not on a server"),
        (write_items, "a.vpc", "b.json", "a.vpc", "lead back"),
        (write_items, "a.vpc", "0.laz", "0.tif", "no LAS, LAZ or EPT asset"),
        (write_items, "a.vpc", "assets", "other", "lacks 'assets'"),
        (write_items, "b.json", "3.laz", "9.laz", "no such file"),
        (write_items, "b.json", "]}", "", "cut short"),
        (write_ept, "ept.json", "laszip", "binary", "only 'laszip'"),
        (write_ept, "ept.json", "24000", "24001", "hierarchy lists 24,000"),
    ],
)
def test_a_bad_catalogue_is_refused(tmp_path, server, make, name, old, new, said):
    path = make(tmp_path)
    replace_text(tmp_path / name, old, new)
    with pytest.raises(InputError, match=said):
        grid_metrics(f"{server.url}/{path.name}", cell_size=100)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_run_from_a_server_is_the_local_one_and_tells_no_secret(tmp_path, server, command):
    write_small_survey(tmp_path)
    points = forest(60_000, size=(980, 1000))
    write_items(tmp_path, points)
    write_raster(tmp_path / "terrain.tif", np.full((1, 50, 56), 0.25))
    survey = SURVEY.replace('"height.tif"', '"<height.tif>"').replace("~ height", "~ height + h_mean")
    survey = survey.replace(
        "[rasters]", 'cell_size = 20\n[lidar]\nfiles = "<a.vpc>"\nheights = "<terrain.tif>"\n[rasters]'
    )
    login = server.url.replace("//", "//me:SECRET@")
    for out, before, after in ("local", "", ""), ("remote", f"{login}/", "?sig=SECRET"):
        (tmp_path / "survey.toml").write_text(survey.replace("<", before).replace(">", after))
        ran = command("run", tmp_path / "survey.toml", "--out", tmp_path / out)
        assert ran.status == 0, ran.err
    local, remote = ((tmp_path / out / "estimates.csv").read_text() for out in ("local", "remote"))
    assert local == remote and "SECRET" not in ran.out + ran.err
    written = [*(tmp_path / "remote").iterdir(), *tmp_path.glob(".sylvest-cache/*/*")]
    assert not [file for file in written if b"SECRET" in file.read_bytes()]
    record = json.loads((tmp_path / "remote" / "run.json").read_text())["lidar"]
    stored = sum(file.stat().st_size for file in tmp_path.glob("laz/*"))
    assert 0.98 * stored < record["bytes_needed"] < stored < record["bytes_read"] <= sum(server.sent)
    assert "Fetched" in (tmp_path / "remote" / "report.html").read_text(encoding="utf-8")
    maps = []
    for source in (tmp_path / "{}", f"{login}/{{}}?sig=SECRET"):
        inputs = [str(source).format(name) for name in ("a.vpc", "height.tif")]
        maps.append(tmp_path / f"map{len(maps)}.tif")
        ran = command("predict", tmp_path / "local" / "biomass_model.json", *inputs, "--out", maps[-1])
        assert ran.status == 0 and "SECRET" not in ran.out + ran.err
    assert maps[0].read_bytes() == maps[1].read_bytes()


@pytest.mark.filterwarnings("ignore")
def test_two_flights_are_compared_from_their_catalogues(tmp_path):
    catalogs = [
        open_catalog(write_items(tmp_path / str(by), POINTS.assign(z=POINTS.z + by))) for by in (0, 1)
    ]
    area = SimpleNamespace(crs=catalogs[0].crs, boundary=shapely.box(*catalogs[0].bounds))
    inputs = SimpleNamespace(area=area, frame=SimpleNamespace(strips=None))
    settings = [LidarSettings(), LidarSettings(ground_from=catalogs[0])]
    assert compare_ground(inputs, catalogs, settings, Machine())["ground_offset"] == pytest.approx(
        1, abs=0.01
    )


def test_a_cog_is_fetched_by_tile(tmp_path, server):
    values = np.random.default_rng(0).random((1, 1024, 1024), np.float32)
    write_raster(tmp_path / "plain.tif", values)
    rasterio.shutil.copy(tmp_path / "plain.tif", tmp_path / "a.tif", driver="COG", blocksize=128)
    raster = open_raster(f"{server.url}/a.tif?sig=1")
    assert (raster.window(200, 200, 100, 100) == values[0, 200:300, 200:300]).all()
    assert sum(server.sent) < 0.1 * (tmp_path / "a.tif").stat().st_size
    assert {each.name for each in server.requests} == {"a.tif"}
    write_raster(tmp_path / "a.tif", values)
    with pytest.raises(InputError, match="changed on the server"):
        raster.window(800, 800, 10, 10)


@pytest.mark.filterwarnings("ignore")
def test_real_catalogues(real_data):
    folder = real_data / "catalogues"
    listed, plain = open_catalog(folder / "bcts.vpc"), open_catalog(real_data / "bcts")
    assert listed.opened().tiles == plain.tiles and listed.opened().findings == plain.findings
    assert listed.bounds == pytest.approx(plain.bounds)
    for name, count in {"lone-star": 518_862, "topography": 73_403, "one-node": 1065}.items():
        assert inspect_points(folder / f"ept-{name}").total["points"] == count
