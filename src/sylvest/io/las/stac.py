"""Collections of STAC items, of which QGIS's virtual point clouds are one kind."""

import json
import math
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from pyproj import CRS

from sylvest.errors import InputError, listed
from sylvest.io.crs import Bounds, horizontal, parse_crs, transformer
from sylvest.io.las.documents import linked, read_document, well_formed
from sylvest.io.limits import CATALOG_PAGES
from sylvest.io.remote.address import Location

_POINT_ENDINGS = (".las", ".laz", "ept.json")
_CRS_KEYS = ("proj:wkt2", "proj:code", "proj:epsg", "proj:projjson")


@dataclass(frozen=True)
class Listing:
    """What the catalogue `source` says of a file. `bounds` hold its points, and may be wider."""

    path: Location
    source: Location
    count: int
    bounds: Bounds
    crs: CRS = field(repr=False)


def read_items(location: Location) -> list[Listing | Location]:
    """The files of all its pages. One that is not fully described is only named, and its header must tell."""
    found: list[Listing | Location] = []
    seen: set[Location] = set()
    page: Location | None = location
    while page is not None:
        if page in seen:
            raise InputError(
                f"{location}: its pages lead back to {page.name}, so some may be missing. Mend it."
            )
        seen.add(page)
        CATALOG_PAGES.check(len(seen), str(location))
        document, _ = read_document(page)
        kind = document.get("type") if isinstance(document, dict) else None
        if kind not in ("FeatureCollection", "Feature"):
            raise InputError(
                f"{page}: is no collection of STAC items. Name a .vpc, an ept.json, or the items of a "
                "collection or a search, whose address ends as in /items or /search?bbox=..."
            )
        with well_formed(page, "collection of STAC items"):
            items = [document] if kind == "Feature" else document["features"]
            found += [_entry(page, item, location) for item in items]
            page = _next_page(page, document) if kind == "FeatureCollection" else None
    if not found:
        raise InputError(f"{location}: lists no point files. Check the search, or build it again.")
    return found


def _next_page(page: Location, document: Any) -> Location | None:
    link = next((each for each in document.get("links") or () if each.get("rel") == "next"), None)
    if link and link.get("method", "GET").upper() != "GET":
        raise InputError(
            f"{page}: its next page must be asked for by POST, which is not supported. Give the search as an "
            "address, or save all its items in one file."
        )
    return linked(page, link["href"]) if link else None


def _entry(page: Location, item: Any, source: Location) -> Listing | Location:
    asset = _point_asset(page, item)
    path, about = linked(page, asset["href"]), (item.get("properties") or {}) | asset
    named = next((about[key] for key in _CRS_KEYS if about.get(key)), None)
    crs = _declared(json.dumps(named) if isinstance(named, dict) else str(named)) if named else None
    count, bounds = about.get("pc:count"), _flat(about.get("proj:bbox"))
    if crs and not bounds and (degrees := _flat(item.get("bbox"))):
        bounds = _flat(transformer("OGC:CRS84", horizontal(crs)).transform_bounds(*degrees))
    if crs and bounds and isinstance(count, int) and count > 0:
        return Listing(path, source, count, bounds, crs)
    return path


def _point_asset(page: Location, item: Any) -> Any:
    assets = {
        key: asset
        for key, asset in item["assets"].items()
        if not {"overview", "thumbnail"} & {key, *(asset.get("roles") or ())}
        and (
            asset["href"].partition("?")[0].lower().endswith(_POINT_ENDINGS)
            or "vnd.las" in (asset.get("type") or "")
        )
    }
    data = {key: asset for key, asset in assets.items() if "data" in (key, *(asset.get("roles") or ()))}
    if len(chosen := data or assets) != 1:
        held = f"the point files {listed(chosen)}" if chosen else "no LAS, LAZ or EPT asset"
        raise InputError(
            f"{page}: the item {str(item.get('id'))[:80]!r} has {held}. List only point clouds, each with "
            "one asset of the role 'data'."
        )
    return next(iter(chosen.values()))


@lru_cache(maxsize=256)
def _declared(text: str) -> CRS | None:
    try:
        crs = parse_crs(text)
    except InputError:
        return None
    return crs if crs.is_projected or crs.is_geographic else None


def _flat(box: Any) -> Bounds | None:
    """A box of 4 numbers or of 6, unless it is empty or crosses the antimeridian."""
    if not box or len(box) not in (4, 6) or not all(map(math.isfinite, box)):
        return None
    west, south, east, north = map(float, (*box[:2], *box[len(box) // 2 :][:2]))
    return (west, south, east, north) if west < east and south < north else None
