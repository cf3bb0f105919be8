"""Predictions far beyond the plots' values. No plot is likely to fall on a few such cells and correct them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sylvest.errors import warn

# Of a standard error: a bias this large begins to cost coverage.
_NOTABLE = 0.25


@dataclass(frozen=True)
class Plausible:
    """The plots' range, widened by its own width on either side, and the rough `error` of an assisted mean."""

    low: float = -np.inf
    high: float = np.inf
    error: float = np.inf

    @classmethod
    def of(cls, observed: np.ndarray, predicted: np.ndarray) -> Plausible:
        residuals = (observed - predicted)[np.isfinite(observed - predicted)]
        low, high = float(np.nanmin(observed)), float(np.nanmax(observed))
        if residuals.size < 2 or low == high:
            return cls()
        return cls(2 * low - high, 2 * high - low, float(residuals.std(ddof=1) / np.sqrt(residuals.size)))

    def excess(self, predictions: np.ndarray) -> np.ndarray | None:
        """How far each prediction lies past the limits, or None where none does."""
        if np.fmin.reduce(predictions) < self.low or np.fmax.reduce(predictions) > self.high:
            return np.nan_to_num(predictions - np.clip(predictions, self.low, self.high))
        return None

    def check(self, name: str, predictions: np.ndarray) -> None:
        """`report` on points of equal weight."""
        if (excess := self.excess(predictions)) is not None:
            self.report(name, float(excess.mean()))

    def report(self, name: str, mean_excess: float) -> None:
        if abs(mean_excess) > _NOTABLE * self.error:
            side, limit = ("above", self.high) if mean_excess > 0 else ("below", self.low)
            warn(
                f"{name}: some predictions lie {side} {limit:.4g}, far beyond every plot. They move the mean by "
                f"over {abs(mean_excess):.3g}, which the standard error does not show. Look for noise or an "
                "undeclared nodata value in the predictors."
            )
