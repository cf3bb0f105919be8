"""The files of a run, and what is left when it fails."""

import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio

import sylvest as sv
from tests.workflow.surveys import County, box, row

STRIPS = {"file": "flown.gpkg", "design": "systematic"}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    county = County(tmp_path_factory.mktemp("finished"))
    county.layer("boundary.gpkg", name={"county": box(0, 0, 60, 60).difference(box(0, 50, 2, 10))})
    county.write_plots(pd.concat([county.plots_at(np.array([-300])).assign(plot_id="far"), county.plots]))
    with pytest.warns(sv.SylvestWarning, match="1 of 121 plots lie outside"):
        county.result = county.run(strips=STRIPS)
    county.plots, county.out = county.plots[1:], county.folder / "out"
    return county


def test_estimates_csv_keeps_the_contract(finished):
    table = pd.read_csv(finished.out / "estimates.csv")
    assert ", ".join(table) == (
        "variable, domain, stratum, estimator, recommended, mean, se_mean, total, se_total, "
        "ci_low, ci_high, df, n_plots, area_ha, notes, confidence"
    )
    assert table.groupby(["variable", "domain", "stratum"])["recommended"].sum().tolist() == [1] * 9
    assert set(table["domain"]) == {"all", "town=West", "town=East"}
    np.testing.assert_allclose(table["mean"], finished.result.table["mean"])


def test_the_map_is_the_models_and_ends_at_the_boundary(finished):
    expected = np.where((finished.rows >= 50) & (finished.cols < 2), np.nan, finished.predicted())
    with (
        rasterio.open(finished.out / "biomass.tif") as file,
        rasterio.open(finished.folder / "height.tif") as source,
    ):
        assert (file.transform, file.crs) == (source.transform, source.crs)
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        np.testing.assert_allclose(file.read(1), expected, rtol=1e-5)
    with rasterio.open(finished.out / "biomass_outside_range.tif") as file:
        seen = finished.on_plots(finished.height)
        beyond = (finished.height < seen.min()) | (finished.height > seen.max())
        np.testing.assert_array_equal(file.read(1), np.where(np.isnan(expected), 255, beyond))
    with rasterio.open(finished.out / "metrics.tif") as file:
        assert file.descriptions == ("height", "radar")


def test_the_geopackage_has_every_plot_and_the_estimates_by_zone(finished):
    plots = gpd.read_file(finished.out / "survey.gpkg", layer="plots")
    assert plots["plot_id"].tolist() == ["far", *finished.plots["plot_id"]]
    assert plots["in_area"].tolist() == [False] + [True] * 120
    np.testing.assert_allclose(
        plots["biomass_predicted"][1:], finished.on_plots(finished.predicted()), rtol=1e-6
    )
    strata = gpd.read_file(finished.out / "survey.gpkg", layer="strata").set_index("name")
    assert strata.loc["north", "biomass_mean"] == row(finished.result.table, "ratio", stratum="north")["mean"]
    towns = gpd.read_file(finished.out / "survey.gpkg", layer="domain_town")
    np.testing.assert_allclose(towns.area / 1e4, towns["area_ha"])


def test_the_record_has_the_model_the_inputs_and_the_warnings(finished):
    record = json.loads((finished.out / "run.json").read_text())
    assert record["versions"]["sylvest"] == sv.__version__
    assert record["strips"]["population"] == 30
    assert record["models"]["biomass"]["formula"] == "agb ~ height"
    assert any(each["file"].endswith("height.tif") for each in record["inputs"])
    assert ["'far'" in each for each in record["warnings"]] == [True]


def test_the_tallies_give_the_estimates_again(finished):
    tables = (finished.out / f"tally{end}.csv" for end in ("", "_plots", "_strata"))
    again = sv.estimate_strips(*tables, cell_area=400).table
    ours = finished.result.table.query("estimator != 'hybrid'")
    np.testing.assert_allclose(again[["mean", "se_mean", "total"]], ours[["mean", "se_mean", "total"]])


def test_the_saved_model_serves_another_run(finished):
    with pytest.warns(sv.SylvestWarning):
        again = finished.findings(
            strips=STRIPS, variables={"biomass": {"model": "out/biomass_model.json"}}
        ).table
    np.testing.assert_allclose(again[["mean", "se_mean"]], finished.result.table[["mean", "se_mean"]])


def test_a_result_saves_what_the_run_wrote(finished, tmp_path):
    finished.result.save(tmp_path)
    assert {file.name for file in tmp_path.iterdir()} == {file.name for file in finished.out.iterdir()}
    assert (tmp_path / "biomass.tif").read_bytes() == (finished.out / "biomass.tif").read_bytes()


def without_crs(county):
    layer = gpd.read_file(county.folder / "boundary.gpkg").set_crs(None, allow_override=True)
    with pytest.warns(UserWarning, match="crs"):
        layer.to_file(county.folder / "bare.shp")
    return {"area": {"boundary": "bare.shp"}, "rasters": {}, "variables": {"biomass": {"formula": "agb"}}}


def far_away(county):
    county.write_plots(county.plots.assign(x=county.plots["x"] + 310_000))
    return {}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"plots": {"file": "plot.csv"}}, "plot.csv: no such file. Did you mean 'plots.csv'?"),
        ({"strata": {"file": "cover.gpkg", "field": "covr"}}, "Did you mean 'cover'?"),
        ({"variables": {"biomass": {"formula": "volume ~ height"}}}, "'volume'"),
        ({"variables": {"biomass": {"formula": "agb ~ hieght"}}}, "Did you mean 'height'?"),
        ({"variables": {"biomass": {"formula": "agb ~ h_p90"}}}, "there is no [lidar]"),
        ({"area": {"cell_size": 1e-4}}, "past the limit"),
        (without_crs, "bare.shp: declares no CRS. Set `crs`"),
        (far_away, "plots.csv: 120 of 120 plots lie outside the boundary"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(tmp_path, command, change, message):
    county = County(tmp_path)
    survey = county.survey(**(change(county) if callable(change) else change))
    before = set(tmp_path.rglob("*"))
    done = command("run", survey, "--out", tmp_path / "out")
    assert (done.status, done.out, done.err.count("Error:")) == (2, "", 1)
    assert message in done.err
    assert set(tmp_path.rglob("*")) == before
