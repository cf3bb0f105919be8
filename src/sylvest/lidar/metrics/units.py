"""The things that get metrics (cells, plots and segments of profiles), and the block that each belongs to."""

import math
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import shapely

from sylvest.frame.grid import EDGE_TOLERANCE, Grid, Window
from sylvest.lidar.reading.land import Land
from sylvest.lidar.reading.lattice import BLOCK, COLUMNS, METRE, Box, X, Y, kernel

Block = tuple[int, int]

EVERYWHERE = Box(-(2**60), -(2**60), 2**60, 2**60)

_ACROSS, _MOST_ACROSS = 8, 400  # points of a lattice in a cell, and in the box of the thinnest plot


class BlockUnits(Protocol):
    """Those of one block, numbered from 0."""

    def __len__(self) -> int: ...

    @property
    def box(self) -> Box: ...

    @property
    def identity(self) -> object: ...

    def select(self, points: np.ndarray, origin: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        """Points and the unit of each, or -1. A point that is in two units comes twice."""


class MetricUnits(Protocol):
    """All the units of one kind."""

    @property
    def overhang(self) -> int:
        """How far a unit can reach out of its block."""

    @property
    def regions(self) -> np.ndarray:
        """Boxes that hold every unit."""

    def units(self, block: Block) -> BlockUnits | None: ...


@dataclass(frozen=True)
class Cells:
    """Numbered row by row. Those that are not `wanted` get no echoes, as their files may not have been read."""

    grid: Grid
    window: Window
    block: Block
    wanted: np.ndarray | None = field(default=None, compare=False)

    def __len__(self) -> int:
        return self.window.height * self.window.width

    @property
    def box(self) -> Box:
        return Box.around(*self.grid.bounds(self.window))

    @property
    def identity(self) -> object:
        place = float(self.grid.cell_size), tuple(map(float, self.grid.origin)), self.window
        return place if self.wanted is None else (*place, np.packbits(self.wanted).tobytes())

    def select(self, points: np.ndarray, origin: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        ids, size = np.empty(len(points), np.int32), self.grid.cell_size
        x, y = self.grid.origin
        shifts = ((EDGE_TOLERANCE - x) / size, (EDGE_TOLERANCE + y) / size)
        window = (self.window.row, self.window.col, *self.window.shape)
        _locate(points, origin, 1 / (size * METRE), shifts, window, ids)
        if self.wanted is not None:
            ids[~self.wanted.take(ids)] = -1
        return points, ids

    def centres(self) -> np.ndarray:
        """As points, counted from the block's corner."""
        x, y = np.meshgrid(*self.grid.centres(self.window))
        points = np.zeros((x.size, COLUMNS), np.int32)
        points[:, X] = np.rint(x.ravel() * METRE) - self.block[0] * BLOCK
        points[:, Y] = np.rint(y.ravel() * METRE) - self.block[1] * BLOCK
        return points


@dataclass(frozen=True)
class CellLayout:
    """A cell belongs to the block that holds its centre.

    With `land`, only the cells that have some of it are computed, and their neighbours.
    """

    grid: Grid
    land: Land | None = None

    @property
    def overhang(self) -> int:
        return math.ceil(self.grid.cell_size * METRE / 2) + 4

    @property
    def regions(self) -> np.ndarray:
        return np.array([(self.land.box.grown(self.reach) if self.land else EVERYWHERE).edges])

    @property
    def reach(self) -> int:
        """How far from the land a cell can end."""
        return 4 * self.overhang

    def units(self, block: Block) -> Cells | None:
        west, south, east, north = (edge / METRE for edge in Box.square(*block, BLOCK).edges)
        (x, y), size = self.grid.origin, self.grid.cell_size
        col, end_col = (math.ceil((edge - x) / size - 0.5) for edge in (west, east))
        row, end_row = (math.ceil((y - edge) / size - 0.5) for edge in (north, south))
        window = Window(row, col, end_row - row, end_col - col)
        if min(window.shape) <= 0:
            return None
        if self.land is None:
            return Cells(self.grid, window, block)
        wanted = self.land.cells(self.grid, Window(row - 1, col - 1, window.height + 2, window.width + 2))
        for _ in range(2):
            wanted = (wanted[:-2] | wanted[1:-1] | wanted[2:]).T
        rows, cols = (np.flatnonzero(wanted.any(axis=axis)).tolist() for axis in (1, 0))
        if not rows:
            return None
        wanted = wanted[rows[0] : rows[-1] + 1, cols[0] : cols[-1] + 1]
        window = Window(row + rows[0], col + cols[0], *wanted.shape)
        return Cells(self.grid, window, block, None if wanted.all() else wanted.ravel())


@dataclass(frozen=True, eq=False)
class Footprints:
    """Rows of x, y, x, y and a reach, in metres.

    Where the two places are one, it is a disc of that radius. Otherwise it is the band that reaches so far to
    each side of the line between them, and holds its start but not its end.

    Plots also have `outlines`: None for a disc, or a polygon that lies within the disc and takes its place.
    """

    rows: np.ndarray
    outlines: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def boxes(self) -> np.ndarray:
        starts, ends, reach = self.rows[:, :2], self.rows[:, 2:4], self.rows[:, 4:]
        low, high = np.minimum(starts, ends) - reach, np.maximum(starts, ends) + reach
        return np.hstack([np.floor(low * METRE) - 1, np.ceil(high * METRE) + 2]).astype(np.int64)

    @property
    def box(self) -> Box:
        boxes = self.boxes
        return Box(*boxes[:, :2].min(axis=0).tolist(), *boxes[:, 2:].max(axis=0).tolist())

    @property
    def identity(self) -> object:
        return self.rows.tobytes(), self.outlines is None or shapely.to_wkb(self.outlines).tolist()

    @property
    def plot_shapes(self) -> np.ndarray | None:
        """Every plot as a polygon. Segments have none."""
        if self.outlines is None:
            return None
        discs = shapely.buffer(shapely.points(self.rows[:, :2]), self.rows[:, 4], quad_segs=16)
        return np.where(shapely.is_missing(self.outlines), discs, self.outlines)

    def chosen(self, numbers: list[int]) -> "Footprints":
        return Footprints(self.rows[numbers], None if self.outlines is None else self.outlines[numbers])

    def select(self, points: np.ndarray, origin: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        by_x = np.argsort(points[:, X])
        x, y = (points[by_x, axis] + np.int64(origin[axis]) for axis in (X, Y))
        members = []
        outlines = [None] * len(self) if self.outlines is None else self.outlines
        for (west, south, east, north), row, outline in zip(self.boxes, self.rows, outlines, strict=True):
            start, end = np.searchsorted(x, (west, east))
            near = start + np.flatnonzero((y[start:end] >= south) & (y[start:end] < north))
            places = x[near] / METRE, y[near] / METRE
            inside = _inside(*places, *row) if outline is None else _in_polygon(*places, outline)
            members.append(by_x[near[inside]])
        ids = np.repeat(np.arange(len(members), dtype=np.int32), [len(each) for each in members])
        return points[np.concatenate(members)], ids


class FootprintLayout:
    """An outline belongs to the block that holds its start."""

    def __init__(self, outlines: Footprints) -> None:
        self.footprints, self.regions = outlines, outlines.boxes
        self.overhang = int((self.regions[:, 2:] - self.regions[:, :2]).max(initial=0))
        self.members: dict[Block, list[int]] = {}
        for number, (col, row) in enumerate(
            (outlines.rows[:, :2] * METRE // BLOCK).astype(np.int64).tolist()
        ):
            self.members.setdefault((col, row), []).append(number)

    def units(self, block: Block) -> Footprints | None:
        return self.footprints.chosen(self.members[block]) if block in self.members else None


def unit_areas(units: BlockUnits) -> np.ndarray:
    """In m²."""
    if isinstance(units, Cells):
        return np.full(len(units), units.grid.cell_area)
    assert isinstance(units, Footprints)
    lengths, reach = np.hypot(*(units.rows[:, 2:4] - units.rows[:, :2]).T), units.rows[:, 4]
    areas = np.where(lengths > 0, 2 * reach * lengths, math.pi * reach**2)
    if units.outlines is None:
        return areas
    return np.where(shapely.is_missing(units.outlines), areas, shapely.area(units.outlines))


def spread_over(units: BlockUnits, ids: np.ndarray, origin: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Points on a lattice in each of these units, counted from `origin`, and the place in `ids` of each."""
    if isinstance(units, Cells):
        size = units.grid.cell_size
        steps = _lattice(min(max(round(size / 2), 2), _ACROSS)) * size
        points = np.repeat(units.centres()[ids], len(steps), axis=0)
        points[:, :2] += np.tile(np.rint(steps * METRE).astype(np.int32), (len(ids), 1))
        return points, np.repeat(np.arange(len(ids)), len(steps))
    assert isinstance(units, Footprints)
    found, areas, boxes = [np.empty((0, COLUMNS), np.int32)], unit_areas(units), units.boxes
    for number in ids.tolist():
        low, high = boxes[number].reshape(2, 2) - origin
        side = (high - low).max()
        steps = _lattice(min(round(2 * _ACROSS * side / METRE / math.sqrt(areas[number])), _MOST_ACROSS))
        points = np.zeros((len(steps), COLUMNS), np.int32)
        points[:, :2] = (low + high) // 2 + np.rint(steps * side)
        found.append(units.chosen([number]).select(points, origin)[0])
    return np.concatenate(found), np.repeat(np.arange(len(ids)), [len(each) for each in found[1:]])


def _lattice(across: int) -> np.ndarray:
    """The centres of equal squares that fill a square of side 1 around 0."""
    return (np.indices((across, across)).reshape(2, -1).T + 0.5) / across - 0.5


def _in_polygon(x: np.ndarray, y: np.ndarray, polygon: shapely.Geometry) -> np.ndarray:
    """Its rim belongs to it, however the corners were rounded."""
    grown = polygon.buffer(1e-6, join_style="mitre")
    shapely.prepare(grown)
    return shapely.intersects_xy(grown, x, y)


def _inside(
    x: np.ndarray, y: np.ndarray, x0: float, y0: float, x1: float, y1: float, reach: float
) -> np.ndarray:
    x, y, length = x - x0, y - y0, math.hypot(x1 - x0, y1 - y0)
    if length == 0:
        return x * x + y * y <= (reach + 1e-9) ** 2
    east, north = (x1 - x0) / length, (y1 - y0) / length
    along = x * east + y * north + EDGE_TOLERANCE
    return (along >= 0) & (along < length) & (np.abs(x * north - y * east) <= reach + EDGE_TOLERANCE)


@kernel
def _locate(
    points: np.ndarray, origin: tuple[int, int], scale: float, shifts: tuple[float, float],
    window: tuple[int, int, int, int], ids: np.ndarray,
) -> None:  # fmt: skip
    """As Grid.locate. From whole coordinates of the CRS, so that two blocks cannot both claim a point."""
    top, left, height, width = window
    for i in range(len(points)):
        col = math.floor((points[i, X] + origin[0]) * scale + shifts[0]) - left
        row = math.floor(shifts[1] - (points[i, Y] + origin[1]) * scale) - top
        ids[i] = row * width + col if 0 <= row < height and 0 <= col < width else -1
