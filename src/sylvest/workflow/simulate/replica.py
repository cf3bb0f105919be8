"""A real survey as the simulation takes it: populations like its area, and its design."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from sylvest.errors import InputError, warn
from sylvest.estimation.data import OnPoints, OnStrips, SurveyData
from sylvest.frame.grid import BLOCK, Window
from sylvest.frame.strips import Heading
from sylvest.models.formulas.formula import parse_formula
from sylvest.models.model import Model
from sylvest.simulation.design import Design
from sylvest.simulation.populations.model import PopulationModel, Residuals
from sylvest.simulation.populations.population import MOST_CELLS, Layout
from sylvest.simulation.trial import Procedure
from sylvest.workflow.analysis.estimating import Analysis
from sylvest.workflow.analysis.variables import Variable
from sylvest.workflow.inputs.predictors import cell_values

RESPONSE = "response"
# The raster around an area of scattered parts is mostly empty, and fields are drawn on all of it.
_MOST_AROUND = 16 * MOST_CELLS


@dataclass(frozen=True)
class Lattice:
    """Points that stand for the area's cells, in rows along the strips. `table` has their zones and predictors."""

    layout: Layout
    heading: Heading
    points: KDTree
    table: pd.DataFrame


def lay_lattice(analysis: Analysis, width: float | None = None) -> Lattice:
    """`width` is that of the strips to cut the area into, if not the survey's own."""
    frame, flown = analysis.frame, analysis.frame.strips
    heading = Heading(flown.azimuth if flown else 90)
    width = width or (flown.width if flown else None)
    corners = shapely.get_coordinates(frame.boundary).T
    reach = np.array([heading.across(*corners), heading.along(*corners)])
    extent = np.ptp(reach, axis=1)
    size = max(
        frame.grid.cell_size, math.sqrt(max(frame.boundary.area / MOST_CELLS, extent.prod() / _MOST_AROUND))
    )
    size = width / max(round(width / size), 1) if width else size
    if extent.prod() / size**2 > 4 * _MOST_AROUND:
        raise InputError(
            f"Strips {width:g} m wide are too narrow to simulate on an area this large. Try a part of it."
        )
    across, along = (
        low + size * np.arange(0.5, span / size + 0.5)
        for low, span in zip(reach.min(axis=1), extent, strict=True)
    )
    xy = heading.points(along, across[:, None])
    inside = shapely.contains_xy(frame.boundary, xy[..., 0], xy[..., 1])
    if not inside.any():
        raise InputError("The area is too small, or too scattered, to build a population on.")
    table = _read_at(analysis, xy[inside])
    layout = Layout.from_mask(inside, size, {layer: table[layer].to_numpy() for layer in frame.layers})
    layout = replace(layout, groups=frame.groups)
    return Lattice(layout.with_strips(width) if width else layout, heading, KDTree(xy[inside]), table)


