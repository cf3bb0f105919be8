"""The predictors of a survey, on cells and on plots: LiDAR metrics and the user's rasters."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import shapely
from rasterio.warp import calculate_default_transform

from sylvest.estimation.core.scores import quotient
from sylvest.frame.disc_cells import disc_means
from sylvest.frame.grid import CellSource, Grid, Window
from sylvest.frame.polygon_cells import polygon_means
from sylvest.frame.runs import Runs, ragged_ranges
from sylvest.frame.zoned_cells import ZonedCells
from sylvest.io.crs import same_crs, transformer
from sylvest.io.raster.reading import Raster, open_raster
from sylvest.workflow.config.predictors import RasterSection
from sylvest.workflow.inputs.area import Area
from sylvest.workflow.inputs.field_sample import FieldSample

_WIDEST_LOCAL_MAP = 3e6  # metres
_POINTS, _GOLDEN_ANGLE = 64, math.pi * (3 - math.sqrt(5))  # a spiral that fills a disc evenly
COORDINATES = ("easting", "northing")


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
        """The mean over each plot, or the class at its centre."""
        columns = {name: self._on_plots(name, sample) for name in self.rasters}
        return pd.DataFrame(columns, index=sample.plots.index)

    def under_plots(self, sample: FieldSample) -> dict[str, np.ndarray]:
        """Of each raster whose pixels hold whole cells: their mean, then the pixels at even points, × plots."""
        names = [name for name in self.rasters if name not in self.categorical]
        names = [name for name in names if _holds_whole_cells(self.rasters[name], self.grid)]
        if sample.radius is None or not names:
            return {}
        step, found = np.arange(_POINTS)[:, None], {}
        offsets = sample.radius * np.sqrt((step + 0.5) / _POINTS) * np.exp(1j * _GOLDEN_ANGLE * step)
        x, y = sample.drawn["x"].to_numpy() + offsets.real, sample.drawn["y"].to_numpy() + offsets.imag
        for name in names:
            pixels = self.rasters[name].sample(x, y, self.grid.crs)
            mean = quotient(np.nansum(pixels, axis=0), np.isfinite(pixels).sum(axis=0), np.nan)
            found[name] = np.vstack([mean, np.where(np.isnan(pixels), mean, pixels)])
        return found

    def _on_plots(self, name: str, sample: FieldSample) -> np.ndarray:
        """Plots must see a raster as the cells do, or their residuals correct other predictions than the cells'."""
        raster, crs = self.rasters[name], self.grid.crs
        x, y = sample.drawn["x"].to_numpy(), sample.drawn["y"].to_numpy()
        if name not in self.categorical and not _holds_whole_cells(raster, self.grid):
            return self._means(raster, sample)
        centres = raster.sample(x, y, crs)
        if name in self.categorical or sample.radius is None:
            return centres
        # A plot nearly always reaches out of a small gap, whose cells get the fallback.
        return np.where(np.isnan(centres), np.nan, self._means(raster, sample))

    def _means(self, raster: Raster, sample: FieldSample) -> np.ndarray:
        """A plot without a size is as large as a cell."""
        x, y, crs = sample.drawn["x"].to_numpy(), sample.drawn["y"].to_numpy(), self.grid.crs
        if sample.radius is None:
            return disc_means(raster, x, y, math.sqrt(self.grid.cell_area / math.pi), crs)
        means = disc_means(raster, x, y, sample.radius, crs)
        if sample.outlines is not None:
            is_polygon = ~shapely.is_missing(sample.outlines)
            means[is_polygon] = polygon_means(raster, sample.outlines[is_polygon], crs)
        return means


def _holds_whole_cells(raster: Raster, grid: Grid) -> bool:
    """Whether each cell lies in a single pixel."""
    in_cells = np.array((~grid.transform(Window(0, 0, 1, 1)) @ raster.transform)[:6])
    is_aligned = np.allclose(in_cells, in_cells.round(), rtol=0, atol=1e-4) and in_cells[0].round() != 0
    return is_aligned and same_crs(raster.crs or grid.crs, grid.crs)


@dataclass(frozen=True)
class Coordinates:
    """Some of `COORDINATES`, in the working CRS, for a model with a trend (Ringvall et al. 2016, eq. 18)."""

    grid: Grid
    names: tuple[str, ...]

    def read(self, window: Window) -> dict[str, np.ndarray]:
        return self._named(*np.meshgrid(*self.grid.centres(window)))

    def on_plots(self, sample: FieldSample) -> pd.DataFrame:
        return pd.DataFrame(self._named(*sample.drawn[["x", "y"]].to_numpy().T), index=sample.plots.index)

    def _named(self, *places: np.ndarray) -> dict[str, np.ndarray]:
        return {name: places[COORDINATES.index(name)] for name in self.names}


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


def warped_cell_size(raster: Raster, area: Area) -> float:
    """The side of square cells in the working CRS that are like the raster's pixels."""
    crs, inside = raster.crs or area.crs, area.boundary.representative_point()
    col, row = raster.pixels_at(np.array([inside.x]), np.array([inside.y]), area.crs)
    corners = raster.transform @ (col + np.array([0, 1, 0]), row + np.array([0, 0, 1]))
    x, y = transformer(crs, area.crs).transform(*corners)
    side = math.sqrt(abs(np.linalg.det([x[1:] - x[0], y[1:] - y[0]])))
    # GDAL sizes cells by the whole raster, which means nothing for a map of the world in a local projection.
    if max(raster.shape) * side > _WIDEST_LOCAL_MAP:
        return side
    return calculate_default_transform(crs, area.crs, *raster.shape[::-1], *raster.bounds)[0].a


def cell_values(
    source: CellSource, window: Window, cells: ZonedCells, zones: Collection[str]
) -> dict[str, Any]:
    """What models are given for a window: the predictors, flat, and each cell's zone in the layers `zones`."""
    size = window.height * window.width
    values: dict[str, Any] = {name: each.ravel() for name, each in source.read(window).items()}
    values |= {column: cells.main_zone(column, size) for column in zones}
    # A model of the mean alone still has to learn how many cells there are.
    return values or {"": np.zeros(size, np.float32)}


def with_parts_apart(
    values: Mapping[str, Any], cells: ZonedCells, zones: Collection[str]
) -> tuple[dict[str, Any], ZonedCells]:
    """The values with one more for each part of a cut cell, in the part's own `zones`, and runs that lead there.

    A zone that is narrower than a cell, such as a road, is the main one of no cell, but it is that of plots.
    """
    whole, cut = cells.runs[cells.runs.share == 1], cells.runs[cells.runs.share != 1]
    run, cell = ragged_ranges(cut.start, cut.stop - cut.start)
    longer: dict[str, Any] = {}
    for name, each in values.items():
        if name in zones:
            own = each.categories.get_indexer(cells.zones[name])[cut.key[run]]
            longer[name] = pd.Categorical.from_codes(np.concatenate([each.codes, own]), each.categories)
        else:
            longer[name] = np.concatenate([each, each[cell]])
    places = len(next(iter(values.values()))) + np.arange(cell.size)
    parts = Runs(places, places + 1, cut.share[run], cut.key[run])
    return longer, replace(cells, runs=Runs.joined([whole, parts]))
