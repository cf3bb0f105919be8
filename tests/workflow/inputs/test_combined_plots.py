import html
import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from shapely import box

import sylvest as sv
from sylvest.errors import InputError, SylvestWarning
from sylvest.estimation.core.design import PlotDesign
from sylvest.workflow.config.survey_file import SurveyFile
from sylvest.workflow.inputs.opening import load_inputs
from tests.workflow.small_survey import SURVEY, UTM, X, Y, write_raster, write_small_survey

LOCAL = '[combine.local]\nfile = "local.csv"\nboundary = "estate.gpkg"\nradius = 10\n'
DOMAINS = '[domains.owner]\nfile = "owners.gpkg"\nfield = "owner"\n'
ESTATE = box(X + 300, Y, X + 900, Y + 500)  # 30 of the 100 ha, in both strata


def write_plots(path, east, north, agb, **more):
    pd.DataFrame({"plot_id": range(len(east)), "x": X + east, "y": Y + north, "agb": agb, **more}).to_csv(
        path, index=False
    )


def write_surveys(folder):
    write_small_survey(folder)
    gpd.GeoDataFrame(geometry=[ESTATE], crs=UTM).to_file(folder / "estate.gpkg")
    owners = [ESTATE, box(X, Y, X + 1000, Y + 1000).difference(ESTATE)]
    gpd.GeoDataFrame({"owner": ["estate", "rest"]}, geometry=owners, crs=UTM).to_file(folder / "owners.gpkg")
    random = np.random.default_rng(5)
    east, north = random.uniform((300, 0), (900, 500), (24, 2)).T
    write_plots(folder / "local.csv", east, north, east / 5 + random.uniform(0, 9, 24))
    (folder / "survey.toml").write_text(SURVEY + DOMAINS + LOCAL)
    return folder


@pytest.fixture
def folder(tmp_path):
    return write_surveys(tmp_path)


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def opened(folder):
    return load_inputs(SurveyFile.read(folder)).sample


