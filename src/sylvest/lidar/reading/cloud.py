"""The points of any box, gathered from the pieces on disk as if they were one file."""

from collections.abc import Iterator, Sequence

import numpy as np

from sylvest.errors import InputError, listed
from sylvest.lidar.reading.catalog import boxes_in
from sylvest.lidar.reading.classes import BARE_EARTH, ECHO, GROUND, MEANING, meanings_of
from sylvest.lidar.reading.lattice import ANGLE, BIN, METRE, PULSE, TRAITS, Box, X, Y, Z, inline, kernel
from sylvest.lidar.reading.noise import NOISE_MARGIN, without_noise
from sylvest.lidar.reading.pieces import END, START, USE, Piece
from sylvest.lidar.reading.store import spoilt
from sylvest.lidar.reading.thinning import Thinning

_PART_POINTS = 1_200_000
_WIDEST_PART = 1000 * METRE  # the triangulation's exact arithmetic needs this
_RENORMALISED = METRE
_PIECE, _RANK, _ROLE = 7, 8, 9  # columns that the joined index adds


class Cloud:
    """Boxes are in the CRS's units.

    Points come back counted from `origin`, which lies on a block's corner.
    """

    def __init__(
        self,
        pieces: Sequence[Piece],
        origin: tuple[int, int],
        *,
        remove_noise: bool,
        thinning: Thinning | None = None,
    ) -> None:
        self._thinning = thinning
        self.pieces, self.origin, self.remove_noise = pieces, origin, remove_noise
        self.duplicates, self._columns = 0, pieces[0].columns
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
        """Each echo once. With the role GROUND, they are the echoes of the files that give the ground.

        Those are never thinned, as the terrain should be the best that there is.
        """
        if self._thinning is None or role != ECHO:
            return self._clean(box, role)
        around = box.grown(self._thinning.margin)
        points = self._clean(around, role)
        if (kept := self._thinning.kept(points, self.origin)) is None:
            near = (self.pieces[number] for number in np.unique(self._select(around, ECHO, ECHO)[:, _PIECE]))
            raise InputError(
                f"{listed(dict.fromkeys(each.file.path.name for each in near))}: `thin_to` keeps whole pulses, but "
                "some points here have no GPS time that tells their pulses apart. Get files with GPS times, or "
                "leave `thin_to` out."
            )
        return points[kept & self.local(box).holds(points)]

    def _clean(self, box: Box, role: int) -> np.ndarray:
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

    def without_intensity(self, box: Box) -> list[Piece]:
        """The pieces with echoes there, all of whose many points have intensity 0."""
        blank = []
        for number in np.unique(self._select(box, ECHO, ECHO)[:, _PIECE]):
            traits = self._open(number)[:, TRAITS]
            if len(traits) >= 100 and not (traits[:100] >> 16).any() and not (traits >> 16).any():
                blank.append(self.pieces[number])
        return blank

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
        ranks = np.unique(rest[:, _RANK]).tolist()
        points, ends = self._gather(box, [own, *(rest[rest[:, _RANK] == rank] for rank in ranks)])
        if len(ends) < 3:
            return points
        slots = np.zeros(2 << int(ends[-1] - ends[0]).bit_length(), np.int32)
        centres = np.array([self._centre(rank) for rank in ranks])
        kept = _drop_repeats(points, ends, centres, slots, *np.empty((2, len(points)), np.int32))
        if role == ECHO:
            self.duplicates += len(points) - kept
        return points[:kept]

    def _centre(self, rank: int) -> np.ndarray:
        piece = next(piece for piece in self.pieces if piece.rank == rank)
        corners = boxes_in(piece.crs, piece.file, np.array([piece.file.bounds])).reshape(2, 2)
        return corners.mean(axis=0) * METRE - self.origin

    def _gather(self, box: Box, groups: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The points of groups of bins that lie in the box, and where each group ends."""
        points = np.empty(
            (sum(int((bins[:, END] - bins[:, START]).sum()) for bins in groups), self._columns), np.int32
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
            return np.asarray(
                np.memmap(str(path), np.int32, "r", shape=(self._lengths[number], self._columns))
            )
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
            if points.shape[1] > ANGLE:
                points[to, ANGLE] = source[i, ANGLE]
            filled += int((x >= west) & (x < east) & (y >= south) & (y < north))
    return filled


@inline
def _same_echo(points: np.ndarray, i: int, j: int) -> bool:
    """All but the class and z, since tiles with buffers are often classified and normalised one by one.

    Without a GPS time, two echoes may agree in the rest by chance, so z must be close too.
    """
    differ = (points[i, X] ^ points[j, X]) | (points[i, Y] ^ points[j, Y])
    pulse = points[i, PULSE] & ~MEANING
    differ |= pulse ^ points[j, PULSE] & ~MEANING | (points[i, TRAITS] ^ points[j, TRAITS]) & ~0xFF00
    return not differ and (pulse != 0 or abs(points[i, Z] - points[j, Z]) <= _RENORMALISED)


@inline
def _is_better(points: np.ndarray, i: int, j: int, centre: np.ndarray, other: np.ndarray) -> bool:
    """The copy nearer the centre of its file, as a buffer's terrain is the poorer. Names must not decide."""
    own = (points[i, X] - centre[X]) ** 2 + (points[i, Y] - centre[Y]) ** 2
    rival = (points[j, X] - other[X]) ** 2 + (points[j, Y] - other[Y]) ** 2
    return (own, points[i, Z], points[i, TRAITS]) < (rival, points[j, Z], points[j, TRAITS])


@kernel
def _drop_repeats(
    points: np.ndarray, ends: np.ndarray, centres: np.ndarray, slots: np.ndarray, sources: np.ndarray,
    last_seen: np.ndarray,
) -> int:  # fmt: skip
    """Keep one copy of the echoes that several files have. Twins inside one file are the sensor's, and stay.

    For each echo that is kept, `sources` has the file that gave it and `last_seen` the last that had it.
    """
    kept, mask = ends[0], len(slots) - 1
    for file in range(1, len(ends)):
        for i in range(ends[file - 1], ends[file]):
            pulse = points[i, PULSE] & ~MEANING
            mixed = np.uint64(points[i, X] * 73_856_093 + points[i, Y] * 19_349_663 + pulse * 83_492_791)
            slot = np.int64(mixed * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(34)) & mask
            match, least = -1, 2**33
            while slots[slot]:
                j = slots[slot] - 1
                apart = abs(points[i, Z] - points[j, Z])
                if last_seen[j] != file and apart < least and _same_echo(points, i, j):
                    match, least = j, apart
                slot = (slot + 1) & mask
            to = kept if match < 0 else match
            if match < 0 or _is_better(points, i, to, centres[file - 1], centres[sources[to] - 1]):
                for column in range(points.shape[1]):
                    points[to, column] = points[i, column]
                sources[to] = file
            last_seen[to] = file
            if match < 0:
                kept += 1
                slots[slot] = kept
    return kept
