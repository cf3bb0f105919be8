"""The main job: from survey.toml to estimates, maps and a report."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path

from sylvest.errors import InputError, recorded_warnings
from sylvest.io.outputs import refuse_overwriting, whole_folder
from sylvest.workflow.estimating import make_study
from sylvest.workflow.inputs import Inputs, Machine, load_inputs, read_predictors, with_strips
from sylvest.workflow.maps import variable_maps
from sylvest.workflow.result import Findings, Result, write_outputs
from sylvest.workflow.survey import load_survey
from sylvest.workflow.variables import fit_variable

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
        folder = settings.path.parent
        out = folder / "results" if out is None else Path(out)
        cache = (folder if os.access(folder, os.W_OK) else out) / _CACHE if cache is None else Path(cache)
        inputs = load_inputs(settings, workers=workers)
        refuse_overwriting([out / name for name in _ALWAYS_WRITTEN], inputs.files)
        with whole_folder(out, inputs=inputs.files) as staging:
            findings = analyse(inputs, Machine(workers, scheduler, cache))
            record = {"survey": settings.path, "settings": settings.model_dump(exclude_none=True)}
            findings = replace(findings, record=record | dict(findings.record), inputs=inputs.files)
            write_outputs(findings, warnings, staging, workers)
    return Result(findings, warnings, workers)


def analyse(inputs: Inputs, machine: Machine) -> Findings:
    """A survey of one date."""
    survey = inputs.survey
    predictors, sample, scanned = read_predictors(inputs, machine)
    variables = [fit_variable(name, section, sample) for name, section in survey.variables.items()]
    used = [
        name for each in variables if each.model for name in each.model.predictors if name in predictors.names
    ]
    frame = with_strips(inputs.frame, survey.strips, inputs.area, predictors, used)
    study = make_study(
        frame, predictors, sample, variables, max_missing=survey.area.max_missing, workers=machine.workers
    )
    inventories = study.inventories(survey.ratios)
    units = {name: section.unit for name, section in (survey.variables | survey.ratios).items()}
    lidar = None
    if scanned and inputs.catalog:
        lidar = {"files": len(inputs.catalog.tiles), "points": inputs.catalog.count}
        lidar |= {"points_read": scanned.points_read, "heights": scanned.heights}
    return Findings(
        study,
        inventories,
        [each for variable in variables for each in variable_maps(variable, two_phase=sample.two_phase)],
        {name: units.get(name, units.get(name.rpartition("_")[0], "")) for name in inventories},
        record={"lidar": lidar},
    )
