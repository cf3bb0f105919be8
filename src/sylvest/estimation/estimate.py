"""Labelled values with their covariance, so that no one adds variances by hand."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sylvest.errors import InputError, suggest
from sylvest.estimation.core.intervals import CONFIDENCE, checked_confidence
from sylvest.estimation.core.scores import quotient
from sylvest.estimation.display import html_table
from sylvest.estimation.figures import plot_estimate
from sylvest.estimation.shape import Shape

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SYMMETRIC = "the interval is symmetric, as the skewness of this difference is unknown"


@dataclass(frozen=True, eq=False, init=False)
class Estimate:
    """Estimated values with their full covariance, so that sums and differences get the right standard error.

    Args:
        values: The estimates.
        covariance: Their covariance matrix, with the squared standard errors on its diagonal.
        labels: A name for each value.
        df: The degrees of freedom of the intervals: one number, or one for each value.
        notes: A remark on all the values, or one on each.
        confidence: The level of the intervals.

    Each of these is an attribute too.

    >>> strata = sv.Estimate([30, 10], [[4, 1], [1, 3]], labels=["rich", "poor"], df=40)
    >>> strata.sum().values, strata.sum().se
    (array([40.]), array([3.]))
    >>> (strata.difference("rich", "poor") * 0.5).values
    array([10.])
    """

    values: np.ndarray
    covariance: np.ndarray
    labels: tuple[str, ...]
    df: np.ndarray
    notes: tuple[str, ...]
    confidence: float

    def __init__(
        self,
        values: ArrayLike,
        covariance: ArrayLike,
        *,
        labels: Sequence[str] = ("all",),
        df: ArrayLike = np.inf,
        notes: Sequence[str] | str = "",
        confidence: float = CONFIDENCE,
    ) -> None:
        values, covariance = np.array(values, float, ndmin=1), np.array(covariance, float, ndmin=2)
        size = len(values)
        notes = (notes,) * size if isinstance(notes, str) else tuple(notes)
        if covariance.shape != (size, size) or {len(labels), len(set(labels)), len(notes)} != {size}:
            raise InputError(
                f"{size} values need {size} distinct labels and a {size} × {size} covariance matrix."
            )
        df = np.broadcast_to(np.asarray(df, float), size).copy()
        labels = tuple(str(label) for label in labels)
        self.__dict__.update(values=values, covariance=covariance, labels=labels, df=df, notes=notes)
        self.__dict__.update(confidence=checked_confidence(confidence))

    @cached_property
    def _shape(self) -> Shape:
        return Shape.symmetric(self.values, self.covariance, self.se, self.df)

    def shaped(self, shape: Shape) -> Estimate:
        """The same values, with intervals of this shape."""
        copy = replace(self)
        copy.__dict__["_shape"] = shape
        return copy

    @property
    def se(self) -> np.ndarray:
        """Standard errors; NaN where the variance is negative or unknown."""
        variances = np.diag(self.covariance)
        return np.sqrt(np.where(variances >= 0, variances, np.nan))

    def interval(self, level: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of the intervals, at a `level` that is by default `confidence`."""
        return self._shape.limits(self.values, self.se, self.df, self.confidence if level is None else level)

    def to_frame(self) -> pd.DataFrame:
        """A table with a row for each value, its standard error and its interval."""
        low, high = self.interval()
        columns = {"value": self.values, "se": self.se, "ci_low": low, "ci_high": high, "df": self.df}
        return pd.DataFrame({**columns, "notes": self.notes}, index=pd.Index(self.labels, name="label"))

    def __repr__(self) -> str:
        return self.to_frame().to_string()

    def plot(self) -> Figure:
        """The values with their intervals."""
        return plot_estimate(self.to_frame().assign(confidence=self.confidence))

    def _repr_html_(self) -> str:
        return html_table(self.to_frame().reset_index())

    def __getitem__(self, labels: str | Sequence[str]) -> Estimate:
        at = [self._position(label) for label in ([labels] if isinstance(labels, str) else labels)]
        return Estimate(
            self.values[at],
            self.covariance[np.ix_(at, at)],
            labels=[self.labels[i] for i in at],
            df=self.df[at],
            notes=[self.notes[i] for i in at],
            confidence=self.confidence,
        ).shaped(self._shape.combined(np.eye(len(self.values))[at]))

    def __mul__(self, factors: ArrayLike) -> Estimate:
        """A change of unit, by one known factor or one for each value."""
        if isinstance(factors, Estimate):
            raise InputError(
                "The variance of a product of two estimates depends on their covariance, which is not known. "
                "Estimate the product from the plots, or multiply by `.values` to take one factor as exact."
            )
        factors = np.broadcast_to(np.asarray(factors, float), len(self.values))
        return replace(
            self, values=self.values * factors, covariance=self.covariance * np.outer(factors, factors)
        ).shaped(self._shape.combined(np.diag(factors)))

    __rmul__ = __mul__
    # An array on the left then leaves the product to us.
    __array_ufunc__ = None

    def __contains__(self, label: object) -> bool:
        return label in self.labels

    def __iter__(self) -> Iterator[str]:
        return iter(self.labels)

    def combine(self, weights: ArrayLike, *, labels: Sequence[str]) -> Estimate:
        """Linear combinations, one for each row of `weights`, named by `labels`.

        Uncorrelated values combine their degrees of freedom by Satterthwaite's formula. Correlated values
        come from the same units, so their sum has the harmonic mean by variance, and a difference the
        smallest.
        """
        weights = np.array(weights, float, ndmin=2)
        used = weights != 0
        known = np.nan_to_num(self.covariance)
        values = np.where(used @ np.isnan(self.values), np.nan, weights @ np.nan_to_num(self.values))
        covariance = weights @ known @ weights.T
        unknown = used @ np.isnan(np.diag(self.covariance))
        covariance[unknown, :] = covariance[:, unknown] = np.nan
        parts = weights**2 * np.diag(known)
        smallest = np.where(used, self.df, np.inf).min(axis=1)
        average = quotient(parts.sum(axis=1), np.nansum(parts / self.df, axis=1), np.nan)
        shared = np.where((weights >= 0).all(axis=1) & np.isfinite(average), average, smallest)
        pooled = quotient(parts.sum(axis=1) ** 2, np.nansum(parts**2 / self.df, axis=1), np.nan)
        uncorrelated = np.isclose(parts.sum(axis=1), np.diag(covariance), rtol=1e-9, atol=0)
        df = np.where(uncorrelated & np.isfinite(pooled), pooled, shared)
        notes = [
            "; ".join(
                dict.fromkeys(each for i in np.flatnonzero(row) for each in self.notes[i].split("; ") if each)
            )
            for row in used
        ]
        combined = Estimate(values, covariance, labels=labels, df=df, notes=notes, confidence=self.confidence)
        return combined.shaped(self._shape.combined(weights))

    def sum(self, *, label: str = "all") -> Estimate:
        """The sum of all the values, under this `label`."""
        return self.combine(np.ones(len(self.values)), labels=[label])

    def difference(self, first: str, second: str) -> Estimate:
        """The value labelled `first` less that labelled `second`."""
        return self[[first, second]].combine([1, -1], labels=[f"{first} - {second}"])

    def ratio(self, numerator: str, denominator: str) -> Estimate:
        """The value `numerator` over the value `denominator`, with the variance of (a − R b) / b."""
        pair = self[[numerator, denominator]]
        above, below = pair.values
        labels = [f"{numerator} / {denominator}"]
        if below == 0:
            return Estimate(np.nan, np.nan, labels=labels, df=np.nan, notes="the denominator is 0")
        linear = pair.combine([1 / below, -above / below**2], labels=labels)
        floor = np.array([0.0 if (pair._shape.floor >= 0).all() and above >= 0 < below else -np.inf])
        shape = replace(linear._shape, floor=floor, ceiling=np.array([np.inf]))
        return replace(linear, values=np.array([above / below])).shaped(shape)

    def minus(self, other: Estimate, *, covariance: ArrayLike) -> Estimate:
        """This less `other`, label by label, given the `covariance` between them: 0 for independent surveys."""
        if other.labels != self.labels:
            raise InputError(
                "The two estimates have different labels. Select the same ones, in the same order."
            )
        size = len(self.values)
        cross = np.asarray(covariance, float)
        cross = cross if cross.ndim == 2 else np.diag(np.broadcast_to(cross, size))
        both = Estimate.stack({"this": self, "other": other})
        if cross.any():
            # Nothing says which units the two share, so their scores cannot be set against each other.
            joint = np.block([[self.covariance, cross], [cross.T, other.covariance]])
            both = replace(
                both,
                covariance=joint,
                notes=tuple(f"{each}; {SYMMETRIC}".removeprefix("; ") for each in both.notes),
            )
        return both.combine(np.hstack([np.eye(size), -np.eye(size)]), labels=self.labels)

    @staticmethod
    def stack(estimates: Mapping[str, Estimate]) -> Estimate:
        """The `estimates` of independent surveys, by name, as one that is labelled `name: label`."""
        from scipy.linalg import block_diag

        parts = estimates.values()
        return Estimate(
            np.concatenate([part.values for part in parts]),
            block_diag(*[part.covariance for part in parts]),
            labels=[f"{name}: {label}" for name, part in estimates.items() for label in part.labels],
            df=np.concatenate([part.df for part in parts]),
            notes=[note for part in parts for note in part.notes],
            confidence=next(iter(parts)).confidence,
        ).shaped(Shape.stacked([part._shape for part in parts]))

    def _position(self, label: str) -> int:
        if label not in self.labels:
            raise InputError(f"The estimate has no value labelled {label!r}. {suggest(label, self.labels)}")
        return self.labels.index(label)
