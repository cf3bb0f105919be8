"""The variogram of systematic strips: in a run, in its tables, and against its definition."""

import numpy as np
import pandas as pd
import pytest

import sylvest as sv
from sylvest.estimation.core.spacing import NO_VARIOGRAM
from sylvest.estimation.core.variogram import isotropic_variances
from sylvest.workflow.outputs.result import _tally_tables
from tests.workflow.surveys import CELL, NORTH, WEST, County, row

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the strips")
FIGURES = ["mean", "se_mean", "df"]


def strips(azimuth):
    return {"azimuth": azimuth, "width": 40, "spacing": 120, "origin": [WEST + 9 * CELL, NORTH]}


@pytest.mark.parametrize("azimuth", [0, 30, 115])
def test_the_tally_does_not_depend_on_the_blocks(tmp_path, monkeypatch, azimuth):
    county, tallies = County(tmp_path), []
    for side in (1024, 32):
        monkeypatch.setattr("sylvest.workflow.analysis.tallying._block_side", lambda *_, side=side: side)
        tally = county.findings(strips=strips(azimuth)).analysis.tallied["biomass"].tally
        tallies.append(tally.table.groupby("stratum")[tally.sums].sum())
    assert tallies[0]["products_1"].all()
    pd.testing.assert_frame_equal(*tallies, rtol=1e-6)


def test_a_runs_tables_repeat_it_and_those_without_a_variogram_say_so(tmp_path):
    findings = County(tmp_path).findings(strips=strips(0))
    for name, table in _tally_tables(findings.analysis).items():
        table.to_csv(tmp_path / name, index=False)
    tally, *others = (tmp_path / f"tally{name}.csv" for name in ("", "_plots", "_strata"))
    again, ran = sv.estimate_strips(tally, *others, variable="biomass").table, findings.table
    for estimator in ("ratio", "poststratified", "two_stage"):
        assert list(row(again, estimator)[FIGURES]) == pytest.approx(list(row(ran, estimator)[FIGURES]))
    older = pd.read_csv(tally).filter(regex="^(?!.*(products|beside|across|line_|width))").assign(format=1)
    without = row(sv.estimate_strips(older, *others, variable="biomass").table, "ratio")
    assert NO_VARIOGRAM in without["notes"]
    assert NO_VARIOGRAM not in row(again, "ratio")["notes"]
    assert without["mean"] == pytest.approx(row(again, "ratio")["mean"])


def test_the_random_sampling_figure_is_that_of_random_strips(tmp_path):
    county = County(tmp_path)
    spaced, random = (
        county.findings(strips=strips(0) | {"design": design}).inventories["biomass"].details
        for design in ("systematic", "random")
    )
    for estimator in ("ratio", "poststratified"):
        assert row(spaced, estimator)["se_random"] == pytest.approx(row(random, estimator)["se_mean"])


def test_the_spectrum_gives_the_variances_that_the_covariances_do():
    """Strips 4 cells wide and 16 apart, on a ring of 20 spacings, under a nugget and a Gaussian of range 8."""
    lags, lines = np.array([0, 1, 2, 4, 8, 16, 32]), np.arange(320)
    found = isotropic_variances(lags, np.exp(-((lags / 8) ** 2)) + 0.3 * (lags == 0), width=4, flown=0.25)
    apart = np.minimum(abs(lines[:, None] - lines), 320 - abs(lines[:, None] - lines))
    covariance = 8 * np.sqrt(np.pi) * np.exp(-((apart / 8) ** 2)) + 0.3 * (apart == 0)
    error, step = (lines % 16 < 4) / 80 - 1 / 320, ((lines // 4 == 0) * 1.0 - (lines // 4 == 4)) / 4
    beside = 2 * (covariance[0, 0] - covariance[0, 1])
    expected = 80 * error @ covariance @ error, 0.75 * 4 * step @ covariance @ step / 2, beside
    assert found == pytest.approx(expected, rel=0.03)
