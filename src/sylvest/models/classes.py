"""Classes of plots from rules, and a model that maps them (Næsset et al. 2013, eq. 1)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sylvest.errors import InputError, listed, warn
from sylvest.io.sources import source_name
from sylvest.models.fitting.columns import (
    Column,
    column_name,
    defined_rows,
    design_matrix,
    expand,
    independent_columns,
)
from sylvest.models.fitting.field import check_domains, observe, read_units, read_weights
from sylvest.models.fitting.multinomial import multinomial
from sylvest.models.fitting.training import Observations
from sylvest.models.formulas.expression import Expression, parse_expression
from sylvest.models.formulas.formula import Formula, parse_formula
from sylvest.models.values import Floats, Values, from_arrays, from_table, missing, precision, take

MAX_CLASSES = 20
FEW_PLOTS = 5


def parse_rule(text: str) -> Expression:
    rule = parse_expression(text, what="rule")
    if not rule.is_condition:
        raise InputError(f"The rule {text!r} is not a condition. Compare something: `agb_2 < 0.1 * agb_1`.")
    return rule


def classify(plots: pd.DataFrame, rules: Mapping[str, str], *, otherwise: str) -> np.ndarray:
    """The class of the first rule that holds; None where a missing value leaves that open.

    >>> plots = pd.DataFrame({"agb_1": [90, 90, 90], "agb_2": [4, 99, None]})
    >>> classify(plots, {"cleared": "agb_2 < 0.1 * agb_1"}, otherwise="untouched").tolist()
    ['cleared', 'untouched', None]
    """
    classes = np.full(len(plots), otherwise, object)
    for name, text in reversed(list(rules.items())):
        holds = observe(parse_rule(text), plots, source=source_name(plots, "the plots"))
        classes[holds == 1], classes[np.isnan(holds)] = name, None
    return classes


def parse_predictors(text: str) -> Formula:
    """The right side of a formula, which may come with a left side of no consequence."""
    return parse_formula(f"`change class` ~ {text.rpartition('~')[2].strip()}")


@dataclass(frozen=True, eq=False)
class Classifier:
    """Gives each cell its likeliest class, as a position in `classes`.

    `observed`, `fitted` and `held_out` are such positions for the plots, and NaN where unknown. A class
    without plots is never predicted. Where a term is undefined, as the log of 0 is, the class is `open_land`.
    """

    formula: Formula
    classes: tuple[str, ...]
    columns: tuple[Column, ...]
    coefficients: pd.DataFrame
    open_land: int
    commonest: int
    observed: Floats
    fitted: Floats
    held_out: Floats

    @property
    def predictors(self) -> tuple[str, ...]:
        return self.formula.predictors

    @property
    def categorical(self) -> tuple[str, ...]:
        return self.formula.categorical

    def evaluate(self, arrays: Values) -> Floats:
        values, shape = from_arrays(arrays, self.predictors, self.categorical)
        x = design_matrix(self.columns, values, math.prod(shape))
        positions = np.array(
            [self.classes.index(name) for name in self.coefficients.index], precision(values)
        )
        with np.errstate(all="ignore"):
            classes = positions[(x @ self.coefficients.to_numpy().T).argmax(axis=1)]
        classes[~defined_rows(self.formula.terms, values, len(x))] = self.open_land
        classes[missing(values, self.predictors, len(x))] = np.nan
        return classes.reshape(shape)

    def summary(self) -> dict[str, Any]:
        return {
            "predictors": self.formula.text.partition("~")[2].strip(),
            "codes": {name: position + 1 for position, name in enumerate(self.classes)},
            "coefficients": self.coefficients.to_dict(orient="index"),
        }


def fit_classes(
    predictors: str,
    plots: pd.DataFrame,
    observed: Sequence[str | None] | np.ndarray,
    *,
    classes: Sequence[str] = (),
    weights: Any = None,
    cluster: Any = None,
) -> Classifier:
    """A multinomial logit of the plots' `observed` classes. `classes` orders them, and may add empty ones."""
    formula, source = parse_predictors(predictors), source_name(plots, "the plots")
    names = tuple(dict.fromkeys([*classes, *sorted(pd.Series(observed).dropna().unique())]))
    codes = pd.Index(names, dtype=object).get_indexer(pd.Index(observed, dtype=object))
    values = from_table(plots, formula.predictors, formula.categorical, source=source)
    check_domains(formula.terms, values, plots, source)
    used = (codes >= 0) & ~missing(values, values, len(plots))
    complete = Observations(
        take(values, used),
        codes[used],
        read_weights(weights, plots, used, source),
        read_units(cluster, plots, used, source),
    )
    defined = defined_rows(formula.terms, complete.values, len(complete))
    _check_counts(names, complete[defined], formula, source)
    columns, coefficients, held_out = _train(formula, names, complete[defined], source)
    commonest = _commonest(complete, 0)
    open_plots, own = complete[~defined], np.empty(len(complete))
    own[defined] = held_out
    own[~defined] = [_commonest(open_plots[open_plots.units != unit], commonest) for unit in open_plots.units]
    by_row = np.where(codes < 0, np.nan, codes), np.empty(len(plots)), np.empty(len(plots))
    model = Classifier(
        formula, names, columns, coefficients, _commonest(open_plots, commonest), commonest, *by_row
    )
    model.fitted[:] = model.held_out[:] = model.evaluate(values)
    model.held_out[used] = own
    return model


