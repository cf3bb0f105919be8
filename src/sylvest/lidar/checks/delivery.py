"""All the checks of the pieces that were read, from what each left in its index. No point is read again."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from sylvest.io.crs import crs_name, horizontal, is_placeholder, parse_crs
from sylvest.io.las.header import PointFile
from sylvest.io.remote.address import Location
from sylvest.lidar.checks import rules
from sylvest.lidar.checks.coverage import Coverage, CoveredAreas, enclosed_gaps
from sylvest.lidar.checks.facts import PointFacts
from sylvest.lidar.reading.catalog import Catalog
from sylvest.lidar.reading.classes import ECHO, GROUND, review_classes
from sylvest.lidar.reading.findings import Finding, checks_by_file
from sylvest.lidar.reading.pieces import Piece, census_by_file
from sylvest.lidar.reading.settings import LidarSettings
from sylvest.lidar.terrain.heights import Method, review_method
from sylvest.progress import progress

_UNITS = {1.0: "metre", 0.3048: "foot", 0.3048006: "US survey foot"}


@dataclass(frozen=True)
class Delivery:
    """The files that were read, each and in all. `of_points` is what was found beyond their headers."""

    catalog: Catalog
    files: dict[Location, PointFacts]
    whole: PointFacts
    coverage: Coverage
    method: Method
    of_points: list[Finding]

    @cached_property
    def gaps(self) -> np.ndarray:
        return enclosed_gaps(self.coverage)

    @cached_property
    def findings(self) -> list[Finding]:
        """Warnings first. Land between files that were not read is no gap."""
        found = [*self.catalog.findings, *self.of_points]
        if self._is_all_read and len(self.gaps):
            largest = max(self.gaps, key=lambda gap: gap.area)
            inside = largest.representative_point()
            text = (
                f"No echoes lie on {self._gap_ha:,.2f} ha inside the cloud (gaps: {len(self.gaps):,}; the largest "
                f"has {largest.area / 1e4:,.2f} ha, at {inside.x:.0f}, {inside.y:.0f}). Unless that is water or "
                "was not to be flown, a file is missing."
            )
            found.append(Finding("gaps", (), text, warns=False))
        return sorted(found, key=lambda finding: not finding.warns)

    def total(self) -> dict[str, object]:
        tiles = [self._header(tile) for tile in self.catalog.tiles if tile.path in self.files]
        declared = {
            key: ", ".join(sorted({str(each[key]) for each in tiles}))
            for key in ("crs", "xy_unit", "z_unit", "point_format")
        }
        gaps = {"gap_ha": self._gap_ha if self._is_all_read else None}
        return {"files": len(self.files), **declared, "heights": self.method, **gaps, **self.whole.figures()}

    def rows(self) -> dict[Location, dict[str, object]]:
        return {
            tile.path: self._header(tile) | self.files[tile.path].figures()
            for tile in self.catalog.tiles
            if tile.path in self.files
        }

    def record(self) -> dict[str, Any]:
        """For run.json."""
        named = checks_by_file(self.findings)
        return {
            "total": self.total(),
            "files": [
                {"file": path.name, "findings": named.get(path, ""), **row}
                for path, row in self.rows().items()
            ],
            "findings": [finding.row() for finding in self.findings],
        }

    @property
    def _is_all_read(self) -> bool:
        return self.whole.points == self.catalog.count

    @property
    def _gap_ha(self) -> float:
        return sum(gap.area for gap in self.gaps) / 1e4

    def _header(self, tile: PointFile) -> dict[str, object]:
        name, xy_unit = _described(parse_crs(tile.crs).srs)
        z_unit = _UNITS.get(round(tile.z_unit or 1, 7), f"{tile.z_unit} m")
        return {
            "crs": name,
            "xy_unit": xy_unit,
            "z_unit": f"{z_unit} (assumed)" if tile.path in self.catalog.without_z_unit else z_unit,
            "point_format": tile.point_format,
        }


@lru_cache(maxsize=64)
def _described(srs: str) -> tuple[str, str]:
    """Kept, since finding a CRS's code searches a database."""
    crs = horizontal(parse_crs(srs))
    return "none" if is_placeholder(crs) else crs_name(crs), crs.axis_info[0].unit_name


@progress("Checking the delivery")
def check_delivery(
    catalog: Catalog,
    pieces: Sequence[Piece],
    coverage: Coverage,
    settings: LidarSettings,
    method: Method,
    *,
    uses_returns: bool = True,
) -> Delivery:
    """What can change a result depends on the `settings`, and on the `method` by which heights are found."""
    by_file: dict[Location, list[Piece]] = defaultdict(list)
    for piece in pieces:
        if piece.uses & ECHO:
            by_file[piece.file.path].append(piece)
    files = {
        path: PointFacts.joined(map(PointFacts.of, each), coverage.files.get(path, CoveredAreas()))
        for path, each in sorted(by_file.items())
    }
    whole = PointFacts.joined(files.values(), coverage.whole)
    found = list(review_method(method, settings, census_by_file(pieces, GROUND)))
    if method == "above_ground" and not found:
        found += rules.ground_level(files, whole, coverage.off_level_points)
    if method == "ground_classes":
        found += rules.ground_gaps(files, whole)
    classes = ((piece.file, piece.classes()) for each in by_file.values() for piece in each)
    found += [
        *_odd_points(pieces, uses_returns),
        *review_classes(classes, settings.dropped),
        *rules.dates(files, whole),
        *rules.heights(files, whole, catalog.without_z_unit, removes_noise=settings.remove_noise),
        *rules.overlaps(files, whole),
        *rules.strays(coverage),
        *rules.odd_files(files),
    ]
    return Delivery(catalog, files, whole, coverage, method, found)


def _odd_points(pieces: Sequence[Piece], uses_returns: bool) -> Iterator[Finding]:
    files = census_by_file(pieces, ECHO | GROUND)
    if outside := tuple(path for path, census in files.items() if census.outside_header):
        yield Finding(
            "bounds", outside, "some points lie outside the bounds in the header. They are all used."
        )
    if lost := {path: census.off_earth for path, census in files.items() if census.off_earth}:
        text = f"{sum(lost.values()):,} points are over 100 km up or off the Earth, and left out."
        yield Finding("outliers", tuple(lost), text)
    if odd := {path: census.odd_returns for path, census in files.items() if census.odd_returns}:
        text = (
            f"{sum(odd.values()):,} echoes have a return number of 0, which counts as 1, or one above their "
            "number of returns, which counts as last."
        )
        yield Finding("returns", tuple(odd), text, warns=uses_returns)
