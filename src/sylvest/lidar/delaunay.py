"""The Delaunay triangulation of points with whole-number coordinates.

Its tests are exact, and ties are broken by the coordinates themselves. So there is one triangulation for a
set of points, whatever their order and however many lie on a line or a circle.
"""

from __future__ import annotations

import numpy as np

from sylvest.lidar.lattice import METRE, Box, X, Y, Z, inline, kernel

CORNERS = 4
"""The first vertices are no points, but the corners of a frame far around them."""

# The frame's corners are farther from any query than any point is, and the frame spans under 2**27 units.
_FRAME = 1500 * METRE
_HINT_BITS = 15  # squares of 1.6 m
_INDEX_BITS = 28

# Triangle t has its vertices at mesh[8t + i], anticlockwise. That place also names the edge that starts
# there, and mesh[8t + i + 4] names the same edge in the neighbouring triangle.
_TWIN = 4
_NONE = 2**32 - 1


class Triangulation:
    """Of points inside `box`, which is at most 1.6 km wide.

    Of those that share x and y, the lowest counts.
    """

    def __init__(self, points: np.ndarray, box: Box) -> None:
        self._box = box
        keys = np.empty(len(points), np.int64)
        shift = max(max(box.east - box.west, box.north - box.south).bit_length() - 16, 0)
        _order(points, box.west, box.south, shift, keys)
        keys.sort()
        west, south, east, north = box.grown(_FRAME).edges
        self.vertices = np.empty((CORNERS + len(points), 3), np.int32)
        self.vertices[:CORNERS] = [(west, south, 0), (east, south, 0), (east, north, 0), (west, north, 0)]
        self._mesh = np.empty(16 * (len(points) + 1), np.uint32)
        self._mesh[:16] = [0, 1, 2, 0, _NONE, _NONE, 8, 0, 0, 2, 3, 0, 2, _NONE, _NONE, 0]
        _insert(points, keys, self.vertices, self._mesh, np.empty((4, len(points) + 8), np.uint32))

    def interpolate(self, queries: np.ndarray, widest: float) -> tuple[np.ndarray, np.ndarray]:
        """Each query's z and its triangle.

        z is NaN where the triangle's circumcircle is wider than `widest`.
        """
        box = self._box
        hints = np.zeros(
            ((box.north - box.south >> _HINT_BITS) + 1, (box.east - box.west >> _HINT_BITS) + 1), np.uint32
        )
        z, triangles = np.empty(len(queries)), np.empty(len(queries), np.uint32)
        _interpolate(
            self.vertices, self._mesh, queries, hints, box.west, box.south, float(widest), z, triangles
        )
        return z, triangles

    def corners(self, triangles: np.ndarray) -> np.ndarray:
        """The numbers of each triangle's three vertices."""
        return self._mesh.reshape(-1, 8)[triangles >> 3, :3]

    def nearest(self, queries: np.ndarray, triangles: np.ndarray) -> np.ndarray:
        """The vertex nearest to each query, given its triangle. There must be at least one point."""
        found = np.empty(len(queries), np.int64)
        _nearest(self.vertices, self._mesh, queries, triangles, found)
        return self.vertices[found]


@inline
def _next(edge: int) -> int:
    return np.uint32(edge + 1 - 3 * (edge >> 1 & 1))  # type: ignore[return-value]


@inline
def _offset(vertices: np.ndarray, vertex: int, x: int, y: int) -> tuple[int, int]:
    return vertices[vertex, X] - x, vertices[vertex, Y] - y


@inline
def _rank(x: int, y: int) -> int:
    """Orders points by x, and then by y."""
    return (x << 30) + y


@inline
def _behind(ax: int, ay: int, bx: int, by: int) -> bool:
    """Whether the origin is to the right of a → b. On the line, it counts as a hair to the east and north."""
    area = ax * by - ay * bx
    return area < 0 or (area == 0 and (by > ay or (by == ay and bx < ax)))


