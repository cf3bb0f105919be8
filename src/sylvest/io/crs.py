"""Coordinate reference systems, and the one in metres and true areas that all work is done in."""

import math
import re
import warnings
from contextlib import suppress
from functools import lru_cache

import numpy as np
from pyproj import CRS, Transformer
from pyproj.crs import ProjectedCRS
from pyproj.crs.coordinate_operation import LambertAzimuthalEqualAreaConversion, UTMConversion
from pyproj.exceptions import CRSError, ProjError

from sylvest.errors import InputError

Bounds = tuple[float, float, float, float]

AREA_TOLERANCE = 0.01
"""How far from true the areas of a user's projection may be before we leave it."""

# A projection of our own choosing is held to what UTM achieves inside a zone.
_UTM_AREA_TOLERANCE = 0.0025
_NO_NAMES = ("unknown", "unnamed", "undefined", "")
WGS84 = CRS.from_epsg(4326)


def parse_crs(value: object) -> CRS:
    """A CRS from a code, WKT, a PROJ string or another library's object.

    >>> parse_crs("epsg 25832").name
    'ETRS89 / UTM zone 32N'
    """
    if isinstance(value, CRS):
        return value
    if isinstance(value, str):
        code = re.fullmatch(r"(?:EPSG)?[\s:_]*(\d+(?:\+\d+)?)", value.strip(), re.IGNORECASE)
        value = f"EPSG:{code[1]}" if code else value.strip()
    try:
        return CRS.from_user_input(value)
    except (CRSError, ValueError, TypeError):
        raise InputError(
            f"{str(value)[:80]!r} is not a known CRS. Give an EPSG code such as 'EPSG:25832', or WKT."
        ) from None


def horizontal(crs: CRS) -> CRS:
    """The CRS without its heights."""
    if crs.is_compound and not crs.is_bound:
        return horizontal(crs.sub_crs_list[0])
    return crs.to_2d() if len(crs.axis_info) > 2 else crs


def is_placeholder(crs: CRS) -> bool:
    """Whether this is how a format that must have a CRS spells "none"."""
    name = crs.name.casefold()
    if crs.is_projected:
        return False
    return name.startswith("undefined") or (crs.is_engineering and name in _NO_NAMES)


def same_crs(a: object, b: object) -> bool:
    """Whether x and y mean the same in both, however each is spelled. Heights play no part."""
    if a is None or b is None:
        return a is b
    return _same(parse_crs(a).srs, parse_crs(b).srs)


def crs_name(crs: CRS) -> str:
    """A short name for messages.

    >>> crs_name(parse_crs(2154))
    'EPSG:2154'
    >>> crs_name(parse_crs("+proj=moll +lon_0=11 +datum=WGS84"))
    '+proj=moll +lon_0=11 +x_0=0 +y_0=0 +datum=WGS84 +units=m'
    """
    if authority := crs.to_authority():
        return ":".join(authority)
    if crs.name.casefold() in _NO_NAMES:
        with warnings.catch_warnings(action="ignore"), suppress(CRSError):
            return crs.to_proj4().replace(" +no_defs", "").replace(" +type=crs", "")
    return repr(crs.name)


def transformer(source: object, target: object) -> Transformer:
    """From x and y in one CRS to x and y in another. It may be shared between threads."""
    return _transformer(parse_crs(source).srs, parse_crs(target).srs)


def working_crs(crs: object, bounds: Bounds) -> CRS:
    """A horizontal CRS in metres whose areas are true over `bounds`, which are given in `crs`.

    It is `crs` itself where that will do, then the same projection in metres, then the local UTM zone,
    and for an area too wide for that an equal-area projection centred on it.

    >>> working_crs("EPSG:4326", (11.4, 60.8, 11.6, 60.9)).name
    'WGS 84 / UTM zone 32N'
    """
    flat = horizontal(parse_crs(crs))
    if flat.is_engineering and _metres_per_unit(flat) == 1:
        return flat
    if not (flat.is_projected or flat.is_geographic):
        raise InputError(
            f"{crs_name(flat)} is neither a map projection nor longitude and latitude. "
            "Set `crs` to the projection that the coordinates are in."
        )
    datum = _in_degrees(flat)
    lon, lat = _spread_over(bounds, flat, datum)
    if flat.is_projected:
        metric = _in_metres(flat)
        if _area_error(metric, datum, lon, lat) <= AREA_TOLERANCE:
            return metric
    return _local_projection(datum, lon, lat)


@lru_cache(maxsize=256)
def _same(first: str, second: str) -> bool:
    if first == second:
        return True
    a, b = (_unbound(horizontal(CRS(text))) for text in (first, second))
    if a.equals(b, ignore_axis_order=True):
        return True
    # A GeoTIFF keeps only the name and the unit of a site's own grid.
    if a.is_engineering and b.is_engineering:
        return a.name == b.name and _metres_per_unit(a) == _metres_per_unit(b)
    # Esri's and older WKT spell one CRS with other names and axis orders. 70 is PROJ's "equivalent".
    code = a.to_epsg(min_confidence=70)
    return code is not None and code == b.to_epsg(min_confidence=70)


