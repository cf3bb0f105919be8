"""Whole-number coordinates, and the fixed squares that points are sorted into.

Everything after reading is computed from integers on lattices that are tied to the CRS's origin. That is why
no result depends on how the points were cut into files.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sylvest.io.kernels import compiled

METRE = 20_000
"""Units in a metre. One unit divides the usual scales of LAS files, and 32 bits of them span 214 km."""

BIN = 32 * METRE
"""The side of the squares by which points wait on disk."""

BLOCK = 512 * METRE
"""The side of the squares by which results are computed and kept."""

# The columns of an array of points, which is int32. TRAITS holds, from its lowest bit, the return number (4
# bits), the number of returns (4), the class (8) and the intensity (16). PULSE is a hash of the GPS time, but
# for its two lowest bits, which say what the class means.
X, Y, Z, TRAITS, PULSE = range(5)
COLUMNS = 5

ANGLE, DEGREE = COLUMNS, 1000
"""A further column that points have only on request, and its units in a degree: the angle from nadir."""

NO_HEIGHT = -(2**31)
"""The z of an echo under which the terrain is unknown."""

# Kernels allocate nothing, so they do without numba's reference counting, and compile and run faster.
_LEAN: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "no_rewrites": True, "_nrt": False}
kernel = compiled(**_LEAN)
inline = compiled(cache=False, forceinline=True, no_cpython_wrapper=True, **_LEAN)


@dataclass(frozen=True, order=True)
class Box:
    """A rectangle in units. Its west and south edges belong to it."""

    west: int
    south: int
    east: int
    north: int

    @classmethod
    def around(cls, west: float, south: float, east: float, north: float) -> Box:
        """The box that holds a rectangle in metres, edges and all."""
        low = (math.floor(edge * METRE) - 1 for edge in (west, south))
        return cls(*low, *(math.ceil(edge * METRE) + 2 for edge in (east, north)))

    @classmethod
    def of(cls, points: np.ndarray) -> Box:
        x, y = points[:, X], points[:, Y]
        return cls(int(x.min()), int(y.min()), int(x.max()) + 1, int(y.max()) + 1)

    @classmethod
    def square(cls, col: int, row: int, side: int) -> Box:
        return cls(col * side, row * side, (col + 1) * side, (row + 1) * side)

    @property
    def edges(self) -> tuple[int, int, int, int]:
        return self.west, self.south, self.east, self.north

    def grown(self, margin: int) -> Box:
        return Box(self.west - margin, self.south - margin, self.east + margin, self.north + margin)

    def moved(self, x: int, y: int) -> Box:
        return Box(self.west + x, self.south + y, self.east + x, self.north + y)

    def snapped(self, side: int) -> Box:
        """Grown to whole squares."""
        low = (edge // side * side for edge in (self.west, self.south))
        return Box(*low, *(-(-edge // side) * side for edge in (self.east, self.north)))

    def squares(self, side: int) -> Iterator[tuple[int, int]]:
        """The column and row of each square that it touches."""
        for row in range(self.south // side, (self.north - 1) // side + 1):
            for col in range(self.west // side, (self.east - 1) // side + 1):
                yield col, row

    def halves(self) -> tuple[Box, Box]:
        west, south, east, north = self.edges
        if east - west > north - south:
            middle = (west + east) // 2
            return Box(west, south, middle, north), Box(middle, south, east, north)
        middle = (south + north) // 2
        return Box(west, south, east, middle), Box(west, middle, east, north)

    def parts_around(self, boxes: np.ndarray) -> Iterator[Box]:
        """Parts of it that do not overlap, and that hold all of these boxes with little to spare."""
        inside = boxes[self.meets(boxes)].clip(self.edges[:2] * 2, self.edges[2:] * 2)
        if not len(inside):
            return
        hull = Box(*inside[:, :2].min(axis=0).tolist(), *inside[:, 2:].max(axis=0).tolist())
        # Points are gathered by whole bins, so each box costs a bin more than its size.
        cost = np.prod(inside[:, 2:] - inside[:, :2] + BIN, axis=1).sum()
        if (hull.east - hull.west + BIN) * (hull.north - hull.south + BIN) <= 2 * cost:
            yield hull
        else:
            for half in hull.halves():
                yield from half.parts_around(inside)

    def meets(self, boxes: np.ndarray) -> np.ndarray:
        """Which rows of west, south, east and north overlap it."""
        west, south, east, north = boxes[:, :4].T
        return (west < self.east) & (east > self.west) & (south < self.north) & (north > self.south)

    def holds(self, points: np.ndarray) -> np.ndarray:
        x, y = points[:, X], points[:, Y]
        return (x >= self.west) & (x < self.east) & (y >= self.south) & (y < self.north)
