"""The terrain as a raster that the user has."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from affine import Affine
from pyproj import CRS

from sylvest.errors import warn
from sylvest.io.crs import same_crs, transformer
from sylvest.io.las.crs import metres_per_z
from sylvest.io.raster.reading import Raster, open_raster
from sylvest.lidar.reading.lattice import METRE, X, Y


@dataclass(frozen=True)
class TerrainModel:
    """`crs` is the working CRS, and `z_unit` the metres in one unit of the raster's values."""

    raster: Raster
    crs: CRS
    z_unit: float
    identity: tuple[object, ...]

    def elevations(self, places: np.ndarray, origin: tuple[int, int]) -> np.ndarray:
        """Bilinear between the centres of the pixels that have values. NaN under a pixel that has none."""
        x, y = ((places[:, axis] + np.int64(origin[axis])) / METRE for axis in (X, Y))
        if not same_crs(self.crs, self.raster.crs):
            x, y = transformer(self.crs, self.raster.crs).transform(x, y)
        to = ~self.raster.transform
        height, width = self.raster.shape
        cols = np.clip(to.a * x + to.b * y + to.c, -1, width + 1) - 0.5
        rows = np.clip(to.d * x + to.e * y + to.f, -1, height + 1) - 0.5
        left, top = np.floor(cols).astype(np.int64), np.floor(rows).astype(np.int64)
        col, row = int(left.min()), int(top.min())
        shape = (int(top.max()) - row + 2, int(left.max()) - col + 2)
        pixels = self.raster.read_onto(
            self.raster.transform @ Affine.translation(col, row), shape, self.raster.crs
        )
        total, weights, nearest = np.zeros((3, len(places)))
        for down, across in np.ndindex(2, 2):
            value = pixels[top - row + down, left - col + across]
            weight = np.abs((1 - down - (rows - top)) * (1 - across - (cols - left))) * ~np.isnan(value)
            total += weight * np.nan_to_num(value)
            weights += weight
            nearest = np.maximum(nearest, weight)
        # A place weighs its own pixel by a quarter or more, also on the raster's very edge.
        return np.where(nearest >= 0.25 - 1e-9, total / np.maximum(weights, 0.1), np.nan) * (
            self.z_unit * METRE
        )


def open_terrain_model(path: Path, *, crs: CRS, assume_crs: CRS) -> TerrainModel:
    raster = open_raster(path, assume_crs=assume_crs)
    raster.require_band()
    z_unit = metres_per_z(_whole_crs(raster) or assume_crs)
    if z_unit != 1:
        warn(f"{raster.name}: its elevations are taken to be in feet, as its CRS is.")
    stamps = [(str(file), file.stat().st_size, file.stat().st_mtime_ns) for file in raster.files]
    return TerrainModel(raster, crs, z_unit, (path.name, stamps, str(raster.crs), z_unit))


def _whole_crs(raster: Raster) -> CRS | None:
    """With the vertical part, which a Raster leaves out."""
    from sylvest.io.raster.bands import open_dataset

    with open_dataset(raster.files[0]) as dataset:
        return CRS.from_wkt(dataset.crs.to_wkt()) if dataset.crs else None
