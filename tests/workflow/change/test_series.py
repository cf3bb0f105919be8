import json
import re
from functools import partial

import laspy
import numpy as np
import pandas as pd
import pytest
import rasterio

import sylvest as sv
from sylvest.errors import InputError, recorded_warnings
from sylvest.simulation.demo.files import write_demo
from sylvest.workflow.analyse import analyse
from sylvest.workflow.analysis.findings import with_stands
from sylvest.workflow.check import check_survey
from sylvest.workflow.inputs.opening import load_inputs
from sylvest.workflow.inputs.reading import Machine
from sylvest.workflow.simulate.audit import audit_survey
from tests.workflow.surveys import County, box, row

pytestmark = pytest.mark.filterwarnings("ignore::sylvest.errors.SylvestWarning")

YEARS = (2010, 2014, 2020)
KEYS = ["domain", "stratum", "estimator"]


class Monitored(County):
    """The county at three dates. Its permanent plots have a column for each."""

    def __post_init__(self):
        super().__post_init__()
        rng, self.stocks = np.random.default_rng(1), {}
        for year in YEARS:
            grown = 1 + (year - 2010) * rng.normal(0.02, 0.01, self.height.shape)
            self.raster(f"height_{year}.tif", self.height * grown)
            self.stocks[year] = self.biomass * grown + rng.normal(0, 2, grown.shape)
        columns = {f"agb_{year}": self.on_plots(each) for year, each in self.stocks.items()}
        self.write_plots(self.plots.drop(columns="agb").assign(**columns))

    def sections(self, plots=lambda year: None, **changes):
        dates = {
            str(year): {"rasters": {"height": f"height_{year}.tif"}, "plots": plots(year)} for year in YEARS
        }
        return {"dates": dates, **changes}

    def save_samples(self, following):
        drawn, ids = None, []
        for seed, year in enumerate(YEARS):
            options = {"design": "scps", "previous": drawn} if following else {}
            drawn = sv.sample(self.folder / f"height_{year}.tif", 80, seed=seed, **options)
            with rasterio.open(self.folder / "height.tif") as raster:
                at = rasterio.transform.rowcol(
                    raster.transform, drawn.layer.geometry.x, drawn.layer.geometry.y
                )
            drawn.assign(agb=self.stocks[year][at]).save(self.folder / f"{year}.gpkg")
            ids.append(set(zip(*at, strict=True)))
        return ids


@pytest.fixture
def county(tmp_path):
    return Monitored(tmp_path)


def means(table, variable):
    return table[table["variable"] == variable].set_index(KEYS)["mean"]


@pytest.mark.parametrize("strips", [None, {"file": "flown.gpkg", "design": "random", "population": 30}])
def test_permanent_plots_give_the_estimate_of_their_differences(county, strips):
    found = county.findings(**county.sections(strips=strips)).table
    alone = county.findings(variables={"biomass": {"formula": "agb_2020 - agb_2014"}}, strips=strips).table
    for zone in ({}, {"stratum": "north"}, {"domain": "town=West"}):
        ours, paired = row(found, "field", "biomass_change_2014_2020", **zone), row(alone, "field", **zone)
        assert (ours["mean"], ours["se_mean"]) == pytest.approx((paired["mean"], paired["se_mean"]))


@pytest.mark.parametrize("following", [True, False])
def test_samples_of_each_date_give_stocks_and_changes_that_agree(county, following):
    cells = county.save_samples(following)
    with recorded_warnings() as warnings:
        findings = county.findings(**county.sections(lambda year: f"{year}.gpkg"))
    table, shared = findings.table, findings.record["series"]["shared_plots"]
    assert not warnings
    assert shared[0]["plots"] == len(cells[0] & cells[1]) and (shared[0]["plots"] > 20) == following
    change = means(table, "biomass_change")
    stocks = np.array([means(table, f"biomass_{year}")[change.index] for year in YEARS])
    np.testing.assert_allclose(change, stocks[2] - stocks[0])
    np.testing.assert_allclose(means(table, "biomass_trend"), np.polyfit(YEARS, stocks, 1)[0])
    np.testing.assert_allclose(means(table, "biomass_change_2010_2014_per_year"), (stocks[1] - stocks[0]) / 4)

    best = row(table, "model_assisted", "biomass_change")
    assert abs(best["mean"] - (county.stocks[2020] - county.stocks[2010]).mean()) < 3 * best["se_mean"]
    pairs = findings.tables["date_covariance.csv"].query("estimator == 'model_assisted'")
    covariance = pairs["covariance"].to_numpy().reshape(3, 3)
    assert best["se_mean"] ** 2 == pytest.approx(covariance[0, 0] + covariance[2, 2] - 2 * covariance[0, 2])

    alone = county.findings(plots={"file": "2014.gpkg"}, rasters={"height": "height_2014.tif"}).table
    ours = table[table["variable"] == "biomass_2014"].assign(variable="biomass").reset_index(drop=True)
    pd.testing.assert_frame_equal(ours, alone)
    assert ours.query("estimator == 'model_assisted'")["se_mean"].iloc[0] ** 2 == pytest.approx(
        covariance[1, 1]
    )


