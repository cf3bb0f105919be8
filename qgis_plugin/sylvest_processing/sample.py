"""`sylvest sample`."""

from typing import Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterEnum,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterMultipleLayers,
    QgsProcessingParameterString,
    QgsProcessingParameterVectorDestination,
)

from .tool import Tool, advanced, count, length

_POLYGONS = [QgsProcessing.SourceType.TypeVectorPolygon]


class _Sample(Tool):
    COMMAND = "sample"

    def around(self, what: str, designs: list[str], *own: Any) -> list[Any]:
        """The area and the design, a tool's own parameters, and the output."""
        return [
            QgsProcessingParameterFeatureSource("INPUT", "Area", _POLYGONS),
            count("N", f"Number of {what}"),
            QgsProcessingParameterEnum(
                "DESIGN", "Design", designs, defaultValue=designs[0], usesStaticStrings=True
            ),
            *own,
            count("SEED", "Seed, to repeat a draw", optional=True, least=0),
            QgsProcessingParameterBoolean(
                "OVERWRITE", "Replace a file that exists, and its field work", False
            ),
            QgsProcessingParameterVectorDestination("OUTPUT", "Sample"),
        ]


class SamplePlots(_Sample):
    """Draws a probability sample of plots. The GeoPackage keeps the design, from which a run takes its
    weights and variance. A GPX file is written beside it. The design lpm spreads the plots over the area and
    over the values of any rasters."""

    NAME, TITLE = "sample", "Draw plots"

    def parameters(self) -> list[Any]:
        def text(name: str, label: str) -> Any:
            return advanced(QgsProcessingParameterString(name, label, optional=True))

        rasters = QgsProcessing.SourceType.TypeRaster
        return self.around(
            "plots or tracts",
            ["lpm", "scps", "random", "stratified", "systematic", "one-per-stratum", "pps"],
            length("RADIUS", "Plot radius, metres", optional=True),
            QgsProcessingParameterMultipleLayers("RASTER", "Auxiliary rasters", rasters, optional=True),
            QgsProcessingParameterFeatureSource("STRATA", "Strata", _POLYGONS, optional=True),
            QgsProcessingParameterField(
                "STRATA_FIELD", "Field that names the strata", None, "STRATA", optional=True
            ),
            text("ALLOCATION", "Allocation: proportional, equal, or as in pine=30,birch=10"),
            text("SPREAD", "Variables to spread in, as in x,y,height"),
            text("SIZE", "Variable to draw in proportion to"),
            text("TRACT", "Tracts, as in square,12,500"),
        )


class SampleStrips(_Sample):
    """Cuts the area into parallel strips, and draws those to fly. The GeoPackage keeps the design, from which
    a run takes the strips' probabilities."""

    NAME, TITLE = "samplestrips", "Draw strips"

    def parameters(self) -> list[Any]:
        return self.around(
            "strips",
            ["systematic", "random", "pps"],
            length("WIDTH", "Width, metres"),
            length("AZIMUTH", "Azimuth, degrees clockwise from grid north", 0),
        )
