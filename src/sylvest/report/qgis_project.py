"""survey.qgz: a QGIS project of the results, with relative paths, written without QGIS."""

import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path
from xml.etree.ElementTree import Element, tostring

import numpy as np
import pandas as pd
from pyproj import CRS

from sylvest.estimation.display import GREEN, INK, ORANGE, with_unit
from sylvest.report.qgis_styles import (
    categorized,
    fill,
    graduated,
    labelled,
    marker,
    node,
    raster_renderer,
    single,
    stepped,
)
from sylvest.report.rasters import RAMPS, Preview
from sylvest.report.results import LAYERS, SHIFTS, Results
from sylvest.report.stands import is_signed, stand_variables
from sylvest.sampling.saved.figures import STRIP_COLOUR, ZONE_COLOURS
from sylvest.sampling.saved.map_panels import views_of

_VERSION = "3.28.0"  # QGIS warns of a project that is newer than itself
_MOST_CATEGORIES = 100
_PERCENT_STEPS = (0.0, 5.0, 10.0, 20.0, 40.0)
_BORDER = "#5b4a7a"


@dataclass(frozen=True)
class ProjectLayer:
    name: str
    source: str
    geometry: str | None
    """Point, Polygon or No geometry; None for a raster."""
    style: tuple[Element, ...] = ()
    visible: bool = True


def write_project(results: Results, previews: list[Preview], path: Path) -> None:
    crs = results.layers["boundary"].crs
    groups = {
        "Survey": list(_survey_layers(results)),
        "Stands (model-based)": list(_stand_layers(results)),
        "Estimates": list(_estimate_layers(results)),
        "Maps": [_raster(each, visible=not n and each.kind != "metrics") for n, each in enumerate(previews)],
        "Strata": list(_strata(results)),
        "Tables": [_vector(name, name, "No geometry") for name in _tables(results)],
    }
    tree, layers = node("layer-tree-group"), node("projectlayers")
    for group, members in groups.items():
        entries = []
        for layer in members:
            identity = f"sylvest_layer_{len(layers):04}"
            layers.append(_map_layer(layer, identity, crs))
            entries.append(_tree_entry(layer, identity))
        if entries:
            tree.append(node("layer-tree-group", *entries, name=group, checked="Qt::Checked", expanded=1))
    project = node(
        "qgis",
        node("title", text=results.title),
        node("projectCrs", _crs(crs)),
        tree,
        *_view(results, crs),
        layers,
        node(
            "properties",
            node("Paths", node("Absolute", type="bool", text="false")),
            node("SpatialRefSys", node("ProjectionsEnabled", type="int", text=1)),
        ),
        projectname=results.title,
        version=_VERSION,
    )
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(f"{path.stem}.qgs", tostring(project, encoding="utf-8", xml_declaration=True))


def _survey_layers(results: Results) -> Iterator[ProjectLayer]:
    plots = single(marker(INK))
    if results.record["plots"]["outside_area"]:
        symbols = {"In the area": marker(INK), "Outside the area": marker(ORANGE)}
        plots = categorized("if(in_area, 'In the area', 'Outside the area')", symbols)
    yield _vector("Plots", "plots", "Point", plots)
    if SHIFTS in results.layers:
        symbols = {"Sure": marker(GREEN), "Not sure": marker(ORANGE)}
        matches = categorized("if(\"match\" = 'sure', 'Sure', 'Not sure')", symbols)
        yield _vector("Plots matched to the canopy", SHIFTS, "Point", matches)
    yield _vector("Boundary", "boundary", "Polygon", single(fill(None, INK, 0.5)))
    for name, layer in results.domain_layers.items():
        if _has_outlines(results.layers[layer]):
            yield _vector(name, layer, "Polygon", single(fill(None, _BORDER, 0.4)), labelled("name"))
    if "strips" in results.layers:
        yield _vector("Strips", "strips", "Polygon", single(fill(None, STRIP_COLOUR, 0.25)))


def _estimate_layers(results: Results) -> Iterator[ProjectLayer]:
    """Each variable's recommended means, by each layer of zones. They would hide the maps, so they are off."""
    for zones, layer in [("stratum", "strata"), *results.domain_layers.items()]:
        table = results.layers.get(layer)
        if table is None or not _has_outlines(table):
            continue
        for variable, unit in results.record["units"].items():
            field = f"{variable}_mean"
            # QGIS takes a name that matches no field for an expression, and XML would alter a control code.
            if field in table and field.isprintable() and len(means := table[field].dropna().to_numpy(float)):
                renderer = graduated(field, means, RAMPS["prediction"], _BORDER)
                yield _vector(
                    f"{with_unit(variable, unit)} by {zones}", layer, "Polygon", renderer, visible=False
                )


