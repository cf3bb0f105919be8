"""Estimators for a sample of strips with plots inside them (Gregoire et al. 2011, Ringvall et al. 2016)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sylvest.estimation.core.design import StripDesign
from sylvest.estimation.core.linearised import Linearised, Source
from sylvest.estimation.core.sample import WeightedRows
from sylvest.estimation.core.scores import Matrix, Scores, quotient, scatter, sums_by
from sylvest.estimation.core.variance import Operator, independent, with_replacement

BETWEEN = "strips"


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
    def mean(self) -> Linearised:
        """The mean prediction R = Σ (Pᵢ / πᵢ) / N̂, whose error is that of Σ (Pᵢ − R Nᵢ) / πᵢ / N̂."""
        mean = quotient(self.total, self.size)
        deviations = Scores(((self.predictions, 1.0), (self.cells, -mean))).scaled(quotient(1.0, self.size))
        effective = quotient(self.size**2, np.einsum("it,it->t", self.cells, self.cells))
        return self.between(np.where(self.size > 0, mean, np.nan), deviations, effective)

    def between(self, values: np.ndarray, scores: Scores, strips: np.ndarray) -> Linearised:
        operator = self.design.operator
        return Linearised(values, {BETWEEN: Source(scores, operator, (strips - 1) * operator.df_share)})


@dataclass(frozen=True, eq=False)
class StripPlots:
    """The plots inside the strips. A part is the part of a strip in a target, where that has plots."""

    totals: StripTotals
    sample: WeightedRows
    strip: np.ndarray  # of each row
    part: np.ndarray  # of each entry
    part_strip: np.ndarray
    part_target: np.ndarray

    @classmethod
    def of(cls, totals: StripTotals, sample: WeightedRows, strip: np.ndarray) -> StripPlots:
        row, target = sample.entries
        place = strip[row] * sample.targets.size + target
        if totals.cells.size > 10 * len(place):
            places, part = np.unique(place, return_inverse=True)
        else:
            seen = np.bincount(place, minlength=totals.cells.size) > 0
            places, part = np.flatnonzero(seen), (np.cumsum(seen) - 1)[place]
        return cls(totals, sample, strip, part, *np.divmod(places, sample.targets.size))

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


def ratio(plots: StripPlots, residuals: np.ndarray, errors: np.ndarray) -> Linearised:
    """The mean per cell, with strip size as the auxiliary variable (Ringvall et al. 2016, eq. 1 and 4).

    It is the mean prediction plus ē = Σ' wᵢ ēᵢ / Σ' wᵢ over the strips with plots. The variance is that
    which `errors`, the residuals themselves or held-out ones, show between strips and within them.
    """
    sample = plots.sample
    row, target = sample.entries
    share = quotient(plots.weights, plots.in_targets(plots.weights)[plots.part_target])
    weight = sample.weight[row] / plots.in_parts(sample.weight[row])[plots.part]
    correction = plots.in_targets(share * plots.in_parts(weight * residuals[row]))
    correction[plots.strips_with_plots == 0] = np.nan

    means = plots.in_parts(weight * errors[row])
    deviations = share * (means - plots.in_targets(share * means)[plots.part_target])
    between = plots.totals.between(correction, Scores.of(plots.by_strip(deviations)), plots.effective_strips)

    counts, scale = plots.counts, share**2 * plots.within_factor[plots.part_strip]
    own = (
        np.sqrt(scale * quotient(counts, counts - 1))[plots.part] * weight * (errors[row] - means[plots.part])
    )
    # A strip with one plot shows no variance of its own, and takes that of all the target's plots.
    alone = plots.in_targets(scale * (counts == 1)) * quotient(sample.counts**2, sample.counts - 1)
    borrowed = np.sqrt(alone)[target] * sample.deviations(errors)
    squares = independent(np.ones(sample.units))
    within = {
        "within strips": Source(Scores.of(sample.by_unit(own)), squares, plots.in_targets(counts - 1)),
        "single plots": Source(Scores.of(sample.by_unit(borrowed)), squares, sample.counts - 1),
    }
    return plots.totals.mean + Linearised(correction, {**between.sources, **within})


def two_stage(plots: StripPlots, residuals: np.ndarray, errors: np.ndarray, sizes: np.ndarray) -> Linearised:
    """Σ uᵢ / πᵢ over the known number of cells (Gregoire et al. 2011, eq. 4 to 7).

    Each strip's residuals are expanded to the whole strip, and count as 0 outside the target, so that
    the estimates of strata and domains add up to that of the whole.
    """
    totals = plots.totals
    predictions = totals.between(totals.total, Scores.of(totals.predictions), plots.effective_strips)
    error = _expanded(plots, errors, plots.within_factor)
    return (predictions + replace(error, values=_expanded_total(plots, residuals))) * quotient(1.0, sizes)


def two_stage_gregoire(
    plots: StripPlots, residuals: np.ndarray, errors: np.ndarray, observed: np.ndarray, sizes: np.ndarray
) -> Linearised:
    """`two_stage` with the variance of Gregoire et al. (2011, eq. 17, 18 and 25), which can be negative.

    The variance between strips comes from the plots alone, less the part that their sampling put into it.
    """
    inclusion = plots.totals.design.inclusion
    from_plots = _expanded(plots, observed, plots.within_factor * (1 - 1 / inclusion))
    within = _expanded(plots, errors, plots.within_factor / inclusion).sources["within strips"]
    values = plots.totals.total + _expanded_total(plots, residuals)
    return Linearised(values, {**from_plots.sources, "residuals": within}) * quotient(1.0, sizes)


def _expansion(plots: StripPlots) -> tuple[np.ndarray, np.ndarray]:
    """g wᵢ for each whole strip with plots, and each row's share of that."""
    cells, weight = plots.totals.cells[:, 0], plots.sample.weight
    weights = sums_by(plots.strip, weight, len(cells))
    with_plots = weights if plots.sample.unequal else cells * (weights > 0)
    raised = with_plots * quotient(cells.sum(), with_plots.sum())
    return raised, weight * quotient(raised, weights)[plots.strip]


