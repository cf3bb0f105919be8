"""Estimates as points with their intervals, and as notebook tables."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from sylvest.estimation.core.columns import WHOLE
from sylvest.estimation.core.intervals import CONFIDENCE, level_text
from sylvest.estimation.display import (
    GREEN,
    GREY,
    WIDTH,
    html_table,
    label,
    new_figure,
    style_axes,
    with_unit,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_ROWS = 30
MULTIPLES = ("_carbon", "_co2e", "_per_year")
"""Endings that name a multiple of another variable."""
_SHOWN = ["variable", "domain", "stratum", "estimator", "mean", "se_mean", "ci_low", "ci_high", "total"]


def headline(table: pd.DataFrame) -> pd.DataFrame:
    """The recommended rows of the whole, of each stratum and of each domain, without their crossings.

    A multiple of another of the table's variables shows only the whole.
    """
    multiples = [f"{name}{ending}" for name in table["variable"].unique() for ending in MULTIPLES]
    whole = table[["domain", "stratum"]].eq(WHOLE)
    shown = np.where(table["variable"].isin(multiples), whole.all(axis="columns"), whole.any(axis="columns"))
    return table[table["recommended"] & shown]


def of_whole(table: pd.DataFrame) -> pd.DataFrame:
    return table[(table["domain"] == WHOLE) & (table["stratum"] == WHOLE)]


def level_of(table: pd.DataFrame) -> str:
    """The confidence level of a table's intervals, as "90%". Tables of the first release have no such column."""
    return level_text(table["confidence"].iloc[0] if "confidence" in table and len(table) else CONFIDENCE)


def zone_names(table: pd.DataFrame) -> list[str]:
    pairs = zip(table["domain"], table["stratum"], strict=True)
    return [", ".join(each for each in pair if each != WHOLE) or "Whole area" for pair in pairs]


def inventory_html(table: pd.DataFrame) -> str:
    caption = f"The recommended estimates, with {level_of(table)} intervals of the means. `.table` has all rows and notes."
    return html_table(headline(table)[[*_SHOWN, "n_plots", "area_ha"]], caption)


def plot_inventory(table: pd.DataFrame, units: Mapping[str, str] | None = None) -> Figure:
    """For each variable in the rows of estimates.csv: the recommended estimates, and the estimators."""
    variables = list(table.groupby("variable", sort=False))
    heights = [_height(max(len(headline(rows)), len(of_whole(rows)))) for _, rows in variables]
    figure = new_figure(1.4 * WIDTH, sum(heights))
    panels = figure.subplots(len(variables), 2, squeeze=False, height_ratios=heights)
    for (name, rows), (left, right) in zip(variables, panels, strict=True):
        zones, quantity = headline(rows), with_unit(str(name), (units or {}).get(str(name), ""))
        _draw_intervals(left, zones.assign(name=zone_names(zones)), "Recommended estimates", quantity)
        _draw_estimators(right, rows, "Estimators of the whole area", quantity)
    return figure


def plot_estimators(table: pd.DataFrame, quantity: str) -> Figure:
    """Every estimator's mean of the whole area, from one variable's rows."""
    figure = new_figure(WIDTH, _height(len(of_whole(table))) - 0.3)
    _draw_estimators(figure.subplots(), table, "", quantity)
    return figure


def plot_estimate(values: pd.DataFrame) -> Figure:
    rows = values.rename(columns={"value": "mean"}).assign(name=values.index)
    figure = new_figure(WIDTH, _height(len(rows)))
    _draw_intervals(figure.subplots(), rows, "Estimates", "Value")
    return figure


def _height(rows: int) -> float:
    return 1.0 + 0.22 * min(rows, MOST_ROWS)


def _draw_estimators(axes: Axes, table: pd.DataFrame, title: str, quantity: str) -> None:
    rows = of_whole(table)
    _draw_intervals(axes, rows.assign(name=rows["estimator"]), title, quantity)
    for mean in rows.loc[rows["recommended"], "mean"].dropna():
        axes.axvline(mean, color=GREEN, linewidth=0.6, linestyle=(0, (4, 3)), zorder=1)


def _draw_intervals(axes: Axes, rows: pd.DataFrame, title: str, quantity: str) -> None:
    """Rows that are not `recommended` are grey, and a mean without an interval is hollow."""
    if len(rows) > MOST_ROWS:
        title, rows = f"{title}: the first {MOST_ROWS} of {len(rows):,}", rows[:MOST_ROWS]
    at = np.arange(len(rows))
    colours = np.where(rows.get("recommended", np.ones(len(rows), bool)), GREEN, GREY)
    faces = np.where(rows["ci_low"].notna(), colours, "white")
    axes.hlines(at, rows["ci_low"], rows["ci_high"], colors=list(colours), linewidth=2)
    axes.scatter(rows["mean"], at, s=34, facecolors=list(faces), edgecolors=list(colours), zorder=3)
    axes.set_yticks(at, [label(name) for name in rows["name"]])
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.grid(axis="x", color="0.92")
    axes.locator_params(axis="x", nbins=6)
    style_axes(axes, title=title, x=f"{quantity}, with {level_of(rows)} interval")
    axes.tick_params(axis="y", length=0)
