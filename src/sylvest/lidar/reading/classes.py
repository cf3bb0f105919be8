"""What a class of points means, which depends on the point format (LAS 1.4 R15, tables 9 and 17)."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Literal

import numpy as np

from sylvest.io.las.header import PointFile
from sylvest.io.remote.address import Location
from sylvest.lidar.reading.findings import Finding
from sylvest.lidar.reading.lattice import PULSE

DropClasses = Literal["auto"] | tuple[int, ...]
"""The user's own list takes the place of the noise classes. An empty one takes every point as it is."""

# What a point is used as. One that is neither is left out.
ECHO, GROUND = 1, 2

# What an echo came from. ANYTHING is vegetation if it is high enough, and BARE_EARTH is classed as ground.
# SURFACE and STRUCTURE are open land at any height, and a STRUCTURE stands above the terrain.
ANYTHING, BARE_EARTH, SURFACE, STRUCTURE = range(4)
MEANING = 3
"""The bits of a point's PULSE that hold one of those four."""

WATER, _BUILDING, _LOW_NOISE, _KEY_POINT, _HIGH_NOISE = 9, 6, 7, 8, 18
_POWER_LINES = (13, 14, 15, 16)
_STRUCTURES = (_BUILDING, 17, 19)  # bridge decks, overhead structures
_SURFACES = (10, 11, 20, 21, 22)  # rail, road, ignored ground, snow, temporal exclusion
_FIRST_NEW_FORMAT = 6

# Wires, bridges and artefacts are a few percent of a file. A class with this share of it is the forest.
_FOREST_SHARE = 0.15


def ground_classes(point_format: int) -> tuple[int, ...]:
    """Those that are bare earth. Water makes the terrain too, but does not show that a file is classified."""
    return (2, _KEY_POINT) if point_format < _FIRST_NEW_FORMAT else (2,)


def class_uses(point_format: int, drop_classes: DropClasses) -> np.ndarray:
    """ECHO, GROUND, both or neither, by the withheld flag and the class."""
    uses = np.full((2, 256), ECHO, np.uint8)
    uses[0, _left_out(point_format, drop_classes)] = 0
    uses[0, [*ground_classes(point_format), WATER]] |= GROUND
    uses[1] = 0 if drop_classes else ECHO
    return uses


def class_meanings(point_format: int, drop_classes: DropClasses) -> np.ndarray:
    """ANYTHING, BARE_EARTH, SURFACE or STRUCTURE, by the withheld flag and the class."""
    meanings = np.full((2, 256), ANYTHING, np.uint8)
    meanings[0, ground_classes(point_format)] = BARE_EARTH
    if drop_classes:
        meanings[0, _BUILDING] = STRUCTURE
    if drop_classes and point_format >= _FIRST_NEW_FORMAT:
        meanings[0, _STRUCTURES] = STRUCTURE
        meanings[0, _SURFACES] = SURFACE
    return meanings


def meanings_of(points: np.ndarray) -> np.ndarray:
    return points[:, PULSE] & MEANING


def review_classes(
    pieces: Iterable[tuple[PointFile, np.ndarray]], drop_classes: DropClasses
) -> Iterator[Finding]:
    """Name the classes whose meaning is in doubt, from the points by class in some pieces of files."""
    files: dict[PointFile, np.ndarray] = {}
    for file, counts in pieces:
        files[file] = files.get(file, 0) + counts
    old = {file: counts for file, counts in files.items() if file.point_format < _FIRST_NEW_FORMAT}
    new = {file: counts for file, counts in files.items() if file not in old}
    if drop_classes == "auto":
        # Class 18 is often high noise in the old formats too, however many points it has.
        doubtful = [code for code in range(13, 32) if code == _HIGH_NOISE or not _is_forest(old, [code])]
        yield from _undefined(old, doubtful, "0 to 5", [_LOW_NOISE])
        yield from _undefined(new, [_KEY_POINT, *range(23, 256)], "6 to 10", [_LOW_NOISE, _HIGH_NOISE])
    if drop_classes and _is_forest(new, _POWER_LINES):
        paths, found = _holding(new, _POWER_LINES)
        yield Finding(
            "classes",
            paths,
            f"{_counted(found)} are left out as wires and towers, but are too many for power lines. "
            "If they are vegetation, reclassify them, or set `drop_classes` to 'none'.",
        )


def _left_out(point_format: int, drop_classes: DropClasses) -> list[int]:
    is_new = point_format >= _FIRST_NEW_FORMAT
    noise = [_LOW_NOISE, _HIGH_NOISE] if is_new else [_LOW_NOISE]
    chosen = noise if drop_classes == "auto" else list(drop_classes)
    return [*chosen, *_POWER_LINES] if chosen and is_new else chosen


def _is_forest(files: dict[PointFile, np.ndarray], codes: Iterable[int]) -> bool:
    total = sum(files.values(), np.zeros(256, np.int64))
    return bool(total[list(codes)].sum() > _FOREST_SHARE * total.sum())


def _undefined(
    files: dict[PointFile, np.ndarray], codes: list[int], formats: str, noise: list[int]
) -> Iterator[Finding]:
    paths, found = _holding(files, codes)
    if found:
        without, as_they_are = (",".join(map(str, each)) for each in (sorted([*noise, *found]), noise))
        yield Finding(
            "classes",
            paths,
            f"{_counted(found)} count as vegetation where they are high enough, as LAS gives no "
            f"meaning to such a class in point formats {formats}. See the supplier's list of classes. Set "
            f"`drop_classes` to '{without}' to leave them out, or to '{as_they_are}' to keep them.",
        )


def _holding(
    files: dict[PointFile, np.ndarray], codes: Iterable[int]
) -> tuple[tuple[Location, ...], Counter[int]]:
    """The files that have any of these classes, and the points in each class."""
    found: Counter[int] = Counter()
    paths, wanted = [], np.array(list(codes))
    for file, counts in files.items():
        if present := wanted[counts[wanted] > 0].tolist():
            found.update({code: int(counts[code]) for code in present})
            paths.append(file.path)
    return tuple(sorted(paths)), found


def _counted(found: Counter[int]) -> str:
    named = ", ".join(
        f"{count:,} point{'s' * (count > 1)} of class {code}" for code, count in found.most_common(5)
    )
    return f"{named} and those of {len(found) - 5} more classes" if len(found) > 5 else named
