"""Bias, coverage and precision of the estimates of change, over repeats of the change demo's plot sample.

Run as `python benchmarks/change.py [REPEATS [PLOTS]] [--paper]`. Each repeat draws new plots, fits the classes and the models
again, tallies the cells and estimates, all with the code of `sylvest run`. The slower approaches take part in
every fourth repeat. With `--paper`, as in Næsset et al. (2013), the class predictors are chosen among nine pairs, and
the direct approach is fitted by mapped class, and on untouched land by stratum too.
"""

import sys
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from sylvest.errors import InputError, SylvestWarning
from sylvest.simulation.demo.files import write_demo
from sylvest.simulation.demo.landscape import make_landscape
from sylvest.workflow.analysis.estimating import tally_survey
from sylvest.workflow.change.checks import second_catalog
from sylvest.workflow.change.estimating import fit_section, net_change
from sylvest.workflow.change.predictors import read_two_dates
from sylvest.workflow.config.change import ChangeSection
from sylvest.workflow.inputs.opening import load_inputs
from sylvest.workflow.inputs.reading import Machine
from sylvest.workflow.survey import load_survey

SIZE = 0.38
SPACING = 6.0  # metres between the places where a plot may fall


def write_population(folder: Path) -> pd.Series:
    """The demo, with a plot at every point of a fine lattice. Gives the true means."""
    truth = write_demo(folder, change=True, size=SIZE).query("domain == 'all' and stratum == 'all'")
    landscape = make_landscape(size=SIZE, change=True)
    west, south, east, north = landscape.boundary.bounds
    x, y = np.meshgrid(np.arange(west, east, SPACING), np.arange(south, north, SPACING))
    inside = shapely.contains_xy(landscape.boundary, x, y)
    landscape.measure(x[inside], y[inside]).to_csv(folder / "plots.csv", index=False)
    return truth.set_index("variable")["mean"]


def as_in_the_paper(section: ChangeSection) -> ChangeSection:
    choose = [[f"h_p{n}_first_diff" for n in (70, 80, 90)], [f"d{n}_first_diff" for n in (0, 1, 2)]]
    classes = section.classes.model_copy(update={"predictors": "", "choose": choose})
    biomass = section.variables["biomass"].model_copy(
        update={"by_class": "mapped", "by": {"untouched": "stratum"}}
    )
    return section.model_copy(update={"classes": classes, "variables": {"biomass": biomass}})


def repeat_survey(
    folder: Path, repeats: int, approaches: Sequence[str], plots: int, paper: bool
) -> Iterator[dict]:
    survey = load_survey(folder)
    survey = survey.model_copy(
        update={"change": as_in_the_paper(survey.change)} if paper else {"strata": None}
    )
    inputs = load_inputs(survey.model_copy(update={"domains": {}}))
    predictors, places, _ = read_two_dates(inputs, second_catalog(survey), Machine())
    biomass = survey.change.variables["biomass"]
    for repeat in range(repeats):
        wanted = approaches if repeat % 4 == 0 else approaches[:1]
        variables = {each: biomass.model_copy(update={"approach": each}) for each in wanted}
        section = survey.change.model_copy(update={"variables": variables})
        rows = np.random.default_rng([1, repeat]).choice(len(places.plots), plots, replace=False)
        drawn = {key: getattr(places, key).iloc[rows].reset_index(drop=True) for key in ("plots", "drawn")}
        sample = replace(places, **drawn, radius=places.radius[rows])
        try:
            fitted = fit_section(section, sample)
        except InputError:  # a run would refuse this sample too
            continue
        tallied = [*fitted.classes.variables(), *(each.net() for each in fitted.changes.values())]
        study = tally_survey(inputs, predictors, sample, tallied, workers=1)
        found = [study.inventory(name) for name in fitted.classes.names]
        for each in found + [net_change(study, change) for change in fitted.changes.values()]:
            for estimator in ("field", "model_assisted"):
                outcome = each.results[estimator]
                se, low, high = (values[0] for values in each.values.limits(outcome, 0.95)[:3])
                figures = {"mean": outcome.mean[0], "se_mean": se, "ci_low": low, "ci_high": high}
                yield {"variable": each.variable, "estimator": estimator, **figures}


def measure(
    repeats: int,
    approaches: Sequence[str] = ("direct", "ratio", "difference"),
    plots: int = 200,
    paper: bool = False,
) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", SylvestWarning)
        truth = write_population(Path(folder))
        rows = pd.DataFrame(
            repeat_survey(Path(folder), repeats, approaches[:1] if paper else approaches, plots, paper)
        )
    rows["truth"] = rows["variable"].map(truth).fillna(truth["biomass_change"])
    rows["covered"] = rows["truth"].between(rows["ci_low"], rows["ci_high"])
    groups = rows.groupby(["variable", "estimator"], sort=False)
    table = groups.agg(
        repeats=("mean", "size"), truth=("truth", "first"), mean=("mean", "mean"), se=("mean", "std")
    )
    return table.assign(
        bias_in_se=(table["mean"] - table["truth"]) / table["se"],
        estimated_se=groups["se_mean"].agg(lambda se: np.sqrt((se**2).mean())),
        coverage=groups["covered"].mean(),
    )


if __name__ == "__main__":
    counts = [int(each) for each in sys.argv[1:] if each != "--paper"]
    repeats, plots = [*counts, *[1000, 200][len(counts) :]]
    print(measure(repeats, plots=plots, paper="--paper" in sys.argv).round(4).to_string())
