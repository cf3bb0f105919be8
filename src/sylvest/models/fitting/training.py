"""Fitting one equation to a set of plots, with predictions for plots that it has not seen."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sylvest.models.fitting.columns import Column, defined_rows, design_matrix, expand, independent_columns
from sylvest.models.fitting.curves import Curve
from sylvest.models.fitting.equation import Equation
from sylvest.models.fitting.neighbours import Neighbours
from sylvest.models.fitting.regression import Codes, fit_curve, regress, regress_means, working_problem
from sylvest.models.fitting.regressors import Regressor
from sylvest.models.fitting.selection import stepwise
from sylvest.models.formulas.formula import Formula, Term, term_name
from sylvest.models.values import Floats, Values, take

FOLDS = 10


@dataclass(frozen=True, eq=False)
class Observations:
    """Complete plots. `units` numbers the plots, or the clusters, that are left out together."""

    values: Values
    y: Floats
    weights: Floats
    units: Codes

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Any) -> Observations:
        return Observations(take(self.values, rows), self.y[rows], self.weights[rows], self.units[rows])

    @property
    def mean(self) -> float:
        return float(np.average(self.y, weights=self.weights))


@dataclass(frozen=True)
class Recipe:
    """All that `fit` was told, but for the plots."""

    formula: Formula
    link: str
    by: str | None
    terms: tuple[Term, ...]
    intercept: bool
    form: str
    select: str | None
    max_vif: float
    regressor: Regressor | None
    seed: int
    fit_to: str
    blocks: float | None = None

    @property
    def neighbours(self) -> int | None:
        return self.regressor.count if isinstance(self.regressor, Neighbours) else None

    @property
    def together(self) -> tuple[str, ...]:
        return self.regressor.together if isinstance(self.regressor, Neighbours) else ()

    @property
    def cross_fitted(self) -> bool:
        return self.select is not None or self.regressor is not None


@dataclass(frozen=True, eq=False)
class Training:
    """An equation and how it fits. `shifts` has a row for each of `unit_count` units."""

    equation: Equation
    fitted: Floats
    held_out: Floats
    shifts: Floats
    notes: tuple[str, ...]


def train(recipe: Recipe, plots: Observations, unit_count: int) -> Training:
    if recipe.regressor:
        # In-sample residuals of a flexible learner say nothing of its bias, so none are handed out.
        held_out = cross_fit(recipe, plots)
        return Training(_equation(recipe, plots), held_out, held_out, np.zeros((unit_count, 0)), ())
    training = _regression(_selected(recipe, plots), plots, unit_count)
    if recipe.select is None:
        return training
    held_out = cross_fit(recipe, plots)
    honest, given_terms = (plots.weights @ (plots.y - each) ** 2 for each in (held_out, training.held_out))
    widening = np.sqrt(honest / given_terms) if honest > given_terms > 0 else 1.0
    return replace(training, held_out=held_out, shifts=training.shifts * widening)


def cross_fit(recipe: Recipe, plots: Observations) -> Floats:
    """Each plot's prediction from the whole procedure, selection included, on the other folds."""
    folds, held_out = deal_folds(plots.units, recipe.seed), np.empty(len(plots))
    for fold in np.unique(folds):
        rest, own = plots[folds != fold], plots[folds == fold]
        held_out[folds == fold] = _equation(_selected(recipe, rest), rest).evaluate(own.values, len(own))
    return held_out


def deal_folds(units: Codes, seed: int) -> Codes:
    distinct, units = np.unique(units, return_inverse=True)
    return (np.random.default_rng(seed).permutation(len(distinct)) % FOLDS)[units]


def fit_equation(recipe: Recipe, plots: Observations) -> Equation:
    """The equation that `train` gives, without the cost of holding plots out."""
    if recipe.fit_to == "clusters" and np.ptp(plots.units):
        return _regression(recipe, plots, int(plots.units.max()) + 1).equation
    return _equation(_selected(recipe, plots), plots)


