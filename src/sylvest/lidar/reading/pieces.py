"""Pieces of files: each is decompressed once, and its points wait on disk, sorted by place."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import astuple, dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from pyproj import CRS

from sylvest.errors import InputError
from sylvest.io.crs import crs_name, same_crs, transformer
from sylvest.io.las.ept import EptCloud
from sylvest.io.las.header import PointFile
from sylvest.io.las.records import (
    GPS_TIME,
    PLACE_AND_CLASS,
    check_intact,
    fields_with,
    read_records,
    sample_times,
    stored_xyz,
    within_header,
)
from sylvest.io.remote.address import Location, identity_of
from sylvest.lidar.reading.classes import BARE_EARTH, ECHO, MEANING, DropClasses, class_meanings, class_uses
from sylvest.lidar.reading.lattice import (
    ANGLE,
    BIN,
    COLUMNS,
    DEGREE,
    METRE,
    PULSE,
    TRAITS,
    X,
    Y,
    Z,
    inline,
    kernel,
)
from sylvest.lidar.reading.squares import Contents, gps_day, on_one_day, summarise
from sylvest.lidar.reading.store import appearing, digest, load_arrays, save_arrays

# The columns of a piece's index, after each bin's west, south, east and north.
USE, START, END = 4, 5, 6

_CHUNKS_TO_SAMPLE = 8
_BIN_BITS = 23
_EDGE = BIN << _BIN_BITS - 1  # 134,000 km
_FLAT, _LOW, _TREE, _NO_TREE, _OFF_EARTH = range(5)  # levels of z


@dataclass(frozen=True)
class Census:
    """Counts of points that tell what z is, and what is odd about a file. They add."""

    echoes: int = 0
    low_echoes: int = 0  # z within 2 m of 0
    no_tree_echoes: int = 0  # z below -5 m or above 120 m
    odd_returns: int = 0
    ground: int = 0  # classed as bare earth
    flat_ground: int = 0  # z within 0.3 m of 0
    low_ground: int = 0  # z within 2 m of 0
    off_earth: int = 0
    outside_header: int = 0

    def __add__(self, other: Census) -> Census:
        return Census(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))


@dataclass(frozen=True, eq=False)
class Piece:
    """Some chunks of a file.

    `rank` numbers the files, and `uses` says whether it gives echoes, ground or both. `fields` has "intensity"
    or "scan_angle" if the run needs it. The points of a piece that `is_lean` get no intensity and no pulse.
    """

    file: PointFile
    chunks: np.ndarray
    crs: CRS
    drop_classes: DropClasses
    rank: int
    uses: int
    folder: Path
    fields: tuple[str, ...] = ()
    is_lean: bool = False

    @cached_property
    def key(self) -> str:
        file = self.file
        described = (
            identity_of(file.path),
            file.stamp,
            file.count,
            file.scales,
            file.offsets,
            str(file.crs),
            file.z_unit,
            self.is_lean,
        )
        return digest(
            described, self.chunks.tobytes(), str(self.crs), self.drop_classes, self.uses, *self.fields
        )

    @property
    def columns(self) -> int:
        return COLUMNS + ("scan_angle" in self.fields)

    @property
    def count(self) -> int:
        return int(self.chunks[:, 2].sum())

    @property
    def points_path(self) -> Path:
        return self.folder / f"{self.key}.points"

    @property
    def index_path(self) -> Path:
        """Outlives the points, so that a later run knows what lies where without reading."""
        return self.folder / f"{self.key}.index"

    def census(self) -> Census:
        return Census(*load_arrays(self.index_path, 1)[0].tolist())

    def index(self) -> np.ndarray:
        return load_arrays(self.index_path, 2)[1]

    def classes(self) -> np.ndarray:
        """The points that are not withheld, by class."""
        return load_arrays(self.index_path, 3)[2]

    def contents(self) -> Contents:
        return Contents(*load_arrays(self.index_path, 6)[3:])


def census_by_file(pieces: Iterable[Piece], uses: int) -> dict[Location, Census]:
    """Of the pieces that have been read, and that have one of these uses."""
    files: dict[Location, Census] = defaultdict(Census)
    for piece in pieces:
        if piece.uses & uses and piece.index_path.exists():
            files[piece.file.path] += piece.census()
    return dict(sorted(files.items()))


def unpack(piece: Piece, threads: int | None, *, keep_points: bool = True) -> None:
    """Decompress a piece, and write its points and their index."""
    file = piece.file
    records = read_records(file, piece.chunks, threads=threads, fields=_fields_to_decode(piece))
    scales, offsets = np.array(file.scales), np.array(file.offsets)
    moved = not same_crs(file.crs, piece.crs)
    if moved:
        xyz = stored_xyz(records)
        extremes = np.array([xyz.min(axis=0), xyz.max(axis=0)])
        scales[:2], offsets[:2] = _reproject(piece, xyz)
    units = np.array([METRE, METRE, METRE * (file.z_unit or 1)])
    points, days, index, counts, seen, classes = _sort(records, piece, scales * units, offsets * units)
    if not within_header(file, *(extremes if moved else seen)):
        check_intact(file, piece.chunks)
        level = np.array([(np.mean(file.z_range) - file.offsets[2]) / file.scales[2]] * 2)
        counts[-1] = not within_header(file, *np.column_stack([(extremes if moved else seen)[:, :2], level]))
    if keep_points:
        with appearing(piece.points_path) as stream:
            stream.write(points.data)
    contents = summarise(points, days, index[:, [0, 1, USE, START, END]])
    save_arrays(piece.index_path, counts, index, classes, *contents)


def _fields_to_decode(piece: Piece) -> int:
    """A field that is skipped repeats the value of its chunk's first point, which serves for one day's date."""
    if not piece.is_lean:
        return fields_with(piece.fields)
    # The nodes of an EPT are files, and no chunks of one.
    can_sample = len(piece.chunks) >= _CHUNKS_TO_SAMPLE and not isinstance(piece.file, EptCloud)
    is_one_day = can_sample and on_one_day(sample_times(piece.file, piece.chunks))
    return PLACE_AND_CLASS if is_one_day else PLACE_AND_CLASS | GPS_TIME


def _reproject(piece: Piece, xyz: np.ndarray) -> tuple[float, np.ndarray]:
    """Overwrite the stored x and y with those of the working CRS, and give their new scale and offsets."""
    file = piece.file
    stored = (xyz[:, axis] * file.scales[axis] + file.offsets[axis] for axis in (X, Y))
    xy = np.rint(np.array(transformer(file.crs, piece.crs).transform(*stored)) * METRE)
    if not np.isfinite(xy).all():
        check_intact(file, piece.chunks)
        raise InputError(
            f"{file.path}: some points cannot be converted to {crs_name(piece.crs)}. Check its CRS."
        )
    corner = xy.min(axis=1)
    step = (xy.max(axis=1) - corner).max() // 2**31 + 1
    xyz[:, :2] = np.rint((xy.T - corner) / step)
    return step / METRE, corner / METRE


def _sort(
    records: np.ndarray, piece: Piece, scales: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, ...]:
    count, size = records.shape
    point_format = piece.file.point_format
    layout = (size, int(point_format >= 6), 22 if point_format >= 6 else 0 if point_format in (0, 2) else 20)
    uses = class_uses(point_format, piece.drop_classes)
    meanings = class_meanings(point_format, piece.drop_classes)
    raw, bins = records.reshape(-1), np.empty(count, np.int32)
    keys, sizes = np.empty(count, np.int64), np.empty(count, np.int64)
    slots = np.zeros(2 << count.bit_length(), np.int32)
    tally = np.zeros((uses.size, _OFF_EARTH + 1, 2), np.int64)
    found, *seen = _find_bins(raw, layout, scales, offsets, uses.ravel(), slots, bins, keys, sizes, tally)
    keys, sizes = keys[:found], sizes[:found]
    order = np.argsort(keys)
    starts = np.empty(found, np.int64)
    starts[order] = np.cumsum(sizes[order]) - sizes[order]
    row, col = ((keys >> shift) % (1 << _BIN_BITS) - (1 << _BIN_BITS - 1) for shift in (_BIN_BITS + 2, 2))
    index = np.column_stack(
        [col * BIN, row * BIN, (col + 1) * BIN, (row + 1) * BIN, keys & 3, starts, starts + sizes]
    )
    points = np.empty((sizes.sum(), piece.columns), np.int32)
    days = np.zeros(len(points), np.int16)
    _fill_bins(raw, layout, scales, offsets, bins, starts, meanings, points, days, 0 if piece.is_lean else -1)
    counts = np.array(astuple(_census(tally, uses.ravel(), meanings.ravel())))
    return points, days, index[order], counts, np.reshape(seen, (2, 3)), tally[:256].sum(axis=(1, 2))


def _census(tally: np.ndarray, uses: np.ndarray, meanings: np.ndarray) -> Census:
    """`tally` counts points by the withheld flag and class, by the level of z, and by whether the return is odd."""
    echoes = tally[uses & ECHO > 0, :_OFF_EARTH].sum(axis=0)
    ground = tally[(uses > 0) & (meanings == BARE_EARTH), :_OFF_EARTH].sum(axis=0)
    return Census(
        echoes=echoes.sum(),
        low_echoes=echoes[: _LOW + 1].sum(),
        no_tree_echoes=echoes[_NO_TREE].sum(),
        odd_returns=echoes[:, 1].sum(),
        ground=ground.sum(),
        flat_ground=ground[_FLAT].sum(),
        low_ground=ground[: _LOW + 1].sum(),
        off_earth=tally[uses > 0, _OFF_EARTH].sum(),
    )


@inline
def _int32(raw: np.ndarray, at: int) -> int:
    low = raw[np.uint64(at)] | np.uint64(raw[np.uint64(at + 1)]) << 8
    return np.int32(low | np.uint64(raw[np.uint64(at + 2)]) << 16 | np.uint64(raw[np.uint64(at + 3)]) << 24)  # type: ignore[return-value]


@inline
def _traits(raw: np.ndarray, at: int, wide: int) -> tuple[int, int, int, int]:
    """The return number, number of returns, class and withheld flag. Formats from 6 on are `wide`."""
    word = np.int64(_int32(raw, at + 14))
    if wide:
        return word & 15, word >> 4 & 15, word >> 16 & 255, word >> 10 & 1  # type: ignore[return-value]
    return word & 7, word >> 3 & 7, word >> 8 & 31, word >> 15 & 1  # type: ignore[return-value]


@kernel
def _find_bins(
    raw: np.ndarray, layout: tuple[int, int, int], scales: np.ndarray, offsets: np.ndarray, uses: np.ndarray,
    slots: np.ndarray, bins: np.ndarray, keys: np.ndarray, sizes: np.ndarray, tally: np.ndarray,
) -> tuple[int, ...]:  # fmt: skip
    """Number each point's bin and use, through the hash table `slots`, and count it in `tally`.

    Gives the number of bins, and the least and the most of the stored x, y and z.
    """
    size, wide, _ = layout
    x_scale, y_scale, z_scale, x_offset, y_offset, z_offset = (
        scales[X], scales[Y], scales[Z], offsets[X], offsets[Y], offsets[Z]
    )  # fmt: skip
    found, mask = 0, len(slots) - 1
    west = south = bottom = 2**31
    east = north = top = -(2**31)
    for i in range(len(bins)):
        at = i * size
        sx, sy, sz = _int32(raw, at), _int32(raw, at + 4), _int32(raw, at + 8)
        west, south, bottom = min(west, sx), min(south, sy), min(bottom, sz)
        east, north, top = max(east, sx), max(north, sy), max(top, sz)
        x, y = np.floor(sx * x_scale + x_offset + 0.5), np.floor(sy * y_scale + y_offset + 0.5)
        z = sz * z_scale + z_offset
        number, returns, kind, withheld = _traits(raw, at, wide)
        sort = np.uint64(withheld << 8 | kind)
        level = (abs(z) >= 0.3 * METRE) + (abs(z) >= 2 * METRE) + ((z < -5 * METRE) | (z > 120 * METRE))
        if not ((abs(x) < _EDGE) & (abs(y) < _EDGE) & (abs(z) < 2**31 - 1)):
            level = _OFF_EARTH
        tally[sort, np.uint64(level), np.uint64((number == 0) | (number > returns))] += 1
        use, place = np.int64(uses[sort]), -1
        if use and level != _OFF_EARTH:
            col, row = (np.int64(np.uint64(int(x) + _EDGE) // np.uint64(BIN)),
                        np.int64(np.uint64(int(y) + _EDGE) // np.uint64(BIN)))  # fmt: skip
            key, slot = (row << _BIN_BITS | col) << 2 | use, (row * 40_503 + col * 4 + use) & mask
            place = slots[np.uint64(slot)] - 1
            while place >= 0 and keys[np.uint64(place)] != key:
                slot = (slot + 7919) & mask
                place = slots[slot] - 1
            if place < 0:
                keys[found], sizes[found], slots[slot] = key, 0, found + 1
                place, found = found, found + 1
            sizes[np.uint64(place)] += 1
        bins[i] = place
    return found, west, south, bottom, east, north, top


@kernel
def _fill_bins(
    raw: np.ndarray, layout: tuple[int, int, int], scales: np.ndarray, offsets: np.ndarray,
    bins: np.ndarray, free: np.ndarray, meanings: np.ndarray, points: np.ndarray, days: np.ndarray, mask: int,
) -> None:  # fmt: skip
    """Write each point in its bin. x and y keep their low 32 bits, which suffice beside a near origin.

    `mask` has the bits to keep of the intensity and the pulse.
    """
    size, wide, time_at = layout
    for i in range(len(bins)):
        if bins[i] < 0:
            continue
        at, to = i * size, np.uint64(free[bins[i]])
        free[bins[i]] += 1
        for axis in (X, Y, Z):
            points[to, axis] = int(np.floor(_int32(raw, at + 4 * axis) * scales[axis] + offsets[axis] + 0.5))
        number, returns, kind, withheld = _traits(raw, at, wide)
        points[to, TRAITS] = number | returns << 4 | kind << 8 | (_int32(raw, at + 12) & mask) << 16
        pulse = _int32(raw, at + time_at) ^ _int32(raw, at + time_at + 4) if time_at else 0
        points[to, PULSE] = (pulse & mask) << 2 | meanings[withheld, kind] & MEANING
        if points.shape[1] > ANGLE:  # steps of 0.006° in the wide formats, and whole degrees in the others
            word = np.int64(_int32(raw, at + 16))
            points[to, ANGLE] = abs(word >> 16) * 6 if wide else abs(word << 56 >> 56) * DEGREE
        if time_at:  # the upper half of the time gives it to a few minutes
            days[to] = gps_day(np.int64(np.int64(_int32(raw, at + time_at + 4)) << 32).view(np.float64))
