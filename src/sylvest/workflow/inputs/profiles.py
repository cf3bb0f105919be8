"""A profiling laser's segments as predictors: a place takes those of the nearest one (Gregoire et al. 2011)."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from sylvest.errors import InputError, suggest, warn
from sylvest.frame.frame import Frame
from sylvest.frame.grid import Grid, Window
from sylvest.io.plots import read_plots
from sylvest.io.sources import VECTOR_SUFFIXES, source_name, split_layer
from sylvest.io.tables import holds_numbers, numbers, optional_column
from sylvest.io.vectors import read_layer
from sylvest.lidar.profiles import cut_lines
from sylvest.workflow.config.samples import StripsSection
from sylvest.workflow.inputs.area import Area
from sylvest.workflow.inputs.field_sample import FieldSample
from sylvest.workflow.inputs.strips import read_strip_layer


@dataclass(frozen=True, eq=False)
class SegmentPredictors:
    """Segments `length` long with their `middles` and metrics, as values on the cells of the `frame`'s strips.

    Cells and plots are looked up by one rule, so that the plots' residuals correct the cells' own predictions.
    """

    frame: Frame
    middles: np.ndarray
    length: float
    metrics: pd.DataFrame

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.metrics)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.middles)

    @cached_property
    def _values(self) -> np.ndarray:
        """Names × segments, and last an empty one."""
        return np.vstack([self.metrics.to_numpy(float), np.full(len(self.names), np.nan)]).T

    @property
    def _reach(self) -> float:
        """From a segment's middle to the farthest centre of a cell that its piece of the strip touches."""
        assert self.frame.strips
        return math.hypot(self.frame.strips.width, self.length) / 2 + self.frame.grid.cell_size / math.sqrt(2)

    def _at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self._values[:, self._tree.query(np.column_stack([x, y]), distance_upper_bound=self._reach)[1]]

    def read(self, window: Window) -> dict[str, np.ndarray]:
        cells = self.frame.cells(window)
        flown = cells.runs.dense(window.height * window.width, cells.zones["strip"].notna().to_numpy())
        rows, cols = np.nonzero(flown.reshape(window.shape))
        x, y = self.frame.grid.centres(window)
        bands = np.full((len(self.names), *window.shape), np.nan, np.float32)
        bands[:, rows, cols] = self._at(x[cols], y[rows])
        return dict(zip(self.names, bands, strict=True))

    def on_plots(self, sample: FieldSample) -> pd.DataFrame:
        """Empty for the plots outside the strips, which were not overflown."""
        assert self.frame.strips
        x, y = sample.drawn["x"].to_numpy(), sample.drawn["y"].to_numpy()
        flown = pd.notna(self.frame.strips.at(x, y))
        if not flown.any():
            raise InputError(
                f"{sample.source}: no plot lies within {self.frame.strips.width / 2:g} m of a flight line. Check "
                "the CRS of each, or count plots farther off with a larger `width` under [strips]."
            )
        values = np.where(flown, self._at(x, y), np.nan)
        return pd.DataFrame(values.T, index=sample.plots.index, columns=list(self.names))


def segment_ends(section: StripsSection, area: Area, grid: Grid) -> np.ndarray:
    """The flight lines in segments as long as a cell: rows of x, y, x, y. Those far from the area are left out."""
    segments = cut_lines(read_strip_layer(section, area), grid.cell_size, None).geometry.to_numpy()
    near = area.boundary.buffer(2 * grid.cell_size + (section.width or 0))
    shapely.prepare(near)
    return shapely.get_coordinates(segments[shapely.intersects(near, segments)]).reshape(-1, 4)


def load_segments(
    section: StripsSection, area: Area, frame: Frame, wanted: Iterable[str]
) -> SegmentPredictors:
    """Segments that were measured elsewhere, as lines or as their middles, with the `wanted` columns they have."""
    source, assumed = source_name(section.segments), section.crs or area.assumed
    if split_layer(section.segments)[0].suffix.lower() in VECTOR_SUFFIXES:
        table = read_layer(section.segments, crs=area.crs, assume_crs=assumed)
    else:
        table = read_plots(section.segments, may_coincide=True, crs=area.crs, assume_crs=assumed)
    columns = {name: optional_column(table, name, source=source) for name in wanted}
    if lacking := [name for name, column in columns.items() if column is None]:
        known = [str(each) for each in table if each != "geometry" and holds_numbers(table[each])]
        raise InputError(
            f"{source}: has no column {lacking[0]!r}, which a formula names. {suggest(lacking[0], known)}"
        )
    metrics = pd.DataFrame(
        {name: numbers(table, str(column), source=source) for name, column in columns.items()},
        index=table.index,
    )
    middles = shapely.get_coordinates(shapely.centroid(table.geometry.to_numpy()))
    return SegmentPredictors(frame, middles, _spacing(middles, frame, source), metrics)


def _spacing(middles: np.ndarray, frame: Frame, source: str) -> float:
    """The segments' length, once they are known to lie one after another along the flight lines."""
    assert frame.strips
    steps = KDTree(middles).query(middles, [2])[0][:, 0]
    if twice := int((steps < 1e-3).sum()):
        raise InputError(f"{source}: {twice:,} segments share a place with another. Keep one row for each.")
    inside = middles[shapely.contains_xy(frame.boundary, *middles.T)]
    astray = pd.isna(frame.strips.at(*inside.T))
    if astray.all() or len(middles) < 2:
        raise InputError(f"{source}: its segments do not lie along the flight lines. Check the CRS of each.")
    if astray.mean() > 0.01:
        warn(
            f"{source}: {astray.sum():,} of the {len(inside):,} segments in the area lie off the flight lines, and "
            "do not count. If they are part of the sample, give the lines as they were flown."
        )
    length, cell = float(np.median(steps)), frame.grid.cell_size
    if length < cell / 1.5:
        warn(
            f"{source}: segments are {length:.3g} m long and cells {cell:.3g} m, so many segments go unused. "
            "Set `cell_size` under [area] to the segments' length."
        )
    return length
