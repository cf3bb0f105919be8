"""`sylvest estimate` and `sylvest trees`: tables in, and a table out."""

from typing import Any

from qgis.core import QgsProcessingParameterMapLayer

from .fields import (
    choice,
    column,
    confidence,
    crs,
    csv,
    file,
    files,
    folder,
    lines,
    polygons,
    switch,
    table,
    text,
)
from .tool import Tool, advanced, count, length


def _estimates(*own: Any) -> list[Any]:
    return [*own, confidence(), csv("Estimates")]


def _of_cells(*own: Any) -> list[Any]:
    return _estimates(
        *own,
        advanced(length("CELL_AREA", "Area of a cell in m², for totals", optional=True)),
        advanced(length("CARBON_FRACTION", "Share of carbon in the biomass, to add carbon", optional=True)),
    )


class Trees(Tool):
    """Biomass, stems, basal area and heights per hectare of each plot, from its trees. Equations that are built in:
    chave2014, jenkins2003, chojnacky2014, nsvb, lambert2005, forrester2017, marklund1988 and repola2009."""

    NAME, TITLE, COMMAND = "trees", "Plot values from trees", "trees"

    def parameters(self) -> list[Any]:
        named = {"ID": "Plot id", "SPECIES": "Species", "DBH": "Diameter", "HEIGHT": "Height"}
        return [
            table("INPUT", "Trees", needed=True),
            table("PLOTS", "Plots", needed=True),
            lines("EQUATION", "Equation for agb, and on further lines COLUMN=equation"),
            text("RADIUS", "Radius: metres, a column of the plots, or DBH=METRES,..."),
            *(column(name, f"{label} (empty: by its name)", "INPUT") for name, label in named.items()),
            text("KEEP", "Trees that count, as in status == 'live'"),
            advanced(text("AREA", "Or the plots' area in hectares")),
            advanced(text("BAF", "Or an angle count's factor")),
            advanced(text("UNITS", "Units: us, or as in dbh=mm,height=dm")),
            advanced(table("SPECIES_NAMES", "Species codes and their Latin names")),
            advanced(column("BY", "Also sum by", "INPUT")),
            csv("Plots with values"),
        ]


class Areas(Tool):
    """The area of each class and the map's accuracy, from reference points that were drawn at random within the
    map's classes."""

    NAME, TITLE, COMMAND = "areas", "Class areas from a map and reference points", "estimate areas"
    INPUTS = ("INPUT", "REFERENCE")

    def parameters(self) -> list[Any]:
        return _estimates(
            QgsProcessingParameterMapLayer("INPUT", "Raster of classes, or a table of class and area_ha"),
            table("REFERENCE", "Reference points", needed=True),
            column("OBSERVED", "True class", "REFERENCE"),
            column("MAPPED", "Class on the map", "REFERENCE"),
            text("NAMES", "Names of the codes, as in 1=forest,2=cleared"),
            polygons("BOUNDARY", "Part of the map that was sampled"),
            advanced(column("STRATA", "Stratum that each point was drawn in", "REFERENCE")),
            advanced(file("SIZES", "Table of stratum and area_ha, or their raster")),
            advanced(column("PROBABILITY", "Inclusion probability", "REFERENCE")),
            crs(),
        )


class Phases(Tool):
    """Estimates from points with predictors, some of which are field plots. The field value is empty at the others."""

    NAME, TITLE, COMMAND = "phases", "Estimate from points and plots", "estimate phases"

    def parameters(self) -> list[Any]:
        return _of_cells(
            table("INPUT", "Points", needed=True),
            text("FORMULA", "Model, as in volume ~ height + cover", needed=True),
            column("DOMAIN", "Domains", "INPUT", several=True),
            column("STRATA", "Strata", "INPUT"),
            column("CLUSTER", "Cluster", "INPUT"),
            choice("DESIGN", "Design (empty: random)", "random", "stratified", "systematic", "purposive"),
            switch("WALL_TO_WALL", "The rows are the whole population"),
            advanced(column("PROBABILITY", "Inclusion probability", "INPUT")),
            advanced(choice("LINK", "Link", "identity", "log", "logit", "multiplicative")),
            advanced(text("MEANS", "True means of the predictors, as in height=11.4,cover=0.8")),
            advanced(table("SIZES", "Cells or area_ha of each stratum and domain")),
        )