@lru_cache(maxsize=64)
def _transformer(source: str, target: str) -> Transformer:
    a, b = horizontal(CRS(source)), horizontal(CRS(target))
    try:
        return Transformer.from_crs(a, b, always_xy=True)
    except ProjError:
        raise InputError(
            f"Coordinates in {crs_name(a)} cannot be converted to {crs_name(b)}. "
            "Give every file a CRS that is tied to the Earth."
        ) from None


def _unbound(crs: CRS) -> CRS:
    return crs.source_crs if crs.is_bound and crs.source_crs else crs


def _metres_per_unit(crs: CRS) -> float:
    return crs.axis_info[0].unit_conversion_factor


def _in_metres(crs: CRS) -> CRS:
    if _metres_per_unit(crs) == 1:
        return crs
    whole = crs.to_json_dict()
    projected = whole.get("source_crs", whole)
    # The projection's parameters carry their own units, so only the axes change.
    for axis in projected["coordinate_system"]["axis"]:
        axis["unit"] = "metre"
    for part in (projected, projected["coordinate_system"]):
        part.pop("id", None)
        part.pop("ids", None)
    projected["name"] = re.sub(r"\s*\((ftUS|ft)\)", "", projected["name"]) + " (metres)"
    return CRS(CRS.from_json_dict(whole).to_wkt())


def _in_degrees(crs: CRS) -> CRS:
    """Degrees from Greenwich, on the CRS's own datum if it can be: a change of datum costs accuracy."""
    own = crs.geodetic_crs
    if own is None or own.prime_meridian is None or own.prime_meridian.longitude != 0:
        return WGS84
    return own if math.isclose(own.axis_info[0].unit_conversion_factor, math.radians(1)) else WGS84


def _spread_over(bounds: Bounds, crs: CRS, datum: CRS) -> tuple[np.ndarray, np.ndarray]:
    """Longitudes and latitudes of the corners, the sides' middles and the centre."""
    west, south, east, north = bounds
    x, y = np.meshgrid(np.linspace(west, east, 3), np.linspace(south, north, 3))
    lon, lat = transformer(crs, datum).transform(x.ravel(), y.ravel())
    on_earth = (np.abs(lon) <= 360) & (np.abs(lat) <= 90)
    if not on_earth[4]:
        raise InputError(
            f"Coordinates around ({x[1, 1]:.10g}, {y[1, 1]:.10g}) are nowhere on Earth in {crs_name(crs)}. "
            "Set `crs` to the CRS that they are really in."
        )
    return lon[on_earth], lat[on_earth]


def _area_error(crs: CRS, datum: CRS, lon: np.ndarray, lat: np.ndarray) -> float:
    """The largest relative error in the area of a small triangle at each place.

    Measured against the ellipsoid, because PROJ's own scale factors take Web Mercator's sphere for true.
    """
    side = 100.0
    geod, project = datum.get_geod(), transformer(datum, crs).transform
    assert geod is not None
    x, y = project(lon, lat)
    (x1, y1), (x2, y2) = (
        project(*geod.fwd(lon, lat, np.full_like(lon, azimuth), np.full_like(lon, side))[:2])
        for azimuth in (0.0, 90.0)
    )
    with np.errstate(invalid="ignore"):
        scale = np.abs((x1 - x) * (y2 - y) - (x2 - x) * (y1 - y)) / side**2
    return float(np.nan_to_num(np.abs(scale - 1), nan=np.inf).max())


def _local_projection(datum: CRS, lon: np.ndarray, lat: np.ndarray) -> CRS:
    # A circular mean, for areas across the 180th meridian.
    centre_lon = float(np.degrees(np.angle(np.exp(1j * np.radians(lon)).mean())))
    centre_lat = float(lat.mean())
    zone, hemisphere = int((centre_lon + 180) // 6) % 60 + 1, "N" if centre_lat >= 0 else "S"
    utm = _projected(UTMConversion(str(zone), hemisphere), datum, f"UTM zone {zone}{hemisphere}")
    if _area_error(utm, datum, lon, lat) <= _UTM_AREA_TOLERANCE:
        code = utm.to_epsg(min_confidence=70)
        return CRS.from_epsg(code) if code else utm
    origin = round(centre_lat), round(centre_lon)
    name = "Lambert equal area at {}, {}".format(*origin)
    return _projected(LambertAzimuthalEqualAreaConversion(*origin), datum, name)


def _projected(conversion: object, datum: CRS, name: str) -> CRS:
    return CRS(ProjectedCRS(conversion, name=f"{datum.name} / {name}", geodetic_crs=datum).to_wkt())