def test_a_run_equals_the_formulas_written_out(folder):
    edit(folder / "survey.toml", "radius = 10\n[strata]", 'radius = 10\ndesign = "spread"\n[strata]')
    sv.run(folder / "survey.toml", workers=1)
    national, local = (pd.read_csv(folder / name) for name in ("plots.csv", "local.csv"))
    within = national["x"].between(X + 300, X + 900) & (national["y"] < Y + 500)
    a, b = 1 / (30 / 100 + within.to_numpy() * 24 / 30), np.full(24, 1 / (30 / 100 + 24 / 30))
    weight = a.sum() + b.sum()
    mean = (a @ national["agb"] + b @ local["agb"]) / weight
    first, second = a * (national["agb"].to_numpy() - mean) / weight, b * (local["agb"] - mean) / weight
    spread = PlotDesign(kind="spread").operator(
        national[["x", "y"]].to_numpy(), np.arange(30), np.zeros(30, int)
    )
    rows = pd.read_csv(folder / "results/estimates.csv").set_index(["domain", "stratum", "estimator"])
    found = rows.loc[("all", "all", "field")]
    assert (found["mean"], found["n_plots"]) == (pytest.approx(mean), 54)
    assert found["se_mean"] ** 2 == pytest.approx(spread.covariance(first) + 24 * second.var(ddof=1))
    assert rows.loc[("owner=estate", "birch", "model_assisted"), "se_mean"] > 0
    (record,) = (folder / "results").glob("run.json")
    assert json.loads(record.read_text())["plots"]["surveys"]["local"]["area_ha"] == pytest.approx(30)
    assert "2 independent surveys" in (folder / "results/report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_change_has_the_weights_and_the_variance_of_a_stock(folder):
    random = np.random.default_rng(2)
    for name in ("plots.csv", "local.csv"):
        plots = pd.read_csv(folder / name).rename(columns={"agb": "agb_1"})
        gain = random.normal(10, 4, len(plots))
        plots.assign(agb_2=plots["agb_1"] + gain, gain=gain).to_csv(folder / name, index=False)
    write_raster(folder / "later.tif", np.arange(50) + random.uniform(1, 3, (1, 50, 50)))
    edit(folder / "survey.toml", 'height = "height.tif"', 'h_1 = "height.tif"\nh_2 = "later.tif"')
    change = '"gain ~ h_diff"\n[change.variables.agb]\nformula = "agb ~ h"'
    edit(folder / "survey.toml", '"agb ~ height"', change)
    with pytest.warns(SylvestWarning, match="not audited: the plots come from several surveys"):
        sv.run(folder / "survey.toml", workers=1, audit=True)
    rows = pd.read_csv(folder / "results/estimates.csv").query("estimator == 'field'")
    stock, change = (
        rows[rows["variable"] == name][["mean", "se_mean"]] for name in ("biomass", "agb_change")
    )
    assert len(stock) and change.to_numpy() == pytest.approx(stock.to_numpy())


@pytest.mark.parametrize("listed", [("plots", "local"), ("local",)])
def test_the_error_of_an_equation_reaches_the_estimate_from_every_tree_list(folder, listed):
    for name in listed:
        plots = pd.read_csv(folder / f"{name}.csv")
        plots.drop(columns="agb").to_csv(folder / f"{name}.csv", index=False)
        trees = {"plot_id": plots["plot_id"], "species": "pine", "dbh": 10 + plots["agb"] / 5}
        pd.DataFrame(trees).to_csv(folder / f"{name}_trees.csv", index=False)
        with (folder / "survey.toml").open("a") as file:
            file.write(f'[{"combine." * (name == "local")}{name}.trees]\nfile = "{name}_trees.csv"\n')
            file.write('equations.agb = { equation = "0.157 * (dbh - 10)", error = 0.1 }\n')
    sample = opened(folder)
    (moves,) = sample.errors["agb"].shared.values()
    assert moves == pytest.approx(0.1 * sample.plots["agb"] * sample.plots["survey"].isin(listed))
    sv.run(folder / "survey.toml", workers=1)
    assert "allometry" in (folder / "results/error_budget.csv").read_text()
    report = html.unescape((folder / "results/report.html").read_text(encoding="utf-8"))
    assert "In the survey 'local': 24 of" in report
    assert ("ready-made values of 'plots'" in report) == (len(listed) == 1)


def test_a_simulation_is_refused(folder):
    with pytest.raises(InputError, match=r"without \[combine\]"):
        sv.simulate(folder / "survey.toml", repeats=2, workers=1)


def test_a_stratified_survey_has_its_strata_measured_within_its_own_boundary(folder):
    (folder / "survey.toml").write_text(SURVEY + LOCAL + 'design = "stratified"\n')
    drawn = opened(folder).drawn
    west = drawn["x"] < X + 500
    pine = (west & (drawn["survey"] == "local")).sum()
    within = drawn["x"].between(X + 300, X + 900) & (drawn["y"] < Y + 500)
    expected = 0.3 + within * np.where(west, pine / 10, (24 - pine) / 20)
    assert drawn["probability"].to_numpy() == pytest.approx(expected)


def test_a_drawn_sample_brings_its_boundary_and_its_design(folder):
    drawn = sv.sample(
        folder / "estate.gpkg", 8, radius=10, tract=sv.Tract.ell(3, spacing=25), candidates=200, seed=3
    )
    drawn.assign(agb=(drawn.layer.geometry.x - X) / 5 + 4).save(folder / "drawn.gpkg")
    (folder / "survey.toml").write_text(SURVEY + '[combine]\nlocal = "drawn.gpkg"\n')
    sample = opened(folder)
    own = sample.drawn.query("survey == 'local'")
    assert own["survey_weight"] @ own["edge"] == pytest.approx(30)
    assert sample.design.surveys["local"].kind == "spread" and sample.drawn["cluster"].nunique() == 38
    sv.run(folder / "survey.toml", workers=1)
    assert pd.read_csv(folder / "results/estimates.csv")["se_mean"].iloc[0] > 0


def test_files_may_spell_their_columns_and_numbers_differently(folder):
    before = opened(folder).plots["agb"]
    local = pd.read_csv(folder / "local.csv").rename(columns={"agb": "AGB"}).assign(survey="2024")
    local.assign(plot_id="L" + local["plot_id"].astype(str)).to_csv(
        folder / "local.csv", sep=";", decimal=",", index=False
    )
    plots = opened(folder).plots
    assert plots["agb"].to_numpy() == pytest.approx(before)
    assert plots.iloc[-1][["survey_plot", "survey", "survey_original"]].astype(str).tolist()[:2] == [
        "local: L23",
        "local",
    ]


def test_another_unit_is_warned_of(folder):
    local = pd.read_csv(folder / "local.csv")
    local.assign(agb=local["agb"] * 10).to_csv(folder / "local.csv", index=False)
    with pytest.warns(SylvestWarning, match="one unit, date and definition"):
        opened(folder)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("survey.toml", 'boundary = "estate.gpkg"', "", r"Set `boundary` under \[combine.local\]"),
        (
            "survey.toml",
            '"local.csv"\nboundary = "estate',
            '"plots.csv"\nboundary = "boundary',
            "not independent",
        ),
        ("survey.toml", "combine.local", "combine.plots", "Rename it"),
        ("survey.toml", "[combine.local]", '[combine.local]\ndesign = "purposive"', "no sampling intensity"),
        ("survey.toml", "[combine.local]", "[combine.local]\ntwo_phase = true", "wall to wall"),
        ("survey.toml", 'estate.gpkg"\nradius = 10', 'estate.gpkg"', "local.csv: has no `radius`"),
        ("survey.toml", "[strata]", "[dates.1]\nyear = 1\n[dates.2]\nyear = 2\n[strata]", r"and \[dates\]"),
        ("local.csv", "agb", "volume", "local.csv: has no column 'agb'"),
    ],
)
def test_bad_input(folder, file, old, new, message):
    edit(folder / file, old, new)
    with pytest.raises(InputError, match=message):
        opened(folder)


