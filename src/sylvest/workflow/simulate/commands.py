"""`simulate` and `plan`, from a survey, a table of plots, a paper's name or a population."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sylvest.errors import InputError
from sylvest.io.outputs import refuse_overwriting, whole_file, whole_folder
from sylvest.io.tables import write_csv
from sylvest.models.model import Model
from sylvest.progress import progress as shown
from sylvest.simulation import plan as planning
from sylvest.simulation import study
from sylvest.simulation.monte_carlo import Progress, check_settings
from sylvest.simulation.papers.presets import STUDIES
from sylvest.workflow.simulate.scenario import Scenario, Source, given, load_scenario

Counts = int | Sequence[int] | None


def simulate(
    source: Source,
    *,
    plots: Counts = None,
    strips: Counts = None,
    points: Counts = None,
    plot_design: str | None = None,
    strip_design: str | None = None,
    spread: Sequence[str] | None = None,
    allocation: Mapping[str, float] | None = None,
    tract: Sequence[tuple[float, float]] | None = None,
    analysed_as: str | None = None,
    estimators: Sequence[str] | None = None,
    variance: str | None = None,
    formula: str | Model | None = None,
    link: str | None = None,
    baseline: str | Model | None = None,
    variable: str | None = None,
    width: float | None = None,
    rasters: Mapping[str, Any] | None = None,
    correlation: Any = None,
    crs: Any = None,
    confidence: float | None = None,
    repeats: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """Survey an artificial population many times, and say how each estimate and its standard error behaved.

    Args:
        source: A survey.toml, for populations like its map and residuals, with its own design; a table of
            plots, for a copula of its columns; a population from `copula_population`; or "andersen",
            "ringvall" or "zhao", for that paper's study or, with a design, its population.
        plots, strips, points: How many, or several numbers to try in every combination. 0 strips is wall to
            wall.
        plot_design: "random", "stratified", "systematic" or "spread".
        strip_design: "random", "systematic" or "pps".
        spread: The variables that a "spread" design spreads the plots in.
        allocation: Each stratum's share of "stratified" plots; by default its share of the area.
        tract: The offsets of a cluster's plots, in metres along and across the strips.
        analysed_as: Another design, whose variance formula is used in place of the true one's.
        estimators: By default, all that apply. The rows of "recommended" follow whichever the rule picks.
        variance: As for `estimate`.
        formula, link: The model, as for `fit`. A table of plots needs one.
        baseline: A second model, of wall-to-wall predictors, beside one known only on strips or points.
        variable: Which of a survey's variables.
        width: Of the strips, in metres.
        rasters: By a predictor's name, rasters that a table of plots is imputed onto.
        correlation: Without rasters, a table of correlations to replace those of the plots.
        crs: That of files that declare none.
        confidence: The level of the intervals: by default the survey's own, or 0.95.
        repeats: How many surveys to simulate of each design; by default 1,000.
        seed, workers: One seed gives one result, whatever the number of processes. By default each core has
            one.
        out: A CSV file for the table.
        progress: A function that is called with the repeats done and their total.

    There is a row for each design × domain × stratum × estimator, with the `truth`, `bias`, `se_observed`,
    the mean (`se_estimated`), `se_bias` and `se_spread` of the estimated standard error, and the `coverage`
    of the interval. Each figure has its Monte Carlo error in a column that ends in `_mc`.

    >>> from scipy import stats
    >>> marginals = {"agb": stats.norm(100, 30), "height": stats.norm(15, 4)}
    >>> forest = sv.copula_population(sv.copula(marginals, [[1, 0.9], [0.9, 1]]), response="agb")
    >>> study = sv.simulate(forest, formula="agb ~ height", plots=50, repeats=20, workers=1)
    >>> errors = study.set_index("estimator")["se_observed"]
    >>> print(errors["model_assisted"] < errors["field"])
    True
    """
    check_settings(2 if repeats is None else repeats, seed, workers)
    counts = given(plots=plots, strips=strips, points=points)
    drawing = given(plot_design=plot_design, strip_design=strip_design, analysed_as=analysed_as)
    drawing |= given(spread=spread, allocation=allocation, tract=tract)
    procedure = given(variance=variance, baseline=baseline, confidence=confidence)
    loading = given(formula=formula, link=link, variable=variable, width=width)
    loading |= given(rasters=rasters, correlation=correlation, crs=crs)
    running = given(repeats=repeats) | {"seed": seed, "workers": workers}
    inputs: Sequence[object] = ()
    changed = counts or drawing or procedure or loading or estimators is not None
    if isinstance(source, str) and source in STUDIES and not changed:
        with shown("Simulating") as report:
            table = STUDIES[source](**running, progress=progress or report)
    else:
        scenario = load_scenario(source, **loading, seed=seed, workers=workers)
        refuse_overwriting([Path(out)] if out else [], inputs := scenario.inputs)
        running |= {"estimators": estimators}
        with shown("Simulating") as report:
            table = _compare(replace(scenario, **procedure), counts, drawing, running, progress or report)
    if out:
        with whole_file(Path(out), inputs=inputs) as path:
            write_csv(table, path)
    return table


def _compare(
    scenario: Scenario,
    counts: dict[str, Any],
    drawing: dict[str, Any],
    options: dict[str, Any],
    progress: Progress | None,
) -> pd.DataFrame:
    tried = product(*([(name, count) for count in np.ravel(each).tolist()] for name, each in counts.items()))
    designs = [scenario.design(**drawing, **dict(case)) for case in tried]
    procedure = {
        key: getattr(scenario, key)
        for key in ("formula", "link", "baseline", "variance", "refit", "confidence")
    }
    tables: list[pd.DataFrame] = []
    if not designs:
        raise InputError("`plots`, `strips` and `points` each need at least one number, or leave them out.")

    def overall(done: int, total: int) -> None:
        if progress:
            progress(len(tables) * total + done, len(designs) * total)

    for design in designs:
        table = study.simulate(scenario.population, design, **procedure, **options, progress=overall)
        sizes = {"strips": design.strips or 0, "points": design.points or 0, "plots": design.plots}
        tables.append(pd.concat([pd.DataFrame(sizes, index=table.index), table], axis=1))
    return pd.concat(tables, ignore_index=True)


def plan(
    source: Source,
    *,
    plot_cost: float,
    km_cost: float,
    target: float | None = None,
    budget: float | None = None,
    strip_design: str = "systematic",
    max_plots: int = 5000,
    formula: str | Model | None = None,
    link: str | None = None,
    variable: str | None = None,
    width: float | None = None,
    rasters: Mapping[str, Any] | None = None,
    crs: Any = None,
    repeats: int = 500,
    seed: int = 0,
    workers: int | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> planning.Plan:
    """The cheapest strips and plots for a given precision, or the most precise for a budget. Gives a `Plan`.

    Args:
        source, formula, link, variable, width, rasters, crs: The population and its model, as for `simulate`.
        plot_cost, km_cost: The cost of a plot, and of a kilometre flown over the area, in any one currency.
        target: The standard error that is wanted for the whole area, in percent of the mean.
        budget: The most that the survey may cost.
        strip_design: "random", "systematic" or "pps".
        max_plots: The most plots to consider.
        repeats, seed, workers, progress: As for `simulate`.
        out: A folder for plan.csv and plan.png.

    In a folder of your own:

    >>> from scipy import stats
    >>> marginals = {"agb": stats.norm(100, 30), "height": stats.norm(15, 4)}
    >>> forest = sv.copula_population(sv.copula(marginals, [[1, 0.9], [0.9, 1]]), response="agb")
    >>> options = {"formula": "agb ~ height", "width": 160, "repeats": 20, "workers": 1}
    >>> best = sv.plan(forest, plot_cost=300, km_cost=100, budget=20_000, out="plan", **options)
    >>> print(best.cost <= 20_000)
    True
    """
    amounts: dict[str, Any] = {"plot_cost": plot_cost, "km_cost": km_cost, "target": target, "budget": budget}
    planning.check_amounts(**amounts)
    check_settings(repeats, seed, workers)
    loading = given(formula=formula, link=link, variable=variable, width=width, rasters=rasters, crs=crs)
    scenario = load_scenario(source, **loading, seed=seed, workers=workers)
    if scenario.formula is None:
        raise InputError("A plan weighs plots against LiDAR, so it needs a model. Give a `formula`.")
    options = {key: getattr(scenario, key) for key in ("formula", "link", "baseline")}
    options |= {"strip_design": strip_design, "max_plots": max_plots, "repeats": repeats}
    with shown("Trying designs") as report:
        found = planning.plan(
            scenario.population, **amounts, **options, seed=seed, workers=workers, progress=progress or report
        )
    if out:
        with whole_folder(Path(out), inputs=scenario.inputs) as staging:
            write_csv(found.table, staging / "plan.csv")
            found.plot(staging / "plan.png")
    return found
