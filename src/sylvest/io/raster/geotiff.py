"""Cloud-optimised GeoTIFFs, written window by window.

GDAL's own COG driver visits every tile of the bounding box, which takes minutes for a few strips far apart.
So GDAL only describes the raster, and the tiles that hold values are laid out here.
"""

from __future__ import annotations

import math
import os
import struct
import tempfile
import threading
import zlib
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from html import escape
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from sylvest.io.cores import usable_cores
from sylvest.io.limits import Limit
from sylvest.progress import progress

if TYPE_CHECKING:
    from affine import Affine
    from pyproj import CRS

_SIDE = 256
_TILES = Limit(20_000_000, "tiles of 256 × 256 cells in one raster", "Use larger cells, or a smaller area.")

# TIFF's tags, and the bytes in one value of each of its types.
_SUBFILE, _WIDTH, _HEIGHT, _OFFSETS, _SIZES, _NODATA = 254, 256, 257, 324, 325, 42113
_FIRST_PRIVATE_TAG = 32768
_LONG, _LONG8 = 4, 16
_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 7: 1, 11: 4, 12: 8, 16: 8}
_LAYOUT = (
    b"LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n"
    b"BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n "
)

_Tags = dict[int, tuple[int, bytes]]
_Tile = tuple[int, int, int]  # overview level, row, column


