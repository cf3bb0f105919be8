"""A plot's echoes from above and from two sides, with its trees."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import shapely

from sylvest.estimation.display import GREY, INK, ORANGE, WIDTH, label, new_figure, style_axes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_UNMEASURED = 1.3  # the height at which a stem without one is drawn


@dataclass(frozen=True, eq=False)
class PlotView:
    """In metres from the plot's centre. `echoes` are east, north and height; `stems` east, north, size and height."""

    title: str
    echoes: np.ndarray
    stems: np.ndarray
    shape: shapely.Geometry

    def figure(self, *, titled: bool = True) -> Figure:
        # A fixed layout is drawn in half the time.
        figure = new_figure(WIDTH, 2.8 if titled else 2.55)
        figure.set_layout_engine("none")
        margins = {
            "left": 0.08,
            "bottom": 0.17,
            "right": 0.99,
            "top": 0.83 if titled else 0.91,
            "wspace": 0.25,
        }
        above, *sides = figure.subplots(1, 3, gridspec_kw=margins)
        figure.suptitle(label(self.title, 100) * titled, x=0.01, ha="left", fontsize=10)
        east, north, size, height = self.stems.T
        reach = 1.08 * np.abs(self.shape.bounds).max()
        top = max(self.echoes[:, 2].max(initial=2), np.nan_to_num(height).max(initial=0))
        # Each panel draws last what is nearest to the eye.
        panels = (above, (0, 1), 2, 1), (sides[0], (0, 2), 1, -1), (sides[1], (1, 2), 0, 1)
        for axes, shown, depth, sign in panels:
            echoes = self.echoes[np.argsort(sign * self.echoes[:, depth], kind="stable")]
            dot = np.clip(12_000 / max(len(echoes), 1), 3, 12) * (1.6 if axes is above else 0.5)
            colours = {"cmap": "viridis", "vmin": 0, "vmax": top, "linewidths": 0}
            axes.scatter(*echoes[:, shown].T, dot, echoes[:, 2], **colours)
            axes.locator_params(nbins=4)
            axes.set_xlim(-reach, reach)
        for ring in shapely.get_parts(self.shape.boundary):
            above.plot(*shapely.get_coordinates(ring).T, color=GREY, linewidth=0.8)
        if len(size):
            areas = 4 + 70 * (size / size.max()) ** 2
            above.scatter(east, north, areas, ORANGE, edgecolors=INK, linewidths=0.4)
            for axes, along in zip(sides, (east, north), strict=True):
                tops = np.nan_to_num(height, nan=_UNMEASURED)
                axes.vlines(along, 0, tops, ORANGE, linewidths=0.2 + size / size.max(), alpha=0.5, zorder=0)
                axes.scatter(along, height, areas / 4, ORANGE, edgecolors=INK, linewidths=0.3)
        above.set(ylim=(-reach, reach), aspect="equal")
        style_axes(above, title="From above", x="m east", y="m north")
        for axes, side, along in zip(sides, ("south", "east"), ("east", "north"), strict=True):
            style_axes(axes, title=f"From the {side}", x=f"m {along}", y="m high" * (axes is sides[0]))
            axes.set_ylim(self.echoes[:, 2].min(initial=0) - 0.5, 1.04 * top)
        return figure
