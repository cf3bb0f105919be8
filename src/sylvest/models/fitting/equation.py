"""One fitted equation: the whole of a model, or one stratum's part of it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sylvest.models.fitting.columns import Column, column_inputs, column_name, column_values, design_matrix
from sylvest.models.fitting.curves import TRANSFORMS, Curve
from sylvest.models.fitting.regressors import Trained
from sylvest.models.values import Floats, Values, by_class, missing, precision, take

VALUES_AT_ONCE = 10_000_000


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
        return self.linearise(values, size)[0]

    def linearise(self, values: Values, size: int) -> tuple[Floats, Iterator[Floats]]:
        """The predictions, and a row of their derivatives for each coefficient. Rows may share memory.

        A row is made when it is asked for, so that hundreds of classes take the memory of a few.
        """
        dtype = precision(values)
        rows: Iterator[Floats] = iter(())
        with np.errstate(all="ignore"):
            if isinstance(self.predictor, Trained):
                defined, prediction = np.empty(size, bool), np.empty(size, dtype)
                for part, own, count in _in_parts(values, size, len(self.columns)):
                    x = design_matrix(self.columns, own, count, dtype)
                    known = defined[part] = np.isfinite(x).all(axis=1)
                    prediction[part][known] = self.predictor.predict(x[known])
            else:
                kept = list(self._values(values)) if len(self.columns) * size <= VALUES_AT_ONCE else []
                eta = self._linear_predictor(self.predictor.slopes, kept or self._values(values), size, dtype)
                defined, prediction = np.isfinite(eta), self.predictor.mean(eta)
                rows = self.predictor.gradient_rows(kept or self._values(values), eta, prediction)
        others, lacking = np.flatnonzero(~defined), np.zeros(0, bool)
        if others.size:
            lacking = missing(
                take({name: values[name] for name in self.inputs}, others), self.inputs, len(others)
            )
            prediction[others] = np.where(lacking, np.nan, self.open_land or 0.0)
        return prediction, self._with_open_land(rows, prediction, others, lacking)

    def _values(self, values: Values) -> Iterator[Any]:
        dtype = precision(values)
        return (column_values(each, values).astype(dtype, copy=False) if each else 1 for each in self.columns)

    def _linear_predictor(self, slopes: Floats, columns: Iterable[Any], size: int, dtype: np.dtype) -> Floats:
        """Added up in place: on a block of cells, a fresh array costs more than the arithmetic."""
        constant = sum(slope for slope, each in zip(slopes.tolist(), self.columns, strict=True) if not each)
        eta, term = np.full(size, constant, dtype), np.empty(size, dtype)
        for slope, each, column in zip(slopes.tolist(), self.columns, columns, strict=True):
            if each:
                eta += np.multiply(column, slope, out=term)
        return eta

    def _with_open_land(
        self, rows: Iterator[Floats], prediction: Floats, others: NDArray[np.intp], lacking: NDArray[np.bool_]
    ) -> Iterator[Floats]:
        """On the `others`, which have an undefined term, only the mean of open land has a derivative."""
        while True:
            with np.errstate(all="ignore"):  # never across a yield, or it would hold for the caller too
                row = next(rows, None)
            if row is None:
                break
            if others.size:
                row = row.copy()
                row[others] = np.where(lacking, np.nan, 0)
            yield row
        if self.open_land is not None and isinstance(self.predictor, Curve):
            row = np.zeros_like(prediction)
            row[others] = np.where(lacking, np.nan, 1)
            yield row


def _in_parts(values: Values, size: int, columns: int) -> Iterator[tuple[slice, Values, int]]:
    """Runs of rows whose matrix of so many columns is small: their place, values and number."""
    step = VALUES_AT_ONCE // max(columns, 1)
    for start in range(0, size, step):
        part = slice(start, start + step)
        own = take(values, part)
        if step < size:  # every column of a class looks up every label
            own |= {
                name: each.remove_unused_categories()
                for name, each in own.items()
                if isinstance(each, pd.Categorical)
            }
        yield part, own, min(step, size - start)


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
    variance = np.empty(size)
    for part, own, count in _in_parts(values, size, len(covariance)):
        # Neighbouring cells are in few of a layer's classes, and the rows of the rest are all 0.
        rows = {j: row for j, row in enumerate(equation.linearise(own, count)[1]) if row.any()}
        gradient, used = np.array(list(rows.values())).reshape(-1, count), list(rows)
        variance[part] = np.einsum("ij,ij->j", covariance[np.ix_(used, used)] @ gradient, gradient)
    return variance
