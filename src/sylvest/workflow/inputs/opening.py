"""Everything that survey.toml names, opened and checked before a point or a cell is read."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from sylvest.errors import InputError, warn
from sylvest.frame.grid import Grid, resolve_cell_size
from sylvest.frame.raster_zones import RasterZones
from sylvest.io.crs import same_crs
from sylvest.io.raster.reading import Raster, open_raster
from sylvest.lidar.metrics.names import COMMON_METRICS, is_metric
from sylvest.lidar.reading.catalog import Catalog, open_catalog
from sylvest.lidar.scan import Scan, scan
from sylvest.workflow.analysis.tallying import stratum_sizes
from sylvest.workflow.analysis.variables import check_variable, predictors_of
from sylvest.workflow.inputs.area import Area, load_area, load_frame, scanned_area
from sylvest.workflow.inputs.field_sample import FieldSample, load_plots, with_strata_drawn
from sylvest.workflow.inputs.predictors import JoinedPredictors, RasterPredictors, open_predictor
from sylvest.workflow.inputs.sample_checks import check_strips_given
from sylvest.workflow.inputs.strips import lay_out_strips, load_strips
from sylvest.workflow.inputs.trees import with_tree_values

if TYPE_CHECKING:
    from collections.abc import Sequence

    from sylvest.frame.frame import Frame
    from sylvest.frame.grid import CellSource
    from sylvest.lidar.reading.settings import LidarSettings
    from sylvest.workflow.config.survey import PlotsSection, StripsSection, Survey

# With no predictors, cells only measure area, and any size gives the same estimates.
_PLAIN_CELL = 50.0


@dataclass(frozen=True)
class Machine:
    """Where the work runs, and where finished tiles are kept. None of it changes a result."""

    workers: int | None = None
    scheduler: str | None = None
    cache: Path | None = None


@dataclass(frozen=True, eq=False)
class Inputs:
    """Strips that are laid out from a spacing are not yet in the `frame`, as they depend on the predictors."""

    survey: Survey
    area: Area
    frame: Frame
    sample: FieldSample
    catalog: Catalog | None
    rasters: Mapping[str, Raster]

    @cached_property
    def files(self) -> list[object]:
        """Every file that the run reads."""
        points = self.catalog.paths if self.catalog else []
        zones = [each.raster for each in self.frame.layers.values() if isinstance(each, RasterZones)]
        terrain = self.survey.lidar.settings().terrain_model if self.survey.lidar else None
        rasters = [*self.rasters.values(), *zones, *([open_raster(terrain)] if terrain else [])]
        pixels = [file for raster in rasters for file in raster.files]
        return [*self.survey.sources, *points, *pixels]


def load_inputs(survey: Survey, *, workers: int | None = None) -> Inputs:
    catalog = load_catalog(survey)
    area = survey_area(survey, catalog)
    rasters = {name: open_predictor(section, area) for name, section in survey.rasters.items()}
    sample = replace(load_sample(survey.plots, area), field_columns=survey.field_columns)
    check_strips_given(sample, survey.strips)
    for name in survey.variables:
        check_variable(name, survey, sample.plots, sample.source)
    frame = load_frame(area, survey_grid(survey, area, rasters, sample), survey.strata, survey.domains)
    if survey.strips and survey.strips.file is not None:
        frame = replace(frame, strips=load_strips(survey.strips, area))
    if catalog or near_plot_size(frame.grid, sample if rasters else None) != frame.grid:
        check_plot_size(sample, frame.grid)
    return Inputs(survey, area, frame, in_frame(sample, frame, workers), catalog, rasters)


def load_catalog(survey: Survey) -> Catalog | None:
    if survey.lidar is None:
        return None
    return open_catalog(survey.lidar.files, assume_crs=survey.lidar.crs or survey.area.crs)


def survey_area(survey: Survey, catalog: Catalog | None) -> Area:
    if survey.area.boundary is None and catalog:
        return scanned_area(catalog, crs=survey.area.crs)
    data_crs = catalog.crs if catalog else None
    if data_crs is None and survey.rasters:
        first = next(iter(survey.rasters.values()))
        data_crs = open_raster(first.file, band=first.band, assume_crs=first.crs).crs
    return load_area(survey.area.boundary, crs=survey.area.crs, data_crs=data_crs)


def survey_grid(
    survey: Survey, area: Area, rasters: Mapping[str, Raster], sample: FieldSample | None
) -> Grid:
    """Cells of the stated size. Without LiDAR they are the first raster's own, if those have that size."""
    stated = survey.area.cell_size or survey.area.cell_area
    size = resolve_cell_size(survey.area.cell_size, survey.area.cell_area) if stated else None
    own = None if survey.lidar or not rasters else own_grid(next(iter(rasters.values())), area)
    if own and size is None:
        return near_plot_size(own, sample)
    if own and size and math.isclose(size, own.cell_size):
        return own
    if size is None and rasters:
        raise InputError(
            f"{survey.path.name}: [area] needs a `cell_size` in metres, for the rasters to share."
        )
    return Grid(size or _PLAIN_CELL, area.crs)


