"""The shape of the canopy and of the terrain in each cell or plot."""

import itertools
from dataclasses import dataclass

import numpy as np

from sylvest.lidar.reading.lattice import METRE, X, Y, Z

_ROW = 1 << 16  # a pixel's key is its unit, row and column, and these two have 16 bits each
_AROUND = ((1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1))
_LEVEL = 1e-6


@dataclass(frozen=True)
class Surface:
    """In m², for each unit."""

    area: np.ndarray
    flat_area: np.ndarray


def highest_in_pixels(echoes: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """Rows of a key and a height, for each unit's pixels of 1 m. As with cells, an edge goes east or south."""
    cols, rows = echoes[:, X] // METRE + _ROW // 2, -echoes[:, Y] // METRE + _ROW // 2
    return np.column_stack(_highest((ids.astype(np.int64) * _ROW + rows) * _ROW + cols, echoes[:, Z]))


def measure_surfaces(pixels: np.ndarray, ids: np.ndarray) -> Surface:
    """By eight triangles from each pixel to its neighbours (Jenness 2004). An empty one counts as level."""
    keys, z = _highest(*pixels.T)
    rises = []
    for east, south in _AROUND:
        neighbours = keys + south * _ROW + east
        at = np.searchsorted(keys, neighbours).clip(max=len(keys) - 1)
        rises.append(np.where(keys[at] == neighbours, z[at] - z, 0) / METRE)
    areas = np.zeros(len(keys))
    for side, turn in itertools.product((0, 2, 4, 6), (-1, 1)):
        areas += np.sqrt(1 + rises[side] ** 2 + (rises[side + turn] - rises[side]) ** 2) / 8
    rows = np.searchsorted(ids, keys // _ROW**2)
    count = np.bincount(rows, minlength=len(ids))
    return Surface(np.bincount(rows, areas, len(ids)), np.where(count, count, np.nan))


def _highest(keys: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(keys)
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    return keys[order[starts]], np.maximum.reduceat(z[order], starts)


@dataclass(frozen=True)
class Plane:
    """For each unit, the mean elevation and the rise in a metre to the `east` and to the `north`."""

    elevation: np.ndarray
    east: np.ndarray
    north: np.ndarray

    @property
    def slope(self) -> np.ndarray:
        return np.degrees(np.arctan(np.hypot(self.east, self.north)))

    @property
    def aspect(self) -> np.ndarray:
        """Downhill, clockwise from the grid's north. Level ground has none."""
        bearing = np.degrees(np.arctan2(self.east, self.north)) + 180
        return np.where(np.hypot(self.east, self.north) > _LEVEL, bearing % 360, np.nan)

    @property
    def normal(self) -> np.ndarray:
        """The sine of the slope, times the sine and the cosine of the aspect."""
        return 0 - np.array([self.east, self.north]) / np.sqrt(1 + self.east**2 + self.north**2)


def fit_planes(places: np.ndarray, z: np.ndarray, rows: np.ndarray, count: int) -> Plane:
    """By least squares, through the places of each row that have a z. Places on a line give no slope."""
    known = ~np.isnan(z)
    rows = rows[known]

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(rows, values, count) / np.bincount(rows, minlength=count)

    with np.errstate(invalid="ignore", divide="ignore"):
        x, y, rise = (each[known] - mean(each[known])[rows] for each in (places[:, X], places[:, Y], z))
        xx, yy, xy, xz, yz = mean(x * x), mean(y * y), mean(x * y), mean(x * rise), mean(y * rise)
        spread = xx * yy - xy**2
        spread[spread <= 1e-6 * (xx + yy) ** 2] = np.nan
        return Plane(mean(z[known]) / METRE, (yy * xz - xy * yz) / spread, (xx * yz - xy * xz) / spread)
