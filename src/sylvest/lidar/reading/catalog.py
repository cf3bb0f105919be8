"""The point files of a survey, known from their headers or from a catalogue of them."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from pyproj import CRS

from sylvest.errors import InputError, listed
from sylvest.io.crs import Bounds, crs_name, parse_crs, same_crs, transformer, working_crs
from sylvest.io.datums import check_datum_shift
from sylvest.io.las.crs import metres_per_z
from sylvest.io.las.header import PointFile
from sylvest.io.las.records import read_description, with_true_bounds
from sylvest.io.las.stac import Listing
from sylvest.io.remote.address import Address, Location
from sylvest.io.remote.stream import overlapped
from sylvest.io.remote.traffic import metered
from sylvest.lidar.reading.findings import Finding, warn_of
from sylvest.lidar.reading.naming import Files, find_point_files

_SLACK = 1e-4  # of a file's width, for the rounding of a catalogue's bounds


@dataclass(frozen=True)
class Catalog:
    """Files that hold points. `crs` is the one that most of them have.

    `tiles` have been opened, and each has a CRS and a unit of z. `findings` are what is odd about their headers.
    The `listings` are known only from a catalogue. `bytes_read` came from servers while it was opened.
    """

    tiles: tuple[PointFile, ...]
    crs: CRS
    without_z_unit: frozenset[Location] = frozenset()
    findings: tuple[Finding, ...] = ()
    listings: tuple[Listing, ...] = ()
    assume_crs: object = None
    bytes_read: int = 0

    @property
    def entries(self) -> tuple[PointFile | Listing, ...]:
        return *self.tiles, *self.listings

    @property
    def paths(self) -> list[Location]:
        return [entry.path for entry in self.entries]

    @property
    def count(self) -> int:
        return sum(entry.count for entry in self.entries)

    @property
    def bounds(self) -> Bounds:
        return self.bounds_in(self.crs)

    def bounds_in(self, crs: CRS) -> Bounds:
        boxes = self.boxes(crs)
        (west, south), (east, north) = boxes[:, :2].min(axis=0).tolist(), boxes[:, 2:].max(axis=0).tolist()
        return west, south, east, north

    def boxes(self, crs: CRS) -> np.ndarray:
        """A box for each of the `entries`."""
        entries = self.entries
        boxes, by_crs = np.array([entry.bounds for entry in entries], float), defaultdict(list)
        for number, entry in enumerate(entries):
            by_crs[str(entry.crs)].append(number)
        for numbers in by_crs.values():
            try:
                boxes[numbers] = boxes_in(crs, entries[numbers[0]], boxes[numbers])
            except InputError:
                for number in numbers:  # to name the right one
                    boxes_in(crs, entries[number], boxes[[number]])
        return boxes

    def opened(self, wanted: Sequence[bool] | None = None) -> Catalog:
        """With the headers of the listings that are wanted, or of all."""
        chosen = [True] * len(self.listings) if wanted is None else wanted
        if not any(chosen):
            return self
        listings = {each.path: each for each in compress(self.listings, chosen)}
        with metered(self.bytes_read) as traffic:
            headers = _read_headers(listings)
        new = catalog_of(headers, self.assume_crs, self)
        findings = (*new.findings, *outdated(headers, listings))
        warn_of(findings)
        return replace(
            new,
            findings=tuple(dict.fromkeys([*self.findings, *findings])),
            listings=tuple(each for each in self.listings if each.path not in listings),
            assume_crs=self.assume_crs,
            bytes_read=traffic.read,
        )

    def working_crs(self, crs: object = None) -> CRS:
        """`crs`, or else the files' own, made metric and true in area."""
        wanted = self.crs if crs is None else parse_crs(crs)
        return working_crs(wanted, self.bounds_in(wanted))


def open_catalog(files: Files | Catalog, *, assume_crs: object = None) -> Catalog:
    """From a file, a folder, a pattern such as "laz/**/*.laz", an address, a catalogue, or a list of these.

    Every file that cannot be read is named in one error. `assume_crs` is the CRS of files that declare none.
    """
    if isinstance(files, Catalog):
        return files
    with metered() as traffic:
        found = find_point_files(files)
        headers = _read_headers({path: None for path, listing in found.items() if listing is None})
    listings = tuple(listing for listing in found.values() if listing)
    catalog = catalog_of(headers, assume_crs, Catalog((), listings[0].crs) if listings else None)
    if listings:
        catalog = replace(catalog, crs=commonest_crs([*catalog.tiles, *listings]), listings=listings)
    warn_of(catalog.findings)
    for tile in {str(tile.crs): tile for tile in catalog.entries}.values():
        check_datum_shift(tile.path.name, tile.crs, catalog.crs, tile.bounds[::2], tile.bounds[1::2])
    return replace(catalog, assume_crs=assume_crs, bytes_read=traffic.read)


def listed_header(path: Location, listing: Listing | None) -> PointFile:
    """The catalogue's CRS stands in where the file declares none."""
    header = read_description(path)
    return replace(header, crs=listing.crs) if listing and header.crs is None else header


