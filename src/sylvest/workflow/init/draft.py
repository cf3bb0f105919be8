"""Writes a first survey.toml from the files in a folder."""

import logging
import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import geopandas as gpd
import pandas as pd
from pyproj import CRS

from sylvest.errors import InputError, SylvestWarning, warn
from sylvest.io.crs import horizontal, parse_crs, same_crs, working_crs
from sylvest.io.las.header import read_header
from sylvest.io.outputs import whole_file
from sylvest.io.raster.reading import Raster
from sylvest.io.tables import labels, optional_column
from sylvest.sampling.saved.stored import stored_design
from sylvest.workflow.config.survey_file import FORMAT
from sylvest.workflow.init.columns import DESIGN_NAMES, RADIUS_NAMES, measured
from sylvest.workflow.init.discovery import (
    FolderContents,
    are_lines,
    is_surely_boundary,
    label_column,
    likeliest_boundary,
    look_through,
    raster_role,
    surrounds,
)
from sylvest.workflow.init.lines import CHECK, commented, identifier, line, one_line, quoted
from sylvest.workflow.init.names import role, title
from sylvest.workflow.init.predictors import FoundPredictors, find_predictors
from sylvest.workflow.init.trees import trees_section
from sylvest.workflow.init.visits import FieldVisit, field_visits

_UNITS = {"biomass": "Mg/ha", "volume": "m³/ha", "basal_area": "m²/ha", "stems": "1/ha"}
_EQUAL_AREA = "EPSG:6933"
_USUAL_RADIUS = 8.92
_STAND_IDS = ("stand_id", "stand", "stand_no", "compartment", "id")
_MANY_STANDS = 30
_MOST_TERMS = 4
_MOST_UNUSED = 12


