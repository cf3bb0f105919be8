"""How often the recommended intervals cover the truth, through the builder and estimators of every run.

Run as `python -m benchmarks.coverage_plots [REPEATS [WORD]]`, with SYLVEST_TEST_DATA set. WORD picks some of the cases.
"""

import os
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from sylvest.errors import InputError
from sylvest.estimation.areas import stratified_areas
from sylvest.estimation.core.intervals import quantile
from sylvest.estimation.results import Inventory
from sylvest.models.fit import fit
from sylvest.simulation.design import Design
from sylvest.simulation.monte_carlo import repeat
from sylvest.simulation.populations.fields import Patchiness
from sylvest.simulation.populations.population import Layout, Population
from sylvest.simulation.trial import Procedure, Trial
from tests.simulation.real_populations import bonanza_creek, hmb

ESTIMATORS = ("field", "model_assisted", "poststratified", "ratio", "two_phase")


def zoned(population: Population, predictor: str) -> Population:
    """With four districts, and three strata by a predictor."""
    layout, values = population.layout, population.columns()[predictor]
    inside = np.zeros(layout.shape, bool)
    inside.flat[layout.position] = True
    labels = {
        "stratum": np.searchsorted(np.quantile(values, [0.3, 0.7]), values),
        "domain": 4 * np.arange(len(values)) // len(values),
    }
    zones = Layout.from_mask(inside, layout.cell_size, labels)
    return replace(population, layout=replace(zones, strip_rows=layout.strip_rows))


def patchy(values: Callable[[np.ndarray, np.random.Generator], tuple[np.ndarray, np.ndarray]]) -> Population:
    rng, layout = np.random.default_rng(0), Layout.from_mask(np.ones((240, 240), bool), 25.0).with_strips(50)
    y, x = values(layout.scores(Patchiness(0.5, 200), rng).astype(float), rng)
    return Population(layout, "y", y, {"x": x}, np.arange(len(y)))


