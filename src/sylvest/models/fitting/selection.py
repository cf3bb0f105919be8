"""Stepwise choice of a formula's terms, with a limit on collinearity."""

from collections.abc import Sequence

import numpy as np
from scipy.special import xlogy

from sylvest.models.fitting.curves import inverse_link
from sylvest.models.fitting.regression import working_problem
from sylvest.models.fitting.solver import Basis, loss, solve
from sylvest.models.values import Floats

CRITERIA = ("aic", "bic")


def stepwise(
    blocks: Sequence[Floats],
    y: Floats,
    weights: Floats,
    *,
    form: str,
    intercept: bool,
    criterion: str,
    max_vif: float,
) -> list[int]:
    """Which blocks of columns to keep: from none, add or drop one at a time while the criterion falls.

    No step may leave fewer than three plots to a coefficient, or a variance inflation above `max_vif`.
    """
    link, y, weights = working_problem(form, y, weights)
    used = weights > 0
    blocks, y, weights = [block[used] for block in blocks], y[used], weights[used] / weights[used].mean()
    n, base = len(y), [np.ones((len(y), 1))] * intercept

    def score(chosen: frozenset[int]) -> float:
        parts = base + [blocks[index] for index in sorted(chosen)]
        if not any(part.any() for part in parts):
            return np.inf
        solution = solve(np.hstack(parts), y, weights, link)
        size = len(solution.beta)
        owners = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])[solution.basis.kept]
        if size > max(2, n // 3) or _inflation(solution.basis, weights, owners) > max_vif:
            return np.inf
        return _misfit(link, y, weights, solution.eta) + size * (np.log(n) if criterion == "bic" else 2)

    chosen: frozenset[int] = frozenset()
    best = score(chosen)
    while blocks:
        scores = [score(chosen ^ {index}) for index in range(len(blocks))]
        if not min(scores) < best - 1e-6:
            break
        best, chosen = min(scores), chosen ^ {int(np.argmin(scores))}
    return sorted(chosen)


def _misfit(link: str, y: Floats, weights: Floats, eta: Floats) -> float:
    """Minus twice the log quasi-likelihood, with the dispersion estimated except under the logit."""
    each = loss(link, y, eta, inverse_link(link, eta))
    if link == "logit":
        return float(2 * weights @ each)
    deviance = weights @ (each + xlogy(y, y) - y if link == "log" else each)
    return float(len(y) * np.log(np.max([deviance, 1e-14 * (weights @ np.abs(y)), 1e-300])))


def _inflation(basis: Basis, weights: Floats, owners: np.ndarray) -> float:
    """The largest variance inflation of a term; of a class term, per column (Fox and Monette 1992)."""
    z, owners = (basis.z[1:], owners[1:]) if basis.centred else (basis.z, owners)
    if len(set(owners)) < 2:
        return 1.0
    correlation = (z * weights) @ z.T / weights.sum()
    inverse = np.linalg.inv(correlation)
    blocks = (np.ix_(owners == owner, owners == owner) for owner in set(owners))
    return max(float(np.linalg.det(correlation[b] @ inverse[b])) ** (1 / b[0].size) for b in blocks)
