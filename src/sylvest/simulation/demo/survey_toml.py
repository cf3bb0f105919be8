"""The text of the demo's survey.toml."""

from collections.abc import Sequence

from pyproj import CRS

from sylvest.simulation.demo.landscape import PLOT_RADIUS

_AREA = """\
# A synthetic survey. truth.csv has the true means, summed from every tree.
# Paths are relative to this file. Run it with: sylvest run survey.toml --out results
format = 1

[area]
boundary = "boundary.gpkg"
cell_size = 16               # metres: about the area of a plot
crs = "{crs}"           # also that of plots.csv, which cannot declare one

[plots]
file = "plots.csv"           # a simple random sample of the flown area
radius = {radius}                # metres: 250 m²

[strata]
file = "cover.gpkg"
field = "class"

[domains.municipality]
file = "municipalities.gpkg"
field = "name"
"""

_STRIPS = """
[strips]
file = "flown.gpkg"
design = "systematic"        # every fourth strip, from a random start
population = {population}              # the strips that it would take to cover the area
"""

_ONE_DATE = """
[lidar]
files = "laz/*.laz"
heights = "auto"             # these files hold elevations, so the terrain is made from their ground echoes
min_height = 1.3             # metres: lower echoes are not vegetation

[variables.biomass]
formula = "agb ~ h_p90_first + d1_first"
link = "log"
unit = "Mg/ha"

[variables.forest]           # the mean of a 0/1 column is a share of the area
formula = "forest ~ cover_first + h_p90_first"
link = "logit"
"""

_LINES = """
[strips]
file = "flown.gpkg"          # the flight lines
design = "systematic"        # evenly spaced, from a random start
"""

_PROFILER = """\
profile = true               # segments as long as a cell, and the plots within half a cell of a line

[compare]                    # made by: sylvest run scanner.toml --out scanner
scanner = "scanner"
"""

_TWO_DATES = """
[lidar]
files = "laz/2015/*.laz"     # the first date, whose ground is the terrain of both

[change]
files = "laz/2025/*.laz"
years = 10

[change.classes]
column = "change_class"      # or rules = { deforestation = "agb_2 < 0.1 * agb_1", ... }
predictors = "h_p70_first_diff + d0_first_diff + d0_first_1"

[change.variables.biomass]
formula = "agb ~ h_p70_first * d0_first"   # agb_1 and agb_2, by each date's metrics
approach = "direct"          # or "ratio", "difference"
unit = "Mg/ha"
carbon_fraction = 0.47
"""

_SERIES = """
[variables.biomass]
formula = "agb ~ h_p70_first * d0_first"   # fitted anew at each date
unit = "Mg/ha"
carbon_fraction = 0.47

# Each sample holds its own design. The first was drawn by `sylvest sample --design scps`, and each later one
# with the one before as --previous, spread in space and in that year's canopy height.
"""

_DATE = """
[dates.{year}]
lidar = "laz/{year}/*.laz"
plots = "samples/plots_{year}.gpkg"
"""


def monitoring_toml(crs: CRS, years: Sequence[int]) -> str:
    area = _AREA.format(crs=crs.to_string(), radius=PLOT_RADIUS)
    area = area[: area.index("crs =")] + area[area.index("\n[strata]") :]
    return area + _SERIES + "".join(_DATE.format(year=year) for year in years)


def profile_tomls(crs: CRS, swath: float) -> dict[str, str]:
    """By file, the surveys of a profiler and of a scanner that flew the same lines."""
    shared = _AREA.format(crs=crs.to_string(), radius=PLOT_RADIUS) + _LINES
    scanner = shared.replace("survey.toml --out results", "scanner.toml --out scanner")
    models = _ONE_DATE.partition("\n[variables.forest]")[0]
    return {
        "survey.toml": shared + _PROFILER + models.replace("laz/", "profiles/"),
        "scanner.toml": f"{scanner}width = {swath}\n{models}",
    }


def carbon_toml(crs: CRS, population: int | None, trees: str) -> str:
    """The survey of strips, with its biomass from a tree list."""
    text = survey_toml(crs, population=population, change=False).partition("\n[variables.forest]")[0]
    return text + trees


def survey_toml(crs: CRS, *, population: int | None, change: bool) -> str:
    """`population` is the number of strips that tile the area, or None where all of it is flown."""
    strips = "" if population is None else _STRIPS.format(population=population)
    area = _AREA.format(crs=crs.to_string(), radius=PLOT_RADIUS)
    return area + strips + (_TWO_DATES if change else _ONE_DATE)
