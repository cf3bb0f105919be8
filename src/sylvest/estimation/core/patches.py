"""Where areas lie, as a few small patches each."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class Patches:
    """Each patch's `area`, its centre, its `weight` in the area's mean, and the mean square of its radius."""

    area: np.ndarray
    places: np.ndarray  # patches × 2
    weight: np.ndarray
    spread: np.ndarray

    @classmethod
    def of_squares(cls, area: np.ndarray, places: np.ndarray, sizes: np.ndarray) -> Patches:
        """From each one's size in m². Their order is scattered, and follows from their places alone."""
        x, y = np.floor(places + 0.3183).astype(np.int64).view(np.uint64).T
        key = (x * np.uint64(0x9E3779B97F4A7C15) + y) * np.uint64(0xC2B2AE3D27D4EB4F)
        order = np.argsort((key ^ (key >> np.uint64(29))) * np.uint64(0x165667B19E3779F9), kind="stable")
        return cls(area, places, sizes / np.bincount(area, sizes)[area], sizes / 6).take(order)

    def take(self, at: np.ndarray | slice) -> Patches:
        return Patches(self.area[at], self.places[at], self.weight[at], self.spread[at])

    def of(self, area: np.ndarray) -> Patches:
        """As parts of other areas, and in the order of those."""
        return replace(self, area=area).take(np.argsort(area, kind="stable"))

    def between(self, start: int, stop: int) -> Patches:
        """Of patches in order, those of some areas, which are numbered anew from 0."""
        part = self.take(slice(*np.searchsorted(self.area, [start, stop])))
        return replace(part, area=part.area - start)
