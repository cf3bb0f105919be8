"""`sv.inspect_points`: the checks of a pass, on files that may be too odd for one."""

from __future__ import annotations

import os
import tempfile
import warnings
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from sylvest.errors import InputError, SylvestWarning
from sylvest.io.crs import crs_name, is_placeholder, parse_crs, same_crs
from sylvest.io.las.header import PointFile
from sylvest.io.las.records import batches, list_chunks, with_true_bounds
from sylvest.io.las.stac import Listing
from sylvest.io.outputs import whole_file
from sylvest.io.remote.address import Location
from sylvest.io.remote.traffic import metered
from sylvest.io.vectors import write_layers
from sylvest.lidar.checks.coverage import Coverage, measure_coverage
from sylvest.lidar.checks.delivery import Delivery, check_delivery
from sylvest.lidar.checks.maps import footprints, write_density
from sylvest.lidar.checks.result import Inspection
from sylvest.lidar.checks.sheets import sheets
from sylvest.lidar.pool import open_pool
from sylvest.lidar.reading.catalog import (
    Catalog,
    catalog_of,
    commonest_crs,
    listed_header,
    outdated,
)
from sylvest.lidar.reading.classes import ECHO, GROUND
from sylvest.lidar.reading.findings import Finding, checks_by_file
from sylvest.lidar.reading.naming import Files, find_point_files
from sylvest.lidar.reading.pieces import Census, Piece, unpack
from sylvest.lidar.reading.settings import LidarSettings
from sylvest.lidar.terrain.heights import choose_method
from sylvest.progress import progress, tracked

_NO_CRS = CRS('LOCAL_CS["unknown",UNIT["metre",1],AXIS["X",EAST],AXIS["Y",NORTH]]')


def inspect_points(
    files: Files, *, out: str | os.PathLike[str] | None = None, crs: object = None, workers: int | None = None
) -> Inspection:
    """Check a delivery of point clouds. A file that is unreadable or has no CRS is a finding, not an error.

    Args:
        files: The point clouds, as for `grid_metrics`.
        out: A GeoPackage to write, such as "delivery.gpkg". The density raster goes beside it, as
            "delivery-density.tif".
        crs: The CRS of the outputs, and that of files that declare none.
        workers: The number of threads.

    The result has `.files`, a layer with each file's figures and footprint; `.total`, the same figures for
    all together; `.findings`, a table of warnings and notes; and `.gaps`, the land without echoes inside the
    cloud.

    In the demo's folder:

    >>> delivery = sv.inspect_points("laz", out="delivery.gpkg")
    >>> delivery.total["heights"]
    'ground_classes'
    """
    if out is not None and Path(out).suffix.lower() != ".gpkg":
        raise InputError(
            f"{out}: the footprints are written as a GeoPackage. Give a name that ends in .gpkg."
        )
    with metered() as traffic, ExitStack() as stack:
        paths, given = find_point_files(files), None if crs is None else parse_crs(crs)
        # Entered first, so that a place that cannot be written to is refused before the work.
        wanted = () if out is None else (out, density_path(out))
        staged = [stack.enter_context(whole_file(each, inputs=paths)) for each in wanted]
        scratch = tempfile.TemporaryDirectory(prefix="sylvest-", dir=staged[0].parent if staged else None)
        inspector = _Inspector(paths, given)
        inspection = inspector.inspect(Path(stack.enter_context(scratch)), workers)
        if staged:
            inspector.write(inspection, *staged)
    traffic.tell()
    return inspection


def density_path(out: str | os.PathLike[str]) -> Path:
    return Path(out).with_name(f"{Path(out).stem}-density.tif")


