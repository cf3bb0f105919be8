"""A raster's values on any grid and at points."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from affine import Affine
from numpy.typing import ArrayLike
from pyproj import CRS
from rasterio.enums import ColorInterp
from rasterio.errors import NotGeoreferencedWarning

from sylvest.errors import InputError, listed
from sylvest.io.crs import Bounds, crs_name, horizontal, is_placeholder, parse_crs, same_crs, transformer
from sylvest.io.datums import check_datum_shift
from sylvest.io.longitudes import is_torn, nearest_turn
from sylvest.io.metric_settings import MetricSettings
from sylvest.io.raster.bands import ArrayBand, FileBand, any_dataset, explained, raster_files
from sylvest.io.raster.mosaic import MosaicBand, MosaicTile, extent_on
from sylvest.io.raster.resampling import HAIR, over_lattice, overlap_means, warped
from sylvest.io.remote.address import Address, Location, address_of, is_address
from sylvest.io.remote.stream import RemoteFile
from sylvest.io.sources import (
    VECTOR_SUFFIXES,
    choose_layer,
    is_path,
    local_file,
    matching_files,
    source_name,
    split_layer,
)

_MOST_PIXELS = 4_000_000
"""Read at once, however much finer the raster is than the grid."""
_PATCH = 512
_SEAM_CELLS = 8
"""Along the side of the pieces that a grid is cut into, where it lies on both edges of a map of the world."""
_SEAM_POINTS = 32
"""Along the side of a cell in such a piece."""


@dataclass(frozen=True)
class Raster:
    """One band of a georeferenced raster. Nothing is read until it is asked for, and any thread may ask."""

    name: str
    crs: CRS | None
    transform: Affine
    shape: tuple[int, int]
    band_names: tuple[str, ...]
    band: FileBand | MosaicBand | ArrayBand | None
    files: tuple[Location, ...] = ()
    """Every file that the values come from: a VRT or a mosaic has many."""
    metric_settings: MetricSettings | None = None
    units: tuple[str, ...] = ()
    """Those that its file declares: each band's, and that of any vertical CRS."""
    _checked: set[str] = field(default_factory=set, init=False, compare=False, repr=False)
    """The CRSs whose datum has been compared with its own."""

    @property
    def bounds(self) -> Bounds:
        x, y = _apply(self.transform, *_outline(self.shape, 2))
        return float(x.min()), float(y.min()), float(x.max()), float(y.max())

    @property
    def pixel_size(self) -> float | None:
        """The side of its pixels, if they are upright squares."""
        size, turn, _, shear, down, _ = self.transform[:6]
        return size if turn == shear == 0 and math.isclose(size, -down) else None

    def read_onto(
        self, transform: Affine, shape: tuple[int, int], crs: object, *, categorical: bool = False
    ) -> np.ndarray:
        """The mean over the part of each cell that has data, or the class at its centre; or NaN."""
        to_pixels = ~self.transform @ transform
        is_parallel = self._is_in(crs) and to_pixels.b == to_pixels.d == 0
        if is_parallel and (corner := _coinciding_corner(to_pixels, shape)) is not None:
            return self.window(*corner, *shape)
        if is_parallel:
            cols, rows = _apply(to_pixels, *_outline(shape, 9))
        else:
            cols, rows = self.pixels_at(*_apply(transform, *_outline(shape, 9)), crs)
        window = self._around(rows, cols, margin=2)
        if window is None:
            return np.full(shape, np.nan, dtype=np.float32)
        is_on_seam = is_torn(cols, rows)
        if is_on_seam and max(shape) <= _SEAM_CELLS:
            steps = 1 if categorical else _SEAM_POINTS
            down, across = ((np.arange(size * steps).reshape(size, steps) + 0.5) / steps for size in shape)
            x, y = _apply(transform, across[None, :, None, :], down[:, None, :, None])
            return self.sampled_means(x.reshape(*shape, -1), y.reshape(*shape, -1), crs)
        if (is_on_seam or window[2] * window[3] > _MOST_PIXELS) and max(shape) > 1:
            axis = int(shape[1] > shape[0])
            parts = [
                self.read_onto(*half, crs, categorical=categorical)
                for half in _halves(transform, shape, axis)
            ]
            return np.concatenate(parts, axis=axis)
        if categorical:
            cols, rows = over_lattice(lambda *cell: self.pixels_at(*_apply(transform, *cell), crs), shape)
            return self._at(cols, rows, window)
        values, corner_shift = self.window(*window), Affine.translation(window[1], window[0])
        if is_parallel:
            return overlap_means(values, ~corner_shift @ to_pixels, shape)
        return warped(
            values, self.transform @ corner_shift, self.crs or crs, transform, shape, crs or self.crs
        )

    def sample(self, x: ArrayLike, y: ArrayLike, crs: object) -> np.ndarray:
        """The value of the pixel under each point, or NaN."""
        cols, rows = self.pixels_at(np.ravel(x), np.ravel(y), crs)
        values = np.full(len(cols), np.nan)
        for members in patches(rows, cols, _PATCH):
            if window := self._around(rows[members], cols[members], margin=1):
                values[members] = self._at(cols[members], rows[members], window)
        return values.reshape(np.shape(x))

    def sampled_means(self, x: np.ndarray, y: np.ndarray, crs: object) -> np.ndarray:
        """Means over the last axis of points, for shapes that no one window of the raster holds."""
        values = self.sample(x, y, crs)
        with np.errstate(invalid="ignore"):
            return np.nansum(values, axis=-1) / np.isfinite(values).sum(axis=-1)

    def require_band(self) -> FileBand | MosaicBand | ArrayBand:
        """The band, if the raster has only one or one was chosen."""
        if self.band is None:
            raise InputError(
                f"{self.name}: has the bands {listed(self.band_names, most=12)}. "
                f"Pick one, as in '{self.name}|layername={self.band_names[0]}'."
            )
        return self.band

    def _is_in(self, crs: object) -> bool:
        return self.crs is None or crs is None or same_crs(self.crs, crs)

    def pixels_at(self, x: np.ndarray, y: np.ndarray, crs: object) -> tuple[np.ndarray, np.ndarray]:
        """Fractional columns and rows, from whichever meridian the raster counts its longitudes."""
        if not self._is_in(crs):
            self.check_datum(x, y, crs)
            x, y = transformer(crs, self.crs).transform(x, y)
        x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
        if self.crs is not None and self.crs.is_geographic:
            x = nearest_turn(x, (self.transform @ (self.shape[1] / 2, self.shape[0] / 2))[0], self.crs)
        with np.errstate(invalid="ignore"):
            return _apply(~self.transform, x, y)

    def check_datum(self, x: ArrayLike, y: ArrayLike, crs: object) -> None:
        """Warn, once for each CRS, if the raster's datum is badly tied to that of some places."""
        if not self._is_in(crs) and (key := parse_crs(crs).srs) not in self._checked:
            self._checked.add(key)
            check_datum_shift(self.name, self.crs, crs, *transformer(crs, self.crs).transform(x, y))

    def _around(self, rows: np.ndarray, cols: np.ndarray, margin: int) -> tuple[int, int, int, int] | None:
        """The row, column, height and width of the part of the raster that holds some places."""
        known = np.isfinite(rows) & np.isfinite(cols)
        if not known.any():
            return None
        (top, bottom), (left, right) = (
            (max(math.floor(each[known].min()) - margin, 0), min(math.ceil(each[known].max()) + margin, size))
            for each, size in zip((rows, cols), self.shape, strict=True)
        )
        return (top, left, bottom - top, right - left) if bottom > top and right > left else None

    def window(self, row: int, col: int, height: int, width: int) -> np.ndarray:
        """A window that may reach past the raster's edges."""
        band = self.require_band()
        top, bottom = max(row, 0), min(row + height, self.shape[0])
        left, right = max(col, 0), min(col + width, self.shape[1])
        if bottom <= top or right <= left:
            return np.full((height, width), np.nan, dtype=np.float32)
        values = band.read(slice(top, bottom), slice(left, right))
        margins = ((top - row, row + height - bottom), (left - col, col + width - right))
        return values if values.shape == (height, width) else np.pad(values, margins, constant_values=np.nan)

    def _at(self, cols: np.ndarray, rows: np.ndarray, window: tuple[int, int, int, int]) -> np.ndarray:
        values = self.window(*window)
        rows, cols = np.floor(rows + HAIR) - window[0], np.floor(cols + HAIR) - window[1]
        inside = (rows >= 0) & (rows < window[2]) & (cols >= 0) & (cols < window[3])
        found = np.full(rows.shape, np.nan, dtype=values.dtype)
        found[inside] = values[rows[inside].astype(np.intp), cols[inside].astype(np.intp)]
        return found


