"""The steps of a run from a map onward, for objects in a notebook."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sylvest.errors import InputError, recorded_warnings
from sylvest.frame.grid import Grid
from sylvest.io.raster.reading import Raster, open_raster
from sylvest.io.tables import optional_column
from sylvest.models.fitting.field import observe
from sylvest.models.formulas.expression import parse_expression
from sylvest.models.model import Model
from sylvest.models.values import from_table
from sylvest.workflow.analysis.estimating import tally_survey
from sylvest.workflow.analysis.training_plots import own_held_out
from sylvest.workflow.analysis.variables import Variable, modelled, report_unmeasured
from sylvest.workflow.config.survey import MAX_MISSING, PlotsSection, StripsSection, ZonesSection
from sylvest.workflow.inputs.area import Area, load_area, load_frame
from sylvest.workflow.inputs.field_sample import FieldSample
from sylvest.workflow.inputs.opening import in_frame, load_sample, near_plot_size, own_grid, with_strips
from sylvest.workflow.inputs.predictors import RasterPredictors
from sylvest.workflow.inputs.sample_checks import check_strips_given
from sylvest.workflow.inputs.strips import load_strips
from sylvest.workflow.outputs.maps import variable_maps
from sylvest.workflow.outputs.result import Findings, Result

_MAPPED = "prediction"


@dataclass(frozen=True)
class _ReadyMap:
    """Stands in for the model where the cells come already predicted."""

    predictors: tuple[str, ...] = (_MAPPED,)
    categorical: tuple[str, ...] = ()

    def evaluate(self, arrays: Mapping[str, Any]) -> np.ndarray:
        return arrays[_MAPPED]


def estimate(
    cells: Any,
    plots: Any,
    model: Model | str,
    *,
    boundary: Any,
    strips: Any = None,
    strata: Any = None,
    domains: Mapping[str, Any] | None = None,
    variable: str | None = None,
    unit: str = "",
    crs: Any = None,
    variance: str = "loo",
    fallback: float | None = None,
    max_missing: float = MAX_MISSING,
    workers: int | None = None,
) -> Result:
    """Estimate a variable for the area, its strata and its domains, from cells and field plots.

    cells: the model's predictions, as a DataArray or a raster's path; or its predictors, as a Dataset or a
        raster with named bands, which adds the model-based estimators and the maps of error.
    model: the fitted model; or the plots' column of field values, if the map was made without these plots.
    plots, strips, strata: a path or a GeoDataFrame; or a dict with the keys of that section of survey.toml,
        such as `{"file": "flown.gpkg", "design": "systematic"}`. `domains` has one of these for each layer.

    The other arguments are those of survey.toml.
    """
    if domains is not None and not isinstance(domains, Mapping):
        raise InputError('`domains` names each of its layers, as in {"municipality": "municipalities.gpkg"}.')
    field = PlotsSection.checked(plots, "plots")
    flown = None if strips is None else StripsSection.checked(strips, "strips")
    zones = None if strata is None else ZonesSection.checked(strata, "strata")
    layers = {name: ZonesSection.checked(each, name) for name, each in (domains or {}).items()}
    with recorded_warnings() as warnings:
        whole = open_raster(cells, assume_crs=crs)
        area = load_area(boundary, crs=crs, data_crs=whole.crs)
        sample = load_sample(field, area)
        check_strips_given(sample, flown)
        frame = load_frame(area, near_plot_size(_grid(whole, area), sample), zones, layers)
        if flown and flown.file is not None:
            frame = replace(frame, strips=load_strips(flown, area))
        bands = _bands(cells, whole, model, area, set(frame.layers))
        predictors = RasterPredictors(
            frame.grid, bands, model.categorical if isinstance(model, Model) else ()
        )
        frame = with_strips(frame, flown, area, predictors, predictors.names)
        sample = in_frame(sample, frame, workers)
        fitted = _variable(model, sample, predictors, fallback)
        fitted = replace(fitted, name=variable or fitted.name, unit=unit, variance=variance)
        analysis = tally_survey(frame, predictors, sample, [fitted], max_missing=max_missing, workers=workers)
        sources = [cells, boundary, *(each.file for each in (field, flown, zones, *layers.values()) if each)]
        findings = Findings(
            analysis,
            analysis.inventories({}),
            variable_maps(fitted),
            {fitted.name: unit},
            record={"models": {fitted.name: model.summary()}} if isinstance(model, Model) else {},
            inputs=sources,
            with_metrics=_MAPPED not in bands,
        )
    return Result(findings, warnings, workers)


def _grid(raster: Raster, area: Area) -> Grid:
    if grid := own_grid(raster, area):
        return grid
    from rasterio.warp import calculate_default_transform

    onto, *_ = calculate_default_transform(
        raster.crs or area.crs, area.crs, *raster.shape[::-1], *raster.bounds
    )
    return Grid(onto.a, area.crs)


def _bands(cells: Any, whole: Raster, model: Model | str, area: Area, zones: set[str]) -> dict[str, Raster]:
    """The rasters of the predictors by name, or the one of the predictions."""
    names = [name for name in model.predictors if name not in zones] if isinstance(model, Model) else []
    if names and (len(whole.band_names) > 1 or set(names) <= set(whole.band_names)):
        return {name: open_raster(cells, band=name, assume_crs=area.assumed) for name in names}
    whole.require_band()
    return {_MAPPED: whole}


def _variable(
    model: Model | str, sample: FieldSample, predictors: RasterPredictors, fallback: float | None
) -> Variable:
    target = model.formula.target if isinstance(model, Model) else parse_expression(model)
    observed = observe(target, sample.plots, source=sample.source)
    report_unmeasured(sample, observed, target.text)
    name, sample = target.names[0], replace(sample, field_columns=target.names)
    if not isinstance(model, Model):
        return modelled(
            name,
            _ReadyMap(),
            sample.with_columns(predictors.on_plots(sample)),
            observed,
            None,
            fallback=fallback,
        )
    lacking = [
        each for each in predictors.names if not optional_column(sample.plots, each, source=sample.source)
    ]
    if lacking and _MAPPED not in lacking:
        sample = sample.with_columns(pd.DataFrame(predictors.on_plots(sample)[lacking]))
    # Where the cells have no value they get the fallback, and so must the plots there.
    unmapped = predictors.on_plots(replace(sample, radius=None)).isna().any(axis="columns").to_numpy()
    held_out = own_held_out(model, sample, observed)
    variable = modelled(name, model, sample, observed, held_out, fallback=fallback, unmapped=unmapped)
    if _MAPPED not in predictors.names:
        return variable
    _check_is_the_models_map(model, sample, predictors)
    return replace(variable, model=_ReadyMap())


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
