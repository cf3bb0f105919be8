import sqlite3
from contextlib import closing
from pathlib import Path
from xml.etree import ElementTree

import geopandas as gpd
import numpy as np
import pytest

from sylvest.errors import InputError, SylvestWarning
from sylvest.frame.tracts import Tract
from sylvest.sampling.plots import sample
from sylvest.sampling.saved.sample import load_sample
from sylvest.sampling.saved.stored import stored_design
from sylvest.sampling.strips import sample_strips

FORMAT_1 = Path(__file__).parents[2] / "formats" / "sample-1.gpkg"


def edit(path, statement):
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(statement)


@pytest.fixture
def saved(forest, tmp_path):
    tract = Tract.ell(3, spacing=40)
    drawn = sample(forest, 8, design="scps", strata="kind", tract=tract, radius=9, candidates=200, seed=1)
    drawn.save(tmp_path / "sample.gpkg")
    return drawn, tmp_path / "sample.gpkg"


def test_a_sample_comes_back_as_it_was(saved):
    drawn, path = saved
    loaded = load_sample(path)
    assert repr(loaded) == repr(drawn) and loaded.design.tract == drawn.design.tract
    assert loaded.layer.equals(drawn.layer) and loaded.design.units.equals(drawn.design.units)
    assert (loaded.frame["random_number"] == drawn.frame["random_number"]).all()
    assert loaded.design.area.equals(drawn.design.area) and list(loaded.design.strata) == ["birch", "pine"]


def test_the_design_survives_editing_the_layer(saved):
    drawn, path = saved
    edited = drawn.layer.drop(columns=["weight", "cluster"]).assign(agb=1.0, probability=7).iloc[:0:-1]
    edited.to_crs(4326).to_file(path, layer="plots")
    with pytest.warns(SylvestWarning, match=f"1 of the {len(drawn.layer)} plots drawn are missing"):
        rows = stored_design(path).rows(edited["plot_id"].str.lower())
    assert rows.equals(drawn.design.units.iloc[:0:-1].reset_index(drop=True))
    with pytest.raises(InputError, match="'extra' were not drawn"):
        stored_design(path).rows(["extra"])


def test_other_files_and_layers_have_no_design(saved, forest, tmp_path):
    forest.to_file(tmp_path / "forest.gpkg")
    forest.to_file(saved[1], layer="forest")
    for source in (tmp_path / "forest.gpkg", "plots.csv", forest, f"{saved[1]}|layername=forest"):
        assert stored_design(source) is None


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("UPDATE sylvest_design SET value = '3' WHERE key = 'format'", "format 3.*Upgrade"),
        ("DELETE FROM sylvest_design WHERE key = 'area'", "damaged"),
        ("UPDATE sylvest_units SET probability = NULL", "damaged"),
        ('DELETE FROM sylvest_frame WHERE "order" = 3', "damaged"),
    ],
)
def test_newer_and_damaged_files_are_refused(saved, statement, message):
    edit(saved[1], statement)
    with pytest.raises(InputError, match=message):
        load_sample(saved[1])


def test_format_1_still_opens_and_coordinates(forest):
    earlier = load_sample(FORMAT_1)
    assert (earlier.design.method, earlier.design.n, earlier.design.radius) == ("scps", 4, 9)
    assert sample(forest, previous=FORMAT_1, strata="kind").layer.equals(earlier.layer)


def test_format_2_goes_on_in_groups_and_only_such_a_series_has_it(saved, tmp_path):
    earlier = load_sample(FORMAT_1.with_name("sample-2.gpkg"))
    again = sample(earlier.frame[["x", "y"]], crs=earlier.design.crs, previous=earlier)
    assert again.frame["selected"].equals(earlier.frame["selected"])
    again.save(tmp_path / "again.gpkg")
    for path, version in [(saved[1], "1"), (tmp_path / "again.gpkg", "2")]:
        assert gpd.read_file(path, layer="sylvest_design").set_index("key")["value"]["format"] == version


def test_saving_does_not_replace_field_work(saved):
    drawn, path = saved
    before = path.read_bytes()
    with pytest.raises(InputError, match="may hold field work"):
        drawn.save(path)
    assert path.read_bytes() == before


def test_gpx_has_each_plot_in_degrees_and_names_stay_text(stands, tmp_path):
    stands["id"] = "<a&b>\x01" + stands["id"]
    drawn = sample(stands, 5, crs=25832, seed=1)
    drawn.save(tmp_path / "plots.gpx")
    waypoints = gpd.read_file(tmp_path / "plots.gpx", layer="waypoints").to_crs(25832)
    assert waypoints["name"].tolist() == drawn.layer["plot_id"].str.replace("\x01", " ").tolist()
    assert waypoints.distance(drawn.layer).max() < 0.01


def test_gpx_routes_run_along_the_middle_of_the_strips(forest, tmp_path):
    drawn = sample_strips(forest, 4, width=100, seed=1)
    drawn.save(tmp_path / "strips.gpx")
    routes = gpd.read_file(tmp_path / "strips.gpx", layer="routes").to_crs(25832)
    assert np.allclose(routes.bounds["minx"], drawn.layer.bounds["minx"] + 50, atol=0.01, rtol=0)
    assert np.allclose(routes.bounds["maxy"], drawn.layer.bounds["maxy"], atol=0.01, rtol=0)
    assert ElementTree.parse(tmp_path / "strips.gpx").getroot().get("version") == "1.1"


def test_a_table_without_coordinates(stands, tmp_path):
    drawn = sample(stands.drop(columns=["x", "y"]), 6, design="systematic", seed=1)
    drawn.save(tmp_path / "list.gpkg")
    assert load_sample(tmp_path / "list.gpkg").layer["plot_id"].equals(drawn.layer["plot_id"])
    assert drawn.design.plot_design.spread == ("spread_order",)
    with pytest.raises(InputError, match="GPX needs"):
        drawn.save(tmp_path / "list.gpx")


def test_plots_within_strips_are_refused_as_an_earlier_sample(forest):
    flown = sample_strips(forest, 4, width=100, seed=1)
    earlier = sample(flown, 8, design="scps", candidates=200, seed=1)
    with pytest.raises(InputError, match="drawn within strips"):
        sample(flown, previous=earlier)
