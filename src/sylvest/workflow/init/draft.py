"""Writes a first survey.toml from the files in a folder."""

import json
import math
import os
import re
import warnings
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

import geopandas as gpd
import pandas as pd
from pyproj import CRS

from sylvest.errors import InputError, SylvestWarning, warn
from sylvest.io.crs import horizontal, parse_crs, same_crs, working_crs
from sylvest.io.las.header import read_header
from sylvest.io.outputs import whole_file
from sylvest.io.plots import ID_NAMES, coordinate_columns, plot_ids
from sylvest.io.tables import holds_numbers, match_labels, optional_column
from sylvest.lidar.metrics.names import is_metric
from sylvest.sampling.layout import SHOWN
from sylvest.sampling.saved.stored import stored_design
from sylvest.workflow.config.survey_file import FORMAT
from sylvest.workflow.init.discovery import (
    FolderContents,
    are_lines,
    is_surely_boundary,
    label_column,
    likeliest_boundary,
    look_through,
    raster_role,
    role,
    surrounds,
    title,
)

_VARIABLES = {
    "biomass": ("agb", "biomass", "agb_ha", "agb_mg_ha", "agb_t_ha", "agbd", "biomass_ha"),
    "volume": ("volume", "vol", "vol_ha", "v_m3_ha", "gsv", "tvol"),
    "basal_area": ("basal_area", "ba", "ba_ha", "g_m2_ha", "g_ha"),
    "stems": ("stems", "stems_ha", "n_ha", "tph"),
}
_UNITS = {"biomass": "Mg/ha", "volume": "m³/ha", "basal_area": "m²/ha", "stems": "1/ha"}
_EQUAL_AREA = "EPSG:6933"
_RADIUS_NAMES = ("radius", "plot_radius", "radius_m")
_DESIGN_NAMES = {
    "cluster": ("cluster", "cluster_id", "tract", "tract_id"),
    "probability": ("probability", "prob"),
}
_USUAL_RADIUS = 8.92
_MOST_TERMS = 4
_CHECK = "CHECK:"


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
    with warnings.catch_warnings():
        # Most files here may be no part of the survey. `check` reports on those that are.
        warnings.simplefilter("ignore", SylvestWarning)
        lines = _draft(folder, look_through(folder), crs, radius)
    with whole_file(path) as temporary:
        temporary.write_text("\n".join(lines) + "\n", encoding="utf-8")
    for number, line in enumerate(lines, 1):
        setting, mark, remark = line.rpartition(f"# {_CHECK} ")
        if mark:
            warn(f"survey.toml, line {number}, `{setting.strip()}`: {remark}")
    return path


def _draft(folder: Path, found: FolderContents, crs: str | None, radius: float | None) -> list[str]:
    source, values, doubt = _plots_source(folder, found)
    plots, stored = found.plots[source], stored_design(f"{folder}/{source}")
    boundary = likeliest_boundary(found.shapes, plots)
    measured = plots if values is None else {**found.plots, **found.tables}[values]
    radius = radius or (stored.radius if stored else None)
    rasters = _predictor_bands(found)
    terms = ["h_p90_first", "d1_first"] if found.point_files else list(rasters)[:_MOST_TERMS]
    sections = [
        [
            "# Written by `sylvest init`. Paths are relative to this file, and lengths are in metres.",
            "# Read it through, then: sylvest check survey.toml; sylvest run survey.toml --out results",
            f"format = {FORMAT}",
        ],
        _area(folder, found, boundary, plots, crs, radius),
        _lidar(found),
        ["[rasters]", *(_line(name, band) for name, band in rasters.items())] if rasters else [],
        [
            "[plots]",
            _line("file", source, doubt),
            *([_line("values", values, "joined by plot id")] if values else []),
            *_plot_design(source, plots, radius, is_drawn=stored is not None),
        ],
        _strips(folder, found),
        *_zones(found, boundary),
        *_variables(measured, terms, has_more=not found.point_files and len(rasters) > len(terms)),
    ]
    lines = [line for section in sections if section for line in [*section, ""]]
    others = [*found.plots, *found.shapes, *found.rasters, *found.unread]
    unused = [each for each in others if not any(_quoted(each)[:-1] in line for line in lines)]
    if unused:
        lines += ["# Not used:", *(f"#   {_quoted(each)}" for each in unused[:20])]
    return lines if unused else lines[:-1]


