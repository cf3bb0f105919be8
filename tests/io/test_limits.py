import gzip
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import rasterio
from affine import Affine

from sylvest.errors import InputError
from sylvest.io import limits
from sylvest.io.raster.reading import open_raster
from sylvest.io.tables import read_table
from sylvest.io.vectors import read_layer

LIMITS = {name: limit for name, limit in vars(limits).items() if isinstance(limit, limits.Limit)}


def test_the_manual_states_every_limit():
    rows = (
        (Path(__file__).parents[2] / "docs" / "reference/limits.md").read_text(encoding="utf-8").splitlines()
    )
    for limit in LIMITS.values():
        assert any(row.startswith(f"| {limit.what} | {limit.most:,} |") for row in rows), limit.what


def test_the_limit_itself_passes_and_what_is_no_count_does_not():
    limits.CELLS.check(limits.CELLS.most, "a")
    for count in (limits.CELLS.most + 1, np.inf, np.nan):
        with pytest.raises(InputError, match="past the limit"):
            limits.CELLS.check(count, "a")


def test_packed_files_are_measured_before_they_are_unpacked(tmp_path, monkeypatch):
    for name in ("TABLE_BYTES", "ARCHIVE_BYTES"):
        monkeypatch.setattr(limits, name, limits.Limit(10_000, "bytes", ""))
    content = b"a,b\n" + b"1,2\n" * 5000
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(content))
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.shp", content)
    (tmp_path / "a.xlsx").write_bytes((tmp_path / "a.zip").read_bytes())
    for reader, name in ((read_table, "a.csv.gz"), (read_table, "a.xlsx"), (read_layer, "a.zip")):
        with pytest.raises(InputError, match=f"{name}: .* past the limit of 10,000"):
            reader(tmp_path / name)


def test_tables_of_absurd_shape(tmp_path):
    (tmp_path / "wide.csv").write_text(("a," * 20_000 + "\n") * 2)
    with pytest.raises(InputError, match="20,001 columns is past the limit"):
        read_table(tmp_path / "wide.csv")
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "plot", "stray"
    book.save(tmp_path / "far.xlsx")
    with pytest.raises(InputError, match=r"far\.xlsx: .*limit"):
        read_table(tmp_path / "far.xlsx")


def test_a_raster_of_one_huge_block(tmp_path):
    layout = {
        "tiled": True,
        "blockxsize": 32_000,
        "blockysize": 32_000,
        "sparse_ok": True,
        "compress": "deflate",
    }
    grid = {"width": 32_000, "height": 32_000, "transform": Affine.scale(2, -2)}
    rasterio.open(tmp_path / "a.tif", "w", count=1, dtype="int16", **grid, **layout).close()
    with pytest.raises(InputError, match="bytes in one block is past the limit"):
        open_raster(tmp_path / "a.tif")
