"""What the estimators know of a model: its predictions at the plots, and their sums over the cells."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sylvest.errors import InputError, listed
from sylvest.estimation.core.design import StripDesign
from sylvest.estimation.core.linearised import Linearised
from sylvest.estimation.core.scores import quotient


@dataclass(frozen=True, eq=False)
class PlotPredictions:
    """A model at the plots. One with neither held-out predictions nor gradients was fitted elsewhere."""

    predicted: np.ndarray
    held_out: np.ndarray | None = None
    gradients: np.ndarray | None = None  # coefficients × plots
    covariance: np.ndarray | None = None  # of the coefficients
    df: float | None = None  # of that covariance, where it is not from these plots

    @property
    def coefficients(self) -> int:
        return 0 if self.gradients is None else len(self.gradients)

    def take(self, rows: np.ndarray) -> PlotPredictions:
        held_out, gradients = (
            None if each is None else each[..., rows] for each in (self.held_out, self.gradients)
        )
        return PlotPredictions(self.predicted[rows], held_out, gradients, self.covariance)

    def placed(self, known: np.ndarray) -> PlotPredictions:
        """As the `known` ones among more plots, the others having no predictions."""

        def spread(values: np.ndarray) -> np.ndarray:
            full = np.full((*values.shape[:-1], len(known)), np.nan)
            full[..., known] = values
            return full

        held_out, gradients = (
            None if each is None else spread(each) for each in (self.held_out, self.gradients)
        )
        return PlotPredictions(spread(self.predicted), held_out, gradients, self.covariance, self.df)

    def columns(self, name: str = "predicted", prefix: str = "") -> dict[str, np.ndarray]:
        """As columns of a table of plots."""
        held_out = {} if self.held_out is None else {f"{prefix}held_out": self.held_out}
        gradients = () if self.gradients is None else self.gradients
        return {name: self.predicted, **held_out} | {
            f"{prefix}gradient_{j}": row for j, row in enumerate(gradients)
        }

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
class PredictionSums:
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


@dataclass(frozen=True, eq=False)
class Moments:
    """What `hierarchical` needs of the cells: the cross products of [z, ∂ŷ/∂β, ŷ] by strip or cluster.

    z are the wall-to-wall variables, with their intercept. Independent cells are kept under the key None.
    Moments add with `+`.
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
        """Those of some cells.

        Args:
            variables, gradients: z and ∂ŷ/∂β, each with a column for each cell.
            predictions: ŷ of each cell.
            strip: Each cell's strip or cluster, unless the cells are independent.
            shares: The share of each cell that counts.
        """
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
