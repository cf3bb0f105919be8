"""Makes the manual's pictures from what its how-to pages write, and copies the report's glossary into it.

python -m docs.scripts.pictures [ROUTE ...]
"""

import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import geopandas as gpd
import matplotlib
import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from docs.scripts import concepts
from docs.scripts.drawing import AMBER, GREEN, GREY, INK, STYLE, intervals, outline, panels, raster, save
from docs.scripts.examples import DOCS, ROUTES, follow_route
from sylvest.report.glossary import TERMS

WHOLE = "domain == 'all' and stratum == 'all'"


def _with_truth(file: str, **renamed: str) -> pd.DataFrame:
    truth = pd.read_csv("truth.csv").rename(columns={"mean": "truth"}).replace({"variable": renamed})
    return pd.read_csv(file).merge(truth)


def delivery(names: dict) -> Figure:
    figure, (axes,) = panels(1, height=3.3)
    figure.set_figwidth(5.2)
    raster(axes, "delivery-density.tif", "pulses per m²", band=2, cmap="Blues", vmin=0, vmax=1)
    for line in (
        gpd.read_file("delivery.gpkg", layer="footprints").dropna(subset="geometry").boundary.explode()
    ):
        axes.plot(*line.xy, color=AMBER, linewidth=0.8)
    keys = [
        Patch(fill=False, color=INK, label="the boundary"),
        Patch(fill=False, color=AMBER, label="files read"),
    ]
    axes.legend(handles=keys, ncols=2, loc="upper center", bbox_to_anchor=(0.5, 0))
    return figure


def county(names: dict) -> Figure:
    figure, (left, right) = panels(1.2, 1)
    raster(left, "county/biomass.tif", "Mg/ha", vmin=0)
    outline(left, "municipalities.gpkg")
    gpd.read_file("county/survey.gpkg", layer="plots").plot(ax=left, color=INK, markersize=2)
    rows = _with_truth("county/estimates.csv", biomass_2015="biomass").query("recommended")
    labels = rows["domain"].str.removeprefix("municipality=").replace("all", "the county")
    intervals(right, rows, labels, rows["truth"], "Mg/ha")
    return figure


def stands(names: dict) -> Figure:
    figure, both = panels(1, 1)
    for axes, column, colours, title in zip(
        both, ("biomass", "biomass_se"), ("YlGn", "Oranges"), ("Biomass", "Its standard error"), strict=True
    ):
        bar = {"label": "Mg/ha", "shrink": 0.75}
        names["stands"].plot(column, ax=axes, cmap=colours, ec="white", lw=0.4, legend=True, legend_kwds=bar)
        outline(axes)
        axes.set_title(title)
    return figure


def old_model(names: dict) -> Figure:
    figure, (left, right) = panels(1.2, 1)
    raster(left, "biomass_2025.tif", "Mg/ha", vmin=0)
    labels = {"model_based": "the old\nmodel alone", "field": "new plots\nalone", "model_assisted": "both"}
    rows = _with_truth("update/estimates.csv", biomass_2025="biomass").set_index("estimator").loc[[*labels]]
    intervals(right, rows, labels.values(), rows["truth"], "Mg/ha", [AMBER, GREY, GREEN])
    return figure


def cluster(names: dict) -> Figure:
    figure, (left, right) = panels(1.2, 1, height=2.6)
    spans = pd.DataFrame(
        step | {"worker": task["worker"]} for task in names["tasks"].data for step in task["startstops"]
    ).query("action == 'compute'")
    worker = "worker " + (spans["worker"].factorize()[0] + 1).astype(str).astype(object)
    began = spans["start"] - spans["start"].min()
    left.barh(worker, spans["stop"] - spans["start"], 0.5, began, color=GREEN, edgecolor="white")
    left.set(xlabel="seconds", title="Each bar is a task", ylim=(1.7, -0.7))
    names["shared"]["h_p90"].plot(ax=right, cmap="YlGn", cbar_kwargs={"label": "h_p90, m", "shrink": 0.75})
    right.set_title("")
    outline(right)
    return figure


def monitoring(names: dict) -> Figure:
    figure, (left, right) = panels(1, 1.2)
    years = [2015, 2021, 2025]
    rows = _with_truth("results/estimates.csv").query(f"recommended and {WHOLE}").set_index("variable")
    rows = rows.loc[[f"biomass_{year}" for year in years]]
    left.vlines(years, rows["ci_low"], rows["ci_high"], color=GREEN, linewidth=2.5)
    left.plot(years, rows["mean"], "o:", color=GREEN, label="estimate and 95% interval")
    left.plot(years, rows["truth"], "_", color=INK, markersize=15, label="truth")
    left.set(xticks=years, ylabel="Mg/ha")
    left.legend(loc="upper left")
    raster(right, "results/biomass_change.tif", "change, Mg/ha", cmap="BrBG", vmin=-100, vmax=100)
    return figure


def strips(names: dict) -> Figure:
    """Also the README's picture."""
    figure, (left, middle, right) = panels(1, 1.03, 0.8, height=2.7)
    figure.set_figwidth(9)
    gpd.read_file("cover.gpkg").plot("class", ax=left, cmap="Pastel2", vmax=7)
    gpd.read_file("flown.gpkg").plot(ax=left, color=INK, alpha=0.3)
    gpd.read_file("results/survey.gpkg", layer="plots").plot(ax=left, color=INK, markersize=3)
    outline(left)
    left.margins(0.01)
    left.set_title("Forest types, strips and plots")
    raster(middle, "results/biomass.tif", "Mg/ha", vmin=0, vmax=250)
    gpd.read_file("boundary.gpkg").plot(ax=middle, color="#e4e6e4", zorder=-1)
    middle.set_title("Predicted biomass")
    rows = _with_truth("results/estimates.csv").query("recommended and variable == 'biomass'")
    rows = rows.query("domain == 'all'")
    intervals(right, rows, rows["stratum"].replace("all", "whole area"), rows["truth"], "Mg/ha")
    return figure


