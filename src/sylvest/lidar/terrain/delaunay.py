"""The Delaunay triangulation of points with whole-number coordinates.

Its tests are exact, and ties are broken by the coordinates themselves. So there is one triangulation for a
set of points, whatever their order and however many lie on a line or a circle.
"""

import numpy as np

from sylvest.lidar.reading.lattice import METRE, Box, X, Y, Z, inline, kernel

# The first four vertices are the corners of a frame, farther from any query than any point is. Within it, a
# sum of two products of distances is below 2**53, and so exact as a float.
_CORNERS = 4
_FRAME = 1500 * METRE
_WIDEST_BOX = 1600 * METRE
_INDEX_BITS = 28

# Arrays are flat, which spares a multiplication in each look-up. A vertex is named by the place of its x in
# `xyz`. Triangle t has its vertices at mesh[8t + i], anticlockwise. That place also names the edge that
# starts there, and mesh[8t + i + 4] names the same edge in the neighbouring triangle. Triangle 0 is the
# outside.
_TWIN = 4
_START = (*[0] * 8, 0, 3, 6, 0, 0, 0, 16, 0, 0, 6, 9, 0, 10, 0, 0, 0)


class Triangulation:
    """Of points inside `box`. Of those that share x and y, the lowest counts."""

    def __init__(self, points: np.ndarray, box: Box) -> None:
        side = max(box.east - box.west, box.north - box.south)
        assert side <= _WIDEST_BOX
        self._box = box
        keys = np.empty(len(points), np.int64)
        _order(points, box.west, box.south, max(side.bit_length() - 16, 0), keys)
        keys.sort()
        west, south, east, north = box.grown(_FRAME).edges
        self._xyz = np.empty(3 * (_CORNERS + len(points)))
        self._xyz[: 3 * _CORNERS] = (west, south, 0, east, south, 0, east, north, 0, west, north, 0)
        self._mesh = np.empty(len(_START) + 16 * len(points), np.uint32)
        self._mesh[: len(_START)] = _START
        work = (np.empty(2 * len(points) + 8, np.uint32) for _ in range(4))
        repeats, used = _insert(points, keys, self._xyz, self._mesh, *work)
        self._mesh = self._mesh[:used]
        self.overruled_x = keys[:repeats]
        """The x of each place that has points of different z."""

    def __len__(self) -> int:
        """The points that it was given."""
        return len(self._xyz) // 3 - _CORNERS

    def interpolate(
        self, queries: np.ndarray, widest: float, skip: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each query's z and triangle. z is NaN where the circumcircle is wider than `widest`.

        Queries to `skip` keep their own z.
        """
        box, skip = self._box, np.zeros(len(queries), bool) if skip is None else skip
        width, height = box.east - box.west, box.north - box.south
        bits = (width * height // (min(len(queries), len(self._xyz)) + 1)).bit_length() // 2
        hints = np.zeros(((height >> bits) + 1, (width >> bits) + 1), np.uint32)
        z, triangles = np.empty(len(queries)), np.empty(len(queries), np.uint32)
        lattice = (box.west, box.south, bits)
        _place_hints(self._xyz, self._mesh, hints, lattice)
        _interpolate(self._xyz, self._mesh, queries, skip, hints, lattice, float(widest), z, triangles)
        return z, triangles

    def corners(self, triangles: np.ndarray) -> np.ndarray:
        """Triangles × 3 vertices × x, y and z."""
        return self._xyz.reshape(-1, 3)[self._mesh.reshape(-1, 8)[triangles >> 3, :3] // 3]

    def nearest(self, queries: np.ndarray, triangles: np.ndarray) -> np.ndarray:
        """The vertex nearest to each query, given its triangle. There must be at least one point."""
        found = np.empty(len(queries), np.int64)
        _nearest(self._xyz, self._mesh, queries, triangles, found)
        return self._xyz.reshape(-1, 3)[found // 3].astype(np.int64)


@inline
def _next(edge: int) -> int:
    return np.uint32(edge + 1 - 3 * (edge >> 1 & 1))  # type: ignore[return-value]


@inline
def _offset(xyz: np.ndarray, vertex: int, x: float, y: float) -> tuple[float, float]:
    return xyz[vertex] - x, xyz[vertex + 1] - y


@inline
def _rank(x: float, y: float) -> int:
    """Orders points by x, and then by y."""
    return (int(x) << 30) + int(y)


@inline
def _behind(ax: float, ay: float, bx: float, by: float) -> bool:
    """Whether the origin is right of a → b. On the line, it counts as a hair to the east and north."""
    area = ax * by - ay * bx
    return area < 0 if area != 0 else _rank(by - ay, ax - bx) > 0


@inline
def _wrapped_product(a: float, b: float) -> int:
    return np.uint64(int(a)) * np.uint64(int(b))  # type: ignore[return-value]


@inline
def _encircles(ax: float, ay: float, bx: float, by: float, cx: float, cy: float) -> bool:
    """Whether the circle through an anticlockwise triangle holds the origin."""
    a, b, c = ax * ax + ay * ay, bx * bx + by * by, cx * cx + cy * cy
    wa, wb, wc = bx * cy - by * cx, cx * ay - cy * ax, ax * by - ay * bx
    rough = a * wa + b * wb + c * wc
    if abs(rough) > (a + b + c) ** 2 * 2.0**-51:
        return rough > 0
    # The terms may overflow, but their sum is now known to fit, so arithmetic modulo 2**64 gives it exactly.
    exact = np.int64(_wrapped_product(a, wa) + _wrapped_product(b, wb) + _wrapped_product(c, wc))
    if exact:
        return exact > 0  # type: ignore[return-value]
    # On the circle: the last of the four points is taken to lie a hair outside that of the other three.
    ra, rb, rc = _rank(ax, ay), _rank(bx, by), _rank(cx, cy)
    last = max(max(ra, rb), rc)
    return last > 0 and (wa if last == ra else wb if last == rb else wc) > 0


@inline
def _walk(xyz: np.ndarray, mesh: np.ndarray, triangle: int, x: float, y: float) -> int:
    """From any triangle to the one that holds a point."""
    edge = np.uint32(triangle)
    ax, ay = _offset(xyz, mesh[edge], x, y)
    bx, by = _offset(xyz, mesh[edge + 1], x, y)
    if _behind(ax, ay, bx, by):
        edge, ax, ay, bx, by = mesh[edge + _TWIN], bx, by, ax, ay
    while True:
        second = _next(edge)
        third = _next(second)
        cx, cy = _offset(xyz, mesh[third], x, y)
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
        level = (chance > 1 << 16) + (chance > 1 << 20) + (chance > 1 << 24) + (chance > 1 << 28)
        keys[i] = (level << 32 | (both | both >> 31) & 0xFFFFFFFF) << _INDEX_BITS | i


@kernel
def _insert(
    points: np.ndarray, keys: np.ndarray, xyz: np.ndarray, mesh: np.ndarray,
    stack: np.ndarray, freed: np.ndarray, rim: np.ndarray, beyond: np.ndarray,
) -> tuple[int, int]:  # fmt: skip
    """Each point replaces the triangles whose circles hold it by a fan around itself (Bowyer-Watson).

    Gives the number of points that met another of different z, whose x it leaves in `keys`, and the length of
    the mesh.
    """
    for i in range(len(keys)):
        for axis in range(3):
            xyz[3 * (_CORNERS + i) + axis] = points[keys[i] & (1 << _INDEX_BITS) - 1, axis]
    used, triangle, repeats = len(_START), np.uint32(8), 0
    for new in range(3 * _CORNERS, len(xyz), 3):
        x, y = xyz[new], xyz[new + 1]
        triangle = _walk(xyz, mesh, triangle, x, y)
        same = 0
        for i in range(3):
            old, stack[2 - i] = mesh[triangle + i], triangle + i
            if xyz[old] == x and xyz[old + 1] == y:
                same = old
        if same:
            keys[repeats] = x
            repeats += xyz[same + Z] != xyz[new + Z]
            xyz[same + Z] = min(xyz[same + Z], xyz[new + Z])
            continue
        freed[0] = triangle
        depth, n_freed, n_rim = np.uint32(3), np.uint32(1), np.uint32(0)
        while depth:  # depth first, which meets the edges of the rim in anticlockwise order
            depth = np.uint32(depth - 1)
            edge = stack[depth]
            while True:
                twin = mesh[edge + _TWIN]
                second = _next(twin)
                third = _next(second)
                ax, ay = _offset(xyz, mesh[twin], x, y)
                bx, by = _offset(xyz, mesh[second], x, y)
                cx, cy = _offset(xyz, mesh[third], x, y)
                if twin == 0 or not _encircles(ax, ay, bx, by, cx, cy):
                    break
                freed[n_freed], stack[depth], edge = twin & ~7, third, second
                depth, n_freed = np.uint32(depth + 1), np.uint32(n_freed + 1)
            rim[n_rim], beyond[n_rim] = mesh[edge], twin
            n_rim = np.uint32(n_rim + 1)
        freed[n_freed], freed[n_freed + 1] = used, used + 8
        before = np.uint32(used + 8)
        used += 16
        for i in range(n_rim):
            triangle, twin = freed[i], beyond[i]
            mesh[triangle], mesh[before + 1], mesh[triangle + 2] = rim[i], rim[i], new
            mesh[triangle + _TWIN], mesh[twin + _TWIN] = twin, triangle
            mesh[triangle + 2 + _TWIN], mesh[before + 1 + _TWIN] = before + 1, triangle + 2
            before = triangle
    return repeats, used


@kernel
def _place_hints(xyz: np.ndarray, mesh: np.ndarray, hints: np.ndarray, lattice: tuple[int, int, int]) -> None:
    """Give each small square of `lattice` a triangle whose centre lies in it."""
    west, south, bits = lattice
    for each in range(8, len(mesh), 8):
        triangle = np.uint32(each)
        a, b, c = mesh[triangle], mesh[triangle + 1], mesh[triangle + 2]
        if min(min(a, b), c) >= 3 * _CORNERS:
            x, y = int(xyz[a] + xyz[b] + xyz[c]) // 3, int(xyz[a + 1] + xyz[b + 1] + xyz[c + 1]) // 3
            hints[np.uint64(y - south >> bits), np.uint64(x - west >> bits)] = triangle


@kernel
def _interpolate(
    xyz: np.ndarray, mesh: np.ndarray, queries: np.ndarray, skip: np.ndarray, hints: np.ndarray,
    lattice: tuple[int, int, int], widest: float, z: np.ndarray, triangles: np.ndarray,
) -> None:  # fmt: skip
    """`hints` remembers a triangle for each small square of `lattice`, so that walks are short."""
    west, south, bits = lattice
    triangle = np.uint32(8)
    for i in range(len(queries)):
        if skip[i]:
            z[i] = queries[i, Z]
            continue
        x, y = float(queries[i, X]), float(queries[i, Y])
        row, col = np.uint64(queries[i, Y] - south >> bits), np.uint64(queries[i, X] - west >> bits)
        triangle = _walk(xyz, mesh, hints[row, col] if hints[row, col] else triangle, x, y)
        hints[row, col] = triangles[i] = triangle
        a, b, c = mesh[triangle], mesh[triangle + 1], mesh[triangle + 2]
        ax, ay = _offset(xyz, a, x, y)
        bx, by = _offset(xyz, b, x, y)
        cx, cy = _offset(xyz, c, x, y)
        wa, wb, wc = bx * cy - by * cx, cx * ay - cy * ax, ax * by - ay * bx
        area = wa + wb + wc
        sides = ((ax - bx) ** 2 + (ay - by) ** 2) * ((bx - cx) ** 2 + (by - cy) ** 2)
        if sides * ((cx - ax) ** 2 + (cy - ay) ** 2) > (widest * area) ** 2 * (1 + 1e-9):
            z[i] = np.nan
            continue
        # Summed in order of size, so that rounding does not depend on which vertex comes first.
        p, q, r = wa * xyz[a + Z], wb * xyz[b + Z], wc * xyz[c + Z]
        low, high = min(p, q), max(p, q)
        z[i] = (min(low, r) + max(low, min(high, r)) + max(high, r)) / area


@kernel
def _nearest(
    xyz: np.ndarray, mesh: np.ndarray, queries: np.ndarray, triangles: np.ndarray, found: np.ndarray
) -> None:
    """A vertex that is not the nearest always has a nearer neighbour."""
    for i in range(len(queries)):
        x, y = float(queries[i, X]), float(queries[i, Y])
        best = triangles[i]
        while mesh[best] < 3 * _CORNERS:
            best = _next(best)
        edge = best
        bx, by = _offset(xyz, mesh[best], x, y)
        while True:
            ax, ay = _offset(xyz, mesh[_next(edge)], x, y)
            gain = (bx * bx + by * by) - (ax * ax + ay * ay)
            if gain > 0 or (gain == 0 and _rank(ax, ay) < _rank(bx, by)):
                best = edge = _next(edge)
                bx, by = ax, ay
                continue
            edge = _next(mesh[edge + _TWIN])
            if edge == best:
                break
        found[i] = mesh[best]
