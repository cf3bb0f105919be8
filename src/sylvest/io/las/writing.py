"""A copy of a LAS, LAZ or COPC file as LAZ, with other point records.

Its header and records are copied as bytes, since a library that parses them rewrites what it knows its own way.
"""

import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

import laspy
import lazrs
import numpy as np

from sylvest.io.las.header import PointFile, damaged, reading
from sylvest.io.las.records import stored_xyz

# Places in the header (LAS 1.4 R15, table 3).
_MINOR, _SIZES, _FORMAT, _LEGACY_COUNT, _Z_OFFSET, _BOUNDS = 25, 94, 104, 107, 171, 179
_WAVEFORMS, _EXTENDED, _COUNT = 227, 235, 247
_VLR, _EVLR = struct.Struct("<H16sHH32s"), struct.Struct("<H16sHQ32s")
_LASZIP = b"laszip encoded"
_OF_CHUNKS = (_LASZIP, b"copc")  # they describe the old chunks, and would be false of the new
_PORTION = 2**24


def write_laz(
    file: PointFile, records: Iterable[np.ndarray], path: Path, *, z_offset: float, parallel: bool = True
) -> None:
    """`records` are as many as the file's, and their z counts from `z_offset`."""
    extra_bytes = file.record_size - laspy.PointFormat(file.point_format).size
    laszip = lazrs.LazVlr.new_for_compression(file.point_format, extra_bytes)
    header, rest = _front(file, laszip.record_data())
    corners = []
    with path.open("wb") as out:
        out.write(header + rest)
        compressor = (lazrs.ParLasZipCompressor if parallel else lazrs.LasZipCompressor)(out, laszip)
        for batch in records:
            corners += [stored_xyz(batch).min(axis=0), stored_xyz(batch).max(axis=0)]
            compressor.compress_many(batch.reshape(-1))
        compressor.done()
        out.seek(0, 2)
        _copy_extended(file, header, out)
        xyz = np.array(corners) * file.scales + (*file.offsets[:2], z_offset)
        struct.pack_into("<d", header, _Z_OFFSET, z_offset)
        struct.pack_into("<6d", header, _BOUNDS, *np.column_stack([xyz.max(axis=0), xyz.min(axis=0)]).ravel())
        out.seek(0)
        out.write(header)


def _front(file: PointFile, laszip: bytes) -> tuple[bytearray, bytes]:
    """The new header, and all between it and the points."""
    with reading(file.path, file.stamp) as stream:
        front = stream.read(file.start)
        size, _, count = struct.unpack_from("<HII", front, _SIZES)
        header, records, place = bytearray(front[:size]), [], size
        for _ in range(count):
            _, user, _, length, _ = _VLR.unpack_from(front, place)
            if user.split(b"\0")[0] not in _OF_CHUNKS:
                records.append(front[place : place + _VLR.size + length])
            place += _VLR.size + length
    records.append(_VLR.pack(0, _LASZIP, 22204, len(laszip), b"") + laszip)
    rest = b"".join(records) + front[place:]
    struct.pack_into("<HII", header, _SIZES, size, size + len(rest), len(records))
    header[_FORMAT] = file.point_format | 128
    if header[_MINOR] >= 4:  # its two counts may have disagreed
        struct.pack_into("<Q", header, _COUNT, file.count)
        if any(header[_LEGACY_COUNT : _LEGACY_COUNT + 4]):
            struct.pack_into("<I", header, _LEGACY_COUNT, file.count)
    return header, rest


def _copy_extended(file: PointFile, header: bytearray, out: IO[bytes]) -> None:
    """The records after the points, with the header's pointers to them. Waveforms are one such."""
    minor = header[_MINOR] if len(header) >= _EXTENDED else 0
    (waveforms,) = struct.unpack_from("<Q", header, _WAVEFORMS) if minor >= 3 else (0,)
    place, count = struct.unpack_from("<QI", header, _EXTENDED) if minor >= 4 else (0, 0)
    moved, first = {}, out.tell()
    for _ in range(count):
        _, user, _, length, _ = _EVLR.unpack(b"".join(_portions(file, place, _EVLR.size)))
        if user.split(b"\0")[0] not in _OF_CHUNKS:
            moved[place] = out.tell()
            out.writelines(_portions(file, place, _EVLR.size + length))
        place += _EVLR.size + length
    if minor >= 4:
        struct.pack_into("<QI", header, _EXTENDED, first if moved else 0, len(moved))
    if file.start <= waveforms < file.stamp[0] and waveforms not in moved:
        moved[waveforms] = out.tell()
        out.writelines(_portions(file, waveforms, file.stamp[0] - waveforms))
    if minor >= 3:
        struct.pack_into("<Q", header, _WAVEFORMS, moved.get(waveforms, 0))


def _portions(file: PointFile, start: int, length: int) -> Iterator[bytes]:
    if not file.start <= start <= file.stamp[0] - length:
        raise damaged(file.path, "is truncated or corrupt (the records after its points are not whole)")
    with reading(file.path, file.stamp) as stream:
        stream.seek(start)
        for done in range(0, length, _PORTION):
            yield stream.read(min(_PORTION, length - done))
