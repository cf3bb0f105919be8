"""The mean prediction, with the error of the coefficients (Ståhl et al. 2011)."""

from dataclasses import replace

import numpy as np

from sylvest.estimation.core.linearised import MODEL, Linearised, Source
from sylvest.estimation.core.result import EstimatorResult
from sylvest.estimation.core.scores import Scores, quotient
from sylvest.estimation.core.variance import independent
from sylvest.estimation.data import OnPoints, OnStrips, WallToWall
from sylvest.estimation.estimator import NO_PREDICTIONS, Estimator, on_plots

TRUSTS_MODEL = "holds only if the model does: its bias is unknown and not in the standard error"
STAHL = {
    "Ståhl et al. 2011": "Ståhl, G., Holm, S., Gregoire, T.G., Gobakken, T., Næsset, E. and Nelson, R. 2011. Model- "
    "based inference for biomass estimation in a LiDAR sample survey in Hedmark County, Norway. "
    "Canadian Journal of Forest Research 41: 96–107.",
}


def model_based(data: WallToWall | OnStrips | OnPoints) -> EstimatorResult | None:
    """The mean of ŷ, with variance d' Cov(β̂) d, where d is the mean of ∂ŷ/∂β.

    >>> plots = pd.DataFrame({"observed": [12.0, 31, 48, 69], "predicted": [10.0, 30, 50, 66]})
    >>> tally = sv.Tally.from_cells([50.0, 60.0], gradients=[[1, 1], [1, 3]])
    >>> sv.inventory(plots, tally=tally, covariance=[[4, -1], [-1, 1]]).estimate("model_based").se
    array([2.])
    """
    gradients, covariance = data.sums.mean_gradients, data.model.covariance
    if gradients is None or covariance is None:
        return None
    df = data.model.df or data.sample.units - len(covariance)
    mean = data.mean_prediction + coefficient_error(gradients, covariance, df)
    result, sample = (
        on_plots(data, mean, (np.isnan(mean.values), NO_PREDICTIONS), (True, TRUSTS_MODEL)),
        data.sample,
    )
    if sample.kind != "purposive" or sample.counts[0] == sample.units:
        return result
    # Plots with no share in the area still stand behind the model, and so behind its estimate of the whole.
    is_whole = result.at == 0
    return replace(
        result,
        plots=np.where(is_whole, sample.plot.max() + 1, result.plots),
        units=np.where(is_whole, sample.units, result.units),
        available=~np.isnan(mean.values),
        remarks=(*result.remarks, (True, "the model rests on plots outside the area")),
    )


ESTIMATOR = Estimator(
    model_based,
    needs=(WallToWall,),
    position=80,
    rank={WallToWall: 1},
    trusts_model=True,
    summary="The mean prediction, with the error of the model's coefficients. It holds only if the "
    "model does.",
    method="the mean prediction, with the variance that the model's coefficients give it",
    references=STAHL,
)


def coefficient_error(
    gradients: np.ndarray, covariance: np.ndarray, df: float, name: str = MODEL
) -> Linearised:
    """The error d' Cov(β̂) d of mean predictions whose mean gradients are d."""
    scale = np.sqrt(np.diag(covariance))
    spreads, axes = np.linalg.eigh(quotient(covariance, np.outer(scale, scale)))
    scores, targets = Scores.of((axes.T * scale) @ gradients), gradients.shape[1]
    source = Source(scores, independent(np.maximum(spreads, 0)), np.full(targets, float(df)), is_normal=True)
    return Linearised(np.zeros(targets), {name: source})
