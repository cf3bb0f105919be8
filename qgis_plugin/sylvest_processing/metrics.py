"""`sylvest metrics`."""

from typing import Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterCrs,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterFile,
    QgsProcessingParameterMultipleLayers,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterString,
    QgsProcessingParameterVectorDestination,
)

from .tool import Tool, advanced, count, length


class _Metrics(Tool):
    COMMAND = "metrics"
    INPUTS = ("INPUT", "FOLDER")

    def around(self, *own: Any) -> list[Any]:
        """The point files, a tool's own parameters, and how to read the points."""
        files, folder = QgsProcessing.SourceType.TypeFile, QgsProcessingParameterFile.Behavior.Folder
        heights = "What z is: auto, above_ground or elevation; or the path of a terrain model"
        return [
            QgsProcessingParameterMultipleLayers("INPUT", "LAS, LAZ or COPC files", files, optional=True),
            QgsProcessingParameterFile("FOLDER", "Or a folder of them", folder, optional=True),
            *own,
            QgsProcessingParameterString("METRICS", "Metrics, as in h_p90_first,cover,d1", optional=True),
            advanced(QgsProcessingParameterString("HEIGHTS", heights, "auto")),
            advanced(length("MIN_HEIGHT", "Least height of vegetation, metres", 1.3)),
            advanced(QgsProcessingParameterString("DROP_CLASSES", "Classes to leave out, or none", "auto")),
            advanced(QgsProcessingParameterBoolean("REMOVE_NOISE", "Leave out isolated echoes", False)),
            advanced(length("THIN_TO", "Thin to so many pulses per m²", optional=True)),
            advanced(QgsProcessingParameterCrs("CRS", "CRS of files that declare none", optional=True)),
            advanced(count("WORKERS", "Cores to use", optional=True)),
        ]


class CellMetrics(_Metrics):
    """Height and density metrics of the echoes in each cell of a grid, as a GeoTIFF with a band for each."""

    NAME, TITLE = "metrics", "LiDAR metrics of cells"

    def parameters(self) -> list[Any]:
        return [
            *self.around(length("CELL_SIZE", "Cell size, metres", 16)),
            QgsProcessingParameterRasterDestination("OUTPUT", "Metrics"),
        ]


class PlotMetrics(_Metrics):
    """Height and density metrics of the echoes in each circular plot, added to the plots' own columns."""

    NAME, TITLE = "plotmetrics", "LiDAR metrics of plots"

    def parameters(self) -> list[Any]:
        points = QgsProcessing.SourceType.TypeVectorPoint
        return [
            *self.around(
                QgsProcessingParameterFeatureSource("PLOTS", "Plot centres", [points]),
                QgsProcessingParameterString("RADIUS", "Radius in metres, or the column that holds it"),
            ),
            QgsProcessingParameterVectorDestination("OUTPUT", "Plots with metrics", points),
        ]
