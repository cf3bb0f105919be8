"""Metrics, a model and `estimate`, one after the other, give what `run` gives."""

import numpy as np
import pandas as pd
import pytest
import rasterio

import sylvest as sv
from sylvest.io.vectors import write_layers
from sylvest.simulation.demo.files import write_demo
from tests.test_docs import ROOT, blocks
from tests.workflow.surveys import SIDE, County, box

NAMES = ["h_p90_first", "d1_first"]
KEYS, FIGURES = ["domain", "stratum", "estimator"], ["mean", "se_mean", "ci_low", "ci_high", "total"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    write_demo(folder, size=0.25, n_plots=80)
    return folder


@pytest.fixture(scope="module")
def cells(folder):
    return sv.grid_metrics(folder / "laz", cell_size=16, metrics=NAMES)


def measured(folder, radius=8.92):
    plots = pd.read_csv(folder / "plots.csv").assign(reach=8.92)
    return sv.plot_metrics(folder / "laz", plots, radius=radius, metrics=NAMES)


def stepwise(folder, cells, plots):
    model = sv.fit("agb ~ h_p90_first + d1_first", plots, link="log")
    return sv.estimate(
        cells,
        plots,
        model,
        boundary=folder / "boundary.gpkg",
        strips={"file": folder / "flown.gpkg", "design": "systematic"},
        strata=folder / "cover.gpkg",
        domains={"municipality": folder / "municipalities.gpkg"},
    )


@pytest.mark.slow
def test_every_row_is_that_of_a_run_however_the_radius_was_given(folder, cells, tmp_path, monkeypatch):
    monkeypatch.chdir(folder)
    tutorial = {}
    exec("\n".join(blocks(ROOT / "docs" / "start" / "tutorial.md", "python")), tutorial)
    expected = tutorial["result"]["biomass"].table
    write_layers(tmp_path / "plots.gpkg", {"plots": measured(folder)})
    routes = [measured(folder, "reach")[::-1], measured(folder, np.full(80, 8.92)), tmp_path / "plots.gpkg"]
    for result in (tutorial["stepwise"], *(stepwise(folder, cells, plots) for plots in routes)):
        assert result.table[KEYS].equals(expected[KEYS])
        np.testing.assert_allclose(result.table[FIGURES], expected[FIGURES], rtol=1e-6)
        assert not [each for each in result.warnings if "radius" in each]


@pytest.mark.slow
def test_a_lost_radius_is_warned_of(folder, cells):
    plots = measured(folder, "reach")
    merged = plots.merge(pd.DataFrame({"plot_id": plots["plot_id"].tolist(), "crew": "north"}))
    for lost in (merged, plots.drop(columns="reach"), measured(folder, np.linspace(8, 10, 80))):
        with pytest.warns(sv.SylvestWarning, match="radius is not known"):
            stepwise(folder, cells, lost)


def test_a_lost_design_is_warned_of(tmp_path):
    County(tmp_path)
    drawn = sv.sample(tmp_path / "cover.gpkg", 24, strata="cover", allocation="equal", seed=1)
    drawn, area = drawn.assign(agb=np.arange(24.0)), box(0, 0, SIDE, SIDE)
    with pytest.warns(sv.SylvestWarning, match="count as a simple random sample"):
        sv.estimate(tmp_path / "height.tif", drawn.layer, "agb", boundary=area)
    for plots in (drawn, {"file": drawn.layer, "probability": "probability"}):
        result = sv.estimate(tmp_path / "height.tif", plots, "agb", boundary=area)
        assert not [each for each in result.warnings if "simple random" in each]


def test_a_tree_list_brings_the_error_of_its_equation_as_in_a_run(tmp_path):
    county = County(tmp_path)
    county.plots[["plot_id"]].assign(dbh=county.plots["agb"]).to_csv(tmp_path / "trees.csv", index=False)
    county.write_plots(county.plots.drop(columns="agb").assign(height=county.on_plots(county.height)))
    equations = {"agb": {"equation": "10 * dbh", "error": 0.1}}
    trees = {"file": str(tmp_path / "trees.csv"), "equations": equations}
    plots = {"file": str(tmp_path / "plots.csv"), "radius": 9, "trees": trees}
    ran = county.findings(plots=plots, strata=None, domains=None)
    model = ran.analysis.models["biomass"]
    with rasterio.open(tmp_path / "height.tif", "r+") as file:
        file.descriptions = ["height"]
    found = sv.estimate(tmp_path / "height.tif", plots, model, boundary=tmp_path / "boundary.gpkg")
    ours, theirs = (each.table.query("recommended")[FIGURES] for each in (found, ran))
    np.testing.assert_allclose(ours, theirs, rtol=1e-5)
    shared = found.error_budget.set_index("source")["se"]["allometry"]
    assert shared == pytest.approx(0.1 * found["agb"].estimate().values[0])
