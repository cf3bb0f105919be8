"""Monte Carlo studies: one design, repeated on a population, judged for each estimator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sylvest.errors import InputError, listed, suggest
from sylvest.estimation.estimators import ESTIMATORS
from sylvest.models.fit import fit
from sylvest.models.formulas.formula import parse_formula
from sylvest.models.model import Model
from sylvest.sampling.designs.classic import simple_random
from sylvest.simulation.design import Design
from sylvest.simulation.monte_carlo import Progress, check_settings, repeat, summarise
from sylvest.simulation.populations.model import PopulationModel
from sylvest.simulation.populations.population import Population
from sylvest.simulation.trial import RECOMMENDED, Procedure, Trial

POPULATIONS = 25
"""The repeats on a population model are shared among this many populations, with at least five on each."""


def simulate(
    population: Population | PopulationModel,
    design: Design,
    *,
    formula: str | Model | None = None,
    link: str = "identity",
    baseline: str | Model | None = None,
    estimators: Sequence[str] | None = None,
    variance: str = "loo",
    refit: bool = True,
    fit_in: str | None = None,
    repeats: int = 1000,
    seed: int = 0,
    workers: int | None = 1,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """Survey a population `repeats` times, and say how each estimate and its standard error behaved.

    The model is refitted on every sample. A fitted `Model` lends its link and other settings, and without
    `refit` is kept as it is, like one from another survey. With `fit_in`, the models are fitted on as many
    other plots, drawn in that stratum alone. The rest is as in `sylvest.simulate`.
    """
    check_settings(repeats, seed, workers)
    first = population if isinstance(population, Population) else population.population(seed=seed)
    design.check(first)
    procedure = Procedure(
        model=_template(formula, link, first),
        baseline=_template(baseline, "identity", first),
        estimators=_known(estimators),
        variance=variance,
        refit=refit,
        fit_in=fit_in,
    )
    _check_parts(procedure, design, first)
    trial = _rehearsed(Trial(first, design, procedure), asked=estimators is not None)
    if isinstance(population, Population):
        outcomes, groups = repeat(trial, repeats, seed=seed, workers=workers, progress=progress), None
    else:
        count = min(POPULATIONS, max(repeats // 5, 2))
        each = _OnNewPopulation(population, design, trial.procedure, -(-repeats // count))
        outcomes = np.concatenate(list(repeat(each, count, seed=seed, workers=workers, progress=progress)))
        groups = np.repeat(np.arange(count), each.repeats)
    names = [*trial.procedure.estimators, RECOMMENDED]
    domains, strata = (np.repeat(each, len(names)) for each in trial.zones.labels)
    labels = pd.DataFrame({"domain": domains, "stratum": strata, "estimator": names * len(trial.truth)})
    figures = summarise(outcomes.swapaxes(2, 3).reshape(len(outcomes), 4, -1), groups=groups)
    table = pd.concat([labels, figures], axis=1).assign(repeats=len(outcomes))
    return table.dropna(subset=["truth", "bias"]).reset_index(drop=True)


@dataclass(frozen=True)
class _OnNewPopulation:
    model: PopulationModel
    design: Design
    procedure: Procedure
    repeats: int

    def __call__(self, rng: np.random.Generator) -> NDArray[np.float64]:
        trial = Trial(self.model.population(seed=rng), self.design, self.procedure)
        return np.array([trial(rng) for _ in range(self.repeats)])


def _known(estimators: Sequence[str] | None) -> tuple[str, ...]:
    names = [estimators] if isinstance(estimators, str) else estimators or ESTIMATORS
    for name in names:
        if name not in ESTIMATORS:
            raise InputError(f"There is no estimator {name!r}. {suggest(name, ESTIMATORS)}")
    return tuple(dict.fromkeys(names))


def _template(formula: str | Model | None, link: str, population: Population) -> Model | None:
    """A model with the wanted settings, for each sample to refit."""
    if formula is None:
        return None
    parsed = parse_formula(formula) if isinstance(formula, str) else formula.formula
    if parsed.target.text != population.response:
        raise InputError(f"{parsed.text!r} must predict the population's variable, {population.response!r}.")
    for name in parsed.predictors:
        if name not in population.records:
            raise InputError(f"The population has no predictor {name!r}. {suggest(name, population.records)}")
    if isinstance(formula, Model):
        return formula
    cells = simple_random(len(population), min(len(population), 1000), seed=0)
    return fit(parsed, pd.DataFrame(population.columns(cells)), link=link)


def _check_parts(procedure: Procedure, design: Design, population: Population) -> None:
    if procedure.model is None and (design.points or procedure.baseline or procedure.fit_in):
        raise InputError("Points, `baseline` and `fit_in` all need a model. Give a `formula`.")
    if procedure.baseline and not (design.strips or design.points):
        raise InputError(
            "A `baseline` assists a model that is known only on strips or points. Give one of those."
        )
    strata = population.layout.stratum_names
    if procedure.fit_in is not None and procedure.fit_in not in strata:
        raise InputError(
            f"There is no stratum {procedure.fit_in!r} to fit in. {suggest(procedure.fit_in, strata)}"
        )


def _rehearsed(trial: Trial, *, asked: bool) -> Trial:
    """The trial with the estimators that apply. A design that never works fails here, with its reason."""
    for attempt in range(10):
        try:
            applying = trial.figures(np.random.default_rng(attempt)).estimators
            break
        except InputError:
            if attempt == 9:
                raise
    if asked and (idle := [name for name in trial.procedure.estimators if name not in applying]):
        everything = replace(trial, procedure=replace(trial.procedure, estimators=tuple(ESTIMATORS)))
        usable = everything.figures(np.random.default_rng(attempt)).estimators
        raise InputError(
            f"{listed(idle)} does not apply to this design. Choose from {listed(usable, most=12)}."
        )
    return replace(trial, procedure=replace(trial.procedure, estimators=applying))
