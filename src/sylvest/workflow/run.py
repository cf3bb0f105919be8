"""The main job: from survey.toml to estimates, maps and a report."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path

from sylvest.errors import InputError, recorded_warnings
from sylvest.io.outputs import refuse_overwriting, whole_folder
from sylvest.simulation.audit import LIMITS
from sylvest.workflow.analysis.estimating import Analysis, tally_survey
from sylvest.workflow.analysis.variables import fit_variable, predictors_used
from sylvest.workflow.change.estimating import analyse_change
from sylvest.workflow.config.survey import Survey, load_survey
from sylvest.workflow.inputs.opening import Inputs, Machine, load_inputs, read_predictors, with_strips
from sylvest.workflow.outputs.maps import variable_maps
from sylvest.workflow.outputs.result import AUDIT, Findings, Result, warn_of_leftovers, write_outputs
from sylvest.workflow.simulate.audit import audit_survey

_CACHE = ".sylvest-cache"
_ALWAYS_WRITTEN = ("estimates.csv", "survey.gpkg", "run.json")


def run(
    survey: str | os.PathLike[str],
    *,
    out: str | os.PathLike[str] | None = None,
    audit: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    cache: str | os.PathLike[str] | None = None,
) -> Result:
    """Run the survey that a survey.toml describes, and write its outputs.

    out: the folder for the outputs; by default `results`, beside the survey file.
    audit: also repeat the survey's design on a population built from its own map, to test the intervals.
    workers: the number of cores to use; by default all.
    scheduler: the address of a Dask scheduler, for the point clouds.
    cache: the folder that keeps finished tiles; by default `.sylvest-cache`, beside the survey file.
    """
    if workers is not None and workers < 1:
        raise InputError(f"`workers` is {workers}, but must be 1 or more.")
    with recorded_warnings() as warnings:
        settings = load_survey(survey)
        out = settings.path.parent / "results" if out is None else Path(out)
        cache = _default_cache(settings) if cache is None else Path(cache)
        inputs = load_inputs(settings, workers=workers)
        refuse_overwriting([out / name for name in _ALWAYS_WRITTEN], inputs.files)
        with whole_folder(out, inputs=inputs.files) as staging:
            findings = analyse(inputs, Machine(workers, scheduler, cache))
            if audit:
                findings = _audited(findings, workers)
            record = {"survey": settings.path, "settings": settings.model_dump(exclude_none=True)}
            record["notes"] = list(inputs.sample.notes)
            findings = replace(
                findings, record=record | dict(findings.record), inputs=[*inputs.files, *findings.inputs]
            )
            write_outputs(findings, warnings, staging, workers)
            warn_of_leftovers(out, staging)
    return Result(findings, warnings, workers)


def analyse(inputs: Inputs, machine: Machine) -> Findings:
    survey = inputs.survey
    if survey.change:
        return analyse_change(inputs, machine)
    predictors, sample, scanned = read_predictors(inputs, machine)
    variables = [fit_variable(name, section, sample) for name, section in survey.variables.items()]
    frame = with_strips(inputs.frame, survey.strips, inputs.area, predictors, predictors_used(variables))
    analysis = tally_survey(
        frame, predictors, sample, variables, max_missing=survey.area.max_missing, workers=machine.workers
    )
    inventories = analysis.inventories(survey.ratios)
    lidar: dict[str, object] | None = None
    if scanned and inputs.catalog:
        lidar = {"files": len(inputs.catalog.tiles), "points": inputs.catalog.count}
        lidar |= {"points_read": scanned.points_read, "heights": scanned.heights}
    return Findings(
        analysis,
        inventories,
        [each for variable in variables for each in variable_maps(variable, two_phase=sample.two_phase)],
        {name: survey.unit_of(name) for name in inventories},
        record={"lidar": lidar},
    )


def open_analysis(
    survey: str | os.PathLike[str], *, workers: int | None = None
) -> tuple[Analysis, list[object]]:
    """A survey as a run sees it, and the files that it reads. Nothing is written but the cache."""
    settings = load_survey(survey)
    inputs = load_inputs(settings, workers=workers)
    return analyse(inputs, Machine(workers, cache=_default_cache(settings))).analysis, inputs.files


def _audited(findings: Findings, workers: int | None) -> Findings:
    tables = {**findings.tables, AUDIT: audit_survey(findings.analysis, findings.table, workers=workers)}
    return replace(findings, tables=tables, record={**findings.record, "audit": {"limits": LIMITS}})


def _default_cache(survey: Survey) -> Path | None:
    """Beside the survey, so that runs into different folders share it."""
    folder = survey.path.parent
    return folder / _CACHE if os.access(folder, os.W_OK) else None
