"""Drawing plots and tracts from a table, a raster or a polygon."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace

import shapely

from sylvest.errors import InputError, warn
from sylvest.frame.inclusion import InclusionZones
from sylvest.frame.tracts import Tract
from sylvest.frame.zone_layers import Zones
from sylvest.frame.zones import UNCLASSIFIED, PolygonZones
from sylvest.io.sources import RASTER_SUFFIXES, VECTOR_SUFFIXES, split_layer
from sylvest.io.tables import find_column, labels, warn_of_case
from sylvest.io.vectors import read_polygons
from sylvest.sampling.designs.probabilities import Seed
from sylvest.sampling.draw import DrawnUnits, draw_units
from sylvest.sampling.frames import AreaFrame, RasterFrame, SamplingFrame, TableFrame, open_frame, open_strata
from sylvest.sampling.layout import plot_tables
from sylvest.sampling.request import Request, recorded
from sylvest.sampling.saved.sample import Sample, load_sample
from sylvest.sampling.saved.stored import StoredDesign, stored_design
from sylvest.sampling.variables import open_rasters

_FRAME_KINDS = {TableFrame: "table", RasterFrame: "raster", AreaFrame: "polygon"}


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
    """Draw a `Sample` of plots or tracts from polygons, the cells of a raster or the rows of a table.

    Args:
        frame: What to draw from: a path, a GeoDataFrame, a DataFrame, an xarray grid, a polygon, or a sample
            of strips.
        n: The number of plots, or of tracts.
        design: "lpm" (local pivotal method, the default), "scps" (spatially correlated Poisson sampling),
            "random", "stratified", "systematic", "one-per-stratum" or "pps".
        spread: The variables to spread the sample in. By default "x", "y" and every raster or band.
        rasters: Further variables: rasters, or a mapping of names to them.
        size: A variable that probabilities are proportional to.
        probability: A table's column of inclusion probabilities, in place of `n`.
        strata, strata_field: A column of the frame, a raster of classes, or polygons and their column of
            names.
        allocation: "proportional", "equal", "neyman", or the number for each stratum.
        allocate_by: For "neyman": the variable whose spread in a stratum decides its share of the plots.
        radius: Of a plot, in metres.
        tract: Draw clusters of plots with the layout of this `Tract`.
        spacing: Of a systematic grid, in metres, in place of `n`.
        candidates: The size of the first-phase sample of a polygon or a large raster.
        previous: An earlier "scps" sample to coordinate with.
        keep: Draw a split panel instead, with this share of its plots from `previous`.
        id: A table's column of unit ids.
        crs: The working CRS, and that of files that declare none.
        seed: One seed gives one sample.

    One young, one middle-aged and one old stand:

    >>> import pandas as pd
    >>> stands = pd.DataFrame({"id": list("abcdef"), "age": [10, 12, 50, 53, 90, 95]})
    >>> (sv.sample(stands, 3, spread="age", seed=1).layer["age"] // 40).tolist()
    [0, 1, 2]
    """
    random, seed = recorded(seed)
    earlier = None if previous is None else load_sample(previous)
    if earlier is not None:
        radius = radius or earlier.design.radius
        tract = tract or earlier.design.tract
        crs = crs or earlier.design.crs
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
    if earlier is not None and earlier.design.frame == "strips":
        raise InputError(
            f"{earlier.design.name}: was drawn within strips, and such samples cannot be coordinated. "
            "Measure its plots again, or draw anew without `previous`."
        )
    opened = open_frame(frame.layer if isinstance(frame, Sample) else frame, crs=crs, id=id)
    request = _fitted_to(opened, request, earlier)
    opened, zones = _stratified(opened, strata, strata_field)
    draw = draw_units(opened, zones, open_rasters(rasters, opened.crs), request, earlier, random)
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
        outline=draw.outline,
        hectares=draw.hectares,
        strata=zones.outlines if isinstance(zones, PolygonZones) and isinstance(opened, AreaFrame) else {},
        population=len(opened.rows) if isinstance(opened, TableFrame) else None,
        balance=draw.balance,
        candidates=draw.candidates,
        keep=request.keep and float(request.keep),
        notes=draw.notes,
    )
    return Sample(layer, stored, draw.record)


def _fitted_to(frame: SamplingFrame, request: Request, earlier: Sample | None) -> Request:
    """Refuses what this kind of frame cannot do, and places a tract so that it can reach the whole area."""
    is_table = isinstance(frame, TableFrame)
    if request.keep is not None and earlier is None:
        raise InputError("`keep` needs the `previous` sample to keep plots from.")
    if earlier is not None and request.design != "scps":
        raise InputError("Only the design 'scps' can follow a `previous` sample.")
    if request.probability and not is_table:
        raise InputError(f"{frame.name}: is no table, so use `n` and `size` for `probability`.")
    if request.spacing and is_table:
        raise InputError(f"{frame.name}: a table is sampled in list order, so give `n` for `spacing`.")
    if request.tract and not isinstance(frame, AreaFrame):
        raise InputError(f"{frame.name}: tracts need polygons as their frame.")
    if request.tract is None or not isinstance(frame, AreaFrame):
        return request
    if (share := InclusionZones(frame.boundary, request.tract).unreached()) < 1e-9:
        return request
    warn(
        f"{frame.name}: tracts centred in the area could not reach {share:.2%} of it. "
        "Each is placed by one of its plots instead."
    )
    return replace(request, tract=request.tract.centred_on_a_plot())


def _stratified(
    frame: SamplingFrame, strata: object, field: str | None
) -> tuple[SamplingFrame, Zones | None]:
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
            warn_of_case(column, frame.name)
            names = labels(column).fillna(UNCLASSIFIED).to_numpy(dtype=object)
            return replace(frame, rows=replace(frame.rows, strata=names)), None
        if isinstance(frame, AreaFrame):
            return frame, open_strata(frame.layer, strata, frame)
        if strata in frame.bands:
            return frame, open_strata(frame.bands[strata], None, frame)
    if isinstance(frame, TableFrame) and frame.rows.xy is None:
        raise InputError(f"{frame.name}: has no coordinates to look strata up by. Name a column as `strata`.")
    return frame, open_strata(strata, field, frame)


def _within_strips(
    draw: DrawnUnits, frame: AreaFrame, flown: StoredDesign, request: Request
) -> tuple[DrawnUnits, AreaFrame]:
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
