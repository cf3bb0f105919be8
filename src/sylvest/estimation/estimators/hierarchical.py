"""Hierarchical model-based estimation (Saarela et al. 2016): plots to LiDAR, and LiDAR to satellite."""

import numpy as np

from sylvest.errors import InputError
from sylvest.estimation.core.design import StripDesign
from sylvest.estimation.core.linearised import Linearised, Source
from sylvest.estimation.core.predictions import Moments
from sylvest.estimation.core.result import EstimatorResult
from sylvest.estimation.core.scores import Scores, inverse
from sylvest.estimation.core.variance import with_replacement
from sylvest.estimation.data import OnPoints, OnStrips
from sylvest.estimation.estimator import Estimator, on_plots
from sylvest.estimation.estimators.model_based import TRUSTS_MODEL, coefficient_error

LIDAR = "LiDAR sample"


def hierarchical(data: OnStrips | OnPoints) -> EstimatorResult | None:
    """z̄' α̂, where α̂ regresses the LiDAR predictions on the wall-to-wall variables z.

    The variance is z̄' [σ̂² (Z'Z)⁻¹ + K Cov(β̂) K'] z̄, with K = (Z'Z)⁻¹ Z' ∂ŷ/∂β. The cells of a strip or
    cluster are not independent, so for those σ̂² (Z'Z)⁻¹ gives way to the variance between them.

    >>> plots = pd.DataFrame({"observed": [12.0, 31, 48, 69], "predicted": [10.0, 30, 50, 66]})
    >>> points = pd.DataFrame({"predicted": [47.0, 53], "gradient_0": 1, "baseline": 40, "baseline_gradient_0": 1})
    >>> baseline = sv.Baseline(wall=sv.Tally.from_cells([40.0], gradients=[[1]]))
    >>> found = sv.inventory(plots.assign(baseline=40), points=points, baseline=baseline, covariance=[[16]])
    >>> found.estimate("hierarchical").values, found.estimate("hierarchical").se
    (array([50.]), array([5.]))
    """
    second, covariance = data.second, data.model.covariance
    if covariance is None or not (second and second.moments) or second.sums.mean_gradients is None:
        return None
    strips = data.strips.totals.design if isinstance(data, OnStrips) else None
    df = data.sample.units - len(covariance)
    mean = regressed_mean(second.sums.mean_gradients, second.moments, covariance, df, strips)
    return on_plots(data, mean, (True, TRUSTS_MODEL))


ESTIMATOR = Estimator(
    hierarchical,
    needs=(OnStrips, OnPoints),
    position=100,
    trusts_model=True,
    summary="A wall-to-wall model that is fitted to the first model's predictions, with the errors of "
    "both. It holds only if both models do.",
    method="the hierarchical model-based estimator of Saarela et al.",
)


def regressed_mean(
    means: np.ndarray, moments: Moments, covariance: np.ndarray, df: float, strips: StripDesign | None
) -> Linearised:
    """`means` holds z̄, as variables × targets."""
    count, groups = len(means), moments.stacked(strips)
    total = groups.sum(axis=0)
    if len(total) != count + len(covariance) + 1:
        raise InputError("The LiDAR cells' moments do not match the coefficients of the two models.")
    bread = inverse(total[:count, :count])
    alpha, carried = bread @ total[:count, -1], bread @ total[:count, count:-1]
    model = Linearised(alpha @ means) + coefficient_error(carried.T @ means, covariance, df)
    if None in moments.products:
        left = moments.cells - count
        scatter = max(total[-1, -1] - alpha @ total[:count, -1], 0) / max(left, 1)
        return model + coefficient_error(means, scatter * bread, left, LIDAR)
    operator = strips.operator if strips else with_replacement(np.zeros(len(groups), int))
    scores = Scores.of((groups[:, :count, -1] - groups[:, :count, :count] @ alpha) @ bread @ means)
    source = Source(scores, operator, np.full(means.shape[1], (len(groups) - 1) * operator.df_share))
    return model + Linearised(np.zeros(means.shape[1]), {LIDAR: source})
