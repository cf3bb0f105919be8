"""Stands laid over the cells. Unlike zones they may overlap and leave gaps, and there may be millions."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from numpy.typing import NDArray

from sylvest.frame.coverage import Outlines
from sylvest.frame.grid import Grid, Window
from sylvest.frame.overlay import clipped_to
from sylvest.frame.runs import Runs, ragged_ranges

_LEAST_PATCH = 70.0  # metres
_PATCHES_ACROSS = 7


@dataclass(frozen=True, eq=False)
class StandBlock:
    """The stands that reach into a window. The keys of `runs` are places in `stands`."""

    window: Window
    stands: NDArray[np.intp]
    runs: Runs

    def sums(self, columns: Iterable[NDArray]) -> StandSums:
        """Of values on the window's cells, a cut cell by its share. NaN adds nothing."""
        sums = [self.runs.sums(each, len(self.stands))[0] for each in columns]
        return StandSums(self.stands, np.array(sums).reshape(len(sums), len(self.stands)))

    def overlap(self) -> float:
        """The cells, or parts of cells, that are counted more than once."""
        cover = self.runs.dense(self.window.height * self.window.width, np.ones(len(self.stands), bool))
        return float((cover[cover > 1.001] - 1).sum())


@dataclass(frozen=True, eq=False)
class StandSums:
    """Columns × some `stands`."""

    stands: NDArray[np.intp]
    sums: NDArray[np.float64]


def added(blocks: Sequence[StandSums], stands: int) -> NDArray[np.float64]:
    """The blocks' sums as columns × all stands."""
    total = np.zeros((len(blocks[0].sums), stands))
    for block in blocks:
        total[:, block.stands] += block.sums
    return total


class StandCells:
    """Polygons in the grid's CRS, or None. With a `boundary`, only their parts inside it count.

    >>> stands = StandCells(shapely.box([0, 5], -10, [20, 10], 0), Grid(10.0))
    >>> heights = np.array([[8.0, 30.0]])
    >>> added([stands.block(Window(0, 0, 1, 2)).sums([np.ones_like(heights), heights])], 2)
    array([[ 2. ,  0.5],
           [38. ,  4. ]])
    """

    def __init__(self, polygons: NDArray, grid: Grid, boundary: shapely.Geometry | None = None) -> None:
        self.polygons, self.grid = polygons if boundary is None else _clipped(polygons, boundary), grid
        self.areas = np.nan_to_num(shapely.area(self.polygons))
        self._tree = shapely.STRtree(self.polygons)

    def block(self, window: Window) -> StandBlock:
        stands = np.sort(self._tree.query(shapely.box(*self.grid.bounds(window))))
        if not len(stands):
            none = np.zeros(0, np.int64)
            return StandBlock(window, stands, Runs(none, none, np.zeros(0), none))
        outlines = Outlines(self.polygons[stands], np.arange(len(stands)))
        return StandBlock(window, stands, outlines.runs(self.grid, window))

    def holding(self, x: NDArray, y: NDArray) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Every pair of a point and a stand that holds it. One on a border goes where its cell would."""
        point, stand = self._tree.query(shapely.points(x + 1e-6, y - 0.7e-6), predicate="intersects")
        return point, stand

    def patches(self, block: StandBlock) -> NDArray[np.float64]:
        """Where the stands lie, as a few patches each: rows of the stand, the centre's x and y, and the area.

        A patch is a stand's part of a square of 1, 2, 4, ... cells, which no block cuts.
        """
        window, runs, size = block.window, block.runs, self.grid.cell_size
        wanted = np.maximum(np.sqrt(self.areas[block.stands]) / _PATCHES_ACROSS, _LEAST_PATCH) / size
        side = (2 ** np.clip(np.log2(wanted).round(), 0, 8)).astype(np.int64)[runs.key]
        row, start = np.divmod(runs.start, window.width)
        row, start = row + window.row, start + window.col
        stop = start + runs.stop - runs.start
        run, square = ragged_ranges(start // side, (stop - 1) // side - start // side + 1)
        side, row, key = side[run], row[run], runs.key[run]
        start, stop = np.maximum(start[run], square * side), np.minimum(stop[run], (square + 1) * side)
        down, across = row // side - window.row // side, square - window.col // side
        places, patch = np.unique((key * window.height + down) * window.width + across, return_inverse=True)
        cells = runs.share[run] * (stop - start)
        count, col, row = (np.bincount(patch, cells * each) for each in (1, (start + stop) / 2, row + 0.5))
        x, y = self.grid.origin[0] + col / count * size, self.grid.origin[1] - row / count * size
        stand = block.stands[places // (window.height * window.width)]
        return np.column_stack([stand, x, y, count * size**2])


def _clipped(polygons: NDArray, boundary: shapely.Geometry) -> NDArray:
    shapely.prepare(boundary)
    clipped, crossing = polygons.copy(), ~shapely.covers(boundary, polygons) & ~shapely.is_missing(polygons)
    meets = crossing.copy()
    meets[crossing] = shapely.intersects(boundary, polygons[crossing])
    clipped[crossing] = None
    clipped[meets] = clipped_to(boundary, polygons[meets])
    return clipped