def plan(names: dict) -> Figure:
    figure, (left, right) = panels(1.2, 1)
    mixes = pd.read_csv("plan/plan.csv").query("strips > 0")
    best = mixes.query("chosen").iloc[0]
    left.stackplot(
        mixes["strips"],
        [0.4 * mixes["flown_km"], 0.3 * mixes["plots"]],
        labels=["flying", "plots"],
        colors=["#b9c2bd", GREEN],
    )
    note = f"{best['strips']} strips,\n{best['plots']} plots"
    left.annotate(
        note,
        (best["strips"], best["cost"] / 1000),
        (0, 28),
        textcoords="offset points",
        ha="center",
        arrowprops={"arrowstyle": "->"},
    )
    left.set(xlabel="strips", ylabel="cost, thousands", title="Surveys with a standard error of 3%")
    left.legend(loc="upper right", reverse=True)
    gpd.read_file("next_strips.gpkg", layer="strips").plot(ax=right, color="#b9c2bd")
    gpd.read_file("next_plots.gpkg", layer="plots").plot(ax=right, color=GREEN, markersize=9)
    outline(right)
    right.set_title("The cheapest, drawn")
    return figure


def deforestation(names: dict) -> Figure:
    figure, (left, right) = panels(1.2, 1, height=3.3)
    colours = {"deforestation": "#8c3b0c", "degradation": "#edb869", "untouched": "#cfe3d5"}
    raster(left, "results/change_class.tif", None, cmap=ListedColormap([*colours.values()]), vmin=1, vmax=3)
    keys = [Patch(color=colour, label=name) for name, colour in colours.items()]
    left.legend(
        handles=keys, ncols=3, loc="upper center", bbox_to_anchor=(0.5, 0), columnspacing=1, handlelength=1
    )
    ways = {"field": "plots alone", "synthetic": "map alone", "model_assisted": "both"}
    pairs = [(name, way) for name in ("deforestation", "degradation") for way in ways]
    rows = _with_truth("results/estimates.csv").query(WHOLE).set_index(["variable", "estimator"]).loc[pairs]
    rows = rows[["mean", "ci_low", "ci_high", "truth"]].mul(rows["area_ha"], axis=0)
    labels = [ways[way] for _, way in pairs]
    intervals(right, rows, labels, rows["truth"], "hectares", [GREY, AMBER, GREEN] * 2)
    right.axhline(-2.5, color=GREY, linewidth=0.5)
    right.text(0.03, 0.97, "deforestation", transform=right.transAxes, va="top", weight="bold")
    right.text(0.97, 0.03, "degradation", transform=right.transAxes, ha="right", weight="bold")
    return figure


def carbon(names: dict) -> Figure:
    figure, (left, right) = panels(1.2, 1, height=2.6)
    rows = _with_truth("results/carbon.csv").query(f"recommended and {WHOLE} and variable != 'total_co2e'")
    intervals(left, rows, rows["variable"].str.removesuffix("_carbon"), rows["truth"], "Mg C/ha")
    budget = pd.read_csv("results/error_budget.csv").query(f"variable == 'total_carbon' and {WHOLE}")
    variance = np.square(budget.set_index("source")["se"]).sort_values()
    right.barh(variance.index, 100 * variance / variance.sum(), color=GREEN)
    right.set(xlabel="% of the total's variance", title="The error budget")
    return figure


def tree_tops(names: dict) -> Figure:
    figure, both = panels(1, 1, height=3.4)
    for axes, file, title in zip(both, ("highest", "canopy"), ("Highest echo", "Pit-free"), strict=True):
        raster(axes, f"{file}.tif", None, vmin=0, vmax=25)
        axes.set_title(title)
    tops = gpd.read_file("tops.gpkg").geometry
    axes.plot(*(names["stems"] + [620_000, 6_760_000]).T, ".", color=INK, markersize=4, label="true stems")
    axes.plot(tops.x, tops.y, "o", color=AMBER, fillstyle="none", markersize=6, label="tops found")
    axes.legend(ncols=2, loc="upper center", bbox_to_anchor=(0.5, 0))
    figure.colorbar(axes.images[0], label="height, m", shrink=0.75)
    return figure


def draw(route: str, root: Path, out: Path) -> None:
    """Follow a route's pages in `root`, and save each one's picture."""
    for page, folder, names in follow_route(route, root):
        with chdir(folder), matplotlib.rc_context(STYLE):
            save(globals()[page.replace("-", "_")](names), out / f"{page}.png")
            if page == "strips":
                for each in (concepts.correction, concepts.samples, concepts.intervals, concepts.parts):
                    save(each(), out / f"{each.__name__}.png")


def with_glossary(page: str) -> str:
    head = "| term | means |\n|---|---|\n"
    return (
        page.partition(head)[0] + head + "".join(f"| {term} | {means} |\n" for term, means in TERMS.items())
    )


if __name__ == "__main__":
    page = DOCS / "concepts" / "index.md"
    page.write_text(with_glossary(page.read_text(encoding="utf-8")), encoding="utf-8")
    for route in sys.argv[1:] or ROUTES:
        with tempfile.TemporaryDirectory() as root:
            draw(route, Path(root), DOCS / "images")
