"""Gaussian copulas: variables with any marginal distributions, tied together by a correlation matrix."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Literal, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import optimize, special, stats

from sylvest.errors import InputError, listed

# Keeps the quantile functions of unbounded distributions finite.
_TAIL = 1e-12


class Marginal(Protocol):
    """Anything with a quantile function, such as a frozen distribution of `scipy.stats`."""

    def ppf(self, q: NDArray[np.float64]) -> NDArray: ...


@dataclass(frozen=True)
class Empirical:
    """The distribution of some observed values. A 0/1 variable stays 0/1, and zeros keep their share."""

    ordered: NDArray[np.float64]

    def ppf(self, q: NDArray[np.float64]) -> NDArray[np.float64]:
        if np.all(self.ordered == np.round(self.ordered)):
            return np.quantile(self.ordered, q, method="inverted_cdf")
        return np.interp(q, (np.arange(len(self.ordered)) + 0.5) / len(self.ordered), self.ordered)


@dataclass(frozen=True)
class Copula:
    """Named marginals, and the correlations of the normal scores behind them."""

    marginals: Mapping[str, Marginal]
    correlation: NDArray[np.float64]

    def draw(self, n: int, *, seed: int | np.random.Generator = 0) -> pd.DataFrame:
        """`n` independent records."""
        noise = np.random.default_rng(seed).standard_normal((n, len(self.marginals)))
        scores = noise @ np.linalg.cholesky(self.correlation).T
        columns = zip(self.marginals.items(), scores.T, strict=True)
        return pd.DataFrame({name: _from_scores(marginal, score) for (name, marginal), score in columns})


def copula(
    marginals: Mapping[str, Marginal], correlation: ArrayLike, *, of: Literal["values", "scores"] = "values"
) -> Copula:
    """A recipe for artificial records with given distributions and correlations, for `copula_population`.

    Args:
        marginals: Each variable's distribution by its name, such as one from `scipy.stats`.
        correlation: The matrix of their correlations, in that order.
        of: By default `correlation` is what the "values" are to have. Skewed or discrete marginals weaken
            that of the normal scores, so theirs is solved for. "scores" takes it as the scores' own.

    >>> from scipy import stats
    >>> skewed = sv.copula({"a": stats.expon(), "b": stats.expon()}, [[1, 0.5], [0.5, 1]])
    >>> round(float(skewed.correlation[0, 1]), 2)
    0.55
    """
    names = list(marginals)
    if of not in ("values", "scores"):
        raise InputError(f"`of` is {of!r}, but must be 'values' or 'scores'.")
    matrix = _checked(correlation, names)
    _require_positive_definite(matrix, names, "The correlation matrix")
    if of == "values":
        for i, j in combinations(range(len(names)), 2):
            pair = {name: marginals[name] for name in (names[i], names[j])}
            matrix[i, j] = matrix[j, i] = _score_correlation(pair, matrix[i, j])
        _require_positive_definite(matrix, names, "The correlation matrix that these marginals would need")
    return Copula(dict(marginals), matrix)


def fit_copula(table: pd.DataFrame) -> Copula:
    """The `copula` of a table's columns: their own distributions, and their normal scores' correlations.

    Args:
        table: A DataFrame of numbers without gaps, such as pilot plots.

    >>> import pandas as pd
    >>> plots = pd.DataFrame({"agb": [21, 39, 62, 78, 55], "height": [5, 12, 15, 20, 11]})
    >>> sv.fit_copula(plots).correlation.round(1).tolist()
    [[1.0, 0.9], [0.9, 1.0]]
    """
    unusable = [
        name
        for name, column in table.items()
        if not pd.api.types.is_numeric_dtype(column) or not np.isfinite(column.astype(float)).all()
    ]
    if unusable:
        raise InputError(f"A copula needs a number in every row, and {listed(unusable)} has gaps or text.")
    if len(table) <= table.shape[1] + 1:
        raise InputError(
            f"{len(table)} rows are too few for a copula of {table.shape[1]} variables. Give more."
        )
    values = table.to_numpy(float)
    scores = np.column_stack([normal_scores(column) for column in values.T])
    scores -= scores.mean(axis=0)
    scores /= np.maximum(np.linalg.norm(scores, axis=0), 1e-12)
    # Shrinking a little admits columns that rise and fall exactly together.
    correlation = scores.T @ scores * (1 - 1e-9)
    np.fill_diagonal(correlation, 1.0)
    marginals = {str(name): Empirical(np.sort(column)) for name, column in zip(table, values.T, strict=True)}
    return Copula(marginals, correlation)


def normal_scores(values: NDArray) -> NDArray[np.float64]:
    """The standard normal quantile of each value's rank. Equal values share one."""
    return special.ndtri((stats.rankdata(values) - 0.5) / len(values))


def _from_scores(marginal: Marginal, scores: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.asarray(marginal.ppf(special.ndtr(scores).clip(_TAIL, 1 - _TAIL)), dtype=float)


def _checked(correlation: ArrayLike, names: list[str]) -> NDArray[np.float64]:
    wanted = f"The correlation matrix must be {len(names)} rows of {len(names)} numbers, for {listed(names)}."
    try:
        matrix = np.array(correlation, dtype=float)
    except (TypeError, ValueError):
        raise InputError(wanted) from None
    if matrix.shape != (len(names), len(names)) or not np.isfinite(matrix).all():
        raise InputError(wanted)
    if not (np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1) and abs(matrix).max() <= 1):
        raise InputError(
            "The correlation matrix must be symmetric, with 1 on its diagonal and nothing beyond ±1."
        )
    return matrix


def _require_positive_definite(matrix: NDArray[np.float64], names: list[str], what: str) -> None:
    values, vectors = np.linalg.eigh(matrix)
    if values[0] <= 1e-10:
        weights = np.abs(vectors[:, 0])
        culprits = [name for name, weight in zip(names, weights, strict=True) if weight > 0.3 * weights.max()]
        raise InputError(
            f"{what} is not positive definite (its smallest eigenvalue is {values[0]:.3g}): no population "
            f"has these correlations all at once. Weaken those among {listed(culprits)}."
        )


def _score_correlation(pair: Mapping[str, Marginal], wanted: float) -> float:
    """Solve Mehler's expansion, in which the values' correlation is a polynomial in the scores'."""
    scores, terms = np.linspace(-7, 7, 5601), 60
    weights = stats.norm.pdf(scores) / stats.norm.pdf(scores).sum()
    degrees = np.arange(1, terms + 1)[:, None]
    hermite = special.eval_hermitenorm(degrees, scores) / np.sqrt(special.factorial(degrees))
    product = np.ones(terms)
    for name, marginal in pair.items():
        values = _from_scores(marginal, scores)
        spread = np.sqrt(weights @ (values - weights @ values) ** 2)
        if not spread > 1e-12 * np.abs(values).max():
            raise InputError(f"The marginal of {name!r} does not vary. Check its parameters.")
        product *= hermite @ (weights * (values - weights @ values)) / spread
    achieved = np.polynomial.Polynomial([0, *product])
    if not achieved(-1) < wanted < achieved(1):
        raise InputError(
            f"The correlation of {listed(pair)} is {wanted}, but their marginals allow only "
            f"{achieved(-1):.2f} to {achieved(1):.2f}. Weaken it, or change the marginals."
        )
    return float(optimize.brentq(lambda rho: achieved(rho) - wanted, -1, 1))
