"""Estimates from one table of points, in which the response is empty outside the field sample."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sylvest.errors import InputError, suggest
from sylvest.estimation.core.columns import finite
from sylvest.estimation.core.design import PlotDesign
from sylvest.estimation.core.intervals import CONFIDENCE
from sylvest.estimation.core.tally import Tally
from sylvest.estimation.inventory import Baseline, SurveyTables
from sylvest.estimation.results import Inventory
from sylvest.io.tables import find_column, labels, numbers, optional_column, read_table
from sylvest.models.fitting.field import observe
from sylvest.models.formulas.formula import Formula, parse_formula
from sylvest.workflow.tables.point_models import PointModel
from sylvest.workflow.tables.strips import Table, check_zones, respell

DESIGNS = ("random", "stratified", "systematic", "purposive")
COORDINATES = {"x": ("x", "easting"), "y": ("y", "northing")}


def estimate_phases(
    table: Table,
    formula: str,
    *,
    domains: str | Sequence[str] = (),
    strata: str | None = None,
    cluster: str | None = None,
    probability: str | None = None,
    share: str | None = None,
    design: str = "random",
    link: str = "identity",
    means: Table | Mapping[str, float] | None = None,
    wall_to_wall: bool = False,
    baseline: str | None = None,
    sizes: Table | None = None,
    cell_area: float | None = None,
    variance: str = "loo",
    fit_to: str | None = None,
    confidence: float = CONFIDENCE,
) -> Inventory:
    """Estimate a mean from a table of points, some of which are field plots. Gives an `Inventory`.

    Args:
        table: A row for each point, with its predictors. The field value is empty where there is no plot. The
            rows are a first-phase sample, unless `wall_to_wall` or `means` is given.
        formula, link: The model, as for `fit`. "volume ~ 1" uses the plots alone.
        domains, strata: Columns to report by.
        cluster: The column of clusters.
        probability: The column of each point's chance of becoming a field plot.
        share: The column of each point's share inside the area.
        design: "random"; "stratified", by `strata`; "systematic", with columns `x` and `y`; or "purposive".
        means: The predictors' true means: a mapping, or a table with a row for each zone.
        wall_to_wall: Whether the rows are the whole population.
        baseline: A second formula, whose predictors are known everywhere. Those of `formula` are then known
            only on a sample.
        sizes: The `cells` or `area_ha` of each stratum × domain.
        cell_area: In m², for totals.
        variance: Which residuals the standard errors rest on: "loo" (held out), "g" or "residual".
        fit_to: As for `fit`, but by default a linear model of clustered plots is fitted to "clusters".
        confidence: The level of the intervals.

    See docs/reference/methods/estimators.md.

    >>> import pandas as pd
    >>> points = pd.DataFrame({"height": [5, 10, 15, 20, 25, 12, 18, 22, 24, 19]})
    >>> points["volume"] = pd.Series([48, 105, 146, 203, 248])  # the first five are field plots
    >>> sv.estimate_phases(points, "volume ~ height").estimate().values.round(1)
    array([169.9])
    """
    formulas = _formulas(formula, baseline)
    _check_options(design, strata, means, wall_to_wall, baseline, sizes)
    zones = {f"domain_{name}": name for name in ([domains] if isinstance(domains, str) else domains)}
    zones |= {"stratum": strata} if strata else {}
    keys = zones | ({"cluster": cluster} if cluster else {})
    text = [*keys.values(), *(name for each in formulas for name in each.categorical)]
    data = read_table(table, text=text).reset_index(drop=True)
    points = _points(data, keys, design)
    weights = numbers(data, share, source=data.attrs["source"]) if share else 1.0
    known = None
    if wall_to_wall:
        known = KnownZones(points[list(zones)].assign(cells=weights), data, cell_area)
    elif means is not None or sizes is not None:
        known = KnownZones.read(sizes if means is None else means, zones, cell_area)
        respell(points, known.sizes)
    check_zones(known.sizes if known else points)
    plots = _plots(data, points, formulas[0], probability, design)
    if share:
        points["share"] = weights
    plot_design = _plot_design(plots, design, known)
    tables = SurveyTables(
        plots,
        known.sizes if known else None,
        design=plot_design,
        point_design=PlotDesign(kind="systematic" if design == "systematic" else "random"),
        variance=variance,
    )
    if formulas[0].terms:
        cluster_of = plots["cluster"].to_numpy() if cluster else None
        unit = np.arange(len(plots)) if cluster_of is None else pd.factorize(cluster_of)[0]
        field, weight = data.loc[plots.index], plot_design.weights(plots, unit, "")
        models = [PointModel.fit(each, field, weight, cluster_of, link, fit_to) for each in formulas]
        if known and means is not None:
            models[-1].check_means(known.predictors)
        else:
            models[-1].check_rows(data, weight)
        tables = _with_predictions(tables, models, data, points, known if sizes is None else None)
    found = Inventory.of(tables.data(), formulas[0].target.text, known.cell_area if known else None)
    return found.with_confidence(confidence)


@dataclass(frozen=True)
class KnownZones:
    """The zones' keys and `cells`, and row by row their predictors."""

    sizes: pd.DataFrame
    predictors: pd.DataFrame
    cell_area: float | None

    @classmethod
    def read(cls, given: Any, zones: dict[str, str], cell_area: float | None) -> KnownZones:
        listed_means = isinstance(given, Mapping)
        table = read_table(pd.DataFrame([given]) if listed_means else given, text=zones.values())
        if listed_means:
            table.attrs["source"] = "The list of means"
        source, sizes = table.attrs["source"], zone_keys(table, zones)
        if cells := optional_column(table, "cells", source=source):
            return cls(sizes.assign(cells=numbers(table, cells, source=source)), table, cell_area)
        if hectares := optional_column(table, "area_ha", source=source):
            return cls(sizes.assign(cells=numbers(table, hectares, source=source)), table, 10_000)
        if len(table) > 1:
            raise InputError(
                f"{source} has no column 'cells' or 'area_ha'. Give the size of each row's zone."
            )
        return cls(sizes.assign(cells=1.0), table, None)

    def tally(self, model: PointModel) -> Tally:
        cells = finite(self.sizes, "cells", "", least=0)
        sums = model.columns(self.predictors, "prediction_sum").mul(cells, axis=0)
        return Tally(_joined(self.sizes, sums))


