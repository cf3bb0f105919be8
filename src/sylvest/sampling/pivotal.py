"""The local pivotal method (Grafström, Lundström and Schelin 2012, their second variant)."""

import numpy as np
from numba import njit
from numpy.typing import ArrayLike, NDArray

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


def local_pivotal(probabilities: ArrayLike, spread: ArrayLike, *, seed: Seed = None) -> NDArray[np.intp]:
    """The rows of a sample that is well spread in the columns of `spread`, taken as they are scaled.

    A random undecided unit i and its nearest undecided neighbour j compete: with W = min(1, πᵢ + πⱼ) and
    L = πᵢ + πⱼ − W, they become (W, L) with probability (W − πⱼ) / (W − L), and otherwise (L, W).
    The size is the sum of the probabilities; if that is no integer, one of the two integers beside it.

    >>> local_pivotal([0.5, 0.5, 0.5, 0.5], [0, 1, 10, 11], seed=1) // 2  # one of each pair
    array([0, 1])
    """
    random = np.random.default_rng(seed)
    current = checked_probabilities(probabilities)
    points = checked_spread(spread, len(current))
    # Shuffled, so that the order of the list has no say in which duplicates meet.
    units = random.permutation(np.flatnonzero(undecided(current)))
    points = points[units]
    while len(units) > 1:
        tree = build_tree(points)
        units = units[tree.order]
        left = current[units]
        _compete(tree.points, tree.leaf, tree.span, tree.box, left, max(rebuild_at(len(units)), 1), random)
        current[units] = left
        going_on = undecided(left)
        units, points = units[going_on], tree.points[going_on]
    current[units] = random.random(len(units)) < current[units]
    return np.flatnonzero(current > 0.5)


@njit(cache=True, nogil=True)
def _compete(
    points: np.ndarray,
    leaf: np.ndarray,
    span: np.ndarray,
    box: np.ndarray,
    current: np.ndarray,
    until: int,
    random: np.random.Generator,
) -> None:
    stack, here = np.empty(MOST_LEVELS, np.int64), np.empty(points.shape[1])
    left = len(points)
    while left > until:
        i = int(random.random() * len(points))
        if points[i, 0] == np.inf:
            continue
        for axis in range(len(here)):
            here[axis] = points[i, axis]
        j = _nearest(points, span, box, i, here, stack, start_search(stack, leaf[i]), random)
        winner = min(1.0, current[i] + current[j])
        loser = current[i] + current[j] - winner
        if random.random() * (winner - loser) >= winner - current[j]:
            i, j = j, i
        current[i], current[j] = winner, loser
        if winner >= 1 - SETTLED:
            points[i, 0], left = np.inf, left - 1
        if not SETTLED < loser < 1 - SETTLED:
            points[j, 0], left = np.inf, left - 1


@njit(cache=True, nogil=True, inline="always")
def _nearest(
    points: np.ndarray,
    span: np.ndarray,
    box: np.ndarray,
    unit: int,
    here: np.ndarray,
    stack: np.ndarray,
    height: int,
    random: np.random.Generator,
) -> int:
    """One of the nearest, each as likely as the others. The first leaf with a duplicate ends the search."""
    nearest, least, ties = -1, 1e308, 0
    while height > 0 and least > 0:
        height -= 1
        node = stack[height]
        if to_box(box, node, here) > least:
            continue
        if 2 * node < len(span):
            stack[height], stack[height + 1] = 2 * node, 2 * node + 1
            height += 2
            continue
        for j in range(span[node, 0], span[node, 1]):
            distance = to_point(points, j, here)
            if distance <= least and j != unit:
                ties = ties + 1 if distance == least else 1
                least = distance
                if ties == 1 or random.random() * ties < 1:
                    nearest = j
    return nearest
