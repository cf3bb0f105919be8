"""The terrain under any place, as a function of the ground points around it and of nothing else.

It is the Delaunay triangulation of all the ground points, but for triangles whose circumcircle is wider than
200 m. Outside the rest it goes on from the nearest ground point at the local slope, for at most 50 m.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sylvest.lidar.reading.lattice import METRE, Box, X, Y, Z, kernel
from sylvest.lidar.terrain.delaunay import Triangulation

WIDEST = 200 * METRE
FARTHEST = 50 * METRE

_NARROW = 12 * METRE
_USUAL_GAP = 40 * METRE  # most are no wider, and need a fraction of the ground that the widest do
_SQUARE = 4 * METRE  # a circle wider than _NARROW holds a whole one
_SHORE = 3  # squares
_LONGEST_SLOPE = 10 * METRE

TERRAIN_MARGIN = WIDEST + (_SHORE + 2) * _SQUARE
"""No ground point farther away than this has any effect."""


def terrain_at(
    queries: np.ndarray, ground_in: Callable[[Box], np.ndarray], is_ground: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The terrain's z at each query or NaN, and the distance to the ground of those that no triangle holds.

    Narrow triangles need only the ground close by. Wide ones span gaps, so they need only the points on the
    shores of gaps, which are few. `is_ground` marks the queries that are themselves among the ground points.
    """
    box = Box.of(queries).grown(_NARROW + 1)
    mesh = Triangulation(ground_in(box), box)
    if is_ground is not None and len(mesh.overruled_x):
        is_sure = np.ones(2**20, bool)  # by the low bits of x: a false alarm only costs a look-up
        is_sure[mesh.overruled_x & 2**20 - 1] = False
        is_ground = is_ground & is_sure.take(queries[:, X] & 2**20 - 1)
    z, _ = mesh.interpolate(queries, _NARROW, skip=is_ground)
    del mesh
    rest = np.flatnonzero(np.isnan(z))
    if len(rest):
        z[rest] = _across_usual_gaps(queries[rest], ground_in)
        rest = rest[np.isnan(z[rest])]
    distances = np.zeros(len(z))
    if len(rest):
        z[rest], distances[rest] = _across_gaps(queries[rest], ground_in)
    return z, distances


def lowest_in_squares(points: np.ndarray, box: Box, side: int) -> np.ndarray:
    """The number of the lowest point in each square of a box of whole squares, or -1. Rows run north."""
    lowest = np.full(((box.north - box.south) // side, (box.east - box.west) // side), -1, np.int64)
    _find_lowest(points, box.west, box.south, side, lowest)
    return lowest


def at_points(squares: np.ndarray, points: np.ndarray, box: Box, side: int) -> np.ndarray:
    """The value of the square under each point."""
    row, col = (points[:, Y] - box.south) // side, (points[:, X] - box.west) // side
    return squares.ravel().take(row * squares.shape[1] + col)


def local_slopes(
    places: np.ndarray, ground: np.ndarray, lowest: np.ndarray, box: Box, side: int
) -> np.ndarray:
    """Rise to the east and north of a plane through the lowest points of 5 × 5 squares around each place."""
    rows, cols = (each.ravel() for each in np.mgrid[:5, :5])
    around = np.pad(lowest, 2, constant_values=-1)[
        (places[:, Y, None] - box.south) // side + rows, (places[:, X, None] - box.west) // side + cols
    ]
    present = around >= 0
    x, y, z = (
        (ground[around, axis].astype(np.int64) - places[:, axis, None]) * present for axis in (X, Y, Z)
    )
    count = np.maximum(present.sum(axis=1), 1)

    def scatter(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (a * b).sum(axis=1) - a.sum(axis=1) / count * b.sum(axis=1)

    ridge = 0.05 * METRE**2  # leaves the plane level across points on a line
    xx, yy, xy, xz, yz = (
        scatter(x, x) + ridge,
        scatter(y, y) + ridge,
        scatter(x, y),
        scatter(x, z),
        scatter(y, z),
    )
    return (np.column_stack([yy * xz - xy * yz, xx * yz - xy * xz]) / (xx * yy - xy**2)[:, None]).clip(-2, 2)


class _Shores(NamedTuple):
    """The ground of a box, the lowest of it in each square, and the mesh of its points on the shores of gaps."""

    box: Box
    ground: np.ndarray
    lowest: np.ndarray
    mesh: Triangulation

    @classmethod
    def around(cls, queries: np.ndarray, widest: int, ground_in: Callable[[Box], np.ndarray]) -> _Shores:
        box = Box.of(queries).grown(widest + (_SHORE + 1) * _SQUARE).snapped(_SQUARE)
        ground = ground_in(box)
        lowest = lowest_in_squares(ground, box, _SQUARE)
        shore = ground.compress(at_points(_near_empty(lowest < 0), ground, box, _SQUARE), axis=0)
        return cls(box, ground, lowest, Triangulation(shore, box))


def _across_usual_gaps(queries: np.ndarray, ground_in: Callable[[Box], np.ndarray]) -> np.ndarray:
    return _Shores.around(queries, _USUAL_GAP, ground_in).mesh.interpolate(queries, _USUAL_GAP)[0]


def _across_gaps(
    queries: np.ndarray, ground_in: Callable[[Box], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    box, ground, lowest, mesh = _Shores.around(queries, WIDEST, ground_in)
    z, triangles = mesh.interpolate(queries, WIDEST)
    distances = np.zeros(len(z))
    outside = np.flatnonzero(np.isnan(z))
    if len(outside) and len(mesh):
        nearest = mesh.nearest(queries[outside], triangles[outside])
        steps = (queries[outside, :2] - nearest[:, :2]).astype(float)
        distances[outside] = away = np.sqrt((steps**2).sum(axis=1))
        _, first, which = np.unique(
            (nearest[:, X].astype(np.int64) << 32) + nearest[:, Y], return_index=True, return_inverse=True
        )
        slopes = local_slopes(nearest[first], ground, lowest, box, _SQUARE)[which]
        rise = (slopes * steps).sum(axis=1) * (_LONGEST_SLOPE / np.maximum(away, _LONGEST_SLOPE))
        z[outside] = np.where(away <= FARTHEST, nearest[:, Z] + rise, np.nan)
    return z, distances


def _near_empty(empty: np.ndarray) -> np.ndarray:
    for _ in range(2):
        padded = np.pad(empty, ((_SHORE, _SHORE), (0, 0)))
        empty = np.any([padded[shift : shift + len(empty)] for shift in range(2 * _SHORE + 1)], axis=0).T
    return empty


@kernel
def _find_lowest(points: np.ndarray, west: int, south: int, side: int, lowest: np.ndarray) -> None:
    scale = 1 / side
    for i in range(len(points)):
        row, col = int((points[i, Y] - south + 0.5) * scale), int((points[i, X] - west + 0.5) * scale)
        j = lowest[row, col]
        if j < 0 or points[i, Z] < points[j, Z]:
            lowest[row, col] = i
        elif points[i, Z] == points[j, Z]:
            east = points[i, X] - points[j, X]
            if east < 0 or (east == 0 and points[i, Y] < points[j, Y]):
                lowest[row, col] = i
