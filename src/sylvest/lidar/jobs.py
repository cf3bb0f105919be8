"""What is computed for one block: the metrics of its cells, plots or segments, or its terrain."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Protocol

import numpy as np

from sylvest.lidar.metrics.coverage import CoverageCollector
from sylvest.lidar.metrics.distribution import height_metrics
from sylvest.lidar.metrics.echoes import Echoes, custom_metrics
from sylvest.lidar.metrics.normalising import DUPLICATES, NOTES, Table, normalised
from sylvest.lidar.metrics.sources import SOURCES, source_of
from sylvest.lidar.metrics.statistics import Canopies, CanopyCollector
from sylvest.lidar.metrics.units import BlockUnits, Cells, Footprints
from sylvest.lidar.reading.cloud import Cloud
from sylvest.lidar.reading.lattice import METRE
from sylvest.lidar.terrain.heights import Heights
from sylvest.metric_names import parse_metric


class Measure(Protocol):
    @property
    def names(self) -> tuple[str, ...]: ...

    @property
    def identity(self) -> object:
        """All that decides what `measure` keeps."""

    @property
    def fields(self) -> tuple[str, ...]:
        """Those of "intensity" and "scan_angle" that it reads."""

    @property
    def margin(self) -> int:
        """How far outside the units it reads echoes."""

    def measure(
        self, units: BlockUnits, cloud: Callable[[], Cloud], heights: Heights, kept: Path | None
    ) -> Table:
        """If `kept` exists it spares the points. If not, it may be made."""


@dataclass(frozen=True)
class Metrics:
    builtin: tuple[str, ...]
    min_height: float
    custom: Mapping[str, Callable[[Echoes], float]] = field(default_factory=dict)
    watch: Callable[[np.ndarray, np.ndarray], None] | None = None  # is shown each part's echoes and ids

    @cached_property
    def sources(self) -> dict[str, list[str]]:
        """The metrics that the vegetation's heights cannot give, by what they need."""
        found: dict[str, list[str]] = {}
        for name in sorted(self.builtin):
            found.setdefault(source_of(parse_metric(name), self.min_height), []).append(name)
        return {source: names for source, names in found.items() if source != "heights"}

    @property
    def fields(self) -> tuple[str, ...]:
        needed = {name for source in self.sources for name in SOURCES[source].fields}
        return tuple(sorted(needed | {"intensity"} if self.custom else needed))

    @property
    def margin(self) -> int:
        return max((SOURCES[source].margin for source in self.sources), default=0)

    @property
    def names(self) -> tuple[str, ...]:
        return *self.builtin, *self.custom

    @property
    def identity(self) -> object:
        return float(self.min_height), self.sources

    def measure(
        self, units: BlockUnits, cloud: Callable[[], Cloud], heights: Heights, kept: Path | None
    ) -> Table:
        if kept is not None and kept.exists():
            canopies, (notes, covered, others) = Canopies.load(kept, 3)
            return notes, canopies.ids, self._values(canopies, units, others), covered
        points, notes = cloud(), np.zeros(NOTES, np.int64)
        collector, held = CanopyCollector(len(units), self.min_height), []
        shapes = units.plot_shapes if isinstance(units, Footprints) else None
        coverage = None if shapes is None else CoverageCollector(shapes, points.origin)
        sources = [
            SOURCES[source](units, points, heights, self.min_height, list(map(parse_metric, names)))
            for source, names in self.sources.items()
        ]
        for echoes, ids in normalised(units, points, heights, notes):
            collector.add(echoes, ids)
            if self.watch:
                self.watch(echoes, ids)
            for source in sources:
                source.add(echoes, ids)
            if coverage:
                coverage.add(echoes, ids)
            if self.custom:
                held.append((echoes[ids >= 0], ids[ids >= 0]))
        notes[DUPLICATES] = points.duplicates
        canopies, covered = collector.finish(), coverage.finish() if coverage else np.zeros(0)
        others = np.array([column for source in sources for column in source.values(canopies.ids)], float)
        if kept is not None:
            canopies.save(kept, notes, covered, others)
        values = self._values(canopies, units, others)
        if self.custom:
            values = np.hstack([values, custom_metrics(self.custom, held, points.origin)])
        return notes, canopies.ids, values, covered

    def _values(self, canopies: Canopies, units: BlockUnits, others: np.ndarray) -> np.ndarray:
        """`others` has a row for each name in `sources`."""
        given = [name for names in self.sources.values() for name in names]
        own = [name for name in self.builtin if name not in given]
        values = height_metrics(canopies, units, self.min_height, list(map(parse_metric, own)))
        if not given:
            return values
        return np.hstack([values, others.T])[:, [[*own, *given].index(name) for name in self.builtin]]


@dataclass(frozen=True)
class Elevation:
    """The terrain at the centre of each cell that has an echo or lies between ground points."""

    names: tuple[str, ...] = ("terrain",)
    identity: str = "terrain"
    fields: tuple[str, ...] = ()
    margin: int = 0

    def measure(
        self, units: BlockUnits, cloud: Callable[[], Cloud], heights: Heights, kept: Path | None
    ) -> Table:
        assert isinstance(units, Cells)
        points, centres = cloud(), units.centres()
        values = np.full(len(centres), np.nan)
        has_echo = np.zeros(len(centres), bool)
        for part in points.parts(units.box):
            _, ids = units.select(points.echoes(part), points.origin)
            has_echo[ids[ids >= 0]] = True
        z, distances = heights.terrain(centres, points)
        chosen = has_echo | (distances == 0)
        values[chosen] = z[chosen] / METRE
        ids = np.flatnonzero(~np.isnan(values))
        return np.zeros(NOTES, np.int64), ids, values[ids, None], np.zeros(0)
