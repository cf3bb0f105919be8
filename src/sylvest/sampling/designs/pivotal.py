"""The local pivotal method (Grafström, Lundström and Schelin 2012, their second variant)."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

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

UNKNOWN, WANTED = -1, -2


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
        _compete(tree, left, max(rebuild_at(len(units)), 1), random)
        current[units] = left
        going_on = undecided(left)
        units, points = units[going_on], points[going_on]
    current[units] = random.random(len(units)) < current[units]
    return np.flatnonzero(current > 0.5)


@kernel
def _compete(tree: Tree, current: np.ndarray, until: int, random: np.random.Generator) -> None:
    """Searching in random order would wait on memory. So the next units are drawn ahead, and their neighbours
    are found in the tree's order. Units only leave, so a neighbour that is still there is still the nearest.
    """
    points = tree.points
    left = count = len(current)
    stack, gaps = np.empty(MOST_LEVELS, np.int64), np.empty(MOST_LEVELS)
    here, distances = np.empty(len(points)), np.empty(count)
    turns, neighbour = np.empty(count // 8 + 1, np.int64), np.empty(count, np.int64)
    for i in range(count):
        neighbour[i] = UNKNOWN
    while left > until:
        for turn in range(len(turns)):
            turns[turn] = int(random.random() * count)
            neighbour[turns[turn]] = WANTED
        for i in range(count):
            if neighbour[i] == WANTED and points[0, i] < np.inf:
                neighbour[i] = _nearest(tree, i, stack, gaps, here, distances, random)
        for turn in range(len(turns)):
            i = turns[turn]
            if points[0, i] == np.inf or left < 2:
                continue
            j = neighbour[i]
            if points[0, j] == np.inf:
                j = _nearest(tree, i, stack, gaps, here, distances, random)
            _pivot(current, i, j, random.random())
            for unit in (i, j):
                if not SETTLED < current[unit] < 1 - SETTLED:
                    points[0, unit], left = np.inf, left - 1


@kernel
def _pivot(current: np.ndarray, i: int, j: int, chance: float) -> None:
    winner = min(1.0, current[i] + current[j])
    loser = current[i] + current[j] - winner
    if chance * (winner - loser) < winner - current[j]:
        current[i], current[j] = winner, loser
    else:
        current[i], current[j] = loser, winner


@kernel
def _nearest(
    tree: Tree,
    unit: int,
    stack: np.ndarray,
    gaps: np.ndarray,
    here: np.ndarray,
    distances: np.ndarray,
    random: np.random.Generator,
) -> int:
    """One of the nearest, each as likely as the others. The first leaf with a duplicate ends the search."""
    points, _, leaf, span, box = tree
    for axis in range(len(here)):
        here[axis] = points[axis, unit]
    nearest, least, ties = -1, 1e308, 0
    height = start_search(stack, gaps, box, leaf[unit], here)
    while least > 0:
        node, height = next_leaf(stack, gaps, height, box, here, least)
        if not node:
            break
        start = span[node, 0]
        to_leaf(points, start, span[node, 1], here, distances)
        for k in range(span[node, 1] - start):
            if distances[k] <= least and start + k != unit:
                ties = ties + 1 if distances[k] == least else 1
                least = distances[k]
                if ties == 1 or random.random() * ties < 1:
                    nearest = start + k
    return nearest
