"""Nearest-neighbour imputation. Variables that share their neighbours keep every sum that holds on the plots."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from sylvest.errors import InputError
from sylvest.models.fitting.regressors import Regressor, Trained
from sylvest.models.values import Floats

_RIDGE = 0.01  # of a predictor's variance, as metrics are nearly collinear


@dataclass(frozen=True, eq=False)
class Neighbours(Regressor):
    """The weighted mean of the `count` most similar plots (Moeur and Stage 1995).

    Two places are similar if a linear model predicts like values there of all the variables `together`, as
    measured by the covariance of those variables on the plots.
    """

    count: int = 5
    together: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return f"{self.count} nearest neighbour{'s' * (self.count > 1)}"

    @property
    def takes_weights(self) -> bool:
        return True

    def train(self, x: Floats, y: Floats, weights: Floats, guides: Floats | None = None) -> Trained:
        if len(y) < self.count:
            raise InputError(
                f"`neighbours` is {self.count}, but only {len(y)} plots are left to choose from when some are "
                "held out. Use fewer neighbours, or more plots."
            )
        guides = y[:, None] if guides is None else guides
        z, centre, scale = _standardised(x)
        axes, lengths, _ = np.linalg.svd(_standardised(guides)[0], full_matrices=False)
        # A total adds nothing to its parts, but for their rounding.
        axes = axes[:, : max((lengths > 1e-2 * lengths[0]).sum(), 1)]
        projection = np.linalg.solve(z.T @ z + _RIDGE * len(z) * np.eye(z.shape[1]), z.T @ axes)
        donors = _SimilarPlots(projection, KDTree(z @ projection), y, weights, self.count)
        return Trained(self, donors, centre, scale, x, y, weights, guides)


@dataclass(frozen=True, eq=False)
class _SimilarPlots:
    projection: Floats
    tree: KDTree
    y: Floats
    weights: Floats
    count: int

    def predict(self, z: Floats) -> Floats:
        nearest = self.tree.query(z @ self.projection, self.count)[1].reshape(len(z), -1)
        return np.average(self.y[nearest], axis=1, weights=self.weights[nearest])


def _standardised(columns: Floats) -> tuple[Floats, Floats, Floats]:
    centre, scale = columns.mean(axis=0), np.where(np.ptp(columns, axis=0) > 0, columns.std(axis=0), 1.0)
    return (columns - centre) / scale, centre, scale
