"""One level, from the survey file or a command to every output."""

import json

import geopandas as gpd
import openpyxl
import pandas as pd
import pytest

import sylvest as sv
from tests.workflow.surveys import County


def widths(table):
    return (table["ci_high"] - table["ci_low"]).dropna()


def test_a_survey_file_sets_the_level_of_every_output(tmp_path):
    county, out = County(tmp_path), tmp_path / "out"
    usual, result = county.findings().table, county.run(confidence=0.9)
    table = pd.read_csv(out / "estimates.csv")
    assert set(table["confidence"]) == {0.9}
    assert (widths(table) / widths(usual)).between(0.78, 0.85).all()
    pd.testing.assert_series_equal(table["se_mean"], usual["se_mean"])
    best = table[table["recommended"]].iloc[0]
    assert result["biomass"].estimate().interval()[0] == pytest.approx(best["ci_low"])
    layer = gpd.read_file(out / "survey.gpkg", layer="boundary").iloc[0]
    assert (layer["confidence"], layer["biomass_ci_low"]) == pytest.approx((0.9, best["ci_low"]))
    assert json.loads((out / "run.json").read_text(encoding="utf-8"))["confidence"] == 0.9
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "With 90% confidence" in page and "95% " not in page
    header, first = list(openpyxl.load_workbook(out / "estimates.xlsx")["Recommended"].values)[:2]
    assert first[header.index("confidence")] == 0.9


def test_a_level_in_percent_is_refused_with_its_cure(tmp_path):
    with pytest.raises(sv.InputError, match=r"survey\.toml: `confidence` .* Write 0\.9\."):
        sv.load_survey(County(tmp_path).survey(confidence=90))


@pytest.mark.slow
def test_the_audit_judges_the_level_that_is_printed(tmp_path):
    survey = County(tmp_path).survey(confidence=0.8, strata=None, domains=None)
    found = sv.run(survey, audit=True, workers=1).audit.query("recommended").iloc[0]
    assert found["coverage"] == pytest.approx(0.8, abs=0.05)
    assert found["verdict"] != "too narrow"


@pytest.mark.parametrize("kind", ["strips", "phases", "areas"])
def test_every_table_command_takes_the_level(command, tmp_path, kind):
    strips = pd.DataFrame({"strip": list("abcdef"), "cells": 100, "prediction_sum": range(4000, 4600, 100)})
    tables = {
        "tally": strips,
        "plots": pd.DataFrame({"strip": list("abcdef") * 2, "observed": range(40, 52), "predicted": 45}),
        "sizes": pd.DataFrame({"cells": [3000]}),
        "map": pd.DataFrame({"class": ["a", "b"], "area_ha": [10, 90]}),
        "points": pd.DataFrame({"mapped": list("ab") * 30, "observed": list("abb") * 20}),
    }
    files = {name: str(tmp_path / f"{name}.csv") for name in tables}
    for name, table in tables.items():
        table.to_csv(files[name], index=False)
    of_strips = ["--tally", files["tally"], "--plots", files["plots"], "--strata", files["sizes"]]
    arguments = {
        "strips": [*of_strips, "--population-strips", "30"],
        "phases": [files["plots"], "--formula", "observed ~ 1"],
        "areas": [files["map"], files["points"]],
    }[kind]
    found = {}
    for level in ("0.9", "0.95"):
        command("estimate", kind, *arguments, "--confidence", level, "--out", str(tmp_path / "out.csv"))
        found[level] = pd.read_csv(tmp_path / "out.csv")
    assert set(found["0.9"]["confidence"]) == {0.9}
    assert (widths(found["0.9"]) / widths(found["0.95"])).between(0.7, 0.87).all()
