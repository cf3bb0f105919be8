"""How much of a survey's area a sample from a raster or a table could not have fallen in."""

import math

import geopandas as gpd
import shapely

from sylvest.errors import InputError, warn
from sylvest.io.vectors import read_layer
from sylvest.sampling.frames import HECTARE, AreaFrame, RasterFrame, SamplingFrame, UnitList
from sylvest.sampling.saved.stored import StoredDesign

# Cells cut a boundary into steps, and lakes are often nodata.
_NOTICEABLE, _TOO_MUCH = 0.02, 0.1


def frame_coverage(frame: SamplingFrame, units: UnitList) -> tuple[shapely.Geometry | None, float | None]:
    """A generous outline of the units, and the hectares of a raster's cells. Polygons save their own."""
    if isinstance(frame, AreaFrame) or units.xy is None or len(units) < 2:
        return None, None
    # As a line, the points need no object each.
    hull = shapely.convex_hull(shapely.linestrings(units.xy))
    margin, hectares = 2 * math.sqrt(hull.area / len(units)), None
    if isinstance(frame, RasterFrame):
        margin, hectares = margin + math.sqrt(frame.cell_area), float(units.weight.sum())
    return hull.buffer(margin, join_style="mitre") if margin else None, hectares


def check_undercoverage(
    design: StoredDesign, boundary: shapely.Geometry, crs: object, assumed: object
) -> None:
    """The boundary is in `crs`, and a frame that declared none in `assumed`.

    What a raster covers is known, so it may be refused. A table's rows may stand for land far around them.
    """
    if design.outline is None:
        return
    outline = read_layer(gpd.GeoSeries([design.outline], crs=design.crs), crs=crs, assume_crs=assumed)
    covered = boundary.intersection(outline.union_all()).area / HECTARE
    whole = boundary.area / HECTARE
    missed = whole - min(covered, design.hectares or covered)
    finding = (
        f"{design.name}: was drawn from a {design.frame} that leaves out at least {missed:,.1f} ha "
        f"({missed / whole:.0%}) of this boundary, where no plot could fall."
    )
    cure = f"Use a boundary around what the {design.frame} covers, or draw the sample from the polygons."
    if missed > _TOO_MUCH * whole and design.frame == "raster":
        raise InputError(f"{finding} {cure}")
    if missed > (_NOTICEABLE if design.frame == "raster" else _TOO_MUCH) * whole:
        warn(f"{finding} The estimates take that land to be like the rest. {cure}")
