"""Models of change between two dates, by the three approaches of Næsset et al. (2013)."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from sylvest.errors import InputError, listed, suggest, warn
from sylvest.io.sources import source_name
from sylvest.labels import label_positions
from sylvest.models.fit import fit
from sylvest.models.fitting.field import observe
from sylvest.models.formulas.dates import at_date, between_dates
from sylvest.models.formulas.expression import Expression
from sylvest.models.formulas.formula import Formula, parse_formula
from sylvest.models.model import Model
from sylvest.models.values import Floats, Values, as_classes, by_class, from_table, missing

APPROACHES = ("direct", "ratio", "difference")
CLASS = "change class"
"""The name under which a model with an equation for each class is given the class."""


@dataclass(frozen=True, eq=False)
class Step:
    """One of the models behind a change, and the `rows` of the plots that it was fitted to.

    A class that is divided further, as by forest class, has a step of its own `within` this one.
    """

    model: Model
    rows: np.ndarray
    within: Mapping[str, "Step"] = field(default_factory=dict)

    @property
    def models(self) -> list[Model]:
        return [self.model, *(each.model for each in self.within.values())]

    def evaluate(self, arrays: Values) -> Floats:
        predictions = self.model.evaluate(arrays)
        for name, step in self.within.items():
            predictions = np.where(
                _is_class(arrays, name).reshape(predictions.shape), step.evaluate(arrays), predictions
            )
        return predictions

    def summary(self) -> dict[str, Any]:
        return self.model.summary() | {
            "within": {name: each.model.summary() for name, each in self.within.items()}
        }

    def at_plots(self, values: Values, own_class: np.ndarray, *, held_out: bool) -> Floats:
        """A plot that is mapped to another class than its own meets an equation that never saw it."""
        predictions = self.model.evaluate(values).astype(np.float64)
        if held_out:
            seen = own_class[self.rows] | (self.model.by != CLASS)
            predictions[self.rows[seen]] = self.model.held_out[seen]
        for name, step in self.within.items():
            own = step.at_plots(values, own_class, held_out=held_out)
            predictions = np.where(_is_class(values, name), own, predictions)
        return predictions


def _is_class(values: Values, name: str) -> np.ndarray:
    return by_class(as_classes(values[CLASS]), {name: 1}, 0) == 1


@dataclass(frozen=True, eq=False)
class ChangeModel:
    """Predicts the second date less the first.

    `steps` are `change` (direct), `first` and `ratio` (ratio), or `first` and `second` (difference). The
    direct approach also has a `first` where some plots were measured once. `first` and `second` are the
    plots' values, and `values` their predictors and the classes that they were fitted in.
    """

    approach: str
    steps: Mapping[str, Step]
    max_ratio: float | Mapping[str, float]
    first: Floats
    second: Floats
    values: Values
    targets: tuple[Expression, ...] = ()  # the first and the second value

    @property
    def predictors(self) -> tuple[str, ...]:
        return tuple(
            dict.fromkeys(n for step in self.steps.values() for each in step.models for n in each.predictors)
        )

    @property
    def categorical(self) -> tuple[str, ...]:
        return tuple(
            dict.fromkeys(n for step in self.steps.values() for each in step.models for n in each.categorical)
        )

    def evaluate(self, arrays: Values) -> Floats:
        """The change of each cell. With an equation for each class, the arrays hold its class as `CLASS`."""
        needed = ["change"] if self.approach == "direct" else list(self.steps)
        return self._combined({name: self.steps[name].evaluate(arrays) for name in needed}, arrays)

    def at_plots(self, mapped: Any = None, *, held_out: bool) -> tuple[Floats, Floats]:
        """The plots' predicted change under their `mapped` classes, and their predicted first value, or 0."""
        values, own = dict(self.values), np.ones(len(self.first), bool)
        if CLASS in values:
            own = np.asarray(values[CLASS], object) == np.asarray(mapped, object)
            values[CLASS] = as_classes(mapped)
        found = {name: step.at_plots(values, own, held_out=held_out) for name, step in self.steps.items()}
        return self._combined(found, values), found.get("first", np.zeros(len(own)))

    def summary(self) -> dict[str, Any]:
        return {
            "approach": self.approach,
            **{name: step.summary() for name, step in self.steps.items()},
        }

    def _combined(self, found: Mapping[str, Floats], arrays: Values) -> Floats:
        if self.approach == "direct":
            return found["change"]
        if self.approach == "difference":
            return found["second"] - found["first"]
        cap: Any = self.max_ratio
        if isinstance(cap, Mapping):
            cap = by_class(as_classes(arrays[CLASS]), cap, np.inf).reshape(found["ratio"].shape)
        return found["first"] * (np.minimum(found["ratio"], cap, dtype=found["ratio"].dtype) - 1)


def change_formulas(formula: str, dated: Collection[str], approach: str) -> dict[str, Formula]:
    """The formula of each step, and of both dates. `dated` are the predictors that exist for each date."""
    if approach not in APPROACHES:
        raise InputError(f"There is no approach {approach!r}. {suggest(approach, APPROACHES)}")
    parsed = parse_formula(formula)
    if parsed.transform:
        raise InputError(
            f"{formula!r}: a model of change takes a plain response. Remove {parsed.transform}()."
        )
    if ending := [name for name in parsed.target.names if name.endswith(("_1", "_2", "_diff"))]:
        raise InputError(
            f"{formula!r}: write the response without a date. {ending[0].rpartition('_')[0]!r} stands for "
            "its columns that end in _1 and _2."
        )
    dated = {*dated, *parsed.target.names}
    texts = {"first": at_date(parsed, dated, 1), "second": at_date(parsed, dated, 2)}
    if approach != "difference":
        name, operator = ("change", "-") if approach == "direct" else ("ratio", "/")
        texts[name] = between_dates(parsed, dated, operator)
    return {name: parse_formula(text) for name, text in texts.items()}


