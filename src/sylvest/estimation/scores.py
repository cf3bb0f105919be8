"""Scores: what each sampled unit adds to the error of each estimate."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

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
    out = np.full(np.broadcast(above, below).shape, otherwise)
    return np.divide(above, below, out=out, where=below != 0)


@dataclass(frozen=True)
class Scores:
    """A units × targets matrix, held as `own + basis @ loadings`.

    A plot lies in a few targets, so `own` is sparse. Through the model's coefficients it moves every
    target, but that part has low rank. Kept apart, neither needs plots × targets of memory.
    """

    own: Matrix
    shared: tuple[tuple[np.ndarray, np.ndarray], ...] = ()  # pairs of basis and loadings

    def __add__(self, other: Scores) -> Scores:
        return Scores(self.own + other.own, self.shared + other.shared)

    def scaled(self, factors: np.ndarray | float) -> Scores:
        """Each target's column times its factor."""
        own = self.own * factors
        shared = tuple((basis, loadings * factors) for basis, loadings in self.shared)
        return Scores(own if isinstance(own, np.ndarray) else own.tocsr(), shared)

    def mixed(self, weights: Matrix) -> Scores:
        """The scores of linear combinations of the targets, one for each column of `weights`."""
        shared = tuple((basis, loadings @ weights) for basis, loadings in self.shared)
        return Scores(self.own @ weights, shared)

    def contrasted(self, contrasts: Matrix | None) -> Scores:
        """Linear combinations of the units, one for each row of `contrasts`."""
        if contrasts is None:
            return self
        shared = tuple((contrasts @ basis, loadings) for basis, loadings in self.shared)
        return Scores(contrasts @ self.own, shared)

    def squares(self, weights: np.ndarray) -> np.ndarray:
        """Σ weight × score² over the units, for each target."""
        if isinstance(self.own, np.ndarray):
            total = np.einsum("i,ij,ij->j", weights, self.own, self.own)
        else:
            total = weights @ (self.own * self.own)
        if self.shared:
            basis = np.hstack([basis for basis, _ in self.shared])
            loadings = np.vstack([loadings for _, loadings in self.shared])
            weighted = basis.T * weights
            total = total + ((2 * (weighted @ self.own) + weighted @ basis @ loadings) * loadings).sum(axis=0)
        return total

    def to_array(self) -> np.ndarray:
        return sum((basis @ loadings for basis, loadings in self.shared), dense(self.own))
