"""Strata and domains from polygons: a layer made into a partition of the area."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame
from numpy.typing import NDArray

from sylvest.errors import InputError, listed, warn
from sylvest.frame.overlay import dissolved, first_holding, intersections, polygonal, without_overlaps
from sylvest.io.layers import own_columns
from sylvest.io.tables import find_column, labels, warn_of_case

UNCLASSIFIED = "unclassified"
"""The zone of whatever a layer leaves out, so that its zones add up to the whole."""

# Shares of the whole area: gaps below the first are slivers, and overlaps above the second are ambiguous.
_SLIVER, _AMBIGUOUS = 1e-4, 1e-3


@dataclass(frozen=True)
class PolygonZones:
    """Polygons that fill the boundary without overlap, and the zone that each belongs to."""

    polygons: NDArray
    labels: NDArray
    takes_nearest: bool = True
    """Whether a point in no polygon gets the nearest zone, as suits one that is known to be in the area."""

    @classmethod
    def of(cls, outlines: Mapping[str, shapely.Geometry]) -> PolygonZones:
        return cls(np.array(list(outlines.values())), np.array(list(outlines), dtype=object))

    def split(self, shapes: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The shapes cut along the zones' borders: each piece's shape, zone and geometry."""
        shape, polygon, pieces = intersections(shapes, self.polygons)
        return shape, self.labels[polygon], pieces

    def at(self, x: NDArray, y: NDArray) -> NDArray:
        """The zone of each point. One on a border lies in the zone whose name comes first."""
        order = np.argsort(self.labels, kind="stable")
        first = first_holding(self.polygons[order], x, y)
        names = np.append(self.labels[order], UNCLASSIFIED)[first]
        if self.takes_nearest and (lost := first == len(order)).any():
            points = shapely.points(x[lost], y[lost])
            names[lost] = self.labels[
                shapely.STRtree(self.polygons).query_nearest(points, all_matches=False)[1]
            ]
        return names

    @cached_property
    def outlines(self) -> dict[str, shapely.Geometry]:
        """Each zone as one shape, in the order of their names."""
        places = pd.Series(self.labels).groupby(self.labels).indices
        return {name: shapely.union_all(self.polygons[places[name]]) for name in sorted(places)}


def polygon_zones(
    layer: GeoDataFrame, field: str | None, boundary: shapely.Geometry, *, source: str, option: str = "field"
) -> PolygonZones:
    """Zones named by a field. Gaps and overlaps inside the boundary are reported with their area."""
    column = layer[_naming_column(layer, field, source, option)]
    warn_of_case(column, source)
    names = labels(column)
    _, feature, polygons = intersections(np.array([boundary]), layer.geometry.to_numpy())
    if not feature.size:
        raise InputError(
            f"{source}: no polygon lies inside the boundary. Check that it is the right layer, in the right CRS."
        )
    order = np.argsort(feature)
    zone_names = names.fillna(UNCLASSIFIED).to_numpy(dtype=object)[feature[order]]
    check_zone_names(zone_names, source)
    polygons, overlaps = without_overlaps(polygons[order])
    _report_overlaps(overlaps, zone_names, boundary.area, source)
    unnamed = names.isna().to_numpy()[feature[order]]
    if unnamed.any():
        warn(
            f"{source}: {unnamed.sum()} polygons, {shapely.area(polygons[unnamed]).sum() / 1e4:,.2f} ha, "
            f"have no name. They are reported as {UNCLASSIFIED!r}."
        )
    filled = ~shapely.is_empty(polygons)
    return _with_gaps(PolygonZones(polygons[filled], zone_names[filled]), boundary, source)


def check_zone_names(names: NDArray, source: str) -> None:
    if "all" in names:
        raise InputError(f"{source}: a zone is named 'all', which stands for the whole area. Rename it.")


def _naming_column(layer: GeoDataFrame, field: str | None, source: str, option: str) -> str:
    attributes = layer.drop(columns=layer.geometry.name)
    if field is not None:
        return find_column(attributes, field, source=source)
    if len(columns := own_columns(attributes)) == 1:
        return columns[0]
    raise InputError(
        f"{source}: say with `{option}` which column names the zones. "
        f"It has {listed(attributes.columns, most=12) or 'no columns'}."
    )


def _report_overlaps(
    overlaps: list[tuple[int, int, float]], names: NDArray, whole: float, source: str
) -> None:
    disputed = [
        (area, names[one], names[other]) for one, other, area in overlaps if names[one] != names[other]
    ]
    total = sum(area for area, _, _ in disputed)
    if total < 1:
        return
    _, one, other = max(disputed)
    finding = f"{source}: zones overlap on {total / 1e4:,.4f} ha, most of all {one!r} and {other!r}."
    if total > _AMBIGUOUS * whole:
        raise InputError(
            f"{finding} Each place must lie in one zone of a layer: remove the overlaps, "
            "or give overlapping domains as separate layers."
        )
    warn(f"{finding} Each overlap was counted for the polygon that comes first.")


def _with_gaps(zones: PolygonZones, boundary: shapely.Geometry, source: str) -> PolygonZones:
    missing = boundary.area - shapely.area(zones.polygons).sum()
    if missing < 1e-3:
        return zones
    gaps = shapely.get_parts(polygonal(np.array([boundary.difference(dissolved(zones.polygons))])))
    gaps = gaps[~shapely.is_empty(gaps)]
    finding = (
        f"{source}: {missing / 1e4:,.4f} ha of the area ({missing / boundary.area:.2%}) lie in no polygon."
    )
    if missing > _SLIVER * boundary.area:
        warn(f"{finding} They are reported as {UNCLASSIFIED!r}.")
        names = np.full(gaps.size, UNCLASSIFIED, dtype=object)
    else:
        if missing >= 1:
            warn(f"{finding} These slivers were joined to the nearest zone.")
        names = zones.at(*shapely.get_coordinates(shapely.point_on_surface(gaps)).T)
    return PolygonZones(np.concatenate([zones.polygons, gaps]), np.concatenate([zones.labels, names]))
