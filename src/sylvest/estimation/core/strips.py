"""A sample of strips, and the plots inside them, by target."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sylvest.estimation.core.design import StripDesign
from sylvest.estimation.core.linearised import STRIPS, Linearised, Source
from sylvest.estimation.core.sample import DrawnSample, WeightedRows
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
class StripPlots:
    """The plots inside the strips. A part is the part of a strip in a target, where that has plots."""

    totals: StripTotals
    sample: WeightedRows
    rows: np.ndarray  # which of the whole sample's these are
    strip: np.ndarray  # of each row
    part: np.ndarray  # of each entry
    part_strip: np.ndarray
    part_target: np.ndarray

    @classmethod
    def of(cls, totals: StripTotals, whole: DrawnSample, strip: np.ndarray) -> StripPlots:
        """`strip` is that of each of the whole sample's rows, and -1 outside the strips."""
        rows = np.flatnonzero(strip >= 0)
        strip, unit = strip[rows], np.arange(len(rows))
        if whole.units < len(whole.unit):  # a cluster that reaches into two strips is a unit in each
            unit = np.unique(whole.unit[rows] * len(totals.cells) + strip, return_inverse=True)[1]
        sample: WeightedRows = whole
        if not whole.units == len(whole.unit) == len(rows):
            location, weight = whole.location.take(rows), whole.weight[rows]
            sample = WeightedRows(whole.targets, location, weight, unit, unequal=whole.unequal)
        row, target = sample.entries
        place = strip[row] * sample.targets.size + target
        if totals.cells.size > 10 * len(place):
            places, part = np.unique(place, return_inverse=True)
        else:
            seen = np.bincount(place, minlength=totals.cells.size) > 0
            places, part = np.flatnonzero(seen), (np.cumsum(seen) - 1)[place]
        return cls(totals, sample, rows, strip, part, *np.divmod(places, sample.targets.size))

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
        """What each part's mean residual counts for: wᵢ, or less where its plots reach only partly into it.

        Unequal probabilities would cancel out of a strip with one or two plots, so with those it is Σ 1 / π.
        """
        own = self.in_parts(self.sample.weight[self.sample.entries[0]])
        return own * (self.cells > 0 if self.sample.unequal else quotient(self.cells, self.counts))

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
        squares = independent(np.ones(sample.units))
        sources = {
            "within strips": Source(Scores.of(sample.by_unit(own)), squares, self.in_targets(counts - 1)),
            "single plots": Source(Scores.of(sample.by_unit(borrowed)), squares, sample.counts - 1),
        }
        return Linearised(np.zeros(sample.targets.size), sources)

    @cached_property
    def _within_part(self) -> np.ndarray:
        weight = self.sample.weight[self.sample.entries[0]]
        return weight / self.in_parts(weight)[self.part]
