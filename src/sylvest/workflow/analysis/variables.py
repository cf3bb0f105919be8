"""The variables of a survey: each one's field values, its model, and what that model says of the plots."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from sylvest.errors import InputError, listed, warn
from sylvest.estimation.change import allowing_for_rare_errors
from sylvest.estimation.core.plot_errors import PlotErrors, Summand
from sylvest.estimation.results import Inventory
from sylvest.io.metric_settings import MetricSettings
from sylvest.labels import label_positions
from sylvest.metric_names import further_metrics
from sylvest.models.fit import fit
from sylvest.models.fitting.field import name_rows, observe
from sylvest.models.formulas.formula import Formula
from sylvest.models.model import Model
from sylvest.models.plot_predictions import CellFunction, predict_plots
from sylvest.models.stored import load_model
from sylvest.models.training_plots import own_held_out
from sylvest.models.values import CellModel, from_table, take
from sylvest.progress import progress
from sylvest.workflow.analysis.implausible import Plausible
from sylvest.workflow.config.variables import VariableSection
from sylvest.workflow.inputs.field_sample import FieldSample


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
    rare_error: float | None = None  # by how much a plot is wrong if a map of classes has it wrong
    is_change: bool = False
    at_stake: np.ndarray | None = None  # of a net change: what each plot held at the first date
    errors: PlotErrors | None = None  # of the plots' values, where trees gave them

    @property
    def measured(self) -> np.ndarray:
        return self.on_plots["observed"].notna().to_numpy()

    @property
    def usable(self) -> np.ndarray:
        """The plots that show a residual."""
        return self.measured & np.asarray(self.on_plots.get("has_predictors", True))

    @property
    def relative_error(self) -> float:
        """What the errors that all plots share add to any mean, as a share of it."""
        return self.errors.relative(self.on_plots["observed"].to_numpy()) if self.errors else 0.0

    def filled(self) -> CellModel | None:
        """Its model, with the fallback where that has no prediction."""
        if (model := self.model) is None:
            return None
        return CellFunction(
            model.predictors,
            model.categorical,
            lambda cells: np.nan_to_num(model.evaluate(cells), nan=self.fallback),
        )

    def widened(self, found: Inventory, plots: np.ndarray | slice = slice(None)) -> Inventory:
        """Its estimates, with the trees' errors and what few plots can miss. `plots` has each row's plot."""
        if self.errors:
            observed = self.on_plots["observed"].to_numpy()
            found = found.with_plot_errors(Summand(observed[plots], self.errors[plots]))
        if self.is_change:
            found = found.as_change(None if self.at_stake is None else self.at_stake[plots])
        return found if self.rare_error is None else allowing_for_rare_errors(found, self.rare_error)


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
    measured = ~np.isnan(observed)
    if fallback is None:
        weights = None if sample.weights is None else sample.weights[measured]
        fallback = float(np.average(observed[measured], weights=weights))
    found, known = predict_plots(
        model, values, held_out, fallback=fallback, unmapped=unmapped, with_gradients=sample.two_phase
    )
    columns = found.columns()
    on_plots = pd.DataFrame({"observed": observed, **columns, "has_predictors": known})
    plausible = Plausible.of(observed, columns.get("held_out", columns["predicted"]))
    return over_pixels(Variable(name, on_plots, model=model, fallback=fallback, plausible=plausible), sample)


def over_pixels(variable: Variable, sample: FieldSample) -> Variable:
    """With each plot's prediction as the mean of its pixels' predictions, in place of that of their mean.

    A plot averages several pixels where a cell has one. A curved model or a map of classes then predicts plots
    unlike cells on average, and the plots' correction would leave that as a bias, however many they are.
    A regressor that has seen the plots is left alone, as it has no held-out predictions of their pixels.
    """
    model, on_plots = variable.filled(), variable.on_plots
    is_flexible = isinstance(variable.model, Model) and variable.model.covariance is None
    pixels = {
        name: sample.pixels[name] for name in (model.predictors if model else ()) if name in sample.pixels
    }
    if model is None or not pixels or (is_flexible and "held_out" in on_plots):
        return variable
    shape = next(iter(pixels.values())).shape
    values = from_table(sample.plots, model.predictors, model.categorical, source=sample.source)
    values = take(values, np.tile(np.arange(shape[1]), shape[0]))
    values |= {name: each.ravel() for name, each in pixels.items()}
    predicted = np.asarray(model.evaluate(values), float).reshape(shape)
    gap = (predicted[1:] - predicted[0]).mean(axis=0) * on_plots["has_predictors"].to_numpy()
    moved = {key: on_plots[key] + gap for key in on_plots.filter(["predicted", "held_out"])}
    return replace(variable, on_plots=on_plots.assign(**moved))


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


def predictors_used(variables: Iterable[Variable]) -> list[str]:
    """Those that the fitted models kept, each once."""
    return list(dict.fromkeys(name for each in variables if each.model for name in each.model.predictors))


@progress("Fitting models")
def fit_variable(name: str, section: VariableSection, sample: FieldSample) -> Variable:
    """Fit a variable's models to plots that carry their predictors."""
    formulas = section.formulas
    target = section.target
    observed = observe(target, sample.plots, source=sample.source)
    report_unmeasured(sample, observed, target.text)
    if section.measured:
        variable = Variable(name, pd.DataFrame({"observed": observed}))
    elif section.model:
        model = load_model(section.model)
        for settings in _metric_settings(model, sample):
            model.check_metrics(settings, f"[variables.{name}]")
        held_out = own_held_out(model, sample.plots, observed, sample.source)
        variable = modelled(name, model, sample, observed, held_out, fallback=section.fallback)
    else:
        options = section.fitting | {"by": section.by, "together": section.together}
        variable = _fitted(name, formulas[0], section, sample, observed, **options)
        if section.baseline:
            link = "identity" if formulas[1].transform else section.link
            second = _fitted(name, formulas[1], section, sample, observed, link=link, fit_to=section.fit_to)
            variable = replace(variable, baseline=second)
    return replace(
        variable,
        errors=sample.errors_of(target),
        **section.model_dump(include={"unit", "variance", "carbon_fraction"}),
    )


def _metric_settings(model: Model, sample: FieldSample) -> list[MetricSettings]:
    known = sample.metric_settings
    return list(dict.fromkeys(known[name] for name in model.predictors if name in known))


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
            + " Plots outside the area may give their predictors as columns."
            * bool(sample.elsewhere.any())
        )
    weights, cluster = (None if each is None else each[used] for each in (sample.weights, sample.cluster))
    model = fit(formula, sample.plots[used], weights=weights, cluster=cluster, **options)
    model = replace(model, metric_settings=next(iter(_metric_settings(model, sample)), model.metric_settings))
    foreign = further_metrics(name for name in model.predictors if name not in sample.metric_settings)
    model = replace(model, cell_size=sample.cell_size, foreign=foreign)
    held_out = np.full(len(observed), np.nan)
    held_out[used] = model.held_out
    return modelled(name, model, sample, observed, held_out, fallback=section.fallback)
