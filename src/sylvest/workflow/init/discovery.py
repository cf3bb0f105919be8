"""Looks through a folder for the parts of a survey. Everything here is a guess that the user will see."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from sylvest.errors import InputError
from sylvest.io.layers import list_layers
from sylvest.io.plots import ID_NAMES, coordinate_columns, read_plots
from sylvest.io.raster.reading import Raster, open_raster
from sylvest.io.sheets.layout import NoRows
from sylvest.io.sources import RASTER_SUFFIXES, TEXT_SUFFIXES, VECTOR_SUFFIXES, WORKBOOK_SUFFIXES, real_path
from sylvest.io.tables import optional_column, read_table
from sylvest.io.vectors import read_layer
from sylvest.workflow.init.coverage import tile_patterns
from sylvest.workflow.init.names import role, words
from sylvest.workflow.init.trees import is_tree_list

_PLAIN_BOUNDARY = re.compile(r"((study|survey|project|inventory|forest) )?(boundary|aoi|area|extent|outline)")
_SET_ASIDE = re.compile(r"[.]|__|(old|backups?|archive|trash)$", re.IGNORECASE)
_LABEL_NAMES = ("stratum", "strata", "class", "name", "type", "cover", "owner", "label", "code")
_MOST_ZONES = 200
_MOST_CLASSES = 20
# A run's results are no inputs, though they may lie in the survey's own folder.
_RESULTS = re.compile(r"estimates\.(csv|xlsx)|tally(_\w+)?\.csv|metrics\.tif|survey\.gpkg")


@dataclass(frozen=True)
class FolderContents:
    """What a folder holds, by paths relative to it. `unread` has the reason for each file that is of no use."""

    point_files: list[str]
    plots: dict[str, gpd.GeoDataFrame]
    shapes: dict[str, gpd.GeoDataFrame]
    rasters: dict[str, Raster]
    unread: dict[str, str]
    tables: dict[str, pd.DataFrame]
    """Those with plot ids and no coordinates, which may hold the values of a drawn sample."""
    trees: dict[str, pd.DataFrame]
    empty: list[str]

    @property
    def other_tables(self) -> list[str]:
        """Those that a pattern of tree lists must not match. One with no rows may be a treeless plot's."""
        return [*self.plots, *self.tables, *(each for each in self.unread if each not in self.empty)]


def look_through(folder: Path) -> FolderContents:
    found = FolderContents([], {}, {}, {}, {}, {}, {}, [])
    for path in _files(folder):
        source, suffix = path.relative_to(folder).as_posix(), path.suffix.lower()
        try:
            if suffix in (".las", ".laz"):
                found.point_files.append(source)
            elif suffix in RASTER_SUFFIXES:
                found.rasters[source] = open_raster(path)
            elif suffix in VECTOR_SUFFIXES - {".json"}:
                _add_layers(found, folder, source)
            elif suffix in TEXT_SUFFIXES | WORKBOOK_SUFFIXES:
                _add_table(found, path, source)
        except InputError as error:
            found.unread[source] = str(error)
            found.empty.extend([source] * isinstance(error, NoRows))
    # The tiles of a mosaic are not predictors of their own.
    tiles = {real_path(Path(str(file))) for raster in found.rasters.values() for file in raster.files[1:]}
    for source in [each for each in found.rasters if real_path(folder / each) in tiles]:
        del found.rasters[source]
    for pattern, sources in list(tile_patterns(found.rasters)):
        for source in sources:
            del found.rasters[source]
        try:
            found.rasters[pattern] = open_raster(folder / pattern)
        except InputError as error:
            found.unread[pattern] = str(error)
    return found


def raster_role(source: str, raster: Raster) -> str | None:
    """As `role`, but a "cover" of fractions or percentages is a predictor, and no map of classes."""
    kind = role(source)
    if kind not in ("strata", "domains") or raster.band is None:
        return kind
    west, south, east, north = raster.bounds
    x, y = np.random.default_rng(0).uniform((west, south), (east, north), (400, 2)).T
    with suppress(InputError):
        values = pd.Series(raster.sample(x, y, raster.crs)).dropna()
        if (values % 1).any() or (kind == "strata" and values.nunique() > _MOST_CLASSES):
            return None
    return kind


