"""Every variable's estimate in every stand: one more pass over the cells, and the tables that come of it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from sylvest.errors import InputError, warn
from sylvest.estimation.builder import StandRows, survey_data
from sylvest.estimation.core.predictions import PlotPredictions
from sylvest.estimation.core.reporting_units import Location, ReportingUnits
from sylvest.estimation.core.sample import SampleRows
from sylvest.estimation.core.scores import quotient
from sylvest.estimation.core.stand_layout import StandLayout
from sylvest.estimation.data import InStands
from sylvest.estimation.mixed.averaging import LEAST_DF
from sylvest.estimation.results import Inventory
from sylvest.estimation.rows import joined
from sylvest.estimation.stands import StandEstimates, estimator_for
from sylvest.io.stands import StandLayer
from sylvest.progress import progress
from sylvest.workflow.analysis.estimating import Analysis
from sylvest.workflow.analysis.stand_sums import SummedStands, sum_stands
from sylvest.workflow.analysis.variables import Variable
from sylvest.workflow.config.area import StandsSection

MODEL_BASED = "model-based"
_SLIVER = 1e-3  # of an area


@dataclass(frozen=True, eq=False)
class StandTables:
    """The rows of stands.csv with their polygons, those of stand_groups.csv, and what run.json says of them."""

    stands: gpd.GeoDataFrame
    groups: pd.DataFrame | None
    record: Mapping[str, Any]


@progress("Estimating stands")
def estimate_stands(
    layer: StandLayer,
    section: StandsSection,
    analysis: Analysis,
    inventories: Mapping[str, Inventory],
    workers: int | None,
) -> StandTables:
    """Ratios are left out, as the covariance of two models' errors in a stand is unknown."""
    names = layer.labels(section.group) if section.group else pd.Series(np.nan, range(len(layer)))
    group, groups = pd.factorize(names)
    mapped = {name: _known_everywhere(each, analysis) for name, each in analysis.variables.items()}
    summed = sum_stands(layer, group, analysis, mapped, workers)
    if section.add_up and summed.overlap > _SLIVER * summed.layout.areas.sum():
        raise InputError(
            f"{layer.source}: stands overlap on {summed.overlap / 1e4:,.2f} ha, so they cannot add up to the "
            "area's total. Remove the overlaps, or `add_up` under [stands]."
        )
    estimator = section.estimator or estimator_for(max(each.usable.sum() for each in mapped.values()))
    found: dict[str, StandEstimates] = {}
    shares: dict[str, np.ndarray] = {}
    for name, inventory in inventories.items():
        if inventory.multiple_of and inventory.multiple_of[0] in found:
            found[name] = found[inventory.multiple_of[0]].times(inventory.multiple_of[1])
        elif name in mapped and (data := _data(mapped[name], summed)):
            rare = (mapped[name].rare_error or 0) * np.sqrt(2) / (len(data.observed) + 2)
            total = _total_of_stands(mapped[name], inventory, analysis, data) if section.add_up else None
            found[name] = StandEstimates.of(
                data,
                estimator,
                inventory.values,
                analysis.confidence,
                unseen_error=rare,
                relative_error=mapped[name].relative_error,
                total=total,
            )
            shares |= {f"{name}_outside_range": summed.outside_range(name), f"{name}_no_data": data.no_data}
    table = _table(layer, summed.layout, analysis, found, shares, estimator)
    stands, by_group = table[: len(layer)], table[len(layer) :].reset_index(drop=True)
    _report(layer, stands, shares, section.group, group)
    by_group.insert(0, "group", groups)
    by_group.insert(1, "n_stands", summed.layout.by_group(np.ones(len(layer))).astype(int))
    record = {
        "estimator": estimator,
        "group": section.group,
        "add_up": section.add_up,
        "variables": {name: {"notes": each.remarks, "shift": each.shift} for name, each in found.items()},
    }
    return StandTables(layer.with_columns(stands), by_group if section.group else None, record)


def _known_everywhere(variable: Variable, analysis: Analysis) -> Variable:
    """With the model whose predictors the cells have: a baseline if there is one, and under `two_phase` no other."""
    if variable.baseline:
        return replace(variable.baseline, name=variable.name, errors=variable.errors)
    if analysis.sample.two_phase:
        return Variable(variable.name, variable.on_plots[["observed"]], errors=variable.errors)
    return variable


def _data(variable: Variable, summed: SummedStands) -> InStands | None:
    used, sums = variable.usable, summed.sums[variable.name]
    plots = variable.on_plots[used]
    gradients = plots.filter(regex=r"^gradient_\d+$").to_numpy(float).T
    if len(plots) < max(len(gradients) + 1, 2) + LEAST_DF:
        warn(f"{variable.name}: {len(plots)} plots are too few for estimates of stands, which leave it out.")
        return None
    model = PlotPredictions(
        np.asarray(plots.get("predicted", np.zeros(len(plots))), float),
        plots["held_out"].to_numpy(float) if "held_out" in plots else None,
        gradients if len(gradients) else None,
    )
    data = survey_data(
        ReportingUnits.of(pd.DataFrame(), ""),
        None,
        SampleRows(Location(np.zeros(len(plots), int))),
        plots["observed"].to_numpy(float),
        model=model,
        predictions=StandRows(summed.layout.of_plots(used), sums),
    )
    assert isinstance(data, InStands)
    return data


