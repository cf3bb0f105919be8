from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
import xarray as xr

from sylvest.errors import InputError
from sylvest.io.las import decoder as module
from sylvest.io.las.decoder import Decoder
from sylvest.io.las.header import read_chunks, read_header
from sylvest.io.las.records import read_records
from sylvest.lidar import pool
from sylvest.lidar.api import grid_metrics
from tests.lidar.clouds import WEST, forest, hills, write, write_parts


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return read_header(write(tmp_path_factory.mktemp("laz") / "a.laz", forest(120_000)))


@pytest.fixture
def answers(monkeypatch):
    """Whether the child did each piece of work that it was given."""
    given, decompress = [], Decoder.decompress

    def watched(*arguments):
        given.append(decompress(*arguments))
        return given[-1]

    monkeypatch.setattr(Decoder, "decompress", watched)
    return given


@pytest.fixture
def read():
    with closing(Decoder()) as decoder, ThreadPoolExecutor(1, initializer=decoder.serve_thread) as thread:
        yield lambda file, chunks: thread.submit(read_records, file, chunks, threads=1).result()


def test_the_child_gives_the_same_bytes_and_never_overwrites_those_in_use(file, read, answers):
    chunks = read_chunks(file)
    first, second = read(file, chunks[:2]), read(file, chunks[2:])
    assert answers == [True]
    assert np.array_equal(np.vstack([first, second]), read_records(file, chunks))


def test_a_child_that_dies_costs_nothing(file, read, answers, monkeypatch):
    monkeypatch.setattr(module, "_CHILD", "raise SystemExit(1)")
    chunks = read_chunks(file)
    assert np.array_equal(read(file, chunks), read_records(file, chunks))
    assert answers == [False]


def test_a_chunk_that_the_child_cannot_read_is_named(file, read, answers):
    chunks = read_chunks(file)[:1]
    chunks[0, 1] //= 2
    with pytest.raises(InputError, match=r"a\.laz: is corrupt"):
        read(file, chunks)
    assert answers == [False]


def test_a_large_job_uses_children_and_gives_the_same_bits(tmp_path, answers, monkeypatch):
    points = forest(terrain=hills)
    tiles = write_parts(tmp_path, points, ((points.x - WEST) // 26).astype(int))
    alone = grid_metrics(tiles, cell_size=10, workers=2)
    assert not answers
    monkeypatch.setattr(pool, "BATCH", 100)
    xr.testing.assert_identical(grid_metrics(tiles, cell_size=10, workers=2), alone)
    assert answers
    assert all(answers)
