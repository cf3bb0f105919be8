"""The polygons of a synthetic landscape: its boundary, cover map and municipalities."""

from collections.abc import Mapping

import numpy as np
import shapely
from affine import Affine
from numpy.typing import NDArray
from rasterio import features

from sylvest.frame.grid import Bounds

MUNICIPALITIES = ("Northfell", "Westmere", "Eastdale")


def draw_boundary(bounds: Bounds, rng: np.random.Generator) -> shapely.Polygon:
    """A rounded, ragged outline that just fills a rectangle."""
    angle = np.linspace(0, 2 * np.pi, 240, endpoint=False)
    waves = np.arange(3, 30)[:, None]
    ripples = np.sin(waves * angle + rng.uniform(0, 2 * np.pi, waves.shape)) * 0.3 / waves**1.45
    radius = (np.abs(np.cos(angle)) ** 2.6 + np.abs(np.sin(angle)) ** 2.6) ** (-1 / 2.6) + ripples.sum(axis=0)
    ring = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    ring = (ring - ring.min(axis=0)) / np.ptp(ring, axis=0)
    return shapely.Polygon(np.round(bounds[:2] + ring * np.subtract(bounds[2:], bounds[:2]), 2))


def draw_municipalities(boundary: shapely.Polygon, rng: np.random.Generator) -> dict[str, shapely.Geometry]:
    """Three wedges, parted by borders that wander out from near the middle."""
    west, south, east, north = boundary.bounds
    middle = np.array([west + east, south + north]) / 2
    distance = np.linspace(0, east - west, 80)
    borders = []
    for heading in np.radians([30, 150, 270]):
        angle = heading + 0.07 * np.sin(distance / (east - west) * rng.uniform(15, 30)) + rng.normal(0, 0.1)
        borders.append(middle + distance[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]))
    wedges = {}
    for index, name in enumerate(MUNICIPALITIES):
        first, second = borders[index], borders[(index + 1) % 3]
        corner = first[-1] + second[-1] - middle
        wedges[name] = shapely.Polygon([*first, corner, *second[::-1]])
    return _partition(boundary, wedges)


def trace_cover(
    boundary: shapely.Polygon, masks: Mapping[str, NDArray[np.bool_]], transform: Affine
) -> dict[str, shapely.Geometry]:
    """A generalised map of classes. Where masks overlap, the first has the land."""
    outlines = {}
    for name, mask in masks.items():
        pieces = features.shapes(mask.astype(np.uint8), mask=mask, transform=transform)
        outline = shapely.union_all([shapely.geometry.shape(piece) for piece, _ in pieces])
        outlines[name] = outline.simplify(1.2 * transform.a).buffer(-12, quad_segs=3).buffer(12, quad_segs=3)
    return _partition(boundary, outlines)


def _partition(
    boundary: shapely.Polygon, claims: Mapping[str, shapely.Geometry]
) -> dict[str, shapely.Geometry]:
    # Cutting along all outlines at once leaves neither gaps nor slivers of overlap.
    lines = shapely.union_all(shapely.boundary([boundary, *claims.values()]))
    faces = shapely.get_parts(shapely.polygonize(shapely.get_parts(lines)))
    inner = shapely.point_on_surface(faces)
    free = shapely.contains(boundary, inner)
    zones = {}
    for name, claim in claims.items():
        taken = free & shapely.contains(claim, inner)
        zones[name] = shapely.union_all(faces[taken])
        free &= ~taken
    return zones