@inline
def _encircles(ax: int, ay: int, bx: int, by: int, cx: int, cy: int) -> bool:
    """Whether the circle through an anticlockwise triangle holds the origin."""
    a, b, c = ax * ax + ay * ay, bx * bx + by * by, cx * cx + cy * cy
    wa, wb, wc = bx * cy - by * cx, cx * ay - cy * ax, ax * by - ay * bx
    rough = float(a) * wa + float(b) * wb + float(c) * wc
    if abs(rough) > 2.0**62:
        return rough > 0
    # The terms overflow, but their sum is now known to fit, so arithmetic modulo 2**64 gives it exactly.
    exact = np.int64(
        np.uint64(a) * np.uint64(wa) + np.uint64(b) * np.uint64(wb) + np.uint64(c) * np.uint64(wc)
    )
    if exact:
        return exact > 0  # type: ignore[return-value]
    # On the circle: the last of the four points is taken to lie a hair outside that of the other three.
    ra, rb, rc = _rank(ax, ay), _rank(bx, by), _rank(cx, cy)
    last = max(max(ra, rb), rc)
    return last > 0 and (wa if last == ra else wb if last == rb else wc) > 0


@inline
def _walk(vertices: np.ndarray, mesh: np.ndarray, triangle: int, x: int, y: int) -> int:
    """From any triangle to the one that holds a point."""
    edge = np.uint32(triangle)
    ax, ay = _offset(vertices, mesh[edge], x, y)
    bx, by = _offset(vertices, mesh[edge + 1], x, y)
    if _behind(ax, ay, bx, by):
        edge, ax, ay, bx, by = mesh[edge + _TWIN], bx, by, ax, ay
    while True:
        second = _next(edge)
        third = _next(second)
        cx, cy = _offset(vertices, mesh[third], x, y)
        if _behind(bx, by, cx, cy):
            edge, ax, ay = mesh[second + _TWIN], cx, cy
        elif _behind(cx, cy, ax, ay):
            edge, bx, by = mesh[third + _TWIN], cx, cy
        else:
            return np.uint32(edge & ~7)  # type: ignore[return-value]


@kernel
def _order(points: np.ndarray, west: int, south: int, shift: int, keys: np.ndarray) -> None:
    """Keys for insertion in rounds of growing density, each along a Z-shaped curve."""
    for i in range(len(points)):
        both = (points[i, X] - west >> shift) | (points[i, Y] - south >> shift) << 32
        both = (both | both << 8) & 0x00FF00FF00FF00FF
        both = (both | both << 4) & 0x0F0F0F0F0F0F0F0F
        both = (both | both << 2) & 0x3333333333333333
        both = (both | both << 1) & 0x5555555555555555
        chance = i * 2_654_435_761 & 0xFFFFFFFF
        level = (chance > 1 << 17) + (chance > 1 << 21) + (chance > 1 << 25) + (chance > 1 << 29)
        keys[i] = (level << 32 | (both | both >> 31) & 0xFFFFFFFF) << _INDEX_BITS | i


@kernel
def _insert(
    points: np.ndarray, keys: np.ndarray, vertices: np.ndarray, mesh: np.ndarray, work: np.ndarray
) -> None:
    """Each point replaces the triangles whose circles hold it by a fan around itself (Bowyer-Watson)."""
    stack, freed, rim, beyond = 0, 1, 2, 3  # the rows of `work`
    for i in range(len(keys)):
        for axis in range(3):
            vertices[CORNERS + i, axis] = points[keys[i] & (1 << _INDEX_BITS) - 1, axis]
    used, triangle = 16, np.uint32(0)
    for new in range(CORNERS, len(vertices)):
        x, y = np.int64(vertices[new, X]), np.int64(vertices[new, Y])
        triangle = _walk(vertices, mesh, triangle, x, y)
        repeated = False
        for i in range(3):
            old = mesh[triangle + i]
            work[stack, 2 - i] = triangle + i
            if vertices[old, X] == x and vertices[old, Y] == y:
                vertices[old, Z], repeated = min(vertices[old, Z], vertices[new, Z]), True
        if repeated:
            continue
        work[freed, 0] = triangle
        depth, n_freed, n_rim = np.uint32(3), np.uint32(1), np.uint32(0)
        while depth:  # depth first, which meets the edges of the rim in anticlockwise order
            depth = np.uint32(depth - 1)
            edge = work[stack, depth]
            twin = mesh[edge + _TWIN]
            if twin != _NONE:
                second = _next(twin)
                third = _next(second)
                ax, ay = _offset(vertices, mesh[twin], x, y)
                bx, by = _offset(vertices, mesh[second], x, y)
                cx, cy = _offset(vertices, mesh[third], x, y)
                if _encircles(ax, ay, bx, by, cx, cy):
                    work[freed, n_freed], work[stack, depth], work[stack, depth + 1] = (
                        twin & ~7,
                        third,
                        second,
                    )
                    depth, n_freed = np.uint32(depth + 2), np.uint32(n_freed + 1)
                    continue
            work[rim, n_rim], work[beyond, n_rim] = mesh[edge], twin
            n_rim = np.uint32(n_rim + 1)
        work[freed, n_freed], work[freed, n_freed + 1] = used, used + 8
        used += 16
        before = work[freed, n_rim - 1]
        for i in range(n_rim):
            triangle, twin = work[freed, i], work[beyond, i]
            mesh[triangle], mesh[before + 1], mesh[triangle + 2] = work[rim, i], work[rim, i], new
            mesh[triangle + _TWIN] = twin
            if twin != _NONE:
                mesh[twin + _TWIN] = triangle
            mesh[triangle + 2 + _TWIN], mesh[before + 1 + _TWIN] = before + 1, triangle + 2
            before = triangle


