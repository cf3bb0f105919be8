"""What `fit` finds in a table of plots by itself: the columns that '.' stands for, and the plots' places."""

from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from sylvest.errors import InputError
from sylvest.io.plots import ID_NAMES, coordinate_columns
from sylvest.io.tables import numbers
from sylvest.io.vectors import look_like_degrees
from sylvest.metric_names import find_metric
from sylvest.models.values import Floats

_EARTH = 6_371_000.0  # metres


def travelling_metrics(names: Iterable[str]) -> list[str]:
    """The LiDAR metrics among these, but for those, such as counts, that follow the sensor and the flight."""
    return [name for name in names if (metric := find_metric(name)) and metric.kind.travels]


def candidate_columns(table: pd.DataFrame, taken: Collection[str]) -> list[str]:
    """The metrics, in a table that has some of height. In any other, the numbers that are no id or position."""
    idle = {str(name).casefold() for name in (*taken, *ID_NAMES, table.attrs.get("id"), *_coordinates(table))}
    numeric = table.select_dtypes("number").dropna(axis="columns", how="all")
    names = [name for name in numeric if isinstance(name, str) and name.casefold() not in idle]
    metrics = travelling_metrics(names)
    return metrics if any(name.startswith("h_") for name in metrics) else names


def plot_places(table: pd.DataFrame) -> Floats | None:
    """Each row's x and y in metres, from its geometry or its columns; NaN for a row that has none."""
    import geopandas as gpd
    import shapely

    crs = None
    if isinstance(table, gpd.GeoDataFrame) and table.active_geometry_name in table:
        crs, bounds = table.crs, shapely.bounds(table.geometry.to_numpy())
        places = (bounds[:, :2] + bounds[:, 2:]) / 2
    elif columns := _coordinates(table):
        try:
            places = np.column_stack([numbers(table, name, source="") for name in columns])
        except InputError:
            return None
    else:
        return None
    if not len(known := places[np.isfinite(places).all(axis=1)]):
        return None
    if not (crs.is_geographic if crs else look_like_degrees(known)):
        return places * (crs.axis_info[0].unit_conversion_factor if crs else 1)
    east, north = np.radians([(places[:, 0] - known[0, 0] + 180) % 360 - 180, places[:, 1]])
    return _EARTH * np.column_stack([(east - np.nanmean(east)) * np.cos(north), north])


def _coordinates(table: pd.DataFrame) -> tuple[str, ...]:
    try:
        return coordinate_columns(table, "") or ()
    except InputError:
        return ()
