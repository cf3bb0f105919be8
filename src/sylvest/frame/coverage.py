"""The exact share of each cell that a polygon covers, found from the polygon's edges alone."""

from __future__ import annotations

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
        return _accumulate(tail[near], head[near], self._keys[parts][owner[near]], window)


def _accumulate(tail: NDArray, head: NDArray, keys: NDArray, window: Window) -> Runs:
    """Going east along a row, coverage changes at each edge by the height that the edge spans in that row."""
    edge, middle, rise = _cut_at_grid_lines(tail, head, window)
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


def _cut_at_grid_lines(tail: NDArray, head: NDArray, window: Window) -> tuple[NDArray, NDArray, NDArray]:
    """Pieces of edges that each lie in one cell: their edge, their middle and the rows they span."""
    every, step = np.arange(len(tail)), head - tail
    edges, cuts = [every, every], [np.zeros(every.size), np.ones(every.size)]
    for axis, last_line in enumerate((window.width, window.height)):
        first = np.maximum(np.floor(np.minimum(tail[:, axis], head[:, axis])) + 1, 0)
        last = np.minimum(np.ceil(np.maximum(tail[:, axis], head[:, axis])) - 1, last_line)
        edge, line = ragged_ranges(first.astype(np.int64), np.maximum(last - first + 1, 0).astype(np.int64))
        edges.append(edge)
        cuts.append((line - tail[edge, axis]) / step[edge, axis])
    edge, cut = np.concatenate(edges), np.concatenate(cuts)
    order = np.lexsort((cut, edge))
    edge, cut = edge[order], cut[order]
    piece = np.flatnonzero(edge[1:] == edge[:-1])
    edge = edge[piece]
    middle = tail[edge] + step[edge] * ((cut[piece] + cut[piece + 1]) / 2)[:, None]
    return edge, middle, step[edge, 1] * (cut[piece + 1] - cut[piece])
