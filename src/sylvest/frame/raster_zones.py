"""Strata and domains from a raster of class codes, on any grid."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sylvest.errors import InputError
from sylvest.frame.grid import Grid, Window
from sylvest.frame.overlay import intersections
from sylvest.frame.runs import Runs
from sylvest.frame.zones import UNCLASSIFIED
from sylvest.io.crs import same_crs
from sylvest.io.raster.reading import Raster

# A raster that cannot be read on its own pixels is sampled this many times along a cell's side.
_SAMPLES = 4
_FINEST = 8


@dataclass(frozen=True)
class Pixels:
    """Positions in `names`, under a window whose `corner` is at this row and column, at `ratio` pixels a cell."""

    codes: NDArray
    names: NDArray
    corner: tuple[float, float]
    ratio: float

    def runs(self, window: Window) -> Runs:
        """The window's cells by zone, in order."""
        rows, cols = (
            _spanned(self.corner[axis], self.ratio, window.shape[axis], self.codes.shape[axis])
            for axis in (0, 1)
        )
        if self.codes.shape == window.shape and len(rows) == len(cols) == 1 and self.ratio == 1:
            return Runs.of_labels(self.codes)
        return _shares(self.codes, len(self.names), rows, cols)

    def lines(self, axis: int) -> NDArray:
        """The borders between rows (0) or columns (1), in cells from the window's corner."""
        return (np.arange(1, self.codes.shape[axis]) - self.corner[axis]) / self.ratio

    def at(self, row: NDArray, col: NDArray) -> NDArray:
        """The codes at places given in cells from the window's corner."""
        return self.codes[np.searchsorted(self.lines(0), row), np.searchsorted(self.lines(1), col)]


@dataclass(frozen=True)
class RasterZones:
    """Zones named by a raster's whole numbers. A cell that spans several pixels counts for each by its share."""

    raster: Raster
    grid: Grid

    @property
    def pixels(self) -> Grid:
        """The raster's own lattice, where it is square, upright and not far finer than the cells."""
        size, transform = self.raster.pixel_size, self.raster.transform
        if size and size >= self.grid.cell_size / _FINEST and same_crs(self.raster.crs, self.grid.crs):
            return Grid(size, self.grid.crs, (transform.c, transform.f))
        return replace(self.grid, cell_size=self.grid.cell_size / _SAMPLES)

    def under(self, window: Window) -> Pixels:
        """The pixels that a window's cells lie on."""
        pixels = self.pixels
        covering = pixels.window(self.grid.bounds(window))
        west, _, _, north = self.grid.bounds(window)
        pixel_west, _, _, pixel_north = pixels.bounds(covering)
        corner = (pixel_north - north) / pixels.cell_size, (west - pixel_west) / pixels.cell_size
        return Pixels(*self._read(pixels, covering), corner, self.grid.cell_size / pixels.cell_size)

    def split(self, shapes: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Small shapes cut along the zones' borders: each piece's shape, zone and geometry."""
        pixels, owners, zones, pieces = self.pixels, [], [], []
        for index, shape in enumerate(shapes):
            window = pixels.window(shape.bounds)
            codes, names = self._read(pixels, window)
            if len(names) == 1:
                found, parts = names, [shape]
            else:
                _, pixel, cut = intersections(np.array([shape]), pixels.boxes(window).ravel())
                found, parts = names[codes.ravel()[pixel]], list(cut)
            owners += [index] * len(parts)
            zones += list(found)
            pieces += parts
        return np.array(owners, dtype=int), np.array(zones, dtype=object), np.array(pieces, dtype=object)

    def at(self, x: NDArray, y: NDArray) -> NDArray:
        """The zone of each point."""
        codes, distinct = pd.factorize(self.raster.sample(x, y, self.grid.crs), use_na_sentinel=False)
        return self._named(distinct)[codes]

    def _read(self, pixels: Grid, window: Window) -> tuple[NDArray, NDArray]:
        values = self.raster.read_onto(pixels.transform(window), window.shape, pixels.crs, categorical=True)
        codes, distinct = pd.factorize(values.ravel(), use_na_sentinel=False)
        return codes.reshape(window.shape), self._named(distinct)

    def _named(self, values: NDArray) -> NDArray:
        known = values[~np.isnan(values)]
        if (fractions := known[known != np.round(known)]).size:
            raise InputError(
                f"{self.raster.name}: zones must be whole numbers, but it holds {fractions[0]:g}. "
                "Reclassify the raster into classes first, or give it under `rasters` if it is a variable."
            )
        return np.array([UNCLASSIFIED if np.isnan(each) else str(int(each)) for each in values], dtype=object)


def _spanned(offset: float, ratio: float, cells: int, pixels: int) -> list[tuple[NDArray, NDArray]]:
    """Along one axis: for the first, second, ... pixel under each cell, its index and its share of the cell."""
    low = np.round(offset + ratio * np.arange(cells + 1), 6)
    low, high = low[:-1], low[1:]
    first, last = np.floor(low), np.ceil(high) - 1
    spanned = []
    for step in range(int((last - first).max()) + 1):
        share = (np.minimum(high, first + step + 1) - np.maximum(low, first + step)) / (high - low)
        index = np.clip(np.minimum(first + step, last), 0, pixels - 1).astype(np.int64)
        spanned.append((index, np.maximum(share, 0)))
    return spanned


def _shares(
    codes: NDArray, keys: int, rows: list[tuple[NDArray, NDArray]], cols: list[tuple[NDArray, NDArray]]
) -> Runs:
    """Runs of the cells that lie in one zone, and an entry for each zone of the other cells."""
    corner = codes[np.ix_(rows[0][0], cols[0][0])]
    mixed = np.zeros(corner.shape, dtype=bool)
    for row_index, _ in rows:
        for col_index, _ in cols:
            mixed |= codes[np.ix_(row_index, col_index)] != corner
    row, col = np.nonzero(mixed)
    cell = row * corner.shape[1] + col
    entries = [
        (cell * keys + codes[row_index[row], col_index[col]], row_share[row] * col_share[col])
        for row_index, row_share in rows
        for col_index, col_share in cols
    ]
    pairs, which = np.unique(np.concatenate([pair for pair, _ in entries]), return_inverse=True)
    shares = np.bincount(which, np.concatenate([share for _, share in entries])).astype(float)
    cell, key = np.divmod(pairs, keys)
    whole = Runs.of_labels(np.where(mixed, -1, corner))
    pure = whole.key >= 0
    start = np.concatenate([whole.start[pure], cell])
    order = np.argsort(start, kind="stable")
    return Runs(
        start[order],
        np.concatenate([whole.stop[pure], cell + 1])[order],
        np.concatenate([whole.share[pure], shares])[order],
        np.concatenate([whole.key[pure], key])[order],
    )