def _stand_layers(results: Results) -> Iterator[ProjectLayer]:
    """Each variable's estimates, of which the first shows, and their errors: in per cent, unless it has a sign."""
    for number, name in enumerate(filter(str.isprintable, stand_variables(results))):
        stands, unit = results.layers["stands"], results.record["units"].get(name, "")
        means, errors = (stands[column].dropna().to_numpy(float) for column in (name, f"{name}_se"))
        if is_signed(results, name):
            of_means = graduated(name, np.append(means, -means), RAMPS["change"], _BORDER)
            title, of_errors = (
                f"{name}: standard error",
                graduated(f"{name}_se", errors, RAMPS["error"], _BORDER),
            )
        else:
            of_means, field = graduated(name, means, RAMPS["prediction"], _BORDER), f"{name}_se_percent"
            edges = [*_PERCENT_STEPS, float(np.fmax(np.ceil(stands[field].max()), 100))]
            title, of_errors = f"{name}: relative error (%)", stepped(field, edges, RAMPS["error"], _BORDER)
        yield _vector(f"{with_unit(name, unit)} by stand", "stands", "Polygon", of_means, visible=not number)
        yield _vector(f"{title} by stand", "stands", "Polygon", of_errors, visible=False)


def _strata(results: Results) -> Iterator[ProjectLayer]:
    strata = results.layers.get("strata")
    if strata is not None and _has_outlines(strata):
        symbols = {name: fill(colour, None) for name, colour in zip(strata["name"], cycle(ZONE_COLOURS))}
        few = len(symbols) <= _MOST_CATEGORIES
        renderer = categorized("name", symbols) if few else single(fill(ZONE_COLOURS[0], _BORDER))
        yield _vector("Strata", "strata", "Polygon", renderer)


def _tables(results: Results) -> list[str]:
    return [name for name, layer in results.layers.items() if not _has_outlines(layer)]


def _has_outlines(layer: pd.DataFrame) -> bool:
    return "geometry" in layer


def _vector(name: str, layer: str, geometry: str, *style: Element, visible: bool = True) -> ProjectLayer:
    return ProjectLayer(name, f"./{LAYERS}|layername={layer}", geometry, style, visible)


def _raster(preview: Preview, *, visible: bool) -> ProjectLayer:
    pipe = node("pipe", raster_renderer(preview))
    return ProjectLayer(with_unit(preview.title, preview.unit), f"./{preview.file}", None, (pipe,), visible)


def _map_layer(layer: ProjectLayer, identity: str, crs: CRS | None) -> Element:
    labels = any(each.tag == "labeling" for each in layer.style)
    kind = {"type": "vector", "geometry": layer.geometry, "labelsEnabled": int(labels)}
    return node(
        "maplayer",
        node("id", text=identity),
        node("datasource", text=layer.source),
        node("layername", text=layer.name),
        node("srs", _crs(None if layer.geometry == "No geometry" else crs)),
        node("provider", text=_provider(layer)),
        *layer.style,
        **(kind if layer.geometry else {"type": "raster"}),
    )


def _tree_entry(layer: ProjectLayer, identity: str) -> Element:
    return node(
        "layer-tree-layer",
        id=identity,
        name=layer.name,
        source=layer.source,
        providerKey=_provider(layer),
        checked="Qt::Checked" if layer.visible else "Qt::Unchecked",
        expanded=int(layer.visible),
    )


def _provider(layer: ProjectLayer) -> str:
    return "ogr" if layer.geometry else "gdal"


def _crs(crs: CRS | None) -> Element:
    if crs is None:
        return node("spatialrefsys")
    code = ":".join(crs.to_authority(min_confidence=100) or ())
    return node(
        "spatialrefsys", node("wkt", text=crs.to_wkt()), node("authid", text=code), nativeFormat="Wkt"
    )


def _view(results: Results, crs: CRS | None) -> list[Element]:
    """The project opens on the area, or where its parts lie far apart, on the largest."""
    left, bottom, right, top = views_of(results.boundary)[0]
    margin = 0.04 * max(right - left, top - bottom)
    extent = {"xmin": left - margin, "ymin": bottom - margin, "xmax": right + margin, "ymax": top + margin}
    canvas = node(
        "mapcanvas",
        node("units", text="meters"),
        node("extent", *(node(side, text=value) for side, value in extent.items())),
        node("destinationsrs", _crs(crs)),
        name="theMapCanvas",
    )
    return [canvas, node("ProjectViewSettings", node("DefaultViewExtent", _crs(crs), **extent))]
