"""How well a model predicts its plots, as a figure."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from sylvest.estimation.display import GREEN, GREY, ORANGE, WIDTH, new_figure, style_axes

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_MANY = 1000  # points, past which they are smaller, and kept as pixels in a vector file
_PER_GROUP, _MOST_GROUPS = 15, 8


def plot_predictions(observed: ArrayLike, predicted: ArrayLike, quantity: str) -> Figure:
    """Field values and residuals against predictions that were made without the plot itself."""
    both = np.array([observed, predicted], float)
    y, x = both[:, np.isfinite(both).all(axis=0)]
    figure = new_figure(WIDTH, 3.0)
    left, right = figure.subplots(1, 2)
    many = len(x) > _MANY
    for axes, values in ((left, y), (right, y - x)):
        size = 2 if many else 4
        axes.plot(
            x, values, "o", color=GREEN, alpha=0.45, markersize=size, markeredgewidth=0, rasterized=many
        )
        axes.locator_params(nbins=5)
    centre = float(x.mean()) if len(x) else 0.0
    left.axline((centre, centre), slope=1, color=GREY, linewidth=0.8)
    right.axhline(0, color=GREY, linewidth=0.8)
    if (count := min(len(x) // _PER_GROUP, _MOST_GROUPS)) > 1:
        groups = np.array_split(np.argsort(x), count)
        means = np.array([(x[group].mean(), (y - x)[group].mean()) for group in groups])
        right.plot(*means.T, "o-", color=ORANGE, markersize=3.5, linewidth=1.3, label="Mean of a group")
        right.legend(frameon=False, fontsize=8, loc="lower right", bbox_to_anchor=(1, 0.98), borderaxespad=0)
    style_axes(left, title="Measured against predicted", x=f"Predicted {quantity}", y="Measured")
    style_axes(right, title="Residuals", x=f"Predicted {quantity}", y="Measured − predicted")
    return figure


def plot_residuals(residuals: ArrayLike, places: np.ndarray | None, quantity: str) -> Figure:
    """Residuals against those of a normal distribution, and where the plots' places are known, their map."""
    known = np.isfinite(every := np.asarray(residuals, float))
    values, figure = every[known], new_figure(WIDTH / (2 if places is None else 1), 3.0)
    left, *others = figure.subplots(1, 1 if places is None else 2, squeeze=False)[0]
    many, normal = len(values) > _MANY, ndtri((np.arange(len(values)) + 0.5) / max(len(values), 1))
    left.scatter(normal, np.sort(values), 4 if many else 16, GREEN, alpha=0.45, linewidths=0, rasterized=many)
    if len(values):
        left.axline((0, values.mean()), slope=values.std(), color=GREY, linewidth=0.8)
    style_axes(left, title="Residuals against a normal curve", x="Normal quantile", y="Measured − predicted")
    if places is not None and len(values):
        axes, (x, y), most = others[0], places[known].T / 1000, np.quantile(np.abs(values), 0.95) or 1.0
        dots = axes.scatter(
            x - x.min(), y - y.min(), 6 if many else 22, values, cmap="BrBG", vmin=-most, vmax=most,
            edgecolors=GREY, linewidths=0 if many else 0.3, rasterized=many,
        )  # fmt: skip
        axes.set_aspect("equal", adjustable="datalim")
        style_axes(axes, title=f"Residuals of {quantity}", x="km east", y="km north")
        bar = figure.colorbar(dots, ax=axes, extend="both", aspect=30)
        bar.ax.tick_params(labelsize=8, color=GREY)
    return figure
