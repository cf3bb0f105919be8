"""The estimators on plain arrays, for Monte Carlo: no labels, no checks and no notes, but the same formulas."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from sylvest.estimation.assisted import Fit, Sums
from sylvest.estimation.design import StripDesign
from sylvest.estimation.estimators import ESTIMATORS, Estimators
from sylvest.estimation.evidence import Evidence, Points, SecondSource
from sylvest.estimation.recommend import preferences, recommend
from sylvest.estimation.sample import DrawnSample
from sylvest.estimation.strips import StripTotals
from sylvest.estimation.targets import Location, Targets
from sylvest.estimation.variance import Operator, with_replacement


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

    def sample(self, targets: Targets) -> DrawnSample:
        plot, zeros = np.arange(len(self.values)), np.zeros(len(self.values), int)
        unit = plot if self.cluster is None else self.cluster
        pre_stratum = zeros if self.pre_stratum is None else self.pre_stratum
        groups = np.zeros(unit.max(initial=-1) + 1, int)
        groups[unit] = pre_stratum
        location = Location(zeros if self.stratum is None else self.stratum)
        weight = np.ones(len(plot)) if self.weight is None else self.weight
        return DrawnSample(
            targets, location, weight, unit, self.operator or with_replacement(groups), pre_stratum, plot
        )


@dataclass(frozen=True, eq=False)
class Figures:
    """Estimators × targets, NaN where there is no estimate. The targets are the whole, then each stratum."""

    estimators: tuple[str, ...]
    mean: np.ndarray
    se: np.ndarray
    df: np.ndarray
    recommended: np.ndarray  # each target's, by name, among the estimators asked for


def estimate_arrays(
    plots: Units,
    sizes: np.ndarray,
    *,
    fit: Fit | None = None,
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
    """Estimate the whole and each stratum, whose cells `sizes` counts.

    `sums` is by stratum; with `strips`, by strip × stratum, and `strip` is each plot's, or -1. Gradients have
    the coefficients on their first axis. With a `second` source, whose sums are by stratum, the strips'
    sums and the points' values are of the prediction less that source's.
    """
    targets = _targets(len(sizes))
    parts: dict = {}
    if sums and strips:
        cells, predictions = (
            _widened(each / strips.inclusion[:, None]) for each in (sums.cells, sums.predictions)
        )
        gradients = None if sums.gradients is None else _widened((1 / strips.inclusion) @ sums.gradients)
        parts = {
            "totals": StripTotals(strips, cells, predictions),
            "sums": Sums(cells.sum(axis=0), predictions.sum(axis=0), gradients),
            "strip": strip,
        }
    elif sums:
        parts = {"sums": _by_target(sums)}
    elif points:
        first = Points(points.sample(targets), points.values)
        parts = {"points": first, "sums": first.sums(point_gradients)}
    evidence = Evidence(
        sample=plots.sample(targets),
        observed=plots.values,
        sizes=_widened(sizes),
        fit=fit,
        second=second and SecondSource(second.fit, _by_target(second.sums), second.moments),
        covariance=covariance,
        variance=variance,
        design="random" if plots.operator is None else "spread",
        **parts,
    )
    return _figures(Estimators(evidence), estimators)


def _figures(estimators: Estimators, names: Sequence[str]) -> Figures:
    outcomes = {name: outcome for name in names if (outcome := estimators[name])}
    size = estimators.evidence.targets.size
    figures = np.full((3, len(outcomes), size), np.nan)
    for row, outcome in enumerate(outcomes.values()):
        figures[:, row, outcome.at] = outcome.mean, outcome.se, outcome.df
    mean, se, df = figures[..., :-1]
    return Figures(
        tuple(outcomes), mean, se, df, recommend(outcomes, preferences(estimators.evidence), size)[:-1]
    )


@cache
def _targets(strata: int) -> Targets:
    return Targets(pd.Index([str(each) for each in range(strata)], dtype=object))


def _widened(by_stratum: np.ndarray) -> np.ndarray:
    """From strata on the last axis to targets."""
    wide = np.zeros((*np.shape(by_stratum)[:-1], np.shape(by_stratum)[-1] + 2))
    wide[..., 0], wide[..., 1:-1] = np.sum(by_stratum, axis=-1), by_stratum
    return wide


def _by_target(sums: Sums) -> Sums:
    gradients = None if sums.gradients is None else _widened(sums.gradients)
    return Sums(_widened(sums.cells), _widened(sums.predictions), gradients)
