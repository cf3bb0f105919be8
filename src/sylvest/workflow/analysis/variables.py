"""The variables of a survey: each one's field values, its model, and what that model says of the plots."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from sylvest.errors import InputError, Problems, listed, suggest, warn
from sylvest.io.tables import find_column
from sylvest.labels import label_positions
from sylvest.lidar.metrics.names import is_metric, parse_metric
from sylvest.models.fit import fit
from sylvest.models.fitting.field import name_rows, observe
from sylvest.models.formulas.formula import parse_formula
from sylvest.models.model import Model
from sylvest.models.stored import load_model
from sylvest.models.values import from_table
from sylvest.workflow.analysis.implausible import Plausible
from sylvest.workflow.analysis.training_plots import own_held_out

if TYPE_CHECKING:
    from sylvest.models.formulas.formula import Formula
    from sylvest.workflow.config.survey import Survey, VariableSection
    from sylvest.workflow.inputs.field_sample import FieldSample


class CellModel(Protocol):
    """What a run needs of a model."""

    @property
    def predictors(self) -> tuple[str, ...]: ...

    @property
    def categorical(self) -> tuple[str, ...]: ...

    def evaluate(self, arrays: Mapping[str, Any]) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Variable:
    """`on_plots` has a row for each plot: `observed`, and with a model `predicted` and what goes with it.

    Cells and plots with no predictors are given the `fallback`. A `baseline` is a second model of the same
    variable, from predictors that are known wall to wall.
    """

    name: str
    on_plots: pd.DataFrame
    unit: str = ""
    model: CellModel | None = None
    fallback: float = 0.0
    baseline: Variable | None = None
    variance: str = "loo"
    carbon_fraction: float | None = None
    plausible: Plausible = field(default_factory=Plausible)

    @property
    def measured(self) -> np.ndarray:
        return self.on_plots["observed"].notna().to_numpy()


def parametric(model: CellModel | None) -> Model | None:
    """The model, if it has coefficients, and so gradients and a covariance."""
    return model if isinstance(model, Model) and model.covariance is not None else None


def modelled(
    name: str,
    model: CellModel,
    sample: FieldSample,
    observed: np.ndarray,
    held_out: np.ndarray | None,
    *,
    fallback: float | None = None,
    unmapped: np.ndarray | bool = False,
) -> Variable:
    """A variable with a model. `held_out` is None where the model was fitted to other plots than these."""
    values = from_table(sample.plots, model.predictors, model.categorical, source=sample.source)
    values = values or {"": np.zeros(len(observed))}
    _check_classes(model, values, sample.source)
    predicted = np.where(unmapped, np.nan, np.asarray(model.evaluate(values), float))
    known = ~np.isnan(observed)
    if fallback is None:
        weights = None if sample.weights is None else sample.weights[known]
        fallback = float(np.average(observed[known], weights=weights))
    columns = {"observed": observed, "predicted": np.where(np.isnan(predicted), fallback, predicted)}
    if held_out is not None:
        columns["held_out"] = np.where(np.isnan(held_out + predicted), columns["predicted"], held_out)
    if (regression := parametric(model)) and (held_out is not None or sample.two_phase):
        columns |= {
            f"gradient_{j}": np.where(np.isnan(row + predicted), 0, row)
            for j, row in enumerate(regression.gradient(values))
        }
    on_plots = pd.DataFrame(columns).assign(has_predictors=~np.isnan(predicted))
    plausible = Plausible.of(observed, columns.get("held_out", columns["predicted"]))
    return Variable(name, on_plots, model=model, fallback=fallback, plausible=plausible)


def _check_classes(model: CellModel, values: Mapping[str, Any], source: str) -> None:
    """A ready model may know the zones by other names than this survey's layers give them."""
    if not isinstance(model, Model):
        return
    known = {name: set(labels) for name, labels in model.parts[-1].support.classes.items()}
    if model.by:
        known[model.by] = {part.stratum for part in model.parts if part.stratum}
    for name, labels in known.items():
        if labels and (label_positions(values[name].categories, labels) < 0).all():
            raise InputError(
                f"{source}: the model knows {name!r} as {listed(sorted(labels))}, but here it is "
                f"{listed(values[name].categories)}. Fit the model with these labels."
            )


def formulas_of(section: VariableSection) -> list[Formula]:
    """The formulas of a variable's model and of its baseline."""
    main = load_model(section.model).formula if section.model else section.parsed
    return [each for each in (main, section.baseline and parse_formula(section.baseline)) if each]


def predictors_of(section: VariableSection) -> dict[str, bool]:
    """Each predictor that a variable names, and whether it is a class."""
    if section.model:
        model = load_model(section.model)
        return {name: name in model.categorical for name in model.predictors}
    named = {name: name in each.categorical for each in formulas_of(section) for name in each.predictors}
    return named | ({section.by: True} if section.by else {})