def _plots_source(folder: Path, found: FolderContents) -> tuple[str, str | None, str]:
    """The plots, the table of their values if they are a drawn sample, and any doubt about the choice."""
    values = {
        source: _values_of(source, found) for source in found.plots if stored_design(f"{folder}/{source}")
    }
    faulty = [each for each in found.unread if role(each) == "plots" and each not in values.values()]
    if not found.plots:
        raise InputError(
            "\n".join(found.unread[source] for source in faulty[:5])
            or f"{folder}: holds no field plots. Add a table with columns `x` and `y`, or a layer of points."
        )
    # A field sheet has coordinates too, but only the sample's own file has the design.
    ranks = {
        source: (
            not (_responses(plots) or values.get(source)),
            source not in values and role(source) != "plots",
        )
        for source, plots in found.plots.items()
        if source not in values.values()
    }
    best = min(ranks, key=lambda each: (ranks[each], each not in values, each.count("/"), len(each)))
    rivals = [each for each in ranks if each != best and ranks[each][0] == ranks[best][0]]
    doubt = f"{_CHECK} are these the plots? Others are in {_some(rivals)}." if rivals else ""
    if faulty and any(ranks[best]):
        doubt = f"{_CHECK} are these the plots? {' '.join(found.unread[faulty[0]].split())}"
    return best, values.get(best), doubt


def _values_of(sample: str, found: FolderContents) -> str | None:
    """The one table whose ids are all a drawn sample's, if the sample's own layer has no field values."""
    ids, fitting = plot_ids(found.plots[sample]), []
    for source, table in {**found.plots, **found.tables}.items():
        column = optional_column(table, ID_NAMES, source=source)
        if column and not source.lower().endswith(".gpkg") and _measured(table):
            own = match_labels(table[column], ids)
            fitting += [source] * bool(own.is_unique and own.isin(ids).all())
    return fitting[0] if len(fitting) == 1 and not _responses(found.plots[sample]) else None


def _area(
    folder: Path,
    found: FolderContents,
    boundary: str | None,
    plots: gpd.GeoDataFrame,
    crs: str | None,
    radius: float | None,
) -> list[str]:
    lines = ["[area]"]
    if boundary is None:
        lines.append(
            "# " + _line("boundary", "boundary.gpkg", f"{_CHECK} no polygons were found. Name the area's.")
        )
    else:
        is_sure = is_surely_boundary(boundary, found.shapes)
        lines.append(
            _line("boundary", boundary, "" if is_sure else f"{_CHECK} is this the area to estimate for?")
        )
    chosen, remark = (
        (crs, "also that of files that declare none") if crs else _crs(folder, found, boundary, plots)
    )
    if found.point_files or not _lends_cells(found, chosen):
        area = _polygon_area(plots, chosen) or math.pi * (radius or _USUAL_RADIUS) ** 2
        lines.append(_line("cell_area", round(area), "m²: as large as a plot"))
    if remark:
        lines.append(_line("crs", chosen, remark) if chosen else "# " + _line("crs", "EPSG:25832", remark))
    return lines


def _are_polygons(plots: gpd.GeoDataFrame) -> bool:
    return bool(plots.geom_type.str.endswith("Polygon").all())


def _polygon_area(plots: gpd.GeoDataFrame, assumed: str | None) -> float | None:
    """The median in m², of plots that are polygons in a known CRS."""
    if not _are_polygons(plots) or not (crs := plots.crs or assumed):
        return None
    placed = plots.geometry.set_crs(crs)
    return float(placed.to_crs(_EQUAL_AREA).area.median())


