import os
import shutil
import socket
import subprocess
import sys
import time
from collections import Counter
from contextlib import contextmanager

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

from sylvest.errors import InputError
from sylvest.frame.grid import Grid, Window
from sylvest.io.las import records as reader
from sylvest.lidar import schedule, sweep
from sylvest.lidar.api import grid_metrics
from sylvest.lidar.reading import pieces, store
from sylvest.lidar.reading.catalog import open_catalog
from sylvest.lidar.reading.settings import LidarSettings
from sylvest.lidar.scan import scan
from tests.lidar.clouds import SOUTH, UTM, WEST, forest, hills, write, write_parts

PLOTS = gpd.GeoDataFrame(geometry=gpd.points_from_xy([WEST + 500, WEST + 2200], [SOUTH + 20] * 2), crs=UTM)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    points = forest(40_000, size=(4000, 40), terrain=hills)
    return write_parts(tmp_path_factory.mktemp("strip"), points, ((points.x - WEST) // 500).astype(int) % 8)


@pytest.fixture
def tiles(original, tmp_path):
    """Eight in a row."""
    return shutil.copytree(original, tmp_path / "tiles")


@pytest.fixture
def reads(monkeypatch):
    """The points decompressed from each file."""
    counts = Counter()

    def counted(file, chunks, **options):
        counts[file.path.stem] += int(chunks[:, 2].sum())
        return reader.read_records(file, chunks, **options)

    monkeypatch.setattr(pieces, "read_records", counted)
    return counts


def run(tiles, **options):
    catalog = open_catalog(tiles)
    defaults = {"grid": Grid(20, catalog.crs), "plots": PLOTS, "radius": 10}
    with scan(catalog, crs=catalog.crs, **defaults | options) as result:
        return result.grid and result.stack(result.extent), result.plots


def assert_same(first, second):
    np.testing.assert_array_equal(first[0], second[0])
    pd.testing.assert_frame_equal(first[1], second[1], check_exact=True)


def test_each_file_is_decompressed_once_for_cells_and_plots(tiles, reads):
    run(tiles)
    assert reads == {tile.path.stem: tile.count for tile in open_catalog(tiles).tiles}


@pytest.mark.parametrize("terrain", [None, hills])
@pytest.mark.parametrize("seed", range(3))
def test_no_layout_of_files_makes_one_be_read_twice(tmp_path, reads, terrain, seed):
    points = forest(20_000, size=(2600, 20), terrain=terrain)
    cuts = 48 + 512 * np.arange(5) + np.random.default_rng(seed).uniform(-30, 30, 5) + (220 if terrain else 0)
    run(write_parts(tmp_path, points, np.searchsorted(cuts, points.x - WEST)), workers=1)
    assert reads.total() == len(points)


def test_other_metrics_read_no_points(tiles, tmp_path, reads):
    names = ["h_p37.5_last", "d7_first", "h_kurt"]
    expected = run(tiles, metrics=names)
    run(tiles, metrics=["n"], cache=tmp_path)
    reads.clear()
    assert_same(run(tiles, metrics=names, cache=tmp_path), expected)
    assert not reads
    assert not list(tmp_path.rglob("*.points"))


@pytest.mark.parametrize(
    "change",
    [
        {"radius": 11},
        {"grid": Grid(20, origin=(5, 5))},
        {"settings": LidarSettings(min_height=3)},
        {"settings": LidarSettings(drop_classes=[2])},
        {"settings": LidarSettings(remove_noise=True)},
    ],
)
def test_the_cache_never_answers_for_other_settings(tiles, tmp_path, change):
    run(tiles / "[0-1].laz", cache=tmp_path)
    assert_same(run(tiles / "[0-1].laz", cache=tmp_path, **change), run(tiles / "[0-1].laz", **change))


def test_a_cache_of_another_format_is_never_read(tiles, tmp_path, reads, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(store, "FORMAT", store.FORMAT + 1)
        run(tiles / "0.laz", cache=tmp_path)
    reads.clear()
    run(tiles / "0.laz", cache=tmp_path)
    assert set(reads) == {"0"}


def test_a_changed_or_removed_tile_costs_only_its_neighbourhood(tiles, tmp_path, reads):
    run(tiles, cache=tmp_path)
    write(tiles / "0.laz", forest(size=(500, 40), terrain=hills, seed=9))
    (tiles / "7.laz").unlink()
    reads.clear()
    result = run(tiles, cache=tmp_path)
    assert "0" in reads and not {"3", "4"} & set(reads)
    assert_same(result, run(tiles))


def test_only_the_files_near_the_plots_or_the_area_are_read(tiles, reads):
    expected = run(tiles)[1]
    reads.clear()
    pd.testing.assert_frame_equal(run(tiles, grid=None)[1], expected)
    assert set(reads) == {"0", "1", "3", "4"}
    reads.clear()
    run(tiles, plots=None, within=shapely.box([WEST], SOUTH, WEST + 10, SOUTH + 10))
    assert set(reads) == {"0"}


def test_points_leave_the_disk_as_the_work_moves_on(tiles, tmp_path, monkeypatch):
    waiting = []

    def watched(piece, threads):
        waiting.append(len(list(piece.folder.glob("*.points"))))
        pieces.unpack(piece, threads)

    monkeypatch.setattr(schedule, "unpack", watched)
    run(tiles, workers=1)
    assert 0 < max(waiting) <= 3


@pytest.mark.slow
def test_a_wide_area_is_swept_in_lanes_with_less_on_disk_and_the_same_bits(tmp_path, monkeypatch):
    points = forest(30_000, size=(4000, 4099))
    tiles = write_parts(
        tmp_path, points, ((points.x - WEST) // 256 * 100 + (points.y - SOUTH) // 1025).astype(int)
    )
    waiting, options = [], {"workers": 1, "plots": None, "grid": Grid(64, UTM), "metrics": "n,h_p90"}

    def watched(piece, threads):
        waiting.append(len(list(piece.folder.glob("*.points"))))
        pieces.unpack(piece, threads)

    monkeypatch.setattr(schedule, "unpack", watched)
    expected, in_rows = run(tiles, **options), max(waiting)
    waiting.clear()
    monkeypatch.setattr(sweep, "WAITING_POINTS", 1)
    monkeypatch.setattr(sweep, "_NARROWEST", 4)
    assert_same(run(tiles, **options), expected)
    assert max(waiting) < 0.6 * in_rows


def test_a_stopped_run_resumes_without_reading_anything_twice(tiles, tmp_path, reads, monkeypatch):
    expected = run(tiles)
    reads.clear()

    def stopping(piece, threads):
        if len(reads) == 5:
            raise KeyboardInterrupt
        pieces.unpack(piece, threads)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(schedule, "unpack", stopping)
        run(tiles, cache=tmp_path, workers=1)
    assert_same(run(tiles, cache=tmp_path), expected)
    assert reads.total() == 40_000


@pytest.mark.parametrize("filler", [b"\x00", b"\xff", b"\x5a"])
def test_corrupt_tiles_are_all_named_and_the_other_work_is_kept(tiles, original, tmp_path, reads, filler):
    for name in ("0.laz", "5.laz"):
        data = (tiles / name).read_bytes()
        (tiles / name).write_bytes(data[:20_000] + filler * 3000 + data[23_000:])
    with pytest.raises(InputError, match=r"(?s)0\.laz: is corrupt.*5\.laz: is corrupt.*is kept"):
        run(tiles, cache=tmp_path)
    for name in ("0.laz", "5.laz"):
        shutil.copy(original / name, tiles)
    reads.clear()
    result = run(tiles, cache=tmp_path)
    assert set(reads) == {"0", "5"}
    assert_same(result, run(original))


def test_a_damaged_cache_is_reported_and_mends_itself(tiles, tmp_path):
    expected = run(tiles, cache=tmp_path)
    next(tmp_path.rglob("*.table")).write_bytes(b"\x93NUM")
    with pytest.raises(InputError, match="Run again"):
        run(tiles, cache=tmp_path)
    assert_same(run(tiles, cache=tmp_path), expected)


def test_tiles_far_apart_make_two_small_windows(tmp_path):
    points = forest(500)
    write(tmp_path / "a.laz", points)
    write(tmp_path / "b.laz", points.assign(y=points.y + 500_000))
    catalog = open_catalog(tmp_path)
    with scan(catalog, crs=catalog.crs, grid=Grid(20, catalog.crs)) as result:
        assert [window.shape for window in result.windows] == [(4, 6), (4, 6)]
        assert sum(np.nansum(result.read(window)["n"]) for window in result.windows) == 1000
        assert np.isnan(result.read(Window(0, 0, 2, 2))["n"]).all()


def wait_until(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


@contextmanager
def started(*arguments, **options):
    with subprocess.Popen([sys.executable, "-m", *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.slow
def test_a_killed_process_resumes_to_the_same_file(tmp_path, command):
    points = forest(1_500_000, size=(12_000, 40), terrain=hills)
    tiles = write_parts(tmp_path / "tiles", points, (points.x - WEST) // 300)
    job = ["metrics", tiles, "--cell-size", 16, "--workers", 1]
    resumable = [*job, "--out", tmp_path / "resumed.tif", "--cache", tmp_path / "cache"]
    with started("sylvest", *resumable):
        wait_until(lambda: len(list(tmp_path.glob("cache/*/*.table"))) >= 12)
    assert not (tmp_path / "resumed.tif").exists()
    assert command(*resumable).status == command(*job, "--out", tmp_path / "unbroken.tif").status == 0
    assert (tmp_path / "resumed.tif").read_bytes() == (tmp_path / "unbroken.tif").read_bytes()


@pytest.mark.slow
def test_a_real_cluster_gives_the_same_and_survives_a_lost_worker(tiles, tmp_path, command, monkeypatch):
    from distributed import Client

    monkeypatch.chdir(tmp_path)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address, local = (
        f"tcp://127.0.0.1:{port}",
        ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )
    worker = ("dask", "worker", address, "--nthreads", 1, "--no-nanny", *local)
    mark = str(tmp_path / "died")

    def dies_once(echoes):
        try:
            os.close(os.open(mark, os.O_CREAT | os.O_EXCL))
        except FileExistsError:
            return echoes.height.max()
        os._exit(1)

    with (
        started("dask", "scheduler", "--port", port, *local),
        started(*worker),
        started(*worker),
        Client(address, timeout=240, set_as_default=False) as client,
    ):
        client.wait_for_workers(2, timeout=240)
        job = ["metrics", tiles, "--cell-size", 20]
        assert command(*job, "--out", "there.tif", "--scheduler", address).status == 0
        result = grid_metrics(tiles, cell_size=20, custom={"top": dies_once}, scheduler=client)
        assert len(client.nthreads()) == 1
    assert command(*job, "--out", "here.tif").status == 0
    assert (tmp_path / "there.tif").read_bytes() == (tmp_path / "here.tif").read_bytes()
    xr.testing.assert_identical(result, grid_metrics(tiles, cell_size=20, custom={"top": dies_once}))
