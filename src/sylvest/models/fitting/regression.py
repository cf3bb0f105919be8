"""Regression on plain arrays: coefficients, their robust covariance and leave-one-out predictions."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from sylvest.models.fitting.curves import CEILING, TRANSFORMS, Curve, inverse_link
from sylvest.models.fitting.solver import Solution, derivatives, solve
from sylvest.models.values import Floats

Codes = NDArray[np.intp]

# A plot or cluster whose removal moves its own log prediction by more than this is refitted in full.
LARGE_SHIFT = 0.05
MAX_REFITS = 60


@dataclass(frozen=True, eq=False)
class Regression:
    """A fitted curve. Row u of `shifts` is how the coefficients fall when plot or cluster u is left out."""

    curve: Curve
    fitted: Floats
    held_out: Floats
    shifts: Floats
    penalised: bool

    @property
    def coefficients(self) -> Floats:
        return self.curve.coefficients


def regress(
    x: Floats,
    y: Floats,
    *,
    form: str = "identity",
    weights: Floats | None = None,
    cluster: Codes | None = None,
) -> Regression:
    """Fit y on a design matrix x (n, p), whose first column is ones if there is an intercept.

    `form` is a link or one of `log_response` and `sqrt_response`; under `multiplicative`, x holds the logs.
    `cluster` numbers the clusters from 0. Values must be finite, and weights positive.

    >>> x = np.column_stack([np.ones(4), [1.0, 2.0, 3.0, 4.0]])
    >>> regress(x, np.array([3.0, 5.0, 7.0, 13.0])).held_out.round(2).tolist()
    [0.33, 5.57, 9.29, 9.0]
    """
    w = np.ones(len(y)) if weights is None else weights / weights.mean()
    units = np.arange(len(y)) if cluster is None else cluster
    link, response, used = working_problem(form, y, w)
    solution = solve(x, response, used, link)
    shifts, doubtful = _one_step_shifts(solution, response, used, link, cluster)
    moved = np.einsum("ij,ij->i", x, shifts if cluster is None else shifts[cluster])
    for unit in _to_refit(link, moved, units, doubtful):
        rest = (units != unit) & (used > 0)
        others: Floats = np.zeros(x.shape[1])
        if x[rest].any():
            others = solve(x[rest], response[rest], used[rest], link, near=solution.eta[rest]).slopes
        shifts[unit] = solution.slopes - others
        moved[units == unit] = x[units == unit] @ shifts[unit]
    eta, penalised = solution.eta, bool(solution.penalty.any())
    if form not in TRANSFORMS:
        curve = Curve(form, solution.slopes, CEILING * float(np.abs(y).max()))
        return Regression(curve, curve.mean(eta), curve.mean(eta - moved), shifts, penalised)
    curve = _curve(form, solution, y, w)
    corrections = _corrections_without(form, x, y, w, eta, moved, shifts, units)
    shifts = np.column_stack([shifts, curve.coefficients[-1] - corrections])
    return Regression(curve, curve.mean(eta), curve.mean(eta - moved, corrections[units]), shifts, penalised)


def regress_means(x: Floats, y: Floats, weights: Floats, cluster: Codes) -> Regression | None:
    """A linear fit to the clusters' means, each weighted by its plots. None where they are too few for one."""
    sizes = np.bincount(cluster, weights).astype(float)
    means = np.column_stack([np.bincount(cluster, weights * column) / sizes for column in (*x.T, y)])
    if len(means) <= x.shape[1] + 1 or np.linalg.matrix_rank(means[:, :-1]) < x.shape[1]:
        return None
    found = regress(means[:, :-1], means[:, -1], weights=sizes)
    held_out = (x * (found.coefficients - found.shifts[cluster])).sum(axis=1)
    return replace(found, fitted=x @ found.coefficients, held_out=held_out)


def fit_curve(x: Floats, y: Floats, *, form: str, weights: Floats) -> Curve:
    """The curve alone, without the cost of leaving plots out."""
    link, response, used = working_problem(form, y, weights)
    return _curve(form, solve(x, response, used, link), y, weights)