class _Inspector:
    def __init__(self, paths: Mapping[Location, Listing | None], given: CRS | None) -> None:
        self._paths, self._given = paths, given
        self._findings: list[Finding] = []
        self._pieces: list[Piece] = []
        self._coverage = Coverage()
        self._without_crs: set[Location] = set()

    def inspect(self, folder: Path, workers: int | None) -> Inspection:
        headers = list(self._headers())
        self._findings += outdated(headers, self._paths)
        if not any(header.count for header in headers):
            self._findings += [Finding("empty", (each.path,), "no points are in there.") for each in headers]
            return self._tables(None, None, {})
        catalog, crs = self._catalog(headers)
        settings = LidarSettings()
        self._read(catalog, crs, settings, folder, workers)
        coverage = self._coverage = measure_coverage(sheets(self._pieces))
        census = sum((piece.census() for piece in self._pieces), Census())
        method = choose_method(settings, census, coverage.off_level_points)
        delivery = check_delivery(catalog, self._pieces, coverage, settings, method)
        return self._tables(delivery, None if is_placeholder(crs) else crs, footprints(sheets(self._pieces)))

    def write(self, inspection: Inspection, layers: Path, raster: Path) -> None:
        files = inspection.files
        tables = {
            "footprints": files,
            "gaps": inspection.gaps,
            "findings": inspection.findings,
            "total": pd.DataFrame([inspection.total.to_dict()]),
        }
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "'crs' was not provided")
            write_layers(layers, {name: table for name, table in tables.items() if len(table)})
        if self._coverage.whole.covered:
            write_density(self._pieces, self._coverage, files.crs, raster)

    def _headers(self) -> Iterator[PointFile]:
        for path in tracked(self._paths, "Opening point files"):
            try:
                with warnings.catch_warnings(action="ignore", category=SylvestWarning):
                    declared = listed_header(path, self._paths[path])
                    header = with_true_bounds(declared)
                if header.crs:
                    catalog_of([replace(header, count=1)], None).working_crs()
            except InputError as error:
                self._unreadable(path, error)
                continue
            if not np.allclose(header.bounds, declared.bounds, rtol=0, atol=2 * abs(header.scales[0])):
                text = "the bounds in its header are wrong. Those of its points are used instead."
                self._findings.append(Finding("bounds", (path,), text))
            yield header

    def _catalog(self, headers: list[PointFile]) -> tuple[Catalog, CRS]:
        """And the working CRS, on which a file without a CRS or in the wrong place has no say."""
        declaring = [header for header in headers if header.count and header.crs]
        assumed = self._given or (commonest_crs(declaring) if declaring else _NO_CRS)
        if self._given is None:
            self._without_crs = {header.path for header in headers if header.count and not header.crs}
        if self._without_crs:
            taken = f"to be in {crs_name(assumed)}, like the others" if declaring else "to be in metres"
            text = f"no CRS could be read from the header. Here x and y are taken {taken}. A run needs `crs`."
            self._findings.append(Finding("crs", tuple(sorted(self._without_crs)), text))
        catalog = catalog_of(headers, assumed)
        usual = [tile for tile in declaring if same_crs(tile.crs, catalog.crs)] or list(catalog.tiles)
        return catalog, replace(catalog, tiles=tuple(usual)).working_crs(self._given)

    def _read(
        self, catalog: Catalog, crs: CRS, settings: LidarSettings, folder: Path, workers: int | None
    ) -> None:
        pieces: list[Piece] = []
        errors: dict[Location, InputError] = {}
        for rank, tile in enumerate(catalog.tiles):
            try:
                chunks = batches(list_chunks(tile))
                pieces += [
                    Piece(tile, each, crs, settings.dropped, rank, ECHO | GROUND, folder) for each in chunks
                ]
            except InputError as error:
                errors[tile.path] = error
        with open_pool(workers, None, folder) as pool, progress("Reading points", catalog.count) as report:
            unpacking = partial(unpack, threads=pool.threads_for(catalog.count), keep_points=False)
            tasks = (pool.submit(pool.ahead.supplied(partial(unpacking, piece), piece)) for piece in pieces)
            running, done = deque(islice(tasks, pool.capacity)), 0
            for piece in pieces:
                try:
                    pool.finish(running.popleft())
                except InputError as error:
                    errors.setdefault(piece.file.path, error)
                running.extend(islice(tasks, 1))
                report(done := done + piece.count)
        for path, problem in errors.items():
            self._unreadable(path, problem)
        self._pieces = [piece for piece in pieces if piece.file.path not in errors]

    def _unreadable(self, path: Location, error: InputError) -> None:
        self._findings.append(Finding("unreadable", (path,), str(error).removeprefix(f"{path}: ")))

    def _tables(
        self, delivery: Delivery | None, crs: CRS | None, shapes: dict[Location, shapely.Geometry]
    ) -> Inspection:
        findings = [*self._findings, *(delivery.findings if delivery else ())]
        checks = checks_by_file(findings)
        figures = delivery.rows() if delivery else {}
        for path in self._without_crs & figures.keys():
            figures[path]["crs"] = "none"
        rows = [
            {
                "file": path.name,
                "findings": checks.get(path, ""),
                **figures.get(path, {}),
                "path": str(path),
            }
            for path in self._paths
        ]
        total = (delivery.total() if delivery else {"files": 0}) | {"files_given": len(self._paths)}
        table = pd.DataFrame(rows).reindex(columns=["file", "findings", *_per_file(total), "path"])
        counts = [name for name in table if name.startswith(("class_", "return_"))]
        table.loc[[path in figures for path in self._paths], counts] = table[counts].fillna(0)
        table = table.astype({name: "Int64" for name in table if isinstance(total.get(name), int)})
        gaps = delivery.gaps if delivery else np.zeros(0, object)
        return Inspection(
            gpd.GeoDataFrame(table, geometry=[shapes.get(path) for path in self._paths], crs=crs),
            pd.Series(total, dtype=object),
            pd.DataFrame([each.row() for each in findings], columns=["level", "check", "files", "message"]),
            gpd.GeoDataFrame({"area_ha": shapely.area(gaps) / 1e4}, geometry=gaps, crs=crs),
        )


def _per_file(total: Iterable[str]) -> list[str]:
    return [name for name in total if name not in ("files", "files_given", "gap_ha", "heights")]
