"""The squares of all the files, merged a sheet of about 2 km at a time so that memory follows the sheet."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sylvest.frame.grid import Grid, Window
from sylvest.io.remote.address import Location
from sylvest.lidar.reading import squares as sq
from sylvest.lidar.reading.classes import ECHO, GROUND
from sylvest.lidar.reading.land import Land
from sylvest.lidar.reading.lattice import Box
from sylvest.lidar.reading.pieces import Piece
from sylvest.progress import tracked

ALONG = 256
"""Squares along a sheet."""

MARGIN = 4
"""Squares of its neighbours that a sheet holds too."""

_LOWEST_BIT = np.array([(bits & -bits).bit_length() - 1 for bits in range(256)], np.int8)
_HIGHEST_BIT = np.array([bits.bit_length() for bits in range(256)], np.int8)


@dataclass(frozen=True)
class SquareGrid:
    """`values` is columns × rows × columns, from the square at `col`, `row`. Rows run north.

    The squares outside `own` belong to other sheets.
    """

    values: np.ndarray
    col: int
    row: int
    own: np.ndarray

    @classmethod
    def of(cls, squares: np.ndarray, sheet: tuple[int, int]) -> SquareGrid:
        cols, rows = (
            np.arange(each.min(), each.max() + 1) for each in (squares[:, sq.COL], squares[:, sq.ROW])
        )
        col, row = int(cols[0]), int(rows[0])
        own = (rows // ALONG == sheet[1])[:, None] & (cols // ALONG == sheet[0])
        return cls(sq.merged(squares, col, row, own.shape), col, row, own)

    @cached_property
    def occupied(self) -> np.ndarray:
        """Its own squares that have echoes."""
        return self.own & (self.values[sq.ECHOES] > 0)

    @cached_property
    def areas(self) -> np.ndarray:
        """The square metres that echoes cover. On a side with no neighbour, a square ends at its last point."""
        around, filled = np.pad(self.values[sq.ECHOES] > 0, 1), self.values[sq.FILLED]
        width = _reach(filled & 255, around[1:-1, :-2], around[1:-1, 2:])
        return width * _reach(filled >> 8, around[:-2, 1:-1], around[2:, 1:-1]) * self.occupied

    def part_under(self, other: SquareGrid) -> tuple[slice, slice]:
        row, col, (height, width) = other.row - self.row, other.col - self.col, other.own.shape
        return slice(row, row + height), slice(col, col + width)

    def touching(self, land: Land) -> np.ndarray:
        """Which squares have any of it."""
        height, width = self.own.shape
        return land.cells(Grid(sq.SIDE), Window(-self.row - height, self.col, height, width))[::-1]

    def boxes(self, side: int = 1) -> np.ndarray:
        """West, south, east and north in metres of boxes that cover the echoes, in steps of `side` squares."""
        rows, cols = np.nonzero(self.occupied)
        if not len(rows):
            return np.zeros((0, 4), np.int32)
        rows, cols = (rows + self.row) // side, (cols + self.col) // side
        row, col = rows.min(), cols.min()
        covered = np.zeros((rows.max() - row + 1, cols.max() - col + 3), bool)
        covered[rows - row, cols - col + 1] = True
        # Rows that repeat the one below them share its boxes.
        starts = np.flatnonzero(np.r_[True, (covered[1:] != covered[:-1]).any(axis=1), True])
        band, edges = np.nonzero(np.diff(covered[starts[:-1]], axis=1))
        boxes = np.column_stack([edges[::2], starts[band[::2]], edges[1::2], starts[band[::2] + 1]])
        return ((boxes + np.array([col, row, col, row])) * side * sq.SIDE).astype(np.int32)


@dataclass(frozen=True)
class Sheet:
    """All the files together, and each that gives echoes by itself."""

    key: tuple[int, int]
    whole: SquareGrid
    squares: dict[Location, np.ndarray]

    def files(self) -> Iterator[tuple[Location, SquareGrid]]:
        for path, squares in self.squares.items():
            yield path, SquareGrid.of(squares, self.key)


def sheets(pieces: Sequence[Piece]) -> Iterator[Sheet]:
    near: dict[tuple[int, int], list[Piece]] = defaultdict(list)
    for piece in pieces:
        corners = piece.index()[:, :2] // sq.SQUARE
        cols, rows = (np.concatenate([corners - MARGIN, corners + MARGIN]) // ALONG).T
        crossed = np.roll(rows, len(corners))
        for key in np.unique(np.concatenate([(cols << 32) + rows, (cols << 32) + crossed])).tolist():
            col = key + 2**31 >> 32
            near[col, key - (col << 32)].append(piece)
    for key, its_pieces in tracked(sorted(near.items()), "Checking the delivery"):
        box = Box.square(*key, ALONG).grown(MARGIN)
        parts = [(piece, squares) for piece in its_pieces if len(squares := _squares_in(piece, box))]
        files = defaultdict(list)
        for piece, squares in parts:
            if piece.uses & ECHO:
                files[piece.file.path].append(squares)
        if files:
            whole = SquareGrid.of(np.concatenate([squares for _, squares in parts]), key)
            yield Sheet(key, whole, {path: np.concatenate(each) for path, each in files.items()})


def in_full_windows(counts: np.ndarray, allowed: np.ndarray, side: int, least: int = 0) -> np.ndarray:
    """The squares of each window of `side` × `side` that are all `allowed`, and count `least` or more in all."""
    full = _window_sums(allowed, side) == side**2
    if least and full.any():
        full &= _window_sums(counts, side) >= least
    return _window_sums(np.pad(full, side - 1), side) > 0 if full.any() else np.zeros_like(allowed)


def _window_sums(values: np.ndarray, side: int) -> np.ndarray:
    sums = np.pad(values, ((1, 0), (1, 0))).cumsum(axis=0).cumsum(axis=1)
    return sums[side:, side:] - sums[:-side, side:] - sums[side:, :-side] + sums[:-side, :-side]


def _reach(bits: np.ndarray, has_before: np.ndarray, has_after: np.ndarray) -> np.ndarray:
    return np.where(has_after, sq.SIDE, _HIGHEST_BIT.take(bits)) - _LOWEST_BIT.take(bits) * ~has_before


def _squares_in(piece: Piece, box: Box) -> np.ndarray:
    """With only what the piece is used for: where other files give the terrain, its own ground gives none."""
    squares = piece.contents().squares
    squares = squares.compress(box.holds(squares[:, sq.COL :]), axis=0)
    if not piece.uses & GROUND:
        squares[:, sq.TERRAIN] = 0
    if not piece.uses & ECHO:
        unused = [column for column in range(sq.COL) if column != sq.TERRAIN]
        squares[:, unused] = sq.EMPTY[unused]
    return squares