def open_raster(source: object, *, band: int | str | None = None, assume_crs: object = None) -> Raster:
    """A raster from a path, a pattern of tiles, a DataArray or a Dataset, read from its headers alone.

    A band goes by its name or its number from 1, given here or as in "metrics.tif|layername=h_p90".
    Without one, a raster of several bands can be described but not read. One with no CRS is taken to be in
    `assume_crs`, or failing that in whichever CRS it is asked for.
    """
    if isinstance(source, Raster):
        return source
    name = source_name(source, "the raster")
    if not is_path(source):
        return _wrap(source, band, assume_crs, name)
    if (files := matching_files(source)) is None:
        return _open_file(source, band, assume_crs, name)
    pattern, layer = split_layer(source)
    band = layer if band is None else band
    tiles = [_open_file(file, band, None, f"{file.parent.name}/{file.name}".lstrip("/")) for file in files]
    joined = mosaic(tiles, f"{pattern.parent.name}/{name}".lstrip("/"))
    return replace(joined, crs=joined.crs or _crs(assume_crs))


def mosaic(tiles: Sequence[Raster], name: str) -> Raster:
    """Local files as one raster. That they agree where they overlap is checked as they are read."""
    first = tiles[0]
    for tile in tiles[1:]:
        if difference := _difference(first, tile):
            raise InputError(
                f"{name}: {first.name} and {tile.name} are no tiles of one raster, as they differ in {difference}. "
                "Narrow the pattern, or make them alike, as `gdalwarp -tap` does for grids."
            )
    extents = np.array([extent_on(first.transform, tile.transform, tile.shape) for tile in tiles])
    top, left = extents[:, :2].min(axis=0).tolist()
    extents -= (top, left, top, left)
    bands = [
        MosaicTile(Path(str(tile.band.path)), tile.band.index, tile.name)
        for tile in tiles
        if isinstance(tile.band, FileBand)
    ]
    return replace(
        first,
        name=name,
        transform=first.transform @ Affine.translation(left, top),
        shape=(int(extents[:, 2].max()), int(extents[:, 3].max())),
        band=MosaicBand(bands, extents, name) if bands else None,
        files=tuple(file for tile in tiles for file in tile.files),
    )