class RasterWriter:
    """Collects windows in any order and from any thread, and writes the file when its block ends well.

    NaN is written as `nodata`. Tiles without a value take no space, memory or time.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        transform: Affine,
        shape: tuple[int, int],
        crs: CRS | None,
        bands: Sequence[str],
        dtype: str = "float32",
        nodata: float = math.nan,
        metadata: Mapping[str, str] | None = None,
    ) -> None:
        self._path, self._dtype, self._nodata = Path(path), np.dtype(dtype).newbyteorder("<"), nodata
        _TILES.check(math.prod(_in_tiles(shape)), self._path.name)
        self._shapes = [(int(shape[0]), int(shape[1]))]
        while max(self._shapes[-1]) > _SIDE:
            height, width = self._shapes[-1]
            self._shapes.append((-(-height // 2), -(-width // 2)))
        self._tags = _describe(transform, crs, bands, dtype, nodata, metadata or {})
        self._crs = crs
        self._tile_shape = (_SIDE, _SIDE, len(bands))
        self._slots: dict[_Tile, int] = {}
        self._lock = threading.Lock()

    def __enter__(self) -> RasterWriter:
        self._scratch = tempfile.TemporaryFile(dir=self._path.parent)
        return self

    @progress("Writing maps")
    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        with self._scratch:
            if error is None:
                self._add_overviews()
                with self._path.open("wb") as file:
                    self._assemble(file)
                if self._crs is not None:
                    _ensure_crs(self._path, self._crs)

    def write(self, values: np.ndarray, row: int, col: int) -> None:
        """Put an array of bands × rows × columns with its first cell at `row`, `col` of the raster."""
        bands, height, width = values.shape
        most_rows, most_cols = self._shapes[0]
        if bands != self._tile_shape[2] or not (
            0 <= row <= most_rows - height and 0 <= col <= most_cols - width
        ):
            raise ValueError(f"An array of {values.shape} at ({row}, {col}) does not fit {self._path.name}.")
        if values.dtype.kind == "f" and not math.isnan(self._nodata):
            values = np.where(np.isnan(values), self._nodata, values)
        for tile_row, rows, tile_rows in _cuts(row, height):
            for tile_col, cols, tile_cols in _cuts(col, width):
                part, key = values[:, rows, cols], (0, tile_row, tile_col)
                with self._lock:
                    if key in self._slots or self._has_value(part).any():
                        tile = self._load(key)
                        tile[tile_rows, tile_cols] = part.transpose(1, 2, 0)
                        self._store(key, tile)

    def _has_value(self, values: np.ndarray) -> np.ndarray:
        return ~np.isnan(values) if math.isnan(self._nodata) else values != self._nodata

    def _load(self, key: _Tile) -> np.ndarray:
        if key not in self._slots:
            return np.full(self._tile_shape, self._nodata, self._dtype)
        tile = np.empty(self._tile_shape, self._dtype)
        self._scratch.seek(self._slots[key] * tile.nbytes)
        self._scratch.readinto(tile.data)
        return tile

    def _store(self, key: _Tile, tile: np.ndarray) -> None:
        self._scratch.seek(self._slots.setdefault(key, len(self._slots)) * tile.nbytes)
        self._scratch.write(tile.data)

    def _add_overviews(self) -> None:
        half = _SIDE // 2
        for level in range(1, len(self._shapes)):
            for row, col in {(r // 2, c // 2) for below, r, c in self._slots if below == level - 1}:
                tile = self._load((level, row, col))
                for i, j in np.ndindex(2, 2):
                    if (child := (level - 1, 2 * row + i, 2 * col + j)) in self._slots:
                        tile[i * half : (i + 1) * half, j * half : (j + 1) * half] = self._halve(child)
                self._store((level, row, col), tile)

    def _halve(self, key: _Tile) -> np.ndarray:
        """The mean of each four cells. Whole numbers may be classes, so there it is one of the four."""
        tile = self._load(key)
        quarters = np.stack([tile[i::2, j::2] for i, j in np.ndindex(2, 2)])
        valid = self._has_value(quarters)
        if self._dtype.kind != "f":
            return np.take_along_axis(quarters, valid.argmax(axis=0)[None], axis=0)[0]
        count = valid.sum(axis=0, dtype=self._dtype)
        total = np.where(valid, quarters, 0).sum(axis=0)
        return np.where(count > 0, total / np.maximum(count, 1), self._nodata)

    def _assemble(self, file: IO[bytes]) -> None:
        offsets = [np.zeros(_in_tiles(shape), "<u8") for shape in self._shapes]
        sizes = [np.zeros(_in_tiles(shape), "<u4") for shape in self._shapes]
        self._write_directories(file, offsets, sizes)
        order = sorted(self._slots, key=lambda key: (-key[0], *key[1:]))
        batch = min(usable_cores(), 8)
        with ThreadPoolExecutor(batch) as pool:
            for start in range(0, len(order), batch):
                keys = order[start : start + batch]
                packed = pool.map(lambda tile: zlib.compress(tile.data, 1), [self._load(key) for key in keys])
                for (level, row, col), data in zip(keys, packed, strict=True):
                    offsets[level][row, col], sizes[level][row, col] = file.tell() + 4, len(data)
                    file.write(struct.pack("<I", len(data)) + data + data[-4:])
        file.seek(0)
        self._write_directories(file, offsets, sizes)

    def _write_directories(self, file: IO[bytes], offsets: list[np.ndarray], sizes: list[np.ndarray]) -> None:
        """The BigTIFF header and a directory for each level, and after them the long lists of tiles."""
        layout = b"GDAL_STRUCTURAL_METADATA_SIZE=%06d bytes\n" % len(_LAYOUT) + _LAYOUT
        layout += bytes(len(layout) % 2)
        levels = [self._level_tags(level, offsets[level], sizes[level]) for level in range(len(offsets))]
        position = 16 + len(layout)
        file.write(b"II" + struct.pack("<HHHQ", 43, 8, 0, position) + layout)
        free = position + sum(16 + 20 * len(tags) for tags in levels)
        places = {}
        long = [(len(data), i, tag) for i, tags in enumerate(levels) for tag, (_, data) in tags.items()]
        for size, level, tag in sorted(entry for entry in long if entry[0] > 8):
            places[level, tag], free = free, free + size + size % 2
        for level, tags in enumerate(levels):
            file.write(struct.pack("<Q", len(tags)))
            for tag, (kind, data) in sorted(tags.items()):
                value = struct.pack("<Q", places[level, tag]) if len(data) > 8 else data
                file.write(struct.pack("<HHQ8s", tag, kind, len(data) // _TYPE_BYTES[kind], value))
            position += 16 + 20 * len(tags)
            file.write(struct.pack("<Q", position if level + 1 < len(levels) else 0))
        for level, tag in places:
            data = levels[level][tag][1]
            file.writelines([data, bytes(len(data) % 2)])

    def _level_tags(self, level: int, offsets: np.ndarray, sizes: np.ndarray) -> _Tags:
        tags = dict(self._tags)
        if level:
            tags = {tag: value for tag, value in tags.items() if tag < _FIRST_PRIVATE_TAG or tag == _NODATA}
            tags[_SUBFILE] = (_LONG, struct.pack("<I", 1))
        tags[_HEIGHT], tags[_WIDTH] = ((_LONG, struct.pack("<I", side)) for side in self._shapes[level])
        return tags | {_OFFSETS: (_LONG8, offsets.tobytes()), _SIZES: (_LONG, sizes.tobytes())}


def _ensure_crs(path: Path, crs: CRS) -> None:
    """GeoTIFF has no keys for some projections. GDAL and QGIS then look for the CRS in a file beside it."""
    from rasterio.io import DatasetReader

    sidecar = path.with_name(f"{path.name}.aux.xml")
    sidecar.unlink(missing_ok=True)
    with DatasetReader(str(path), driver="GTiff") as written:
        if not written.crs:
            sidecar.write_text(
                f"<PAMDataset><SRS>{escape(crs.to_wkt(), quote=False)}</SRS></PAMDataset>\n", encoding="utf-8"
            )


def _in_tiles(shape: tuple[int, int]) -> tuple[int, int]:
    return -(-shape[0] // _SIDE), -(-shape[1] // _SIDE)


def _cuts(start: int, length: int) -> Iterator[tuple[int, slice, slice]]:
    """Each tile that a run of cells crosses, with the shared cells' place in the run and in the tile."""
    for tile in range(start // _SIDE, -(-(start + length) // _SIDE)):
        edge = tile * _SIDE
        first, end = max(start, edge), min(start + length, edge + _SIDE)
        yield tile, slice(first - start, end - start), slice(first - edge, end - edge)


def _describe(
    transform: Affine,
    crs: CRS | None,
    bands: Sequence[str],
    dtype: str,
    nodata: float,
    metadata: Mapping[str, str],
) -> _Tags:
    """The tags that GDAL gives such a raster when it is one empty cell."""
    from rasterio.io import MemoryFile

    with MemoryFile() as memory:
        with memory.open(
            driver="GTiff", width=1, height=1, count=len(bands), dtype=dtype, nodata=nodata,
            crs=crs and crs.to_wkt(), transform=transform, tiled=True, blockxsize=_SIDE, blockysize=_SIDE,
            compress="deflate", interleave="pixel", photometric="minisblack", bigtiff="yes", sparse_ok=True,
            endianness="little",
        ) as raster:  # fmt: skip
            raster.descriptions = tuple(bands)
            raster.update_tags(**metadata)
        tiff = memory.read()
    (start,) = struct.unpack_from("<Q", tiff, 8)
    tags = {}
    for entry in range(struct.unpack_from("<Q", tiff, start)[0]):
        at = start + 8 + 20 * entry
        tag, kind, count, place = struct.unpack_from("<HHQQ", tiff, at)
        size = count * _TYPE_BYTES[kind]
        place = place if size > 8 else at + 12
        tags[tag] = (kind, tiff[place : place + size])
    return tags
