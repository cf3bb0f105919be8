"""What `simulate` and `plan` work on: a population, with the design and the model that came with it."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from sylvest.errors import InputError, listed, suggest
from sylvest.estimation.core.intervals import CONFIDENCE
from sylvest.io.sources import is_path, source_name
from sylvest.io.tables import find_column, numbers, read_table
from sylvest.models.formulas.formula import parse_formula
from sylvest.models.model import Model
from sylvest.progress import progress
from sylvest.simulation.design import Design
from sylvest.simulation.papers.presets import PRESETS, STUDIES
from sylvest.simulation.populations.copula import copula, fit_copula
from sylvest.simulation.populations.imputation import complete_rows, imputed_population
from sylvest.simulation.populations.model import PopulationModel
from sylvest.simulation.populations.population import Population, copula_population
from sylvest.workflow.analyse import open_analysis
from sylvest.workflow.simulate.replica import design_of, lay_lattice, population_model_of, procedure_of

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Population


@dataclass(frozen=True)
class Scenario:
    """`inputs` are the files that were read. The other fields are arguments of `simulate`."""

    population: Population | PopulationModel
    own_design: Design
    formula: str | Model | None = None
    link: str = "identity"
    inputs: tuple[object, ...] = ()
    baseline: str | Model | None = None
    variance: str = "loo"
    refit: bool = True
    confidence: float = CONFIDENCE

    def design(self, **changes: Any) -> Design:
        """The scenario's own design, with these fields of `Design` changed."""
        if changes.get("points"):
            changes = {"strips": None, "tract": None, "plot_design": "random"} | changes
        elif changes.get("strips"):
            changes = {"points": None} | changes
        changes |= {name: None for name in ("strips", "points") if changes.get(name) == 0}
        return replace(self.own_design, **changes)


def given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


@progress("Building a population")
def load_scenario(
    source: Source,
    *,
    variable: str | None = None,
    formula: str | Model | None = None,
    link: str | None = None,
    rasters: Mapping[str, Any] | None = None,
    correlation: str | os.PathLike[str] | pd.DataFrame | None = None,
    crs: Any = None,
    width: float | None = None,
    seed: int = 0,
    workers: int | None = None,
) -> Scenario:
    """The arguments are those of `simulate`."""
    if width is not None and not 0 < width < float("inf"):
        raise InputError(f"The strips' `width` is {width}, but must be a positive number of metres.")
    of_table = {"rasters": rasters, "correlation": correlation, "crs": crs}
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".toml":
        _refuse("a survey, which has its own", formula=formula, link=link, **of_table)
        return _of_survey(source, variable, width, workers)
    _refuse("anything but a survey", variable=variable)
    if isinstance(source, Population):
        _refuse("a population", **of_table)
        scenario = Scenario(source, Design(plots=100), formula, link or "identity")
    elif isinstance(source, str) and not Path(source).suffix:
        _refuse("a paper's population", **of_table)
        scenario = _of_paper(source, formula, link, seed)
    else:
        scenario = _of_plots(source, formula, link, rasters, correlation, crs, seed)
    assert isinstance(scenario.population, Population)
    return replace(scenario, population=scenario.population.with_strips(width)) if width else scenario


def _refuse(what: str, **options: Any) -> None:
    if names := list(given(**options)):
        raise InputError(f"{listed(names)} cannot be given with {what}. Leave it out.")


def _of_survey(path: Any, name: str | None, width: float | None, workers: int | None) -> Scenario:
    analysis, inputs = open_analysis(path, workers=workers)
    name = name or next(iter(analysis.variables))
    if name not in analysis.variables:
        raise InputError(
            f"{source_name(path)}: has no variable {name!r}. {suggest(name, analysis.variables)}"
        )
    variable, lattice = analysis.variables[name], lay_lattice(analysis, width)
    model = population_model_of(analysis, variable, lattice)
    design = design_of(analysis, variable, lattice, list(model.records))
    own = procedure_of(variable)
    return Scenario(
        model,
        design,
        own.model,
        "identity",
        (path, *inputs),
        own.baseline,
        own.variance,
        own.refit,
        analysis.confidence,
    )


def _of_paper(name: str, formula: str | Model | None, link: str | None, seed: int) -> Scenario:
    if name in STUDIES and name not in PRESETS:
        raise InputError(
            f"The {name} study has designs of its own. Give only --repeats, --seed or --workers."
        )
    if name not in PRESETS:
        raise InputError(
            f"{name!r} is not a survey.toml, a table of plots or a paper. {suggest(name, STUDIES)}"
        )
    preset = PRESETS[name]
    link = link or ("identity" if formula else preset.link)
    return Scenario(preset.build(seed=seed), preset.design, formula or preset.formula, link)


def _of_plots(
    plots: Any,
    formula: str | Model | None,
    link: str | None,
    rasters: Mapping[str, Any] | None,
    correlation: Any,
    crs: Any,
    seed: int,
) -> Scenario:
    source, table = source_name(plots, "the plots"), read_table(plots)
    if formula is None:
        raise InputError(f'{source}: a table of plots needs a `formula`, such as "agb ~ height".')
    parsed = parse_formula(formula) if isinstance(formula, str) else formula.formula
    if parsed.categorical:
        raise InputError(
            f"A copula holds numbers, not the classes of {listed(parsed.categorical)}. Use a survey.toml."
        )
    if rasters:
        _refuse("rasters", correlation=correlation)
        own = [name for name in parsed.predictors if name not in rasters]
        population = imputed_population(
            plots, rasters, response=parsed.response, predictors=own, crs=crs, seed=seed
        )
    else:
        joined = fit_copula(complete_rows(table, [parsed.response, *parsed.predictors], source))
        if correlation is not None:
            matrix = _read_correlation(correlation, list(joined.marginals))
            try:
                joined = copula(joined.marginals, matrix)
            except InputError as error:
                raise InputError(f"{source_name(correlation, 'the correlations')}: {error}") from None
        population = copula_population(joined, response=parsed.response, seed=seed)
    measured = int(table[find_column(table, parsed.response, source=source)].notna().sum())
    files = filter(is_path, (plots, correlation, *(rasters or {}).values()))
    return Scenario(population, Design(plots=measured), formula, link or "identity", tuple(files))


def _read_correlation(source: Any, names: list[str]) -> pd.DataFrame:
    """A square table with the variables' names as its header, and its rows in the same order."""
    name, table = source_name(source, "the correlations"), read_table(source)
    if table.shape[1] == len(table) + 1:  # the rows are named too
        table = table.iloc[:, 1:]
    if table.shape[1] != len(table):
        raise InputError(f"{name}: has {len(table)} rows and {table.shape[1]} columns. Give a square matrix.")
    columns = [find_column(table, each, source=name) for each in names]
    matrix = pd.DataFrame({column: numbers(table, column, source=name) for column in columns})
    return matrix.iloc[[table.columns.get_loc(column) for column in columns]]
