"""What a LAS or LAZ file says of itself, checked against its size before any of it is believed."""

import math
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import IO, cast

import laspy
import lazrs
import numpy as np
from pyproj import CRS

from sylvest.errors import InputError, warn
from sylvest.io.crs import Bounds
from sylvest.io.las.crs import KEY_NUMBERS, KEY_TEXTS, KEYS, WKT, declared_crs
from sylvest.io.limits import POINTS
from sylvest.io.remote.address import Address, Location
from sylvest.io.remote.stream import RemoteFile, open_remote
from sylvest.io.remote.transfer import Stamp

_LAS_CHUNK = 50_000
_SHORTEST_HEADER, _VLR_HEADER, _EVLR_HEADER = 227, 54, 60
_LONGEST_WKT = 1_000_000
_LEGACY_COUNT = 107  # its place in a header
_CHUNK_SIZE = 12  # its place in the LASzip record
_ONE_STREAM = 1  # a kind of LASzip compressor
_LONGEST_CHUNK = 2**32 - 2


@dataclass(frozen=True)
class PointFile:
    """A header.

    `bounds` and `z_range` are in the file's own units, and `z_unit` is the metres in one of z.
    """

    path: Location
    count: int
    bounds: Bounds
    crs: CRS | None = field(repr=False)
    z_unit: float | None
    z_range: tuple[float, float]
    scales: tuple[float, ...]
    offsets: tuple[float, ...]
    point_format: int
    record_size: int
    start: int
    end: int
    laszip: bytes | None = field(repr=False)
    is_copc: bool
    stamp: Stamp

    @property
    def is_chunked(self) -> bool:
        """False for the first LASzip, whose files are one stream."""
        return self.laszip is None or self.laszip[0] != _ONE_STREAM


def damaged(path: Location, cause: str) -> InputError:
    return InputError(f"{path}: {cause}. Get a new copy of the file, or leave it out.")


@contextmanager
def reading(path: Location, stamp: Stamp | None = None) -> Iterator[IO[bytes]]:
    """The open file. Whatever the parsers make of bad bytes becomes a message that names it."""
    try:
        with open_remote(path, stamp) if isinstance(path, Address) else path.open("rb") as stream:
            yield cast(IO[bytes], stream)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path and the disk.") from None
    except BaseException as error:
        parser_errors = (
            laspy.LaspyException,
            lazrs.LazrsError,
            ValueError,
            LookupError,
            OverflowError,
            struct.error,
        )
        # A panic in Rust is no Exception, and its class cannot be imported.
        if isinstance(error, parser_errors) or type(error).__name__ == "PanicException":
            raise damaged(path, f"is corrupt or truncated ({str(error)[:120]})") from None
        raise


def read_header(path: Location) -> PointFile:
    with reading(path) as stream:
        stamp = _stamp(stream)
        head = stream.read(_SHORTEST_HEADER)
        _check_start(path, head, stamp[0])
        stream.seek(0)
        header = laspy.LasHeader.read_from(stream)
        records = _projection_records(header, stream, stamp[0])
        crs, z_unit = declared_crs(
            *(records.get(each, b"") for each in (WKT, KEYS, KEY_NUMBERS, KEY_TEXTS)),
            wkt_holds=header.global_encoding.wkt or header.point_format.id >= 6,
        )
        laszip = _laszip_record(header)
    (legacy_count,) = struct.unpack_from("<I", head, _LEGACY_COUNT)
    scales, offsets = tuple(header.scales.tolist()), tuple(header.offsets.tolist())
    if (header.point_count or legacy_count) and not all(
        0 < abs(s) < 1e6 and abs(o) < 1e12 for s, o in zip(scales, offsets, strict=True)
    ):
        raise damaged(path, f"its header has the impossible scales {scales} or offsets {offsets}")
    (west, south, low), (east, north, high) = header.mins.tolist(), header.maxs.tolist()
    start = header.offset_to_point_data
    after = (
        header.start_of_waveform_data_packet_record,
        header.start_of_first_evlr * bool(header.number_of_evlrs),
    )
    file = PointFile(
        path=path,
        count=header.point_count,
        bounds=(west, south, east, north),
        crs=crs,
        z_unit=z_unit,
        z_range=(low, high),
        scales=scales,
        offsets=offsets,
        point_format=header.point_format.id,
        record_size=header.point_format.size,
        start=start,
        end=min([stamp[0], *(place for place in after if place >= start)]),
        laszip=laszip,
        is_copc=any(vlr.user_id == "copc" for vlr in header.vlrs) and laszip is not None,
        stamp=stamp,
    )
    if legacy_count not in (0, file.count):
        file = _with_either_count(file, legacy_count)
    POINTS.check(file.count, str(path))
    return file


def _stamp(stream: IO[bytes]) -> Stamp:
    if isinstance(stream, RemoteFile):
        return stream.stamp
    status = os.fstat(stream.fileno())
    return status.st_size, status.st_mtime_ns


def _with_either_count(file: PointFile, legacy_count: int) -> PointFile:
    """LAS 1.4 counts its points twice. Where the two differ the legacy count holds, if the file bears it out."""
    chosen = replace(file, count=legacy_count)
    if not file.count:
        return chosen
    if not _holds_its_count(chosen):
        chosen = file
    warn(
        f"{file.path.name}: its header gives two counts of points, {legacy_count:,} and {file.count:,}. It is "
        f"read as holding {chosen.count:,}. Repair the header (`lasinfo -repair`), or get a new copy."
    )
    return chosen


