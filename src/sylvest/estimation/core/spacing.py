"""What even spacing takes off the error of a sample of strips."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from sylvest.estimation.core.linearised import STRIPS, Linearised, Source
from sylvest.estimation.core.reporting_units import ReportingUnits
from sylvest.estimation.core.result import Remark
from sylvest.estimation.core.scores import Scores, quotient, sums_by
from sylvest.estimation.core.strips import StripResiduals, StripTotals
from sylvest.estimation.core.variance import independent
from sylvest.estimation.core.variogram import IsotropicVariances, isotropic_variances

TREND = "trend"
LEAST_STRIPS = 5  # effective ones, for a slope across them and for the spacing to count
ROUGH_STRIPS = 18  # effective ones; about 20 in an area that narrows
CHANCE = (
    0.1  # a sign of direction that is this likely by chance counts for nothing; at a tenth of it, in full
)

_DIFFERENCES = "so the strips' variance comes from their differences, and is often too large"
NO_VARIOGRAM = f"the tables hold no variogram, {_DIFFERENCES}"
FEW_STRIPS = f"few strips cross it, {_DIFFERENCES}"
UNEVEN = f"the strips are not evenly spaced, {_DIFFERENCES}"
DIRECTED = f"the area varies otherwise across the strips than along them, {_DIFFERENCES}"
ROUGH = "with so few systematic strips the standard error is rough, and more often too large than too small"
TRENDING = "a trend across the strips gives much of the variance, and the interval errs on the safe side"
FLAT = f"the predictions show no patches, {_DIFFERENCES}"
REMARKS = (FEW_STRIPS, UNEVEN, DIRECTED, ROUGH, TRENDING, FLAT)


@dataclass(frozen=True, eq=False)
class VariogramRows:
    """A tally's `sums` for the variogram, by their columns' names, and where the population's cells lie."""

    sums: Mapping[str, np.ndarray]
    population_across: np.ndarray  # by target, the sum of all its cells' places across the strips

    @property
    def lags(self) -> list[int]:
        return sorted(
            int(name.removeprefix("products_")) for name in self.sums if name.startswith("products_")
        )

    def mean(self, name: str, count: str, stratum: np.ndarray, strata: int) -> np.ndarray:
        """One sum over another, in the whole area and then in each stratum. `stratum` is that of each row."""
        within, counts = (sums_by(stratum, self.sums[each], strata) for each in (f"stratum_{name}", count))
        return quotient(np.r_[self.sums[name].sum(), within], np.r_[counts.sum(), counts])


