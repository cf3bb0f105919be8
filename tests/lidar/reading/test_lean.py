"""Intensity and GPS time stay compressed where nothing needs them, and no result changes."""

import json
import struct

import numpy as np
import pytest
import xarray as xr

from sylvest.errors import SylvestWarning
from sylvest.io.las import records as reader
from sylvest.lidar.api import grid_metrics
from sylvest.lidar.reading import pieces
from tests.lidar.clouds import SOUTH, WEST, forest, write, write_parts

WIDE = {"point_format": 6, "version": "1.4", "scale": 0.01}
YEAR = 365 * 86_400


@pytest.fixture
def decoded(monkeypatch):
    masks = []

    def watched(file, chunks, **options):
        masks.append(options["fields"])
        return reader.read_records(file, chunks, **options)

    monkeypatch.setattr(pieces, "read_records", watched)
    return masks


def assert_as_one(folder, points, parts, **options):
    files = [write(folder / f"{number}.laz", part, **WIDE) for number, part in enumerate(parts)]
    whole = grid_metrics(write(folder / "whole.las", points, scale=0.01), cell_size=10, **options)
    xr.testing.assert_identical(grid_metrics(files, cell_size=10, **options), whole)


def test_tiles_that_share_an_edge_count_its_echoes_once(tmp_path, decoded):
    points = forest()
    points.loc[::20, "x"] = WEST + 50
    with pytest.warns(SylvestWarning, match="copies"):
        assert_as_one(tmp_path, points, [points[points.x <= WEST + 50], points[points.x >= WEST + 50]])
    assert decoded[-1] == reader.PLACE_AND_CLASS | reader.GPS_TIME


def test_a_metric_of_intensity_gets_it(tmp_path):
    points = forest()
    assert_as_one(
        tmp_path, points, [points[points.x < WEST + 50], points[points.x >= WEST + 50]], metrics="i_sd"
    )


@pytest.mark.filterwarnings("ignore::sylvest.errors.SylvestWarning")
@pytest.mark.parametrize("headers", ["true", "false"])
def test_other_pulses_at_the_same_places_are_no_copies(tmp_path, headers):
    first = forest()
    second = first[first.x > WEST + 90].assign(gps_time=lambda each: each.gps_time + 100)
    files = [write(tmp_path / name, each, **WIDE) for name, each in (("a.laz", first), ("b.laz", second))]
    if headers == "false":
        with files[0].open("r+b") as file:
            file.seek(179)  # the greatest x
            file.write(struct.pack("<d", WEST + 90))
    assert grid_metrics(files, cell_size=10, metrics="n")["n"].sum() == len(first) + len(second)


@pytest.mark.parametrize(
    "later", [slice(0), slice(300_000, None), slice(7, None, 50)], ids=["one", "two", "mixed"]
)
def test_a_second_date_is_found_from_a_sample(tmp_path, decoded, later, recwarn):
    points = forest(400_000, size=(200, 200))
    times = 3e8 + np.arange(len(points)) / 1e4
    times[later] += 2 * YEAR
    grid_metrics(write(tmp_path / "a.laz", points.assign(gps_time=times), **WIDE), cell_size=20)
    is_one = later == slice(0)
    assert (decoded == [reader.PLACE_AND_CLASS]) == is_one
    assert any("730 days apart" in str(each.message) for each in recwarn) != is_one


def test_an_ept_of_many_nodes(tmp_path):
    points = forest(40_000, size=(127.9, 127.9))
    keys = "2-" + ((points.x - WEST) // 32).astype(int).astype(str)
    keys += "-" + ((points.y - SOUTH) // 32).astype(int).astype(str) + "-0"
    write_parts(tmp_path / "ept-data", points, keys, **WIDE)
    (tmp_path / "ept-hierarchy").mkdir()
    (tmp_path / "ept-hierarchy" / "0-0-0-0.json").write_text(keys.value_counts().to_json())
    cube = [WEST, SOUTH, 0, WEST + 128, SOUTH + 128, 128]
    about = {"bounds": cube, "boundsConforming": cube, "dataType": "laszip", "points": len(points)}
    (tmp_path / "ept.json").write_text(json.dumps(about))
    whole = grid_metrics(write(tmp_path / "whole.las", points, scale=0.01), cell_size=10)
    xr.testing.assert_identical(grid_metrics(tmp_path / "ept.json", cell_size=10), whole)
