"""An airborne laser scanner for synthetic landscapes."""

import datetime
from pathlib import Path

import laspy
import numpy as np
import shapely
from numpy.typing import NDArray

from sylvest.simulation.demo.landscape import Landscape, Trees

PULSES_PER_M2 = 0.5

_UNCLASSIFIED, _GROUND = 1, 2
_GPS_EPOCH, _PULSES_A_SECOND = datetime.date(1980, 1, 6), 1e4


def scan_swath(
    landscape: Landscape,
    trees: Trees,
    swath: shapely.Geometry,
    path: Path,
    rng: np.random.Generator,
    density: float = PULSES_PER_M2,
    day: datetime.date | None = None,
) -> None:
    """Write the echoes from a polygon as LAZ: elevations, one or two echoes a pulse, ground classified."""
    x, y = _pulses(swath, rng, density)
    top = _canopy(landscape, trees, x, y)
    in_crown = (top > 0) & (rng.random(len(x)) < 0.88)
    first = in_crown * np.maximum(top - rng.exponential(0.5, len(x)), 0.3)
    echoes = 1 + (in_crown & (first > 3) & (rng.random(len(x)) < 0.6))
    last = first * rng.uniform(0.3, 0.8, len(x)) * (rng.random(len(x)) < 0.35)

    pulse = np.repeat(np.arange(len(x)), echoes)
    is_second = np.diff(pulse, prepend=-1) == 0
    height = np.where(is_second, last[pulse], first[pulse])
    cloud = laspy.LasData(_header(landscape))
    cloud.x, cloud.y = x[pulse], y[pulse]
    cloud.z = landscape.ground(x, y)[pulse] + height + rng.normal(0, 0.04, len(pulse))
    cloud.return_number = 1 + is_second
    cloud.number_of_returns = echoes[pulse]
    cloud.classification = np.where(height > 0, _UNCLASSIFIED, _GROUND)
    if day:
        cloud.header.global_encoding.gps_time_type = laspy.header.GpsTimeType.STANDARD
        cloud.gps_time = ((day - _GPS_EPOCH).days + 0.5) * 86_400 - 1e9 + pulse / _PULSES_A_SECOND
    else:  # seconds of the week, which give no date
        cloud.gps_time = 86_400 + pulse / _PULSES_A_SECOND
    cloud.write(path)


def _header(landscape: Landscape) -> laspy.LasHeader:
    header = laspy.LasHeader(version="1.4", point_format=6)
    header.scales = np.full(3, 0.01)
    header.offsets = np.array([landscape.transform.c, landscape.transform.f, 0.0])
    header.add_crs(landscape.crs)
    header.creation_date = datetime.date(2020, 7, 1)  # so that one seed gives the same bytes on any day
    return header


def _pulses(swath: shapely.Geometry, rng: np.random.Generator, density: float) -> tuple[NDArray, NDArray]:
    """Jittered scan lines across the swath, in the order flown."""
    corner, *others = shapely.get_coordinates(shapely.oriented_envelope(swath))[[0, 1, 3]]
    across, along = sorted((other - corner for other in others), key=np.linalg.norm)
    lines, shots = (int(np.linalg.norm(side) * density**0.5) + 1 for side in (along, across))
    forward = ((np.arange(lines)[:, None] + rng.random((lines, shots))) / lines).ravel()
    sideways = ((np.arange(shots) + rng.random((lines, shots))) / shots).ravel()
    x, y = (corner[axis] + forward * along[axis] + sideways * across[axis] for axis in (0, 1))
    inside = shapely.contains_xy(swath, x, y)
    return x[inside], y[inside]


def _canopy(landscape: Landscape, trees: Trees, x: NDArray, y: NDArray) -> NDArray[np.float64]:
    """The height of the highest crown over each point, or 0. Crowns are paraboloids, half the tree deep."""
    slots, top = landscape.slots(x, y), np.zeros(len(x))
    for step in landscape.neighbours(1):
        near = slots + step
        found = Trees(trees.height.take(near), trees.diameter.take(near))
        squared = (landscape.x.take(near) - x) ** 2 + (landscape.y.take(near) - y) ** 2
        outward = squared / np.maximum(found.crown_radius, 0.01) ** 2
        np.maximum(top, (outward < 1) * found.height * (1 - 0.5 * outward), out=top)
    return top
