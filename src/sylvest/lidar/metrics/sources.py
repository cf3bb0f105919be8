"""What metrics need besides the sorted heights of the vegetation. A run gathers only those that it names."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sylvest.errors import InputError, listed
from sylvest.lidar.metrics.canopy.tops import CELL_SIZE, TopsOfUnits, TreeTops, summarise_tops
from sylvest.lidar.metrics.distribution import by_suffix
from sylvest.lidar.metrics.statistics import CanopyCollector, lowest_level
from sylvest.lidar.metrics.surfaces import Plane, Surface, fit_planes, highest_in_pixels, measure_surfaces
from sylvest.lidar.metrics.units import BlockUnits, spread_over, unit_areas
from sylvest.lidar.reading.cloud import Cloud
from sylvest.lidar.reading.lattice import ANGLE, BLOCK, DEGREE, METRE, NO_HEIGHT, TRAITS, X, Y, Z
from sylvest.lidar.terrain.heights import Heights
from sylvest.metric_names import Metric

Found = Callable[[str], object]
"""From a suffix to what a metric's `value` takes."""

_LEAST_SEEN = 0.25  # of a unit, for its tops to count


@dataclass
class MetricSource:
    """Serves some `metrics` in one block.

    It names the optional `fields` of points that it reads. With a `margin`, it may read the `cloud` so far
    outside the units' box.
    """

    fields: ClassVar[tuple[str, ...]] = ()
    margin: ClassVar[int] = 0

    units: BlockUnits
    cloud: Cloud
    heights: Heights
    min_height: float
    metrics: Sequence[Metric]

    def add(self, echoes: np.ndarray, ids: np.ndarray) -> None:
        """Some of the block's echoes with heights for z, and the unit of each or -1."""

    def finish(self, ids: np.ndarray) -> Found:
        """For these units, which are those with echoes."""
        raise NotImplementedError

    def values(self, ids: np.ndarray) -> list[np.ndarray]:
        found = self.finish(ids)
        return [each.kind.value(found(each.suffix), *each.numbers) for each in self.metrics]


@dataclass
class _Sorted(MetricSource):
    """Some quantity of the echoes, sorted as heights are from `floor` up."""

    unit: ClassVar[int] = METRE

    def __post_init__(self) -> None:
        self._collector = CanopyCollector(len(self.units), self.floor)

    @property
    def floor(self) -> float:
        return 0

    def quantity(self, echoes: np.ndarray) -> np.ndarray:
        return echoes[:, Z]

    def add(self, echoes: np.ndarray, ids: np.ndarray) -> None:
        changed = echoes.copy()
        changed[:, Z] = self.quantity(echoes)
        self._collector.add(changed, ids)

    def finish(self, ids: np.ndarray) -> Found:
        return by_suffix(self._collector.finish(), self.units, self.floor, self.unit)


class _LowHeights(_Sorted):
    """For bands and covers that start below the vegetation."""

    @property
    def floor(self) -> float:
        return min(height for each in self.metrics for height in each.heights)


class _Intensities(_Sorted):
    fields, unit = ("intensity",), 1

    def finish(self, ids: np.ndarray) -> Found:
        if blank := self.cloud.without_intensity(self.units.box):
            raise InputError(
                f"{listed(dict.fromkeys(piece.file.path.name for piece in blank))}: the points have intensity 0, so "
                "none was recorded. Leave out the metrics that start with i_, or get files with intensity."
            )
        return super().finish(ids)

    def quantity(self, echoes: np.ndarray) -> np.ndarray:
        z = echoes[:, Z]
        others = np.where(z == NO_HEIGHT, NO_HEIGHT, -1)
        return np.where(z >= lowest_level(self.min_height), echoes[:, TRAITS] >> 16 & 0xFFFF, others)


class _ScanAngles(_Sorted):
    fields, unit = ("scan_angle",), DEGREE

    def quantity(self, echoes: np.ndarray) -> np.ndarray:
        return echoes[:, ANGLE]


@dataclass
class _CanopySurface(MetricSource):
    def __post_init__(self) -> None:
        self._pixels = [np.empty((0, 2), np.int64)]

    def add(self, echoes: np.ndarray, ids: np.ndarray) -> None:
        chosen = (ids >= 0) & (echoes[:, Z] != NO_HEIGHT)
        self._pixels.append(highest_in_pixels(echoes[chosen], ids[chosen]))

    def finish(self, ids: np.ndarray) -> Callable[[str], Surface]:
        surface = measure_surfaces(np.concatenate(self._pixels), ids)
        return lambda _: surface


class _Tops(MetricSource):
    """Like other metrics, they are of the part of a unit that has echoes. In a sliver most tops are cut crowns."""

    margin = TreeTops(CELL_SIZE, 0).margin + METRE

    def finish(self, ids: np.ndarray) -> Callable[[str], TopsOfUnits]:
        count, tops = len(self.units), []
        pixels, seen = np.zeros((2, count))
        for part in TreeTops(CELL_SIZE, self.min_height).in_box(self.units.box, self.cloud, self.heights):
            points, owners = self.units.select(part, self.cloud.origin)
            z, owners = points[owners >= 0, Z], owners[owners >= 0]
            pixels += np.bincount(owners, minlength=count)
            seen += np.bincount(owners, z != NO_HEIGHT, count)
            tops.append((z[z > 0] / METRE, owners[z > 0]))
        share = seen / np.maximum(pixels, 1)
        hectares = np.where(share >= _LEAST_SEEN, share * unit_areas(self.units) / 1e4, np.nan)
        heights, owners = map(np.concatenate, zip(*tops, strict=True))
        found = summarise_tops(heights, owners, hectares, ids)
        return lambda _: found


class _Terrain(MetricSource):
    def finish(self, ids: np.ndarray) -> Callable[[str], Plane]:
        if self.heights.method == "above_ground":
            raise InputError(
                "The terrain's metrics need elevations, but z in the point files is height above ground. Use "
                "the files with elevations, or make rasters from a terrain model and list them under [rasters]. "
                "If z is the elevation of low land, set `heights` to 'elevation'."
            )
        places, rows = spread_over(self.units, ids, self.cloud.origin)
        z = np.empty(len(places))
        # A unit may be wider than one triangulation can be.
        squares = (places[:, X] + BLOCK // 4) // (3 * BLOCK // 2) << 16
        squares += (places[:, Y] + BLOCK // 4) // (3 * BLOCK // 2)
        for square in np.unique(squares):
            z[squares == square] = self.heights.terrain(places[squares == square], self.cloud)[0]
        plane = fit_planes(places, np.floor(z + 0.5), rows, len(ids))
        return lambda _: plane


SOURCES: dict[str, type[MetricSource]] = {
    "low": _LowHeights,
    "intensity": _Intensities,
    "scan_angle": _ScanAngles,
    "surface": _CanopySurface,
    "tops": _Tops,
    "terrain": _Terrain,
}


def source_of(metric: Metric, min_height: float) -> str:
    """A key of `SOURCES`, or "heights" where those of the vegetation are enough."""
    return "low" if min(metric.heights, default=min_height) < min_height else metric.kind.source