def fit_change(
    formula: str,
    plots: pd.DataFrame,
    *,
    dated: Collection[str],
    approach: str = "direct",
    classes: Any = None,
    by: str | Mapping[str, str] | None = None,
    max_ratio: float | Mapping[str, float] | None = None,
    weights: np.ndarray | None = None,
    cluster: np.ndarray | None = None,
    **options: Any,
) -> ChangeModel:
    """Fit `agb ~ h + d` to plots with agb_1, agb_2, h_1, h_2, d_1 and d_2; by `classes`, if they are given.

    direct: the change is linear in the terms' differences.
    ratio: it is the first value times (ratio − 1), both multiplicative, the ratio in the terms' ratios.
    difference: it is the difference of two multiplicative models. `options` go to `fit`.
    `by` names a column that divides the equations further: those of all classes, or by class those of some.
    """
    formulas, source = change_formulas(formula, dated, approach), source_name(plots, "the plots")
    first, second = (observe(formulas[date].target, plots, source=source) for date in ("first", "second"))
    names = {"direct": ["change"], "ratio": ["first", "ratio"], "difference": ["first", "second"]}[approach]
    if approach == "direct" and (np.isnan(first) != np.isnan(second)).any():
        names = [*names, "first"]
    values: dict[str, Any] = {} if classes is None else {CLASS: as_classes(classes)}
    table = plots if classes is None else plots.assign(**{CLASS: np.asarray(values[CLASS], object)})
    undivided, divided = _divisions(by, values.get(CLASS))
    dividers = [*filter(None, [undivided]), *divided.values()]
    values |= from_table(plots, dividers, dividers, source=source)
    link = "identity" if approach == "direct" else "multiplicative"

    def fitted(own: Formula, rows: np.ndarray, by: str | None) -> Step:
        design: Any = {k: v[rows] for k, v in (("weights", weights), ("cluster", cluster)) if v is not None}
        return Step(fit(own, table.iloc[rows], link=link, by=by, **design, **options), rows)

    steps = {}
    for name in names:
        own, groups = formulas[name], undivided if classes is None or names == ["change", name] else CLASS
        values |= from_table(plots, own.predictors, own.categorical, source=source)
        lacking = missing(values, [*own.predictors, *([groups] if groups else []), *dividers], len(plots))
        rows = np.flatnonzero(~lacking & ~np.isnan(observe(own.target, plots, source=source)))
        if not rows.size:
            raise InputError(
                f"{source}: no plot has all that {own.text!r} needs. If no plot was measured at both dates, "
                'use approach = "difference", without classes.'
            )
        step = fitted(own, rows, groups)
        # A class with too few plots for one equation has been warned of, and is not divided.
        within = {
            part.stratum: fitted(own, rows[_is_class(values, part.stratum)[rows]], divided[part.stratum])
            for part in step.model.parts
            if groups == CLASS and part.stratum and part.stratum in divided
        }
        steps[name] = Step(step.model, rows, within)
    caps = check_caps(max_ratio, approach)
    if isinstance(caps, Mapping):
        known = values[CLASS].categories if CLASS in values else ()
        if not len(known):
            raise InputError("`max_ratio` is given by class, but there are no classes. Give one number.")
        if unknown := [name for name in caps if label_positions([name], known)[0] < 0]:
            warn(f"`max_ratio` names {listed(unknown)}, which no plot is. {suggest(unknown[0], known)}")
    return ChangeModel(
        approach,
        steps,
        caps,
        first,
        second,
        values or {"": first},
        (formulas["first"].target, formulas["second"].target),
    )


def _divisions(
    by: str | Mapping[str, str] | None, classes: pd.Categorical | None
) -> tuple[str | None, dict[str, str]]:
    """The column that divides all plots where there are no classes, and that which divides each class."""
    if classes is None:
        if isinstance(by, Mapping):
            raise InputError("`by` is given by class, but there are no classes. Give one name.")
        return by, {}
    known = classes.categories
    if not isinstance(by, Mapping):
        return None, dict.fromkeys(known, by) if by else {}
    places = dict(zip(by, label_positions(list(by), known), strict=True))
    if unknown := [name for name, place in places.items() if place < 0]:
        warn(f"`by` names the class {listed(unknown)}, which no plot is. {suggest(unknown[0], known)}")
    return None, {known[place]: by[name] for name, place in places.items() if place >= 0}


def check_caps(max_ratio: Any, approach: str) -> float | Mapping[str, float]:
    if max_ratio is None:
        return np.inf
    if approach != "ratio":
        raise InputError(f"`max_ratio` belongs to the ratio approach, not to {approach!r}. Remove it.")
    caps = max_ratio.values() if isinstance(max_ratio, Mapping) else [max_ratio]
    if not all(isinstance(cap, int | float) and cap > 0 for cap in caps):
        raise InputError(
            "`max_ratio` must be a number above 0, or one for each class. At 1, no cell can gain."
        )
    return max_ratio
