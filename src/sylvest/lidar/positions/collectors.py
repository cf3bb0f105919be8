"""What is taken from the echoes of plots as they go by: a sample to look at, and the top of the canopy."""

from collections.abc import Iterator

import numpy as np

from sylvest.lidar.positions.matching import PIXEL
from sylvest.lidar.reading.lattice import METRE, NO_HEIGHT, X, Y, Z

VIEW_UNIT = 0.05  # metres, so that 16 bits span the largest plot
_SCRAMBLE = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9], np.uint64)


class ViewCollector:
    """Up to `most` echoes of each plot, chosen by a hash of their places, so that their order does not matter."""

    def __init__(self, centres: np.ndarray, most: int) -> None:
        """`centres` are in units, counted from the same origin as the echoes."""
        self._centres, self._most = centres, most
        self.echoes = [np.zeros((0, 3), np.int16) for _ in centres]

    def add(self, echoes: np.ndarray, ids: np.ndarray) -> None:
        for plot, places in _by_plot(echoes, ids, self._centres):
            rounded = np.rint(places / VIEW_UNIT).clip(-32767, 32767).astype(np.int16)
            held = np.vstack([self.echoes[plot], rounded])
            keys = held.astype(np.uint64) @ _SCRAMBLE
            keys = (keys ^ keys >> np.uint64(29)) * _SCRAMBLE[0]
            self.echoes[plot] = held[np.argsort(keys)[: self._most]]


class TopCollector:
    """The highest echo of each pixel around each plot, by east and north, or -inf."""

    def __init__(self, centres: np.ndarray, halves: list[int]) -> None:
        self._centres = centres
        self.canopies = [np.full((2 * half + 1, 2 * half + 1), -np.inf) for half in halves]

    def add(self, echoes: np.ndarray, ids: np.ndarray) -> None:
        for plot, places in _by_plot(echoes, ids, self._centres):
            canopy = self.canopies[plot]
            at = (np.floor(places[:, :2] / PIXEL + 0.5).astype(int) + len(canopy) // 2).clip(
                0, len(canopy) - 1
            )
            np.maximum.at(canopy, tuple(at.T), places[:, 2])


def _by_plot(echoes: np.ndarray, ids: np.ndarray, centres: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """East and north of the centre, and height, in metres. The ids are in rising order."""
    ends = np.searchsorted(ids, np.arange(len(centres) + 1))
    for plot in np.flatnonzero(np.diff(ends)).tolist():
        own = echoes[ends[plot] : ends[plot + 1], [X, Y, Z]]
        yield plot, (own[own[:, 2] != NO_HEIGHT] - [*centres[plot], 0]) / METRE
