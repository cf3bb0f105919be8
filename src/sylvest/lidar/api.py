"""Metrics and rasters from point files, in one call each."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

from sylvest.errors import InputError, listed, warn
from sylvest.frame.grid import Grid, resolve_cell_size
from sylvest.io.limits import CELLS_IN_MEMORY
from sylvest.io.outputs import whole_file
from sylvest.lidar.flight import Flight, PointOptions, open_flight
from sylvest.lidar.jobs import Elevation, Measure, Metrics
from sylvest.lidar.metrics.canopy.surface import PitFree
from sylvest.lidar.metrics.coverage import review_coverage
from sylvest.lidar.reading.naming import Files
from sylvest.lidar.scan import Custom, Scan, cell_layout, metrics_to_measure, plot_layout
from sylvest.metric_names import DEFAULT_METRICS, check_metrics

if TYPE_CHECKING:
    import geopandas as gpd
    import xarray as xr
    from numpy.typing import ArrayLike

Out = str | os.PathLike[str]


def grid_metrics(
    files: Files,
    *,
    cell_size: float | None = None,
    cell_area: float | None = None,
    metrics: str | Iterable[str] = DEFAULT_METRICS,
    custom: Custom | None = None,
    out: Out | None = None,
    **options: Unpack[PointOptions],
) -> xr.Dataset:
    """The metrics of every cell that has echoes, as a Dataset with a variable for each.

    Args:
        files: A LAS, LAZ or COPC file, a folder, a pattern such as `"laz/**/*.laz"`, an https or s3 address,
            a catalogue (.vpc, ept.json or STAC items), or a list of these.
        cell_size, cell_area: One of the two, in metres or square metres.
        metrics: Names such as "h_p90_first", from docs/reference/metrics.md. By default the usual 48.
        custom: Further metrics by name, each a function from a cell's `Echoes` to a number.
        out: A GeoTIFF to write. The result is then read from it as it is used, and may be larger than memory.
        crs: The working CRS, and that of files that declare none.
        heights: What z is: "auto", "above_ground", "elevation", or the path of a terrain model to subtract
            from it.
        min_height: Echoes at or above it are vegetation. 1.3 m by default.
        drop_classes: Classes to leave out, in place of "auto": the noise classes of each file's point format.
            With "none", every point counts as it is, also withheld ones, roofs and wires.
        ground: "auto" takes the ground and water classes, if there is ground. "classify" always classifies.
        ground_files: Other point files, whose ground is the terrain: for two dates on one terrain.
        remove_noise: Also leave out isolated echoes.
        thin_to, thin_seed: Keep about so many whole pulses per m², chosen by the seed: for flights of
            different density.
        cache: A folder for finished work. A stopped call then resumes, and other metrics read no points.
        workers, scheduler: The number of threads, or the address of a Dask scheduler or a Client.

    In the demo's folder:

    >>> cells = sv.grid_metrics("laz/*.laz", cell_size=16, metrics=["h_p90", "cover"])
    >>> list(cells), cells.rio.resolution()
    (['h_p90', 'cover'], (16.0, -16.0))
    """
    size, names = resolve_cell_size(cell_size, cell_area), check_metrics(metrics)
    flight = open_flight(files, **options)
    return _gridded(flight, size, metrics_to_measure(names, custom, flight.settings), out)


def plot_metrics(
    files: Files,
    plots: object,
    *,
    radius: ArrayLike | str | None = None,
    metrics: str | Iterable[str] = DEFAULT_METRICS,
    custom: Custom | None = None,
    **options: Unpack[PointOptions],
) -> gpd.GeoDataFrame:
    """The plots in their order, with their own columns and the metrics of the echoes inside each.

    A plot without echoes has NaN, and one that they only partly cover is named in a warning. The result keeps
    the radius for `estimate`, and so does a GeoPackage that `sylvest metrics --plots` writes.

    Args:
        files, metrics, custom, options: As for `grid_metrics`.
        plots: A file or a frame of points, of polygons, or with columns of coordinates.
        radius: In metres: a number, the name of a column, or one for each plot. Polygons need none.

    In the demo's folder:

    >>> plots = sv.plot_metrics("laz", "plots.csv", radius=8.92, metrics=["h_p90", "cover"])
    >>> plots[["plot_id", "agb", "h_p90", "cover"]].shape
    (200, 4)
    """
    from sylvest.io.plot_outlines import radii_with_outlines, record_radius, split_outlines
    from sylvest.io.plots import read_plots, with_index_of
    from sylvest.io.tables import numbers

    names = check_metrics(metrics)
    flight = open_flight(files, **options)
    features = read_plots(plots, crs=flight.crs, assume_crs=flight.given_crs, keep_polygons=True)
    centres, outlines = split_outlines(features)
    stated = radius
    if isinstance(radius, str):
        radius = numbers(centres, radius, source=centres.attrs["source"])
    if outlines is not None:
        radius = radii_with_outlines(centres, outlines, radius)
    elif radius is None:
        raise InputError(
            f"{centres.attrs['source']}: the plots are points, and so need a `radius` (--radius) in metres."
        )
    with flight.scan(
        plot_layout(centres, radius, outlines), metrics_to_measure(names, custom, flight.settings)
    ) as result:
        _review_plots(centres, result, flight)
        table = with_metrics(features, result)
    table.attrs |= flight.settings.of_metrics(radius=radius).tags
    record_radius(table, stated)
    return with_index_of(plots, table)


def terrain_raster(
    files: Files, *, cell_size: float = 1.0, out: Out | None = None, **options: Unpack[PointOptions]
) -> xr.DataArray:
    """The elevation of the terrain at each cell's centre, in metres.

    Args:
        cell_size: In metres.
        files, out, options: As for `grid_metrics`.

    In the demo's folder:

    >>> sv.terrain_raster("laz", cell_size=4, out="terrain.tif").rio.crs.to_epsg()
    25832
    """
    flight = terrain_flight(open_flight(files, **options))
    return _gridded(flight, cell_size, Elevation(), out)["terrain"]


def canopy_raster(
    files: Files,
    *,
    cell_size: float = 1.0,
    pit_free: bool = False,
    out: Out | None = None,
    **options: Unpack[PointOptions],
) -> xr.DataArray:
    """The height of each cell's highest echo, and NaN where it has none.

    Args:
        cell_size: In metres.
        pit_free: Give a surface through the first echoes instead, which spans the pits in crowns and the
            cells without an echo (Khosravipour et al. 2014).
        files, out, options: As for `grid_metrics`.

    In the demo's folder:

    >>> sv.canopy_raster("laz", cell_size=2, out="canopy.tif").rio.resolution()
    (2.0, -2.0)
    """
    measure: Measure = PitFree(cell_size) if pit_free else CANOPY
    return _gridded(open_flight(files, **options), cell_size, measure, out)[measure.names[0]].rename("canopy")


CANOPY = Metrics(("h_max",), min_height=0.0)


def terrain_flight(flight: Flight) -> Flight:
    """The terrain is the ground's z, also where that is near 0."""
    if flight.settings.heights == "above_ground":
        raise InputError("With `heights` 'above_ground' there is no terrain. Use files with elevations.")
    if flight.settings.heights != "auto":
        return flight
    return replace(flight, settings=replace(flight.settings, heights="elevation"))


