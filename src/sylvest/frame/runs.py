"""Sets of cells as runs along a window's rows, so that work follows a zone's outline and not its area."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sylvest.io.kernels import compiled


@dataclass(frozen=True)
class Runs:
    """Cells `start` to `stop - 1` of a flattened window each belong to zone `key` by `share` of their area."""

    start: NDArray[np.int64]
    stop: NDArray[np.int64]
    share: NDArray[np.float64]
    key: NDArray[np.int64]

    @classmethod
    def of_labels(cls, labels: NDArray[np.integer]) -> Runs:
        """Every cell whole in the zone that its label names.

        >>> runs = Runs.of_labels(np.array([[7, 7, 2]]))
        >>> runs.stop.tolist(), runs.key.tolist()
        ([2, 3], [7, 2])
        """
        flat = labels.ravel()
        edges = np.concatenate([[0], np.flatnonzero(flat[1:] != flat[:-1]) + 1, [flat.size]])
        return cls(edges[:-1], edges[1:], np.ones(edges.size - 1), flat[edges[:-1]].astype(np.int64))

    @classmethod
    def joined(cls, pieces: Sequence[Runs]) -> Runs:
        columns = [(each.start, each.stop, each.share, each.key) for each in pieces]
        return cls(*map(np.concatenate, zip(*columns, strict=True)))

    def __getitem__(self, kept: NDArray[np.bool_]) -> Runs:
        return Runs(self.start[kept], self.stop[kept], self.share[kept], self.key[kept])

    def cut_cells(self) -> NDArray[np.int64]:
        """The cells that lie in no zone whole, each once."""
        cut = self[self.share < 1]
        return np.unique(ragged_ranges(cut.start, cut.stop - cut.start)[1])

    def crossed(self, other: Runs, other_keys: int) -> Runs:
        """The parts in a zone of each, keyed `key * other_keys + other.key`.

        `other` must be in order, and its runs may overlap only by being the same cell.
        Within a cell that both cut, the two are taken to be independent.
        """
        first = np.searchsorted(other.stop, self.start, side="right")
        counts = np.searchsorted(other.start, self.stop, side="left") - first
        mine, theirs = ragged_ranges(first, counts)
        return Runs(
            np.maximum(self.start[mine], other.start[theirs]),
            np.minimum(self.stop[mine], other.stop[theirs]),
            self.share[mine] * other.share[theirs],
            self.key[mine] * other_keys + other.key[theirs],
        )

    def cells(self, keys: int) -> NDArray[np.float64]:
        """The number of cells in each zone, cut cells by their share."""
        return np.bincount(self.key, self.share * (self.stop - self.start), minlength=keys).astype(float)

    def sums(self, values: NDArray[np.floating], keys: int) -> tuple[NDArray, NDArray]:
        """By zone, the sum of the cells' values, and the number of cells that have none (NaN)."""
        return _sum_runs(values.ravel(), self.start, self.stop, self.share, self.key, keys)

    def dense(self, size: int, wanted: NDArray[np.bool_]) -> NDArray[np.float32]:
        """Each cell's share in the zones that are wanted, by key."""
        return _spread_runs(size, self.start, self.stop, self.share * wanted[self.key])


def ragged_ranges(first: NDArray[np.int64], counts: NDArray[np.int64]) -> tuple[NDArray, NDArray]:
    """All of `range(first[i], first[i] + counts[i])` end to end, each with its i."""
    owner = np.repeat(np.arange(counts.size), counts)
    return owner, np.arange(owner.size) + (first - (np.cumsum(counts) - counts))[owner]


# Free to add in any order, the compiler uses vector instructions.
@compiled(fastmath={"reassoc"})
def _sum_runs(
    values: NDArray, start: NDArray, stop: NDArray, share: NDArray, key: NDArray, keys: int
) -> tuple[NDArray, NDArray]:
    sums, missing = np.zeros(keys), np.zeros(keys)
    for run in range(start.size):
        total, gaps = 0.0, 0
        cells = values[start[run] : stop[run]]
        for cell in range(cells.size):
            value = np.float64(cells[cell])
            gaps += np.isnan(value)
            total += 0.0 if np.isnan(value) else value
        sums[key[run]] += share[run] * total
        missing[key[run]] += share[run] * gaps
    return sums, missing


@compiled()
def _spread_runs(size: int, start: NDArray, stop: NDArray, share: NDArray) -> NDArray:
    shares = np.zeros(size, np.float32)
    for run in range(start.size):
        if share[run]:
            for cell in range(start[run], stop[run]):
                shares[cell] += share[run]
    return shares
