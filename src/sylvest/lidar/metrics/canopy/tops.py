"""Tree tops: the cells of a canopy raster that, lightly smoothed, are the highest within a window."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sylvest.errors import InputError
from sylvest.frame.grid import Grid, Window
from sylvest.lidar.metrics.canopy.surface import highest_echoes, in_metres
from sylvest.lidar.metrics.normalising import NOTES, Table
from sylvest.lidar.metrics.units import BlockUnits, Cells
from sylvest.lidar.reading.cloud import Cloud
from sylvest.lidar.reading.lattice import BLOCK, METRE, NO_HEIGHT, Box, Z
from sylvest.lidar.terrain.heights import Heights

CELL_SIZE = 0.5
TALLEST = 120
"""No tree is taller, in metres."""

_SMOOTHING = 0.25  # metres: the standard deviation of a Gaussian
_WINDOW, _GROWTH = 2.0, 0.03  # the window's diameter in metres, and how that grows with height
# Among sparse echoes, many are the highest of the few in a window. So it widens as the cells within `_PATCH`
# metres are emptier, at a rate that keeps the count of tops about level as a cloud is thinned.
_PATCH, _WIDENING, _EMPTIEST = 2.5, 0.4, 0.1
_CELL_SIZES, _WIDEST = (0.1, 5), 30
_SIDE, _WIDEST_BOX = 1024, 600 * METRE  # bound the memory


@dataclass(frozen=True)
class TreeTops:
    """As a measure, it gives each top's height to its cell. `window` is a fixed diameter in metres."""

    cell_size: float
    min_height: float
    window: float | None = None
    names: tuple[str, ...] = ("height",)
    fields: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        least, most = _CELL_SIZES
        if not least <= self.cell_size <= most:
            raise InputError(
                f"The canopy's cells are {self.cell_size:g} m, but tree tops need {least} to {most} m. "
                "About 0.5 m is usual."
            )
        if self.window is not None and not 0 < self.window <= _WIDEST:
            raise InputError(
                f"`window` is {self.window:g}, but must be a diameter of up to {_WIDEST} m, such as 3."
            )

    @property
    def identity(self) -> object:
        return "tops", float(self.min_height), self.window

    @property
    def margin(self) -> int:
        return math.ceil((self._rim + 2) * self.cell_size * METRE)

    def measure(
        self, units: BlockUnits, cloud: Callable[[], Cloud], heights: Heights, kept: Path | None
    ) -> Table:
        assert isinstance(units, Cells)
        notes = np.zeros(NOTES, np.int64)
        canopy = in_metres(highest_echoes(units, self._rim, cloud(), heights, notes))
        rows, cols, tops = self._inside_rim(canopy)
        return notes, rows * units.window.width + cols, tops[:, None], np.zeros(0)

    def in_box(self, box: Box, cloud: Cloud, heights: Heights) -> Iterator[np.ndarray]:
        """The centres of the cells as points, a part at a time. z is a top's height, and 0 in other cells.

        It is NO_HEIGHT outside the echoes, and in their gaps that are wider than two patches.
        """
        from scipy.ndimage import grey_closing

        if max(box.east - box.west, box.north - box.south) > _WIDEST_BOX:
            for half in box.halves():
                yield from self.in_box(half, cloud, heights)
            return
        grid, (x, y) = Grid(self.cell_size), cloud.origin
        west, south, east, north = (edge / METRE for edge in box.edges)
        cells = Cells(grid, grid.window((west, south, east, north)), (x // BLOCK, y // BLOCK))
        rim, points = self._rim, cells.centres()
        canopy = in_metres(highest_echoes(cells, rim, cloud, heights, np.zeros(NOTES, np.int64)))
        is_seen = grey_closing(np.isfinite(canopy), 2 * self._patch + 1)
        points[~is_seen[rim:-rim, rim:-rim].ravel(), Z] = NO_HEIGHT
        rows, cols, tops = self._inside_rim(canopy)
        points[rows * cells.window.width + cols, Z] = np.rint(tops.astype(float) * METRE)
        yield points[cloud.local(box).holds(points)]

    def in_raster(
        self, read: Callable[[int, int, int, int], np.ndarray], shape: tuple[int, int]
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Rows, columns and heights, a part at a time. `read` gives a window, with NaN outside the raster."""
        rim = self._rim
        for row in range(0, shape[0], _SIDE):
            for col in range(0, shape[1], _SIDE):
                part = Window(row, col, min(_SIDE, shape[0] - row), min(_SIDE, shape[1] - col))
                canopy = read(row - rim, col - rim, *(side + 2 * rim for side in part.shape))
                rows, cols, tops = self._inside_rim(canopy)
                yield rows + row, cols + col, tops

    @property
    def _sigma(self) -> float:
        """In cells."""
        return max(_SMOOTHING / self.cell_size, 0.5)

    @property
    def _blur(self) -> int:
        return math.ceil(3 * self._sigma)

    @property
    def _rim(self) -> int:
        """The cells around a top that decide whether it is one."""
        return max(math.floor(self._radii(np.array(TALLEST), np.array(0))) + self._blur, self._patch)

    @property
    def _patch(self) -> int:
        return math.ceil(_PATCH / self.cell_size)

    def _radii(self, heights: np.ndarray, filled: np.ndarray) -> np.ndarray:
        """In cells, from the share of those nearby that have a value. It always takes in the eight neighbours."""
        diameter = (_WINDOW + _GROWTH * heights.clip(0, TALLEST)) / filled.clip(_EMPTIEST) ** _WIDENING
        if self.window is not None:
            diameter = np.full(heights.shape, self.window)
        return np.maximum(diameter / 2 / self.cell_size + 1e-9, 1.5)

    def _smoothed(self, canopy: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Empty cells take no part. It is rounded, so that a level surface stays level."""
        from scipy.ndimage import gaussian_filter

        total, weight = (
            gaussian_filter(each, self._sigma, output=float, radius=self._blur)
            for each in (np.where(known, canopy, 0), known)
        )
        return np.divide(total, weight, out=np.full(canopy.shape, -np.inf), where=known).round(6)

    def _filled(self, known: np.ndarray) -> np.ndarray:
        from scipy.ndimage import correlate1d

        ones = np.ones(2 * self._patch + 1)
        return correlate1d(correlate1d(known, ones, 0, np.int32), ones, 1) / len(ones) ** 2

    def _inside_rim(self, canopy: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The tops' rows and columns, counted from inside the rim, and the highest cell beside each."""
        known, width, rim = np.isfinite(canopy), canopy.shape[1], self._rim
        canopy = np.where(known, canopy.clip(0), np.nan).astype(np.float32)  # as a canopy raster holds it
        smooth = self._smoothed(canopy, known).ravel()
        rows, cols = np.nonzero(known[rim:-rim, rim:-rim])
        at = (rows + rim) * width + cols + rim
        for _, step in _steps(1.5, width):
            at = at[~_is_beaten(smooth, at, step)]
        radii = self._radii(smooth[at], self._filled(known).ravel()[at])
        for distance, step in _steps(radii.max(initial=0), width)[8:]:
            stays = (distance > radii) | ~_is_beaten(smooth, at, step)
            at, radii = at[stays], radii[stays]
        tops = np.fmax.reduce([canopy.ravel()[at + step] for _, step in [(0, 0), *_steps(1.5, width)]])
        is_tree = (tops >= np.float32(self.min_height)) & (tops > 0)
        rows, cols = np.divmod(at[is_tree], width)
        return rows - rim, cols - rim, tops[is_tree]


@dataclass(frozen=True)
class TopsOfUnits:
    """Their number, and the mean and standard deviation of their heights, for each cell or plot."""

    per_hectare: np.ndarray
    mean: np.ndarray
    sd: np.ndarray


def summarise_tops(
    heights: np.ndarray, owners: np.ndarray, hectares: np.ndarray, ids: np.ndarray
) -> TopsOfUnits:
    """For the units `ids`. One without tops has 0, as open land does, and one whose area is NaN has NaN."""
    count = np.bincount(owners, minlength=len(hectares)) + 0 * hectares
    mean = np.bincount(owners, heights, len(count)) / np.maximum(count, 1)
    variance = np.bincount(owners, (heights - mean[owners]) ** 2, len(count)) / np.maximum(count - 1, 1)
    return TopsOfUnits((count / hectares)[ids], mean[ids], np.sqrt(variance[ids]))


def _steps(radius: float, width: int) -> list[tuple[float, int]]:
    """The distance and the step to each other cell in a circle, the nearest first."""
    span = range(-int(radius), int(radius) + 1)
    steps = ((math.hypot(down, right), down * width + right) for down in span for right in span)
    return sorted(each for each in steps if 0 < each[0] <= radius)


def _is_beaten(values: np.ndarray, at: np.ndarray, step: int) -> np.ndarray:
    """Of two equal cells, the one to the north or else the west is the top."""
    return values[at + step] >= values[at] if step < 0 else values[at + step] > values[at]
