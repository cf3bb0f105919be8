"""The steps of a run from a map onward, for objects in a notebook."""

from collections.abc import Mapping
from dataclasses import replace
from operator import itemgetter
from typing import Any

import pandas as pd

from sylvest.errors import InputError, recorded_warnings, warn
from sylvest.estimation.core.intervals import CONFIDENCE, checked_confidence
from sylvest.io.metric_settings import MetricSettings
from sylvest.io.raster.reading import open_raster
from sylvest.io.tables import optional_column
from sylvest.models.fitting.field import observe
from sylvest.models.formulas.expression import Expression, parse_expression
from sylvest.models.model import Model
from sylvest.models.plot_predictions import CellFunction
from sylvest.models.training_plots import own_held_out
from sylvest.models.values import from_table
from sylvest.workflow.analysis.estimating import tally_survey
from sylvest.workflow.analysis.findings import Findings, variable_maps, with_stands
from sylvest.workflow.analysis.variables import Variable, modelled, report_unmeasured
from sylvest.workflow.config.area import MAX_MISSING, AreaSection, StandsSection, ZonesSection
from sylvest.workflow.config.predictors import RasterSection
from sylvest.workflow.config.samples import PlotsSection, StripsSection
from sylvest.workflow.config.survey_file import SurveyFile
from sylvest.workflow.inputs.field_sample import FieldSample
from sylvest.workflow.inputs.opening import load_inputs
from sylvest.workflow.inputs.predictors import RasterPredictors
from sylvest.workflow.outputs.result import Result

_MAPPED = "prediction"
_READY_MAP = CellFunction((_MAPPED,), (), itemgetter(_MAPPED))  # where the cells come already predicted


def estimate(
    cells: Any,
    plots: Any,
    model: Model | str,
    *,
    boundary: Any,
    strips: Any = None,
    strata: Any = None,
    domains: Mapping[str, Any] | None = None,
    stands: Any = None,
    variable: str | None = None,
    unit: str = "",
    crs: Any = None,
    variance: str = "loo",
    fallback: float | None = None,
    max_missing: float = MAX_MISSING,
    confidence: float = CONFIDENCE,
    workers: int | None = None,
) -> Result:
    """Estimate a variable for the area, its strata and its domains, from cells and field plots.

    Args:
        cells: The model's predictions, as a DataArray or a raster's path; or its predictors, as a Dataset or
            a raster with named bands, which adds the model-based estimators and the maps of error.
        plots: The field plots. Those from `plot_metrics` bring their radius, and a `Sample` its design too.
        model: The fitted model; or the plots' column of field values, if the map was made without these
            plots.
        boundary: The polygons of the area.
        strips: The flown strips, if the cells do not cover the area.
        strata: Classes of land, such as forest types, as polygons or a raster.
        domains: Zones to report by, such as municipalities: a layer for each name.
        stands: Polygons that each get an estimate of their own.
        variable, unit: What to call the result, and its unit. By default it is named after the field value.
        crs: The working CRS, and that of files that declare none.
        variance: Which residuals the standard errors rest on: "loo" (held out), "g", "residual" or
            "gregoire".
        fallback: The prediction where cells have no value; by default the plots' mean.
        max_missing: The share of the cells that may have no value.
        confidence: The level of the intervals.
        workers: The number of cores to use; by default all.

    The plots and each layer are a path or a GeoDataFrame; or a dict with the keys of that section of
    survey.toml, as `strips` is here.

    In the demo's folder:

    >>> cells = sv.grid_metrics("laz", cell_size=16, metrics="h_p90_first")
    >>> plots = sv.plot_metrics("laz", "plots.csv", radius=8.92, metrics="h_p90_first")
    >>> model = sv.fit("agb ~ h_p90_first", plots)
    >>> strips = {"file": "flown.gpkg", "design": "systematic"}
    >>> result = sv.estimate(cells, plots, model, boundary="boundary.gpkg", strips=strips)
    >>> result.table.query("recommended")["estimator"].tolist()
    ['ratio']
    """
    if domains is not None and not isinstance(domains, Mapping):
        raise InputError('`domains` names each of its layers, as in {"municipality": "municipalities.gpkg"}.')
    survey = SurveyFile.of_sections(
        confidence=checked_confidence(confidence),
        area=AreaSection.model_construct(boundary=boundary, crs=crs, max_missing=max_missing),
        plots=PlotsSection.checked(plots, "plots"),
        strips=None if strips is None else StripsSection.checked(strips, "strips"),
        strata=None if strata is None else ZonesSection.checked(strata, "strata"),
        stands=None if stands is None else StandsSection.checked(stands, "stands"),
        domains={name: ZonesSection.checked(each, name) for name, each in (domains or {}).items()},
    )
    with recorded_warnings() as warnings:
        survey = survey.model_copy(update={"rasters": _bands(cells, model, crs, survey)})
        inputs = load_inputs(survey, workers=workers, warp=True)
        categorical = model.categorical if isinstance(model, Model) else ()
        predictors = RasterPredictors(inputs.frame.grid, inputs.rasters, categorical)
        _report_lost_radius(inputs.sample, model, predictors)
        target = model.formula.target if isinstance(model, Model) else parse_expression(model)
        fitted = _variable(model, target, inputs.sample, predictors, fallback)
        errors = inputs.sample.errors_of(target)
        fitted = replace(fitted, name=variable or fitted.name, unit=unit, variance=variance, errors=errors)
        analysis = tally_survey(inputs, predictors, inputs.sample, [fitted], workers)
        findings = Findings(
            analysis,
            analysis.inventories({}),
            variable_maps(fitted),
            {fitted.name: unit},
            record={"models": {fitted.name: model.summary()}} if isinstance(model, Model) else {},
            inputs=[cells, *inputs.files],
            with_metrics=_MAPPED not in inputs.rasters,
        )
        findings = with_stands(findings, inputs, workers)
    return Result(findings, warnings, workers)


