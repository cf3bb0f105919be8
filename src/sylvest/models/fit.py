"""Fitting a formula to field plots."""

from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from sylvest.errors import InputError, suggest, warn
from sylvest.io.metric_settings import MetricSettings
from sylvest.io.sources import source_name
from sylvest.io.tables import read_table
from sylvest.models.fitting.curves import LINKS
from sylvest.models.fitting.field import FieldPlots, read_field_plots
from sylvest.models.fitting.parts import plots_needed
from sylvest.models.fitting.regressors import choose_regressor
from sylvest.models.fitting.selection import CRITERIA
from sylvest.models.fitting.training import Recipe
from sylvest.models.formulas.formula import Formula, as_powers, parse_formula
from sylvest.models.model import Model, assemble


def fit(
    formula: str | Formula,
    plots: pd.DataFrame | str | PathLike[str],
    *,
    link: str = "identity",
    weights: Any = None,
    by: str | None = None,
    cluster: Any = None,
    select: str | None = None,
    max_vif: float = 5.0,
    regressor: Any = None,
    seed: int = 0,
    fit_to: str = "plots",
) -> Model:
    """Fit a model of a field value on the plots' predictors.

    formula: as in R. A left side of `log(y)` or `sqrt(y)` is transformed back with a correction for bias.
    link: `identity`, `log`, `logit`, or `multiplicative` for y = b₀ x₁^b₁ x₂^b₂ by least squares.
    weights: design weights (1 / inclusion probability), as a column's name or an array.
    by: a column of strata, each of which gets an equation of its own if it has the plots for one.
    cluster: a column's name or an array. The plots of a cluster are held out together.
    select: `aic` or `bic`, to choose among the terms stepwise, with variance inflation up to `max_vif`.
    regressor: a scikit-learn regressor, its class name, or a mapping with that `name` and its options.
    seed: of the regressor, and of the folds under `select` or `regressor`.
    fit_to: `plots`, or `clusters` to fit a linear model to the clusters' means, as Mandallaz (2008) does.

    >>> plots = pd.DataFrame({"agb": [21.0, 39.0, 62.0, 78.0], "h": [5.0, 10.0, 15.0, 20.0]})
    >>> fit("agb ~ h", plots).coefficients.round(2).to_dict()
    {'Intercept': 1.5, 'h': 3.88}
    """
    parsed = formula if isinstance(formula, Formula) else parse_formula(formula)
    recipe = make_recipe(
        parsed,
        link=link,
        by=by,
        select=select,
        max_vif=max_vif,
        regressor=regressor,
        seed=seed,
        fit_to=fit_to,
    )
    text = [*parsed.categorical, *(name for name in (by, cluster) if isinstance(name, str))]
    table = plots if isinstance(plots, pd.DataFrame) else read_table(plots, text=text)
    field = read_field_plots(
        recipe, table, source=source_name(plots, "the plots"), weights=weights, cluster=cluster
    )
    _check_enough(recipe, field)
    if fit_to == "clusters" and cluster is None:
        raise InputError("`fit_to` is 'clusters', but the plots have none. Name their `cluster` column.")
    if recipe.regressor and np.ptp(field.complete.weights) and not recipe.regressor.takes_weights:
        warn(f"{recipe.regressor.name} takes no weights, so it is fitted without them.")
    model, notes = assemble(recipe, field)
    for note in notes:
        warn(note)
    return replace(model, metric_settings=MetricSettings.in_tags(table.attrs))


def make_recipe(
    formula: Formula,
    *,
    link: str = "identity",
    by: str | None = None,
    select: str | None = None,
    max_vif: float = 5.0,
    regressor: Any = None,
    seed: int = 0,
    fit_to: str = "plots",
) -> Recipe:
    """Check the options of `fit` against each other. This needs no plots."""
    if link not in LINKS:
        hint = "Write sqrt(y) on the formula's left instead." if link == "sqrt" else suggest(str(link), LINKS)
        raise InputError(f"There is no link {link!r}. {hint}")
    if formula.transform and link != "identity":
        raise InputError(
            f"{formula.text!r} transforms its response, so it takes no link. Remove one of them."
        )
    if select is not None and select not in CRITERIA:
        raise InputError(f"`select` is {select!r}, but must be 'aic' or 'bic'.")
    if not max_vif >= 1:
        raise InputError(f"`max_vif` is {max_vif}, but a variance inflation is never below 1. 5 is usual.")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"`seed` is {seed!r}, but must be a whole number, 0 or more.")
    if regressor is not None and (formula.transform or link != "identity" or select or not formula.terms):
        raise InputError(
            "A `regressor` needs predictors, and takes no link, `select` or transformed response."
        )
    if by in formula.predictors and by not in formula.categorical:
        raise InputError(f"{by!r} is both `by` and a number in {formula.text!r}. Take it out of one of them.")
    if fit_to not in ("plots", "clusters"):
        raise InputError(f"`fit_to` is {fit_to!r}, but must be 'plots' or 'clusters'.")
    if fit_to == "clusters" and (formula.transform or link != "identity" or select or regressor is not None):
        raise InputError(
            "Only a plain linear model can be fitted to the clusters' means. Leave out `fit_to`."
        )
    terms = tuple(dict.fromkeys(map(as_powers, formula.terms))) if link == "multiplicative" else formula.terms
    form = f"{formula.transform}_response" if formula.transform else link
    chosen = None if regressor is None else choose_regressor(regressor, int(seed))
    return Recipe(
        formula, link, by, terms, formula.intercept, form, select, max_vif, chosen, int(seed), fit_to
    )


def _check_enough(recipe: Recipe, field: FieldPlots) -> None:
    plots = field.complete
    usable, needed = plots_needed(recipe, plots, spare=1, least=2)
    if usable < needed:
        why = "" if usable == len(field.observed) else " The others lack a value, or have 0 under a log."
        raise InputError(
            f"{field.source}: {recipe.formula.text!r} needs at least {needed} plots, and {usable} of "
            f"{len(field.observed)} can be used.{why} Use fewer terms or more plots."
        )
    if not np.ptp(plots.units):
        raise InputError(f"{field.source}: all plots are in one cluster. Check `cluster`, or leave it out.")
