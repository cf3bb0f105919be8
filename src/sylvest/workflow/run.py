"""The main job: from survey.toml to estimates, maps and a report."""

import os
from dataclasses import replace
from pathlib import Path

from sylvest.errors import InputError, recorded_warnings
from sylvest.io.outputs import refuse_overwriting, whole_folder
from sylvest.io.remote.address import redacted
from sylvest.report.results import COMPARISON
from sylvest.simulation.audit import LIMITS
from sylvest.workflow.analyse import analyse
from sylvest.workflow.analysis.findings import Findings, with_stands
from sylvest.workflow.change.estimating import ChangeFindings
from sylvest.workflow.config.survey_file import SurveyFile
from sylvest.workflow.inputs.opening import load_inputs
from sylvest.workflow.inputs.other_surveys import compared
from sylvest.workflow.inputs.reading import Machine, default_cache
from sylvest.workflow.outputs.result import AUDIT, Result, warn_of_leftovers, write_outputs
from sylvest.workflow.simulate.audit import audit_survey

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

    Args:
        survey: The survey file, or its folder.
        out: The folder for the outputs; by default `results`, beside the survey file.
        audit: Also repeat the survey's design on a population built from its own map, to test the intervals.
        workers: The number of cores to use; by default all.
        scheduler: The address of a Dask scheduler, for the point clouds.
        cache: The folder that keeps finished tiles; by default `.sylvest-cache`, beside the survey file.

    In the demo's folder:

    >>> result = sv.run("survey.toml", out="results")
    >>> list(result)
    ['biomass', 'forest']
    >>> whole = result.table.query("recommended and domain == 'all' and stratum == 'all'")
    >>> figures = whole[["variable", "mean", "ci_low", "ci_high"]]
    """
    if workers is not None and workers < 1:
        raise InputError(f"`workers` is {workers}, but must be 1 or more.")
    with recorded_warnings() as warnings:
        settings = SurveyFile.read(survey)
        out = settings.path.parent / "results" if out is None else Path(out)
        cache = default_cache(settings) if cache is None else Path(cache)
        inputs = load_inputs(settings, workers=workers)
        refuse_overwriting([out / name for name in _ALWAYS_WRITTEN], inputs.files)
        with whole_folder(out, inputs=inputs.files) as staging:
            findings = with_stands(analyse(inputs, Machine(workers, scheduler, cache)), inputs, workers)
            if inputs.other_surveys:
                table = compared(findings.table, inputs.other_surveys)
                findings = replace(findings, tables={**findings.tables, COMPARISON: table})
            if audit:
                findings = _audited(findings, workers)
            record = {"survey": settings.path, "settings": redacted(settings.model_dump(exclude_none=True))}
            record["notes"] = list(inputs.sample.notes)
            findings = replace(
                findings, record=record | dict(findings.record), inputs=[*inputs.files, *findings.inputs]
            )
            write_outputs(findings, warnings, staging, workers)
            warn_of_leftovers(out, staging)
    return Result(findings, warnings, workers)


def _audited(findings: Findings, workers: int | None) -> Findings:
    change = findings.fitted if isinstance(findings, ChangeFindings) else None
    tables = {
        **findings.tables,
        AUDIT: audit_survey(findings.analysis, findings.table, change, workers=workers),
    }
    return replace(findings, tables=tables, record={**findings.record, "audit": {"limits": LIMITS}})