def _bands(cells: Any, model: Model | str, crs: Any, survey: SurveyFile) -> dict[str, RasterSection]:
    """The rasters of the predictors by name, or the one of the predictions."""
    held = open_raster(cells, assume_crs=crs).band_names
    predictors = model.predictors if isinstance(model, Model) else ()
    names = [name for name in predictors if name not in survey.zone_layers]
    if names and (len(held) > 1 or set(names) <= set(held)):
        return {name: RasterSection(file=cells, band=name) for name in names}
    return {_MAPPED: RasterSection(file=cells)}


def _report_lost_radius(sample: FieldSample, model: Model | str, predictors: RasterPredictors) -> None:
    """A merge or a CSV file loses the radius that `plot_metrics` recorded."""
    made = [each.metric_settings for each in predictors.rasters.values()]
    if sample.radius is None and isinstance(model, Model) and (model.metric_settings or any(made)):
        warn(
            f"{sample.source}: their radius is not known, so a plot on the edge of a zone counts as a point, unlike in a "
            'run. Give it with them, as in {"file": plots, "radius": 8.92}.'
        )


def _variable(
    model: Model | str,
    target: Expression,
    sample: FieldSample,
    predictors: RasterPredictors,
    fallback: float | None,
) -> Variable:
    observed = observe(target, sample.plots, source=sample.source)
    report_unmeasured(sample, observed, target.text)
    name, sample = target.names[0], replace(sample, field_columns=target.names)
    if not isinstance(model, Model):
        sample = sample.with_columns(predictors.on_plots(sample))
        return modelled(name, _READY_MAP, sample, observed, None, fallback=fallback)
    for raster in predictors.rasters.values():
        model.check_metrics(raster.metric_settings, raster.name)
    model.check_metrics(MetricSettings.in_tags(sample.plots.attrs), sample.source)
    lacking = [
        each for each in predictors.names if not optional_column(sample.plots, each, source=sample.source)
    ]
    if lacking and _MAPPED not in lacking:
        pixels = {name: each for name, each in predictors.under_plots(sample).items() if name in lacking}
        sample = replace(sample, pixels=pixels).with_columns(
            pd.DataFrame(predictors.on_plots(sample)[lacking])
        )
    # Where the cells have no value they get the fallback, and so must the plots there.
    unmapped = predictors.on_plots(replace(sample, radius=None)).isna().any(axis="columns").to_numpy()
    unmapped = unmapped & ~sample.elsewhere
    held_out = own_held_out(model, sample.plots, observed, sample.source)
    variable = modelled(name, model, sample, observed, held_out, fallback=fallback, unmapped=unmapped)
    if _MAPPED not in predictors.names:
        return variable
    _check_is_the_models_map(model, sample, predictors)
    return replace(variable, model=_READY_MAP)


def _check_is_the_models_map(model: Model, sample: FieldSample, predictors: RasterPredictors) -> None:
    """The plots correct this model's predictions. Of any other raster they would correct nothing."""
    mapped, predicted = predictors.on_plots(sample)[_MAPPED], model.predict(sample.plots)
    gaps = (mapped - predicted).dropna()
    is_off = abs(gaps.mean()) > 0.1 * predicted.abs().mean() + 3 * gaps.sem()
    numeric = [name for name in model.predictors if name not in model.categorical]
    columns = from_table(sample.plots, numeric, (), source=sample.source).values()
    if is_off or any((mapped - column).abs().mean() < 0.1 * gaps.abs().mean() for column in columns):
        raise InputError(
            f"{predictors.rasters[_MAPPED].name}: is not this model's map. On the plots it averages "
            f"{mapped.mean():.4g}, and the model predicts {predicted[gaps.index].mean():.4g}. If it is a predictor, "
            "give it in a Dataset under that predictor's name. If it was made otherwise, give the plots' column "
            "of field values in place of the model."
        )
