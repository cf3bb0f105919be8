"""Inclusion probabilities, and the allocation of a sample to strata."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sylvest.errors import InputError

Seed = int | np.random.Generator | None


def checked_probabilities(values: ArrayLike) -> NDArray[np.float64]:
    """A copy that the caller may change."""
    probabilities = np.array(values, dtype=float)
    if probabilities.ndim != 1:
        raise InputError("Give the inclusion probabilities as one number for each unit.")
    wrong = np.flatnonzero(~((probabilities >= 0) & (probabilities <= 1 + 1e-12)))
    if len(wrong):
        raise InputError(
            f"Inclusion probabilities must be from 0 to 1, but {len(wrong):,} are not "
            f"(first: {probabilities[wrong[0]]:g} in row {wrong[0] + 1})."
        )
    return np.minimum(probabilities, 1)


def proportional(sizes: ArrayLike, n: float) -> NDArray[np.float64]:
    """Probabilities in proportion to size that sum to n. Units too large for that are certain.

    >>> proportional([1, 1, 2, 0, 20], 3)
    array([0.5, 0.5, 1. , 0. , 1. ])
    """
    size = np.asarray(sizes, dtype=float)
    if not np.all(np.isfinite(size) & (size >= 0)):
        raise InputError("Sizes must be numbers of 0 or more, and none may be missing.")
    if not 0 <= n <= np.count_nonzero(size):
        raise InputError(f"Cannot draw {n:g} from {np.count_nonzero(size):,} units with a size above 0.")
    probabilities, free = np.zeros(len(size)), size > 0
    while free.any():
        probabilities[free] = size[free] * (n / size[free].sum())
        certain = free & (probabilities >= 1)
        if not certain.any():
            break
        probabilities[certain], n, free = 1, max(n - certain.sum(), 0), free & ~certain
    return probabilities


def allocate(weights: ArrayLike, n: int, *, most: ArrayLike = np.inf) -> NDArray[np.int64]:
    """Whole numbers that sum to n, in proportion to the weights as far as the limits allow.

    Two units are the fewest from which a stratum's variance can be estimated.

    >>> allocate([70, 29, 1], 20)
    array([13,  5,  2])
    """
    weight = np.asarray(weights, dtype=float)
    upper = np.minimum(np.broadcast_to(np.asarray(most, dtype=float), weight.shape), n)
    lower = np.minimum(upper, 2)
    if n < lower.sum():
        raise InputError(
            f"A sample of {n} is too small for {len(weight):,} strata: each needs 2 for its variance. "
            f"Draw at least {lower.sum():.0f}, merge strata, or use the design 'one-per-stratum'."
        )
    if n > upper.sum():
        raise InputError(f"Cannot draw {n:,} from {upper.sum():,.0f} units.")
    # A stratum of no weight still takes what the others have no room for.
    weight = np.maximum(weight / (weight.max() or 1), 1e-9)
    low, high = 0.0, n / weight.min()
    for _ in range(120):
        scale = (low + high) / 2
        low, high = (scale, high) if np.clip(scale * weight, lower, upper).sum() < n else (low, scale)
    exact = np.clip(high * weight, lower, upper)
    counts = np.floor(exact + 1e-9).astype(np.int64)
    counts[np.argsort(counts - exact, kind="stable")[: n - counts.sum()]] += 1
    return counts
