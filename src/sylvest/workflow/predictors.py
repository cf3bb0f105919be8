"""The predictors of a survey, on cells and on plots: LiDAR metrics and the user's rasters."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sylvest.io.rasters import Raster, open_raster

if TYPE_CHECKING:
    from sylvest.frame.grid import CellSource, Grid, Window
    from sylvest.frame.zoned_cells import ZonedCells
    from sylvest.workflow.area import Area
    from sylvest.workflow.field_sample import FieldSample
    from sylvest.workflow.survey import RasterSection


@dataclass(frozen=True)
class RasterPredictors:
    """Rasters of any grid and CRS, as values on the survey's cells."""

    grid: Grid
    rasters: Mapping[str, Raster]
    categorical: Collection[str] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.rasters)

    def read(self, window: Window) -> dict[str, np.ndarray]:
        onto = self.grid.transform(window), window.shape, self.grid.crs
        return {
            name: raster.read_onto(*onto, categorical=name in self.categorical)
            for name, raster in self.rasters.items()
        }

    def on_plots(self, sample: FieldSample) -> pd.DataFrame:
        """The mean over each plot. A class, or a value for a plot with no radius, is that at the centre."""
        x, y, crs = sample.drawn["x"].to_numpy(), sample.drawn["y"].to_numpy(), self.grid.crs
        columns = {
            name: raster.sample(x, y, crs)
            if sample.radius is None or name in self.categorical
            else raster.disc_means(x, y, sample.radius, crs)
            for name, raster in self.rasters.items()
        }
        return pd.DataFrame(columns, index=sample.plots.index)


@dataclass(frozen=True)
class JoinedPredictors:
    """Several sources on one grid."""

    sources: tuple[CellSource, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for source in self.sources for name in source.names))

    def read(self, window: Window) -> dict[str, np.ndarray]:
        return {name: values for source in self.sources for name, values in source.read(window).items()}


def open_predictor(section: RasterSection, area: Area) -> Raster:
    raster = open_raster(section.file, band=section.band, assume_crs=section.crs or area.assumed)
    raster.require_band()
    return raster


def cell_values(
    source: CellSource, window: Window, cells: ZonedCells, zones: Collection[str]
) -> dict[str, Any]:
    """What models are given for a window: the predictors, flat, and each cell's zone in the layers `zones`."""
    size = window.height * window.width
    values: dict[str, Any] = {name: each.ravel() for name, each in source.read(window).items()}
    values |= {column: cells.main_zone(column, size) for column in zones}
    # A model of the mean alone still has to learn how many cells there are.
    return values or {"": np.zeros(size, np.float32)}
