"""Estimators that use a model's mean prediction, known wall to wall or from a first phase (Andersen 2019)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sylvest.estimation.core.linearised import Linearised, Source
from sylvest.estimation.core.sample import DrawnSample
from sylvest.estimation.core.scores import Scores, quotient, sums_by
from sylvest.estimation.core.variance import independent

PLOTS = "plots"
MODEL = "model"
VARIANCES = ("loo", "g", "residual", "gregoire")


@dataclass(frozen=True, eq=False)
class PlotPredictions:
    """A model at the plots. One with neither held-out predictions nor gradients was fitted elsewhere."""

    predicted: np.ndarray
    held_out: np.ndarray | None = None
    gradients: np.ndarray | None = None  # coefficients × plots

    @property
    def coefficients(self) -> int:
        return 0 if self.gradients is None else len(self.gradients)

    def residuals(self, observed: np.ndarray) -> np.ndarray:
        """What corrects the estimate. A model without coefficients may fit its own plots exactly, so its
        held-out predictions stand in."""
        flexible = self.gradients is None and self.held_out is not None
        return observed - (self.held_out if flexible else self.predicted)

    def errors(self, observed: np.ndarray, variance: str) -> np.ndarray:
        """What measures the variance."""
        if variance != "loo" or self.held_out is None:
            return self.residuals(observed)
        return observed - self.held_out


@dataclass(frozen=True, eq=False)
class Sums:
    """A model summed over the cells of each target, or estimates of those sums."""

    cells: np.ndarray
    predictions: np.ndarray
    gradients: np.ndarray | None = None  # coefficients × targets

    @property
    def mean(self) -> Linearised:
        return Linearised(quotient(self.predictions, self.cells, np.nan))

    @property
    def mean_gradients(self) -> np.ndarray | None:
        return None if self.gradients is None else quotient(self.gradients, self.cells)


def correction(
    sample: DrawnSample, observed: np.ndarray, fit: PlotPredictions, sums: Sums, variance: str
) -> Linearised:
    """The mean residual ē, which takes the model's bias out of its mean prediction.

    "residual" gives it the variance s²(e) / n. "g" adds what the plots do to the estimate through the
    coefficients, which makes it z̄' V z̄ (Mandallaz 2008), and "loo" does so with held-out residuals.
    """
    errors = fit.errors(observed, variance)
    mean = sample.mean(fit.residuals(observed), PLOTS, errors)
    source = mean.sources[PLOTS]
    if fit.gradients is None:
        return mean
    source = replace(source, df=np.minimum(source.df, sample.units - fit.coefficients))
    if variance in ("g", "loo") and sums.mean_gradients is not None:
        unseen = sums.mean_gradients - np.array([sample.average(row) for row in fit.gradients])
        moved = _influence(sample, fit.gradients, fit.residuals(observed), errors), unseen
        scores = Scores(source.scores.own, (moved,)).scaled(np.sqrt(1 - 1 / sample.units))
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


def inverse(products: np.ndarray) -> np.ndarray:
    """The inverse of a matrix of cross products, whatever the units of its variables, even if some repeat."""
    scale = quotient(1.0, np.sqrt(np.diag(products)))
    scale = np.outer(scale, scale)
    return np.linalg.pinv(products * scale, 1e-11, hermitian=True) * scale


def two_sources(sampled: Linearised, wall: Linearised, share: np.ndarray) -> Linearised:
    """The correction of the `sampled` model where a `wall`-to-wall one takes most of the first phase's error.

    Its variance is share · V(wall) + (1 − share) · V(sampled), share being n / n₁ (Mandallaz et al. 2013).
    """
    baseline = wall.error_times(np.sqrt(share)).sources[PLOTS]
    return sampled.error_times(np.sqrt(1 - share)) + Linearised(np.zeros(len(share)), {"baseline": baseline})


def coefficient_error(
    gradients: np.ndarray, covariance: np.ndarray, df: float, name: str = MODEL
) -> Linearised:
    """The error d' Cov(β̂) d of mean predictions whose mean gradients are d (Ståhl et al. 2011).

    >>> coefficient_error(np.array([[1.0], [2.0]]), np.array([[4.0, -1.0], [-1.0, 1.0]]), 30).variances
    array([4.])
    """
    scale = np.sqrt(np.diag(covariance))
    spreads, axes = np.linalg.eigh(quotient(covariance, np.outer(scale, scale)))
    scores, targets = Scores.of((axes.T * scale) @ gradients), gradients.shape[1]
    source = Source(scores, independent(np.maximum(spreads, 0)), np.full(targets, float(df)))
    return Linearised(np.zeros(targets), {name: source})
