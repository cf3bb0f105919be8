"""The true area of each class of a raster, counted on its own pixels."""

from collections import Counter

import numpy as np
import pandas as pd
import shapely
from affine import Affine
from rasterio.features import geometry_mask

from sylvest.errors import InputError
from sylvest.io.crs import same_crs, transformer, working_crs
from sylvest.io.limits import CELLS
from sylvest.io.raster.reading import Raster

MAX_CLASSES = 250
_BLOCK = 1024
_EQUAL_AREA = "EPSG:6933"


def class_hectares(raster: Raster, boundary: shapely.Geometry | None = None) -> dict[str, float]:
    """By class code. With a boundary, in the raster's CRS, only pixels whose centres lie in it count."""
    CELLS.check(raster.shape[0] * raster.shape[1], raster.name)
    is_true = same_crs(working_crs(raster.crs, raster.bounds), raster.crs)
    areas: Counter[float] = Counter()
    for row in range(0, raster.shape[0], _BLOCK):
        for col in range(0, raster.shape[1], _BLOCK):
            shape = min(_BLOCK, raster.shape[0] - row), min(_BLOCK, raster.shape[1] - col)
            transform = raster.transform @ Affine.translation(col, row)
            inside = True if boundary is None else _inside(boundary, transform, shape)
            if not np.any(inside):
                continue
            values = raster.read_onto(transform, shape, raster.crs, categorical=True)
            codes, found = pd.factorize(np.where(inside, values, np.nan).ravel())
            _check_codes(np.union1d(found, list(areas)), raster.name)
            pixels = (
                np.full(shape[0], abs(transform.determinant)) if is_true else _rows(raster, transform, shape)
            )
            sums = np.bincount(codes + 1, np.repeat(pixels, shape[1]))[1:]
            areas.update(dict(zip(found.tolist(), sums.tolist(), strict=True)))
    return {str(int(code)): area / 10_000 for code, area in sorted(areas.items())}


def _inside(boundary: shapely.Geometry, transform: Affine, shape: tuple[int, int]) -> np.ndarray | bool:
    block = shapely.Polygon([transform @ c for c in ((0, 0), (shape[1], 0), shape[::-1], (0, shape[0]))])
    part = shapely.intersection(boundary, block)
    return part.area > 0 and geometry_mask([part], shape, transform, invert=True)


def _rows(raster: Raster, transform: Affine, shape: tuple[int, int]) -> np.ndarray:
    """The square metres of a pixel in each row, where the CRS is in degrees or feet or distorts areas."""
    cols = shape[1] // 2 + np.array([0.25, 0.75, 0.5, 0.5])[:, None]
    rows = np.arange(shape[0]) + np.array([0.5, 0.5, 0.25, 0.75])[:, None]
    a, b, c, d, e, f = transform[:6]
    x, y = transformer(raster.crs, _EQUAL_AREA).transform(a * cols + b * rows + c, d * cols + e * rows + f)
    half_round = transformer(4326, _EQUAL_AREA).transform(180, 0)[0]
    with np.errstate(invalid="ignore"):
        across = (x[1::2] - x[::2] + half_round) % (2 * half_round) - half_round
        return np.nan_to_num(4 * np.abs(across[0] * (y[3] - y[2]) - across[1] * (y[1] - y[0])))


def _check_codes(codes: np.ndarray, name: str) -> None:
    if len(codes) > MAX_CLASSES or (codes != np.round(codes)).any() or np.isinf(codes).any():
        raise InputError(
            f"{name}: is not a map of classes, which holds at most {MAX_CLASSES} different whole numbers. "
            "Reclassify it first."
        )