@pytest.mark.slow
def test_a_run_writes_the_series_with_shares_ratios_and_carbon(county):
    county.write_plots(county.plots.assign(agb_2014=county.plots["agb_2014"].mask(county.plots.index < 30)))
    variables = {
        "biomass": {"formula": "agb ~ height", "by": "stratum", "unit": "Mg/ha", "carbon_fraction": 0.5},
        "rich": {"formula": "agb > 70"},
    }
    ratios = {"per_rich": {"numerator": "biomass", "denominator": "rich", "unit": "Mg/ha"}}
    strips = {"file": "flown.gpkg", "design": "systematic", "population": 30}
    result = county.run(**county.sections(variables=variables, ratios=ratios, strips=strips))
    out, best = county.folder / "out", lambda name: result[name].estimate().values[0]
    assert best("biomass_trend_carbon") == pytest.approx(best("biomass_trend") / 2)
    assert best("per_rich_change") == pytest.approx(best("per_rich_2020") - best("per_rich_2010"))
    assert result["biomass_change_2010_2014"].estimate().se[0] < result["biomass_2010"].estimate().se[0]
    # A date that lacks some plots leaves the error between the other two as it is.
    ends = {"dates": {year: county.sections()["dates"][year] for year in ("2010", "2020")}}
    pair = county.findings(**ends, variables=variables, strips=strips).inventories["biomass_change"]
    assert result["biomass_change"].estimate().se == pytest.approx(pair.estimate().se)
    maps = [rasterio.open(out / f"biomass_{end}.tif").read(1) for end in ("2010", "2020", "change")]
    np.testing.assert_allclose(maps[1] - maps[0], maps[2], atol=1e-3)
    assert len(result.plots) == 120 and result.plots["biomass_2014_observed"].count() == 90
    assert list(result.models) == [f"biomass_{year}" for year in YEARS]
    assert (
        json.loads((out / "run.json").read_text("utf-8"))["units"]["biomass_trend_co2e"] == "Mg CO2e/ha/year"
    )
    page = (out / "report.html").read_text("utf-8")
    assert "biomass at each date with its interval" in page and "90 between 2010 and 2014" in page


def test_stands_have_each_dates_own_stock_and_the_changes(county):
    county.layer("stands.gpkg", name={"a": box(0, 0, 20, 20), "b": box(30, 30, 20, 10)})
    county.save_samples(following=True)

    def stands(**sections):
        survey = county.survey(stands={"file": "stands.gpkg", "add_up": True}, **sections)
        inputs = load_inputs(sv.load_survey(survey))
        return with_stands(analyse(inputs, Machine(1)), inputs, 1).stands.stands

    found = stands(**county.sections(lambda year: f"{year}.gpkg"))
    alone = stands(plots={"file": "2020.gpkg"}, rasters={"height": "height_2020.tif"})
    np.testing.assert_allclose(
        found[["biomass_2020", "biomass_2020_se"]], alone[["biomass", "biomass_se"]], 1e-6
    )
    change = county.stocks[2020] - county.stocks[2010]
    errors = found["biomass_change"] - [change[:20, :20].mean(), change[30:40, 30:50].mean()]
    assert (errors.abs() < 3 * found["biomass_change_se"]).all()


def test_the_audit_tests_the_stocks_and_says_why_not_the_changes(county):
    findings = county.findings(**county.sections(strata=None, domains=None))
    table = audit_survey(findings.analysis, findings.table, repeats=5, workers=1).query("recommended")
    table = table.set_index("variable")
    assert table.loc[[f"biomass_{year}" for year in YEARS], "coverage"].notna().all()
    assert table.loc[["biomass_change", "biomass_trend"], "reason"].str.contains("covariance").all()


