"""The textbook designs over a list. Each gives the rows that it selects, in order."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sylvest.errors import InputError
from sylvest.sampling.designs.probabilities import Seed, checked_probabilities


def simple_random(population: int, n: int, *, seed: Seed = None) -> NDArray[np.intp]:
    """Without replacement."""
    if not 0 <= n <= population:
        raise InputError(f"Cannot draw {n:,} from {population:,} units.")
    return np.sort(np.random.default_rng(seed).choice(population, n, replace=False))


def systematic(probabilities: ArrayLike, *, seed: Seed = None) -> NDArray[np.intp]:
    """Steps of 1 from a random start along the cumulated probabilities (Madow 1949).

    >>> np.diff(systematic([0.25] * 12, seed=1))
    array([4, 4])
    """
    ends = np.cumsum(checked_probabilities(probabilities))
    total = ends[-1] if len(ends) else 0.0
    steps = np.arange(np.random.default_rng(seed).random(), total)
    return np.searchsorted(ends, steps[steps < total], side="right")


def random_pps(probabilities: ArrayLike, *, seed: Seed = None) -> NDArray[np.intp]:
    """Unequal probabilities without replacement: a systematic sample of the shuffled list."""
    random = np.random.default_rng(seed)
    chances = checked_probabilities(probabilities)
    order = random.permutation(len(chances))
    return np.sort(order[systematic(chances[order], seed=random)])


def compact_strata(points: NDArray[np.float64], count: int) -> NDArray[np.int64]:
    """Numbers the units by `count` strata of nearly equal size, by halving along the widest variable.

    >>> compact_strata(np.array([[5.0], [0.0], [9.0], [1.0], [4.0], [8.0]]), 3)
    array([1, 0, 2, 0, 1, 2])
    """
    if not 0 < count <= len(points):
        raise InputError(f"Cannot cut {len(points):,} units into {count:,} strata.")
    strata = np.empty(len(points), np.int64)
    parts = [(np.arange(len(points)), 0, count)]
    while parts:
        units, first, number = parts.pop()
        if number == 1:
            strata[units] = first
            continue
        own, half = points[units], number // 2
        cut = len(units) * half // number
        units = units[np.argpartition(own[:, own.std(axis=0).argmax()], cut)]
        parts += [(units[:cut], first, half), (units[cut:], first + half, number - half)]
    return strata
