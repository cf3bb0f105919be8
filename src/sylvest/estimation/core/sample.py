"""A sample of plots or points laid over the targets, and its design-weighted mean."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from sylvest.errors import InputError, listed
from sylvest.estimation.core.columns import factorize, finite, positions, source_of
from sylvest.estimation.core.design import RANDOM, CombinedDesign, PlotDesign
from sylvest.estimation.core.linearised import Linearised, Source
from sylvest.estimation.core.reporting_units import Location, ReportingUnits
from sylvest.estimation.core.scores import LowRank, Matrix, Scores, dense, quotient, scatter, sums_by
from sylvest.estimation.core.variance import Operator


class SurveyRows(NamedTuple):
    """Of combined surveys: the position of each row's `survey`, and its `weight` in that survey alone."""

    survey: np.ndarray
    weight: np.ndarray


@dataclass(frozen=True, eq=False)
class SampleRows:
    """Plots or points as they were drawn: a row for each one and each zone that it has a `share` in.

    Labels are numbered from 0. What is left out is as in a simple random sample of whole plots.
    """

    location: Location
    design: PlotDesign = RANDOM
    _: KW_ONLY
    plot: np.ndarray | None = None
    cluster: np.ndarray | None = None
    pre_stratum: np.ndarray | None = None
    weight: np.ndarray | None = None
    share: np.ndarray | float = 1.0
    places: np.ndarray | None = None  # rows × the variables that the sample is spread in
    strip: np.ndarray | None = None  # among the flown strips, and -1 outside them
    surveys: SurveyRows | None = None

    @classmethod
    def from_table(
        cls, table: pd.DataFrame, targets: ReportingUnits, design: PlotDesign, source: str
    ) -> SampleRows:
        plot = np.arange(len(table))
        if "share" in table:  # without shares, a repeated `plot` is only a numbering that starts anew
            plot = _codes(table, "plot", source, plot)
        unit = _codes(table, "cluster", source, plot)
        pre_stratum = _codes(table, "pre_stratum", source, np.zeros(len(table), int))
        if (pre_stratum[np.unique(unit, return_index=True)[1]][unit] != pre_stratum).any():
            raise InputError(
                f"{source_of(table, source)}: a cluster or plot has rows in two of the strata that the sample was "
                "drawn in. Give all its rows the stratum of the point that was drawn."
            )
        places = [finite(table, name, source) for name in design.spread if design.is_local]
        location, weight = targets.locate(table, source), design.weights(table, unit, source)
        surveys = None
        if isinstance(design, CombinedDesign):
            survey = positions(table, "survey", pd.Index(list(design.surveys)), source, "has no design")
            surveys = SurveyRows(survey, finite(table, "survey_weight", source))
        return cls(
            location,
            design,
            plot=plot,
            cluster=unit,
            pre_stratum=pre_stratum,
            weight=weight if "probability" in table or design.pre_strata else None,
            share=finite(table, "share", source, least=0) if "share" in table else 1.0,
            places=np.column_stack(places) if places else None,
            surveys=surveys,
        )


@dataclass(frozen=True, eq=False)
class WeightedRows:
    """Rows with their weights, each part of one sampling unit: a plot, or a cluster of plots.

    An entry is a row within one of the targets that hold it.
    """

    targets: ReportingUnits
    location: Location
    weight: np.ndarray
    unit: np.ndarray

    @cached_property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the target of each entry."""
        row, target = self.targets.members(self.location)
        counted = self.weight[row] > 0
        return (row, target) if counted.all() else (row[counted], target[counted])

    @cached_property
    def units(self) -> int:
        return int(self.unit.max(initial=-1)) + 1

    @cached_property
    def first_of_unit(self) -> np.ndarray:
        """1 for one entry of each unit in each target, and 0 for its others."""
        return np.ones(len(self.entries[0])) if self.units == len(self.unit) else self.first_of(self.unit)

    @cached_property
    def counts(self) -> np.ndarray:
        """The units in each target."""
        return sums_by(self.entries[1], self.first_of_unit, self.targets.size)

    @cached_property
    def weight_sums(self) -> np.ndarray:
        row, target = self.entries
        return sums_by(target, self.weight[row], self.targets.size)

    def first_of(self, codes: np.ndarray) -> np.ndarray:
        row, target = self.entries
        return (~pd.Index(codes[row] * self.targets.size + target).duplicated()).astype(float)

    def distinct(self, codes: np.ndarray) -> np.ndarray:
        """How many different codes each target's rows have."""
        return sums_by(self.entries[1], self.first_of(codes), self.targets.size)

    def average(self, values: np.ndarray) -> np.ndarray:
        """Σ w y / Σ w in each target, and 0 in one with no rows."""
        row, target = self.entries
        return quotient(sums_by(target, (self.weight * values)[row], self.targets.size), self.weight_sums)

    def deviations(self, values: np.ndarray) -> np.ndarray:
        """Each entry's part in the error of its target's average: w (y − ȳ) / Σ w."""
        row, target = self.entries
        return self.weight[row] * (values[row] - self.average(values)[target]) / self.weight_sums[target]

    def by_unit(self, values: np.ndarray) -> Matrix:
        """The entries' values, summed into units × targets."""
        row, target = self.entries
        return scatter(values, self.unit[row], target, (self.units, self.targets.size))

    def of_units(self, values: np.ndarray) -> np.ndarray:
        """Each unit's value of something that its rows share."""
        shared = np.zeros(self.units, values.dtype)
        shared[self.unit] = values
        return shared


