"""The layers of survey.gpkg: the area, its plots and strips, and its zones with their estimates."""

from collections import defaultdict

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from rasterio.features import shapes

from sylvest.estimation.figures import of_whole
from sylvest.frame.frame import Frame
from sylvest.frame.overlay import dissolved, polygonal
from sylvest.frame.zones import PolygonZones
from sylvest.io.outputs import safe_name
from sylvest.workflow.analysis.estimating import Analysis

_JOINED = ("mean", "se_mean", "ci_low", "ci_high", "total", "se_total", "estimator", "n_plots")
# Past these, a raster's zones are better drawn from the raster.
_MOST_BLOCKS, _MOST_PATCHES = 64, 20_000


def survey_layers(analysis: Analysis, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    frame, crs = analysis.frame, analysis.frame.grid.crs
    best = table[table["recommended"]]
    whole = of_whole(best)
    layers = {
        "boundary": _joined(whole, whole["domain"], {"all": frame.boundary}, crs),
        "plots": plot_layer(analysis),
    }
    if strips := frame.strips:
        outlines = polygonal(shapely.intersection(strips.polygons, frame.boundary))
        columns = {"strip": strips.names, "probability": analysis.strips and analysis.strips.inclusion}
        layers["strips"] = gpd.GeoDataFrame(columns, geometry=outlines, crs=crs)
    for column in frame.layers:
        if column == "stratum":
            rows = best[(best["domain"] == "all") & best["stratum"].isin(analysis.sizes["stratum"])]
            layers["strata"] = _joined(rows, rows["stratum"], zone_outlines(frame, column), crs)
        else:
            prefix = f"{column.removeprefix('domain_')}="
            rows = best[best["domain"].str.startswith(prefix) & (best["stratum"] == "all")]
            names = rows["domain"].str.removeprefix(prefix)
            layers[safe_name(column)] = _joined(rows, names, zone_outlines(frame, column), crs)
    return layers | {"estimates": table}


def plot_layer(analysis: Analysis) -> gpd.GeoDataFrame:
    """Every plot in the file's order, with its predictors and zones, and each variable's values."""
    columns = {"in_area": np.ones(len(analysis.sample.plots), bool)}
    if analysis.frame.strips:
        columns["strip"] = analysis.rows.groupby("plot")["strip"].first().to_numpy()
    for name, variable in analysis.variables.items():
        on_plots = variable.on_plots
        columns[f"{name}_observed"] = on_plots["observed"]
        for key in on_plots.filter(["predicted", "held_out"]):
            columns[f"{name}_{key}"] = on_plots[key].where(on_plots["has_predictors"])
    for name, variable in analysis.variables.items():
        if variable.model:
            predicted = columns.get(f"{name}_held_out", columns[f"{name}_predicted"])
            columns[f"{name}_residual"] = variable.on_plots["observed"] - predicted
    plots = analysis.sample.with_columns(pd.DataFrame(columns)).every_plot
    return plots.assign(in_area=analysis.sample.in_area)


def _joined(rows: pd.DataFrame, names: pd.Series, outlines: dict | None, crs: object) -> pd.DataFrame:
    """A row for each zone, with the recommended estimate of each variable."""
    rows = rows.set_index(pd.Index(names, name="name"))
    areas = rows.groupby("name", sort=False)[["area_ha", "confidence"]].first()
    figures = [
        own[list(_JOINED)].add_prefix(f"{name}_") for name, own in rows.groupby("variable", sort=False)
    ]
    # The copy gathers the many columns into a few blocks, which pandas otherwise warns of.
    layer = pd.concat([areas["area_ha"], *figures, areas["confidence"]], axis="columns").copy().reset_index()
    if outlines is None:
        return layer
    return gpd.GeoDataFrame(layer, geometry=[outlines.get(name) for name in layer["name"]], crs=crs)


def zone_outlines(frame: Frame, column: str) -> dict[str, shapely.Geometry] | None:
    """Each zone's polygon, or None for a raster too large to outline."""
    zones = frame.layers[column]
    parts: dict[str, list[shapely.Geometry]] = defaultdict(list)
    if isinstance(zones, PolygonZones):
        for name, polygon in zip(zones.labels, zones.polygons, strict=True):
            parts[name].append(polygon)
    elif len(blocks := frame.blocks()) > _MOST_BLOCKS:
        return None
    else:
        for window in blocks:
            main = frame.cells(window).main_zone(column, window.height * window.width)
            codes = main.codes.astype(np.int32).reshape(window.shape)
            for outline, code in shapes(codes, codes >= 0, transform=frame.grid.transform(window)):
                parts[main.categories[int(code)]].append(shapely.geometry.shape(outline))
            if sum(map(len, parts.values())) > _MOST_PATCHES:
                return None
    return {name: dissolved(polygons) for name, polygons in parts.items()}
