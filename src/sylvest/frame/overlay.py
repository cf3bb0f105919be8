"""Cutting polygons by other polygons."""

import numpy as np
import shapely
from numpy.typing import ArrayLike, NDArray

# Square metres. Less than this is the trace of two outlines that touch.
_TRACE = 1e-6
_FEW_RINGS = 32


def polygonal(geometries: NDArray) -> NDArray:
    """The geometries without the points and lines that an overlay leaves where outlines touch."""
    result = geometries.copy()
    kinds = shapely.get_type_id(result)
    polygon, multipolygon = shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON
    for index in np.flatnonzero((kinds != polygon) & (kinds != multipolygon)):
        parts = shapely.get_parts(shapely.get_parts(result[index]))
        result[index] = shapely.MultiPolygon(list(parts[shapely.get_type_id(parts) == polygon]))
    return result


def dissolved(polygons: ArrayLike) -> shapely.Geometry:
    """The union. Where GEOS can, it leaves alone the polygons that touch no other, as a forest mask's patches."""
    is_recent = shapely.geos_version >= (3, 12, 0)
    return shapely.disjoint_subset_union_all(polygons) if is_recent else shapely.union_all(polygons)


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
    owner = np.where(larger, shape, len(shapes) + cutter)
    pairs = np.flatnonzero(cut)[np.argsort(owner[cut], kind="stable")]
    for own in np.split(pairs, np.flatnonzero(np.diff(owner[pairs])) + 1) if pairs.size else ():
        pieces[own] = clipped_to(large[own[0]], pieces[own])
    kept = meet & (shapely.area(pieces) > _TRACE)
    return shape[kept], cutter[kept], pieces[kept]


def clipped_to(area: shapely.Geometry, shapes: NDArray) -> NDArray:
    """What each shape shares with one area.

    An overlay takes time for every lake and patch of the area, so each shape is shown only those near it.
    """
    # A ring has four corners or more, and counting those is quicker than taking the area apart.
    if len(shapes) > 1 and shapely.get_num_coordinates(area) > 4 * _FEW_RINGS:
        rings, part = shapely.get_rings(shapely.get_parts(area), return_index=True)
        if len(rings) > _FEW_RINGS:
            tree, shared = shapely.STRtree(rings), np.empty(len(shapes), object)
            for index, shape in enumerate(shapes):
                # In order, as a shell must come before its holes. It is near wherever one of them is.
                near = np.unique(tree.query(shapely.get_parts(shape))[1])
                parts = shapely.polygons(rings[near], indices=np.unique(part[near], return_inverse=True)[1])
                shared[index] = shapely.intersection(
                    shapely.multipolygons(parts) if near.size else shapely.Polygon(), shape
                )
            return polygonal(shared)
    return polygonal(shapely.intersection(area, shapes))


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