def _expanded_total(plots: StripPlots, values: np.ndarray) -> np.ndarray:
    row, target = plots.sample.entries
    return sums_by(target, (_expansion(plots)[1] * values)[row], plots.sample.targets.size)


def _expanded(plots: StripPlots, values: np.ndarray, factors: np.ndarray) -> Linearised:
    """The total of the plots' values alone, each strip's sampling variance counted `factors` times."""
    sample, cells = plots.sample, plots.totals.cells[:, 0]
    row = sample.entries[0]
    raised, weight = _expansion(plots)
    parts = plots.in_parts((weight * values)[row])
    total = plots.in_targets(parts)
    # Strips without plots get the mean, and those with plots give back what g added to them.
    filled = (cells - raised)[:, None], quotient(total, cells.sum())[None, :]
    between = plots.totals.between(total, Scores.of(plots.by_strip(parts), (filled,)), plots.effective_strips)

    # Scores are in the unit of the values, so that strips with one plot can take the variance of them all.
    counts = plots.strip_counts
    relative = sample.weight * quotient(counts, sums_by(plots.strip, sample.weight, len(cells)))[plots.strip]
    scale = factors * quotient(raised, counts) ** 2
    operator = with_replacement(sample.of_units(plots.strip), scale * (counts > 1))
    if (counts == 1).any():
        alone = np.array([scale[counts == 1].sum() / sample.units])
        operator = Operator(operator.parts + with_replacement(np.zeros(sample.units, int), alone).parts)
    df = sample.counts - plots.strips_with_plots * (counts > 1).sum() / max((counts > 0).sum(), 1)
    within = Source(
        Scores.of(sample.by_unit((relative * values)[row])), operator, np.maximum(df - (counts == 1).any(), 1)
    )
    return Linearised(total, {**between.sources, "within strips": within})


def hold_the_plots(design: StripDesign, share_inside: float) -> bool:
    """Whether the plots were drawn in the strips. A few may stray outside, by an error of position."""
    return bool(design.inclusion.min() < 1 and share_inside > max(0.8, (1 + design.inclusion.mean()) / 2))


def field_in_strips(plots: StripPlots, observed: np.ndarray, mean: Linearised) -> Linearised:
    """The plots' own `mean`, where all lie in the strips and so are clustered by them."""
    deviations = plots.by_strip(plots.in_parts(plots.sample.deviations(observed)))
    strips = quotient(plots.sample.counts**2, plots.in_targets(plots.counts**2))
    between = plots.totals.between(np.zeros(len(mean.values)), Scores.of(deviations), strips)
    return between + mean.error_times(np.sqrt(plots.totals.design.inclusion.mean()))
