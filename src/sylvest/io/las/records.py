"""Point records from LAS, LAZ and COPC files, a few chunks at a time."""

import struct
from dataclasses import replace
from typing import IO

import lazrs
import numpy as np

from sylvest.errors import InputError, warn
from sylvest.io.crs import Bounds
from sylvest.io.las.decoder import Decoder
from sylvest.io.las.ept import EptCloud, Wanted, ept_nodes, is_ept, node_bounds, node_file, read_ept
from sylvest.io.las.header import PointFile, damaged, read_chunks, read_header, reading
from sylvest.io.remote.address import Address, Location, address_of
from sylvest.io.remote.stream import overlapped
from sylvest.io.remote.transfer import Span, fetch

BATCH = 800_000
"""Points that are in memory at once: 16 chunks of the usual size, which cores share evenly."""

_ERASED = b"\xff" * 256
PLACE_AND_CLASS = (
    lazrs.SELECTIVE_DECOMPRESS_XY_RETURNS_CHANNEL
    | lazrs.SELECTIVE_DECOMPRESS_Z
    | lazrs.SELECTIVE_DECOMPRESS_CLASSIFICATION
    | lazrs.SELECTIVE_DECOMPRESS_FLAGS
)
GPS_TIME = lazrs.SELECTIVE_DECOMPRESS_GPS_TIME
_USED_FIELDS = PLACE_AND_CLASS | lazrs.SELECTIVE_DECOMPRESS_INTENSITY | GPS_TIME
_TIME_AT, _SAMPLED_CHUNKS, _SAMPLED_POINTS = 22, 3, 2000
_OPTIONAL_FIELDS = {
    "intensity": lazrs.SELECTIVE_DECOMPRESS_INTENSITY,
    "scan_angle": lazrs.SELECTIVE_DECOMPRESS_SCAN_ANGLE,
}


def fields_with(optional: tuple[str, ...]) -> int:
    """The `fields` of `read_records`: those that every run uses, and these."""
    return _USED_FIELDS | sum(_OPTIONAL_FIELDS[name] for name in optional)


def batches(chunks: np.ndarray) -> list[np.ndarray]:
    """Chunks in groups of about `BATCH` points."""
    group = (np.cumsum(chunks[:, 2]) - chunks[:, 2]) // BATCH
    return np.split(chunks, np.flatnonzero(np.diff(group)) + 1) if len(chunks) else []


def read_records(
    file: PointFile, chunks: np.ndarray, *, threads: int | None = None, fields: int = _USED_FIELDS
) -> np.ndarray:
    """The bytes of each point of these chunks, decompressed on `threads` cores or on all."""
    if isinstance(file, EptCloud):
        # A copy frees the decoder's shared memory for the next node.
        return np.concatenate([_node_records(file, node, threads, fields).copy() for node in chunks])
    size = int(chunks[:, 2].sum()) * file.record_size
    decoder = Decoder.of_thread() if threads == 1 and file.laszip and file.is_chunked else None
    shared = decoder.memory(size + int(chunks[:, 1].sum())) if decoder else None
    records = (np.empty(size, np.uint8) if shared is None else shared[:size]).reshape(-1, file.record_size)
    with reading(file.path, file.stamp) as stream:
        if not file.is_chunked:
            stream.seek(file.start)
            lazrs.LasZipDecompressor(stream, file.laszip).decompress_many(records.reshape(-1))
            return records
        if decoder and shared is not None and file.laszip:
            _read_chunks_into(shared[size:], stream, file, chunks)
            if decoder.decompress(size, file.laszip, _table(chunks), fields):
                return records
        step, done = threads or len(chunks), 0
        for group in np.split(chunks, range(step, len(chunks), step)):
            target = records[done : done + group[:, 2].sum()].reshape(-1)
            done += group[:, 2].sum()
            data = target if file.laszip is None else np.empty(group[:, 1].sum(), np.uint8)
            _read_chunks_into(data, stream, file, group)
            if file.laszip is not None:
                selection = lazrs.DecompressionSelection(fields)
                lazrs.decompress_points_with_chunk_table(data, file.laszip, target, _table(group), selection)
    return records