def _total_of_stands(variable: Variable, inventory: Inventory, analysis: Analysis, data: InStands) -> float:
    """The area's estimated total, less the map's on the land that is in no stand or in one without an estimate.

    That land takes its share of the plots' correction.
    """
    mean = inventory.results[inventory.recommended[0]].mean[0]
    area, served = analysis.frame.boundary.area, data.stands.areas * (data.sums.cells > 0)
    if area - served.sum() < _SLIVER * area:
        return float(mean * served.sum())
    tallied = analysis.tallied[variable.name]
    tally = tallied.baseline.wall if tallied.baseline else None if analysis.strips else tallied.tally
    if tally is None and variable.model:
        raise InputError(
            f"{variable.name}: has no map of the whole area, so it is unknown how much of the area's "
            "total lies in the stands. Remove `add_up` under [stands]."
        )
    on_map = 0 if tally is None else tally.table["prediction_sum"].sum() / tally.table["cells"].sum()
    return float(served @ (quotient(data.sums.predictions, data.sums.cells) + mean - on_map))


def _table(
    layer: StandLayer,
    layout: StandLayout,
    analysis: Analysis,
    found: Mapping[str, StandEstimates],
    shares: Mapping[str, np.ndarray],
    estimator: str,
) -> pd.DataFrame:
    """The columns that the stands gain, and below them those of the groups."""
    own, inside = (
        layout.and_groups(each) / 1e4 for each in (np.nan_to_num(shapely.area(layer.polygons)), layout.areas)
    )
    measured = np.any([each.measured for each in analysis.variables.values()], axis=0)
    columns: dict[str, Any] = {"area_ha": own, "n_plots": layout.of_plots(measured).plot_counts}
    for name, each in found.items():
        ends = {
            "": each.mean,
            "_se": each.se,
            "_low": each.low,
            "_high": each.high,
            "_total": each.mean * inside,
        }
        _add(columns, {name + end: values for end, values in ends.items()})
    outside = np.where(own > 0, np.abs((1 - quotient(inside, own)).round(9)), np.nan)
    gaps = np.max([np.zeros(len(own)), *(v for k, v in shares.items() if k.endswith("_no_data"))], axis=0)
    has_estimate = np.any(
        [np.zeros(len(own), bool), *(~np.isnan(each.mean) for each in found.values())], axis=0
    )
    notes = [
        (has_estimate, MODEL_BASED),
        *(
            (each.se == 0, f"the plots show no variation in {name}, which does not make it exact")
            for name, each in found.items()
        ),
        (own == 0, "no polygon"),
        ((own > 0) & (inside == 0), "outside the area"),
        ((inside > 0) & (outside > _SLIVER), "partly outside the area: the figures are for the part inside"),
        ((inside > 0) & (gaps == 1), "no data"),
        ((gaps > _SLIVER) & (gaps < 1), "partly without data: that part is taken to be like the rest"),
    ]
    _add(columns, {name: np.where(inside > 0, values, np.nan) for name, values in shares.items()})
    relative = {name: quotient(100 * each.se, np.abs(each.mean), np.nan) for name, each in found.items()}
    _add(columns, {f"{name}_se_percent": relative[name] for name in found if f"{name}_no_data" in shares})
    marks = {"outside_area": outside, "estimator": estimator, "confidence": analysis.confidence}
    _add(columns, marks | {"notes": joined([*notes], np.ones(len(own), bool))})
    return pd.DataFrame(columns)


def _add(columns: dict[str, Any], more: Mapping[str, Any]) -> None:
    if taken := {name.casefold() for name in columns} & {name.casefold() for name in more}:
        raise InputError(
            f"Two columns of the stands would be named {min(taken)!r}. Rename the variable that gives this name."
        )
    columns |= more


def _report(
    layer: StandLayer,
    table: pd.DataFrame,
    shares: Mapping[str, np.ndarray],
    column: str | None,
    group: np.ndarray,
) -> None:
    lacking = {
        "lie outside the area, and have no estimate": table["outside_area"] == 1,
        "have no predictors, and so no estimate of some variable": (
            table[[name for name in shares if name.endswith("_no_data")]] == 1
        ).any(axis="columns"),
        f"have no {column!r}, and are in no group": (group < 0) & bool(column),
    }
    for finding, which in lacking.items():
        if which.any():
            first = layer.row_name(int(np.argmax(which)))
            warn(f"{layer.source}: {which.sum():,} of {len(layer):,} stands {finding} (first: {first}).")
