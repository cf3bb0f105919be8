"""A plain survey from the layers in a dialog: it writes a survey file, and runs that."""

from __future__ import annotations

import json
import math
import re
import shutil
from pathlib import Path
from typing import Any

from qgis.core import QgsProcessingException, QgsProcessingParameterFolderDestination

from .command import run_command
from .fields import choice, column, confidence, crs, point_files, polygons, rasters, switch, table, text
from .run import Run
from .tool import Parameters, advanced, is_file_of, length

SURVEY = "qgis_survey.toml"
_HEAD = "# Written by sylvest's QGIS plugin, which replaces it on each run. To change it, edit a copy.\n"
_COPIES = "qgis_layers"
_LOST_DESIGN = (
    "A drawn sample that is selected from, filtered, joined or edited keeps its probabilities and clusters, but "
    "loses the rest of its design. Choose the plain layer, and give the field values as a table of their own."
)
_KEYS = {
    "BOUNDARY": "area.boundary",
    "CELL_SIZE": "area.cell_size",
    "CRS": "area.crs",
    "HEIGHTS": "lidar.heights",
    "PLOTS": "plots.file",
    "ID": "plots.id",
    "VALUES": "plots.values",
    "RADIUS": "plots.radius",
    "DESIGN": "plots.design",
    "CLUSTER": "plots.cluster",
    "PROBABILITY": "plots.probability",
    "STRATA": "strata.file",
    "STRATA_FIELD": "strata.field",
    "DOMAINS": "domains.zone.file",
    "DOMAINS_FIELD": "domains.zone.field",
    "STANDS": "stands.file",
    "CONFIDENCE": "confidence",
}


class RunLayers(Run):
    """Estimates one field value from plots, with point clouds or rasters that cover the whole area, or from the
    plots alone. The plots must be a probability sample of the area. The results folder also gets qgis_survey.toml,
    to start from for strips, tree lists, more variables or more dates."""

    NAME, TITLE = "survey", "Run a survey from layers"

    def parameters(self) -> list[Any]:
        designs = ("random", "systematic", "stratified", "spread", "purposive")
        return [
            polygons("BOUNDARY", "Area", needed=True),
            table("PLOTS", "Plots", needed=True),
            column("FIELD", "Field value, per hectare", "PLOTS"),
            text("UNIT", "Its unit, for labels"),
            text("RADIUS", "Plot radius in metres, or the column that holds it (empty for polygons)"),
            choice("DESIGN", "How the plots were drawn (empty: as saved with them, or at random)", *designs),
            *point_files(),
            rasters("RASTERS", "Rasters to predict from"),
            polygons("STRATA", "Strata"),
            column("STRATA_FIELD", "Field that names the strata", "STRATA"),
            polygons("DOMAINS", "Domains to report on"),
            column("DOMAINS_FIELD", "Field that names the domains", "DOMAINS"),
            polygons("STANDS", "Stands"),
            advanced(table("VALUES", "Field values in a table of their own, joined by plot id")),
            advanced(
                text("FORMULA", "In place of the field value, a whole model, as in agb ~ h_p90_first + cover")
            ),
            advanced(choice("LINK", "Link", "identity", "log", "logit", "multiplicative")),
            advanced(column("ID", "Plot id", "PLOTS")),
            advanced(column("CLUSTER", "Cluster", "PLOTS")),
            advanced(column("PROBABILITY", "Inclusion probability", "PLOTS")),
            advanced(length("CELL_SIZE", "Cell size, metres (empty: as large as a plot)", optional=True)),
            advanced(
                text("HEIGHTS", "What z is: auto, above_ground or elevation; or a terrain model's path")
            ),
            crs(),
            confidence(),
            advanced(switch("AUDIT", "Test the intervals on a simulated population")),
            QgsProcessingParameterFolderDestination("OUTPUT", "Results folder"),
        ]

    def processAlgorithm(self, parameters: Parameters, context: Any, feedback: Any) -> dict[str, str]:
        out = Path(self.parameterAsFileOutput(parameters, "OUTPUT", context)).absolute()
        out.mkdir(parents=True, exist_ok=True)
        given = {
            each.name(): self._values(each, parameters, context, feedback)
            for each in self.parameterDefinitions()
            if each.name() not in ("OUTPUT", "AUDIT", "RASTERS")
        }
        settings: dict[str, Any] = {"format": 1}
        for name, key in _KEYS.items():
            for value in given[name]:
                kind = self.parameterDefinition(name).type()
                if kind == "source":
                    value = self._kept(name, value, out, parameters, context)
                settings[key] = float(value) if kind == "number" else value
        fields = set(self.parameterAsSource(parameters, "PLOTS", context).fields().names())
        if settings["plots.file"].startswith(_COPIES) and {"probability", "weight"} <= fields:
            feedback.pushWarning(_LOST_DESIGN)
            settings = {
                f"plots.{each}": each for each in ("cluster", "probability") if each in fields
            } | settings
        if "plots.radius" in settings and re.fullmatch(r"\d+([.,]\d+)?", settings["plots.radius"].strip()):
            radius = settings["plots.radius"] = float(settings["plots.radius"].replace(",", "."))
            if not given["CELL_SIZE"]:
                settings["area.cell_area"] = round(math.pi * radius**2)
        bands = _bands(self.parameterAsLayerList(parameters, "RASTERS", context))
        settings |= {f"rasters.{name}": source for name, source in bands.items()}
        if clouds := [
            str(Path(each).absolute()) if Path(each).exists() else each
            for each in given["INPUT"] + given["FOLDER"]
        ]:
            settings["lidar.files"] = clouds
        settings |= _variable(given, [*(["h_p90_first", "d1_first"] if clouds else []), *bands])
        lines = (f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in settings.items())
        (out / SURVEY).write_text(_HEAD + "".join(lines), encoding="utf-8")
        audit = ["--audit"] * self.parameterAsBoolean(parameters, "AUDIT", context)
        run_command(["run", *audit, f"--out={out}", "--", str(out / SURVEY)], feedback)
        return self.outputs(str(out))

    def _kept(self, name: str, source: str, out: Path, parameters: Parameters, context: Any) -> str:
        """A selection or a layer in memory is copied out of QGIS's temporary files, so that the survey runs again."""
        file, bar, layer = source.partition("|")
        if is_file_of(self.parameterAsVectorLayer(parameters, name, context), file):
            return f"{Path(file).absolute()}{bar}{layer}"
        copy = Path(_COPIES, f"{name.lower()}.gpkg")
        (out / copy.parent).mkdir(exist_ok=True)
        shutil.copyfile(file, out / copy)
        return copy.as_posix()


