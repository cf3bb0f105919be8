"""Everything that survey.toml names, opened and checked before a point or a cell is read."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from sylvest.errors import InputError, Problems, warn
from sylvest.estimation.core.reporting_units import group_members
from sylvest.frame.frame import Frame
from sylvest.frame.grid import Grid, resolve_cell_size
from sylvest.frame.raster_zones import RasterZones
from sylvest.frame.zones import PolygonZones
from sylvest.io.crs import same_crs
from sylvest.io.national.fia_tables import table_files
from sylvest.io.plots import read_plots
from sylvest.io.raster.reading import Raster, open_raster
from sylvest.io.sources import is_raster, source_name
from sylvest.io.stands import StandLayer
from sylvest.io.tables import find_column, read_table
from sylvest.io.vectors import read_layer, read_polygons
from sylvest.lidar.reading.catalog import Catalog, open_catalog
from sylvest.progress import progress
from sylvest.sampling.saved.stored import stored_design
from sylvest.workflow.config.samples import PlotsSection
from sylvest.workflow.config.survey_file import SurveyFile
from sylvest.workflow.inputs.area import Area, load_area, load_frame, load_stands, load_zones, scanned_area
from sylvest.workflow.inputs.blocks import stratum_sizes
from sylvest.workflow.inputs.combined_plots import PartSurvey, combined_sample, covered_area
from sylvest.workflow.inputs.dates import check_measured_anew, with_columns_of
from sylvest.workflow.inputs.field_sample import FieldSample, load_plots, with_strata_drawn
from sylvest.workflow.inputs.other_surveys import estimates_file, load_other_survey
from sylvest.workflow.inputs.predictors import COORDINATES, open_predictor, warped_cell_size
from sylvest.workflow.inputs.profiles import SegmentPredictors, load_segments
from sylvest.workflow.inputs.sample_checks import check_strips_given
from sylvest.workflow.inputs.strips import load_strips
from sylvest.workflow.inputs.trees import with_tree_values
from sylvest.workflow.inputs.variable_checks import check_variable

# With no predictors, cells only measure area, and any size gives the same estimates.
_PLAIN_CELL = 50.0


@dataclass(frozen=True, eq=False)
class Inputs:
    """Strips that are laid out from a spacing are not yet in the `frame`, as they depend on the predictors."""

    survey: SurveyFile
    area: Area
    frame: Frame
    sample: FieldSample
    catalog: Catalog | None
    rasters: Mapping[str, Raster]
    segments: SegmentPredictors | None = None
    other_surveys: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    stands: StandLayer | None = None
    dates: Mapping[str, "Inputs"] = field(default_factory=dict)  # the rest is then the first one's

    @cached_property
    def files(self) -> list[object]:
        """Every file that the run reads."""
        if self.dates:
            return [file for each in self.dates.values() for file in each.files]
        points = self.catalog.paths if self.catalog else []
        zones = [each.raster for each in self.frame.layers.values() if isinstance(each, RasterZones)]
        terrain = self.survey.lidar.settings().terrain_model if self.survey.lidar else None
        rasters = [*self.rasters.values(), *zones, *([open_raster(terrain)] if terrain else [])]
        pixels = [file for raster in rasters for file in raster.files]
        samples = self.survey.plots, *self.survey.combine.values()
        tables = [file for each in samples if each.evalid for file in table_files(each.file)]
        trees = [file for each in samples if each.trees for file in each.trees.files]
        compared = map(estimates_file, self.survey.compare.values())
        return [*self.survey.sources, *points, *pixels, *tables, *trees, *compared]


@dataclass(eq=False)
class OpenedParts:
    """What could be opened of a survey that may have problems. `plots` may be a table that could not be placed."""

    catalog: Catalog | None = None
    area: Area | None = None
    rasters: dict[str, Raster] = field(default_factory=dict)
    plots: pd.DataFrame | None = None
    sample: FieldSample | None = None
    frame: Frame | None = None
    segments: SegmentPredictors | None = None
    other_surveys: dict[str, pd.DataFrame] = field(default_factory=dict)
    stands: StandLayer | None = None


def load_inputs(survey: SurveyFile, *, workers: int | None = None, warp: bool = False) -> Inputs:
    """With `warp`, a first raster whose pixels cannot be the cells lends them their size."""
    problems = Problems()
    if not survey.dates:
        return _inputs(survey, open_parts(survey, problems, workers=workers, warp=warp), problems)
    opened = open_dates(survey, problems, workers=workers)
    dates = {date: _inputs(survey.at(date), parts, problems) for date, parts in opened.items()}
    return replace(next(iter(dates.values())), survey=survey, dates=dates)


def _inputs(survey: SurveyFile, parts: OpenedParts, problems: Problems) -> Inputs:
    problems.refuse_any()
    assert parts.area and parts.frame and parts.sample
    return Inputs(
        survey,
        parts.area,
        parts.frame,
        parts.sample,
        parts.catalog,
        parts.rasters,
        parts.segments,
        parts.other_surveys,
        parts.stands,
    )


def open_dates(
    survey: SurveyFile, problems: Problems, *, workers: int | None = None
) -> dict[str, OpenedParts]:
    """Each date's inputs, on the area and the cells of the first. A problem that all have is told once."""
    opened: dict[str, OpenedParts] = {}
    found = {date: Problems() for date in survey.dates}
    for date, own in found.items():
        first = next(iter(opened.values()), None)
        opened[date] = open_parts(survey.at(date), own, workers=workers, date=date, first=first)
    for date, own in found.items():
        for message in own.messages:
            is_shared = all(message in each.messages for each in found.values())
            problems.messages.append(message if is_shared else f"At the date {date}: {message}")
    problems.messages[:] = dict.fromkeys(problems.messages)
    if not problems.messages:
        problems.attempt(check_measured_anew, survey, {date: each.plots for date, each in opened.items()})
    return opened


