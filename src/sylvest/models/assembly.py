"""From checked plots to a Model: an equation for each stratum, and their joint covariance."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sylvest.errors import InputError, listed
from sylvest.models.fitting.accuracy import measure_accuracy
from sylvest.models.fitting.columns import defined_rows, expand
from sylvest.models.fitting.equation import Support, find_support
from sylvest.models.fitting.field import FieldPlots
from sylvest.models.fitting.training import FOLDS, Observations, Recipe, Training, train
from sylvest.models.model import Model, Part
from sylvest.models.values import Values, from_arrays, missing, take

MIN_PLOTS = 5
"""Of a stratum with an equation of its own, and of a model that is cross-fitted."""


def assemble(recipe: Recipe, field: FieldPlots) -> tuple[Model, list[str]]:
    """The model, and what its user should be told."""
    plots, text = field.complete, recipe.formula.text
    groups, notes = _groups(recipe, plots)
    unit_count = int(plots.units.max()) + 1
    fitted, held_out = np.empty(len(plots)), np.empty(len(plots))
    parts, blocks = [], []
    for stratum, rows in groups.items():
        own = plots[rows]
        training = train(recipe, own, unit_count)
        fitted[rows], held_out[rows] = training.fitted, training.held_out
        where = f" in {recipe.by} {stratum!r}" if stratum else ""
        notes += [f"{text}{where}: {note}" for note in training.notes]
        parts.append(Part(stratum, training.equation, partial(_support, training, own)))
        blocks.append(training.shifts)
    shifts = np.hstack(blocks[1:] + blocks[:1])
    covariance = None if recipe.regressor else shifts.T @ shifts
    accuracy = measure_accuracy(plots.y, held_out, plots.weights, _method(recipe, unit_count, len(plots)))
    by_row = np.full((2, len(field.observed)), np.nan)
    model = Model(recipe, (*parts[1:], parts[0]), covariance, accuracy, field.observed, *by_row)
    if not field.used.all():
        by_row[:] = model.evaluate(field.values or {"": field.observed})
    by_row[0, field.used], by_row[1, field.used] = fitted, held_out
    return model, notes


def refit(recipe: Recipe, arrays: Values, weights: Any, cluster: Any) -> Model:
    formula, strata = recipe.formula, [] if recipe.by is None else [recipe.by]
    values, _ = from_arrays(arrays, [*formula.predictors, *strata], [*formula.categorical, *strata])
    targets, _ = from_arrays(arrays, formula.target.names, formula.target.categorical)
    observed = formula.target.evaluate(targets).astype(np.float64)
    used = np.isfinite(observed) & ~missing(values, values, len(observed))
    if used.sum() < 2:
        raise InputError(f"{formula.text!r} needs at least 2 plots with every value.")
    weight = np.ones(used.sum()) if weights is None else np.asarray(weights, np.float64)[used]
    units = np.arange(used.sum()) if cluster is None else pd.factorize(np.asarray(cluster)[used])[0]
    complete = Observations(take(values, used), observed[used], weight, units)
    return assemble(recipe, FieldPlots("the plots", values, observed, used, complete))[0]


def plots_needed(recipe: Recipe, plots: Observations, *, spare: int, least: int) -> tuple[int, int]:
    """The plots that can shape the curve, and the number that it needs."""
    known = plots[defined_rows(recipe.terms, plots.values, len(plots))]
    if recipe.form == "log_response" and known.y.any():
        known = known[known.y > 0]
    if recipe.cross_fitted or not len(known):
        return len(known), max(least, MIN_PLOTS if recipe.cross_fitted else 0)
    sizes = (max(len(term) - 1, 1) for term in expand(recipe.terms, known.values, known.weights))
    return len(known), max(least, recipe.intercept + sum(sizes) + spare)


def _groups(recipe: Recipe, plots: Observations) -> tuple[dict[str | None, Any], list[str]]:
    """The plots of each equation. The pooled one comes first, and serves strata that have none."""
    groups: dict[str | None, Any] = {None: slice(None)}
    if recipe.by is None:
        return groups, []
    strata, pooled = plots.values[recipe.by], []
    for stratum in sorted(strata.unique()):
        rows = np.asarray(strata == stratum)
        usable, needed = plots_needed(recipe, plots[rows], spare=3, least=MIN_PLOTS)
        if usable >= needed and np.ptp(plots.units[rows]):
            groups[stratum] = rows
        else:
            pooled.append(stratum)
    note = (
        f"{recipe.formula.text}: the plots of {recipe.by} {listed(pooled)} are too few for an equation of "
        "their own, so the one fitted to all plots is used there."
    )
    return groups, [note] if pooled else []


def _support(training: Training, plots: Observations) -> Support:
    errors, covariance = training.held_out - plots.y, training.shifts.T @ training.shifts
    return find_support(training.equation, plots.values, training.fitted, errors, covariance)


def _method(recipe: Recipe, unit_count: int, plot_count: int) -> str:
    clustered = unit_count < plot_count
    if recipe.cross_fitted and unit_count > FOLDS:
        return f"{FOLDS}-fold cross-validation" + " by cluster" * clustered
    return "leave-one-cluster-out" if clustered else "leave-one-out"