@dataclass(frozen=True, eq=False)
class Spacing:
    """Systematic strips and their variogram. A domain goes by the variogram of the whole area, or of its stratum."""

    totals: StripTotals
    places: StripTotals  # with the cells' places across the strips as predictions
    centres: np.ndarray  # the mean place of each target's cells, flown or not
    rows: VariogramRows
    stratum: np.ndarray  # of each of the rows
    targets: ReportingUnits

    def corrected(
        self, error: Linearised, residuals: StripResiduals | None = None
    ) -> tuple[Linearised, tuple[Remark, ...]]:
        """ρ V + (1 − ρ) V(plots) + T, for an `error` whose variance V is from differences between strips.

        Of the patches' variance that the differences show, even spacing leaves the share ρ, and the noise of the
        plots stays whole. T = b² (x̄ of the strips − x̄ of the area)² is what a slope b across the strips adds.
        The remarks say where ρ is left at 1, or the result is rough.
        """
        kept, remarks = self._kept(residuals)
        uncorrected, source = error, error.sources[STRIPS]
        scores, slope = self._detrended(source.scores)
        error = replace(error, sources={**error.sources, STRIPS: replace(source, scores=scores)})
        error = error.error_times(np.sqrt(kept))
        if residuals:
            error += residuals.plots.error_times(np.sqrt(1 - kept))
        shift = slope * np.nan_to_num(self.places.mean.values - self.centres)
        either_way = Scores.of(np.array([shift, -shift]) / np.sqrt(2))  # a shift that has no skew
        trend = Source(either_way, independent(np.ones(2)), np.full(len(shift), np.inf))
        error += Linearised(np.zeros(len(shift)), {TREND: trend})
        remarks += ((shift**2 > error.variances / 3, TRENDING),)
        return replace(error, uncorrected=uncorrected), remarks

    def _kept(self, residuals: StripResiduals | None) -> tuple[np.ndarray, tuple[Remark, ...]]:
        """ρ of each target, and the remarks."""
        isotropic, crossed = self._isotropic, self._crossed
        if not self._is_even:
            return np.ones(len(crossed)), ((True, UNEVEN),)
        patchy = crossed & (isotropic.differences > 0)
        doubt = np.where(patchy, self._directed(residuals), 1.0)
        kept = np.minimum(quotient(isotropic.true, isotropic.differences), 1.0)
        remarks = (~crossed, FEW_STRIPS), (crossed & ~patchy, FLAT), (patchy & (doubt > 0.5), DIRECTED)
        rough = (doubt <= 0.5) & (self.totals.effective_strips < ROUGH_STRIPS)
        return kept + doubt * (1 - kept), (*remarks, (rough, ROUGH))

    def _directed(self, residuals: StripResiduals | None) -> np.ndarray:
        """From 0 to 1, how far beyond chance strips, or lines side by side, differ from what the variogram implies."""
        design, totals, isotropic = self.totals.design, self.totals, self._isotropic
        strips = np.maximum(totals.effective_strips - 1, 1)
        df = np.maximum(strips * design.operator.df_share, 1)

        def chance(seen: np.ndarray, expected: np.ndarray, df: np.ndarray) -> np.ndarray:
            return chdtrc(df, df * quotient(seen, expected))

        def between(scores: Scores) -> np.ndarray:
            return design.operator.variances(self._detrended(scores)[0])

        patches = quotient(isotropic.differences, design.inclusion @ totals.cells)
        apart = chance(between(totals.deviations), patches, df)
        beside = chance(self._mean("beside_squares", "beside_pairs")[self._column], isotropic.beside, strips)
        ridges = np.minimum(apart, beside)
        if residuals:  # which may be as patchy as the predictions
            share = quotient(residuals.variances, self._mean("products_0", "line_cells")[self._column])
            expected = residuals.plots.variances + share * patches
            ridges = np.minimum(ridges, chance(between(residuals.strips), expected, df))
        # Ridges in the whole area run through its strata too, where fewer cells show them less well.
        ridges = np.minimum(ridges, ridges[0])
        # Patches that lie across the strips make them too alike, which does less harm.
        least = np.minimum(ridges, 5 * (1 - apart))[self._column]
        return np.log10(CHANCE / np.clip(least, CHANCE / 10, CHANCE))

    def _mean(self, name: str, count: str) -> np.ndarray:
        return self.rows.mean(name, count, self.stratum, len(self.targets.strata))

    @cached_property
    def _isotropic(self) -> IsotropicVariances:
        """Of each target."""
        design, lags = self.totals.design, np.array(self.rows.lags)
        covariances = np.transpose([self._mean(f"products_{lag}", "line_cells") for lag in lags])
        found = [
            isotropic_variances(lags, each, design.width or 1.0, design.inclusion.mean())
            for each in covariances
        ]
        return IsotropicVariances(*np.array(found, float)[self._column].T)

    @cached_property
    def _crossed(self) -> np.ndarray:
        return self.totals.effective_strips >= LEAST_STRIPS - 1e-6

    @cached_property
    def _column(self) -> np.ndarray:
        """For each target, that of its stratum in the whole area. Pooled strata go by the whole."""
        return np.arange(self.targets.size) % self.targets.width % (self.targets.width - 1)

    @cached_property
    def _is_even(self) -> bool:
        """Most gaps must be the spacing. A few may span the land between the area's parts."""
        design, cells = self.totals.design, self.places.cells[:, 0]
        gaps = np.abs(np.diff(self.places.predictions[cells > 0, 0] / cells[cells > 0]))
        width = design.width or 1.0
        spacing = width / design.inclusion.mean()
        return bool((np.abs(gaps - spacing) > max(spacing / 4, width)).sum() <= len(gaps) / 5)

    def _detrended(self, scores: Scores) -> tuple[Scores, np.ndarray]:
        """The strips' scores less their trend across the area, and its slope."""
        across = self.places.deviations.to_array()
        moments = (np.einsum("it,it->t", across, each) for each in (scores.to_array(), across))
        slope = quotient(*moments) * self._crossed
        return scores + self.places.deviations.scaled(-slope), slope
