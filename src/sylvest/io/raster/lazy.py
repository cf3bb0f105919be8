"""A GeoTIFF that we wrote, as an xarray Dataset that is read as it is used.

The file is open only during a read, since Windows cannot replace an open file.
"""

from __future__ import annotations

import math
import weakref
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import rioxarray
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from sylvest.errors import InputError
from sylvest.io.raster.bands import explained, open_dataset
from sylvest.io.sources import real_path

_MOST_KEPT = 50_000_000
"""Values of an earlier result that are moved into memory when its file is written again."""


class _WrittenBand(BackendArray):
    def __init__(self, path: Path, index: int, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.path, self.index, self.shape, self.dtype = path, index, shape, dtype
        self.stamp = _stamp(path)
        self.kept: np.ndarray | None = None

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self.read)

    def read(self, key: tuple[int | slice, ...] = (slice(None), slice(None))) -> np.ndarray:
        if self.kept is not None:
            return np.array(self.kept[key])
        if _stamp(self.path) != self.stamp:
            raise InputError(
                f"{self.path.name}: has changed since this result was made. Give each result an `out` of its own."
            )
        wanted = [np.arange(size)[each] for size, each in zip(self.shape, key, strict=True)]
        if not all(each.size for each in wanted):
            return np.empty([each.size for each in wanted if each.ndim], self.dtype)
        window = tuple((int(each.min()), int(each.max()) + 1) for each in wanted)
        with explained(self.path.name), open_dataset(self.path) as file:
            values = file.read(self.index, window=window)
        return np.asarray(
            values[tuple(slice(None, None, each.step) if isinstance(each, slice) else 0 for each in key)]
        )


_in_use: weakref.WeakSet[_WrittenBand] = weakref.WeakSet()


def open_lazily(path: Path, names: Sequence[str], attrs: Mapping[str, str] | None = None) -> xr.Dataset:
    """With a variable for each band."""
    path, variables = real_path(path), {}
    with rioxarray.open_rasterio(path, cache=False) as bands:  # type: ignore[union-attr]
        like = bands.isel(band=0, drop=True)
        for index, name in enumerate(names, 1):
            band = _WrittenBand(path, index, like.shape, like.dtype)
            _in_use.add(band)
            data = indexing.CopyOnWriteArray(indexing.LazilyIndexedArray(band))  # type: ignore[arg-type]
            variables[name] = xr.Variable(like.dims, data, attrs, encoding=like.encoding)
        return xr.Dataset(variables, coords=like.coords, attrs=attrs)


def keep_earlier_results(path: Path) -> None:
    """Before `path` is written again: results still in use keep their values, if memory allows."""
    path = real_path(path)
    bands = [band for band in _in_use if band.path == path and band.stamp == _stamp(path)]
    if sum(math.prod(band.shape) for band in bands) <= _MOST_KEPT:
        for band in bands:
            band.kept = band.read()


def _stamp(path: Path) -> tuple[int, ...] | None:
    try:
        about = path.stat()
    except FileNotFoundError:
        return None
    return about.st_ino, about.st_size, about.st_mtime_ns
