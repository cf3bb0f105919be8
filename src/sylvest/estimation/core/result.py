"""What one estimator gives for the targets, with the guards that keep its standard errors honest."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from sylvest.estimation.core.linearised import SHARED, Linearised
from sylvest.estimation.core.poststrata import ENOUGH_PLOTS
from sylvest.estimation.core.scores import quotient

# With 2 to 4 plots, a variance this far under the whole sample's (a tenth of the time, if they are alike) is luck.
_FEW = np.arange(1, ENOUGH_PLOTS - 1)
LUCKY = np.concatenate([[-np.inf, np.inf], chdtri(_FEW, 0.9) / _FEW, [-np.inf]])

Remark = tuple[np.ndarray | bool, str | np.ndarray]  # where it holds, and its text or texts


@dataclass(frozen=True, eq=False, kw_only=True)
class EstimatorResult:
    """Arrays run along `at`, the targets that the estimator serves."""

    error: Linearised
    at: np.ndarray
    plots: np.ndarray
    units: np.ndarray  # plots, or clusters of them
    available: np.ndarray
    blind: np.ndarray | bool = False  # where the sample cannot show the variance
    borrows: bool = False  # whether a target with few plots may take the variance of the whole sample
    remarks: tuple[Remark, ...] = ()
    method: str = ""  # as a report's methods name it

    @cached_property
    def mean(self) -> np.ndarray:
        return np.where(self.available, self.error.values, np.nan)

    @cached_property
    def of_sample(self) -> np.ndarray:
        """The part of each variance that depends on the number of plots."""
        shared = (source.variances for name, source in self.error.sources.items() if name in SHARED)
        return self.error.variances - sum(shared, 0.0)

    @cached_property
    def from_whole(self) -> np.ndarray:
        """The variance that each target would have if its plots varied as the whole sample's do."""
        return self.of_sample[0] * quotient(self.units[0], self.units)

    @cached_property
    def borrowed(self) -> np.ndarray:
        if not self.borrows:
            return np.zeros(len(self.at), bool)
        limit = LUCKY[np.minimum(self.units, ENOUGH_PLOTS).astype(int)]
        return (quotient(self.of_sample, self.from_whole, np.nan) < limit) & (self.units < self.units[0])

    @cached_property
    def variances(self) -> np.ndarray:
        own = self.error.variances
        own = np.where(self.borrowed, self.from_whole + (own - self.of_sample), own)
        own = np.where(~self.borrowed & (self.of_sample < -1e-9 * np.abs(own)), self.of_sample, own)
        unknown = self.blind | np.isnan(self.mean) | (self.borrows & (self.units < 2) & ~self.borrowed)
        return np.where(unknown | (not self.error.sources), np.nan, own)

    @cached_property
    def se(self) -> np.ndarray:
        return np.sqrt(np.where(self.variances >= 0, self.variances, np.nan))

    @cached_property
    def df(self) -> np.ndarray:
        return np.where(np.isnan(self.se), np.nan, np.where(self.borrowed, self.error.df[0], self.error.df))