class Strips(Tool):
    """Estimates from a sample of strips with plots inside them, given as the tables that a run writes."""

    NAME, TITLE, COMMAND, INPUTS = "strips", "Estimate from strip tallies", "estimate strips", ()

    def parameters(self) -> list[Any]:
        return _of_cells(
            table("TALLY", "Tally: strip, stratum, cells, prediction_sum", needed=True),
            table("PLOTS", "Plots: strip, stratum, observed, predicted", needed=True),
            table("STRATA", "Strata: stratum, cells", needed=True),
            length("POPULATION_STRIPS", "Strips that would cover the area", optional=True),
            choice("DESIGN", "Design (empty: the tally's own)", "random", "systematic", "pps"),
            text("VARIABLE", "Which of the tally's variables"),
        )


class SmallAreas(Tool):
    """Model-based estimates for areas that have few plots or none."""

    NAME, TITLE, COMMAND = "smallareas", "Estimate small areas", "estimate small-areas"

    def parameters(self) -> list[Any]:
        return _of_cells(
            table("INPUT", "Plots, or areas with direct estimates", needed=True),
            text("FORMULA", "Linear model, as in volume ~ height + cover", needed=True),
            column("DOMAIN", "Small area", "INPUT", needed=True),
            table("MEANS", "Each area's cells, and the mean of each predictor"),
            column("DIRECT_SE", "Or the standard error of each area's direct estimate", "INPUT"),
        )


class Emissions(Tool):
    """Emissions, a reference level and reductions, from activity data and carbon stocks."""

    NAME, TITLE, COMMAND = "emissions", "Estimate emissions", "estimate emissions"

    def parameters(self) -> list[Any]:
        return _estimates(
            table("INPUT", "Activity: period, from, to, area_ha, se", needed=True),
            files("STOCKS", "Stocks: land_use, pool, value, se", needed=True),
            table("PERIODS", "Periods: period, first_year, last_year, type"),
            length("CARBON_FRACTION", "Share of carbon in the stocks, or 1", optional=True),
            switch("YEARLY", "The areas are a year's"),
            choice("RULE", "Deduct for uncertainty by", "trees", "fcpf"),
            advanced(length("CARBON_FRACTION_SE", "Standard error of that share", optional=True)),
            advanced(lines("AREAS", "Estimated areas: a file, or on each line PERIOD=file")),
            advanced(text("DEGRADED_POOLS", "Pools that a remaining share applies to")),
            advanced(choice("METHOD", "Method", "propagation", "monte-carlo")),
        )


class Fia(Tool):
    """Estimates from a state's public tables of the US Forest Inventory and Analysis program. Without an
    evaluation, the log lists them."""

    NAME, TITLE, COMMAND = "fia", "Estimate from FIA tables", "estimate fia"

    def parameters(self) -> list[Any]:
        return _estimates(
            folder("INPUT", "Folder of CSV tables", needed=True),
            count("EVALID", "Evaluation, as 441801", optional=True),
            choice("UNITS", "Units (empty: metric)", "metric", "us"),
            lines("WHERE", "Only this forest or these trees, as in FORTYPCD=281,201"),
        )


class Gedi(Tool):
    """Biomass from the footprints of NASA's spaceborne laser, GEDI."""

    NAME, TITLE, COMMAND, INPUTS = "gedi", "Estimate from GEDI", "estimate gedi", ("INPUT", "FOLDER")

    def parameters(self) -> list[Any]:
        return _estimates(
            files("INPUT", "Granules of GEDI L4A"),
            folder("FOLDER", "Or a folder of them"),
            polygons("BOUNDARY", "Area", needed=True),
            column("DOMAIN", "Domains", "BOUNDARY"),
            advanced(length("MIN_SENSITIVITY", "Least sensitivity of a shot", optional=True)),
            advanced(switch("DROP_DEGRADED", "Leave out degraded shots")),
            crs(),
        )
