"""Predictor values as models hold them: flat float arrays, and categoricals of labels."""

from collections.abc import Iterable, Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sylvest.errors import InputError, suggest
from sylvest.io.tables import find_column, holds_numbers, numbers
from sylvest.labels import label_positions, one_spelling

Floats = NDArray[np.floating]
Values = Mapping[str, Any]


class CellModel(Protocol):
    """What a run needs of a model."""

    @property
    def predictors(self) -> tuple[str, ...]: ...

    @property
    def categorical(self) -> tuple[str, ...]: ...

    def evaluate(self, arrays: Values) -> np.ndarray: ...


def as_classes(column: Any) -> pd.Categorical:
    """Labels, so that a raster's 1.0 and a table's "1" are one class, as are "Pine" and "pine"."""
    if isinstance(column, pd.Series):
        column = column.array
    if isinstance(column, pd.Categorical):
        codes, distinct = column.codes, column.categories
    else:
        codes, distinct = pd.factorize(np.asarray(column).ravel())
    merged, names = pd.factorize(np.array(one_spelling(codes, np.asarray(distinct)), object))
    return pd.Categorical.from_codes(np.append(merged, -1)[codes], names, validate=False)


def by_class(classes: pd.Categorical, table: Mapping[str, float], otherwise: float) -> Floats:
    """The table's value for each row's class; NaN where the class is missing."""
    found = np.array([*table.values(), otherwise], np.float64)[label_positions(classes.categories, table)]
    return np.append(found, np.nan).take(classes.codes)


def is_label(column: Any, text: str) -> Floats:
    return by_class(as_classes(column), {text: 1.0}, 0.0).astype(np.float32).reshape(np.shape(column))


def take(values: Values, rows: Any) -> dict[str, Any]:
    return {name: column[rows] for name, column in values.items()}


def missing(values: Values, names: Iterable[str], size: int) -> NDArray[np.bool_]:
    """The rows that lack any of these values."""
    absent = np.zeros(size, bool)
    for name in names:
        column = values[name]
        absent |= column.codes < 0 if isinstance(column, pd.Categorical) else ~np.isfinite(column)
    return absent


def from_table(
    table: pd.DataFrame, names: Iterable[str], categorical: Iterable[str], *, source: str
) -> dict[str, Any]:
    """The named columns of a user's table, found in any case and checked to be numbers."""
    classes = set(categorical)
    found = {name: find_column(table, name, source=source) for name in names}
    return {
        name: as_classes(table[column]) if name in classes else _numbers(table, column, source)
        for name, column in found.items()
    }


def _numbers(table: pd.DataFrame, column: str, source: str) -> Floats:
    try:
        return numbers(table, column, source=source)
    except InputError as error:
        if holds_numbers(table[column]):
            raise
        raise InputError(
            f"{source}: column {column!r} holds text, not numbers. If those are classes, write C({column}) "
            f'among the predictors, or compare it: {column} == "{str(table[column].dropna().iloc[0])[:40]}".'
        ) from error


def from_arrays(
    arrays: Values, names: Iterable[str], categorical: Iterable[str]
) -> tuple[dict[str, Any], tuple[int, ...]]:
    """The named arrays, flattened, and the shape that they share."""
    classes, values, shapes = set(categorical), {}, set()
    for name in names:
        if name not in arrays:
            raise InputError(f"The model needs {name!r}, which is not given. {suggest(name, arrays)}")
        shapes.add(np.shape(arrays[name]))
        if name in classes:
            values[name] = as_classes(arrays[name])
        else:
            column = np.asarray(arrays[name]).ravel()
            values[name] = column if column.dtype in (np.float32, np.float64) else column.astype(np.float64)
    shapes = shapes or {np.shape(arrays[name]) for name in list(arrays)[:1]}
    if len(shapes) != 1:
        raise InputError(
            f"The predictors must be arrays of one shape, but their shapes are {sorted(shapes)}."
        )
    return values, shapes.pop()


def precision(values: Values) -> np.dtype:
    """float32 if all the numbers are, and float64 otherwise."""
    kinds = [column.dtype for column in values.values() if isinstance(column, np.ndarray)]
    return np.result_type(*kinds) if kinds else np.dtype(np.float64)
