"""A delivery on the map: each file's footprint, and the density of its points."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import shapely
from pyproj import CRS
from rasterio import Affine

from sylvest.io.raster.geotiff import RasterWriter
from sylvest.io.remote.address import Location
from sylvest.lidar.checks.coverage import ASTRAY, Coverage
from sylvest.lidar.checks.sheets import Sheet, sheets
from sylvest.lidar.reading import squares as sq
from sylvest.lidar.reading.pieces import Piece

_BANDS = {"points": sq.ECHOES, "pulses": sq.PULSES, "ground": sq.TERRAIN}


def footprints(sheets: Iterable[Sheet]) -> dict[Location, shapely.Geometry]:
    """The squares in which each file has echoes."""
    parts = defaultdict(list)
    for sheet in sheets:
        for path, grid in sheet.files():
            parts[path].append(shapely.union_all(shapely.box(*grid.boxes().T)).simplify(0))
    return {path: shapely.union_all(each) for path, each in parts.items()}


def write_density(pieces: Sequence[Piece], coverage: Coverage, crs: CRS | None, path: Path) -> None:
    """Points, pulses and ground points per square metre. Strays are left out, lest it span the globe."""
    middle = coverage.middle
    near = [boxes for boxes in coverage.boxes if len(boxes) and math.dist(boxes[0, :2], middle) <= ASTRAY]
    corners = np.concatenate(near).reshape(-1, 2) // sq.SIDE
    (west, south), (east, north) = corners.min(axis=0).tolist(), corners.max(axis=0).tolist()
    transform = Affine(sq.SIDE, 0, west * sq.SIDE, 0, -sq.SIDE, north * sq.SIDE)
    shape = (north - south, east - west)
    with RasterWriter(path, transform=transform, shape=shape, crs=crs, bands=list(_BANDS)) as raster:
        for sheet in sheets(pieces):
            grid = sheet.whole
            rows, cols = np.nonzero(grid.occupied)
            inside = (cols + grid.col >= west) & (cols + grid.col < east)
            inside &= (rows + grid.row >= south) & (rows + grid.row < north)
            rows, cols = rows[inside], cols[inside]
            if len(rows):
                density = grid.values[list(_BANDS.values())] / np.where(grid.occupied, grid.areas, np.nan)
                used = density[:, rows.min() : rows.max() + 1, cols.min() : cols.max() + 1]
                top, left = north - 1 - grid.row - int(rows.max()), grid.col + int(cols.min()) - west
                raster.write(used[:, ::-1], top, left)
