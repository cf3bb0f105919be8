"""A function of arrays, applied to the tables and grids that users have."""

import math
from collections.abc import Callable
from os import PathLike
from typing import Any, Protocol

import numpy as np
import pandas as pd

from sylvest.errors import InputError, listed
from sylvest.io.limits import CELLS_IN_MEMORY
from sylvest.io.metric_settings import MetricSettings
from sylvest.io.sources import is_path, is_raster, source_name
from sylvest.io.tables import read_table
from sylvest.models.values import CellModel, Values, from_arrays, from_table

Function = Callable[[Values], np.ndarray]


class CheckingModel(CellModel, Protocol):
    def check_metrics(self, settings: MetricSettings | None, source: str) -> None: ...


def apply_to(data: Any, function: Function, inputs: CheckingModel, name: str) -> Any:
    """A Series for a table or its path, a DataArray for a raster or a grid, and an array for arrays by name."""
    source = source_name(data, "the predictors")
    if is_path(data) and is_raster(data):
        data = _read_bands(data, inputs.predictors)
    if hasattr(data, "data_vars") or hasattr(data, "to_dataset"):
        layers = [data[each] for each in inputs.predictors if each in getattr(data, "data_vars", ())]
        for settings in dict.fromkeys(MetricSettings.in_tags(each.attrs) for each in (data, *layers)):
            inputs.check_metrics(settings, source)
        return _apply_to_grid(data, function, inputs.predictors, name)
    if not isinstance(data, pd.DataFrame | str | PathLike):
        return function(data)
    table = read_table(data, text=inputs.categorical)
    inputs.check_metrics(MetricSettings.in_tags(table.attrs), source)
    values = from_table(table, inputs.predictors, inputs.categorical, source=source_name(data))
    return pd.Series(function(values or {"": np.zeros(len(table))}), index=table.index, name=name)


def _read_bands(source: object, predictors: tuple[str, ...]) -> Any:
    """A Dataset of the bands with these names. A lone band without a name serves a model of one predictor."""
    import rioxarray  # noqa: F401
    import xarray as xr

    from sylvest.io.raster.reading import open_raster

    raster = open_raster(source)
    CELLS_IN_MEMORY.check(math.prod(raster.shape) * len(predictors), raster.name)
    is_chosen = raster.band_names == ("band_1",) or (raster.band is not None and len(raster.band_names) > 1)
    if is_chosen and len(predictors) > 1:
        raise InputError(
            f"{raster.name}: is one band, but the model needs {listed(predictors)}. Give a raster with bands of those names."
        )
    names = predictors or raster.band_names[:1]
    bands = {name: raster if is_chosen else open_raster(source, band=name) for name in names}
    to, (rows, cols) = raster.transform, (np.arange(size) + 0.5 for size in raster.shape)
    grid = xr.Dataset(
        {name: (("y", "x"), band.window(0, 0, *raster.shape)) for name, band in bands.items()},
        coords={"y": to.f + to.e * rows, "x": to.c + to.a * cols} if to.is_rectilinear else {},
        attrs=raster.metric_settings.tags if raster.metric_settings else {},
    ).rio.write_transform(to)
    return grid.rio.write_crs(raster.crs) if raster.crs else grid


def _apply_to_grid(grid: Any, function: Function, predictors: tuple[str, ...], name: str) -> Any:
    import xarray as xr

    if isinstance(grid, xr.DataArray):
        grid = grid.to_dataset(name=grid.name or "")
    from_arrays(dict.fromkeys(map(str, grid.data_vars), np.zeros(0)), predictors, ())
    names = predictors or [max(grid.data_vars, key=lambda each: grid[each].ndim)]
    layers = xr.broadcast(*(_masked(grid[each]) for each in names))
    result = xr.apply_ufunc(
        lambda *arrays: function(dict(zip(names, arrays, strict=True))),
        *layers,
        dask="parallelized",
        keep_attrs=False,
    )
    # The coordinates' attributes hold the CRS.
    return result.assign_coords(layers[0].coords).rename(name)


def _masked(layer: Any) -> Any:
    """A layer that was opened without masking still holds its nodata value as a number."""
    nodata = layer.attrs.get("_FillValue")
    return layer if nodata is None else layer.where(layer != nodata)
