"""Spatially correlated Poisson sampling with maximal weights (Grafström 2012)."""

import numpy as np
from numba import njit
from numpy.typing import ArrayLike, NDArray

from sylvest.errors import InputError
from sylvest.sampling.balance import checked_spread
from sylvest.sampling.kdtree import (
    MOST_LEVELS,
    SETTLED,
    build_tree,
    rebuild_at,
    start_search,
    to_box,
    to_point,
    undecided,
)
from sylvest.sampling.probabilities import Seed, checked_probabilities

MOST_DUPLICATES = 1000


def correlated_poisson(
    probabilities: ArrayLike, spread: ArrayLike, *, random_numbers: ArrayLike | None = None, seed: Seed = None
) -> NDArray[np.intp]:
    """The rows of a sample that is well spread in the columns of `spread`, taken as they are scaled.

    In list order, a unit is taken (I = 1) if its random number is below its current probability p. Later units
    become πᵢ − (I − p) wᵢ. The weights sum to 1 and go to the nearest first, each up to
    min(πᵢ / (1 − p), (1 − πᵢ) / p); equal distances share. Draws with the same order and `random_numbers`
    are positively coordinated. The example is Table 1 of Zhao and Grafström (2020):

    >>> chances, numbers = [0.75, 0.5, 0.5, 0.25], [0.9821, 0.6782, 0.8060, 0.6342]
    >>> correlated_poisson(chances, [5, 3, 6, 8], random_numbers=numbers) + 1
    array([2, 3])
    >>> correlated_poisson(chances, [5, 1, 7, 2], random_numbers=numbers) + 1
    array([3, 4])
    """
    current = checked_probabilities(probabilities)
    points = _without_crowds(checked_spread(spread, len(current)))
    if random_numbers is None:
        random_numbers = np.random.default_rng(seed).random(len(current))
    numbers = np.asarray(random_numbers, dtype=float)
    if numbers.shape != current.shape or not np.all((numbers >= 0) & (numbers < 1)):
        raise InputError(f"Give {len(current):,} random numbers, one for each unit, from 0 to below 1.")
    while len(units := np.flatnonzero(undecided(current))):
        tree = build_tree(points[units])
        queue, units = np.argsort(tree.order), units[tree.order]
        left = current[units]
        _decide(
            tree.points, tree.leaf, tree.span, tree.box, left, numbers[units], queue, rebuild_at(len(units))
        )
        current[units] = left
    return np.flatnonzero(current > 0.5)


def _without_crowds(points: NDArray[np.float64]) -> NDArray[np.float64]:
    """Sets the units of a large group of duplicates a hair apart, in the same way at every draw.

    Sharing each weight among them all would take time in the square of their number.
    """
    if len(points) <= MOST_DUPLICATES:
        return points
    mixed = (points * np.sqrt(np.arange(points.shape[1]) + np.pi)).sum(axis=1)
    _, group, counts = np.unique(mixed, return_inverse=True, return_counts=True)
    crowded = counts[group] > MOST_DUPLICATES
    if not crowded.any():
        return points
    scattered = np.arange(len(points)) * (np.sqrt(5) - 1) / 2 % 1
    return np.column_stack([points, crowded * scattered * 1e-5 * (np.ptp(points) or 1)])


@njit(cache=True, nogil=True)
def _decide(
    points: np.ndarray,
    leaf: np.ndarray,
    span: np.ndarray,
    box: np.ndarray,
    current: np.ndarray,
    numbers: np.ndarray,
    queue: np.ndarray,
    until: int,
) -> None:
    left = len(points)
    stack, here = np.empty(MOST_LEVELS, np.int64), np.empty(points.shape[1])
    near, distances, weights = np.empty(left, np.int64), np.empty(left), np.empty(left)
    for unit in queue:
        if points[unit, 0] == np.inf:
            continue
        for axis in range(len(here)):
            here[axis] = points[unit, axis]
        chance = current[unit]
        current[unit] = 1.0 if numbers[unit] < chance else 0.0
        points[unit, 0], left = np.inf, left - 1
        height = start_search(stack, leaf[unit])
        count = _weigh(points, span, box, current, chance, here, stack, height, near, distances, weights)
        for k in range(count):
            i = near[k]
            current[i] -= (current[unit] - chance) * weights[k]
            if not SETTLED < current[i] < 1 - SETTLED:
                points[i, 0], left = np.inf, left - 1
        if left <= until:
            return


