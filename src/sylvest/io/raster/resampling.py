"""Means of an array's pixels over cells, leaving out NaN."""

from collections.abc import Callable, Sequence

import numpy as np
from affine import Affine
from rasterio.enums import Resampling
from rasterio.warp import reproject
from scipy import sparse

from sylvest.io.crs import parse_crs

HAIR = 1e-6
"""In pixels. Transforms are stored rounded, so edges this close are the same edge."""

_KNOTS = 33
# In pixels. Interpolation errs by an eighth of this at most.
_BEND = 0.01


def overlap_means(values: np.ndarray, to_pixels: Affine, shape: tuple[int, int]) -> np.ndarray:
    """Exact area-weighted means on a parallel grid, where a weight is a height times a width."""
    down = _overlaps(to_pixels.f, to_pixels.e, shape[0], values.shape[0])
    across = _overlaps(to_pixels.c, to_pixels.a, shape[1], values.shape[1])
    known = ~np.isnan(values)
    total, area = ((across @ (down @ each).T).T for each in (np.where(known, values, 0), known))
    with np.errstate(invalid="ignore"):
        return np.ascontiguousarray(total / area, dtype=values.dtype)


def _overlaps(start: float, step: float, cells: int, pixels: int) -> sparse.csr_array:
    """The length that each cell shares with each pixel, along one axis."""
    edges = start + step * np.arange(cells + 1)
    cuts = np.union1d(edges, np.arange(pixels + 1))
    middles, lengths = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts)
    cell, pixel = np.floor((middles - start) / step).astype(int), np.floor(middles).astype(int)
    keep = (cell >= 0) & (cell < cells) & (pixel >= 0) & (pixel < pixels) & (lengths > HAIR)
    return sparse.csr_array((lengths[keep], (cell[keep], pixel[keep])), shape=(cells, pixels))


def warped(
    values: np.ndarray, own: Affine, own_crs: object, transform: Affine, shape: tuple[int, int], crs: object
) -> np.ndarray:
    """Area-weighted means on a grid that is turned, or in another CRS."""
    # GDAL wants a CRS even if neither grid has one. Any will do, as it is the same for both.
    source, target = (parse_crs(each or 3857).to_wkt() for each in (own_crs, crs))
    result = np.full(shape, np.nan, dtype=values.dtype)
    reproject(
        values, result, src_transform=own, src_crs=source, src_nodata=np.nan,
        dst_transform=transform, dst_crs=target, dst_nodata=np.nan, resampling=Resampling.average,
    )  # fmt: skip
    return result


def over_lattice(
    locate: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]], shape: tuple[int, int]
) -> Sequence[np.ndarray]:
    """`locate(cols, rows)` at every cell's centre, interpolated from a few where that loses nothing."""
    rows, cols = (np.arange(size) + 0.5 for size in shape)
    few_rows, few_cols = (np.linspace(0, size, _KNOTS) for size in shape)
    knots = np.array(locate(*np.meshgrid(few_cols, few_rows)))
    if np.isfinite(knots).all() and max(np.abs(np.diff(knots, 2, axis)).max() for axis in (1, 2)) < _BEND:
        down, across = (
            np.array([np.interp(wanted, known, unit) for unit in np.eye(_KNOTS)])
            for wanted, known in ((rows, few_rows), (cols, few_cols))
        )
        return list(down.T @ knots @ across)
    return locate(*np.meshgrid(cols, rows))
