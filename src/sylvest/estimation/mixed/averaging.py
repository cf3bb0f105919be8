"""Fits under several sizes of the areas' effects, and their predictions averaged by likelihood."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sylvest.estimation.core.linearised import MODEL, Linearised, Source
from sylvest.estimation.core.scores import Scores, scatter
from sylvest.estimation.core.variance import independent

AREAS = "areas"  # the source of error that is each area's own departure from the model
ON_AVERAGE = "model-based: the interval holds on average over such areas, and not for each one"
LEAST_DF = 3

_ROOTS = (np.arange(40) + 0.5) / 40
RATIOS = _ROOTS**2 / (1 - _ROOTS**2)
"""Ratios λ of two variances, evenly spaced in √(λ / (1 + λ))."""


class AreaMeans(NamedTuple):
    """Two areas covary by the product of their `shared` rows, which is their error from the coefficients."""

    mean: np.ndarray
    variance: np.ndarray
    shared: np.ndarray  # areas × coefficients

    @classmethod
    def joined(cls, parts: Iterable[AreaMeans]) -> AreaMeans:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def linearised(self, df: float) -> Linearised:
        size, each = len(self.mean), np.arange(len(self.mean))
        own = np.sqrt(np.maximum(self.variance - (self.shared**2).sum(axis=1), 0))
        scores = {AREAS: scatter(own, each, each, (size, size)), MODEL: self.shared.T}
        sources = {
            name: Source(Scores.of(z), independent(np.ones(z.shape[0])), np.full(size, df), is_normal=True)
            for name, z in scores.items()
        }
        return Linearised(self.mean, sources, df)


@dataclass(frozen=True, eq=False)
class MixedFits:
    """Generalised least squares under each of several covariances σ² V. Arrays have these as their first axis."""

    beta: np.ndarray
    root: np.ndarray  # whose product with its transpose is Cov(β̂)
    sigma2: np.ndarray
    likelihood: np.ndarray  # restricted, as a logarithm

    @classmethod
    def of(cls, products: np.ndarray, log_det: np.ndarray, df: int, *, known: bool = False) -> MixedFits:
        """From each [X y]' V⁻¹ [X y] and log |V|. With `known`, σ² is 1."""
        lower = np.linalg.cholesky(products[:, :-1, :-1])
        inverse = np.linalg.inv(lower)
        turned = np.einsum("hpq,hq->hp", inverse, products[:, :-1, -1])
        squares = np.maximum(products[:, -1, -1] - (turned**2).sum(axis=1), 1e-200)
        sigma2 = np.ones(len(squares)) if known else squares / df
        misfit = squares if known else df * np.log(sigma2)
        return cls(
            np.einsum("hqp,hq->hp", inverse, turned),
            inverse.transpose(0, 2, 1) * np.sqrt(sigma2)[:, None, None],
            sigma2,
            -(misfit + log_det) / 2 - np.log(np.diagonal(lower, axis1=1, axis2=2)).sum(axis=1),
        )

    def averaged(self, known: np.ndarray, unseen: np.ndarray, own: np.ndarray) -> AreaMeans:
        """Under each fit an area's mean is `known` + `unseen`' β, with the variance σ² `own` and that of β.

        The spread of the fits' means adds to the variance.
        """
        weights = np.exp(self.likelihood - self.likelihood.max())
        weights /= weights.sum()
        means, shared = known + (unseen @ self.beta[..., None])[..., 0], unseen @ self.root
        mean = weights @ means
        variances = self.sigma2[:, None] * own + np.einsum("hdp,hdp->hd", shared, shared)
        return AreaMeans(mean, weights @ (variances + (means - mean) ** 2), np.tensordot(weights, shared, 1))
