"""A simulated survey, written to files and run, gives the simulation's own numbers."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely

import sylvest as sv
from sylvest.estimation.registry import ESTIMATORS
from sylvest.simulation.design import Design
from sylvest.simulation.populations.population import Layout, Population
from sylvest.simulation.trial import Procedure, Trial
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
    "grid": (Design(plots=64, plot_design="systematic"), LIDAR),
    "spread": (Design(plots=60, plot_design="spread", spread=("height", "radar")), LIDAR),
    "tracts": (Design(plots=90, tract=TRACT), LIDAR),
    "tracts on a grid": (Design(plots=90, tract=TRACT, plot_design="systematic"), LIDAR),
    "random strips": (Design(plots=80, strips=6), LIDAR),
    "systematic strips": (Design(plots=80, strips=5, strip_design="systematic"), LIDAR),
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


def write_survey(folder, population, design, drawn, variable):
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
        with rasterio.open(folder / "height.tif", "r+") as file:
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
    (folder / "survey.toml").write_text(toml(sections), encoding="utf-8")
    return folder / "survey.toml"


@pytest.mark.filterwarnings("ignore:.*outside the strips")
@pytest.mark.parametrize("name", SURVEYS)
def test_a_run_gives_the_simulations_numbers(name, population, tmp_path, monkeypatch):
    monkeypatch.setattr("sylvest.workflow.run.write_outputs", lambda *_: None)  # most of a small run's time
    design, variable = SURVEYS[name]
    table = pd.DataFrame(population.columns())
    model, baseline = (
        sv.fit(variable[key], table, link=variable.get("link", "identity")) if key in variable else None
        for key in ("formula", "baseline")
    )
    procedure = Procedure(
        model=model, baseline=baseline, estimators=tuple(ESTIMATORS), variance="loo", refit=True, fit_in=None
    )
    trial = Trial(population, design, procedure)
    simulated = trial.figures(np.random.default_rng(1))
    ran = sv.run(
        write_survey(tmp_path, population, design, trial.draw(np.random.default_rng(1)), variable)
    ).table

    assert set(ran["estimator"]) == set(simulated.estimators)
    targets = list(zip(*trial.labels, strict=True))
    for row in ran.itertuples():
        at = simulated.estimators.index(row.estimator), targets.index((row.domain, row.stratum))
        figures = [each[at] for each in (simulated.mean, simulated.se, simulated.low, simulated.high)]
        np.testing.assert_allclose(
            [row.mean, row.se_mean, row.ci_low, row.ci_high], figures, 1e-5, err_msg=str(row)
        )
        assert row.recommended == (simulated.recommended[at[1]] == row.estimator)
