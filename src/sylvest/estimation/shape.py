"""What the interval of a sum, difference or ratio of estimates takes from its parts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sylvest.estimation.core.intervals import Margins, quantile, skewed
from sylvest.estimation.core.linearised import Linearised, side_by_side
from sylvest.estimation.core.scores import quotient

Ends = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Parts:
    """Estimates as a table has them, with limits of their own at any level."""

    values: np.ndarray
    covariance: np.ndarray
    limits: Callable[[float], Ends]
    is_rough: np.ndarray  # shares, and means of plots that all agree: their scores do not show their tails


@dataclass(frozen=True, eq=False)
class Shape:
    """Values that are `weights` @ the values of some independent `parts`."""

    parts: tuple[Parts, ...]
    weights: np.ndarray
    error: Linearised
    floor: np.ndarray
    ceiling: np.ndarray

    @classmethod
    def symmetric(cls, values: np.ndarray, covariance: np.ndarray, se: np.ndarray, df: np.ndarray) -> Shape:
        """Student's intervals, for values that came without their units' scores."""

        def limits(level: float) -> Ends:
            return values - quantile(df, level) * se, values + quantile(df, level) * se

        parts, endless = (
            Parts(values, covariance, limits, np.zeros(len(values), bool)),
            np.full(len(values), np.inf),
        )
        return cls((parts,), np.eye(len(values)), Linearised(values), -endless, endless)

    @classmethod
    def stacked(cls, shapes: Sequence[Shape]) -> Shape:
        """Of independent surveys."""
        from scipy.linalg import block_diag

        errors = [
            replace(each.error, sources={f"{number} {name}": s for name, s in each.error.sources.items()})
            for number, each in enumerate(shapes)
        ]
        return cls(
            tuple(parts for each in shapes for parts in each.parts),
            block_diag(*(each.weights for each in shapes)),
            side_by_side(errors),
            np.concatenate([each.floor for each in shapes]),
            np.concatenate([each.ceiling for each in shapes]),
        )

    def combined(self, weights: np.ndarray) -> Shape:
        """Of linear combinations, one for each row of `weights`."""

        def bound(rising: np.ndarray, falling: np.ndarray) -> np.ndarray:
            return (weights * np.where(weights > 0, rising, np.where(weights < 0, falling, 0))).sum(axis=1)

        floor, ceiling = bound(self.floor, self.ceiling), bound(self.ceiling, self.floor)
        return Shape(self.parts, weights @ self.weights, self.error.mixed(weights.T), floor, ceiling)

    def limits(self, values: np.ndarray, se: np.ndarray, df: np.ndarray, level: float) -> Ends:
        """By the units' third moments; but from the parts' own limits for a single part, or with rough ones."""
        used = self.weights != 0
        is_rough = used @ np.concatenate([each.is_rough for each in self.parts])
        by_parts = is_rough | (used.sum(axis=1) == 1)
        skewness = np.clip(quotient(self.error.third_moments, se**3), -1, 1)
        below, above = np.where(by_parts, self._from_parts(level), skewed(se, df, level, skewness))
        low, high = np.where(np.isnan(se), np.nan, [values - below, values + above])
        return np.maximum(low, self.floor), np.minimum(high, self.ceiling)

    def _from_parts(self, level: float) -> Margins:
        """The parts' margins, added as their standard errors add (Zou and Donner 2008)."""
        from scipy.linalg import block_diag

        values = np.concatenate([each.values for each in self.parts])
        low, high = np.hstack([each.limits(level) for each in self.parts]) - values
        covariance = block_diag(*(np.nan_to_num(each.covariance) for each in self.parts))
        se = np.sqrt(np.abs(np.diag(covariance)))
        correlation = quotient(covariance, np.outer(se, se))
        np.fill_diagonal(correlation, 1)

        def added(rising: np.ndarray, falling: np.ndarray) -> np.ndarray:
            moves = np.where(self.weights == 0, 0, self.weights * np.where(self.weights > 0, rising, falling))
            outward = np.maximum(moves, 0)
            # A part that lies beyond what is possible has a limit on its wrong side.
            return np.sqrt(np.abs((outward @ correlation * outward).sum(axis=1))) + (moves - outward).sum(
                axis=1
            )

        return Margins(added(-low, -high), added(high, low))
