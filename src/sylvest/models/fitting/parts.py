"""An equation for each stratum that has the plots for one, and their joint covariance."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sylvest.errors import listed
from sylvest.models.fitting.accuracy import Accuracy, measure_accuracy
from sylvest.models.fitting.columns import defined_rows, expand
from sylvest.models.fitting.equation import Equation, Part, Support, find_support
from sylvest.models.fitting.training import FOLDS, Observations, Recipe, Training, fit_equation, train
from sylvest.models.values import Floats, Values, by_class, take

MIN_PLOTS = 5
"""Of a stratum with an equation of its own, and of a model that is cross-fitted."""


class TrainedParts(NamedTuple):
    """The pooled part comes last. `notes` are what the user should be told."""

    parts: tuple[Part, ...]
    covariance: Floats | None
    accuracy: Accuracy
    fitted: Floats
    held_out: Floats
    notes: list[str]


def train_parts(recipe: Recipe, plots: Observations) -> TrainedParts:
    groups, notes = _groups(recipe, plots)
    unit_count = int(plots.units.max()) + 1
    fitted, held_out = np.empty(len(plots)), np.empty(len(plots))
    parts, blocks = [], []
    for stratum, rows in groups.items():
        own = plots[rows]
        training = train(recipe, own, unit_count)
        fitted[rows], held_out[rows] = training.fitted, training.held_out
        where = f" in {recipe.by} {stratum!r}" if stratum else ""
        notes += [f"{recipe.formula.text}{where}: {note}" for note in training.notes]
        parts.append(Part(stratum, training.equation, partial(_support, training, own)))
        blocks.append(training.shifts)
    shifts = np.hstack(blocks[1:] + blocks[:1])
    # The jackknife's sandwich (HC3; MacKinnon and White 1985): true under uneven variance too.
    covariance = None if recipe.regressor else shifts.T @ shifts
    accuracy = measure_accuracy(plots.y, held_out, plots.weights, _method(recipe, unit_count, len(plots)))
    return TrainedParts((*parts[1:], parts[0]), covariance, accuracy, fitted, held_out, notes)


def fit_equations(recipe: Recipe, plots: Observations) -> dict[str | None, Equation]:
    """The equations alone, by stratum."""
    return {stratum: fit_equation(recipe, plots[rows]) for stratum, rows in _groups(recipe, plots)[0].items()}


def rows_served(
    recipe: Recipe, strata: Sequence[str | None], values: Values, size: int
) -> dict[str | None, np.ndarray]:
    """The rows that each stratum's equation predicts, for those that have any."""
    numbers = {stratum: index for index, stratum in enumerate(strata) if stratum is not None}
    owners = by_class(values[recipe.by], numbers, strata.index(None)) if recipe.by else np.zeros(size)
    return {each: rows for index, each in enumerate(strata) if (rows := np.flatnonzero(owners == index)).size}


def evaluate_parts(
    recipe: Recipe, equations: Mapping[str | None, Equation], values: Values, size: int
) -> Floats:
    predictions = np.full(size, np.nan)
    for stratum, rows in rows_served(recipe, list(equations), values, size).items():
        predictions[rows] = equations[stratum].evaluate(take(values, rows), len(rows))
    return predictions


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