def _selected(recipe: Recipe, plots: Observations) -> Recipe:
    if recipe.select is None:
        return recipe
    plots = plots[defined_rows(recipe.terms, plots.values, len(plots))]
    if not len(plots) or not np.ptp(plots.y):
        return replace(recipe, terms=(), intercept=True)
    blocks = [
        design_matrix(c, plots.values, len(plots)) for c in expand(recipe.terms, plots.values, plots.weights)
    ]
    chosen = stepwise(
        blocks,
        plots.y,
        plots.weights,
        form=recipe.form,
        intercept=recipe.intercept,
        criterion=recipe.select,
        max_vif=recipe.max_vif,
    )
    return replace(recipe, terms=tuple(recipe.terms[index] for index in chosen))


@dataclass(frozen=True, eq=False)
class _DesignColumns:
    form: str
    columns: tuple[Column, ...]
    defined: np.ndarray
    idle_terms: tuple[str, ...] = ()


def _lay_out(recipe: Recipe, plots: Observations) -> _DesignColumns:
    defined = defined_rows(recipe.terms, plots.values, len(plots))
    mean_alone = _DesignColumns("identity", ((),), np.ones(len(plots), bool))
    if not defined.any() or not np.ptp(plots.y):
        return mean_alone
    known = plots[defined]
    weights = working_problem(recipe.form, known.y, known.weights)[2]
    if not weights.any():
        return mean_alone
    by_term = expand(recipe.terms, known.values, weights)
    columns = [column for term in by_term for column in term]
    if recipe.regressor:
        return _DesignColumns(recipe.form, tuple(columns), defined)
    kept = independent_columns([()] * recipe.intercept + columns or [()], known.values, weights)
    idle = [term for term, own in zip(recipe.terms, by_term, strict=True) if not set(own) & set(kept)]
    layout = _DesignColumns(recipe.form, kept, defined) if kept else mean_alone
    if idle and not defined.all():
        # A term that is left out no longer marks open land on the cells, so it must not on the plots.
        layout = _lay_out(
            replace(recipe, terms=tuple(term for term in recipe.terms if term not in idle)), plots
        )
    return replace(layout, idle_terms=(*map(term_name, idle), *layout.idle_terms))


def _equation(recipe: Recipe, plots: Observations) -> Equation:
    layout = _lay_out(recipe, plots)
    known, open_land = plots[layout.defined], plots[~layout.defined]
    x = design_matrix(layout.columns, known.values, len(known))
    predictor: Any
    if recipe.regressor:
        # A simulated population has only the one variable.
        guides = [known.values[name] for name in recipe.together if name in known.values]
        predictor = recipe.regressor.train(x, known.y, known.weights, np.array(guides).T if guides else None)
    else:
        predictor = fit_curve(x, known.y, form=layout.form, weights=known.weights)
    return Equation(layout.columns, predictor, open_land.mean if len(open_land) else None)


def _regression(recipe: Recipe, plots: Observations, unit_count: int) -> Training:
    layout = _lay_out(recipe, plots)
    fitted, held_out, shifts = np.empty(len(plots)), np.empty(len(plots)), []

    def fit_rows(rows: np.ndarray, columns: tuple[Column, ...], form: str) -> tuple[Curve, bool]:
        own = plots[rows]
        units, cluster = np.unique(own.units, return_inverse=True)
        x, alone = design_matrix(columns, own.values, len(own)), len(units) == len(own)
        found = None if alone or recipe.fit_to == "plots" else regress_means(x, own.y, own.weights, cluster)
        found = found or regress(x, own.y, form=form, weights=own.weights, cluster=None if alone else cluster)
        fitted[rows], held_out[rows] = found.fitted, found.held_out
        shifts.append(np.zeros((unit_count, found.shifts.shape[1])))
        shifts[-1][own.units if alone else units] = found.shifts
        return found.curve, found.penalised

    curve, penalised = fit_rows(layout.defined, layout.columns, layout.form)
    open_land = None
    if not layout.defined.all():
        open_land = float(fit_rows(~layout.defined, ((),), "identity")[0].coefficients[0])
    notes = [
        f"{term!r} is left out: it is constant, or other terms determine it." for term in layout.idle_terms
    ]
    if penalised:
        notes.append(
            "the predictors separate the plots of 0 from the others perfectly, so a weak penalty keeps the "
            "slopes finite. The plots may then show too few of the model's errors."
        )
    return Training(
        Equation(layout.columns, curve, open_land), fitted, held_out, np.hstack(shifts), tuple(notes)
    )
