"""Gaussian random fields: the patchiness of artificial landscapes and of their residuals."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import fft, spatial

from sylvest.errors import InputError


def gaussian_field(
    shape: tuple[int, int],
    reach: float,
    rng: np.random.Generator,
    *,
    kind: Literal["smooth", "exponential"] = "exponential",
) -> NDArray[np.float32]:
    """Standard normal values, correlated exp(−d / reach) at d cells apart, or exp(−d² / reach²) if smooth.

    Drawn by circulant embedding, on a torus wide enough that opposite edges are unrelated.
    """
    if reach <= 0:
        return rng.standard_normal(shape, dtype=np.float32)
    torus = tuple(fft.next_fast_len(side + min(side, math.ceil(5 * reach)), real=True) for side in shape)
    rows, cols = (np.minimum(np.arange(side), side - np.arange(side)).astype(np.float32) for side in torus)
    distance = np.hypot(rows[:, None], cols) / np.float32(reach)
    correlation = np.exp(-(distance**2 if kind == "smooth" else distance))
    amplitude = np.sqrt(np.maximum(fft.rfft2(correlation).real, 0))
    noise = fft.rfft2(rng.standard_normal(torus, dtype=np.float32))
    return np.ascontiguousarray(fft.irfft2(noise * amplitude, torus)[: shape[0], : shape[1]])


@dataclass(frozen=True)
class Patchiness:
    """Spatial correlation: values d metres apart have the correlation `share` · exp(−d / `reach`).

    Args:
        share: The share of the variance that lies between patches, from 0 to 1.
        reach: About the size of a patch, in metres.
    """

    share: float = 0.0
    reach: float = 0.0

    def __post_init__(self) -> None:
        if not (0 <= self.share <= 1 and 0 <= self.reach < math.inf):
            raise InputError(f"{self} needs a `share` from 0 to 1, and a `reach` in metres.")

    def draw(self, shape: tuple[int, int], cell_size: float, rng: np.random.Generator) -> NDArray[np.float32]:
        """A standard normal value for each cell of a raster."""
        scores = math.sqrt(1 - self.share) * rng.standard_normal(shape, dtype=np.float32)
        if self.share:
            scores += math.sqrt(self.share) * gaussian_field(shape, self.reach / cell_size, rng)
        return scores


def fit_patchiness(xy: NDArray[np.float64], scores: NDArray[np.float64]) -> Patchiness:
    """Least squares on the correlogram of near pairs, taken at several thinnings so that all scales count."""
    if len(scores) < 10 or scores.std() < 1e-9:
        return Patchiness()
    distance, product = _near_pairs(xy, (scores - scores.mean()) / scores.std())
    if not len(distance):
        return Patchiness()
    lag = np.unique(np.floor(2 * np.log2(distance)), return_inverse=True)[1]
    count = np.bincount(lag)
    distance, correlation = np.bincount(lag, distance) / count, np.bincount(lag, product) / count
    weight = np.minimum(count, 2000)
    reaches = np.geomspace(distance[0], distance[-1], 40)
    curves = np.exp(-distance / reaches[:, None])
    shares = np.clip((curves * correlation) @ weight / (curves**2 @ weight), 0, 1)
    best = np.argmin((shares[:, None] * curves - correlation) ** 2 @ weight)
    return Patchiness(float(shares[best]), float(reaches[best]))


def _near_pairs(xy: NDArray[np.float64], scores: NDArray[np.float64]) -> tuple[NDArray, NDArray]:
    # A fixed shuffle, since thinning a raster by a stride could keep one column only.
    order = np.random.default_rng(0).permutation(len(scores))
    distances, products = [], []
    for size in sorted({min(len(scores), most) for most in (200, 2_000, 20_000)}):
        kept = order[:size]
        distance, other = spatial.KDTree(xy[kept]).query(xy[kept], k=min(size, 21))
        apart = distance > 0
        distances.append(distance[apart])
        products.append((scores[kept, None] * scores[kept][other])[apart])
    return np.concatenate(distances), np.concatenate(products)
