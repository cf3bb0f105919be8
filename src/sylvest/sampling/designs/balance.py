"""The space in which samples are spread, and a measure of how well they are."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from sylvest.errors import InputError
from sylvest.sampling.designs.probabilities import checked_probabilities


def checked_spread(values: ArrayLike, count: int) -> NDArray[np.float64]:
    """A row of finite coordinates for each unit."""
    points = np.asarray(values, dtype=float)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or len(points) != count or not points.shape[1]:
        raise InputError(f"The spreading variables have shape {points.shape}, but need {count:,} rows.")
    # The limit keeps squared distances finite.
    if count and not (points.min() > -1e150 and points.max() < 1e150):
        raise InputError("Some spreading variables are missing or infinite. Fill them in first.")
    return np.ascontiguousarray(points)


def standardise(values: ArrayLike) -> NDArray[np.float64]:
    """Columns with mean 0 and standard deviation 1. Missing values and constant columns become 0.

    >>> standardise([[1, 7], [3, 7], [np.nan, 7]]).tolist()
    [[-1.0, 0.0], [1.0, 0.0], [0.0, 0.0]]
    """
    columns = np.array(values, dtype=float).reshape(np.shape(values)[0], -1)
    for column in columns.T:
        known = np.isfinite(column)
        present = column[known]
        varies = len(present) and present.min() < present.max()
        column[known] = (present - present.mean()) / present.std() if varies else 0
        column[~known] = 0
    return columns


def spatial_balance(probabilities: ArrayLike, spread: ArrayLike, selected: ArrayLike) -> float:
    """The mean of (vᵢ − 1)², where vᵢ sums the probabilities of the units nearest to sample unit i.

    It is 0 for a perfectly spread sample (Stevens and Olsen 2004). A unit that is equally near to several
    sample units is shared among them.

    >>> spatial_balance([0.5] * 4, [0, 1, 2, 3], [0, 3]), spatial_balance([0.5] * 4, [0, 1, 2, 3], [0, 1])
    (0.0, 0.25)
    """
    chances = checked_probabilities(probabilities)
    points = checked_spread(spread, len(chances))
    sites, copies = np.unique(points[np.asarray(selected)], axis=0, return_counts=True)
    if not len(sites):
        raise InputError("An empty sample has no spatial balance.")
    tree, mass, k = KDTree(sites), np.zeros(len(sites)), 1
    while len(points):
        k = min(2 * k, len(sites))
        distance, site = tree.query(points, list(range(1, k + 1)))
        tied = distance <= distance[:, :1] * (1 + 1e-9)
        done = ~tied[:, -1] | (k == len(sites))
        parts = (tied * copies[site])[done]
        shares = parts * (chances[done] / parts.sum(axis=1))[:, None]
        mass += np.bincount(site[done].ravel(), shares.ravel(), len(sites))
        points, chances = points[~done], chances[~done]
    return float(np.average((mass / copies - 1) ** 2, weights=copies))
