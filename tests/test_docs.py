"""The manual's examples run, and its survey files parse."""

import re
import shutil
import tomllib
from pathlib import Path

import pytest

import sylvest as sv
from sylvest.simulation.demo.files import write_demo

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    )


def pages_with(language):
    return pytest.mark.parametrize(
        "page", [page for page in PAGES if blocks(page, language)], ids=lambda page: page.name
    )


@pytest.fixture(scope="module")
def demo_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    write_demo(folder, size=0.4)
    sv.run(folder / "survey.toml")
    return folder


@pytest.mark.slow
@pages_with("python")
def test_examples_run(page, demo_folder, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(demo_folder, tmp_path / "demo"))
    names = {}
    for number, block in enumerate(blocks(page, "python"), 1):
        exec(compile(block, f"{page.name}, example {number}", "exec"), names)


@pages_with("toml")
def test_survey_examples_are_valid(page):
    least = {
        "area": {"boundary": "area.gpkg", "cell_size": 16},
        "lidar": {"files": "laz"},
        "plots": {"file": "plots.csv"},
        "variables": {"biomass": {"formula": "agb"}},
    }
    for block in blocks(page, "toml"):
        given = tomllib.loads(block)
        sv.Survey.checked(given | {key: least[key] | given.get(key, {}) for key in least}, page.name)
