"""The look that the manual's pictures share."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from rasterio.plot import plotting_extent

GREEN, AMBER, GREY, INK = "#1b6b4a", "#c8690a", "#8a948f", "#1f2a25"
STYLE = {"font.size": 9, "axes.titlesize": 10, "axes.spines.top": False, "axes.spines.right": False}
STYLE |= {"legend.frameon": False, "figure.dpi": 120, "figure.constrained_layout.use": True}


def panels(*widths: float, height: float = 3.1) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(7.5, height))
    return figure, list(figure.subplots(1, len(widths), width_ratios=widths, squeeze=False)[0])


def outline(axes: Axes, layer: str = "boundary.gpkg") -> None:
    for line in gpd.read_file(layer).boundary.explode():
        axes.plot(*line.xy, color=INK, linewidth=0.7)
    axes.set_aspect("equal")
    axes.set_axis_off()


def raster(axes: Axes, file: str, label: str | None, band: int = 1, **style) -> None:
    with rasterio.open(file) as source:
        values, extent = source.read(band, masked=True), plotting_extent(source)
    image = axes.imshow(values, extent=extent, interpolation="nearest", **{"cmap": "YlGn"} | style)
    axes.set_axis_off()
    if Path("boundary.gpkg").exists():
        outline(axes)
    if label:
        axes.figure.colorbar(image, ax=axes, label=label, shrink=0.75)


def intervals(axes: Axes, rows: pd.DataFrame, labels, truth, unit: str, colours=GREEN) -> None:
    """Estimates from top to bottom, each with a mark at its true value."""
    places = -np.arange(len(rows))
    axes.hlines(places, rows["ci_low"], rows["ci_high"], color=colours, linewidth=2.5)
    axes.scatter(rows["mean"], places, color=colours, zorder=3)
    axes.scatter(np.broadcast_to(truth, len(rows)), places, 220, INK, marker="|", linewidth=1.2, zorder=4)
    axes.set_yticks(places, labels)
    axes.set(xlabel=unit, ylim=(0.4 - len(rows), 0.6))
    axes.set_title("●  estimate, 95% interval    |  truth", fontsize=9, loc="right")


def save(figure: Figure, path: Path) -> None:
    """With a palette, which takes a third of the bytes."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(path, optimize=True)
