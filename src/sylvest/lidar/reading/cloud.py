"""The points of any box, gathered from the pieces on disk as if they were one file."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from sylvest.lidar.reading.classes import BARE_EARTH, ECHO, GROUND, MEANING, meanings_of
from sylvest.lidar.reading.lattice import BIN, COLUMNS, METRE, PULSE, TRAITS, Box, X, Y, Z, inline, kernel
from sylvest.lidar.reading.noise import NOISE_MARGIN, without_noise
from sylvest.lidar.reading.pieces import END, START, USE, Piece
from sylvest.lidar.reading.store import spoilt

_PART_POINTS = 1_200_000
_WIDEST_PART = 1000 * METRE  # the triangulation's exact arithmetic needs this
_PIECE, _RANK, _ROLE = 7, 8, 9  # columns that the joined index adds


class Cloud:
    """Boxes are in the CRS's units.

    Points come back counted from `origin`, which lies on a block's corner.
    """

    def __init__(self, pieces: Sequence[Piece], origin: tuple[int, int], *, remove_noise: bool) -> None:
        self.pieces, self.origin, self.remove_noise = pieces, origin, remove_noise
        self.duplicates = 0
        indexes = [piece.index() for piece in pieces]
        labels = [(number, piece.rank, piece.uses) for number, piece in enumerate(pieces)]
        self._lengths = [int(index[:, END].max(initial=0)) for index in indexes]
        self._bins = np.hstack(
            [np.vstack(indexes), np.repeat(labels, [len(each) for each in indexes], axis=0)]
        )

    def local(self, box: Box) -> Box:
        return box.moved(-self.origin[0], -self.origin[1])

    def pieces_in(self, box: Box) -> list[str]:
        """The keys of the pieces that give the ground there."""
        numbers = np.unique(self._select(box, ECHO, GROUND)[:, _PIECE])
        return [self.pieces[number].key for number in numbers]

    def parts(self, box: Box, role: int = ECHO) -> Iterator[Box]:
        """The box in parts whose echoes fit in memory. Those without any are left out."""
        bins = self._select(box, ECHO, role)
        if not len(bins):
            return
        side = max(box.east - box.west, box.north - box.south)
        if side > _WIDEST_PART or (side > BIN and (bins[:, END] - bins[:, START]).sum() > _PART_POINTS):
            for half in box.halves():
                yield from self.parts(half, role)
        else:
            yield box

    def echoes(self, box: Box, role: int = ECHO) -> np.ndarray:
        """Each echo once. With the role GROUND, they are the echoes of the files that give the ground."""
        if not self.remove_noise:
            return self._distinct(box, role)
        points = without_noise(self._distinct(box.grown(NOISE_MARGIN), role))
        return points[self.local(box).holds(points)]

    def ground(self, box: Box) -> np.ndarray:
        """Points of the ground classes, with any duplicates."""
        return self._gather(box, [self._select(box, GROUND, GROUND)])[0]

    def is_ground(self, echoes: np.ndarray) -> np.ndarray:
        """Which echoes are surely among the ground points."""
        return (meanings_of(echoes) == BARE_EARTH) & all(
            piece.uses & GROUND for piece in self.pieces if piece.uses & ECHO
        )

    def _select(self, box: Box, use: int, role: int) -> np.ndarray:
        bins = self._bins
        return bins[box.meets(bins) & (bins[:, USE] & use > 0) & (bins[:, _ROLE] & role > 0)]

    def _distinct(self, box: Box, role: int) -> np.ndarray:
        bins = self._select(box, ECHO, role)
        place = (bins[:, 0] // BIN << 32) + bins[:, 1] // BIN
        places, first, which = np.unique(place, return_index=True, return_inverse=True)
        shared = np.zeros(len(places), bool)
        shared[which[bins[:, _RANK] != bins[first, _RANK][which]]] = True
        own, rest = bins[~shared[which]], bins[shared[which]]
        points, ends = self._gather(
            box, [own, *(rest[rest[:, _RANK] == rank] for rank in np.unique(rest[:, _RANK]))]
        )
        if len(ends) < 3:
            return points
        slots = np.zeros(2 << int(ends[-1] - ends[0]).bit_length(), np.int32)
        kept = _drop_repeats(points, ends, slots)
        self.duplicates += len(points) - kept
        return points[:kept]

    def _gather(self, box: Box, groups: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The points of groups of bins that lie in the box, and where each group ends."""
        points = np.empty(
            (sum(int((bins[:, END] - bins[:, START]).sum()) for bins in groups), COLUMNS), np.int32
        )
        filled, ends = 0, []
        for bins in groups:
            for number in np.unique(bins[:, _PIECE]):
                runs = np.ascontiguousarray(bins[bins[:, _PIECE] == number, START : END + 1])
                filled = _copy(self._open(number), runs, self.origin, self.local(box).edges, points, filled)
            ends.append(filled)
        return points[:filled], np.array(ends, np.int64)

    def _open(self, number: int) -> np.ndarray:
        path = self.pieces[number].points_path
        try:
            return np.asarray(np.memmap(path, np.int32, "r", shape=(self._lengths[number], COLUMNS)))
        except ValueError:
            raise spoilt(path) from None


@kernel
def _copy(
    source: np.ndarray, runs: np.ndarray, origin: tuple[int, int], box: tuple[int, int, int, int],
    points: np.ndarray, filled: int,
) -> int:  # fmt: skip
    west, south, east, north = box
    for run in range(len(runs)):
        for at in range(runs[run, 0], runs[run, 1]):
            i, to = np.uint64(at), np.uint64(filled)
            x, y = np.int32(source[i, X] - origin[0]), np.int32(source[i, Y] - origin[1])
            points[to, X], points[to, Y], points[to, Z] = x, y, source[i, Z]
            points[to, TRAITS], points[to, PULSE] = source[i, TRAITS], source[i, PULSE]
            filled += int((x >= west) & (x < east) & (y >= south) & (y < north))
    return filled


@inline
def _same_echo(points: np.ndarray, i: int, j: int) -> bool:
    """All but the class, since tiles with buffers are often classified one by one."""
    differ = (points[i, X] ^ points[j, X]) | (points[i, Y] ^ points[j, Y]) | (points[i, Z] ^ points[j, Z])
    differ |= (points[i, PULSE] ^ points[j, PULSE]) & ~MEANING
    return not differ | (points[i, TRAITS] ^ points[j, TRAITS]) & ~0xFF00


@kernel
def _drop_repeats(points: np.ndarray, ends: np.ndarray, slots: np.ndarray) -> int:
    """Remove the echoes that an earlier file also has. Twins inside one file are the sensor's, and stay."""
    kept, mask = ends[0], len(slots) - 1
    for file in range(1, len(ends)):
        file_start = kept
        for i in range(ends[file - 1], ends[file]):
            mixed = np.uint64(
                points[i, X] * 73_856_093 + points[i, Y] * 19_349_663 + points[i, Z] * 83_492_791
            )
            slot = np.int64(mixed * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(34)) & mask
            while slots[slot] and not _same_echo(points, i, slots[slot] - 1):
                slot = (slot + 1) & mask
            if 0 < slots[slot] <= file_start:
                continue
            for column in range(COLUMNS):
                points[kept, column] = points[i, column]
            kept += 1
            slots[slot] = kept
    return kept