def _read_at(analysis: Analysis, xy: np.ndarray) -> pd.DataFrame:
    frame, parts = analysis.frame, []
    row, col = frame.grid.locate(*xy.T)
    for points in pd.Series(row).groupby([row // BLOCK, col // BLOCK]).indices.values():
        top, left = int(row[points].min()), int(col[points].min())
        window = Window(top, left, int(row[points].max()) - top + 1, int(col[points].max()) - left + 1)
        flat = (row[points] - top) * window.width + col[points] - left
        values = cell_values(analysis.predictors, window, frame.cells(window), frame.layers)
        parts.append(pd.DataFrame({name: each[flat] for name, each in values.items()}, index=points))
    return pd.concat(parts).sort_index()


def population_model_of(
    analysis: Analysis, variable: Variable, lattice: Lattice, predictors: Sequence[str] = ()
) -> PopulationModel:
    """Populations from the variable's map, or its first-phase points, and its residuals.

    The cells get these `predictors`, or else those of the variable's own models.
    """
    layout, sample, plots = lattice.layout, analysis.sample, variable.on_plots
    xy = sample.drawn[["x", "y"]].to_numpy()
    cell = lattice.points.query(xy)[1]
    stratum = layout.strata[layout.zone]
    used = variable.usable
    observed = plots["observed"].to_numpy()[used]
    if variable.model is None:
        # With no map, all that is known of a place is the mean of its stratum.
        means = pd.Series(observed).groupby(stratum[cell[used]]).mean()
        predicted = means.reindex(stratum, fill_value=observed.mean()).to_numpy()
        mapped, records, held_out = np.arange(len(stratum)), {"": predicted}, predicted[cell[used]]
    else:
        table = sample.plots if sample.two_phase else lattice.table
        names = list(dict.fromkeys(predictors or _columns_needed(variable)))
        known = np.flatnonzero(table[names].notna().all(axis=1))
        records = {name: _compact(table[name].iloc[known]) for name in names} or {"": np.zeros(len(known))}
        mapped, predicted = cell[known] if sample.two_phase else known, variable.model.evaluate(records)
        held_out = plots.get("held_out", plots["predicted"]).to_numpy()[used]
    residuals = Residuals(observed, held_out, stratum[cell[used]], cell[used])
    return PopulationModel(layout, RESPONSE, mapped, records, predicted, residuals)


def _columns_needed(variable: Variable) -> list[str]:
    """Those that selection passed over too, since each repeat selects anew."""
    models = [each.model for each in (variable, variable.baseline) if each and each.model]
    return [name for model in models for name in (*model.predictors, *_as_model(model).formula.predictors)]


def _compact(column: pd.Series) -> Any:
    return column.to_numpy() if pd.api.types.is_numeric_dtype(column) else pd.Categorical(column)


def procedure_of(variable: Variable) -> Procedure:
    """What the survey did with this variable's plots."""
    return Procedure(
        model=_of_response(variable),
        baseline=_of_response(variable.baseline),
        variance=variable.variance,
        refit=variable.model is None or "held_out" in variable.on_plots,
    )


def _of_response(variable: Variable | None) -> Model | None:
    """The population holds the left side's value, not the columns that it was worked out from."""
    if variable is None or variable.model is None:
        return None
    model = _as_model(variable.model)
    formula = replace(model.recipe.formula, target=parse_formula(f"{RESPONSE} ~ 1").target)
    return replace(model, recipe=replace(model.recipe, formula=formula))


def _as_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise InputError("A change is made of several models. Test its intervals with `sylvest run --audit`.")
    return model


def design_of(analysis: Analysis, variable: Variable, lattice: Lattice, predictors: Sequence[str]) -> Design:
    """The design that the run's estimators were given, or with a warning the nearest that can be repeated."""
    data, drawn = analysis.tables(variable.name).data(), analysis.sample.drawn[variable.measured]
    sample = data.sample
    if sample.kind == "purposive":
        raise InputError("the plots are not a probability sample, so there is no design to repeat.")
    if sample.kind == "combined":
        raise InputError(
            "the plots come from several surveys, and only one design can be repeated. Use a survey file "
            "without [combine] for this."
        )
    points = int(data.points.plots[0]) if isinstance(data, OnPoints) else None
    design = _with_strips(Design(plots=len(drawn), plot_design=sample.kind, points=points), data, lattice)
    if sample.units < len(drawn):
        design = _in_tracts(design, drawn, lattice)
    elif sample.kind == "spread":
        names = [name.removeprefix("spread_") for name in analysis.sample.design.spread]
        if set(names) <= {"x", "y", *predictors}:
            design = replace(design, spread=names)
        else:
            _differs("the plots are spread in x and y only")
    if analysis.sample.design.neighbours:
        _differs("a split panel is repeated as one well-spread sample")
    weights = analysis.sample.weights
    unequal = weights is not None and np.ptp(weights[variable.measured]) > 1e-6 * weights.max()
    if unequal or (len(sample.group_sizes) > 1 and sample.kind == "random"):
        design = _stratified(design, drawn, lattice)
    return design


def _with_strips(design: Design, data: SurveyData, lattice: Lattice) -> Design:
    strips = data.strips if isinstance(data, OnStrips) else data.clustering_strips
    if strips is None:
        return design
    flown, everywhere = strips.totals.design, data.clustering_strips is None
    if flown.kind == "pps":
        _differs("strips are drawn in proportion to their area, as the others' probabilities are unknown")
    count = min(len(flown.strips), len(lattice.layout.strip_starts) - 1)
    return replace(
        design,
        strips=count,
        strip_design=flown.kind,
        weighting=flown.weighting or "design",
        plots_everywhere=everywhere,
    )


def _in_tracts(design: Design, drawn: pd.DataFrame, lattice: Lattice) -> Design:
    if design.plot_design == "spread":
        _differs("well-spread tracts are repeated as a grid of tracts")
        design = replace(design, plot_design="systematic")
    whole = drawn.loc[drawn["cluster"] == drawn["cluster"].mode().iloc[0], ["x", "y"]]
    x, y = (whole - whole.mean()).to_numpy().T
    offsets = zip(lattice.heading.along(x, y), lattice.heading.across(x, y), strict=True)
    return replace(design, tract=list(offsets))


def _stratified(design: Design, drawn: pd.DataFrame, lattice: Lattice) -> Design:
    layout = lattice.layout
    if design.tract or design.points or len(layout.stratum_names) == 1:
        _differs("plots are drawn without strata, and with equal probabilities")
        return design
    if design.plot_design != "random" or "pre_stratum" not in drawn:
        _differs("plots are drawn at random within strata, as many in each as the survey has")
    cells = lattice.points.query(drawn[["x", "y"]].to_numpy())[1]
    counts = layout.stratum_names[layout.strata[layout.zone[cells]]].value_counts()
    return replace(design, plot_design="stratified", allocation=counts.to_dict())


def _differs(how: str) -> None:
    warn(f"The simulated design differs from the survey's: {how}.")