@progress("Opening the inputs")
def open_parts(
    survey: SurveyFile,
    problems: Problems,
    *,
    workers: int | None = None,
    warp: bool = False,
    date: str | None = None,
    first: OpenedParts | None = None,
) -> OpenedParts:
    """Open every input, going on past each problem to find the next. A later `date` has the `first` one's frame."""
    parts = OpenedParts(catalog=problems.attempt(_load_catalog, survey))
    if survey.lidar and (terrain := survey.lidar.settings().terrain_model):
        problems.attempt(lambda: open_raster(terrain).require_band())
    if first and first.area:
        parts.area = first.area
    elif survey.area.boundary is not None or parts.catalog:
        # The first raster may lend its CRS, but its faults must not hide the boundary's.
        without_rasters = survey.model_copy(update={"rasters": {}})
        parts.area = problems.attempt(_survey_area, survey, parts.catalog)
        parts.area = parts.area or problems.attempt(_survey_area, without_rasters, parts.catalog)
    _open_plots(survey, parts, problems, date)
    if (area := parts.area) is None:
        _check_files_alone(survey, problems)
        return parts
    opened = {name: problems.attempt(open_predictor, each, area) for name, each in survey.rasters.items()}
    parts.rasters = {name: raster for name, raster in opened.items() if raster}
    grid = problems.attempt(_survey_grid, survey, area, parts.rasters, parts.sample, warp)
    parts.frame = frame = (first and first.frame) or _open_frame(
        survey, area, grid or Grid(_PLAIN_CELL, area.crs), problems
    )
    if (profile := survey.profile) and profile.segments and frame.strips:
        parts.segments = problems.attempt(_load_segments, survey, area, frame)
    if survey.stands:
        parts.stands = problems.attempt(load_stands, survey.stands, area)
    for name, results in survey.compare.items():
        parts.other_surveys[name] = problems.attempt(
            load_other_survey, name, results, area.boundary.area / 1e4
        )
    if sample := parts.sample:
        if sample.drawn_in_strips:
            problems.attempt(check_strips_given, sample.source, survey.strips)
        by_area = survey.lidar or (grid and parts.rasters and _near_plot_size(grid, sample) != grid)
        if by_area and not profile:
            problems.attempt(_check_plot_size, sample, frame.grid)
        if not survey.strata or "stratum" in frame.layers:
            parts.sample = sample = problems.attempt(_in_frame, sample, frame, workers)
            if sample and survey.combine:
                whole = PartSurvey(sample, frame, stored_design(survey.plots.file))
                others = {
                    name: problems.attempt(_load_part, name, survey, area, whole, bool(by_area), workers)
                    for name in survey.combine
                }
                if all(others.values()):
                    parts.sample = problems.attempt(combined_sample, {"plots": whole, **others})
    return parts


