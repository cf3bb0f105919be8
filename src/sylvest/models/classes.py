"""Classes of plots from rules, and a model that maps them (Næsset et al. 2013, eq. 1)."""

import math
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from sylvest.errors import InputError, listed, muted, warn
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
from sylvest.models.fitting.multinomial import Multinomial, multinomial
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


@dataclass(frozen=True)
class GoodnessOfFit:
    """The deviance and Pearson's chi-square, with each plot as a group of its own, and their p-values."""

    deviance: float
    deviance_p: float
    pearson: float
    pearson_p: float
    df: int

    @classmethod
    def of(cls, found: Multinomial, weights: Floats) -> "GoodnessOfFit":
        """With pᵢ the probability of plot i's own class: −2 Σ log pᵢ, and Σ (1 − pᵢ) / pᵢ."""
        own, weights = np.maximum(found.own, 1e-300), weights / weights.mean()
        classes, terms = found.coefficients.shape
        df = (len(own) - terms) * (classes - 1)
        deviance, pearson = float(-2 * weights @ np.log(own)), float(weights @ (1 / own - 1))
        return cls(deviance, float(chdtrc(df, deviance)), pearson, float(chdtrc(df, pearson)), df)


@dataclass(frozen=True, eq=False)
class Classifier:
    """Gives each cell its likeliest class, as a position in `classes`.

    `observed`, `fitted` and `held_out` are such positions for the plots, and NaN where unknown. A class
    without plots is never predicted. Where a term is undefined, as the log of 0 is, the class is `open_land`.
    `errors` are the standard errors of the `coefficients`, and `candidates` the models that it was chosen from.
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
    errors: pd.DataFrame
    goodness: GoodnessOfFit
    candidates: pd.DataFrame = field(default_factory=pd.DataFrame)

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

    @property
    def right_side(self) -> str:
        return self.formula.text.partition("~")[2].strip()

    def coefficient_table(self) -> pd.DataFrame:
        """Each class against the first, with Wald's test of each coefficient (Næsset et al. 2013, Table 4)."""
        terms = pd.MultiIndex.from_product(
            [self.coefficients.index[1:], self.coefficients], names=["class", "term"]
        )
        value, se = (each.to_numpy()[1:].ravel() for each in (self.coefficients, self.errors))
        wald = (value / se) ** 2
        columns = {"coefficient": value, "se": se, "wald": wald, "p": chdtrc(1, wald)}
        return pd.DataFrame(columns, terms).reset_index().assign(against=self.coefficients.index[0])

    def summary(self) -> dict[str, Any]:
        return {
            "predictors": self.right_side,
            "candidates": len(self.candidates),
            "fit": asdict(self.goodness),
            "codes": {name: position + 1 for position, name in enumerate(self.classes)},
            "coefficients": self.coefficients.to_dict(orient="index"),
        }


def choose_classes(
    candidates: Sequence[str],
    plots: pd.DataFrame,
    observed: Sequence[str | None] | np.ndarray,
    *,
    classes: Sequence[str] = (),
    weights: np.ndarray | None = None,
    cluster: np.ndarray | None = None,
) -> Classifier:
    """Of the `candidates` for the predictors, that with the best held-out accuracy; of equals, the first.

    The winner's own accuracy flatters it. So a plot's held-out class is that of the candidate which does best
    on the plots of the other units.
    """
    options: dict[str, Any] = {"classes": classes, "weights": weights, "cluster": cluster}
    # Only what the chosen model warns of concerns the user.
    with muted() if len(candidates) > 1 else nullcontext():
        models = [fit_classes(each, plots, observed, **options) for each in candidates]
    held_out, truth = np.array([each.held_out for each in models]), models[0].observed
    weights = (np.ones(len(plots)) if weights is None else weights) * ~np.isnan(truth)
    filled = np.where(np.isnan(held_out), [[each.commonest] for each in models], held_out)
    right = (filled == truth) * weights / weights.sum()
    accuracy = right.sum(axis=1)
    best = int(accuracy.round(12).argmax())
    table = pd.DataFrame(
        {"predictors": each.right_side, "chosen": number == best, "accuracy": accuracy[number]}
        | asdict(each.goodness)
        for number, each in enumerate(models)
    )
    if len(models) == 1:
        return replace(models[0], candidates=table)
    unit = np.arange(len(plots)) if cluster is None else pd.factorize(cluster)[0]
    without = accuracy[:, None] - np.array([np.bincount(unit, each) for each in right])
    own = filled[without.round(12).argmax(axis=0)[unit], np.arange(len(plots))]
    chosen = fit_classes(candidates[best], plots, observed, **options)
    return replace(chosen, held_out=np.where(np.isnan(chosen.fitted), np.nan, own), candidates=table)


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
    columns, coefficients, found = _train(formula, names, complete[defined], source)
    errors = pd.DataFrame(found.errors, coefficients.index, coefficients.columns)
    goodness = GoodnessOfFit.of(found, complete[defined].weights)
    commonest = _commonest(complete, 0)
    open_plots, own = complete[~defined], np.empty(len(complete))
    own[defined] = found.held_out
    own[~defined] = [_commonest(open_plots[open_plots.units != unit], commonest) for unit in open_plots.units]
    by_row = np.where(codes < 0, np.nan, codes), np.empty(len(plots)), np.empty(len(plots))
    model = Classifier(
        formula,
        names,
        columns,
        coefficients,
        _commonest(open_plots, commonest),
        commonest,
        *by_row,
        errors,
        goodness,
    )
    model.fitted[:] = model.held_out[:] = model.evaluate(values)
    model.held_out[used] = own
    return model


def _train(
    formula: Formula, names: tuple[str, ...], plots: Observations, source: str
) -> tuple[tuple[Column, ...], pd.DataFrame, Multinomial]:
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
    return (
        columns,
        pd.DataFrame(found.coefficients, *labels),
        replace(found, held_out=present[found.held_out]),
    )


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
