"""Tells tiles, which lie side by side, from layers and dates, which lie on each other."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path, PurePosixPath

import shapely

from sylvest.errors import InputError
from sylvest.io.crs import transformer
from sylvest.io.las.header import read_header
from sylvest.io.raster.reading import Raster
from sylvest.workflow.init.names import date_of, matching, named_together, patterns_like

_SAME_GROUND = 0.5


@dataclass(frozen=True)
class FoundFlight:
    """`files` is as under [lidar], and `cover` their rectangles in degrees, where the CRS is known."""

    files: str | list[str]
    sources: list[str]
    cover: shapely.Geometry


def tile_patterns(rasters: Mapping[str, Raster]) -> Iterator[tuple[str, list[str]]]:
    """Each widest pattern of names whose rasters lie side by side, and those rasters."""
    boxes = {source: in_degrees(shapely.box(*each.bounds), each.crs) for source, each in rasters.items()}

    @cache
    def tiles(pattern: str) -> list[str]:
        found = matching(pattern, rasters)
        # Among a survey's own files, unlike names are different things.
        is_alike = (
            not re.fullmatch(r"\*\.\w+", pattern) or len({re.sub(r"\d", "", each) for each in found}) == 1
        )
        return found if len(found) > 1 and is_alike and are_apart(tuple(found)) else []

    @cache
    def are_apart(sources: tuple[str, ...]) -> bool:
        own = [boxes[each] for each in sources]
        pairs = zip(*shapely.STRtree(own).query(own), strict=True)
        return not any(_share(own[a], own[b]) > _SAME_GROUND for a, b in pairs if a < b)

    taken: set[str] = set()
    for source in rasters:
        free = (
            []
            if source in taken
            else [each for each in patterns_like(source) if taken.isdisjoint(tiles(each))]
        )
        best = max(free, key=lambda each: len(tiles(each)), default=None)
        if best and tiles(best):
            taken.update(tiles(best))
            yield best, tiles(best)


def find_flights(folder: Path, sources: list[str], crs: object, *, profiled: bool) -> dict[str, FoundFlight]:
    """By date, if files of several dates cover the same ground. Otherwise, under "", the fullest folder's.

    With flight lines, which are `profiled`, a folder that is named for profiles goes first.
    """
    boxes, dated, by_folder = {}, dict[str, list[str]](), dict[str, list[str]]()
    for source in sources:
        with suppress(InputError):
            header = read_header(folder / source)
            boxes[source] = in_degrees(shapely.box(*header.bounds), header.crs or crs)
        dated.setdefault(date_of(source) or "", []).append(source)
        by_folder.setdefault("".join(source.split("/")[:-1][:1]), []).append(source)

    def flight(files: str | list[str], own: list[str]) -> FoundFlight:
        return FoundFlight(files, own, shapely.union_all([boxes.get(each) for each in own]))

    flights = {date: flight(named_together(own, sources), own) for date, own in sorted(dated.items()) if date}
    covers = [each.cover for each in flights.values()]
    if len(covers) > 1 and all(_share(covers[0], each) > _SAME_GROUND for each in covers[1:]):
        return flights
    if not sources:
        return {}
    top = max(by_folder, key=lambda each: (profiled and "profil" in each.lower(), len(by_folder[each])))
    paths = [PurePosixPath(each) for each in by_folder[top]]
    depth = "**" if any(each.parent != PurePosixPath(top) for each in paths) else ""
    patterns = sorted({PurePosixPath(top, depth, f"*{each.suffix}").as_posix() for each in paths})
    return {"": flight(patterns[0] if len(patterns) == 1 else patterns, by_folder[top])}


def in_degrees(shape: shapely.Geometry, crs: object) -> shapely.Geometry:
    """As it is, if its CRS is unknown or cannot be right."""
    with suppress(InputError):
        if crs is not None:
            moved = shapely.transform(shape, transformer(crs, 4326).transform, interleaved=False)
            return moved if moved.is_valid else shape
    return shape


def _share(one: shapely.Geometry, other: shapely.Geometry) -> float:
    """Of the smaller."""
    return float(one.intersection(other).area / (min(one.area, other.area) or 1))
