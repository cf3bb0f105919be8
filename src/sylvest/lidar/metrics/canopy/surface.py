"""The canopy as a raster: each cell's highest echo, or a surface without pits (Khosravipour et al. 2014)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sylvest.errors import InputError
from sylvest.frame.grid import Window
from sylvest.lidar.metrics.normalising import NOTES, Table, normalised
from sylvest.lidar.metrics.units import BlockUnits, Cells
from sylvest.lidar.reading.cloud import Cloud
from sylvest.lidar.reading.lattice import METRE, NO_HEIGHT, TRAITS, Box, X, Y, Z, kernel
from sylvest.lidar.terrain.delaunay import Triangulation
from sylvest.lidar.terrain.heights import Heights

_LAYERS = (2, *range(5, 120, 5))  # metres
_LONGEST_EDGE = 3  # cells
_WIDEST_GAP = 20  # metres
_LARGEST_CELL = 5


def highest_echoes(
    cells: Cells, rim: int, cloud: Cloud, heights: Heights, notes: np.ndarray, *, first: bool = False
) -> np.ndarray:
    """The x, y and height of the highest echo, or first echo, by row and column. One below the terrain is at 0.

    It has `rim` more cells on every side.
    """
    around = _with_rim(cells, rim)
    highest = np.full((len(around), 3), NO_HEIGHT, np.int32)
    for echoes, ids in normalised(around, cloud, heights, notes, cells):
        _raise(echoes, ids, 1 if first else 15, highest)
    return highest.reshape(*around.window.shape, 3)


def _with_rim(cells: Cells, rim: int) -> Cells:
    window = cells.window
    size = (side + 2 * rim for side in window.shape)
    return Cells(cells.grid, Window(window.row - rim, window.col - rim, *size), cells.block)


def in_metres(highest: np.ndarray) -> np.ndarray:
    return np.where(highest[..., Z] == NO_HEIGHT, np.nan, highest[..., Z] / METRE)


@dataclass(frozen=True)
class PitFree:
    """The highest of several triangulations of the first echoes, each of those above some height.

    A pulse that slips deep into a crown is missing from the upper ones, which span its pit. They lose their
    long triangles, so that they do not span the gaps between crowns too.
    """

    cell_size: float
    names: tuple[str, ...] = ("canopy",)
    identity: str = "pit-free"
    fields: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not 0 < self.cell_size <= _LARGEST_CELL:
            raise InputError(
                f"The cell size is {self.cell_size:g} m, but a pit-free canopy needs cells of at most "
                f"{_LARGEST_CELL} m. Choose about twice the spacing of the pulses."
            )

    @property
    def margin(self) -> int:
        return math.ceil((_WIDEST_GAP + 3 * self.cell_size) * METRE)

    def measure(
        self, units: BlockUnits, cloud: Callable[[], Cloud], heights: Heights, kept: Path | None
    ) -> Table:
        assert isinstance(units, Cells)
        points, notes = cloud(), np.zeros(NOTES, np.int64)
        rim = math.ceil(_WIDEST_GAP / self.cell_size) + 1
        echoes = highest_echoes(units, rim, points, heights, notes, first=True)
        own, box = in_metres(echoes[rim:-rim, rim:-rim]).ravel(), points.local(_with_rim(units, rim).box)
        z = self._surface(echoes[echoes[..., Z] != NO_HEIGHT], units.centres(), box)
        values = np.where(np.isnan(z), own, z / METRE)
        ids = np.flatnonzero(~np.isnan(values))
        return notes, ids, values[ids, None], np.zeros(0)

    def _surface(self, echoes: np.ndarray, centres: np.ndarray, box: Box) -> np.ndarray:
        """A triangle counts only if its circle fits in the margin, so every block finds the same ones."""
        widest, longest = _WIDEST_GAP * METRE, _LONGEST_EDGE * self.cell_size * METRE
        surface = Triangulation(echoes, box).interpolate(centres, widest)[0]
        for level in _LAYERS:
            echoes = echoes[echoes[:, Z] >= level * METRE]
            if len(echoes) < 3:
                break
            mesh = Triangulation(echoes, box)
            z, triangles = mesh.interpolate(centres, widest)
            higher = np.flatnonzero(z > surface)
            corners = mesh.corners(triangles[higher])[:, :, :2]
            edges = ((corners - np.roll(corners, 1, axis=1)) ** 2).sum(axis=2)
            higher = higher[edges.max(axis=1) <= longest**2]
            surface[higher] = z[higher]
        return surface


@kernel
def _raise(echoes: np.ndarray, ids: np.ndarray, last_return: int, highest: np.ndarray) -> None:
    """Place breaks a tie, as the order of the echoes depends on their files."""
    for i in range(len(echoes)):
        cell = ids[i]
        if cell < 0 or echoes[i, Z] == NO_HEIGHT or echoes[i, TRAITS] & 15 > last_return:
            continue
        x, y, z = echoes[i, X], echoes[i, Y], max(echoes[i, Z], np.int32(0))
        if (z, x, y) > (highest[cell, Z], highest[cell, X], highest[cell, Y]):
            highest[cell, X], highest[cell, Y], highest[cell, Z] = x, y, z
