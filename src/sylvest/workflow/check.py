"""Opens a survey's inputs as a run would, but goes on past each problem to find the next."""

from __future__ import annotations

import os
import tomllib
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args, get_origin

import shapely
from pydantic import ValidationError

from sylvest.errors import InputError, Problems
from sylvest.frame.frame import Frame
from sylvest.frame.grid import Grid
from sylvest.io.crs import transformer
from sylvest.io.plots import read_plots
from sylvest.io.raster.reading import Raster, open_raster
from sylvest.io.sheets.delimited import read_text
from sylvest.io.sources import is_raster, source_name
from sylvest.io.tables import find_column, read_table
from sylvest.io.vectors import read_layer, read_polygons
from sylvest.lidar.metrics.names import is_metric
from sylvest.lidar.reading.catalog import Catalog
from sylvest.workflow.analysis.variables import check_variable, predictors_of
from sylvest.workflow.change.checks import check_change, second_catalog
from sylvest.workflow.config.sections import Section
from sylvest.workflow.config.survey import AreaSection, Survey, ZonesSection, load_survey
from sylvest.workflow.inputs.area import Area, footprint, load_frame, load_zones
from sylvest.workflow.inputs.field_sample import FieldSample
from sylvest.workflow.inputs.opening import (
    check_plot_size,
    in_frame,
    load_catalog,
    load_sample,
    survey_area,
    survey_grid,
)
from sylvest.workflow.inputs.predictors import open_predictor
from sylvest.workflow.inputs.sample_checks import check_strips_given
from sylvest.workflow.inputs.strips import load_strips

# Stands in for a cell size that could not be had. Zones are the same on any grid.
_ANY_CELL = 50.0


def check_survey(survey: str | os.PathLike[str]) -> list[str]:
    """Every problem that would stop a run and that shows without reading a point or a pixel.

    What a run would only warn of is warned of here too.
    """
    problems = Problems()
    settings = problems.attempt(load_survey, survey) or _sound_parts(Path(survey))
    if settings is not None:
        _check_inputs(settings, problems)
    return problems.messages


def _check_inputs(survey: Survey, problems: Problems) -> None:
    catalog = problems.attempt(load_catalog, survey)
    if survey.lidar and (terrain := survey.lidar.settings().terrain_model):
        problems.attempt(lambda: open_raster(terrain).require_band())
    problems.attempt(second_catalog, survey, catalog)
    area = _area(survey, catalog, problems)
    sample = _check_plots(survey, area, problems)
    if area is None:
        _check_files_alone(survey, problems)
        return
    opened = {name: problems.attempt(open_predictor, each, area) for name, each in survey.rasters.items()}
    rasters = {name: raster for name, raster in opened.items() if raster}
    grid = problems.attempt(survey_grid, survey, area, rasters, sample)
    frame = _frame(survey, area, grid or Grid(_ANY_CELL, area.crs), problems)
    if sample:
        problems.attempt(check_strips_given, sample, survey.strips)
    if survey.lidar and sample:
        problems.attempt(check_plot_size, sample, frame.grid)
    if sample and (not survey.strata or "stratum" in frame.layers):
        problems.attempt(in_frame, sample, frame, None)
    _check_cover(survey, frame, catalog, rasters, problems)


def _area(survey: Survey, catalog: Catalog | None, problems: Problems) -> Area | None:
    if survey.area.boundary is None and catalog is None:
        return None
    # The first raster may lend its CRS, but its faults must not hide the boundary's.
    return problems.attempt(survey_area, survey, catalog) or problems.attempt(
        survey_area, survey.model_copy(update={"rasters": {}}), catalog
    )


def _check_plots(survey: Survey, area: Area | None, problems: Problems) -> FieldSample | None:
    section = survey.plots
    if section is None:
        return None
    sample = problems.attempt(load_sample, section, area) if area else None
    if area is None:
        problems.attempt(read_plots, section.file, **section.model_dump(include={"id", "x", "y"}))
    table = sample.plots if sample else None
    if table is None and not (section.values or section.trees):
        # Plots that could not be placed still have columns to check.
        with suppress(InputError):
            table = read_table(section.file)
    if table is not None:
        for name in survey.variables:
            problems.attempt(check_variable, name, survey, table, source_name(table))
        if survey.change:
            problems.attempt(check_change, survey, table, source_name(table))
    return sample


def _zone_sections(survey: Survey) -> list[ZonesSection]:
    return [each for each in (survey.strata, *survey.domains.values()) if each]


