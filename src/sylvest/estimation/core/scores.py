"""Scores: what each sampled unit adds to the error of each estimate."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

Matrix: TypeAlias = Any  # an ndarray or a sparse array: every formula here reads the same for both

DENSE_LIMIT = 200_000  # elements; below this, a sparse array's overhead costs more than it saves


def scatter(values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Matrix:
    """The matrix of `values` at `rows` and `columns`, summed where they meet."""
    size = shape[0] * shape[1]
    if size <= DENSE_LIMIT:
        return sums_by(rows * shape[1] + columns, values, size).reshape(shape)
    return sparse.csr_array((values, (rows, columns)), shape=shape, dtype=float)


def sums_by(groups: np.ndarray, values: np.ndarray | None, size: int) -> np.ndarray:
    """The sum of `values` in each of `size` groups, or the count where `values` is None."""
    return np.bincount(groups, values, size).astype(float, copy=False)


def dense(matrix: Matrix) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def quotient(above: np.ndarray | float, below: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    """above / below, and `otherwise` where below is 0."""
    none = below == 0
    return np.where(none, otherwise, above / (below + none))


LowRank: TypeAlias = tuple[tuple[np.ndarray, np.ndarray], ...]


@dataclass(frozen=True)
class Scores:
    """A units × targets matrix: the sum of each `own` matrix times its columns' factors, and of basis @ loadings.

    A plot lies in a few targets, so its own scores are sparse. Through the model's coefficients it moves
    every target, but that part has low rank. Kept apart, neither needs plots × targets of memory, and
    arithmetic never copies the strips × targets of a large tally.
    """

    own: tuple[tuple[Matrix, np.ndarray | float], ...]
    shared: LowRank = ()

    @classmethod
    def of(cls, matrix: Matrix, shared: LowRank = ()) -> Scores:
        return cls(((matrix, 1.0),), shared)

    def __add__(self, other: Scores) -> Scores:
        return Scores(self.own + other.own, self.shared + other.shared)

    def scaled(self, factors: np.ndarray | float) -> Scores:
        """Each target's column times its factor."""
        own = tuple((matrix, each * factors) for matrix, each in self.own)
        return Scores(own, tuple((basis, loadings * factors) for basis, loadings in self.shared))

    def mixed(self, weights: Matrix) -> Scores:
        """The scores of linear combinations of the targets, one for each column of `weights`."""
        own = _total(_product(matrix, (weights.T * factors).T) for matrix, factors in self.own)
        return Scores.of(own, tuple((basis, loadings @ weights) for basis, loadings in self.shared))

    def blocks(self) -> Iterator[Block]:
        """The targets, in runs that fit the processor's cache."""
        if not any(_is_large(matrix) for matrix, _ in self.own):
            yield Block(_total(matrix * factors for matrix, factors in self.own), self.shared)
            return
        units, targets = self.own[0][0].shape
        own = [(m.tocsc() if sparse.issparse(m) else m, np.broadcast_to(f, targets)) for m, f in self.own]
        step = max(DENSE_LIMIT // units, 1)
        for run in (slice(start, start + step) for start in range(0, targets, step)):
            shared = tuple((basis, loadings[:, run]) for basis, loadings in self.shared)
            yield Block(_total(dense(matrix[:, run]) * factors[run] for matrix, factors in own), shared)

    def moments(self, groups: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Groups of units × targets: Σ z² and Σ z³ about the group's mean, of the units' own scores z."""
        units = self.own[0][0].shape[0]
        member = np.ones((1, units))
        if groups is not None:
            member = scatter(member[0], groups, np.arange(units), (groups.max(initial=0) + 1, units))
        powers = []
        for own, _ in self.blocks():
            square = own * own
            powers.append([dense(member @ each) for each in (own, square, square * own)])
        first, second, third = np.concatenate(powers, axis=2)
        mean = first / np.maximum(member.sum(axis=1), 1)[:, None]
        return np.maximum(second - mean * first, 0), third - 3 * mean * second + 2 * mean**2 * first

    def to_array(self) -> np.ndarray:
        own = (dense(matrix) * factors for matrix, factors in self.own)
        return _total([*own, *(basis @ loadings for basis, loadings in self.shared)])


class Block(NamedTuple):
    """The scores of a run of targets."""

    own: Matrix
    shared: LowRank

    def squares(self, weights: np.ndarray, contrasts: Matrix | None) -> np.ndarray:
        """Σ weights · (contrasts @ scores)² for each target."""
        own = self.own if contrasts is None else contrasts @ self.own
        total = weights @ (own * own)
        if self.shared:
            basis = np.hstack([basis for basis, _ in self.shared])
            basis = basis if contrasts is None else contrasts @ basis
            loadings, weighted = np.vstack([loadings for _, loadings in self.shared]), basis.T * weights
            total = total + ((2 * (weighted @ own) + weighted @ basis @ loadings) * loadings).sum(axis=0)
        return total


def _total(matrices: Iterable[Matrix]) -> Matrix:
    return reduce(add, matrices)


def _is_large(matrix: Matrix) -> bool:
    return isinstance(matrix, np.ndarray) and matrix.size > DENSE_LIMIT


def _product(matrix: Matrix, weights: Matrix) -> Matrix:
    """SciPy would first copy the whole of a dense matrix, transposed."""
    if not (_is_large(matrix) and sparse.issparse(weights)):
        return matrix @ weights
    step, turned = max(DENSE_LIMIT // matrix.shape[1], 1), weights.T.tocsr()
    return np.vstack([(turned @ matrix[start : start + step].T).T for start in range(0, len(matrix), step)])


def inverse(products: np.ndarray) -> np.ndarray:
    """The inverse of a matrix of cross products, whatever the units of its variables, even if some repeat."""
    scale = quotient(1.0, np.sqrt(np.diag(products)))
    scale = np.outer(scale, scale)
    return np.linalg.pinv(products * scale, 1e-11, hermitian=True) * scale
