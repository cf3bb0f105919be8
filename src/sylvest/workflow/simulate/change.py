"""A survey of two dates as the simulation takes it. Each sample is fitted and estimated as a run does it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from sylvest.errors import InputError, muted
from sylvest.estimation.core.design import RANDOM
from sylvest.estimation.core.intervals import CONFIDENCE
from sylvest.estimation.core.predictions import PlotPredictions
from sylvest.estimation.results import Inventory
from sylvest.models.change import CLASS
from sylvest.simulation.design import Design, Plots
from sylvest.simulation.populations.change import (
    ChangePopulation,
    ChangePopulationModel,
    MappedChange,
    MappedClasses,
)
from sylvest.simulation.populations.model import PopulationModel
from sylvest.simulation.study import Study
from sylvest.simulation.trial import Figures, Procedure, Trial
from sylvest.workflow.analysis.estimating import Analysis
from sylvest.workflow.analysis.variables import Variable
from sylvest.workflow.change.estimating import Fitted, fit_section
from sylvest.workflow.config.change import ChangeSection
from sylvest.workflow.inputs.field_sample import FieldSample
from sylvest.workflow.simulate.replica import RESPONSE, Lattice, design_of, population_model_of

_OBSERVED = "observed class"


@dataclass(frozen=True, eq=False)
class ChangeTrial:
    """One sample for all the variables of a [change] `section`, as they share their models."""

    population: ChangePopulation
    design: Design
    section: ChangeSection
    rasters: Sequence[str]
    estimators: Sequence[str]
    confidence: float = CONFIDENCE

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        """As a Trial, with the variables one after another."""
        try:
            found = self.figures(rng)
        except InputError:
            found = {}
        return np.hstack([trial.judged(found.get(name)) for name, trial in self.trials.items()])

    @cached_property
    def trials(self) -> dict[str, Trial]:
        """Of each class's share, each net change, and its part in each class."""
        population, procedure = self.population, Procedure(estimators=self.estimators)
        truths = classes = population.indicators()
        for name, (first, second) in population.dates.items():
            parts = {f"{name}_change_{each}": (second - first) * own for each, own in classes.items()}
            truths = truths | {f"{name}_change": second - first} | parts
        return {
            name: Trial(replace(population.cells, values=values), self.design, procedure)
            for name, values in truths.items()
        }

    def figures(self, rng: np.random.Generator) -> dict[str, Figures]:
        drawn, found = next(iter(self.trials.values())).draw(rng), {}
        with muted():
            fitted = fit_section(self._section, self._measured(drawn.plots), self.rasters)
        for variable in (each for each in fitted.variables() if each.name in self.trials):
            at_plots = PlotPredictions(*variable.on_plots[["predicted", "held_out"]].to_numpy().T)
            data = self.trials[variable.name].data_of(drawn, variable.filled(), at_plots)
            found[variable.name] = Figures.of(
                variable.widened(
                    Inventory.of(data, estimators=self.estimators).with_confidence(self.confidence)
                )
            )
        return found

    @cached_property
    def _section(self) -> ChangeSection:
        """The population holds classes and responses, not the columns that they were worked out from."""
        classes = self.section.classes and self.section.classes.model_copy(update={"column": _OBSERVED})
        variables = {
            name: each.model_copy(update={"formula": f"{RESPONSE}{n} ~ {each.formula.partition('~')[2]}"})
            for n, (name, each) in enumerate(self.section.variables.items())
        }
        return self.section.model_copy(update={"classes": classes, "variables": variables})

    def _measured(self, plots: Plots) -> FieldSample:
        population, cells = self.population, plots.cells
        columns = population.cells.columns(cells)
        if population.classes is not None:
            columns[_OBSERVED] = np.asarray(population.classes[cells])
        for n, (first, second) in enumerate(population.dates.values()):
            columns |= {f"{RESPONSE}{n}_1": first[cells], f"{RESPONSE}{n}_2": second[cells]}
        table, inside = GeoDataFrame(columns), np.ones(len(cells), bool)
        return FieldSample(table, table[:0], inside, None, pd.DataFrame(dict(plots.columns)), RANDOM)


def change_study(analysis: Analysis, fitted: Fitted, lattice: Lattice, estimators: Sequence[str]) -> Study:
    """The survey's design and models, repeated on populations like its own."""
    if any(change.measured_once.any() for change in fitted.changes.values()):
        raise InputError("some plots were measured at one date only, which a simulation cannot repeat.")
    section, rasters = fitted.section, fitted.rasters
    leading = next((each.net() for each in fitted.changes.values()), None) or fitted.variables()[0]
    names = [name for part in section.formulas(rasters).values() for each in part for name in each.predictors]
    model = _population_model(fitted, population_model_of(analysis, leading, lattice, names), leading)
    design = design_of(analysis, leading, lattice, names)

    def trial(rng: np.random.Generator) -> ChangeTrial:
        return ChangeTrial(model.population(rng), design, section, rasters, estimators, analysis.confidence)

    first = trial(np.random.default_rng(0))
    design.check(first.population.cells)
    labels = [each.estimates().assign(variable=name) for name, each in first.trials.items()]
    return Study(pd.concat(labels, ignore_index=True), trial)


def _population_model(fitted: Fitted, cells: PopulationModel, leading: Variable) -> ChangePopulationModel:
    """`cells` has the records of all predictors, and the residuals of the `leading` variable."""
    used, classes, records = leading.usable, fitted.classes, cells.records
    mapped = {CLASS: classes.labels(classes.codes(records))} if classes else {}
    changes = {}
    for name, change in fitted.changes.items():
        model, on_plots = change.model, change.on_plots
        first = model.steps["first"].model.evaluate({**records, **mapped}) if "first" in model.steps else 0
        changes[name] = MappedChange(
            first=np.nan_to_num(first * np.ones(len(cells.predicted))),
            change=np.nan_to_num(change.values(records), nan=change.fallback),
            first_errors=(model.first - change.baseline)[used],
            change_errors=(on_plots["observed"] - on_plots["held_out"]).to_numpy()[used],
            is_amount=bool(np.nanmin([model.first, model.second]) >= 0),
        )
    if classes is None:
        return ChangePopulationModel(cells, changes)
    observed = classes.labels(classes.classifier.observed)[used]
    return ChangePopulationModel(
        cells, changes, MappedClasses(mapped[CLASS].codes, classes.used[used], observed)
    )
