import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from affine import Affine
from geopandas import GeoDataFrame

from sylvest.simulation.populations.fields import Patchiness
from sylvest.workflow.analyse import open_analysis
from sylvest.workflow.simulate.audit import audit_summary, audit_survey
from sylvest.workflow.simulate.scenario import load_scenario

WEST, NORTH, SIDE = 600_000, 6_700_000, 80
SURVEY = """
format = 1
[area]
boundary = "area.gpkg"
[rasters]
height = "height.tif"
[strata]
file = "area.gpkg"
field = "name"
[plots]
file = "plots.csv"
"""
BIOMASS = '[variables.biomass]\nformula = "agb ~ height"\n'
STRIPS = "[strips]\nazimuth = 0\nwidth = 40\nspacing = 160\norigin = [600020, 6700000]\n"


@pytest.fixture
def folder(tmp_path):
    """1.6 km square of 20 m cells in two strata, with 120 plots in every fourth strip of 40 m."""
    rng = np.random.default_rng(0)
    height = 12 + 3 * Patchiness(0.8, 100).draw((SIDE, SIDE), 20, rng)
    profile = {"height": SIDE, "width": SIDE, "count": 1, "dtype": "float32", "crs": "EPSG:25832"}
    with rasterio.open(
        tmp_path / "height.tif", "w", transform=Affine(20, 0, WEST, 0, -20, NORTH), **profile
    ) as file:
        file.write(height[None])
    halves = [shapely.box(WEST, NORTH - top - 800, WEST + 1600, NORTH - top) for top in (0, 800)]
    GeoDataFrame({"name": ["north", "south"]}, geometry=halves, crs=25832).to_file(tmp_path / "area.gpkg")
    row, col = rng.integers(0, SIDE, 120), 8 * rng.integers(0, 10, 120) + rng.integers(0, 2, 120)
    agb = 8 * height[row, col] + rng.normal(0, 10, 120)
    places = {"x": WEST + 20 * col + 10, "y": NORTH - 20 * row - 10}
    plots = pd.DataFrame(
        places | {"agb": agb, "lidar": agb / 9 + rng.normal(0, 1, 120), "h": height[row, col]}
    )
    plots.assign(chance=np.where(row < 40, 1, 2)).to_csv(tmp_path / "plots.csv", index=False)
    return tmp_path


def survey(folder, *parts):
    (folder / "survey.toml").write_text(SURVEY + "".join(parts))
    return folder / "survey.toml"


def test_a_surveys_population_is_its_own_map_and_its_design_is_its_own(folder):
    subject = load_scenario(survey(folder, BIOMASS))
    with rasterio.open(folder / "height.tif") as file:
        np.testing.assert_array_equal(
            subject.population.population().columns()["height"], file.read(1).ravel()
        )
    assert (subject.own_design.plots, subject.own_design.strips) == (120, None)

    subject = load_scenario(survey(folder, STRIPS, BIOMASS))
    design, layout = subject.own_design, subject.population.layout
    assert (design.strips, design.strip_design, design.plots_everywhere) == (10, "systematic", False)
    assert np.diff(layout.strip_starts).tolist() == [160] * 40
    assert list(layout.zones["stratum"]) == ["north", "south"]


def test_simulate_tries_each_size_on_a_survey(folder, command):
    options = ["--plots", "30,120", "--estimators", "model_assisted", "--repeats", 50, "--workers", 1]
    done = command("simulate", survey(folder, BIOMASS), *options, "--out", folder / "study.csv")
    assert done.status == 0 and "±" in done.out
    table = pd.read_csv(folder / "study.csv").query("stratum == 'all' and estimator == 'model_assisted'")
    np.testing.assert_allclose(table["se_estimated"], 10 / np.sqrt([30, 120]), rtol=0.2)


def test_given_correlations_replace_a_tables_own(folder):
    (folder / "r.csv").write_text(",h,agb\nh,1,0.3\nagb,0.3,1\n")
    cells = load_scenario(
        folder / "plots.csv", formula="agb ~ h", correlation=folder / "r.csv"
    ).population.columns()
    assert np.corrcoef(cells["agb"], cells["h"])[0, 1] == pytest.approx(0.3, abs=0.02)