def likeliest_boundary(shapes: dict[str, gpd.GeoDataFrame], plots: gpd.GeoDataFrame) -> str | None:
    """A polygon layer around the plots: one named like a boundary, or else that with the fewest features."""
    polygons = [source for source in shapes if not are_lines(shapes[source]) and role(source) != "strips"]
    return min(
        polygons,
        key=lambda source: (
            not _is_plainly_named(source),
            not surrounds(shapes[source], plots, shapes[source].crs),
            role(source) != "boundary",
            role(source) is not None,
            len(shapes[source]),
            len(source),
        ),
        default=None,
    )


def is_surely_boundary(source: str, shapes: dict[str, gpd.GeoDataFrame]) -> bool:
    """A `protected_area` is named like a boundary too, and so is a `boundary_2019`."""
    return _is_plainly_named(source) and sum(role(each) == "boundary" for each in shapes) == 1


def surrounds(layer: gpd.GeoDataFrame, plots: gpd.GeoDataFrame, assumed: object) -> bool:
    """Whether most plots lie within a layer's rectangle, if files that declare no CRS are in `assumed`."""
    with suppress(InputError):
        x, y = read_layer(plots, crs=layer.crs or assumed, assume_crs=assumed).get_coordinates().to_numpy().T
        return bool(shapely.intersects_xy(shapely.box(*layer.total_bounds), x, y).mean() > 0.5)
    return False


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


def _is_plainly_named(source: str) -> bool:
    return bool(_PLAIN_BOUNDARY.fullmatch(words(source)))


def _files(folder: Path) -> Iterator[Path]:
    for root, folders, names in os.walk(folder):
        here = Path(root)
        if "run.json" in names and here != folder:
            folders.clear()
            continue
        databases = [name for name in folders if name.lower().endswith(".gdb")]
        folders[:] = sorted(
            name
            for name in folders
            if _is_text(name) and not _SET_ASIDE.match(name) and name not in databases
        )
        results = _results(here, names) if "run.json" in names else set()
        for name in sorted(names + databases):
            if _is_text(name) and not name.startswith((".", "~$")) and name not in results:
                yield here / name


def _is_text(name: str) -> bool:
    """A name in an old encoding cannot be written in survey.toml."""
    return not re.search("[\ud800-\udfff]", name)


def _results(folder: Path, names: list[str]) -> set[str]:
    """The files of a run that wrote among its own inputs. Its maps start with their variables' names."""
    try:
        record = json.loads((folder / "run.json").read_bytes())
        inputs = {Path(each["file"]).name for each in record["inputs"]}
        variables = tuple(record["variables"])
    except (OSError, ValueError, LookupError, TypeError):
        return set()
    maps = {name for name in names if name.endswith(".tif") and name.startswith(variables)}
    return (maps | set(filter(_RESULTS.fullmatch, names))) - inputs


def _add_table(found: FolderContents, path: Path, source: str) -> None:
    table = read_table(path, text=ID_NAMES)
    if is_tree_list(source, table):
        found.trees[source] = table
        return
    if role(source) == "trees":
        raise InputError(f"{source}: has no column named like `dbh`, so it was not taken for a tree list.")
    try:
        found.plots[source] = read_plots(path, keep_polygons=True)
    except InputError:
        if not coordinate_columns(table, source) and optional_column(table, ID_NAMES, source=source):
            found.tables[source] = table
        raise


def _are_plots(source: str, layer: gpd.GeoDataFrame) -> bool:
    """Points, or polygons that are named like plots and lie far apart, as stands do not."""
    shapes = layer.geometry.to_numpy()
    if (shapely.get_dimensions(shapes) == 0).all():
        return True
    return role(source) == "plots" and shapely.area(shapes).sum() < shapely.box(*layer.total_bounds).area / 4


def _add_layers(found: FolderContents, folder: Path, file: str) -> None:
    layers = {name: kind for name, kind in list_layers(folder / file).items() if kind}
    for name in layers:
        source = file if len(layers) == 1 else f"{file}|layername={name}"
        try:
            layer = read_layer(f"{folder}/{source}")
            if not _are_plots(source, layer):
                found.shapes[source] = layer
            elif is_tree_list(source, layer):
                found.trees[source] = layer
            elif role(source) != "trees":
                found.plots[source] = read_plots(f"{folder}/{source}", keep_polygons=True)
        except InputError as error:
            found.unread[source] = str(error)
