"""A raster's pixels under plots that are polygons, each pixel counted by the exact area that is covered."""

import numpy as np
import shapely

from sylvest.io.limits import PLOT_PIXELS
from sylvest.io.raster.reading import Raster

_HALF_DIAGONAL = 0.75  # of a pixel, rounded up


def polygon_means(raster: Raster, polygons: np.ndarray, crs: object) -> np.ndarray:
    """The mean over the part of each polygon that has data, or NaN; on the raster's own pixels, in any CRS."""

    def to_pixels(corners: np.ndarray) -> np.ndarray:
        places = np.column_stack(raster.pixels_at(corners[:, 0], corners[:, 1], crs))
        return np.where(np.isfinite(places), places, -1)

    return np.array([_mean(raster, polygon) for polygon in shapely.transform(polygons, to_pixels)], float)


def _mean(raster: Raster, polygon: shapely.Geometry) -> float:
    """The polygon's coordinates are columns and rows."""
    left, top, right, bottom = np.floor(polygon.bounds).astype(int).tolist()
    shape = bottom - top + 1, right - left + 1
    PLOT_PIXELS.check(shape[0] * shape[1], raster.name)
    values = raster.window(top, left, *shape)
    rows, cols = np.nonzero(np.isfinite(values))
    x, y = left + cols + 0.5, top + rows + 0.5
    areas = shapely.contains_xy(polygon, x, y).astype(float)
    cut = shapely.contains_xy(polygon.boundary.buffer(_HALF_DIAGONAL), x, y)
    pixels = shapely.box(x[cut] - 0.5, y[cut] - 0.5, x[cut] + 0.5, y[cut] + 0.5)
    areas[cut] = shapely.area(shapely.intersection(pixels, polygon))
    has_data = areas.sum() > 1e-9 * polygon.area
    return float(areas @ values[rows, cols] / areas.sum()) if has_data else np.nan
