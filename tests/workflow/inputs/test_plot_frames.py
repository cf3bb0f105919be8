"""Plots and zones that do not fit the rest of their survey."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import sylvest as sv
from tests.workflow.surveys import SIDE, County, box

pytestmark = pytest.mark.filterwarnings("error::sylvest.errors.SylvestWarning")


@pytest.fixture
def county(tmp_path):
    return County(tmp_path)


def measured(county, drawn):
    drawn.assign(agb=np.arange(len(drawn.layer)) + 50.0).save(county.folder / "drawn.gpkg")
    return {"file": "drawn.gpkg"}


def test_a_sample_from_half_of_the_area_is_refused(county):
    county.raster("mask.tif", np.where(county.cols < SIDE / 2, 1, np.nan))
    plots = measured(county, sv.sample(county.folder / "mask.tif", 30, design="random", seed=1))
    with pytest.raises(sv.InputError, match=r"leaves out at least 72.0 ha \(50%\)"):
        county.findings(plots=plots)


def test_plots_drawn_in_strips_need_those_strips(county):
    flown = sv.sample_strips(county.folder / "boundary.gpkg", 6, width=40, seed=1)
    plots = measured(county, sv.sample(flown, 30, design="random", seed=1))
    with pytest.raises(sv.InputError, match="drawn within a sample of strips"):
        county.findings(plots=plots)
    assert [
        "drawn within a sample of strips" in each for each in sv.check_survey(county.survey(plots=plots))
    ] == [True]


@pytest.mark.slow
def test_plots_that_could_be_in_either_of_two_datums_are_warned_of(county):
    boundary = gpd.read_file(county.folder / "boundary.gpkg").buffer(-1)
    boundary.to_crs("+proj=utm +zone=32 +ellps=intl +towgs84=-87,-98,-121").to_file(
        county.folder / "old.gpkg"
    )
    with pytest.warns(sv.SylvestWarning, match=r"the plots would lie 2\d\d m away"):
        county.findings(area={"boundary": "old.gpkg"})
    county.findings(area={"boundary": "old.gpkg"}, plots={"crs": "EPSG:25832"})
    boundary.to_crs(3035).to_file(county.folder / "far.gpkg")
    county.findings(area={"boundary": "far.gpkg"})


def test_zones_that_differ_only_in_case_are_warned_of(county):
    county.layer("cover.gpkg", cover={"pine": box(0, 0, SIDE, 25), "Pine": box(0, 25, SIDE, 35)})
    with pytest.warns(sv.SylvestWarning, match="differ only in letter case"):
        county.findings()


def test_even_steps_that_fall_in_one_column_are_warned_of():
    y, x = np.indices((40, 40)).reshape(2, -1) * 10.0
    cells = pd.DataFrame({"x": x + 600_000, "y": y + 6_700_000})
    with pytest.warns(sv.SylvestWarning, match="a few bands of the map"):
        sv.sample(cells, 40, design="systematic", crs=25832, seed=1)
    assert sv.sample(cells, 43, design="systematic", crs=25832, seed=1).design.notes == ()
