"""Where stands lie: among the plots, and in their groups."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sylvest.estimation.core.patches import Patches
from sylvest.estimation.core.scores import sums_by


@dataclass(frozen=True, eq=False)
class StandLayout:
    """`plot` and `stand` pair each stand with the plots in it. Stands may overlap, and so share plots."""

    areas: np.ndarray  # m²
    cell_area: float
    patches: Patches
    group: np.ndarray  # of each stand, and -1 for none
    places: np.ndarray  # plots × 2
    plot: np.ndarray
    stand: np.ndarray

    @property
    def groups(self) -> int:
        return int(self.group.max()) + 1

    @property
    def plots_in_groups(self) -> tuple[np.ndarray, np.ndarray]:
        """Each pair of a plot and a group that holds it, once."""
        pairs = np.column_stack([self.plot, self.group[self.stand]])
        plot, group = np.unique(pairs[pairs[:, 1] >= 0], axis=0).T
        return plot, group

    @property
    def plot_counts(self) -> np.ndarray:
        """Of the stands, and then of the groups."""
        return np.bincount(
            np.concatenate([self.stand, len(self.areas) + self.plots_in_groups[1]]),
            minlength=len(self.areas) + self.groups,
        )

    def by_group(self, values: np.ndarray) -> np.ndarray:
        """The sums of the stands' values."""
        return sums_by(self.group + 1, values, self.groups + 1)[1:]

    def and_groups(self, values: np.ndarray) -> np.ndarray:
        """The stands' values, and then their sums by group."""
        return np.concatenate([values, self.by_group(values)])

    def of_plots(self, used: np.ndarray) -> StandLayout:
        kept, number = used[self.plot], np.cumsum(used) - 1
        return replace(self, places=self.places[used], plot=number[self.plot[kept]], stand=self.stand[kept])
