"""All that was sampled and predicted for one variable, as arrays by target."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sylvest.errors import InputError, suggest
from sylvest.estimation.assisted import VARIANCES, PlotPredictions, Sums
from sylvest.estimation.core.linearised import Linearised
from sylvest.estimation.core.reporting_units import ReportingUnits
from sylvest.estimation.core.sample import DrawnSample, WeightedRows
from sylvest.estimation.hierarchical import Moments
from sylvest.estimation.poststrata import pool
from sylvest.estimation.strips import StripPlots, StripTotals

POINTS = "first phase"


@dataclass(frozen=True, eq=False)
class Points:
    """A first phase of points, and the value whose mean it estimates."""

    sample: DrawnSample
    values: np.ndarray

    def sums(self, gradients: np.ndarray | None) -> Sums:
        """The points' means, as the sums over one cell."""
        means = None if gradients is None else np.array([self.sample.average(row) for row in gradients])
        return Sums((self.sample.counts > 0) * 1.0, self.sample.average(self.values), means)


@dataclass(frozen=True, eq=False)
class SecondSource:
    """A wall-to-wall model beside the sampled one."""

    fit: PlotPredictions
    sums: Sums
    moments: Moments | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Evidence:
    """Without `fit` there are only plots. With it, predictions are wall to wall, on `totals` or on `points`.

    With a `second` source, the strips and points hold the prediction less that source's.
    """

    sample: DrawnSample
    observed: np.ndarray
    sizes: np.ndarray | None = None
    fit: PlotPredictions | None = None
    sums: Sums | None = None
    totals: StripTotals | None = None
    strip: np.ndarray | None = None  # of each plot, and -1 outside the strips
    points: Points | None = None
    second: SecondSource | None = None
    covariance: np.ndarray | None = None
    variance: str = "loo"
    design: str = "random"

    def __post_init__(self) -> None:
        if self.variance not in VARIANCES:
            raise InputError(
                f"{self.variance!r} is not a variance estimator. {suggest(self.variance, VARIANCES)}"
            )
        if self.variance == "gregoire" and self.totals is None:
            raise InputError(
                "Gregoire's variance is for a sample of strips. Choose 'loo', 'g' or 'residual'."
            )

    @property
    def targets(self) -> ReportingUnits:
        return self.sample.targets

    @cached_property
    def inside(self) -> np.ndarray:
        """The plots in the strips."""
        return np.zeros(0, int) if self.strip is None else np.flatnonzero(self.strip >= 0)

    @cached_property
    def in_strips(self) -> StripPlots | None:
        if self.totals is None or self.strip is None:
            return None
        whole, rows, strip = self.sample, self.inside, self.strip[self.inside]
        unit = np.arange(len(rows))
        if whole.units < len(whole.unit):  # a cluster that reaches into two strips is a unit in each
            unit = np.unique(whole.unit[rows] * len(self.totals.cells) + strip, return_inverse=True)[1]
        elif len(rows) == len(whole.unit):
            return StripPlots.of(self.totals, whole, strip)
        sample = WeightedRows(
            self.targets, whole.location.take(rows), whole.weight[rows], unit, unequal=whole.unequal
        )
        return StripPlots.of(self.totals, sample, strip)

    @cached_property
    def offset(self) -> Linearised:
        """The mean prediction of the second source."""
        return self.second.sums.mean if self.second else Linearised(np.zeros(self.targets.size))

    @cached_property
    def predicted_mean(self) -> Linearised | None:
        """Each target's mean prediction, with the error of the first phase, if there is one."""
        if self.totals:
            return self.offset + self.totals.mean
        if self.points:
            return self.offset + self.points.sample.mean(self.points.values, POINTS)
        return self.sums.mean if self.sums else None

    def pooled(self) -> Evidence:
        """The same, with the strata that cannot stand alone pooled for post-stratification."""
        if self.sizes is None or self.points or not self.targets.stratified:
            return self
        plots = self.in_strips
        if plots:
            targets = pool(self.targets, self.sizes, plots.sample.counts, plots.strips_with_plots)
        else:
            targets = pool(self.targets, self.sizes, self.sample.counts)
        if targets.pooled is None:
            return self
        for sums in (self.sums, self.totals, self.second and self.second.sums):
            if sums:
                targets.fill_pools(sums.cells)
                targets.fill_pools(sums.predictions)
            if isinstance(sums, Sums) and sums.gradients is not None:
                targets.fill_pools(sums.gradients)
        targets.fill_pools(self.sizes)
        # New values forget what they cached before the pools were filled.
        return replace(
            self, sample=replace(self.sample, targets=targets), totals=self.totals and replace(self.totals)
        )
