"""What a sample is drawn from: the rows of a table, the cells of a raster or the points of a polygon."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from affine import Affine
from numpy.typing import NDArray
from pyproj import CRS

from sylvest.errors import InputError, listed, warn
from sylvest.estimation.core.columns import WHOLE
from sylvest.frame.disc_cells import upright
from sylvest.frame.grid import Grid
from sylvest.frame.zone_layers import Zones, open_zones
from sylvest.frame.zones import PolygonZones
from sylvest.io import limits
from sylvest.io.crs import parse_crs, working_crs
from sylvest.io.plots import ID_NAMES, coordinate_columns, read_plots
from sylvest.io.raster.reading import Raster, open_raster
from sylvest.io.sources import VECTOR_SUFFIXES, is_path, is_raster, source_name, split_layer
from sylvest.io.tables import find_column, optional_column, read_table
from sylvest.io.vectors import as_features, look_like_degrees, read_layer, read_polygons, working_crs_of
from sylvest.sampling.designs.classic import simple_random
from sylvest.sampling.designs.points import grid_points, uniform_points

HECTARE = 10_000
CELLS_AT_ONCE = 4_000_000


@dataclass(frozen=True)
class UnitList:
    """A list to draw from: a whole table or raster, or a large first-phase sample of a raster or polygon."""

    ids: NDArray
    xy: NDArray[np.float64] | None
    weight: NDArray[np.float64]
    """The hectares that each unit stands for; 1 for the rows of a table."""
    strata: NDArray[np.object_]
    values: pd.DataFrame

    @classmethod
    def at(cls, xy: NDArray[np.float64], weight: float | np.ndarray, strata: object = WHOLE) -> UnitList:
        count = len(xy)
        names, no_values = np.full(count, strata, dtype=object), pd.DataFrame(index=range(count))
        return cls(np.arange(1, count + 1), xy, np.full(count, weight, dtype=float), names, no_values)

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, rows: np.ndarray) -> UnitList:
        xy, values = None if self.xy is None else self.xy[rows], self.values.iloc[rows].reset_index(drop=True)
        return UnitList(self.ids[rows], xy, self.weight[rows], self.strata[rows], values)

    def classified(self, strata: Zones | None) -> UnitList:
        return self if strata is None or self.xy is None else replace(self, strata=strata.at(*self.xy.T))


@dataclass(frozen=True)
class TableFrame:
    name: str
    crs: CRS | None
    rows: UnitList
    id_column: str | None


@dataclass(frozen=True)
class AreaFrame:
    name: str
    crs: CRS | None
    boundary: shapely.Geometry
    layer: gpd.GeoDataFrame

    def first_phase(self, count: int, strata: Zones | None, random: np.random.Generator) -> UnitList:
        """Independent uniform points. A small polygon stratum gets more than its share, to have enough."""
        if not isinstance(strata, PolygonZones):
            points = uniform_points(self.boundary, count, seed=random)
            return UnitList.at(points, self.boundary.area / HECTARE / count).classified(strata)
        areas = shapely.area(list(strata.outlines.values()))
        counts = np.ceil(count * np.maximum(areas / areas.sum(), 1 / len(areas))).astype(int)
        parts = [
            uniform_points(part, n, seed=random)
            for part, n in zip(strata.outlines.values(), counts, strict=True)
        ]
        weights, names = areas / HECTARE / counts, np.array(list(strata.outlines), dtype=object)
        return UnitList.at(np.concatenate(parts), weights.repeat(counts), names.repeat(counts))

    def grid(
        self, spacing: float, within: shapely.Geometry | None, random: np.random.Generator
    ) -> np.ndarray:
        return grid_points(within or self.boundary, spacing, seed=random)


@dataclass(frozen=True)
class RasterFrame:
    """The cells that have data in any band."""

    name: str
    crs: CRS | None
    bands: dict[str, Raster]
    transform: Affine
    shape: tuple[int, int]

    @property
    def cell_area(self) -> float:
        return abs(self.transform.determinant)

    def first_phase(self, count: int, strata: Zones | None, random: np.random.Generator) -> UnitList:
        """Every cell, or a simple random sample of `count` where there are more."""
        total = self.count()
        wanted, found, passed = simple_random(total, min(count, total), seed=random), [], 0
        for cells in self._cells():
            found.append(
                cells[wanted[slice(*np.searchsorted(wanted, [passed, passed + len(cells)]))] - passed]
            )
            passed += len(cells)
        rows, cols = np.divmod(np.concatenate(found), self.shape[1])
        weight = self.cell_area / HECTARE * total / len(wanted)
        return UnitList.at(self._centres(cols, rows), weight).classified(strata)

    def grid(
        self, spacing: float, within: shapely.Geometry | None, random: np.random.Generator
    ) -> np.ndarray:
        """The cells that a grid of points falls in."""
        west, north, width, height = self.transform.c, self.transform.f, self.transform.a, -self.transform.e
        if spacing < max(width, height) * (1 - 1e-9):
            raise InputError(
                f"{self.name}: a grid of {spacing:g} m is finer than its cells. Draw fewer plots."
            )
        extent = shapely.box(west, north - height * self.shape[0], west + width * self.shape[1], north)
        x, y = grid_points(extent, spacing, seed=random).T
        centres = self._centres((x - west) // width, (north - y) // height)
        return centres[self.has_data(centres)]

    def count(self) -> int:
        if not (total := sum(len(cells) for cells in self._cells())):
            raise InputError(f"{self.name}: has no cells with data. Check its nodata value.")
        return total

    def values(self, band: str, xy: NDArray[np.float64]) -> NDArray[np.float64]:
        return self.bands[band].sample(xy[:, 0], xy[:, 1], self.crs)

    def has_data(self, xy: NDArray[np.float64]) -> NDArray[np.bool_]:
        return np.logical_or.reduce([np.isfinite(self.values(band, xy)) for band in self.bands])

    def _centres(self, cols: np.ndarray, rows: np.ndarray) -> NDArray[np.float64]:
        own = self.transform
        return np.column_stack([own.c + (cols + 0.5) * own.a, own.f + (rows + 0.5) * own.e])

    def _cells(self) -> Iterator[NDArray[np.intp]]:
        height, width = self.shape
        step = math.ceil(CELLS_AT_ONCE / width)
        for row in range(0, height, step):
            piece = self.transform @ Affine.translation(0, row), (min(step, height - row), width), self.crs
            known = np.zeros(piece[1], bool)
            for band in self.bands.values():
                known |= np.isfinite(band.read_onto(*piece, categorical=band.transform != self.transform))
            yield np.flatnonzero(known) + row * width


SamplingFrame = TableFrame | AreaFrame | RasterFrame


def open_frame(source: object, *, crs: object = None, id: str | None = None) -> SamplingFrame:
    """Polygons are an area, and points or rows a list. Files that declare no CRS are in `crs`."""
    frame = _raster_frame(source, crs) if is_raster(source) else _vector_frame(source, crs, id)
    if id is not None and not isinstance(frame, TableFrame):
        raise InputError(
            f"{frame.name}: is sampled as an area, so `id` has no use. "
            "To draw whole stands, give their centres or their attribute table."
        )
    return frame


def _vector_frame(source: object, crs: object, id: str | None) -> AreaFrame | TableFrame:
    name = source_name(source, "the frame")
    if not is_path(source) or split_layer(source)[0].suffix.lower() in VECTOR_SUFFIXES:
        source = features = as_features(source)
        features.attrs["source"] = name
        if (
            isinstance(source, gpd.GeoDataFrame)
            and (shapely.get_dimensions(source.geometry.to_numpy()) == 2).any()
        ):
            layer = _in_metres(read_polygons(source, assume_crs=crs), crs)
            return AreaFrame(name, layer.crs, layer.union_all(), layer)
    return _table_frame(read_table(source, text=[id] if id else ID_NAMES), name, crs, id)


def _in_metres(layer: gpd.GeoDataFrame, crs: object) -> gpd.GeoDataFrame:
    if layer.crs is None:
        _refuse_degrees(shapely.get_coordinates(layer.geometry.to_numpy()), source_name(layer))
        warn(
            f"{source_name(layer)}: declares no CRS, so its unit is taken to be the metre. "
            "Set `crs` if you can."
        )
        return layer
    return read_layer(layer, crs=working_crs_of(layer, layer.crs if crs is None else parse_crs(crs)))


def _refuse_degrees(points: NDArray[np.float64], name: str) -> None:
    if look_like_degrees(points):
        raise InputError(
            f"{name}: declares no CRS, and coordinates like ({points[0, 0]:.8g}, {points[0, 1]:.8g}) look like "
            "degrees. If they are longitude and latitude, set `crs` to 'EPSG:4326'."
        )


def _table_frame(table: pd.DataFrame, name: str, crs: object, id: str | None) -> TableFrame:
    if not len(table):
        raise InputError(f"{name}: has no rows to draw from. Check the file and its export.")
    xy, working = None, None
    if isinstance(table, gpd.GeoDataFrame) or coordinate_columns(table, name):
        table.attrs["source"] = name
        points = read_plots(table, assume_crs=crs, id=id, may_coincide=True)
        points = points if points.crs is None else _in_metres(points, crs)
        xy, working = shapely.get_coordinates(points.geometry.to_numpy()), points.crs
        table = pd.DataFrame(points.drop(columns="geometry"))
    column = find_column(table, id, source=name) if id else optional_column(table, ID_NAMES, source=name)
    if column is not None and (wrong := table[column].isna() | table[column].duplicated()).any():
        raise InputError(
            f"{name}: {column!r} is empty or repeated: {listed(table[column][wrong].unique())}. "
            "List each unit once, or name another column as `id`."
        )
    ids = np.arange(1, len(table) + 1) if column is None else table[column].to_numpy(dtype=object)
    values = table.drop(columns=[column] if column else []).reset_index(drop=True)
    return TableFrame(
        name, working, UnitList(ids, xy, np.ones(len(ids)), np.full(len(ids), WHOLE, object), values), column
    )


def _raster_frame(source: object, crs: object) -> RasterFrame:
    raster = open_raster(source, assume_crs=crs)
    if raster.crs is None:
        _refuse_degrees(np.reshape(raster.bounds, (2, 2)), raster.name)
    working = raster.crs and working_crs(raster.crs, raster.bounds)
    if crs is not None:
        extent = gpd.GeoDataFrame(geometry=[shapely.box(*raster.bounds)], crs=raster.crs or parse_crs(crs))
        working = _in_metres(extent, crs).crs
    transform, shape = upright(raster, working)
    limits.CELLS.check(shape[0] * shape[1], raster.name)
    return RasterFrame(raster.name, working, open_bands(source, crs), transform, shape)


def open_bands(source: object, crs: object) -> dict[str, Raster]:
    """Each band by its name. One without a name goes by its file's."""
    raster = open_raster(source, assume_crs=crs)
    if raster.band is None:
        return {band: open_raster(source, band=band, assume_crs=crs) for band in raster.band_names}
    file, chosen = split_layer(source) if is_path(source) else (None, None)
    name = chosen or raster.band_names[0]
    return {file.stem if file and name == "band_1" else name: raster}


def open_strata(source: object, field: str | None, frame: SamplingFrame) -> Zones:
    # A sample only looks points up, for which any cell size serves.
    boundary = frame.boundary if isinstance(frame, AreaFrame) else None
    return open_zones(source, field, Grid(1.0, frame.crs), boundary, option="strata_field")
