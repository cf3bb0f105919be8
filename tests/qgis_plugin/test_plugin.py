import configparser
import json
import os
import runpy
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import geopandas as gpd
import pytest
import rasterio

import sylvest as sv
from sylvest.simulation.demo.files import write_demo
from tests.qgis_plugin.headless import in_qgis, qgis_program

# Stands in for a command that is half done, and then says nothing for longer than the test may take.
STALLING = """#!{python}
import os, pathlib, sys, time
try:
    pathlib.Path(sys.argv[0] + ".pid").write_text(str(os.getpid()))
    print("Read 1,000 of 2,000 points", file=sys.stderr, flush=True)
    time.sleep(900)
except KeyboardInterrupt:
    sys.exit(1)
"""

WITHOUT_QGIS = """
import sys, unittest.mock
core = unittest.mock.MagicMock(QgsProcessingAlgorithm=object, QgsProcessingProvider=object)
sys.modules.update(dict.fromkeys(["qgis.core", "processing.core.ProcessingConfig"], core))
import sylvest_processing
sylvest_processing.classFactory(None).initGui()
assert all(tool().parameters() for tool in sylvest_processing.provider._TOOLS)
"""


def unzip_plugin(folder):
    built = runpy.run_path(Path(__file__).parents[2] / "qgis_plugin" / "build.py")["build"](folder)
    plugins = folder / "qgis" / "profiles" / "default" / "python" / "plugins"
    with zipfile.ZipFile(built) as archive:
        archive.extractall(plugins)
    return plugins


def test_the_zip_has_one_folder_and_the_packages_version(tmp_path):
    (plugin,) = unzip_plugin(tmp_path).iterdir()
    metadata = configparser.ConfigParser()
    metadata.read(plugin / "metadata.txt")
    assert metadata["general"]["version"] == sv.__version__
    assert metadata["general"]["qgisMaximumVersion"] == "4.99"
    assert (plugin / "__init__.py").is_file()