def skewed(score: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Biomass with a skewness near 2.7, of which height explains two thirds."""
    height = 12 * np.exp(0.35 * score)
    return 1.4 * height**1.6 * rng.lognormal(0, 0.35, len(score)), height


def share(score: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A class on 4% of the area."""
    return 1.0 * (score > np.quantile(score, 0.96)), score + rng.normal(0, 0.5, len(score))


def common(score: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Forest on 70% of the area, which the predictor nearly tells apart."""
    return 1.0 * (score > np.quantile(score, 0.3)), score + rng.normal(0, 0.25, len(score))


@cache
def population(name: str) -> tuple[Population, str, str]:
    """With its formula and link."""
    if name in ("Bonanza Creek", "HMB"):
        data = Path(os.environ["SYLVEST_TEST_DATA"])
        if name == "HMB":
            return zoned(hmb(data), "B50"), "y ~ h80 + pVeg", "identity"
        return zoned(bonanza_creek(data), "cover"), "y ~ cover", "identity"
    made = {"skewed": skewed, "4% share": share, "70% share": common}[name]
    return zoned(patchy(made), "x"), "y ~ x", "identity" if name == "skewed" else "logit"


AMOUNTS, SHARES = ("Bonanza Creek", "HMB", "skewed"), ("4% share", "70% share")
# The design, whether it has a model, and the reporting units that are judged.
DESIGNS = {
    "25 plots alone": (Design(plots=25), False, "whole"),
    "25 plots": (Design(plots=25), True, "whole"),
    "50 plots": (Design(plots=50), True, "whole"),
    "200 plots alone": (Design(plots=200), False, "whole"),
    "200 plots": (Design(plots=200), True, "whole"),
    "districts of 25 plots alone": (Design(plots=100), False, "districts"),
    "districts of 25 plots": (Design(plots=100), True, "districts"),
    "strata of 30 to 40 plots": (Design(plots=100, plot_design="stratified"), True, "strata"),
    "60 plots on a grid": (Design(plots=60, plot_design="systematic"), True, "whole"),
    "60 spread plots": (Design(plots=60, plot_design="spread"), True, "whole"),
    "30 clusters of 4 plots": (
        Design(plots=120, tract=[(0, 0), (0, 110), (110, 0), (110, 110)]),
        True,
        "whole",
    ),
    "50 plots of 500 points": (Design(plots=50, points=500), True, "whole"),
    "15 random strips, 100 plots": (Design(plots=100, strips=15), True, "whole"),
}


def judge(
    name: str, design: str, repeats: int, confidence: float = 0.95, workers: int = 1
) -> dict[str, float]:
    """The least and the most coverage among the units, that of Student's plain interval, and the gain in width."""
    (cells, formula, link), (drawn, modelled, units) = population(name), DESIGNS[design]
    model = fit(formula, pd.DataFrame(cells.columns()), link=link) if modelled else None
    procedure = Procedure(
        model=model, baseline=None, estimators=ESTIMATORS, variance="loo", refit=True, fit_in=None
    )
    trial = Trial(cells, drawn, procedure)
    domain, stratum = (each == "all" for each in trial.labels)
    judged = {"whole": domain & stratum, "districts": ~domain & stratum, "strata": domain & ~stratum}[units]
    at, truth = np.flatnonzero(trial.targets.reported)[judged], trial.truth[judged]

    def once(rng: np.random.Generator) -> np.ndarray:
        found = np.full((4, len(at)), np.nan)
        try:
            inventory = Inventory.of(trial.data(rng), estimators=ESTIMATORS)
        except InputError:
            return found
        for estimator in set(inventory.recommended[at]) - {""}:
            result, chosen = inventory.results[estimator], inventory.recommended[at] == estimator
            own = np.searchsorted(result.at, at[chosen])
            se, low, high = (each[own] for each in inventory.values.limits(result, confidence)[:3])
            half, true = quantile(result.df[own], confidence) * se, truth[chosen]
            found[:, chosen] = (
                (low <= true) & (true <= high),
                abs(result.mean[own] - true) <= half,
                high - low,
                2 * half,
            )
        return np.where(np.isnan(found[2]), np.nan, found)

    covered, plain, width, plain_width = np.nanmean(repeat(once, repeats, workers=workers), axis=0)
    gain = width.sum() / plain_width.sum() - 1
    return {"least": covered.min(), "most": covered.max(), "plain": plain.mean(), "wider": gain}


def rare_class(
    repeats: int, points: tuple[int, ...] = (50, 75, 200), hidden: float = 0.5
) -> dict[str, float]:
    """Clearing on 1% of the area, of which the share `hidden` lies in the map's stable forest."""
    areas = {"cleared": (1 - hidden) / 0.8, "open": 30.0, "forest": 70 - (1 - hidden) / 0.8}
    cleared = np.repeat([0.8, 0, hidden / areas["forest"]], points)
    mapped = np.repeat(list(areas), points)

    def once(rng: np.random.Generator) -> np.ndarray:
        observed = np.where(
            rng.random(len(mapped)) < cleared, "cleared", np.where(mapped == "open", "open", "forest")
        )
        found = stratified_areas(pd.DataFrame({"mapped": mapped, "observed": observed}), areas).estimate()[
            "cleared"
        ]
        (low,), (high,) = found.interval()
        return np.array([low <= 1 <= high, abs(found.values[0] - 1) <= 1.96 * found.se[0]])

    covered, plain = repeat(once, repeats).mean(axis=0)
    return {"least": covered, "most": covered, "plain": plain}


if __name__ == "__main__":
    count, word = int(sys.argv[1]) if sys.argv[1:] else 2000, "".join(sys.argv[2:])
    cases = [(name, design) for name in AMOUNTS for design in DESIGNS]
    cases += [(name, design) for name in SHARES for design in list(DESIGNS)[:8]]
    for case in (each for each in cases if word in " ".join(each)):
        print(
            *case,
            *(f"{key} {value:.1%}" for key, value in judge(*case, count).items()),
            sep=" | ",
            flush=True,
        )
    if word in "rare class":
        print(
            "rare class", *(f"{key} {value:.1%}" for key, value in rare_class(count // 4).items()), sep=" | "
        )
