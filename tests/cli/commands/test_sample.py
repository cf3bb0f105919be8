"""`sylvest sample`, and a run of what it drew."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

from sylvest.sampling.saved.sample import load_sample
from tests.sampling.conftest import CRS, forest, height, stands  # noqa: F401

SURVEY = """
format = 1
[area]
boundary = "forest.gpkg"
cell_size = 20
[plots]
file = "plots.gpkg"
values = "measured.csv"
[variables.biomass]
formula = "agb"
"""


@pytest.fixture(autouse=True)
def folder(forest, height, stands, tmp_path, monkeypatch):  # noqa: F811
    monkeypatch.chdir(tmp_path)
    forest.to_file("forest.gpkg")
    stands.to_csv("stands.csv", index=False)
    (tmp_path / "height.tif").write_bytes(height.read_bytes())
    (tmp_path / "tract.csv").write_text("dx,dy\n0,0\n30,40\n")
    (tmp_path / "survey.toml").write_text(SURVEY)
    return tmp_path


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ("forest.gpkg -n 9 --raster h=height.tif --radius 9", "9 plots drawn by lpm; spread in x, y, h;"),
        ("forest.gpkg -n 4 --tract tract.csv --radius 9 --design random", "in 4 tracts drawn by random"),
        ("forest.gpkg -n 4 --tract square,4,50 --radius 9", "in 4 tracts drawn by lpm"),
        ("forest.gpkg --strata kind --allocation birch=3,pine=4 --design stratified", "7 plots"),
        ("height.tif -n 5 --design pps --size height", "5 plots drawn by pps"),
        (f"stands.csv -n 6 --spread volume,x --crs {CRS}", "spread in volume, x"),
        ("forest.gpkg -n 3 --width 100 --azimuth 90", "3 strips drawn by systematic from 10"),
    ],
)
def test_it_writes_a_geopackage_and_gpx(command, options, said):
    done = command("sample", *options.split(), "--seed", 1, "--out", "drawn.gpkg")
    assert (done.status, done.err) == (0, "") and said in done.out
    drawn = load_sample("drawn.gpkg")
    assert len(gpd.read_file("drawn.gpx", layer="routes" if "width" in options else "waypoints")) == len(
        drawn.layer
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("forest.gpkg -n 5 --out drawn.shp", "name a .gpkg"),
        ("forest.gpkg -n 5 --out forest.gpkg --overwrite", "input"),
        ("stands.csv -n 5 --out forest.gpkg", "may hold field work"),
        ("forest.gpkg -n 5 --width 100 --radius 9 --out drawn.gpkg", "is for plots"),
        ("forest.gpkg -n 50 --width 100 --out drawn.gpkg", "holds 10 strips"),
        ("forest.gpkg -n 5 --tract sqare,4,50 --radius 9 --out drawn.gpkg", "Did you mean 'square'"),
        ("forest.gpkg -n 5 --tract square --radius 9 --out drawn.gpkg", "square,12,500"),
        ("forest.gpkg --strata kind --allocation pine=many --out drawn.gpkg", "whole number"),
        ("forest.gpkg --design systematic --spacing 0.001 --out drawn.gpkg", "past the limit"),
        ("stands.csv -n 5 --width 100 --out drawn.gpkg", "strips need polygons"),
    ],
)
def test_bad_input_writes_nothing(command, folder, options, message):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    done = command("sample", *options.split())
    assert done.status == 2 and message in done.err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.slow
@pytest.mark.parametrize("design", ["stratified", "lpm"])
def test_a_run_uses_the_weights_and_the_variance_of_the_design(command, design):
    options = ["-n", 40, "--strata", "kind", "--allocation", "equal", "--design", design, "--seed", 1]
    command("sample", "forest.gpkg", *options, "--out", "plots.gpkg")
    plots = gpd.read_file("plots.gpkg", layer="plots")
    plots["agb"] = plots.geometry.y % 1000 + plots.geometry.x % 1000
    plots[["plot_id", "agb"]][::-1].to_csv("measured.csv", index=False)
    assert command("run", "survey.toml", "--out", "results").status == 0
    row = pd.read_csv("results/estimates.csv").query("recommended").iloc[0]
    strata, shares = plots.groupby("design_stratum")["agb"], np.array([10, 64]) / 74
    textbook = np.sqrt(shares**2 @ strata.var() / 20)
    assert (row["estimator"], row["mean"]) == ("field", pytest.approx(shares @ strata.mean()))
    ratio = row["se_mean"] / textbook
    assert ratio == pytest.approx(1, abs=0.03) if design == "stratified" else 0.1 < ratio < 0.6
