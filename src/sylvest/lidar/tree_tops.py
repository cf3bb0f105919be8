"""Tree tops as a layer, from point files or from a canopy raster."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from sylvest.errors import InputError, listed, warn
from sylvest.frame.grid import Grid
from sylvest.io.outputs import whole_file
from sylvest.io.sources import RASTER_SUFFIXES, is_path, split_layer
from sylvest.lidar.flight import Flight, PointOptions, open_flight
from sylvest.lidar.metrics.canopy.tops import CELL_SIZE, TALLEST, TreeTops
from sylvest.lidar.reading.settings import LidarSettings
from sylvest.lidar.scan import cell_layout

if TYPE_CHECKING:
    import geopandas as gpd
    import xarray as xr

    from sylvest.io.raster.reading import Raster
    from sylvest.lidar.reading.naming import Files


def tree_tops(
    source: Files | xr.DataArray,
    *,
    cell_size: float | None = None,
    window: float | None = None,
    out: str | os.PathLike[str] | None = None,
    **options: Unpack[PointOptions],
) -> gpd.GeoDataFrame:
    """A point for each tree top, with its `height` in metres, from north to south.

    Args:
        source: Point files as for `grid_metrics`, or one raster of canopy heights in metres, as a file or a
            DataArray.
        cell_size: That of the canopy raster that is made from points. 0.5 m by default.
        window: A top is the highest cell in a circle of this diameter in metres. By default it is 2 m and 3%
            of the height, and wider where many cells are empty.
        out: A GeoPackage or CSV to write.
        options: As for `grid_metrics`. Tops below `min_height` are left out.

    In the demo's folder:

    >>> from pathlib import Path
    >>> list(sv.tree_tops(min(Path("laz").iterdir()), min_height=5).columns)
    ['height', 'geometry']
    """
    from sylvest.io.tables import write_csv
    from sylvest.io.vectors import write_layers

    suffix = Path(out or "tops.gpkg").suffix.lower()
    if suffix not in (".gpkg", ".csv"):
        raise InputError(f"{out}: tree tops are written as .gpkg or .csv. Change `out` (--out).")
    opened = _open(source, options)
    inputs = opened.inputs if isinstance(opened, Flight) else list(opened.files)

    def find(beside: Path | None) -> gpd.GeoDataFrame:
        if isinstance(opened, Flight):
            return _in_points(opened, CELL_SIZE if cell_size is None else cell_size, window, beside)
        return _in_raster(opened, cell_size, window, options)

    if out is None:
        return find(None)
    with whole_file(out, inputs=inputs) as path:
        tops = find(path)
        if suffix == ".gpkg":
            write_layers(path, {"tops": tops})
        else:
            write_csv(tops.get_coordinates().join(tops["height"]), path)
    return tops


def _open(source: Any, options: PointOptions) -> Flight | Raster:
    from sylvest.io.raster.reading import open_raster

    sources = [source] if is_path(source) or hasattr(source, "dims") else list(source)
    if not any(hasattr(each, "dims") or _names_raster(each) for each in sources):
        return open_flight(sources, **options)
    if len(sources) > 1:
        raise InputError(
            "Tree tops come from point files, or from one canopy raster. Name a raster's tiles by a pattern in "
            'quotes, as in "chm/*.tif", or join them in a VRT.'
        )
    return open_raster(sources[0], assume_crs=options.get("crs"))


def _names_raster(source: object) -> bool:
    return split_layer(source)[0].suffix.lower() in RASTER_SUFFIXES


def _in_points(
    flight: Flight, cell_size: float, window: float | None, beside: Path | None
) -> gpd.GeoDataFrame:
    grid, finder = Grid(cell_size, flight.crs), TreeTops(cell_size, flight.settings.min_height, window)
    found = [np.empty((0, 3))]
    with flight.scan(cell_layout(grid), finder, beside=beside) as result:
        for part in result.windows:
            (heights,), (x, y) = result.stack(part), grid.centres(part)
            rows, cols = np.nonzero(~np.isnan(heights))
            found.append(np.column_stack([x[cols], y[rows], heights[rows, cols]]))
    return _layer(np.concatenate(found), flight.crs, finder)


def _in_raster(
    raster: Raster, cell_size: float | None, window: float | None, options: PointOptions
) -> gpd.GeoDataFrame:
    from sylvest.lidar.terrain.raster import metres_in

    given = {**options, "cell_size": cell_size}
    of_points = [name for name in given if name not in ("crs", "min_height", "workers")]
    if unused := [name for name in of_points if given[name] != getattr(LidarSettings, name, None)]:
        raise InputError(f"{raster.name}: is a raster, so {listed(unused)} cannot apply. Leave that out.")
    if raster.crs is None:
        raise InputError(f"{raster.name}: declares no CRS. Say which it is with `crs` (--crs).")
    if raster.pixel_size is None or raster.crs.axis_info[0].unit_name != "metre":
        raise InputError(
            f"{raster.name}: tree tops need square pixels, north up, in a CRS in metres. Warp it to one, with "
            "heights in metres too."
        )
    if others := [unit for unit in raster.units if metres_in(unit) not in (None, 1)]:
        raise InputError(f"{raster.name}: declares its heights in {others[0]!r}. Convert them to metres.")
    min_height = LidarSettings(min_height=options.get("min_height", LidarSettings.min_height)).min_height
    finder = TreeTops(raster.pixel_size, min_height, window)
    rows, cols, heights = np.hstack(
        [np.array(each) for each in finder.in_raster(raster.window, raster.shape)]
    )
    if len(heights) and np.median(heights) > TALLEST:
        raise InputError(
            f"{raster.name}: its tops are about {np.median(heights):,.0f} high, so it holds elevations, or "
            "heights in another unit than the metre. Give a raster of metres above ground."
        )
    x, y = raster.transform @ (cols + 0.5, rows + 0.5)
    return _layer(np.column_stack([x, y, heights]), raster.crs, finder)


def _layer(tops: np.ndarray, crs: object, finder: TreeTops) -> gpd.GeoDataFrame:
    import geopandas as gpd

    x, y, heights = tops[np.lexsort((tops[:, 0], -tops[:, 1]))].T
    if not len(tops):
        warn(f"No tree top reaches `min_height`, which is {finder.min_height:g} m, so the layer is empty.")
    if tall := (heights > TALLEST).sum():
        warn(f"{tall:,} tops are over {TALLEST} m high, and so no trees. They are kept: check for noise.")
    return gpd.GeoDataFrame({"height": heights.round(3)}, geometry=gpd.points_from_xy(x, y), crs=crs)
