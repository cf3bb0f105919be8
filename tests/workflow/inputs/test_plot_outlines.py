"""Polygon plots and partly covered plots, in a run."""

import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import sylvest as sv
from sylvest.workflow.config.survey_file import SurveyFile
from sylvest.workflow.inputs.opening import load_inputs
from tests.lidar import clouds
from tests.workflow.small_survey import SURVEY, UTM, X, Y, write_raster, write_small_survey

TREES = '[plots.trees]\nfile = "trees.csv"\nequations.stems = "1"\n'


@pytest.fixture
def folder(tmp_path):
    """Transects along the pixels' rows, five to seven pixels long. The first lies a fifth in pine."""
    write_small_survey(tmp_path)
    rows = np.arange(12)
    write_raster(tmp_path / "height.tif", np.broadcast_to(np.arange(50.0) ** 2, (1, 50, 50)))
    west, length = np.array([24, *range(1, 44, 4)]), 5 + rows % 3
    south = Y + 60 * rows + 45
    shapes = shapely.box(X + 20 * west, south, X + 20 * (west + length), south + 5)
    columns = {"plot_id": rows, "west": west, "pixels": length, "agb": west**2 + rows}
    gpd.GeoDataFrame(columns, geometry=shapes, crs=UTM).to_crs(4326).to_file(tmp_path / "plots.gpkg")
    pd.DataFrame({"plot_id": rows, "dbh": 30}).to_csv(tmp_path / "trees.csv", index=False)
    (tmp_path / "survey.toml").write_text(SURVEY.replace('"plots.csv"\nradius = 10', '"plots.gpkg"') + TREES)
    (tmp_path / "plots.csv").unlink()
    return tmp_path


def run(folder):
    sv.run(folder / "survey.toml", out=folder / "out")
    return gpd.read_file(next((folder / "out").glob("*.gpkg")), layer="plots")


def test_rasters_and_trees_take_each_plots_polygon(folder):
    plots = run(folder)
    means = [np.mean(np.arange(plot.west, plot.west + plot.pixels) ** 2) for plot in plots.itertuples()]
    np.testing.assert_allclose(plots["height"], means, rtol=1e-5)
    np.testing.assert_allclose(plots["stems"], 10_000 / (100 * plots["pixels"]), rtol=1e-5)
    assert "polygons, with a median area of 600 m²" in (folder / "out/report.html").read_text("utf-8")


def test_a_polygon_counts_in_each_zone_that_it_reaches(folder):
    inputs = load_inputs(SurveyFile.read(folder / "survey.toml"))
    shares = inputs.sample.rows(inputs.frame).query("plot == 0").set_index("stratum")["share"]
    assert shares.to_dict() == pytest.approx({"pine": 0.2, "birch": 0.8}, abs=1e-5)


def test_a_distance_from_the_centre_is_refused_for_polygons(folder):
    with (folder / "survey.toml").open("a") as file:
        file.write('distance = "dbh / 10"\n')
    with pytest.raises(sv.InputError, match="are for circular plots"):
        run(folder)


def test_init_guesses_no_radius_for_polygons(folder, command):
    (folder / "survey.toml").unlink()
    clouds.write(folder / "a.laz", clouds.forest(100))
    command("init", folder)
    draft = (folder / "survey.toml").read_text("utf-8")
    assert "radius =" not in draft
    assert "cell_area = 600" in draft


def test_a_run_takes_the_echoes_in_each_polygon_and_names_a_plot_at_the_edge(tmp_path):
    points = clouds.forest(16_000)
    clouds.write(tmp_path / "a.laz", points)
    west = clouds.WEST + np.array([5, 40, 5, 40, 5, 40, 5, 75]) + 0.005
    south = clouds.SOUTH + 9 * np.arange(8) + 2.005
    shapes = shapely.box(west, south, west + 40, south + 6)
    columns = {"plot_id": list("abcdefgh"), "agb": 50 + np.arange(8)}
    gpd.GeoDataFrame(columns, geometry=shapes, crs=UTM).to_file(tmp_path / "plots.gpkg")
    (tmp_path / "survey.toml").write_text(
        '[area]\ncell_size = 15\n[lidar]\nfiles = "a.laz"\n[plots]\nfile = "plots.gpkg"\n'
        '[variables.biomass]\nformula = "agb ~ cover"\n'
    )
    with pytest.warns(sv.SylvestWarning, match=r"only part of 1 of 8 plots: 'h' \(about 6\d%"):
        plots = run(tmp_path)
    assert (
        plots["n"].tolist() == shapely.contains_xy(shapes[:, None], points.x, points.y).sum(axis=1).tolist()
    )
    assert "only part of 1 of 8" in str(json.loads((tmp_path / "out/run.json").read_bytes())["warnings"])


def test_a_code_among_the_radii_is_named(tmp_path):
    write_small_survey(tmp_path)
    pd.read_csv(tmp_path / "plots.csv").assign(r=[999] + [10] * 29).to_csv(
        tmp_path / "plots.csv", index=False
    )
    (tmp_path / "survey.toml").write_text(SURVEY.replace("radius = 10", 'radius = "r"'))
    with pytest.warns(sv.SylvestWarning, match=r"1 of 30 plots \(first: 999 in row 1"):
        load_inputs(SurveyFile.read(tmp_path / "survey.toml"))