def _check_files_alone(survey: Survey, problems: Problems) -> None:
    """What can be said of the other layers with no area to set them in."""
    for raster in survey.rasters.values():
        problems.attempt(lambda each: open_raster(each.file, band=each.band).require_band(), raster)
    if survey.strips and survey.strips.file:
        problems.attempt(read_layer, survey.strips.file)
    for zones in _zone_sections(survey):
        if problems.attempt(is_raster, zones.file):
            problems.attempt(open_raster, zones.file)
        elif (layer := problems.attempt(read_polygons, zones.file)) is not None and zones.field:
            problems.attempt(find_column, layer, zones.field, source=source_name(layer))


def _frame(survey: Survey, area: Area, grid: Grid, problems: Problems) -> Frame:
    frame = problems.attempt(load_frame, area, grid, survey.strata, survey.domains)
    if frame is None:
        for zones in _zone_sections(survey):
            problems.attempt(load_zones, zones, area, grid)
        frame = Frame(grid, area.boundary)
    if survey.strips and survey.strips.file:
        frame = replace(frame, strips=problems.attempt(load_strips, survey.strips, area))
    return frame


def _check_cover(
    survey: Survey, frame: Frame, catalog: Catalog | None, rasters: dict[str, Raster], problems: Problems
) -> None:
    """Files hold no more than their rectangles, so what those miss is sure to have no predictors."""
    if survey.plots is None or survey.plots.two_phase:
        return
    used = {
        name for each in survey.variables.values() for name in problems.attempt(predictors_of, each) or ()
    }
    crs = frame.grid.crs
    covers = {
        raster.name: problems.attempt(_outline, raster, crs) for key, raster in rasters.items() if key in used
    }
    if catalog and any(is_metric(name) and name not in survey.rasters for name in used):
        covers["The point files"] = problems.attempt(footprint, catalog, crs)
    wanted, what, most = frame.boundary, "the area", survey.area.max_missing
    cure = "Check that no tile is missing, and the CRS of each file."
    if frame.strips:
        wanted, what = wanted.intersection(shapely.union_all(frame.strips.polygons)), "the strips"
    elif survey.strips:
        # Where these strips lie is not known yet, so only no cover at all is surely wrong.
        most = max(most, 0.999)
    else:
        cure += " If only strips were flown, describe them under [strips]."
    for name, cover in covers.items():
        if cover is not None and (missing := wanted.difference(cover).area / wanted.area) > most + 1e-9:
            problems.messages.append(
                f"{name}: at least {missing:.1%} of {what} is not covered, and `max_missing` under [area] "
                f"allows {survey.area.max_missing:.0%}. {cure}"
            )


def _outline(raster: Raster, crs: object) -> shapely.Geometry | None:
    """None for a raster so wide that its outline has no meaning in a local projection."""
    outline = shapely.box(*raster.bounds)
    outline = outline.segmentize(outline.length / 400)
    moved = shapely.transform(outline, transformer(raster.crs or crs, crs).transform, interleaved=False)
    degrees = shapely.transform(outline, transformer(raster.crs or crs, 4326).transform, interleaved=False)
    west, _, east, _ = degrees.bounds
    return moved if east - west < 60 and moved.is_valid else None


def _sound_parts(path: Path) -> Survey | None:
    """A faulty survey file without its faulty keys, so that the files which it names can still be checked."""
    file = (path / "survey.toml" if path.is_dir() else path).absolute()
    try:
        settings = tomllib.loads(read_text(file, file.name))
    except (OSError, ValueError, RecursionError):
        return None
    context = {"folder": file.parent, "paths": []}
    parts: dict[str, Any] = {}
    for key, declared in Survey.model_fields.items():
        kinds = [each for each in (declared.annotation, *get_args(declared.annotation)) if _is_section(each)]
        given = settings.get(key)
        if kinds and get_origin(declared.annotation) is dict and isinstance(given, dict):
            sections = {name: _sound_section(kinds[0], each, context) for name, each in given.items()}
            parts[key] = {name: section for name, section in sections.items() if section}
        elif kinds and get_origin(declared.annotation) is not dict:
            parts[key] = given and _sound_section(kinds[0], given, context)
    parts["area"] = parts["area"] or AreaSection()
    # Without all its parts, a survey of two dates would be blamed for lacking them.
    if "change" in settings and not (parts["change"] and parts["lidar"]):
        parts |= {"change": None, "variables": {}}
    survey = Survey.model_construct(**parts)
    survey._path = file
    return survey


def _is_section(annotation: Any) -> bool:
    return get_origin(annotation) is None and isinstance(annotation, type) and issubclass(annotation, Section)


def _sound_section(kind: Any, given: Any, context: dict[str, Any]) -> Section | None:
    given = given if isinstance(given, dict) else {"file": given}
    keys = {key: value for key, value in given.items() if key in kind.model_fields}
    for _ in range(2):
        try:
            return kind.model_validate(keys, context=context)
        except ValidationError as error:
            faulty = {each["loc"][0] for each in error.errors() if each["loc"]}
            keys = {key: value for key, value in keys.items() if key not in faulty}
    return None
