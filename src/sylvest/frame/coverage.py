"""The exact share of each cell that a polygon covers, found from the polygon's edges alone."""

import numpy as np
import shapely
from numpy.typing import NDArray

from sylvest.frame.grid import Grid, Window
from sylvest.frame.runs import Runs, ragged_ranges

# Shares closer than this to 0 or 1 are rounding error.
_NOISE = 1e-9


class Outlines:
    """Polygons with a key each, ready to be laid over any window."""

    def __init__(self, polygons: NDArray, keys: NDArray[np.int64]) -> None:
        parts, owner = shapely.get_parts(polygons, return_index=True)
        parts = shapely.orient_polygons(parts)
        rings, part_of_ring = shapely.get_rings(parts, return_index=True)
        self._points, ring_of_point = shapely.get_coordinates(rings, return_index=True)
        self._edge_start = np.flatnonzero(ring_of_point[1:] == ring_of_point[:-1])
        part_of_edge = part_of_ring[ring_of_point[self._edge_start]]
        self._first_edge = np.searchsorted(part_of_edge, np.arange(parts.size + 1))
        self._keys = keys[owner]
        self._tree = shapely.STRtree(parts)

    def runs(self, grid: Grid, window: Window) -> Runs:
        """The cells of the window that the polygons cover."""
        return _accumulate(*self._edges(grid, window), window)

    def runs_between(self, grid: Grid, window: Window, cols: NDArray, rows: NDArray) -> Runs:
        """The same for the rectangles between uneven lines, which are given in cells from the window's corner."""
        tail, head, keys = self._edges(grid, window)
        edge, *cuts = _cut_at_lines(tail, head, (cols, rows))
        # No piece leaves its rectangle, so it stays straight when that is stretched to a unit square.
        start, end = (
            np.column_stack(
                [
                    np.interp(points[:, axis], lines, np.arange(lines.size))
                    for axis, lines in enumerate((cols, rows))
                ]
            )
            for points in (tail[edge] * (1 - cut[:, None]) + head[edge] * cut[:, None] for cut in cuts)
        )
        return _accumulate(start, end, keys[edge], Window(0, 0, rows.size - 1, cols.size - 1))

    def _edges(self, grid: Grid, window: Window) -> tuple[NDArray, NDArray, NDArray]:
        """The tails, heads and keys of those that cross the window's rows, in cells from its corner."""
        west, south, east, north = grid.bounds(window)
        parts = np.sort(self._tree.query(shapely.box(west, south, east, north)))
        first = self._first_edge[parts]
        owner, edges = ragged_ranges(first, self._first_edge[parts + 1] - first)
        starts = self._edge_start[edges]
        to_cells = np.array([1.0, -1.0]) / grid.cell_size
        tail = (self._points[starts] - (west, north)) * to_cells
        head = (self._points[starts + 1] - (west, north)) * to_cells
        low, high = np.minimum(tail[:, 1], head[:, 1]), np.maximum(tail[:, 1], head[:, 1])
        near = (high > 0) & (low < window.height) & (low < high)
        return tail[near], head[near], self._keys[parts][owner[near]]


def _accumulate(tail: NDArray, head: NDArray, keys: NDArray, window: Window) -> Runs:
    """Going east along a row, coverage changes at each edge by the height that the edge spans in that row."""
    edge, start, end = _cut_at_lines(tail, head, (np.arange(window.width + 1), np.arange(window.height + 1)))
    step = (head - tail)[edge]
    middle, rise = tail[edge] + step * ((start + end) / 2)[:, None], step[:, 1] * (end - start)
    inside = (middle[:, 1] >= 0) & (middle[:, 1] < window.height)
    edge, middle, rise = edge[inside], middle[inside], rise[inside]
    across = np.clip(middle[:, 0], 0, window.width)
    col = np.floor(across).astype(np.int64)
    # Two spare columns take what happens east of the window, so that every row sums to 0.
    stride = window.width + 2
    place = (keys[edge] * window.height + middle[:, 1].astype(np.int64)) * stride + col
    places, which = np.unique(np.concatenate([place, place + 1]), return_inverse=True)
    west_part = across - col
    change = np.bincount(which, np.concatenate([rise * (1 - west_part), rise * west_part]))
    share = np.cumsum(change, dtype=float)[:-1]
    line, first_col = np.divmod(places[:-1], stride)
    end_col = np.minimum(first_col + np.diff(places), window.width)
    kept = (share > _NOISE) & (end_col > first_col)
    key, row = np.divmod(line[kept], window.height)
    return Runs(
        row * window.width + first_col[kept],
        row * window.width + end_col[kept],
        np.where(share[kept] > 1 - _NOISE, 1.0, share[kept]),
        key,
    )


def _cut_at_lines(
    tail: NDArray, head: NDArray, lines: tuple[NDArray, NDArray]
) -> tuple[NDArray, NDArray, NDArray]:
    """Pieces of edges that cross no line: their edge, and the shares of it at which they start and end."""
    every, step = np.arange(len(tail)), head - tail
    edges, cuts = [every, every], [np.zeros(every.size), np.ones(every.size)]
    for axis, places in enumerate(lines):
        first = np.searchsorted(places, np.minimum(tail[:, axis], head[:, axis]), side="right")
        end = np.searchsorted(places, np.maximum(tail[:, axis], head[:, axis]), side="left")
        edge, line = ragged_ranges(first, np.maximum(end - first, 0))
        edges.append(edge)
        cuts.append((places[line] - tail[edge, axis]) / step[edge, axis])
    edge, cut = np.concatenate(edges), np.concatenate(cuts)
    order = np.lexsort((cut, edge))
    edge, cut = edge[order], cut[order]
    piece = np.flatnonzero(edge[1:] == edge[:-1])
    return edge[piece], cut[piece], cut[piece + 1]
