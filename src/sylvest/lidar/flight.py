"""A user's loose arguments, turned once into a catalog, a working CRS and settings."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

from pyproj import CRS

from sylvest.errors import suggest
from sylvest.io.sources import matching_files
from sylvest.lidar.jobs import Measure
from sylvest.lidar.metrics.units import MetricUnits
from sylvest.lidar.reading.catalog import Catalog, open_catalog
from sylvest.lidar.reading.naming import Files
from sylvest.lidar.reading.settings import LidarSettings
from sylvest.lidar.scan import Scan, scan_layouts

if TYPE_CHECKING:
    from distributed import Client


class PointOptions(TypedDict, total=False):
    """What every function of point files takes. `grid_metrics` describes them."""

    crs: object
    heights: str | os.PathLike[str]
    min_height: float
    drop_classes: str | Iterable[int]
    ground: str
    ground_files: Files | None
    remove_noise: bool
    thin_to: float | None
    thin_seed: int
    cache: str | os.PathLike[str] | None
    workers: int | None
    scheduler: str | Client | None


@dataclass(frozen=True)
class Flight:
    """Point files and how to read them. `given_crs` is that of files that declare none."""

    catalog: Catalog
    crs: CRS
    given_crs: object
    settings: LidarSettings
    options: PointOptions

    @property
    def inputs(self) -> list[object]:
        ground, model = self.settings.ground_from, self.settings.terrain_model
        return [*self.catalog.paths, *(ground.paths if ground else ()), model, *(matching_files(model) or ())]

    def scan(self, layout: MetricUnits, measure: Measure, *, beside: Path | None = None) -> Scan:
        """Points wait beside the output, where a cluster's workers can see them.

        /tmp is often small, or memory.
        """
        options = self.options
        scheduler = options.get("scheduler")
        scratch = beside.parent if beside else Path.cwd() if scheduler else None
        return scan_layouts(
            self.catalog, self.crs, [layout], measure, self.settings,
            cache=options.get("cache"), workers=options.get("workers"), scheduler=scheduler, scratch=scratch,
        )  # fmt: skip


def open_flight(files: Files | Catalog, **options: Unpack[PointOptions]) -> Flight:
    for name in options.keys() - PointOptions.__annotations__.keys():
        raise TypeError(f"There is no option {name!r}. {suggest(name, PointOptions.__annotations__)}")
    crs, ground_files = options.get("crs"), options.get("ground_files")
    names = ("heights", "min_height", "drop_classes", "ground", "remove_noise", "thin_to", "thin_seed")
    chosen: dict[str, Any] = {name: value for name, value in options.items() if name in names}
    ground_from = None if ground_files is None else open_catalog(ground_files, assume_crs=crs)
    settings = LidarSettings(**chosen, ground_from=ground_from)
    catalog = open_catalog(files, assume_crs=crs)
    return Flight(catalog, catalog.working_crs(crs), catalog.crs if crs is None else crs, settings, options)
