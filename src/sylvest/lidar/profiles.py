"""Profiling lasers: flight lines cut into segments, and plots matched to them (Gregoire et al. 2011)."""

from collections.abc import Iterable
from typing import Unpack

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from sylvest.errors import InputError, listed, warn
from sylvest.io.limits import SEGMENTS
from sylvest.io.plots import read_plots, with_index_of
from sylvest.io.tables import find_column, labels, optional_column
from sylvest.io.vectors import read_layer
from sylvest.lidar.api import with_metrics
from sylvest.lidar.flight import PointOptions, open_flight
from sylvest.lidar.metrics.units import FootprintLayout, Footprints
from sylvest.lidar.reading.naming import Files
from sylvest.lidar.scan import Custom, metrics_to_measure
from sylvest.metric_names import DEFAULT_METRICS, check_metrics

_LONGEST = 1000


def profile_metrics(
    files: Files,
    lines: object,
    *,
    length: float,
    width: float,
    id: str | None = None,
    metrics: str | Iterable[str] = DEFAULT_METRICS,
    custom: Custom | None = None,
    **options: Unpack[PointOptions],
) -> gpd.GeoDataFrame:
    """The flight lines of a profiling laser, cut into segments, each with the metrics of its echoes.

    The columns are `strip`, `segment` (from 1 along it), `length` (shorter at a line's end) and the metrics,
    which are NaN without echoes.

    Args:
        files, metrics, custom, options: As for `grid_metrics`.
        lines: A layer of the flight lines.
        length: Of a segment, in metres.
        width: Of the whole corridor, in metres. A segment's echoes are those in it, abreast of the segment.
        id: The lines' column of names, for `strip`. Without one they are numbered from 1.

    In the demo's folder, along a line from one plot towards another:

    >>> import geopandas as gpd, pandas as pd, shapely
    >>> line = shapely.LineString(pd.read_csv("plots.csv")[["x", "y"]][:2])
    >>> lines = gpd.GeoDataFrame(geometry=[line], crs="EPSG:25832")
    >>> segments = sv.profile_metrics("laz", lines, length=17.8, width=4, metrics="h_mean")
    >>> segments.columns.tolist()
    ['strip', 'segment', 'length', 'geometry', 'h_mean']
    """
    for name, value in {"length": length, "width": width}.items():
        if not 0 < value <= _LONGEST:
            raise InputError(f"`{name}` is {value}, but must be above 0 and at most {_LONGEST:,} metres.")
    names = check_metrics(metrics)
    flight = open_flight(files, **options)
    segments = cut_lines(read_layer(lines, crs=flight.crs, assume_crs=flight.given_crs), length, id)
    ends = shapely.get_coordinates(segments.geometry.to_numpy()).reshape(-1, 4)
    layout = FootprintLayout(Footprints(np.column_stack([ends, np.full(len(ends), width / 2)])))
    with flight.scan(layout, metrics_to_measure(names, custom, flight.settings)) as result:
        empty, source = int(result.plots.isna().all(axis=1).sum()), segments.attrs["source"]
        if empty == len(segments):
            raise InputError(
                f"{source}: no echo lies within {width / 2:g} m of a line. Check its CRS and `width`."
            )
        if empty:
            warn(f"{source}: {empty:,} of {len(segments):,} segments have no echoes, and so no metrics.")
        return with_metrics(segments, result)


def cut_lines(lines: gpd.GeoDataFrame, length: float, id: str | None) -> gpd.GeoDataFrame:
    """Straight segments between places `length` apart along each line, in the lines' order."""
    source = lines.attrs["source"]
    if not (shapely.get_dimensions(lines.geometry.to_numpy()) == 1).all():
        raise InputError(f"{source}: profiles need the flight lines as lines, not as points or polygons.")
    column = find_column(lines, id, source=source) if id else optional_column(lines, "strip", source=source)
    strips = labels(lines[column] if column else range(1, len(lines) + 1))
    if strips.isna().any():
        raise InputError(f"{source}: some lines have no {column!r}. Give each line its strip.")
    parts, owner = shapely.get_parts(lines.geometry.to_numpy(), return_index=True)
    lengths = shapely.length(parts)
    SEGMENTS.check(lengths.sum() / length, source)
    counts = np.ceil(lengths / length - 1e-6).astype(int)
    if not counts.any():
        raise InputError(f"{source}: its lines have no length. Export them again.")
    ends = np.concatenate(
        [_segment_ends(part, count, length) for part, count in zip(parts, counts, strict=True) if count]
    )
    table = pd.DataFrame({"strip": np.repeat(strips.to_numpy()[owner], counts)})
    table["segment"] = table.groupby("strip").cumcount() + 1
    table["length"] = np.hypot(*(ends[:, 1] - ends[:, 0]).T)
    segments = gpd.GeoDataFrame(table, geometry=shapely.linestrings(ends), crs=lines.crs)
    segments.attrs = {"source": source}
    return segments


