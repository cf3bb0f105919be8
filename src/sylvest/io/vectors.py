"""Vector layers in and out: placed in one CRS, flat and valid."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError
from pyproj import CRS
from pyproj.exceptions import CRSError

from sylvest.errors import InputError, warn
from sylvest.io.crs import (
    WGS84,
    crs_name,
    horizontal,
    is_placeholder,
    parse_crs,
    same_crs,
    transformer,
    working_crs,
)
from sylvest.io.datums import check_datum_shift
from sylvest.io.layers import is_misparsed, read_features
from sylvest.io.longitudes import cut_at_antimeridian, in_one_piece, is_cut_by
from sylvest.io.metric_settings import TAG
from sylvest.io.sources import source_name
from sylvest.progress import progress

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
    shapes = in_one_piece(shapes, own)
    if not same_crs(own, target):
        shapes = _converted(shapes, own, target, name)
    layer = layer.copy()
    layer["geometry"] = gpd.GeoSeries(shapes, index=layer.index, crs=target)
    layer = layer.set_crs(target, allow_override=True)
    layer.attrs = attrs
    return layer


def working_crs_of(layer: gpd.GeoDataFrame, preferred: CRS) -> CRS:
    """The working CRS for a layer: as `working_crs`, and never a projection whose seam would cut it."""
    shapes = layer.geometry.to_numpy()
    if (degrees := _across_seam(shapes, layer.crs, preferred)) is not None:
        return working_crs(WGS84, tuple(shapely.total_bounds(degrees)))
    return working_crs(preferred, tuple(read_layer(layer, crs=preferred).total_bounds))


def _converted(shapes: np.ndarray, own: CRS, target: CRS, name: str) -> np.ndarray:
    degrees = _across_seam(shapes, own, target)
    moved = (
        _moved(shapes, own, target)
        if degrees is None
        else _moved(cut_at_antimeridian(degrees), WGS84, target)
    )
    if not np.isfinite(shapely.bounds(moved)).all():
        raise InputError(
            f"{name}: its coordinates, read as {crs_name(own)}, lie outside {crs_name(target)}. "
            "Check the CRS of both."
        )
    check_datum_shift(name, own, target, *shapely.get_coordinates(shapes).T)
    return in_one_piece(moved, target)


def _across_seam(shapes: np.ndarray, own: CRS, target: CRS) -> np.ndarray | None:
    """The shapes on WGS 84, if they lie across the antimeridian and the target's map ends there."""
    if own.geodetic_crs is None:
        return None
    # A few vertices tell, and spare nearly every layer a second conversion.
    points = shapely.get_coordinates(shapes)
    longitudes, _ = transformer(own, WGS84).transform(*points[:: len(points) // 100 + 1].T)
    if not (np.abs(longitudes) > 150).any():
        return None
    degrees = _moved(shapes, own, WGS84)
    if not np.isfinite(shapely.bounds(degrees)).all():
        return None
    degrees = in_one_piece(degrees, WGS84)
    return degrees if is_cut_by(target, degrees) else None


def _moved(shapes: np.ndarray, own: CRS, target: CRS) -> np.ndarray:
    return shapely.transform(shapes, transformer(own, target).transform, interleaved=False)


@progress("Writing layers")
def write_layers(path: str | os.PathLike[str], layers: Mapping[str, pd.DataFrame]) -> None:
    """Write a new GeoPackage. A frame without geometry becomes a table in it."""
    if is_misparsed(Path(path)):
        with tempfile.TemporaryDirectory() as folder:
            write_layers(Path(folder, "layers.gpkg"), layers)
            shutil.copyfile(Path(folder, "layers.gpkg"), path)
        return
    Path(path).unlink(missing_ok=True)
    for name, layer in zip(distinct_names(layers), layers.values(), strict=True):
        layer = layer.set_axis(distinct_names(layer.columns), axis="columns")
        taken = {column.casefold() for column in layer.columns}
        # A user's own `fid` or `geom` column must not be taken for the GeoPackage's.
        options = {"FID": _unused("fid", taken), "GEOMETRY_NAME": _unused("geom", taken)}
        try:
            # Version 1.2 opens without a warning in the QGIS releases still in use.
            _writer(layer)(
                path,
                layer=name,
                driver="GPKG",
                dataset_options={"VERSION": "1.2"},
                layer_options=options,
                layer_metadata={TAG: layer.attrs[TAG]} if TAG in layer.attrs else None,
            )
        except (DataSourceError, DataLayerError) as error:
            raise OSError(f"{Path(path).name}: layer {name!r} could not be written ({error}).") from None


def _writer(layer: pd.DataFrame) -> Callable[..., None]:
    """pyogrio writes a frame's CRS as an EPSG code or as WKT 1, and some projections have neither."""
    if isinstance(layer, gpd.GeoDataFrame) and layer.crs is not None and not _has_wkt1(layer.crs):
        kinds = layer.geom_type.dropna().unique()
        return partial(
            pyogrio.write_arrow,
            layer.to_arrow(index=False),
            geometry_name=layer.active_geometry_name,
            geometry_type=kinds[0] if len(kinds) == 1 else "Unknown",
            crs=layer.crs.to_wkt(),
        )
    return partial(pyogrio.write_dataframe, layer)


def _has_wkt1(crs: CRS) -> bool:
    try:
        return bool(crs.to_epsg() or crs.to_wkt("WKT1_GDAL"))
    except CRSError:
        return False


def _polygons_in(shape: shapely.Geometry) -> list[shapely.Geometry]:
    if isinstance(shape, shapely.GeometryCollection):
        return [polygon for part in shape.geoms for polygon in _polygons_in(part)]
    return [shape] if shapely.get_dimensions(shape) == 2 else []


def distinct_names(wanted: Iterable[object]) -> list[str]:
    """The names that layers or columns get in a GeoPackage, which does not tell `N` from `n`.

    >>> distinct_names(["N", "n"])
    ['N', 'n_']
    """
    names: list[str] = []
    for each in wanted:
        names.append(_unused(str(each), {name.casefold() for name in names}))
    return names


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
