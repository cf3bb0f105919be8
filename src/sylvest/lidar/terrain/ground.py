"""Ground points for a cloud that has none, by progressive TIN densification (Axelsson 2000).

The lowest echoes of large squares make a first triangulation. Then, round by round, each triangle takes in
the echo that lies closest to its plane, if that is near the plane and at a small angle to it from every
corner.
"""

import math
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sylvest.lidar.reading.classes import GROUND, STRUCTURE, meanings_of
from sylvest.lidar.reading.cloud import Cloud
from sylvest.lidar.reading.lattice import COLUMNS, METRE, TRAITS, Box, Z
from sylvest.lidar.reading.noise import NOISE_MARGIN
from sylvest.lidar.reading.store import digest, load_arrays, save_arrays
from sylvest.lidar.terrain.delaunay import Triangulation
from sylvest.lidar.terrain.surface import at_points, local_slopes, lowest_in_squares

_SIDE = 256 * METRE
_BUFFER = 32 * METRE
_FINE = METRE // 2
_SEED = 16 * METRE
_DISTANCE = 1.4 * METRE
_ANGLE = math.radians(12)
_HIGHEST = 6 * METRE
_ROUNDS = 40
_WIDE = 6 * METRE
_SETTLED = 0.002
_WIDEST = 64 * METRE
_SLOPE = 8 * METRE
_PIT, _PIT_SQUARE = 2 * METRE, 4 * METRE

GROUND_MARGIN = _SIDE + _BUFFER
"""How far away an echo can be, and still decide whether another is ground."""


def classified_ground(cloud: Cloud, scratch: Path, box: Box) -> np.ndarray:
    """The ground points in a box. Squares of a fixed lattice are classified once each, with a buffer."""
    found = [np.empty((0, COLUMNS), np.int32)]
    for col, row in box.squares(_SIDE):
        square = Box.square(col, row, _SIDE)
        if not (pieces := cloud.pieces_in(square.grown(_BUFFER + NOISE_MARGIN * cloud.remove_noise))):
            continue
        corner = np.array(cloud.local(square).edges[:2], np.int32)
        path = scratch / f"{digest(square, pieces, cloud.remove_noise)}.ground"
        if not path.exists():
            ground = _classify_square(cloud, square)
            ground[:, :2] -= corner
            save_arrays(path, ground)
        (ground,) = load_arrays(path, 1)
        ground[:, :2] += corner
        found.append(ground[cloud.local(box).holds(ground)])
    return np.concatenate(found)


def _classify_square(cloud: Cloud, square: Box) -> np.ndarray:
    buffered = square.grown(_BUFFER)
    box = cloud.local(buffered)
    lowest = [np.empty((0, COLUMNS), np.int32)]
    for part in cloud.parts(buffered, GROUND):
        echoes = cloud.echoes(part, GROUND)[:, :COLUMNS]
        is_last = np.maximum(echoes[:, TRAITS] & 15, 1) >= (echoes[:, TRAITS] >> 4 & 15)
        lowest.append(_thinned(echoes[is_last & (meanings_of(echoes) != STRUCTURE)], box, _FINE))
    candidates = _thinned(np.concatenate(lowest), box, _FINE)
    ground = densify(candidates, box) if len(candidates) else candidates
    return ground[cloud.local(square).holds(ground)]


def _thinned(points: np.ndarray, box: Box, side: int) -> np.ndarray:
    lowest = lowest_in_squares(points, box, side)
    return points[lowest[lowest >= 0]]


def densify(candidates: np.ndarray, box: Box) -> np.ndarray:
    """The ground among echoes that each are the lowest of a small square. Their order breaks ties."""
    candidates = _without_pits(candidates, box)
    is_ground = np.zeros(len(candidates), bool)
    seeds = lowest_in_squares(candidates, box, _SEED)
    is_ground[seeds[seeds >= 0]] = True
    for _ in range(_ROUNDS):
        rest = np.flatnonzero(~is_ground)
        accepted = _next_ground(candidates[is_ground], candidates[rest], box)
        is_ground[rest[accepted]] = True
        if len(accepted) <= _SETTLED * is_ground.sum():
            break
    return candidates[is_ground]


def _without_pits(candidates: np.ndarray, box: Box) -> np.ndarray:
    """An echo far below all others within about 10 m is noise, and would become a seed."""
    lowest = lowest_in_squares(candidates, box, _PIT_SQUARE)
    z = np.pad(np.where(lowest >= 0, candidates[lowest, Z], np.inf), 2, constant_values=np.inf)
    around = sliding_window_view(z, (5, 5)).reshape(*lowest.shape, 25)
    others = at_points(np.delete(around, 12, axis=2).min(axis=2), candidates, box, _PIT_SQUARE)
    return candidates[(candidates[:, Z] > others - _PIT) | np.isinf(others)]


def _next_ground(ground: np.ndarray, echoes: np.ndarray, box: Box) -> np.ndarray:
    """The numbers of the echoes that one round adds."""
    mesh = Triangulation(ground, box)
    z, triangles = mesh.interpolate(echoes, _WIDEST)
    near = np.flatnonzero(~(echoes[:, Z] - z > _HIGHEST))
    echoes, triangles, outside = echoes[near], triangles[near], np.isnan(z[near])
    corners = mesh.corners(triangles) - echoes[:, None, :3]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    above, fits = _judged(corners, normals)
    fits &= ~outside
    # A triangle that spans a ridge passes under it, and beyond the hull there is none. There an echo is also
    # judged by the local slope through the nearest ground point.
    again = np.flatnonzero(~fits & (outside | (np.abs(corners[:, :, :2]).max(axis=(1, 2)) > _WIDE)))
    if len(again):
        nearest = mesh.nearest(echoes[again], triangles[again])
        slopes = local_slopes(nearest, ground, lowest_in_squares(ground, box, _SLOPE), box, _SLOPE)
        upward = np.column_stack([-slopes, np.ones(len(again))])
        above[again], fits[again] = _judged((nearest - echoes[again, :3])[:, None].astype(float), upward)
    fit = np.flatnonzero(fits)
    fit = fit[np.lexsort((above[fit], triangles[fit]))]
    return near[fit[np.unique(triangles[fit], return_index=True)[1]]]


def _judged(corners: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far each echo is above its plane, whose corners count from the echo, and whether it is ground."""
    above = -(normals * corners[:, 0]).sum(axis=1) / np.sqrt((normals**2).sum(axis=1))
    closest = np.sqrt((corners**2).sum(axis=2).min(axis=1))
    return above, above < np.minimum(closest * math.sin(_ANGLE), _DISTANCE)
