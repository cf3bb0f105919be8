"""Looks through a folder for the parts of a survey. Everything here is a guess that the user will see."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import geopandas as gpd
import shapely

from sylvest.errors import InputError
from sylvest.io.layers import list_layers
from sylvest.io.plots import read_plots
from sylvest.io.rasters import Raster, open_raster
from sylvest.io.sources import RASTER_SUFFIXES, TEXT_SUFFIXES, VECTOR_SUFFIXES, WORKBOOK_SUFFIXES
from sylvest.io.tables import optional_column
from sylvest.io.vectors import read_layer

_ROLES = {
    "trees": r"\btrees?\b|arbre|\bstems?\b",
    "strips": r"strip|flown|flight|swath|transect",
    "strata": r"strat|\bcover\b|land ?(cover|use)|\bclass|forest ?type|\blulc\b|\bnlcd\b|corine",
    "boundary": r"boundar|\baoi\b|\barea\b|extent|outline|border|perimeter|\bmask\b",
    "domains": r"domain|municip|district|owner|region|kommun|commune|counties|propert|estates|watershed",
    "terrain": r"\b(dtm|dem|mnt|dgm)\d*\b|terrain",
    "plots": r"plot|placette|field|sample|invent",
}
_LABEL_NAMES = ("stratum", "strata", "class", "name", "type", "cover", "owner", "label", "code")
_MOST_ZONES = 200
# A run's results are no inputs, though they may lie in the survey's own folder.
_RESULTS = {"estimates.csv", "tally.csv", "metrics.tif", "survey.gpkg"}


@dataclass(frozen=True)
class Findings:
    """What a folder holds, by paths relative to it. `unread` has the reason for each file that is of no use."""

    point_files: list[Path]
    plots: dict[str, gpd.GeoDataFrame]
    shapes: dict[str, gpd.GeoDataFrame]
    rasters: dict[str, Raster]
    unread: dict[str, str]


def look_through(folder: Path) -> Findings:
    found = Findings([], {}, {}, {}, {})
    for path in _files(folder):
        source, suffix = path.relative_to(folder).as_posix(), path.suffix.lower()
        try:
            if suffix in (".las", ".laz"):
                found.point_files.append(path.relative_to(folder))
            elif suffix in RASTER_SUFFIXES:
                found.rasters[source] = open_raster(path)
            elif suffix in VECTOR_SUFFIXES - {".json"}:
                _add_layers(found, folder, source)
            elif suffix in TEXT_SUFFIXES | WORKBOOK_SUFFIXES and role(source) != "trees":
                found.plots[source] = read_plots(path)
        except InputError as error:
            found.unread[source] = str(error)
    # The tiles of a mosaic are not predictors of their own.
    tiles = {file.resolve() for raster in found.rasters.values() for file in raster.files[1:]}
    for source in [each for each in found.rasters if (folder / each).resolve() in tiles]:
        del found.rasters[source]
    return found


def title(source: str) -> str:
    """A layer's name, or else its file's.

    >>> title("gis/all.gpkg|layername=Land cover"), title("gis/hv.tif")
    ('Land cover', 'hv')
    """
    file, _, layer = source.partition("|layername=")
    return layer or Path(file).stem


def role(source: str) -> str | None:
    """The part that a file's name suggests."""
    words = re.sub(r"[\W_]+", " ", title(source)).casefold()
    return next((name for name, pattern in _ROLES.items() if re.search(pattern, words)), None)


def likeliest_boundary(shapes: dict[str, gpd.GeoDataFrame]) -> str | None:
    """A polygon layer named like one, or else that with the fewest features. Zones fill the area too."""
    polygons = [source for source in shapes if not are_lines(shapes[source]) and role(source) != "strips"]
    return min(
        polygons,
        key=lambda source: (role(source) != "boundary", role(source) is not None, len(shapes[source])),
        default=None,
    )


def are_lines(layer: gpd.GeoDataFrame) -> bool:
    return bool((shapely.get_dimensions(layer.geometry.to_numpy()) == 1).all())


def label_column(layer: gpd.GeoDataFrame) -> str | None:
    """The column most likely to name a layer's zones: by its name, or else text before whole numbers."""
    table = layer.drop(columns="geometry")
    usable = [
        column
        for column in table
        if table[column].dtype.kind != "f" and 0 < table[column].nunique() <= _MOST_ZONES
    ]
    with suppress(InputError):
        if named := optional_column(table[usable], _LABEL_NAMES, source=""):
            return named
    return min(usable, key=lambda column: table[column].dtype.kind in "iu", default=None)


def _files(folder: Path) -> Iterator[Path]:
    for root, folders, names in os.walk(folder):
        here = Path(root)
        if "run.json" in names and here != folder:
            folders.clear()
            continue
        databases = [name for name in folders if name.lower().endswith(".gdb")]
        folders[:] = sorted(
            name for name in folders if not name.startswith((".", "__")) and name not in databases
        )
        for name in sorted(names + databases):
            is_result = "run.json" in names and (name in _RESULTS or name.endswith(".tif"))
            if not name.startswith((".", "~$")) and not is_result:
                yield here / name


def _add_layers(found: Findings, folder: Path, file: str) -> None:
    layers = {name: kind for name, kind in list_layers(folder / file).items() if kind}
    for name in layers:
        source = file if len(layers) == 1 else f"{file}|layername={name}"
        try:
            layer = read_layer(f"{folder}/{source}")
            if not (shapely.get_dimensions(layer.geometry.to_numpy()) == 0).all() and role(source) != "plots":
                found.shapes[source] = layer
            elif role(source) != "trees":
                found.plots[source] = read_plots(f"{folder}/{source}")
        except InputError as error:
            found.unread[source] = str(error)
