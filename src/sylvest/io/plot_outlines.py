"""Plots that are polygons, beside those that are a centre and a radius."""

from __future__ import annotations

import json

import geopandas as gpd
import numpy as np
import shapely
from numpy.typing import ArrayLike

from sylvest.errors import InputError, warn
from sylvest.io.metric_settings import TAG
from sylvest.io.sources import source_name
from sylvest.io.tables import optional_column, row_name

_LIKE_A_DISC = 0.03  # of its area, by which a drawn circle may differ from the true one


def split_outlines(plots: gpd.GeoDataFrame) -> tuple[gpd.GeoDataFrame, np.ndarray | None]:
    """The plots as their centres, and each one's polygon or None. Without any polygon, just None."""
    shapes = plots.geometry.to_numpy()
    is_polygon = shapely.get_dimensions(shapes) == 2
    if not is_polygon.any():
        return plots, None
    if (broken := is_polygon & ~shapely.is_valid(shapes)).any():
        first = int(np.argmax(broken))
        raise InputError(
            f"{source_name(plots, 'the plots')}: {broken.sum():,} of {len(plots):,} plots are no valid polygons "
            f"(first: {row_name(plots, first)}, {shapely.is_valid_reason(shapes[first])}). Put their corners "
            "in order around the plot."
        )
    centres = plots.set_geometry(shapely.centroid(shapes), crs=plots.crs)
    centres.attrs = plots.attrs
    return centres, np.where(is_polygon, shapes, np.array(None))


def radii_with_outlines(
    centres: gpd.GeoDataFrame, outlines: np.ndarray, radius: ArrayLike | None
) -> np.ndarray:
    """Each plot's radius in a metric CRS. A polygon's is of the disc with its area, unless it is drawn from one."""
    source, is_polygon = source_name(centres, "the plots"), ~shapely.is_missing(outlines)
    given = np.ravel(np.asarray(np.nan if radius is None else radius, float))
    if given.size not in (1, len(centres)):
        raise InputError("`radius` must be one number of metres, or one for each plot.")
    given = np.broadcast_to(given, len(centres))
    if (unsized := ~is_polygon & ~(given > 0)).any():
        raise InputError(
            f"{source}: {unsized.sum():,} of {len(centres):,} plots are points among polygons, and need a "
            f"`radius` above 0 (first: {row_name(centres, int(np.argmax(unsized)))})."
        )
    both = is_polygon & (given > 0)
    discs = shapely.buffer(centres.geometry.to_numpy()[both], given[both], quad_segs=32)
    differences = shapely.area(shapely.symmetric_difference(discs, outlines[both])) / shapely.area(discs)
    is_disc = ~is_polygon
    is_disc[both] = differences <= _LIKE_A_DISC
    if (unlike := both & ~is_disc).any():
        warn(
            f"{source}: {unlike.sum():,} of {len(centres):,} plots are polygons unlike the disc of their `radius`. "
            "The polygons are used, for their areas too. Leave out `radius`, or give the plots as points."
        )
    return np.where(is_disc, given, np.sqrt(shapely.area(outlines) / np.pi))


def record_radius(plots: gpd.GeoDataFrame, radius: ArrayLike | str | None) -> None:
    """Keep the one radius of the plots' metrics, or its column's name, in the tag that goes wherever they go."""
    if not isinstance(radius, str):
        radii = np.unique(np.asarray(np.nan if radius is None else radius, float))
        radius = float(radii[0]) if len(radii) == 1 and radii[0] > 0 else None
    plots.attrs[TAG] = json.dumps(json.loads(plots.attrs[TAG]) | {"radius": radius})


def recorded_radius(plots: gpd.GeoDataFrame) -> float | str | None:
    """That of `record_radius`, unless its column has been dropped since."""
    try:
        radius = json.loads(plots.attrs[TAG])["radius"]
    except (LookupError, TypeError, ValueError):
        return None
    if isinstance(radius, str):
        return optional_column(plots, radius, source=source_name(plots, "the plots"))
    return radius if isinstance(radius, float) and radius > 0 else None
