"""A survey's plots in the pass over the points: each is matched, looked at, and measured wherever it may lie.

A plot is measured both where it was recorded and where it was matched, so applying the shifts reads no point again.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields, replace
from pathlib import Path

import numpy as np
import shapely
from shapely.affinity import translate

from sylvest.errors import InputError
from sylvest.lidar.jobs import Metrics, Table
from sylvest.lidar.metrics.units import BlockUnits, FootprintLayout, Footprints
from sylvest.lidar.positions.collectors import VIEW_UNIT, TopCollector, ViewCollector
from sylvest.lidar.positions.matching import FEW_ECHOES, SURE, Match, match_stems, pixels
from sylvest.lidar.reading.cloud import Cloud
from sylvest.lidar.reading.lattice import BLOCK, METRE
from sylvest.lidar.reading.store import load_arrays, save_arrays
from sylvest.lidar.terrain.heights import Heights

RECORDED, MATCHED, JITTERED = range(3)
"""The places at which a plot is measured. Those from JITTERED on are the jitters."""

_JITTERS = 12
_MANY_PLOTS, _SHOWN, _SHOWN_OF_MANY = 2000, 4000, 500


def jitters(error: float | None) -> np.ndarray:
    """Shifts that stand evenly for a circular normal error, whose root mean square distance is `error`."""
    if not error:
        return np.zeros((0, 2))
    numbers = np.arange(_JITTERS)
    squares, turns = -np.log(1 - (numbers + 0.5) / _JITTERS), numbers * np.pi * (3 - np.sqrt(5))
    return (
        error * np.sqrt(squares / squares.mean())[:, None] * np.column_stack([np.sin(turns), np.cos(turns)])
    )


def moved_outlines(outlines: np.ndarray | None, shifts: np.ndarray) -> np.ndarray | None:
    if outlines is None:
        return None
    return np.array(
        [each and translate(each, *by) for each, by in zip(outlines, shifts, strict=True)], object
    )


@dataclass(frozen=True, eq=False)
class Located:
    """By plot: its match, its echoes at the recorded and at a sure position, and by place its metrics and cover."""

    matches: np.ndarray
    echoes: list[list[np.ndarray]]
    values: np.ndarray
    covered: np.ndarray

    def view(self, plot: int, place: int) -> np.ndarray:
        """East, north and height in metres."""
        return self.echoes[plot][place] * VIEW_UNIT


@dataclass(frozen=True, eq=False)
class PlotSearch:
    """`stems` has each plot's rows of east, north and size. A plot is sought within `distance`, if that is not 0."""

    stems: list[np.ndarray]
    distance: float = 0.0
    error: float | None = None

    def added_to(self, plots: Footprints, measure: Metrics) -> tuple[FootprintLayout, Metrics]:
        margin = max(self.distance, np.hypot(*jitters(self.error).T).max(initial=0))
        shown = _SHOWN if len(plots) <= _MANY_PLOTS else _SHOWN_OF_MANY
        grounds = _Surroundings(
            plots.rows + np.array([0, 0, 0, 0, margin]), plots=plots, search=self, shown=shown
        )
        given = {each.name: getattr(measure, each.name) for each in fields(measure)}
        return FootprintLayout(grounds), _LocatingMetrics(**given)

    def found(self, tables: Iterable[tuple[list[int], Path]], metrics: int) -> Located:
        """From each job's plots and table."""
        count, places = len(self.stems), self.places
        nothing = np.zeros((0, 3), np.int16)
        found = Located(
            np.tile(np.array(Match(FEW_ECHOES), float), (count, 1)),
            [[nothing, nothing] for _ in range(count)],
            np.full((count, places, metrics), np.nan),
            np.zeros((count, places)),
        )
        for plots, table in tables:
            matches, echoes, ends, found.values[plots], found.covered[plots] = load_arrays(table, 9)[4:]
            found.matches[plots] = matches
            for number, each in enumerate(np.split(echoes, ends[:-1])):
                found.echoes[plots[number % len(plots)]][number // len(plots)] = each
        return found

    @property
    def places(self) -> int:
        return JITTERED + len(jitters(self.error))


@dataclass(frozen=True, eq=False)
class _Surroundings(Footprints):
    """Discs that hold the `plots` wherever they are tried."""

    plots: Footprints = field(kw_only=True)
    search: PlotSearch = field(kw_only=True)
    shown: int = field(kw_only=True)

    @property
    def identity(self) -> object:
        search = self.search
        stems = [each.tobytes() for each in search.stems] if search.distance else None
        return self.plots.identity, self.shown, search.distance, search.error, stems

    def chosen(self, numbers: list[int]) -> _Surroundings:
        search = replace(self.search, stems=[self.search.stems[each] for each in numbers])
        return replace(self, rows=self.rows[numbers], plots=self.plots.chosen(numbers), search=search)

    def centres(self, rows: np.ndarray) -> np.ndarray:
        """In units, counted like the echoes from the corner of the block."""
        return np.rint(rows[:, :2] * METRE) - self.rows[0, :2] * METRE // BLOCK * BLOCK

    def elsewhere(self, matches: np.ndarray) -> tuple[Footprints, np.ndarray, np.ndarray]:
        """The plots at their sure matches and then at each jitter, with the plot and the place of each."""
        shifts = np.zeros((self.search.places, len(self), 2))
        shifts[MATCHED], shifts[JITTERED:] = matches[:, 1:3], jitters(self.search.error)[:, None]
        wanted = np.ones(shifts.shape[:2], bool)
        wanted[RECORDED], wanted[MATCHED] = False, matches[:, 0] == SURE
        place, plot = np.nonzero(wanted)
        own, by = self.plots.chosen(plot.tolist()), shifts[wanted]
        rows = own.rows + np.column_stack([by, by, np.zeros(len(by))])
        return Footprints(rows, moved_outlines(own.outlines, by)), plot, place


@dataclass(frozen=True)
class _LocatingMetrics(Metrics):
    """The table of plots goes on with what `PlotSearch.found` reads."""

    def measure(
        self, units: BlockUnits, cloud: Callable[[], Cloud], heights: Heights, kept: Path | None
    ) -> Table:
        if not isinstance(units, _Surroundings):
            return super().measure(units, cloud, heights, kept)
        try:
            return self._located(units, cloud, heights, kept)
        except InputError:
            # If a part was damaged, the next run must ask for the points.
            if kept:
                kept.unlink(missing_ok=True)
            raise

    def _located(
        self, units: _Surroundings, cloud: Callable[[], Cloud], heights: Heights, kept: Path | None
    ) -> Table:
        parts = [kept and kept.with_stem(f"{kept.stem}-{each}") for each in ("recorded", "moved")]
        if stored := load_arrays(kept, 3) if kept and kept.exists() else None:
            matches = stored[0]
        else:
            for part in filter(None, parts):
                part.unlink(missing_ok=True)
            matches = self._matches(units, cloud, heights)
        moved, plot, place = units.elsewhere(matches)
        sure = plot[place == MATCHED]
        views = [
            ViewCollector(units.centres(rows), units.shown) for rows in (units.rows, moved.rows[: len(sure)])
        ]
        table = replace(self, watch=views[0].add).measure(units.plots, cloud, heights, parts[0])
        values = np.full((len(units), units.search.places, len(self.names)), np.nan)
        covered = np.zeros(values.shape[:2])
        values[table[1], RECORDED], covered[:, RECORDED] = table[2:4]
        if len(moved):
            watched = replace(self, watch=views[1].add)
            _, ids, found, covered[plot, place] = watched.measure(moved, cloud, heights, parts[1])
            values[plot[ids], place[ids]] = found
        if not stored:
            matched = dict(zip(sure.tolist(), views[1].echoes, strict=True))
            echoes = views[0].echoes + [matched.get(n, each[:0]) for n, each in enumerate(views[0].echoes)]
            stored = [matches, np.vstack(echoes), np.cumsum([len(each) for each in echoes])]
            if kept:
                save_arrays(kept, *stored)
        return *table, *stored, values, covered

    def _matches(self, units: _Surroundings, cloud: Callable[[], Cloud], heights: Heights) -> np.ndarray:
        plots, distance = units.plots, units.search.distance
        if not distance:
            return np.tile(np.array(Match(FEW_ECHOES), float), (len(plots), 1))
        halves = [pixels(reach) + pixels(distance) for reach in plots.rows[:, 4]]
        tops = TopCollector(units.centres(plots.rows), halves)
        around = Footprints(plots.rows + np.array([0, 0, 0, 0, distance]))
        replace(self, builtin=("n",), watch=tops.add).measure(around, cloud, heights, None)
        shapes = moved_outlines(plots.plot_shapes, -plots.rows[:, :2])
        assert shapes is not None
        shapely.prepare(shapes)
        each_plot = zip(tops.canopies, units.search.stems, shapes, strict=True)
        return np.array([match_stems(*each, distance) for each in each_plot], float)
