"""The flights and rasters of a folder, and the lines of survey.toml that name them for each date."""

from dataclasses import dataclass
from pathlib import Path

import shapely

from sylvest.io.raster.reading import Raster
from sylvest.metric_names import is_metric
from sylvest.workflow.init.coverage import FoundFlight, find_flights, in_degrees
from sylvest.workflow.init.discovery import FolderContents, are_lines, raster_role
from sylvest.workflow.init.lines import CHECK, commented, identifier, line, quoted, some
from sylvest.workflow.init.names import date_of, nearest_date, role, title, undated

_METRICS = ["h_p90_first", "d1_first"]
_CLIPS = 0.05
"""Of the area. Points that cover less, with no strips, are cut-outs around the plots."""


@dataclass(frozen=True)
class FoundPredictors:
    """`flights`, and each of `bands`, are by date, or under "" if there is one. `clips` is why points are idle."""

    found: FolderContents
    flights: dict[str, FoundFlight]
    bands: dict[str, dict[str, str]]
    is_profile: bool
    clips: str

    @property
    def terms(self) -> list[str]:
        return _METRICS if self.flights and not self.clips else list(self.bands)

    @property
    def dated_terms(self) -> list[str]:
        return (
            _METRICS if len(self.flights) > 1 else [name for name, own in self.bands.items() if len(own) > 1]
        )

    @property
    def dates(self) -> list[str]:
        """Those of the flights, or else of the rasters, if there are several."""
        dates = [sorted(self.flights), *map(sorted, self.bands.values())]
        return next((each for each in dates if len(each) > 1), [])

    @property
    def first_raster(self) -> Raster | None:
        sources = (source for own in self.bands.values() for source in own.values())
        return next((self.found.rasters[each.partition("|")[0]] for each in sources), None)

    def lidar_section(self, date: str | None, *, is_alone: bool) -> list[str]:
        """That of the first date, which may be the only one."""
        if not self.flights:
            return []
        own = nearest_date(self.flights, date, is_first=not is_alone)
        files = {each for flight in self.flights.values() for each in flight.sources}
        others = sorted(
            {each.rpartition("/")[0] or "." for each in self.found.point_files if each not in files}
        )
        folders = len({each.rpartition("/")[0] for each in self.flights[own].sources})
        doubts = [self.clips, _of_dates(list(self.flights), own, date, is_alone=is_alone)]
        doubts += [f"more point files are in {some(others)}." * bool(others)]
        doubts += [
            f"these are in {folders} folders. Keep to one flight, with each point once." * (folders > 1)
        ]
        terrain = next((source for source in self.found.rasters if role(source) == "terrain"), None)
        models = f"or {quoted(terrain)}" if terrain else "or a terrain model's path"
        lines = [
            "[lidar]",
            line("files", self.flights[own].files, _marked(*doubts)),
            line("heights", "auto", f'or "above_ground", "elevation", {models}'),
            line("min_height", 1.3, "lower echoes are not vegetation"),
        ]
        return commented(lines) if self.clips else lines

    def rasters_section(self, date: str | None, *, is_alone: bool, is_change: bool) -> list[str]:
        lines = []
        for name, sources in self.bands.items():
            if is_change and len(sources) > 1:
                lines += [
                    self._band(f"{name}_1", sources[min(sources)]),
                    self._band(f"{name}_2", sources[max(sources)]),
                ]
            else:
                own = nearest_date(sources, date, is_first=not is_alone)
                lines.append(
                    self._band(name, sources[own], _of_dates(list(sources), own, date, is_alone=is_alone))
                )
        return ["[rasters]", *lines] if lines else []

    def date_lines(self, date: str | None) -> list[str]:
        """Under [dates], for a date after the first."""
        lines = []
        if len(self.flights) > 1 and not self.clips:
            own = nearest_date(self.flights, date)
            lines.append(
                line("lidar", self.flights[own].files, _marked(_of_dates(list(self.flights), own, date)))
            )
        for name, sources in self.bands.items():
            if len(sources) > 1:
                own = nearest_date(sources, date)
                lines.append(self._band(f"rasters.{name}", sources[own], _of_dates(list(sources), own, date)))
        return lines

    def change_section(self) -> list[str]:
        first, *_, last = self.dates
        lines = [
            f"[change]  # {CHECK} columns that end in _1 are taken for the date {first}, and in _2 for {last}."
        ]
        lines += [line("files", self.flights[last].files)] if len(self.flights) > 1 else []
        if len(first) == len(last) == 4:
            return [*lines, line("years", int(last) - int(first), "between the dates, by their names")]
        return [*lines, "# " + line("years", 5, "between the dates, for yearly figures")]

    def _band(self, key: str, source: str, doubt: str = "") -> str:
        file = source.partition("|")[0]
        tiles = f"{len(self.found.rasters[file].files):,} tiles, read as one raster" * ("*" in file)
        return line(key, source, _marked(doubt) or tiles)


def find_predictors(
    folder: Path, found: FolderContents, crs: str | None, strips: str | None, boundary: str | None
) -> FoundPredictors:
    has_lines = strips is not None and are_lines(found.shapes[strips])
    flights, clips = find_flights(folder, found.point_files, crs, profiled=has_lines), ""
    if flights and boundary and not strips:
        layer = found.shapes[boundary]
        area = in_degrees(shapely.union_all(shapely.make_valid(layer.geometry.to_numpy())), layer.crs or crs)
        share = max(each.cover.intersection(area).area for each in flights.values()) / (area.area or 1)
        if 0 < share < _CLIPS:
            clips = f"the points cover only {share:.1%} of the area, so they are left out. Are tiles or [strips] missing?"
    is_profile = has_lines and "" in flights and "profil" in flights[""].sources[0].lower()
    return FoundPredictors(found, flights, _bands(found), is_profile, clips)


def _bands(found: FolderContents) -> dict[str, dict[str, str]]:
    """Rasters whose names differ by a date alone are one predictor."""
    series: dict[tuple[str, tuple[str, ...]], dict[str, str]] = {}
    for source, raster in found.rasters.items():
        if raster_role(source, raster) not in ("strata", "domains", "terrain", "boundary"):
            own = series.setdefault((undated(source), raster.band_names), {})
            own[date_of(source) or ""] = source
    bands: dict[str, dict[str, str]] = {}
    for (shared, names), dated in series.items():
        is_series = len(dated) > 1 and "" not in dated
        for sources in [dated] if is_series else [{"": each} for each in dated.values()]:
            stem = title(shared if is_series else sources[""])
            for number, band in enumerate(names, 1):
                name, layer = (
                    (stem, "") if len(names) == 1 else (band.replace("band", stem, 1), f"|layername={number}")
                )
                name += "_raster" if found.point_files and is_metric(name) else ""
                bands[identifier(name, bands)] = {date: each + layer for date, each in sources.items()}
    return bands


def _of_dates(dates: list[str], chosen: str, wanted: str | None, *, is_alone: bool = False) -> str:
    """The doubt in taking one of several dates for the plots'."""
    if len(dates) > 1 and is_alone:
        return (
            f"of the dates {', '.join(dates)}, is this the plots'? For a change, give them a column for each date, "
            f"as agb_{dates[0]} and agb_{dates[-1]}, and run init again."
        )
    return f"the nearest to {wanted}." if len(dates) > 1 and wanted not in (chosen, "1") else ""


def _marked(*doubts: str) -> str:
    return " ".join([CHECK, *filter(None, doubts)]) if any(doubts) else ""
