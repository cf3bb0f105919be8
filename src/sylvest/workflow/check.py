"""`sylvest check`: every problem of a survey at once, even where its file is faulty."""

import os
import tomllib
from pathlib import Path
from typing import Any, get_args, get_origin

import shapely
from pydantic import ValidationError

from sylvest.errors import Problems
from sylvest.frame.frame import Frame
from sylvest.io.crs import transformer
from sylvest.io.raster.reading import Raster
from sylvest.io.sheets.delimited import read_text
from sylvest.io.sources import source_name
from sylvest.lidar.reading.catalog import Catalog
from sylvest.metric_names import is_metric
from sylvest.workflow.change.checks import check_change, second_catalog
from sylvest.workflow.config.area import AreaSection
from sylvest.workflow.config.sections import Section
from sylvest.workflow.config.survey_file import SurveyFile
from sylvest.workflow.inputs.area import footprint
from sylvest.workflow.inputs.opening import open_dates, open_parts


def check_survey(survey: str | os.PathLike[str]) -> list[str]:
    """Every problem that would stop a run and that shows without reading a point or a pixel.

    What a run would only warn of is warned of here too.

    Args:
        survey: The survey file, or its folder.

    In the demo's folder:

    >>> sv.check_survey("survey.toml")
    []
    """
    problems = Problems()
    settings = problems.attempt(SurveyFile.read, survey) or _sound_parts(Path(survey))
    if settings is None:
        return problems.messages
    if settings.dates:
        for date, own in open_dates(settings, problems).items():
            found = Problems()
            if own.frame:
                _check_cover(settings.at(date), own.frame, own.catalog, own.rasters, found)
            problems.messages += [f"At the date {date}: {each}" for each in found.messages]
        return problems.messages
    parts = open_parts(settings, problems)
    problems.attempt(second_catalog, settings, parts.catalog)
    if settings.change and parts.plots is not None:
        problems.attempt(check_change, settings, parts.plots, source_name(parts.plots))
    if parts.frame:
        _check_cover(settings, parts.frame, parts.catalog, parts.rasters, problems)
    return problems.messages


def _check_cover(
    survey: SurveyFile, frame: Frame, catalog: Catalog | None, rasters: dict[str, Raster], problems: Problems
) -> None:
    """Files hold no more than their rectangles, so what those miss is sure to have no predictors."""
    if survey.plots is None or survey.plots.two_phase:
        return
    used = {
        name
        for each in survey.variables.values()
        for name in problems.attempt(getattr, each, "predictors") or ()
    }
    crs = frame.grid.crs
    for raster in rasters.values():
        problems.attempt(raster.check_datum, frame.boundary.bounds[::2], frame.boundary.bounds[1::2], crs)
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


def _sound_parts(path: Path) -> SurveyFile | None:
    """A faulty survey file without its faulty keys, so that the files which it names can still be checked."""
    file = (path / "survey.toml" if path.is_dir() else path).absolute()
    try:
        settings = tomllib.loads(read_text(file, file.name))
    except (OSError, ValueError, RecursionError):
        return None
    if "dates" in settings:
        return None  # its sections are incomplete until they are sound
    context = {"folder": file.parent, "paths": []}
    parts: dict[str, Any] = {}
    for key, declared in SurveyFile.model_fields.items():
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
    return SurveyFile.of_sections(file, **parts)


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
