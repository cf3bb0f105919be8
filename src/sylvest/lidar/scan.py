"""One pass over the points for a grid's cells and for plots, and its results on disk."""

from __future__ import annotations

import os
import shutil
import sys
import tempfile
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import locket
import numpy as np
import shapely
from pyproj import CRS

from sylvest.errors import InputError, listed, warn
from sylvest.frame.grid import BLOCK, Grid, Window
from sylvest.io.outputs import ROOM_FOR_NAMES
from sylvest.io.raster.geotiff import RasterWriter
from sylvest.io.sources import long_path, source_name
from sylvest.lidar.engine import Engine, PassResult
from sylvest.lidar.first_run import share_compiling
from sylvest.lidar.jobs import Measure, Metrics
from sylvest.lidar.metrics.echoes import Echoes
from sylvest.lidar.metrics.units import (
    CellLayout,
    Cells,
    FootprintLayout,
    Footprints,
    MetricUnits,
)
from sylvest.lidar.pool import open_pool
from sylvest.lidar.positions.search import Located, PlotSearch
from sylvest.lidar.reading.catalog import Catalog
from sylvest.lidar.reading.land import Land
from sylvest.lidar.reading.settings import LidarSettings
from sylvest.lidar.reading.store import load_arrays
from sylvest.metric_names import DEFAULT_METRICS, check_metrics, is_metric, is_statistic
from sylvest.progress import progress, tracked

if TYPE_CHECKING:
    import geopandas as gpd
    import pandas as pd
    from distributed import Client
    from numpy.typing import ArrayLike

Custom = Mapping[str, Callable[[Echoes], float]]

_CELL_SIZES = (0.2, 5000)
_LARGEST_RADIUS = 1000
_PASSING = ("*.points", "*.ground", "*.partial")


class Scan:
    """Values by cell, read from disk a window at a time and from any thread, and by plot.

    `heights` says how z was read, and `points_read` how many points this pass had to decompress. `covered` is
    the share of each plot that echoes cover, or NaN where it has none.
    """

    def __init__(self, outcome: PassResult, names: tuple[str, ...], layouts: Sequence[MetricUnits]) -> None:
        self.names, self.heights, self.points_read = names, outcome.method, outcome.points_read
        self.delivery, self.traffic = outcome.delivery, outcome.traffic
        self.grid = next((each.grid for each in layouts if isinstance(each, CellLayout)), None)
        self.close: Callable[[], object] = lambda: None
        outlines = next((each for each in layouts if isinstance(each, FootprintLayout)), None)
        self._rows = np.full((len(outlines.regions) if outlines else 0, len(names)), np.nan)
        self.covered = np.full(len(self._rows), np.nan)
        self.plot_tables: list[tuple[list[int], Path]] = []
        self.located: Located | None = None
        self._tables: dict[tuple[int, int], list[tuple[Window, Window, Path]]] = defaultdict(list)
        self.blocks = {job.block: job.table for job in outcome.jobs if job.table}  # of a single layout
        for job in outcome.jobs:
            assert job.table is not None
            if isinstance(job.units, Cells):
                self._index(job.units.window, job.table)
            elif outlines:
                _, ids, values, covered = load_arrays(job.table, 4)
                rows = np.array(outlines.members[job.block])[ids]
                self._rows[rows] = values
                self.plot_tables.append((outlines.members[job.block], job.table))
                self.covered[rows] = covered[ids] if len(covered) else 1

    def __enter__(self) -> Scan:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @cached_property
    def plots(self) -> pd.DataFrame:
        """A row for each plot, in their order. One without echoes has NaN."""
        import pandas as pd

        return pd.DataFrame(self._rows, columns=list(self.names))

    @cached_property
    def windows(self) -> list[Window]:
        """Windows that hold every cell with a value, each inside one of the grid's blocks."""
        return [_hull([used for used, _, _ in tables]) for _, tables in sorted(self._tables.items())]

    @property
    def extent(self) -> Window:
        if not self.windows:
            raise InputError(
                "No cell has an echo. Check `drop_classes`, and that the points are not all withheld."
            )
        return _hull(self.windows)

    def record(self) -> dict[str, object]:
        """For run.json."""
        catalog, traffic = self.delivery.catalog, self.traffic
        return {
            "files": len(catalog.entries),
            "points": catalog.count,
            "points_read": self.points_read,
            **({"bytes_read": traffic.read, "bytes_needed": traffic.needed} if traffic.read else {}),
            "heights": self.heights,
            "delivery": self.delivery.record(),
        }

    def read(self, window: Window) -> dict[str, np.ndarray]:
        return dict(zip(self.names, self.stack(window), strict=True))

    def stack(self, window: Window) -> np.ndarray:
        """Names × rows × columns, with NaN where there is no echo."""
        bands = np.full((len(self.names), *window.shape), np.nan, np.float32)
        tables = {
            path: whole
            for key, _ in _in_blocks(window)
            for used, whole, path in self._tables.get(key, ())
            if used.intersection(window)
        }
        for path, whole in tables.items():
            _, ids, values = load_arrays(path, 3)
            rows, cols = (
                ids // whole.width + (whole.row - window.row),
                ids % whole.width + (whole.col - window.col),
            )
            inside = (rows >= 0) & (rows < window.height) & (cols >= 0) & (cols < window.width)
            bands[:, rows[inside], cols[inside]] = values[inside].T
        return bands

    def write(self, path: str | os.PathLike[str], metadata: Mapping[str, str] | None = None) -> None:
        """A cloud-optimised GeoTIFF with a band for each name."""
        assert self.grid is not None
        extent, grid = self.extent, self.grid
        with RasterWriter(
            path,
            transform=grid.transform(extent),
            shape=extent.shape,
            crs=grid.crs,
            bands=self.names,
            metadata=metadata,
        ) as raster:
            for window in tracked(self.windows, "Writing maps"):
                raster.write(self.stack(window), window.row - extent.row, window.col - extent.col)

    def _index(self, whole: Window, table: Path) -> None:
        rows, cols = np.divmod(load_arrays(table, 2)[1], whole.width)
        if len(rows):
            height, width = int(np.ptp(rows)) + 1, int(np.ptp(cols)) + 1
            for key, used in _in_blocks(
                Window(whole.row + int(rows.min()), whole.col + int(cols.min()), height, width)
            ):
                self._tables[key].append((used, whole, table))