def _bands(layers: list[Any]) -> dict[str, str]:
    """By names that a formula can hold: a layer's own, or those of its several bands."""
    bands: dict[str, str] = {}
    for layer in layers:
        if layer.providerType() != "gdal":
            raise QgsProcessingException(f"{layer.name()} is no raster file. Export it as a GeoTIFF.")
        file = str(Path(layer.source()).absolute()) if Path(layer.source()).exists() else layer.source()
        several = layer.bandCount() > 1
        for band in range(1, layer.bandCount() + 1):
            said = (
                layer.dataProvider().bandDescription(band) or f"{layer.name()}_{band}"
                if several
                else layer.name()
            )
            name = re.sub(r"^(?![A-Za-z])", "v", re.sub(r"\W+", "_", said, flags=re.ASCII).strip("_"))
            while name in bands or name in ("x", "y", "and", "or", "not", "stratum"):
                name += "_"
            bands[name] = f"{file}|layername={band}" if several else file
    return bands


def _variable(given: dict[str, list[str]], terms: list[str]) -> dict[str, str]:
    if given["FORMULA"]:
        (formula,) = given["FORMULA"]
    elif given["FIELD"]:
        formula = " ~ ".join(filter(None, [f"`{given['FIELD'][0]}`", " + ".join(dict.fromkeys(terms))]))
    else:
        raise QgsProcessingException("Choose the field value to estimate, or give a model.")
    name = re.sub(r"\W+", "_", formula.partition("~")[0]).strip("_")
    keys = {"formula": [formula], "link": given["LINK"], "unit": given["UNIT"]}
    return {
        f"variables.{json.dumps(name, ensure_ascii=False)}.{key}": each[0]
        for key, each in keys.items()
        if each
    }
