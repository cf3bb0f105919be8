import shutil
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import pytest

from tests.qgis_plugin.headless import in_qgis
from tests.report import runs
from tests.workflow.surveys import NORTH, WEST, County

SCRIPT = Path(__file__).with_name("open_project.py")


def test_every_source_is_a_file_beside_the_project(awkward_names):
    with zipfile.ZipFile(awkward_names / "survey.qgz") as archive:
        project = ElementTree.fromstring(archive.read("survey.qgs"))
    files = {each.text.split("|")[0] for each in project.iter("datasource")}
    assert files == {f"./{file.name}" for file in awkward_names.iterdir() if file.suffix in (".tif", ".gpkg")}
    assert {each.get("value") for each in project.iter("category")} == set(runs.STRATA)


def opened(folder, tmp_path):
    """From another place than where it was written."""
    project = in_qgis(SCRIPT, tmp_path, shutil.copytree(folder, tmp_path / "moved ø") / "survey.qgz")
    for name, layer in project["layers"].items():
        assert layer["valid"], name
        assert "moved ø" in layer["source"]
        assert layer.get("without_symbol", 0) == 0, name
        assert layer["renderer"] is None or layer["painted"] > 0, name
    return project


@pytest.mark.qgis
def test_the_project_opens_on_the_area_with_every_layer_styled(strip_survey, tmp_path):
    project = opened(strip_survey, tmp_path)
    assert project["crs"] == "EPSG:25832"
    assert project["extent"] == pytest.approx([WEST - 48, NORTH - 1248, WEST + 1248, NORTH + 48])
    renderers = {name: layer["renderer"] for name, layer in project["layers"].items()}
    assert (
        renderers.items()
        >= {
            "Plots": "categorizedSymbol",
            "Strips": "singleSymbol",
            "Strata": "categorizedSymbol",
            "biomass (Mg/ha) by town": "graduatedSymbol",
            "biomass (Mg/ha)": "singlebandpseudocolor",
            "biomass: outside the plots' range": "paletted",
            "estimates": None,
        }.items()
    )
    assert [name for name, renderer in renderers.items() if renderer in (None, "singlebandgray")] == [
        "estimates"
    ]
    assert sorted(project["labels"]) == ["East", "West"]


@pytest.mark.qgis
def test_names_are_not_expressions(awkward_names, tmp_path):
    project = opened(awkward_names, tmp_path)
    assert sorted(project["labels"]) == sorted(runs.TOWNS)
    assert (
        project["layers"][f"{runs.VARIABLE} ({runs.UNIT}) by {runs.LAYER}"]["renderer"] == "graduatedSymbol"
    )


@pytest.mark.qgis
def test_a_survey_of_two_dates(tmp_path):
    (tmp_path / "survey").mkdir()
    layers = opened(runs.two_dates(County(tmp_path / "survey")), tmp_path)["layers"]
    assert layers["change_class"]["renderer"] == "paletted"
    assert layers["biomass_change (Mg/ha)"]["renderer"] == "singlebandpseudocolor"
