"""Isolated echoes: birds and haze above the canopy, and reflections that seem to come from underground."""

import itertools

import numpy as np

from sylvest.lidar.reading.lattice import METRE, X, Y, Z

_VOXEL = 4 * METRE
_FEWEST = 4

NOISE_MARGIN = 2 * _VOXEL
"""How far an echo's neighbours can be."""


def without_noise(points: np.ndarray) -> np.ndarray:
    """Leave out each echo with fewer than three others in its voxel of 4 m and the 26 around it."""
    x, y, z = (points[:, axis].astype(np.int64) // _VOXEL for axis in (X, Y, Z))
    keys = (x << 40) + (y << 20) + z
    voxels, counts = np.unique(keys, return_counts=True)
    thin = voxels[counts < _FEWEST]
    around = np.zeros(len(thin), np.int64)
    for east, north, up in itertools.product((-1, 0, 1), repeat=3):
        neighbours = thin + (east << 40) + (north << 20) + up
        at = np.searchsorted(voxels, neighbours).clip(max=len(voxels) - 1)
        around += np.where(voxels[at] == neighbours, counts[at], 0)
    return points[~np.isin(keys, thin[around < _FEWEST])]
