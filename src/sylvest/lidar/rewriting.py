"""Point files written again, with heights for z or with their ground classified.

The pass over the points finds the ground. Each file is then read once more, in its own order and with all its
fields, and copied with the one field changed.
"""

from __future__ import annotations

import os
import shutil
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

import lazrs
import numpy as np
from pyproj import CRS

from sylvest.errors import InputError, listed, suggest, warn
from sylvest.frame.grid import Grid
from sylvest.io.crs import same_crs, transformer
from sylvest.io.las.ept import EptCloud
from sylvest.io.las.header import PointFile, read_chunks
from sylvest.io.las.records import batches, read_records, stored_xyz
from sylvest.io.las.writing import write_laz
from sylvest.io.outputs import refuse_overwriting, safe_name, whole_file, whole_folder
from sylvest.io.sources import is_path, real_path
from sylvest.lidar.flight import Flight, PointOptions, open_flight
from sylvest.lidar.metrics.normalising import EXTRAPOLATED, FAR, NO_TERRAIN, NOTES, Table, normalised
from sylvest.lidar.metrics.units import Block, BlockUnits, CellLayout, Cells
from sylvest.lidar.reading.classes import SURFACE, WATER, class_meanings, class_uses, ground_classes
from sylvest.lidar.reading.cloud import Cloud
from sylvest.lidar.reading.lattice import BLOCK, COLUMNS, METRE, Box, Z
from sylvest.lidar.reading.naming import Files
from sylvest.lidar.reading.store import load_arrays
from sylvest.lidar.terrain.ground import classified_ground
from sylvest.lidar.terrain.heights import Heights
from sylvest.lidar.terrain.surface import TERRAIN_MARGIN, terrain_at
from sylvest.progress import progress

if TYPE_CHECKING:
    from sylvest.lidar.terrain.raster import TerrainModel

_KINDS = ("normalised", "classified")
_THICKNESS = 0.1 * METRE  # an echo so near the terrain is ground, as the classifier keeps only the lowest
_UNCLASSIFIED, _GROUND = 1, 2
_FLAGS, _RETURNS = 15, 14  # bytes of a record
_WAVEFORM_FILES = (".wdp", ".wdz")


def write_points(
    files: Files, out: str | os.PathLike[str], *, points: str = "normalised", **options: Unpack[PointOptions]
) -> list[Path]:
    """Write each point file again as LAZ, and give the new paths. Every point is kept, in its order.

    Args:
        out: A folder, in which the files keep their names. For one file it may be a name that ends in .laz.
        points: "normalised" makes z the height above ground. "classified" finds the ground and gives it
            class 2. No other field changes.
        files, options: As for `grid_metrics`.

    In the demo's folder:

    >>> from pathlib import Path
    >>> len(sv.write_points(min(Path("laz").iterdir()), "normalised"))
    1
    """
    points = points.replace("normalized", "normalised")
    if points not in _KINDS:
        raise InputError(f"`points` cannot be {points!r}. {suggest(points, _KINDS)}")
    if options.get("thin_to") is not None:
        raise InputError("Every point is written, so `thin_to` cannot apply. Leave it out.")
    if points == "classified":
        if options.get("heights", "auto") not in ("auto", "elevation") or options.get("ground_files"):
            raise InputError("The ground is classified from the points alone. Leave out the other terrain.")
        options["ground"] = "classify"
    sources = [files] if is_path(files) else list(files)  # type: ignore[arg-type]
    flight = open_flight(sources, **options)  # type: ignore[arg-type]
    flight = replace(flight, catalog=flight.catalog.opened())
    tiles, out = flight.catalog.tiles, Path(out).expanduser()
    is_file = out.suffix.lower() in (".las", ".laz")
    targets = [_one_file(tiles, out)] if is_file else _in_folder(tiles, out, sources)
    refuse_overwriting(targets, flight.inputs)
    with (whole_file if is_file else whole_folder)(out, inputs=flight.inputs) as staged:
        paths = [staged] if is_file else [staged / each.relative_to(out) for each in targets]
        _write(flight, paths, classify=points == "classified")
    return targets


def _one_file(tiles: Sequence[PointFile], out: Path) -> Path:
    if len(tiles) > 1:
        raise InputError(f"{out}: each of the {len(tiles):,} point files is written apart. Name a folder.")
    if not out.name.lower().endswith(".laz") or out.name.lower().endswith(".copc.laz"):
        raise InputError(f"{out}: points are written as plain LAZ, not LAS or COPC. End the name in .laz.")
    return out


