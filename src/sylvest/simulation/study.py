"""Monte Carlo studies: one design, repeated on a population, judged for each estimator."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sylvest.errors import InputError, listed, suggest
from sylvest.estimation.core.intervals import CONFIDENCE, checked_confidence
from sylvest.estimation.registry import ESTIMATORS
from sylvest.models.fit import fit
from sylvest.models.formulas.formula import parse_formula
from sylvest.models.model import Model
from sylvest.sampling.designs.classic import simple_random
from sylvest.simulation.design import Design
from sylvest.simulation.monte_carlo import Progress, Repeatable, check_settings, repeat, summarise
from sylvest.simulation.populations.model import PopulationModel
from sylvest.simulation.populations.population import Population
from sylvest.simulation.trial import Procedure, Trial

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
    confidence: float = CONFIDENCE,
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
    procedure = Procedure(
        model=_template(formula, link, first),
        baseline=_template(baseline, "identity", first),
        estimators=_known(estimators),
        variance=variance,
        refit=refit,
        fit_in=fit_in,
        confidence=checked_confidence(confidence),
    )
    study = Study.of(population, design, procedure, first=first)
    if estimators is not None:
        _check_applying(Trial(first, design, procedure))
    return study.table([study.run(repeats, seed=seed, workers=workers, progress=progress)])


@dataclass(frozen=True)
class Study:
    """Trials to repeat, and the `labels` of the estimates that each one gives."""

    labels: pd.DataFrame
    trial: Callable[[np.random.Generator], Repeatable]
    """Makes a population, and gives the trial on it."""
    one_population: bool = False

    @classmethod
    def of(
        cls,
        population: Population | PopulationModel,
        design: Design,
        procedure: Procedure,
        *,
        first: Population | None = None,
    ) -> Study:
        """With the estimators that apply, found on the `first` of a model's populations."""
        first = population if isinstance(population, Population) else first or population.population()
        design.check(first)
        _check_parts(procedure, design, first)
        procedure = replace(procedure, estimators=_applying(Trial(first, design, procedure)))
        trial = Trial(first, design, procedure)
        table = trial.estimates()
        # A zone's rows stand together.
        table.index = np.arange(len(table)).reshape(len(trial.truth), -1).T.ravel()
        if isinstance(population, Population):
            return cls(table, lambda _: trial, one_population=True)
        return cls(table, lambda rng: Trial(population.population(seed=rng), design, procedure))

    def run(
        self,
        repeats: int,
        *,
        after: int = 0,
        seed: int = 0,
        workers: int | None = 1,
        progress: Progress | None = None,
    ) -> NDArray[np.float64]:
        """Independent groups × their repeats × what a trial gives. `after` counts the earlier runs to add to."""
        count = repeats if self.one_population else min(POPULATIONS, max(repeats // 5, 2))

        def group(rng: np.random.Generator) -> NDArray[np.float64]:
            trial = self.trial(rng)
            return np.array([trial(rng) for _ in range(-(-repeats // count))])

        return repeat(group, count, first=after * count, seed=seed, workers=workers, progress=progress)

    def table(self, runs: Sequence[NDArray[np.float64]]) -> pd.DataFrame:
        outcomes = np.concatenate(runs)
        count, each = outcomes.shape[:2]
        figures = summarise(outcomes.reshape(count * each, 4, -1), groups=np.repeat(np.arange(count), each))
        table = pd.concat([self.labels, figures.set_axis(self.labels.index)], axis=1).sort_index()
        return table.dropna(subset=["truth", "bias"]).reset_index(drop=True)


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


def _applying(trial: Trial) -> tuple[str, ...]:
    """The estimators that apply. A design that never works fails here, with its reason."""
    for attempt in range(9):
        with suppress(InputError):
            return tuple(trial.figures(np.random.default_rng(attempt)).estimators)
    return tuple(trial.figures(np.random.default_rng(9)).estimators)


def _check_applying(trial: Trial) -> None:
    applying = _applying(trial)
    if idle := [name for name in trial.procedure.estimators if name not in applying]:
        usable = _applying(replace(trial, procedure=replace(trial.procedure, estimators=tuple(ESTIMATORS))))
        raise InputError(
            f"{listed(idle)} does not apply to this design. Choose from {listed(usable, most=12)}."
        )