def test_plots_are_the_same_by_id_and_place(county):
    for year, shift in zip(YEARS, (0, 4, 4), strict=True):
        plots = county.plots.assign(agb=county.plots[f"agb_{year}"], x=county.plots["x"] + shift)
        plots.loc[0, "y"] = plots.loc[1 if year == 2020 else 0, "y"] + 2 * (year == 2020)
        plots[["plot_id", "x", "y", "agb"]][:: -1 if shift else 1].to_csv(
            county.folder / f"{year}.csv", index=False
        )
    with recorded_warnings() as warnings:
        findings = county.findings(**county.sections(lambda year: f"{year}.csv"))
    assert [each["plots"] for each in findings.record["series"]["shared_plots"]] == [120, 119, 119]
    assert [each for each in warnings if "'p0' lie over 30 m" in each]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dates": {"2010": {}}}, "a change needs two"),
        ({"dates": {"2014": {}, "2010": {}}}, "Put them in order"),
        ({"dates": {"old": {}, "2010": {}}}, r"`year` under \[dates.old\] is missing"),
        ({"dates": {"2010": {}, "a b": {"year": 2014}}}, "Use letters"),
        ({"dates": {"2010": {}, "trend": {"year": 2014}}}, "taken by another output"),
        ({"dates": {"2010": {}, "2014": {"plot": "a.csv"}}}, "Did you mean 'plots'"),
        ({"dates": {"2010": 3, "2014": {"rasters": 3}}}, "must be a section"),
        ({"dates": {"2010": {}, "2016": {}}}, "At the date 2016: .*'agb'"),
        (
            {"dates": {"2010": {}, "2014": {"rasters": {"height": "none.tif"}}}},
            "At the date 2014: .*none.tif",
        ),
        ({"variables": {"biomass": {"formula": "cell ~ height"}}}, "the same values of 'cell'"),
        ({"change": {"years": 3}}, r"both \[dates\] and \[change\]"),
        ({"plots": {"design": "purposive"}}, "no covariance between dates"),
    ],
)
def test_bad_dates_are_refused_by_a_run_and_by_check(county, changes, message):
    sections = county.sections() | changes
    with pytest.raises(InputError, match=message) as error:
        county.findings(**sections)
    assert check_survey(county.survey(**sections)) == str(error.value).splitlines()


@pytest.mark.slow
def test_stocks_beside_a_change_of_two_dates_are_explained(county):
    county.write_plots(county.plots.rename(columns={"agb_2010": "agb_1", "agb_2020": "agb_2"}))
    result = county.run(
        rasters={"h_1": "height_2010.tif", "h_2": "height_2020.tif"},
        variables={"old": {"formula": "agb_1 ~ h_1"}, "new": {"formula": "agb_2 ~ h_2"}},
        change={"variables": {"biomass": {"formula": "agb ~ h"}}},
        strata=None,
        domains=None,
    )
    old, new = (result[name].estimate(total=True).values[0] for name in ("old", "new"))
    page = (county.folder / "out" / "report.html").read_text("utf-8")
    assert f"The stocks old and new differ by {new - old:,.0f}" in page


@pytest.mark.slow
def test_the_demo_finds_the_truth(tmp_path, monkeypatch):
    monkeypatch.setattr("sylvest.workflow.demo.write_demo", partial(write_demo, size=0.2, n_plots=100))
    whole = sv.demo(tmp_path, monitoring=True).query("domain == 'all' and stratum == 'all'")
    assert len(whole) == 7 and (abs(whole["mean"] - whole["truth"]) < 3 * whole["se_mean"]).all()


@pytest.mark.slow
def test_flights_of_unequal_density_are_warned_of_until_they_are_thinned(tmp_path):
    write_demo(tmp_path, monitoring=True, size=0.15, n_plots=40)
    survey = tmp_path / "survey.toml"

    def said():
        with recorded_warnings() as warnings:
            analyse(load_inputs(sv.load_survey(survey)), Machine(1))
        return [each for each in warnings if "disagree in density" in each]

    assert not said()
    last = max((tmp_path / "laz").iterdir())
    for file in last.iterdir():
        cloud = laspy.read(file)
        cloud[np.unique(cloud.gps_time, return_inverse=True)[1] % 2 == 0].write(file)
    (warning,) = said()
    assert f"and that of {last.name} " in warning
    cure = re.search(r"thin_to = [\d.]+", warning)[0]
    text = survey.read_text("utf-8")
    survey.write_text(text + f"\n[lidar]\n{cure}\n", "utf-8")
    assert not said()


@pytest.mark.slow
def test_a_factor_scales_with_a_change_and_a_stated_pool_is_no_part_of_it(county):
    carbon = {"variable": "biomass", "fraction": {"value": 0.5, "se": 0.02}, "soil": {"value": 60, "se": 9}}
    result = county.run(**county.sections(carbon=carbon))
    change, pools = row(result.table, "model_assisted", "biomass_change"), result.carbon
    variance = (change["mean"] ** 2 + change["se_mean"] ** 2) * (0.5**2 + 0.02**2) - (change["mean"] / 2) ** 2
    found = row(pools, "model_assisted", "total_carbon_change")
    assert [found["mean"], found["se_mean"] ** 2] == pytest.approx([change["mean"] / 2, variance])
    assert row(pools, "model_assisted", "total_carbon_2020")["se_mean"] > 9
    assert row(pools, "model_assisted", "total_co2e_trend")["unit"] == "Mg CO2e/ha/year"
