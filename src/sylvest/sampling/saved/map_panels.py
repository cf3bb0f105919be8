"""The frame of a map: a panel for each part of an area, with a scale bar, and polygons to draw in it."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
from numpy.typing import ArrayLike

from sylvest.estimation.display import INK, new_figure
from sylvest.io.crs import Bounds

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_PANELS = 3
_SCATTERED = 0.02  # parts that fill less of their common rectangle would be specks on one map
_MOST_PARTS = 2000
_DETAIL = 1 / 1500  # of a panel's width: finer detail does not show
_MANY_VERTICES = 30_000


def views_of(area: shapely.Geometry) -> list[Bounds]:
    """The rectangle of the area; or where its parts lie far apart, of each group of them, largest first."""
    whole, parts = area.bounds, shapely.get_parts(area)
    if not 1 < len(parts) <= _MOST_PARTS or area.area == 0:
        return [whole]
    sides = np.sqrt(shapely.area(shapely.envelope(parts)))
    groups = shapely.get_parts(
        shapely.union_all(shapely.buffer(shapely.envelope(parts), 2 * sides, quad_segs=1))
    )
    member, group = shapely.STRtree(groups).query(shapely.point_on_surface(parts), predicate="intersects")
    views = [tuple(shapely.total_bounds(parts[member[group == each]]).tolist()) for each in np.unique(group)]
    views.sort(key=lambda view: -shapely.box(*view).area)
    return (
        views if sum(shapely.box(*view).area for view in views) < _SCATTERED * area.envelope.area else [whole]
    )


def map_panels(
    views: list[Bounds], width: float, *, tallest: float, below: float = 0.0
) -> tuple[Figure, list[tuple[Axes, Bounds]]]:
    """Panels side by side for the first few views. `below` is the room for a legend, in inches."""
    shown = [_padded(view) for view in views[:MOST_PANELS]]
    aspect = max((top - bottom) / (right - left) for left, bottom, right, top in shown)
    figure = new_figure(width, min(max(aspect * width / len(shown), 1.2), tallest) + below)
    panels = list(zip(figure.subplots(1, len(shown), squeeze=False)[0], shown, strict=True))
    for number, (axes, (left, bottom, right, top)) in enumerate(panels, 1):
        axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal", autoscale_on=False)
        axes.set_axis_off()
        _scale_bar(axes, right - left)
        if len(views) > 1:
            centre = f"{(left + right) / 2:,.0f} E, {(bottom + top) / 2:,.0f} N"
            axes.set_title(f"Part {number} of {len(views):,}\n{centre}", fontsize=8, y=1)
    return figure, panels


def draw_polygons(axes: Axes, polygons: ArrayLike, **style: Any) -> None:
    """As one path, simplified to what the panel can show."""
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    parts = shapely.get_parts(shapely.get_parts(polygons))
    view = shapely.box(*np.array([axes.get_xlim(), axes.get_ylim()]).T.ravel())
    parts = parts[shapely.intersects(shapely.envelope(parts), view)]
    simple = shapely.simplify(parts, np.ptp(axes.get_xlim()) * _DETAIL, preserve_topology=False)
    simple = shapely.get_parts(np.where(shapely.is_empty(simple), parts, simple))
    vertices, ring = shapely.get_coordinates(
        shapely.get_rings(shapely.orient_polygons(simple)), return_index=True
    )
    if len(ring):
        codes = np.where(np.diff(ring, prepend=-1) > 0, Path.MOVETO, Path.LINETO)
        # Unlike add_patch, add_artist does not walk the path to find its extent.
        axes.add_artist(PathPatch(Path(vertices, codes), rasterized=len(ring) > _MANY_VERTICES, **style))


def _padded(view: Bounds) -> Bounds:
    """With a margin, and no thinner than a panel can show."""
    left, bottom, right, top = view
    longer = max(right - left, top - bottom) or 100.0
    across, up = (max(0.02 * longer, (0.3 * longer - side) / 2) for side in (right - left, top - bottom))
    return left - across, bottom - up, right + across, top + up


def _scale_bar(axes: Axes, width: float) -> None:
    power = 10 ** math.floor(math.log10(width / 4))
    length = max(step * power for step in (1, 2, 5) if step * power <= width / 4)
    axes.plot([0, length / width], [0, 0], color=INK, linewidth=1.5, transform=axes.transAxes, clip_on=False)
    text = f"{length / 1000:,g} km" if length >= 1000 else f"{length:g} m"
    axes.annotate(text, (0, 0), (0, -10), "axes fraction", "offset points", fontsize=8)