def _holds_its_count(file: PointFile) -> bool:
    with suppress(InputError):
        read_chunks(file)
        return True
    return False


def _laszip_record(header: laspy.LasHeader) -> bytes | None:
    if not header.are_points_compressed:
        return None
    record = bytearray(header.vlrs.get("LasZipVlr")[0].record_data)
    if record[0] == _ONE_STREAM:
        # The first LASzip had no chunks and left their size at 0, on which lazrs panics.
        struct.pack_into("<I", record, _CHUNK_SIZE, _LONGEST_CHUNK)
    return bytes(record)


def read_chunks(file: PointFile) -> np.ndarray:
    """The runs of points that can be read on their own, as rows of first byte, bytes and points."""
    if file.laszip is None:
        return _las_chunks(file)
    if not file.is_chunked:
        if file.count > 20 * (file.end - file.start):
            raise _miscounted(file, "far fewer")
        return np.array([[file.start, file.end - file.start, file.count]])
    if file.count == 0 and file.end - file.start < 8 + 3 * file.record_size:
        return np.zeros((0, 3), np.int64)
    with reading(file.path, file.stamp) as stream:
        vlr = lazrs.LazVlr(file.laszip)
        table_start = _chunk_table_start(file, stream)
        stream.seek(file.start)
        counts, sizes = np.array(lazrs.read_chunk_table(stream, vlr), np.int64).reshape(-1, 2).T
    starts = file.start + 8 + np.cumsum(sizes) - sizes
    if vlr.item_size() != file.record_size or (sizes < 0).any() or file.start + 8 + sizes.sum() > table_start:
        raise damaged(file.path, "is corrupt (its table of chunks does not match its points)")
    chunks = np.column_stack([starts, sizes, counts])[(sizes >= file.record_size) & (counts > 0)]
    surplus = int(chunks[:, 2].sum()) - file.count
    if not 0 <= surplus < (1 if vlr.uses_variable_size_chunks() else vlr.chunk_size()):
        raise _miscounted(file, f"about {file.count + surplus:,}")
    chunks[-1:, 2] -= surplus
    # Even a perfectly regular cloud takes a bit for every few points.
    if (chunks[:, 2] > 2000 * chunks[:, 1]).any():
        raise _miscounted(file, "far fewer")
    return chunks


def _check_start(path: Location, head: bytes, size: int) -> None:
    if head.startswith(b"version https://git-lfs"):
        raise InputError(f"{path}: is a Git LFS pointer, not the points. Fetch it with `git lfs pull`.")
    if not head.startswith(b"LASF"):
        cause = "is not a LAS or LAZ file" if head else "has no bytes, not even a header"
        raise InputError(f"{path}: {cause}. Get a new copy, convert it to LAS or LAZ, or leave it out.")
    start, records = struct.unpack_from("<II", head, 96) if len(head) == _SHORTEST_HEADER else (math.inf, 0)
    if not _SHORTEST_HEADER + records * _VLR_HEADER <= start <= size:
        raise damaged(path, "is truncated or corrupt (its header does not fit in it)")


def _projection_records(header: laspy.LasHeader, stream: IO[bytes], size: int) -> dict[int, bytes]:
    """Extended records are walked here, as laspy would load them all, and waveforms take gigabytes."""
    records = {
        vlr.record_id: vlr.record_data_bytes()
        for user in ("liblas", "LASF_Projection")
        for vlr in header.vlrs.get_by_id(user)
    }
    place = header.start_of_first_evlr
    for _ in range(min(header.number_of_evlrs, 1000)):
        if not header.offset_to_point_data <= place <= size - _EVLR_HEADER:
            break
        stream.seek(place)
        user, record, length = struct.unpack("<2x16sHQ32x", stream.read(_EVLR_HEADER))
        if user.startswith(b"LASF_Projection"):
            records[record] = stream.read(min(length, _LONGEST_WKT))
        place += _EVLR_HEADER + length
    return records


def _las_chunks(file: PointFile) -> np.ndarray:
    held, spare = divmod(file.end - file.start, file.record_size)
    # Bytes after the points are padding, unless they are whole records that the header forgot.
    if held < file.count or (held > file.count and spare == 0):
        raise _miscounted(file, f"{held:,}")
    first = np.arange(0, file.count, _LAS_CHUNK)
    counts = np.minimum(file.count - first, _LAS_CHUNK)
    return np.column_stack([file.start + first * file.record_size, counts * file.record_size, counts])


def _chunk_table_start(file: PointFile, stream: IO[bytes]) -> int:
    """Checked first, because lazrs allocates whatever the table claims."""
    size = file.stamp[0]
    for place in (file.start, size - 8):  # a writer that could not seek leaves it at the end
        stream.seek(place)
        (start,) = struct.unpack("<q", stream.read(8))
        if start != -1:
            break
    if file.start + 8 <= start <= size - 8:
        stream.seek(start)
        version, chunks = struct.unpack("<II", stream.read(8))
        if version == 0 and chunks <= size // file.record_size:
            return start
    raise damaged(file.path, "is truncated or was never finished (the table of chunks at its end is missing)")


def _miscounted(file: PointFile, held: str) -> InputError:
    return InputError(
        f"{file.path}: its header claims {file.count:,} points, but it holds {held}. It is truncated or its "
        "header is wrong. Get a new copy, repair the header (`lasinfo -repair`), or leave it out."
    )
