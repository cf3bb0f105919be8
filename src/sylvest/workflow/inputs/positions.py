"""Where a survey's plots were found, and so where their predictors are taken.

A shift moves the predictors only. The design drew the recorded position, so the plot keeps that position's weight,
stratum, domains and strip.
"""

from collections.abc import Callable
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from sylvest.errors import InputError, listed, note, warn
from sylvest.io.plots import plot_ids
from sylvest.lidar.metrics.coverage import LEAST_COVERED
from sylvest.lidar.positions.matching import OUTCOMES, SURE
from sylvest.lidar.positions.search import (
    JITTERED,
    MATCHED,
    RECORDED,
    Located,
    PlotSearch,
    jitters,
    moved_outlines,
)
from sylvest.lidar.positions.view import PlotView
from sylvest.lidar.scan import Scan
from sylvest.workflow.config.positions import PositionsSection
from sylvest.workflow.inputs.field_sample import FieldSample, PlotPositions

_OFF_THE_POINTS = "beyond the points"
_NO_STEMS = np.zeros((0, 4))
_ENOUGH_TO_JUDGE = 5


def plot_search(sample: FieldSample, section: PositionsSection | None) -> PlotSearch:
    stems = [each[:, :3] for each in sample.stems or [_NO_STEMS] * len(sample.plots)]
    return PlotSearch(stems, section.search or 0.0, section.error) if section else PlotSearch(stems)


def positioned(
    sample: FieldSample,
    section: PositionsSection | None,
    scanned: Scan | None,
    rasters_on: Callable[[FieldSample], pd.DataFrame],
) -> tuple[PlotPositions, pd.DataFrame | None]:
    """What is known of the plots' positions, and the plots' metrics there."""
    located = scanned.located if scanned else None
    found = PlotPositions(np.zeros((len(sample.plots), 2)), np.zeros(len(sample.plots), bool), located)
    if section and section.search and located:
        layer = _shift_layer(sample, located, section.apply)
        applied = layer["applied"].to_numpy()
        shifts = np.where(applied[:, None], layer[["east", "north"]], 0.0)
        found = replace(found, shifts=shifts, applied=applied, layer=layer)

    def metrics_at(place: int | np.ndarray) -> pd.DataFrame | None:
        if not (scanned and located):
            return None
        plots = np.arange(len(sample.plots))
        return pd.DataFrame(located.values[plots, place], columns=list(scanned.names))

    jittered = []
    for place, shift in enumerate(jitters(section.error if section else None), JITTERED):
        metrics = metrics_at(place)
        if located and metrics is not None:
            metrics[~_is_covered(located, place)] = np.nan
        on_rasters = rasters_on(shifted(sample, np.tile(shift, (len(sample.plots), 1))))
        jittered.append(pd.concat([on_rasters, metrics], axis="columns"))
    return replace(found, jittered=jittered), metrics_at(np.where(found.applied, MATCHED, RECORDED))


def shifted(sample: FieldSample, shifts: np.ndarray) -> FieldSample:
    """For reading predictors, and nothing else."""
    drawn = sample.drawn.assign(x=sample.drawn["x"] + shifts[:, 0], y=sample.drawn["y"] + shifts[:, 1])
    return replace(sample, drawn=drawn, outlines=moved_outlines(sample.outlines, shifts))


def plot_view(sample: FieldSample, plot: int, remark: str = "") -> PlotView:
    """The echoes that gave the plot its metrics."""
    if not (sample.positions and sample.positions.located) or sample.radius is None:
        raise InputError(
            "Plots have points to show only after a run of one date with [lidar], and no profile."
        )
    found, centre = sample.positions, sample.drawn.loc[plot, ["x", "y"]].to_numpy(float)
    assert found.located
    own = None if sample.outlines is None else sample.outlines[plot]
    shape = (
        shapely.transform(own, lambda xy: xy - centre)
        if own
        else shapely.Point(0, 0).buffer(sample.radius[plot])
    )
    moved = f", moved {np.hypot(*found.shifts[plot]):.1f} m" * bool(found.applied[plot])
    return PlotView(
        f"Plot {list(plot_ids(sample.plots))[plot]}{moved}{remark}",
        found.located.view(plot, MATCHED if found.applied[plot] else RECORDED),
        sample.stems[plot] if sample.stems else _NO_STEMS,
        shape,
    )


def _is_covered(located: Located, place: int) -> np.ndarray:
    """A disc that has left the points would have the metrics of what remains of it."""
    return located.covered[:, place] >= LEAST_COVERED * located.covered[:, RECORDED]


def _shift_layer(sample: FieldSample, located: Located, apply: bool) -> gpd.GeoDataFrame:
    outcome, east, north, correlation, lead = located.matches.T
    match = np.array(OUTCOMES, object)[outcome.astype(int)]
    match[(outcome == SURE) & ~_is_covered(located, MATCHED)] = _OFF_THE_POINTS
    sure, ids = match == OUTCOMES[SURE], np.array(plot_ids(sample.plots), object)
    columns = {"plot": ids, "match": match, "applied": sure & apply, "east": east, "north": north}
    columns |= {"distance": np.hypot(east, north), "correlation": correlation, "lead": lead}
    columns["trees"] = np.array([len(each) for each in sample.stems or ()])
    places = sample.drawn[["x", "y"]].to_numpy() + np.where(sure[:, None], located.matches[:, 1:3], 0)
    said = f"{sample.source}: {sure.sum():,} of {len(sure):,} plots are surely matched to the canopy"
    tried = np.isfinite(lead).sum()
    if not tried or (tried >= _ENOUGH_TO_JUDGE and sure.sum() < tried / 4):
        warn(
            f"{said} (the others: {listed(dict.fromkeys(match[~sure]))}). Check the trees' bearings and `angles`, "
            "that `search` is wide enough, and that the points reach so far around the plots."
        )
    else:
        note(f"{said}, and are moved." if apply else f"{said}. To move them, set `apply` under [positions].")
    return gpd.GeoDataFrame(columns, geometry=shapely.points(places), crs=sample.plots.crs)
