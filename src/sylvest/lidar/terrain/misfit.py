"""Whether a terrain model fits the points: in unit, in vertical datum, and where it has voids."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from sylvest.errors import warn
from sylvest.lidar.reading.classes import ANYTHING, BARE_EARTH, meanings_of
from sylvest.lidar.reading.lattice import BIN, METRE, X, Y, Z

# Counts of echoes. GROUND_OFF and GROUND_FAR_OFF are among the GROUND, and NEAR, SUNK and SOARING among the ALL.
GROUND, GROUND_OFF, GROUND_FAR_OFF, ALL, NEAR, SUNK, SOARING, OVER_VOID = range(8)
FIT_COUNTS = 8

_OFF, _FAR_OFF, _ABOVE_ZERO, _TALLEST = METRE, 10 * METRE, 2 * METRE, 120 * METRE
_FEW = 10
# What one block needs to be judged by itself. A closed canopy can hide the ground over a hectare or so.
_BLOCK_GROUND, _BLOCK_ECHOES = 100, 200_000


def count_fit(echoes: np.ndarray, terrain: np.ndarray) -> np.ndarray:
    """The counts of some echoes, whose z is their height above this `terrain`."""
    counts, meanings = np.zeros(FIT_COUNTS, np.int64), meanings_of(echoes)
    ground = np.abs(echoes[meanings == BARE_EARTH, Z])
    heights = echoes[meanings == ANYTHING, Z]
    counts[GROUND], counts[ALL] = len(ground), len(ground) + len(heights)
    counts[GROUND_OFF], counts[GROUND_FAR_OFF] = (ground > _OFF).sum(), (ground > _FAR_OFF).sum()
    counts[NEAR] = (np.abs(heights) <= _OFF).sum() + (ground <= _OFF).sum()
    counts[SUNK], counts[SOARING] = (heights < -_OFF).sum(), (heights > _TALLEST).sum()
    counts[OVER_VOID] = _over_voids(echoes, terrain)
    return counts


def _over_voids(echoes: np.ndarray, terrain: np.ndarray) -> int:
    """The echoes over a terrain of exactly 0, in squares whose echoes show that the land is not at 0."""
    over_zero = terrain == 0
    if not over_zero.any():
        return 0
    col, row = (echoes[:, axis].astype(np.int64) // BIN for axis in (X, Y))
    square = (row - row.min()) * (np.ptp(col) + 1) + col - col.min()
    near_zero = np.bincount(square, np.abs(echoes[:, Z] + terrain) <= _ABOVE_ZERO)
    is_void = (near_zero == 0) & (np.bincount(square) >= _FEW)
    # Below sea level the trees reach 0, and beside the sea the water does, so there only the ground tells.
    ground = over_zero & (meanings_of(echoes) == BARE_EARTH)
    misplaced = np.bincount(square, ground & (np.abs(echoes[:, Z]) > _ABOVE_ZERO))
    is_void |= (misplaced >= _FEW // 2) & (misplaced > np.bincount(square, ground) / 2)
    return int((over_zero & is_void[square]).sum())


def review_fit(model: str, blocks: np.ndarray, files: Callable[[Sequence[int]], str]) -> None:
    """Warn, from a row of counts for each block. `files` names the point files in some of the blocks."""
    total = blocks.sum(axis=0)
    if total[OVER_VOID]:
        warn(
            f"{model}: is exactly 0 under {total[OVER_VOID]:,} echoes in or near "
            f"{files(np.flatnonzero(blocks[:, OVER_VOID]).tolist())}, where the land is not near 0. These look "
            "like voids, and heights there are wrong. Fill them, or declare 0 as nodata, as "
            "`gdal_translate -a_nodata 0` does."
        )
    if _misfit(total, _FEW, _FEW):
        wrong = np.flatnonzero(blocks[:, ALL]).tolist()
    else:
        wrong = [row for row, counts in enumerate(blocks) if _misfit(counts, _BLOCK_GROUND, _BLOCK_ECHOES)]
    if wrong:
        causes = (_misfit(counts, _FEW, _FEW) for counts in (blocks[wrong].sum(axis=0), blocks[wrong[0]]))
        warn(
            f"{model}: does not fit the points in or near {files(wrong)}, as {next(filter(None, causes))}. "
            "Heights there are wrong. Check its unit, that z is elevation, and that both have one vertical "
            "datum: a geoid and the ellipsoid differ by tens of metres."
        )
    elif not total[OVER_VOID] and len(far := np.flatnonzero(blocks[:, GROUND_FAR_OFF] >= _FEW)):
        warn(
            f"{model}: does not fit {blocks[far, GROUND_FAR_OFF].sum():,} ground echoes in or near "
            f"{files(far.tolist())}, which lie over {_FAR_OFF // METRE} m from it, so heights there are wrong. "
            "If it has voids, declare their value as nodata. If it is too coarse for cliffs, set `heights` to "
            "'elevation'."
        )


def _misfit(counts: np.ndarray, least_ground: int, least_echoes: int) -> str | None:
    """What shows that the terrain is in the wrong place, if anything does."""
    if counts[GROUND] >= least_ground:
        share = counts[GROUND_OFF] / counts[GROUND]
        return (
            f"{share:.0%} of {counts[GROUND]:,} ground echoes lie over 1 m from it" if share > 0.25 else None
        )
    if counts[ALL] < least_echoes:
        return None
    near, sunk, soaring = counts[[NEAR, SUNK, SOARING]] / counts[ALL]
    if sunk > 0.05:
        return f"{sunk:.0%} of {counts[ALL]:,} echoes lie over 1 m below it"
    if soaring > 0.25:
        return f"{soaring:.0%} of {counts[ALL]:,} echoes lie over {_TALLEST // METRE} m above it"
    if near < 0.002:
        return f"only {counts[NEAR]:,} of {counts[ALL]:,} echoes lie within 1 m of it"
    return None
