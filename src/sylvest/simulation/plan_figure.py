"""The figure of a plan: what precision costs, and what other mixes of strips and plots would do."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sylvest.errors import InputError
from sylvest.estimation.display import GREEN, GREY, ORANGE, new_figure, style_axes
from sylvest.io.outputs import whole_file
from sylvest.simulation.costs import FEWEST_PLOTS, DesignChoices

_SE_LABEL = "Standard error, % of the mean"


def draw_plan(
    options: DesignChoices,
    table: pd.DataFrame,
    target: float | None,
    budget: float | None,
    out: str | PathLike[str] | None,
) -> Figure:
    """`table` has the best survey for each number of strips, one of which is `chosen`."""
    plan = next(table[table["chosen"]].itertuples())
    figure = new_figure(10, 4)
    left, right = figure.subplots(1, 2)
    _frontier(left, plan, options)
    _mixes(right, plan, table, target, budget)
    for axes in (left, right):
        axes.grid(color="0.92")
        axes.legend(frameon=False, fontsize=9)
    if out is not None:
        with whole_file(Path(out)) as temporary:
            figure.savefig(temporary, format=_format_of(out), dpi=150)
    return figure


def _format_of(out: str | PathLike[str]) -> str:
    kind = Path(out).suffix.lower().lstrip(".")
    if kind not in ("png", "svg", "pdf"):
        raise InputError(f"{out}: a figure is saved as .png, .svg or .pdf. Change the name's ending.")
    return kind


def _frontier(axes: Axes, plan: Any, options: DesignChoices) -> None:
    budgets = np.linspace(max(plan.cost / 5, FEWEST_PLOTS * options.plot_cost), 3 * plan.cost, 150)
    tables = [options.for_budget(budget) for budget in budgets]
    axes.plot(budgets, [table["se_percent"].min() for table in tables], color=GREEN, label="Best mix")
    alone = [table["se_percent"].iloc[0] for table in tables]
    axes.plot(budgets, alone, color=GREY, linestyle="--", label="Field plots alone")
    axes.plot(
        plan.cost, plan.se_percent, "o", color=ORANGE, label=f"{plan.strips} strips, {plan.plots:,} plots"
    )
    style_axes(axes, title="What precision costs", x="Cost", y=_SE_LABEL)
    axes.set(xlim=(0, None), ylim=(0, None))
    axes.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))


def _mixes(axes: Axes, plan: Any, table: pd.DataFrame, target: float | None, budget: float | None) -> None:
    by_target = target is not None
    column, chosen = ("cost", plan.cost) if by_target else ("se_percent", plan.se_percent)
    flown = table.query(f"strips > 0 and {column} <= {3 * chosen}")
    axes.plot(flown["strips"], flown[column], color=GREEN, label="With the best number of plots")
    axes.plot(plan.strips, chosen, "o", color=ORANGE, label="The plan")
    title = f"Surveys that reach {target:g}%" if by_target else f"Surveys that cost {budget:,.0f}"
    style_axes(axes, title=title, x="Strips flown", y="Cost" if by_target else _SE_LABEL)
    axes.set(ylim=(0, None))
    axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    if by_target:
        axes.yaxis.set_major_formatter(ticker.EngFormatter(sep=""))