def _difference(one: Raster, other: Raster) -> str | None:
    """The first thing that keeps two rasters from being tiles of one."""
    if not same_crs(one.crs, other.crs):
        return f"CRS ({' and '.join(crs_name(each.crs) if each.crs else 'none' for each in (one, other))})"
    if one.band_names != other.band_names:
        return f"bands ({listed(one.band_names)} against {listed(other.band_names)})"
    if one.units != other.units:
        return "the units of their values"
    if one.metric_settings != other.metric_settings:
        return "the settings that their metrics were made with"
    if extent_on(one.transform, other.transform, other.shape) is None:
        own = ~one.transform @ other.transform
        if not np.allclose([own.a, own.b, own.d, own.e], [1, 0, 0, 1], rtol=0, atol=1e-9):
            return f"pixels ({' and '.join(f'{e.transform.a:.9g} by {-e.transform.e:.9g}' for e in (one, other))})"
        return f"grid (by {max(abs(each - round(each)) for each in (own.c, own.f)):.2g} of a pixel)"
    return None


def _open_file(source: object, band: int | str | None, assume_crs: object, name: str) -> Raster:
    is_remote = is_address(source) and split_layer(source)[0].suffix.lower() not in VECTOR_SUFFIXES | {".vrt"}
    path = address_of(source) if is_remote else local_file(source)
    stamp = RemoteFile(path).stamp if isinstance(path, Address) else None
    files = raster_files(path, name)
    with explained(name), warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        with any_dataset(path, stamp) as file:
            if not file.count:
                raise InputError(
                    f"{name}: holds several grids, or none. Export the one you want as a GeoTIFF."
                )
            if file.transform.is_identity or file.transform.is_degenerate:
                raise InputError(f"{name}: is not georeferenced. Export it as a GeoTIFF with its position.")
            indexes = [i for i in file.indexes if i == 1 or file.colorinterp[i - 1] != ColorInterp.alpha]
            names = tuple(file.descriptions[i - 1] or f"band_{i}" for i in indexes)
            settings, units = MetricSettings.in_tags(file.tags()), [each or "" for each in file.units]
            crs, transform, shape = (
                file.crs.to_wkt(version="WKT2_2019") if file.crs else None,
                file.transform,
                file.shape,
            )
    chosen = _band_position(split_layer(source)[1] if band is None else band, names, name)
    reader = None if chosen is None else FileBand(path, indexes[chosen], name, stamp=stamp)
    units += [axis.unit_name for axis in parse_crs(crs).axis_info[2:]] if crs else []
    return Raster(
        name,
        _crs(crs) or _crs(assume_crs),
        transform,
        shape,
        names,
        reader,
        tuple(files),
        settings,
        tuple(units),
    )