def _load_part(
    name: str, survey: SurveyFile, area: Area, first: PartSurvey, by_area: bool, workers: int | None
) -> PartSurvey:
    """A survey of [combine], opened as if the part that it covers were the whole area."""
    section = survey.combine[name]
    covered = covered_area(name, section, area)
    sample = replace(_load_sample(survey, section, covered, None), field_columns=first.sample.field_columns)
    frame = replace(first.frame, boundary=covered.boundary)
    if by_area:
        _check_plot_size(sample, frame.grid, f"combine.{name}")
    return PartSurvey(_in_frame(sample, frame, workers), frame, stored_design(section.file))


def _open_plots(survey: SurveyFile, parts: OpenedParts, problems: Problems, date: str | None) -> None:
    if (section := survey.plots) is None:
        return
    if parts.area is None:
        if section.evalid is None:
            problems.attempt(read_plots, section.file, id=section.id, x=section.x, y=section.y)
    elif sample := problems.attempt(_load_sample, survey, section, parts.area, date):
        sample = replace(sample, field_columns=problems.attempt(lambda: survey.field_columns) or ())
        parts.sample = sample = (date and problems.attempt(with_columns_of, date, sample)) or sample
        parts.plots = sample.plots
    if parts.plots is None and not (section.values or section.trees or section.evalid or date):
        # Plots that could not be placed still have columns to check.
        with suppress(InputError):
            parts.plots = read_table(section.file)
    for name in survey.variables if parts.plots is not None else ():
        problems.attempt(check_variable, name, survey, parts.plots, source_name(parts.plots, "the plots"))


def _open_frame(survey: SurveyFile, area: Area, grid: Grid, problems: Problems) -> Frame:
    opened = {
        name: problems.attempt(load_zones, each, area, grid) for name, each in survey.zone_layers.items()
    }
    layers = {name: zones for name, zones in opened.items() if zones is not None}
    frame = problems.attempt(load_frame, area, grid, layers) or Frame(grid, area.boundary)
    groups = {column: each.groups for column, each in survey.zone_layers.items() if each.groups}
    frame = replace(frame, groups=groups)
    for column, zones in layers.items():
        # A raster's zones are known only once its cells have been counted.
        if isinstance(zones, PolygonZones) and column in groups:
            problems.attempt(_check_groups, survey, column, zones)
    if survey.strips and survey.strips.file is not None:
        frame = replace(frame, strips=problems.attempt(load_strips, survey.strips, area, grid.cell_size))
    return frame


def _check_groups(survey: SurveyFile, column: str, zones: PolygonZones) -> None:
    try:
        group_members(column, survey.zone_layers[column].groups, list(dict.fromkeys(zones.labels)))
    except InputError as error:
        raise InputError(f"{survey.path.name}: {error}") from None


def _load_segments(survey: SurveyFile, area: Area, frame: Frame) -> SegmentPredictors:
    assert survey.profile
    named = dict.fromkeys(name for each in survey.variables.values() for name in each.predictors)
    wanted = [name for name in named if name not in (*survey.rasters, *survey.zone_layers, *COORDINATES)]
    return load_segments(survey.profile, area, frame, wanted)


def _check_files_alone(survey: SurveyFile, problems: Problems) -> None:
    """What can be said of the other layers with no area to set them in."""
    for raster in survey.rasters.values():
        problems.attempt(lambda each: open_raster(each.file, band=each.band).require_band(), raster)
    if survey.strips and survey.strips.file:
        problems.attempt(read_layer, survey.strips.file)
    for zones in survey.zone_layers.values():
        if problems.attempt(is_raster, zones.file):
            problems.attempt(open_raster, zones.file)
        elif (layer := problems.attempt(read_polygons, zones.file)) is not None and zones.field:
            problems.attempt(find_column, layer, zones.field, source=source_name(layer))


