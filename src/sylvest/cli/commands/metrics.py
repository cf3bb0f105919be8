"""`sylvest metrics`: from point files to a raster of metrics, or to those of plots."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from sylvest.cli.options import argument, flag, option
from sylvest.errors import InputError, listed

if TYPE_CHECKING:
    from sylvest.lidar.flight import PointOptions

_RASTERS, _TABLES = (".tif", ".tiff"), (".csv", ".gpkg")


def metrics(
    files: Annotated[
        list[str], argument("LAS, LAZ or COPC files, folders, patterns, addresses or catalogues.", "INPUT...")
    ],
    out: Annotated[Path, option("A .tif for cells; a .csv or .gpkg for plots or tops; a folder for points.")],
    cell_size: Annotated[float | None, option("The side of a cell, in metres.")] = None,
    plots: Annotated[str | None, option("Plot centres, or a layer of polygons.", "FILE")] = None,
    radius: Annotated[str | None, option("The plots' radius in metres, or its column.", "R")] = None,
    metrics: Annotated[str | None, option("Names, as in h_p90_first,cover,d1.", "A,B")] = None,
    surface: Annotated[
        str | None, option("Write this raster instead of metrics.", "terrain|canopy|pit-free")
    ] = None,
    tops: Annotated[bool, flag("--tops", "Write tree tops. INPUT may then be a canopy raster.")] = False,
    window: Annotated[float | None, option("A top is the highest in a circle so wide, in metres.")] = None,
    points: Annotated[str | None, option("Write the points again, as LAZ.", "normalised|classified")] = None,
    heights: Annotated[
        str, option("What z is: auto, above_ground or elevation. Or a terrain model's path.")
    ] = "auto",
    min_height: Annotated[float, option("Echoes at or above it, in metres, are vegetation.")] = 1.3,
    drop_classes: Annotated[
        str, option("Classes to leave out: auto (noise), a list as in 7,18,65, or none.")
    ] = "auto",
    ground: Annotated[str, option("auto (the files' own, if they have any) or classify.")] = "auto",
    remove_noise: Annotated[bool, flag("--remove-noise", "Leave out isolated echoes.")] = False,
    thin_to: Annotated[float | None, option("Keep about so many whole pulses per m².", "DENSITY")] = None,
    thin_seed: Annotated[int, option("The seed that chooses them.")] = 0,
    crs: Annotated[str | None, option("The working CRS, and that of files that declare none.")] = None,
    cache: Annotated[Path | None, option("A folder for finished work, to resume from.")] = None,
    workers: Annotated[int | None, Option(min=1, help="Threads. One for each core by default.")] = None,
    scheduler: Annotated[str | None, option("A Dask scheduler to run on.", "ADDRESS")] = None,
) -> None:
    """Compute LiDAR metrics for a grid's cells or for field plots. Or write surfaces, tree tops or points."""
    options: PointOptions = {
        "crs": crs,
        "heights": heights,
        "min_height": min_height,
        "drop_classes": drop_classes,
        "ground": ground,
        "remove_noise": remove_noise,
        "thin_to": thin_to,
        "thin_seed": thin_seed,
        "cache": cache,
        "workers": workers,
        "scheduler": scheduler,
    }
    of_metrics = {"--plots": plots, "--radius": radius, "--metrics": metrics, "--surface": surface}
    if window is not None and not tops:
        raise InputError("--window is that of tree tops. Add --tops, or leave it out.")
    if tops:
        from sylvest.lidar.tree_tops import tree_tops

        _refuse_with("--tops", of_metrics | {"--points": points})
        tree_tops(files, cell_size=cell_size, window=window, out=out, **options)
    elif points is not None:
        from sylvest.lidar.rewriting import write_points

        _refuse_with("--points", of_metrics | {"--cell-size": cell_size})
        write_points(files, out, points=points, **options)
    elif cell_size is not None and plots is None and radius is None:
        _require_suffix(out, _RASTERS, "cells")
        _write_cells(files, out, cell_size, metrics, surface, options)
    elif plots is not None and cell_size is None and surface is None:
        _require_suffix(out, _TABLES, "plots")
        _write_plots(files, out, plots, radius, metrics, options)
    elif surface is not None:
        _refuse_with("--surface", {"--plots": plots, "--radius": radius})
        raise InputError("--surface needs the side of its cells in metres. Add --cell-size, such as 1.")
    else:
        raise InputError(
            "Give either --cell-size for a raster, or --plots for a table, with --radius for points."
        )
    print(f"Wrote {out}")


def _refuse_with(chosen: str, others: Mapping[str, object]) -> None:
    if given := [name for name, value in others.items() if value is not None]:
        raise InputError(f"{chosen} cannot go with {listed(given)}. Run the command once for each output.")


def _require_suffix(out: Path, suffixes: tuple[str, ...], what: str) -> None:
    if out.suffix.lower() not in suffixes:
        raise InputError(
            f"{out}: the metrics of {what} are written as {' or '.join(suffixes)}. Change --out."
        )


def _write_cells(
    files: list[str],
    out: Path,
    cell_size: float,
    metrics: str | None,
    surface: str | None,
    options: PointOptions,
) -> None:
    from sylvest.io.outputs import whole_file
    from sylvest.lidar import api
    from sylvest.lidar.flight import open_flight
    from sylvest.lidar.jobs import Elevation, Measure
    from sylvest.lidar.metrics.canopy.surface import PitFree
    from sylvest.lidar.scan import metrics_to_measure
    from sylvest.metric_names import DEFAULT_METRICS, check_metrics

    if surface not in (None, "terrain", "canopy", "pit-free") or (surface and metrics):
        raise InputError("--surface is terrain, canopy or pit-free, and takes the place of --metrics.")
    names = check_metrics(DEFAULT_METRICS if metrics is None else metrics)
    flight = open_flight(files, **options)
    measure: Measure = api.CANOPY if surface else metrics_to_measure(names, None, flight.settings)
    if surface == "terrain":
        flight, measure = api.terrain_flight(flight), Elevation()
    elif surface == "pit-free":
        measure = PitFree(cell_size)
    with whole_file(out, inputs=flight.inputs) as path:
        api.write_raster(flight, cell_size, measure, path)


def _write_plots(
    files: list[str], out: Path, plots: str, radius: str | None, metrics: str | None, options: PointOptions
) -> None:
    from sylvest.io.outputs import whole_file
    from sylvest.io.tables import write_csv
    from sylvest.io.vectors import write_layers
    from sylvest.lidar.api import plot_metrics
    from sylvest.metric_names import DEFAULT_METRICS

    with whole_file(out, inputs=[plots, options["heights"]]) as path:
        names = DEFAULT_METRICS if metrics is None else metrics
        table = plot_metrics(files, plots, radius=_number_or_name(radius), metrics=names, **options)
        if out.suffix.lower() == ".gpkg":
            write_layers(path, {"plots": table})
        else:
            write_csv(table.drop(columns="geometry"), path)


def _number_or_name(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text
