"""Weighted least squares and quasi-likelihood, on standardised columns."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sylvest.models.fitting.curves import inverse_link
from sylvest.models.values import Floats

MAX_STEPS = 40
RIDGE = 0.02
"""The penalty on standardised slopes, as a share of one plot's weight, where no finite optimum exists."""


@dataclass(frozen=True, eq=False)
class Basis:
    """The independent columns of a design matrix, centred and scaled: z = (x @ back).T."""

    z: Floats
    back: Floats
    kept: NDArray[np.intp]
    centred: bool


@dataclass(frozen=True, eq=False)
class Solution:
    basis: Basis
    beta: Floats
    eta: Floats
    penalty: Floats

    @property
    def slopes(self) -> Floats:
        """The coefficients of the original columns; 0 for those that others determine."""
        return self.basis.back @ self.beta


def standardise(x: Floats, weights: Floats) -> Basis:
    share = weights / weights.sum()
    z = np.array(x.T, np.float64, order="C")
    centred = bool((z[0] == 1).all())
    centre = z @ share if centred else np.zeros(len(z))
    centre[0] = 0
    z -= centre[:, None]
    gram = (z * share) @ z.T
    scale = np.sqrt(gram.diagonal())
    scale[scale <= 1e-10 * np.abs(centre)] = np.inf
    kept = independent_columns(gram / scale / scale[:, None])
    back = np.diag(1 / scale)
    back[0] -= centre / scale
    return Basis(z[kept] / scale[kept, None], back[:, kept], kept, centred)


def independent_columns(correlation: Floats) -> NDArray[np.intp]:
    """The columns that earlier ones do not determine."""
    rest, kept = correlation.copy(), []
    for column in range(len(rest)):
        if rest[column, column] > 1e-10:
            kept.append(column)
            rest -= np.outer(rest[column], rest[column] / rest[column, column])
    return np.array(kept, np.intp)


def solve(x: Floats, y: Floats, weights: Floats, link: str, *, near: Floats | None = None) -> Solution:
    """Fit a link's curve. `near` is a linear predictor from which to start."""
    basis = standardise(x, weights)
    z, none = basis.z, np.zeros(len(basis.kept))
    weighted = z * weights
    if link == "identity":
        beta = np.linalg.solve(weighted @ z.T, weighted @ y)
        return Solution(basis, beta, beta @ z, none)
    level = max(float(weights @ y / weights.sum()), 1e-12)
    if near is None:
        near = np.full(len(y), 0.0 if link == "logit" else np.log(level))
    start = np.linalg.solve(weighted @ z.T, weighted @ near)
    beta, converged = _newton(z, y, weights, link, start, none)
    if converged:
        return Solution(basis, beta, beta @ z, none)
    # A class of zeros under a log link, or perfect separation under a logit, sends a slope to infinity.
    unit = {"log": level, "logit": 1.0, "multiplicative": level**2}[link]
    penalty = np.full(len(z), RIDGE * unit * weights.mean())
    penalty[0] *= 1e-3 if basis.centred else 1
    beta, _ = _newton(z, y, weights, link, start, penalty)
    return Solution(basis, beta, beta @ z, penalty)


def derivatives(link: str, y: Floats, mean: Floats) -> tuple[Floats, Floats]:
    """Minus the first, and the second, derivative of each plot's loss by its linear predictor."""
    if link == "multiplicative":
        return (y - mean) * mean, mean * (2 * mean - y)
    if link == "identity":
        return y - mean, np.ones(len(y))
    return y - mean, mean if link == "log" else mean * (1 - mean)


def loss(link: str, y: Floats, eta: Floats, mean: Floats) -> Floats:
    """Half of each plot's deviance, but for a term that depends on y alone."""
    if link == "log":
        return mean - y * np.minimum(eta, 60)
    if link == "logit":
        return np.logaddexp(0, eta) - y * eta
    return 0.5 * (y - mean) ** 2


def _newton(
    z: Floats, y: Floats, weights: Floats, link: str, beta: Floats, penalty: Floats
) -> tuple[Floats, bool]:
    def at(beta: Floats) -> tuple[Floats, float]:
        eta = beta @ z
        mean = inverse_link(link, eta)
        return mean, float(weights @ loss(link, y, eta, mean) + 0.5 * penalty @ beta**2)

    mean, cost = at(beta)
    ridge = np.diag(penalty)
    for _ in range(MAX_STEPS):
        score, curvature = derivatives(link, y, mean)
        hessian = (z * (weights * curvature)) @ z.T + ridge
        if link == "multiplicative" and np.linalg.eigvalsh(hessian)[0] <= 0:
            hessian = (z * (weights * mean**2)) @ z.T + ridge
        try:
            step = np.linalg.solve(hessian, z @ (weights * score) - penalty * beta)
        except np.linalg.LinAlgError:
            return beta, False
        size = np.abs(step).max()
        if not np.isfinite(size):
            return beta, False
        if size < 1e-6:
            # Steps also vanish where the curve has gone flat on the way to infinity.
            return beta + step, bool(np.linalg.cond(hessian) < 1e13 and np.abs(beta).max() < 1e6)
        step *= min(1.0, 5 / size)
        for _ in range(30):
            mean, new_cost = at(beta + step)
            if new_cost <= cost + 1e-12 * abs(cost):
                break
            step /= 2
        beta, cost = beta + step, new_cost
    return beta, False
