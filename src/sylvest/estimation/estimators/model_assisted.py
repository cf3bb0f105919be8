"""The mean prediction of all cells, corrected by the plots (Särndal et al. 1992; Andersen 2019)."""

from dataclasses import replace

import numpy as np

from sylvest.estimation.core.linearised import PLOTS, Linearised
from sylvest.estimation.core.predictions import PlotPredictions, PredictionSums
from sylvest.estimation.core.result import EstimatorResult
from sylvest.estimation.core.sample import DrawnSample
from sylvest.estimation.core.scores import Scores, inverse, quotient, sums_by
from sylvest.estimation.data import WallToWall
from sylvest.estimation.estimator import NO_PREDICTIONS, Estimator, on_plots


def model_assisted(data: WallToWall) -> EstimatorResult:
    """The mean of ŷ over all cells plus the mean residual ē, with variance s²(e) / n.

    >>> plots = pd.DataFrame({"observed": [12.0, 31, 48, 69], "predicted": [10.0, 30, 50, 66]})
    >>> tally = sv.Tally(pd.DataFrame({"cells": [400], "prediction_sum": [22_000]}))
    >>> found = sv.inventory(plots, tally=tally).estimate("model_assisted")
    >>> found.values, found.se.round(3)
    (array([56.]), array([1.08]))
    """
    mean = data.mean_prediction + correction(data.sample, data.observed, data.model, data.sums, data.variance)
    return on_plots(data, mean, (np.isnan(data.mean_prediction.values), NO_PREDICTIONS), borrows=True)


ESTIMATOR = Estimator(
    model_assisted,
    needs=(WallToWall,),
    position=20,
    rank={WallToWall: 1},
    assisted=True,
    summary="The mean prediction of all cells, corrected by the plots' mean residual.",
    method="the model-assisted estimator: the mean prediction of all cells plus the plots' mean residual",
    references={
        "Särndal et al. 1992": "Särndal, C.-E., Swensson, B. and Wretman, J. 1992. Model Assisted Survey Sampling. "
        "Springer, New York.",
    },
)


def correction(
    sample: DrawnSample, observed: np.ndarray, model: PlotPredictions, sums: PredictionSums, variance: str
) -> Linearised:
    """The mean residual ē, which takes the model's bias out of its mean prediction.

    "residual" gives it the variance s²(e) / n. "g" adds what the plots do to the estimate through the
    coefficients, which makes it z̄' V z̄ (Mandallaz 2008), and "loo" does so with held-out residuals.
    """
    errors = model.errors(observed, variance)
    mean = sample.mean(model.residuals(observed), PLOTS, errors)
    source = mean.sources[PLOTS]
    if model.gradients is None:
        return mean
    source = replace(source, df=np.minimum(source.df, sample.units - model.coefficients))
    if variance in ("g", "loo") and sums.mean_gradients is not None:
        unseen = sums.mean_gradients - np.array([sample.average(row) for row in model.gradients])
        moved = _influence(sample, model.gradients, model.residuals(observed), errors), unseen
        scores = Scores(source.scores.own, (*source.scores.shared, moved)).scaled(
            np.sqrt(1 - 1 / sample.units)
        )
        source = replace(source, scores=scores)
    return Linearised(mean.values, {PLOTS: source})


def _influence(sample: DrawnSample, x: np.ndarray, residuals: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """(X'WX)⁻¹ Σ w x e: how far each unit moves the coefficients."""

    def by_unit(rows: np.ndarray) -> np.ndarray:
        return np.array([sums_by(sample.unit, sample.weight * row, sample.units) for row in rows])

    if sample.units < len(sample.unit):
        # The normal equations tell whether the model was fitted to the plots or to their clusters' means.
        means = quotient(by_unit(x), sums_by(sample.unit, sample.weight, sample.units))[:, sample.unit]
        terms = means * sample.weight * residuals
        if (np.abs(terms.sum(axis=1)) <= 1e-8 * np.abs(terms).sum(axis=1)).all():
            x = means
    return (inverse((x * sample.weight) @ x.T) @ by_unit(x * errors)).T
