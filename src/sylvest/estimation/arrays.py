"""The estimators on plain arrays, for Monte Carlo: no labels, no checks and no notes, but the same formulas."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import pandas as pd

from sylvest.estimation.assisted import PlotPredictions, Sums
from sylvest.estimation.core.design import StripDesign
from sylvest.estimation.core.reporting_units import Location, ReportingUnits
from sylvest.estimation.core.sample import DrawnSample
from sylvest.estimation.core.variance import Operator, with_replacement
from sylvest.estimation.estimators import ESTIMATORS, Estimators
from sylvest.estimation.evidence import Evidence, Points, SecondSource
from sylvest.estimation.recommend import preferences, recommend
from sylvest.estimation.rows import intervals, span_of
from sylvest.estimation.strips import StripTotals


@dataclass(frozen=True, eq=False)
class Zones:
    """The parts of the area that arrays run along: strata, or strata crossed with domains."""

    targets: ReportingUnits
    location: Location

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Zones":
        """From a row for each zone, with its `stratum` and `domain_<layer>`."""
        targets = ReportingUnits.of(table, "The zones")
        return cls(targets, targets.locate(table, "The zones"))

    @cached_property
    def reported(self) -> np.ndarray:
        return np.flatnonzero(self.targets.reported)

    @property
    def labels(self) -> tuple[np.ndarray, ...]:
        """The domain and the stratum of each column of `Figures`."""
        return tuple(each[self.reported] for each in self.targets.labels())

    def widened(self, values: np.ndarray) -> np.ndarray:
        """From zones on the last axis to targets."""
        return np.asarray(values) @ self._members

    def sums(self, sums: Sums) -> Sums:
        gradients = None if sums.gradients is None else self.widened(sums.gradients)
        return Sums(self.widened(sums.cells), self.widened(sums.predictions), gradients)

    @cached_property
    def _members(self) -> np.ndarray:
        members = np.zeros((len(self.location.stratum), self.targets.size))
        members[self.targets.members(self.location)] = 1
        return members


@dataclass(frozen=True, eq=False)
class Units:
    """Plots or first-phase points. Labels are integers from 0; `operator` is that of simple random sampling
    within `pre_stratum` unless given."""

    values: np.ndarray  # observed on plots, predicted on points
    stratum: np.ndarray | None = None
    weight: np.ndarray | None = None
    cluster: np.ndarray | None = None
    pre_stratum: np.ndarray | None = None
    operator: Operator | None = None

    def sample(self, zones: Zones) -> DrawnSample:
        plot, zeros = np.arange(len(self.values)), np.zeros(len(self.values), int)
        unit = plot if self.cluster is None else self.cluster
        pre_stratum = zeros if self.pre_stratum is None else self.pre_stratum
        groups = np.zeros(unit.max(initial=-1) + 1, int)
        groups[unit] = pre_stratum
        location = zones.location.take(zeros if self.stratum is None else self.stratum)
        weight = np.ones(len(plot)) if self.weight is None else self.weight
        operator, unequal = self.operator or with_replacement(groups), bool(np.ptp(weight) > 0)
        return DrawnSample(
            zones.targets, location, weight, unit, operator, pre_stratum, plot, unequal=unequal
        )


@dataclass(frozen=True, eq=False)
class Figures:
    """Estimators × targets, NaN where there is no estimate. The targets are the whole, then each stratum."""

    estimators: tuple[str, ...]
    mean: np.ndarray
    se: np.ndarray
    df: np.ndarray
    low: np.ndarray
    high: np.ndarray
    recommended: np.ndarray  # each target's, by name, among the estimators asked for


def estimate_arrays(
    plots: Units,
    sizes: np.ndarray,
    *,
    zones: Zones | None = None,
    fit: PlotPredictions | None = None,
    sums: Sums | None = None,
    strips: StripDesign | None = None,
    strip: np.ndarray | None = None,
    points: Units | None = None,
    point_gradients: np.ndarray | None = None,
    second: SecondSource | None = None,
    covariance: np.ndarray | None = None,
    variance: str = "loo",
    estimators: Sequence[str] = tuple(ESTIMATORS),
) -> Figures:
    """Estimate the whole and each stratum, whose cells `sizes` counts. With `zones`, read zone for stratum.

    `sums` is by stratum; with `strips`, by strip × stratum, and `strip` is each plot's, or -1. Gradients have
    the coefficients on their first axis. With a `second` source, whose sums are by stratum, the strips'
    sums and the points' values are of the prediction less that source's.
    """
    zones = zones or _strata(len(sizes))
    parts: dict = {}
    if sums and strips:
        cells, predictions = (
            zones.widened(each / strips.inclusion[:, None]) for each in (sums.cells, sums.predictions)
        )
        gradients = None if sums.gradients is None else zones.widened((1 / strips.inclusion) @ sums.gradients)
        parts = {
            "totals": StripTotals(strips, cells, predictions),
            "sums": Sums(cells.sum(axis=0), predictions.sum(axis=0), gradients),
            "strip": strip,
        }
    elif sums:
        parts = {"sums": zones.sums(sums)}
    elif points:
        first = Points(points.sample(zones), points.values)
        parts = {"points": first, "sums": first.sums(point_gradients)}
    evidence = Evidence(
        sample=plots.sample(zones),
        observed=plots.values,
        sizes=zones.widened(sizes),
        fit=fit,
        second=second and SecondSource(second.fit, zones.sums(second.sums), second.moments),
        covariance=covariance,
        variance=variance,
        design="random" if plots.operator is None else "spread",
        **parts,
    )
    return _figures(Estimators(evidence), estimators, zones.reported)


def _figures(estimators: Estimators, names: Sequence[str], reported: np.ndarray) -> Figures:
    outcomes = {name: outcome for name in names if (outcome := estimators[name])}
    size = estimators.evidence.targets.size
    figures, span = np.full((5, len(outcomes), size), np.nan), span_of(estimators.evidence.observed)
    for row, outcome in enumerate(outcomes.values()):
        figures[:, row, outcome.at] = outcome.mean, outcome.df, *intervals(outcome, span)
    mean, df, se, low, high = figures[..., reported]
    chosen = recommend(outcomes, preferences(estimators.evidence), size)[reported]
    return Figures(tuple(outcomes), mean, se, df, low, high, chosen)


@cache
def _strata(count: int) -> Zones:
    return Zones(
        ReportingUnits(pd.Index([str(each) for each in range(count)], dtype=object)),
        Location(np.arange(count)),
    )