def _in_folder(tiles: Sequence[PointFile], out: Path, sources: Sequence[object]) -> list[Path]:
    """Files of one name in several folders keep those folders."""
    local = [tile.path for tile in tiles if isinstance(tile.path, Path)]
    searched = [real_path(Path(each).expanduser()) for each in sources if is_path(each)]  # type: ignore[arg-type]
    if any(map(real_path(out).is_relative_to, searched)) or real_path(out) in {each.parent for each in local}:
        raise InputError(
            f"{out}: is among the input files, so a later run would read each point twice. Write somewhere else."
        )
    stems = [tile.path.name.rpartition(".")[0].removesuffix(".copc") or tile.path.name for tile in tiles]
    names = [Path(f"{safe_name(stem)}.laz") for stem in stems]
    if _clashing(names) and len(local) == len(tiles):
        root = os.path.commonpath([each.parent for each in local])
        names = [path.parent.relative_to(root) / name for path, name in zip(local, names, strict=True)]
    if clashing := _clashing(names):
        raise InputError(
            f"{out}: several point files would be written as {listed(clashing)}. Rename them, or leave out copies."
        )
    return [out / name for name in names]


def _clashing(names: Sequence[Path]) -> list[str]:
    return [name for name, count in Counter(str(each).casefold() for each in names).items() if count > 1]


def _write(flight: Flight, paths: Sequence[Path], *, classify: bool) -> None:
    tiles, settings = flight.catalog.tiles, flight.settings
    if trees := [tile.path for tile in tiles if isinstance(tile, EptCloud)]:
        raise InputError(f"{trees[0]}: an EPT cannot be written again. Convert it, as `pdal translate` does.")
    model = None
    if settings.terrain_model:
        from sylvest.lidar.terrain.raster import open_terrain_model

        model = open_terrain_model(settings.terrain_model, crs=flight.crs, assume_crs=flight.catalog.crs)
    layout = CellLayout(Grid(BLOCK / METRE, flight.crs))
    for path in paths:
        path.parent.mkdir(parents=True, exist_ok=True)
    with (
        flight.scan(layout, _Ground(), beside=paths[0]) as result,
        progress("Writing points", flight.catalog.count) as report,
    ):
        is_level = result.heights == "above_ground"
        editor, done = _Editor(flight, _KnownTerrain(flight.crs, result.blocks, model)), 0

        def records(tile: PointFile) -> Iterator[np.ndarray]:
            nonlocal done
            for chunks in batches(read_chunks(tile)):
                batch = read_records(tile, chunks, threads=workers, fields=lazrs.SELECTIVE_DECOMPRESS_ALL)
                if not is_level:
                    (editor.classify if classify else editor.normalise)(tile, batch)
                report(done := done + len(batch))
                yield batch

        workers = flight.options.get("workers")
        for tile, path in zip(tiles, paths, strict=True):
            z_offset = tile.offsets[Z] if classify or is_level else 0.0
            write_laz(tile, records(tile), path, z_offset=z_offset, parallel=workers != 1)
            for suffix in _WAVEFORM_FILES if isinstance(tile.path, Path) else ():
                if (waveforms := Path(str(tile.path)).with_suffix(suffix)).is_file():
                    shutil.copyfile(waveforms, path.with_suffix(suffix))
    if is_level:
        warn("z is height above ground already, so the points are written as they are.")
    editor.review()


@dataclass(frozen=True)
class _Ground:
    """All the ground points that decide the terrain in a block. They come last in its table."""

    names: tuple[str, ...] = ("ground",)
    identity: str = "ground"
    fields: tuple[str, ...] = ()
    margin: int = 0

    def measure(
        self, units: BlockUnits, cloud: Callable[[], Cloud], heights: Heights, kept: Path | None
    ) -> Table:
        assert isinstance(units, Cells)
        box, notes = Box.square(*units.block, BLOCK).grown(TERRAIN_MARGIN), np.zeros(NOTES, np.int64)
        ground = np.empty((0, COLUMNS), np.int32)
        if heights.method == "ground_classes":
            ground = cloud().ground(box)
        elif heights.method == "classified_ground":
            ground = classified_ground(cloud(), heights.scratch, box)
        elif heights.method == "terrain_model":  # for the checks of its fit
            for _ in normalised(units, cloud(), heights, notes):
                notes[[NO_TERRAIN, EXTRAPOLATED]] = 0
        return notes, np.zeros(0, np.int64), np.zeros((0, 1)), ground[:, : Z + 1]


