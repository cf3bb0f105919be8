"""Combining independent surveys of one population of trees (Prentius, Zhao and Grafström 2021).

The units are the distinct trees that any survey found. A design is a union of independent `Draws`: a random
sample is one with n points, a systematic one has one point and a repeated zone, and one per stratum has one
for each stratum. The combined design is the union of them all.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sylvest.errors import InputError
from sylvest.estimation.core.scores import quotient

Count = Literal["single", "multiple"]
PAIRS_AT_ONCE = 1_000_000
_ROUNDING = 1e-9  # of πᵢ πⱼ: a pair this rare is one that no sample can take


@dataclass(frozen=True)
class Draws:
    """Independent points from one distribution."""

    points: float
    chances: NDArray[np.float64] | sparse.csr_array
    """That one point takes both of two units, aᵢⱼ / A. The diagonal is aᵢ / A."""

    @cached_property
    def own(self) -> NDArray[np.float64]:
        return self.chances.diagonal()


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
        return np.sum([draws.points * draws.own for draws in design], axis=0)
    with np.errstate(divide="ignore"):
        return -np.expm1(np.sum([each.points * np.log1p(-each.own) for each in design], axis=0))


def covariance(
    design: Sequence[Draws], count: Count, first: np.ndarray, second: np.ndarray, *, apart: bool = False
) -> NDArray[np.float64]:
    """πᵢⱼ − πᵢ πⱼ, or Eᵢⱼ − Eᵢ Eⱼ, of these pairs of units. With `apart`, as if their zones did not overlap.

    It is formed directly. In a frame the size of a country, subtracting the two would leave only rounding.
    """
    total = np.zeros(1)
    for draws in design:
        i, j = draws.own[first], draws.own[second]
        step = (0 if apart else draws.chances[first, second]) - i * j
        if count == "single":
            missed = (1 - i) * (1 - j)
            with np.errstate(divide="ignore"):
                step = np.log1p(np.maximum(step / np.where(missed > 0, missed, 1), -1))
        total = total + draws.points * step
    if count == "multiple":
        return total
    never = 1 - inclusion(design, count)
    return never[first] * never[second] * np.expm1(total)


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


def _never_taken(stand_ins: Sequence[Draws], first: np.ndarray, second: np.ndarray) -> NDArray[np.float64]:
    """The chance that two points of a stand-in take units whose zones overlap.

    The true design keeps its plots apart. Counting on such pairs would make the variance too small.
    """
    total = np.zeros(1)
    for draws in stand_ins:
        pairs = draws.own[first] * draws.own[second] * (draws.chances[first, second] > 0)
        total = total + draws.points * (draws.points - 1) * pairs
    return total


def pooled_variances(values: np.ndarray, surveys: Sequence[SurveyCounts], count: Count) -> list[float]:
    """The variance of each survey's total, estimated from the pairs that all of them found.

    All pairs are first summed as if no zones overlapped, by classes of units that the designs treat alike.
    The few pairs that do overlap are then put right, so memory grows only with the trees and their neighbours.
    """
    designs = [survey.stand_in or survey.design for survey in surveys]
    stand_ins = [draws for survey in surveys for draws in survey.stand_in or ()]
    union = [draws for design in designs for draws in design]
    found, expected = _found(values, surveys, count), inclusion(union, count)
    expanded = np.array([_expanded(found, design, count) for design in designs])

    def over_pairs(x: np.ndarray, first: np.ndarray, second: np.ndarray, apart: bool) -> np.ndarray:
        product = expected[first] * expected[second]
        joint = product + covariance(union, count, first, second, apart=apart)
        joint = joint if apart else joint - _never_taken(stand_ins, first, second)
        inverse = np.divide(1, joint, out=np.zeros(joint.shape), where=joint > _ROUNDING * product)
        terms = (covariance(each, count, first, second, apart=apart) * inverse for each in designs)
        return np.array([np.sum(own[first] * own[second] * term) for own, term in zip(x, terms, strict=True)])

    variances = np.zeros(len(designs))
    if not len(values):
        return variances.tolist()
    # A multiple count's terms depend only on how a unit's expected count is shared between the draws.
    keys = np.column_stack([draws.points * draws.own for draws in union])
    keys = quotient(keys, expected[:, None]).round(12) if count == "multiple" else keys
    _, leaders, member = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    sums = np.array([np.bincount(leaders[member.ravel()], x, len(values)) for x in expanded])
    for block in np.array_split(leaders, len(leaders) ** 2 // PAIRS_AT_ONCE + 1):
        variances += over_pairs(sums, block[:, None], leaders[None, :], True)
    near = np.array(reduce(add, (sparse.csr_array(draws.chances) for draws in union)).nonzero())
    for start in range(0, near.shape[1], PAIRS_AT_ONCE):
        first, second = near[:, start : start + PAIRS_AT_ONCE]
        variances += over_pairs(expanded, first, second, False) - over_pairs(expanded, first, second, True)
    return variances.tolist()
