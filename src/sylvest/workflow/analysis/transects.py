"""The cells of systematic strips in lines along them, gathered block by block for the variogram."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sylvest.estimation.core.scores import sums_by
from sylvest.estimation.core.variogram import Transects, kept_lines
from sylvest.frame.frame import Frame
from sylvest.frame.grid import Window
from sylvest.frame.runs import ragged_ranges
from sylvest.frame.strips import Heading
from sylvest.frame.zoned_cells import ZonedCells


@dataclass(frozen=True)
class GridLines:
    """The grid's cells in lines along the strips. An oblique line has one cell in each row, or in each column."""

    down: float
    right: float
    """How far across the strips, in cells, one row down and one column to the right lead."""
    middle: tuple[int, int]
    spacing: float
    flown_cells: float
    zero: tuple[int, int]
    """The cell at the CRS's origin. Counted from it, lines do not depend on where a raster begins."""

    @classmethod
    def of(cls, frame: Frame) -> GridLines | None:
        """None unless the strips are a systematic sample."""
        if (strips := frame.strips) is None or strips.design != "systematic":
            return None
        share = len(strips.names) / strips.population
        if strips.probabilities is not None:
            share = float(strips.probabilities.mean())
        heading, extent = Heading(strips.azimuth), frame.extent
        row, col = frame.grid.locate(0.0, 0.0)
        return cls(
            float(heading.across(0, -1)),
            float(heading.across(1, 0)),
            (extent.row + extent.height // 2, extent.col + extent.width // 2),
            strips.width / frame.grid.cell_size / share,
            share * frame.boundary.area / frame.grid.cell_area,
            (int(row), int(col)),
        )

    def across_sums(self, cells: ZonedCells, window: Window) -> NDArray[np.float64]:
        """By zone, the sum of its cells' places across the strips, from the middle of the area."""
        runs, width = cells.runs, window.width
        corner = self.down * (window.row - self.middle[0]) + self.right * (window.col - self.middle[1])

        def up_to(end: NDArray[np.int64]) -> NDArray[np.float64]:
            rows, rest = np.divmod(end, width)
            down = width * rows * (rows - 1) / 2 + rest * rows
            return (
                corner * end
                + self.down * down
                + self.right * (rows * width * (width - 1) + rest * (rest - 1)) / 2
            )

        return sums_by(runs.key, runs.share * (up_to(runs.stop) - up_to(runs.start)), len(cells.zones))

    def cells(self, cells: ZonedCells, window: Window) -> tuple[NDArray[np.int64], Transects]:
        """Those of the window's flown cells that the variogram uses, and where they lie."""
        runs = cells.runs[cells.zones["strip"].notna().to_numpy()[cells.runs.key]]
        run, cell = ragged_ranges(runs.start, runs.stop - runs.start)
        row, col = cell // window.width + window.row, cell % window.width + window.col
        row, col = row - self.zero[0], col - self.zero[1]
        steep, gentle, line, position = self.down, self.right, row, col
        if abs(gentle) > abs(steep):
            steep, gentle, line, position = gentle, steep, col, row
        line = line + np.floor(position * (gentle / steep) + 0.5).astype(np.int64)
        kept = np.flatnonzero(kept_lines(line, self.flown_cells))
        zone = np.where(runs.share > 0.5 + 1e-6, runs.key, -1)[run[kept]]
        # A cut cell is in several runs, and counts once: for the one that has most of it, if there is one.
        order = np.argsort(2 * cell[kept] + (zone < 0), kind="stable")
        once = order[np.diff(cell[kept][order], prepend=-1) > 0]
        kept, zone = kept[once], zone[once]
        return cell[kept], Transects(line[kept], position[kept], zone, 1 / abs(steep))

    def sums(
        self, parts: Sequence[tuple[int, Transects, NDArray]], zones: pd.DataFrame
    ) -> dict[str, NDArray[np.float64]]:
        """The tally's columns, from each block's first row among the `zones`, its transects and their values."""
        columns = (
            (each.line, each.position, np.where(each.row < 0, -1, each.row + first), values)
            for first, each, values in parts
        )
        line, position, row, values = map(np.concatenate, zip(*columns, strict=True))
        strata = pd.factorize(zones["stratum"])[0] if "stratum" in zones else np.zeros(len(zones), int)
        return Transects(line, position, row, parts[0][1].step).sums(values, strata, self.spacing)