def _train(
    formula: Formula, names: tuple[str, ...], plots: Observations, source: str
) -> tuple[tuple[Column, ...], pd.DataFrame, np.ndarray]:
    candidates = [column for term in expand(formula.terms, plots.values, plots.weights) for column in term]
    columns = independent_columns([(), *candidates], plots.values, plots.weights)
    present, classes = np.unique(plots.y.astype(int), return_inverse=True)
    x = design_matrix(columns, plots.values, len(plots))
    found = multinomial(x, classes, weights=plots.weights, units=plots.units)
    if found.penalised:
        warn(
            f"{source}: the predictors separate a class from the others perfectly, so a weak penalty keeps the "
            "coefficients finite. The map is usable, but the plots may show too few of its errors."
        )
    labels = [names[position] for position in present], [column_name(column) for column in columns]
    return columns, pd.DataFrame(found.coefficients, *labels), present[found.held_out]


def _commonest(plots: Observations, otherwise: int) -> int:
    return int(np.bincount(plots.y.astype(int), plots.weights).argmax()) if len(plots) else otherwise


def _check_counts(names: tuple[str, ...], plots: Observations, formula: Formula, source: str) -> None:
    if not formula.terms:
        raise InputError("The classes need predictors, such as `h_p70_first_diff + d0_first_diff`.")
    if len(names) > MAX_CLASSES:
        raise InputError(
            f"{source}: has {len(names):,} change classes ({listed(names)}), and the limit is {MAX_CLASSES}. "
            "Name a column of classes, or give rules."
        )
    if len(np.unique(plots.units)) < FEW_PLOTS:
        raise InputError(
            f"{source}: only {len(plots)} plots have both a change class and {listed(formula.predictors)}, and "
            f"a map of the classes needs {FEW_PLOTS}, in as many clusters. A class by rules needs both dates."
        )
    counts = dict(zip(names, np.bincount(plots.y.astype(int), minlength=len(names)), strict=True))
    if empty := [name for name, count in counts.items() if not count]:
        warn(
            f"{source}: no plot is of the class {listed(empty)}, so it cannot be mapped. It may still occur."
        )
    if few := [name for name, count in counts.items() if 0 < count < FEW_PLOTS]:
        warn(f"{source}: the class {listed(few)} has fewer than {FEW_PLOTS} plots. Consider merging it.")
