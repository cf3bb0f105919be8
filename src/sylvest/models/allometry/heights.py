"""A curve of height on diameter, for the trees whose height was not measured."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

LEAST_TREES = 10
_ENOUGH_TO_BEND = 30
_ROUNDS = 8


@dataclass(frozen=True, eq=False)
class GroupEffects:
    """Each species' or plot's shrunken departure from the curve, and the variance that is left of it."""

    values: np.ndarray
    variances: np.ndarray
    sampled: np.ndarray


@dataclass(frozen=True, eq=False)
class HeightCurve:
    """ln H = a + b ln D + c (ln D)² + species + plot + e, with e of standard deviation `sd`.

    >>> dbh = np.arange(10.0, 30)
    >>> curve = HeightCurve.fit(dbh, 2 * dbh**0.5, {})
    >>> curve.heights(np.array([36.0]), {}).round(6)
    array([12.])
    """

    coefficients: np.ndarray
    root: np.ndarray  # of their covariance
    sd: float
    effects: Mapping[str, GroupEffects]
    trees: int
    dbh_range: tuple[float, float]

    @classmethod
    def fit(
        cls,
        dbh: np.ndarray,
        height: np.ndarray,
        groups: Mapping[str, tuple[np.ndarray, int]],
        *,
        weighted: bool = False,
    ) -> HeightCurve:
        """`groups` has each tree's code, and the number of codes. Weights follow volume, as D² H."""
        y, weight = np.log(height), dbh**2 * height if weighted else np.ones(len(dbh))
        x = np.vander(np.log(dbh), 3, increasing=True)
        # A curve that bends upwards would give the largest trees impossible heights.
        if len(y) < _ENOUGH_TO_BEND or (_solver(x, weight) @ y)[2] >= 0:
            x = x[:, :2]
        solver, effects, shifts = _solver(x, weight), {}, {name: np.zeros(len(y)) for name in groups}
        for _ in range(_ROUNDS if groups else 0):
            fixed = y - x @ (solver @ (y - sum(shifts.values())))
            for name, (codes, size) in groups.items():
                found = _effects(fixed - sum(shifts.values()) + shifts[name], codes, size)
                effects[name], shifts[name] = found, found.values[codes] if found else np.zeros(len(y))
        coefficients = solver @ (y - sum(shifts.values()))
        residuals = y - sum(shifts.values()) - x @ coefficients
        kept = {name: each for name, each in effects.items() if each}
        # What the effects took from the residuals by chance is their own remaining variance.
        taken = sum(each.variances[groups[name][0]].sum() for name, each in kept.items())
        variance = (residuals @ residuals + taken) / (len(y) - x.shape[1])
        scores = solver * residuals / np.maximum(1 - (x * solver.T).sum(axis=1), 0.1)
        spreads, axes = np.linalg.eigh(scores @ scores.T)
        root = axes * np.sqrt(np.maximum(spreads, 0))
        return cls(coefficients, root, float(np.sqrt(variance)), kept, len(y), (dbh.min(), dbh.max()))

    def heights(self, dbh: np.ndarray, groups: Mapping[str, np.ndarray]) -> np.ndarray:
        """The mean height, not the median."""
        shift = sum((each.values + each.variances / 2)[groups[name]] for name, each in self.effects.items())
        return np.exp(self._design(dbh) @ self.coefficients + shift + self.sd**2 / 2)

    def relative_errors(self, dbh: np.ndarray) -> np.ndarray:
        """Factors × trees: the errors that the coefficients give every height."""
        return (self._design(dbh) @ self.root).T

    def slopes(self, dbh: np.ndarray) -> np.ndarray:
        """d ln H / d ln D."""
        return self.coefficients[1] + 2 * self.coefficients[2:].sum() * self._design(dbh)[:, 1]

    def _design(self, dbh: np.ndarray) -> np.ndarray:
        """Past its top the curve stays level."""
        logs, (_, slope, *bend) = np.log(dbh), self.coefficients
        if bend and bend[0] < 0:
            logs = np.minimum(logs, max(-slope / (2 * bend[0]), np.log(self.dbh_range[1])))
        return np.vander(logs, len(self.coefficients), increasing=True)


def _solver(x: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return np.linalg.pinv((x.T * weight) @ x) @ (x.T * weight)


def _effects(residuals: np.ndarray, codes: np.ndarray, size: int) -> GroupEffects | None:
    """By a one-way analysis of variance. None unless groups differ at the 5% level."""
    counts = np.bincount(codes, minlength=size)
    groups, trees = np.count_nonzero(counts), len(codes)
    if groups < 2 or trees - groups < LEAST_TREES:
        return None
    means = np.bincount(codes, residuals, size) / np.maximum(counts, 1)
    within = max(((residuals - means[codes]) ** 2).sum() / (trees - groups), 1e-12)
    between = counts @ (means - residuals.mean()) ** 2 / (groups - 1)
    if between <= within or fdtrc(groups - 1, trees - groups, between / within) > 0.05:
        return None
    variance = (between - within) * (groups - 1) / (trees - counts @ counts / trees)
    trust = counts * variance / (counts * variance + within)
    centre = trust @ means / trust.sum()
    return GroupEffects(trust * (means - centre), (1 - trust) * variance, counts > 0)
