"""A sample of strips, and the plots inside them, by target."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sylvest.estimation.core.design import StripDesign
from sylvest.estimation.core.linearised import PLOTS, STRIPS, Linearised, Source
from sylvest.estimation.core.sample import DrawnSample, SampleRows, WeightedRows
from sylvest.estimation.core.scores import Matrix, Scores, quotient, scatter, sums_by
from sylvest.estimation.core.variance import independent


@dataclass(frozen=True, eq=False)
class StripTotals:
    """Strips × targets: the cells and the sums of predictions, both divided by the strip's probability."""

    design: StripDesign
    cells: np.ndarray
    predictions: np.ndarray

    @cached_property
    def size(self) -> np.ndarray:
        """N̂, the estimated number of cells in each target."""
        return self.cells.sum(axis=0)

    @cached_property
    def total(self) -> np.ndarray:
        return self.predictions.sum(axis=0)

    @cached_property
    def crossings(self) -> np.ndarray:
        return np.count_nonzero(self.cells, axis=0)

    @cached_property
    def effective_strips(self) -> np.ndarray:
        return quotient(self.size**2, np.einsum("it,it->t", self.cells, self.cells))

    @cached_property
    def deviations(self) -> Scores:
        """(Pᵢ − R Nᵢ) / πᵢ / N̂: each strip's part in the error of the mean prediction R = Σ (Pᵢ / πᵢ) / N̂."""
        mean = quotient(self.total, self.size)
        return Scores(((self.predictions, 1.0), (self.cells, -mean))).scaled(quotient(1.0, self.size))

    @cached_property
    def mean(self) -> Linearised:
        return self.between(quotient(self.total, self.size, np.nan), self.deviations, self.effective_strips)

    def between(self, values: np.ndarray, scores: Scores, strips: np.ndarray) -> Linearised:
        """Values whose error is the variance between the strips' scores, of which so many `strips` count."""
        operator = self.design.operator
        return Linearised(values, {STRIPS: Source(scores, operator, (strips - 1) * operator.df_share)})


@dataclass(frozen=True, eq=False)
class StripResiduals:
    """How the plots' residuals vary, by target."""

    strips: Scores  # each strip's part in the error of their mean
    plots: Linearised  # the error from measuring only some of the flown cells
    variances: np.ndarray  # of one residual


