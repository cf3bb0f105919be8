"""The rule for the recommended estimator. It looks at the design and the counts, never at a result."""

from collections.abc import Mapping

import numpy as np

from sylvest.estimation.evidence import Evidence
from sylvest.estimation.outcome import EstimatorResult
from sylvest.estimation.poststrata import ENOUGH_PLOTS

LAST_RESORTS = ("synthetic", "field")


def preferences(evidence: Evidence) -> tuple[str, ...]:
    """The estimators that may be recommended for this design, best first."""
    if evidence.design == "purposive":
        return ("model_based", "hybrid")
    if evidence.totals:
        return ("poststratified", "ratio", "field")
    if evidence.points:
        return ("two_phase", "field")
    return ("model_assisted",) if evidence.fit else ("poststratified", "field")


def recommend(outcomes: Mapping[str, EstimatorResult], order: tuple[str, ...], targets: int) -> np.ndarray:
    """The name of each target's recommended estimator, and "" where there is no estimate at all.

    It is the first in `order` with 5 plots and a variance; failing that, with 2; failing that, `synthetic`.
    """
    names = [name for name in order if name in outcomes]
    steps = [(name, least) for least in (ENOUGH_PLOTS, 2) for name in names]
    steps += [(name, 0) for name in LAST_RESORTS if name in outcomes]
    chosen = np.full(targets, "", object)
    for name, least in reversed(steps):
        outcome = outcomes[name]
        fit = np.isfinite(outcome.mean)
        if least:
            fit &= (outcome.units >= least) & ~np.asarray(outcome.blind)
        chosen[outcome.at[fit]] = name
    return chosen
