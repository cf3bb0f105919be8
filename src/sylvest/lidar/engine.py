"""One pass over a catalog: which pieces to read, what their z is, and what the user should hear of it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import shapely
from pyproj import CRS

from sylvest.errors import InputError, listed, warn
from sylvest.io.las.header import PointFile, read_chunks
from sylvest.io.las.records import batches, chunk_bounds, has_nodes, list_chunks
from sylvest.io.remote.address import Address
from sylvest.io.remote.stream import overlapped
from sylvest.io.remote.traffic import Traffic, metered
from sylvest.lidar import jobs, sweep
from sylvest.lidar.checks.coverage import Coverage, measure_coverage
from sylvest.lidar.checks.delivery import Delivery, check_delivery
from sylvest.lidar.checks.sheets import sheets
from sylvest.lidar.metrics.normalising import DUPLICATES, EXTRAPOLATED, FAR, FIT, NO_TERRAIN, NOTES, PLACED
from sylvest.lidar.metrics.units import CellLayout, MetricUnits
from sylvest.lidar.pool import Pool
from sylvest.lidar.reading.catalog import Catalog, boxes_in
from sylvest.lidar.reading.classes import ECHO, GROUND
from sylvest.lidar.reading.findings import warn_of
from sylvest.lidar.reading.land import Land
from sylvest.lidar.reading.lattice import BLOCK, METRE
from sylvest.lidar.reading.pieces import Census, Piece, census_by_file, unpack
from sylvest.lidar.reading.settings import LidarSettings
from sylvest.lidar.reading.store import load_arrays
from sylvest.lidar.schedule import Job, Schedule, Work
from sylvest.lidar.terrain.heights import Heights, Method, choose_method, refuse_mixed_heights
from sylvest.lidar.terrain.misfit import FIT_COUNTS, review_fit
from sylvest.lidar.terrain.surface import FARTHEST

_PROBES = 3
_TOUCHING = METRE // 100  # tiles may share their edges
_SLACK = METRE  # for the rounding of a header's bounds


@dataclass(frozen=True)
class PassResult:
    jobs: list[Job]
    method: Method
    points_read: int
    delivery: Delivery
    traffic: Traffic


class Engine:
    """Measures the units of some layouts. All its files go in `folder`."""

    def __init__(
        self,
        catalog: Catalog,
        crs: CRS,
        layouts: Sequence[MetricUnits],
        settings: LidarSettings,
        folder: Path,
    ) -> None:
        self._crs, self._layouts, self._settings, self._folder = crs, layouts, settings, folder
        self._regions = np.concatenate([layout.regions for layout in layouts])
        self._lands = [
            (each.land, each.reach)
            if isinstance(each, CellLayout) and each.land
            else (Land.of_boxes(each.regions), 0)
            for each in layouts
        ]
        self._catalog, self._ground = catalog, settings.ground_from
        self._fields: tuple[str, ...] = ()
        self._trusts_headers = True
        self._open_within(0)
        self._model = None
        if settings.terrain_model:
            from sylvest.lidar.terrain.raster import open_terrain_model

            self._model = open_terrain_model(settings.terrain_model, crs=crs, assume_crs=self._catalog.crs)

    def _open_within(self, margin: int) -> None:
        self._catalog = self._opened(self._catalog, margin)
        ground = self._ground = self._ground and self._opened(self._ground, margin)
        self._tiles = [(tile, ECHO if ground else ECHO | GROUND) for tile in self._catalog.tiles]
        self._tiles += [(tile, GROUND) for tile in ground.tiles] if ground else []
        self._bounds = np.concatenate(
            [self._in_units(tile, np.array([tile.bounds])) for tile, _ in self._tiles]
        )

    def _opened(self, catalog: Catalog, margin: int) -> Catalog:
        """With the headers of the listed files within `margin` of the units, and of one at least."""
        if not catalog.listings:
            return catalog
        boxes = catalog.boxes(self._crs)[len(catalog.tiles) :] * METRE
        wanted = self._are_near(boxes, margin + _SLACK)
        wanted[0] |= not (wanted.any() or catalog.tiles)
        return catalog.opened(wanted.tolist())

    def _are_near(self, boxes: np.ndarray, margin: int) -> np.ndarray:
        """Which boxes come within `margin` of a cell or plot that is asked for."""
        return np.any([land.meets(boxes, reach + margin) for land, reach in self._lands], axis=0)

    def run(self, measure: jobs.Measure, pool: Pool, *, keep: bool) -> PassResult:
        with metered(self._catalog.bytes_read) as traffic:
            result = PassResult(*self._run(measure, pool, keep), traffic)
        traffic.tell()
        return result

    def _run(self, measure: jobs.Measure, pool: Pool, keep: bool) -> tuple[list[Job], Method, int, Delivery]:
        """A few pieces suggest what z is, and all of them decide. Rarely, that takes another pass."""
        self._fields = measure.fields
        method, points_read = self._guess_method(pool)
        for _ in range(3):
            heights = Heights(
                method,
                self._settings.remove_noise,
                self._folder,
                self._model,
                measure.margin,
                self._settings.thinning,
            )
            self._open_within(heights.margin)
            pieces = self._pieces(heights.margin)
            lanes = sweep.lanes(pieces, sweep.long_axis(self._bounds), heights.margin)
            schedule = Schedule(
                Work(self._layouts, measure, heights, self._folder, keep), pieces, lanes, pool
            )
            done = schedule.run()
            points_read += schedule.points_read
            read = [piece for piece in pieces if piece.index_path.exists()]
            coverage = self._coverage(read)
            method = choose_method(self._settings, _ground_census(read), coverage.off_level_points)
            if any(piece.is_lean and piece.census().outside_header for piece in read):
                self._trusts_headers = False
            elif method == heights.method:
                break
        refuse_mixed_heights(heights.method, self._settings, census_by_file(read, GROUND))
        uses_returns = bool(self._settings.thin_to) or any(map(_reads_returns, measure.names))
        delivery = check_delivery(
            self._catalog, read, coverage, self._settings, heights.method, uses_returns=uses_returns
        )
        warn_of(delivery.of_points)
        self._review_jobs(done)
        return done, heights.method, points_read, delivery

    def _coverage(self, pieces: Sequence[Piece]) -> Coverage:
        return measure_coverage(
            sheets([piece for piece in pieces if piece.index_path.exists()]),
            [land for land, _ in self._lands],
        )

    def _guess_method(self, pool: Pool) -> tuple[Method, int]:
        """Pieces that are read for this stay on disk for the pass."""
        pieces = [piece for piece in self._pieces(0) if piece.uses & GROUND]
        total, points_read = _ground_census(pieces), 0
        if self._settings.heights in ("auto", "elevation") and self._settings.ground == "auto":
            for piece in pieces[:: len(pieces) // _PROBES + 1]:
                if not total.ground and not piece.index_path.exists():
                    with suppress(InputError):  # the pass names it, with any others
                        task = pool.ahead.supplied(partial(unpack, piece, pool.threads), piece)
                        pool.finish(pool.submit(task))
                        total, points_read = total + piece.census(), points_read + piece.count
        method = choose_method(self._settings, total, 0)
        if method == "above_ground" and total.flat_ground < total.ground:
            method = choose_method(self._settings, total, self._coverage(pieces).off_level_points)
        return method, points_read

    def _pieces(self, margin: int) -> dict[Piece, np.ndarray]:
        """Those under the units and those within `margin`, in an order that keeps few waiting on disk.

        With each come the boxes that it declares: its file's, or those of its nodes.
        """
        along = sweep.long_axis(self._bounds)
        order = sweep.in_rows(self._bounds, along)
        is_near, strays = self._are_near(self._bounds, margin), self._strays()
        # A header may understate its bounds, so a file is also read for a plot nearby that no file claims.
        sizes = (self._bounds[:, 2:] - self._bounds[:, :2]).max(axis=1, keepdims=True)
        is_near |= Land.of_boxes(strays).meets(self._bounds + sizes * np.array([-1, -1, 1, 1]))
        ranks = order[is_near[order]].tolist()
        wanted = overlapped(
            partial(self._wanted_chunks, margin=margin, along=along),
            ranks,
            is_remote=any(isinstance(tile.path, Address) for tile, _ in self._tiles),
            label="Finding the points that are needed",
        )
        is_lean = self._is_lean()
        return {
            Piece(self._tiles[rank][0], chunks, self._crs, self._settings.dropped, rank,
                  self._tiles[rank][1], self._folder, self._fields, is_lean): boxes
            for rank, groups in zip(ranks, wanted, strict=True)
            for chunks, boxes in groups
        }  # fmt: skip

    def _is_lean(self) -> bool:
        """Whether intensity and GPS time can stay compressed, as they can from point format 6 on.

        Unless a metric or thinning asks, they only tell copies from other echoes where files overlap.
        """
        if self._fields or self._settings.thin_to or not self._trusts_headers:
            return False
        if not all(tile.point_format >= 6 and tile.laszip for tile, _ in self._tiles):
            return False
        inner = self._bounds + (_SLACK + _TOUCHING) * np.array([1, 1, -1, -1])
        boxes = shapely.box(*inner.T)
        return shapely.STRtree(boxes).query(boxes).shape[1] == len(boxes)

    def _wanted_chunks(self, rank: int, margin: int, along: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """In batches, each with its boxes. Nodes are swept as tiles are, so that a country's do not all wait."""
        tile = self._tiles[rank][0]
        if not has_nodes(tile):
            return [(batch, self._bounds[[rank]]) for batch in batches(read_chunks(tile))]
        chunks = list_chunks(tile, lambda boxes: self._are_near(self._in_units(tile, boxes), margin))
        boxes = self._in_units(tile, chunk_bounds(tile, chunks))
        order = np.lexsort((boxes[:, 1 - along], boxes[:, along] // BLOCK))
        # With each node's turn in the sweep as a last column.
        chunks, boxes = np.column_stack([chunks[order], np.arange(len(order))]), boxes[order]
        under, around = self._are_near(boxes, 0), self._are_near(boxes, margin)
        groups = sorted(
            [*batches(chunks[under]), *batches(chunks[around & ~under])], key=lambda each: each[0, -1]
        )
        return [(np.unique(each[:, :-1], axis=0), boxes[each[:, -1]]) for each in groups]

    def _strays(self) -> np.ndarray:
        return self._regions[~Land.of_boxes(self._bounds).meets(self._regions)]

    def _in_units(self, tile: PointFile, boxes: np.ndarray) -> np.ndarray:
        in_metres = boxes_in(self._crs, tile, boxes).clip(-1e9, 1e9)
        return (in_metres * METRE).astype(np.int64) + np.array([-_SLACK, -_SLACK, _SLACK, _SLACK])

    def _review_jobs(self, done: list[Job]) -> None:
        notes = {job: load_arrays(job.table, 1)[0] for job in done if job.table}

        def files(note: int) -> str:
            return self._files_in([job for job, counts in notes.items() if counts[note]])

        # Cells and plots see the same echoes, so their counts must not be added.
        sums = np.zeros((len(self._layouts), NOTES), np.int64)
        for job, counts in notes.items():
            sums[self._layouts.index(job.layout)] += counts
        total = sums.max(axis=0)
        model = self._model.raster.name if self._model else None
        if total[NO_TERRAIN]:
            cause = (
                f"where {model} has no value"
                if model
                else f"over {FARTHEST // METRE} m from any ground point"
            )
            message = f"{total[NO_TERRAIN]:,} echoes in or near {files(NO_TERRAIN)} lie {cause}"
            if not total[PLACED]:
                raise InputError(f"All {message}. Check that the terrain covers the points, and its CRS.")
            warn(
                f"{message}. They have no height and count only in n, so some cells or plots may have no "
                "other metric."
            )
        if total[EXTRAPOLATED] > min(100, 0.01 * total[PLACED]):
            warn(
                f"{total[EXTRAPOLATED]:,} echoes in or near {files(EXTRAPOLATED)} lie outside the "
                f"ground points by over {FAR // METRE} m. The terrain is extrapolated there, so their "
                "heights are rough."
            )
        if total[DUPLICATES]:
            warn(
                f"{files(DUPLICATES)}: some hold the same echoes, as buffered tiles do. Each counts once, "
                f"which leaves out about {total[DUPLICATES]:,} copies. Nothing need be done."
            )
        if model:
            widest = self._layouts[int(sums[:, PLACED].argmax())]
            blocks = sorted((job for job in notes if job.layout is widest), key=lambda job: job.block)
            fit = np.array([notes[job][FIT:] for job in blocks], np.int64).reshape(-1, FIT_COUNTS)
            review_fit(model, fit, lambda rows: self._files_in([blocks[row] for row in rows]))

    def _files_in(self, done: Sequence[Job]) -> str:
        ranks = sorted({rank for job in done for rank in np.flatnonzero(job.units.box.meets(self._bounds))})
        return listed(self._tiles[rank][0].path.name for rank in ranks if self._tiles[rank][1] & ECHO)


def _reads_returns(name: str) -> bool:
    """The pit-free "canopy" is of first echoes."""
    return name.endswith(("_first", "_last")) or name in ("pulse_density", "canopy")


def _ground_census(pieces: Sequence[Piece]) -> Census:
    return sum(census_by_file(pieces, GROUND).values(), Census())
