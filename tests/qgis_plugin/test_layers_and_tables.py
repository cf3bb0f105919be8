"""A survey from layers, and the tools that take tables, against the library on the same data."""

import json
import tomllib
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import typer

import sylvest as sv
from sylvest.cli.main import build_app
from sylvest.io.vectors import write_layers
from tests.qgis_plugin.headless import in_qgis
from tests.qgis_plugin.test_plugin import unzip_plugin
from tests.workflow.national import fia_state, test_gedi
from tests.workflow.small_survey import UTM, write_raster, write_small_survey

pytestmark = pytest.mark.qgis

FIELD = 'Våt "masse"'
TABLES = {
    "trees": "plot_id;art;dbh\n1;Picea abies;31,5\n1;Picea abies;12\n2;Picea abies;20\n",
    "means": "zone,cells,x\n0,100,600400\n1,200,600500\n2,300,600600\n",
    "classes": "class,area_ha\na,70\nb,30\n",
    "reference": "map,seen\n" + "a,a\n" * 8 + "a,b\n" * 2 + "b,b\n" * 9 + "b,a\n",
    "activity": "period,from,to,area_ha,se\nT1,forest,field,100,10\n",
    "stocks": "land_use,pool,value,se\nforest,agb,60,5\nfield,agb,0,0\n",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    (folder := tmp_path_factory.mktemp("layers") / "skog ø [1]").mkdir()
    write_small_survey(folder)
    write_raster(folder / "2 bands.tif", np.random.default_rng(0).random((2, 50, 50)), names=["HV pol", None])
    plots = pd.read_csv(folder / "plots.csv").assign(zone=np.arange(30) % 3)
    plots.to_csv(folder / "zoned.csv", index=False)
    points = gpd.GeoDataFrame(plots, geometry=gpd.points_from_xy(plots.x, plots.y), crs=UTM)
    layers = {name: gpd.read_file(folder / f"{name}.gpkg") for name in ("cover", "boundary")}
    write_layers(folder / "all.gpkg", layers | {"my plots": points.rename(columns={"agb": FIELD})})
    drawn = points.assign(probability=0.01 * (1 + points["zone"]), weight=0)
    drawn.to_file(folder / "drawn.gpkg")
    for name, text in TABLES.items():
        (folder / f"{name}.csv").write_text(text)
    random = np.random.default_rng(0)
    fia_state.write_state(folder / "fia", fia_state.sample_state(random))
    for orbit in (1, 2, 3):
        test_gedi.write_granule(folder / f"{orbit}.h5", test_gedi.shots_of(random, orbit))
    test_gedi.HALVES.to_file(folder / "halves.gpkg")
    return folder


@pytest.fixture(scope="module")
def done(folder):
    area, cover, plots = (f"{folder}/all.gpkg|layername={name}" for name in ("boundary", "cover", "my plots"))
    survey = {"BOUNDARY": area, "PLOTS": plots, "FIELD": FIELD, "RADIUS": "10"}
    whole = survey | {
        "RASTERS": [folder / "height.tif"],
        "STRATA": cover,
        "STRATA_FIELD": "class",
        "CELL_SIZE": 20,
    }
    whole |= {"DOMAINS": f"{cover}|subset=\"class\" = 'pine'", "DOMAINS_FIELD": "class", "STANDS": cover}
    of_zones = {"INPUT": folder / "zoned.csv", "FORMULA": "agb ~ x", "DOMAIN": "zone"}
    jobs = {
        "whole": ("survey", whole, {"in_memory": "STRATA"}),
        "selected": (
            "survey",
            survey | {"RASTERS": [folder / "2 bands.tif"]},
            {"select": ["PLOTS", "zone < 2"]},
        ),
        "edited": ("survey", survey, {"delete": ["PLOTS", "zone = 0"]}),
        "drawn": (
            "survey",
            survey | {"PLOTS": folder / "drawn.gpkg", "FIELD": "agb"},
            {"in_memory": "PLOTS"},
        ),
        "nothing": ("survey", survey | {"FIELD": None}, {}),
        "trees": (
            "trees",
            {"INPUT": folder / "trees.csv", "PLOTS": plots, "RADIUS": "10", "SPECIES": "art"}
            | {"EQUATION": "forrester2017\n\nthick=dbh > 15"},
            {},
        ),
        "phases": ("phases", of_zones | {"FORMULA": "agb ~ 1", "CONFIDENCE": 0.9}, {}),
        "small": ("smallareas", of_zones | {"MEANS": folder / "means.csv"}, {}),
        "areas": (
            "areas",
            {"INPUT": folder / "classes.csv", "REFERENCE": folder / "reference.csv"}
            | {"OBSERVED": "seen", "MAPPED": "map"},
            {},
        ),
        "emissions": (
            "emissions",
            {"INPUT": folder / "activity.csv", "STOCKS": [folder / "stocks.csv"], "CARBON_FRACTION": 1},
            {},
        ),
        "fia": ("fia", {"INPUT": folder / "fia", "EVALID": fia_state.EVALID, "UNITS": "us"}, {}),
        "gedi": ("gedi", {"INPUT": sorted(folder.glob("*.h5")), "BOUNDARY": folder / "halves.gpkg"}, {}),
    }
    jobs = {
        name: {
            "tool": tool,
            "parameters": own | {"OUTPUT": folder / "out" / (name + ".csv" * (tool != "survey"))},
            **how,
        }
        for name, (tool, own, how) in jobs.items()
    }
    (folder / "out").mkdir()
    jobs["check"] = {
        "tool": "check",
        "parameters": {"INPUT": folder / "out" / "selected" / "qgis_survey.toml"},
    }
    jobs["init"] = {"tool": "init", "parameters": {"INPUT": folder}}
    script = Path(__file__).with_name("use_tools.py")
    return in_qgis(script, folder.parent, unzip_plugin(folder.parent), json.dumps(jobs, default=str))


def table(job, output="OUTPUT"):
    assert "error" not in job, job
    return pd.read_csv(job["outputs"][output])


def test_layers_give_the_numbers_of_a_survey_file(folder, done):
    found, expected = (
        each.query("domain == 'all'")[["mean", "se_mean"]].to_numpy()
        for each in (table(done["whole"], "ESTIMATES"), sv.run(folder).table)
    )
    np.testing.assert_allclose(found, expected)
    domains = " ".join(table(done["whole"], "ESTIMATES")["domain"])
    assert ("pine" in domains, "birch" in domains) == (True, False)
    assert len(pd.read_csv(folder / "out" / "whole" / "stands.csv")) == 2


@pytest.mark.parametrize(("job", "kept"), [("selected", "zone < 2"), ("edited", "zone > 0")])
def test_a_selection_and_unsaved_edits_count(folder, done, job, kept):
    field = table(done[job], "ESTIMATES").query("estimator == 'field'")
    assert field["mean"].item() == pytest.approx(pd.read_csv(folder / "zoned.csv").query(kept)["agb"].mean())


def test_a_copy_of_a_drawn_sample_keeps_its_probabilities(folder, done):
    plots = pd.read_csv(folder / "zoned.csv")[:3]
    field = table(done["drawn"], "ESTIMATES").query("estimator == 'field'")
    assert field["mean"].item() == pytest.approx(np.average(plots["agb"], weights=1 / (1 + plots["zone"])))
    assert "loses the rest of its design" in done["drawn"]["log"]


def test_the_survey_file_outlives_qgis(folder, done):
    survey = tomllib.loads((folder / "out" / "selected" / "qgis_survey.toml").read_text(encoding="utf-8"))
    assert survey["plots"]["file"].startswith("qgis_layers/plots.gpkg")
    assert (list(survey["rasters"]), survey["area"]["cell_area"]) == (["HV_pol", "v2_bands_2"], 314)
    assert "error" not in done["check"], done["check"]


def test_failures_give_their_cause(done):
    assert "Choose the field value" in done["nothing"]["error"]
    assert "exists already" in done["init"]["error"]


def test_tables_give_the_librarys_numbers(folder, done):
    zoned = folder / "zoned.csv"
    expected = {
        "phases": sv.estimate_phases(zoned, "agb ~ 1", domains=["zone"], confidence=0.9),
        "small": sv.estimate_small_areas(zoned, "agb ~ x", domain="zone", means=folder / "means.csv"),
        "areas": sv.estimate_areas(
            folder / "classes.csv", folder / "reference.csv", observed="seen", mapped="map"
        ),
        "emissions": sv.estimate_emissions(folder / "activity.csv", folder / "stocks.csv", carbon_fraction=1),
        "fia": sv.estimate_fia(folder / "fia", fia_state.EVALID, units="us"),
        "gedi": sv.estimate_gedi(sorted(folder.glob("*.h5")), folder / "halves.gpkg"),
    }
    for name, result in expected.items():
        np.testing.assert_allclose(table(done[name])["ci_high"], result.table["ci_high"], err_msg=name)
    assert table(done["trees"])["thick"][:3].tolist() == pytest.approx([100 / np.pi, 100 / np.pi, 0])


def test_each_parameter_is_an_option_and_each_command_has_a_tool(done):
    def commands(group, above=""):
        for name, each in group.commands.items():
            if hasattr(each, "commands"):
                yield from commands(each, f"{name} ")
            else:
                yield above + name, {flag for own in each.params for flag in own.opts}

    flags = dict(commands(typer.main.get_command(build_app())))
    tools = {name: each for name, each in done["tools"].items() if name != "survey"}
    for name, (command, options) in tools.items():
        assert {f"--{each.lower().replace('_', '-')}" for each in options} <= flags[command], name
    assert flags.keys() - {command for command, _ in tools.values()} == {
        "demo",
        "equations",
        "simulate",
        "strategies",
    }
