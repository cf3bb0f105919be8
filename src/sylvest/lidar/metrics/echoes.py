"""Metrics of the user's own, as functions of the echoes of a cell or plot."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sylvest.errors import InputError
from sylvest.lidar.reading.lattice import METRE, NO_HEIGHT, TRAITS, X, Y, Z


@dataclass(frozen=True)
class Echoes:
    """What a `custom` metric is given: the echoes of one cell, plot or segment, lowest first.

    There are one or more, as read-only arrays.

    Attributes:
        x, y: Coordinates in the working CRS.
        height: Metres above the ground.
        intensity, classification, return_number, number_of_returns: As in the point file.
    """

    x: np.ndarray
    y: np.ndarray
    height: np.ndarray
    intensity: np.ndarray
    classification: np.ndarray
    return_number: np.ndarray
    number_of_returns: np.ndarray


def custom_metrics(
    functions: Mapping[str, Callable[[Echoes], float]],
    parts: Sequence[tuple[np.ndarray, np.ndarray]],
    origin: tuple[int, int],
) -> np.ndarray:
    """A row for each id in rising order, from parts that are each some echoes and their ids."""
    if not sum(len(ids) for _, ids in parts):
        return np.empty((0, len(functions)))
    points, ids = (np.concatenate(each) for each in zip(*parts, strict=True))
    order = np.lexsort((points[:, TRAITS], points[:, Y], points[:, X], points[:, Z], ids))
    rows = []
    for members in np.split(order, np.flatnonzero(np.diff(ids[order])) + 1):
        known = points[members[points[members, Z] != NO_HEIGHT]]
        echoes = _unpacked(known.astype(np.int64), origin)
        rows.append(
            [_number(name, each(echoes)) if len(known) else np.nan for name, each in functions.items()]
        )
    return np.array(rows)


def _unpacked(points: np.ndarray, origin: tuple[int, int]) -> Echoes:
    traits = points[:, TRAITS]
    lengths = ((points[:, X] + origin[0]) / METRE, (points[:, Y] + origin[1]) / METRE, points[:, Z] / METRE)
    columns = (*lengths, traits >> 16 & 0xFFFF, traits >> 8 & 255, traits & 15, traits >> 4 & 15)
    for column in columns:
        column.flags.writeable = False
    return Echoes(*columns)


def _number(name: str, value: object) -> float:
    if not isinstance(value, int | float | np.integer | np.floating | np.bool_):
        raise InputError(f"The metric {name!r} returned a {type(value).__name__}. It must return one number.")
    return float(value)