def write_raster(flight: Flight, cell_size: float, measure: Measure, path: Path) -> None:
    with flight.scan(cell_layout(Grid(cell_size, flight.crs)), measure, beside=path) as result:
        result.write(path, _tags(flight, cell_size, measure))


def _tags(flight: Flight, cell_size: float, measure: Measure) -> dict[str, str]:
    """A terrain or canopy raster is no metric of a model's, whatever its cells."""
    is_metrics = isinstance(measure, Metrics) and measure is not CANOPY
    return flight.settings.of_metrics(cell_area=float(cell_size) ** 2).tags if is_metrics else {}


def with_metrics(features: gpd.GeoDataFrame, result: Scan) -> gpd.GeoDataFrame:
    """A column of the user's that is named like a metric is kept, under another name."""
    import pandas as pd

    taken = {name.casefold() for name in result.names}
    renamed = {column: f"{column}_own" for column in features.columns if str(column).casefold() in taken}
    if renamed:
        warn(
            f"{features.attrs['source']}: {listed(renamed)}, named like a metric, became "
            f"{listed(renamed.values())}."
        )
    joined = pd.concat([features.rename(columns=renamed), result.plots], axis=1)
    joined.attrs = {**features.attrs, "id": renamed.get(features.attrs.get("id"), features.attrs.get("id"))}
    return joined


def _review_plots(plots: gpd.GeoDataFrame, result: Scan, flight: Flight) -> None:
    import shapely

    from sylvest.io.plots import explain_outside, plot_ids

    empty = result.plots.isna().all(axis=1)
    source = plots.attrs["source"]
    if empty.all():
        area = shapely.box(*flight.catalog.bounds_in(flight.crs))
        raise InputError(
            explain_outside(plots, area, what="the point files")
            or f"{source}: no plot has an echo. Check their CRS, the radius and `drop_classes`."
        )
    if empty.any():
        names = listed(name for name, is_empty in zip(plot_ids(plots), empty, strict=True) if is_empty)
        warn(f"{source}: {empty.sum():,} of {len(plots):,} plots have no echoes, and so no metrics: {names}.")
    review_coverage(result.covered, plot_ids(plots), source)


def _gridded(flight: Flight, cell_size: float, measure: Measure, out: Out | None) -> xr.Dataset:
    import xarray as xr

    from sylvest.io.raster.lazy import keep_earlier_results, open_lazily

    tags = _tags(flight, cell_size, measure)
    if out is not None:
        with whole_file(out, inputs=flight.inputs) as path:
            write_raster(flight, cell_size, measure, path)
            keep_earlier_results(Path(out))
        return open_lazily(Path(out), measure.names, tags)
    grid = Grid(cell_size, flight.crs)
    with flight.scan(cell_layout(grid), measure) as result:
        extent = result.extent
        CELLS_IN_MEMORY.check(extent.height * extent.width * len(measure.names), "The grid")
        x, y = grid.centres(extent)
        variables = {name: (("y", "x"), values, tags) for name, values in result.read(extent).items()}
    return (
        xr.Dataset(variables, coords={"y": y, "x": x}, attrs=tags)
        .rio.write_crs(flight.crs)
        .rio.write_transform(grid.transform(extent))
    )
