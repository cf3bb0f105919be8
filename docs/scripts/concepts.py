"""The pictures of the page of concepts. `parts` draws the strip demo, and the others a small made-up forest."""

import geopandas as gpd
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import ndimage, stats

import sylvest as sv
from docs.scripts.drawing import AMBER, GREEN, GREY, INK, outline, panels, raster


def _patches(shape: tuple[int, ...], reach: float, rng: np.random.Generator) -> np.ndarray:
    return stats.zscore(ndimage.gaussian_filter(rng.normal(size=shape), reach), axis=None)


def _forest(rng: np.random.Generator) -> np.ndarray:
    """100 × 100 cells, logged along a road down the west side."""
    return 100 * np.exp(0.4 * _patches((100, 100), 4, rng)) * np.minimum(0.55 + np.arange(100) / 80, 1)


def correction() -> Figure:
    rng = np.random.default_rng(4)
    truth = 100 + 32 * _patches((400,), 11, rng)
    mapped = 0.8 * truth + 4 + 5 * _patches((400,), 4, rng)
    plots = np.arange(rng.integers(40), 400, 40)
    gap = (truth - mapped)[plots].mean()
    figure, (line, sums) = panels(2.5, 1, height=2.9)
    line.plot(truth, color=INK, linewidth=1, label="the real forest")
    line.plot(mapped, color=GREEN, linewidth=2, label="the map")
    line.plot(plots, truth[plots], "o", color=INK, markersize=5, label="plots")
    line.vlines(plots, mapped[plots], truth[plots], color=AMBER, linewidth=2.5, label="residuals")
    line.set(xticks=[], xlabel="a walk through the forest", ylabel="Mg/ha", ylim=(0, 190))
    line.legend(ncols=4, loc="upper center", columnspacing=1.2, handlelength=1.4)
    means = [mapped.mean(), mapped.mean() + gap, truth.mean()]
    sums.bar(["map's\nmean", "estimate", "truth"], [means[0], means[0], means[2]], color=[GREEN, GREEN, INK])
    sums.bar(1, gap, bottom=means[0], color=AMBER)
    sums.text(1, means[0] + gap / 2, f"+{gap:.0f}", ha="center", va="center", color="white", weight="bold")
    for place, mean in enumerate(means):
        sums.text(place, mean + 4, f"{mean:.0f}", ha="center")
    sums.set(ylim=(0, 190), yticks=[])
    sums.spines["left"].set_visible(False)
    return figure


def samples() -> Figure:
    rng = np.random.default_rng(2)
    forest, grid = _forest(rng), np.mgrid[0:100:20, 0:100:20].reshape(2, -1)
    designs = {
        "At random": lambda: rng.integers(100, size=(2, 25)),
        "A grid, from a random start": lambda: grid + rng.integers(20, size=(2, 1)),
        "Near the road": lambda: rng.integers([[100], [22]], size=(2, 25)),
    }
    figure = Figure(figsize=(7.5, 3.6))
    for (title, draw), (top, below), colour in zip(
        designs.items(), figure.subplots(2, 3, height_ratios=(2.2, 1)).T, (GREEN, GREEN, AMBER), strict=True
    ):
        top.imshow(forest, cmap="YlGn")
        top.plot(8 + 4 * np.sin(np.arange(100) / 14), np.arange(100), color=GREY, linewidth=3)
        top.plot(*draw()[::-1], "o", color=INK, markeredgecolor="white", markersize=5.5)
        top.set(title=title, xlim=(-1, 100), ylim=(100, -1))
        top.set_axis_off()
        below.hist([forest[tuple(draw())].mean() for _ in range(1000)], np.arange(50, 135, 3), color=colour)
        below.axvline(forest.mean(), color=INK)
        below.text(forest.mean(), 1.02, "truth", transform=below.get_xaxis_transform(), ha="center")
        below.set(yticks=[], xlabel="means of 1,000 samples, Mg/ha")
        below.spines["left"].set_visible(False)
    return figure


def intervals() -> Figure:
    rng = np.random.default_rng(1)
    forest = _forest(rng).ravel()
    mapped = 0.8 * forest + rng.normal(4, 12, forest.size)
    tally, rows = sv.Tally.from_cells(mapped), []
    for cells in rng.integers(forest.size, size=(100, 50)):
        plots = pd.DataFrame({"observed": forest[cells], "predicted": mapped[cells]})
        rows.append(sv.inventory(plots, tally=tally).table.query("recommended"))
    table = pd.concat(rows)
    holds = (table["ci_low"] <= forest.mean()) & (forest.mean() <= table["ci_high"])
    figure, (axes,) = panels(1, height=2.4)
    colours, surveys = np.where(holds, GREEN, AMBER), np.arange(1, 101)
    axes.vlines(surveys, table["ci_low"], table["ci_high"], color=colours, linewidth=np.where(holds, 1, 2.4))
    axes.scatter(surveys, table["mean"], 7, colours)
    axes.axhline(forest.mean(), color=INK, linewidth=1)
    axes.text(1.005, forest.mean(), "truth", transform=axes.get_yaxis_transform(), va="center")
    axes.set(xlim=(0, 101), xlabel="survey, each with 50 new plots", ylabel="Mg/ha")
    axes.set_title(f"{holds.sum()} of these 100 intervals hold the truth")
    return figure


def parts() -> Figure:
    figure, (cells, *maps) = panels(1, 1, 1, 1, 1, height=1.75)
    boundary, plots = gpd.read_file("boundary.gpkg"), pd.read_csv("plots.csv")
    raster(cells, "results/biomass.tif", None, vmin=0, vmax=220)
    x, y = plots.loc[(plots["agb"] - 110).abs().idxmin(), ["x", "y"]]
    turn = np.linspace(0, 2 * np.pi)
    cells.plot(x + 8.92 * np.cos(turn), y + 8.92 * np.sin(turn), color=INK)
    cells.set(xlim=(x - 56, x + 56), ylim=(y - 46, y + 46))
    cells.set_title("Cells, and a plot", y=1)
    stands = boundary.sample_points(250, rng=1).voronoi_polygons().clip(boundary)
    gpd.read_file("flown.gpkg").plot(ax=maps[0], color=GREEN)
    gpd.read_file("cover.gpkg").plot("class", ax=maps[1], cmap="Set2", vmax=7)
    gpd.read_file("municipalities.gpkg").plot("name", ax=maps[2], cmap="Pastel1", vmax=8, edgecolor=INK)
    stands.boundary.plot(ax=maps[3], color=GREY, linewidth=0.5)
    for axes, title in zip(maps, ("Strips", "Strata", "Domains", "Stands"), strict=True):
        outline(axes)
        axes.set_title(title)
    return figure
