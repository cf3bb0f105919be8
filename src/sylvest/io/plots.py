"""Field plots from a table or a layer, as points with distinct ids."""

from collections.abc import Iterable

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from sylvest.errors import InputError, Problems, listed, warn
from sylvest.io.crs import crs_name, parse_crs, transformer
from sylvest.io.plot_rows import warn_of_pieces
from sylvest.io.sheets.layout import ROW_NAMES
from sylvest.io.sources import VECTOR_SUFFIXES, is_path, source_name, split_layer
from sylvest.io.tables import coordinates, find_column, holds_numbers, optional_column, read_table, row_name
from sylvest.io.vectors import as_features, placed

ID_NAMES = ("plot_id", "id_plot", "plot", "id", "plot_no", "plot_nr", "plot_number", "plot_name", "point_id")
_POLYGONS = (shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON)
_PROJECTED_NAMES = (
    ("x", "y"),
    ("easting", "northing"),
    ("east", "north"),
    ("x_coord", "y_coord"),
    ("coord_x", "coord_y"),
    ("point_x", "point_y"),
    ("plot_x", "plot_y"),
    ("utm_x", "utm_y"),
    ("x_utm", "y_utm"),
    ("utm_e", "utm_n"),
    ("utm_easting", "utm_northing"),
    ("x_m", "y_m"),
    ("rechtswert", "hochwert"),
)
_GEOGRAPHIC_NAMES = (
    ("longitude", "latitude"),
    ("lon", "lat"),
    ("long", "lat"),
    ("lng", "lat"),
    ("lon_dd", "lat_dd"),
    ("long_dd", "lat_dd"),
    ("lon_dms", "lat_dms"),
    ("long_dms", "lat_dms"),
    ("longitude_dms", "latitude_dms"),
    ("decimal_longitude", "decimal_latitude"),
)


def read_plots(
    source: object,
    *,
    crs: object = None,
    assume_crs: object = None,
    id: str | None = None,
    x: str | None = None,
    y: str | None = None,
    text: Iterable[str] = (),
    may_coincide: bool = False,
    keep_polygons: bool = False,
) -> gpd.GeoDataFrame:
    """Plot centres with the source's own columns and order, in `crs` if that is given.

    Coordinates that declare no CRS are in `assume_crs`, or failing that in `crs`; but columns named as
    longitude and latitude are degrees. `attrs["id"]` names the id column, if there is one. Columns in `text`
    are read as labels. Plots at the same place are warned of, unless they `may_coincide`. With
    `keep_polygons`, a plot that is a polygon stays one.
    """
    name = source_name(source, "the plots")
    is_layer = not is_path(source) or split_layer(source)[0].suffix.lower() in VECTOR_SUFFIXES
    text = [*([id] if id else ID_NAMES), *text]
    table = read_table(as_features(source, text) if is_layer else source, text=text)
    if not len(table):
        raise InputError(f"{name}: has no plots. Check the file and its export.")
    problems = Problems()
    if not id and _has_ids_as_row_names(table, name):
        id = ROW_NAMES
    table.attrs["id"] = problems.attempt(_id_column, table, id or table.attrs.get("id"), name)
    attrs = dict(table.attrs)
    table = _with_shapes_from_text(table, name)
    if not may_coincide:
        warn_of_pieces(
            table, table.geometry.to_numpy() if isinstance(table, gpd.GeoDataFrame) else None, name
        )
    if isinstance(table, gpd.GeoDataFrame) and x is None and y is None:
        plots = problems.attempt(
            lambda: table.set_geometry(_shapes(table, name, keep_polygons), crs=table.crs)
        )
    else:
        plots = problems.attempt(_from_columns, table, x, y, assume_crs, name)
    problems.refuse_any()
    assert plots is not None
    plots.attrs = attrs
    if not may_coincide:
        _warn_of_twins(plots, name)
    return placed(plots, name, crs=crs, assume_crs=assume_crs)


