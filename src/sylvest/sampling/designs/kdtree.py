"""A k-d tree that units can leave, which SciPy's cannot: the well-spread designs decide a unit at every step.

The tree is complete and implicit: node k has the children 2k and 2k + 1, and the root is 1. A unit leaves by
getting an infinite first coordinate. The designs build a new tree once most units have left.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sylvest.io.kernels import compiled

LEAF_SIZE = 64
MOST_LEVELS = 64
SETTLED = 1e-12
"""A probability this near to 0 or 1 is decided."""

# No NaN gets this far, and saying so lets min and max compile without branches. Rounding is unchanged.
kernel = compiled(fastmath={"nnan", "nsz"}, error_model="numpy")


class Tree(NamedTuple):
    points: NDArray[np.float64]
    """A row for each variable, in the order of the leaves, so that vector instructions measure a leaf."""
    order: NDArray[np.int64]
    """The row that each point had before."""
    leaf: NDArray[np.int32]
    """The node that holds each point."""
    span: NDArray[np.int64]
    """For each node, its first point and the one after its last."""
    box: NDArray[np.float64]
    """For each node, the lowest and highest coordinates."""


def build_tree(points: NDArray[np.float64]) -> Tree:
    """Takes over `points`, and reorders them."""
    count, dimensions = points.shape
    leaves = 1 << ((count - 1) // LEAF_SIZE).bit_length()
    order, leaf = np.arange(count, dtype=np.int64), np.empty(count, np.int32)
    span, box = np.empty((2 * leaves, 2), np.int64), np.empty((2 * leaves, 2, dimensions))
    _split(points, order, leaf, span, box)
    return Tree(points.T.copy(), order, leaf, span, box)


def undecided(probabilities: NDArray[np.float64]) -> NDArray[np.bool_]:
    return (probabilities > SETTLED) & (probabilities < 1 - SETTLED)


def rebuild_at(count: int) -> int:
    """How few units are left when a new tree costs less than searching among those that have gone."""
    return count // 2 if count > 200 else 0


@kernel
def _split(
    points: np.ndarray, order: np.ndarray, leaf: np.ndarray, span: np.ndarray, box: np.ndarray
) -> None:
    span[1, 0], span[1, 1] = 0, len(points)
    for node in range(1, len(span)):
        start, stop = span[node, 0], span[node, 1]
        widest, width = 0, -1.0
        for axis in range(points.shape[1]):
            low, high = np.inf, -np.inf
            for i in range(start, stop):
                low, high = min(low, points[i, axis]), max(high, points[i, axis])
            box[node, 0, axis], box[node, 1, axis] = low, high
            if high - low > width:
                widest, width = axis, high - low
        if 2 * node >= len(span):
            for i in range(start, stop):
                leaf[i] = node
            continue
        middle = (start + stop) // 2
        _partition(points, order, widest, start, middle, stop - 1)
        span[2 * node, 0], span[2 * node, 1] = start, middle
        span[2 * node + 1, 0], span[2 * node + 1, 1] = middle, stop


@kernel
def _partition(points: np.ndarray, order: np.ndarray, axis: int, first: int, middle: int, last: int) -> None:
    """Hoare's selection, which stays quick when many values are equal."""
    while first < last:
        a, b, c = points[first, axis], points[middle, axis], points[last, axis]
        pivot = max(min(a, b), min(max(a, b), c))
        i, j = first, last
        while i <= j:
            while points[i, axis] < pivot:
                i += 1
            while points[j, axis] > pivot:
                j -= 1
            if i <= j:
                for k in range(points.shape[1]):
                    points[i, k], points[j, k] = points[j, k], points[i, k]
                order[i], order[j] = order[j], order[i]
                i, j = i + 1, j - 1
        if j < middle:
            first = i
        if middle < i:
            last = j


@kernel
def _to_box(box: np.ndarray, node: int, here: np.ndarray) -> float:
    """Squared distance."""
    total = 0.0
    for axis in range(len(here)):
        gap = max(box[node, 0, axis] - here[axis], here[axis] - box[node, 1, axis], 0.0)
        total += gap * gap
    return total


@kernel
def to_leaf(points: np.ndarray, start: int, stop: int, here: np.ndarray, distances: np.ndarray) -> None:
    """Squared distances to a run of points."""
    for k in range(stop - start):
        distances[k] = 0.0
    for axis in range(len(here)):
        centre = here[axis]
        for k in range(stop - start):
            # An unsigned index spares the test for a negative one, which would stop vectorising.
            gap = points[axis, np.uint64(start + k)] - centre
            distances[k] += gap * gap


@kernel
def start_search(stack: np.ndarray, gaps: np.ndarray, box: np.ndarray, leaf: int, here: np.ndarray) -> int:
    """Stacks a leaf on the siblings of its ancestors, so that a search works outward. Gives the height."""
    height, node = 1, leaf
    while node > 1:
        height, node = height + 1, node >> 1
    stack[height - 1], gaps[height - 1], node = leaf, 0.0, leaf
    for level in range(height - 2, -1, -1):
        stack[level], gaps[level], node = node ^ 1, _to_box(box, node ^ 1, here), node >> 1
    return height


@kernel
def next_leaf(
    stack: np.ndarray, gaps: np.ndarray, height: int, box: np.ndarray, here: np.ndarray, reach: float
) -> tuple[int, int]:
    """The next leaf within reach, or 0 when there is none, and the stack's new height."""
    while height > 0:
        height -= 1
        node, gap = stack[height], gaps[height]
        while gap <= reach and 2 * node < len(box):
            left, right = _to_box(box, 2 * node, here), _to_box(box, 2 * node + 1, here)
            node, gap = 2 * node + (right < left), min(left, right)
            stack[height], gaps[height] = node ^ 1, max(left, right)
            height += max(left, right) <= reach
        if gap <= reach:
            return node, height
    return 0, 0
