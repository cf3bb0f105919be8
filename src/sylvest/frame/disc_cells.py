"""A raster's cells under circular plots and tracts, each cell counted by the exact area that is covered."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from affine import Affine
from numpy.typing import ArrayLike, NDArray

from sylvest.frame.tracts import Tract
from sylvest.io.crs import same_crs, transformer
from sylvest.io.kernels import compiled
from sylvest.io.limits import PLOT_PIXELS
from sylvest.io.raster.reading import Raster, patches

PATCH = 1024
"""Cells along the side of a piece of raster that is read at once."""

CellFactors = Callable[[np.ndarray, np.ndarray, float, float], np.ndarray]
"""From the x and y of cells' centres, and their width and height, to a factor for each."""


def upright(raster: Raster, crs: object) -> tuple[Affine, tuple[int, int]]:
    """The raster's own transform and shape if it is north-up in `crs`, else those of a like grid that is."""
    own, (height, width) = raster.transform, raster.shape
    is_foreign = raster.crs is not None and crs is not None and not same_crs(raster.crs, crs)
    if not is_foreign and own.b == own.d == 0 and own.a > 0 > own.e:
        return own, raster.shape
    cols, rows = np.meshgrid(np.linspace(0, width, 21), np.linspace(0, height, 21))
    x, y = own.a * cols + own.b * rows + own.c, own.d * cols + own.e * rows + own.f
    if is_foreign:
        x, y = transformer(raster.crs, crs).transform(x, y)
    with np.errstate(invalid="ignore"):
        (x_down, x_across), (y_down, y_across) = np.gradient(x), np.gradient(y)
        areas = np.abs(x_across * y_down - x_down * y_across) * 400 / (width * height)
    known = np.isfinite(areas)
    size, x, y = math.sqrt(np.median(areas[known])), x[known], y[known]
    shape = math.ceil(np.ptp(y) / size - 1e-6), math.ceil(np.ptp(x) / size - 1e-6)
    return Affine(size, 0, x.min(), 0, -size, y.max()), shape


def disc_means(raster: Raster, x: ArrayLike, y: ArrayLike, radius: ArrayLike, crs: object) -> np.ndarray:
    """The mean over the part of each disc that has data, or NaN; on the raster's own pixels, in any CRS."""
    x, y, radius = (np.reshape(each, (-1, 1)) for each in np.broadcast_arrays(x, y, radius))
    rim = np.array(raster.pixels_at(x + radius * [0, 1, 0, -1, 0], y + radius * [0, 0, 1, 0, -1], crs))
    rim[:, ~np.isfinite(rim).all(axis=(0, 2))] = np.nan
    # Opposite steps are equally long, unless one leaps to the other edge of a map of the world.
    steps = np.hypot(*(rim[:, :, 1:] - rim[:, :, :1]))
    is_on_seam = (np.abs(steps[:, :2] - steps[:, 2:]) > np.minimum(steps[:, :2], steps[:, 2:])).any(axis=1)
    rim = np.where(is_on_seam[:, None], np.nan, rim[:, :, :3])
    # Among the pixels a disc is an ellipse, with these two steps from centre to rim. Its radius is our unit.
    cols, rows = rim[:, :, 1:] - rim[:, :, :1]
    across, area = np.hypot(*cols.T), np.abs(cols[:, 0] * rows[:, 1] - cols[:, 1] * rows[:, 0])
    sizes = np.column_stack([1 / across, across / area])
    discs = _Discs(rim[:, :, 0].T * sizes, sizes, (cols * rows).sum(axis=1) / area, 1.0)
    total, covered = _sums(discs, raster.window, raster.name).T
    means = np.divide(total, covered, out=np.full(len(x), np.nan), where=covered > 0)
    for disc in np.flatnonzero(is_on_seam):
        points = radius[disc] * _sunflower(4000)
        means[disc] = raster.sampled_means(x[disc] + points.real, y[disc] + points.imag, crs)
    return means


def _sunflower(count: int) -> np.ndarray:
    """Points spread evenly over the unit disc, as complex numbers."""
    steps = np.arange(count) + 0.5
    return np.sqrt(steps / count) * np.exp(1j * math.pi * (3 - math.sqrt(5)) * steps)


def tract_means(
    raster: Raster, centres: NDArray[np.float64], tract: Tract, radius: float, crs: object
) -> NDArray[np.float64]:
    """The mean over the parts of each tract's plots that have data, or NaN."""
    total, area = tract_sums(raster, centres, tract, radius, crs).T
    return np.divide(total, area, out=np.full(len(centres), np.nan), where=area > 1e-9 * radius**2)


