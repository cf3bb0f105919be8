"""The two-phase regression estimator (Mandallaz 2008; Mandallaz et al. 2013)."""

import numpy as np

from sylvest.estimation.core.linearised import PLOTS, Linearised
from sylvest.estimation.core.result import EstimatorResult
from sylvest.estimation.core.scores import quotient
from sylvest.estimation.data import OnPoints, SecondSource
from sylvest.estimation.estimator import NO_PREDICTIONS, SECOND_SOURCE, Estimator, on_plots
from sylvest.estimation.estimators.model_assisted import correction


def two_phase(data: OnPoints) -> EstimatorResult:
    """The mean of ŷ over the n₁ points plus the mean residual ē, with variance s²(ŷ) / n₁ + s²(e) / n.

    >>> plots = pd.DataFrame({"observed": [12.0, 31, 48, 69], "predicted": [10.0, 30, 50, 66]})
    >>> points = pd.DataFrame({"predicted": [10.0, 30, 50, 66, 20, 40, 60, 44]})
    >>> sv.inventory(plots, points=points).estimate("two_phase").values
    array([41.])
    """
    residuals = correction(data.sample, data.observed, data.model, data.sums, data.variance)
    mean = _with_second(data, data.second, residuals) if data.second else data.mean_prediction + residuals
    remarks = (np.isnan(data.mean_prediction.values), NO_PREDICTIONS), (bool(data.second), SECOND_SOURCE)
    return on_plots(data, mean, *remarks, borrows=True)


ESTIMATOR = Estimator(
    two_phase,
    needs=(OnPoints,),
    position=50,
    rank={OnPoints: 1},
    assisted=True,
    summary="The mean prediction at the first-phase points, corrected by the plots' mean residual.",
    method="the two-phase regression estimator: the mean prediction at the first-phase points plus the "
    "plots' mean residual",
    references={
        "Mandallaz 2008": "Mandallaz, D. 2008. Sampling Techniques for Forest Inventories. Chapman & Hall/CRC, Boca "
        "Raton.",
    },
)


def _with_second(data: OnPoints, second: SecondSource, residuals: Linearised) -> Linearised:
    """A wall-to-wall model takes most of the first phase's error (Mandallaz et al. 2013).

    The variance is f · V(its residuals) + (1 − f) · V(the first model's), where f is n / n₁.
    """
    sample = data.sample
    share = np.minimum(quotient(sample.counts, data.points.counts), 1)
    wall = correction(sample, data.observed, second.model, second.sums, data.variance)
    baseline = Linearised(np.zeros(len(share)), {"baseline": wall.error_times(np.sqrt(share)).sources[PLOTS]})
    both = residuals.error_times(np.sqrt(1 - share)) + baseline
    if data.variance == "residual":
        both = both.error_times(np.sqrt(1 - 1 / sample.units))
    # Both parts come from the same plots, so their degrees of freedom do not add.
    df = np.minimum(both.sources[PLOTS].df, sample.units - 2 * data.model.coefficients)
    return Linearised(data.mean_prediction.values + both.values, both.sources, df)
