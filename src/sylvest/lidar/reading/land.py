"""The land whose points are needed, which may be far less than the rectangle around it."""

from __future__ import annotations

import threading
from functools import cached_property

import numpy as np
import shapely

from sylvest.frame.coverage import Outlines
from sylvest.frame.grid import Grid, Window
from sylvest.frame.runs import ragged_ranges
from sylvest.lidar.reading.lattice import METRE, Box


class Land:
    """Polygons in metres, which may overlap. Boxes are in units."""

    def __init__(self, polygons: np.ndarray) -> None:
        shapely.prepare(polygons)
        self._polygons, self._tree = polygons, shapely.STRtree(polygons)
        self._lock = threading.Lock()  # a prepared polygon builds its index as it is asked

    @classmethod
    def of_boxes(cls, boxes: np.ndarray) -> Land:
        return cls(shapely.box(*(boxes / METRE).T))

    @cached_property
    def box(self) -> Box:
        return Box.around(*shapely.total_bounds(self._polygons))

    def meets(self, boxes: np.ndarray, margin: int = 0) -> np.ndarray:
        """Which boxes come within `margin` of it."""
        grown = boxes + margin * np.array([-1, -1, 1, 1])
        shapes, found = shapely.box(*(grown / METRE).T), np.zeros(len(boxes), bool)
        shape, polygon = self._tree.query(shapes)
        with self._lock:
            found[shape[shapely.intersects(self._polygons[polygon], shapes[shape])]] = True
        return found

    def cells(self, grid: Grid, window: Window) -> np.ndarray:
        """Which cells of the window have any of it."""
        shape = shapely.box(*grid.bounds(window))
        near = self._polygons[self._tree.query(shape)]
        with self._lock:
            if (is_inside := shapely.contains_properly(near, shape).any()) or not shapely.intersects(
                near, shape
            ).any():
                return np.full(window.shape, is_inside)
        runs, found = self._outlines.runs(grid, window), np.zeros(window.shape, bool)
        found.ravel()[ragged_ranges(runs.start, runs.stop - runs.start)[1]] = True
        return found

    @cached_property
    def _outlines(self) -> Outlines:
        return Outlines(self._polygons, np.zeros(len(self._polygons), np.int64))
