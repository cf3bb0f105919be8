"""The point files of a survey, known from their headers alone."""

import glob
import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from pyproj import CRS

from sylvest.errors import InputError, listed
from sylvest.io.crs import Bounds, crs_name, parse_crs, same_crs, transformer, working_crs
from sylvest.io.datums import check_datum_shift
from sylvest.io.las.crs import metres_per_z
from sylvest.io.las.header import PointFile, read_header
from sylvest.io.las.records import with_true_bounds
from sylvest.io.sources import is_path, local_file, real_path
from sylvest.lidar.reading.findings import Finding, warn_of

Files = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_SUFFIXES = (".las", ".laz")


@dataclass(frozen=True)
class Catalog:
    """Files that hold points, each with a CRS and a unit of z. `crs` is the one that most of them have.

    `findings` are what is odd about the headers.
    """

    tiles: tuple[PointFile, ...]
    crs: CRS
    without_z_unit: frozenset[Path] = frozenset()
    findings: tuple[Finding, ...] = ()

    @property
    def paths(self) -> list[Path]:
        return [tile.path for tile in self.tiles]

    @property
    def count(self) -> int:
        return sum(tile.count for tile in self.tiles)

    @property
    def bounds(self) -> Bounds:
        return self.bounds_in(self.crs)

    def bounds_in(self, crs: CRS) -> Bounds:
        boxes = np.concatenate([boxes_in(crs, tile, np.array([tile.bounds])) for tile in self.tiles])
        (west, south), (east, north) = boxes[:, :2].min(axis=0).tolist(), boxes[:, 2:].max(axis=0).tolist()
        return west, south, east, north

    def working_crs(self, crs: object = None) -> CRS:
        """`crs`, or else the files' own, made metric and true in area."""
        wanted = self.crs if crs is None else parse_crs(crs)
        return working_crs(wanted, self.bounds_in(wanted))


def open_catalog(files: Files | Catalog, *, assume_crs: object = None) -> Catalog:
    """From a file, a folder, a pattern such as "laz/**/*.laz", or a list of these.

    Every file that cannot be read is named in one error. `assume_crs` is the CRS of files that declare none.
    """
    if isinstance(files, Catalog):
        return files
    headers, problems = [], []
    for path in find_point_files(files):
        try:
            headers.append(with_true_bounds(read_header(path)))
        except InputError as error:
            problems.append(str(error))
    refuse_unreadable(problems)
    catalog = catalog_of(headers, assume_crs)
    warn_of(catalog.findings)
    for tile in {str(tile.crs): tile for tile in catalog.tiles}.values():
        check_datum_shift(tile.path.name, tile.crs, catalog.crs, tile.bounds[::2], tile.bounds[1::2])
    return catalog


def catalog_of(headers: Sequence[PointFile], assume_crs: object) -> Catalog:
    empty = tuple(header.path for header in headers if not header.count)
    if len(empty) == len(headers):
        names = listed(path.name for path in empty)
        raise InputError(f"{names}: no points are in there. Name files that hold the survey's points.")
    tiles, without_z_unit = _georeferenced([header for header in headers if header.count], assume_crs)
    crs = commonest_crs(tiles)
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


def commonest_crs(tiles: Iterable[PointFile]) -> CRS:
    weights: Counter[str] = Counter()
    for tile in tiles:
        weights[str(tile.crs)] += tile.count
    return parse_crs(weights.most_common(1)[0][0])


def find_point_files(files: Files) -> list[Path]:
    """Each file once, in an order that does not depend on how they were named."""
    found: set[Path] = set()
    for source in [files] if is_path(files) else files:  # type: ignore[union-attr]
        path = Path(source).expanduser()  # type: ignore[arg-type]
        if path.is_dir():
            matches = [each for each in path.rglob("*") if each.suffix.lower() in _SUFFIXES]
        elif not path.exists() and any(sign in str(path) for sign in "*?["):
            matches = _matches(path)
        else:
            found.add(real_path(local_file(path)))
            continue
        # macOS leaves a "._name" beside each file that it copies.
        matches = [each for each in matches if not each.is_dir() and not each.name.startswith("._")]
        if not matches:
            raise InputError(
                f"{source}: no LAS or LAZ file is there. Check the path; ** also looks in subfolders."
            )
        found.update(real_path(each) for each in matches)
    if not found:
        raise InputError("No point files were named. Give LAS or LAZ files, a folder or a pattern.")
    return sorted(found)


def refuse_unreadable(problems: Sequence[str], closing: str = "") -> None:
    """One error for all the files that cannot be read."""
    if problems:
        lines = [*problems[:20], *([f"So it is with {len(problems) - 20:,} more."] if problems[20:] else [])]
        raise InputError("\n".join([*lines, closing]).strip())


def boxes_in(crs: CRS, tile: PointFile, boxes: np.ndarray) -> np.ndarray:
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


def _matches(pattern: Path) -> list[Path]:
    """Folders that exist are taken literally, so that one named "survey [2024]" is no pattern."""
    root = next(parent for parent in pattern.parents if parent.is_dir() or parent == parent.parent)
    names = glob.glob(str(pattern.relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207
    paths = [root / name for name in names]
    return [path for path in paths if path.suffix.lower() in (*_SUFFIXES, pattern.suffix.lower() or None)]


def _georeferenced(
    headers: list[PointFile], assume_crs: object
) -> tuple[tuple[PointFile, ...], frozenset[Path]]:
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
