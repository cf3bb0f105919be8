"""Whether the inputs provide what each variable names."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from sylvest.errors import InputError, Problems, suggest
from sylvest.io.tables import find_column
from sylvest.metric_names import is_metric, parse_metric
from sylvest.models.fitting.field import observe
from sylvest.workflow.config.survey_file import SurveyFile
from sylvest.workflow.inputs.predictors import COORDINATES


def check_variable(name: str, survey: SurveyFile, plots: pd.DataFrame, source: str) -> None:
    """Refuse a field value that the plots lack, or a predictor that nothing provides, before any long work."""
    section, problems = survey.variables[name], Problems()
    observed = problems.attempt(observe, section.target, plots, source=source)
    if observed is not None and np.isnan(observed).all():
        problems.messages.append(f"{source}: no plot has a value of {section.target.text!r}. Fill them in.")
    for predictor in section.predictors:
        problems.attempt(_check_predictor, predictor, name, survey, plots, source)
    problems.refuse_any()


def _check_predictor(
    predictor: str, variable: str, survey: SurveyFile, plots: pd.DataFrame, source: str
) -> None:
    where, baseline = (
        f"{survey.path.name}: [variables.{variable}]",
        survey.variables[variable].parsed_baseline,
    )
    places = () if survey.change or survey.plots.two_phase else COORDINATES
    everywhere = [*survey.rasters, *survey.zone_layers, *places]
    if predictor.casefold() in {column.casefold() for column in survey.field_columns}:
        raise InputError(
            f"{where}: {predictor!r} names both a predictor and a field value. Rename the column."
        )
    if predictor in everywhere:
        return
    if baseline and predictor in baseline.predictors:
        raise InputError(
            f"{where}: a `baseline` is known wall to wall, so {predictor!r} must be in [rasters]."
        )
    if survey.profile and survey.profile.segments:
        return  # their columns are checked as they are read
    if survey.lidar:
        refuse_aspect(predictor, where)
    if (survey.lidar and is_metric(predictor)) or (
        survey.change and survey.change.provides(predictor, survey.rasters)
    ):
        return
    if not survey.plots.two_phase:
        raise InputError(f"{where} {_unknown(predictor, survey, everywhere)}")
    find_column(plots, predictor, source=source)


def refuse_aspect(predictor: str, where: str) -> None:
    if predictor.startswith("terrain_aspect"):
        raise InputError(
            f"{where}: {predictor!r} is no predictor, as 359° lies beside 1° and level ground has none. Use "
            "terrain_eastness and terrain_northness."
        )


def _unknown(predictor: str, survey: SurveyFile, known: Collection[str]) -> str:
    if is_metric(predictor):
        return f"names the metric {predictor!r}, but there is no [lidar]. Add it, or list it under [rasters]."
    hint = suggest(predictor, known)
    if survey.lidar and not hint.startswith("Did"):
        try:
            parse_metric(predictor)
        except InputError as error:
            return f"names an unknown predictor: {error} Other predictors go under [rasters]."
    return f"names the predictor {predictor!r}, which is not under [rasters]. {hint}"
