"""The order of reading, which decides how many points wait on disk."""

from collections.abc import Mapping

import numpy as np

from sylvest.lidar.reading.lattice import BLOCK
from sylvest.lidar.reading.pieces import Piece

WAITING_POINTS = 500_000_000
"""About so many wait on disk at most, at 20 bytes each."""

_NARROWEST = 8  # pieces across a lane


def long_axis(boxes: np.ndarray) -> int:
    width, height = boxes[:, 2:].max(axis=0) - boxes[:, :2].min(axis=0)
    return int(height >= width)


def in_rows(boxes: np.ndarray, along: int) -> np.ndarray:
    """The numbers of the tiles, row after row `along` an axis."""
    side = max(int(np.median(boxes[:, 2 + along] - boxes[:, along])), 1)
    centres = (boxes[:, :2] + boxes[:, 2:]) // 2
    return np.lexsort((centres[:, 1 - along], (centres[:, along] - boxes[:, along].min()) // side))


def lanes(pieces: Mapping[Piece, np.ndarray], along: int, margin: int) -> dict[Piece, int]:
    """The lane of each piece. Where a row across the whole area is too many points, it is swept lane by lane.

    The pieces on the edge of a lane are read again for the next.
    """
    points = sum(piece.count for piece in pieces)
    if points <= WAITING_POINTS:
        return dict.fromkeys(pieces, 0)
    hulls = np.array([[*boxes[:, :2].min(axis=0), *boxes[:, 2:].max(axis=0)] for boxes in pieces.values()])
    _, files = np.unique([piece.rank for piece in pieces], return_inverse=True)
    low, high = np.full((2, files.max() + 1, 2), [[[np.inf]], [[-np.inf]]])
    np.minimum.at(low, files, hulls[:, :2])
    np.maximum.at(high, files, hulls[:, 2:])
    density = points / np.prod(high - low, axis=1).sum()
    sides = np.median(hulls[:, 2:] - hulls[:, :2], axis=0)
    depth = 2 * sides[along] + BLOCK + 2 * margin
    width = max(WAITING_POINTS / (density * depth), _NARROWEST * sides[1 - along])
    centres = (hulls[:, 1 - along] + hulls[:, 3 - along]) / 2
    return dict(zip(pieces, ((centres - centres.min()) // width).astype(int).tolist(), strict=True))
