"""The errors of equations and height curves, in the estimates of a run."""

import json

import numpy as np
import pandas as pd
import pytest

import sylvest as sv
from sylvest.errors import muted
from sylvest.estimation.change import overlapping_change
from sylvest.estimation.core.plot_errors import PlotErrors, Summand
from sylvest.estimation.inventory import SurveyTables
from sylvest.models.allometry.plots import sum_trees
from tests.workflow.small_survey import SURVEY, X, write_small_survey

pytestmark = pytest.mark.filterwarnings("ignore::sylvest.errors.SylvestWarning")


@pytest.fixture
def run(tmp_path):
    write_small_survey(tmp_path)
    plots, random = pd.read_csv(tmp_path / "plots.csv").drop(columns="agb"), np.random.default_rng(1)
    plots.to_csv(tmp_path / "plots.csv", index=False)
    owner = np.repeat(plots.index, 20)
    dbh = (8 + (plots.x[owner].to_numpy() - X) / 40) * random.lognormal(0, 0.25, 600)
    height = np.where(random.random(600) < 0.2, 2 * dbh**0.7 * random.lognormal(0, 0.15, 600), np.nan)
    trees = pd.DataFrame(
        {"plot_id": owner + 1, "species": "Virola michelii", "dbh": dbh.clip(5), "height": height}
    )
    trees.assign(later=trees.dbh * random.uniform(1, 1.1, 600)).to_csv(tmp_path / "trees.csv", index=False)

    def run(equations, survey=SURVEY):
        (tmp_path / "survey.toml").write_text(f'{survey}\n[plots.trees]\nfile = "tree*.csv"\n{equations}\n')
        return sv.run(tmp_path / "survey.toml")

    return run


def part(inventory, source, estimator="model_assisted"):
    return np.sqrt(inventory.results[estimator].error.sources[source].variances)


@pytest.mark.slow
def test_a_stated_error_is_added_to_every_estimate_and_a_bare_expression_is_exact(run, tmp_path):
    exact = run('equations.agb = "0.0001 * dbh^2.4"')["biomass"].table.dropna(subset="se_mean")
    assert "taken as exact" in (tmp_path / "results" / "report.html").read_text()
    stated = run('equations.agb = { equation = "0.0001 * dbh^2.4", error = 0.1 }')["biomass"].table.loc[
        exact.index
    ]
    assert stated.se_mean.to_numpy() == pytest.approx(np.hypot(exact.se_mean, 0.1 * exact["mean"]).to_numpy())


@pytest.mark.slow
def test_the_error_is_that_of_refitting_the_model_to_moved_plots(run, tmp_path):
    (tmp_path / "e.csv").write_text("equation,se,se_slope,centre\n0.1 * dbh^2.4,0,0.02,20\n")
    found = run('equations.agb = "e.csv"')["biomass"]
    moved = run('equations.agb = "0.0001 * dbh^2.4 * (1 + 0.02 * log(0.1 * dbh^2.4 / 20))"')["biomass"]
    for name in ("field", "model_assisted", "model_based"):
        shift = moved.results[name].mean - found.results[name].mean
        assert part(found, "allometry", name)[:3] == pytest.approx(np.abs(shift[:3]), rel=0.1)


def test_the_record_the_budget_and_the_report(run, tmp_path):
    found = run(
        'equations.agb = "chave2014"\n[carbon]\nvariable = "biomass"\nfraction = 0.47',
        SURVEY + 'unit = "Mg/ha"',
    )
    record = json.loads((tmp_path / "results" / "run.json").read_text())
    assert record["trees"]["equations"]["agb"]["error_included"] and record["trees"]["counted"] == 600
    assert any(each["file"].endswith("trees.csv") for each in record["inputs"])
    assert "Chave et al. 2014" in (tmp_path / "results" / "report.html").read_text()
    budget = pd.read_csv(tmp_path / "results" / "error_budget.csv")
    se = budget.query("variable == 'biomass' and stratum == 'all'").set_index("source").se
    estimator = found["biomass"].recommended[0]
    assert se["allometry"] == pytest.approx(part(found["biomass"], "allometry", estimator)[0])
    assert se["measurement"] > 1.1 * part(found["biomass"], "measurement", estimator)[0] > 0


GROWTH = 'equations.agb_{} = {{ equation = "forrester2017", error = 0.1 }}\nequations.agb_{} = {{ equation = "forrester2017", error = 0.1, dbh = "later" }}'


@pytest.mark.slow
@pytest.mark.parametrize(
    ("survey", "dates"),
    [
        (SURVEY.replace("[variables.", "[change.variables.").replace("agb ~ height", "agb ~ 1"), (1, 2)),
        (SURVEY + "[dates.2015]\n[dates.2020]", (2015, 2020)),
    ],
    ids=["change", "dates"],
)
def test_one_equation_has_one_error_at_both_dates(run, survey, dates):
    change = run(GROWTH.format(*dates), survey)["biomass_change"]
    assert part(change, "allometry", "field")[:3] == pytest.approx(0.1 * change.results["field"].mean[:3])


