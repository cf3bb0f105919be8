"""Drawing plots and tracts from a table, a raster or a polygon."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely

from sylvest.errors import InputError, warn
from sylvest.frame.inclusion import InclusionZones
from sylvest.frame.tracts import Tract
from sylvest.frame.zones import UNCLASSIFIED
from sylvest.io.sources import RASTER_SUFFIXES, VECTOR_SUFFIXES, split_layer
from sylvest.io.tables import find_column
from sylvest.io.vectors import read_polygons
from sylvest.sampling.balance import spatial_balance
from sylvest.sampling.coordination import frame_record, same_units, split_panel
from sylvest.sampling.frames import AreaFrame, Frame, RasterFrame, TableFrame, Units, open_frame
from sylvest.sampling.layout import plot_tables
from sylvest.sampling.probabilities import Seed
from sylvest.sampling.request import SPREADING, Request, recorded
from sylvest.sampling.result import Sample, load_sample
from sylvest.sampling.selection import groups_of, probabilities_of, select, select_grids
from sylvest.sampling.stored import StoredDesign, stored_design
from sylvest.sampling.strata import PolygonStrata, RasterStrata, Strata, named, read_strata
from sylvest.sampling.variables import COORDINATES, open_rasters, spread_matrix, spread_names, with_rasters

_FRAME_KINDS = {TableFrame: "table", RasterFrame: "raster", AreaFrame: "polygon"}


class _Draw(NamedTuple):
    units: Units
    spread: pd.DataFrame
    balance: float | None = None
    notes: tuple[str, ...] = ()
    record: pd.DataFrame | None = None


def sample(
    frame: object,
    n: int | None = None,
    *,
    design: str | None = None,
    spread: str | Sequence[str] | None = None,
    rasters: object = None,
    size: str | None = None,
    probability: str | None = None,
    strata: object = None,
    strata_field: str | None = None,
    allocation: str | Mapping[str, int] = "proportional",
    allocate_by: str | None = None,
    radius: float | None = None,
    tract: Tract | None = None,
    spacing: float | None = None,
    candidates: int | None = None,
    previous: Sample | str | os.PathLike[str] | None = None,
    keep: float | None = None,
    id: str | None = None,
    crs: object = None,
    seed: Seed = None,
) -> Sample:
    """Draw `n` plots or tracts from the points of polygons, the cells of a raster or the rows of a table.

    Args:
        frame: A path, a GeoDataFrame, a DataFrame, an xarray grid, a polygon, or a sample of strips.
        design: "lpm" (local pivotal method, the default), "scps" (spatially correlated Poisson sampling),
            "random", "stratified", "systematic", "one-per-stratum" or "pps".
        spread: The variables to spread the sample in. By default "x", "y" and every raster or band.
        rasters: Further variables: rasters, or a mapping of names to them.
        size: A variable that probabilities are proportional to.
        probability: A table's column of inclusion probabilities, in place of `n`.
        strata: A column of the frame, or polygons named by `strata_field`, or a raster of classes.
        allocation: "proportional", "equal", "neyman" (with `allocate_by`), or the number for each stratum.
        radius: Of a plot, in metres.
        tract: Draw clusters of plots with this layout.
        spacing: Of a systematic grid, in metres, in place of `n`.
        candidates: The size of the first-phase sample of a polygon or a large raster.
        previous: An earlier "scps" sample to coordinate with.
        keep: Draw a split panel instead, with this share of its plots from `previous`.
        id: A table's column of unit ids.
        crs: The working CRS, and that of files that declare none.

    >>> stands = pd.DataFrame({"id": list("abcdef"), "age": [10, 12, 50, 53, 90, 95]})
    >>> (sample(stands, 3, spread="age", seed=1).layer["age"] // 40).tolist()
    [0, 1, 2]
    """
    random, seed = recorded(seed)
    earlier = None if previous is None else load_sample(previous)
    if earlier is not None:
        radius, tract, crs = (
            radius or earlier.design.radius,
            tract or earlier.design.tract,
            crs or earlier.design.crs,
        )
        n = earlier.design.n if n is None and probability is None and isinstance(allocation, str) else n
    request = Request(
        n=n,
        design=design or ("lpm" if earlier is None else "scps"),
        spread=[spread] if isinstance(spread, str) else spread,
        size=size,
        probability=probability,
        stratified=strata is not None,
        allocation=allocation,
        allocate_by=allocate_by,
        radius=radius,
        tract=tract,
        spacing=spacing,
        candidates=candidates,
        keep=keep,
    )
    flown = stored_design(frame)
    if flown is not None and flown.kind != "strips":
        raise InputError(f"{flown.name}: is a sample of plots. To follow it up, give it as `previous`.")
    opened = open_frame(frame.layer if isinstance(frame, Sample) else frame, crs=crs, id=id)
    request = _fitted_to(opened, request, earlier)
    opened, zones = _stratified(opened, strata, strata_field)
    draw = _draw(opened, zones, open_rasters(rasters, opened.crs), request, earlier, random)
    if flown is not None and isinstance(opened, AreaFrame):
        draw, opened = _within_strips(draw, opened, flown, request)
    layer, record = plot_tables(draw.units, draw.spread, opened, request)
    stored = StoredDesign(
        kind="plots",
        method=request.design,
        frame=_FRAME_KINDS[type(opened)] if flown is None else "strips",
        n=len(draw.units),
        units=record,
        crs=opened.crs,
        seed=seed,
        spread=tuple(draw.spread.columns),
        radius=radius and float(radius),
        tract=request.tract,
        area=opened.boundary if isinstance(opened, AreaFrame) else None,
        strata=zones.polygons if isinstance(zones, PolygonStrata) and isinstance(opened, AreaFrame) else {},
        population=len(opened.rows) if isinstance(opened, TableFrame) else None,
        balance=draw.balance,
        notes=draw.notes,
    )
    return Sample(layer, stored, draw.record)


def _fitted_to(frame: Frame, request: Request, earlier: Sample | None) -> Request:
    """Refuses what this kind of frame cannot do, and places a tract so that it can reach the whole area."""
    is_table = isinstance(frame, TableFrame)
    for is_wrong, message in (
        (
            request.keep is not None and earlier is None,
            "`keep` needs the `previous` sample to keep plots from.",
        ),
        (
            earlier is not None and request.design != "scps",
            "Only the design 'scps' can follow a `previous` sample.",
        ),
        (
            request.probability and not is_table,
            f"{frame.name}: is no table, so use `n` and `size` for `probability`.",
        ),
        (
            request.spacing and is_table,
            f"{frame.name}: a table is sampled in list order, so give `n` for `spacing`.",
        ),
        (
            request.tract and not isinstance(frame, AreaFrame),
            f"{frame.name}: tracts need polygons as their frame.",
        ),
    ):
        if is_wrong:
            raise InputError(message)
    if request.tract is None or not isinstance(frame, AreaFrame):
        return request
    if (share := InclusionZones(frame.boundary, request.tract).unreached()) < 1e-9:
        return request
    warn(
        f"{frame.name}: tracts centred in the area could not reach {share:.2%} of it. "
        "Each is placed by one of its plots instead."
    )
    return replace(request, tract=request.tract.centred_on_a_plot())


def _stratified(frame: Frame, strata: object, field: str | None) -> tuple[Frame, Strata | None]:
    """A table's strata go into its rows. Other frames' are looked up by place."""
    if strata is None:
        if field is not None:
            raise InputError("`strata_field` names a column of `strata`, which was not given.")
        return frame, None
    if (
        isinstance(strata, str)
        and split_layer(strata)[0].suffix.lower() not in VECTOR_SUFFIXES | RASTER_SUFFIXES
    ):
        if isinstance(frame, TableFrame):
            column = frame.rows.values[find_column(frame.rows.values, strata, source=frame.name)]
            return replace(frame, rows=replace(frame.rows, strata=named(column))), None
        if isinstance(frame, AreaFrame):
            return frame, read_strata(frame.layer, strata, crs=frame.crs, boundary=frame.boundary)
        if strata in frame.bands:
            return frame, RasterStrata(frame.bands[strata], frame.crs)
    if isinstance(frame, TableFrame) and frame.rows.xy is None:
        raise InputError(f"{frame.name}: has no coordinates to look strata up by. Name a column as `strata`.")
    boundary = frame.boundary if isinstance(frame, AreaFrame) else None
    return frame, read_strata(strata, field, crs=frame.crs, boundary=boundary)


def _draw(
    frame: Frame,
    strata: Strata | None,
    rasters: dict,
    request: Request,
    earlier: Sample | None,
    random: np.random.Generator,
) -> _Draw:
    before = None
    if earlier is not None:
        units, before = same_units(frame, earlier, random)
        units = units.classified(strata)
    elif isinstance(frame, TableFrame):
        units = frame.rows.classified(strata)
    else:
        units = frame.first_phase(request.first_phase_size(), strata, random)
    if not isinstance(frame, AreaFrame) or not isinstance(strata, PolygonStrata):
        _report_unclassified(units, frame.name)
    names = spread_names(request, frame, rasters, placed=units.xy is not None)
    if (
        not names
        and request.design in SPREADING
        and not (request.design == "one-per-stratum" and request.stratified)
    ):
        raise InputError(
            f"{frame.name}: has no coordinates to spread a sample in. Name columns as `spread`, "
            "or use the design 'random'."
        )
    units = with_rasters(
        units, frame, rasters, [*names, *filter(None, (request.size, request.allocate_by))], request
    )
    if request.design == "systematic" and not isinstance(frame, TableFrame):
        grid = select_grids(frame, units, strata, request, random)
        draw = _Draw(grid, pd.DataFrame(grid.xy, columns=list(COORDINATES)))
    else:
        draw = _from_list(units, names, frame, request, before, random)
    if not len(draw.units):
        raise InputError(f"{frame.name}: the sample came out empty. Ask for a larger one.")
    return draw


def _from_list(
    units: Units,
    names: list[str],
    frame: Frame,
    request: Request,
    before: pd.DataFrame | None,
    random: np.random.Generator,
) -> _Draw:
    matrix = spread_matrix(units, names, frame.name)
    groups = groups_of(units, request, matrix)
    probabilities = probabilities_of(units, groups, request, frame.name)
    notes = _report_undrawable(units, probabilities, frame)
    numbers = random.random(len(units)) if before is None else before["random_number"].to_numpy()
    if before is not None and request.keep is not None:
        chosen = split_panel(groups, probabilities, matrix, before, request.keep, random)
    else:
        chosen = select(request.design, groups, probabilities, matrix, numbers, random)
    if isinstance(frame, AreaFrame) and units.xy is not None:
        chosen = chosen[np.argsort(-units.xy[chosen, 1])]
    drawn = replace(units[chosen], weight=units.weight[chosen] / probabilities[chosen])
    spread = (
        {"order": chosen * 1.0}
        if request.design == "systematic"
        else dict(zip(names, matrix[chosen].T, strict=True))
    )
    balance = spatial_balance(probabilities, matrix, chosen) if names and len(chosen) else None
    record = frame_record(units, numbers, probabilities, chosen) if request.design == "scps" else None
    return _Draw(drawn, pd.DataFrame(spread, index=range(len(chosen))), balance, notes, record)


def _within_strips(
    draw: _Draw, frame: AreaFrame, flown: StoredDesign, request: Request
) -> tuple[_Draw, AreaFrame]:
    """Plots in sampled strips are a second stage: they stand for the whole area, and have its edge."""
    if request.tract is not None:
        raise InputError(f"{flown.name}: tracts would reach out of the strips. Draw single plots in them.")
    _, strip = shapely.STRtree(frame.layer.geometry.to_numpy()).query_nearest(
        shapely.points(draw.units.xy), all_matches=False
    )
    chances = flown.rows(frame.layer["strip"])["probability"].to_numpy()[strip]
    whole = read_polygons(flown.boundary, crs=frame.crs).union_all()
    return draw._replace(units=replace(draw.units, weight=draw.units.weight / chances), record=None), replace(
        frame, boundary=whole
    )


def _report_unclassified(units: Units, source: str) -> None:
    if share := units.weight[units.strata == UNCLASSIFIED].sum() / units.weight.sum():
        warn(f"{source}: {share:.2%} of it lies in no stratum, and is sampled as {UNCLASSIFIED!r}.")


def _report_undrawable(units: Units, probabilities: np.ndarray, frame: Frame) -> tuple[str, ...]:
    if not (share := units.weight[probabilities == 0].sum() / units.weight.sum()):
        return ()
    note = f"{share:.2%} of the frame had the probability 0, and the sample says nothing about that part."
    warn(f"{frame.name}: {note}")
    return (note,)
