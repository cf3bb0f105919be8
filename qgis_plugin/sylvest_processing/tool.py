"""What the tools share: a parameter named CELL_SIZE becomes the option --cell-size."""

from __future__ import annotations

from typing import Any

from qgis.core import (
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


def length(name: str, label: str, default: float | None = None, *, optional: bool = False) -> Any:
    kind = QgsProcessingParameterNumber.Type.Double
    return QgsProcessingParameterNumber(name, label, kind, default, optional, minValue=0)


def count(name: str, label: str, *, optional: bool = False, least: int = 1) -> Any:
    kind = QgsProcessingParameterNumber.Type.Integer
    return QgsProcessingParameterNumber(name, label, kind, None, optional, minValue=least)


def advanced(parameter: Any) -> Any:
    parameter.setFlags(parameter.flags() | QgsProcessingParameterDefinition.Flag.FlagAdvanced)
    return parameter


class Tool(QgsProcessingAlgorithm):
    """A subclass names itself and its command, and lists its parameters. Its docstring is its help."""

    NAME = TITLE = COMMAND = ""
    INPUTS: tuple[str, ...] = ("INPUT",)
    """The parameters that are the command's arguments. All others are its options."""

    def parameters(self) -> list[Any]:
        raise NotImplementedError

    def outputs(self, out: str) -> dict[str, str]:
        return {"OUTPUT": out}

    def name(self) -> str:
        return self.NAME

    def displayName(self) -> str:
        return self.TITLE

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
        options, inputs, out = [], [], ""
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
        if not inputs:
            raise QgsProcessingException("Choose the input: one or more files, or a folder.")
        # The = and the -- keep a name that starts with a dash from being taken for an option.
        run_command([self.COMMAND, *options, f"--out={out}", "--", *inputs], feedback)
        return self.outputs(out)

    def _destination(self, kind: str, parameters: Parameters, context: QgsProcessingContext) -> str:
        read = self.parameterAsFileOutput if kind == "folderDestination" else self.parameterAsOutputLayer
        return read(parameters, "OUTPUT", context)

    def _values(
        self, definition: Any, parameters: Parameters, context: QgsProcessingContext, feedback: Any
    ) -> list[str]:
        """A parameter as the command takes it: nothing where it is empty, and several for a list."""
        name, kind = definition.name(), definition.type()
        value = parameters.get(name, definition.defaultValue())
        if value is None or value in ("", []) or QgsVariantUtils.isNull(value):
            return []
        if kind == "source":
            # Selections, filters and layers in memory are first saved to a file.
            file, layer = self.parameterAsCompatibleSourceLayerPathAndLayerName(
                parameters, name, context, _READ_AS_THEY_ARE, "gpkg", feedback
            )
            return [f"{file}|layername={layer}" if layer else file]
        if kind == "multilayer" and name in self.INPUTS:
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
