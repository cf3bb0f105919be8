"""The carbon pools as the report shows them, and the figure of their error budget."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sylvest.estimation.carbon.budget import SOURCES
from sylvest.estimation.display import WIDTH, label, new_figure, style_axes
from sylvest.estimation.figures import headline, of_whole, zone_names
from sylvest.report.quantities import Quantity, percent
from sylvest.report.results import Results, plain_notes
from sylvest.report.zone_tables import MOST_ZONES

MOST_BARS = 12
# The words for each source, and what would shrink it.
ADVICE = {
    "strips": ("Which strips were flown, or first-phase points drawn", "More strips or points"),
    "plots": ("Which plots were measured", "More plots, or better predictions"),
    "model": ("The model that predicts the cells", "More plots"),
    "allometry": ("The trees' equations", "Better equations. More plots do little"),
    "measurement": (
        "The height curve, and single trees: their scatter, sizes and wood densities",
        "More plots, or more measured heights",
    ),
    "factors": ("The factors and stated pools", "Better factors. More plots do nothing"),
}
_COLOURS = dict(zip(SOURCES, ("#56b4e9", "#1b6b4a", "#8a8f8c", "#e69f00", "#cc79a7", "#0b4f8a"), strict=True))


@dataclass(frozen=True)
class CarbonRow:
    name: str
    row: pd.Series
    quantity: Quantity

    @property
    def uncertainty(self) -> float:
        """Half of the interval, over the estimate."""
        return (self.row["ci_high"] - self.row["ci_low"]) / 2 / (abs(self.row["mean"]) or np.nan)


@dataclass(frozen=True)
class BudgetRow:
    name: str
    source: str
    cure: str
    se: float  # NaN where it is not included
    share: float


@dataclass(frozen=True)
class CarbonTables:
    pools: list[CarbonRow]
    zones: list[CarbonRow]  # of the total
    notes: list[str]
    total: CarbonRow
    budget: list[BudgetRow]


def carbon_tables(results: Results) -> CarbonTables | None:
    if (table := results.carbon) is None:
        return None
    pools = {
        row["variable"]: CarbonRow(row["variable"], row, Quantity.of(row, row["unit"], is_share=False))
        for _, row in of_whole(table).iterrows()
    }
    total = pools[_total(results)]
    parts = headline(table[table["variable"] == total.name])[1 : MOST_ZONES + 1]
    zones = [
        CarbonRow(n, row, total.quantity)
        for n, (_, row) in zip(zone_names(parts), parts.iterrows(), strict=True)
    ]
    se = _budget(results).get((total.name, "all", "all"), pd.Series(np.nan, SOURCES))
    return CarbonTables(
        list(pools.values()),
        zones,
        plain_notes(total.row["notes"]),
        total,
        [
            BudgetRow(name, *ADVICE[name], se[name], se[name] ** 2 / ((se**2).sum() or np.nan))
            for name in SOURCES
            if pd.notna(se[name]) or name in SOURCES[3:]
        ],
    )


def has_budget(results: Results) -> bool:
    return results.carbon is not None and (_total(results), "all", "all") in _budget(results)


def plot_budget(results: Results) -> Figure:
    """Each source's share of the variance: of the whole area's pools, and then of the total in its zones."""
    assert results.carbon is not None
    table, budget, total = results.carbon, _budget(results), _total(results)
    pools = of_whole(table[~table["variable"].str.startswith("total_co2e")])
    if len(pools) > MOST_BARS:
        pools = pools[pools["variable"].str.startswith("total")][:MOST_BARS]
    zones = headline(table[table["variable"] == total])[1 : MOST_BARS + 1]
    panels = [
        ("The whole area", pools, list(pools["variable"])),
        (f"{total}, by zone", zones, zone_names(zones)),
    ]
    panels = [each for each in panels if len(each[1])]
    heights = [0.55 + 0.24 * len(rows) for _, rows, _ in panels]
    figure, marks = new_figure(WIDTH, sum(heights) + 0.7), {}
    grid = figure.subplots(len(panels), squeeze=False, sharex=True, height_ratios=heights)[:, 0]
    for axes, (title, rows, names) in zip(grid, panels, strict=True):
        keys = zip(rows["variable"], rows["domain"], rows["stratum"], strict=True)
        squares = pd.DataFrame([budget.get(key, pd.Series(np.nan, SOURCES)) for key in keys]) ** 2
        shares, at = 100 * squares.div(squares.sum(axis=1), axis=0).fillna(0), np.arange(len(rows))
        for source in shares.columns[shares.any()]:
            left = shares.cumsum(axis=1)[source] - shares[source]
            marks[source] = axes.barh(at, shares[source], 0.72, left, color=_COLOURS[source])
        for place, error in enumerate(rows["se_mean"] / rows["mean"].abs()):
            axes.text(
                101.5, place, percent(error if np.isfinite(error) else None, 1), va="center", fontsize=8.5
            )
        axes.text(101.5, -0.85, "std. error", va="center", fontsize=8.5, color="0.35")
        axes.set_yticks(at, [label(name) for name in names])
        axes.set(xlim=(0, 100), ylim=(len(rows) - 0.4, -0.6))
        style_axes(axes, title=title, x="Share of the variance, %" if axes is grid[-1] else "")
        axes.tick_params(axis="y", length=0)
    shown = [source for source in SOURCES if source in marks]
    figure.legend(
        [marks[each] for each in shown],
        shown,
        loc="outside lower center",
        ncols=6,
        frameon=False,
        fontsize=8.5,
    )
    return figure


def _total(results: Results) -> str:
    """Of several dates, that of the whole change."""
    return "total_carbon" + "_change" * ("_change" in results.record["carbon"]["of"])


def _budget(results: Results) -> dict[tuple[str, ...], pd.Series]:
    """The standard errors by source, of the rows that the report can show."""
    assert results.carbon is not None
    keys = ["variable", "domain", "stratum"]
    shown = headline(results.carbon).groupby("variable").head(MOST_ZONES + 1)[keys]
    wide = results.budget.merge(shown).pivot(index=keys, columns="source", values="se")
    return dict(wide.reindex(columns=list(SOURCES)).iterrows())