def predictors_used(variables: Iterable[Variable]) -> list[str]:
    """Those that the fitted models kept, each once."""
    return list(dict.fromkeys(name for each in variables if each.model for name in each.model.predictors))


def check_variable(name: str, survey: Survey, plots: pd.DataFrame, source: str) -> None:
    """Refuse a field value that the plots lack, or a predictor that nothing provides, before any long work."""
    section, problems = survey.variables[name], Problems()
    observed = problems.attempt(observe, section.target, plots, source=source)
    if observed is not None and np.isnan(observed).all():
        problems.messages.append(f"{source}: no plot has a value of {section.target.text!r}. Fill them in.")
    for predictor in predictors_of(section):
        problems.attempt(_check_predictor, predictor, name, survey, plots, source)
    problems.refuse_any()


def _check_predictor(predictor: str, variable: str, survey: Survey, plots: pd.DataFrame, source: str) -> None:
    where, baseline = f"{survey.path.name}: [variables.{variable}]", survey.variables[variable].baseline
    everywhere = [
        *survey.rasters,
        *["stratum"] * bool(survey.strata),
        *(f"domain_{each}" for each in survey.domains),
    ]
    if predictor.casefold() in {column.casefold() for column in survey.field_columns}:
        raise InputError(
            f"{where}: {predictor!r} names both a predictor and a field value. Rename the column."
        )
    if predictor in everywhere:
        return
    if baseline and predictor in parse_formula(baseline).predictors:
        raise InputError(
            f"{where}: a `baseline` is known wall to wall, so {predictor!r} must be in [rasters]."
        )
    if (survey.lidar and is_metric(predictor)) or (
        survey.change and survey.change.provides(predictor, survey.rasters)
    ):
        return
    if not survey.plots.two_phase:
        raise InputError(f"{where} {_unknown(predictor, survey, everywhere)}")
    find_column(plots, predictor, source=source)


def fit_variable(name: str, section: VariableSection, sample: FieldSample) -> Variable:
    """Fit a variable's models to plots that carry their predictors."""
    formulas = formulas_of(section)
    target = section.target
    observed = observe(target, sample.plots, source=sample.source)
    report_unmeasured(sample, observed, target.text)
    if section.measured:
        variable = Variable(name, pd.DataFrame({"observed": observed}))
    elif section.model:
        model = load_model(section.model)
        variable = modelled(
            name, model, sample, observed, own_held_out(model, sample, observed), fallback=section.fallback
        )
    else:
        variable = _fitted(name, formulas[0], section, sample, observed, by=section.by, **section.fitting)
        if section.baseline:
            link = "identity" if formulas[1].transform else section.link
            variable = replace(
                variable, baseline=_fitted(name, formulas[1], section, sample, observed, link=link)
            )
    return replace(variable, **section.model_dump(include={"unit", "variance", "carbon_fraction"}))


def report_unmeasured(sample: FieldSample, observed: np.ndarray, response: str) -> None:
    if (unmeasured := np.isnan(observed)).any() and not sample.two_phase:
        warn(
            f"{sample.source}: {unmeasured.sum():,} of {len(observed):,} plots have no {response!r} "
            f"({name_rows(sample.plots, unmeasured)}). The estimates take them to be like the rest. "
            "If they are treeless, enter 0."
        )


def _fitted(
    name: str,
    formula: Formula,
    section: VariableSection,
    sample: FieldSample,
    observed: np.ndarray,
    **options: Any,
) -> Variable:
    # Plots outside the strips have no metrics by design, which calls for no warning from the fit.
    needed = [each for each in formula.predictors if each in sample.plots]
    used = ~np.isnan(observed) & sample.plots[needed].notna().all(axis=1).to_numpy()
    if not used.any():
        raise InputError(
            f"{sample.source}: no measured plot has all the predictors of {formula.text!r}. "
            "Check that the plots lie where the LiDAR and the rasters have data, and the CRS of each."
        )
    weights, cluster = (None if each is None else each[used] for each in (sample.weights, sample.cluster))
    model = fit(formula, sample.plots[used], weights=weights, cluster=cluster, **options)
    held_out = np.full(len(observed), np.nan)
    held_out[used] = model.held_out
    return modelled(name, model, sample, observed, held_out, fallback=section.fallback)


def _unknown(predictor: str, survey: Survey, known: Collection[str]) -> str:
    if is_metric(predictor):
        return f"names the metric {predictor!r}, but there is no [lidar]. Add it, or list it under [rasters]."
    hint = suggest(predictor, known)
    if survey.lidar and not hint.startswith("Did"):
        try:
            parse_metric(predictor)
        except InputError as error:
            return f"names an unknown predictor: {error} Other predictors go under [rasters]."
    return f"names the predictor {predictor!r}, which is not under [rasters]. {hint}"
