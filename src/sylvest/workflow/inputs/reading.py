"""From opened inputs to predictors on cells and plots: the one pass over the points."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sylvest.errors import InputError
from sylvest.frame.frame import Frame
from sylvest.frame.grid import CellSource
from sylvest.frame.overlay import intersections
from sylvest.io.outputs import is_writable
from sylvest.io.plots import plot_ids
from sylvest.io.sources import source_name
from sylvest.lidar.metrics.coverage import review_coverage
from sylvest.lidar.metrics.units import FootprintLayout, Footprints
from sylvest.lidar.positions.search import PlotSearch
from sylvest.lidar.reading.catalog import Catalog
from sylvest.lidar.reading.settings import LidarSettings
from sylvest.lidar.scan import Scan, metrics_to_measure, scan, scan_layouts
from sylvest.metric_names import COMMON_METRICS, is_metric, is_statistic
from sylvest.workflow.config.survey_file import SurveyFile
from sylvest.workflow.inputs.field_sample import FieldSample
from sylvest.workflow.inputs.opening import Inputs
from sylvest.workflow.inputs.positions import plot_search, positioned, shifted
from sylvest.workflow.inputs.predictors import COORDINATES, Coordinates, JoinedPredictors, RasterPredictors
from sylvest.workflow.inputs.profiles import SegmentPredictors, segment_ends
from sylvest.workflow.inputs.strips import lay_out_strips


@dataclass(frozen=True)
class Machine:
    """Where the work runs, and where finished tiles are kept. None of it changes a result."""

    workers: int | None = None
    scheduler: str | None = None
    cache: Path | None = None


def flown_frame(inputs: Inputs, predictors: CellSource, names: Sequence[str]) -> Frame:
    """The frame with its strips, where these had to wait for the predictors `names` to show them."""
    frame, section = inputs.frame, inputs.survey.strips
    if section is None or frame.strips:
        return frame
    mapped = [name for name in names if name in predictors.names]
    return replace(frame, strips=lay_out_strips(section, inputs.area, frame, predictors, mapped))


def scan_points(
    inputs: Inputs,
    catalog: Catalog,
    settings: LidarSettings,
    metrics: Sequence[str],
    machine: Machine,
    search: PlotSearch | None = None,
) -> Scan:
    """Cells and plots in one pass. Under `two_phase` the points are flown, and no cell is."""
    scanned = scan(
        catalog,
        crs=inputs.area.crs,
        grid=None if inputs.sample.two_phase else inputs.frame.grid,
        plots=inputs.sample.plots,
        radius=inputs.sample.radius,
        outlines=inputs.sample.outlines,
        search=search,
        metrics=metrics,
        settings=settings,
        within=_needed_land(inputs),
        cache=machine.cache,
        workers=machine.workers,
        scheduler=machine.scheduler,
    )
    review_coverage(scanned.covered, plot_ids(inputs.sample.plots), inputs.sample.source)
    return scanned


def _needed_land(inputs: Inputs) -> np.ndarray:
    """The area; or where the strips are known without the points, its parts in them and in stands.

    Stands take their metrics from the points between the strips too, unless a baseline maps them.
    """
    survey, area, frame = inputs.survey, np.array([inputs.area.boundary]), inputs.frame
    if survey.strips and survey.strips.origin:
        frame = flown_frame(inputs, JoinedPredictors(()), ())
    if frame.strips is None:
        return area
    polygons = frame.strips.polygons
    if inputs.stands and (survey.change or not all(each.baseline for each in survey.variables.values())):
        polygons = np.concatenate([polygons, inputs.stands.polygons])
    return intersections(area, polygons)[2]


def scan_profiles(inputs: Inputs, metrics: Sequence[str], machine: Machine) -> tuple[SegmentPredictors, Scan]:
    """The metrics of the echoes abreast of each segment of the flight lines."""
    section, lidar, frame = inputs.survey.profile, inputs.survey.lidar, inputs.frame
    assert section and lidar and inputs.catalog
    ends, settings = segment_ends(section, inputs.area, frame.grid), lidar.settings()
    layout = FootprintLayout(Footprints(np.column_stack([ends, np.full(len(ends), section.corridor / 2)])))
    measure = metrics_to_measure(metrics, None, settings)
    scanned = scan_layouts(inputs.catalog, inputs.area.crs, [layout], measure, settings, **vars(machine))
    if scanned.plots.isna().all(axis=None):
        raise InputError(
            f"{source_name(section.file)}: no echo lies within {section.corridor / 2:g} m of a line. Give the "
            "lines as they were flown, or a wider `corridor` under [strips]."
        )
    middles = (ends[:, :2] + ends[:, 2:]) / 2
    return SegmentPredictors(frame, middles, frame.grid.cell_size, scanned.plots), scanned


def read_predictors(
    inputs: Inputs, machine: Machine, also: Sequence[str] = ()
) -> tuple[CellSource, FieldSample, Scan | None]:
    """The predictors on cells, and the plots with theirs. `also` has metrics that no formula need name."""
    survey, sample = inputs.survey, inputs.sample
    named = {
        name: is_class for each in survey.variables.values() for name, is_class in each.predictors.items()
    }
    given = RasterPredictors(inputs.frame.grid, inputs.rasters, {name for name in named if named[name]})
    on_rasters = given.on_plots(sample)
    metrics = [
        name for name in (*COMMON_METRICS, *named, *also) if is_metric(name) and name not in inputs.rasters
    ]
    if sample.two_phase:  # the points' own `i_mean` or `pai` is theirs, however they made it
        metrics = [name for name in metrics if is_statistic(name) or name not in sample.plots]
    scanned = None
    if survey.lidar and inputs.catalog and not survey.profile:
        search = plot_search(sample, survey.positions)
        scanned = scan_points(inputs, inputs.catalog, survey.lidar.settings(), metrics, machine, search)
    positions, of_points = positioned(sample, survey.positions, scanned, given.on_plots)
    placed = sample
    if positions.applied.any():
        placed = shifted(sample, positions.shifts)
        on_rasters = given.on_plots(placed)
    sample = replace(sample, positions=positions, pixels=given.under_plots(placed))
    sample = with_metric_settings(sample.with_predictors(on_rasters), inputs, named)
    rasters: CellSource = given
    # First-phase points bring columns of their own.
    if (
        axes := tuple(n for n in COORDINATES if n in named and n not in given.names)
    ) and not sample.two_phase:
        places = Coordinates(given.grid, axes)
        rasters, sample = JoinedPredictors((given, places)), sample.with_columns(places.on_plots(sample))
    if survey.profile:
        segments, read = (
            (inputs.segments, None) if inputs.segments else scan_profiles(inputs, metrics, machine)
        )
        return JoinedPredictors((segments, rasters)), sample.with_predictors(segments.on_plots(sample)), read
    if scanned is None or of_points is None:
        return rasters, sample, None
    cells = rasters if sample.two_phase else JoinedPredictors((scanned, rasters))
    return cells, sample.with_predictors(of_points), scanned


def with_metric_settings(sample: FieldSample, inputs: Inputs, names: Iterable[str]) -> FieldSample:
    """The plots, with how each of these predictors was made: in this run, or in the one that wrote its raster."""
    found = {name: each.metric_settings for name, each in inputs.rasters.items() if each.metric_settings}
    if (lidar := inputs.survey.lidar) and not inputs.survey.profile:
        own = lidar.settings().of_metrics(radius=sample.radius, cell_area=inputs.frame.grid.cell_area)
        # At two dates a metric's name has an ending, such as `_diff`.
        for name in {*COMMON_METRICS, *names} - inputs.rasters.keys():
            if is_metric(name) or (inputs.survey.change and is_metric(name.rpartition("_")[0])):
                found[name] = own
    return replace(sample, metric_settings=found, cell_size=inputs.frame.grid.cell_size)


def default_cache(survey: SurveyFile) -> Path | None:
    """Beside the survey, so that runs into different folders share it."""
    folder = survey.path.parent
    return folder / ".sylvest-cache" if is_writable(folder) else None