def _read_chunks_into(data: np.ndarray, stream: IO[bytes], file: PointFile, chunks: np.ndarray) -> None:
    filled = 0
    for run in _runs(chunks):
        stream.seek(run[0, 0])
        filled += stream.readinto(data[filled : filled + run[:, 1].sum()])  # type: ignore[attr-defined]
    if filled != len(data):
        raise damaged(file.path, "is truncated")
    # Erased flash memory reads so, and lazrs recurses on it until the process dies.
    if file.laszip and data.tobytes().find(_ERASED if file.point_format < 6 else 4 * _ERASED) >= 0:
        raise damaged(file.path, "is corrupt (a stretch of it is erased)")


def _table(chunks: np.ndarray) -> list[tuple[int, int]]:
    return [(count, size) for _, size, count in chunks.tolist()]


def sample_times(file: PointFile, chunks: np.ndarray) -> np.ndarray:
    """Some GPS times of a LAZ file in format 6 or later, without decompressing them all.

    They are those of each chunk's first point, which is stored uncompressed, and of the start of a few chunks.
    """
    starts = chunks[np.unique(np.linspace(0, len(chunks) - 1, _SAMPLED_CHUNKS).astype(int))]
    starts[:, 2] = starts[:, 2].clip(max=_SAMPLED_POINTS)
    times = read_records(file, starts, threads=1, fields=GPS_TIME)[:, _TIME_AT : _TIME_AT + 8].tobytes()
    with reading(file.path, file.stamp) as stream:
        for start in chunks[:, 0].tolist():
            stream.seek(start + _TIME_AT)
            times += stream.read(8)
        return np.frombuffer(times, "<f8")


def download(file: PointFile, chunks: np.ndarray) -> list[Span]:
    """All that `read_records` will need of a remote file."""
    if not isinstance(address := file.path, Address):
        return []
    if isinstance(file, EptCloud):
        return overlapped(fetch, [address_of(node_file(address, node)) for node in chunks])
    ranges = [(int(run[0, 0]), int(run[-1, :2].sum())) for run in _runs(chunks)]
    return overlapped(lambda each: fetch(address, each[0], each[1], file.stamp), ranges)


def _runs(chunks: np.ndarray) -> list[np.ndarray]:
    """Chunks that follow each other in the file."""
    return np.split(chunks, np.flatnonzero(chunks[1:, 0] != chunks[:-1, :2].sum(axis=1)) + 1)


def _node_records(cloud: EptCloud, node: np.ndarray, threads: int | None, fields: int) -> np.ndarray:
    """With the cloud's offsets, where the node has its own."""
    file = read_header(node_file(cloud.path, node))
    if file.count != node[2]:
        raise InputError(
            f"{file.path}: holds {file.count:,} points, but the hierarchy says {node[2]:,}. The EPT is damaged "
            "or has changed. Build it again, or get a new copy."
        )
    chunks = read_chunks(file)
    records = read_records(file, chunks, threads=threads, fields=fields)
    xyz = stored_xyz(records)
    if not within_header(file, xyz.min(axis=0), xyz.max(axis=0)):
        check_intact(file, chunks)
    is_alike = (file.point_format, file.record_size) == (cloud.point_format, cloud.record_size)
    if is_alike and (file.scales, file.offsets) != (cloud.scales, cloud.offsets):
        steps = (xyz * np.array(file.scales) + np.subtract(file.offsets, cloud.offsets)) / cloud.scales
        is_alike = np.abs(steps).max() < 2**31 - 1 and np.abs(steps - np.rint(steps)).max() < 1e-3
        xyz[:] = np.rint(steps) if is_alike else 0
    if not is_alike:
        raise InputError(
            f"{file.path}: its point format or its scales are not those of the EPT's other nodes. Convert the "
            "EPT to COPC, as `pdal translate` does."
        )
    return records


def stored_xyz(records: np.ndarray) -> np.ndarray:
    """A view of the three integers that every point format starts with."""
    return records[:, :12].view("<i4")


def within_header(file: PointFile, low: np.ndarray, high: np.ndarray) -> bool:
    """Whether the header's box holds these stored x, y and z, but for rounding."""
    corners = np.array([low, high]) * file.scales + file.offsets
    least, most = np.array([*file.bounds[:2], file.z_range[0]]), np.array([*file.bounds[2:], file.z_range[1]])
    slack = 2 * np.abs(file.scales)
    return bool(((corners >= least - slack) & (corners <= most + slack)).all())


