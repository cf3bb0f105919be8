"""The lattice of cells, and rectangular windows on it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import shapely
from affine import Affine
from numpy.typing import ArrayLike, NDArray
from pyproj import CRS

from sylvest.errors import InputError
from sylvest.io.crs import Bounds

BLOCK = 512
"""Cells along the side of a block, the unit in which grids are read, tallied and written."""

# A coordinate that is on an edge in decimal may be a hair off it in binary.
EDGE_TOLERANCE = 1e-7


@dataclass(frozen=True, order=True)
class Window:
    """A rectangle of cells. Rows count southward and columns eastward from the grid's origin."""

    row: int
    col: int
    height: int
    width: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.width

    def intersection(self, other: Window) -> Window | None:
        row, col = max(self.row, other.row), max(self.col, other.col)
        height = min(self.row + self.height, other.row + other.height) - row
        width = min(self.col + self.width, other.col + other.width) - col
        return Window(row, col, height, width) if height > 0 and width > 0 else None


@dataclass(frozen=True)
class Grid:
    """Square cells without end, in a CRS whose unit is the metre.

    Edges lie on multiples of the cell size from `origin`, which is (0, 0) unless the grid is a user's raster.
    A point on an edge belongs to the cell east or south of it.

    >>> row, col = Grid(20.0).locate(40.0, 60.0)
    >>> Grid(20.0).bounds(Window(int(row), int(col), 1, 1))
    (40.0, 40.0, 60.0, 60.0)
    """

    cell_size: float
    crs: CRS | None = None
    origin: tuple[float, float] = (0.0, 0.0)

    @property
    def cell_area(self) -> float:
        """In square metres."""
        return self.cell_size**2

    def locate(self, x: ArrayLike, y: ArrayLike) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The row and column of each point."""
        row = np.floor((self.origin[1] - np.asarray(y) + EDGE_TOLERANCE) / self.cell_size)
        col = np.floor((np.asarray(x) - self.origin[0] + EDGE_TOLERANCE) / self.cell_size)
        return row.astype(np.int64), col.astype(np.int64)

    def window(self, bounds: Bounds) -> Window:
        """The smallest window that covers the inside of a rectangle."""
        west, south, east, north = bounds
        row, col = (int(index) for index in self.locate(west, north))
        last_col = math.ceil((east - self.origin[0] - EDGE_TOLERANCE) / self.cell_size)
        last_row = math.ceil((self.origin[1] - south - EDGE_TOLERANCE) / self.cell_size)
        return Window(row, col, max(last_row - row, 1), max(last_col - col, 1))

    def bounds(self, window: Window) -> Bounds:
        (x, y), size = self.origin, self.cell_size
        return (
            x + window.col * size,
            y - (window.row + window.height) * size,
            x + (window.col + window.width) * size,
            y - window.row * size,
        )

    def transform(self, window: Window) -> Affine:
        west, _, _, north = self.bounds(window)
        return Affine(self.cell_size, 0.0, west, 0.0, -self.cell_size, north)

    def centres(self, window: Window) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The x of each column's centre and the y of each row's."""
        x = self.origin[0] + (window.col + np.arange(window.width) + 0.5) * self.cell_size
        y = self.origin[1] - (window.row + np.arange(window.height) + 0.5) * self.cell_size
        return x, y

    def boxes(self, window: Window) -> NDArray:
        """Each cell as a polygon, in the window's shape."""
        (x, y), half = np.meshgrid(*self.centres(window)), self.cell_size / 2
        return shapely.box(x - half, y - half, x + half, y + half)


class CellSource(Protocol):
    """Named values on a grid's cells, read a window at a time and from any thread."""

    @property
    def names(self) -> tuple[str, ...]: ...

    def read(self, window: Window) -> dict[str, NDArray[np.floating]]:
        """An array of the window's shape for each name, with NaN where there is no value."""


def resolve_cell_size(cell_size: float | None, cell_area: float | None) -> float:
    """The side of a cell in metres, from whichever of the two the user gave."""
    if cell_size is not None and cell_area is None:
        name, value = "cell_size", cell_size
    elif cell_area is not None and cell_size is None:
        name, value = "cell_area", cell_area
    else:
        raise InputError("Give either `cell_size` (metres) or `cell_area` (square metres), and only one.")
    if not 0 < value < math.inf:
        raise InputError(f"`{name}` is {value}, but must be a positive number.")
    return float(value) if name == "cell_size" else math.sqrt(value)
