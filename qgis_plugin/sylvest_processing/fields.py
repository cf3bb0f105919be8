"""The kinds of parameter, each in one short call. All are optional unless `needed`."""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterCrs,
    QgsProcessingParameterEnum,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterFile,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterMultipleLayers,
    QgsProcessingParameterString,
)

from .tool import advanced, length

_TYPES = QgsProcessing.SourceType


def text(name: str, label: str, *, needed: bool = False) -> Any:
    return QgsProcessingParameterString(name, label, optional=not needed)


def lines(name: str, label: str) -> Any:
    """An option that is repeated for each line."""
    return QgsProcessingParameterString(name, label, multiLine=True, optional=True)


def switch(name: str, label: str) -> Any:
    return QgsProcessingParameterBoolean(name, label, False)


def choice(name: str, label: str, *options: str) -> Any:
    """Left empty, it leaves the choice to sylvest."""
    return QgsProcessingParameterEnum(name, label, options, optional=True, usesStaticStrings=True)


def table(name: str, label: str, *, needed: bool = False) -> Any:
    return QgsProcessingParameterFeatureSource(name, label, [_TYPES.TypeVector], optional=not needed)


def polygons(name: str, label: str, *, needed: bool = False) -> Any:
    return QgsProcessingParameterFeatureSource(name, label, [_TYPES.TypeVectorPolygon], optional=not needed)


def column(name: str, label: str, of: str, *, needed: bool = False, several: bool = False) -> Any:
    return QgsProcessingParameterField(name, label, None, of, allowMultiple=several, optional=not needed)


def file(name: str, label: str, *, needed: bool = False) -> Any:
    return QgsProcessingParameterFile(name, label, optional=not needed)


def files(name: str, label: str, *, needed: bool = False) -> Any:
    return QgsProcessingParameterMultipleLayers(name, label, _TYPES.TypeFile, optional=not needed)


def folder(name: str, label: str, *, needed: bool = False) -> Any:
    return QgsProcessingParameterFile(
        name, label, QgsProcessingParameterFile.Behavior.Folder, optional=not needed
    )


def rasters(name: str, label: str) -> Any:
    return QgsProcessingParameterMultipleLayers(name, label, _TYPES.TypeRaster, optional=True)


def point_files() -> list[Any]:
    return [files("INPUT", "LAS, LAZ or COPC files"), folder("FOLDER", "Or a folder of them")]


def crs() -> Any:
    return advanced(QgsProcessingParameterCrs("CRS", "CRS of files that declare none", optional=True))


def confidence() -> Any:
    return advanced(length("CONFIDENCE", "Level of the intervals", 0.95))


def csv(label: str) -> Any:
    return QgsProcessingParameterFileDestination("OUTPUT", label, "CSV files (*.csv)")
