"""One variable at several dates. Every change and the trend are contrasts of the stocks, under one covariance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import pairwise
from operator import add

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from sylvest.estimation.core.linearised import (
    ALLOMETRY,
    MEASUREMENT,
    PLOTS,
    STRIPS,
    Linearised,
    Source,
    side_by_side,
)
from sylvest.estimation.core.result import EstimatorResult
from sylvest.estimation.core.scores import Matrix, Scores
from sylvest.estimation.core.spacing import REMARKS as SPACING
from sylvest.estimation.core.variance import Operator, independent
from sylvest.estimation.limits import FieldValues
from sylvest.estimation.overlap import DateSample, joint_operator, unit_numbers
from sylvest.estimation.results import NO_RATIO, Inventory

OTHER_ESTIMATOR = "a date's stock is recommended by another estimator, so compare the stocks by this one"
BY_DIFFERENCES = "the variance of a change comes from the strips' differences, and is often too large"
UNTRACED = "the plots' error is taken to be independent between dates, which errs on the safe side"
_AT_DATE = " at date "


def trend_weights(years: ArrayLike) -> np.ndarray:
    """The contrast that gives the slope of the least-squares line through the stocks.

    >>> trend_weights([2010, 2015, 2020])
    array([-0.1,  0. ,  0.1])
    """
    centred = np.asarray(years, float) - np.mean(np.asarray(years, float))
    return centred / (centred @ centred)


@dataclass(frozen=True, eq=False)
class StockSeries:
    """The `stocks` of one area in order of time, each from its own sample. Any strips are the same throughout.

    Here five plots are measured twice, so the error of the change is that of their differences.

    >>> from sylvest.estimation.core.design import RANDOM
    >>> stocks = [sv.inventory(pd.DataFrame({"observed": y})) for y in ([10, 20, 30, 40, 50], [12, 21, 33, 44, 55])]
    >>> series = StockSeries(stocks, [DateSample(each.sample, RANDOM, np.arange(5)) for each in stocks])
    >>> change = series.contrast([-1, 1], "change").estimate()
    >>> change.values, change.se.round(3)
    (array([3.]), array([0.707]))
    """

    stocks: Sequence[Inventory]
    samples: Sequence[DateSample]

    @cached_property
    def estimators(self) -> list[str]:
        """Two dates' coefficients covary in a way that neither model reports, so those that trust one are out."""
        names = [name for name in self.stocks[0].results if name not in NO_RATIO]
        return [name for name in names if all(name in each.results for each in self.stocks)]

    def contrast(self, weights: ArrayLike, variable: str) -> Inventory:
        """Σ weight × stock, for every target and estimator. The weights add up to 0."""
        factors = np.asarray(weights, float)
        used = {int(date): float(factors[date]) for date in np.flatnonzero(factors)}
        stocks = [self.stocks[date] for date in used]
        results = {name: self._result(name, used) for name in self.estimators}
        found = replace(
            stocks[0],
            variable=variable,
            results=results,
            values=self._values(used, results["field"]),
            present=np.any([each.present for each in stocks], axis=0),
            preferences=tuple(name for name in stocks[0].preferences if name in results),
        )
        differs = np.any([each.recommended != found.recommended for each in stocks], axis=0)
        for name, result in results.items():
            where = (differs & (found.recommended == name))[result.at]
            results[name] = replace(result, remarks=(*result.remarks, (where, OTHER_ESTIMATOR)))
        return found

    def covariance(self, estimator: str) -> np.ndarray:
        """Of the whole area's means, dates × dates."""
        return side_by_side([each.picked(np.array([0])) for each in self._errors[estimator]]).covariance()

    def _result(self, name: str, weights: dict[int, float]) -> EstimatorResult:
        own = [self.stocks[date].results[name] for date in weights]
        remarks: dict[str, np.ndarray | bool] = {}
        for where, text in (remark for each in own for remark in each.remarks):
            # A remark may have a text for each target, and is made once however many dates share it.
            for words in np.unique(text).tolist():
                remarks[words] = remarks.get(words, False) | (where & (text == words))
        if own[0].error.uncorrected:
            remarks = {words: at for words, at in remarks.items() if words not in SPACING} | {
                BY_DIFFERENCES: True
            }
        remarks[UNTRACED] = any(_AT_DATE in source for source in self._errors[name][0].sources)
        return replace(
            own[0],
            error=reduce(add, (self._errors[name][date] * weight for date, weight in weights.items())),
            plots=np.min([each.plots for each in own], axis=0),
            units=np.min([each.units for each in own], axis=0),
            available=np.all([each.available for each in own], axis=0),
            blind=reduce(np.logical_or, [each.blind for each in own]),
            remarks=tuple((where, words) for words, where in remarks.items()),
        )

    def _values(self, weights: dict[int, float], field: EstimatorResult) -> FieldValues:
        """Clearing that no plot met would take the first stock off, by the weight of the dates after it."""
        values = [self.stocks[date].values for date in weights]
        first, scale = values[0], sum(each for each in weights.values() if each > 0)
        if any(each.observed is None for each in values):
            return FieldValues(first.sample, None)
        assert first.observed is not None
        largest = scale * np.abs([each.span for each in values]).max()
        found = FieldValues(first.sample, None, span=(-largest, largest), field_variance=field.variances[0])
        if all(self.samples[date].is_same(self.samples[min(weights)]) for date in weights):
            found = replace(found, observed=np.array(list(weights.values())) @ [e.observed for e in values])
        return found.as_change(scale * first.observed)

    @cached_property
    def _errors(self) -> dict[str, list[Linearised]]:
        """By estimator, each date's means, with sources of error that the dates have in common.

        What even spacing takes off a stock's error comes from its variogram, which is not that of a change.
        """
        errors = {name: [each.results[name].error for each in self.stocks] for name in self.estimators}
        errors = {
            name: [replace(each.uncorrected or each, values=each.values, within={}) for each in own]
            for name, own in errors.items()
        }
        if all(each.is_same(self.samples[0]) for each in self.samples):
            return errors
        return {name: list(map(self._joined, range(len(own)), own)) for name, own in errors.items()}

    def _joined(self, date: int, error: Linearised) -> Linearised:
        """A source whose units cannot be traced from date to date is taken to be independent."""
        sources: dict[str, Source] = {}
        for name, source in error.sources.items():
            if name == PLOTS:
                scores, (strata, by_unit) = _moved(source.scores, self._places[date]), self._revisits
                sources[name] = _Visits(scores, self._operator, source.df, strata, by_unit=by_unit)
            elif source.rows is not None:
                plots, count = (
                    self.samples[date].plot[source.rows],
                    1 + max(e.plot.max() for e in self.samples),
                )
                scores = _moved(source.scores, _summing(plots, count))
                sources[name] = Source(scores, independent(np.ones(count)), source.df)
            else:
                sources[
                    name if name in (STRIPS, ALLOMETRY, MEASUREMENT) else f"{name}{_AT_DATE}{date + 1}"
                ] = source
        return replace(error, sources=sources)

    @cached_property
    def _places(self) -> list[Matrix]:
        """For each date, the matrix that puts its units among those of all dates, one date after another."""
        sizes = [each.drawn.units for each in self.samples]
        starts = np.cumsum([0, *sizes])
        return [_summing(np.arange(start, stop), starts[-1]) for start, stop in pairwise(starts)]

    @cached_property
    def _operator(self) -> Operator:
        return joint_operator(self.samples)

    @cached_property
    def _revisits(self) -> tuple[np.ndarray, Matrix]:
        unit = unit_numbers(self.samples)
        strata = np.zeros(unit.max() + 1, int)
        strata[unit] = np.concatenate([e.drawn.of_units(e.drawn.pre_stratum) for e in self.samples])
        return strata, _summing(unit, len(strata))


@dataclass(frozen=True)
class _Visits(Source):
    """Scores with a row for each unit at each date. A unit's tail shows in the sum of its rows."""

    by_unit: Matrix = None

    @cached_property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return _moved(self.scores, self.by_unit).moments(self.strata)


def _summing(groups: np.ndarray, count: int) -> Matrix:
    """The matrix that adds up rows by their groups."""
    rows = np.arange(len(groups))
    return sparse.csr_array((np.ones(len(rows)), (groups, rows)), shape=(count, len(rows)))


def _moved(scores: Scores, rows: Matrix) -> Scores:
    own = tuple((rows @ matrix, factors) for matrix, factors in scores.own)
    return Scores(own, tuple((rows @ basis, loadings) for basis, loadings in scores.shared))