def _lends_cells(found: FolderContents, crs: str | None) -> bool:
    """Whether the first predictor's pixels can be the cells: squares in a CRS that a run would work in."""
    first = next(iter(_predictor_bands(found).values()), None)
    if first is None:
        return False
    raster = found.rasters[first.partition("|")[0]]
    own = raster.crs or crs
    with suppress(InputError):
        if own is not None and same_crs(own, crs or own) and same_crs(own, working_crs(own, raster.bounds)):
            return raster.pixel_size is not None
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
        return None, f"{_CHECK} some files declare no CRS. Give theirs."
    chosen, remark = known[0], "also taken for files that declare none"
    if not all(same_crs(chosen, each) for each in known):
        remark = f"{_CHECK} taken for files that declare none, but the others are in several CRSs."
        if boundary is not None:
            chosen = next((each for each in known if surrounds(found.shapes[boundary], plots, each)), chosen)
    code = chosen.to_authority()
    return ":".join(code) if code else chosen.to_wkt(), remark


def _lidar(found: FolderContents) -> list[str]:
    if not found.point_files:
        return []
    by_folder: dict[Path, list[Path]] = {}
    for file in found.point_files:
        by_folder.setdefault(Path(*file.parts[:-1][:1]), []).append(file)
    chosen, *others = sorted(by_folder, key=lambda top: -len(by_folder[top]))
    doubt = f"{_CHECK} more point files are in {_some([each.as_posix() for each in others])}."
    if not others:
        folders = len({file.parent for file in found.point_files})
        doubt = f"{_CHECK} these are in {folders} folders. Keep to one flight, with each point once." * (
            folders > 1
        )
    terrain = next((source for source in found.rasters if role(source) == "terrain"), None)
    models = f"or {_quoted(terrain)}" if terrain else "or a terrain model's path"
    patterns = _patterns(chosen, by_folder[chosen])
    return [
        "[lidar]",
        _line("files", patterns[0] if len(patterns) == 1 else patterns, doubt),
        _line("heights", "auto", f'or "above_ground", "elevation", {models}'),
        _line("min_height", 1.3, "lower echoes are not vegetation"),
    ]


def _patterns(top: Path, files: list[Path]) -> list[str]:
    depth = "**" if any(file.parent != top for file in files) else ""
    return sorted({(top / depth / f"*{file.suffix}").as_posix() for file in files})


def _predictor_bands(found: FolderContents) -> dict[str, str]:
    bands: dict[str, str] = {}
    for source, raster in found.rasters.items():
        if raster_role(source, raster) in ("strata", "domains", "terrain", "boundary"):
            continue
        for number, band in enumerate(raster.band_names, 1):
            if len(raster.band_names) == 1:
                text, name = source, title(source)
            else:
                text, name = f"{source}|layername={number}", band.replace("band", title(source), 1)
            name += "_raster" if found.point_files and is_metric(name) else ""
            bands[_identifier(name, bands)] = text
    return bands


def _plot_design(source: str, plots: gpd.GeoDataFrame, radius: float | None, *, is_drawn: bool) -> list[str]:
    lines = []
    if radius is not None:
        lines.append(_line("radius", radius))
    elif _are_polygons(plots):
        lines.append("# The plots are polygons, and need no radius.")
    elif column := optional_column(plots, _RADIUS_NAMES, source=source):
        lines.append(_line("radius", column, "the column that holds each plot's radius"))
    else:
        lines.append(_line("radius", _USUAL_RADIUS, f"{_CHECK} a guess. Give the plots' real radius."))
    if is_drawn:
        return lines
    for key, names in _DESIGN_NAMES.items():
        if column := optional_column(plots, names, source=source):
            lines.append(_line(key, column, f"{_CHECK} chosen by its name. It changes the standard errors."))
    return [*lines, "# " + _line("design", "random", 'or "systematic", "stratified", "spread", "purposive"')]


