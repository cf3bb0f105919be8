"""A layer of zones, from polygons or from a raster of classes: for a run and for a sample alike."""

from dataclasses import replace

import shapely

from sylvest.frame.grid import Grid
from sylvest.frame.raster_zones import RasterZones
from sylvest.frame.zones import PolygonZones, polygon_zones
from sylvest.io.raster.reading import Raster, open_raster
from sylvest.io.sources import is_raster, source_name
from sylvest.io.vectors import read_polygons

Zones = PolygonZones | RasterZones


def open_zones(
    source: object,
    field: str | None,
    grid: Grid,
    boundary: shapely.Geometry | None,
    *,
    assume_crs: object = None,
    option: str = "field",
) -> Zones:
    """`field` names a column or a band, and `option` is what the user calls it.

    Polygons are cut to the boundary and then fill it. Without one, what lies outside them is unclassified.
    """
    if isinstance(source, Raster) or is_raster(source):
        raster = open_raster(source, band=field, assume_crs=assume_crs)
        raster.require_band()
        return RasterZones(raster, grid)
    layer, name = read_polygons(source, crs=grid.crs, assume_crs=assume_crs), source_name(source, "the zones")
    zones = polygon_zones(layer, field, boundary or layer.union_all(), source=name, option=option)
    return replace(zones, takes_nearest=boundary is not None)