@dataclass(frozen=True)
class _KnownTerrain:
    crs: CRS
    tables: Mapping[Block, Path]
    model: TerrainModel | None

    def heights(self, tile: PointFile, records: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's height or NaN, and how far the terrain was extrapolated to it. Both are in units."""
        xyz = self._in_units(tile, stored_xyz(records))
        heights, distances = np.full(len(xyz), np.nan), np.zeros(len(xyz))
        blocks = xyz[:, :2] // BLOCK
        keys = blocks[:, 0] + 1j * blocks[:, 1]
        for key in np.unique(keys[np.r_[True, keys[1:] != keys[:-1]]]):
            block, members = (int(key.real), int(key.imag)), np.flatnonzero(keys == key)
            places = np.zeros((len(members), COLUMNS), np.int32)
            places[:, :2] = xyz[members, :2] - blocks[members] * BLOCK
            if self.model:
                terrain = self.model.elevations(places, (block[0] * BLOCK, block[1] * BLOCK))
            else:
                ground = self._ground(block)
                terrain, distances[members] = terrain_at(places, lambda box, of=ground: of[box.holds(of)])  # type: ignore[misc]
            heights[members] = xyz[members, Z] - terrain
        return heights, distances

    def _in_units(self, tile: PointFile, stored: np.ndarray) -> np.ndarray:
        """Rounded as the pass rounds them, so that a ground point lies on its own corner of the terrain."""
        units = np.array([METRE, METRE, METRE * (tile.z_unit or 1)])
        xyz = np.floor(stored * (tile.scales * units) + tile.offsets * units + 0.5)
        if not same_crs(tile.crs, self.crs):
            x, y = (stored[:, :2] * np.array(tile.scales[:2]) + tile.offsets[:2]).T
            xyz[:, :2] = np.rint(np.column_stack(transformer(tile.crs, self.crs).transform(x, y)) * METRE)
        return xyz

    def _ground(self, block: Block) -> np.ndarray:
        """A block without echoes has no table, but may have noise, and its neighbours know the ground there."""
        around = [block] if block in self.tables else Box.square(*block, 1).grown(1).squares(1)
        found = [np.empty((0, Z + 1), np.int32)]
        for each in filter(self.tables.__contains__, around):
            shift = np.array([*np.subtract(each, block) * BLOCK, 0], np.int32)
            found.append(load_arrays(self.tables[each], 4)[-1] + shift)
        return np.pad(np.concatenate(found), ((0, 0), (0, COLUMNS - Z - 1)))


@dataclass
class _Editor:
    """Changes records in place, and counts by file the points that have no terrain or a rough one."""

    flight: Flight
    terrain: _KnownTerrain
    lost: dict[PointFile, int] = field(default_factory=lambda: defaultdict(int))
    far: dict[PointFile, int] = field(default_factory=lambda: defaultdict(int))

    def normalise(self, tile: PointFile, records: np.ndarray) -> None:
        heights, distances = self.terrain.heights(tile, records)
        lost = np.isnan(heights)
        steps = np.rint(np.where(lost, 0, heights) / (METRE * (tile.z_unit or 1) * tile.scales[Z]))
        if np.abs(steps).max() >= 2**31:
            raise InputError(
                f"{tile.path}: its z scale of {tile.scales[Z]:g} is too fine to hold these heights. Check the "
                "terrain, or rescale the file."
            )
        stored_xyz(records)[:, Z] = steps
        records[lost, _FLAGS] |= _withheld_bit(tile)
        self.lost[tile] += int(lost.sum())
        self.far[tile] += int((~lost & (distances > FAR)).sum())

    def classify(self, tile: PointFile, records: np.ndarray) -> None:
        """Water, roofs, roads, noise and withheld points keep their class."""
        heights, distances = self.terrain.heights(tile, records)
        at, mask, bits = (_FLAGS + 1, 255, 4) if tile.point_format >= 6 else (_FLAGS, 31, 3)
        number, returns = (records[:, _RETURNS] >> shift & (1 << bits) - 1 for shift in (0, bits))
        classes, rules = records[:, at] & mask, (tile.point_format, self.flight.settings.dropped)
        is_open = (class_uses(*rules)[0] > 0) & (class_meanings(*rules)[0] < SURFACE)
        is_open[WATER] = False
        is_free = is_open[classes] & (records[:, _FLAGS] & _withheld_bit(tile) == 0)
        is_low = (np.abs(heights) <= _THICKNESS) & (distances <= FAR) & (np.maximum(number, 1) >= returns)
        classes[is_free & np.isin(classes, ground_classes(tile.point_format))] = _UNCLASSIFIED
        classes[is_free & is_low] = _GROUND
        records[:, at] = records[:, at] & 255 - mask | classes

    def review(self) -> None:
        total, lost, far = self.flight.catalog.count, sum(self.lost.values()), sum(self.far.values())
        if lost == total:
            raise InputError(
                "No point has terrain under it. Check that the terrain covers them, and its CRS."
            )
        if lost:
            warn(
                f"{_named(self.lost)}: {lost:,} points have no terrain under them, and so no height. They are "
                "written with z = 0 and flagged as withheld."
            )
        if far > min(100, 0.01 * total):
            warn(
                f"{_named(self.far)}: {far:,} points lie outside the ground points by over {FAR // METRE} m. "
                "The terrain is extrapolated there, so their heights are rough."
            )


def _withheld_bit(tile: PointFile) -> int:
    return 4 if tile.point_format >= 6 else 128


def _named(counts: Mapping[PointFile, int]) -> str:
    return listed(tile.path.name for tile, count in counts.items() if count)
