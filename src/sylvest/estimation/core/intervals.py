"""Confidence intervals, as distances below and above an estimate: Student's, skewed, and for shares."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from sylvest.errors import InputError
from sylvest.estimation.core.scores import quotient

CONFIDENCE = 0.95
FEW = 25  # plots


class Margins(NamedTuple):
    """How far an interval reaches below and above its estimate."""

    below: np.ndarray
    above: np.ndarray

    def or_wider(self, other: "Margins") -> "Margins":
        return Margins(np.maximum(self.below, other.below), np.maximum(self.above, other.above))


def checked_confidence(level: float) -> float:
    if not 0.5 <= level < 1:
        cure = f"Write {level / 100:g}." if 50 <= level < 100 else "For 90%, write 0.90."
        raise InputError(f"A confidence level lies from 0.5 to under 1, and {level:g} does not. {cure}")
    return level


def level_text(level: float) -> str:
    """
    >>> level_text(0.9), level_text(0.975)
    ('90%', '97.5%')
    """
    return f"{100 * level:.6g}%"


def quantile(df: np.ndarray | float, level: float) -> np.ndarray:
    """Student's t for a two-sided interval."""
    if not 0 < level < 1:
        raise InputError(f"A confidence level lies between 0 and 1, such as 0.95, and {level} does not.")
    return stdtrit(df, (1 + level) / 2)


def skewed(se: np.ndarray, df: np.ndarray, level: float, *skewnesses: np.ndarray) -> Margins:
    """Student's interval, widened towards the long tail that any of `skewnesses` shows (Kott and Liu 2009).

        δ = (1/6 + t²/3) γ se        the tail's side reaches |δ| + √(t² se² + δ²)

    γ = Σ z³ / (Σ z²)^1.5 is the estimate's skewness. A small sample understates it, so it is taken 1 + 5 / n
    times, and at most 1.2 times.

    >>> np.round(skewed(np.array(1.0), np.array(np.inf), 0.95, np.array(0.2)), 2)
    array([1.96, 2.27])
    """
    t = quantile(df, level)
    # The expansion does not hold for the large t of a handful of units.
    factor = (1 / 6 + np.minimum(t, quantile(5, level)) ** 2 / 3) * (1 + 5 / np.maximum(df + 1, FEW))
    none = np.zeros(())
    shifts = factor * -reduce(np.minimum, skewnesses, none), factor * reduce(np.maximum, skewnesses, none)
    return Margins(*(se * (shift + np.hypot(t, shift)) for shift in shifts))


def wilson(share: np.ndarray, variance: np.ndarray, units: np.ndarray, t: np.ndarray) -> Margins:
    """Wilson's (1927) interval, on an effective size that stays finite where the units all agree.

    q = (n p + 1) / (n + 2)        n* = q (1 − q) / (V + 1 / (n + 2)²)

    >>> np.round(wilson(np.array(0.0), np.array(0.0), np.array(60), np.array(2.0)), 3)
    array([0.   , 0.062])
    """
    shrunk = (units * share + 1) / (units + 2)
    pull = t**2 * (variance + 1 / (units + 2) ** 2) / (shrunk * (1 - shrunk))
    shift = pull * (0.5 - share) / (1 + pull)
    half = np.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    return Margins(np.maximum(half - shift, 0), np.maximum(half + shift, 0))


def unseen_share(units: np.ndarray, level: float) -> np.ndarray:
    """The largest share of the area that so many units could all have missed: 1 − (α / 2)^(1 / n)."""
    return 1 - ((1 - level) / 2) ** quotient(1.0, units)
