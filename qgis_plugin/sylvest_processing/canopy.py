"""`sylvest metrics`, for surfaces, tree tops and points."""

from typing import Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingParameterEnum,
    QgsProcessingParameterFolderDestination,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterVectorDestination,
)

from .metrics import _Metrics
from .tool import length


def _choice(name: str, label: str, choices: list[str]) -> Any:
    return QgsProcessingParameterEnum(name, label, choices, defaultValue=choices[0], usesStaticStrings=True)


def _without(parameters: list[Any], *names: str) -> list[Any]:
    return [each for each in parameters if each.name() not in ("METRICS", *names)]


class Surface(_Metrics):
    """The canopy's height without pits, the height of each cell's highest echo, or the terrain's elevation."""

    NAME, TITLE = "surface", "Canopy or terrain raster"

    def parameters(self) -> list[Any]:
        surface = _choice("SURFACE", "Surface", ["pit-free", "canopy", "terrain"])
        return [
            *_without(self.around(surface, length("CELL_SIZE", "Cell size, metres", 1)), "MIN_HEIGHT"),
            QgsProcessingParameterRasterDestination("OUTPUT", "Surface"),
        ]


class TreeTops(_Metrics):
    """A point for each tree top, with its height. From point files, or from a raster of canopy heights."""

    NAME, TITLE = "tops", "Tree tops"
    INPUTS, FLAGS = ("INPUT", "FOLDER", "CANOPY"), ("--tops",)

    def parameters(self) -> list[Any]:
        own = [
            QgsProcessingParameterRasterLayer("CANOPY", "Or a canopy raster", optional=True),
            length("WINDOW", "Window's diameter, metres (empty: grows with height)", optional=True),
            length("CELL_SIZE", "Cell size for point files, metres (empty: 0.5)", optional=True),
        ]
        points = QgsProcessing.SourceType.TypeVectorPoint
        return [
            *_without(self.around(*own)),
            QgsProcessingParameterVectorDestination("OUTPUT", "Tree tops", points),
        ]


class WritePoints(_Metrics):
    """Each point file again as LAZ, with height above ground for z, or with its ground classified."""

    NAME, TITLE = "points", "Normalise points or classify their ground"

    def parameters(self) -> list[Any]:
        points = _choice("POINTS", "Write the points", ["normalised", "classified"])
        return [
            *_without(self.around(points), "MIN_HEIGHT", "THIN_TO"),
            QgsProcessingParameterFolderDestination("OUTPUT", "Folder for the new files"),
        ]
