"""What lies in each square of 8 m. The checks of a delivery read these in place of the points.

Squares are tied to the CRS's origin and merge exactly, so they do not depend on how points are cut into files.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sylvest.lidar.reading.classes import ANYTHING, BARE_EARTH, ECHO, GROUND, MEANING
from sylvest.lidar.reading.lattice import BIN, METRE, PULSE, TRAITS, X, Y, Z, inline, kernel

SIDE = 8
"""In metres."""

SQUARE = SIDE * METRE

# The columns of a square, by how they merge. These five add. TERRAIN counts water too, GROWTH counts the
# echoes that may be vegetation, and GROWTH_Z sums their z in steps of Z_STEP.
ECHOES, PULSES, TERRAIN, GROWTH, GROWTH_Z = range(5)
# The least and the most of: the z of bare earth, the z of growth, and the day.
GROUND_BOTTOM, BOTTOM, FIRST_DAY, GROUND_TOP, TOP, LAST_DAY = range(5, 11)
# A bit for each metre from the west that has a point, and eight more from the south.
FILLED = 11
COL, ROW = 12, 13

Z_STEP = 2**15

EMPTY = np.array([0] * 5 + [2**31 - 1] * 3 + [-(2**31)] * 3 + [0] * 3, np.int32)

GPS_EPOCH = np.datetime64("1980-01-06")
"""Days count from it. Day 0 stands for no date."""

_DAY, _ADJUSTMENT = 86_400, 1e9
_DAYS = 24_000  # until 2045
_ALONG = BIN // SQUARE


class Contents(NamedTuple):
    """Of a piece: its echoes by return number, rows of a day and its echoes, and the squares with points."""

    returns: np.ndarray
    days: np.ndarray
    squares: np.ndarray


def summarise(points: np.ndarray, days: np.ndarray, bins: np.ndarray) -> Contents:
    """`bins` has rows of west, south, use, start and end, and those of one place follow each other."""
    squares = np.empty((min(len(points), len(bins) * _ALONG**2), len(EMPTY)), np.int32)
    returns, by_day = np.zeros(16, np.int64), np.zeros(_DAYS, np.int64)
    in_bin = np.tile(EMPTY, (_ALONG**2, 1))
    count = _summarise(points, days, np.ascontiguousarray(bins), in_bin, squares, returns, by_day)
    flown = np.flatnonzero(by_day[1:]) + 1
    return Contents(returns, np.column_stack([flown, by_day[flown]]), squares[:count])


def merged(squares: np.ndarray, col: int, row: int, shape: tuple[int, int]) -> np.ndarray:
    """Columns × rows × columns of a grid that starts at `col`, `row` and holds them all. Rows run north."""
    grid = np.empty((COL, *shape), np.int32)
    grid[:] = EMPTY[:COL, None, None]
    _merge(squares, col, row, grid)
    return grid


def on_one_day(times: np.ndarray) -> bool:
    """Also where none has a date."""
    return (
        bool(np.isfinite(times).all())
        and len({gps_day.py_func(each) for each in np.unique(times // 60) * 60}) == 1
    )


@inline
def gps_day(seconds: float) -> int:
    """The value tells the kind of time, as the header's flag is often wrong. Seconds of a week give no date."""
    if 0 <= seconds < 14 * _DAY:
        return 0
    if seconds < 0.9 * _ADJUSTMENT:
        seconds += _ADJUSTMENT
    return int(seconds * (1 / _DAY)) if 5000 * _DAY < seconds < (_DAYS - 1) * _DAY else 0


@kernel
def _summarise(
    points: np.ndarray, days: np.ndarray, bins: np.ndarray, in_bin: np.ndarray, squares: np.ndarray,
    returns: np.ndarray, by_day: np.ndarray,
) -> int:  # fmt: skip
    count = 0
    for b in range(len(bins)):
        west, south, use = bins[b, 0], bins[b, 1], bins[b, 2]
        for at in range(bins[b, 3], bins[b, 4]):
            i = np.uint64(at)
            x = np.uint32(points[i, X] - west) // np.uint32(METRE)
            y = np.uint32(points[i, Y] - south) // np.uint32(METRE)
            s = np.uint64(y // SIDE * _ALONG + x // SIDE)
            z, meaning = points[i, Z], points[i, PULSE] & MEANING
            in_bin[s, FILLED] |= 1 << x % SIDE | 256 << y % SIDE
            if use & GROUND:
                in_bin[s, TERRAIN] += 1
                if meaning == BARE_EARTH:
                    in_bin[s, GROUND_BOTTOM] = min(in_bin[s, GROUND_BOTTOM], z)
                    in_bin[s, GROUND_TOP] = max(in_bin[s, GROUND_TOP], z)
            elif meaning == ANYTHING:
                in_bin[s, GROWTH] += 1
                in_bin[s, GROWTH_Z] += z // Z_STEP
                in_bin[s, BOTTOM] = min(in_bin[s, BOTTOM], z)
                in_bin[s, TOP] = max(in_bin[s, TOP], z)
            if use & ECHO:
                number, day = points[i, TRAITS] & 15, days[i]
                in_bin[s, ECHOES] += 1
                in_bin[s, PULSES] += number <= 1
                returns[np.uint64(number)] += 1
                if day:
                    by_day[np.uint64(day)] += 1
                    in_bin[s, FIRST_DAY] = min(in_bin[s, FIRST_DAY], day)
                    in_bin[s, LAST_DAY] = max(in_bin[s, LAST_DAY], day)
        if b + 1 < len(bins) and bins[b + 1, 0] == west and bins[b + 1, 1] == south:
            continue
        for k in range(len(in_bin)):
            if in_bin[k, FILLED]:
                in_bin[k, COL], in_bin[k, ROW] = west // SQUARE + k % _ALONG, south // SQUARE + k // _ALONG
                for column in range(len(EMPTY)):
                    squares[count, column], in_bin[k, column] = in_bin[k, column], EMPTY[column]
                count += 1
    return count


@kernel
def _merge(squares: np.ndarray, col: int, row: int, grid: np.ndarray) -> None:
    for i in range(len(squares)):
        r, c = squares[i, ROW] - row, squares[i, COL] - col
        for column in range(GROUND_BOTTOM):
            grid[column, r, c] += squares[i, column]
        for column in range(GROUND_BOTTOM, GROUND_TOP):
            grid[column, r, c] = min(grid[column, r, c], squares[i, column])
        for column in range(GROUND_TOP, FILLED):
            grid[column, r, c] = max(grid[column, r, c], squares[i, column])
        grid[FILLED, r, c] |= squares[i, FILLED]