def test_a_matrix_that_is_not_positive_definite_gets_one_message(folder, command):
    (folder / "r.csv").write_text("agb,h,lidar\n1,0.9,0.9\n0.9,1,-0.9\n0.9,-0.9,1\n")
    options = [
        "--formula",
        "agb ~ h + lidar",
        "--correlation",
        folder / "r.csv",
        "--out",
        folder / "study.csv",
    ]
    done = command("simulate", folder / "plots.csv", *options)
    assert done.status == 2 and "r.csv: The correlation matrix is not positive definite" in done.err
    assert not (folder / "study.csv").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["simulate", "anderson"], "Did you mean 'andersen'"),
        (["simulate", "andersen", "--plots", "ten"], "must be whole numbers"),
        (["simulate", "zhao", "--plots", "10"], "designs of its own"),
        (["simulate", "none.toml"], "none.toml"),
        (["plan", "andersen", "--plot-cost", 1, "--km-cost", 1], "Give a `target`"),
        (["plan", "andersen", "--plot-cost", -1, "--km-cost", 1, "--target", 5], "`plot_cost` is -1"),
        (["plan", "andersen", "--plot-cost", 1, "--km-cost", 1, "--target", 5], "Give `width`"),
    ],
)
def test_bad_options_get_one_message(command, arguments, message):
    done = command(*arguments)
    assert done.status == 2 and message in done.err


@pytest.mark.slow
def test_plan_writes_its_table_and_figure_or_says_that_no_budget_will_do(folder, command):
    options = [
        "--plot-cost",
        200,
        "--km-cost",
        500,
        "--repeats",
        50,
        "--workers",
        1,
        "--out",
        folder / "plan",
    ]
    refused = command("plan", survey(folder, STRIPS, BIOMASS), *options, "--target", 0.01)
    assert refused.status == 2 and "No budget reaches" in refused.err and not (folder / "plan").exists()
    assert command("plan", folder / "survey.toml", *options, "--budget", 30_000).status == 0
    (chosen,) = pd.read_csv(folder / "plan" / "plan.csv").query("chosen").itertuples()
    assert 29_800 < chosen.cost == 200 * chosen.plots + 800 * chosen.strips <= 30_000
    assert (folder / "plan" / "plan.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sylvest.errors.SylvestWarning")
@pytest.mark.parametrize(
    "parts",
    [
        [STRIPS, BIOMASS],
        ['probability = "chance"\n', BIOMASS],
        ['[variables.tall]\nformula = "I(agb > 100) ~ height + C(stratum)"\nlink = "logit"\n'],
        ['[variables.biomass]\nformula = "log(agb) ~ log(height)"\nby = "stratum"\n'],
        ['[variables.biomass]\nformula = "agb ~ 1"\n'],
    ],
)
def test_every_interval_of_a_survey_is_audited(folder, parts):
    study, _ = open_analysis(survey(folder, *parts))
    (estimates,) = (each.table for each in study.inventories({}).values())
    table = audit_survey(study, estimates, repeats=50, workers=1)
    assert len(table) == estimates["ci_low"].notna().sum() and table["coverage"].notna().all()
    both = table.merge(estimates).query("recommended and stratum == 'all'").iloc[0]
    assert both["coverage"] > 0.85 and both["se_estimated"] == pytest.approx(both["se_mean"], rel=0.3)
    assert "whole area" in audit_summary(table) and "cannot show" in " ".join(audit_summary(table).split())


def test_plots_that_are_no_probability_sample_are_not_audited(folder):
    study, _ = open_analysis(survey(folder, 'design = "purposive"\n', BIOMASS))
    with pytest.warns(UserWarning, match="biomass was not audited: the plots are not a probability sample"):
        table = audit_survey(study, study.inventory("biomass").table)
    assert set(table["verdict"]) == {"not audited"} and "Not audited: 3" in audit_summary(table)
