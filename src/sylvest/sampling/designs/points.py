"""Random points and grids in a polygon."""

import numpy as np
import shapely
from numpy.typing import NDArray

from sylvest.errors import InputError
from sylvest.sampling.designs.probabilities import Seed

BATCH = 1_000_000
MOST_SQUARES = 100_000


def uniform_points(area: shapely.Geometry, n: int, *, seed: Seed = None) -> NDArray[np.float64]:
    """The x and y of n independent points, one row each."""
    random = np.random.default_rng(seed)
    corners, side = _cover(area, 0.0)
    hit_rate = area.area / (len(corners) * side**2)
    found, missing = [np.empty((0, 2))], n
    while missing > 0:
        tries = min(int(1.2 * missing / hit_rate) + 16, BATCH)
        points = corners[random.integers(len(corners), size=tries)] + side * random.random((tries, 2))
        found.append(points[shapely.contains_xy(area, *points.T)][:missing])
        missing -= len(found[-1])
    return np.concatenate(found)


def grid_points(area: shapely.Geometry, spacing: float, *, seed: Seed = None) -> NDArray[np.float64]:
    """A square grid with a random origin, row by row from the north-west.

    The number of points varies from draw to draw around area / spacing².
    """
    start = np.random.default_rng(seed).random(2) * spacing
    corners, side = _cover(area, spacing)
    steps = np.arange(round(side / spacing)) * spacing
    within = start + np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    points = (corners[:, None] + within).reshape(-1, 2)
    points = points[shapely.contains_xy(area, *points.T)]
    return points[np.lexsort((points[:, 0], np.round((points[:1, 1] - points[:, 1]) / spacing)))]


def _cover(area: shapely.Geometry, unit: float) -> tuple[NDArray[np.float64], float]:
    """The corners and side of equal squares that cover the area closely, however thin or scattered it is.

    With a `unit` above 0, the side is a multiple of it.
    """
    if not area.area > 0:
        raise InputError("The area to sample is empty.")
    shapely.prepare(area)
    west, south, east, north = area.bounds
    corners, side = np.array([[west, south]]), max(east - west, north - south)
    if unit:
        side = unit * 2 ** max(np.ceil(np.log2(side / unit)), 0)
    while len(corners) * side**2 > 4 * area.area and len(corners) < MOST_SQUARES and side > 1.5 * unit:
        side /= 2
        corners = (corners[:, None] + side * np.array([[0, 0], [1, 0], [0, 1], [1, 1]])).reshape(-1, 2)
        corners = corners[shapely.intersects(area, shapely.box(*corners.T, *(corners + side).T))]
    return corners, side
