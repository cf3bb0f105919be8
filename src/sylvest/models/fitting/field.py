"""Reading and checking the columns of the plots that a model is fitted to."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sylvest.errors import InputError, listed, suggest, warn
from sylvest.io.tables import find_column, holds_numbers
from sylvest.labels import label_positions
from sylvest.models.fitting.training import Observations, Recipe
from sylvest.models.formulas.expression import Expression, evaluate_tree, parse_expression
from sylvest.models.formulas.formula import Formula, Term
from sylvest.models.values import Floats, Values, as_classes, from_arrays, from_table, missing, take


@dataclass(frozen=True, eq=False)
class FieldPlots:
    """The predictors and response of every row, and the rows `used`, which lack nothing."""

    source: str
    values: Values
    observed: Floats
    used: np.ndarray
    complete: Observations
    places: Floats | None = None  # of every row, in metres


def expression_values(expression: Expression, table: pd.DataFrame, *, source: str) -> dict[str, Any]:
    """The columns that an expression reads. One that it only tests with `missing` may be text."""
    for name in set(expression.categorical) & set(expression.numeric):
        raise InputError(f"{expression.text!r} uses {name!r} both as a class and as a number. Choose one.")
    tested = set(expression.names) - set(expression.numeric)
    texts = [name for name in tested if not holds_numbers(table[find_column(table, name, source=source)])]
    values = from_table(table, expression.names, [*expression.categorical, *texts], source=source)
    _warn_of_unmatched(expression, values, source)
    return values


def observe(expression: Expression, table: pd.DataFrame, *, source: str) -> Floats:
    """An expression's value on each row of a user's table; NaN where it has none."""
    value = expression.evaluate(expression_values(expression, table, source=source))
    return np.where(np.isfinite(value), value, np.nan) * np.ones(len(table))


def _warn_of_unmatched(expression: Expression, values: Values, source: str) -> None:
    for column, text in expression.compared:
        known = values[column].categories
        if label_positions([text], known)[0] < 0:
            warn(
                f"{source}: none of the {len(values[column]):,} rows has {text!r} in column {column!r}, which "
                f"{expression.text!r} looks for. {suggest(text, known)}"
            )


def read_field_plots(
    recipe: Recipe, table: pd.DataFrame, *, source: str, weights: Any, cluster: Any
) -> FieldPlots:
    formula, strata = recipe.formula, [] if recipe.by is None else [recipe.by]
    values = from_table(table, [*formula.predictors, *strata], [*formula.categorical, *strata], source=source)
    observed = observe(formula.target, table, source=source)
    values |= {text: observe(parse_expression(text), table, source=source) for text in recipe.together}
    used = ~np.isnan(observed) & ~missing(values, values, len(table))
    _check_response(formula, recipe.form, observed, table, source)
    check_domains(recipe.terms, values, table, source)
    weight = read_weights(weights, table, used, source)
    units = read_units(cluster, table, used, source)
    if used.any() and not used.all():
        lacking = [name for name in values if missing(values, [name], len(table)).any()]
        lacking = [formula.target.text] * bool(np.isnan(observed).any()) + lacking
        warn(
            f"{source}: {formula.text!r} is fitted without {(~used).sum():,} of {len(used):,} plots, "
            f"which have no value of {listed(dict.fromkeys(lacking))} ({name_rows(table, ~used)})."
        )
    complete = Observations(take(values, used), observed[used], weight, units)
    return FieldPlots(source, values, observed, used, complete)


def plots_from_arrays(recipe: Recipe, arrays: Values, weights: Any, cluster: Any) -> FieldPlots:
    """As `read_field_plots`, without its checks and warnings."""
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
    return FieldPlots("the plots", values, observed, used, complete)


def name_rows(table: pd.DataFrame, rows: np.ndarray) -> str:
    """The rows by their plot ids, or else by their numbers from 1."""
    column = table.attrs.get("id")
    if column in table.columns:
        return f"{column} {listed(table[column][rows])}"
    return "row " + listed(np.flatnonzero(rows) + 1).replace("'", "")


def read_weights(weights: Any, table: pd.DataFrame, used: np.ndarray, source: str) -> Floats:
    if weights is None:
        return np.ones(used.sum())
    values = per_row(weights, "weights", table, source, categorical=False)
    if (bad := used & ~(np.isfinite(values) & (values > 0))).any():
        raise InputError(
            f"{source}: weights must be positive numbers, and are not in {name_rows(table, bad)}."
        )
    return values[used]


def read_units(cluster: Any, table: pd.DataFrame, used: np.ndarray, source: str) -> np.ndarray:
    if cluster is None:
        return np.arange(used.sum())
    codes = per_row(cluster, "cluster", table, source, categorical=True).codes
    if (bad := used & (codes < 0)).any():
        raise InputError(f"{source}: the cluster is empty in {name_rows(table, bad)}. Give every plot one.")
    return pd.factorize(codes[used])[0]


def check_domains(terms: tuple[Term, ...], values: Values, table: pd.DataFrame, source: str) -> None:
    """A 0 under a log is open land. A negative number there is a mistake, such as the log of decibels."""
    factors = (factor for term in terms for factor in term if isinstance(factor, Expression))
    for factor in dict.fromkeys(factors):
        _warn_of_unmatched(factor, values, source)
        for node in factor.tree.walk():
            if node.op in ("log", "log10", "log1p", "sqrt"):
                with np.errstate(all="ignore"):
                    negative = evaluate_tree(node.operands[0], values) < (-1 if node.op == "log1p" else 0)
                if (bad := negative & np.isnan(factor.evaluate(values))).any():
                    raise InputError(
                        f"{source}: {factor.text} takes the {node.op} of a negative number in "
                        f"{name_rows(table, bad)}. Use the predictor as it is (in a multiplicative model, "
                        "as exp(x)), or empty the value if it stands for a missing one."
                    )


def per_row(given: Any, option: str, table: pd.DataFrame, source: str, *, categorical: bool) -> Any:
    """An option that is a column's name, or an array with a value for each row."""
    if isinstance(given, str):
        return from_table(table, [given], [given] * categorical, source=source)[given]
    if np.shape(given) != (len(table),):
        raise InputError(f"`{option}` must be a column's name, or one value for each of {len(table)} rows.")
    frame = pd.DataFrame({option: np.asarray(given)})
    return as_classes(given) if categorical else from_table(frame, [option], [], source=source)[option]


def _check_response(formula: Formula, form: str, observed: Floats, table: pd.DataFrame, source: str) -> None:
    bad = (observed < 0) | ((observed > 1) & (form == "logit"))
    if form != "identity" and bad.any():
        allowed = "between 0 and 1" if form == "logit" else "0 or more"
        how = f"{formula.transform}()" if formula.transform else f"the {form} link"
        raise InputError(
            f"{source}: {formula.target.text} is {observed[bad][0]:g} in {name_rows(table, bad)}, but {how} "
            f"needs it to be {allowed}. Correct the value, or fit a plain linear model."
        )
