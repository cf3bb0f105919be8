"""The manual's examples run, its survey files parse, and its glossary is the report's."""

import re
import shutil
import tomllib
from pathlib import Path

import pytest

import sylvest as sv
from docs.scripts.examples import ROUTES
from docs.scripts.pictures import draw, with_glossary
from sylvest.simulation.demo.files import write_demo

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
HOW_TO = [page for page in PAGES if page.parent.name == "how-to"]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    )


def pages_with(language, pages=PAGES):
    return pytest.mark.parametrize(
        "page",
        [page for page in pages if blocks(page, language)],
        ids=lambda page: page.relative_to(ROOT).as_posix(),
    )


@pytest.fixture(scope="module")
def demo_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    write_demo(folder, size=0.4)
    sv.run(folder / "survey.toml")
    return folder


@pytest.mark.slow
@pages_with("python", [page for page in PAGES if page not in HOW_TO])
def test_examples_run(page, demo_folder, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(demo_folder, tmp_path / "demo"))
    names = {}
    for number, block in enumerate(blocks(page, "python"), 1):
        exec(compile(block, f"{page.name}, example {number}", "exec"), names)


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
def test_how_to_pages_print_what_they_quote_and_give_their_pictures(route, tmp_path):
    draw(route, tmp_path, tmp_path)
    drawn = {picture.name for picture in tmp_path.glob("*.png")}
    assert (
        {f"{page}.png" for page in ROUTES[route]}
        <= drawn
        <= {each.name for each in ROOT.glob("docs/images/*")}
    )


def test_every_how_to_page_is_followed():
    assert sorted(page for route in ROUTES.values() for page in route) == [page.stem for page in HOW_TO]


def test_the_manual_has_the_reports_glossary():
    page = (ROOT / "docs" / "concepts" / "index.md").read_text(encoding="utf-8")
    assert page == with_glossary(page), "Run `python -m docs.scripts.pictures`."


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
