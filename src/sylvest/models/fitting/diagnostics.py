"""What an analyst asks of a fitted model, beyond its accuracy. None of it changes a prediction or an estimate."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.special import xlogy

from sylvest.errors import InputError
from sylvest.models.fitting.accuracy import Accuracy, measure_accuracy
from sylvest.models.fitting.columns import design_matrix
from sylvest.models.fitting.curves import TRANSFORMS, Curve
from sylvest.models.fitting.equation import Equation
from sylvest.models.fitting.parts import TrainedParts, evaluate_parts, fit_equations, rows_served
from sylvest.models.fitting.training import FOLDS, Observations, Recipe, deal_folds
from sylvest.models.formulas.formula import term_columns
from sylvest.models.values import Floats, take

NEAREST = 8
_SHUFFLES, _MOST_SHUFFLED = 5, 500  # of a predictor, and the plots of a fold that they are tried on


@dataclass(frozen=True)
class Diagnostics:
    """NaN or None where the model's form or the plots give no figure.

    `importance` is the rise in held-out RMSE when a predictor is shuffled among the plots, largest first.
    `moran_i` and `moran_p` test whether plots near each other have like residuals. `blocked` is the accuracy
    when whole squares of land are held out.
    """

    aic: float = np.nan
    importance: dict[str, float] = field(default_factory=dict)
    moran_i: float = np.nan
    moran_p: float = np.nan
    blocked: Accuracy | None = None

    def plain(self) -> dict[str, Any]:
        """As JSON holds it."""

        def known(figures: dict[str, Any]) -> dict[str, Any]:
            return {key: None if value != value else value for key, value in figures.items()}

        return known(asdict(self)) | {"blocked": self.blocked and known(asdict(self.blocked))}

    def __repr__(self) -> str:
        ranked = ", ".join(f"{name} {rise:.3g}" for name, rise in self.importance.items())
        lines = {
            f"AIC: {self.aic:.1f}": np.isfinite(self.aic),
            f"Importance (rise in RMSE): {ranked}": bool(ranked),
            f"Moran's I of the residuals: {self.moran_i:.3f} (p = {self.moran_p:.3f})": self.moran_p >= 0,
            f"Blocked: {self.blocked}": self.blocked is not None,
        }
        return "\n".join(line for line, is_known in lines.items() if is_known) or "No diagnostics"


@dataclass(frozen=True, eq=False)
class Examination:
    """A fit with its plots, and their `places` in metres if known. Simulations never ask, so nothing is done before."""

    recipe: Recipe
    plots: Observations
    trained: TrainedParts
    places: Floats | None

    @cached_property
    def diagnostics(self) -> Diagnostics:
        recipe, plots, trained = self.recipe, self.plots, self.trained
        equations = {part.stratum: part.equation for part in trained.parts}
        served = rows_served(recipe, list(equations), plots.values, len(plots))
        aic = sum(_aic(equations[stratum], plots[rows]) for stratum, rows in served.items())
        kept = dict.fromkeys(name for each in equations.values() for name in each.inputs)
        found = Diagnostics(
            float(aic), _importance(recipe, plots, [*kept, *[recipe.by or ""] * bool(recipe.by)])
        )
        if self.places is None:
            return found
        by_unit = pd.DataFrame(self.places).assign(residual=plots.y - trained.held_out).groupby(plots.units)
        means = by_unit.mean().to_numpy()
        is_exact = np.ptp(means[:, 2]) <= 1e-9 * np.abs(plots.y).max()
        moran_i, moran_p = (np.nan, np.nan) if is_exact else moran(means[:, :2], means[:, 2], recipe.seed)
        blocked = _blocked(recipe, plots, self.places) if recipe.blocks else None
        return replace(found, moran_i=moran_i, moran_p=moran_p, blocked=blocked)


def moran(places: Floats, values: Floats, seed: int) -> tuple[float, float]:
    """Moran's I over each place's nearest others, and the share of shuffles that reach it."""
    count = len(values)
    if count <= 2 * NEAREST:
        return np.nan, np.nan
    nearest = KDTree(places).query(places, NEAREST + 1)[1]
    # Among places that coincide, a place need not come first in its own list.
    order = np.argsort(nearest == np.arange(count)[:, None], axis=1, kind="stable")
    nearest, z = np.take_along_axis(nearest, order[:, :-1], axis=1), values - values.mean()
    random, repeats = np.random.default_rng(seed), 999 if count <= 5000 else 199
    shuffled = (random.permutation(z) if repeat else z for repeat in range(repeats + 1))
    found = np.array([(each @ each[nearest]).mean() for each in shuffled]) / (z @ z)
    return float(found[0]), float((found >= found[0]).mean())


def block_numbers(places: Floats, units: np.ndarray, side: float, source: str = "the plots") -> np.ndarray:
    """The square that each plot lies in. A cluster goes whole to that of its centre."""
    centres = pd.DataFrame(places).groupby(units).transform("mean").to_numpy()
    squares, numbers = np.unique((centres - centres.min(axis=0)) // side, axis=0, return_inverse=True)
    if len(squares) < 2:
        raise InputError(
            f"{source}: all plots lie in one block of {side:,g} m, as they span {np.ptp(centres, axis=0).max():,.0f} m. "
            "Make `blocks` smaller."
        )
    return numbers.ravel()


def _blocked(recipe: Recipe, plots: Observations, places: Floats) -> Accuracy:
    """The whole procedure, selection included, without each fold of blocks."""
    blocks = block_numbers(places, plots.units, recipe.blocks or 0)
    folds, held_out = deal_folds(blocks, recipe.seed), np.empty(len(plots))
    for fold in np.unique(folds):
        own, equations = plots[folds == fold], fit_equations(recipe, plots[folds != fold])
        held_out[folds == fold] = evaluate_parts(recipe, equations, own.values, len(own))
    count = blocks.max() + 1
    method = f"{count:,} blocks of {recipe.blocks:,g} m in {min(count, FOLDS)} folds"
    return measure_accuracy(plots.y, held_out, plots.weights, method)


def _importance(recipe: Recipe, plots: Observations, names: list[str]) -> dict[str, float]:
    """Permutation importance (Breiman 2001) on held-out plots, with the terms that selection kept."""
    if not names or not np.ptp(plots.units):
        return {}
    terms = tuple(term for term in recipe.terms if set(term_columns([term])) <= set(names))
    recipe, random = replace(recipe, terms=terms, select=None), np.random.default_rng(recipe.seed)
    folds, squares, weight = deal_folds(plots.units, recipe.seed), np.zeros(len(names) + 1), 0.0
    for fold in np.unique(folds):
        rows = np.tile(random.permutation(np.flatnonzero(folds == fold))[:_MOST_SHUFFLED], _SHUFFLES)
        others = random.integers(len(plots), size=len(rows))
        # One call for the plots as they are and with each predictor shuffled, as a forest is slow to ask.
        values = take(plots.values, np.tile(rows, len(names) + 1))
        for name in names:
            picked = np.concatenate([others if each == name else rows for each in [*names, None]])
            values[name] = plots.values[name][picked]
        equations = fit_equations(recipe, plots[folds != fold])
        predicted = evaluate_parts(recipe, equations, values, len(rows) * (len(names) + 1))
        squares += (predicted.reshape(-1, len(rows)) - plots.y[rows]) ** 2 @ plots.weights[rows]
        weight += plots.weights[rows].sum()
    *shuffled, plain = np.sqrt(squares / weight).tolist()
    return dict(
        sorted(zip(names, (each - plain for each in shuffled), strict=True), key=lambda each: -each[1])
    )


def _aic(equation: Equation, plots: Observations) -> float:
    """By the density of the field value itself, so that forms can be compared. The variance counts, as in R."""
    curve, y, w = equation.predictor, plots.y, plots.weights / plots.weights.mean()
    if not isinstance(curve, Curve):
        return np.nan
    mean, size = equation.evaluate(plots.values, len(y)), len(equation.coefficients)
    with np.errstate(all="ignore"):
        if curve.form == "logit":
            misfit = (
                -2 * w @ (xlogy(y, mean) + xlogy(1 - y, 1 - mean)) if np.isin(y, (0, 1)).all() else np.nan
            )
        else:
            residuals, spread = y - mean, mean if curve.form == "log" else np.ones(len(y))
            if curve.form in TRANSFORMS:
                eta = design_matrix(equation.columns, plots.values, len(y)) @ curve.slopes
                # To first order on the field value's scale, which is what the Jacobian does.
                spread = y**2 if curve.form == "log_response" else 4 * y
                residuals = ((np.log if curve.form == "log_response" else np.sqrt)(y) - eta) * np.sqrt(spread)
            size += curve.form not in TRANSFORMS  # whose correction stands for the variance
            misfit = w @ (np.log(2 * np.pi * spread * (w @ (residuals**2 / spread)) / len(y)) + 1)
    return float(misfit + 2 * size) if np.isfinite(misfit) else np.nan
