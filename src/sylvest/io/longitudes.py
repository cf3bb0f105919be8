"""Longitudes counted from any meridian, and the seam where a map of the world is cut open."""

from __future__ import annotations

import math

import numpy as np
import shapely
from pyproj import CRS

from sylvest.io.crs import WGS84, transformer

_WIDEST = 0.25
"""Of a turn. A layer that is wider both ways round the Earth is taken as it is written."""
_HAIR = 1e-9  # degrees


def full_turn(crs: CRS) -> float:
    """360, in the unit of a geographic CRS."""
    return round(2 * math.pi / crs.axis_info[0].unit_conversion_factor, 6)


def nearest_turn(longitudes: np.ndarray, centre: float, crs: CRS) -> np.ndarray:
    """The same meridians, counted so that they are within half a turn of `centre`.

    >>> nearest_turn(np.array([-123.0, 179.0]), 200, WGS84).tolist()
    [237.0, 179.0]
    """
    turn = full_turn(crs)
    with np.errstate(invalid="ignore"):
        return longitudes - turn * np.floor((longitudes - centre) / turn + 0.5)


def in_one_piece(shapes: np.ndarray, crs: CRS | None) -> np.ndarray:
    """Shapes in degrees, with longitudes from -180 to 180, or running on past 180 if they lie across it."""
    if crs is None or not crs.is_geographic:
        return shapes
    given, turn = shapely.get_coordinates(shapes)[:, 0], full_turn(crs)
    together = nearest_turn(given, given[0], crs)
    # A rectangle round the whole world has all its corners on one meridian.
    is_belt = np.ptp(together) < _HAIR and (shapely.get_dimensions(shapes) == 2).any()
    if is_belt or np.ptp(together) > _WIDEST * turn:
        return shapes
    centre = float(nearest_turn(together.min(), 0, crs))
    if np.array_equal(nearest_turn(given, centre, crs), given):
        return shapes
    joined = shapely.transform(shapes, lambda x, y: (nearest_turn(x, centre, crs), y), interleaved=False)
    # GeoJSON cuts a polygon in two at the antimeridian. The halves now share an edge.
    for position in np.flatnonzero(shapely.is_valid(shapes) & ~shapely.is_valid(joined)):
        parts = shapely.get_parts(joined[position])
        if shapely.is_valid(parts).all():
            joined[position] = shapely.union_all(parts)
    return joined


def at_every_turn(shape: shapely.Geometry, crs: CRS) -> shapely.Geometry:
    """A polygon that holds its places whichever way their longitudes are counted."""
    if not crs.is_geographic:
        return shape
    turns = full_turn(crs) * np.array([-1, 0, 1])
    return shapely.union_all(
        [shapely.transform(shape, lambda xy, east=east: xy + np.array([east, 0])) for east in turns]
    )


def is_torn(x: np.ndarray, y: np.ndarray) -> bool:
    """Whether an even lattice of places, carried onto a map, has landed on both sides of the map's seam."""
    for axis in range(x.ndim):
        with np.errstate(invalid="ignore"):
            steps = np.hypot(np.diff(x, axis=axis), np.diff(y, axis=axis))
        steps = steps[np.isfinite(steps)]
        if steps.size and steps.max() > 20 * np.median(steps):
            return True
    return False


def is_cut_by(crs: CRS, degrees: np.ndarray) -> bool:
    """Whether a projection's seam runs through shapes that are in one piece on WGS 84."""
    west, south, east, north = shapely.total_bounds(degrees)
    if not crs.is_projected or east - west > _WIDEST * 360:
        return False
    across = np.linspace(west, east, 9), np.full(9, (south + north) / 2)
    return is_torn(*transformer(WGS84, crs).transform(*across))


def cut_at_antimeridian(degrees: np.ndarray) -> np.ndarray:
    """Polygons in one piece on WGS 84, in parts that a map of the world can hold."""
    sides = shapely.box(0, -90, 180 - _HAIR, 90), shapely.box(180 + _HAIR, -90, 360, 90)
    west, _, east, _ = shapely.bounds(degrees).T
    reaches = (west <= 180) & (east >= 180) & (shapely.get_dimensions(degrees) == 2)
    cut = degrees.copy()
    cut[reaches] = shapely.intersection(
        shapely.make_valid(degrees[reaches], method="structure"), shapely.MultiPolygon(sides)
    )
    return cut