def _load_catalog(survey: SurveyFile) -> Catalog | None:
    if survey.lidar is None:
        return None
    catalog = open_catalog(survey.lidar.files, assume_crs=survey.lidar.crs or survey.area.crs)
    # With no boundary the files' rectangles are the area, and a catalogue may give them too wide.
    return catalog.opened() if survey.area.boundary is None else catalog


def _survey_area(survey: SurveyFile, catalog: Catalog | None) -> Area:
    if survey.area.boundary is None and catalog:
        return scanned_area(catalog, crs=survey.area.crs)
    data_crs = catalog.crs if catalog else None
    if data_crs is None and survey.rasters:
        first = next(iter(survey.rasters.values()))
        data_crs = open_raster(first.file, band=first.band, assume_crs=first.crs).crs
    return load_area(survey.area.boundary, crs=survey.area.crs, data_crs=data_crs)


def _survey_grid(
    survey: SurveyFile, area: Area, rasters: Mapping[str, Raster], sample: FieldSample | None, warp: bool
) -> Grid:
    """Cells of the stated size. Without LiDAR they are the first raster's own, if those have that size."""
    stated = survey.area.cell_size or survey.area.cell_area
    size = resolve_cell_size(survey.area.cell_size, survey.area.cell_area) if stated else None
    own = None if survey.lidar or not rasters else _own_grid(next(iter(rasters.values())), area)
    if warp and rasters and not own:
        own = Grid(warped_cell_size(next(iter(rasters.values())), area), area.crs)
    if own and size is None:
        return _near_plot_size(own, sample)
    if own and size and math.isclose(size, own.cell_size):
        return own
    if size is None and rasters:
        raise InputError(
            f"{survey.path.name}: [area] needs a `cell_size` in metres, for the rasters to share."
        )
    return Grid(size or _PLAIN_CELL, area.crs)


def _near_plot_size(pixels: Grid, sample: FieldSample | None) -> Grid:
    """Pixels far smaller than a plot, joined into cells like it: a model of plot means does not fit them."""
    if sample is None or sample.radius is None:
        return pixels
    sides = math.sqrt(math.pi) * float(np.median(sample.radius)) / pixels.cell_size
    return pixels if sides**2 < 3 else replace(pixels, cell_size=pixels.cell_size * round(sides))


def _own_grid(raster: Raster, area: Area) -> Grid | None:
    """A raster's pixels as cells, if they are upright squares in the working CRS."""
    if raster.pixel_size and same_crs(raster.crs or area.crs, area.crs):
        return Grid(raster.pixel_size, area.crs, (raster.transform.c, raster.transform.f))
    return None


def _load_sample(survey: SurveyFile, section: PlotsSection, area: Area, date: str | None) -> FieldSample:
    # A change, first-phase points and trees' inclusion zones all tie the plots to the area.
    is_tied = date or survey.change or section.two_phase or (section.trees and section.trees.x)
    sample = load_plots(section, area, from_anywhere=section.design == "purposive" and not is_tied)
    is_matched = bool(survey.positions and survey.positions.search)
    return with_tree_values(sample, section, area, is_matched=is_matched) if section.trees else sample


def _check_plot_size(sample: FieldSample, grid: Grid, section: str = "plots") -> None:
    if sample.radius is None:
        raise InputError(
            f"{sample.source}: LiDAR metrics need the plots' `radius` in metres. Set it under [{section}]."
        )
    plot_area = math.pi * float(np.median(sample.radius)) ** 2
    if not 1 / 3 < plot_area / grid.cell_area < 3:
        warn(
            f"Plots are {plot_area:,.0f} m² and cells {grid.cell_area:,.0f} m². Metrics depend on the area that "
            "they cover, so the model may not fit the cells. Set `cell_area` near the plots' area."
        )


def _in_frame(sample: FieldSample, frame: Frame, workers: int | None) -> FieldSample:
    """The plots with the zones of their centres as columns, and with the strata that they were drawn in."""
    here = sample.drawn[~sample.elsewhere]
    zones = pd.DataFrame(frame.zones_at(here["x"].to_numpy(), here["y"].to_numpy()), here.index, dtype=object)
    sample = sample.with_predictors(zones.reindex(sample.plots.index))
    if sample.stratified or ("pre_stratum" in sample.drawn and "probability" not in sample.drawn):
        return with_strata_drawn(sample, frame, stratum_sizes(frame, workers))
    return sample
