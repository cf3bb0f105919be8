"""From opened inputs to findings, for one date, two or more."""

import os

from sylvest.errors import InputError, note
from sylvest.metric_names import is_metric
from sylvest.progress import progress
from sylvest.workflow.analysis.carbon import with_carbon
from sylvest.workflow.analysis.estimating import Analysis, tally_survey
from sylvest.workflow.analysis.findings import Findings, variable_maps
from sylvest.workflow.analysis.positions import position_costs
from sylvest.workflow.analysis.variables import fit_variable, predictors_used
from sylvest.workflow.change.estimating import analyse_change
from sylvest.workflow.change.series import analyse_series
from sylvest.workflow.config.survey_file import SurveyFile
from sylvest.workflow.inputs.opening import Inputs, load_inputs
from sylvest.workflow.inputs.reading import Machine, default_cache, read_predictors


@progress("Estimating")
def analyse(inputs: Inputs, machine: Machine) -> Findings:
    return with_carbon(_estimated(inputs, machine), inputs.survey)


def _estimated(inputs: Inputs, machine: Machine) -> Findings:
    survey = inputs.survey
    if survey.dates:
        return analyse_series(inputs, machine)
    if survey.change:
        return analyse_change(inputs, machine)
    predictors, sample, scanned = read_predictors(inputs, machine)
    variables = [fit_variable(name, section, sample) for name, section in survey.variables.items()]
    analysis = tally_survey(inputs, predictors, sample, variables, machine.workers)
    for each in variables if survey.strips and survey.rasters else ():
        if not each.baseline and any(map(is_metric, {*predictors_used([each])} - {*survey.rasters})):
            note(
                f"{each.name} is mapped on the strips only. A `baseline` of the rasters would map the whole area."
            )
    inventories = analysis.inventories(survey.ratios)
    costs = position_costs(analysis, inventories)
    return Findings(
        analysis,
        inventories,
        [each for variable in variables for each in variable_maps(variable, two_phase=sample.two_phase)],
        {name: survey.unit_of(name) for name in inventories},
        record={"lidar": scanned.record() if scanned else None}
        | ({"position_costs": costs} if costs else {}),
    )


def open_analysis(
    survey: str | os.PathLike[str], *, workers: int | None = None
) -> tuple[Analysis, list[object]]:
    """A survey as a run sees it, and the files that it reads. Nothing is written but the cache."""
    settings = SurveyFile.read(survey)
    if settings.dates:
        raise InputError(
            f"{settings.path.name}: has [dates], and a simulation is of one. Give it one date's inputs."
        )
    inputs = load_inputs(settings, workers=workers)
    return analyse(inputs, Machine(workers, cache=default_cache(settings))).analysis, inputs.files
