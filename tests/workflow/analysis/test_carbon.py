"""Carbon pools and the error budget of whole surveys, against sums worked out from the plots."""

import numpy as np
import pandas as pd
import pytest

import sylvest as sv
from sylvest.estimation.rows import COLUMNS
from tests.report import runs
from tests.workflow.surveys import County, row

FRACTION, ROOTS = {"value": 0.47, "se": 0.013}, {"value": 0.24, "se": 0.05, "source": "<b>Mokany</b>"}
CARBON = {"variable": "biomass", "fraction": FRACTION, "root_to_shoot": ROOTS}
BIOMASS = {"biomass": runs.BIOMASS}
KEYS = ["variable", "domain", "stratum"]


@pytest.fixture
def county(tmp_path):
    county = County(tmp_path)
    logs = 0.2 * county.plots["agb"] + np.random.default_rng(0).gamma(2, 3, len(county.plots))
    county.plots = county.plots.assign(logs=logs)
    county.write_plots(county.plots)
    return county


def product_variance(*pairs):
    """Of independent values, each a mean and a standard error."""
    return np.prod([mean**2 + se**2 for mean, se in pairs]) - np.prod([mean**2 for mean, _ in pairs])


def test_a_run_writes_pools_whose_variance_is_that_of_a_product(county):
    result = county.run(variables={"biomass": runs.BIOMASS | {"carbon_fraction": 0.5}}, carbon=CARBON)
    out = county.folder / "out"
    table = pd.read_csv(out / "carbon.csv")
    assert list(table) == [*COLUMNS, "unit"] and not result.warnings
    assert table.groupby("variable", sort=False)["unit"].first().to_dict() == {
        **dict.fromkeys(["aboveground_carbon", "belowground_carbon", "total_carbon"], "Mg C/ha"),
        "total_co2e": "Mg CO2e/ha",
    }
    biomass = row(result.table, "model_assisted")[["mean", "se_mean"]].tolist()
    for name, factor in {"belowground_carbon": (0.24, 0.05), "total_carbon": (1.24, 0.05)}.items():
        found = row(table, "model_assisted", name)
        assert found["mean"] == pytest.approx(biomass[0] * 0.47 * factor[0])
        assert found["se_mean"] ** 2 == pytest.approx(product_variance(biomass, (0.47, 0.013), factor))
    assert row(table, "model_assisted", "total_co2e")["se_mean"] == pytest.approx(found["se_mean"] * 44 / 12)
    assert table.loc[table["estimator"] == "synthetic", "se_mean"].isna().all()
    totals = result["total_carbon"].estimate("field", by="stratum", total=True)
    parts = result["biomass"].estimate("field", by="stratum", total=True).sum()
    expected = product_variance((parts.values[0], parts.se[0]), (0.47, 0.013), (1.24, 0.05))
    assert totals.sum().se[0] ** 2 == pytest.approx(expected)
    words = runs.section(out, "carbon")
    assert "root_to_shoot 0.24 0.05 <b>Mokany</b>" in words and "equations not included" in words
    assert "Mg CO2e/ha" in runs.section(out, "estimates")


@pytest.mark.parametrize("design", [{}, {"strips": runs.STRIPS}, {"plots": {"design": "purposive"}}])
@pytest.mark.filterwarnings("ignore::sylvest.SylvestWarning")
def test_the_squares_of_the_budget_add_up(county, design):
    carbon = CARBON | {"litter": {"value": 3, "se": 1}}
    out = runs.finished(county, published=False, variables=BIOMASS, carbon=carbon, **design)
    table = pd.concat([pd.read_csv(out / name) for name in ("estimates.csv", "carbon.csv")])
    best = table[table["recommended"]].dropna(subset="se_mean").set_index(KEYS)["se_mean"]
    budget = pd.read_csv(out / "error_budget.csv").set_index([*KEYS, "source"])["se"].sort_index()
    np.testing.assert_allclose((budget**2).groupby(KEYS).sum()[best.index], best**2)
    own, total = (budget[name, "all", "all"] for name in ("biomass", "total_carbon"))
    assert set(own.index) == ({"model"} if "plots" in design else {"plots", *design})
    np.testing.assert_allclose(total.drop("factors"), own * 0.47 * 1.24)


