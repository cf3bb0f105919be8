"""From echoes' heights, sorted within each cell or plot, to the metrics."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sylvest.lidar.reading.lattice import METRE, NO_HEIGHT, TRAITS, Z, inline, kernel
from sylvest.lidar.reading.store import load_arrays, save_arrays
from sylvest.metric_names import STATISTICS, SUFFIXES

# An echo's code is 4 × level + flags. The level is 0 where the height is unknown and 1 below the vegetation,
# in which it counts units from 2. The flags are 1 for a first echo and 2 for a last, which are also the
# places of their suffixes.
_N, _COVER, _MAX, _MEAN, _SD, _CV, _SKEW, _KURT, _PERCENTILE, _DENSITY = range(len(STATISTICS))
_LOW_CODES = 8
_TALLEST = 2**30 - 1  # 53 km
_ESCAPE = 2**16 - 1


@dataclass(frozen=True)
class Canopies:
    """All that any metric needs of some cells or plots.

    For each of `ids`, `low` counts the other echoes by their codes, and `codes[ends[i - 1] : ends[i]]` are
    the vegetation echoes in rising order.
    """

    ids: np.ndarray
    low: np.ndarray
    ends: np.ndarray
    codes: np.ndarray

    def save(self, path: Path, *others: np.ndarray) -> None:
        """Steps between sorted heights are small, so most take two bytes."""
        steps = np.diff(self.codes, prepend=np.uint32(0))
        short = np.minimum(steps, _ESCAPE).astype(np.uint16)
        save_arrays(path, self.ids, self.low, self.ends, short, steps[short == _ESCAPE], *others)

    @classmethod
    def load(cls, path: Path, count: int) -> tuple[Canopies, list[np.ndarray]]:
        """With the `count` other arrays that were saved."""
        ids, low, ends, short, long, *others = load_arrays(path, 5 + count)
        steps = short.astype(np.uint32)
        steps[short == _ESCAPE] = long
        return cls(ids, low, ends, np.cumsum(steps, dtype=np.uint32)), others

    def statistics(
        self, wanted: Sequence[tuple[str, float, str]], min_height: float, unit: int = METRE
    ) -> np.ndarray:
        """A row for each id, and a column for each name, level and suffix. A name of no statistic gets 0."""
        numbers = {name: number for number, name in enumerate(STATISTICS)}
        statistics = np.array([numbers.get(name, -1) for name, _, _ in wanted], np.int64)
        suffixes = np.array([SUFFIXES.index(suffix) for _, _, suffix in wanted], np.int64)
        levels = np.array([level for _, level, _ in wanted], float)
        values = np.zeros((len(self.ids), len(wanted)))
        heights = np.empty(int(np.diff(self.ends, prepend=0).max(initial=0)) + 1)
        for suffix in np.unique(suffixes[statistics >= 0]).tolist():
            chosen = np.where(suffixes == suffix, statistics, -1)
            floor = (lowest_level(min_height) - 2, float(min_height * METRE), unit)
            _compute(self.low, self.ends, self.codes, suffix, chosen, levels, floor, heights, values)
        return values


class CanopyCollector:
    """Takes the echoes of `count` cells or plots, part by part."""

    def __init__(self, count: int, min_height: float) -> None:
        self._lowest = lowest_level(min_height)
        self._counts = np.zeros((count, _LOW_CODES + 1), np.int32)  # the last column is of the vegetation
        self._keys = [np.empty(0, np.int64)]

    def add(self, echoes: np.ndarray, ids: np.ndarray) -> None:
        """z is a height. The id -1 leaves an echo out."""
        keys = np.empty(len(echoes), np.int64)
        self._keys.append(keys[: _encode(echoes, ids, self._lowest, self._counts, keys)])

    def finish(self) -> Canopies:
        keys = self._keys.pop() if len(self._keys) == 2 else np.concatenate(self._keys)
        self._keys.clear()
        keys.sort()
        ids = np.flatnonzero(self._counts.any(axis=1)).astype(np.int32)
        ends = np.cumsum(self._counts[ids, -1], dtype=np.int64)
        return Canopies(ids, self._counts[ids, :-1], ends, keys.astype(np.uint32))


def lowest_level(min_height: float) -> int:
    return math.ceil(min_height * METRE - 1e-6)


@kernel
def _encode(points: np.ndarray, ids: np.ndarray, lowest: int, counts: np.ndarray, keys: np.ndarray) -> int:
    """Count every echo, and give each in the vegetation a key that sorts by id and then by code."""
    tall = 0
    for i in range(len(points)):
        if ids[i] < 0:
            continue
        level = min(max(points[i, Z] - lowest + 2, 1), _TALLEST) * (points[i, Z] != NO_HEIGHT)
        number, returns = points[i, TRAITS] & 15, points[i, TRAITS] >> 4 & 15
        # A return number of 0 counts as 1, and one above the number of returns as the last.
        code = level << 2 | (max(number, 1) >= returns) << 1 | (number <= 1)
        counts[np.uint64(ids[i]), np.uint64(min(code, _LOW_CODES))] += 1
        keys[np.uint64(tall)] = np.int64(ids[i]) << 32 | code
        tall += code >= _LOW_CODES
    return tall


@inline
def _percentile(heights: np.ndarray, count: int, percent: float) -> float:
    """Type 7 of Hyndman and Fan (1996)."""
    place = (count - 1) * percent / 100
    below = int(place)
    return heights[below] + (place - below) * (heights[min(below + 1, count - 1)] - heights[below])


@inline
def _count_from(heights: np.ndarray, count: int, least: float) -> int:
    start, end = 0, count
    while start < end:
        middle = (start + end) >> 1
        if heights[middle] < least - 1e-6:  # an echo on the threshold counts, however that was rounded
            start = middle + 1
        else:
            end = middle
    return count - start


@kernel
def _compute(
    low: np.ndarray, ends: np.ndarray, codes: np.ndarray, suffix: int, statistics: np.ndarray,
    levels: np.ndarray, floor: tuple[int, float, int], heights: np.ndarray, values: np.ndarray,
) -> None:  # fmt: skip
    """Fill the columns of one suffix. `floor` has level 0 and `min_height` in units, and the units in a metre."""
    base, min_height, unit = floor
    for group in range(len(ends)):
        count = total = 0
        for i in range(ends[group - 1] if group else 0, ends[group]):
            chosen, height = codes[i] & suffix == suffix, (codes[i] >> 2) + base
            heights[count] = height
            total += height * chosen
            count += chosen
        echoes, unknown = count, 0
        for flags in range(4):
            unknown += low[group, flags] * (flags & suffix == suffix)
            echoes += low[group, 4 + flags] * (flags & suffix == suffix)
        mean = total / max(count, 1)
        m2 = m3 = m4 = 0.0
        for i in range(count):
            deviation = heights[i] - mean
            square = deviation * deviation
            m2, m3, m4 = m2 + square, m3 + square * deviation, m4 + square * square
        sd = math.sqrt(m2 / max(count - 1, 1))
        for column in range(len(statistics)):
            statistic, level = statistics[column], levels[column]
            if statistic == _N:
                values[group, column] = echoes + unknown
            elif statistic < 0 or count == 0:
                if statistic >= 0 and unknown > 0 and echoes == 0:
                    values[group, column] = np.nan
            elif statistic == _COVER:
                values[group, column] = count / echoes
            elif statistic == _MEAN:
                values[group, column] = mean / unit
            elif statistic == _SD:
                values[group, column] = sd / unit
            elif statistic == _CV and mean != 0:
                values[group, column] = sd / mean
            elif statistic == _SKEW and m2 > 0:
                values[group, column] = m3 / m2 / math.sqrt(m2 / count)
            elif statistic == _KURT and m2 > 0:
                values[group, column] = count * m4 / (m2 * m2)
            elif statistic == _MAX:
                values[group, column] = heights[count - 1] / unit
            elif statistic == _PERCENTILE:
                values[group, column] = _percentile(heights, count, level) / unit
            elif statistic == _DENSITY:
                least = min_height + level * (_percentile(heights, count, 95.0) - min_height) / 10
                values[group, column] = _count_from(heights, count, least) / echoes
