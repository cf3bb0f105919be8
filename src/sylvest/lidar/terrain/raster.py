"""The terrain as a raster that the user has."""

import re
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from affine import Affine
from pyproj import CRS
from rasterio.errors import NotGeoreferencedWarning

from sylvest.errors import InputError, listed, warn
from sylvest.io.las.crs import metres_per_z
from sylvest.io.raster.bands import FileBand, any_dataset
from sylvest.io.raster.mosaic import MosaicBand
from sylvest.io.raster.reading import Raster, open_raster
from sylvest.io.remote.address import Address, Location
from sylvest.lidar.reading.lattice import METRE, X, Y

_LEAP = 2.0  # metres
_UNITS = (
    ("(us|survey) ?(ft|foot|feet)|(ft|foot|feet) ?us", 1200 / 3937),
    ("ft|foot|feet", 0.3048),
    ("mm|millimet(er|re)s?", 0.001),
    ("cm|centimet(er|re)s?", 0.01),
    ("dm|decimet(er|re)s?", 0.1),
    ("m|masl|met(er|re|ro)s?", 1.0),
)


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
        cols, rows = self.raster.pixels_at(x, y, self.crs)
        height, width = self.raster.shape
        cols = np.clip(cols, -1, width + 1) - 0.5
        rows = np.clip(rows, -1, height + 1) - 0.5
        left, top = np.floor(cols).astype(np.int64), np.floor(rows).astype(np.int64)
        col, row = int(left.min()), int(top.min())
        shape = (int(top.max()) - row + 2, int(left.max()) - col + 2)
        pixels = self.raster.read_onto(
            self.raster.transform @ Affine.translation(col, row), shape, self.raster.crs
        )
        total, weights, nearest = np.zeros((3, len(places)))
        has_zeros = (pixels == 0).any()
        own = pixels[top - row + (rows - top >= 0.5), left - col + (cols - left >= 0.5)] if has_zeros else 0
        for down, across in np.ndindex(2, 2):
            value = pixels[top - row + down, left - col + across]
            if has_zeros:
                # A leap to exactly 0 is the rim of a void or a sea cliff, and no slope to interpolate along.
                leaps = ((value == 0) | (own == 0)) & (np.abs(value - own) * self.z_unit > _LEAP)
                value = np.where(leaps, own, value)
            weight = np.abs((1 - down - (rows - top)) * (1 - across - (cols - left))) * ~np.isnan(value)
            total += weight * np.nan_to_num(value)
            weights += weight
            nearest = np.maximum(nearest, weight)
        # A place weighs its own pixel by a quarter or more, also on the raster's very edge.
        return np.where(nearest >= 0.25 - 1e-9, total / np.maximum(weights, 0.1), np.nan) * (
            self.z_unit * METRE
        )


def open_terrain_model(path: Path | str, *, crs: CRS, assume_crs: CRS) -> TerrainModel:
    raster = open_raster(path, assume_crs=assume_crs)
    band = raster.require_band()
    assert isinstance(band, FileBand | MosaicBand)
    # A shore lies at 0 too. The echoes above tell it from a void, which the raster alone cannot.
    raster = replace(raster, band=band.trusting((0, -1)))
    z_unit = _z_unit(raster, assume_crs)
    stamps = [
        (file.identity, band.stamp)
        if isinstance(file, Address)
        else (str(file), file.stat().st_size, file.stat().st_mtime_ns)
        for file in raster.files
    ]
    return TerrainModel(raster, crs, z_unit, (raster.name, stamps, str(raster.crs), z_unit))


def _z_unit(raster: Raster, assume_crs: CRS) -> float:
    """The band's own unit, or else that of the CRS. A VRT may leave the first to its sources."""
    band = raster.require_band()
    assert isinstance(band, FileBand | MosaicBand)
    with any_dataset(raster.files[0]) as dataset:
        # With the vertical part, which a Raster leaves out.
        crs = CRS.from_wkt(dataset.crs.to_wkt()) if dataset.crs else assume_crs
    named = {_band_unit(raster.files[0], band.index)} - {""}
    named = named or {_band_unit(source, band.index) for source in raster.files[1:]} - {""}
    units = {metres_in(name) for name in named}
    if len(units) > 1:
        raise InputError(
            f"{raster.name}: its sources have the units {listed(sorted(named))}. Convert them all to metres."
        )
    if declared := next(iter(units), None):
        return declared
    z_unit = metres_per_z(crs)
    if named or (z_unit != 1 and len(crs.axis_info) < 3):
        said = f"its unit {listed(sorted(named))} is no known length" if named else "declares no unit"
        warn(
            f"{raster.name}: {said}, so its elevations are taken to be in {'metres' if z_unit == 1 else 'feet'}, "
            "as its CRS is. To settle it, set the band's unit to m or ft, as `gdal_edit -units m` does."
        )
    return z_unit


def _band_unit(path: Location, index: int) -> str:
    with (
        warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
        any_dataset(path) as file,
    ):
        index = min(index, file.count)
        tags = {key.casefold(): value for key, value in file.tags(index).items()}
        name = (file.units[index - 1] or tags.get("units") or tags.get("unit") or "").strip()
    return "" if name.casefold() in ("unknown", "unspecified", "none") else name


def metres_in(unit: str) -> float | None:
    """
    >>> [metres_in(each) for each in ("Feet", "m a.s.l.", "centimetres", "ftUS", "elevation")]
    [0.3048, 1.0, 0.01, 0.3048006096012192, None]
    """
    words = " ".join(re.findall("[a-z]+", unit.casefold()))
    return next((metres for pattern, metres in _UNITS if re.search(rf"\b({pattern})\b", words)), None)