@kernel
def _interpolate(
    vertices: np.ndarray, mesh: np.ndarray, queries: np.ndarray, hints: np.ndarray, west: int, south: int,
    widest: float, z: np.ndarray, triangles: np.ndarray,
) -> None:  # fmt: skip
    """`hints` remembers a triangle for each small square, for queries that come in no order."""
    triangle = np.uint32(0)
    for i in range(len(queries)):
        x, y = np.int64(queries[i, X]), np.int64(queries[i, Y])
        row, col = np.uint64(y - south >> _HINT_BITS), np.uint64(x - west >> _HINT_BITS)
        triangle = _walk(vertices, mesh, hints[row, col] if hints[row, col] else triangle, x, y)
        hints[row, col] = triangles[i] = triangle
        a, b, c = mesh[triangle], mesh[triangle + 1], mesh[triangle + 2]
        ax, ay = _offset(vertices, a, x, y)
        bx, by = _offset(vertices, b, x, y)
        cx, cy = _offset(vertices, c, x, y)
        wa, wb, wc = bx * cy - by * cx, cx * ay - cy * ax, ax * by - ay * bx
        area = float(wa + wb + wc)
        sides = float((ax - bx) ** 2 + (ay - by) ** 2) * ((bx - cx) ** 2 + (by - cy) ** 2)
        if sides * ((cx - ax) ** 2 + (cy - ay) ** 2) > (widest * area) ** 2 * (1 + 1e-9):
            z[i] = np.nan
            continue
        # Summed in order of size, so that rounding does not depend on which vertex comes first.
        p, q, r = float(wa) * vertices[a, Z], float(wb) * vertices[b, Z], float(wc) * vertices[c, Z]
        low, high = min(p, q), max(p, q)
        z[i] = (min(low, r) + max(low, min(high, r)) + max(high, r)) / area


@kernel
def _nearest(
    vertices: np.ndarray, mesh: np.ndarray, queries: np.ndarray, triangles: np.ndarray, found: np.ndarray
) -> None:
    """A vertex that is not the nearest always has a nearer neighbour."""
    for i in range(len(queries)):
        x, y = np.int64(queries[i, X]), np.int64(queries[i, Y])
        best = triangles[i]
        while mesh[best] < CORNERS:
            best = _next(best)
        edge = best
        bx, by = _offset(vertices, mesh[best], x, y)
        while True:
            ax, ay = _offset(vertices, mesh[_next(edge)], x, y)
            gain = bx * bx + by * by - ax * ax - ay * ay
            if gain > 0 or (gain == 0 and _rank(ax, ay) < _rank(bx, by)):
                best = edge = _next(edge)
                bx, by = ax, ay
                continue
            edge = _next(mesh[edge + _TWIN])
            if edge == best:
                break
        found[i] = mesh[best]