def with_index_of(source: object, plots: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """The plots with the index and the ids of the frame that they were read from, so that they join back to it."""
    if isinstance(source, pd.DataFrame | pd.Series):
        if (
            isinstance(source, pd.DataFrame)
            and (column := plots.attrs.get("id")) in source
            and column in plots
        ):
            plots[column] = source[column].array
        # pandas refuses to merge or group by a name that both the index and a column have.
        plots.index = source.index.set_names([None if each in plots else each for each in source.index.names])
    return plots


def plot_ids(plots: pd.DataFrame) -> list[str]:
    """Each plot's id, or its row number from 1 where there are none."""
    column = plots.attrs.get("id")
    return [str(each) for each in (plots[column] if column in plots else range(1, len(plots) + 1))]


def coordinate_columns(table: pd.DataFrame, source: str) -> tuple[str, str] | None:
    """The columns that are named like x and y."""
    for pair in _PROJECTED_NAMES + _GEOGRAPHIC_NAMES:
        x, y = (optional_column(table, wanted, source=source) for wanted in pair)
        if x and y:
            return x, y
    return None


def explain_outside(
    plots: gpd.GeoDataFrame, area: shapely.Geometry, *, what: str = "the boundary"
) -> str | None:
    """A message on the plots that lie outside an area in their CRS, with the likely cause; or None."""
    shapely.prepare(area)
    outside = ~shapely.intersects(area, plots.geometry.to_numpy())
    if not outside.any():
        return None
    first = int(np.argmax(outside))
    metres = shapely.distance(area, plots.geometry.iloc[first])
    distance = f"{metres / 1000:,.0f} km" if metres >= 10_000 else f"{metres:,.1f} m"
    return (
        f"{source_name(plots, 'the plots')}: {outside.sum():,} of {len(plots):,} plots lie outside {what} "
        f"(first: {plot_ids(plots)[first]!r}, {distance} away). {_likely_cause(plots[outside], area, metres)}"
    )


def _likely_cause(plots: gpd.GeoDataFrame, area: shapely.Geometry, metres: float) -> str:
    own = plots.attrs.get("file_crs", plots.crs)
    x, y = plots.geometry.x.to_numpy(), plots.geometry.y.to_numpy()
    if own is not None and metres > 1000:
        x, y = transformer(plots.crs, own).transform(x, y)
        swapped = "x and y are swapped. Exchange them, or the `x` and `y` that name their columns."
        degrees = "They are geographic coordinates, in degrees. Give the plots the `crs` 'EPSG:4326'"
        for crs, east, north, cause in (
            (own, y, x, f"Their {swapped}"),
            (4326, x, y, f"{degrees}."),
            (4326, y, x, f"{degrees}; and their {swapped}"),
        ):
            if shapely.intersects_xy(area, *transformer(crs, plots.crs).transform(east, north)).mean() >= 0.5:
                return cause
    if plots.attrs.get("assumed") and metres > 1000:
        read_as = crs_name(parse_crs(own))
        return f"The file declares no CRS and was read as {read_as}. If that is wrong, set the plots' `crs`."
    return "Correct their coordinates, or remove them."


def _id_column(table: pd.DataFrame, wanted: str | None, name: str) -> str | None:
    # A primary key called `id` may only count the rows, beside the plots' own `plot_no`.
    names = sorted(ID_NAMES, key=lambda each: each == "id" == str(table.attrs.get("key")).casefold())
    column = find_column(table, wanted, source=name) if wanted else optional_column(table, names, source=name)
    if column is None or (not wanted and table[column].isna().all()):
        return None
    ids = table[column]
    if ids.isna().any():
        raise InputError(f"{name}: row {np.argmax(ids.isna()) + 1} has no {column!r}. Give every plot an id.")
    if ids.duplicated().any():
        raise InputError(
            f"{name}: duplicate plot ids in column {column!r}: {listed(ids[ids.duplicated()].unique())}. "
            "Keep one row for each plot, or name another column as `id`. Letter case does not tell ids apart."
        )
    return column


def _has_ids_as_row_names(table: pd.DataFrame, name: str) -> bool:
    """R keeps ids there. Numbers only count the rows."""
    if ROW_NAMES not in table or holds_numbers(names := table[ROW_NAMES]) or table.attrs.get("id"):
        return False
    return names.is_unique and not names.hasnans and not optional_column(table, ID_NAMES, source=name)


def _warn_of_twins(plots: gpd.GeoDataFrame, name: str) -> None:
    """A row pasted twice, or a second visit, would pass for another plot and shrink standard errors."""
    places = pd.DataFrame(shapely.get_coordinates(shapely.centroid(plots.geometry.to_numpy())))
    if (again := places.duplicated().to_numpy()).any():
        warn(
            f"{name}: {again.sum():,} of {len(plots):,} plots have the very coordinates of an earlier row "
            f"(first: {row_name(plots, int(np.argmax(again)))}). Each row counts as a plot of its own: "
            "keep one row for each plot."
        )


def _with_shapes_from_text(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """QGIS and geopandas export geometry to CSV as well-known text."""
    if isinstance(table, gpd.GeoDataFrame) or coordinate_columns(table, name):
        return table
    column = optional_column(table, ("wkt", "wkt_geom", "geometry"), source=name)
    if column is None:
        return table
    shapes = shapely.from_wkt(
        table[column].astype("str").to_numpy(dtype=object, na_value=None), on_invalid="ignore"
    )
    return gpd.GeoDataFrame(table.drop(columns=column), geometry=shapes)


def _shapes(layer: gpd.GeoDataFrame, name: str, keep_polygons: bool) -> np.ndarray:
    shapes = layer.geometry.to_numpy()
    _refuse_unplaced(layer, shapely.is_missing(shapes) | shapely.is_empty(shapes), name)
    dimensions = shapely.get_dimensions(shapes)
    kept = keep_polygons & np.isin(shapely.get_type_id(shapes), _POLYGONS)
    if (wrong := ~kept & ((dimensions == 1) | (shapely.get_num_geometries(shapes) > 1))).any():
        raise InputError(
            f"{name}: {row_name(layer, int(np.argmax(wrong)))} is a line or has several parts. "
            "Give each plot one point, at its centre."
        )
    if (~kept & (dimensions == 2)).any():
        warn(f"{name}: holds polygons. Only their centres are used: a plot's size comes from `radius`.")
    return np.where(kept, shapes, shapely.centroid(shapes))


def _from_columns(
    table: pd.DataFrame, x: str | None, y: str | None, assume_crs: object, name: str
) -> gpd.GeoDataFrame:
    found = (x, y) if x and y else coordinate_columns(table, name)
    if found is None:
        raise InputError(
            f"{name}: has no columns named like coordinates, among {listed(table.columns, most=12)}. "
            "Call them 'x' and 'y', or name them as `x` and `y`."
        )
    x, y = (
        find_column(table, str(given or own), source=name) for given, own in zip((x, y), found, strict=True)
    )
    named_degrees = optional_column(table[[x]], [pair[0] for pair in _GEOGRAPHIC_NAMES], source=name)
    east, north, are_angles = coordinates(table, x, y, source=name, geographic=bool(named_degrees))
    _refuse_unplaced(table, np.isnan(east) | np.isnan(north), name)
    crs = table.crs if isinstance(table, gpd.GeoDataFrame) else None
    if (named_degrees or are_angles) and max(np.abs(east).max(), np.abs(north).max()) <= 360:
        declared = crs or assume_crs
        crs = declared if declared is not None and parse_crs(declared).is_geographic else 4326
    columns = pd.DataFrame(table).drop(columns="geometry", errors="ignore").assign(**{x: east, y: north})
    return gpd.GeoDataFrame(columns, geometry=shapely.points(east, north), crs=crs and parse_crs(crs))


def _refuse_unplaced(table: pd.DataFrame, unplaced: np.ndarray, name: str) -> None:
    if unplaced.any():
        raise InputError(
            f"{name}: {unplaced.sum():,} of {len(table):,} plots have no coordinates "
            f"(first: {row_name(table, int(np.argmax(unplaced)))}). Fill them in, or remove the rows."
        )