def test_it_loads_in_the_python_of_older_qgis_builds(tmp_path):
    candidates = [shutil.which("python3.9"), *Path.home().glob(".pyenv/versions/3.9.*/bin/python")]
    working = [
        each
        for each in candidates
        if each and not subprocess.run([each, "-V"], capture_output=True).returncode
    ]
    if not working:
        pytest.skip("There is no Python 3.9")
    done = subprocess.run(
        [working[0], "-c", WITHOUT_QGIS], cwd=unzip_plugin(tmp_path), capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plugin") / "skog ø; $(true) & b"
    write_demo(folder, size=0.25, n_plots=60)
    return folder


@pytest.fixture(scope="module")
def done(demo):
    """Every job, in one QGIS."""
    stalling = demo.parent / "stalling"
    stalling.write_text(STALLING.format(python=sys.executable))
    stalling.chmod(0o755)
    tallies = {name.upper(): demo / "out" / f"tally_{name}.csv" for name in ("plots", "strata")}
    tallies["TALLY"] = demo / "out" / "tally.csv"
    area, survey = demo / "boundary.gpkg", {"INPUT": demo / "survey.toml", "OUTPUT": demo / "out"}
    drawn = {"INPUT": area, "N": 15, "SEED": 0, "DESIGN": "stratified", "OUTPUT": demo / "drawn.gpkg"}
    drawn |= {"STRATA": demo / "cover.gpkg", "STRATA_FIELD": "class"}
    cells = {"FOLDER": demo / "laz", "CELL_SIZE": 20, "METRICS": "cover,h_p90", "OUTPUT": demo / "cells.tif"}
    plots = {"INPUT": sorted((demo / "laz").iterdir()), "PLOTS": demo / "drawn.gpkg", "RADIUS": "9"}
    strips = {"INPUT": area, "N": 3, "WIDTH": 40, "AZIMUTH": 30, "OUTPUT": demo / "fly.gpkg"}
    spread = {"INPUT": area, "N": 8, "RASTER": [demo / "cells.tif"], "OUTPUT": demo / "spread.gpkg"}
    applied = {"MODEL": demo / "out" / "biomass_model.json", "INPUT": [demo / "out" / "metrics.tif"]}
    tile = {"INPUT": [min((demo / "laz").iterdir())]}
    jobs = {
        "sample": {"tool": "sample", "parameters": drawn},
        "again": {"tool": "sample", "parameters": drawn},
        "strips": {"tool": "samplestrips", "parameters": strips},
        "cells": {"tool": "metrics", "parameters": cells},
        "canopy": {"tool": "surface", "parameters": tile | {"CELL_SIZE": 2, "OUTPUT": demo / "canopy.tif"}},
        "tops": {"tool": "tops", "parameters": {"CANOPY": demo / "canopy.tif", "OUTPUT": demo / "tops.gpkg"}},
        "points": {"tool": "points", "parameters": tile | {"OUTPUT": demo / "normalised"}},
        "spread": {"tool": "sample", "parameters": spread},
        "plots": {
            "tool": "plotmetrics",
            "parameters": plots | {"OUTPUT": demo / "p.gpkg"},
            "in_memory": "PLOTS",
        },
        "inspect": {"tool": "inspect", "parameters": {"FOLDER": demo / "laz", "OUTPUT": demo / "files.gpkg"}},
        "run": {"tool": "run", "parameters": survey},
        "map": {"tool": "predict", "parameters": applied | {"OUTPUT": demo / "agb.tif"}},
        "stands": {
            "tool": "predictstands",
            "parameters": applied | {"STANDS": demo / "cover.gpkg", "OUTPUT": demo / "stands.gpkg"},
        },
        "tallies": {
            "tool": "strips",
            "parameters": tallies | {"VARIABLE": "biomass", "OUTPUT": demo / "t.csv"},
        },
        "missing": {"tool": "run", "parameters": survey, "command": demo / "plots.csv"},
        "cancel": {"tool": "run", "parameters": survey, "command": stalling, "cancel": True},
    }
    script = Path(__file__).with_name("use_tools.py")
    return in_qgis(script, demo.parent, unzip_plugin(demo.parent), json.dumps(jobs, default=str))


@pytest.mark.qgis
def test_samples_are_those_of_the_library(demo, done):
    options = {"design": "stratified", "strata": demo / "cover.gpkg", "strata_field": "class", "seed": 0}
    expected = sv.sample(demo / "boundary.gpkg", 15, **options).layer
    assert sv.load_sample(done["sample"]["outputs"]["OUTPUT"]).layer.geometry.equals(expected.geometry)
    design = sv.load_sample(done["strips"]["outputs"]["OUTPUT"]).design
    assert (design.n, design.width, design.azimuth) == (3, 40, 30)
    assert len(sv.load_sample(done["spread"]["outputs"]["OUTPUT"]).design.spread) > 2


@pytest.mark.qgis
def test_metrics_of_cells_and_of_a_layer_in_memory(done):
    with rasterio.open(done["cells"]["outputs"]["OUTPUT"]) as raster:
        assert (raster.descriptions, raster.res) == (("cover", "h_p90"), (20, 20))
    plots = gpd.read_file(done["plots"]["outputs"]["OUTPUT"])
    assert len(plots) == 3
    assert {"plot_id", "h_p90"} <= set(plots)


@pytest.mark.qgis
def test_a_delivery_gives_footprints_and_density(done):
    assert all(Path(done["inspect"]["outputs"][name]).is_file() for name in ("OUTPUT", "DENSITY"))


@pytest.mark.qgis
def test_a_canopy_its_tops_and_points_are_those_of_the_library(demo, done):
    tile = min((demo / "laz").iterdir())
    expected = sv.tree_tops(sv.canopy_raster(tile, cell_size=2, pit_free=True))
    assert list(gpd.read_file(done["tops"]["outputs"]["OUTPUT"])["height"]) == list(expected["height"])
    (written,) = Path(done["points"]["outputs"]["OUTPUT"]).iterdir()
    assert written.read_bytes() == sv.write_points(tile, demo / "expected")[0].read_bytes()


@pytest.mark.qgis
def test_a_run_gives_its_report_and_project(done):
    assert all(Path(done["run"]["outputs"][name]).is_file() for name in ("REPORT", "PROJECT", "ESTIMATES"))
    assert "poststratified" in done["run"]["log"]
    assert "poststratified" in Path(done["tallies"]["outputs"]["OUTPUT"]).read_text()


@pytest.mark.qgis
def test_a_runs_model_gives_a_map_and_stands(demo, done):
    assert all(Path(done["map"]["outputs"][name]).is_file() for name in ("OUTPUT", "ERROR", "OUTSIDE_RANGE"))
    assert "No plots were used" in done["map"]["log"]
    assert gpd.read_file(done["stands"]["outputs"]["OUTPUT"])["agb"].notna().any()


@pytest.mark.qgis
def test_a_failure_gives_its_cause(done):
    assert "may hold field work" in done["again"]["error"]
    assert "Providers > sylvest" in done["missing"]["error"]


@pytest.mark.qgis
def test_progress_is_shown_and_cancelling_ends_the_command(demo, done):
    assert done["cancel"]["progress"] == [50]
    assert "Cancelled" in done["cancel"]["error"]
    with pytest.raises(ProcessLookupError):
        os.kill(int((demo.parent / "stalling.pid").read_text()), 0)


@pytest.mark.qgis
def test_qgis_finds_the_plugin_and_its_tools(tmp_path):
    unzip_plugin(tmp_path)
    qgis_program("qgis_process", tmp_path, "plugins", "enable", "sylvest_processing")
    listed = qgis_program("qgis_process", tmp_path, "list")
    assert all(f"sylvest:{tool}" in listed for tool in ("metrics", "sample", "run", "predict"))
