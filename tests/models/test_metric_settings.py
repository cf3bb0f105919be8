"""A model objects to metrics that have the names of its own, but were made otherwise."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import sylvest as sv
from sylvest.errors import recorded_warnings
from tests.lidar.clouds import SOUTH, UTM, WEST, forest, write

pytestmark = pytest.mark.filterwarnings("error::sylvest.errors.SylvestWarning")

STEPS = np.arange(12)
PLOTS = pd.DataFrame(
    {"id": STEPS, "x": WEST + 12 + 6 * STEPS, "y": SOUTH + 12 + 5 * STEPS, "agb": 50 + STEPS}
)
SURVEY = """
area = {{ boundary = "boundary.gpkg", cell_size = {cell} }}
plots = {{ file = "plots.csv", radius = {radius} }}
{predictors}
variables.biomass.{model}
"""


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "a.laz", forest())
    PLOTS.to_csv("plots.csv", index=False)
    gpd.GeoSeries([shapely.box(WEST, SOUTH, WEST + 100, SOUTH + 80)], crs=UTM).to_file("boundary.gpkg")
    sv.fit("agb ~ h_mean", on_plots()).save("model.json")
    return sv.load_model("model.json")


def on_plots(radius=9, **settings):
    return sv.plot_metrics("a.laz", "plots.csv", radius=radius, metrics="h_mean", **settings)


def on_cells(cell_size=16, **settings):
    return sv.grid_metrics("a.laz", cell_size=cell_size, metrics="h_mean,n", **settings)


def run(predictors='lidar.files = "a.laz"', model='model = "model.json"', cell=16, radius=9):
    Path("survey.toml").write_text(SURVEY.format(**locals()))
    return sv.run("survey.toml", workers=1)


def test_the_same_settings_pass_in_silence(model):
    assert model.predict(on_plots(9.5, drop_classes=[18, 7])).notna().all()
    cells = on_cells(20, out="cells.tif")
    np.testing.assert_allclose(model.predict("cells.tif"), model.predict(cells))
    assert model.predict("cells.tif").rio.bounds() == cells.rio.bounds()


@pytest.mark.parametrize(
    ("make", "settings", "said"),
    [
        (on_plots, {"min_height": 5}, "`min_height` is 5 m, not 1.3 m"),
        (on_plots, {"drop_classes": "none"}, "`drop_classes` is none, not auto"),
        (on_plots, {"radius": 6}, "plots are 113 m², not about 254 m²"),
        (on_cells, {"remove_noise": True}, "`remove_noise` is True, not False"),
        (on_cells, {"cell_size": 25, "out": "cells.tif"}, "cells are 625 m², not about 254 m²"),
        (lambda: on_cells(min_height=2)["h_mean"], {}, "`min_height` is 2 m"),
    ],
)
def test_each_other_setting_is_named(model, make, settings, said):
    metrics = make(**settings)
    with pytest.warns(sv.SylvestWarning, match=said):
        model.predict(metrics)


@pytest.mark.parametrize("options", [("--plots", "plots.csv", "--radius", 9), ("--cell-size", 16)])
def test_the_commands_files_carry_their_settings(model, command, options):
    out = "other.gpkg" if "--plots" in options else "other.tif"
    assert command("metrics", "a.laz", *options, "--min-height", 5, "--out", out).status == 0
    with pytest.warns(sv.SylvestWarning, match=f"{out}: .* is 5 m, not 1.3 m"):
        model.predict(out)


@pytest.mark.slow
def test_runs_keep_and_compare_the_settings(model):
    on_cells(min_height=5, out="other.tif")
    said = "`min_height` is 5 m, not 1.3 m"
    with pytest.warns(sv.SylvestWarning, match=said):
        run('rasters.h_mean = { file = "other.tif", band = "h_mean" }')
    with pytest.warns(sv.SylvestWarning, match=said):
        sv.estimate("other.tif", on_plots(), model, boundary="boundary.gpkg")
    run('lidar = { files = "a.laz", min_height = 5 }', 'formula = "agb ~ h_mean"')
    with pytest.warns(sv.SylvestWarning, match=said):
        model.predict("results/metrics.tif")
    Path("results/biomass_model.json").replace("model.json")
    with pytest.warns(sv.SylvestWarning, match=r"is 1.3 m, not 5 m; the cells are 400 m², not about 256 m²"):
        run(cell=20)


def test_format_2_still_opens():
    model = sv.load_model(Path(__file__).parents[1] / "formats" / "model-2.json")
    assert model.predict(pd.DataFrame({"h_mean": [10]}))[0] == pytest.approx(32)
    assert (model.metric_settings.min_height, model.metric_settings.drop_classes) == (2, (7, 18, 65))


def test_a_survey_takes_the_further_metrics_but_for_aspect(model):
    found = run(model='formula = "agb ~ pad_2to7.5 + i_p50_first"')
    expected = sv.plot_metrics("a.laz", "plots.csv", radius=9, metrics="pad_2to7.5,i_p50_first")
    np.testing.assert_array_equal(found.plots[expected.columns[-2:]], expected.iloc[:, -2:])
    with pytest.raises(sv.InputError, match="Use terrain_eastness"):
        run(model='formula = "agb ~ terrain_aspect"')


def test_first_phase_points_keep_their_own_column_of_a_further_metrics_name(model):
    PLOTS.assign(pai=STEPS % 5, agb=PLOTS.agb.where(STEPS < 9)).to_csv("plots.csv", index=False)
    survey = SURVEY.format(
        cell=16, radius="9, two_phase = true", predictors='lidar.files = "a.laz"', model=""
    )
    Path("survey.toml").write_text(survey.rstrip() + 'formula = "agb ~ pai"')
    with recorded_warnings():
        assert list(sv.run("survey.toml", workers=1).plots.pai) == list(STEPS % 5)
