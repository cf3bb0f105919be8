"""The covariance of totals from samples that share some units (Zhao 2021, paper III)."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from sylvest.errors import InputError
from sylvest.estimation.core.design import PlotDesign
from sylvest.estimation.core.sample import DrawnSample
from sylvest.estimation.core.scores import Matrix
from sylvest.estimation.core.variance import Operator, local_mean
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


@dataclass(frozen=True, eq=False)
class DateSample:
    """One date's sample. Each row has its `plot`, numbered alike at all dates, and its `places` in the design."""

    drawn: DrawnSample
    design: PlotDesign
    plot: np.ndarray
    places: np.ndarray | None = None

    def is_same(self, other: "DateSample") -> bool:
        """Whether the two have the same rows, by the same design."""
        rows = (
            (each.plot, each.places, each.drawn.unit, each.drawn.weight, each.drawn.pre_stratum)
            for each in (self, other)
        )
        return self.design == other.design and all(map(np.array_equal, *rows))


def shared_units(first: DateSample, second: DateSample) -> np.ndarray:
    """Two rows: the numbers, at each date, of the plots or clusters that both samples hold."""
    _, one, other = np.intersect1d(first.plot, second.plot, return_indices=True)
    pairs = pd.DataFrame({"one": first.drawn.unit[one], "other": second.drawn.unit[other]})
    return pairs.drop_duplicates("one").drop_duplicates("other").to_numpy().T


def unit_numbers(samples: Sequence[DateSample]) -> np.ndarray:
    """For the units of one date after another, a number that a unit has at each of its dates."""
    starts = np.cumsum([0, *(each.drawn.units for each in samples)])
    unit = np.arange(starts[-1])
    for a, b in combinations(range(len(samples)), 2):
        one, other = shared_units(samples[a], samples[b])
        unit[starts[b] + other] = unit[starts[a] + one]
    return np.unique(unit, return_inverse=True)[1]


def joint_operator(samples: Sequence[DateSample]) -> Operator:
    """Σ Vₜ + 2 Σ Cₛₜ, of the units of one date after another.

    Vₜ is by that date's design, and Cₛₜ is the same formula with products, over the units that both dates have.
    """
    starts = np.cumsum([0, *(each.drawn.units for each in samples)])
    every = sparse.eye_array(starts[-1], format="csr")
    units = [every[start:stop] for start, stop in pairwise(starts)]
    parts = [
        (weights, _of_rows(contrasts, own))
        for each, own in zip(samples, units, strict=True)
        for weights, contrasts in each.drawn.operator.parts
    ]
    for a, b in combinations(range(len(samples)), 2):
        for weights, left, right in _products(samples[a], samples[b]):
            x, y = left @ units[a], right @ units[b]
            parts += [(weights / 2, x + y), (-weights / 2, x - y)]  # 2 x y
    return Operator(tuple(parts))


def _of_rows(contrasts: Matrix | None, rows: Matrix) -> Matrix:
    return rows if contrasts is None else sparse.csr_array(contrasts) @ rows


def _products(first: DateSample, second: DateSample) -> list[tuple[np.ndarray, Matrix, Matrix]]:
    """The weights, and each date's contrasts, of the covariance: eq. 11, or with local means eq. 12.

    Eq. 12 seeks neighbours among the shared units. Here each keeps those of its own date, as in Vₜ. That gives
    about the same on average, but V₁ + V₂ − 2C is then a sum of squares, even in a small domain.
    """
    one, other = shared_units(first, second)
    if len(one) < 2:
        return []
    dates = (first, one), (second, other)
    old, new = (each.drawn.of_units(each.drawn.pre_stratum)[units] for each, units in dates)
    groups = np.unique(old * (new.max() + 1) + new, return_inverse=True)[1]
    # A unit that is alone in its stratum adds its square to a variance, but its product could be too large.
    paired = sparse.diags_array(1.0 * (np.bincount(groups)[groups] > 1))
    left, right = (paired @ sparse.eye_array(each.drawn.units, format="csr")[units] for each, units in dates)
    sample, units = max(dates, key=lambda date: date[0].design.is_local)
    position = pd.Index(units).get_indexer(pd.Index(sample.drawn.unit))
    places = None if sample.places is None else sample.places[position >= 0]
    shared = sample.design.operator(places, position[position >= 0], groups)
    products = [(weights, _of_rows(each, left), _of_rows(each, right)) for weights, each in shared.parts]
    if not (first.design.is_local and second.design.is_local):
        return products
    (u, x), (v, y) = (each.drawn.operator.parts[0] for each in (first, second))
    assert x is not None and y is not None
    # What follows the local means is for a grid's edges, or for the candidates that a sample was spread over.
    is_alike = (first.design.kind, first.design.candidates) == (second.design.kind, second.design.candidates)
    return [(np.sqrt(u[one] * v[other]), x[one], y[other]), *(products[1:] if is_alike else ())]