def init_survey(
    folder: str | os.PathLike[str] = ".",
    *,
    crs: str | None = None,
    radius: float | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a commented survey.toml into a folder, from the files there and below it. Gives its path.

    Files are told apart by content and by name. Each guess that matters is marked CHECK, and warned of.

    Args:
        folder: Where the point clouds or rasters, the boundary and the plots are.
        crs: The CRS of files that declare none, such as "EPSG:25832".
        radius: That of the plots, in metres.
        overwrite: Replace a survey.toml that is there.

    In the demo's folder:

    >>> sv.init_survey(".", radius=8.92, overwrite=True).name
    'survey.toml'
    """
    folder = Path(folder)
    path = folder / "survey.toml"
    if not folder.is_dir():
        raise InputError(f"{folder}: is no folder. Name the one that holds the survey's files.")
    if path.exists() and not overwrite:
        raise InputError(f"{path}: exists already. To replace it, add --overwrite.")
    if radius is not None and not 0 < radius < math.inf:
        raise InputError(f"`radius` is {radius}, but must be the plots' radius in metres.")
    if crs is not None:
        parse_crs(crs)
    with warnings.catch_warnings(), _no_notes():
        # Most files here may be no part of the survey. `check` reports on those that are.
        warnings.simplefilter("ignore", SylvestWarning)
        lines = _draft(folder, look_through(folder), crs, radius)
    with whole_file(path) as temporary:
        temporary.write_text("\n".join(lines) + "\n", encoding="utf-8")
    for number, text in enumerate(lines, 1):
        setting, mark, remark = text.rpartition(f"# {CHECK} ")
        if mark:
            warn(f"survey.toml, line {number}, `{setting.strip()}`: {remark}")
    return path


@contextmanager
def _no_notes() -> Iterator[None]:
    logger = logging.getLogger("sylvest")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        yield
    finally:
        logger.setLevel(level)


def _draft(folder: Path, found: FolderContents, crs: str | None, radius: float | None) -> list[str]:
    visits, doubt = field_visits(folder, found)
    first = visits[0]
    plots, stored = found.plots[first.plots], stored_design(f"{folder}/{first.plots}")
    boundary, radius = likeliest_boundary(found.shapes, plots), radius or (stored.radius if stored else None)
    crs, remark = (
        (crs, "also that of files that declare none") if crs else _crs(folder, found, boundary, plots)
    )
    strips = next((each for each in found.shapes if role(each) == "strips"), None)
    predictors = find_predictors(folder, found, crs, strips, boundary)
    is_change = [each.date for each in visits] == ["1", "2"]
    if is_change and not predictors.dates:
        # Without a second flight, `agb_1` and `agb_2` may as well be two methods or two crews.
        visits, is_change = [first := replace(first, date=None, responses={})], False
    trees, named = _trees(folder, found, first, crs)
    table = {**found.plots, **found.tables}[first.values or first.plots]
    is_series = len(visits) > 1 and not is_change
    sections = [
        [
            "# Written by `sylvest init`. Paths are relative to this file, and lengths are in metres.",
            "# Read it through, then: sylvest check survey.toml; sylvest run survey.toml --out results",
            f"format = {FORMAT}",
        ],
        [*_area(found, boundary, plots, crs, radius, predictors), *_crs_line(crs, remark)],
        predictors.lidar_section(first.date, is_alone=len(visits) == 1),
        predictors.rasters_section(first.date, is_alone=len(visits) == 1, is_change=is_change),
        [
            "[plots]",
            line("file", first.plots, doubt),
            *([line("values", first.values, "joined by plot id")] if first.values and not is_series else []),
            *_plot_design(first.plots, plots, radius, is_drawn=stored is not None),
        ],
        trees,
        _strips(folder, found, strips, is_profile=predictors.is_profile),
        *_zones(found, boundary),
        *(_change(table, predictors) if is_change else []),
        *(_date(each, first, predictors) for each in visits if is_series),
        *_variables(table, named, predictors, "change.variables" if is_change else "variables"),
    ]
    lines = [each for section in sections if section for each in [*section, ""]]
    used = {source for each in visits if each.trees for source in each.trees.sources}
    others = [*found.rasters, *found.shapes, *found.trees, *found.plots, *found.unread]
    used |= set(found.empty) if used else set()
    text = "\n".join(lines)
    unused = [each for each in others if each not in used and quoted(each)[:-1] not in text]
    return [*lines, *_not_used(unused, found)] if unused else lines[:-1]


def _not_used(sources: list[str], found: FolderContents) -> list[str]:
    """Tiles that do not fit together, and a lone tree list, were surely meant to be used."""
    doubts = {each: found.unread[each] for each in sources if each in found.unread and "*" in each}
    if found.trees and all(each in sources for each in found.trees):
        doubts[next(iter(found.trees))] = (
            "a tree list, but no column `plot_id` or file name ties it to the plots' ids."
        )
    listed = [f"#   {quoted(each)}  # {CHECK} {one_line(why)}" for each, why in doubts.items()]
    listed += [f"#   {quoted(each)}" for each in sources if each not in doubts]
    more = [f"#   and {len(listed) - _MOST_UNUSED:,} more"] * (len(listed) > _MOST_UNUSED)
    return ["# Not used:", *listed[:_MOST_UNUSED], *more]


def _trees(
    folder: Path, found: FolderContents, visit: FieldVisit, crs: str | None
) -> tuple[list[str], dict[str, str]]:
    """[plots.trees], and each variable's column. Values that the plots have already go before their trees."""
    if visit.trees is None:
        return [], visit.responses
    lines, summed = trees_section(
        folder, visit.trees, found.trees[visit.trees.sources[0]], found.plots[visit.plots], crs
    )
    if not visit.responses:
        return lines, summed
    offer = "# The plots have values of their own. To work them out from the trees instead:"
    return [offer, *commented([each.replace(f"# {CHECK} ", "# ") for each in lines])], visit.responses


def _date(visit: FieldVisit, first: FieldVisit, predictors: FoundPredictors) -> list[str]:
    """Its field work, and the predictors that it does not share with the first."""
    doubt = f"  # {CHECK} the dates come from names. Is each a full measurement of the area, and not a part of one?"
    heading = f"[dates.{visit.date}]"
    if visit is first:
        heading += doubt
    lines = [heading, line("plots.file", visit.plots)]
    lines += [line("plots.values", visit.values)] if visit.values else []
    lines += [line("plots.trees.file", visit.trees.files)] if visit.trees and not first.responses else []
    return lines if visit is first else [*lines, *predictors.date_lines(visit.date)]


def _change(plots: pd.DataFrame, predictors: FoundPredictors) -> list[list[str]]:
    sections = [predictors.change_section()]
    if column := optional_column(plots, ("change_class", "change_type"), source=""):
        terms = " + ".join(f"{each}_diff" for each in predictors.dated_terms)
        remark = f"{CHECK} chosen by its name, as each plot's kind of change."
        sections.append(["[change.classes]", line("column", column, remark), line("predictors", terms)])
    return sections


def _area(
    found: FolderContents,
    boundary: str | None,
    plots: gpd.GeoDataFrame,
    crs: str | None,
    radius: float | None,
    predictors: FoundPredictors,
) -> list[str]:
    lines = ["[area]"]
    if boundary is None:
        lines.append(
            "# " + line("boundary", "boundary.gpkg", f"{CHECK} no polygons were found. Name the area's.")
        )
    else:
        is_sure = is_surely_boundary(boundary, found.shapes)
        lines.append(
            line("boundary", boundary, "" if is_sure else f"{CHECK} is this the area to estimate for?")
        )
    area = _polygon_area(plots, crs) or math.pi * (radius or _USUAL_RADIUS) ** 2
    if predictors.flights or not _lends_cells(predictors.first_raster, crs, area):
        lines.append(line("cell_area", round(area), "m²: as large as a plot"))
    return lines


def _crs_line(crs: str | None, remark: str) -> list[str]:
    return [line("crs", crs, remark) if crs else "# " + line("crs", "EPSG:25832", remark)] * bool(remark)


def _are_polygons(plots: gpd.GeoDataFrame) -> bool:
    return bool(plots.geom_type.str.endswith("Polygon").all())


def _polygon_area(plots: gpd.GeoDataFrame, assumed: str | None) -> float | None:
    """The median in m², of plots that are polygons in a known CRS."""
    if not _are_polygons(plots) or not (crs := plots.crs or assumed):
        return None
    placed = plots.geometry.set_crs(crs)
    return float(placed.to_crs(_EQUAL_AREA).area.median())


def _lends_cells(raster: Raster | None, crs: str | None, plot_area: float) -> bool:
    """Whether the first predictor's pixels can be the cells: squares near a plot's size, in a CRS to work in."""
    if raster is None:
        return False
    own = raster.crs or crs
    with suppress(InputError):
        if own is not None and same_crs(own, crs or own) and same_crs(own, working_crs(own, raster.bounds)):
            return (raster.pixel_size or 0) ** 2 >= plot_area / 4
    return False


def _crs(
    folder: Path, found: FolderContents, boundary: str | None, plots: gpd.GeoDataFrame
) -> tuple[str | None, str]:
    """The likeliest CRS of the files that declare none, and a remark. Neither if there are no such files."""
    declared = [each.crs for each in (*found.rasters.values(), *found.shapes.values(), plots)]
    if found.point_files:
        with suppress(InputError):
            declared.insert(0, read_header(folder / found.point_files[0]).crs)
    if None not in declared:
        return None, ""
    known: list[CRS] = [horizontal(each) for each in declared if each is not None and each.is_projected]
    if not known:
        return None, f"{CHECK} some files declare no CRS. Give theirs."
    chosen, remark = known[0], "also taken for files that declare none"
    if not all(same_crs(chosen, each) for each in known):
        remark = f"{CHECK} taken for files that declare none, but the others are in several CRSs."
        if boundary is not None:
            chosen = next((each for each in known if surrounds(found.shapes[boundary], plots, each)), chosen)
    code = chosen.to_authority()
    return ":".join(code) if code else chosen.to_wkt(), remark


def _plot_design(source: str, plots: gpd.GeoDataFrame, radius: float | None, *, is_drawn: bool) -> list[str]:
    lines = []
    if radius is not None:
        lines.append(line("radius", radius))
    elif _are_polygons(plots):
        lines.append("# The plots are polygons, and need no radius.")
    elif column := optional_column(plots, RADIUS_NAMES, source=source):
        lines.append(line("radius", column, "the column that holds each plot's radius"))
    else:
        lines.append(line("radius", _USUAL_RADIUS, f"{CHECK} a guess. Give the plots' real radius."))
    if is_drawn:
        return lines
    for key, names in DESIGN_NAMES.items():
        if column := optional_column(plots, names, source=source):
            lines.append(line(key, column, f"{CHECK} chosen by its name. It changes the standard errors."))
    return [*lines, "# " + line("design", "random", 'or "systematic", "stratified", "spread", "purposive"')]


def _strips(folder: Path, found: FolderContents, source: str | None, *, is_profile: bool) -> list[str]:
    if source is None:
        return ["# [strips]  # if only strips were flown", "# " + line("file", "flown.gpkg")]
    lines = ["[strips]", line("file", source)]
    if is_profile:
        lines.append(
            line("profile", True, f"{CHECK} by the folder's name. For a scanner, give `width` instead.")
        )
    elif are_lines(found.shapes[source]):
        lines.append("# " + line("width", 500, f"{CHECK} these are centre lines. Give the strips' width."))
    if stored_design(f"{folder}/{source}") is None:
        cure = f'{CHECK} say "systematic" if they were laid out evenly from a random start.'
        lines.append("# " + line("design", "random", cure))
    return lines


def _zones(found: FolderContents, boundary: str | None) -> list[list[str]]:
    """Layers with no telling name are offered as domains, in comments."""
    sections: list[list[str]] = []
    names: list[str] = []
    for source in [*found.shapes, *found.rasters]:
        layer = found.shapes.get(source)
        kind = raster_role(source, found.rasters[source]) if layer is None else role(source)
        if layer is not None and kind == "stands" and not are_lines(layer):
            is_first = not any(section[0] == "[stands]" for section in sections)
            lines = _stands(source, layer)
            sections.append(lines if is_first else commented(lines))
            continue
        field = None if layer is None else label_column(layer)
        is_named = kind in ("strata", "domains")
        is_usable = is_named if layer is None else field is not None and not are_lines(layer)
        if layer is not None and not kind and len(layer) >= _MANY_STANDS and not are_lines(layer):
            sections.append(commented(_stands(source, layer)))
        if not is_usable or (not is_named and (kind or source == boundary)):
            continue
        if kind == "strata" and not any(section[0] == "[strata]" for section in sections):
            heading = "[strata]"
        else:
            names.append(identifier(title(source), names))
            heading = f"[domains.{names[-1]}]"
        lines = [heading, line("file", source), *([line("field", field)] if field else [])]
        sections.append(lines if is_named else commented(lines))
    return sections


def _stands(source: str, layer: gpd.GeoDataFrame) -> list[str]:
    lines = ["[stands]", line("file", source, "each gets a model-based estimate")]
    with suppress(InputError):
        column = optional_column(layer, _STAND_IDS, source=source)
        if column and not (ids := labels(layer[column])).hasnans and ids.is_unique:
            lines.append(line("id", column))
    return lines


def _variables(
    plots: pd.DataFrame, responses: dict[str, str], predictors: FoundPredictors, under: str
) -> list[list[str]]:
    terms, remark = predictors.terms[:_MOST_TERMS], "the field value, per hectare, and its predictors"
    if len(predictors.terms) > len(terms):
        remark = f"{CHECK} these are the first {len(terms)} of the rasters. Choose the predictors."
    if not responses:
        column = next(iter(measured(plots)), "agb")
        responses = {identifier(column, ["metrics"]): column}
        remark = f"{CHECK} name the column to estimate."
    sections = []
    for name, column in responses.items():
        response = column if column == identifier(column, ()) else f"`{column}`"
        formula = f"{response} ~ {' + '.join(terms)}" if terms else response
        lines = [f"[{under}.{name}]", line("formula", formula, remark)]
        lines += ["# " + line("link", "log", "keeps predictions above 0")] * bool(
            terms and under == "variables"
        )
        sections.append([*lines, "# " + line("unit", _UNITS.get(name, ""), "for labels only")])
    return sections