def working_problem(form: str, y: Floats, weights: Floats) -> tuple[str, Floats, Floats]:
    """The link, response and weights with which a form's slopes are fitted."""
    if form == "log_response":
        # A plot of 0 has no log. It has no say in the slopes, but counts in the correction.
        return "identity", np.log(np.where(y > 0, y, 1.0)), weights * (y > 0)
    if form == "sqrt_response":
        return "identity", np.sqrt(y), weights
    return form, y, weights


def _curve(form: str, solution: Solution, y: Floats, w: Floats) -> Curve:
    coefficients = solution.slopes
    if form in TRANSFORMS:
        naive = w @ inverse_link(form, solution.eta)
        coefficients = np.append(coefficients, _correction(form, w @ y, naive, w.sum()))
    return Curve(form, coefficients, CEILING * float(np.abs(y).max()))


def _correction(form: str, observed: Floats, naive: Floats, weight: Floats) -> Floats:
    """What makes the predictions sum to the plots: Snowdon's (1991) ratio for logs, σ² for square roots."""
    return observed / naive if form == "log_response" else (observed - naive) / weight


def _corrections_without(
    form: str, x: Floats, y: Floats, w: Floats, eta: Floats, moved: Floats, shifts: Floats, units: Codes
) -> Floats:
    """The correction when each unit is left out: to first order, and in full where a shift is large."""

    def of_others(values: Floats) -> Floats:
        return values.sum() - np.bincount(units, values, len(shifts))

    value = inverse_link(form, eta)
    slope = w * (value if form == "log_response" else 2 * np.maximum(eta, 0))
    naive = of_others(w * value) - shifts @ (slope @ x) + np.bincount(units, slope * moved, len(shifts))
    size = np.abs(moved) / (1.0 if form == "log_response" else np.abs(eta).mean() + 1e-300)
    for unit in np.unique(units[size > LARGE_SHIFT]):
        naive[unit] = (w * (units != unit)) @ inverse_link(form, eta - x @ shifts[unit])
    return _correction(form, of_others(w * y), np.maximum(naive, 1e-300), np.maximum(of_others(w), 1e-300))


def _one_step_shifts(
    solution: Solution, y: Floats, w: Floats, link: str, cluster: Codes | None
) -> tuple[Floats, NDArray[np.bool_]]:
    """One Newton step without each unit, exact for least squares; and the units that the fit cannot spare."""
    z = solution.basis.z
    score, curvature = derivatives(link, y, inverse_link(link, solution.eta))
    score, curvature = w * score, w * curvature
    pull = np.linalg.inv((z * curvature) @ z.T + np.diag(solution.penalty)) @ z
    if cluster is None:
        spare = 1 - curvature * np.einsum("ij,ij->j", z, pull)
        doubtful = spare < 1e-6
        return (solution.basis.back @ (pull * (score / np.where(doubtful, 1, spare)))).T, doubtful
    sizes = np.bincount(cluster)
    order, starts = np.argsort(cluster, kind="stable"), np.cumsum(sizes) - sizes
    shifts, doubtful = np.zeros((len(sizes), len(z))), sizes > 50
    for size in np.unique(sizes[(sizes > 0) & ~doubtful]):
        which = np.flatnonzero(sizes == size)
        rows = order[starts[which, None] + np.arange(size)]
        own = pull.T[rows].transpose(0, 2, 1)
        rest = np.eye(size) - curvature[rows][:, :, None] * (z.T[rows] @ own)
        doubtful[which] = np.linalg.det(rest) < 1e-6
        rest[doubtful[which]] = np.eye(size)
        shifts[which] = (own @ np.linalg.solve(rest, score[rows][:, :, None]))[:, :, 0]
    return shifts @ solution.basis.back.T, doubtful


def _to_refit(link: str, moved: Floats, units: Codes, doubtful: NDArray[np.bool_]) -> Codes:
    if link != "identity":
        large = np.flatnonzero(np.abs(moved) > LARGE_SHIFT)
        doubtful[units[large[np.argsort(-np.abs(moved[large]))[:MAX_REFITS]]]] = True
    return np.flatnonzero(doubtful)
