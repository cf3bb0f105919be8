"""A design as a map of its strata, strips and plots."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
from numpy.typing import ArrayLike

from sylvest.estimation.display import INK, ORANGE, WIDTH, label
from sylvest.sampling.saved.map_panels import draw_polygons, map_panels, views_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


ZONE_COLOURS = (
    *("#9fcfae", "#f3dfa2", "#b9d3ea", "#e5b9ad", "#cfc3e3", "#d5e29b"),
    *("#d9d2c3", "#8fc9c7", "#f2c1d8", "#f5c78e", "#a9b4d8", "#bdb58a"),
)
STRIP_COLOUR, LAND = "#24507a", "#f1f2ee"

_MANY_PLOTS = 3000
_LAND: dict[str, Any] = {"facecolor": LAND, "edgecolor": "none"}
_BOUNDARY: dict[str, Any] = {"facecolor": "none", "edgecolor": INK, "linewidth": 0.8, "zorder": 4}
_STRIPS: dict[str, Any] = {"facecolor": f"{STRIP_COLOUR}33", "edgecolor": STRIP_COLOUR, "linewidth": 0.4}


def plot_design(
    boundary: shapely.Geometry | None,
    *,
    strata: Mapping[str, shapely.Geometry] | None = None,
    strips: ArrayLike = (),
    plots: ArrayLike = (),
    unused: ArrayLike = (),
    unused_label: str = "Not used",
) -> Figure:
    """All in one CRS of metres. `unused` are points to tell apart from the `plots`."""
    from matplotlib.patches import Patch

    strata, strips = strata or {}, np.asarray(strips, object)
    area = boundary or shapely.GeometryCollection([*strips, *np.asarray(plots, object)]).envelope
    colours = dict(zip(strata, cycle(ZONE_COLOURS)))
    named = colours if len(colours) <= len(ZONE_COLOURS) else {}
    legend: list[tuple[Any, str]] = [(Patch(facecolor=colour), name) for name, colour in named.items()]
    legend += [(Patch(**_STRIPS), f"Strips ({len(strips):,})")] if len(strips) else []
    figure, panels = map_panels(views_of(area), WIDTH, tallest=5.4, below=0.4 + 0.05 * len(legend))
    for axes, _ in panels:
        if boundary:
            draw_polygons(axes, boundary, **_LAND)
            draw_polygons(axes, boundary, **_BOUNDARY)
        for name, outline in strata.items():
            draw_polygons(axes, outline, facecolor=colours[name], edgecolor="none")
        draw_polygons(axes, strips, **_STRIPS)
    for points, name, colour, order in ((plots, "Plots", INK, 6), (unused, unused_label, ORANGE, 5)):
        if count := len(xy := shapely.get_coordinates(np.asarray(points, object))):
            style: dict[str, Any] = {"color": colour, "markeredgecolor": "white", "zorder": order}
            size = float(np.clip(75 / count**0.5, 1.2, 5))
            style |= {"markersize": size, "markeredgewidth": size / 10, "rasterized": count > _MANY_PLOTS}
            marks = [axes.plot(*xy.T, "o", **style)[0] for axes, _ in panels]
            legend.append((marks[0], f"{name} ({count:,})"))
    if legend:
        # Matplotlib leaves out a label that starts with an underscore.
        marks, names = zip(*((mark, f" {label(name, 24)}") for mark, name in legend), strict=True)
        figure.legend(marks, names, loc="outside lower center", ncols=4, frameon=False, fontsize=8.5)
    return figure
