"""A window's cells, shared out among the crossings of polygons and rasters of zones."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sylvest.frame.coverage import Outlines
from sylvest.frame.grid import Grid, Window
from sylvest.frame.raster_zones import Pixels, RasterZones
from sylvest.frame.runs import Runs, ragged_ranges

# Less of a cell than this is the rounding error of two borders that coincide.
_TRACE = 1e-6
_PARTS_AT_ONCE = 500_000


@dataclass(frozen=True)
class ZonedCells:
    """A window's cells inside the area. Each run's key is a row of `zones`."""

    runs: Runs
    zones: pd.DataFrame

    @classmethod
    def of(cls, runs: Runs, zones: pd.DataFrame) -> ZonedCells:
        """Without the zones that no run is in."""
        key, present = pd.factorize(runs.key)
        return cls(replace(runs, key=key), zones.iloc[present].reset_index(drop=True))

    def crossed(self, column: str, runs: Runs, names: NDArray) -> ZonedCells:
        """Cut further by one more layer."""
        crossed = self.runs.crossed(runs, len(names))
        key, pairs = pd.factorize(crossed.key)
        zones = self.zones.iloc[pairs // len(names)].assign(**{column: names[pairs % len(names)]})
        return ZonedCells(replace(crossed, key=key), zones.reset_index(drop=True))

    def main_zone(self, column: str, size: int) -> pd.Categorical:
        """For each of the window's cells, the zone of a layer that has most of it."""
        codes, names = pd.factorize(self.zones[column])
        main, most = np.full(size, -1), np.zeros(size)
        for code in range(len(names)):
            shares = self.runs.dense(size, codes == code)
            main[shares > most] = code
            most = np.maximum(most, shares)
        return pd.Categorical.from_codes(main, names)


def zoned_cells(
    outlines: Outlines, zones: pd.DataFrame, rasters: Mapping[str, RasterZones], grid: Grid, window: Window
) -> ZonedCells:
    """The cells in the `outlines`, whose keys are rows of `zones`, cut further by the `rasters`."""
    cells = ZonedCells.of(outlines.runs(grid, window), zones)
    if not (rasters and len(cells.zones)):
        return cells
    pixels = {column: layer.under(window) for column, layer in rasters.items()}
    layers = [cells.runs, *(each.runs(window) for each in pixels.values())]
    for (column, each), runs in zip(pixels.items(), layers[1:], strict=True):
        cells = cells.crossed(column, runs, each.names)
    # Shares multiply only if one layer alone cuts the cell. Borders often coincide, as a clipped raster's do.
    cut, counts = np.unique(np.concatenate([runs.cut_cells() for runs in layers]), return_counts=True)
    if not (twice := cut[counts > 1]).size:
        return cells
    rows, cols = (_lines(list(pixels.values()), axis, window.shape[axis]) for axis in (0, 1))
    covered = ZonedCells.of(outlines.runs_between(grid, window, cols, rows), zones)
    rest = replace(cells, runs=cells.runs[~np.isin(cells.runs.start, twice)])
    return _joined([rest, *_part_by_part(twice, covered, pixels, rows, cols)])


def _lines(layers: Sequence[Pixels], axis: int, cells: int) -> NDArray:
    """The borders of the cells and of every layer's pixels. A rectangle between them is a part."""
    borders = np.sort(np.concatenate([each.lines(axis) for each in layers]))
    borders = borders[np.diff(borders, prepend=-np.inf) > _TRACE]
    inner = (borders > 0) & (borders < cells) & (np.abs(borders - np.round(borders)) > _TRACE)
    return np.union1d(np.arange(cells + 1.0), borders[inner])


def _part_by_part(
    cells: NDArray, covered: ZonedCells, pixels: Mapping[str, Pixels], rows: NDArray, cols: NDArray
) -> Iterator[ZonedCells]:
    """These cells by zone, from the parts that the polygons have `covered`, each of which is in one pixel."""
    width = int(cols[-1])
    first_row, first_col = (np.searchsorted(each, np.arange(each[-1] + 1)) for each in (rows, cols))
    step = max(_PARTS_AT_ONCE // int(np.diff(first_row).max() * np.diff(first_col).max()), 1)
    for start in range(0, cells.size, step):
        row, col = np.divmod(cells[start : start + step], width)
        owner, row = ragged_ranges(first_row[row], np.diff(first_row)[row])
        owner, col = ragged_ranges(first_col[col[owner]], np.diff(first_col)[col[owner]])
        parts = np.sort(row[owner] * (cols.size - 1) + col)
        row, col = np.divmod(parts, cols.size - 1)
        found, middles = covered, ((rows[row] + rows[row + 1]) / 2, (cols[col] + cols[col + 1]) / 2)
        for column, each in pixels.items():
            runs = Runs(parts, parts + 1, np.ones(parts.size), each.at(*middles))
            found = found.crossed(column, runs, each.names)
        row, col = np.divmod(found.runs.start, cols.size - 1)
        cell, keys = rows.astype(np.int64)[row] * width + cols.astype(np.int64)[col], len(found.zones)
        which, pairs = pd.factorize(cell * keys + found.runs.key)
        shares = np.bincount(which, found.runs.share * np.diff(rows)[row] * np.diff(cols)[col]).astype(float)
        cell, key = np.divmod(pairs, max(keys, 1))
        yield ZonedCells(Runs(cell, cell + 1, shares, key)[shares > _TRACE], found.zones)


def _joined(pieces: Sequence[ZonedCells]) -> ZonedCells:
    zones = pd.concat([each.zones for each in pieces], ignore_index=True)
    groups = zones.groupby(list(zones), sort=False, dropna=False).ngroup().to_numpy()
    first = np.unique(groups, return_index=True)[1][groups]
    offsets = np.cumsum([0, *(len(each.zones) for each in pieces)])
    runs = [replace(each.runs, key=first[offsets[n] + each.runs.key]) for n, each in enumerate(pieces)]
    return ZonedCells.of(Runs.joined(runs), zones)