@dataclass(frozen=True, eq=False)
class StripPlots:
    """The plots inside the strips. A part is the part of a strip in a target, where that has plots."""

    totals: StripTotals
    sample: WeightedRows
    rows: np.ndarray  # which of the whole sample's these are
    strip: np.ndarray  # of each row
    part: np.ndarray  # of each entry
    part_strip: np.ndarray
    part_target: np.ndarray
    share: np.ndarray  # of its plot, that each row is
    reweighted: bool  # whether each strip's plots stand for that strip, whatever their number

    @classmethod
    def of(cls, totals: StripTotals, whole: DrawnSample, plots: SampleRows) -> StripPlots:
        """`whole` is the sample of all the `plots`, in the strips or not."""
        assert plots.strip is not None
        design, rows = totals.design, np.flatnonzero(plots.strip >= 0)
        strip, unit, weight = plots.strip[rows], np.arange(len(rows)), whole.weight[rows]
        reweighted = design.weighting == "strip" or (design.weighting is None and plots.weight is None)
        # Only a probability that is given, of plots that were drawn in the strips, includes the strip's.
        lacks_strip = np.ptp(design.inclusion) > 0 and (plots.weight is None or not drawn_in(design, plots))
        if lacks_strip and not reweighted:
            weight = weight / design.inclusion[strip]
        if whole.units < len(whole.unit):  # a cluster that reaches into two strips is a unit in each
            unit = np.unique(whole.unit[rows] * len(totals.cells) + strip, return_inverse=True)[1]
        sample: WeightedRows = whole
        if lacks_strip or not whole.units == len(whole.unit) == len(rows):
            sample = WeightedRows(whole.targets, whole.location.take(rows), weight, unit)
        row, target = sample.entries
        place = strip[row] * sample.targets.size + target
        if totals.cells.size > 10 * len(place):
            places, part = np.unique(place, return_inverse=True)
        else:
            seen = np.bincount(place, minlength=totals.cells.size) > 0
            places, part = np.flatnonzero(seen), (np.cumsum(seen) - 1)[place]
        part_strip, part_target = np.divmod(places, sample.targets.size)
        share = np.broadcast_to(plots.share, len(plots.strip))[rows]
        return cls(totals, sample, rows, strip, part, part_strip, part_target, share, reweighted)

    def in_parts(self, entries: np.ndarray) -> np.ndarray:
        return sums_by(self.part, entries, len(self.part_strip))

    def in_targets(self, parts: np.ndarray) -> np.ndarray:
        return sums_by(self.part_target, parts, self.sample.targets.size)

    def by_strip(self, parts: np.ndarray) -> Matrix:
        return scatter(parts, self.part_strip, self.part_target, self.totals.cells.shape)

    @cached_property
    def cells(self) -> np.ndarray:
        """wᵢ = Nᵢ / πᵢ of each part."""
        return self.totals.cells[self.part_strip, self.part_target]

    @cached_property
    def counts(self) -> np.ndarray:
        """nᵢ of each part."""
        return self.in_parts(self.sample.first_of_unit)

    @cached_property
    def weights(self) -> np.ndarray:
        """What each part's mean residual counts for: Σ 1 / π of its plots.

        If `reweighted` it is wᵢ, or less where its plots reach only partly into it.
        """
        row = self.sample.entries[0]
        if self.reweighted:
            return self.in_parts(self.share[row]) * quotient(self.cells, self.counts)
        return self.in_parts(self.sample.weight[row]) * (self.cells > 0)

    @cached_property
    def strips_with_plots(self) -> np.ndarray:
        return self.in_targets(self.cells > 0)

    @cached_property
    def effective_strips(self) -> np.ndarray:
        return quotient(self.in_targets(self.weights) ** 2, self.in_targets(self.weights**2))

    @cached_property
    def strip_counts(self) -> np.ndarray:
        """The units in each whole strip."""
        return sums_by(self.sample.of_units(self.strip), None, len(self.totals.cells))

    @cached_property
    def within_factor(self) -> np.ndarray:
        """πᵢ (1 − qᵢ): the share of a strip's sampling variance that the differences between strips miss."""
        inclusion = self.totals.design.inclusion
        sampled = quotient(self.strip_counts, self.totals.cells[:, 0] * inclusion)
        return inclusion * np.maximum(1 - sampled, 0)

    @cached_property
    def shares(self) -> np.ndarray:
        """wᵢ / Σ' wᵢ: each part's share among its target's parts with plots."""
        return quotient(self.weights, self.in_targets(self.weights)[self.part_target])

    def means(self, values: np.ndarray) -> np.ndarray:
        """The mean of the rows' values in each part."""
        return self.in_parts(self._within_part * values[self.sample.entries[0]])

    def average(self, means: np.ndarray) -> np.ndarray:
        """Σ' wᵢ ēᵢ / Σ' wᵢ over the parts with plots, and NaN in a target that has none."""
        return np.where(self.strips_with_plots > 0, self.in_targets(self.shares * means), np.nan)

    def deviations(self, means: np.ndarray) -> Scores:
        """wᵢ (ēᵢ − ē) / Σ' wᵢ: each strip's part in the error of that average."""
        average = self.in_targets(self.shares * means)
        return Scores.of(self.by_strip(self.shares * (means - average[self.part_target])))

    def within(self, errors: np.ndarray) -> Linearised:
        """Σ Nᵢ² (1 − qᵢ) sᵢ² / nᵢ / πᵢ / N̂²: the error from measuring only some plots of each strip."""
        sample, counts = self.sample, self.counts
        row, target = sample.entries
        scale = self.shares**2 * self.within_factor[self.part_strip]
        own = self._within_part * (errors[row] - self.means(errors)[self.part])
        own *= np.sqrt(scale * quotient(counts, counts - 1))[self.part]
        # A strip with one plot shows no variance of its own, and takes that of all the target's plots.
        alone = self.in_targets(scale * (counts == 1)) * quotient(sample.counts**2, sample.counts - 1)
        borrowed = np.sqrt(alone)[target] * sample.deviations(errors)
        squares, rows = independent(np.ones(sample.units)), sample.of_units(self.rows)
        sources = {
            "within strips": Source(
                Scores.of(sample.by_unit(own)), squares, self.in_targets(counts - 1), rows=rows
            ),
            "single plots": Source(
                Scores.of(sample.by_unit(borrowed)), squares, sample.counts - 1, rows=rows
            ),
        }
        return Linearised(np.zeros(sample.targets.size), sources)

    def residuals(self, errors: np.ndarray, whole: DrawnSample) -> StripResiduals:
        """`whole` is the sample that these plots are of, whose design gives their variance."""
        sample, totals, counts = self.sample, self.totals, self.sample.counts
        row, target = sample.entries
        means = self.means(errors)
        mean = self.in_targets(self.shares * means)
        left = np.maximum(1 - quotient(counts, totals.design.inclusion @ totals.cells), 0)
        scale = np.sqrt(left * quotient(counts * (whole.units - 1), (counts - 1) * whole.units))
        own = self.shares[self.part] * self._within_part * (errors[row] - mean[target]) * scale[target]
        scores = Scores.of(scatter(own, whole.unit[self.rows[row]], target, (whole.units, len(counts))))
        source = Source(scores, whole.operator, np.minimum(whole.df, counts - 1))
        variances = self.in_targets(self.shares * self.means(errors**2)) - mean**2
        return StripResiduals(
            self.deviations(means), Linearised(np.zeros(len(counts)), {PLOTS: source}), variances
        )

    @cached_property
    def _within_part(self) -> np.ndarray:
        weight = self.sample.weight[self.sample.entries[0]]
        return weight / self.in_parts(weight)[self.part]


def drawn_in(design: StripDesign, plots: SampleRows) -> bool:
    """Whether the plots were drawn in the strips. A few may stray outside, by an error of position."""
    if plots.strip is None or design.inclusion.min() == 1:
        return False
    return bool((plots.strip >= 0).mean() > max(0.8, (1 + design.inclusion.mean()) / 2))
