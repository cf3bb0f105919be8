"""The analyses of several dates as one, whose variables and predictors end in their date's name."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from sylvest.estimation.core.tally import Tally
from sylvest.estimation.inventory import Baseline
from sylvest.frame.grid import CellSource, Window
from sylvest.models.model import Model
from sylvest.models.plot_predictions import CellFunction
from sylvest.models.values import Floats, Values
from sylvest.workflow.analysis.estimating import Analysis
from sylvest.workflow.analysis.tallying import Tallied
from sylvest.workflow.analysis.variables import Variable
from sylvest.workflow.inputs.dates import every_date, plot_numbers

T = TypeVar("T")


@dataclass(frozen=True)
class DatedPredictors:
    """The predictors of each date, as `h_p90_2020`."""

    sources: Mapping[str, CellSource]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"{name}_{date}" for date, source in self.sources.items() for name in source.names)

    def read(self, window: Window) -> dict[str, np.ndarray]:
        read = {date: source.read(window) for date, source in self.sources.items()}
        return {f"{name}_{date}": values for date, own in read.items() for name, values in own.items()}


def _of_date(date: str, predictors: CellSource, compute: Callable[[Any], T]) -> Callable[[Any], T]:
    """A function of one date's predictors, as one of the predictors of all dates."""
    dated = {name: f"{name}_{date}" for name in predictors.names}
    return lambda cells: compute(
        {**cells, **{name: cells[key] for name, key in dated.items() if key in cells}}
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DatedModel(Model):
    """A date's model, for cells that hold the predictors of all dates."""

    undated: Model
    date: str
    source: CellSource

    @cached_property
    def predictors(self) -> tuple[str, ...]:
        return self._dated(self.undated.predictors)

    @cached_property
    def categorical(self) -> tuple[str, ...]:
        return self._dated(self.undated.categorical)

    def evaluate(self, arrays: Values) -> Floats:
        return _of_date(self.date, self.source, self.undated.evaluate)(arrays)

    def linearise_by_row(self, arrays: Values) -> tuple[Floats, Iterator[Floats]]:
        return _of_date(self.date, self.source, self.undated.linearise_by_row)(arrays)

    def prediction_error(self, data: Any) -> Any:
        return _of_date(self.date, self.source, self.undated.prediction_error)(data)

    def outside_range(self, data: Any) -> Any:
        return _of_date(self.date, self.source, self.undated.outside_range)(data)

    def _dated(self, names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(f"{name}_{self.date}" if name in self.source.names else name for name in names)


@dataclass(frozen=True, eq=False)
class DatedAnalysis(Analysis):
    """Its sample has the plots of all `dates`, each once, and `numbers` has each date's rows in that.

    That sample is for showing: a date's weights and variances are those of its own analysis.
    """

    dates: Mapping[str, Analysis]
    numbers: Mapping[str, np.ndarray]

    @classmethod
    def of(cls, dates: Mapping[str, Analysis]) -> DatedAnalysis:
        first, samples = next(iter(dates.values())), {date: each.sample for date, each in dates.items()}
        numbers = plot_numbers(samples)
        sample = every_date(samples, numbers, list(first.frame.layers))
        variables = {
            name: _among_all(variable, date, own.predictors, numbers[date], len(sample.plots))
            for date, own in dates.items()
            for name, variable in own.variables.items()
        }
        return cls(
            frame=first.frame,
            predictors=DatedPredictors({date: each.predictors for date, each in dates.items()}),
            sample=sample,
            variables=variables,
            sizes=first.sizes,
            tallied={name: each for own in dates.values() for name, each in own.tallied.items()},
            confidence=first.confidence,
            dates=dates,
            numbers=numbers,
        )

    def with_change(self, name: str, before: str, after: str) -> DatedAnalysis:
        """With the change between two of its variables, for maps and stands. The stocks give its estimates."""
        old, new = self.tallied[before], self.tallied[after]
        wall = old.baseline and new.baseline and _difference(old.baseline.wall, new.baseline.wall)
        tallied = Tallied(
            old.tally and new.tally and _difference(old.tally, new.tally),
            Baseline(wall=wall) if wall else None,
        )
        change = _change(name, self.variables[before], self.variables[after])
        return replace(
            self, variables={**self.variables, name: change}, tallied={**self.tallied, name: tallied}
        )

    @property
    def tallies(self) -> dict[str, Tally]:
        return {name: tally for own in self.dates.values() for name, tally in own.tallies.items()}

    @property
    def models(self) -> dict[str, Model]:
        return {name: model for own in self.dates.values() for name, model in own.models.items()}

    def measured_rows(self, name: str, plots: np.ndarray | None = None) -> pd.DataFrame:
        for date, own in self.dates.items():
            if name in own.variables:
                rows = own.measured_rows(name, None if plots is None else plots[self.numbers[date]])
                return rows.assign(plot=self.numbers[date][rows["plot"]])
        return super().measured_rows(name, plots)


def _among_all(
    variable: Variable, date: str, predictors: CellSource, rows: np.ndarray, count: int
) -> Variable:
    on_plots = variable.on_plots.set_axis(rows).reindex(range(count))
    if variable.errors:
        # Other dates' plots have no value here, so the errors that they borrow are never read.
        variable = replace(variable, errors=variable.errors[pd.Index(rows).get_indexer(range(count))])
    if not isinstance(model := variable.model, Model):
        return replace(variable, on_plots=on_plots)
    own = {each.name: getattr(model, each.name) for each in fields(model)}
    return replace(
        variable,
        on_plots=on_plots.assign(has_predictors=on_plots["has_predictors"].eq(True)),
        model=DatedModel(**own, undated=model, date=date, source=predictors),
        baseline=variable.baseline and _among_all(variable.baseline, date, predictors, rows, count),
    )


def _difference(before: Tally, after: Tally) -> Tally:
    table = after.table[[*after.keys, "cells"]]
    return Tally(table.assign(prediction_sum=after.table["prediction_sum"] - before.table["prediction_sum"]))


def _change(name: str, before: Variable, after: Variable) -> Variable:
    """The difference of two dates' predictions, with its residuals on the plots that have both."""
    columns = [
        key
        for key in ("observed", "predicted", "held_out")
        if key in before.on_plots and key in after.on_plots
    ]
    on_plots, layer = after.on_plots[columns] - before.on_plots[columns], None
    if (old := before.model) and (new := after.model):
        on_plots["has_predictors"] = before.on_plots["has_predictors"] & after.on_plots["has_predictors"]
        layer = CellFunction(
            tuple(dict.fromkeys(old.predictors + new.predictors)),
            tuple(dict.fromkeys(old.categorical + new.categorical)),
            lambda cells: new.evaluate(cells) - old.evaluate(cells),
        )
    return Variable(
        name,
        on_plots,
        before.unit,
        layer,
        after.fallback - before.fallback,
        before.baseline and after.baseline and _change(name, before.baseline, after.baseline),
        variance=before.variance,
        is_change=True,
        at_stake=before.on_plots["observed"].to_numpy(),
        errors=after.errors and before.errors and after.errors + before.errors * -1.0,
    )
