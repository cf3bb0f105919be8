"""Bias and coverage of every estimator, under the design it is meant for and under harder ones.

Run: python benchmarks/estimation_coverage.py [REPEATS]
"""

import sys
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1]))

from benchmarks import estimation_county as county

COUNTIES = 40  # a systematic design has few samples in one county, so the repeats are spread over many
OF_STRIPS = ("two_stage", "ratio", "poststratified")
OF_PLOTS = ("field", "model_assisted")
plots, phases, strips, models = (
    county.plots_survey,
    county.phases_survey,
    county.strips_survey,
    county.model_survey,
)

MEANT_FOR = {
    "200 random plots, no model": (partial(plots, model=False), ("field", "poststratified")),
    "200 random plots": (plots, ("model_assisted", "poststratified")),
    "200 stratified plots": (partial(plots, design="stratified"), OF_PLOTS),
    "200 plots, probability by height": (partial(plots, design="unequal"), OF_PLOTS),
    "50 clusters of 4 plots": (partial(plots, design="clusters"), OF_PLOTS),
    "200 plots on a grid": (partial(plots, design="systematic"), OF_PLOTS),
    "200 plots spread over 4,000 candidates": (partial(plots, design="spread"), OF_PLOTS),
    "200 random plots, biomass per forest hectare": (county.forest_survey, OF_PLOTS),
    "200 of 1,000 points": (phases, ("two_phase", "hybrid")),
    "50 of 250 clusters": (partial(phases, design="clusters"), ("two_phase",)),
    "200 of 1,000 points, two sources": (partial(phases, two_sources=True), ("two_phase",)),
    "52 random strips, 1,300 plots": (strips, ("field", *OF_STRIPS)),
    "52 random strips, 200 plots": (partial(strips, n=200), OF_STRIPS),
    "52 random strips, 200 plots by height": (partial(strips, n=200, unequal=True), OF_STRIPS),
    "52 pps strips, 1,300 plots": (partial(strips, kind="pps"), OF_STRIPS),
    "52 systematic strips, 1,300 plots": (partial(strips, kind="systematic"), OF_STRIPS),
    "52 systematic strips, 200 plots": (partial(strips, kind="systematic", n=200), OF_STRIPS),
    "true model, wall to wall": (models, ("model_based",)),
    "true model, 52 random strips": (partial(models, source="strips"), ("hybrid",)),
    "true model, 52 random strips and satellite": (partial(models, source="strips"), ("hierarchical",)),
    "true model, 1,000 points and satellite": (partial(models, source="points"), ("hierarchical",)),
}
HARDER = {
    "25 random plots, no model": (partial(plots, n=25, model=False), ("field",)),
    **{
        f"{n} random plots, variance {variance}": (
            partial(plots, n=n, variance=variance),
            ("model_assisted",),
        )
        for n in (25, 50)
        for variance in ("residual", "g", "loo")
    },
    "200 random plots, nearest-neighbour model": (county.nearest_neighbour_survey, ("model_assisted",)),
    "12 random strips, 200 plots": (partial(strips, flown=12, n=200), OF_STRIPS),
    "52 random strips, 50 plots": (partial(strips, n=50), OF_STRIPS),
    "52 random strips, 1,300 plots, variance gregoire": (
        partial(strips, variance="gregoire"),
        ("two_stage",),
    ),
    "52 random strips, 200 plots, variance gregoire": (
        partial(strips, n=200, variance="gregoire"),
        ("two_stage",),
    ),
    "wrong model, plots in the south only": (partial(models, true_model=False), ("model_based",)),
}


@cache
def counties():
    return [county.County.draw(np.random.default_rng(number)) for number in range(COUNTIES)]


def measure(survey, names, repeats):
    """For the whole and the smallest stratum: bias and mean standard error over the true one, and coverage."""
    rng, found = np.random.default_rng(1), []
    for number in range(repeats):
        figures, truth = survey(counties()[number % COUNTIES], rng, names)
        found.append(
            np.array([figures.mean - truth, figures.se, (figures.high - figures.low) / 2])[..., [0, -1]]
        )
    errors, se, half = np.moveaxis(found, 0, -1)
    rows = {}
    for row, name in enumerate(figures.estimators):
        for column, target in enumerate(("whole", "stratum")):
            error, known = errors[row, column], np.isfinite(se[row, column])
            if known.any():
                true = np.nanstd(error)
                rows[name, target] = {
                    "bias": np.nanmean(error) / true,
                    "se": se[row, column][known].mean() / true,
                    "coverage": np.mean(np.abs(error[known]) <= half[row, column][known]),
                    "answered": known.mean(),
                }
    return pd.DataFrame(rows).T


def print_cases(cases, repeats):
    print(
        "| design | estimator | bias | SE | coverage | stratum: bias | SE | coverage |\n" + "|---" * 8 + "|"
    )
    for design, (survey, names) in cases.items():
        table = measure(survey, names, repeats)
        for name in names:
            cells = [
                _cells(table.loc[name, each]) if (name, each) in table.index else "| |"
                for each in ("whole", "stratum")
            ]
            print(f"| {design if name == names[0] else ''} | `{name}` | {' | '.join(cells)} |", flush=True)
    print()


def _cells(row):
    bias, coverage = f"{row.bias:+.2f}", f"{row.coverage:.1%}"
    bias = bias if abs(row.bias) < 0.1 else f"**{bias}**"
    coverage = coverage if 0.93 <= row.coverage <= 0.97 else f"**{coverage}**"
    return f"{bias} | {row.se:.2f} | {coverage}" + (f" of {row.answered:.0%}" if row.answered < 0.995 else "")


if __name__ == "__main__":
    for group in (MEANT_FOR, HARDER):
        print_cases(group, int(sys.argv[1]) if len(sys.argv) > 1 else 2000)
