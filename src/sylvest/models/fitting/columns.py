"""From a formula's terms to the columns of a design matrix."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sylvest.errors import InputError
from sylvest.models.fitting.solver import standardise
from sylvest.models.formulas.expression import Expression
from sylvest.models.formulas.formula import Category, Term, term_name
from sylvest.models.values import Floats, Values, by_class

MAX_COLUMNS = 500


@dataclass(frozen=True)
class Level:
    """The indicator of one class. A class without plots gets the plots' share, and so their mean effect."""

    column: str
    label: str
    share: float
    known: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return (self.column,)

    @property
    def text(self) -> str:
        return f"C({self.column})[{self.label}]"

    def evaluate(self, values: Values) -> Floats:
        return by_class(values[self.column], dict.fromkeys(self.known, 0.0) | {self.label: 1.0}, self.share)


Column = tuple[Expression | Level, ...]


def column_name(column: Column) -> str:
    return ":".join(factor.text for factor in column) or "Intercept"


def column_inputs(columns: Sequence[Column]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for column in columns for factor in column for name in factor.names))


def column_values(column: Column, values: Values) -> Any:
    """The product of the factors; 1 for the intercept."""
    if len(column) == 1:
        return column[0].evaluate(values)
    with np.errstate(all="ignore"):
        return math.prod(factor.evaluate(values) for factor in column)


def design_matrix(columns: Sequence[Column], values: Values, size: int, dtype: Any = np.float64) -> Floats:
    """The matrix (size, columns). A term that is undefined, such as the log of 0, is not finite in it."""
    matrix = np.empty((len(columns), size), dtype)
    for row, column in zip(matrix, columns, strict=True):
        row[:] = column_values(column, values)
    return matrix.T


def defined_rows(terms: Sequence[Term], values: Values, size: int) -> np.ndarray:
    """The rows on which every term has a value."""
    defined = np.ones(size, bool)
    for factor in {factor for term in terms for factor in term if isinstance(factor, Expression)}:
        defined &= np.isfinite(factor.evaluate(values))
    return defined


def expand(terms: Sequence[Term], values: Values, weights: Floats) -> list[list[Column]]:
    """Each term's columns, with one for every class. `independent_columns` then drops the references."""
    choices = [[_choices(factor, values, weights) for factor in term] for term in terms]
    counts = [math.prod(len(each) for each in term) for term in choices]
    if sum(counts) > MAX_COLUMNS:
        raise InputError(
            f"The formula has {sum(counts):,} coefficients, most of them from "
            f"{term_name(terms[int(np.argmax(counts))])!r}, and the limit is {MAX_COLUMNS}. "
            "Use C() only on columns with few classes."
        )
    return [list(itertools.product(*term)) for term in choices]


def independent_columns(columns: Sequence[Column], values: Values, weights: Floats) -> tuple[Column, ...]:
    """The columns that earlier ones do not determine, on the plots that have weight."""
    kept = standardise(design_matrix(columns, values, len(weights)), weights).kept
    return tuple(columns[index] for index in kept)


def _choices(factor: Expression | Category, values: Values, weights: Floats) -> list[Expression | Level]:
    if isinstance(factor, Expression):
        return [factor]
    classes = values[factor.column]
    totals = np.bincount(classes.codes, weights, len(classes.categories)) / weights.sum()
    shares = {label: float(share) for label, share in zip(classes.categories, totals, strict=True) if share}
    known = tuple(sorted(shares, key=lambda label: (len(label) if label.isdecimal() else math.inf, label)))
    # The first class comes last, so that it is the one to be dropped: the reference, as in R.
    return [Level(factor.column, label, shares[label], known) for label in known[1:] + known[:1]]
