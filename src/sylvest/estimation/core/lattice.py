"""The variance of plots on a grid: local means, plus the error at the area's edges."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from sylvest.estimation.core.variance import Operator, local_mean

# A random start adds or drops a row of plots along a straight edge. That is 1/12 of the row's squared sum if
# opposite edges are independent, and twice as much where the area is a whole number of spacings wide.
EDGE_WEIGHT = 1 / 6


def on_grid(positions: np.ndarray, neighbours: int, groups: np.ndarray | None = None) -> Operator:
    """`local_mean`, plus Σ (sum of x along a straight run of edge plots)² / 6, for x that are deviations.

    Local means cancel a trend. But the whole grid moves with its random start, and where the area has straight
    edges along the grid, that carries the trend into the estimate. A short run is more likely a curved or
    ragged edge, which adds and drops its plots one by one, so each counts by its length over the longest on its
    side. An edge plot's own noise is in both terms, so its local one gives up what its runs take.
    """
    operator = local_mean(positions, neighbours, groups)
    places = _places(positions) if positions.shape[1] == 2 and len(positions) > 3 else None
    if places is None:
        return operator
    sides = [_edge_runs(each, step) for each in (places, places[:, ::-1]) for step in (-1, 1)]
    lengths = [side.sum(axis=1) for side in sides]
    runs, edges = (
        sparse.vstack(sides).tocsr(),
        EDGE_WEIGHT * np.hstack([each / each.max() for each in lengths]),
    )
    ((weights, contrasts),) = operator.parts
    local = weights * (1 - edges @ runs), contrasts
    return replace(operator, parts=(local, (edges, runs)))


def _places(positions: np.ndarray) -> np.ndarray | None:
    """Each plot's column and row in a rectangular grid at any angle, or None if they are on no such grid."""
    from scipy.spatial import KDTree

    distances, nearest = (each[:, 1] for each in KDTree(positions).query(positions, 2))
    spacing, points = np.median(distances), (positions - positions.mean(axis=0)) @ [1, 1j]
    steps = (points[nearest] - points)[np.abs(distances - spacing) <= spacing / 4]
    turned = points * np.exp(-1j * np.angle((steps**4).sum()) / 4)
    places = []
    for along in (turned.real, turned.imag):
        ordered = np.sort(along)
        starts = ordered[np.r_[True, np.diff(ordered) > spacing / 3]]
        line = np.searchsorted(starts, along, side="right") - 1
        if (along - starts[line]).max() > spacing / 2:
            return None
        places.append(line)
    return np.column_stack(places)


def _edge_runs(places: np.ndarray, step: int) -> sparse.csr_array:
    """Runs × plots: the plots with no neighbour one `step` across, joined where they follow each other."""
    height = places[:, 1].max() + 2
    keys = places[:, 0] * height + places[:, 1]
    edge = np.flatnonzero(~np.isin(keys + step * height, keys))
    edge = edge[np.argsort(keys[edge])]
    run = np.r_[0, np.cumsum(np.diff(keys[edge]) > 1)]
    return sparse.csr_array((np.ones(len(edge)), (run, edge)), shape=(run[-1] + 1, len(places)))
