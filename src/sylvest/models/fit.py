"""Fitting a formula to field plots."""

import math
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from sylvest.errors import InputError, listed, note, suggest, warn
from sylvest.io.metric_settings import MetricSettings
from sylvest.io.sources import source_name
from sylvest.io.tables import read_table
from sylvest.models.fitting.curves import LINKS
from sylvest.models.fitting.diagnostics import block_numbers
from sylvest.models.fitting.field import FieldPlots, read_field_plots
from sylvest.models.fitting.neighbours import Neighbours
from sylvest.models.fitting.parts import plots_needed
from sylvest.models.fitting.regressors import choose_regressor
from sylvest.models.fitting.selection import CRITERIA
from sylvest.models.fitting.training import Recipe
from sylvest.models.formulas.expression import parse_expression
from sylvest.models.formulas.formula import Formula, as_powers, parse_formula
from sylvest.models.model import Model, assemble
from sylvest.models.plot_columns import candidate_columns, plot_places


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
    blocks: float | None = None,
    neighbours: int | None = None,
    together: Sequence[str] = (),
) -> Model:
    """Fit a `Model` of a field value on the plots' predictors.

    Args:
        formula: As in R, such as "agb ~ h_p90 + cover". A left side of `log(y)` or `sqrt(y)` is transformed
            back with a correction for bias. A '.' stands for all the metrics, among which `select` then
            chooses, by default with "bic".
        plots: A table with the field value and the predictors, such as that of `plot_metrics`.
        link: "identity", "log", "logit" (for a share or a 0/1 value), or "multiplicative" for y = b₀ x₁^b₁
            x₂^b₂ by least squares.
        weights: Design weights (1 / inclusion probability), as a column's name or an array.
        by: A column of strata, each of which gets an equation of its own if it has the plots for one.
        cluster: A column's name or an array. The plots of a cluster are held out together.
        select: "aic" or "bic", to choose among the terms stepwise.
        max_vif: The variance inflation that `select` allows. It keeps out predictors that repeat each other.
        regressor: A scikit-learn regressor, its class name, or a mapping with that `name` and its options.
        seed: Of the regressor, and of the folds under `select` or `regressor`.
        fit_to: "plots", or "clusters" to fit a linear model to the clusters' means, as Mandallaz (2008) does.
        blocks: The side in metres of squares that are also held out whole, for `diagnostics.blocked`.
        neighbours: Impute the mean of this many most similar plots, in place of a curve.
        together: The field values that share those neighbours. Fit each with the same list, and they add up.

    >>> import pandas as pd
    >>> plots = pd.DataFrame({"agb": [21.0, 39.0, 62.0, 78.0], "h": [5.0, 10.0, 15.0, 20.0]})
    >>> model = sv.fit("agb ~ h", plots)
    >>> model.coefficients.round(2).to_dict()
    {'Intercept': 1.5, 'h': 3.88}
    >>> model.predict(pd.DataFrame({"h": [12.0]})).round(1).tolist()
    [48.1]
    """
    parsed = formula if isinstance(formula, Formula) else parse_formula(formula, ["."])
    text = [*parsed.categorical, *(name for name in (by, cluster) if isinstance(name, str))]
    table = plots if isinstance(plots, pd.DataFrame) else read_table(plots, text=text)
    source, together = source_name(plots, "the plots"), [together] if isinstance(together, str) else together
    if isinstance(formula, str) and parsed.dot:
        taken = [name for each in together for name in parse_expression(each).names]
        taken += [name for name in (by, cluster, weights) if isinstance(name, str)]
        parsed = parse_formula(formula, candidate_columns(table, taken))
        note(f"{source}: '.' stands for {listed(parsed.dot, most=12)}.")
    recipe = make_recipe(
        parsed,
        link=link,
        by=by,
        select=select,
        max_vif=max_vif,
        regressor=regressor,
        seed=seed,
        fit_to=fit_to,
        blocks=blocks,
        neighbours=neighbours,
        together=together,
    )
    field = read_field_plots(recipe, table, source=source, weights=weights, cluster=cluster)
    _check_enough(recipe, field)
    field = _placed(recipe, field, plot_places(table))
    if fit_to == "clusters" and cluster is None:
        raise InputError("`fit_to` is 'clusters', but the plots have none. Name their `cluster` column.")
    if recipe.regressor and np.ptp(field.complete.weights) and not recipe.regressor.takes_weights:
        warn(f"{recipe.regressor.name} takes no weights, so it is fitted without them.")
    model, notes = assemble(recipe, field)
    for message in notes:
        warn(message)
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
    blocks: float | None = None,
    neighbours: int | None = None,
    together: Sequence[str] = (),
) -> Recipe:
    """Check the options of `fit` against each other. This needs no plots."""
    if blocks is not None and not (isinstance(blocks, int | float | np.number) and 1 < blocks < math.inf):
        raise InputError(f"`blocks` is {blocks!r}, but must be the side of a square in metres, such as 2000.")
    if neighbours is not None:
        if regressor is not None or formula.transform or link != "identity" or select or not formula.terms:
            raise InputError(
                "`neighbours` needs predictors, and takes no `regressor`, link, `select` or transformed response."
            )
        regressor = _imputation(formula, neighbours, together)
    elif len(together):
        raise InputError("`together` names the variables that share their `neighbours`. Give that too.")
    if formula.dot and regressor is None:
        select = select or "bic"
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
    chosen = regressor if regressor is None or neighbours else choose_regressor(regressor, int(seed))
    return Recipe(
        formula, link, by, terms, formula.intercept, form, select, max_vif, chosen, int(seed), fit_to, blocks
    )


def _imputation(formula: Formula, count: int, together: Sequence[str]) -> Neighbours:
    if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 1:
        raise InputError(f"`neighbours` is {count!r}, but must be a whole number, 1 or more. 5 is usual.")
    targets = [*map(parse_expression, together), formula.target]
    for name in {name for each in targets for name in each.names} & set(formula.predictors):
        raise InputError(f"{name!r} is both imputed and a predictor in {formula.text!r}. Take it out of one.")
    return Neighbours(None, True, int(count), tuple(sorted({each.text for each in targets})))


def _placed(recipe: Recipe, field: FieldPlots, places: np.ndarray | None) -> FieldPlots:
    if places is not None and np.isfinite(places[field.used]).all():
        if recipe.blocks:
            block_numbers(places[field.used], field.complete.units, recipe.blocks, field.source)
        return replace(field, places=places)
    if recipe.blocks:
        raise InputError(
            f"{field.source}: `blocks` needs every plot's place. Give a layer, or columns x and y."
        )
    return field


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
