"""The report's figures, as images that live inside the page."""

import base64
import io
import warnings
from contextlib import AbstractContextManager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.colors import Colormap, LinearSegmentedColormap, ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from sylvest.estimation.display import GREY, WIDTH, label, with_unit
from sylvest.estimation.figures import of_whole, plot_estimators
from sylvest.lidar.positions.view import PlotView
from sylvest.models.figures import plot_predictions, plot_residuals
from sylvest.report.carbon import plot_budget
from sylvest.report.rasters import Preview
from sylvest.report.results import Results
from sylvest.report.series import plot_series
from sylvest.sampling.saved.figures import LAND, plot_design
from sylvest.sampling.saved.map_panels import draw_polygons, map_panels, views_of

_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "sylvest",
    "axes.formatter.useoffset": False,
}
"""On top of matplotlib's defaults. Text stays text, so that the browser finds a font for any script."""

_DPI = 170  # of the pixels inside a figure
_PAGE_FONTS = b"Helvetica, Arial, 'Liberation Sans', 'DejaVu Sans'"


def design_picture(results: Results) -> str:
    layers, plots = results.layers, results.layers["plots"]
    strata = layers.get("strata")
    outlines = (
        {} if strata is None or "geometry" not in strata else strata.set_index("name").geometry.to_dict()
    )
    used, others = plots["in_area"].to_numpy(bool), "Outside the area"
    if results.record["plots"]["two_phase"]:
        measured = [results.on_plots(name, "observed") for name in results.record["variables"]]
        used = used & np.any([each.notna() for each in measured if each is not None], axis=0)
        others = "Other points"
    figure = plot_design(
        results.boundary,
        strata=outlines,
        strips=layers["strips"].geometry if "strips" in layers else (),
        plots=plots.geometry[used],
        unused=plots.geometry[~used],
        unused_label=others,
    )
    return embedded(figure)


def estimators_picture(results: Results, variable: str) -> str:
    quantity, rows = results.quantities[variable], of_whole(results.rows[variable])
    scaled = {column: rows[column] * quantity.scale for column in ("mean", "ci_low", "ci_high")}
    return embedded(plot_estimators(rows.assign(**scaled), with_unit(variable, quantity.unit)))


def series_picture(results: Results, variable: str) -> str:
    return embedded(plot_series(results, variable))


def budget_picture(results: Results) -> str:
    return embedded(plot_budget(results))


def model_picture(results: Results, variable: str) -> str | None:
    observed, predicted, held_out = (
        results.on_plots(variable, what) for what in ("observed", "predicted", "held_out")
    )
    if observed is None or predicted is None:
        return None
    name = with_unit(variable, results.record["units"].get(variable, ""))
    return embedded(plot_predictions(observed, predicted if held_out is None else held_out, name))


def residuals_picture(results: Results, variable: str) -> str | None:
    if (residuals := results.on_plots(variable, "residual")) is None:
        return None
    places = results.layers["plots"].get_coordinates().to_numpy()
    name = with_unit(variable, results.record["units"].get(variable, ""))
    return embedded(plot_residuals(residuals, places, name))


def map_picture(results: Results, preview: Preview) -> str:
    views = views_of(results.boundary)
    figure, panels = map_panels(views, WIDTH / 2 if len(views) == 1 else WIDTH, tallest=3.8, below=0.7)
    codes = sorted(preview.legend)
    ramp: Colormap
    if codes:
        colours = [preview.class_colours.get(code, LAND) for code in range(codes[0], codes[-1] + 1)]
        ramp, (low, high) = ListedColormap(colours), (codes[0] - 0.5, codes[-1] + 0.5)
    else:
        ramp, (low, high) = LinearSegmentedColormap.from_list("", preview.ramp), preview.limits
    for (axes, _), (cells, (left, bottom, right, top)) in zip(panels, preview.panels, strict=True):
        draw_polygons(axes, results.boundary, facecolor="#e6e7e4", edgecolor="none", zorder=0)
        draw_polygons(axes, results.boundary, facecolor="none", edgecolor=GREY, linewidth=0.6, zorder=2)
        extent = left, right, bottom, top
        image = axes.imshow(
            cells, cmap=ramp, vmin=low, vmax=high, extent=extent, zorder=1, interpolation="nearest"
        )
    if codes:
        marks = [Patch(facecolor=preview.class_colours[code]) for code in codes]
        names = [f" {label(preview.legend[code], 22)}" for code in codes]
        figure.legend(marks, names, loc="outside lower center", ncols=2, frameon=False, fontsize=8.5)
    else:
        beyond = (preview.values < low).any() + 2 * (preview.values > high).any()
        extend = ("neither", "min", "max", "both")[int(beyond)]
        bar = figure.colorbar(image, ax=figure.axes, location="bottom", shrink=0.8, aspect=30, extend=extend)
        bar.outline.set_visible(False)
        bar.ax.tick_params(labelsize=8, color=GREY)
        bar.set_label(label(preview.unit), fontsize=8.5)
    return embedded(figure)


def plot_picture(view: PlotView) -> str:
    """Thousands of dots take a tenth of the bytes as a JPEG. The title stays text, in the page."""
    buffer = io.BytesIO()
    view.figure(titled=False).savefig(buffer, format="jpeg", dpi=120, pil_kwargs={"quality": 70})
    return f"data:image/jpeg;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def drawing() -> AbstractContextManager[None]:
    """A context in which the user's own matplotlib settings do not reach the report."""
    defaults: dict[Any, Any] = {
        key: value for key, value in matplotlib.rcParamsDefault.items() if key != "backend"
    }
    return matplotlib.rc_context(defaults | _STYLE)


def embedded(figure: Figure) -> str:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.set_dpi(_DPI)
        # savefig would draw the figure twice.
        FigureCanvasSVG(figure).print_svg(buffer, metadata={"Date": None, "Creator": None})
    svg = buffer.getvalue().replace(b"font-family: 'DejaVu Sans'", b"font-family: " + _PAGE_FONTS)
    return f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