def scan(
    catalog: Catalog,
    *,
    crs: CRS,
    grid: Grid | None = None,
    plots: gpd.GeoDataFrame | None = None,
    radius: ArrayLike | None = None,
    outlines: np.ndarray | None = None,
    search: PlotSearch | None = None,
    metrics: str | Iterable[str] = DEFAULT_METRICS,
    custom: Custom | None = None,
    settings: LidarSettings | None = None,
    within: np.ndarray | None = None,
    cache: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | Client | None = None,
) -> Scan:
    """The metrics of cells and of plots, all in the working CRS `crs`.

    Cells outside the polygons `within` are left out. A polygon in `outlines` takes the place of that plot's disc.
    With a `search`, the plots are also `located`.
    """
    settings = settings or LidarSettings()
    layouts: list[MetricUnits] = [] if grid is None else [cell_layout(grid, within)]
    measure = metrics_to_measure(metrics, custom, settings)
    if plots is not None:
        layouts.append(layout := plot_layout(plots, radius, outlines))
        if search:
            layouts[-1], measure = search.added_to(layout.footprints, measure)
    found = scan_layouts(
        catalog, crs, layouts, measure, settings, cache=cache, workers=workers, scheduler=scheduler
    )
    found.located = search.found(found.plot_tables, len(found.names)) if search else None
    return found


@progress("Reading points")
def scan_layouts(
    catalog: Catalog,
    crs: CRS,
    layouts: Sequence[MetricUnits],
    measure: Measure,
    settings: LidarSettings,
    *,
    cache: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | Client | None = None,
    scratch: Path | None = None,
) -> Scan:
    """Without a cache, the files go in a temporary folder under `scratch` until the Scan is closed."""
    share_compiling()
    home = scratch if cache is None else _folder(Path(cache))
    # Nothing tells whether a user's function has changed, so its results are never kept.
    keep = cache is not None and not (isinstance(measure, Metrics) and measure.custom)
    folder = home if home and keep else Path(tempfile.mkdtemp(prefix="sylvest-", dir=home)).absolute()
    try:
        with _alone_in(folder), open_pool(workers, scheduler, folder) as pool:
            outcome = Engine(catalog, crs, layouts, settings, folder).run(measure, pool, keep=keep)
            for path in (path for pattern in _PASSING for path in folder.glob(pattern)):
                path.unlink(missing_ok=True)
            result = Scan(outcome, measure.names, layouts)
            _review_zeros(outcome, measure)
    except BaseException:
        if not keep:
            shutil.rmtree(folder, ignore_errors=True)
        raise
    if not keep:
        result.close = weakref.finalize(result, shutil.rmtree, folder, ignore_errors=True)
    return result


