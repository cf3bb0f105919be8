"""What can be refused in a survey of two dates before a point is read."""

from collections.abc import Iterable
from itertools import product

import numpy as np
import pandas as pd
import shapely

from sylvest.errors import InputError, listed, suggest, warn
from sylvest.io.crs import crs_name, same_crs
from sylvest.io.outputs import safe_name
from sylvest.io.tables import find_column, labels, match_labels
from sylvest.lidar.reading.catalog import Catalog, open_catalog
from sylvest.metric_names import COMMON_METRICS, SUFFIXES, is_metric
from sylvest.models.classes import classify
from sylvest.models.fitting.field import observe
from sylvest.workflow.config.change import ENDINGS, ClassesSection
from sylvest.workflow.config.survey_file import SurveyFile
from sylvest.workflow.inputs.variable_checks import refuse_aspect

CLASS_MAP = "change_class"


def check_change(survey: SurveyFile, plots: pd.DataFrame, source: str) -> None:
    change, file = survey.change, survey.path.name
    assert change is not None
    if bool(change.files) != bool(survey.lidar):
        raise InputError(
            f"{file}: two flights need `files` under [lidar] for the first, and under [change] for the second."
        )
    if not (change.classes or change.variables):
        raise InputError(
            f"{file}: [change] needs [change.classes], or a section like [change.variables.biomass]."
        )
    if survey.plots.two_phase:
        raise InputError(
            f"{file}: [change] needs predictors on cells, so it takes no `two_phase`. Remove one."
        )
    for section, formulas in change.formulas(survey.rasters).items():
        _check_predictors(survey, section, (name for each in formulas for name in each.predictors))
        for formula in formulas[:2] if section != "change.classes" else ():
            if np.isnan(observe(formula.target, plots, source=source)).all():
                raise InputError(f"{source}: no plot has a value of {formula.target.text!r}. Fill it in.")
    for name, variable in survey.variables.items():
        _check_predictors(survey, f"variables.{name}", variable.predictors)
    found: Iterable[object] = observed_classes(change.classes, plots, source) if change.classes else []
    _check_names(survey, [*(change.classes.order if change.classes else ()), *pd.Series(found).dropna()])


def observed_classes(section: ClassesSection, plots: pd.DataFrame, source: str) -> np.ndarray:
    """Each plot's class, or None."""
    if section.column is None:
        found = labels(classify(plots, section.rules, otherwise=section.otherwise))
    else:
        found = match_labels(plots[find_column(plots, section.column, source=source)], section.order)
    return found.to_numpy(object, na_value=None)


def second_catalog(survey: SurveyFile, first: Catalog | None = None) -> Catalog | None:
    """The second flight, which must meet the `first` if that is given."""
    change, lidar = survey.change, survey.lidar
    if not (change and change.files and lidar):
        return None
    second = open_catalog(change.files, assume_crs=change.crs or lidar.crs or survey.area.crs)
    if first is None:
        return second
    if shared := sorted(set(first.paths) & set(second.paths)):
        raise InputError(
            f"{survey.path.name}: {listed(path.name for path in shared)} belong to both dates. "
            "Let `files` under [lidar] match the first flight alone, and under [change] the second."
        )
    if not shapely.box(*first.bounds).intersects(shapely.box(*second.bounds_in(first.crs))):
        raise InputError(
            f"{survey.path.name}: the two flights do not overlap, read as {crs_name(first.crs)} and "
            f"{crs_name(second.crs)}. Check the `files` and the `crs` under [lidar] and [change]."
        )
    if not same_crs(first.crs, second.crs):
        warn(
            f"The first flight is in {crs_name(first.crs)} and the second in {crs_name(second.crs)}. Both are "
            "put on one grid, but their z is taken to have the same datum."
        )
    return second


def _check_predictors(survey: SurveyFile, section: str, predictors: Iterable[str]) -> None:
    assert survey.change is not None
    known = [*survey.rasters, *survey.zone_layers]
    for name in predictors:
        if name not in known:
            refuse_aspect(name, f"{survey.path.name}: [{section}]")
        if name in known or survey.change.provides(name, survey.rasters):
            continue
        where = f"{survey.path.name}: [{section}] names {name!r}"
        if survey.change.has_dates(name, survey.rasters):
            raise InputError(f"{where} without a date. Add _1, _2, _diff or _ratio.")
        if not survey.lidar and (is_metric(name) or is_metric(name.rpartition("_")[0])):
            raise InputError(f"{where}, but there is no [lidar]. Add it, or list both dates under [rasters].")
        metrics = [each + suffix for each in (*COMMON_METRICS, "h_p70") for suffix in SUFFIXES]
        ending = name.rpartition("_")[2]
        dated = [f"{each}_{ending}" if ending in ENDINGS else each for each in metrics if survey.lidar]
        raise InputError(
            f"{where}, which is no metric and not under [rasters]. {suggest(name, known + dated)}"
        )


def _check_names(survey: SurveyFile, classes: list[str]) -> None:
    """Classes become variables, and each variable's name starts those of the ones derived from it."""
    assert survey.change is not None
    classes = list(dict.fromkeys(classes))
    parts = ["", *(f"_{name}" for name in classes), "_by_mapped_class"]
    multiples = ("", "_per_year", "_carbon", "_co2e", "_co2e_per_year")
    names = ["all", "metrics", CLASS_MAP, *survey.variables, *survey.ratios, *classes]
    names += ["{}_change{}{}".format(*each) for each in product(survey.change.variables, parts, multiples)]
    twice = pd.Index([safe_name(name) for name in names]).duplicated()
    if twice.any() or "" in names:
        raise InputError(
            f"{survey.path.name}: the name {names[int(twice.argmax())] if twice.any() else ''!r} is empty or "
            "taken by another output. Rename that class or variable."
        )
