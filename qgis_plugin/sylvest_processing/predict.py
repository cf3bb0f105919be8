"""`sylvest predict`."""

from pathlib import Path
from typing import Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingOutputRasterLayer,
    QgsProcessingParameterCrs,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterFile,
    QgsProcessingParameterMultipleLayers,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterString,
    QgsProcessingParameterVectorDestination,
)

from .tool import Tool, advanced, count, length

_BESIDE = {"ERROR": "Error of one cell", "OUTSIDE_RANGE": "Outside the plots' range"}


class _Predict(Tool):
    COMMAND = "predict"
    INPUTS = ("MODEL", "INPUT", "FOLDER")

    def around(self, *own: Any) -> list[Any]:
        """The model and its inputs, a tool's own parameters, and what few models need."""
        files, folder = QgsProcessing.SourceType.TypeFile, QgsProcessingParameterFile.Behavior.Folder
        polygons = [QgsProcessing.SourceType.TypeVectorPolygon]
        heights = "What z is: auto, above_ground or elevation; or the path of a terrain model"
        return [
            QgsProcessingParameterFile("MODEL", "Saved model", fileFilter="Models (*.json)"),
            QgsProcessingParameterMultipleLayers("INPUT", "Point files or rasters", files, optional=True),
            QgsProcessingParameterFile("FOLDER", "Or a folder of point files", folder, optional=True),
            *own,
            QgsProcessingParameterFeatureSource("BOUNDARY", "Keep within", polygons, optional=True),
            advanced(
                QgsProcessingParameterFeatureSource("STRATA", "The model's classes", polygons, optional=True)
            ),
            advanced(
                QgsProcessingParameterString("STRATA_FIELD", "The column that names them", optional=True)
            ),
            advanced(length("CELL_SIZE", "Cell size, metres (empty: the model's)", optional=True)),
            advanced(length("MIN_HEIGHT", "Least height of vegetation (empty: the model's)", optional=True)),
            advanced(QgsProcessingParameterString("HEIGHTS", heights, optional=True)),
            advanced(QgsProcessingParameterCrs("CRS", "CRS of files that declare none", optional=True)),
            advanced(count("WORKERS", "Cores to use", optional=True)),
        ]


class PredictMap(_Predict):
    """A saved model on new point clouds or rasters: the map, its error, and where it extrapolates.

    No plots are used, so nothing shows whether the model holds there.
    """

    NAME, TITLE = "predict", "Predict a map"

    def parameters(self) -> list[Any]:
        return [*self.around(), QgsProcessingParameterRasterDestination("OUTPUT", "Prediction")]

    def initAlgorithm(self, configuration: Any = None) -> None:
        super().initAlgorithm(configuration)
        for name, label in _BESIDE.items():
            self.addOutput(QgsProcessingOutputRasterLayer(name, label))

    def outputs(self, out: str) -> dict[str, str]:
        path = Path(out)
        return {"OUTPUT": out} | {
            name: str(path.with_stem(f"{path.stem}_{name.lower()}")) for name in _BESIDE
        }


class PredictStands(_Predict):
    """A saved model on new point clouds or rasters: each stand's mean and total, added to its own columns.

    No plots are used, so the standard error is an upper limit, and holds only if the model does.
    """

    NAME, TITLE = "predictstands", "Predict for stands"

    def parameters(self) -> list[Any]:
        polygons = QgsProcessing.SourceType.TypeVectorPolygon
        return [
            *self.around(QgsProcessingParameterFeatureSource("STANDS", "Stands", [polygons])),
            QgsProcessingParameterVectorDestination("OUTPUT", "Stands with predictions", polygons),
        ]
