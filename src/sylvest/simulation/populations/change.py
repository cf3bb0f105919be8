"""Populations of two dates. A cell takes its class and all its residuals from one plot, so they agree."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass

import numpy as np
import pandas as pd

from sylvest.errors import InputError
from sylvest.simulation.populations.model import PopulationModel, Residuals
from sylvest.simulation.populations.population import Population


@dataclass(frozen=True, eq=False)
class ChangePopulation:
    """The `cells` with their predictors, each variable's values at both `dates`, and any true `classes`."""

    cells: Population
    dates: Mapping[str, tuple[np.ndarray, np.ndarray]]
    classes: pd.Categorical | None = None

    def indicators(self) -> dict[str, np.ndarray]:
        if self.classes is None:
            return {}
        return {name: 1.0 * (self.classes == name) for name in self.classes.categories}


@dataclass(frozen=True, eq=False)
class MappedChange:
    """One variable's predictions for each record, and their errors on each plot."""

    first: np.ndarray
    change: np.ndarray
    first_errors: np.ndarray
    change_errors: np.ndarray
    is_amount: bool  # never below 0

    def dates(self, record: np.ndarray, donor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first = self.first[record] + self.first_errors[donor]
        change = self.change[record] + self.change_errors[donor]
        if self.is_amount:  # the first date gives way, so that the change keeps the plot's error
            first = np.maximum(first, np.maximum(-change, 0))
        return first, first + change


@dataclass(frozen=True, eq=False)
class MappedClasses:
    """The code of each record's and each plot's class on the map, and the plots' `observed` ones."""

    of_records: np.ndarray
    of_plots: np.ndarray
    observed: pd.Categorical


@dataclass(frozen=True, eq=False)
class ChangePopulationModel:
    """The map and the residuals of `leading` say which plot lends to a cell, among those of its mapped class."""

    leading: PopulationModel
    changes: Mapping[str, MappedChange]
    classes: MappedClasses | None = None

    def population(self, rng: np.random.Generator) -> ChangePopulation:
        model, classes = self.leading, self.classes
        record, scores = model.draw(rng)
        complete = np.isfinite(sum(each.change_errors for each in self.changes.values()))
        complete = complete & (
            ~classes.observed.isna() if classes else np.ones(len(model.residuals.cells), bool)
        )
        if not complete.any():
            raise InputError("no plot has all the values and the class of the change.")
        mapped, donor = classes.of_records[record] if classes else 0 * record, np.empty_like(record)
        for code in np.unique(mapped):
            alike = complete & (classes.of_plots == code) if classes else complete
            cells, plots = mapped == code, np.flatnonzero(alike if alike.any() else complete)
            own = Residuals(*(each[plots] for each in astuple(model.residuals)))
            donor[cells] = plots[
                own.donors(model.predicted[record[cells]], model.stratum[cells], scores[cells])
            ]
        return ChangePopulation(
            Population(model.layout, model.response, np.zeros(len(record)), model.records, record),
            {name: each.dates(record, donor) for name, each in self.changes.items()},
            classes.observed[donor] if classes else None,
        )
