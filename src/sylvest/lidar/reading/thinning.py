"""Fewer pulses, so that flights of different density give the same metrics."""

import math
from dataclasses import dataclass

import numpy as np

from sylvest.lidar.reading.lattice import METRE, PULSE, TRAITS, X, Y, kernel

_REACH = 40 * METRE  # between the echoes of a slanting pulse
_ALONG = 4  # spots along the side of a square
_MOST_ECHOES, _MOST_CHANNELS = 100, 5  # with one GPS time


@dataclass(frozen=True)
class Thinning:
    """To `density` pulses per m².

    Each pulse draws a number from its GPS time and the `seed`. It stays, with all its echoes, if that is below
    the wanted share of the pulses in the square of its first echo. So no order or tiling matters.
    """

    density: float
    seed: int

    @property
    def spot(self) -> int:
        """The side of a spot, which is seldom empty unless it lies outside the cloud."""
        return math.ceil(2 / math.sqrt(min(self.density, 1))) * METRE

    @property
    def margin(self) -> int:
        """How far away an echo can be, and still decide whether another stays."""
        return _REACH + _ALONG * self.spot

    def kept(self, points: np.ndarray, origin: tuple[int, int]) -> np.ndarray | None:
        """Which echoes stay. None if their times do not tell the pulses apart."""
        if not len(points):
            return np.zeros(0, bool)
        pulses, is_first = (points[:, PULSE] >> 2).astype(np.int64), points[:, TRAITS] & 15 <= 1
        keys = np.sort(pulses << 32 | np.arange(len(points)))
        ends = np.flatnonzero(np.diff(keys >> 32, append=2**31)) + 1
        if np.diff(ends, prepend=0).max() > _MOST_ECHOES or is_first.sum() > _MOST_CHANNELS * len(ends):
            return None
        heads = np.empty(len(points), np.int64)
        _find_heads(points, keys & 2**32 - 1, ends, heads)
        return _draws(pulses, self.seed) < self._shares(points, is_first, origin)[heads]

    def _shares(self, points: np.ndarray, is_first: np.ndarray, origin: tuple[int, int]) -> np.ndarray:
        """For each echo, the wanted pulses over those in its square. Empty spots are not part of that."""
        rows, cols = ((points[:, axis] + np.int64(origin[axis])) // self.spot for axis in (Y, X))
        rows, cols = (each - each.min() // _ALONG * _ALONG for each in (rows, cols))
        height, width = rows.max() // _ALONG + 1, cols.max() // _ALONG + 1
        spots, shape = rows * (width * _ALONG) + cols, (height, _ALONG, width, _ALONG)
        filled = np.bincount(spots, minlength=math.prod(shape)).reshape(shape) > 0
        pulses = np.bincount(spots[is_first], minlength=math.prod(shape)).reshape(shape).sum(axis=(1, 3))
        wanted = self.density * (self.spot / METRE) ** 2 * filled.sum(axis=(1, 3))
        return (wanted / np.maximum(pulses, 1))[rows // _ALONG, cols // _ALONG]


def _draws(pulses: np.ndarray, seed: int) -> np.ndarray:
    """From 0 to 1, by the mixing function of SplitMix64 (Steele et al. 2014)."""
    mixed = (pulses.view(np.uint64) + np.uint64((seed << 32) % 2**64)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ mixed >> np.uint64(shift)) * np.uint64(factor)
    return (mixed >> np.uint64(11)) * 2.0**-53


@kernel
def _find_heads(points: np.ndarray, order: np.ndarray, ends: np.ndarray, heads: np.ndarray) -> None:
    """For each echo, the earliest return nearby with its hash. Pulses far apart may share one by chance."""
    start = 0
    for end in ends:
        for at in range(start, end):
            i = head = order[at]
            for other in range(start, end):
                j = order[other]
                if max(abs(points[i, X] - points[j, X]), abs(points[i, Y] - points[j, Y])) < _REACH:
                    own = points[head, TRAITS] & 15, points[head, X], points[head, Y]
                    if (points[j, TRAITS] & 15, points[j, X], points[j, Y]) < own:
                        head = j
            heads[i] = head
        start = end
