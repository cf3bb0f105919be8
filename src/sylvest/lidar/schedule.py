"""The order of work: a block is computed as soon as the files near it are read, and their points then go.

What is done is known from the files in the cache alone, so a stopped run and a fresh one take the same path.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import shapely

from sylvest.errors import InputError
from sylvest.lidar.jobs import Measure
from sylvest.lidar.metrics.units import Block, BlockUnits, Cells, MetricUnits
from sylvest.lidar.pool import Outcome, Pool
from sylvest.lidar.reading.catalog import refuse_unreadable
from sylvest.lidar.reading.classes import ECHO
from sylvest.lidar.reading.cloud import Cloud
from sylvest.lidar.reading.lattice import BIN, BLOCK, Box
from sylvest.lidar.reading.pieces import USE, Piece, unpack
from sylvest.lidar.reading.store import digest, save_arrays
from sylvest.lidar.terrain.heights import Heights
from sylvest.progress import progress


@dataclass(frozen=True)
class Work:
    """What is asked for. With `keep`, the sorted heights stay in `folder`, and serve any metric later."""

    layouts: Sequence[MetricUnits]
    measure: Measure
    heights: Heights
    folder: Path
    keep: bool


@dataclass(eq=False)
class Job:
    """The units of one layout in one block. `table` is its result, once it has one."""

    layout: MetricUnits
    block: Block
    units: BlockUnits
    awaited: set[Piece]
    lane: int
    pieces: set[Piece] = field(default_factory=set)
    has_echoes: bool = False
    busy: bool = False
    table: Path | None = None


class Schedule:
    """`pieces` come in the order of reading within their `lanes`, each with the boxes that it declares.

    A piece that proves wider reopens the jobs it reaches.
    """

    def __init__(
        self, work: Work, pieces: Mapping[Piece, np.ndarray], lanes: Mapping[Piece, int], pool: Pool
    ) -> None:
        self._work, self._pool, self._lanes, self._lane = work, pool, lanes, 0
        # Pieces are linked to jobs by their bins, so a piece must be awaited wherever its bins may lie.
        west, south, east, north = np.concatenate([np.zeros((0, 4)), *pieces.values()]).T / BIN
        boxes = np.array([np.floor(west), np.floor(south), np.ceil(east), np.ceil(north)]) * BIN
        self._declared = shapely.STRtree(shapely.box(*boxes))
        self._owners = [piece for piece, own in pieces.items() for _ in own]
        self._jobs: dict[tuple[int, Block], Job] = {}
        self._unknown = set(pieces)
        self._waiting_for: dict[Piece, list[Job]] = defaultdict(list)
        self._users: dict[Piece, set[Job]] = defaultdict(set)
        self._unread = deque(sorted(pieces, key=lanes.__getitem__))
        self._ready: deque[tuple[Job, Callable[[], None]]] = deque()
        self._rereads: deque[Piece] = deque()
        self._requested: set[Piece] = set()
        self._running: dict[Future[Outcome], Job | Piece] = {}
        self._problems: dict[int, str] = {}
        self._threads = pool.threads_for(sum(piece.count for piece in pieces))
        self.points_read = 0

    def run(self) -> list[Job]:
        """The jobs that have a table.

        A bad file stops nothing but the jobs near it, and is named at the end.
        """
        known = [piece for piece in self._unread if piece.index_path.exists()]
        self._unread = deque(piece for piece in self._unread if not piece.index_path.exists())
        self._examine({job: None for piece in known for job in self._learn(piece)})
        self._release(known)
        total = sum(piece.count for piece in self._unread)
        with progress("Reading points", total) as report:
            while self._start_tasks():
                for future in wait(self._running, return_when=FIRST_COMPLETED).done:
                    self._collect(future, self._running.pop(future))
                report(min(self.points_read, total))
        closing = "The work on the other files is kept for the next run." if self._work.keep else ""
        refuse_unreadable([problem for _, problem in sorted(self._problems.items())], closing)
        return [job for job in self._jobs.values() if job.table]

    def _start_tasks(self) -> bool:
        submit = self._pool.submit
        while len(self._running) < self._pool.capacity and (self._ready or self._rereads or self._unread):
            if self._ready:
                job, task = self._ready.popleft()
                self._running[submit(task)] = job
            elif (piece := (self._rereads or self._unread).popleft()).rank not in self._problems:
                self._lane = self._lanes[piece] if piece in self._unknown else self._lane
                task = partial(unpack, piece, self._threads)
                upcoming = (each for each in self._unread if each.rank not in self._problems)
                self._running[submit(self._pool.ahead.supplied(task, piece, upcoming))] = piece
            else:
                self._pool.ahead.forget(piece)
        return bool(self._running)

    def _collect(self, future: Future[Outcome], subject: Job | Piece) -> None:
        if isinstance(subject, Job):
            self._pool.finish(future)
            subject.busy = False
            self._examine([subject])
        elif isinstance(error := future.exception(), InputError):
            self._problems.setdefault(subject.rank, str(error))
        else:
            self._pool.finish(future)
            self.points_read += subject.count
            self._requested.discard(subject)
            self._examine(self._learn(subject) if subject in self._unknown else list(self._users[subject]))
            self._release([subject])

    def _learn(self, piece: Piece) -> list[Job]:
        """Note where a piece's points really are. Gives the jobs that this may change."""
        self._unknown.remove(piece)
        index, margin = piece.index(), self._work.heights.margin
        echoes = index[(index[:, USE] & ECHO > 0) & bool(piece.uses & ECHO)]
        changed = []
        for number, layout in enumerate(self._work.layouts):
            for block in _blocks_near(index, layout.overhang + margin):
                job = self._jobs.get((number, block)) or self._open(number, block)
                if job and job.units.box.grown(margin).meets(index).any():
                    job.pieces.add(piece)
                    job.has_echoes |= bool(job.units.box.meets(echoes).any())
                    for each in job.pieces:
                        self._users[each].add(job)
                    changed.append(job)
        for job in self._waiting_for.pop(piece, []):
            job.awaited.remove(piece)
            changed.append(job)
        return changed

    def _open(self, number: int, block: Block) -> Job | None:
        layout = self._work.layouts[number]
        if (units := layout.units(block)) is None:
            return None
        near = self._declared.query(shapely.box(*units.box.grown(self._work.heights.margin - 1).edges))
        awaited = {self._owners[each] for each in near.tolist()} & self._unknown
        lane = max((self._lanes[piece] for piece in awaited), default=0)
        job = self._jobs[number, block] = Job(layout, block, units, awaited, lane)
        for piece in awaited:
            self._waiting_for[piece].append(job)
        return job

    def _examine(self, jobs: Iterable[Job]) -> None:
        for job in jobs:
            if job.busy or job.awaited:
                continue
            work, pieces = self._work, sorted(job.pieces, key=lambda piece: (piece.rank, piece.key))
            key = digest(
                job.units.identity, work.measure.identity, work.heights.identity, [p.key for p in pieces]
            )
            table = work.folder / f"{key}-{digest(work.measure.names)[:12]}.table"
            if job.has_echoes and not table.exists():
                self._prepare(job, pieces, table, work.folder / f"{key}.heights" if work.keep else None)
                continue
            job.table = table if job.has_echoes else None
            for piece in pieces:
                self._users[piece].discard(job)
            self._release(pieces)

    def _prepare(self, job: Job, pieces: list[Piece], table: Path, kept: Path | None) -> None:
        """Queue the job, or else the pieces that it needs and that an earlier run or lane has let go."""
        needed = [] if kept and kept.exists() else pieces
        absent = [piece for piece in needed if piece in self._requested or not piece.points_path.exists()]
        for piece in absent:
            if piece not in self._requested:
                self._requested.add(piece)
                self._rereads.append(piece)
        if not absent:
            job.busy = True
            work = self._work
            task = partial(_compute, work.measure, work.heights, job.block, job.units, needed, table, kept)
            self._ready.append((job, task))

    def _release(self, pieces: Iterable[Piece]) -> None:
        for piece in pieces:
            if all(job.awaited and job.lane > self._lane for job in self._users[piece]):
                piece.points_path.unlink(missing_ok=True)


def _blocks_near(index: np.ndarray, reach: int) -> list[Block]:
    spans = np.unique((index[:, :4] + [-reach, -reach, reach - 1, reach - 1]) // BLOCK, axis=0).tolist()
    boxes = (Box(west, south, east + 1, north + 1) for west, south, east, north in spans)
    return sorted({block for box in boxes for block in box.squares(1)})


def _compute(
    measure: Measure,
    heights: Heights,
    block: Block,
    units: BlockUnits,
    pieces: list[Piece],
    table: Path,
    kept: Path | None,
) -> None:
    def cloud() -> Cloud:
        origin = block[0] * BLOCK, block[1] * BLOCK
        return Cloud(pieces, origin, remove_noise=heights.remove_noise, thinning=heights.thinning)

    notes, ids, values, *rest = measure.measure(units, cloud, heights, kept)
    save_arrays(table, notes, ids, values.astype(np.float32) if isinstance(units, Cells) else values, *rest)
