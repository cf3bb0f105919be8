"""A function of arrays, applied to the tables and grids that users have."""

from collections.abc import Callable
from os import PathLike
from typing import Any, Protocol

import numpy as np
import pandas as pd

from sylvest.io.sources import source_name
from sylvest.io.tables import read_table
from sylvest.models.values import Values, from_arrays, from_table

Function = Callable[[Values], np.ndarray]


class HasPredictors(Protocol):
    @property
    def predictors(self) -> tuple[str, ...]: ...

    @property
    def categorical(self) -> tuple[str, ...]: ...


def apply_to(data: Any, function: Function, inputs: HasPredictors, name: str) -> Any:
    """A Series for a table or its path, a DataArray for an xarray grid, and an array for arrays by name."""
    if hasattr(data, "data_vars") or hasattr(data, "to_dataset"):
        return _apply_to_grid(data, function, inputs.predictors, name)
    if not isinstance(data, pd.DataFrame | str | PathLike):
        return function(data)
    table = read_table(data, text=inputs.categorical)
    values = from_table(table, inputs.predictors, inputs.categorical, source=source_name(data))
    return pd.Series(function(values or {"": np.zeros(len(table))}), index=table.index, name=name)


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
