"""From the user's layers to the frame: the boundary, its CRS, and its strata, domains and strips."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd
import shapely
from pyproj import CRS

from sylvest.errors import InputError, warn
from sylvest.estimation.core.columns import domain_columns
from sylvest.frame.frame import Frame
from sylvest.frame.grid import Grid
from sylvest.frame.overlay import dissolved
from sylvest.frame.zone_layers import Zones, open_zones
from sylvest.frame.zones import PolygonZones
from sylvest.io import limits
from sylvest.io.crs import horizontal, parse_crs, working_crs
from sylvest.io.raster.reading import open_raster
from sylvest.io.sources import is_raster, source_name
from sylvest.io.stands import StandLayer, read_stands
from sylvest.io.tables import find_column
from sylvest.io.vectors import read_layer, read_polygons, working_crs_of
from sylvest.lidar.reading.catalog import Catalog
from sylvest.workflow.config.area import StandsSection, ZonesSection

_ZONES = "The strata and domains"


@dataclass(frozen=True)
class Area:
    """The boundary in the working `crs`. Files that declare no CRS are taken to be in `assumed`.

    `rival` is the boundary's own CRS, where the user has not said which of the two such files are in.
    """

    boundary: shapely.Geometry
    crs: CRS
    assumed: CRS
    rival: CRS | None = None


def load_area(boundary: object, *, crs: object = None, data_crs: CRS | None = None) -> Area:
    """The working CRS comes from `crs`, else from the predictors' `data_crs`, else from the boundary."""
    layer = read_polygons(boundary, assume_crs=crs)
    name = source_name(boundary, "the boundary")
    if layer.crs is None:
        if data_crs is None:
            raise InputError(f'{name}: declares no CRS. Set `crs` under [area], such as "EPSG:25832".')
        layer = read_layer(layer, crs=horizontal(data_crs))
    # Degrees are how a layer was exported, not what tables of coordinates are likely to be in.
    candidates = [each for each in (data_crs, layer.crs) if each is not None and each.is_projected]
    assumed = horizontal(parse_crs(crs) if crs is not None else next(iter(candidates), layer.crs))
    working = working_crs_of(layer, assumed)
    shape = dissolved(read_polygons(layer, crs=working).geometry.to_numpy())
    return Area(shape, working, assumed, horizontal(layer.crs) if crs is None and candidates[1:] else None)


def scanned_area(catalog: Catalog, *, crs: object = None) -> Area:
    """For a survey with no boundary: the rectangles of the point files."""
    assumed = horizontal(parse_crs(crs) if crs is not None else catalog.crs)
    working = working_crs(assumed, catalog.bounds_in(assumed))
    boundary = footprint(catalog, working)
    warn(
        f"There is no `boundary` under [area], so the area is that of the point files' rectangles, "
        f"{boundary.area / 1e4:,.2f} ha."
    )
    return Area(boundary, working, assumed)


def footprint(catalog: Catalog, crs: CRS) -> shapely.Geometry:
    """The rectangles of the point files."""
    return shapely.union_all(shapely.box(*catalog.boxes(crs).T))


def load_zones(section: ZonesSection, area: Area, grid: Grid) -> Zones:
    """A layer of strata or domains, from polygons or from a raster whose band `field` may name."""
    is_one_band = is_raster(section.file) and len(open_raster(section.file).band_names) == 1
    field = None if is_one_band else section.field or None
    return open_zones(section.file, field, grid, area.boundary, assume_crs=section.crs or area.assumed)


def load_stands(section: StandsSection, area: Area) -> StandLayer:
    layer = read_stands(section.file, crs=area.crs, assume_crs=section.crs or area.assumed, id=section.id)
    if section.group:
        find_column(layer.table, section.group, source=layer.source)
    shapely.prepare(area.boundary)
    meeting = layer.polygons[shapely.intersects(area.boundary, layer.polygons)]
    if all(area.boundary.intersection(each).area < 1e-3 for each in meeting):
        raise InputError(f"{layer.source}: no stand lies in the area. Check the layer, and its CRS.")
    return layer


def load_frame(area: Area, grid: Grid, layers: Mapping[str, Zones]) -> Frame:
    """The frame, as yet without strips."""
    limits.CELLS.check(area.boundary.area / grid.cell_area, "The area")
    known = {name: zones.labels for name, zones in layers.items() if isinstance(zones, PolygonZones)}
    frame = Frame(grid, area.boundary, layers=layers)
    if _possible_groups({name: len(set(names)) for name, names in known.items()}) > limits.GROUPS.most:
        check_group_count(frame.outlines[1])
    return frame


def check_group_count(zones: pd.DataFrame, source: str = _ZONES) -> None:
    """From rows that each name a `stratum` and a domain of every layer."""
    strata, layers = list(zones.filter(["stratum"])), domain_columns(zones)
    if (
        _possible_groups({name: zones[name].nunique() for name in strata + layers}, source)
        > limits.GROUPS.most
    ):
        limits.GROUPS.check(sum(len(zones[[*strata, name]].drop_duplicates()) for name in layers), source)


def _possible_groups(zones: Mapping[str, int], source: str = _ZONES) -> int:
    """Strata × domains, from the number of zones in each layer. Refuses what these alone show to be too many."""
    strata, domains = zones.get("stratum", 1), sum(n for column, n in zones.items() if column != "stratum")
    limits.GROUPS.check(max(strata, domains), source)
    limits.POSSIBLE_GROUPS.check(strata * domains, source)
    return strata * domains
