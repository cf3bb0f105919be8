"""Planning a survey: the cheapest strips and plots for a precision, or the most precise for a budget."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sylvest.errors import InputError
from sylvest.models.model import Model
from sylvest.simulation.costs import FEWEST_PLOTS, FEWEST_STRIPS, DesignChoices, Precision
from sylvest.simulation.design import Design
from sylvest.simulation.monte_carlo import Progress
from sylvest.simulation.populations.model import PopulationModel
from sylvest.simulation.populations.population import Population
from sylvest.simulation.study import simulate
from sylvest.simulation.trial import RECOMMENDED

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PILOT_SHARE = 0.1


@dataclass(frozen=True, repr=False)
class Plan:
    """The survey that `plan` chose. `check` is the row of a fresh simulation of this very design.

    Attributes:
        strips, plots: How many of each. No strips means field plots alone.
        flown_km, cost: The length of the strips, and the cost of them and of the plots.
        se_percent: The standard error that it can expect to report, in % of the mean.
        table: The best survey for each number of strips.
    """

    strips: int
    plots: int
    flown_km: float
    cost: float
    se_percent: float
    check: pd.Series
    table: pd.DataFrame
    options: DesignChoices
    target: float | None
    budget: float | None

    def __repr__(self) -> str:
        scale, check = 100 / abs(self.check["truth"]), self.check
        flight = f"Fly {self.strips} of {self.options.precision.population} strips ({self.flown_km:,.0f} km)"
        return (
            f"{flight if self.strips else 'Fly nothing,'} and measure {self.plots:,} plots: "
            f"cost {self.cost:,.0f}, standard error {self.se_percent:.2f}% of the mean.\n"
            f"Simulated {check['repeats']:,} times, this survey reported {check['se_estimated'] * scale:.2f}%, "
            f"its true error was {check['se_observed'] * scale:.2f}% ± {check['se_observed_mc'] * scale:.2f}, "
            f"and its interval covered {check['coverage']:.1%}."
        )

    def plot(self, out: str | PathLike[str] | None = None) -> Figure:
        """The figure of cost and precision, also saved if `out` names a .png, .svg or .pdf file."""
        from sylvest.simulation.plan_figure import draw_plan

        return draw_plan(self.options, self.table, self.target, self.budget, out)


def plan(
    population: Population | PopulationModel,
    *,
    formula: str | Model,
    plot_cost: float,
    km_cost: float,
    target: float | None = None,
    budget: float | None = None,
    link: str = "identity",
    baseline: str | Model | None = None,
    strip_design: str = "systematic",
    max_plots: int = 5000,
    repeats: int = 500,
    seed: int = 0,
    workers: int | None = 1,
    progress: Progress | None = None,
) -> Plan:
    """The cheapest survey whose standard error for the whole area is `target` percent of the mean.

    Given only a `budget`, the most precise survey that it buys. Costs are per plot and per kilometre flown over
    the area, in any one currency. The population must be cut into strips.
    """
    check_amounts(plot_cost=plot_cost, km_cost=km_cost, target=target, budget=budget)
    layout = population.layout
    if layout.strip_rows is None:
        raise InputError("A plan needs the width of the strips that could be flown. Give `width` in metres.")
    sizes = np.sort(np.diff(layout.strip_starts))
    most = min(max_plots, len(layout.position) // 4)
    if most < FEWEST_PLOTS or len(sizes) < FEWEST_STRIPS:
        raise InputError(
            f"A plan needs room for {FEWEST_PLOTS} plots and {FEWEST_STRIPS} strips, but there is room for "
            f"{most} and {len(sizes)}. Raise `max_plots`, or use narrower strips."
        )

    def study(strips: int, plots: int, count: int, start: int) -> pd.Series:
        design = Design(plots=plots, strips=strips or None, strip_design=strip_design)
        models: dict[str, Any] = {"formula": formula, "link": link, "baseline": baseline} if strips else {}
        names = ["ratio"] * bool(strips) + ["poststratified"] * (len(layout.stratum_names) > 1)
        running: dict[str, Any] = {"repeats": count, "seed": start, "workers": workers}
        table = simulate(population, design, estimators=names or ["field"], **models, **running)
        if (rows := table[table["estimator"] == RECOMMENDED]).empty:
            raise InputError(
                f"None of {count} simulated surveys with {strips} strips and {plots} plots gave an estimate. "
                "Raise `repeats`."
            )
        return rows.iloc[0]

    pilot_repeats = max(round(_PILOT_SHARE * repeats), 2)
    precision = _pilot(lambda m, n: study(m, n, pilot_repeats, seed), sizes, most, progress)
    km = sizes.mean() / layout.strip_rows * layout.cell_size / 1000
    options = DesignChoices(precision, plot_cost, km_cost * km, most, np.cumsum(sizes))
    best = options.best(target=target, budget=budget)
    strips, plots = int(best["strips"]), int(best["plots"])
    others = options.for_budget(budget or math.inf) if target is None else options.for_target(target)
    others = others.reset_index(drop=True)
    others["flown_km"], others["chosen"] = others["strips"] * km, others["strips"] == strips
    check = study(strips, plots, repeats, seed + 1)
    return Plan(
        strips, plots, strips * km, best["cost"], best["se_percent"], check, others, options, target, budget
    )


def _pilot(
    study: Callable[[int, int], pd.Series], sizes: np.ndarray, most: int, progress: Progress | None
) -> Precision:
    """Simulate designs from the smallest to the largest, and fit the curve of their standard errors."""
    designs = {(0, min(200, most))}
    for strips, plots in product(np.geomspace(FEWEST_STRIPS, len(sizes), 5), (50, 200, 800)):
        designs.add((round(strips), max(FEWEST_PLOTS, min(plots, most, sizes[: round(strips)].sum()))))
    rows = []
    for done, (strips, plots) in enumerate(sorted(designs), start=1):
        row = study(strips, int(plots))
        if abs(row["truth"]) < 1e-12:
            raise InputError(
                "The population's mean is 0, so a standard error in percent of it has no meaning."
            )
        rows.append(
            (strips, plots, 100 * math.hypot(row["se_estimated"], row["se_spread"]) / abs(row["truth"]))
        )
        if progress:
            progress(done, len(designs))
    (_, plots, field), *flown = rows
    return Precision.fit(*zip(*flown, strict=True), population=len(sizes), field=plots * field**2)


def check_amounts(**amounts: float | None) -> None:
    if amounts["target"] is None and amounts["budget"] is None:
        raise InputError("Give a `target` (a standard error in percent of the mean), a `budget`, or both.")
    for name, amount in amounts.items():
        if amount is not None and not (0 < amount < math.inf or (amount == 0 and name == "km_cost")):
            raise InputError(f"`{name}` is {amount:g}, but must be a positive number.")
