"""The sorted heights of a block's units, or their intensities or scan angles, and what metrics ask of them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np

from sylvest.lidar.metrics.statistics import Canopies, lowest_level
from sylvest.lidar.metrics.units import BlockUnits, unit_areas
from sylvest.lidar.reading.lattice import METRE
from sylvest.metric_names import STATISTICS, SUFFIXES, Metric

EXTINCTION = 0.5
"""That of leaves which face every way alike, seen from above."""


@dataclass(frozen=True, eq=False)
class Distribution:
    """The echoes of one suffix. Those from `min_height` up are known one by one, and the others by number.

    Every array has a value for each of `canopies.ids`. The stored values are in steps of 1 / `unit`.
    """

    canopies: Canopies
    units: BlockUnits
    min_height: float
    suffix: str
    unit: int = METRE

    def statistic(self, name: str, level: float = 0) -> np.ndarray:
        return self.canopies.statistics([(name, level, self.suffix)], self.min_height, self.unit)[:, 0]

    @cached_property
    def count(self) -> np.ndarray:
        """The echoes that have a height, or NaN where echoes have none."""
        flag = SUFFIXES.index(self.suffix)
        chosen = np.flatnonzero(np.arange(4) & flag == flag)
        unknown, low = (self.canopies.low[:, chosen + shift].sum(axis=1) for shift in (0, 4))
        known = low + self._sizes
        return np.where((known == 0) & (unknown > 0), np.nan, known)

    def up_to(self, height: float) -> np.ndarray:
        """The echoes at or below a height, which is no lower than `min_height`."""
        owners, levels = self._tall
        above = owners[levels > math.floor(height * METRE + 1e-6)]
        return self.count - np.bincount(above, minlength=len(self.count))

    def share(self, echoes: np.ndarray) -> np.ndarray:
        return echoes / np.maximum(self.count, 1)

    def plant_area(self, passed: np.ndarray, entered: np.ndarray) -> np.ndarray:
        """Of a layer, by Beer and Lambert's law (Bouvier et al. 2015).

        Where no echo came through, half a one stands in, so that the densest forest keeps a value.
        """
        return np.log(np.maximum(entered, 0.5) / np.maximum(passed, 0.5)) / EXTINCTION

    def diversity(self) -> np.ndarray:
        """Shannon's index of layers of 1 m (MacArthur and MacArthur 1961)."""
        owners, levels = self._tall
        starts = np.flatnonzero(np.diff(owners, prepend=-1) | np.diff(levels // METRE, prepend=0))
        shares = np.diff(starts, append=len(owners)) / self._sizes[owners[starts]]
        return self._sums(owners[starts], -shares * np.log(shares))

    def relief(self) -> np.ndarray:
        least = self.statistic("h_p{P}", 0)
        return _ratio(self.statistic("h_mean") - least, self.statistic("h_max") - least)

    @cached_property
    def l_moments(self) -> np.ndarray:
        """The first four, by Hosking's (1990) unbiased estimators. One that has too few echoes is 0."""
        (owners, levels), sizes = self._tall, self._sizes
        starts = (np.cumsum(sizes) - sizes)[owners]
        ranks, others = np.arange(len(owners)) - starts, sizes[owners] - 1
        terms, sums = (levels - levels[starts]) / METRE, []
        for order in range(4):
            sums.append(self._sums(owners, terms) / np.maximum(sizes, 1))
            terms = terms * (ranks - order) / np.maximum(others - order, 1)
        b0, b1, b2, b3 = sums
        moments = [2 * b1 - b0, 6 * b2 - 6 * b1 + b0, 20 * b3 - 30 * b2 + 12 * b1 - b0]
        return np.array([self.statistic("h_mean"), *moments]) * (sizes > np.arange(4)[:, None])

    def l_ratio(self, order: int, by: int) -> np.ndarray:
        return _ratio(self.l_moments[order - 1], self.l_moments[by - 1])

    def pulse_density(self) -> np.ndarray:
        first = self.canopies.statistics([("n", 0, "_first")], self.min_height)[:, 0]
        return first / unit_areas(self.units)[self.canopies.ids]

    @cached_property
    def _tall(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the height in units of each echo from `min_height` up, in rising order of both."""
        flag, codes, ends = SUFFIXES.index(self.suffix), self.canopies.codes, self.canopies.ends
        chosen = codes & flag == flag
        owners = np.repeat(np.arange(len(ends), dtype=np.int32), np.diff(ends, prepend=0))
        return owners[chosen], (codes[chosen] >> 2).astype(np.int32) + (lowest_level(self.min_height) - 2)

    @cached_property
    def _sizes(self) -> np.ndarray:
        return np.bincount(self._tall[0], minlength=len(self.canopies.ids))

    def _sums(self, owners: np.ndarray, terms: np.ndarray) -> np.ndarray:
        return np.bincount(owners, terms, len(self.count)) + 0 * self.count


def by_suffix(
    canopies: Canopies, units: BlockUnits, min_height: float, unit: int = METRE
) -> Callable[[str], Distribution]:
    return cache(partial(Distribution, canopies, units, min_height, unit=unit))


def height_metrics(
    canopies: Canopies, units: BlockUnits, min_height: float, metrics: Sequence[Metric]
) -> np.ndarray:
    """A row for each id and a column for each metric. The usual statistics are computed together."""
    wanted = [(each.kind.name, sum(each.numbers), each.suffix) for each in metrics]
    values, heights = canopies.statistics(wanted, min_height), by_suffix(canopies, units, min_height)
    for column, each in enumerate(metrics):
        if each.kind.name not in STATISTICS:
            values[:, column] = each.kind.value(heights(each.suffix), *each.numbers)
    return values


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return above / np.where(below == 0, np.inf, below)
