"""Two real populations whose every cell is known, and the audit of a sample drawn from one."""

import numpy as np
import pandas as pd

from sylvest.frame.strips import Heading
from sylvest.models.fit import fit
from sylvest.simulation.audit import audit
from sylvest.simulation.design import Design
from sylvest.simulation.populations.model import PopulationModel, Residuals
from sylvest.simulation.populations.population import Layout, Population
from sylvest.simulation.study import Study, simulate
from sylvest.simulation.trial import Procedure, Trial


def bonanza_creek(data):
    """One measured cell in each square of 52 m, in rows across the flight lines. Biomass is 0.3 height²."""
    cells, heading = pd.read_csv(data / "bonanza-creek" / "cells.csv.gz"), Heading(20)
    places = np.array([heading.across(cells.x, cells.y), heading.along(cells.x, cells.y)])
    row, col = ((places - places.min(axis=1, keepdims=True)) // 52).astype(int)
    inside = np.zeros((row.max() + 1, col.max() + 1), bool)
    inside[row, col] = True
    cells = cells.iloc[np.unique(row * inside.shape[1] + col, return_index=True)[1]]
    values, records = 0.3 * cells["canopy_height"].to_numpy() ** 2, {"cover": cells["tree_cover"].to_numpy()}
    layout = Layout.from_mask(inside, 52.0).with_strips(104)
    return Population(layout, "y", values, records, np.arange(len(cells)))


def hmb(data):
    """Growing stock. The cells have no coordinates, and lie in the file's order."""
    cells = pd.read_csv(data / "hmb" / "population.csv.gz")
    layout = Layout.from_mask(np.ones((250, 400), bool), 16.0).with_strips(32)
    records = {name: cells[name].to_numpy() for name in ("h80", "pVeg", "B50")}
    return Population(layout, "y", cells["GSV"].to_numpy(), records, np.arange(len(cells)))


BONANZA, HMB = (bonanza_creek, "y ~ cover"), (hmb, "y ~ h80 + pVeg")
CASES = {
    "Bonanza Creek, 100 plots": (*BONANZA, Design(plots=100)),
    "Bonanza Creek, 15 random strips, 150 plots": (*BONANZA, Design(plots=150, strips=15)),
    "Bonanza Creek, 15 systematic strips, 150 plots": (
        *BONANZA,
        Design(plots=150, strips=15, strip_design="systematic"),
    ),
    "HMB, 20 plots": (*HMB, Design(plots=20)),
    "HMB, 50 plots": (*HMB, Design(plots=50)),
    "HMB, 200 plots": (*HMB, Design(plots=200)),
}


def model_from_a_sample(population, design, formula, seed):
    """What one survey of the population gives the audit: its map on the flown cells, and its residuals."""
    rng, layout = np.random.default_rng(seed), population.layout
    flown = design.draw_strips(design.strip_probabilities(layout), rng)
    plots = design.draw_plots(population, flown, rng).cells
    model = fit(formula, pd.DataFrame(population.columns(plots)))
    mapped = np.flatnonzero(np.isin(layout.strip_of(np.arange(len(population))), flown))
    records = {name: values[mapped] for name, values in population.records.items()}
    residuals = Residuals(population.values[plots], model.held_out, np.zeros(len(plots), int), plots)
    return PopulationModel(layout, "y", mapped, records, model.evaluate(records), residuals)


def against_brute_force(data, name, samples):
    """For the recommended estimate: the design repeated on the real population, and each sample's audit."""
    load, formula, design = CASES[name]
    population = load(data)
    real = simulate(population, design, formula=formula, repeats=2000).iloc[-1]
    procedure = Procedure(
        model=fit(formula, pd.DataFrame(population.columns())),
        baseline=None,
        estimators=["ratio" if design.strips else "model_assisted"],
        variance="loo",
        refit=True,
        fit_in=None,
    )
    audits = []
    for seed in range(samples):
        own = Trial(population, design, procedure).figures(np.random.default_rng(seed))
        study = Study.of(model_from_a_sample(population, design, formula, seed), design, procedure)
        stated = study.labels[:1].assign(recommended=True, se_mean=own.se[0, 0])
        audits.append(audit(study, stated, seed=seed))
    return real, pd.concat(audits)
