"""A block's echoes with their heights, and what a job notes of them."""

import math
from collections.abc import Iterator

import numpy as np

from sylvest.lidar.metrics.units import BlockUnits, Footprints
from sylvest.lidar.reading.classes import MEANING, SURFACE
from sylvest.lidar.reading.cloud import Cloud
from sylvest.lidar.reading.lattice import METRE, NO_HEIGHT, PULSE, Z, kernel
from sylvest.lidar.terrain.heights import Heights
from sylvest.lidar.terrain.misfit import FIT_COUNTS, count_fit

# Counts that a job reports, for the warnings. Those from FIT on are taken only over a terrain model.
PLACED, NO_TERRAIN, EXTRAPOLATED, DUPLICATES, FIT = range(5)
NOTES = FIT + FIT_COUNTS

FAR = 10 * METRE
"""Terrain that is extrapolated farther than this is reported."""

Table = tuple[np.ndarray, ...]
"""Notes, the ids of the units that have values, a row of values for each, and every plot's covered share."""


def normalised(
    units: BlockUnits, cloud: Cloud, heights: Heights, notes: np.ndarray, noted: BlockUnits | None = None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Part by part, the echoes with heights for z, and the unit of each or -1.

    Where the units reach into those of other blocks, `notes` counts only the echoes of those that are `noted`.
    """
    areas = units.box.parts_around(units.boxes) if isinstance(units, Footprints) else [units.box]
    for part in (part for area in areas for part in cloud.parts(area)):
        echoes, ids = units.select(cloud.echoes(part), cloud.origin)
        if len(echoes) and heights.method != "above_ground":
            terrain, distances = heights.terrain(echoes, cloud)
            own = ids if noted is None else noted.select(echoes, cloud.origin)[1]
            notes[PLACED : EXTRAPOLATED + 1] += _subtract(echoes, own, terrain, distances)
            if heights.method == "terrain_model":
                placed = (own >= 0) & (echoes[:, Z] != NO_HEIGHT)
                notes[FIT:] += count_fit(echoes[placed], terrain[placed])
        _level_open_land(echoes)
        yield echoes, ids


@kernel
def _level_open_land(echoes: np.ndarray) -> None:
    """A roof, a bridge or a road counts as an echo from the ground, so a cell of them is open land."""
    for i in range(len(echoes)):
        if echoes[i, PULSE] & MEANING >= SURFACE:
            echoes[i, Z] = 0


@kernel
def _subtract(
    echoes: np.ndarray, ids: np.ndarray, terrain: np.ndarray, distances: np.ndarray
) -> tuple[int, int, int]:
    placed = lost = far = 0
    for i in range(len(echoes)):
        height = echoes[i, Z] - terrain[i]
        if abs(height) < 2**31 - 1:
            echoes[i, Z] = math.floor(height + 0.5)
            placed += ids[i] >= 0
            far += (ids[i] >= 0) & (distances[i] > FAR) & (echoes[i, PULSE] & MEANING < SURFACE)
        else:
            lost += (ids[i] >= 0) & (echoes[i, PULSE] & MEANING < SURFACE)
            echoes[i, Z] = NO_HEIGHT
    return placed, lost, far
