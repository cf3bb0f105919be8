"""All that an analysis found: its estimates, and the maps that can be drawn of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sylvest.errors import note
from sylvest.estimation.results import Inventory
from sylvest.io.outputs import safe_name
from sylvest.models.model import Model
from sylvest.models.values import CellModel
from sylvest.workflow.analysis.estimating import Analysis
from sylvest.workflow.analysis.stands import StandTables, estimate_stands
from sylvest.workflow.analysis.variables import Variable
from sylvest.workflow.inputs.opening import Inputs


@dataclass(frozen=True)
class Map:
    """One band, from a block's predictors. With a `legend` it holds the codes of classes, and NaN for none."""

    name: str
    kind: str
    variable: str
    compute: Callable[[Mapping[str, Any]], np.ndarray]
    unit: str = ""
    legend: Mapping[int, str] = field(default_factory=dict)
    path: str = ""  # where the user has named the file

    @property
    def file(self) -> str:
        return self.path or f"{safe_name(self.name)}.tif"

    def record(self) -> dict[str, Any]:
        described = {key: getattr(self, key) for key in ("file", "kind", "variable", "unit")}
        return described | {"legend": dict(self.legend)}


def variable_maps(variable: Variable, *, two_phase: bool = False) -> list[Map]:
    """A baseline maps the cells that the variable's own model cannot: those between strips, or under `two_phase` all."""
    name, unit, baseline = (
        variable.name,
        variable.unit,
        variable.baseline.model if variable.baseline else None,
    )
    if (model := baseline if two_phase else variable.model) is None:
        return []
    maps = model_maps(model, name, unit)
    if two_phase or baseline is None:
        return maps

    def filled(own: Map, second: Map) -> Map:
        def compute(values: Mapping[str, Any]) -> np.ndarray:
            found = own.compute(values)
            return np.where(np.isnan(found), second.compute(values), found)

        return replace(own, compute=compute)

    def source(values: Mapping[str, Any]) -> np.ndarray:
        return np.select([~np.isnan(each.evaluate(values)) for each in (model, baseline)], [1, 2], np.nan)

    legend = {1: "the strips' model", 2: "the baseline"}
    maps = [*map(filled, maps, model_maps(baseline, name, unit))]
    return [*maps, Map(f"{name}_source", "source", name, source, legend=legend)]


def model_maps(model: CellModel, name: str, unit: str = "") -> list[Map]:
    """The prediction, its error and where it extrapolates."""
    maps = [Map(name, "prediction", name, model.evaluate, unit)]
    if isinstance(model, Model):

        def outside(values: Mapping[str, Any]) -> np.ndarray:
            return np.where(np.isnan(model.evaluate(values)), np.nan, model.outside_range(values))

        legend = {0: "within the plots' range", 1: "outside the plots' range"}
        maps.append(Map(f"{name}_error", "error", name, model.prediction_error, unit))
        maps.append(Map(f"{name}_outside_range", "outside_range", name, outside, legend=legend))
    return maps


@dataclass(frozen=True, eq=False)
class Findings:
    """All that an analysis found. `tables` are further CSV files, and `record` further entries of run.json."""

    analysis: Analysis
    inventories: Mapping[str, Inventory]
    maps: Sequence[Map]
    units: Mapping[str, str]
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    record: Mapping[str, Any] = field(default_factory=dict)
    inputs: Sequence[object] = ()
    with_metrics: bool = True
    stands: StandTables | None = None
    classes: Sequence[str] = ()  # the variables that are shares of the classes of change
    pools: Mapping[str, Inventory] = field(default_factory=dict)

    @property
    def every_inventory(self) -> dict[str, Inventory]:
        return {**self.inventories, **self.pools}

    @cached_property
    def carbon(self) -> pd.DataFrame | None:
        """The rows of carbon.csv."""
        tables = [each.table.assign(unit=self.units[name]) for name, each in self.pools.items()]
        return pd.concat(tables, ignore_index=True).replace({"df": {np.inf: np.nan}}) if tables else None

    @cached_property
    def table(self) -> pd.DataFrame:
        return pd.concat([each.table for each in self.inventories.values()], ignore_index=True)


def with_stands(findings: Findings, inputs: Inputs, workers: int | None) -> Findings:
    if inputs.stands is None or (section := inputs.survey.stands) is None:
        return findings
    if findings.pools:
        note(
            "The stands get no pools of [carbon]. A variable's `carbon_fraction` gives them its carbon and CO2e."
        )
    stands = estimate_stands(inputs.stands, section, findings.analysis, findings.inventories, workers)
    return replace(findings, stands=stands, record={**findings.record, "stands": stands.record})
