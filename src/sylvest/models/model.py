"""A fitted model, and what it says of plots and cells."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sylvest.errors import InputError, warn
from sylvest.estimation.display import html_table
from sylvest.io.metric_settings import MetricSettings
from sylvest.models.applying import apply_to
from sylvest.models.figures import plot_predictions, plot_residuals
from sylvest.models.fitting.accuracy import Accuracy
from sylvest.models.fitting.diagnostics import Diagnostics, Examination
from sylvest.models.fitting.equation import Part, variance_from_coefficients
from sylvest.models.fitting.field import FieldPlots, plots_from_arrays
from sylvest.models.fitting.parts import train_parts
from sylvest.models.fitting.regressors import Trained
from sylvest.models.fitting.training import Recipe
from sylvest.models.formulas.formula import Formula
from sylvest.models.saving import save_model
from sylvest.models.values import Floats, Values, by_class, from_arrays, precision, take

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """Made by `fit` or `load_model`. Every value is on the scale of the field value, never of its log.

    `metric_settings` are those of the LiDAR metrics that it was fitted to, where they are known, and
    `cell_size` is that of its survey. `foreign` predictors have a metric's name, but another program made them.

    Attributes:
        covariance: That of the `coefficients`, in their order. It is None for a scikit-learn regressor.
        accuracy: The `rmse`, `relative_rmse`, `bias` and `r2` of the held-out predictions.
        observed, fitted, held_out: Each plot's field value, its prediction, and that of a model fitted
            without it. They follow the rows of the plots, with NaN where a value is missing.
    """

    recipe: Recipe
    parts: tuple[Part, ...]
    covariance: Floats | None
    accuracy: Accuracy
    observed: Floats
    fitted: Floats
    held_out: Floats
    metric_settings: MetricSettings | None = None
    cell_size: float | None = None
    foreign: tuple[str, ...] = ()
    places: Floats | None = None
    examination: Examination | Diagnostics | None = None

    @property
    def residuals(self) -> Floats:
        """Each plot's field value, less its held-out prediction."""
        return self.observed - self.held_out

    @property
    def diagnostics(self) -> Diagnostics:
        """The AIC, the predictors' importance, a test for spatial pattern, and the accuracy in blocks."""
        found = self.examination
        return found.diagnostics if isinstance(found, Examination) else found or Diagnostics()

    @property
    def formula(self) -> Formula:
        return self.recipe.formula

    @property
    def link(self) -> str:
        return self.recipe.link

    @property
    def by(self) -> str | None:
        return self.recipe.by

    @property
    def response(self) -> str:
        return self.formula.response

    @cached_property
    def predictors(self) -> tuple[str, ...]:
        """The columns that predictions need: those that selection kept, and `by`."""
        names = [name for part in self.parts for name in part.equation.inputs]
        return tuple(dict.fromkeys(names + ([self.by] if self.by else [])))

    @cached_property
    def categorical(self) -> tuple[str, ...]:
        return tuple(name for name in self.predictors if name in (*self.formula.categorical, self.by))

    @property
    def coefficients(self) -> pd.Series:
        """By name. Under `by`, a stratum's names start with its label, and the rest with `(pooled)`."""
        named = {
            f"{part.stratum or '(pooled)'}: {name}" if self.by else name: value
            for part in self.parts
            for name, value in part.equation.coefficients.items()
        }
        return pd.Series(named, dtype=float, name=self.response)

    def predict(self, data: Any) -> Any:
        """Predictions from `data`: a Series for a table, and a DataArray for a raster or a Dataset."""
        return apply_to(data, self.evaluate, self, self.response)

    def check_metrics(self, settings: MetricSettings | None, source: str) -> None:
        """Warn if the metrics in `source` have the names of the model's, but were made otherwise."""
        if settings and self.metric_settings and (found := [*settings.differences(self.metric_settings)]):
            warn(
                f"{source}: the metrics were made otherwise than those that the model of {self.response!r} was "
                f"fitted to: {'; '.join(found)}. All its predictions may be biased. Make the metrics with the "
                "model's settings, or fit it again."
            )

    def evaluate(self, arrays: Values) -> Floats:
        """Predictions for arrays of one shape, by name. NaN only where a predictor is missing."""
        values, shape = from_arrays(arrays, self.predictors, self.categorical)
        if self.by is None:
            return self.parts[0].equation.evaluate(values, math.prod(shape)).reshape(shape)
        predictions = np.full(math.prod(shape), np.nan, precision(values))
        for part, _, rows, own, size in self._split(values, shape):
            predictions[rows] = part.equation.evaluate(own, size)
        return predictions.reshape(shape)

    def gradient(self, data: Values) -> Floats:
        """The derivative of each prediction by each coefficient, with the coefficients as the first axis.

        `data` has the predictors' values by name, in memory.
        """
        predictions, rows = self.linearise(data)
        return np.array(rows, predictions.dtype).reshape(len(rows), *predictions.shape)

    def linearise(self, arrays: Values) -> tuple[Floats, list[Floats]]:
        """`evaluate` and the rows of `gradient` in one pass. They may share memory, so leave them unchanged."""
        predictions, rows = self.linearise_by_row(arrays)
        return predictions, list(rows)

    def linearise_by_row(self, arrays: Values) -> tuple[Floats, Iterator[Floats]]:
        """`linearise`, with each row made when it is asked for: on a block of cells, all may not fit."""
        values, shape = from_arrays(arrays, self.predictors, self.categorical)
        if self.by is None:
            predictions, rows = self.parts[0].equation.linearise(values, math.prod(shape))
            return predictions.reshape(shape), (row.reshape(shape) for row in rows)
        predictions, parts = np.full(math.prod(shape), np.nan, precision(values)), []
        for part, _, at, own, size in self._split(values, shape):
            predictions[at], rows = part.equation.linearise(own, size)
            parts.append((at, rows))
        unknown = np.flatnonzero(np.isnan(predictions))

        def spread(at: NDArray[np.intp], own: Floats) -> Floats:
            row = np.zeros_like(predictions)
            row[at], row[unknown] = own, np.nan
            return row.reshape(shape)

        return predictions.reshape(shape), (spread(at, row) for at, rows in parts for row in rows)

    def prediction_error(self, data: Any) -> Any:
        """The root mean square error of each single prediction from `data`, not of a mean of cells."""
        return apply_to(data, self._errors, self, f"{self.response}_error")

    def outside_range(self, data: Any) -> Any:
        """True where a predictor in `data` is beyond its range on the plots, or a class that none has."""
        return apply_to(data, self._outside, self, f"{self.response}_outside_range")

    def refit(self, arrays: Values, *, weights: Any = None, cluster: Any = None) -> Model:
        """The same procedure on other plots, given as arrays that hold the response too.

        This is the path for simulation: it skips the checks of `fit`, and gives no warnings.
        """
        return assemble(self.recipe, plots_from_arrays(self.recipe, arrays, weights, cluster))[0]

    def summary(self) -> dict[str, Any]:
        """The formula, coefficients with standard errors, accuracy and diagnostics, as plain values."""
        imputed = {"neighbours": self.recipe.neighbours, "together": list(self.recipe.together)}
        more = {"candidates": list(self.formula.dot), "diagnostics": self.diagnostics.plain()}
        return self._description() | imputed | more

    def _description(self) -> dict[str, Any]:
        predictor, coefficients = self.parts[0].equation.predictor, self.coefficients
        errors = [] if self.covariance is None else np.sqrt(self.covariance.diagonal()).tolist()
        return {
            "formula": self.formula.text,
            "link": self.link,
            "by": self.by,
            "select": self.recipe.select,
            "regressor": predictor.regressor.name if isinstance(predictor, Trained) else None,
            "predictors": list(self.predictors),
            "coefficients": coefficients.to_dict(),
            "standard_errors": dict(zip(coefficients.index, errors, strict=True)),
            "accuracy": {key: None if pd.isna(v) else v for key, v in asdict(self.accuracy).items()},
        }

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model to `path` as JSON, for `load_model`."""
        plots = {"observed": self.observed, "fitted": self.fitted, "held_out": self.held_out}
        about = {
            "metric_settings": self.metric_settings and asdict(self.metric_settings),
            "cell_size": self.cell_size,
            "foreign": list(self.foreign),
            "accuracy": asdict(self.accuracy),
            "diagnostics": self.diagnostics.plain(),
        }
        save_model(path, self.recipe, self.parts, self.covariance, plots, about)

    def plot(self, kind: str = "predictions") -> Figure:
        """Field values and residuals against held-out predictions.

        With `kind="residuals"`, the residuals' distribution and map.
        """
        if kind == "residuals":
            return plot_residuals(self.residuals, self.places, self.response)
        if kind != "predictions":
            raise InputError(f"There is no plot {kind!r} of a model. Choose 'predictions' or 'residuals'.")
        return plot_predictions(self.observed, self.held_out, self.response)

    def _repr_html_(self) -> str:
        caption = "\n".join(repr(self).splitlines()[:2])
        return html_table(self._coefficient_table().rename_axis("term").reset_index(), caption)

    def __repr__(self) -> str:
        summary = self._description()
        how = summary["regressor"] or f"{self.link} link"
        lines = [f"{self.formula.text} ({how}{f', by {self.by}' if self.by else ''})", str(self.accuracy)]
        if summary["coefficients"]:
            lines.append(self._coefficient_table().to_string(float_format="{:.5g}".format))
        return "\n".join(lines)

    def _coefficient_table(self) -> pd.DataFrame:
        summary = self._description()
        return pd.DataFrame({"coefficient": summary["coefficients"], "se": summary["standard_errors"]})

    def _errors(self, arrays: Values) -> Floats:
        values, shape = from_arrays(arrays, self.predictors, self.categorical)
        errors = np.full(math.prod(shape), np.nan, precision(values))
        for part, block, rows, own, size in self._split(values, shape):
            covariance = None if self.covariance is None else self.covariance[block, block]
            variance = variance_from_coefficients(part.equation, own, size, covariance)
            errors[rows] = part.support.error(part.equation.evaluate(own, size), variance)
        return errors.reshape(shape)

    def _outside(self, arrays: Values) -> NDArray[np.bool_]:
        values, shape = from_arrays(arrays, self.predictors, self.categorical)
        outside = np.zeros(math.prod(shape), bool)
        for part, _, rows, own, size in self._split(values, shape):
            outside[rows] = part.support.outside(own, size)
        return outside.reshape(shape)

    def _split(
        self, values: Values, shape: tuple[int, ...]
    ) -> Iterator[tuple[Part, slice, Any, Values, int]]:
        """Each part with its coefficients' place, its rows, their values and their number."""
        if self.by is None:
            yield self.parts[0], slice(None), slice(None), values, math.prod(shape)
            return
        numbers = {part.stratum: index for index, part in enumerate(self.parts) if part.stratum is not None}
        owners, start = by_class(values[self.by], numbers, len(self.parts) - 1), 0
        for index, part in enumerate(self.parts):
            rows, end = np.flatnonzero(owners == index), start + len(part.equation.coefficients)
            yield part, slice(start, end), rows, take(values, rows), len(rows)
            start = end


def assemble(recipe: Recipe, field: FieldPlots) -> tuple[Model, list[str]]:
    """The model of checked plots, and what its user should be told."""
    found, by_row = train_parts(recipe, field.complete), np.full((2, len(field.observed)), np.nan)
    places = None if field.places is None else field.places[field.used]
    model = Model(
        recipe,
        found.parts,
        found.covariance,
        found.accuracy,
        field.observed,
        by_row[0],
        by_row[1],
        places=field.places,
        examination=Examination(recipe, field.complete, found, places),
    )
    if not field.used.all():
        by_row[:] = model.evaluate(field.values or {"": field.observed})
    by_row[0, field.used], by_row[1, field.used] = found.fitted, found.held_out
    return model, found.notes
