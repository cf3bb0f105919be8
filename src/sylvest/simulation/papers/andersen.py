"""Andersen (2019), Tables 7.3 to 7.8: plots with radar wall to wall and LiDAR on a sample of points."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd
from scipy import stats

from sylvest.simulation.design import Design
from sylvest.simulation.monte_carlo import Progress
from sylvest.simulation.papers.comparison import Comparison
from sylvest.simulation.populations.copula import copula
from sylvest.simulation.populations.fields import Patchiness
from sylvest.simulation.populations.population import Population, copula_population
from sylvest.simulation.study import simulate

FORMULA = "agb ~ radar"

_CORRELATION = [[1, 0.88, 0.66, 0.36], [0.88, 1, 0.56, 0.30], [0.66, 0.56, 1, 0.15], [0.36, 0.30, 0.15, 1]]
_PLOTS, _POINTS = (25, 50, 100, 200), (250, 500, 1000, 2000)

# Bias, standard error and coverage in percent, for each number of plots or of points.
_TABLE_3 = [(0.4, 20.1, 92.1), (-0.3, 15.1, 92.4), (-0.3, 10.6, 93.2), (0.4, 7.0, 95.2)]
_TABLE_4 = [(0.0, 19.2, 91.5), (-0.5, 13.3, 94.7), (0.2, 9.8, 93.1), (0.3, 6.7, 94.2)]
_TABLE_5 = [(0.3, 16.1, 90.6), (0.4, 11.5, 92.7), (-0.1, 7.8, 93.5), (0.1, 5.5, 94.4)]
_TABLE_6 = {"model_assisted": (0.5, 11.3, 96.8), "model_based": (28.2, 9.2, 39.1)}
_TABLE_7 = [
    [(0.5, 11.0, 91.3), (0.0, 10.8, 89.0), (0.5, 10.8, 89.0), (0.4, 10.3, 89.6)],
    [(-0.2, 8.3, 91.5), (-0.1, 7.6, 92.8), (0.5, 7.4, 92.0), (0.0, 7.7, 89.9)],
    [(0.2, 6.5, 93.3), (0.0, 5.7, 94.3), (0.4, 5.3, 94.0), (0.0, 5.1, 93.5)],
    [(0.0, 5.4, 93.7), (0.0, 4.4, 95.2), (0.1, 4.0, 94.4), (-0.1, 3.6, 95.2)],
]
_TABLE_8 = {
    "two_phase": [(-0.4, 8.2, 95.6), (-0.2, 7.8, 96.0), (-0.1, 7.6, 95.6), (0.1, 7.3, 95.7)],
    "hierarchical": [(10.8, 7.8, 85.7), (11.2, 7.1, 82.9), (10.7, 7.1, 82.8), (11.5, 6.5, 81.1)],
}


class _Case(NamedTuple):
    design: Design
    models: dict[str, Any]
    published: dict[str, tuple[str, tuple[float, float, float]]]
    """By estimator: the table, and its three figures."""


def alaska(*, seed: int = 0) -> Population:
    """The paper's population. It gives no forest share, so that is a half; and no means, which do not matter."""
    marginals = {"agb": stats.expon(scale=50), "lidar": stats.expon(), "radar": stats.expon()}
    joined = copula(marginals | {"forest": stats.bernoulli(0.5)}, _CORRELATION)
    return copula_population(
        joined, response="agb", strata="forest", patchiness=Patchiness(1, 200), seed=seed
    )


def andersen(
    *, repeats: int = 1000, seed: int = 0, workers: int | None = 1, progress: Progress | None = None
) -> pd.DataFrame:
    """Every figure of the six tables, with the paper's variance estimators."""
    population, cases, rows = alaska(seed=seed), list(_cases()), []
    for number, case in enumerate(cases, start=1):
        table = simulate(
            population,
            case.design,
            **case.models,
            estimators=list(case.published),
            variance="residual",
            repeats=repeats,
            seed=1000 * seed + number,
            workers=workers,
        )
        whole = table[table["stratum"] == "all"].set_index("estimator")
        size = f"n = {case.design.plots}" + (f", n₁ = {case.design.points}" if case.design.points else "")
        for estimator, (name, published) in case.published.items():
            for figure, paper, ours in zip(
                _FIGURES, published, _percentages(whole.loc[estimator]), strict=True
            ):
                row = Comparison(name, f"{estimator}, {size}", figure, paper, *ours)
                rows.append(row.tested(repeats=repeats, paper_repeats=1000, rounding=0.1))
        if progress:
            progress(number, len(cases))
    return pd.DataFrame(rows).sort_values("table", kind="stable", ignore_index=True)


_FIGURES = ("bias %", "se %", "coverage %")


def _percentages(row: pd.Series) -> list[tuple[float, float]]:
    # The paper's standard error is relative to the mean estimate, not to the truth (eq. 7.6).
    bases = {"bias": row["truth"], "se_observed": row["truth"] + row["bias"], "coverage": 1.0}
    return [(100 * row[name] / base, 100 * row[f"{name}_mc"] / base) for name, base in bases.items()]


def _cases() -> Iterator[_Case]:
    radar, both = {"formula": FORMULA}, {"formula": "agb ~ lidar", "baseline": FORMULA}
    in_forest = {"fit_in": "1"}
    for i, n in enumerate(_PLOTS):
        yield _Case(
            Design(plots=n), {}, {"field": ("7.3", _TABLE_3[i]), "poststratified": ("7.4", _TABLE_4[i])}
        )
        yield _Case(Design(plots=n), radar, {"model_assisted": ("7.5", _TABLE_5[i])})
        for points, figures in zip(_POINTS, _TABLE_7[i], strict=True):
            yield _Case(Design(plots=n, points=points), both, {"two_phase": ("7.7", figures)})
    yield _Case(Design(plots=50), radar | in_forest, {name: ("7.6", each) for name, each in _TABLE_6.items()})
    for i, points in enumerate(_POINTS):
        published = {name: ("7.8", each[i]) for name, each in _TABLE_8.items()}
        yield _Case(Design(plots=50, points=points), both | in_forest, published)
