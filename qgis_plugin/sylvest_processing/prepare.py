"""`sylvest inspect`, `init`, `check` and `plan`: what comes before a run."""

from pathlib import Path
from typing import Any

from qgis.core import (
    QgsProcessingOutputRasterLayer,
    QgsProcessingParameterFile,
    QgsProcessingParameterFolderDestination,
    QgsProcessingParameterVectorDestination,
)

from .fields import choice, crs, folder, point_files, switch, text
from .tool import Tool, advanced, count, length


class Inspect(Tool):
    """Checks a delivery of point clouds. The log names the odd files. The output has each file's footprint and
    figures, and a raster of point density lies beside it."""

    NAME, TITLE, COMMAND, INPUTS = "inspect", "Check a delivery", "inspect", ("INPUT", "FOLDER")

    def parameters(self) -> list[Any]:
        workers = advanced(count("WORKERS", "Cores to use", optional=True))
        return [
            *point_files(),
            crs(),
            workers,
            QgsProcessingParameterVectorDestination("OUTPUT", "Footprints"),
        ]

    def initAlgorithm(self, configuration: Any = None) -> None:
        super().initAlgorithm(configuration)
        self.addOutput(QgsProcessingOutputRasterLayer("DENSITY", "Point density"))

    def outputs(self, out: str) -> dict[str, str]:
        return {"OUTPUT": out, "DENSITY": str(Path(out).with_name(f"{Path(out).stem}-density.tif"))}


class Init(Tool):
    """Writes a first survey.toml into a folder, from the files there. The log lists the guesses to check."""

    NAME, TITLE, COMMAND = "init", "Draft a survey file from a folder", "init"

    def parameters(self) -> list[Any]:
        return [
            folder("INPUT", "The survey's folder", needed=True),
            length("RADIUS", "Plot radius, metres", optional=True),
            crs(),
            switch("OVERWRITE", "Replace a survey.toml that exists"),
        ]


class Check(Tool):
    """Lists every problem in a survey's inputs at once, without reading points or pixels."""

    NAME, TITLE, COMMAND = "check", "Check a survey file", "check"

    def parameters(self) -> list[Any]:
        return [QgsProcessingParameterFile("INPUT", "survey.toml", fileFilter="Surveys (*.toml)")]


class Plan(Tool):
    """Finds the cheapest mix of strips and plots that reaches a standard error, or the most precise within a
    budget. It writes plan.csv and plan.png."""

    NAME, TITLE, COMMAND = "plan", "Plan a survey", "plan"

    def parameters(self) -> list[Any]:
        return [
            QgsProcessingParameterFile(
                "INPUT", "An earlier or a pilot survey.toml", fileFilter="Surveys (*.toml)"
            ),
            length("PLOT_COST", "Cost of a plot"),
            length("KM_COST", "Cost of a kilometre flown"),
            length("TARGET", "Standard error to reach, % of the mean", optional=True),
            length("BUDGET", "Or the budget", optional=True),
            length("WIDTH", "Width of a strip, metres (empty: the survey's)", optional=True),
            advanced(choice("STRIP_DESIGN", "Design of the strips", "systematic", "random", "pps")),
            advanced(text("VARIABLE", "Variable (empty: the first)")),
            advanced(count("REPEATS", "Simulated surveys", optional=True)),
            QgsProcessingParameterFolderDestination("OUTPUT", "Plan"),
        ]