def _review_zeros(outcome: PassResult, measure: Measure) -> None:
    """Zeros that stand for what the files lack."""
    causes = {"scan_angle": "record no scan angle", "terrain": "have heights above ground for z"}
    for source, names in measure.sources.items() if isinstance(measure, Metrics) else ():
        columns = [measure.names.index(name) for name in names]
        tables = (load_arrays(job.table, 3)[2][:, columns] for job in outcome.jobs if job.table)
        if source in causes and outcome.jobs and not any(np.nan_to_num(each).any() for each in tables):
            warn(f"{listed(names)}: 0 everywhere. The point files may {causes[source]}. If so, leave it out.")


def metrics_to_measure(
    metrics: str | Iterable[str], custom: Custom | None, settings: LidarSettings
) -> Metrics:
    measure = Metrics(check_metrics(metrics), settings.min_height, dict(custom or {}))
    for name, function in measure.custom.items():
        if name in measure.builtin or is_statistic(name) or not callable(function):
            raise InputError(
                f"`custom` must give a new name to a function of the echoes, and {name!r} does not."
            )
        if is_metric(name):
            warn(
                f"`custom` names {name!r}, which is also a built-in metric. A model of it would get the built-in "
                "one from point files. Give the function another name."
            )
    if not measure.names:
        raise InputError("No metric is named. Name some, as in h_p90,cover, or leave `metrics` out.")
    return measure


def cell_layout(grid: Grid, within: np.ndarray | None = None) -> CellLayout:
    least, most = _CELL_SIZES
    if not least <= grid.cell_size <= most:
        raise InputError(
            f"The cell size is {grid.cell_size:g} m, but must be {least} to {most} m for LiDAR metrics."
        )
    return CellLayout(grid, None if within is None else Land(within))


def plot_layout(
    plots: gpd.GeoDataFrame, radius: ArrayLike | None, outlines: np.ndarray | None
) -> FootprintLayout:
    outlines = np.full(len(plots), None) if outlines is None else outlines
    reach = shapely.hausdorff_distance(plots.geometry.to_numpy(), outlines)
    if (huge := reach > _LARGEST_RADIUS).any():
        raise InputError(
            f"{source_name(plots, 'the plots')}: {huge.sum():,} polygons reach over {_LARGEST_RADIUS:,} m from "
            "their centres, which is too far for a plot. Check their CRS, or take the metrics of cells."
        )
    radii = np.asarray(np.nan if radius is None else radius, float)
    if radii.size not in (1, len(plots)) or not ((radii > 0) & (radii <= _LARGEST_RADIUS)).all():
        raise InputError(
            f"`radius` must be above 0 and at most {_LARGEST_RADIUS:,} metres: one number, or one for each "
            "plot."
        )
    x, y = (np.asarray(each).clip(-1e9, 1e9) for each in (plots.geometry.x, plots.geometry.y))
    return FootprintLayout(
        Footprints(np.column_stack([x, y, x, y, np.where(np.isnan(reach), radii.ravel(), reach)]), outlines)
    )


def _folder(cache: Path) -> Path:
    """A folder of our own, so that clearing up cannot touch a user's files."""
    folder = long_path(cache.expanduser().absolute(), ROOM_FOR_NAMES) / "lidar-cache"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{cache}: cannot hold the cache ({error.strerror}). Choose another folder."
        ) from None
    return folder


@contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """One pass deletes points that another may be waiting for, so they take turns."""
    lock = locket.lock_file(folder / "lock", timeout=0)
    try:
        lock.acquire()
    except locket.LockError:
        print(f"Waiting for another run that uses {folder}", file=sys.stderr, flush=True)
        lock = locket.lock_file(folder / "lock")
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def _in_blocks(window: Window) -> Iterator[tuple[tuple[int, int], Window]]:
    for row in range(window.row // BLOCK, (window.row + window.height - 1) // BLOCK + 1):
        for col in range(window.col // BLOCK, (window.col + window.width - 1) // BLOCK + 1):
            if part := window.intersection(Window(row * BLOCK, col * BLOCK, BLOCK, BLOCK)):
                yield (row, col), part


def _hull(windows: Sequence[Window]) -> Window:
    row, col = min(each.row for each in windows), min(each.col for each in windows)
    height = max(each.row + each.height for each in windows) - row
    return Window(row, col, height, max(each.col + each.width for each in windows) - col)
