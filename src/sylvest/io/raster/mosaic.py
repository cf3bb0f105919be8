"""Tiles on one grid, read as one band. Nothing is resampled, and no tile is preferred to another."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
from affine import Affine

from sylvest.errors import InputError
from sylvest.io.raster.bands import FileBand
from sylvest.io.raster.voids import UndeclaredVoids

_OPEN_TILES = 8
_OFF_GRID = 1e-3
"""Of a pixel: text formats round a tile's corner."""


@dataclass(frozen=True)
class MosaicTile:
    path: Path
    index: int
    name: str


class MosaicBand:
    """`extents` has each tile's top, left, bottom and right, in the mosaic's pixels."""

    stamp = None

    def __init__(
        self, tiles: Sequence[MosaicTile], extents: np.ndarray, name: str, real: tuple[float, ...] = ()
    ) -> None:
        self.tiles, self.extents, self.name, self._real = tiles, extents, name, real
        self.index, voids = tiles[0].index, UndeclaredVoids(name, real)

        # A band holds its file open, and a county has more tiles than a process may open.
        @lru_cache(_OPEN_TILES)
        def opened(at: int) -> FileBand:
            return FileBand(tiles[at].path, tiles[at].index, tiles[at].name, voids=voids)

        self._opened = opened

    def __reduce__(self) -> tuple[object, ...]:
        return MosaicBand, (self.tiles, self.extents, self.name, self._real)

    def trusting(self, real: tuple[float, ...]) -> MosaicBand:
        return MosaicBand(self.tiles, self.extents, self.name, real)

    def read(self, rows: slice, cols: slice) -> np.ndarray:
        corner = np.array([rows.start, cols.start])
        starts = np.maximum(self.extents[:, :2], corner)
        stops = np.minimum(self.extents[:, 2:], (rows.stop, cols.stop))
        values = np.full((rows.stop - rows.start, cols.stop - cols.start), np.nan, dtype=np.float32)
        owners = np.zeros(values.shape, dtype=np.int32)
        for at in np.flatnonzero((starts < stops).all(axis=1)).tolist():
            own = self._opened(at).read(*_slices(starts[at], stops[at], self.extents[at, :2]))
            values = values.astype(np.result_type(values, own), copy=False)
            place = _slices(starts[at], stops[at], corner)
            earlier = values[place]
            # Tiles may store one value in single and in double precision.
            if (clash := np.abs(own - earlier) > 1e-6 * np.abs(own)).any():
                other = self.tiles[owners[place][clash][0]]
                raise InputError(
                    f"{self.name}: {other.name} and {self.tiles[at].name} overlap, and differ there "
                    f"({earlier[clash][0]:.7g} and {own[clash][0]:.7g}). Narrow the pattern to one layer of one "
                    "date, declare a filled margin as nodata, or let the later tile win with `gdalbuildvrt`."
                )
            new = np.isnan(earlier)
            earlier[new], owners[place][new] = own[new], at
        return values


def extent_on(grid: Affine, transform: Affine, shape: tuple[int, int]) -> tuple[int, int, int, int] | None:
    """A tile's top, left, bottom and right in the pixels of a grid, or None if its own pixels are others."""
    own, (height, width) = ~grid @ transform, shape
    row, col = round(own.f), round(own.c)
    drift = (
        own.f - row,
        own.c - col,
        (own.e - 1) * height,
        (own.a - 1) * width,
        own.b * height,
        own.d * width,
    )
    return (row, col, row + height, col + width) if max(map(abs, drift)) < _OFF_GRID else None


def _slices(start: np.ndarray, stop: np.ndarray, origin: np.ndarray) -> tuple[slice, slice]:
    rows, cols = map(slice, (start - origin).tolist(), (stop - origin).tolist())
    return rows, cols
