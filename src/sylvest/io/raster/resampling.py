"""Means of an array's pixels over cells and discs, leaving out NaN."""

import math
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
_BATCH = 100_000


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


def disc_means(values: np.ndarray, centres: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Exact area-weighted means over discs, which among pixels are ellipses.

    `centres` holds each disc's column and row, and `axes` the 2 × 2 matrix that takes the unit disc to it.
    """
    size = math.ceil(2 * np.linalg.norm(axes, axis=2).max()) + 1
    batches = np.array_split(np.arange(len(centres)), math.ceil(len(centres) / max(_BATCH // size**2, 1)))
    framed = np.pad(values, 1, constant_values=np.nan)
    return np.concatenate([_disc_means(framed, centres[each] + 1, axes[each], size) for each in batches])


def _disc_means(framed: np.ndarray, centres: np.ndarray, axes: np.ndarray, size: int) -> np.ndarray:
    lines = np.floor(centres - np.linalg.norm(axes, axis=2))[:, :, None] + np.arange(size + 1)
    # The pixels' corners as complex numbers, in the plane where the disc is the unit disc.
    steps = np.array([1, 1j]) @ np.linalg.inv(axes)
    offsets = (lines - centres[:, :, None]) * steps[:, :, None]
    corners = offsets[:, 0, None, :] + offsets[:, 1, :, None]
    across, down = _swept(corners[:, :, :-1], corners[:, :, 1:]), _swept(corners[:, :-1], corners[:, 1:])
    areas = np.abs(np.diff(down, axis=2) - np.diff(across, axis=1))
    cols, rows = (np.clip(lines[:, i, :-1], 0, framed.shape[1 - i] - 1).astype(np.intp) for i in (0, 1))
    pixels = framed[rows[:, :, None], cols[:, None, :]]
    areas[np.isnan(pixels) | (areas < 1e-12)] = 0
    with np.errstate(invalid="ignore"):
        return (areas * np.nan_to_num(pixels)).sum(axis=(1, 2)) / areas.sum(axis=(1, 2))


def _swept(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The signed area of the unit disc inside the triangle of its centre and an edge."""
    edge = end - start
    nearest = -(start / edge).real
    half_chord = np.sqrt(np.maximum(1 - np.abs(start + nearest * edge) ** 2, 0)) / np.abs(edge)
    enters, leaves = (start + np.clip(nearest + side * half_chord, 0, 1) * edge for side in (-1, 1))
    # Adding 0 turns -0.0 into 0.0, whose angle is 0 and not π: a corner may be at the very centre.
    sectors = np.angle(enters * start.conj() + 0) + np.angle(end * leaves.conj() + 0)
    return (sectors + (leaves * enters.conj()).imag) / 2