def match_plots(plots: object, segments: object, *, distance: float, crs: object = None) -> gpd.GeoDataFrame:
    """The plots, each with the columns of the nearest segment that has metrics, and its `distance` in metres.

    Args:
        plots: A file or a frame of the plots.
        segments: Those from `profile_metrics`.
        distance: In metres. A plot farther than this from every segment has NaN: it was not overflown, and
            serves only estimates from plots alone.
        crs: That of plots that declare none.

    >>> import geopandas as gpd, shapely
    >>> line = shapely.LineString([(500_000, 6_700_000), (500_018, 6_700_000)])
    >>> segment = {"strip": ["1"], "segment": [1], "length": [18.0], "h_mean": [14.2]}
    >>> segments = gpd.GeoDataFrame(segment, geometry=[line], crs=25832)
    >>> places = gpd.points_from_xy([500_009, 500_009], [6_700_005, 6_700_300])
    >>> plots = gpd.GeoDataFrame(geometry=places, crs=25832)
    >>> sv.match_plots(plots, segments, distance=18)["h_mean"].tolist()
    [14.2, nan]
    """
    if not distance > 0:
        raise InputError(f"`distance` is {distance}, but must be a positive number of metres.")
    layer = read_layer(segments)
    if layer.crs is None or layer.crs.axis_info[0].unit_conversion_factor != 1:
        raise InputError(f"{layer.attrs['source']}: must be in metres, as `profile_metrics` gives them.")
    matched = _with_nearest(read_plots(plots, crs=layer.crs, assume_crs=crs), layer, distance)
    return with_index_of(plots, matched)


def _with_nearest(plots: gpd.GeoDataFrame, segments: gpd.GeoDataFrame, distance: float) -> gpd.GeoDataFrame:
    values = pd.DataFrame(segments.drop(columns=["geometry", "length"], errors="ignore"))
    measured = np.flatnonzero(values.drop(columns=["strip", "segment"], errors="ignore").notna().any(axis=1))
    (plot, segment), away = shapely.STRtree(segments.geometry.to_numpy()[measured]).query_nearest(
        plots.geometry.to_numpy(), max_distance=distance, return_distance=True
    )
    if not len(plot):
        raise InputError(
            f"{plots.attrs['source']}: no plot lies within {distance:g} m of a segment. Check its CRS."
        )
    # Of two segments equally near, the first.
    order = np.lexsort((segment, plot))
    first = order[np.unique(plot[order], return_index=True)[1]]
    matched = values.iloc[measured[segment[first]]].set_axis(plot[first]).assign(distance=away[first])
    if shared := [column for column in matched.columns if column in plots.columns]:
        raise InputError(
            f"{plots.attrs['source']}: already has the columns {listed(shared)}. Rename or remove them."
        )
    joined = plots.join(matched)
    joined.attrs = dict(plots.attrs)
    return joined


def _segment_ends(line: shapely.LineString, count: int, length: float) -> np.ndarray:
    """A flown track has a vertex every few metres, for which GEOS's own interpolation is quadratic."""
    vertices = shapely.get_coordinates(line)
    along = np.concatenate([[0], np.cumsum(np.hypot(*np.diff(vertices, axis=0).T))])
    marks = np.append(np.arange(count) * length, along[-1])
    places = np.column_stack([np.interp(marks, along, axis) for axis in vertices.T])
    return np.stack([places[:-1], places[1:]], axis=1)