def repeated_surveys(folder, repeats, local_design):
    """A grid of 49 plots and 64 or 60 on the estate, whose forest the model underrates. Each is run from files."""
    from sylvest.workflow.analyse import analyse
    from sylvest.workflow.inputs.reading import Machine

    random = np.random.default_rng(1)
    north, east = np.meshgrid(990 - 20 * np.arange(50), 10 + 20 * np.arange(50), indexing="ij")
    estate = (east > 300) & (east < 900) & (north < 500)
    keys = {"grid": 'design = "systematic"\n', "random": "", "unequal": 'probability = "p"\n'}[local_design]
    text = SURVEY.replace("radius = 10", 'radius = 10\ndesign = "systematic"') + DOMAINS + LOCAL + keys
    (folder / "survey.toml").write_text(text)

    def grid(side, corner, size):
        return (corner + (np.indices((side, side)).reshape(2, -1).T + random.random(2)) * size / side).T

    tables = []
    for _ in range(repeats):
        # A new forest each time: a grid has too few distinct samples of one for its variance to be typical.
        height = random.gamma(6, 2, (50, 50)) + east / 200
        agb = 8 * height + 25 * estate + random.normal(0, 1, (50, 50)) * 1.5 * height
        write_raster(folder / "height.tif", height[None])
        truths = {
            ("all", "all"): agb.mean(),
            ("all", "pine"): agb[east < 500].mean(),
            ("owner=estate", "all"): agb[estate].mean(),
            ("owner=rest", "all"): agb[~estate].mean(),
        }
        local = random.uniform((300, 0), (900, 500), (60, 2)).T
        if local_design == "grid":
            local = grid(8, (300, 0), np.array([600, 500]))
        elif local_design == "unequal":  # three times as dense in the east as in the west
            local[0] = 300 + 300 * (np.sqrt(1 + 8 * random.random(60)) - 1)
        for name, (x, y) in {"plots": grid(7, 0, 1000), "local": local}.items():
            write_plots(
                folder / f"{name}.csv", x, y, agb[49 - (y // 20).astype(int), (x // 20).astype(int)], p=x
            )
        inputs = load_inputs(SurveyFile.read(folder), workers=1)
        table = analyse(inputs, Machine(1, None, folder / "cache")).table
        tables.append(table.join(pd.Series(truths, name="truth"), on=["domain", "stratum"], how="inner"))
    rows = pd.concat(tables).query("estimator in ('field', 'model_assisted')")
    rows["error"], rows["variance"] = rows["mean"] - rows["truth"], rows["se_mean"] ** 2
    rows["covered"] = (rows["ci_low"] < rows["truth"]) & (rows["truth"] < rows["ci_high"])
    by = rows.groupby(["estimator", "domain", "stratum"])
    found = by.agg(
        truth=("truth", "mean"), bias=("error", "mean"), mc=("error", "sem"), coverage=("covered", "mean")
    )
    return found.assign(
        se_ratio=by["variance"].mean() ** 0.5 / by["error"].std(),
        df=by["df"].mean(),
        df_observed=2 * by["variance"].mean() ** 2 / by["variance"].var(),
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sylvest.errors.SylvestWarning")
def test_repeated_surveys_are_unbiased_and_covered(folder):
    found = repeated_surveys(folder, 60, "unequal")
    assert (found["bias"].abs() < 3.5 * found["mc"]).all()
    assert found["coverage"].mean() > 0.92 and found["se_ratio"].between(0.75, 1.6).all()