def check_intact(file: PointFile, chunks: np.ndarray) -> None:
    """Tell a wrong header from corrupt points, both of which put points outside the header's box.

    LAZ has no checksum, and damaged bytes often decode without an error. But the points they give do not
    compress back to the chunk's length.
    """
    if file.laszip is None or not file.is_chunked or isinstance(file, EptCloud):  # a node is checked as read
        return
    for chunk in chunks:
        records = read_records(file, chunk[None], fields=lazrs.SELECTIVE_DECOMPRESS_ALL)
        xyz = stored_xyz(records)
        if within_header(file, xyz.min(axis=0), xyz.max(axis=0)):
            continue
        with reading(file.path, file.stamp):
            again = lazrs.compress_points(lazrs.LazVlr(file.laszip), records.reshape(-1), False)
        if abs(struct.unpack_from("<q", again)[0] - 8 - chunk[1]) > 4:
            raise damaged(file.path, f"is corrupt (the chunk at byte {chunk[0]:,} decodes to nonsense)")


def with_true_bounds(file: PointFile) -> PointFile:
    """The header, with bounds measured from the points if a sample of them shows its own to be far off."""
    if isinstance(file, EptCloud):
        return file
    chunks = read_chunks(file)
    if not len(chunks) or _bounds_are_plausible(file, chunks):
        return file
    corners = []
    for batch in batches(chunks):
        xyz = stored_xyz(read_records(file, batch))
        corners += [xyz.min(axis=0), xyz.max(axis=0)]
    check_intact(file, chunks)
    scaled = np.array(corners) * file.scales + file.offsets
    (west, south, low), (east, north, high) = scaled.min(axis=0).tolist(), scaled.max(axis=0).tolist()
    if not np.allclose((west, south, east, north), file.bounds, rtol=0, atol=2 * abs(file.scales[0])):
        warn(f"{file.path.name}: the bounds in its header are wrong. Those of its points are used instead.")
    return replace(file, bounds=(west, south, east, north), z_range=(low, high))


def _bounds_are_plausible(file: PointFile, chunks: np.ndarray) -> bool:
    """The first point of every chunk is stored uncompressed, so a sample of them costs nothing."""
    sample = []
    with reading(file.path, file.stamp) as stream:
        for start in chunks[np.unique(np.linspace(0, len(chunks) - 1, 12).astype(int)), 0]:
            stream.seek(start)
            sample.append(struct.unpack("<2i", stream.read(8)))
    xy = np.array(sample) * file.scales[:2] + file.offsets[:2]
    margins = np.concatenate([xy.min(axis=0) - file.bounds[:2], file.bounds[2:] - xy.max(axis=0)])
    widest = 2 if file.crs is not None and file.crs.is_geographic else 100_000
    return bool(((margins >= -2 * abs(file.scales[0])) & (margins < widest)).all())


def read_description(location: Location) -> PointFile:
    """The header of a file or of an EPT."""
    return read_ept(location) if is_ept(location) else read_header(location)


def has_nodes(file: PointFile) -> bool:
    """Whether its chunks are known by place."""
    return file.is_copc or isinstance(file, EptCloud)


def list_chunks(file: PointFile, wanted: Wanted | None = None) -> np.ndarray:
    """All of them, or at least those whose boxes are wanted."""
    return ept_nodes(file, wanted) if isinstance(file, EptCloud) else read_chunks(file)


def chunk_bounds(file: PointFile, chunks: np.ndarray) -> np.ndarray:
    """A box for each chunk: its node's in COPC and EPT, and otherwise the file's."""
    if isinstance(file, EptCloud):
        return node_bounds(file, chunks)
    nodes = _copc_nodes(file) if file.is_copc else {}
    return np.array([nodes.get(start, file.bounds) for start in chunks[:, 0].tolist()]).reshape(-1, 4)


def _copc_nodes(file: PointFile) -> dict[int, Bounds]:
    """Each node's box by its first byte. A file that another program has rewritten may have a stale index."""
    nodes, seen = {}, set()
    with reading(file.path, file.stamp) as stream:
        stream.seek(375 + 54)  # the COPC record must come first, after a header of LAS 1.4
        x, y, _, half, _, *root = struct.unpack("<5d2Q", stream.read(56))
        pages = [tuple(root)]
        while pages:
            start, size = pages.pop()
            if start in seen or size % 32 or not file.start < start <= file.stamp[0] - size:
                return {}
            seen.add(start)
            stream.seek(start)
            for level, col, row, _, place, length, count in struct.iter_unpack("<4iQ2i", stream.read(size)):
                if count == -1:
                    pages.append((place, length))
                elif count > 0:
                    side = 2 * half / 2.0**level
                    west, south = x - half + col * side, y - half + row * side
                    nodes[place] = (west, south, west + side, south + side)
    return nodes
