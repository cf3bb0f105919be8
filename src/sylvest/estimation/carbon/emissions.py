"""Activity data × emission factors, with the errors that periods and transitions share."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from sylvest.errors import InputError, suggest
from sylvest.estimation.results import CO2_PER_CARBON

DISTRIBUTIONS = ("normal", "lognormal", "gamma", "beta", "uniform")
_AT_ONCE = 5_000  # draws

Spread = tuple[np.ndarray, np.ndarray]  # means and their covariance


@dataclass(frozen=True, eq=False)
class Uncertain:
    """Inputs that are independent of all others. Several together are normal, and one may be skewed."""

    values: np.ndarray
    covariance: np.ndarray
    distribution: str = "normal"

    def __post_init__(self) -> None:
        mean, variance, kind = self.values[0], self.covariance[0, 0], self.distribution
        if kind not in DISTRIBUTIONS:
            raise InputError(f"there is no distribution {kind!r}. {suggest(kind, DISTRIBUTIONS)}")
        is_possible = {"beta": variance < mean * (1 - mean), "gamma": mean > 0, "lognormal": mean > 0}
        if variance and not is_possible.get(kind, True):
            raise InputError(
                f"no {kind} distribution has the mean {mean:g} and the standard error {variance**0.5:g}. "
                "Correct them, or choose another."
            )

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Inputs × draws, with the stated means and covariance."""
        mean, variance, size = self.values[0], self.covariance[0, 0], (len(self.values), count)
        if self.distribution == "normal" or not variance:
            spreads, axes = np.linalg.eigh(self.covariance)
            return self.values[:, None] + (axes * np.sqrt(spreads.clip(0))) @ rng.standard_normal(size)
        if self.distribution == "uniform":
            return mean + np.sqrt(3 * variance) * rng.uniform(-1, 1, size)
        if self.distribution == "gamma":
            return rng.gamma(mean**2 / variance, variance / mean, size)
        if self.distribution == "beta":
            weight = mean * (1 - mean) / variance - 1
            return rng.beta(mean * weight, (1 - mean) * weight, size)
        square = np.log1p(variance / mean**2)
        return rng.lognormal(np.log(mean) - square / 2, np.sqrt(square), size)


class StockTerm(NamedTuple):
    """A part of a stock, as the places among the inputs of what it is the product of. Place 0 holds 1."""

    mass: int
    root_to_shoot: int = 0
    fraction: int = 0
    remaining: int = 0


class Transition(NamedTuple):
    area: int  # its place among the inputs
    before: Sequence[StockTerm]
    after: Sequence[StockTerm]


@dataclass
class EmissionModel:
    """Each transition emits area × (stock before − stock after) × 44/12. An input is one, wherever it is used.

    >>> model = EmissionModel()
    >>> area, forest = model.add(100, 10**2), model.add(60, 6**2)
    >>> model.transitions.append(Transition(area, [StockTerm(forest)], []))
    >>> mean, covariance = model.propagated(np.array([[12 / 44]]))
    >>> mean.round(), covariance.round()   # 100² × 6² + 60² × 10² + 6² × 10²
    (array([6000.]), array([[723600.]]))
    """

    inputs: list[Uncertain] = field(default_factory=lambda: [Uncertain(np.ones(1), np.zeros((1, 1)))])
    transitions: list[Transition] = field(default_factory=list)
    _size: int = 1

    def add(self, values: ArrayLike, covariance: ArrayLike, distribution: str = "normal") -> int:
        """The place of the first of these inputs."""
        own = Uncertain(np.array(values, float, ndmin=1), np.array(covariance, float, ndmin=2), distribution)
        self.inputs.append(own)
        self._size += len(own.values)
        return self._size - len(own.values)

    @property
    def values(self) -> np.ndarray:
        return np.concatenate([each.values for each in self.inputs])

    def propagated(self, weights: np.ndarray) -> Spread:
        """Of sums of the transitions, one for each row of `weights`. The moments of products are exact."""
        means, covariance = self.values, block_diag(*(each.covariance for each in self.inputs))

        def picked(at: np.ndarray) -> Spread:
            return means[at], covariance[np.ix_(at, at)]

        areas, terms, losses = self._layout()
        factors = _mixed(losses, reduce(_product, map(picked, terms.T)))
        return _mixed(weights, _product(picked(areas), factors))

    def simulated(self, weights: np.ndarray, draws: int, seed: int) -> np.ndarray:
        """The same sums × draws."""
        rng, (areas, terms, losses), found = np.random.default_rng(seed), self._layout(), []
        for start in range(0, draws, _AT_ONCE):
            x = np.vstack([each.draw(rng, min(_AT_ONCE, draws - start)) for each in self.inputs])
            found.append(weights @ (x[areas] * (losses @ x[terms].prod(axis=1))))
        return np.hstack(found)

    def _layout(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The areas' places, the distinct terms, and transitions × terms: the CO2 that a hectare loses."""
        used = dict.fromkeys(term for each in self.transitions for term in (*each.before, *each.after))
        column = {term: place for place, term in enumerate(used)}
        losses = np.zeros((len(self.transitions), len(column)))
        for row, each in zip(losses, self.transitions, strict=True):
            row[[column[term] for term in each.before]] += CO2_PER_CARBON
            row[[column[term] for term in each.after]] -= CO2_PER_CARBON
        return np.array([each.area for each in self.transitions]), np.array(list(column)), losses


def _product(first: Spread, second: Spread) -> Spread:
    """Of two independent vectors, element by element."""
    (a, of_a), (b, of_b) = first, second
    return a * b, of_a * (of_b + np.outer(b, b)) + np.outer(a, a) * of_b


def _mixed(weights: np.ndarray, each: Spread) -> Spread:
    return weights @ each[0], weights @ each[1] @ weights.T
