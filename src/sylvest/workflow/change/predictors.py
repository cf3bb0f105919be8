"""The predictors of two dates on one grid, with their differences and ratios."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sylvest.frame.grid import CellSource, Window
from sylvest.lidar.reading.catalog import Catalog
from sylvest.lidar.scan import Scan
from sylvest.workflow.change.flights import COMPARED, compare_ground
from sylvest.workflow.config.change import ENDINGS
from sylvest.workflow.config.survey_file import SurveyFile
from sylvest.workflow.inputs.field_sample import FieldSample
from sylvest.workflow.inputs.opening import Inputs
from sylvest.workflow.inputs.predictors import RasterPredictors
from sylvest.workflow.inputs.reading import Machine, scan_points, with_metric_settings


@dataclass(frozen=True)
class TwoDates:
    """Each name of the `flights` as x_1 and x_2, the `rasters`, and x_diff and x_ratio of each of `compared`."""

    flights: Sequence[CellSource]
    rasters: CellSource
    compared: Sequence[str]

    @property
    def names(self) -> tuple[str, ...]:
        dated = [f"{name}_{ending}" for name in self.compared for ending in ENDINGS]
        return tuple(dict.fromkeys([*dated, *self.rasters.names]))

    def read(self, window: Window) -> dict[str, np.ndarray]:
        return self.joined([flight.read(window) for flight in self.flights], self.rasters.read(window))

    def joined(self, flights: Sequence[Any], rasters: Any) -> dict[str, np.ndarray]:
        """From the values by name of each flight and of the rasters, on cells or on plots."""
        own = {name: np.asarray(rasters[name]) for name in rasters}
        values = {
            f"{name}_{n}": np.asarray(each[name]) for n, each in enumerate(flights, 1) for name in each
        } | own
        for name in self.compared:
            values |= compare(name, values[f"{name}_1"], values[f"{name}_2"])
        return values | own


def compare(name: str, first: np.ndarray, second: np.ndarray) -> dict[str, np.ndarray]:
    """Land that is open at both dates has the ratio 1. What has grown from 0 has none.

    >>> compare("h", np.array([10.0, 0.0, 0.0]), np.array([5.0, 0.0, 3.0]))
    {'h_diff': array([-5.,  0.,  3.]), 'h_ratio': array([0.5, 1. , nan])}
    """
    with np.errstate(all="ignore"):
        ratio = np.where(first == second, 1, second / np.where(first == 0, np.nan, first))
    return {f"{name}_diff": second - first, f"{name}_ratio": ratio}


def named_predictors(survey: SurveyFile) -> dict[str, bool]:
    """Each predictor that the survey names, with its date, and whether it is a class."""
    assert survey.change is not None
    formulas = [each for section in survey.change.formulas(survey.rasters).values() for each in section]
    named = {name: name in each.categorical for each in formulas for name in each.predictors}
    return named | {
        name: kind for each in survey.variables.values() for name, kind in each.predictors.items()
    }


def read_two_dates(
    inputs: Inputs, second: Catalog | None, machine: Machine
) -> tuple[TwoDates, FieldSample, dict[str, Any]]:
    """The predictors on cells, the plots with theirs, and what run.json says of the flights."""
    survey, named = inputs.survey, named_predictors(inputs.survey)
    assert survey.change is not None
    stems = dict.fromkeys(
        name.rpartition("_")[0] for name in named if survey.change.provides(name, survey.rasters)
    )
    from_rasters = [name for name in stems if f"{name}_1" in survey.rasters and f"{name}_2" in survey.rasters]
    metrics = [name for name in dict.fromkeys([*stems, *COMPARED]) if second and name not in from_rasters]
    rasters = RasterPredictors(inputs.frame.grid, inputs.rasters, {name for name in named if named[name]})
    scans, record = _scan_both(inputs, second, metrics, machine) if second else ([], {})
    source = TwoDates(scans, rasters, [*metrics, *from_rasters])
    on_plots = source.joined([each.plots for each in scans], rasters.on_plots(inputs.sample))
    columns = pd.DataFrame({name: on_plots[name] for name in source.names}, index=inputs.sample.plots.index)
    pixels = rasters.under_plots(inputs.sample)
    for name in from_rasters:
        if f"{name}_1" in pixels or f"{name}_2" in pixels:
            dates = (pixels.get(key, on_plots[key]) for key in (f"{name}_1", f"{name}_2"))
            pixels = compare(name, *dates) | pixels
    sample = replace(inputs.sample, pixels=pixels).with_columns(columns)
    return source, with_metric_settings(sample, inputs, named), record


def _scan_both(
    inputs: Inputs, second: Catalog, metrics: Sequence[str], machine: Machine
) -> tuple[list[Scan], dict[str, Any]]:
    lidar, change = inputs.survey.lidar, inputs.survey.change
    assert lidar and change and inputs.catalog
    catalogs, settings = [inputs.catalog, second], [lidar.settings()] * 2
    base, other = (1, 0) if change.terrain == "second" else (0, 1)
    scans = {base: scan_points(inputs, catalogs[base], settings[base], metrics, machine)}
    # Normalised clouds have no terrain to share, and a terrain model is shared already.
    is_shared = change.terrain != "own" and scans[base].heights in ("ground_classes", "classified_ground")
    if is_shared:
        settings[other] = replace(settings[other], ground_from=catalogs[base])
    record = {"terrain": change.terrain if is_shared else "model" if settings[0].terrain_model else "own"}
    offsets = {} if record["terrain"] == "own" else compare_ground(inputs, catalogs, settings, machine)
    scans[other] = scan_points(inputs, catalogs[other], settings[other], metrics, machine)
    flights = [scans[0].record(), scans[1].record()]
    return [scans[0], scans[1]], {**record, **offsets, "flights": flights}
