"""The frame: the area's cells and plots, each with its strip, stratum and domains."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray

from sylvest.frame.coverage import Outlines
from sylvest.frame.discs import disc_polygons
from sylvest.frame.grid import BLOCK, Grid, Window
from sylvest.frame.overlay import intersections, polygonal
from sylvest.frame.raster_zones import RasterZones
from sylvest.frame.strips import Strips
from sylvest.frame.zone_layers import Zones
from sylvest.frame.zoned_cells import ZonedCells, zoned_cells
from sylvest.frame.zones import PolygonZones
from sylvest.progress import progress

# Less of a plot than this in a zone is within the error of its position, and would only inflate plot counts.
_LEAST_SHARE = 0.02
_ARC_STEPS = 32


@dataclass(frozen=True)
class Frame:
    """The population. `layers` are keyed as the tally's columns are: `stratum` and `domain_<layer>`.

    `groups` are keyed so too, and name zones of a layer that are also reported together.
    """

    grid: Grid
    boundary: shapely.Geometry
    strips: Strips | None = None
    layers: Mapping[str, Zones] = field(default_factory=dict)
    groups: Mapping[str, Mapping[str, Sequence[object]]] = field(default_factory=dict)

    @cached_property
    def extent(self) -> Window:
        return self.grid.window(self.boundary.bounds)

    def blocks(self, side: int = BLOCK) -> list[Window]:
        """The windows, on a lattice of blocks, that hold the area."""
        lattice = replace(self.grid, cell_size=self.grid.cell_size * side)
        found: set[tuple[int, int]] = set()
        for part in shapely.get_parts(self.boundary):
            around = lattice.window(part.bounds)
            shapely.prepare(part)
            rows, cols = np.nonzero(shapely.intersects(part, lattice.boxes(around)))
            found.update(zip((rows + around.row).tolist(), (cols + around.col).tolist(), strict=True))
        windows = (Window(row * side, col * side, side, side) for row, col in sorted(found))
        return [inside for window in windows if (inside := window.intersection(self.extent))]

    def cells(self, window: Window) -> ZonedCells:
        """The window's cells by zone. `strip` is missing outside the flown strips."""
        rasters = {name: layer for name, layer in self.layers.items() if isinstance(layer, RasterZones)}
        return zoned_cells(*self.outlines, rasters, self.grid, window)

    def zones_at(self, x: NDArray, y: NDArray) -> dict[str, NDArray]:
        """By layer, each point's zone. On the boundary or past it, that of the nearest place inside."""
        x, y = np.array(x, float), np.array(y, float)
        shapely.prepare(self.boundary)
        if self.layers and (out := ~shapely.contains_xy(self.boundary, x, y)).any():
            points = shapely.points(x[out], y[out])
            near = shapely.buffer(points, 1.01 * shapely.distance(points, self.boundary) + 0.01)
            inside = shapely.point_on_surface(shapely.intersection(near, self.boundary))
            x[out], y[out] = shapely.get_x(inside), shapely.get_y(inside)
        return {column: layer.at(x, y) for column, layer in self.layers.items()}

    @progress("Placing plots in zones")
    def plot_zones(
        self, x: NDArray, y: NDArray, radius: NDArray | float | None, outlines: NDArray | None = None
    ) -> pd.DataFrame:
        """A row for each `plot` (its position in x and y) and each zone that it lies in, with its `share`.

        The centres must lie inside the boundary. A plot's shares sum to 1, and its strip is that of its centre.
        A polygon in `outlines` takes the place of that plot's disc.
        """
        if radius is None or not self.layers:
            rows = pd.DataFrame({"plot": np.arange(len(x)), "share": 1.0})
            rows = rows.assign(**self.zones_at(x, y))
        else:
            shapes = disc_polygons(x, y, radius, _ARC_STEPS)
            if outlines is not None:
                shapes = np.where(shapely.is_missing(outlines), shapes, outlines)
            rows = self._plot_shares(shapes)
        if self.strips is not None:
            rows["strip"] = self.strips.at(x, y)[rows["plot"]]
        return rows

    @cached_property
    @progress("Overlaying zones")
    def outlines(self) -> tuple[Outlines, pd.DataFrame]:
        """The area cut by the strips and by every layer of polygons, and the zones of each key."""
        layers = {name: layer for name, layer in self.layers.items() if isinstance(layer, PolygonZones)}
        pieces, zones = np.array([self.boundary]), pd.DataFrame(index=[0])
        pieces, zones = _cut(pieces, zones, layers)
        if self.strips is not None:
            pieces, zones = _cut_by_strips(pieces, zones, self.strips)
        if zones.columns.empty:
            return Outlines(pieces, np.zeros(len(pieces), dtype=np.int64)), zones
        keys = zones.groupby(list(zones), sort=False, dropna=False).ngroup().to_numpy()
        return Outlines(pieces, keys), zones.iloc[np.unique(keys, return_index=True)[1]]

    def _plot_shares(self, shapes: NDArray) -> pd.DataFrame:
        plot, _, pieces = intersections(shapes, np.array([self.boundary]))
        pieces, rows = _cut(pieces, pd.DataFrame({"plot": plot}), self.layers)
        rows = rows.assign(share=shapely.area(pieces)).groupby(list(rows), as_index=False)["share"].sum()
        by_plot = rows.groupby("plot")["share"]
        rows = rows[
            rows["share"] >= np.minimum(_LEAST_SHARE * by_plot.transform("sum"), by_plot.transform("max"))
        ]
        return rows.assign(share=rows["share"] / rows.groupby("plot")["share"].transform("sum")).reset_index(
            drop=True
        )


def _cut(pieces: NDArray, zones: pd.DataFrame, layers: Mapping[str, Zones]) -> tuple[NDArray, pd.DataFrame]:
    for column, layer in layers.items():
        owner, names, pieces = layer.split(pieces)
        zones = zones.iloc[owner].assign(**{column: names}).reset_index(drop=True)
    return pieces, zones


def _cut_by_strips(pieces: NDArray, zones: pd.DataFrame, strips: Strips) -> tuple[NDArray, pd.DataFrame]:
    owner, strip, flown = intersections(pieces, strips.polygons)
    unflown = pieces.copy()
    for index, crossing in pd.Series(strip).groupby(owner):
        unflown[index] = shapely.difference(pieces[index], shapely.union_all(strips.polygons[crossing]))
    names = np.array(strips.names, dtype=object)[strip]
    zones = pd.concat([zones.iloc[owner].assign(strip=names), zones.assign(strip=None)], ignore_index=True)
    return np.concatenate([flown, polygonal(unflown)]), zones
