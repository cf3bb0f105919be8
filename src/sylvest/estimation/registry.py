"""Every estimator, and the rule for the recommended one. It looks at design and counts, never at a result."""

from collections.abc import Mapping
from importlib import import_module
from pkgutil import iter_modules

import numpy as np

from sylvest.estimation import estimators
from sylvest.estimation.core.poststrata import ENOUGH_PLOTS
from sylvest.estimation.core.result import EstimatorResult
from sylvest.estimation.data import Predicted, SurveyData
from sylvest.estimation.estimator import Estimator

LAST_RESORTS = ("eblup", "synthetic", "field")

_MODULES = [import_module(each.name) for each in iter_modules(estimators.__path__, f"{estimators.__name__}.")]
ESTIMATORS: dict[str, Estimator] = {
    each.name: each
    for each in sorted((module.ESTIMATOR for module in _MODULES), key=lambda each: each.position)
}


def preferences(data: SurveyData) -> tuple[str, ...]:
    """The estimators that may be recommended for this design, best first."""
    kind, is_purposive = type(data), data.sample.kind == "purposive"
    are_small = isinstance(data, Predicted) and data.small_areas is not None
    ranked = [
        each
        for each in ESTIMATORS.values()
        if kind in each.rank and (each.trusts_model == is_purposive or (are_small and each.of_small_areas))
    ]
    return tuple(each.name for each in sorted(ranked, key=lambda each: each.rank[kind]))


def recommend(results: Mapping[str, EstimatorResult], order: tuple[str, ...], targets: int) -> np.ndarray:
    """The name of each target's recommended estimator, and "" where there is no estimate at all.

    It is the first in `order` with 5 plots and a variance; failing that, with 2; failing that, `eblup`, or
    else `synthetic`.
    """
    names = [name for name in order if name in results]
    steps = [(name, least) for least in (ENOUGH_PLOTS, 2) for name in names]
    steps += [(name, 0) for name in LAST_RESORTS if name in results]
    chosen = np.full(targets, "", object)
    for name, least in reversed(steps):
        result = results[name]
        fit = np.isfinite(result.mean)
        if least:
            fit &= (result.units >= least) & ~np.asarray(result.blind)
        chosen[result.at[fit]] = name
    return chosen
