"""A plot's shift, by cross-correlating a map of its stems with the canopy (after Monnet and Mermin 2014).

Only the pattern of the trees counts. Their sizes enter as shares of the largest, and a correlation has no scale, so
neither the plot's value per hectare nor any model has a say in where it goes.
"""

from typing import NamedTuple

import numpy as np
import shapely

PIXEL = 0.5  # metres
NEAR = 1.5  # metres: a peak farther than this from the best is its rival
LEAST_TREES = 5
LEAST_LEAD = 0.08
_LEAST_SEEN = 0.5  # of a plot, for a position to be tried

OUTCOMES = ("sure", "doubtful", "at the limit of the search", "too few trees", "too few echoes")
SURE, DOUBTFUL, AT_LIMIT, FEW_TREES, FEW_ECHOES = range(len(OUTCOMES))


class Match(NamedTuple):
    """The best shift in metres, its correlation, and its `lead` over the best that chance gave."""

    outcome: int
    east: float = np.nan
    north: float = np.nan
    correlation: float = np.nan
    lead: float = np.nan


def pixels(metres: float) -> int:
    return int(np.ceil(metres / PIXEL))


def match_stems(canopy: np.ndarray, stems: np.ndarray, shape: shapely.Geometry, search: float) -> Match:
    """Everything is counted from the plot's recorded centre, which is the middle pixel of `canopy`.

    canopy: the highest echo of each pixel, by east and north, or -inf. It reaches `search` beyond the plot.
    stems: rows of east, north and size.

    The rivals of the best position are the other peaks, and the best positions of the stem map when it is turned
    or mirrored. Those seven maps are surely wrong, and show what such a plot can score in this canopy by chance.
    """
    from scipy.ndimage import maximum_filter

    if len(stems) < LEAST_TREES:
        return Match(FEW_TREES)
    steps = pixels(search)
    half = len(canopy) // 2 - steps
    inside = shapely.intersects_xy(shape, *_lattice(half))
    both = np.stack([_crowns(stems, half) * inside, inside])
    maps = np.stack([np.rot90(each, turn, (1, 2)) for each in (both, both[:, ::-1]) for turn in range(4)])
    scores = _correlations(*_surface(canopy), maps[:, 0], maps[:, 1])
    east, north = _lattice(steps)
    scores[:, np.hypot(east, north) > search] = -np.inf
    own = scores[0]
    best = np.unravel_index(own.argmax(), own.shape)
    if own[best] == -np.inf:
        return Match(FEW_ECHOES)
    apart = np.hypot(east - east[best], north - north[best])
    rivals = own[(own == maximum_filter(own, 3)) & (apart > NEAR)]
    lead = own[best] - max(rivals.max(initial=0), scores[1:].max())
    # Beside a position that was not tried, the real peak may lie farther on.
    is_at_limit = np.isfinite(own[apart < 1.1 * PIXEL]).sum() < 5
    outcome = DOUBTFUL if lead < LEAST_LEAD else AT_LIMIT if is_at_limit else SURE
    return Match(outcome, east[best], north[best], own[best], lead)


def _lattice(half: int) -> np.ndarray:
    return (np.indices((2 * half + 1, 2 * half + 1)) - half) * PIXEL


def _crowns(stems: np.ndarray, half: int) -> np.ndarray:
    """The canopy that the stems suggest: a bell on each, higher and wider for a larger tree."""
    along = np.arange(-half, half + 1) * PIXEL
    found = np.zeros((len(along), len(along)))
    for east, north, size in stems / [1, 1, stems[:, 2].max()]:
        x, y = (np.exp(-0.5 * ((along - at) / (0.75 + 1.5 * size)) ** 2) for at in (east, north))
        np.maximum(found, size * np.outer(x, y), out=found)
    return found


def _surface(canopy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Heights without small gaps and pits, and where they are known."""
    from scipy.ndimage import maximum_filter, median_filter

    smooth = median_filter(np.where(np.isinf(canopy), maximum_filter(canopy, 3), canopy), 3)
    known = np.isfinite(smooth)
    return np.where(known, smooth, 0), known.astype(float)


def _correlations(
    heights: np.ndarray, known: np.ndarray, crowns: np.ndarray, inside: np.ndarray
) -> np.ndarray:
    """Pearson's, of each map at each shift, over the plot's pixels that have a height. A gap is not open ground."""
    from scipy import fft

    size, shifts = [fft.next_fast_len(len(heights), True)] * 2, len(heights) - crowns.shape[1] + 1
    ones, z, zz = fft.rfft2([known, heights, heights**2], size)
    plot, c, cc = fft.rfft2([inside, crowns, crowns**2], size).conj()
    products = [ones * plot, z * plot, ones * c, z * c, zz * plot, ones * cc]
    n, z, c, zc, zz, cc = fft.irfft2(products, size)[..., :shifts, :shifts]
    seen, n = n >= _LEAST_SEEN * inside[0].sum() - 1e-6, np.maximum(n, 1)
    spread = np.maximum(zz - z * z / n, 1e-4 * n) * np.maximum(cc - c * c / n, 1e-6 * n)
    return np.where(seen, (zc - z * c / n) / np.sqrt(spread), -np.inf)
