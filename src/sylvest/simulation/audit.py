"""The audit: whether a design's 95% intervals hold on populations like the survey's own."""

import numpy as np
import pandas as pd

from sylvest.models.model import Model
from sylvest.simulation.design import Design
from sylvest.simulation.monte_carlo import Progress
from sylvest.simulation.populations.model import PopulationModel
from sylvest.simulation.populations.population import Population
from sylvest.simulation.study import simulate

LEAST_COVERAGE = 0.93
MOST_OVERSTATED = 1.25
# Monte Carlo errors by which a figure must miss its limit. An audit has many rows, so chance gets room.
_MARGIN = 2.5

LIMITS = (
    "The audit repeats the design on artificial populations made from this survey's own map and residuals. "
    "It cannot show what those do not hold: plots that are not a probability sample, errors of measurement, "
    "allometry or plot position, kinds of forest that no plot or strip met, gaps in the LiDAR, or a pattern "
    "that repeats at the spacing of the strips or plots. An interval that holds here may still miss the real "
    "value; one that fails here should not be trusted."
)


def audit(
    population: Population | PopulationModel,
    design: Design,
    *,
    formula: str | Model | None = None,
    link: str = "identity",
    baseline: str | Model | None = None,
    variance: str = "loo",
    refit: bool = True,
    repeats: int = 500,
    seed: int = 0,
    workers: int | None = 1,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """The table of `simulate`, with `se_ratio` (estimated over observed) and a `verdict` on each interval.

    - "too narrow": it covered the truth in clearly fewer than 93% of the repeats.
    - "doubtful": in fewer than 90%, but within Monte Carlo error of 93%; or under half the samples gave one.
    - "too wide": the standard error was over 1.25 times the true one, and clearly above it.
    - "holds": none of those.
    """
    table = simulate(
        population,
        design,
        formula=formula,
        link=link,
        baseline=baseline,
        variance=variance,
        refit=refit,
        repeats=repeats,
        seed=seed,
        workers=workers,
        progress=progress,
    )
    observed, coverage = table["se_observed"], table["coverage"]
    ratio = table["se_estimated"] / observed.where(observed > 0)
    verdicts = {
        "no interval": coverage.isna(),
        "too narrow": coverage + _MARGIN * table["coverage_mc"] < LEAST_COVERAGE,
        "doubtful": (coverage < 0.9) | (table["answered"] < 0.5),
        "too wide": (ratio > MOST_OVERSTATED) & (table["se_bias"] > _MARGIN * table["se_bias_mc"]),
    }
    return table.assign(se_ratio=ratio, verdict=np.select(list(verdicts.values()), list(verdicts), "holds"))
