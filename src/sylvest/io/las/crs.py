"""The CRS and the unit of z that a LAS file declares, as WKT or as GeoTIFF keys."""

import re
import struct
import warnings
from contextlib import suppress
from functools import lru_cache

from pyproj import CRS
from pyproj.exceptions import CRSError

from sylvest.io.crs import same_crs

WKT, KEYS, KEY_NUMBERS, KEY_TEXTS = 2112, 34735, 34736, 34737

_MODEL, _GEOGRAPHIC, _DATUM = 1024, 2048, 2050
_PROJECTED, _PROJECTION, _METHOD, _UNIT = 3072, 3074, 3075, 3076
_VERTICAL, _VERTICAL_UNIT = 4096, 4099
_USER_DEFINED = 32767
_METRES_IN = {9001: 1.0, 9002: 0.3048, 9003: 1200 / 3937}


@lru_cache(maxsize=64)
def declared_crs(
    wkt: bytes, keys: bytes, numbers: bytes, texts: bytes, *, wkt_holds: bool
) -> tuple[CRS | None, float | None]:
    """From a file's projection records: its CRS, and the metres in one unit of z. None is not declared.

    Where a file has both WKT and keys, `wkt_holds` says which count. The other fills in what those leave out,
    unless it is of another CRS, and so left over from before a conversion.
    """
    entries = [each for each in struct.iter_unpack("<4H", keys[8 : len(keys) // 8 * 8]) if each[0]]
    codes = {key: value for key, location, _, value in entries if location == 0}
    text = wkt.split(b"\0")[0].decode(errors="replace")
    by_wkt, by_keys = _from_wkt(text), _from_codes(codes)
    if by_keys is None and (_METHOD in codes or _has_code(codes, _PROJECTED, _PROJECTION)):
        by_keys = _from_gdal(entries, numbers, texts)
    wkt_unit = _unit_in_wkt(text) or _vertical_unit(by_wkt)
    keys_unit = (
        _vertical_unit(by_keys)
        or _METRES_IN.get(codes.get(_VERTICAL_UNIT, 0))
        or _vertical_unit(_from_epsg(codes.get(_VERTICAL, 0)))
    )
    # Keys that name no datum are too poor to overrule anything.
    if (
        by_wkt
        and by_keys
        and _has_code(codes, _PROJECTED, _GEOGRAPHIC, _DATUM)
        and not same_crs(by_wkt, by_keys)
    ):
        return (by_wkt, wkt_unit) if wkt_holds else (by_keys, keys_unit)
    return by_wkt or by_keys, (wkt_unit or keys_unit) if wkt_holds else (keys_unit or wkt_unit)


def _has_code(codes: dict[int, int], *keys: int) -> bool:
    """Whether any of these keys holds an EPSG code."""
    return any(0 < codes.get(key, 0) < _USER_DEFINED for key in keys)


def metres_per_z(crs: CRS) -> float:
    """The unit of heights in a CRS. Where it names none, they share the unit of a projection's x and y."""
    return _vertical_unit(crs) or (1.0 if crs.is_geographic else crs.axis_info[0].unit_conversion_factor)


def _vertical_unit(crs: CRS | None) -> float | None:
    axes = crs.axis_info if crs else []
    return next((axis.unit_conversion_factor for axis in axes if axis.direction == "up"), None)


def _from_wkt(text: str) -> CRS | None:
    for candidate in (text, _element(text, "PROJCS")):
        # Some vendors close their brackets too early, or give degrees the name of a length.
        mended = re.sub(
            r'(PRIMEM[^]]*]\s*,\s*)UNIT\s*\[\s*"met[^]]*]', r'\1UNIT["degree",0.0174532925199433]', candidate
        )
        with suppress(CRSError):
            crs = CRS.from_wkt(mended)
            return crs if crs.is_projected or crs.is_geographic or crs.is_geocentric else None
    return None


def _element(wkt: str, keyword: str) -> str:
    """The first element of that kind, to its closing bracket."""
    start, depth = wkt.find(keyword), 0
    for at in range(start, len(wkt)) if start >= 0 else ():
        depth += (wkt[at] == "[") - (wkt[at] == "]")
        if wkt[at] == "]" and depth == 0:
            return wkt[start : at + 1]
    return ""


def _unit_in_wkt(text: str) -> float | None:
    """Read here, since PROJ passes over a vertical CRS that is nested in the projection."""
    vertical = _element(text, "VERT_CS") or _element(text, "VERTCS")
    unit = re.search(r'UNIT\s*\[\s*"([^"]*)"\s*,\s*(\d*\.?\d+)', vertical)
    if unit and re.search("foot|feet", unit[1], re.IGNORECASE):  # some give the foot a length of 1
        return _METRES_IN[9003 if re.search("us|survey", unit[1], re.IGNORECASE) else 9002]
    return float(unit[2]) if unit else None


def _from_epsg(code: int) -> CRS | None:
    if 0 < code < _USER_DEFINED:
        with suppress(CRSError):
            return CRS.from_epsg(code)
    return None


def _from_codes(codes: dict[int, int]) -> CRS | None:
    """The usual case: one EPSG code, and no unit that overrides it."""
    if codes.get(_PROJECTED) or codes.get(_PROJECTION) or _METHOD in codes or codes.get(_MODEL) == 1:
        crs = _from_epsg(codes.get(_PROJECTED, 0))
        unit = _METRES_IN.get(codes.get(_UNIT, 0))
        return (
            crs
            if crs and (unit is None or abs(crs.axis_info[0].unit_conversion_factor - unit) < 1e-9)
            else None
        )
    return _from_epsg(codes.get(_GEOGRAPHIC, 0))


def _from_gdal(entries: list[tuple[int, ...]], numbers: bytes, texts: bytes) -> CRS | None:
    """Keys that spell a projection out are read by GDAL, from a GeoTIFF of one cell made for the purpose."""
    from rasterio.errors import RasterioError
    from rasterio.io import MemoryFile

    entries = sorted([(_MODEL, 0, 1, 1), *(each for each in entries if _MODEL < each[0] < _VERTICAL)])
    keys = b"".join(struct.pack("<4H", *each) for each in [(1, 1, 0, len(entries)), *entries])
    one = {256: 1, 257: 1, 258: 8, 262: 1, 273: 0, 279: 1}
    lists = [
        (KEYS, 3, 2, keys),
        (KEY_NUMBERS, 12, 8, numbers + bytes(8)),
        (KEY_TEXTS, 2, 1, texts.replace(b"\0", b"|") + b"||||\0"),
    ]
    tiff = b"II" + struct.pack("<HIH", 42, 8, len(one) + len(lists))
    tiff += b"".join(struct.pack("<HHII", tag, 3, 1, value) for tag, value in one.items())
    place = len(tiff) + 12 * len(lists) + 4
    for tag, kind, size, data in lists:
        tiff += struct.pack("<HHII", tag, kind, len(data) // size, place)
        place += len(data)
    tiff += bytes(4) + b"".join(data for *_, data in lists)
    with warnings.catch_warnings(action="ignore"), suppress(RasterioError, CRSError):
        with MemoryFile(tiff) as memory, memory.open() as raster:
            crs = CRS.from_wkt(raster.crs.to_wkt()) if raster.crs else None
        return crs if crs and crs.is_projected else None
    return None
