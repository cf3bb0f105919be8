"""What circles share with a polygon, and with each other. `disc_cells` has what they share with pixels."""

import numpy as np
import shapely
from numpy.typing import ArrayLike, NDArray

BATCH = 100_000
ON_EDGE = 1e-7


class Outline:
    """A polygon with its edges indexed, so that a circle meets only those near it."""

    def __init__(self, polygon: shapely.Geometry) -> None:
        self.polygon = polygon
        shapely.prepare(polygon)
        rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(shapely.get_parts(polygon))))
        corners, ring = shapely.get_coordinates(rings, return_index=True)
        is_edge = (ring[:-1] == ring[1:]) & np.any(corners[:-1] != corners[1:], axis=1)
        self._edges = np.stack([corners[:-1][is_edge], corners[1:][is_edge]], axis=1)
        self._index = shapely.STRtree(shapely.linestrings(self._edges))

    def disc_areas(self, x: ArrayLike, y: ArrayLike, radius: ArrayLike) -> NDArray[np.float64]:
        """The area of each circle that lies in the polygon.

        >>> corner = Outline(shapely.box(0, 0, 10, 10)).disc_areas([5, 5, 0, -3], [5, 0, 0, 0], 2)
        >>> (corner / np.pi).round(4).tolist()
        [4.0, 2.0, 1.0, 0.0]
        """
        circles = np.stack(np.broadcast_arrays(x, y, radius), axis=-1).astype(float)
        flat = circles.reshape(-1, 3)
        areas = [self._areas(flat[start : start + BATCH]) for start in range(0, len(flat), BATCH)]
        return np.concatenate([np.empty(0), *areas]).reshape(circles.shape[:-1])

    def crossed(self, x: ArrayLike, y: ArrayLike, radius: ArrayLike) -> NDArray[np.bool_]:
        """Whether the outline passes through each circle."""
        x, y, radius = np.broadcast_arrays(x, y, radius)
        met = np.zeros(x.size, bool)
        met[self._near(x.ravel(), y.ravel(), radius.ravel())[0]] = True
        return met.reshape(x.shape)

    def _near(self, x: np.ndarray, y: np.ndarray, radius: np.ndarray) -> NDArray[np.intp]:
        return self._index.query(shapely.points(x, y), "dwithin", distance=radius)

    def _areas(self, circles: NDArray[np.float64]) -> NDArray[np.float64]:
        centres, radius = circles[:, :2], circles[:, 2]
        disc, edge = self._near(centres[:, 0], centres[:, 1], radius)
        # On the outline itself, rounding would decide which side a centre is on.
        for turn in range(1, 9):
            start, end = (self._edges[edge] - centres[disc, None]).transpose(1, 2, 0)
            on_edge = np.unique(disc[_distance(start, end) < ON_EDGE])
            if not len(on_edge):
                break
            centres[on_edge] += 4 * ON_EDGE * np.array([np.cos(turn), np.sin(turn)])
        whole = np.pi * radius**2
        cut = np.bincount(disc, _cut_off(start, end, radius[disc]), len(circles))
        return np.clip(shapely.contains_xy(self.polygon, *centres.T) * whole - cut, 0, whole)


def lens_areas(distance: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The area that two circles share."""
    distance = np.maximum(distance, 1e-12)
    area = np.zeros(len(distance))
    for own, other in ((first, second), (second, first)):
        angle = np.arccos(np.clip((distance**2 + (own**2 - other**2)) / (2 * distance * own), -1, 1))
        area += own**2 * (angle - np.sin(2 * angle) / 2)
    return area


def disc_polygons(x: ArrayLike, y: ArrayLike, radius: ArrayLike, steps: int) -> np.ndarray:
    """Circles with `steps` edges to a quarter, for overlaps that are cut again and so need a shape."""
    return shapely.buffer(shapely.points(x, y), radius, quad_segs=steps)


def _distance(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """From the origin to each edge."""
    along = end - start
    return np.hypot(*(start + along * np.clip(-(start * along).sum(0) / (along**2).sum(0), 0, 1)))


def _cut_off(start: np.ndarray, end: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """The signed area between each edge's chord and its arc, in a circle about the origin.

    Over a ring, the sectors alone add to the whole circle or to nothing, as the centre is inside or not.
    """
    along = end - start
    squared = (along**2).sum(0)
    foot = -(start * along).sum(0) / squared
    half = np.sqrt(np.maximum(radius**2 - ((start + foot * along) ** 2).sum(0), 0) / squared)
    enters, leaves = start + along * np.clip(foot - half, 0, 1), start + along * np.clip(foot + half, 0, 1)
    cross = enters[0] * leaves[1] - enters[1] * leaves[0]
    return (radius**2 * np.arctan2(cross, (enters * leaves).sum(0)) - cross) / 2
