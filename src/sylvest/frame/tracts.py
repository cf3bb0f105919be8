"""Tracts: clusters of plots that are placed together."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import pdist

from sylvest.errors import InputError

MOST_PLOTS = 1000


@dataclass(frozen=True)
class Tract:
    """The layout of a cluster of plots.

    Args:
        offsets: Where the plots lie, in metres east and north of the tract's centre.

    >>> sv.Tract.square(4, spacing=100).offsets
    ((-50.0, -50.0), (-50.0, 50.0), (50.0, 50.0), (50.0, -50.0))
    """

    offsets: tuple[tuple[float, float], ...] = ((0.0, 0.0),)

    def __post_init__(self) -> None:
        try:
            offsets = tuple((float(east), float(north)) for east, north in self.offsets)
        except (TypeError, ValueError):
            offsets = ()
        if not 0 < len(offsets) <= MOST_PLOTS or not np.isfinite(offsets).all():
            raise InputError(
                f"A tract needs from 1 to {MOST_PLOTS} offsets, each a pair (east, north) in metres."
            )
        if len(set(offsets)) < len(offsets):
            raise InputError("Two plots of the tract have the same offset. Remove one.")
        object.__setattr__(self, "offsets", offsets)

    @classmethod
    def square(cls, plots: int, *, spacing: float) -> Tract:
        """So many `plots`, `spacing` metres apart around a square, clockwise from its south-west corner."""
        half = _steps(plots, spacing)[-1] / 8 + spacing / 8
        if plots % 4:
            raise InputError(f"A square tract needs a multiple of 4 plots, not {plots}.")
        along = np.arange(plots // 4) * spacing - half
        west, north = [(-half, step) for step in along], [(step, half) for step in along]
        return cls((*west, *north, *((-x, -y) for x, y in west + north)))

    @classmethod
    def line(cls, plots: int, *, spacing: float) -> Tract:
        """So many `plots`, `spacing` metres apart from south to north."""
        steps = _steps(plots, spacing)
        return cls(tuple((0.0, step) for step in steps - steps.mean()))

    @classmethod
    def ell(cls, plots: int, *, spacing: float) -> Tract:
        """So many `plots`, `spacing` metres apart: south to the corner, which is the centre, and then east."""
        steps = _steps(plots, spacing) - plots // 2 * spacing
        return cls(tuple((max(step, 0), max(0 - step, 0)) for step in steps))

    def __len__(self) -> int:
        return len(self.offsets)

    @property
    def least_distance(self) -> float:
        """Between two of its plots."""
        return float(pdist(self.offsets).min(initial=math.inf))

    def plots(self, centres: NDArray[np.float64]) -> NDArray[np.float64]:
        """The x and y of the plots, shaped (tracts, plots, 2)."""
        return centres[:, None, :] + np.array(self.offsets)

    def centred_on_a_plot(self) -> Tract:
        """The same layout, placed by the plot that is nearest to the centre."""
        offsets = np.array(self.offsets)
        return Tract(tuple(offsets - offsets[np.hypot(*offsets.T).argmin()]))


def _steps(plots: int, spacing: float) -> NDArray[np.float64]:
    if not (1 <= plots <= MOST_PLOTS and plots == int(plots) and 0 < spacing < math.inf):
        raise InputError(
            f"A tract needs from 1 to {MOST_PLOTS} plots and a positive spacing, not {plots} and {spacing}."
        )
    return np.arange(plots, dtype=np.float64) * spacing