def test_measured_pools_keep_their_covariance(county):
    variables = BIOMASS | {"logs": {"formula": "logs", "unit": "t/ha"}}
    carbon = {
        "variable": "biomass",
        "dead_wood": {"variable": "logs", "fraction": 0.5},
        "soil": {"value": 60, "se": 9},
    }
    table = county.findings(variables=variables, carbon=carbon).carbon
    on_plots = 0.47 * county.plots["agb"] + 0.5 * county.plots["logs"]
    found = row(table, "field", "total_carbon")
    assert [found["mean"], found["se_mean"]] == pytest.approx(
        [on_plots.mean() + 60, np.hypot(on_plots.sem(), 9)]
    )
    assert "fraction = 0.47 is taken as exact" in found["notes"]
    best = table[table["recommended"]].pivot(index=KEYS[1:], columns="variable", values="mean")
    np.testing.assert_allclose(
        best[["aboveground_carbon", "dead_wood_carbon", "soil_carbon"]].sum(axis=1), best["total_carbon"]
    )
    assert row(table, "model_assisted", "total_carbon")["recommended"]


def test_a_pool_that_some_plots_lack_is_warned_of(county):
    county.write_plots(county.plots.assign(logs=county.plots["logs"][3:]))
    with pytest.warns(sv.SylvestWarning) as caught:
        county.findings(
            variables=BIOMASS | {"logs": {"formula": "logs"}}, carbon=CARBON | {"dead_wood": "logs"}
        )
    assert any("3 plots have only some of" in str(each.message) for each in caught)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["biomass", "biomass_change"])
def test_the_pools_of_a_change(county, name):
    out = runs.two_dates(county, published=name == "biomass", carbon=CARBON | {"variable": name})
    change = row(pd.read_csv(out / "estimates.csv"), "model_assisted", "biomass_change")
    found = row(pd.read_csv(out / "carbon.csv"), "model_assisted", "total_carbon")
    assert (
        found["mean"] == pytest.approx(change["mean"] * 0.47 * 1.24) and found["ci_low"] < found["mean"] < 0
    )
    expected = product_variance(change[["mean", "se_mean"]], (0.47, 0.013), (1.24, 0.05))
    assert found["se_mean"] ** 2 == pytest.approx(expected)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"variable": "biomas"}, "Did you mean 'biomass'"),
        ({"fraction": 47}, "share of the dry mass"),
        ({"fraction": {"value": 0.47, "se": 1.3}}, "not in per cent"),
        ({"fraction": {"value": 0.47, "sd": 0.1}}, "unknown key 'sd'"),
        ({"belowground": "logs"}, "count roots twice"),
        ({"litter": "biomass"}, "count it twice"),
        ({"dead_wood": "logs"}, "Convert them to one unit"),
        ({"soil": {"value": 50, "fraction": 0.5}}, "carbon already"),
    ],
)
def test_mistakes_are_refused_before_anything_is_read(county, keys, message):
    variables = BIOMASS | {"logs": {"formula": "logs", "unit": "kg/ha"}}
    with pytest.raises(sv.InputError, match=message):
        sv.load_survey(county.survey(variables=variables, carbon=CARBON | keys))


def test_pools_that_lose_the_recommended_estimator_say_so(county):
    variables, carbon = BIOMASS | {"logs": {"formula": "logs"}}, CARBON | {"dead_wood": "logs"}
    with pytest.warns(sv.SylvestWarning) as caught:
        county.findings(variables=variables, carbon=carbon, plots={"design": "purposive"})
    assert any("by `field`, and 'biomass' by `model_based`" in str(each.message) for each in caught)
