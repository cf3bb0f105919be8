"""A survey of several dates in words, and its stocks as a figure."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from sylvest.estimation.display import GREEN, GREY, WIDTH, label, new_figure, style_axes, with_unit
from sylvest.report.quantities import series
from sylvest.report.results import Results


def series_rows(results: Results) -> dict[str, dict[str, str]]:
    """For each variable of the survey file, those that it gives, with what each one is."""
    if not (record := results.record.get("series")):
        return {}
    endings = {date: f"At {date}" for date in record["dates"]}
    whole, *steps = ((ending, f"Change from {a} to {b}") for ending, (a, b) in record["periods"].items())
    endings |= dict([*steps, whole]) | {"trend": "Trend: the yearly slope of a line through the dates"}
    return {name: {f"{name}_{end}": words for end, words in endings.items()} for name in record["variables"]}


def series_methods(results: Results) -> Iterator[str]:
    if not (record := results.record.get("series")):
        return
    yield "Each date was estimated as a survey of its own, with its own models."
    order = list(record["dates"])
    shared = [
        f"{each['plots']:,} between {each['first']} and {each['second']}"
        for each in record["shared_plots"]
        if order.index(each["second"]) - order.index(each["first"]) in (1, len(order) - 1)
    ]
    yield f"The plots in common number {series(shared)}."
    is_local = any(each["design"] != "random" for each in record["dates"].values())
    yield (
        "Each change is the difference of two stocks, and the trend is the least-squares slope of the stocks on "
        "the years. Their variances include the covariance between dates, estimated from the plots in common"
        f"{' by local means' * is_local} (Zhao 2021)."
    )


def plot_series(results: Results, variable: str) -> Figure:
    """The whole area's stock at each date with its interval, and the line of the trend."""
    dates: dict[str, Any] = results.record["series"]["dates"]
    names, years = [f"{variable}_{date}" for date in dates], np.array([e["year"] for e in dates.values()])
    quantity = results.quantities[names[0]]
    mean, low, high = (
        quantity.scale * np.array([results.best[name][key] for name in names], float)
        for key in ("mean", "ci_low", "ci_high")
    )
    slope = quantity.scale * results.best[f"{variable}_trend"]["mean"]
    figure = new_figure(WIDTH, 2.8)
    axes = figure.subplots()
    axes.plot(years, mean.mean() + slope * (years - years.mean()), color=GREY, linestyle="--", label="Trend")
    axes.vlines(years, low, high, color=GREEN, linewidth=2)
    axes.plot(years, mean, "o-", color=GREEN, linewidth=0.8, label=f"Estimate, with {results.level} interval")
    axes.set_xticks(years, [label(date, 12) for date in dates], rotation=90 * (len(dates) > 10))
    axes.grid(axis="y", color="0.92")
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=8.5)
    style_axes(axes, y=with_unit(variable, quantity.unit))
    return figure
