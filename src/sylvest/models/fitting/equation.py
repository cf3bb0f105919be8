"""One fitted equation: the whole of a model, or one stratum's part of it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sylvest.models.fitting.columns import Column, column_inputs, column_name, column_values, design_matrix
from sylvest.models.fitting.curves import TRANSFORMS, Curve
from sylvest.models.fitting.regressors import Trained
from sylvest.models.values import Floats, Values, by_class, missing, precision, take


@dataclass(frozen=True, eq=False)
class Equation:
    """Columns and what predicts from them.

    Where a term is undefined though its metrics are known, as the log of 0 is on open land, the prediction
    is `open_land`: the mean of the plots that are in the same case, or 0 if no plot is (None).
    """

    columns: tuple[Column, ...]
    predictor: Curve | Trained
    open_land: float | None

    @property
    def inputs(self) -> tuple[str, ...]:
        return column_inputs(self.columns)

    @property
    def coefficients(self) -> dict[str, float]:
        if isinstance(self.predictor, Trained):
            return {}
        names = [column_name(column) for column in self.columns]
        names += ["(correction)"] * (self.predictor.form in TRANSFORMS)
        found = dict(zip(names, self.predictor.coefficients.tolist(), strict=True))
        return found if self.open_land is None else found | {"(open land)": self.open_land}

    def evaluate(self, values: Values, size: int) -> Floats:
        return self.linearise(values, size, gradient=False)[0]

    def linearise(self, values: Values, size: int, *, gradient: bool = True) -> tuple[Floats, list[Floats]]:
        """The predictions, and a row of their derivatives for each coefficient. Rows may share memory."""
        dtype, rows = precision(values), []
        with np.errstate(all="ignore"):
            if isinstance(self.predictor, Trained):
                x = design_matrix(self.columns, values, size, dtype)
                defined, prediction = np.isfinite(x).all(axis=1), np.empty(size, dtype)
                prediction[defined] = self.predictor.predict(x[defined])
            else:
                columns = [
                    column_values(each, values).astype(dtype, copy=False) if each else 1
                    for each in self.columns
                ]
                eta = _linear_predictor(self.predictor.slopes.tolist(), columns, size, dtype)
                defined, prediction = np.isfinite(eta), self.predictor.mean(eta)
                rows = self.predictor.gradient_rows(columns, eta, prediction) if gradient else []
        has_open_row = bool(rows) and self.open_land is not None
        if defined.all():
            return prediction, [*rows, np.zeros(size, dtype)] if has_open_row else rows
        others = np.flatnonzero(~defined)
        lacking = missing(
            take({name: values[name] for name in self.inputs}, others), self.inputs, len(others)
        )
        rows = [row.copy() for row in rows] + ([np.zeros(size, dtype)] if has_open_row else [])
        for row in rows:
            row[others] = np.where(lacking, np.nan, has_open_row and row is rows[-1])
        prediction[others] = np.where(lacking, np.nan, self.open_land or 0.0)
        return prediction, rows


def _linear_predictor(slopes: list[float], columns: list[Any], size: int, dtype: np.dtype) -> Floats:
    """Added up in place: on a block of cells, a fresh array costs more than the arithmetic."""
    constant = sum(slope for slope, column in zip(slopes, columns, strict=True) if not np.ndim(column))
    eta, term = np.full(size, constant, dtype), np.empty(size, dtype)
    for slope, column in zip(slopes, columns, strict=True):
        if np.ndim(column):
            eta += np.multiply(column, slope, out=term)
    return eta


@dataclass(frozen=True, eq=False)
class Support:
    """What an equation's plots show: each predictor's range, and the error at each level of prediction."""

    ranges: dict[str, tuple[float, float]]
    classes: dict[str, tuple[str, ...]]
    levels: Floats
    squared_errors: Floats
    coefficient_variance: float

    def outside(self, values: Values, size: int) -> NDArray[np.bool_]:
        outside = np.zeros(size, bool)
        for name, (low, high) in self.ranges.items():
            outside |= (values[name] < low) | (values[name] > high)
        for name, known in self.classes.items():
            outside |= by_class(values[name], dict.fromkeys(known, 0.0), 1.0) == 1
        return outside

    def error(self, prediction: Floats, coefficient_variance: Floats) -> Floats:
        # Held-out errors already hold the coefficients' error at a usual plot, so only the excess is added.
        excess = np.maximum(coefficient_variance - self.coefficient_variance, 0)
        error = np.sqrt(np.interp(prediction, self.levels, self.squared_errors) + excess)
        return np.where(np.isnan(prediction), np.nan, error)


@dataclass(frozen=True, eq=False)
class Part:
    """The equation of one stratum, or with no `stratum`, of all those that have none of their own."""

    stratum: str | None
    equation: Equation
    find_support: Callable[[], Support]

    @cached_property
    def support(self) -> Support:
        return self.find_support()


def find_support(
    equation: Equation, values: Values, fitted: Floats, errors: Floats, covariance: Floats | None
) -> Support:
    """From the plots to which the equation was fitted, and their held-out errors."""
    ranges, classes = {}, {}
    for name in equation.inputs:
        column = values[name]
        if isinstance(column, np.ndarray):
            ranges[name] = float(column.min()), float(column.max())
        else:
            classes[name] = tuple(sorted(column.unique()))
    edges = np.quantile(fitted, np.linspace(0, 1, min(max(len(fitted) // 20, 1), 10) + 1)[1:-1])
    _, bins, counts = np.unique(np.searchsorted(edges, fitted), return_inverse=True, return_counts=True)
    usual = variance_from_coefficients(equation, values, len(fitted), covariance).mean()
    levels, squares = np.bincount(bins, fitted) / counts, np.bincount(bins, errors**2) / counts
    return Support(ranges, classes, levels, squares, float(usual))


def variance_from_coefficients(
    equation: Equation, values: Values, size: int, covariance: Floats | None
) -> Floats:
    if covariance is None or not covariance.size:
        return np.zeros(size)
    gradient = np.array(equation.linearise(values, size)[1])
    return np.einsum("ij,ij->j", covariance @ gradient, gradient)