def _strips(folder: Path, found: FolderContents) -> list[str]:
    source = next((each for each in found.shapes if role(each) == "strips"), None)
    if source is None:
        return ["# [strips]  # if only strips were flown", "# " + _line("file", "flown.gpkg")]
    lines = ["[strips]", _line("file", source)]
    if are_lines(found.shapes[source]):
        lines.append("# " + _line("width", 500, f"{_CHECK} these are centre lines. Give the strips' width."))
    if stored_design(f"{folder}/{source}") is None:
        cure = f'{_CHECK} say "systematic" if they were laid out evenly from a random start.'
        lines.append("# " + _line("design", "random", cure))
    return lines


def _zones(found: FolderContents, boundary: str | None) -> list[list[str]]:
    """Layers with no telling name are offered as domains, in comments."""
    sections: list[list[str]] = []
    names: list[str] = []
    for source in [*found.shapes, *found.rasters]:
        layer = found.shapes.get(source)
        kind = raster_role(source, found.rasters[source]) if layer is None else role(source)
        field = None if layer is None else label_column(layer)
        is_named = kind in ("strata", "domains")
        is_usable = is_named if layer is None else field is not None and not are_lines(layer)
        if not is_usable or (not is_named and (kind or source == boundary)):
            continue
        if kind == "strata" and not any(section[0] == "[strata]" for section in sections):
            heading = "[strata]"
        else:
            names.append(_identifier(title(source), names))
            heading = f"[domains.{names[-1]}]"
        lines = [heading, _line("file", source), *([_line("field", field)] if field else [])]
        sections.append(lines if is_named else [f"# {line}" for line in lines])
    return sections


def _responses(plots: pd.DataFrame) -> dict[str, str]:
    source = plots.attrs["source"]
    found = {name: optional_column(plots, columns, source=source) for name, columns in _VARIABLES.items()}
    return {name: column for name, column in found.items() if column and holds_numbers(plots[column])}


def _measured(plots: pd.DataFrame) -> list[str]:
    """The columns of numbers that could be field values, those with decimals first."""
    source = plots.attrs["source"]
    design = [
        optional_column(plots, names, source=source)
        for names in (ID_NAMES, _RADIUS_NAMES, *_DESIGN_NAMES.values())
    ]
    taken = {"geometry", *SHOWN, *(coordinate_columns(plots, source) or ()), *design}
    found = [
        column
        for column in plots
        if column not in taken and not column.startswith("map_") and holds_numbers(plots[column])
    ]
    return sorted(found, key=lambda each: plots[each].dtype.kind != "f")


def _variables(plots: pd.DataFrame, terms: list[str], *, has_more: bool) -> list[list[str]]:
    responses, remark = _responses(plots), "the field value, per hectare, and its predictors"
    if has_more:
        remark = f"{_CHECK} these are the first {len(terms)} of the rasters. Choose the predictors."
    if not responses:
        column = next(iter(_measured(plots)), "agb")
        responses = {_identifier(column, ["metrics"]): column}
        remark = f"{_CHECK} name the column to estimate."
    sections = []
    for name, column in responses.items():
        response = column if column == _identifier(column, ()) else f"`{column}`"
        formula = f"{response} ~ {' + '.join(terms)}" if terms else response
        lines = [f"[variables.{name}]", _line("formula", formula, remark)]
        lines += ["# " + _line("link", "log", "keeps predictions above 0")] * bool(terms)
        sections.append([*lines, "# " + _line("unit", _UNITS.get(name, ""), "for labels only")])
    return sections


def _identifier(text: str, taken: Collection[str]) -> str:
    """A name that is both a bare key in TOML and a term in a formula."""
    name = re.sub(r"\W+", "_", text, flags=re.ASCII).strip("_")
    name = name if name[:1].isalpha() else f"v{name}"
    while name in taken or name in ("and", "or", "not", "stratum"):
        name += "_"
    return name


def _some(sources: list[str]) -> str:
    return ", ".join(map(_quoted, sources[:5]))


def _quoted(value: object) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _line(key: str, value: object, remark: str = "") -> str:
    setting = f"{key} = {_quoted(value)}"
    return f"{setting:<30}  # {remark}" if remark else setting