def near_plot_size(pixels: Grid, sample: FieldSample | None) -> Grid:
    """Pixels far smaller than a plot, joined into cells like it: a model of plot means does not fit them."""
    if sample is None or sample.radius is None:
        return pixels
    sides = math.sqrt(math.pi) * float(np.median(sample.radius)) / pixels.cell_size
    return pixels if sides**2 < 3 else replace(pixels, cell_size=pixels.cell_size * round(sides))


def own_grid(raster: Raster, area: Area) -> Grid | None:
    """A raster's pixels as cells, if they are upright squares in the working CRS."""
    if raster.pixel_size and same_crs(raster.crs or area.crs, area.crs):
        return Grid(raster.pixel_size, area.crs, (raster.transform.c, raster.transform.f))
    return None


def load_sample(section: PlotsSection, area: Area) -> FieldSample:
    sample = load_plots(section, area)
    return with_tree_values(sample, section, area) if section.trees else sample


def check_plot_size(sample: FieldSample, grid: Grid) -> None:
    if sample.radius is None:
        raise InputError(
            f"{sample.source}: LiDAR metrics need the plots' `radius` in metres. Set it under [plots]."
        )
    plot_area = math.pi * float(np.median(sample.radius)) ** 2
    if not 1 / 3 < plot_area / grid.cell_area < 3:
        warn(
            f"Plots are {plot_area:,.0f} m² and cells {grid.cell_area:,.0f} m². Metrics depend on the area that "
            "they cover, so the model may not fit the cells. Set `cell_area` near the plots' area."
        )


def in_frame(sample: FieldSample, frame: Frame, workers: int | None) -> FieldSample:
    """The plots with the zones of their centres as columns, and with the strata that they were drawn in."""
    zones = frame.zones_at(sample.drawn["x"].to_numpy(), sample.drawn["y"].to_numpy())
    sample = sample.with_columns(pd.DataFrame(zones, index=sample.plots.index))
    if sample.stratified or ("pre_stratum" in sample.drawn and "probability" not in sample.drawn):
        return with_strata_drawn(sample, frame, stratum_sizes(frame, workers))
    return sample


def with_strips(
    frame: Frame, section: StripsSection | None, area: Area, predictors: CellSource, names: Sequence[str]
) -> Frame:
    """The frame with its strips, where these had to wait for the predictors `names` to show them."""
    if section is None or frame.strips:
        return frame
    mapped = [name for name in names if name in predictors.names]
    return replace(frame, strips=lay_out_strips(section, area, frame, predictors, mapped))


def scan_points(
    inputs: Inputs, catalog: Catalog, settings: LidarSettings, metrics: Sequence[str], machine: Machine
) -> Scan:
    """Cells and plots in one pass. Under `two_phase` the points are flown, and no cell is."""
    return scan(
        catalog,
        crs=inputs.area.crs,
        grid=None if inputs.sample.two_phase else inputs.frame.grid,
        plots=inputs.sample.plots,
        radius=inputs.sample.radius,
        metrics=metrics,
        settings=settings,
        within=inputs.area.boundary.bounds,
        cache=machine.cache,
        workers=machine.workers,
        scheduler=machine.scheduler,
    )


def read_predictors(inputs: Inputs, machine: Machine) -> tuple[CellSource, FieldSample, Scan | None]:
    """The predictors on cells, and the plots with theirs."""
    survey, sample = inputs.survey, inputs.sample
    named = {
        name: is_class for each in survey.variables.values() for name, is_class in predictors_of(each).items()
    }
    rasters = RasterPredictors(inputs.frame.grid, inputs.rasters, {name for name in named if named[name]})
    sample = sample.with_columns(rasters.on_plots(sample))
    if not (survey.lidar and inputs.catalog):
        return rasters, sample, None
    metrics = [name for name in (*COMMON_METRICS, *named) if is_metric(name) and name not in inputs.rasters]
    scanned = scan_points(inputs, inputs.catalog, survey.lidar.settings(), metrics, machine)
    cells = rasters if sample.two_phase else JoinedPredictors((scanned, rasters))
    return cells, sample.with_columns(scanned.plots), scanned
