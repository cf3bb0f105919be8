"""Variance operators: the quadratic forms that turn a sample's expanded values y / π into a variance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from sylvest.estimation.core.scores import Matrix, Scores, quotient, scatter, sums_by

ROUNDING = 1e-13  # of the squares that were added and subtracted


@dataclass(frozen=True)
class Operator:
    """V(x) = Σ weights · (contrasts @ x)², summed over the parts. No contrasts means x itself."""

    parts: tuple[tuple[np.ndarray, Matrix | None], ...]
    df_share: float = 1.0  # overlapping contrasts hold fewer degrees of freedom than there are units
    if_random: Operator | None = None  # the formula that ignores order and neighbourhood

    def variances(self, scores: Scores) -> np.ndarray:
        squares = np.hstack([[block.squares(*part) for part in self.parts] for block in scores.blocks()])
        if len(squares) == 1:
            return squares[0]
        total = squares.sum(axis=0)
        return np.where(np.abs(total) <= ROUNDING * np.abs(squares).sum(axis=0), 0.0, total)

    def covariance(self, x: np.ndarray, y: np.ndarray | None = None) -> np.ndarray:
        """The covariance of the sums of x and y, each a vector or a units × variables matrix."""
        y = x if y is None else y
        products = [
            (x.T * weights) @ y if contrasts is None else ((contrasts @ x).T * weights) @ (contrasts @ y)
            for weights, contrasts in self.parts
        ]
        return np.sum(products, axis=0)


def independent(weights: np.ndarray) -> Operator:
    """Σ weight · x², for scores that are deviations already."""
    return Operator(((weights, None),))


def with_replacement(groups: np.ndarray, factors: np.ndarray | None = None) -> Operator:
    """Σₕ fₕ nₕ / (nₕ − 1) Σ (x − x̄ₕ)². A group of one unit adds fₕ x², which errs on the safe side.

    >>> float(with_replacement(np.zeros(3, int)).covariance(np.array([1.0, 2.0, 6.0])))
    21.0
    """
    size = int(groups.max(initial=0)) + 1 if factors is None else len(factors)
    counts = sums_by(groups, None, size)
    factors = np.ones(size) if factors is None else factors
    totals = scatter(np.ones(len(groups)), groups, np.arange(len(groups)), (size, len(groups)))
    own = factors * quotient(counts, counts - 1, 1.0)
    return Operator(((own[groups], None), (-quotient(factors, counts - 1), totals)))


def without_replacement(probabilities: np.ndarray) -> Operator:
    """Σ cᵢ (xᵢ − Σ αⱼ xⱼ)² / (1 − Σ αⱼ²), with c = 1 − π and α = c / Σ c (Deville 1999).

    With equal probabilities this is the usual M² (1/m − 1/M) s².
    """
    left_out = 1 - probabilities
    shares = quotient(left_out, left_out.sum())
    scale = quotient(1.0, 1 - shares @ shares, np.nan)
    return Operator(((left_out * scale, None), (-left_out.sum(keepdims=True) * scale, shares[None, :])))


def successive_differences(probabilities: np.ndarray) -> Operator:
    """mean(1 − π) · m / (2 (m − 1)) · Σ (xᵢ₊₁ − xᵢ)², for units in spatial order."""
    size, if_random = len(probabilities), without_replacement(probabilities)
    if size < 2:
        return if_random
    pair = np.arange(size - 1)
    contrasts = scatter(
        np.repeat([-1.0, 1.0], size - 1), np.tile(pair, 2), np.r_[pair, pair + 1], (size - 1, size)
    )
    weights = np.full(size - 1, (1 - probabilities.mean()) * size / (2 * (size - 1)))
    return Operator(((weights, contrasts),), 2 / 3, if_random)


def local_mean(positions: np.ndarray, neighbours: int, groups: np.ndarray | None = None) -> Operator:
    """k / (k − 1) · Σ (xᵢ − x̄ᵢ)², x̄ᵢ the mean of unit i and its k − 1 nearest (Grafström and Schelin 2014).

    `neighbours` is k. Neighbours are sought within `groups`. With k = n this is `with_replacement`:

    >>> round(float(local_mean(np.array([[0.0], [1.0], [3.0]]), 3).covariance(np.array([1.0, 2.0, 6.0]))), 9)
    21.0
    """
    size = len(positions)
    groups = np.zeros(size, int) if groups is None else groups
    weights = np.ones(size)
    rows, columns, values = [np.arange(size)], [np.arange(size)], [np.ones(size)]
    for group in np.unique(groups):
        members = np.flatnonzero(groups == group)
        k = min(neighbours, len(members))
        if k > 1:
            weights[members] = k / (k - 1)
            rows.append(np.repeat(members, k))
            columns.append(members[_nearest(positions[members], k)].ravel())
            values.append(np.full(len(members) * k, -1 / k))
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    contrasts = sparse.csr_array(entries, shape=(size, size))
    form = contrasts.T @ sparse.diags_array(weights) @ contrasts
    df = form.trace() ** 2 / (form * form).sum()
    operator = Operator(((weights, contrasts),), min(1.0, df / max(size - 1, 1)))
    return replace(operator, if_random=with_replacement(groups))


def double_sampled(local: Operator, share: float) -> Operator:
    """(1 − f) · local + f · random, for units spread over a share f of independently drawn candidates.

    Spreading makes the sample like the candidates, and cannot make those like the population.
    """
    mix = (local, 1 - share), (local.if_random or local, share)
    return replace(
        local, parts=tuple((weights * f, contrasts) for each, f in mix for weights, contrasts in each.parts)
    )


def summed(samples: Sequence[tuple[np.ndarray, Operator]], units: int) -> Operator:
    """The sum of independent samples' variances. Each comes with the positions of its own units among all."""
    parts = []
    for members, operator in samples:
        pick = sparse.eye_array(units, format="csr")[members]
        parts += [(w, pick if each is None else sparse.csr_array(each) @ pick) for w, each in operator.parts]
    if_random = None
    if any(each.if_random for _, each in samples):
        if_random = summed([(members, each.if_random or each) for members, each in samples], units)
    return Operator(tuple(parts), min(each.df_share for _, each in samples), if_random)


def _nearest(positions: np.ndarray, k: int) -> np.ndarray:
    """Each unit and its k − 1 nearest, whatever the order of the units."""
    from scipy.spatial import KDTree

    order = np.lexsort(positions.T)
    found = order[KDTree(positions[order]).query(positions, k)[1]]
    own = np.arange(len(positions))
    crowded_out = (found != own[:, None]).all(axis=1)  # more than k units share one position
    found[crowded_out, -1] = own[crowded_out]
    return found
