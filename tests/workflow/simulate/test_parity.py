"""A simulated survey, written to files and run, gives the simulation's own numbers."""

from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely

import sylvest as sv
from sylvest.errors import recorded_warnings
from sylvest.estimation.registry import ESTIMATORS
from sylvest.simulation.design import Design
from sylvest.simulation.populations.change import ChangePopulation
from sylvest.simulation.populations.population import Layout, Population
from sylvest.simulation.trial import Procedure, Trial
from sylvest.workflow.analyse import analyse
from sylvest.workflow.change.predictors import compare
from sylvest.workflow.config.change import ChangeSection
from sylvest.workflow.config.survey_file import SurveyFile
from sylvest.workflow.inputs.opening import load_inputs
from sylvest.workflow.inputs.reading import Machine
from sylvest.workflow.simulate.audit import audit_survey
from sylvest.workflow.simulate.change import ChangeTrial
from sylvest.workflow.simulate.scenario import load_scenario
from tests.workflow.surveys import CRS, toml

SIDE, CELL, STRIP_ROWS, WEST, SOUTH = 40, 20, 2, 600_000, 6_700_000
TRACT = [(0, 0), (40, 0), (80, 0)]
LIDAR, BOTH = {"formula": "agb ~ height"}, {"formula": "agb ~ height", "baseline": "agb ~ radar"}
SURVEYS = {
    "plots alone": (Design(plots=60), {}),
    "plots alone on a grid": (Design(plots=64, plot_design="systematic"), {}),
    "plots alone in strips": (Design(plots=60, strips=6), {}),
    "plots alone beside strips": (Design(plots=60, strips=6, plots_everywhere=True), {}),
    "wall to wall": (Design(plots=60), LIDAR),
    "log link": (Design(plots=60), LIDAR | {"link": "log"}),
    "stratified": (Design(plots=60, plot_design="stratified", allocation={"low": 1, "high": 3}), LIDAR),
    "proportional": (Design(plots=60, plot_design="stratified"), LIDAR),
    "grid": (Design(plots=64, plot_design="systematic"), LIDAR),
    "spread": (Design(plots=60, plot_design="spread", spread=("height", "radar")), LIDAR),
    "tracts": (Design(plots=90, tract=TRACT), LIDAR),
    "tracts on a grid": (Design(plots=90, tract=TRACT, plot_design="systematic"), LIDAR),
    "random strips": (Design(plots=80, strips=6), LIDAR),
    "systematic strips": (Design(plots=80, strips=5, strip_design="systematic"), LIDAR),
    "many systematic strips": (Design(plots=90, strips=10, strip_design="systematic"), LIDAR),
    "systematic strips with a baseline": (Design(plots=90, strips=10, strip_design="systematic"), BOTH),
    "pps strips": (Design(plots=80, strips=6, strip_design="pps"), LIDAR),
    "strips and plots everywhere": (Design(plots=150, strips=8, plots_everywhere=True), LIDAR),
    "strips with tracts": (Design(plots=90, strips=8, tract=TRACT), LIDAR),
    "strips with a baseline": (Design(plots=80, strips=6), BOTH),
    "points": (Design(plots=50, points=300), LIDAR),
    "points with a baseline": (Design(plots=50, points=300), BOTH),
}


@pytest.fixture(scope="module")
def population():
    """Rows run from south to north, and grow shorter, so that the strips differ in size."""
    rng = np.random.default_rng(3)
    rows, cols = np.indices((SIDE, SIDE))
    inside = cols < SIDE - rows // STRIP_ROWS
    zones = {"stratum": np.where(cols < 12, "low", "high"), "domain_town": np.where(rows < 17, "a", "b")}
    layout = Layout.from_mask(inside, CELL, {key: each[inside] for key, each in zones.items()})
    height = (rng.gamma(4, 2.5, inside.sum()) + rows[inside] / 5).astype("float32")
    records = {"height": height, "radar": (height + rng.normal(0, 3, len(height))).astype("float32")}
    values = 10 + 6 * height * rng.lognormal(0, 0.15, len(height))
    return Population(layout.with_strips(STRIP_ROWS * CELL), "agb", values, records, np.arange(len(height)))


def write_area(folder, population, flown, probabilities):
    layout = population.layout
    x, y = (layout.xy() + np.array([WEST, SOUTH])).T
    cells = gpd.GeoDataFrame(layout.zones.iloc[layout.zone], geometry=shapely.box(x, y, x + CELL, y + CELL))
    cells = cells.set_crs(CRS).assign(strip=layout.strip_of(np.arange(len(population))))
    cells[["geometry"]].dissolve().to_file(folder / "boundary.gpkg")
    for key in ("stratum", "domain_town"):
        cells[[key, "geometry"]].dissolve(key).to_file(folder / f"{key}.gpkg")
    strips = cells[["strip", "geometry"]].dissolve("strip").assign(chance=probabilities)
    strips.iloc[flown].to_file(folder / "strips.gpkg")
    transform = rasterio.Affine(CELL, 0, WEST, 0, -CELL, SOUTH + SIDE * CELL)
    for name, values in population.records.items():
        grid = np.full(layout.shape, np.nan, "float32")
        grid.flat[layout.position] = values
        with rasterio.open(
            folder / f"{name}.tif", "w", "GTiff", SIDE, SIDE, 1, CRS, transform, "float32"
        ) as file:
            file.write(grid[::-1], 1)


