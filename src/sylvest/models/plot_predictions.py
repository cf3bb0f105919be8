"""What a model says of a survey's plots. Runs, table commands and simulations all ask it here."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sylvest.estimation.core.predictions import PlotPredictions
from sylvest.models.model import Model
from sylvest.models.values import CellModel, Values


@dataclass(frozen=True, eq=False)
class CellFunction:
    """Any function of the cells' predictors, as a CellModel."""

    predictors: tuple[str, ...]
    categorical: tuple[str, ...]
    evaluate: Callable[[Mapping[str, Any]], np.ndarray]


def parametric(model: CellModel | None) -> Model | None:
    """The model, if it has coefficients, and so gradients and a covariance."""
    return model if isinstance(model, Model) and model.covariance is not None else None


def predict_plots(
    model: CellModel,
    values: Values,
    held_out: np.ndarray | None = None,
    *,
    fallback: float = np.nan,
    unmapped: np.ndarray | bool = False,
    with_gradients: bool = False,
) -> tuple[PlotPredictions, np.ndarray]:
    """The predictions, and which plots have their own. The others, and the `unmapped`, get the `fallback`.

    `held_out` is None where the model was fitted to other plots than these, and NaN for a plot that it was not
    fitted to. Plots that did not move the coefficients need no gradients, unless they are points as well.
    """
    regression, gradients = parametric(model), None
    if regression and (with_gradients or held_out is not None):
        own, rows = regression.linearise(values)
        gradients = np.array(rows, float)
    else:
        own = model.evaluate(values)
    known = ~(np.isnan(own) | unmapped)
    predicted = np.where(known, np.asarray(own, float), fallback)
    if held_out is not None:
        held_out = np.where(known & ~np.isnan(held_out), held_out, predicted)
    if gradients is not None:
        gradients[np.isnan(gradients) | ~known] = 0
    return PlotPredictions(
        predicted, held_out, gradients, regression.covariance if regression else None
    ), known
