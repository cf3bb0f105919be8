"""Confidence intervals."""

import numpy as np
from scipy.special import stdtrit

from sylvest.errors import InputError
from sylvest.estimation.core.result import EstimatorResult
from sylvest.estimation.core.scores import quotient

NOISE = 1e-11  # of the largest value: a standard error this small is rounding


def half_width(se: np.ndarray, df: np.ndarray, level: float = 0.95) -> np.ndarray:
    """Half the width of Student's confidence interval."""
    if not 0 < level < 1:
        raise InputError(f"A confidence level lies between 0 and 1, such as 0.95, and {level} does not.")
    return stdtrit(df, (1 + level) / 2) * se


def span_of(observed: np.ndarray) -> tuple[float, float]:
    """The least and the most that a plot can be taken to have."""
    indicator = ((observed == 0) | (observed == 1)).all()
    return (0.0, 1.0) if indicator else (observed.min(), observed.max())


def intervals(
    result: EstimatorResult, span: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The standard errors as reported, and the ends of the 95% intervals."""
    mean = result.mean
    se = np.where(result.se <= NOISE * np.fmax(np.abs(mean), np.fmax(*np.abs(span))), 0, result.se)
    half = half_width(se, result.df)
    if not (se == 0).any():
        return se, mean - half, mean + half
    low, high = _without_variation(mean, result.units, span)
    return se, np.where(se == 0, low, mean - half), np.where(se == 0, high, mean + half)


def _without_variation(
    mean: np.ndarray, units: np.ndarray, span: tuple[float, float]
) -> tuple[np.ndarray, ...]:
    """The interval where n plots all agree: a share of up to 1 − 0.025^(1/n) could differ without showing."""
    unseen = 1 - 0.025 ** quotient(1.0, units) if span[1] > span[0] else np.nan
    return mean - unseen * np.maximum(mean - span[0], 0), mean + unseen * np.maximum(span[1] - mean, 0)