def outdated(headers: Iterable[PointFile], listings: Mapping[Location, Listing | None]) -> Iterator[Finding]:
    """A catalogue that is wrong about the files that were opened may be so about those that were not."""
    wrong: dict[Location, list[Location]] = defaultdict(list)
    for header in headers:
        if listing := listings[header.path]:
            box, told = np.array(header.bounds), np.array(listing.bounds)
            slack = 2 * abs(header.scales[0]) + _SLACK * (told[2:] - told[:2]).max()
            is_inside = (box[:2] >= told[:2] - slack).all() and (box[2:] <= told[2:] + slack).all()
            if not (is_inside and header.count == listing.count and same_crs(header.crs, listing.crs)):
                wrong[listing.source].append(header.path)
    for source, paths in wrong.items():
        text = (
            f"the count, the bounds or the CRS is not what {source.name} says. The header is believed, but "
            "files are chosen by the catalogue, so one that is needed may be left out. Build the catalogue again."
        )
        yield Finding("catalogue", tuple(paths), text)


def _read_headers(files: Mapping[Location, Listing | None]) -> list[PointFile]:
    def read(path: Location) -> PointFile | str:
        try:
            return with_true_bounds(listed_header(path, files[path]))
        except InputError as error:
            return str(error)

    found = overlapped(
        read, files, is_remote=any(isinstance(path, Address) for path in files), label="Opening point files"
    )
    refuse_unreadable([each for each in found if isinstance(each, str)])
    return [each for each in found if isinstance(each, PointFile)]


def catalog_of(headers: Sequence[PointFile], assume_crs: object, earlier: Catalog | None = None) -> Catalog:
    """Of these headers, and of the tiles of an `earlier` catalog."""
    empty = tuple(header.path for header in headers if not header.count)
    if len(empty) == len(headers) and earlier is None:
        names = listed(path.name for path in empty)
        raise InputError(f"{names}: no points are in there. Name files that hold the survey's points.")
    tiles, without_z_unit = _georeferenced([header for header in headers if header.count], assume_crs)
    if earlier:
        tiles = tuple(sorted([*earlier.tiles, *tiles], key=lambda tile: tile.path))
        without_z_unit |= earlier.without_z_unit
    crs = earlier.crs if earlier and not tiles else commonest_crs(tiles)
    findings = (
        Finding("empty", empty, "no points are in there."),
        Finding(
            "z unit",
            tuple(tile.path for tile in tiles if tile.path in without_z_unit and tile.z_unit != 1),
            "no unit is declared for z. It is taken to be feet, like that of x and y.",
        ),
        Finding(
            "crs",
            tuple(tile.path for tile in tiles if not same_crs(tile.crs, crs)),
            f"not in {crs_name(crs)}, as most of the points are. Their x and y are converted, but z is taken "
            "to have the same datum in all files.",
        ),
    )
    return Catalog(tiles, crs, without_z_unit, tuple(each for each in findings if each.files))


def commonest_crs(tiles: Iterable[PointFile | Listing]) -> CRS:
    weights: Counter[str] = Counter()
    for tile in tiles:
        weights[str(tile.crs)] += tile.count
    return parse_crs(weights.most_common(1)[0][0])


def refuse_unreadable(problems: Sequence[str], closing: str = "") -> None:
    """One error for all the files that cannot be read."""
    if problems:
        lines = [*problems[:20], *([f"So it is with {len(problems) - 20:,} more."] if problems[20:] else [])]
        raise InputError("\n".join([*lines, closing]).strip())


def boxes_in(crs: CRS, tile: PointFile | Listing, boxes: np.ndarray) -> np.ndarray:
    """Boxes in a tile's CRS, as boxes in another that hold them."""
    if same_crs(tile.crs, crs):
        return boxes
    across, up = (each.ravel() for each in np.meshgrid(np.linspace(0, 1, 5), np.linspace(0, 1, 5)))
    west, south, east, north = boxes.T[:, :, None]
    x, y = transformer(tile.crs, crs).transform(west + (east - west) * across, south + (north - south) * up)
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        raise InputError(
            f"{tile.path}: its coordinates, near ({tile.bounds[0]:.10g}, {tile.bounds[1]:.10g}), cannot be "
            f"converted from {crs_name(parse_crs(tile.crs))} to {crs_name(crs)}. Check both CRSs."
        )
    return np.column_stack([x.min(axis=1), y.min(axis=1), x.max(axis=1), y.max(axis=1)])


def _georeferenced(
    headers: list[PointFile], assume_crs: object
) -> tuple[tuple[PointFile, ...], frozenset[Location]]:
    """The headers with a CRS and a unit of z, and the files whose unit of z is a guess."""
    assumed = None if assume_crs is None else parse_crs(assume_crs)
    tiles, guessed = [], []
    for header in headers:
        crs = header.crs or assumed
        if crs is None:
            known = next((crs_name(each.crs) for each in headers if each.crs), None)
            raise InputError(
                f"{listed(each.path.name for each in headers if each.crs is None)}: no CRS could be read "
                "from the header. Say which it is, with --crs or with `crs` under [area]"
                + (f". The other files are in {known}." if known else ", as in EPSG:25832.")
            )
        if crs.is_geocentric:
            raise InputError(
                f"{header.path}: is geocentric, so z is no height. Convert it to a map projection."
            )
        if header.z_unit is None and len(crs.axis_info) < 3:
            if assumed and len(assumed.axis_info) > 2 and same_crs(assumed, crs):
                tiles.append(replace(header, crs=crs, z_unit=metres_per_z(assumed)))
                continue
            guessed.append(header.path)
        tiles.append(replace(header, crs=crs, z_unit=header.z_unit or metres_per_z(crs)))
    return tuple(tiles), frozenset(guessed)
