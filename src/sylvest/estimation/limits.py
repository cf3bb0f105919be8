"""The confidence limits of an estimator's result, shaped by the values that its variable can take."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sylvest.estimation.core.intervals import FEW, Margins, quantile, skewed, unseen_share, wilson
from sylvest.estimation.core.linearised import MODEL, PLOTS, Linearised
from sylvest.estimation.core.result import EstimatorResult, Remark
from sylvest.estimation.core.sample import DrawnSample
from sylvest.estimation.core.scores import dense, quotient, scatter

NOISE = 1e-11  # of the largest value: a standard error this small is rounding
ENOUGH_FOR_CLEARING = 150  # plots, which are sure to meet any clearing that matters
CUT = "the interval is cut at {}, as no plot is {} it"
MISSED_CLEARING = "the interval allows for clearing that so few plots can miss"


class Limits(NamedTuple):
    se: np.ndarray  # as reported
    low: np.ndarray
    high: np.ndarray
    remarks: tuple[Remark, ...]


@dataclass(frozen=True, eq=False)
class FieldValues:
    """A variable on the rows of its sample, and the least and the most that its mean can be."""

    sample: DrawnSample
    observed: np.ndarray | None  # a ratio has none
    floor: float = -np.inf
    ceiling: float = np.inf
    span: tuple[float, float] = (np.nan, np.nan)  # the least and the most that a plot can be taken to have
    is_share: bool = False  # of the ceiling
    at_stake: np.ndarray | None = None  # of a change: what each row would lose if it were cleared
    field_variance: float = np.nan  # of the whole's mean from the plots alone, where no `observed` gives it

    @classmethod
    def of(cls, sample: DrawnSample, observed: np.ndarray) -> FieldValues:
        """With no plot below 0, the mean is not; nor above 1, if all lie from 0 to 1. Shares reach 1, or are all 0."""
        least, most = observed.min(), observed.max()
        if least >= 0 and most in (0, 1):
            return cls(sample, observed).as_share()
        floor, ceiling = 0.0 if least >= 0 else -np.inf, 1.0 if least >= 0 and most < 1 else np.inf
        return cls(sample, observed, floor, ceiling, (least, most))

    def as_share(self) -> FieldValues:
        return replace(self, floor=0.0, ceiling=1.0, span=(0.0, 1.0), is_share=True)

    def as_change(self, at_stake: np.ndarray | None = None) -> FieldValues:
        """A change can have either sign, whatever the plots happen to show."""
        return replace(self, floor=-np.inf, ceiling=np.inf, is_share=False, at_stake=at_stake)

    def scaled(self, factor: float) -> FieldValues:
        observed, at_stake = (
            None if each is None else each * factor for each in (self.observed, self.at_stake)
        )
        span = self.span[0] * factor, self.span[1] * factor
        scaled = replace(self, observed=observed, ceiling=self.ceiling * factor, span=span, at_stake=at_stake)
        return replace(scaled, field_variance=self.field_variance * factor**2)

    def per(self, other: FieldValues) -> FieldValues:
        """A share of a share that holds it is one too."""
        ratio = FieldValues(self.sample, None, 0.0 if self.floor == other.floor == 0 else -np.inf)
        if (
            self.observed is None
            or other.observed is None
            or not (other.is_share and self.ceiling == other.ceiling)
        ):
            return ratio
        return ratio.as_share() if (self.observed <= other.observed).all() else ratio

    def reported_se(self, result: EstimatorResult) -> np.ndarray:
        """0 where it is only rounding."""
        largest = np.fmax(np.abs(result.mean), np.fmax(*np.abs(self.span)))
        return np.where(result.se <= NOISE * largest, 0, result.se)

    def limits(self, result: EstimatorResult, level: float) -> Limits:
        """An estimate beyond what is possible gets the interval of the nearest possible value."""
        if not result.error.sources:
            return Limits(result.se, result.se, result.se, ())  # all unknown
        se = self.reported_se(result)
        centre, remarks = np.minimum(np.maximum(result.mean, self.floor), self.ceiling), []
        if self.is_share:
            margins = self._of_share(result, centre, se, level).or_wider(self._if_all_agree(result, centre))
        else:
            margins = self._of_amount(result, centre, se, level)
            remarks.append((centre - margins.below < self.floor, CUT.format("0", "below")))
            remarks.append((centre + margins.above > self.ceiling, CUT.format("the whole", "above")))
        if self.at_stake is not None and MODEL not in result.error.sources:
            missed = self._missed_clearing(result, level)
            remarks.append((missed > margins.below, MISSED_CLEARING))
            margins = margins._replace(below=np.maximum(margins.below, missed))
        low, high = (
            np.maximum(centre - margins.below, self.floor),
            np.minimum(centre + margins.above, self.ceiling),
        )
        return Limits(se, low, high, tuple(remarks))

    def _of_amount(self, result: EstimatorResult, mean: np.ndarray, se: np.ndarray, level: float) -> Margins:
        skewnesses = [result.error.skewness]
        if self.observed is not None and PLOTS in result.error.sources:
            # Few residuals can hide a tail that the values themselves show.
            fading = FEW / np.maximum(result.units, FEW) * (result.units == self.sample.counts[result.at])
            skewnesses.append(self._plain.skewness[result.at] * fading)
        margins = skewed(se, result.df, level, *skewnesses)
        if not (se == 0).any():
            return margins
        least, most = self.span
        unseen = unseen_share(result.units, level) if most > least else np.nan
        room = np.maximum([mean - least, most - mean], 0)
        return Margins(*np.where(se == 0, unseen * room, margins))

    def _of_share(self, result: EstimatorResult, mean: np.ndarray, se: np.ndarray, level: float) -> Margins:
        """Wilson's limits, by the strata that the sample was drawn in, added as variances are (Zou and Donner 2008)."""
        share, variance = mean / self.ceiling, (se / self.ceiling) ** 2
        t, source = quantile(result.df, level), result.error.sources.get(PLOTS)
        if source is None or self.observed is None or len(self.sample.group_sizes) == 1:
            units = self.sample.units if MODEL in result.error.sources else result.units
            return Margins(*(self.ceiling * each for each in wilson(share, variance, np.asarray(units), t)))
        weights, shares, units = (each[:, result.at] for each in self._by_pre_stratum)
        squares = source.moments[0]
        parts = np.where(squares.sum(axis=0) > 0, quotient(squares, squares.sum(axis=0)), weights)
        each = wilson(shares, quotient(variance * parts, weights**2), units, t)
        return Margins(*(self.ceiling * np.linalg.norm(weights * margin, axis=0) for margin in each))

    def _if_all_agree(self, result: EstimatorResult, mean: np.ndarray) -> Margins:
        """A model never quite predicts none or all, but where every plot shows one of those it may be so."""
        seen = np.nan if self.observed is None else self._plain.values[result.at] / self.ceiling
        return Margins(np.where(seen < NOISE, mean, 0), np.where(seen > 1 - NOISE, self.ceiling - mean, 0))

    def _missed_clearing(self, result: EstimatorResult, level: float) -> np.ndarray:
        """What clearing that no plot met could take off the mean, less as the model explains more of the change."""
        assert self.at_stake is not None
        fading = np.maximum(1 - result.units / ENOUGH_FOR_CLEARING, 0)
        stock = self.sample.average(self.at_stake)[result.at]
        plain = np.array([self.field_variance]) if self.observed is None else self._plain.variances
        unexplained = np.fmin(np.sqrt(np.abs(quotient(result.variances[:1], plain[:1], 1.0))), 1)
        return unseen_share(result.units, level) * fading * stock * unexplained

    @cached_property
    def _by_pre_stratum(self) -> tuple[np.ndarray, ...]:
        """Pre-strata × targets: the share of the target's weight, the observed share, and the units."""
        assert self.observed is not None
        sample = self.sample
        row, target = sample.entries
        shape, weight = (len(sample.group_sizes), sample.targets.size), sample.weight[row]
        weights, sums, units = (
            dense(scatter(each, sample.pre_stratum[row], target, shape))
            for each in (weight, weight * self.observed[row] / self.ceiling, sample.first_of_unit)
        )
        return quotient(weights, sample.weight_sums), np.clip(quotient(sums, weights), 0, 1), units

    @cached_property
    def _plain(self) -> Linearised:
        assert self.observed is not None
        return self.sample.mean(self.observed, PLOTS)