@dataclass(frozen=True, eq=False)
class DrawnSample(WeightedRows):
    """A sample with the design that drew it."""

    operator: Operator
    pre_stratum: np.ndarray  # of each row
    plot: np.ndarray  # of each row
    kind: str  # of the design
    survey_shares: np.ndarray | None = (
        None  # units × combined surveys: each unit's share of its survey's weight
    )

    @classmethod
    def of(cls, rows: SampleRows, targets: ReportingUnits) -> DrawnSample:
        count = len(rows.location.stratum)
        plot = np.arange(count) if rows.plot is None else rows.plot
        unit = plot if rows.cluster is None else rows.cluster
        pre_stratum = np.zeros(count, int) if rows.pre_stratum is None else rows.pre_stratum
        groups = np.zeros(unit.max() + 1, int)
        groups[unit] = pre_stratum
        weight = np.ones(count) if rows.weight is None else rows.weight
        if rows.surveys and isinstance(rows.design, CombinedDesign):
            survey, own = rows.surveys
            operator = rows.design.operator_by_survey(rows.places, unit, groups, survey)
            shares = dense(scatter(own * rows.share, unit, survey, (len(groups), survey.max() + 1)))
            shares = quotient(shares, shares.sum(axis=0))
        else:
            operator, shares = rows.design.operator(rows.places, unit, groups), None
        return cls(
            targets,
            rows.location,
            weight * rows.share,
            unit,
            operator,
            pre_stratum,
            plot,
            rows.design.kind,
            shares,
        )

    @cached_property
    def plots(self) -> np.ndarray:
        """The plots in each target."""
        return self.counts if self.plot is self.unit else self.distinct(self.plot)

    @cached_property
    def group_sizes(self) -> np.ndarray:
        """The units in each pre-stratum."""
        return np.bincount(self.of_units(self.pre_stratum))

    def over_groups(self, values: np.ndarray) -> np.ndarray:
        """The sum of a value of each pre-stratum, over those that each target reaches into."""
        if len(values) == 1:
            return values[0] * (self.counts > 0)
        row, target = self.entries
        return sums_by(
            target, self.first_of(self.pre_stratum) * values[self.pre_stratum[row]], self.targets.size
        )

    @cached_property
    def df(self) -> np.ndarray:
        """The effective number of units (Kish's, so fewer where weights differ), less the means fitted."""
        weights = self.by_unit(self.weight[self.entries[0]])
        effective = quotient(self.weight_sums**2, (weights * weights).sum(axis=0)).round(6)
        if self.survey_shares is not None:
            # A sparse survey's few plots can carry most of the variance: Satterthwaite's count, for like plots.
            squares = weights * weights
            effective = quotient(squares.sum(axis=0) ** 2, (squares * squares).sum(axis=0)).round(6)
        means = self.over_groups(np.ones(len(self.group_sizes)))
        return np.minimum(effective - 1, self.counts - means) * self.operator.df_share

    def mean(self, values: np.ndarray, name: str, errors: np.ndarray | None = None) -> Linearised:
        """Each target's weighted mean of `values`, with the variance that `errors` show, if given.

        A target's variance is scaled by nₜ / (nₜ − 1) in place of the whole sample's n / (n − 1). Under simple
        random sampling that makes it s² / nₜ, from the target's own plots.
        """
        around = self.over_groups(self.group_sizes)
        small = np.sqrt(quotient(self.counts * (around - 1), (self.counts - 1) * around))
        deviations = self.deviations(values if errors is None else errors) * small[self.entries[1]]
        strata = self.of_units(self.pre_stratum) if len(self.group_sizes) > 1 else None
        scores = self.by_unit(deviations)
        source = Source(Scores.of(scores, self._centring(scores)), self.operator, self.df, strata)
        return Linearised(np.where(self.counts > 0, self.average(values), np.nan), {name: source})

    def _centring(self, scores: Matrix) -> LowRank:
        """Each combined survey's weights are scaled to its known area, so its scores vary about their own mean."""
        if self.survey_shares is None:
            return ()
        return ((self.survey_shares, -((self.survey_shares.T > 0).astype(float) @ scores)),)


def response_rates(rows: pd.DataFrame, measured: np.ndarray | pd.Series, lack: str) -> pd.Series:
    """For each row, the measured share of the stratum that it was drawn in. Measured plots stand for the rest.

    `lack` is the message for strata with none, with {} for their names.
    """
    weights = pd.Series(1.0, rows.index) * rows.get("share", 1.0) / rows.get("probability", 1.0)
    strata = rows.get("pre_stratum", pd.Series(0, rows.index))
    rates = (weights * measured).groupby(strata).transform("sum") / weights.groupby(strata).transform("sum")
    if (rates == 0).any():
        raise InputError(lack.replace("{}", listed(strata[rates == 0].unique())))
    return rates


def _codes(table: pd.DataFrame, name: str, source: str, otherwise: np.ndarray) -> np.ndarray:
    if name not in table:
        return otherwise
    if empty := int(table[name].isna().sum()):
        raise InputError(
            f"{source_of(table, source)}: {name!r} is empty in {empty:,} rows. Give every row one."
        )
    return factorize(table[name])[0]
