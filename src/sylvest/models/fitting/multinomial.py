"""Multinomial logistic regression on plain arrays, with leave-one-out classes."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_softmax

from sylvest.models.fitting.regression import Codes
from sylvest.models.fitting.solver import MAX_STEPS, RIDGE, standardise
from sylvest.models.values import Floats


@dataclass(frozen=True, eq=False)
class Multinomial:
    """`coefficients` (classes, p) give log(pⱼ / p₀), so the first row is 0.

    `errors` are their standard errors, which a penalised fit lacks. `own` is each plot's fitted probability of
    its own class.
    """

    coefficients: Floats
    held_out: Codes
    penalised: bool
    errors: Floats
    own: Floats


@dataclass(frozen=True, eq=False)
class _Problem:
    z: Floats  # columns × plots
    observed: Floats  # classes × plots, 1 for each plot's own
    weights: Floats
    penalty: Floats

    def logits(self, beta: Floats) -> Floats:
        return np.vstack([np.zeros(self.z.shape[1]), beta.reshape(-1, len(self.z)) @ self.z])

    def cost(self, beta: Floats) -> tuple[float, Floats]:
        logs = log_softmax(self.logits(beta), axis=0)
        cost = 0.5 * beta @ self.penalty @ beta - (logs * self.observed).sum(axis=0) @ self.weights
        return float(cost), np.exp(logs[1:])

    def derivatives(self, p: Floats, rows: Codes | slice = slice(None)) -> tuple[Floats, Floats]:
        """The score and the information of some plots, given the probabilities of all but the first class."""
        z, w, p, size = self.z[:, rows], self.weights[rows], p[:, rows], len(self.z)
        spread = (p[:, None] * z).reshape(-1, z.shape[1])
        information = -(spread * w) @ spread.T
        for start in range(0, len(spread), size):
            block = slice(start, start + size)
            information[block, block] += (spread[block] * w) @ z.T
        return (((self.observed[1:, rows] - p) * w) @ z.T).ravel(), information


def multinomial(x: Floats, classes: Codes, *, weights: Floats, units: Codes) -> Multinomial:
    """Fit classes numbered from 0, each of which has a plot. The plots of a unit are held out together."""
    count, basis = int(classes.max()) + 1, standardise(x, weights)
    if count == 1:
        return Multinomial(
            np.zeros((1, x.shape[1])), classes, False, np.full((1, x.shape[1]), np.nan), np.ones(len(x))
        )
    size = (count - 1) * len(basis.z)
    plain = _Problem(basis.z, np.eye(count)[:, classes], weights / weights.mean(), np.zeros((size, size)))
    # Centred over the classes, the penalty does not depend on which is the reference.
    strengths = RIDGE * np.where(np.arange(len(basis.z)) < basis.centred, 1e-3, 1)
    ridge = np.kron(np.eye(count - 1) - 1 / count, np.diag(strengths))
    beta, problem = _solve(plain, np.zeros(size), ridge)
    slopes = np.vstack([np.zeros(len(basis.z)), beta.reshape(count - 1, -1)])
    held_out = _held_out(problem, beta, units, ridge)
    errors = np.full((count, x.shape[1]), np.nan)
    if problem is plain:
        back = np.kron(np.eye(count - 1), basis.back)
        errors[1:] = np.sqrt(np.diag(back @ _covariance(plain, beta, units) @ back.T)).reshape(count - 1, -1)
    own = np.exp(log_softmax(problem.logits(beta), axis=0)[classes, np.arange(len(classes))])
    return Multinomial(slopes @ basis.back.T, held_out, problem is not plain, errors, own)


def _covariance(problem: _Problem, beta: Floats, units: Codes) -> Floats:
    """The likelihood's own for plots that count alike, and the sandwich for weights or clusters."""
    p = problem.cost(beta)[1]
    inverse, unit = np.linalg.inv(problem.derivatives(p)[1]), np.unique(units, return_inverse=True)[1]
    if unit.max() + 1 == len(unit) and np.allclose(problem.weights, 1):
        return inverse
    scores = (((problem.observed[1:] - p) * problem.weights)[:, None] * problem.z).reshape(len(beta), -1)
    shifts = inverse @ np.array([np.bincount(unit, each) for each in scores])
    return shifts @ shifts.T


def _solve(problem: _Problem, start: Floats, ridge: Floats) -> tuple[Floats, _Problem]:
    """The optimum; where a class is perfectly separated and there is none, that under a weak penalty."""
    beta, converged = _newton(problem, start)
    if converged or problem.penalty is ridge:
        return beta, problem
    return _solve(replace(problem, penalty=ridge), start, ridge)


def _newton(problem: _Problem, beta: Floats) -> tuple[Floats, bool]:
    cost, p = problem.cost(beta)
    for _ in range(MAX_STEPS):
        score, information = problem.derivatives(p)
        information += problem.penalty
        if not problem.penalty.any() and np.linalg.eigvalsh(information)[0] < 1e-6:
            return beta, False
        step = np.linalg.solve(information, score - problem.penalty @ beta)
        if (size := np.abs(step).max()) < 1e-5:
            return beta + step, True
        step *= min(1.0, 5 / size)
        for _ in range(30):
            new_cost, p = problem.cost(beta + step)
            if new_cost <= cost + 1e-12 * abs(cost):
                break
            step /= 2
        beta, cost = beta + step, new_cost
    return beta, False


def _held_out(problem: _Problem, beta: Floats, units: Codes, ridge: Floats) -> Codes:
    """Each plot's class without its unit. Only units whose absence could change a class are refitted."""
    logits, p = problem.logits(beta), problem.cost(beta)[1]
    classes, margins = logits.argmax(axis=0), np.diff(np.sort(logits, axis=0)[-2:], axis=0)[0]
    information = problem.derivatives(p)[1] + problem.penalty
    order = np.argsort(units, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(units[order])) + 1):
        score, own = problem.derivatives(p, rows)
        step = np.linalg.solve(information - own + 1e-9 * np.eye(len(beta)), score)
        moved = np.abs(step.reshape(-1, len(problem.z)) @ problem.z[:, rows]).max(axis=0)
        if (moved > np.minimum(margins[rows] / 5, 1)).any():
            weights = problem.weights.copy()
            weights[rows] = 0
            without = _solve(replace(problem, weights=weights), beta, ridge)[0]
            classes[rows] = problem.logits(without)[:, rows].argmax(axis=0)
    return classes
