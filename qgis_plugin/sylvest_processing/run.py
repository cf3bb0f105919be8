"""`sylvest run`."""

from pathlib import Path
from typing import Any

from qgis.core import (
    QgsProcessingOutputFile,
    QgsProcessingOutputHtml,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterFile,
    QgsProcessingParameterFolderDestination,
)

from .tool import Tool, advanced, count

_FILES = {"REPORT": "report.html", "PROJECT": "survey.qgz", "ESTIMATES": "estimates.csv"}


class Run(Tool):
    """Runs the survey that a survey.toml describes, from LiDAR and field plots to estimates. The report appears
    in the Results Viewer. Open survey.qgz, in the results folder, to see the maps."""

    NAME, TITLE, COMMAND = "run", "Run a survey", "run"

    def parameters(self) -> list[Any]:
        return [
            QgsProcessingParameterFile("INPUT", "survey.toml", fileFilter="Surveys (*.toml)"),
            QgsProcessingParameterBoolean("AUDIT", "Test the intervals on a simulated population", False),
            advanced(count("WORKERS", "Cores to use", optional=True)),
            QgsProcessingParameterFolderDestination("OUTPUT", "Results folder"),
        ]

    def initAlgorithm(self, configuration: Any = None) -> None:
        super().initAlgorithm(configuration)
        self.addOutput(QgsProcessingOutputHtml("REPORT", "Report"))
        self.addOutput(QgsProcessingOutputFile("PROJECT", "QGIS project"))
        self.addOutput(QgsProcessingOutputFile("ESTIMATES", "Estimates"))

    def outputs(self, out: str) -> dict[str, str]:
        return {"OUTPUT": out} | {name: str(Path(out, file)) for name, file in _FILES.items()}
