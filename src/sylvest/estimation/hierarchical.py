"""Hierarchical model-based estimation (Saarela et al. 2016): plots to LiDAR, and LiDAR to satellite."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sylvest.errors import InputError, listed
from sylvest.estimation.assisted import coefficient_error, inverse
from sylvest.estimation.core.design import StripDesign
from sylvest.estimation.core.linearised import Linearised, Source
from sylvest.estimation.core.scores import Scores
from sylvest.estimation.core.variance import with_replacement

LIDAR = "LiDAR sample"


@dataclass(frozen=True, eq=False)
class Moments:
    """The cross products of [z, ∂ŷ/∂β, ŷ] over the LiDAR cells of each strip or cluster. They add.

    z are the wall-to-wall variables, with their intercept. Independent cells are kept under the key None.
    """

    products: Mapping[str | None, np.ndarray]
    cells: float

    @classmethod
    def from_cells(
        cls,
        variables: ArrayLike,
        gradients: ArrayLike,
        predictions: ArrayLike,
        *,
        strip: ArrayLike | None = None,
        shares: ArrayLike = 1.0,
    ) -> Moments:
        """`variables` and `gradients` have a column for each cell."""
        rows = np.vstack([np.asarray(each, float) for each in (variables, gradients, predictions)])
        weights = np.broadcast_to(np.asarray(shares, float), rows.shape[1])
        if strip is None:
            return cls({None: (rows * weights) @ rows.T}, weights.sum())
        groups = pd.Series(weights).groupby(np.asarray(strip)).indices.items()
        return cls(
            {str(key): (rows[:, at] * weights[at]) @ rows[:, at].T for key, at in groups}, weights.sum()
        )

    def __add__(self, other: Moments) -> Moments:
        products = dict(self.products)
        for key, more in other.products.items():
            products[key] = products.get(key, 0) + more
        return Moments(products, self.cells + other.cells)

    def stacked(self, strips: StripDesign | None) -> np.ndarray:
        """The products of each group; of strips, in their order and divided by their probabilities."""
        if strips is None:
            return np.array(list(self.products.values()))
        if strangers := set(self.products) - set(strips.strips):
            raise InputError(
                f"The LiDAR cells' moments name {listed(strangers)}, which are not flown strips."
            )
        none = np.zeros_like(next(iter(self.products.values())))
        return (
            np.array([self.products.get(name, none) for name in strips.strips])
            / strips.inclusion[:, None, None]
        )


def hierarchical(
    means: np.ndarray, moments: Moments, covariance: np.ndarray, df: float, strips: StripDesign | None = None
) -> Linearised:
    """z̄' α̂, where α̂ regresses the LiDAR predictions on z, and `means` holds z̄ as variables × targets.

    The variance is z̄' [σ̂² (Z'Z)⁻¹ + K Cov(β̂) K'] z̄, with K = (Z'Z)⁻¹ Z' ∂ŷ/∂β. The cells of a strip or
    cluster are not independent, so for those σ̂² (Z'Z)⁻¹ gives way to the variance between them.
    """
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