def write_survey(folder, population, design, drawn, variable, changes=None):
    flown, first, plots = drawn
    layout, cells = population.layout, plots.cells if first is None else first
    write_area(folder, population, flown, design.strip_probabilities(layout))
    table = pd.DataFrame(layout.xy(cells) + np.array([WEST, SOUTH]) + CELL / 2, columns=["x", "y"])
    table["agb"] = np.where(np.isin(cells, plots.cells), population.values[cells], np.nan)
    table["tract"], table["s1"], table["s2"] = (
        plots.columns.get(key) for key in ("cluster", "height", "radar")
    )
    table.dropna(axis="columns", how="all").to_csv(folder / "plots.csv", index_label="plot_id")
    rasters = {name: f"{name}.tif" for name in population.records}
    if design.strips:
        with rasterio.open(folder / next(iter(rasters.values())), "r+") as file:
            seen = np.isin(np.arange(SIDE)[::-1] // STRIP_ROWS, flown)
            file.write(np.where(seen[:, None], file.read(1), np.nan), 1)
    sections = {
        "area": {"boundary": "boundary.gpkg", "cell_size": CELL},
        "rasters": rasters,
        "plots": {
            "file": "plots.csv",
            "design": design.plot_design,
            "cluster": "tract" if design.tract else None,
            "spread": ["s1", "s2"] if design.plot_design == "spread" else None,
            "two_phase": first is not None,
        },
        "strata": {"file": "stratum.gpkg", "field": "stratum"},
        "domains": {"town": {"file": "domain_town.gpkg", "field": "domain_town"}},
        "variables": {"agb": variable or {"formula": "agb"}},
    }
    if design.strips:
        chance = (
            {"probability": "chance"} if design.strip_design == "pps" else {"population": SIDE // STRIP_ROWS}
        )
        sections["strips"] = {"file": "strips.gpkg", "id": "strip", "design": design.strip_design, **chance}
    (folder / "survey.toml").write_text(toml(sections | (changes or {})), encoding="utf-8")
    return folder / "survey.toml"


@pytest.fixture
def no_outputs(monkeypatch):
    monkeypatch.setattr("sylvest.workflow.run.write_outputs", lambda *_: None)  # most of a small run's time


@pytest.mark.filterwarnings("ignore:.*outside the strips")
@pytest.mark.parametrize("name", SURVEYS)
def test_a_run_gives_the_simulations_numbers(name, population, tmp_path, no_outputs):
    design, variable = SURVEYS[name]
    table = pd.DataFrame(population.columns())
    model, baseline = (
        sv.fit(variable[key], table, link=variable.get("link", "identity")) if key in variable else None
        for key in ("formula", "baseline")
    )
    trial = Trial(population, design, Procedure(model=model, baseline=baseline))
    simulated = trial.figures(np.random.default_rng(1))
    survey = write_survey(tmp_path, population, design, trial.draw(np.random.default_rng(1)), variable)
    assert_same_figures(sv.run(survey).table, simulated, trial)

    # What the audit then repeats is the design that was drawn.
    repeated = load_scenario(survey).own_design
    in_strips = design.strips if variable or not design.plots_everywhere else None
    assert (repeated.strips, repeated.points, repeated.plot_design) == (
        in_strips,
        design.points,
        design.plot_design,
    )
    assert bool(repeated.tract) == bool(design.tract)
    assert not in_strips or (repeated.plots_everywhere, repeated.strip_design) == (
        design.plots_everywhere,
        design.strip_design,
    )


def assert_same_figures(ran, simulated, trial):
    idle = {"eblup"} - set(ran["estimator"])  # where no domain has few plots
    assert set(ran["estimator"]) == set(simulated.estimators) - idle
    targets = list(zip(*trial.labels, strict=True))
    for row in ran.itertuples():
        at = simulated.estimators.index(row.estimator), targets.index((row.domain, row.stratum))
        figures = [each[at] for each in (simulated.mean, simulated.se, simulated.low, simulated.high)]
        np.testing.assert_allclose(
            [row.mean, row.se_mean, row.ci_low, row.ci_high], figures, 1e-5, 1e-5, err_msg=str(row)
        )
        assert row.recommended == (simulated.recommended[at[1]] == row.estimator)


CLASSES = {"predictors": "h_diff + h_1", "rules": {"cleared": "agb_2 < 0.5 * agb_1"}}
DIRECT, RATIO = ({"agb": {"formula": "agb ~ h", "approach": each}} for each in ("direct", "ratio"))
CHANGES = {
    "classes alone": (Design(plots=90), {"classes": CLASSES}),
    "direct": (Design(plots=90), {"classes": CLASSES, "variables": DIRECT}),
    "ratio in tracts": (Design(plots=120, tract=TRACT), {"classes": CLASSES, "variables": RATIO}),
    "strips": (Design(plots=120, strips=8), {"classes": CLASSES, "variables": DIRECT}),
    "stratified": (SURVEYS["stratified"][0], {"variables": DIRECT, "variance": "residual"}),
}


@pytest.fixture(scope="module")
def two_dates(population):
    rng, count = np.random.default_rng(5), len(population)
    left = np.where(rng.random(count) < 0.3, 0.3, 1.05) * rng.lognormal(0, 0.1, count)
    before = population.records["height"]
    heights = {"h_1": before, "h_2": (before * left * rng.lognormal(0, 0.4, count)).astype("float32")}
    cells = replace(population, records=heights | compare("h", *heights.values()))
    classes = pd.Categorical(np.where(left < 0.5, "cleared", "untouched"))
    return ChangePopulation(cells, {"agb": (population.values, population.values * left)}, classes)


def write_change(folder, two_dates, design, drawn, change):
    cells = replace(two_dates.cells, records={key: two_dates.cells.records[key] for key in ("h_1", "h_2")})
    survey = write_survey(folder, cells, design, drawn, None, {"variables": None, "change": change})
    first, second = (each[drawn.plots.cells] for each in two_dates.dates["agb"])
    plots = pd.read_csv(folder / "plots.csv").assign(agb_1=first, agb_2=second)
    plots.to_csv(folder / "plots.csv", index=False)
    return survey


@pytest.mark.parametrize("name", CHANGES)
def test_a_run_of_two_dates_gives_the_simulations_numbers(name, two_dates, tmp_path, no_outputs):
    design, change = CHANGES[name]
    section = ChangeSection.checked(change, name)
    known = replace(
        two_dates,
        dates=two_dates.dates if section.variables else {},
        classes=section.classes and two_dates.classes,
    )
    trial = ChangeTrial(known, design, section, ["h_1", "h_2"], tuple(ESTIMATORS))
    simulated, any_one = trial.figures(np.random.default_rng(1)), next(iter(trial.trials.values()))
    ran = sv.run(
        write_change(tmp_path, two_dates, design, any_one.draw(np.random.default_rng(1)), change)
    ).table

    assert set(ran["variable"]) - {"agb_change_by_mapped_class"} == set(simulated)
    for variable, figures in simulated.items():
        assert_same_figures(ran[ran["variable"] == variable], figures, any_one)


@pytest.mark.slow
def test_a_change_is_audited_as_resampling_its_population_would(two_dates, tmp_path):
    design, change = Design(plots=200), CHANGES["direct"][1]
    trial = ChangeTrial(
        two_dates, design, ChangeSection.checked(change, ""), ["h_1", "h_2"], ["model_assisted"]
    )
    rng = np.random.default_rng(1)
    survey = write_change(tmp_path, two_dates, design, trial.trials["cleared"].draw(rng), change)
    with recorded_warnings() as warnings:
        findings = analyse(load_inputs(SurveyFile.read(survey)), Machine(1))
        own = list(warnings)
        table = audit_survey(findings.analysis, findings.table, findings.fitted, repeats=40, workers=1)
    assert warnings == own and table["coverage"].notna().all()
    audited = table.query("recommended and domain == 'all' and stratum == 'all'").set_index("variable")
    means = pd.DataFrame(
        [{key: each.mean[0, 0] for key, each in trial.figures(rng).items()} for _ in range(100)]
    )
    np.testing.assert_allclose(audited.loc[means.columns, "se_observed"], means.std(), rtol=0.35)


def test_plots_of_one_date_are_not_audited(two_dates, tmp_path, no_outputs):
    design, change = Design(plots=60), {"variables": DIRECT}
    drawn = Trial(two_dates.cells, design, Procedure()).draw(np.random.default_rng(1))
    survey, plots = write_change(tmp_path, two_dates, design, drawn, change), tmp_path / "plots.csv"
    pd.read_csv(plots).assign(agb_2=lambda rows: rows["agb_2"][5:]).to_csv(plots, index=False)
    with pytest.warns(sv.SylvestWarning) as said:
        assert set(sv.run(survey, audit=True).audit["verdict"]) == {"not audited"}
    assert any(
        "The change was not audited: some plots were measured at one" in str(each.message) for each in said
    )
