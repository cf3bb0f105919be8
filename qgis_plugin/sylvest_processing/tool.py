"""What the tools share: a parameter named CELL_SIZE becomes the option --cell-size."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingAlgorithm,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterNumber,
    QgsVariantUtils,
)

from .command import run_command

Parameters = dict[str, Any]

_READ_AS_THEY_ARE = ["gpkg", "shp", "fgb", "geojson"]
_TABLES = ["csv", "tsv", "xlsx", "xls", "ods"]
_GROUPS = {
    "LiDAR": ("inspect", "metrics"),
    "Sampling": ("plan", "sample"),
    "Surveys": ("init", "check", "run", "predict"),
}


def length(name: str, label: str, default: float | None = None, *, optional: bool = False) -> Any:
    kind = QgsProcessingParameterNumber.Type.Double
    return QgsProcessingParameterNumber(name, label, kind, default, optional, minValue=0)


def count(name: str, label: str, *, optional: bool = False, least: int = 1) -> Any:
    kind = QgsProcessingParameterNumber.Type.Integer
    return QgsProcessingParameterNumber(name, label, kind, None, optional, minValue=least)


def advanced(parameter: Any) -> Any:
    parameter.setFlags(parameter.flags() | QgsProcessingParameterDefinition.Flag.FlagAdvanced)
    return parameter


def is_file_of(layer: Any, file: str) -> bool:
    return layer is not None and Path(layer.source().partition("|")[0]) == Path(file)


class Tool(QgsProcessingAlgorithm):
    """A subclass names itself and its command, and lists its parameters. Its docstring is its help."""

    NAME = TITLE = COMMAND = ""
    INPUTS: tuple[str, ...] = ("INPUT",)
    """The parameters that are the command's arguments. All others are its options."""
    FLAGS: tuple[str, ...] = ()
    """Options that the tool always gives."""

    def parameters(self) -> list[Any]:
        raise NotImplementedError

    def outputs(self, out: str) -> dict[str, str]:
        return {"OUTPUT": out}

    def name(self) -> str:
        return self.NAME

    def displayName(self) -> str:
        return self.TITLE

    def group(self) -> str:
        return next((name for name, commands in _GROUPS.items() if self.COMMAND in commands), "Tables")

    def groupId(self) -> str:
        return self.group().lower()

    def shortHelpString(self) -> str:
        return " ".join((self.__doc__ or "").split())

    def createInstance(self) -> Tool:
        return type(self)()

    def initAlgorithm(self, configuration: Any = None) -> None:
        for parameter in self.parameters():
            self.addParameter(parameter)

    def processAlgorithm(
        self, parameters: Parameters, context: QgsProcessingContext, feedback: QgsProcessingFeedback
    ) -> dict[str, str]:
        options, inputs, out = list(self.FLAGS), [], ""
        for definition in self.parameterDefinitions():
            name, kind = definition.name(), definition.type()
            flag = "--" + name.lower().replace("_", "-")
            if name == "OUTPUT":
                out = self._destination(kind, parameters, context)
            elif kind == "boolean":
                options += [flag] * self.parameterAsBoolean(parameters, name, context)
            elif name in self.INPUTS:
                inputs += self._values(definition, parameters, context, feedback)
            else:
                options += [
                    f"{flag}={each}" for each in self._values(definition, parameters, context, feedback)
                ]
        if self.INPUTS and not inputs:
            raise QgsProcessingException("Choose the input: one or more files, or a folder.")
        # The = and the -- keep a name that starts with a dash from being taken for an option.
        run_command([*self.COMMAND.split(), *options, *[f"--out={out}"] * bool(out), "--", *inputs], feedback)
        if out.lower().endswith(".csv") and context.project():
            details = QgsProcessingContext.LayerDetails(Path(out).stem, context.project(), "OUTPUT")
            context.addLayerToLoadOnCompletion(out, details)
        return self.outputs(out) if out else {}

    def _destination(self, kind: str, parameters: Parameters, context: QgsProcessingContext) -> str:
        is_file = kind in ("folderDestination", "fileDestination")
        read = self.parameterAsFileOutput if is_file else self.parameterAsOutputLayer
        return read(parameters, "OUTPUT", context)

    def _values(
        self, definition: Any, parameters: Parameters, context: QgsProcessingContext, feedback: Any
    ) -> list[str]:
        """A parameter as the command takes it: nothing where it is empty, and several for a list."""
        name, kind = definition.name(), definition.type()
        value = parameters.get(name, definition.defaultValue())
        if value is None or value in ("", []) or QgsVariantUtils.isNull(value):
            return []
        if kind == "source" or (kind == "layer" and self.parameterAsVectorLayer(parameters, name, context)):
            return [self._layer_file(name, parameters, context, feedback)]
        if kind == "layer":
            return [self.parameterAsLayer(parameters, name, context).source()]
        if kind == "field":
            return self.parameterAsStrings(parameters, name, context)
        if kind == "string" and definition.multiLine():
            return [
                each
                for each in self.parameterAsString(parameters, name, context).splitlines()
                if each.strip()
            ]
        if kind == "multilayer" and definition.layerType() == QgsProcessing.SourceType.TypeFile:
            return self.parameterAsFileList(parameters, name, context)
        if kind == "multilayer":
            return [layer.source() for layer in self.parameterAsLayerList(parameters, name, context)]
        if kind == "crs":
            crs = self.parameterAsCrs(parameters, name, context)
            return [crs.authid() if crs.authid().startswith("EPSG") else crs.toWkt()] * crs.isValid()
        if kind == "number":
            is_whole = definition.dataType() == QgsProcessingParameterNumber.Type.Integer
            return [
                str((self.parameterAsInt if is_whole else self.parameterAsDouble)(parameters, name, context))
            ]
        return [self.parameterAsString(parameters, name, context)]

    def _layer_file(
        self, name: str, parameters: Parameters, context: QgsProcessingContext, feedback: Any
    ) -> str:
        """Selections, filters, unsaved edits, a CRS set in QGIS and layers in memory are first saved to a file."""
        layer = self.parameterAsVectorLayer(parameters, name, context)
        formats = _READ_AS_THEY_ARE
        if layer is not None:
            is_changed = layer.isModified() or layer.crs() != layer.dataProvider().crs()
            has_more_fields = layer.fields().count() > layer.dataProvider().fields().count()
            formats = [] if is_changed or has_more_fields else formats + _TABLES * (not layer.isSpatial())
        file, own = self.parameterAsCompatibleSourceLayerPathAndLayerName(
            parameters, name, context, formats, "gpkg", feedback
        )
        # QGIS gives the original's layer name even with a copy, whose one layer has another.
        return f"{file}|layername={own}" if own and is_file_of(layer, file) else file