@njit(cache=True, nogil=True)
def _weigh(
    points: np.ndarray,
    span: np.ndarray,
    box: np.ndarray,
    current: np.ndarray,
    chance: float,
    here: np.ndarray,
    stack: np.ndarray,
    height: int,
    near: np.ndarray,
    distances: np.ndarray,
    weights: np.ndarray,
) -> int:
    """Fills `near` and `weights`, and gives their length. The search narrows as it finds room for weight."""
    count, room, reach, narrow_at = 0, 0.0, 1e308, 0
    if_taken, if_not = 1 / (1 - chance), 1 / chance
    while height > 0:
        height -= 1
        node = stack[height]
        if to_box(box, node, here) > reach:
            continue
        if 2 * node < len(span):
            stack[height], stack[height + 1] = 2 * node, 2 * node + 1
            height += 2
            continue
        for i in range(span[node, 0], span[node, 1]):
            distance = to_point(points, i, here)
            if distance <= reach:
                weight = min(current[i] * if_taken, (1 - current[i]) * if_not)
                near[count], distances[count], weights[count] = i, distance, weight
                count, room = count + 1, room + weight
        if room >= 1 and count > narrow_at:
            _, count, _ = _narrow(near, distances, weights, count)
            reach, narrow_at = distances[count - 1], 2 * count
    if count:
        first, count, rest = _narrow(near, distances, weights, count)
        _share(weights, first, count, rest)
    return count


@njit(cache=True, nogil=True)
def _narrow(
    near: np.ndarray, distances: np.ndarray, weights: np.ndarray, stop: int
) -> tuple[int, int, float]:
    """Moves the nearest units that can take a weight of 1 to the front, without sorting them.

    Gives the range of the farthest of them, which are equally far, and the weight that is left for those.
    """
    start, rest = 0, 1.0
    while True:
        pivot = distances[(start + stop) // 2]
        first, nearer = _advance(near, distances, weights, start, stop, pivot)
        if nearer >= rest:
            stop = first
            continue
        end, equal = _advance(near, distances, weights, first, stop, np.nextafter(pivot, np.inf))
        rest -= nearer
        if equal >= rest or end == stop:
            return first, end, rest
        start, rest = end, rest - equal


@njit(cache=True, nogil=True)
def _advance(
    near: np.ndarray, distances: np.ndarray, weights: np.ndarray, start: int, stop: int, below: float
) -> tuple[int, float]:
    """Moves the units nearer than `below` to the front of a range. Gives their end and their weight."""
    total = 0.0
    for k in range(start, stop):
        # Always swapping is quicker than a branch that cannot be predicted.
        unit, distance, weight = near[k], distances[k], weights[k]
        near[k], distances[k], weights[k] = near[start], distances[start], weights[start]
        near[start], distances[start], weights[start] = unit, distance, weight
        nearer = distance < below
        start, total = start + nearer, total + weight * nearer
    return start, total


@njit(cache=True, nogil=True)
def _share(weights: np.ndarray, start: int, stop: int, rest: float) -> None:
    """Equal parts of `rest`; what one unit has no room for goes to the others."""
    level, full = rest / (stop - start), 0
    while True:
        count, taken = 0, 0.0
        for k in range(start, stop):
            if weights[k] < level:
                count, taken = count + 1, taken + weights[k]
        if count <= full or count == stop - start:
            break
        level, full = (rest - taken) / (stop - start - count), count
    for k in range(start, stop):
        weights[k] = min(weights[k], level)
