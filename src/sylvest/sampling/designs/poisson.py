"""Spatially correlated Poisson sampling with maximal weights (Grafström 2012)."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sylvest.errors import InputError
from sylvest.sampling.designs.balance import checked_spread
from sylvest.sampling.designs.kdtree import (
    MOST_LEVELS,
    SETTLED,
    Tree,
    build_tree,
    kernel,
    next_leaf,
    rebuild_at,
    start_search,
    to_leaf,
    undecided,
)
from sylvest.sampling.designs.probabilities import Seed, checked_probabilities

MOST_DUPLICATES = 1000
GROUPS_A_PLOT = 50


def is_long(probabilities: NDArray[np.float64]) -> bool:
    """Whether a draw from the whole list is too slow. Each unit changes as many others as there are to a plot.

    The limit is some seconds' work, and takes in 200 plots from 100,000 units.
    """
    to_a_plot = len(probabilities) / max(probabilities.sum(), 1)
    return bool(to_a_plot > 1.2 * GROUPS_A_PLOT and len(probabilities) * to_a_plot > 5.01e7)


def correlated_poisson(
    probabilities: ArrayLike,
    spread: ArrayLike,
    *,
    random_numbers: ArrayLike | None = None,
    seed: Seed = None,
    grouped: bool | None = None,
) -> NDArray[np.intp]:
    """The rows of a sample that is well spread in the columns of `spread`, taken as they are scaled.

    In list order, a unit is taken (I = 1) if its random number is below its current probability p. Later
    units become πᵢ − (I − p) wᵢ. The weights sum to 1 and go to the nearest first, each up to min(πᵢ / (1 −
    p), (1 − πᵢ) / p); equal distances share. Draws with the same order and `random_numbers` are positively
    coordinated. If `grouped`, as by default a long list is, one unit of each small group stands for it.

    The example is Table 1 of Zhao and Grafström (2020):

    >>> chances, numbers = [0.75, 0.5, 0.5, 0.25], [0.9821, 0.6782, 0.8060, 0.6342]
    >>> correlated_poisson(chances, [5, 3, 6, 8], random_numbers=numbers) + 1
    array([2, 3])
    >>> correlated_poisson(chances, [5, 1, 7, 2], random_numbers=numbers) + 1
    array([3, 4])
    """
    current = checked_probabilities(probabilities)
    points = checked_spread(spread, len(current))
    if random_numbers is None:
        random_numbers = np.random.default_rng(seed).random(len(current))
    numbers = np.asarray(random_numbers, dtype=float)
    if numbers.shape != current.shape or not np.all((numbers >= 0) & (numbers < 1)):
        raise InputError(f"Give {len(current):,} random numbers, one for each unit, from 0 to below 1.")
    if is_long(current) if grouped is None else grouped:
        units, current, numbers = _one_of_each_group(current, points, numbers)
        return units[correlated_poisson(current, points[units], random_numbers=numbers, grouped=False)]
    points = _without_crowds(points)
    while len(units := np.flatnonzero(undecided(current))):
        tree = build_tree(points[units])
        queue, units = np.argsort(tree.order), units[tree.order]
        left = current[units]
        _decide(tree, left, numbers[units], queue, rebuild_at(len(units)))
        current[units] = left
    return np.flatnonzero(current > 0.5)


def _one_of_each_group(
    chances: NDArray[np.float64], points: NDArray[np.float64], numbers: NDArray[np.float64]
) -> tuple[NDArray[np.intp], NDArray[np.float64], NDArray[np.float64]]:
    """A unit of each group of near ones, in list order, with the group's probability Π and a random number.

    The times tᵢ = −ln(1 − uᵢ) / πᵢ are exponential, so unit i is its group's first with probability πᵢ / Π.
    That least time is exponential at the rate Π whichever unit has it, so 1 − exp(−Π t) is
    uniform, and independent of the choice. Drawing the groups by it gives unit i the probability πᵢ.
    Small numbers win in any grouping, which keeps draws coordinated.
    """
    units = np.flatnonzero(chances > 0)
    if not len(units):
        return units, chances[units], numbers[units]
    units = units[build_tree(points[units]).order]
    own = chances[units]
    is_large = own * GROUPS_A_PLOT >= 1
    is_first = np.diff(np.floor(np.cumsum(own) * GROUPS_A_PLOT), prepend=-1) > 0
    is_first |= is_large | np.roll(is_large, 1)
    starts, group = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    times = -np.log1p(-numbers[units]) / own
    least, totals = np.minimum.reduceat(times, starts), np.add.reduceat(own, starts)
    earliest = np.flatnonzero(times == least[group])
    units = units[earliest[np.diff(group[earliest], prepend=-1) > 0]]
    order = np.argsort(units)
    return units[order], totals[order], np.minimum(-np.expm1(-totals * least), np.nextafter(1, 0))[order]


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


@kernel
def _decide(tree: Tree, current: np.ndarray, numbers: np.ndarray, queue: np.ndarray, until: int) -> None:
    points, left = tree.points, len(current)
    near, distances, weights = np.empty(left, np.int64), np.empty(left), np.empty(left)
    for unit in queue:
        if points[0, unit] == np.inf:
            continue
        here = np.empty(len(points))
        for axis in range(len(here)):
            here[axis] = points[axis, unit]
        chance = current[unit]
        current[unit] = 1.0 if numbers[unit] < chance else 0.0
        points[0, unit], left = np.inf, left - 1
        for k in range(_weigh(tree, unit, current, chance, here, near, distances, weights)):
            i = near[k]
            current[i] -= (current[unit] - chance) * weights[k]
            if not SETTLED < current[i] < 1 - SETTLED:
                points[0, i], left = np.inf, left - 1
        if left <= until:
            return


@kernel
def _weigh(
    tree: Tree,
    unit: int,
    current: np.ndarray,
    chance: float,
    here: np.ndarray,
    near: np.ndarray,
    distances: np.ndarray,
    weights: np.ndarray,
) -> int:
    """Fills `near` and `weights`, and gives their length. The search narrows as it finds room for weight."""
    points, _, leaf, span, box = tree
    stack, gaps = np.empty(MOST_LEVELS, np.int64), np.empty(MOST_LEVELS)
    count, room, reach, narrow_at = 0, 0.0, 1e308, 0
    if_taken, if_not = 1 / (1 - chance), 1 / chance
    node, height = next_leaf(stack, gaps, start_search(stack, gaps, box, leaf[unit], here), box, here, reach)
    while node:
        start, stop, before = span[node, 0], span[node, 1], count
        measured = distances[before:]
        to_leaf(points, start, stop, here, measured)
        for k in range(stop - start):
            distance = measured[k]
            near[np.uint64(count)], distances[np.uint64(count)] = start + k, distance
            count += distance <= reach
        for k in range(np.uint64(before), np.uint64(count)):
            own = current[np.uint64(near[k])]
            weights[k] = min(own * if_taken, (1 - own) * if_not)
            room += weights[k]
        if room >= 1 and count > narrow_at:
            _, count, _ = _narrow(near, distances, weights, count)
            reach, narrow_at = distances[count - 1], 2 * count
        node, height = next_leaf(stack, gaps, height, box, here, reach)
    if count:
        first, count, rest = _narrow(near, distances, weights, count)
        _share(weights, first, count, rest)
    return count


@kernel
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
        if first > start:
            start, rest = first, rest - nearer
            continue
        end, equal = _advance(near, distances, weights, first, stop, np.nextafter(pivot, np.inf))
        if equal >= rest or end == stop:
            return first, end, rest
        start, rest = end, rest - equal


@kernel
def _advance(
    near: np.ndarray, distances: np.ndarray, weights: np.ndarray, start: int, stop: int, below: float
) -> tuple[int, float]:
    """Moves the units nearer than `below` to the front of a range. Gives their end and their weight."""
    end, total = np.uint64(start), 0.0
    for k in range(end, np.uint64(stop)):
        # Always swapping is quicker than a branch that cannot be predicted.
        unit, distance, weight = near[k], distances[k], weights[k]
        near[k], distances[k], weights[k] = near[end], distances[end], weights[end]
        near[end], distances[end], weights[end] = unit, distance, weight
        end += np.uint64(distance < below)
    for k in range(np.uint64(start), end):
        total += weights[k]
    return int(np.int64(end)), total


@kernel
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
