"""The cheapest mix of strips and plots, given how the variance falls with each."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import optimize

from sylvest.errors import InputError

FEWEST_STRIPS = 6
FEWEST_PLOTS = 30
"""Smaller surveys are not offered: their standard errors are too unsteady to plan by."""


@dataclass(frozen=True)
class Precision:
    """The squared standard error, in % of the mean, of a survey with m of M strips and n plots.

    It is a f + b f² + c / n + d / n², where f = 1/m − 1/M. Sampling theory gives a and c; b allows for the gain
    from systematic strips, and d for the error of a model fitted to few plots. With no strips it is `field` / n.
    """

    population: int
    coefficients: NDArray[np.float64]
    field: float

    @classmethod
    def fit(
        cls, strips: ArrayLike, plots: ArrayLike, se: ArrayLike, *, population: int, field: float
    ) -> Precision:
        """From the standard errors of some pilot designs, each counting by its relative misfit."""
        terms = _terms(strips, plots, population) / np.asarray(se)[:, None] ** 2
        scale = np.maximum(terms.max(axis=0), 1e-300)
        return cls(population, optimize.nnls(terms / scale, np.ones(len(terms)))[0] / scale, field)

    def se(self, strips: ArrayLike, plots: ArrayLike) -> NDArray[np.float64]:
        flown = _terms(np.maximum(strips, 1), plots, self.population) @ self.coefficients
        return np.sqrt(np.where(np.asarray(strips) > 0, flown, self.field / np.asarray(plots)))


def _terms(strips: ArrayLike, plots: ArrayLike, population: int) -> NDArray[np.float64]:
    unflown, each = np.broadcast_arrays(1 / np.asarray(strips) - 1 / population, 1 / np.asarray(plots))
    return np.stack([unflown, unflown**2, each, each**2], axis=-1)


@dataclass(frozen=True)
class DesignChoices:
    """All the surveys to choose among. One of 0 strips has field plots alone."""

    precision: Precision
    plot_cost: float
    strip_cost: float
    max_plots: int
    room: NDArray[np.int64]
    """The cells in the 1, 2, ... shortest strips: the most plots that so many strips are sure to hold."""

    @property
    def strips(self) -> NDArray[np.int64]:
        population = self.precision.population
        return np.array([0, *range(min(FEWEST_STRIPS, population), population + 1)])

    @property
    def most_plots(self) -> NDArray[np.int64]:
        return np.minimum(self.room[self.strips - 1], self.max_plots)

    def for_budget(self, budget: float) -> pd.DataFrame:
        """For each number of strips that the budget allows, the most plots that it still buys."""
        plots = np.floor((budget - self.strips * self.strip_cost) / self.plot_cost + 1e-9)
        table = self._table(np.clip(plots, 1, self.most_plots).astype(int))
        return table[table["plots"] >= FEWEST_PLOTS]

    def for_target(self, target: float) -> pd.DataFrame:
        """For each number of strips that can reach the target, the fewest plots that do."""
        low, high = np.minimum(FEWEST_PLOTS, self.most_plots), self.most_plots
        while (low < high).any():
            middle = (low + high) // 2
            enough = self.precision.se(self.strips, middle) <= target
            low, high = np.where(enough, low, np.minimum(middle + 1, high)), np.where(enough, middle, high)
        table = self._table(high)
        return table[table["se_percent"] <= target]

    def best(self, *, target: float | None, budget: float | None) -> pd.Series:
        """The cheapest survey that reaches the target; or without one, the most precise within the budget."""
        if target is None:
            return self._most_precise(budget or math.inf)
        reaching = self.for_target(target)
        if reaching.empty:
            limit = self._table(self.most_plots)["se_percent"].min()
            raise InputError(
                f"No budget reaches a standard error of {target:g}%: the whole area flown and {self.max_plots:,} "
                f"plots give {limit:.2g}%. Raise the target, allow more plots (`max_plots`), or find a better model."
            )
        cheapest = reaching.sort_values(["cost", "se_percent"]).iloc[0]
        if budget is not None and cheapest["cost"] > budget:
            raise InputError(
                f"A standard error of {target:g}% costs at least {cheapest['cost']:,.0f}, but the budget is "
                f"{budget:,.0f}, which buys {self._most_precise(budget)['se_percent']:.2g}%. Raise one of them."
            )
        return cheapest

    def _most_precise(self, budget: float) -> pd.Series:
        affordable = self.for_budget(budget)
        if affordable.empty:
            raise InputError(
                f"A budget of {budget:,.0f} does not buy the smallest survey, {FEWEST_PLOTS} plots and no "
                f"flying. Raise it to at least {FEWEST_PLOTS * self.plot_cost:,.0f}."
            )
        return affordable.sort_values(["se_percent", "cost"]).iloc[0]

    def _table(self, plots: NDArray[np.int64]) -> pd.DataFrame:
        cost = self.strips * self.strip_cost + plots * self.plot_cost
        se = self.precision.se(self.strips, plots)
        return pd.DataFrame({"strips": self.strips, "plots": plots, "cost": cost, "se_percent": se})
