"""How much of a plot the point cloud covers, judged by where its echoes lie."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import shapely

from sylvest.errors import warn
from sylvest.lidar.reading.lattice import METRE, X, Y

LEAST_COVERED = 0.9
"""A plot of which the echoes cover a smaller share is named in a warning."""

_SPOTS = 48  # along the side of a square plot
_MOST_SPOTS = 400  # along a side, however thin the plot
_SQUARE = 8  # spots along the side of a coarse square
_NEIGHBOURS = 10
_NARROWEST_GAP = 2.5  # metres from an echo. Less is the space between scan lines.


class CoverageCollector:
    """Takes the echoes of some plots, part by part, and marks the spots of a fine lattice that they fall in."""

    def __init__(self, shapes: np.ndarray, origin: tuple[int, int]) -> None:
        bounds = shapely.bounds(shapes)
        extents = bounds[:, 2:] - bounds[:, :2]
        self._shapes, self._corners = shapes, bounds[:, :2] * METRE - origin
        self._sides = np.maximum(np.sqrt(shapely.area(shapes)) / _SPOTS, extents.max(axis=1) / _MOST_SPOTS)
        squares = (extents / self._sides[:, None] // _SQUARE).astype(int) + 1
        self._spots = [np.zeros(each * _SQUARE, bool) for each in squares]

    def add(self, echoes: np.ndarray, ids: np.ndarray) -> None:
        """The ids are in rising order."""
        ends = np.searchsorted(ids, np.arange(len(self._shapes) + 1))
        for plot in np.flatnonzero(np.diff(ends)):
            own, spots = echoes[ends[plot] : ends[plot + 1]], self._spots[plot]
            scale = 1 / (self._sides[plot] * METRE)
            cols, rows = (((own[:, axis] - self._corners[plot, axis]) * scale).astype(int) for axis in (X, Y))
            spots.put(cols * spots.shape[1] + rows, True, mode="clip")

    def finish(self) -> np.ndarray:
        """The covered share of each plot."""
        plots = zip(self._shapes, self._spots, self._sides, strict=True)
        return np.array([_covered_share(*plot) for plot in plots])


def _covered_share(shape: shapely.Geometry, spots: np.ndarray, side: float) -> float:
    """The share of a lattice of probes in the shape that lie among the marked spots."""
    if not spots.any():
        return 0.0
    cols, rows = 2 * np.indices((spots.shape[0] // 2, spots.shape[1] // 2)).reshape(2, -1) + 1
    west, south, _, _ = shape.bounds
    inside = shapely.contains_xy(shape, west + cols * side, south + rows * side)
    cols, rows = cols[inside], rows[inside]
    # Most plots have an echo in every coarse square, and need no closer look.
    squares = np.asarray(spots.reshape(len(spots) // _SQUARE, _SQUARE, -1, _SQUARE).any(axis=1)).max(axis=2)
    if squares[cols // _SQUARE, rows // _SQUARE].sum() >= 0.98 * len(cols):
        return 1.0
    return _share_among(np.column_stack([cols, rows]) * side, (np.argwhere(spots) + 0.5) * side)


def _share_among(probes: np.ndarray, places: np.ndarray) -> float:
    from scipy.spatial import KDTree

    # Within this reach of any covered place there are about ten echoes, however sparse the cloud is.
    tree = KDTree(places)
    reach = np.percentile(
        tree.query(places[:: len(places) // 100 + 1], [min(_NEIGHBOURS + 1, len(places))])[0], 75
    )
    hull = shapely.linestrings(np.vstack([places, places[:1]])).convex_hull.buffer(reach / 2)
    covered, gap = shapely.contains_xy(hull, probes), max(reach, _NARROWEST_GAP)
    if (in_gap := tree.query(probes)[0] > gap).any():
        # A gap is found at its middle, and reaches from there to the echoes.
        covered &= KDTree(probes[in_gap]).query(probes)[0] > gap - reach / 2
    return float(covered.mean())


def review_coverage(shares: np.ndarray, ids: Sequence[str], source: str) -> None:
    """Name the plots that have echoes, but only in a part of them. A plot without any has NaN."""
    partly = [plot for plot in np.argsort(shares, kind="stable") if shares[plot] < LEAST_COVERED]
    if partly:
        named = ", ".join(f"{ids[plot]!r} (about {max(shares[plot], 0.01):.0%})" for plot in partly[:10])
        more = f" and {len(partly) - 10:,} more" if len(partly) > 10 else ""
        warn(
            f"{source}: the echoes cover only part of {len(partly):,} of {len(ids):,} plots: {named}{more}. "
            "Their metrics are of that part, and may not fit the trees that were measured. Add the point "
            "files that cover the rest, or check the plots' positions. Open water may have no echoes."
        )
