import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from sylvest.workflow.check import check_survey
from tests.workflow.small_survey import SURVEY, X, write_raster, write_small_survey


@pytest.fixture
def folder(tmp_path):
    return write_small_survey(tmp_path)


def rewrite(folder, *changes, more=""):
    text = SURVEY
    for old, new in changes:
        text = text.replace(old, new)
    (folder / "survey.toml").write_text(text + more)


def assert_lists(problems, *expected):
    assert len(problems) == len(expected), problems
    for words in expected:
        assert any(words in problem for problem in problems), (words, problems)


def test_a_sound_survey_passes_and_nothing_is_written(folder, command):
    before = sorted(folder.iterdir())
    done = command("check", folder / "survey.toml")
    assert (done.status, done.out, done.err) == (0, "No problems found.\n", "")
    assert sorted(folder.iterdir()) == before


@pytest.mark.parametrize("boundary", ["boundary.gpkg", "lost.gpkg"])
def test_every_problem_is_listed_at_once(folder, command, boundary):
    pd.read_csv(folder / "plots.csv").replace({"plot_id": {2: 1}}).to_csv(folder / "plots.csv", index=False)
    (folder / "empty.laz").touch()
    rewrite(
        folder,
        ('"boundary.gpkg"', f'"{boundary}"\ncell_size = 20'),
        ("radius = 10", "radius = 10\ndesing = 'random'"),
        ('"class"', '"clas"'),
        ("agb ~", "agbb ~"),
        ("[plots]", 'radar = "radar.tif"\n[plots]'),
        more='[variables.b]\nformula = "agb ~ hieght"\n[strips]\nfile = "flown.shp"\n[lidar]\nfiles = "*.laz"',
    )
    done = command("check", folder)
    heading, *problems = done.err.splitlines()
    assert (done.status, heading) == (2, f"Error: {len(problems)} problems in the survey:")
    assert_lists(
        problems,
        "unknown key 'desing'",
        "duplicate plot ids",
        "Did you mean 'class'",
        "'agbb'",
        "Did you mean 'height'",
        "radar.tif: no such file",
        "flown.shp: no such file",
        "empty.laz",
        *["lost.gpkg: no such file"] * (boundary == "lost.gpkg"),
    )


def test_several_faults_of_one_file_and_one_formula(folder):
    plots = pd.read_csv(folder / "plots.csv").replace({"plot_id": {2: 1}})
    plots.assign(x=plots["x"].mask(plots.index == 4)).to_csv(folder / "plots.csv", index=False)
    rewrite(folder, more='[variables.b]\nformula = "volume ~ hieght + radar"')
    expected = "duplicate plot ids", "no coordinates", "'volume'", "'hieght'", "'radar'"
    assert_lists(check_survey(folder), *expected)


def test_swapped_coordinates_and_a_raster_that_misses_half_the_area(folder):
    pd.read_csv(folder / "plots.csv").rename(columns={"x": "y", "y": "x"}).to_csv(
        folder / "plots.csv", index=False
    )
    write_raster(folder / "height.tif", np.ones((1, 50, 50)), west=X + 500)
    assert_lists(check_survey(folder), "x and y are swapped", "height.tif: at least 50.0% of the area")


def test_what_a_run_would_warn_of_is_shown_but_passes(folder, command):
    with (folder / "plots.csv").open("a") as plots:
        plots.write(f"31,{X - 50},6700500,80\n")
    done = command("check", folder)
    assert done.status == 0
    assert "1 of 31 plots lie outside" in done.err
    assert "read the warnings" in done.out


def test_a_file_that_is_no_toml_is_the_one_problem(folder):
    rewrite(folder, ("[plots]", "[plots"))
    assert_lists(check_survey(folder), "is not valid TOML")
    assert_lists(check_survey(folder / "other.toml"), "no such file")


@pytest.mark.filterwarnings("ignore::sylvest.errors.SylvestWarning")
@settings(
    derandomize=True, deadline=None, max_examples=15, database=None, suppress_health_check=list(HealthCheck)
)
@given(
    st.integers(1, SURVEY.count("\n") - 1),
    st.sampled_from(
        ["{key} = 0", "{key} = []", "{key} = {{}}", '{key} = "a|b"', "{key} = true", "[{key}x]", "x = 1"]
    ),
)
def test_any_spoiled_line_is_a_problem_and_never_a_crash(folder, number, form):
    lines = SURVEY.split("\n")
    lines[number] = form.format(key=lines[number].split(" ")[0].strip("[]"))
    (folder / "survey.toml").write_text("\n".join(lines))
    assert check_survey(folder)


@pytest.mark.parametrize("response", ["agb", "log(agb)"])
def test_a_model_written_as_an_equation(folder, response):
    rewrite(folder, more=f'[variables.b]\nformula = "{response} = height"')
    assert_lists(check_survey(folder), "'~' in place of '='")
