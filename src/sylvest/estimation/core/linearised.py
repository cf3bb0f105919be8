"""Estimates that remember where their error comes from, so that estimators compose by arithmetic."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import add

import numpy as np

from sylvest.estimation.core.scores import Matrix, Scores, quotient, scatter
from sylvest.estimation.core.variance import Operator

# The sources of error that several estimators share.
PLOTS, STRIPS, MODEL, FACTORS = "plots", "strips", "model", "factors"
ALLOMETRY, MEASUREMENT = "allometry", "measurement"
SHARED = (ALLOMETRY, MEASUREMENT, FACTORS)  # one error serves every plot, so more plots do not shrink it


@dataclass(frozen=True)
class Source:
    """One source of error, such as the choice of strips: its scores, their operator and each target's df."""

    scores: Scores
    operator: Operator
    df: np.ndarray
    strata: np.ndarray | None = None  # that each unit was drawn in
    is_normal: bool = False  # its scores are no sampled units', and say nothing of its skewness
    rows: np.ndarray | None = None  # of scores that are deviations already: a row of the sample in each unit

    @cached_property
    def variances(self) -> np.ndarray:
        return self.operator.variances(self.scores)

    @cached_property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self.scores.moments(self.strata)

    @cached_property
    def skewness(self) -> np.ndarray:
        if self.is_normal:
            return np.zeros(len(self.df))
        second, third = (each.sum(axis=0) for each in self.moments)
        return np.fmin(np.fmax(quotient(third, second * np.sqrt(second)), -1), 1)

    @property
    def third_moments(self) -> np.ndarray:
        """The skewness of the scores, on the scale of the design's variance."""
        return self.skewness * np.fmax(self.variances, 0) ** 1.5

    def __add__(self, other: Source) -> Source:
        return replace(self, scores=self.scores + other.scores, df=np.minimum(self.df, other.df))

    def mixed(self, weights: Matrix) -> Source:
        """Linear combinations of targets that share no units, with Satterthwaite's degrees of freedom."""
        squares = weights * weights
        spread = (self.variances**2 / np.maximum(self.df, 1)) @ (squares * squares)
        df = quotient((self.variances @ squares) ** 2, spread, 1.0)
        return replace(self, scores=self.scores.mixed(weights), df=df)


@dataclass(frozen=True)
class Linearised:
    """A value for each target, and its sources of error by name.

    Sources of different names are independent. Those of one name share their units, so their scores add,
    and every covariance between targets, estimators and variables follows from that.
    """

    values: np.ndarray
    sources: Mapping[str, Source] = field(default_factory=dict)
    most_df: np.ndarray | float = np.inf
    uncorrected: Linearised | None = None  # before any correction for even spacing, for `variances_if_random`
    # By source, the standard error that single trees give each target. The plots' spread holds it already.
    within: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __add__(self, other: Linearised) -> Linearised:
        sources = dict(self.sources)
        for name, source in other.sources.items():
            sources[name] = sources[name] + source if name in sources else source
        uncorrected = None
        if self.uncorrected or other.uncorrected:
            uncorrected = (self.uncorrected or self) + (other.uncorrected or other)
        most_df = np.minimum(self.most_df, other.most_df)
        within = {**self.within, **{name: self.within.get(name, 0) + se for name, se in other.within.items()}}
        return Linearised(self.values + other.values, sources, most_df, uncorrected, within)

    def __mul__(self, factors: np.ndarray | float) -> Linearised:
        return replace(self.error_times(factors), values=self.values * factors)

    def __truediv__(self, other: Linearised) -> Linearised:
        """The ratio R = a / b, whose error is that of (a − R b) / b."""
        inverse = quotient(1.0, other.values)
        ratio = quotient(self.values, other.values, np.nan)
        error = self.error_times(inverse) + other.error_times(-np.nan_to_num(ratio) * inverse)
        return replace(error, values=ratio)

    def error_times(self, factors: np.ndarray | float) -> Linearised:
        """The same values, with each target's standard error times its factor."""
        sources = {name: replace(s, scores=s.scores.scaled(factors)) for name, s in self.sources.items()}
        return replace(
            self,
            sources=sources,
            uncorrected=self.uncorrected and self.uncorrected.error_times(factors),
            within={name: se * factors for name, se in self.within.items()},
        )

    def mixed(self, weights: Matrix) -> Linearised:
        """Linear combinations of the targets, one for each column of `weights`."""
        values = np.nan_to_num(self.values) @ weights
        values[np.isnan(self.values) @ abs(weights) > 0] = np.nan
        sources = {name: source.mixed(weights) for name, source in self.sources.items()}
        within = {name: np.sqrt(se**2 @ (weights * weights)) for name, se in self.within.items()}
        uncorrected = self.uncorrected and self.uncorrected.mixed(weights)
        return Linearised(values, sources, uncorrected=uncorrected, within=within)

    def with_df(self, name: str, df: np.ndarray) -> Linearised:
        return replace(self, sources={**self.sources, name: replace(self.sources[name], df=df)})

    @cached_property
    def variances(self) -> np.ndarray:
        return sum((source.variances for source in self.sources.values()), np.zeros(len(self.values)))

    @cached_property
    def third_moments(self) -> np.ndarray:
        return sum((source.third_moments for source in self.sources.values()), np.zeros(len(self.values)))

    @cached_property
    def skewness(self) -> np.ndarray:
        if len(self.sources) == 1:
            return next(iter(self.sources.values())).skewness
        return np.clip(quotient(self.third_moments, np.abs(self.variances) ** 1.5), -1, 1)

    @cached_property
    def df(self) -> np.ndarray:
        """Satterthwaite's degrees of freedom, and at least 1."""
        if not self.sources:
            return np.full(len(self.values), np.nan)
        parts = np.abs([source.variances for source in self.sources.values()])
        each = np.maximum([source.df for source in self.sources.values()], 1)
        spread = (parts**2 / each).sum(axis=0)
        df = np.where(spread > 0, quotient(parts.sum(axis=0) ** 2, spread), each.min(axis=0))
        return np.maximum(np.minimum(df, self.most_df), 1)

    @cached_property
    def variances_if_random(self) -> np.ndarray | None:
        """The variances by the random-sampling formulas, where the design uses others."""
        sources = (self.uncorrected or self).sources.values()
        if all(source.operator.if_random is None for source in sources):
            return None
        parts = [
            s.operator.if_random.variances(s.scores) if s.operator.if_random else s.variances for s in sources
        ]
        return np.sum(parts, axis=0)

    def picked(self, columns: np.ndarray) -> Linearised:
        """Some of the targets."""
        count = len(columns)
        return self.mixed(scatter(np.ones(count), columns, np.arange(count), (len(self.values), count)))

    def covariance(self) -> np.ndarray:
        """Of all targets, so pick a few first."""
        parts = (s.operator.covariance(s.scores.to_array()) for s in self.sources.values())
        return sum(parts, np.zeros((len(self.values),) * 2))


def side_by_side(parts: Sequence[Linearised]) -> Linearised:
    """The targets of all the parts, in a row. Sources of one name must have the same units."""
    if len(parts) == 1:
        return parts[0]
    ends = np.cumsum([len(each.values) for each in parts])
    places = np.split(np.eye(ends[-1]), ends[:-1])
    return reduce(add, (each.mixed(place) for each, place in zip(parts, places, strict=True)))
