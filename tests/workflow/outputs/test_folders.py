"""What goes wrong on Windows first. `.ci/windows` runs these there."""

import os
from pathlib import Path

import pandas as pd
import pytest

import sylvest as sv
from sylvest.io.sources import long_path
from sylvest.workflow.config.survey_file import SurveyFile
from sylvest.workflow.inputs.reading import default_cache
from tests.lidar.clouds import forest, write
from tests.workflow.small_survey import write_small_survey


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Łąki 森", "/".join(["a long name"] * 25)], ids=["letters", "long"])
def test_a_survey_runs_twice_into_one_folder_of_any_name(tmp_path, name):
    long_path(tmp_path / name).mkdir(parents=True)
    survey = write_small_survey(tmp_path) / "survey.toml"
    for file in [each for each in tmp_path.iterdir() if each.is_file()]:
        file.rename(long_path(tmp_path / name / file.name))
    first, second = (sv.run(tmp_path / name / survey.name, workers=1) for _ in range(2))
    results = long_path(tmp_path / name / "results", room=20)
    assert pd.read_csv(results / "estimates.csv")["mean"].tolist() == pytest.approx(
        first.table["mean"].tolist(), nan_ok=True
    )
    assert first.table.equals(second.table)
    assert {"biomass.tif", "survey.gpkg", "report.html"} <= {each.name for each in results.iterdir()}
    assert not list(results.glob(".sylvest-*"))


def test_metrics_are_written_twice_to_one_file_while_the_first_are_in_use(tmp_path):
    cloud = write(tmp_path / "a.laz", forest(500, size=(39, 39)))
    out = tmp_path.joinpath(*["a long name"] * 25, "ø.tif")
    fine, coarse = (sv.grid_metrics(cloud, cell_size=size, metrics=["n"], out=out) for size in (10, 20))
    assert fine["n"].size > coarse["n"].size
    assert fine["n"].sum() == coarse["n"].sum() == 500


def test_a_folder_that_only_seems_writable_gets_no_cache(tmp_path, monkeypatch):
    def denied(*_, **__):
        raise PermissionError(13, "Permission denied")

    survey = SurveyFile.read(write_small_survey(tmp_path) / "survey.toml")
    assert default_cache(survey) == tmp_path / ".sylvest-cache"
    monkeypatch.setattr(os, "access", lambda *_: True)
    monkeypatch.setattr(Path, "touch", denied)
    assert default_cache(survey) is None
