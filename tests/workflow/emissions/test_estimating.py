"""Emissions against the examples of mocaredd, and against sums worked out by hand."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sylvest as sv
from sylvest.cli.main import main
from sylvest.estimation.rows import COLUMNS
from sylvest.workflow.emissions.rules import DeductionRule
from tests.report import runs
from tests.workflow.surveys import County

EXAMPLES = Path(os.environ.get("SYLVEST_TEST_DATA", "absent")) / "redd-monte-carlo"
real = pytest.mark.skipif(not EXAMPLES.is_dir(), reason="needs SYLVEST_TEST_DATA")
CO2 = 44 / 12
PERIODS = pd.DataFrame(
    [("T1", 2016, 2020, "reference"), ("T2", 2021, 2022, "monitoring")],
    columns=["period", "first_year", "last_year", "type"],
)
ACTIVITY = pd.DataFrame(
    {"period": ["T1", "T2"], "from": "forest", "to": "crop", "area_ha": [5000, 900], "se": [400, 150]}
)
STOCKS = pd.DataFrame({"land_use": ["forest", "crop"], "value": [140, 5], "se": [12, 2], "unit": "C"})


def example(number, **options):
    activity, stocks, periods = (
        EXAMPLES / f"example{number}_{name}.csv" for name in ("activity", "carbon", "periods")
    )
    return sv.estimate_emissions(**{"activity": activity, "stocks": stocks, "periods": periods} | options)


def best(result, variable):
    table = result.table
    return table[table["recommended"] & (table["variable"] == variable) & (table["stratum"] == "all")]


@real
def test_four_periods_of_yearly_areas_with_degraded_pools():
    found = example(1, yearly=True, carbon_fraction=1, degraded_pools=["AGB", "BGB", "DW"])
    expected = np.array([4_934_806, 2_397_139, 2_183_651, 3_601_100])
    np.testing.assert_allclose(best(found, "emissions")["mean"], expected, atol=0.5)
    np.testing.assert_allclose(
        found.reductions["reduction"], expected[0] - [expected[1], expected[2:].mean()], atol=1
    )


@real
def test_the_reduction_its_spread_and_its_deductions():
    options = {"carbon_fraction": 0.47, "carbon_fraction_se": 0.013, "confidence": 0.9}
    found = example(2, **options, method="monte-carlo", draws=400_000, rule="trees")
    exact = found.estimate()
    assert exact["reduction, monitoring=MON1"].values == pytest.approx(13_949_090.9, abs=0.1)
    assert exact["reduction, monitoring=MON1"].se == pytest.approx(5.43e6, rel=0.002)
    pair = exact[["emissions, period=T1", "emissions, period=T2"]]
    assert pair.covariance[0, 1] / pair.se.prod() == pytest.approx(0.92, abs=0.005)
    drawn = best(found, "reduction")[["mean", "se_mean", "ci_low", "ci_high"]].iloc[0] / 1e6
    np.testing.assert_allclose(drawn, [13.265, 5.43, 6.37, 23.91], atol=0.06)
    assert best(found, "reduction_after_deduction")["mean"].item() == pytest.approx(10.47e6, rel=0.004)
    assert found.reductions["uncertainty"].item() == pytest.approx(0.661, abs=0.004)


@real
def test_the_workbooks_ten_draws():
    activity, stocks = (
        pd.read_csv(EXAMPLES / f"example2_{name}.csv").filter(regex="^(?!.*pdf)")
        for name in ("activity", "carbon")
    )
    for _, draw in pd.read_csv(EXAMPLES / "example2_ten_draws.csv").iterrows():
        found = example(
            2,
            activity=activity.assign(trans_area=draw[activity["trans_id"]].to_numpy()),
            stocks=stocks.assign(c_value=draw[stocks["c_id"].str[4:]].to_numpy()),
            carbon_fraction=draw["CF"],
        )
        assert found.reductions["reduction"].item() == pytest.approx(draw["ER"], rel=3e-5)


def test_the_rules(tmp_path):
    assert 13_555_723 * (1 - DeductionRule.read("trees").share(0.57)) == pytest.approx(
        11_092_482.50, abs=0.01
    )
    steps = [DeductionRule.read("FCPF").share(u) for u in (0.15, 0.151, 0.3, 0.57, 0.661, 1, 1.01)]
    assert steps == [0, 0.04, 0.04, 0.08, 0.12, 0.12, 0.15]
    (tmp_path / "own.toml").write_text('name = "Ours"\nconfidence = 0.95\ndeduction = "max(U - 0.15, 0)"')
    found = sv.estimate_emissions(
        ACTIVITY, STOCKS, periods=PERIODS, rule=tmp_path / "own.toml", confidence=0.8
    )
    row = best(found, "reduction").iloc[0]
    after = best(found, "reduction_after_deduction").iloc[0]
    assert (
        after["mean"] == pytest.approx(1.15 * row["mean"] - 1.959964 * row["se_mean"])
        and "Ours" in after["notes"]
    )
    worse = sv.estimate_emissions(ACTIVITY.assign(area_ha=[100, 900]), STOCKS, periods=PERIODS, rule="trees")
    assert worse.reductions["after_deduction"].item() == worse.reductions["reduction"].item() < 0


def test_both_periods_share_the_stocks():
    found = best(sv.estimate_emissions(ACTIVITY, STOCKS, periods=PERIODS), "reduction").iloc[0]
    area, factor = (1000 - 450, 80**2 + 75**2), (135, 12**2 + 2**2)
    variance = (area[0] ** 2 + area[1]) * (factor[0] ** 2 + factor[1]) - (area[0] * factor[0]) ** 2
    assert [found["mean"], found["se_mean"]] == pytest.approx([550 * 135 * CO2, variance**0.5 * CO2])
    assert found["total"] == pytest.approx(2 * found["mean"])


def test_emission_factors_alone():
    factors = pd.DataFrame({"land_use": ["forest"], "value": [500], "se": [0], "unit": "CO2e"})
    found = sv.estimate_emissions(ACTIVITY.drop(columns=["to", "period"]), factors).estimate()
    assert [*found.values, *found.se] == pytest.approx([5900 * 500, np.hypot(400, 150) * 500])


@pytest.mark.parametrize("distribution", ["normal", "lognormal", "gamma", "uniform", "beta"])
def test_draws_have_the_propagated_spread(distribution):
    rows = [("forest", "aboveground", 250, 40, None), ("forest", "root_to_shoot", 0.3, 0.1, None)]
    rows += [("crop", "remaining", 0.4, 0.15, "forest")]
    stocks = pd.DataFrame(rows, columns=["land_use", "pool", "value", "se", "of"])
    stocks["distribution"] = ["normal", distribution, distribution]
    options = {
        "periods": PERIODS,
        "carbon_fraction": 0.47,
        "carbon_fraction_se": 0.02,
        "method": "monte-carlo",
    }
    table, again = (sv.estimate_emissions(ACTIVITY, stocks, **options).table for _ in range(2))
    se = table.pivot(index=["variable", "domain"], columns="estimator", values="se_mean")
    np.testing.assert_allclose(se["monte_carlo"], se["propagation"], rtol=0.015)
    pd.testing.assert_frame_equal(table, again)


def test_estimated_areas_and_stocks_keep_their_covariance_through_files(tmp_path, monkeypatch, capsys):
    run = County(tmp_path).run(carbon={"variable": "biomass", "fraction": {"value": 0.47, "se": 0.03}})
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"class": list("abc"), "area_ha": [40, 30, 900]}).to_csv("map.csv", index=False)
    observed = "a" * 14 + "b" * 6 + "b" * 13 + "a" * 7 + "c" * 40
    pd.DataFrame({"mapped": list("a" * 20 + "b" * 20 + "c" * 40), "observed": list(observed)}).to_csv(
        "points.csv", index=False
    )
    activity = pd.DataFrame({"from": ["north", "south"], "to": "crop", "class": ["a", "b"]})
    activity.to_csv("activity.csv", index=False)
    STOCKS.assign(se=0).to_csv("stocks.csv", index=False)
    areas = sv.estimate_areas("map.csv", "points.csv")
    a, c = areas.estimate()[["a", "b"]], run["total_carbon"].estimate(by="stratum")
    loss = c.values - 5
    variance = (
        loss @ a.covariance @ loss + a.values @ c.covariance @ a.values + (a.covariance * c.covariance).sum()
    )
    assert a.covariance[0, 1] < 0 < c.covariance[0, 1]
    expected = [a.values @ loss * CO2, variance**0.5 * CO2]
    found = sv.estimate_emissions(activity, [run, "stocks.csv"], areas=areas).table
    assert found[["mean", "se_mean"]].iloc[0].tolist() == pytest.approx(expected)
    assert (
        main(["estimate", "areas", "map.csv", "points.csv", "--covariance", "areas.csv", "--out", "rows.csv"])
        == 0
    )
    command = [
        "estimate",
        "emissions",
        "activity.csv",
        "--stocks",
        "out",
        "--stocks",
        "stocks.csv",
        "--areas",
    ]
    assert main([*command, "areas.csv", "--out", "emissions.csv"]) == 0
    saved = pd.read_csv("emissions.csv")
    assert list(saved) == list(COLUMNS) and saved[["mean", "se_mean"]].iloc[0].tolist() == pytest.approx(
        expected
    )
    assert main([*command, "rows.csv"]) == 2 and "holds no covariance" in capsys.readouterr().err


def test_a_run_of_two_dates_gives_areas_and_no_stocks(tmp_path):
    out = runs.two_dates(County(tmp_path), published=False, carbon={"variable": "biomass"})
    table = pd.read_csv(out / "estimates.csv")
    cleared = table[table["recommended"] & (table["variable"] == "cleared")].iloc[0]
    activity = pd.DataFrame({"from": ["forest"], "to": "crop", "class": "cleared"})
    found = sv.estimate_emissions(activity, STOCKS.assign(se=0), areas=out).estimate()
    assert [*found.values, *found.se] == pytest.approx(list(cleared[["total", "se_total"]] * 135 * CO2))
    with pytest.raises(sv.InputError, match="for a stock at one date"):
        sv.estimate_emissions(ACTIVITY, out)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"activity": ACTIVITY.assign(to="crops")}, "Did you mean 'crop'"),
        ({"activity": ACTIVITY.assign(se=[1, None])}, "row 2 .* Enter 0"),
        ({"activity": ACTIVITY.assign(area_ha=[1, None])}, "row 2 .* 0 or more"),
        ({"activity": ACTIVITY[:1]}, "no row of the period 'T2'"),
        ({"activity": ACTIVITY.assign(distribution="beta")}, "no beta distribution"),
        ({"periods": PERIODS.assign(first_year=[2016, 2020])}, "shares a year"),
        ({"periods": PERIODS.assign(type="baseline")}, "needs the type"),
        ({"periods": PERIODS.assign(type="REF"), "rule": "trees"}, "both reference and monitoring"),
        ({"stocks": STOCKS.drop(columns="unit")}, "needs a carbon fraction"),
        ({"stocks": STOCKS.drop(columns="unit"), "carbon_fraction": 0.47}, "dry matter or carbon"),
        ({"stocks": pd.concat([STOCKS, STOCKS])}, "repeats the 'total'"),
        ({"stocks": [STOCKS, STOCKS.assign(pool="litter")]}, "count carbon twice"),
        ({"carbon_fraction": 0.47}, "carbon already"),
        ({"carbon_fraction": 47}, "as shares"),
        ({"areas": sv.Estimate([5], [[1]])}, "go together"),
        ({"rule": "vcs"}, "'fcpf', 'trees'"),
    ],
)
def test_mistakes_are_refused(changes, message):
    with pytest.raises(sv.InputError, match=message):
        sv.estimate_emissions(**{"activity": ACTIVITY, "stocks": STOCKS, "periods": PERIODS} | changes)
