"""The covariance of totals from two well-spread samples that share some units (Zhao 2021, paper III)."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sylvest.errors import InputError
from sylvest.estimation.core.variance import local_mean
from sylvest.estimation.estimate import Estimate

NEIGHBOURS = 4


class Occasion(NamedTuple):
    """One date's sample."""

    ids: ArrayLike
    expanded: ArrayLike
    """y / π."""
    spread: ArrayLike
    """That date's standardised spreading variables, a row for each unit."""
    strata: ArrayLike | None = None


def overlapping_totals(before: Occasion, after: Occasion, *, neighbours: int = NEIGHBOURS) -> Estimate:
    """The totals "before" and "after" and their "change", whose variance is V₁ + V₂ − 2C.

    C = k / (k − 1) · Σ (x₁ − x̄₁)(x₂ − x̄₂) over the shared units, where each x̄ is the mean of the k nearest
    of those at its date. V₁ and V₂ are local-mean variances whose neighbourhoods are the same share of their
    samples as k is of the overlap. With fewer than k shared units, C is taken as 0.

    >>> places = [0.0, 1.0, 2.0, 3.0]
    >>> first = Occasion(list("abcd"), [1, 2, 3, 6], places)
    >>> second = Occasion(list("abcd"), [2, 3, 4, 9], places)
    >>> change = overlapping_totals(first, second)["change"]
    >>> change.values, change.se
    (array([6.]), array([2.]))
    """
    if neighbours < 2:
        raise InputError(f"A local mean needs at least 2 neighbours, counting the unit, not {neighbours}.")
    dates = [_checked(before), _checked(after)]
    _, *shared = np.intersect1d(dates[0][0], dates[1][0], return_indices=True)
    overlap = len(shared[0])
    enough = overlap >= neighbours
    matrix, df = np.zeros((2, 2)), []
    for date, (_, x, spread, strata) in enumerate(dates):
        operator = local_mean(spread, round(neighbours * len(x) / overlap) if enough else neighbours, strata)
        matrix[date, date] = operator.covariance(x)
        df.append(max(operator.df_share * (len(x) - strata.max() - 1), 1))
    if enough:
        deviations = [
            _deviations(x[rows], spread[rows], strata[rows], neighbours)
            for (_, x, spread, strata), rows in zip(dates, shared, strict=True)
        ]
        matrix[0, 1] = matrix[1, 0] = deviations[0] @ deviations[1]
    notes = [
        "",
        "",
        "" if enough or not overlap else f"only {overlap} shared units: their covariance is taken as 0",
    ]
    contrasts = np.array([[1, 0], [0, 1], [-1, 1]])
    covariance = contrasts @ matrix @ contrasts.T
    if covariance[2, 2] < -1e-9 * matrix.trace():
        notes[2] = "the variance estimate is negative: use more neighbours"
    else:
        covariance[2, 2] = max(covariance[2, 2], 0)
    totals = contrasts @ [date[1].sum() for date in dates]
    return Estimate(totals, covariance, labels=("before", "after", "change"), df=[*df, min(df)], notes=notes)


def _checked(occasion: Occasion) -> tuple[np.ndarray, ...]:
    ids, x = np.asarray(occasion.ids), np.asarray(occasion.expanded, float)
    spread = np.asarray(occasion.spread, float)
    if not 2 <= len(ids) == len(x) == len(spread) == len(np.unique(ids)):
        raise InputError("Each date needs at least 2 distinct units, each with one value and one position.")
    if not (np.isfinite(x).all() and np.isfinite(spread).all()):
        raise InputError("Some units lack a value or a spreading variable. Fill them in.")
    strata = (
        np.zeros(len(x), int) if occasion.strata is None else pd.factorize(np.asarray(occasion.strata))[0]
    )
    return ids, x, spread.reshape(len(x), -1), strata


def _deviations(x: np.ndarray, spread: np.ndarray, strata: np.ndarray, neighbours: int) -> np.ndarray:
    """Scaled so that their squares add to the local-mean variance."""
    ((weights, contrasts),) = local_mean(spread, neighbours, strata).parts
    return np.sqrt(weights) * (contrasts @ x)
