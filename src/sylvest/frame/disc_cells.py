"""A raster's cells under circular plots and tracts, each cell counted by the exact area that is covered."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from affine import Affine
from numba import njit
from numpy.typing import NDArray

from sylvest.frame.tracts import Tract
from sylvest.io.crs import same_crs, transformer
from sylvest.io.limits import Limit
from sylvest.io.raster.reading import Raster

PATCH = 1024
"""Cells along the side of a piece of raster that is read at once."""

PLOT_CELLS = Limit(25_000_000, "cells under one plot", "Check the radius, which is in metres.")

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


def tract_means(
    raster: Raster, centres: NDArray[np.float64], tract: Tract, radius: float, crs: object
) -> NDArray[np.float64]:
    """The mean over the parts of each tract's plots that have data, or NaN."""
    sums = disc_sums(raster, tract.plots(centres).reshape(-1, 2), radius, crs)
    total, area = sums.reshape(len(centres), len(tract), 2).sum(axis=1).T
    return np.divide(total, area, out=np.full(len(centres), np.nan), where=area > 1e-9 * radius**2)


def disc_sums(
    raster: Raster,
    centres: NDArray[np.float64],
    radius: float,
    crs: object,
    factors: CellFactors | None = None,
) -> NDArray[np.float64]:
    """For each circle, Σ value × overlap and Σ overlap in m², over the cells that have data."""
    transform, _ = upright(raster, crs)
    width, height = transform.a, -transform.e
    PLOT_CELLS.check(4 * radius**2 / (width * height), raster.name)
    places = (centres - (transform.c, transform.f)) * (1, -1)
    sums = np.zeros((len(centres), 2))
    for members in _patches(places / (width, height)):
        first = np.floor((places[members].min(axis=0) - radius) / (width, height))
        cols, rows = (np.floor((places[members].max(axis=0) + radius) / (width, height)) - first + 1).astype(
            int
        )
        patch = transform @ Affine.translation(*first)
        values = np.array(raster.read_onto(patch, (rows, cols), crs), dtype=float, order="C")
        local, covered = places[members] - first * (width, height), np.zeros(values.shape, bool)
        sums[members] = _overlay(values, covered, local, float(radius), width, height)
        if factors is not None:
            row, col = np.nonzero(covered)
            values[covered] *= factors(
                patch.c + (col + 0.5) * width, patch.f - (row + 0.5) * height, width, height
            )
            sums[members] = _overlay(values, covered, local, float(radius), width, height)
    return sums


def _patches(cells: NDArray[np.float64]) -> Iterator[NDArray[np.intp]]:
    patch = np.floor(cells / PATCH)
    order = np.lexsort(patch.T)
    if len(order):
        yield from np.split(order, np.flatnonzero(np.diff(patch[order], axis=0).any(axis=1)) + 1)


@njit(cache=True, nogil=True)
def _overlay(
    values: np.ndarray, covered: np.ndarray, centres: np.ndarray, radius: float, width: float, height: float
) -> np.ndarray:
    """An overlap is a difference, over the cell's corners, of the disc's area between centre and corner."""
    sums = np.zeros((len(centres), 2))
    most = int(2 * radius / width) + 3
    across, under, above = np.empty(most), np.empty(most), np.empty(most)
    for disc in range(len(centres)):
        x, y = centres[disc, 0], centres[disc, 1]
        left, top = max(int((x - radius) / width), 0), max(int((y - radius) / height), 0)
        right = min(int((x + radius) / width) + 1, values.shape[1])
        for k in range(right - left + 1):
            across[k] = (left + k) * width - x
            under[k] = _under_arc(across[k], radius)
        for row in range(top, min(int((y + radius) / height) + 1, values.shape[0]) + 1):
            down = row * height - y
            beside, before = _under_arc(down, radius), 0.0
            for k in range(right - left + 1):
                corner = across[k] * down
                if across[k] ** 2 + down**2 > radius**2:
                    corner = math.copysign(under[k] + beside - math.pi * radius**2 / 4, corner)
                step = corner - above[k]
                area, above[k], before = step - before, corner, step
                if (
                    row > top
                    and k
                    and area > 1e-12 * radius**2
                    and np.isfinite(values[row - 1, left + k - 1])
                ):
                    covered[row - 1, left + k - 1] = True
                    sums[disc, 0] += area * values[row - 1, left + k - 1]
                    sums[disc, 1] += area
    return sums


@njit(cache=True, nogil=True)
def _under_arc(distance: float, radius: float) -> float:
    """The area of a quarter disc that lies within a distance of one straight side."""
    share = min(abs(distance) / radius, 1.0)
    return radius**2 * (share * math.sqrt(1 - share**2) + math.asin(share)) / 2
