"""Vector layers in and out: placed in one CRS, flat and valid."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError
from pyproj import CRS

from sylvest.errors import InputError, warn
from sylvest.io.crs import crs_name, horizontal, is_placeholder, parse_crs, same_crs, transformer
from sylvest.io.layers import is_misparsed, read_features
from sylvest.io.sources import source_name

_POLYGONS = (shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON)


def read_layer(source: object, *, crs: object = None, assume_crs: object = None) -> gpd.GeoDataFrame:
    """A layer from a path, a GeoDataFrame or a geometry, in two dimensions, and in `crs` if that is given.

    One that declares no CRS is taken to be in `assume_crs`, or failing that in `crs`.
    Features without a geometry are left out, with a warning.
    """
    name = source_name(source, "the layer")
    layer = as_features(source)
    if not isinstance(layer, gpd.GeoDataFrame):
        raise InputError(f"{name}: is a table without geometry. Name a layer of shapes.")
    empty = (shapely.is_missing(layer.geometry.values) | shapely.is_empty(layer.geometry.values)).astype(bool)
    if np.all(empty):
        raise InputError(f"{name}: has no features with a geometry. Check the layer and its export.")
    if np.any(empty):
        warn(f"{name}: {_some(layer, empty)} have no geometry, and were left out.")
        layer = layer[~empty].reset_index(drop=True)
    if layer.crs is None and assume_crs is None and crs is not None and name != "the layer":
        warn(
            f"{name}: declares no CRS, and was read as {crs_name(parse_crs(crs))}. "
            "If that is wrong, set `crs`."
        )
    return placed(layer, name, crs=crs, assume_crs=assume_crs)


def read_polygons(source: object, *, crs: object = None, assume_crs: object = None) -> gpd.GeoDataFrame:
    """As `read_layer`, for valid polygons. Invalid ones are repaired, and features with no area left out."""
    layer = read_layer(source, crs=crs, assume_crs=assume_crs)
    name, shapes = layer.attrs["source"], layer.geometry.to_numpy().copy()
    invalid = ~shapely.is_valid(shapes) & (shapely.get_dimensions(shapes) == 2)
    # By structure, overlapping parts unite. By linework, the default, they would cancel.
    shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure", keep_collapsed=False)
    for position in np.flatnonzero(~np.isin(shapely.get_type_id(shapes), _POLYGONS)):
        shapes[position] = shapely.union_all(_polygons_in(shapes[position]))
    flat = ~(shapely.area(shapes) > 0)
    if flat.all():
        raise InputError(
            f"{name}: has no polygons, only {' and '.join(sorted(set(layer.geom_type)))} features. "
            "Name a layer of polygons."
        )
    if (invalid & ~flat).any():
        warn(f"{name}: {_some(layer, invalid & ~flat)} were invalid polygons, and were repaired.")
    if flat.any():
        warn(f"{name}: {_some(layer, flat)} have no area, and were left out.")
    layer["geometry"] = gpd.GeoSeries(shapes, crs=layer.crs)
    return layer[~flat].reset_index(drop=True)


def as_features(source: object, columns: Iterable[str] = ()) -> pd.DataFrame:
    """A fresh frame for a path or an object, with any geometry in the column `geometry`."""
    if isinstance(source, shapely.Geometry):
        source = gpd.GeoSeries([source])
    if isinstance(source, gpd.GeoSeries):
        source = gpd.GeoDataFrame(geometry=source.rename("geometry"))
    if isinstance(source, pd.DataFrame):
        # An index with a name holds ids.
        is_key = isinstance(source.index.name, str) and source.index.name not in source
        features = source.reset_index(drop=not is_key)
        features.attrs = source.attrs | ({"key": source.index.name} if is_key else {})
    else:
        features = read_features(source, columns=columns)
    if not isinstance(features, gpd.GeoDataFrame) or features.active_geometry_name not in features:
        return pd.DataFrame(features)
    if features.active_geometry_name != "geometry":
        features = features.drop(columns="geometry", errors="ignore").rename_geometry("geometry")
    if features.crs is not None and is_placeholder(features.crs):
        features = features.set_crs(None, allow_override=True)
    return features


def placed(layer: gpd.GeoDataFrame, name: str, *, crs: object, assume_crs: object) -> gpd.GeoDataFrame:
    """The layer in `crs`. `attrs` keeps the "file_crs" that it came in, and whether that was "assumed"."""
    shapes = shapely.force_2d(layer.geometry.to_numpy())
    points = shapely.get_coordinates(shapes)
    if not np.isfinite(points).all():
        raise InputError(
            f"{name}: some coordinates are not finite numbers. Repair or export the layer again."
        )
    own, fallback = layer.crs, assume_crs if assume_crs is not None else crs
    # GeoJSON without a CRS means degrees by its standard, but often holds a projection's coordinates.
    is_mislabelled = own is not None and own.is_geographic and np.abs(points).max(axis=1).min() > 360
    if is_mislabelled and assume_crs is not None and parse_crs(assume_crs).is_projected:
        warn(f"{name}: its coordinates are not degrees, so it was read as {crs_name(parse_crs(assume_crs))}.")
        own = None
    attrs = {**layer.attrs, "source": name}
    if own is None and fallback is not None:
        own = horizontal(parse_crs(fallback))
        attrs["assumed"] = True
    if own is not None:
        _refuse_wrong_kind(points, own, name)
        attrs.setdefault("file_crs", own.srs)
    target = horizontal(parse_crs(crs)) if crs is not None else own and horizontal(own)
    if not same_crs(own, target):
        shapes = shapely.transform(shapes, transformer(own, target).transform, interleaved=False)
        if not np.isfinite(shapely.bounds(shapes)).all():
            raise InputError(
                f"{name}: its coordinates, read as {crs_name(own)}, lie outside {crs_name(target)}. "
                "Check the CRS of both."
            )
    layer = layer.copy()
    layer["geometry"] = gpd.GeoSeries(shapes, index=layer.index, crs=target)
    layer = layer.set_crs(target, allow_override=True)
    layer.attrs = attrs
    return layer


def write_layers(path: str | os.PathLike[str], layers: Mapping[str, pd.DataFrame]) -> None:
    """Write a new GeoPackage. A frame without geometry becomes a table in it."""
    if is_misparsed(Path(path)):
        with tempfile.TemporaryDirectory() as folder:
            write_layers(Path(folder, "layers.gpkg"), layers)
            shutil.copyfile(Path(folder, "layers.gpkg"), path)
        return
    Path(path).unlink(missing_ok=True)
    for name, layer in layers.items():
        layer = _with_distinct_names(layer)
        taken = {column.casefold() for column in layer.columns}
        # A user's own `fid` or `geom` column must not be taken for the GeoPackage's.
        options = {"FID": _unused("fid", taken), "GEOMETRY_NAME": _unused("geom", taken)}
        try:
            # Version 1.2 opens without a warning in the QGIS releases still in use.
            pyogrio.write_dataframe(
                layer,
                path,
                layer=name,
                driver="GPKG",
                dataset_options={"VERSION": "1.2"},
                layer_options=options,
            )
        except (DataSourceError, DataLayerError) as error:
            raise OSError(f"{Path(path).name}: layer {name!r} could not be written ({error}).") from None


def _polygons_in(shape: shapely.Geometry) -> list[shapely.Geometry]:
    if isinstance(shape, shapely.GeometryCollection):
        return [polygon for part in shape.geoms for polygon in _polygons_in(part)]
    return [shape] if shapely.get_dimensions(shape) == 2 else []


def _with_distinct_names(layer: pd.DataFrame) -> pd.DataFrame:
    """SQLite does not tell `N` from `n`."""
    names: list[str] = []
    for column in layer.columns:
        names.append(_unused(str(column), {name.casefold() for name in names}))
    return layer.set_axis(names, axis="columns")


def _unused(name: str, taken: set[str]) -> str:
    while name.casefold() in taken:
        name += "_"
    return name


def _some(layer: pd.DataFrame, which: np.ndarray) -> str:
    return f"{np.sum(which):,} of {len(layer):,} features (first: number {np.argmax(which) + 1})"


def look_like_degrees(points: np.ndarray) -> bool:
    """A site grid has small numbers too, but spreads over many units or is not measured to thousandths."""
    is_small = _could_be_degrees(points) or _could_be_degrees(points[:, ::-1])
    is_fine = is_small and bool((np.abs(points * 100 - np.round(points * 100)) > 1e-6).any())
    return is_fine and bool(0 < np.ptp(points, axis=0).max() < 8)


def _could_be_degrees(points: np.ndarray) -> bool:
    return bool((np.abs(points) <= (360, 90)).all())


def _refuse_wrong_kind(points: np.ndarray, crs: CRS, name: str) -> None:
    """Degrees under a projection's name, or the reverse."""
    if crs.is_geographic and not _could_be_degrees(points):
        x, y = points[np.argmax((np.abs(points) > (360, 90)).any(axis=1))]
        cure = (
            "Swap x and y" if _could_be_degrees(points[:, ::-1]) else "Set `crs` to the CRS that they are in"
        )
        raise InputError(
            f"{name}: was read as {crs_name(crs)}, but ({x:.10g}, {y:.10g}) "
            f"is no longitude and latitude. {cure}."
        )
    if crs.is_projected and look_like_degrees(points):
        raise InputError(
            f"{name}: was read as {crs_name(crs)}, but coordinates like "
            f"({points[0, 0]:.8g}, {points[0, 1]:.8g}) look like geographic ones, in degrees. "
            "If they are longitude and latitude, give it the `crs` 'EPSG:4326'."
        )
