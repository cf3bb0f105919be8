from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sylvest.errors import InputError
from sylvest.workflow.survey import Survey, load_survey
from tests.workflow.surveys import toml

SAVED = Path(__file__).parents[2] / "formats" / "survey-1.toml"
LEAST = {
    "area": {"boundary": "b.gpkg"},
    "plots": {"file": "p.csv"},
    "variables": {"biomass": {"formula": "agb"}},
}


def loaded(folder, text):
    (folder / "survey.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
    return load_survey(folder)


def test_format_1_opens_whole():
    survey = load_survey(SAVED)
    assert survey.lidar.files == [str(SAVED.parent / "laz/**/*.laz")]
    assert survey.lidar.settings().terrain_model == SAVED.parent / "dtm.tif"
    assert survey.strata.file == f"{SAVED.parent / 'zones.gpkg'}|layername=cover"
    assert (survey.strips.population, survey.plots.radius, survey.area.cell_area) == (625, 8.92, 250)
    assert survey.plots.trees.equations["agb"]["*"] == "0.0001 * dbh ^ 2.4"
    assert survey.variables["biomass"].parsed.predictors == ("h_p90_first", "d1_first")
    assert survey.ratios["forest_biomass"].denominator == "forest"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_from_windows_reads_the_same(tmp_path, encoding):
    text = "[area]\r\nboundary = 'data\\Åmot.gpkg'\r\n[plots]\r\nfile = 'p.csv'\r\n[variables.b]\r\nformula = 'agb'\r\n"
    assert loaded(tmp_path, text.encode(encoding)).area.boundary == str(tmp_path / "data" / "Åmot.gpkg")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"plots": {"file": "p.csv", "raduis": 9}},
            r"\[plots\] has the unknown key 'raduis'. Did you mean 'radius'",
        ),
        ({"strip": {}}, "Did you mean 'strips'"),
        ({"plots": {"file": "p", "two_phase": True, "probability": "p"}}, "estimate phases"),
        ({"format": 2}, "Upgrade"),
        ({"area": {"boundary": "b", "cell_size": -1}}, r"`cell_size` under \[area\] is '-1'"),
        ({"area": {"boundary": "b", "cell_size": True}}, "must be a number"),
        ({"area": {"boundary": "b", "crs": "Norway"}}, "Norway"),
        ({"plots": {"radius": 9}}, r"`file` under \[plots\] is missing"),
        ({"strips": {"azimuth": 0}}, "needs either a `file`"),
        ({"variables": {"b": {"formula": "agb ~ __import__('os')"}}}, r"\[variables.b\]"),
        ({"variables": {"b": {"formula": "agb ~ h", "link": "lgo"}}}, "link 'lgo'"),
        ({"variables": {"Metrics": {"formula": "agb"}}}, "taken by another output"),
        ({"ratios": {"r": {"numerator": "biomas", "denominator": "biomass"}}}, "Did you mean 'biomass'"),
    ],
)
def test_a_mistake_is_named(tmp_path, change, message):
    with pytest.raises(InputError, match=f"^survey.toml: .*{message}"):
        loaded(tmp_path, toml(LEAST | change))


def test_mistakes_in_several_sections_come_together(tmp_path):
    with pytest.raises(InputError) as error:
        loaded(tmp_path, toml(LEAST | {"strata": {"fil": "x"}, "plots": {"file": 3}}))
    assert len(str(error.value).splitlines()) == 2


@pytest.mark.parametrize(
    ("line", "cure"),
    [
        ('a = "C:\\Users"', "with /"),
        ("a = “b”", "curly quotes"),
        ("a = 8,92", "decimal point"),
        ("a\xa0= 8", "no-break"),
    ],
)
def test_slips_of_typing_get_their_cure(tmp_path, line, cure):
    with pytest.raises(InputError, match=f"line 2.*{cure}"):
        loaded(tmp_path, f"[area]\n{line}\n")


KEYS = sorted({key for each in Survey.model_json_schema()["$defs"].values() for key in each["properties"]})
SCALARS = (
    st.integers() | st.floats() | st.booleans() | st.text(max_size=8) | st.sampled_from(["agb ~ h", "log"])
)
VALUES = st.recursive(
    SCALARS,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(KEYS), inner, max_size=2),
)


@settings(derandomize=True, max_examples=250, deadline=None, database=None)
@given(st.data())
def test_any_value_of_any_key_is_taken_or_refused_by_name(data):
    import tomllib

    sections = tomllib.loads(SAVED.read_text())
    tables = [sections, *(each for each in sections.values() if isinstance(each, dict))]
    table = data.draw(st.sampled_from([*tables, *sections["variables"].values(), sections["plots"]["trees"]]))
    table[data.draw(st.sampled_from(sorted(table)) | st.sampled_from(KEYS))] = data.draw(VALUES)
    try:
        survey = Survey.checked(sections, "survey.toml", {"folder": SAVED.parent, "paths": []})
    except InputError as error:
        assert str(error).startswith("survey.toml: ")
    else:
        assert survey.plots.file.startswith(("/", str(SAVED.anchor)))