def test_dates_with_other_plots_and_species_share_what_they_have_in_common(run, tmp_path):
    trees, plots = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("trees", "plots"))
    trees.assign(species="Pinus strobus").to_csv(tmp_path / "trees.csv", index=False)
    later = trees.assign(species=np.where(trees.index == 0, "Acer rubrum", "Pinus strobus"), dbh=trees.later)
    later.query("plot_id < 28").to_csv(tmp_path / "later.csv", index=False)
    plots.query("plot_id < 28").to_csv(tmp_path / "fewer.csv", index=False)
    dates = '[dates.2015]\n[dates.2020.plots]\nfile = "fewer.csv"\ntrees = "later.csv"'
    found = run('equations.agb = "jenkins2003"', SURVEY + dates)
    assert part(found["biomass_change"], "allometry")[0] < 0.3 * part(found["biomass_2015"], "allometry")[0]


@pytest.mark.slow
def test_intervals_cover_when_both_plots_and_equations_are_redrawn():
    """Each repeat fits the equation to 40 weighed trees, and the height curve to a fifth of its 60 plots' trees."""
    random, covered = np.random.default_rng(0), []
    size = random.uniform(15, 30, 4000)
    dbh = size[:, None] * random.lognormal(0, 0.25, (4000, 15))
    height = 2 * dbh**0.7 * random.lognormal(0, 0.15, dbh.shape)
    mass = (0.03 * (dbh**2 * height) ** 0.97 * random.lognormal(-0.045, 0.3, dbh.shape)).sum(axis=1) / 20
    lidar = mass * random.lognormal(0, 0.1, 4000)
    for _ in range(500):
        x = np.log(random.choice((dbh**2 * height).ravel(), 40))
        y = np.log(0.03) + 0.97 * x + random.normal(-0.045, 0.3, 40)
        b, a = np.polyfit(x, y, 1)
        sd = (y - a - b * x).std(ddof=2)
        row = {"equation": f"exp({a + sd**2 / 2}) * (dbh^2 * height)^{b}", "se": sd / 40**0.5}
        row |= {"se_slope": sd / (40**0.5 * x.std() * b), "centre": np.exp(y.mean() + sd**2 / 2)}
        at = random.integers(0, 4000, 60)
        trees = pd.DataFrame({"plot": np.arange(900) // 15, "dbh": dbh[at].ravel()})
        trees["height"] = np.where(random.random(900) < 0.2, height[at].ravel(), np.nan)
        with muted():
            found = sum_trees(trees, trees[["plot"]][::15], equations={"agb": pd.DataFrame([row])}, area=0.02)
        observed = found.columns["agb"]
        exact = sv.inventory(
            pd.DataFrame({"observed": observed, "predicted": lidar[at]}), tally=sv.Tally.from_cells(lidar)
        )
        both = exact, exact.with_plot_errors(Summand(observed, found.errors["agb"]))
        limits = (each.values.limits(each.results["model_assisted"], 0.95) for each in both)
        covered.append([each.low[0] < mass.mean() < each.high[0] for each in limits])
    without, included = np.mean(covered, axis=0)
    print(without, included)
    assert without < 0.7 and 0.93 <= included <= 0.97


@pytest.mark.slow
def test_stands_get_the_error_at_each_date_and_of_the_change(run, tmp_path):
    tables = []
    for error in ("0", "0.1"):
        run(
            GROWTH.format(2015, 2020).replace("0.1", error),
            SURVEY + '[dates.2015]\n[dates.2020]\n[stands]\nfile = "cover.gpkg"',
        )
        tables.append(pd.read_csv(tmp_path / "results" / "stands.csv"))
    for name in ("biomass_2020", "biomass_change"):
        expected = np.hypot(tables[0][f"{name}_se"], 0.1 * tables[0][name])
        assert tables[1][f"{name}_se"].tolist() == pytest.approx(expected.tolist())


def test_a_change_whose_dates_have_different_plots_gets_the_error_of_the_difference():
    first, second = np.array([10, 20, 30, np.nan, np.nan]), np.array([np.nan, np.nan, 35, 45, 55])
    plots = pd.DataFrame({"first": first, "second": second, "predicted": 0, "baseline": 0})
    change = overlapping_change(SurveyTables(plots, tally=sv.Tally.from_cells([0.0])))
    summands = (Summand(each, PlotErrors({("allometry", "e"): 0.1 * each})) for each in (-first, second))
    assert part(change.with_plot_errors(*summands), "allometry", "field")[0] == pytest.approx(2.5)