def _formulas(formula: str, baseline: str | None) -> list[Formula]:
    formulas = [parse_formula(formula), *([parse_formula(baseline)] if baseline else [])]
    if baseline and not (
        formulas[0].target.text == formulas[1].target.text and all(f.terms for f in formulas)
    ):
        raise InputError(
            f"{baseline!r} and {formula!r} must both predict the same value, from some predictor."
        )
    return formulas


def _check_options(
    design: str, strata: str | None, means: object, wall_to_wall: bool, baseline: str | None, sizes: object
) -> None:
    if design not in DESIGNS:
        raise InputError(f"{design!r} is not a design for a table of points. {suggest(design, DESIGNS)}")
    if design == "stratified" and not strata:
        raise InputError("A stratified design needs its strata. Name their column.")
    if wall_to_wall + (means is not None) + (sizes is not None) > 1:
        raise InputError(
            "A wall-to-wall table, means and sizes each describe the whole population. Give only one: a table "
            "of means can hold the sizes too, as `cells` or `area_ha`."
        )
    if baseline and not wall_to_wall and means is None:
        raise InputError(
            "A baseline's predictors must be known everywhere. Give their means, or a wall-to-wall table."
        )


def zone_keys(table: pd.DataFrame, keys: dict[str, str]) -> pd.DataFrame:
    source = table.attrs["source"]
    columns = {
        ours: labels(table[find_column(table, theirs, source=source)]) for ours, theirs in keys.items()
    }
    frame = pd.DataFrame(columns, index=table.index)
    frame.attrs["source"] = source
    return frame


def _points(data: pd.DataFrame, keys: dict[str, str], design: str) -> pd.DataFrame:
    points, source = zone_keys(data, keys), data.attrs["source"]
    if design == "systematic":
        for name, spellings in COORDINATES.items():
            points[name] = numbers(data, find_column(data, spellings, source=source), source=source)
    return points


def _plots(
    data: pd.DataFrame, points: pd.DataFrame, formula: Formula, probability: str | None, design: str
) -> pd.DataFrame:
    source = data.attrs["source"]
    plots = points.assign(observed=observe(formula.target, data, source=source))
    if probability:
        plots["probability"] = numbers(data, probability, source=source)
    if design == "stratified":
        plots["pre_stratum"] = plots["stratum"]
    if plots["observed"].isna().all():
        raise InputError(
            f"{source}: {formula.target.text!r} is empty in every row, so there are no field plots."
        )
    return plots.dropna(subset="observed")


def _plot_design(plots: pd.DataFrame, design: str, known: KnownZones | None) -> PlotDesign:
    if design != "stratified":
        return PlotDesign(kind=design)
    if "probability" in plots:
        return PlotDesign()
    if known is None:
        raise InputError(
            "A stratified design needs the sizes of the strata, or each plot's probability. Give one."
        )
    return PlotDesign(pre_strata=known.sizes.groupby("stratum")["cells"].sum().to_dict())


def _with_predictions(
    tables: SurveyTables,
    models: list[PointModel],
    data: pd.DataFrame,
    points: pd.DataFrame,
    known: KnownZones | None,
) -> SurveyTables:
    first, plots = models[0], tables.plots.assign(held_out=models[0].model.held_out)
    if len(models) > 1 and known:
        data = data[first.covers(data) | data.index.isin(plots.index)]
        predicted = first.columns(data).join(models[1].columns(data, "baseline", "baseline_"))
        plots = plots.assign(baseline_held_out=models[1].model.held_out)
        baseline = Baseline(wall=known.tally(models[1]))
        tables = replace(tables, points=_joined(points.loc[data.index], predicted), baseline=baseline)
    elif known:
        predicted = first.columns(data.loc[plots.index])
        tables = replace(tables, tally=known.tally(first))
    else:
        predicted = first.columns(data)
        tables = replace(tables, points=_joined(points, predicted))
    return replace(tables, plots=_joined(plots, predicted), covariance=first.model.covariance)


def _joined(table: pd.DataFrame, more: pd.DataFrame) -> pd.DataFrame:
    joined = pd.concat([table, more if more.index.equals(table.index) else more.loc[table.index]], axis=1)
    joined.attrs = table.attrs
    return joined