def tract_sums(
    raster: Raster,
    centres: NDArray[np.float64],
    tract: Tract,
    radius: float,
    crs: object,
    factors: CellFactors | None = None,
) -> NDArray[np.float64]:
    """For each tract, Σ value × overlap and Σ overlap in m², over the `upright` cells that have data."""
    transform, _ = upright(raster, crs)
    width, height = transform.a, -transform.e
    places = (tract.plots(centres).reshape(-1, 2) - (transform.c, transform.f)) * (1, -1)
    sizes, shears = np.broadcast_to((width, height), places.shape), np.zeros(len(places))

    def read(row: int, col: int, rows: int, cols: int) -> np.ndarray:
        return raster.read_onto(transform @ Affine.translation(col, row), (rows, cols), crs)

    def weigh(factors: CellFactors, row: np.ndarray, col: np.ndarray) -> np.ndarray:
        x, y = transform.c + (col + 0.5) * width, transform.f - (row + 0.5) * height
        return factors(x, y, width, height)

    sums = _sums(
        _Discs(places, sizes, shears, float(radius)), read, raster.name, factors and partial(weigh, factors)
    )
    return sums.reshape(len(centres), len(tract), 2).sum(axis=1)


class _Discs(NamedTuple):
    """Each disc's place from the lattice's corner, and the width, height and slant of the pixels there."""

    places: np.ndarray
    sizes: np.ndarray
    shears: np.ndarray
    radius: float


def _sums(
    discs: _Discs,
    read: Callable[[int, int, int, int], np.ndarray],
    name: str,
    weigh: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
) -> NDArray[np.float64]:
    """`read` gives a window's values, and `weigh` a factor for the pixels at some rows and columns."""
    places, sizes, shears, radius = discs
    reach = radius * np.column_stack([np.ones(len(places)), np.hypot(1, shears)])
    PLOT_PIXELS.check(4 * np.nanmax((reach / sizes).prod(axis=1), initial=0), name)
    sums = np.zeros((len(places), 2))
    cols, rows = (places / sizes).T
    for own in patches(rows, cols, PATCH):
        first = np.floor((places[own] - reach[own]) / sizes[own]).min(axis=0).astype(int)
        last = np.floor((places[own] + reach[own]) / sizes[own]).max(axis=0).astype(int)
        values = np.array(read(*first[::-1].tolist(), *(last - first + 1)[::-1].tolist()), float, order="C")
        local = places[own] - first * sizes[own], sizes[own], shears[own], radius
        covered = np.zeros(values.shape, bool)
        sums[own] = _overlay(values, covered, *local)
        if weigh is not None:
            row, col = np.nonzero(covered)
            values[covered] *= weigh(first[1] + row, first[0] + col)
            sums[own] = _overlay(values, covered, *local)
    return sums


@compiled()
def _overlay(
    values: np.ndarray,
    covered: np.ndarray,
    centres: np.ndarray,
    sizes: np.ndarray,
    shears: np.ndarray,
    radius: float,
) -> np.ndarray:
    """An overlap is a difference, over the cell's corners, of the disc's area between centre and corner."""
    sums, most = np.zeros((len(centres), 2)), values.shape[1] + 1
    across, under, above = np.empty(most), np.empty(most), np.empty(most)
    for disc in range(len(centres)):
        x, y, width, height, shear = (
            centres[disc, 0],
            centres[disc, 1],
            sizes[disc, 0],
            sizes[disc, 1],
            shears[disc],
        )
        tall = radius * math.sqrt(1 + shear**2)
        left, top = max(int((x - radius) / width), 0), max(int((y - tall) / height), 0)
        right = min(int((x + radius) / width) + 1, values.shape[1])
        for k in range(right - left + 1):
            across[k] = (left + k) * width - x
            under[k] = _under_arc(across[k], radius)
        for row in range(top, min(int((y + tall) / height) + 1, values.shape[0]) + 1):
            down = row * height - y
            beside, before = _under_arc(down, radius), 0.0
            for k in range(right - left + 1):
                corner = across[k] * down
                if shear:
                    corner = _slanted_corner(across[k], down, shear, radius)
                elif across[k] ** 2 + down**2 > radius**2:
                    corner = math.copysign(under[k] + beside - math.pi * radius**2 / 4, corner)
                step = corner - above[k]
                area, above[k], before = step - before, corner, step
                is_cell = row > top and k > 0
                if is_cell and area > 1e-12 * radius**2 and np.isfinite(values[row - 1, left + k - 1]):
                    covered[row - 1, left + k - 1] = True
                    sums[disc, 0] += area * values[row - 1, left + k - 1]
                    sums[disc, 1] += area
    return sums


@compiled()
def _slanted_corner(across: float, down: float, shear: float, radius: float) -> float:
    """The integral, up to `across`, of the line `down` − `shear` · x held within the disc; but for a constant."""
    steep = 1 + shear**2
    half = math.sqrt(max(steep * radius**2 - down**2, 0))
    enters, leaves = (down * shear - half) / steep, (down * shear + half) / steep
    before, within, after = min(across, enters), min(max(across, enters), leaves), max(across, leaves)
    area = down * within - shear * within**2 / 2
    area += math.copysign(_under_arc(before, radius), before * (down + shear * radius))
    return area + math.copysign(_under_arc(after, radius), after * (down - shear * radius))


@compiled()
def _under_arc(distance: float, radius: float) -> float:
    """The area of a quarter disc that lies within a distance of one straight side."""
    share = min(abs(distance) / radius, 1.0)
    return radius**2 * (share * math.sqrt(1 - share**2) + math.asin(share)) / 2
