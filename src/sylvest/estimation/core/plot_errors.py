"""Errors of the plots' own values, from allometry and measurement, as sources of an estimate's error."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sylvest.estimation.core.linearised import MEASUREMENT, Linearised, Source
from sylvest.estimation.core.result import EstimatorResult
from sylvest.estimation.core.sample import DrawnSample
from sylvest.estimation.core.scores import Scores, quotient
from sylvest.estimation.core.variance import independent

_KNOWN = 1e6  # the degrees of freedom of a stated error

Coefficient = tuple[str, ...]
"""A source of error, and then what names one of its independent parts."""


@dataclass(frozen=True, eq=False)
class PlotErrors:
    """The errors of one value of the plots.

    `shared` says how far one standard error of a coefficient moves each plot. `own` has, by source, the standard
    deviation of what is independent between plots.
    """

    shared: Mapping[Coefficient, np.ndarray] = field(default_factory=dict)
    own: Mapping[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def stacked(cls, parts: Sequence[PlotErrors], sizes: Sequence[int]) -> PlotErrors:
        """Of several lists of plots, end to end. A source that a list lacks does not move its plots."""

        def joined(lists: Sequence[Mapping[Any, np.ndarray]]) -> dict[Any, np.ndarray]:
            return {
                name: np.concatenate([e.get(name, np.zeros(n)) for e, n in zip(lists, sizes, strict=True)])
                for name in dict.fromkeys(name for each in lists for name in each)
            }

        return cls(joined([each.shared for each in parts]), joined([each.own for each in parts]))

    def __getitem__(self, plots: np.ndarray | slice) -> PlotErrors:
        shared = {name: each[plots] for name, each in self.shared.items()}
        return PlotErrors(shared, {name: each[plots] for name, each in self.own.items()})

    def __mul__(self, factors: np.ndarray | float) -> PlotErrors:
        shared = {name: each * factors for name, each in self.shared.items()}
        return PlotErrors(shared, {name: each * factors for name, each in self.own.items()})

    def __add__(self, other: PlotErrors) -> PlotErrors:
        """How a tree's own errors in two values covary is unknown, so they are no longer told apart."""
        names = dict.fromkeys([*self.shared, *other.shared])
        return PlotErrors(
            {name: np.add(self.shared.get(name, 0), other.shared.get(name, 0)) for name in names}
        )

    @property
    def se(self) -> np.ndarray:
        """Of each plot."""
        return np.linalg.norm([*self.shared.values(), *self.own.values()], axis=0)

    def relative(self, observed: np.ndarray) -> float:
        """The shared errors of a mean, as a share of it."""
        summands, weight = [Summand(observed, self)], np.ones(len(observed))
        return float(np.linalg.norm([_slope(name, summands, weight) for name in self.shared]))


@dataclass(frozen=True, eq=False)
class Summand:
    """A part of a variable on the rows of a sample, and NaN where it was not measured."""

    observed: np.ndarray
    errors: PlotErrors


@dataclass(frozen=True)
class CoefficientSource(Source):
    """Scores with a row for each of the `coefficients`. Variables and dates may have different ones."""

    coefficients: tuple[Coefficient, ...] = ()

    @classmethod
    def of(cls, moves: Mapping[Coefficient, np.ndarray]) -> CoefficientSource:
        scores = np.array(list(moves.values()))
        operator, df = independent(np.ones(len(moves))), np.full(scores.shape[1], _KNOWN)
        return cls(Scores.of(scores), operator, df, is_normal=True, coefficients=tuple(moves))

    def __add__(self, other: Source) -> Source:
        assert isinstance(other, CoefficientSource)
        mine, theirs = (dict(zip(e.coefficients, e.scores.to_array(), strict=True)) for e in (self, other))
        return self.of({name: mine.get(name, 0) + theirs.get(name, 0) for name in mine | theirs})


def with_plot_errors(
    results: Mapping[str, EstimatorResult], sample: DrawnSample, summands: Sequence[Summand]
) -> dict[str, EstimatorResult]:
    """The results, with the errors that all plots share, and with the plots' own marked as part of their spread.

    A coefficient that moves each plot by δ moves a target by its mean of δ. With c the slope of δ on the value y,
    that is c times the target's estimate, however the model made it, plus its plots' mean of δ − c y.
    """
    moves = {}
    for name in dict.fromkeys(name for each in summands for name in each.errors.shared):
        slope, rest = _slope(name, summands, sample.weight), np.zeros(sample.targets.size)
        for each in summands:
            left = each.errors.shared.get(name, 0) - slope * each.observed
            rest += quotient(sample.average(np.nan_to_num(left)), sample.average(~np.isnan(left)))
        moves[name] = slope, rest
    sds = list(summands[0].errors.own.values()) if len(summands) == 1 else []
    own = {MEASUREMENT: _of_means(sample, np.linalg.norm(sds, axis=0))} if sds else {}
    found = dict(results)
    for estimator, result in results.items():
        if result.error.sources:
            mean, at = np.nan_to_num(result.error.values), result.at
            by_source: dict[str, dict[Coefficient, np.ndarray]] = {}
            for name, (slope, rest) in moves.items():
                by_source.setdefault(name[0], {})[name] = slope * mean + rest[at]
            sources = {source: CoefficientSource.of(each) for source, each in by_source.items()}
            more = Linearised(np.zeros(len(at)), sources, within={name: sd[at] for name, sd in own.items()})
            found[estimator] = replace(result, error=result.error + more)
    return found


def _slope(name: Coefficient, summands: Sequence[Summand], weight: np.ndarray) -> float:
    """Through the origin."""
    above = sum(np.nansum(weight * each.observed * each.errors.shared.get(name, 0)) for each in summands)
    below = sum(np.nansum(weight * each.observed**2) for each in summands)
    return float(above / below) if below else 0.0


def _of_means(sample: DrawnSample, sd: np.ndarray) -> np.ndarray:
    """The standard error that independent errors of the plots give each target's mean."""
    by_plot = replace(sample, unit=sample.plot)
    row, target = by_plot.entries
    scores = by_plot.by_unit(np.nan_to_num(sd[row]) * sample.weight[row] / sample.weight_sums[target])
    return np.sqrt((scores * scores).sum(axis=0))
