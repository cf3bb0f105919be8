"""Combining independent surveys of one population of trees (Prentius, Zhao and Grafström 2021).

The units are the distinct trees that any survey found. A design is a union of independent `Draws`: a random
sample is one with n points, a systematic one has one point and a repeated zone, and one per stratum has one
for each stratum. The combined design is the union of them all.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sylvest.errors import InputError

Count = Literal["single", "multiple"]
PAIRS_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class Draws:
    """Independent points from one distribution."""

    points: float
    chances: NDArray[np.float64] | sparse.csr_array
    """That one point takes both of two units, aᵢⱼ / A. The diagonal is aᵢ / A."""


@dataclass(frozen=True)
class SurveyCounts:
    counts: NDArray[np.float64]
    """How often each unit was taken; 0 for those that only other surveys found."""
    design: Sequence[Draws]
    stand_in: Sequence[Draws] | None = None
    """The design under which to estimate variances, where the true one keeps its plots apart."""


def inclusion(design: Sequence[Draws], count: Count) -> NDArray[np.float64]:
    """Single count: π = 1 − Π (1 − a/A)ⁿ. Multiple count: E = Σ n a/A.

    >>> twice = [Draws(2, np.array([[0.5]]))]
    >>> inclusion(twice, "single"), inclusion(twice, "multiple")
    (array([0.75]), array([1.]))
    """
    if count == "multiple":
        return np.sum([draws.points * draws.chances.diagonal() for draws in design], axis=0)
    with np.errstate(divide="ignore"):
        return -np.expm1(
            np.sum([each.points * np.log1p(-each.chances.diagonal()) for each in design], axis=0)
        )


def covariance(design: Sequence[Draws], count: Count, rows: slice = slice(None)) -> NDArray[np.float64]:
    """πᵢⱼ − πᵢ πⱼ, or Eᵢⱼ − Eᵢ Eⱼ.

    It is formed directly. In a frame the size of a country, subtracting the two would leave only rounding.
    """
    total = np.zeros(1)
    for draws in design:
        own, both = draws.chances.diagonal(), draws.chances[rows]
        step = (both if isinstance(both, np.ndarray) else both.toarray()) - np.outer(own[rows], own)
        if count == "single":
            missed = np.outer(1 - own[rows], 1 - own)
            with np.errstate(divide="ignore"):
                step = np.log1p(np.maximum(step / np.where(missed > 0, missed, 1), -1))
        total = total + draws.points * step
    if count == "multiple":
        return total
    never = 1 - inclusion(design, count)
    return np.outer(never[rows], never) * np.expm1(total)


def pooled_weights(values: np.ndarray, surveys: Sequence[SurveyCounts], count: Count) -> NDArray[np.float64]:
    """Weights for the surveys' own estimates: inverse variances that are estimated from all surveys (eq. 22).

    A survey that finds little estimates a small variance for itself, so weighting by that would bias the
    result downward. NaN unless every survey covers the whole population and has a positive variance.
    """
    if all(inclusion(survey.design, count).all() for survey in surveys):
        variances = np.array(pooled_variances(values, surveys, count))
        if (variances > 0).all():
            return 1 / variances / np.sum(1 / variances)
    return np.full(len(surveys), np.nan)


def design_total(values: np.ndarray, surveys: Sequence[SurveyCounts], count: Count) -> float:
    """Σ y / π over the distinct units, or Σ y · count / E. Both are unbiased."""
    design = [draws for survey in surveys for draws in survey.design]
    return float(_expanded(_found(values, surveys, count), design, count).sum())


def _found(values: np.ndarray, surveys: Sequence[SurveyCounts], count: Count) -> NDArray[np.float64]:
    """Each value, as often as it counts in all the surveys together."""
    counts = np.sum([survey.counts for survey in surveys], axis=0, dtype=float)
    return values * np.minimum(counts, 1 if count == "single" else np.inf)


def _expanded(values: np.ndarray, design: Sequence[Draws], count: Count) -> NDArray[np.float64]:
    expected = inclusion(design, count)
    if not expected[values != 0].all():
        raise InputError(
            "A unit was found that its survey's design cannot take. Check the frame and the radius."
        )
    return np.divide(values, expected, out=np.zeros(len(values)), where=values != 0)


def _never_taken(stand_ins: Sequence[Draws], rows: slice) -> NDArray[np.float64]:
    """The chance that two points of a stand-in take units whose zones overlap.

    The true design keeps its plots apart. Counting on such pairs would make the variance too small.
    """
    total = np.zeros(1)
    for draws in stand_ins:
        own, near = draws.chances.diagonal(), draws.chances[rows] > 0
        pairs = np.outer(own[rows], own) * (near if isinstance(near, np.ndarray) else near.toarray())
        total = total + draws.points * (draws.points - 1) * pairs
    return total


def pooled_variances(values: np.ndarray, surveys: Sequence[SurveyCounts], count: Count) -> list[float]:
    """The variance of each survey's total, estimated from the pairs that all of them found."""
    designs = [survey.stand_in or survey.design for survey in surveys]
    apart = [draws for survey in surveys for draws in survey.stand_in or ()]
    union = [draws for design in designs for draws in design]
    found = _found(values, surveys, count)
    expanded, expected = [_expanded(found, design, count) for design in designs], inclusion(union, count)
    variances, step = [0.0] * len(designs), PAIRS_AT_ONCE // max(len(values), 1) + 1
    for start in range(0, len(values), step):
        rows = slice(start, start + step)
        shared = covariance(union, count, rows)
        joint = shared + np.outer(expected[rows], expected) - _never_taken(apart, rows)
        for index, (design, x) in enumerate(zip(designs, expanded, strict=True)):
            own = covariance(design, count, rows) if len(designs) > 1 else shared
            variances[index] += float(x[rows] @ np.divide(own, joint, out=0 * own, where=joint > 0) @ x)
    return variances
