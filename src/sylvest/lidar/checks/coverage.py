"""How much land the echoes cover, and on how much of it something is amiss."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields

import numpy as np

from sylvest.io.remote.address import Location
from sylvest.lidar.checks.sheets import ALONG, Sheet, in_full_windows
from sylvest.lidar.reading import squares as sq
from sylvest.lidar.reading.land import Land
from sylvest.lidar.reading.lattice import BIN, METRE

# Metres above the ground.
WOODED, TALL, ABOVE_TREES, UNDERGROUND = 5, 70, 120, -5

OFF_LEVEL = 0.5
"""Ground that is all farther than this from 0, over a whole square, was not normalised."""

APART = 180
"""Days between two echoes at one place, beyond which they are not of one campaign."""

GROUND_GAP = 5
"""Squares along a gap in the ground."""

ASTRAY = 1_000_000
"""Metres from the middle of a delivery, beyond which a file is hardly part of it."""

_GAP_ECHOES = 250  # fewer may miss the ground by chance
_LOWLAND = 30  # metres; ground beyond this among normalised files is a file that was not normalised


@dataclass(frozen=True)
class CoveredAreas:
    """Square metres with echoes, and the parts of them that are so."""

    covered: int = 0
    overlapped: int = 0  # by several files
    checked: int = 0  # under the cells or plots; the rest are parts of this
    flown_twice: int = 0
    without_ground: int = 0
    off_level: int = 0
    wooded: int = 0
    tall: int = 0  # the canopy is above TALL
    giant: int = 0  # the canopy is above ABOVE_TREES
    above_trees: int = 0  # any echo is
    underground: int = 0


@dataclass
class Coverage:
    """`off_level_points` are the ground points of the squares that are off level.

    `boxes` cover the echoes, sheet by sheet, and `places` has the x and y of a sheet of each file.
    """

    whole: CoveredAreas = field(default_factory=CoveredAreas)
    files: dict[Location, CoveredAreas] = field(default_factory=dict)
    off_level_points: int = 0
    boxes: list[np.ndarray] = field(default_factory=list)
    places: dict[Location, tuple[int, int]] = field(default_factory=dict)

    @property
    def middle(self) -> tuple[int, int]:
        """The place of a file in the midst of the others."""
        return sorted(self.places.values())[len(self.places) // 2]


def measure_coverage(sheets: Iterable[Sheet], lands: Sequence[Land] = ()) -> Coverage:
    """With `lands`, those of the cells and plots that were asked for, faults count only there."""
    coverage, names = Coverage(), [each.name for each in fields(CoveredAreas)]
    whole = np.zeros(len(names), np.int64)
    files: dict[Location, np.ndarray] = defaultdict(lambda: np.zeros(len(names), np.int64))
    for sheet in sheets:
        grid, parts = sheet.whole, []
        holders = np.zeros(grid.own.shape, np.int32)
        for path, own in sheet.files():
            holders[grid.part_under(own)] += own.values[sq.ECHOES] > 0
            coverage.places[path] = (sheet.key[0] * ALONG * sq.SIDE, sheet.key[1] * ALONG * sq.SIDE)
            parts.append((path, grid.part_under(own), own.areas.astype(np.int8)))
        faults = _faults(grid.values)
        coverage.off_level_points += int(grid.values[sq.TERRAIN][faults["off_level"] & grid.own].sum())
        wanted = np.any([grid.touching(land) for land in lands], axis=0) if lands else grid.own
        marks = {"covered": grid.own, "overlapped": _beyond_seams(holders > 1)}
        marks |= {"checked": wanted} | {name: fault & wanted for name, fault in faults.items()}
        stacked = np.stack([marks[name] for name in names])
        whole += (stacked * grid.areas.astype(np.int8)).sum(axis=(1, 2))
        for path, (rows, cols), areas in parts:
            files[path] += (stacked[:, rows, cols] * areas).sum(axis=(1, 2))
        coverage.boxes.append(grid.boxes(BIN // sq.SQUARE))
    coverage.whole = CoveredAreas(*whole.tolist())
    coverage.files = {path: CoveredAreas(*areas.tolist()) for path, areas in files.items()}
    return coverage


def enclosed_gaps(coverage: Coverage) -> np.ndarray:
    """Polygons of the land without echoes that has echoes all around it, in steps of 32 m."""
    import shapely

    covered = shapely.union_all([shapely.union_all(shapely.box(*each.T)) for each in coverage.boxes])
    filled = shapely.union_all(shapely.polygons(shapely.get_exterior_ring(shapely.get_parts(covered))))
    gaps = shapely.get_parts(shapely.difference(filled, covered))
    return gaps[shapely.area(gaps) > 0]


def _beyond_seams(is_shared: np.ndarray) -> np.ndarray:
    """The seam between two tiles crosses squares too, but never all four around a corner."""
    return in_full_windows(is_shared, is_shared, 2)


def _base(highest_ground: np.ndarray, has_ground: np.ndarray) -> np.ndarray:
    """The highest ground of a square, so that a cliff is no tree, or else that of its neighbours, or NaN."""
    own = np.where(has_ground, highest_ground, np.nan)
    around = np.pad(own, 1, constant_values=np.nan)
    around = np.fmax(np.fmax(around[:-2], around[2:]), around[1:-1])
    return np.where(has_ground, own, np.fmax(np.fmax(around[:, :-2], around[:, 2:]), around[:, 1:-1]))


def _faults(values: np.ndarray) -> dict[str, np.ndarray]:
    low, bottom, high, top = (
        values[column] / METRE for column in (sq.GROUND_BOTTOM, sq.BOTTOM, sq.GROUND_TOP, sq.TOP)
    )
    has_ground, has_growth = low <= high, values[sq.GROWTH] > 0
    base = _base(high, has_ground) if has_ground.any() else bottom
    height = np.where(has_growth, top - base, 0)
    mean = (values[sq.GROWTH_Z] / np.maximum(values[sq.GROWTH], 1) + 0.5) * (sq.Z_STEP / METRE) - base
    is_canopy = mean > height / 3  # and not a few echoes far above it
    is_off = ((low > OFF_LEVEL) & (high < _LOWLAND)) | ((high < -OFF_LEVEL) & (low > -_LOWLAND))
    is_bare = has_growth & (values[sq.TERRAIN] == 0)
    is_mixed = values[sq.LAST_DAY].astype(np.int64) - values[sq.FIRST_DAY] > APART
    return {
        "flown_twice": _beyond_seams(is_mixed),
        "without_ground": in_full_windows(values[sq.GROWTH], is_bare, GROUND_GAP, _GAP_ECHOES),
        "off_level": has_ground & is_off & (values[sq.TERRAIN] > 1),
        "wooded": height > WOODED,
        "tall": is_canopy & (height > TALL),
        "giant": is_canopy & (height > ABOVE_TREES),
        "above_trees": height > ABOVE_TREES,
        # Twice a square's side leaves room for the slope.
        "underground": has_ground & has_growth & (bottom - low < UNDERGROUND - 2 * sq.SIDE),
    }
