"""A saved model on new data, against a run's own maps and against statsmodels."""

import json
import warnings
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import statsmodels.formula.api as smf

import sylvest as sv
from sylvest.cli.main import main
from sylvest.io.metric_settings import MetricSettings
from sylvest.simulation.demo.files import write_demo
from tests.lidar import clouds
from tests.workflow.small_survey import SURVEY, write_small_survey
from tests.workflow.surveys import CRS, County, box


@pytest.fixture
def county(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = County(tmp_path)
    side = np.where(found.on_plots(found.rows) < 25, "north", "south")
    found.table = found.plots.assign(
        height=found.on_plots(found.height), radar=found.on_plots(found.radar), side=side
    )
    sv.fit("agb ~ height", found.table).save("model.json")
    return found


def band(file):
    with rasterio.open(file) as raster:
        return raster.read(1, masked=True).astype(float).filled(np.nan)


def test_the_command_writes_the_map_its_error_and_where_it_extrapolates(county, capsys):
    assert main(["predict", "model.json", "height.tif", "--out", "new/agb.tif"]) == 0
    np.testing.assert_allclose(band("new/agb.tif"), county.predicted(), rtol=1e-5)
    low, high = county.table["height"].agg(["min", "max"])
    np.testing.assert_array_equal(
        band("new/agb_outside_range.tif"), (county.height < low) | (county.height > high)
    )
    real = np.sqrt(np.mean((county.predicted() - county.biomass) ** 2))
    assert np.sqrt(np.mean(band("new/agb_error.tif") ** 2)) == pytest.approx(real, rel=0.2)
    said = capsys.readouterr().err
    assert "No plots were used" in said and "Warning" not in said


def test_rasters_by_name_classes_and_a_boundary_in_memory(county):
    model = sv.fit("agb ~ height + radar + C(side)", county.table)
    west = gpd.GeoDataFrame(geometry=[box(0, 0, 21, 60)], crs=CRS)
    strata = {"file": "cover.gpkg", "field": "cover"}
    found = sv.predict(model, "height.tif", rasters={"radar": "radar.tif"}, strata=strata, boundary=west)
    cells = {
        "height": county.height,
        "radar": county.radar,
        "side": np.where(county.rows < 25, "north", "south"),
    }
    cells = pd.DataFrame({name: each[:, :21].ravel() for name, each in cells.items()})
    expected = smf.ols("agb ~ height + radar + C(side)", county.table).fit().predict(cells)
    np.testing.assert_allclose(found["agb"].to_numpy().ravel(), expected, rtol=1e-5)
    assert found.rio.crs == CRS and list(found) == ["agb", "agb_error", "agb_outside_range"]
    with pytest.raises(sv.InputError, match="the model knows 'north', 'south'"):
        sv.predict(model, ["height.tif", "radar.tif"], strata={"file": "towns.gpkg", "field": "name"})


def test_stands_get_their_mean_and_both_limits_of_its_error(county):
    shapes = {
        "a": box(2, 3, 10, 5),
        "half off": box(55, 0, 10, 4),
        "off": box(90, 0, 5, 5),
        "small": box(7, 7, 0.5, 1),
    }
    county.layer("stands.gpkg", owner=shapes)
    with pytest.warns(sv.SylvestWarning, match="1 of 4 stands have no predictors"):
        found = sv.predict("model.json", "height.tif", stands="stands.gpkg", out="stands.csv").set_index(
            "owner"
        )
    cells, line = county.predicted(), smf.ols("agb ~ height", county.table).fit(cov_type="HC3")
    expected = [cells[3:8, 2:12].mean(), cells[:4, 55:].mean(), np.nan, cells[7, 7]]
    np.testing.assert_allclose(pd.read_csv("stands.csv")["agb"], expected, rtol=1e-5)
    np.testing.assert_allclose(found["agb_total"], found["agb"] * [2, 1.6, 1, 0.02])
    np.testing.assert_allclose(found["agb_no_data"], [0, 0.5, 1, 0])
    model_rmse = sv.load_model("model.json").accuracy.rmse
    least = line.get_prediction(pd.DataFrame({"height": [county.height[3:8, 2:12].mean()]})).se_mean[0]
    assert found.loc["a", "agb_se_least"] == pytest.approx(least, rel=1e-4)
    assert found.loc["half off", "agb_se"] > county.table["agb"].std() / 2 + model_rmse / 2
    assert "upper limit" in found.loc["a", "notes"] and found.loc["off", "notes"] == "no data"


def test_intervals_hold_where_each_stand_departs_from_the_model_as_a_whole(county):
    random, stand = np.random.default_rng(1), county.rows // 3 * 20 + county.cols // 3
    county.layer("stands.gpkg", id={n: box(n % 20 * 3, n // 20 * 3, 3, 3) for n in range(400)})
    truth = 40 + 6 * county.height + random.normal(0, 15, 400)[stand]
    model = sv.fit("agb ~ height", county.table.assign(agb=county.on_plots(truth)))
    found = sv.predict(model, "height.tif", stands="stands.gpkg")
    means = np.bincount(stand.ravel(), truth.ravel()) / 9
    assert 0.9 < ((found["agb_low"] < means) & (means < found["agb_high"])).mean() < 0.99
    assert ((found["agb"] - means).abs() < 2 * found["agb_se_least"]).mean() < 0.4


def test_a_grid_in_degrees_and_a_model_of_an_indicator(county):
    county.raster("height.tif", 5 + county.cols / 4)
    with rioxarray.open_rasterio("height.tif", masked=True) as grid:
        warped = grid.squeeze(drop=True).rio.reproject(4326).to_dataset(name="height")
    model = sv.fit("agb > 80 ~ height", county.table, link="logit")
    found = sv.predict(model, warped, stands="towns.gpkg")["agb > 80"]
    cells = model.evaluate({"height": 5 + county.cols / 4})
    np.testing.assert_allclose(found, [cells[:, :21].mean(), cells[:, 21:].mean()], atol=0.02)


@pytest.mark.parametrize(("plot_area", "side"), [(500, 20), (1600, 40)])
def test_pixels_far_smaller_than_the_models_plots_are_joined(county, plot_area, side):
    county.table.attrs = MetricSettings(1.3, "auto", False, plot_area).tags
    found = sv.predict(sv.fit("agb ~ height", county.table), "height.tif")["agb"]
    count = 60 * 20 // side
    expected = county.predicted().reshape(count, -1, count, 60 // count).mean(axis=(1, 3))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_a_model_of_the_release_is_applied(county):
    saved = Path(__file__).parents[2] / "formats" / "model-1.json"
    model = sv.load_model(saved)
    known = model.parts[-1].support.classes["cover"]
    county.layer("cover.gpkg", cover={known[0]: box(0, 0, 60, 25), known[1]: box(0, 25, 60, 35)})
    with warnings.catch_warnings(action="ignore", category=sv.SylvestWarning):  # it is of another forest
        found = sv.predict(saved, "height.tif", strata={"file": "cover.gpkg", "field": "cover"})
    cells = {"h": county.height, "cover": np.where(county.rows < 25, *known[:2])}
    np.testing.assert_allclose(found["agb"], model.evaluate(cells), rtol=1e-5)


def test_a_raster_in_another_unit_is_warned_of(county):
    county.raster("height.tif", county.height * 100)
    with pytest.warns(sv.SylvestWarning) as caught:
        sv.predict("model.json", "height.tif")
    assert "far beyond every plot" in str(caught[0].message) and "On 100.0% of" in str(caught[1].message)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("height.tif --out a.csv", "a map is written as .tif"),
        ("height.tif --stands towns.gpkg --out a.tif", "written as .gpkg or .csv"),
        ("height.tif --out height.tif", "is an input"),
        ("height.tif --stands towns.gpkg --out towns.gpkg", "is an input"),
        ("--out a.tif", "needs 'height', which no input holds"),
        ("height.tif radar.tif --out a.tif", "radar.tif: has 'band_1', but the model needs 'height'"),
        ("height.tif height.tif --out a.tif", "name them by a pattern"),
        ("--raster hv=radar.tif --out a.tif", "no predictor 'hv'"),
        ("height.tif plots.csv --out a.tif", "takes nothing from 'plots.csv'"),
        ("height.tif --min-height 2 --out a.tif", "is for point clouds"),
        ("height.tif --cell-size -2 --out a.tif", "cell_size"),
        ("height.tif --strata cover.gpkg --out a.tif", "has no use"),
        ("height.tif --boundary far.gpkg --out a.tif", "No cell has"),
        ("height.tif --stands far.gpkg --out a.csv", "no stand lies where"),
    ],
)
def test_bad_input(county, capsys, arguments, message):
    county.layer("far.gpkg", name={"far": box(900, 0, 5, 5)})
    assert main(["predict", "model.json", *arguments.split()]) == 2
    assert message in capsys.readouterr().err
    assert not list(county.folder.glob("a[._]*"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:forest ~")
def test_points_are_read_as_the_models_were(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_demo(tmp_path, size=0.25, n_plots=60)
    survey = tmp_path / "survey.toml"
    survey.write_text(survey.read_text().replace("min_height = 1.3", "min_height = 4"))
    sv.run(survey)
    saved = tmp_path / "results" / "biomass_model.json"
    flown = ~np.isnan(
        band("results/biomass.tif")
    )  # a run stops at the strips, and the points go a little farther

    def assert_as_run(found, name):
        np.testing.assert_allclose(np.asarray(found)[flown], band(f"results/{name}.tif")[flown], rtol=1e-5)
        assert flown.sum() > 0.9 * np.isfinite(found).sum()

    for inputs in ("laz", "results/metrics.tif"):
        found = sv.predict(saved, inputs, boundary="boundary.gpkg", out="again.tif")
        assert_as_run(found["agb"], "biomass")
        assert_as_run(band("again_error.tif"), "biomass_error")
    with pytest.warns(sv.SylvestWarning, match="`min_height` is 2 m, not 4 m"):
        sv.predict(saved, "laz", min_height=2)
    content = json.loads(saved.read_text())
    size = content.pop("cell_size")
    saved.write_text(json.dumps(content | {"format": 1}))
    with pytest.warns(sv.SylvestWarning, match="does not say how its metrics were made"):
        sv.predict(saved, "laz")
    told = sv.predict(saved, "laz", boundary="boundary.gpkg", cell_size=size, min_height=4)
    assert_as_run(told["agb"], "biomass")


def test_another_programs_raster_is_not_replaced_by_the_metric_of_its_name(tmp_path):
    write_small_survey(tmp_path)
    text = SURVEY.replace("height =", "terrain_slope =").replace("~ height", "~ terrain_slope")
    (tmp_path / "survey.toml").write_text(text)
    sv.run(tmp_path / "survey.toml", out=tmp_path / "out")
    (model,) = (tmp_path / "out").rglob("biomass*.json")
    points = clouds.write(tmp_path / "a.laz", clouds.forest(terrain=clouds.hills))
    with pytest.raises(sv.InputError, match=r"needs 'terrain_slope'.* NAME=FILE\.$"):
        sv.predict(model, points)
