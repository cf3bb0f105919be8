"""Finished runs of every kind, on the small county of the workflow's tests."""

import base64
import html
import re
import warnings
from unittest import mock

import geopandas as gpd
import numpy as np
import shapely

from tests.workflow.surveys import CELL, CRS, NORTH, SIDE, WEST, County, box

STRIPS = {"file": "flown.gpkg", "design": "systematic", "population": 30}
BIOMASS = {"formula": "agb ~ height", "unit": "Mg/ha"}

# Each would do something if it were taken for HTML, XML, a formula, a QGIS expression or mathtext.
STRATA = ['<script>alert(1)</script> & "it\'s"', r"_$\frac{$ 森林"]
TOWNS = ["=1+1", "<r><t>rich</t></r>", "[% 1/0 %] {{ 7*7 }}", "https://example.org/a\x07b"]
VARIABLE, UNIT, LAYER = "<i>mass</i> $x^$ \"b'", "<u>t</u>/ha", "<b>town"


def finished(county, *, published=True, **changes):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if published:
            county.run(**changes)
        else:
            with mock.patch("sylvest.workflow.outputs.result.publish"):
                county.run(**changes)
    return county.folder / "out"


def strip_survey(folder):
    county = County(folder)
    outside = county.plots[:1].assign(plot_id="far", x=WEST - 30)
    county.write_plots(county.plots.assign(tall=(county.plots["agb"] > 80).astype(int)))
    county.write_plots(county.plots.merge(outside.assign(tall=0), how="outer"))
    variables = {"biomass": BIOMASS | {"carbon_fraction": 0.5}, "tall": {"formula": "tall"}}
    return finished(county, strips=STRIPS, variables=variables)


def awkward_names(folder):
    county = County(folder)
    county.layer(
        "cover.gpkg", cover=dict(zip(STRATA, [box(0, 0, SIDE, 25), box(0, 25, SIDE, 35)], strict=True))
    )
    county.layer("towns.gpkg", name={name: box(15 * at, 0, 15, SIDE) for at, name in enumerate(TOWNS)})
    return finished(
        county,
        domains={LAYER: {"file": "towns.gpkg", "field": "name"}},
        variables={VARIABLE: {"formula": "agb ~ height", "unit": UNIT}},
    )


def plots_alone(county, **options):
    variables = {"biomass": {"formula": "agb", "unit": "Mg/ha"}}
    return finished(county, rasters=None, strata=None, domains=None, variables=variables, **options)


def plots_in_strata(county, **options):
    return finished(county, rasters=None, variables={"biomass": {"formula": "agb"}}, **options)


def wall_to_wall(county, **options):
    return finished(county, **options)


def purposive(county, **options):
    return finished(county, plots={"design": "purposive"}, **options)


def random_strips(county, **options):
    variables = {"biomass": BIOMASS | {"variance": "residual"}}
    return finished(county, strips=STRIPS | {"design": "random"}, strata=None, variables=variables, **options)


def two_phases(county, **options):
    plots = county.plots.assign(lidar=county.on_plots(county.height))
    county.write_plots(plots.assign(agb=plots["agb"].where(plots.index < 40)))
    variables = {"biomass": {"formula": "agb ~ lidar", "unit": "Mg/ha"}}
    return finished(county, rasters=None, plots={"two_phase": True}, variables=variables, **options)


def ratios(county, **options):
    county.write_plots(county.plots.assign(tall=(county.plots["agb"] > 80).astype(int)))
    variables = {"biomass": BIOMASS, "tall": {"formula": "tall ~ height"}}
    ratio = {"dense": {"numerator": "biomass", "denominator": "tall", "unit": "Mg/ha"}}
    return finished(county, variables=variables, ratios=ratio, **options)


def raster_strata(county, **options):
    county.raster("cover.tif", 1.0 + (county.rows < 25))
    return finished(county, strata={"file": "cover.tif"}, **options)


def many_domains(county, **options):
    cells = {f"d{row}-{col}": box(col, row, 1, 1) for row in range(SIDE) for col in range(SIDE)}
    county.layer("towns.gpkg", name=cells)
    return finished(county, **options)


def far_apart(county, **options):
    """The county, and three specks of land with no predictors, 200 km away and more."""
    specks = [
        shapely.box(x, NORTH, x + 5 * CELL, NORTH + 5 * CELL) for x in WEST - np.array([2e5, 2.5e5, 3e5])
    ]
    gpd.GeoDataFrame(geometry=[box(0, 0, SIDE, SIDE), *specks], crs=CRS).to_file(
        county.folder / "boundary.gpkg"
    )
    return finished(county, strata=None, domains=None, **options)


def two_dates(county, **options):
    cleared = (county.rows + county.cols) % 4 == 0
    later = np.where(cleared, 0.05, 1.1) * county.height + 0.1 * (county.radar - county.height)
    county.raster("later.tif", later)
    after = county.plots["agb"] * np.where(county.on_plots(cleared), 0.05, 1.1)
    county.write_plots(county.plots.assign(agb_1=county.plots["agb"], agb_2=after))
    change = {
        "years": 5,
        "classes": {"predictors": "height_diff", "rules": {"cleared": "agb_2 < 0.1 * agb_1"}},
        "variables": {"biomass": BIOMASS},
    }
    rasters = {"height_1": "height.tif", "height_2": "later.tif"}
    return finished(county, rasters=rasters, variables=None, change=change, **options)


def section(folder, name):
    """The words of one section of the report."""
    page = (folder / "report.html").read_text(encoding="utf-8")
    (body,) = re.findall(f'<section id="{name}">(.*?)</section>', page, re.DOTALL)
    body = re.sub("</?(b|small|code)>", "", body)
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", body)).split())


def pictures(folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    return [base64.b64decode(each) for each in re.findall('src="data:image/svg\\+xml;base64,([^"]*)"', page)]
