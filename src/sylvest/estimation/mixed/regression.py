"""A survey's model as a linear one, y = x'β + s (u + e), on the plots and over the areas."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sylvest.estimation.core.predictions import PlotPredictions, PredictionSums
from sylvest.estimation.core.scores import quotient, sums_by

_PLOTS_IN_A_CLASS, _MOST_CLASSES = 20, 5
_BORROWED = 2  # plots' worth of the overall variance, so that no class of predictions is taken as exact
_EVEN = 0.25  # of an area's variance, which is the model's misfit and does not shrink with the plots' scatter


@dataclass(frozen=True, eq=False)
class AreaRegression:
    """The plots' `y` and `x` are divided by their scale s. An area's mean is `offset` + `means` β + `scale` (u + ē)."""

    y: np.ndarray
    x: np.ndarray  # plots × coefficients
    offset: np.ndarray
    means: np.ndarray  # areas × coefficients
    scale: np.ndarray
    cells: np.ndarray

    @classmethod
    def of(
        cls, observed: np.ndarray, model: PlotPredictions, sums: PredictionSums, *, scaled: bool = True
    ) -> AreaRegression:
        """The predictors are the model's gradients, which for a linear model are its own, or else its prediction."""
        predicted = model.predicted if model.held_out is None else model.held_out
        offset = quotient(sums.predictions, sums.cells)
        if model.gradients is not None and sums.mean_gradients is not None:
            y, x, means = observed - model.predicted, model.gradients, sums.mean_gradients
        else:
            # Held out, a model that knows nothing predicts each plot the wrong way round, and exactly so.
            terms = int((predicted - predicted.mean()) @ (observed - observed.mean()) > 0)
            y, x, means = observed - predicted, predicted[None][:terms], offset[None][:terms]
        x, means = (np.vstack([np.ones(each.shape[1]), each]).T for each in (x, means))
        knots, scales = _scales(model.predicted, observed - predicted) if scaled else ([0.0], [1.0])
        own = np.interp(model.predicted, knots, scales)
        x = x / own[:, None]
        basis = _orthonormal_basis(x)
        scale = np.sqrt((1 - _EVEN) * np.interp(offset, knots, scales) ** 2 + _EVEN)
        return cls(y / own, x @ basis, offset, means @ basis, scale, sums.cells)

    @property
    def df(self) -> int:
        return self.x.shape[0] - self.x.shape[1]

    def of_areas(self, at: np.ndarray | slice) -> AreaRegression:
        return replace(
            self, offset=self.offset[at], means=self.means[at], scale=self.scale[at], cells=self.cells[at]
        )

    def of_units(self, unit: np.ndarray) -> AreaRegression:
        """With each `unit`'s mean in place of its plots."""
        counts = np.bincount(unit)
        y, *x = (sums_by(unit, each, len(counts)) / counts for each in (self.y, *self.x.T))
        basis = _orthonormal_basis(np.column_stack(x))
        return replace(self, y=y, x=np.column_stack(x) @ basis, means=self.means @ basis)


def _scales(predicted: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean prediction and the relative size of the errors, in classes of prediction with like numbers of plots."""
    classes = min(max(len(errors) // _PLOTS_IN_A_CLASS, 1), _MOST_CLASSES)
    edges = np.quantile(predicted, np.arange(1, classes) / classes)
    # Plots that tie on an edge, as those of a mapped class do, make a class of their own.
    sides = np.searchsorted(edges, predicted, "left") + np.searchsorted(edges, predicted, "right")
    single = np.isin(predicted, edges) & (np.bincount(sides)[sides] < _PLOTS_IN_A_CLASS // 2)
    which = np.unique(np.where(single, 2 * np.searchsorted(edges, predicted), sides), return_inverse=True)[1]
    counts, squares = np.bincount(which), quotient(errors**2, np.mean(errors**2), 1.0)
    variances = (np.bincount(which, squares) + _BORROWED) / (counts + _BORROWED)
    return np.bincount(which, predicted) / counts, np.sqrt(variances)


def _orthonormal_basis(x: np.ndarray) -> np.ndarray:
    """What turns the columns into orthonormal ones, less any that repeat others."""
    inverse_sizes = quotient(1.0, np.linalg.norm(x, axis=0))
    _, spreads, axes = np.linalg.svd(x * inverse_sizes, full_matrices=False)
    kept = spreads > 1e-6 * spreads[0]
    return inverse_sizes[:, None] * axes[kept].T / spreads[kept]
