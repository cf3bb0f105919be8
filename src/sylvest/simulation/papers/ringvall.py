"""Ringvall et al. (2016), Tables 2 and 3: three estimators for strips of unequal length."""

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from sylvest.simulation.design import Design
from sylvest.simulation.monte_carlo import Progress
from sylvest.simulation.papers.comparison import Comparison
from sylvest.simulation.papers.hedmark import FORMULA, UNITS, hedmark
from sylvest.simulation.study import simulate

ESTIMATORS = ("two_stage", "ratio", "poststratified")
PLOTS = {104: 2487, 52: 1290, 26: 874}

# Mg/ha, by strips flown and estimator.
_FIGURES = ("bias", "se_observed", "se_estimated", "se_spread")
_TABLE_2 = {
    104: [(-0.010, 1.590, 1.561, 0.110), (0.006, 1.142, 1.130, 0.105), (0.006, 0.500, 0.503, 0.055)],
    52: [(0.023, 2.363, 2.431, 0.230), (-0.002, 1.660, 1.670, 0.329), (0.044, 0.749, 0.741, 0.178)],
    26: [(0.221, 2.807, 2.866, 0.350), (0.049, 2.122, 2.057, 0.630), (0.073, 0.935, 0.908, 0.319)],
}
# Observed and estimated standard errors in each unit, with 52 strips.
_TABLE_3 = {
    "two_stage": [(6.13, 6.30), (7.87, 7.59), (13.56, 14.36), (12.25, 12.44)],
    "ratio": [(0.97, 1.00), (1.71, 1.68), (2.43, 2.43), (1.50, 1.46)],
}


def ringvall(
    *,
    repeats: int = 1000,
    seed: int = 0,
    workers: int | None = 1,
    progress: Progress | None = None,
    strip_rows: int = 32,
) -> pd.DataFrame:
    """The paper's random strips; then systematic strips, under each of the two variance formulas."""
    population = hedmark(strip_rows=strip_rows, seed=seed)
    rows: list[Comparison] = []
    designs = [Design(strips=strips, plots=plots, weighting="strip") for strips, plots in PLOTS.items()]
    designs += [
        Design(strips=52, plots=PLOTS[52], strip_design="systematic", analysed_as=kind, weighting="strip")
        for kind in ("random", "systematic")
    ]
    for number, design in enumerate(designs, start=1):
        options: dict[str, Any] = {"repeats": repeats, "seed": seed, "workers": workers}
        table = simulate(population, design, formula=FORMULA, link="log", estimators=ESTIMATORS, **options)
        rows += _compare(table.set_index(["estimator", "stratum"]), design)
        if progress:
            progress(number, len(designs))
    return pd.DataFrame(rows).drop(columns="z").sort_values("table", kind="stable", ignore_index=True)


def _compare(table: pd.DataFrame, design: Design) -> Iterator[Comparison]:
    def compared(name: str, case: str, row: pd.Series, published: dict[str, float]) -> Iterator[Comparison]:
        for figure, paper in published.items():
            yield Comparison(name, case, figure, paper, row[figure], row[f"{figure}_mc"])

    for estimator, figures in zip(ESTIMATORS, _TABLE_2[design.strips or 0], strict=True):
        whole = table.loc[estimator, "all"]
        if design.analysed_as:
            unpublished = dict.fromkeys(("se_observed", "se_estimated", "coverage"), math.nan)
            yield from compared(
                "systematic", f"{estimator}, {design.analysed_as} formula", whole, unpublished
            )
            continue
        published = dict(zip(_FIGURES, figures, strict=True), coverage=math.nan)
        yield from compared("2", f"{estimator}, m = {design.strips}", whole, published)
        if design.strips == 52 and estimator in _TABLE_3:
            for unit, errors in zip(UNITS.index, _TABLE_3[estimator], strict=True):
                published = dict(zip(_FIGURES[1:3], errors, strict=True))
                yield from compared("3", f"{estimator}, {unit}", table.loc[estimator, unit], published)