def _wrap(grid: Any, band: int | str | None, assume_crs: object, name: str) -> Raster:
    from rioxarray.exceptions import RioXarrayError

    if not hasattr(grid, "rio"):
        raise InputError(f"Expected a raster's path or an xarray grid, but got a {type(grid).__name__}.")
    try:
        dims, transform, crs = (grid.rio.y_dim, grid.rio.x_dim), grid.rio.transform(recalc=True), grid.rio.crs
    except RioXarrayError:
        raise InputError(
            f"{name}: has no x and y coordinates. Set them with `.rio.set_spatial_dims`."
        ) from None
    arrays = {}
    for array in grid.data_vars.values() if hasattr(grid, "data_vars") else [grid]:
        if set(dims) <= set(array.dims):
            arrays.update(_planes(array, dims, name))
    chosen = _band_position(band, list(arrays), name)
    reader = None if chosen is None else ArrayBand(list(arrays.values())[chosen], name)
    shape = (grid.sizes[dims[0]], grid.sizes[dims[1]])
    settings = MetricSettings.in_tags(grid.attrs)
    return Raster(name, _crs(crs) or _crs(assume_crs), transform, shape, tuple(arrays), reader, (), settings)


def _planes(array: Any, dims: tuple[str, str], name: str) -> dict[str, Any]:
    array = array.squeeze([dim for dim in array.dims if dim not in dims and array.sizes[dim] == 1])
    array = array.transpose(..., *dims)
    if array.ndim == 2:
        return {str(array.name or array.attrs.get("long_name", "band_1")): array}
    if array.ndim > 3:
        raise InputError(f"{name}: has the dimensions {listed(array.dims)}. Select one grid with `.sel`.")
    names = array.attrs.get("long_name")
    if not isinstance(names, tuple | list) or len(set(names)) != len(array):
        names = [
            each if isinstance(each, str) else f"band_{each}" for each in array[array.dims[0]].values.tolist()
        ]
    return dict(zip(names, array, strict=True))


def _band_position(band: int | str | None, names: Sequence[str], name: str) -> int | None:
    if band is None:
        return 0 if len(names) == 1 else None
    if band not in names and str(band).isdecimal() and 1 <= int(band) <= len(names):
        return int(band) - 1
    return names.index(choose_layer(str(band), names, name, kind="band"))


def _crs(value: object) -> CRS | None:
    crs = parse_crs(value) if value else None
    return None if crs is None or is_placeholder(crs) else horizontal(crs)


def _apply(transform: Affine, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return transform.a * x + transform.b * y + transform.c, transform.d * x + transform.e * y + transform.f


def _outline(shape: tuple[int, int], count: int) -> tuple[np.ndarray, ...]:
    return tuple(np.meshgrid(np.linspace(0, shape[1], count), np.linspace(0, shape[0], count)))


def _coinciding_corner(to_pixels: Affine, shape: tuple[int, int]) -> tuple[int, int] | None:
    """The row and column at which a grid starts, if its cells are the raster's pixels."""
    row, col = round(to_pixels.f), round(to_pixels.c)
    drift = ((to_pixels.e - 1) * shape[0], (to_pixels.a - 1) * shape[1], to_pixels.f - row, to_pixels.c - col)
    return (row, col) if max(map(abs, drift)) < 100 * HAIR else None


def _halves(transform: Affine, shape: tuple[int, int], axis: int) -> list[tuple[Affine, tuple[int, int]]]:
    (height, width), half = shape, shape[axis] // 2
    if axis == 0:
        return [(transform, (half, width)), (transform @ Affine.translation(0, half), (height - half, width))]
    return [(transform, (height, half)), (transform @ Affine.translation(half, 0), (height, width - half))]


def patches(rows: np.ndarray, cols: np.ndarray, side: int) -> Iterator[np.ndarray]:
    """Groups of places near each other, so that scattered plots never make us read all that lies between."""
    known = np.flatnonzero(np.isfinite(rows) & np.isfinite(cols))
    keys = rows[known] // side + 1j * (cols[known] // side)
    order = np.argsort(keys, kind="stable")
    if len(known):
        yield from np.split(known[order], np.flatnonzero(np.diff(keys[order])) + 1)
