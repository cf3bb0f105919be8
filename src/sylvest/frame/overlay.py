"""Cutting polygons by other polygons."""

import numpy as np
import shapely
from numpy.typing import NDArray

# Square metres. Less than this is the trace of two outlines that touch.
_TRACE = 1e-6


def polygonal(geometries: NDArray) -> NDArray:
    """The geometries without the points and lines that an overlay leaves where outlines touch."""
    result = geometries.copy()
    kinds = shapely.get_type_id(result)
    polygon, multipolygon = shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON
    for index in np.flatnonzero((kinds != polygon) & (kinds != multipolygon)):
        parts = shapely.get_parts(shapely.get_parts(result[index]))
        result[index] = shapely.MultiPolygon(list(parts[shapely.get_type_id(parts) == polygon]))
    return result


def intersections(shapes: NDArray, cutters: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Every piece that a shape shares with a cutter: the shape's index, the cutter's, and the piece."""
    shapely.prepare(shapes)
    shapely.prepare(cutters)
    shape, cutter = shapely.STRtree(cutters).query(shapes)
    # Most pairs are a small polygon inside a large one, where the overlay itself can be spared.
    larger = shapely.area(shapes)[shape] >= shapely.area(cutters)[cutter]
    large = np.where(larger, shapes[shape], cutters[cutter])
    pieces = np.where(larger, cutters[cutter], shapes[shape])
    meet = shapely.intersects(large, pieces)
    cut = meet & ~shapely.contains_properly(large, pieces)
    pieces[cut] = polygonal(shapely.intersection(large[cut], pieces[cut]))
    kept = meet & (shapely.area(pieces) > _TRACE)
    return shape[kept], cutter[kept], pieces[kept]


def without_overlaps(polygons: NDArray) -> tuple[NDArray, list[tuple[int, int, float]]]:
    """The polygons with each overlap left to the earlier one, and the overlaps: earlier, later, area."""
    later, earlier = shapely.STRtree(polygons).query(polygons, predicate="intersects")
    later, earlier = later[earlier < later], earlier[earlier < later]
    areas = shapely.area(shapely.intersection(polygons[later], polygons[earlier]))
    overlaps = [
        (int(first), int(second), float(area))
        for first, second, area in zip(earlier, later, areas, strict=True)
        if area > _TRACE
    ]
    result = polygons.copy()
    for first, second, _ in overlaps:
        result[[second]] = polygonal(shapely.difference(result[[second]], polygons[first]))
    return result, overlaps


def first_holding(polygons: NDArray, x: NDArray, y: NDArray) -> NDArray[np.intp]:
    """For each point, the first polygon that it lies in or on; the number of polygons where there is none."""
    polygon, point = shapely.STRtree(shapely.points(x, y)).query(polygons, predicate="intersects")
    first = np.full(len(x), len(polygons))
    np.minimum.at(first, point, polygon)
    return first
