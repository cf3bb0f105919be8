"""From the figures of the files to findings. Each says how much is affected, and what settles it."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from sylvest.io.remote.address import Location
from sylvest.lidar.checks.coverage import ABOVE_TREES, APART, ASTRAY, GROUND_GAP, OFF_LEVEL, TALL, Coverage
from sylvest.lidar.checks.facts import PointFacts, date_of
from sylvest.lidar.reading.findings import Finding
from sylvest.lidar.reading.squares import SIDE
from sylvest.lidar.terrain.heights import OFF_LEVEL_POINTS

FileFacts = Mapping[Location, PointFacts]

_ANOTHER_YEAR = 300  # days
_STRAY_DATES = 0.001  # of the echoes
_WIDESPREAD = 0.25  # of the wooded land
_LEAST_WOOD, _LEAST_AREA = 250, 1000  # m²
_ODD_DENSITY, _ODD_GROUND = 2, 5  # times the median file's, or so many times less
_LEAST_POINTS, _LEAST_FILES = 1000, 3


def dates(files: FileFacts, whole: PointFacts) -> Iterator[Finding]:
    flights = _flights(whole.days)
    span = flights[-1][1] - flights[0][0] if flights else 0
    if span <= (APART if whole.areas.flown_twice else _ANOTHER_YEAR):
        return
    shares = [_flown(whole, flight) / whole.days.total() for flight in flights]
    told = [f"{share:.1%} {_period(*flight)}" for share, flight in zip(shares, flights, strict=True)]
    main = flights[int(np.argmax(shares))]
    others = tuple(path for path, each in files.items() if _flown(each, main) < each.days.total())
    mixed = (
        f"On {_hectares(whole.areas.flown_twice, whole)}, echoes over {APART} days apart are mixed into a "
        "forest that never existed."
        if whole.areas.flown_twice
        else "The forest grew or was cut in between, and one model may not fit both."
    )
    yield Finding(
        "dates",
        others or tuple(files),
        f"by their GPS times, the echoes are of flights {span:,} days apart: {', '.join(told[:6])}. {mixed} Use "
        "the files of one date, give each date its own stratum, or compare the dates in a change survey.",
    )


def ground_gaps(files: FileFacts, whole: PointFacts) -> Iterator[Finding]:
    if whole.areas.without_ground:
        yield Finding(
            "no ground",
            tuple(path for path, each in files.items() if each.areas.without_ground),
            f"{_hectares(whole.areas.without_ground, whole)} have echoes but no ground points (class 2), in "
            f"gaps of {GROUND_GAP * SIDE} m or more. The terrain is bridged there, so heights are wrong on any "
            "hill or hollow. If the ground was left unclassified, set `ground` to 'classify'. Under a canopy "
            "that no pulse gets through, give a terrain model as `heights`.",
        )


def ground_level(files: FileFacts, whole: PointFacts, points: int) -> Iterator[Finding]:
    if points >= OFF_LEVEL_POINTS and whole.areas.off_level:
        yield Finding(
            "heights",
            tuple(path for path, each in files.items() if each.areas.off_level),
            f"on {_hectares(whole.areas.off_level, whole)} the ground lies over {OFF_LEVEL} m from 0, but z "
            "is taken as height above ground. If it is the elevation of low land, set `heights` to 'elevation'.",
        )


def heights(
    files: FileFacts, whole: PointFacts, undeclared: Collection[Location], *, removes_noise: bool
) -> Iterator[Finding]:
    """A whole forest that is too tall has the wrong unit. A few echoes that are too high are noise."""
    limit = "tall" if set(files) <= set(undeclared) else "giant"
    too_tall = [path for path, each in files.items() if _is_widespread(each, path in undeclared)]
    if not too_tall and _is_widespread(whole, limit == "tall"):
        too_tall = [path for path, each in files.items() if getattr(each.areas, limit)]
    if too_tall:
        tall, wooded = (
            sum(getattr(files[path].areas, name) for path in too_tall) for name in ("tall", "wooded")
        )
        yield Finding(
            "z unit",
            tuple(too_tall),
            f"the canopy is over {TALL} m tall on {tall / wooded:.0%} of {wooded / 1e4:,.2f} ha of woods, which "
            "is implausible. z may be in feet. Declare its unit in the files or, where they declare none, add "
            "a vertical CRS to `crs`, as in EPSG:26910+6360 for US feet or EPSG:26910+5703 for metres.",
        )
    rest = {path: each.areas for path, each in files.items() if path not in too_tall}
    if high := {path: areas.above_trees for path, areas in rest.items() if areas.above_trees}:
        yield Finding(
            "outliers",
            tuple(high),
            f"on {_hectares(min(sum(high.values()), whole.areas.above_trees), whole)}, echoes that are not "
            f"classed as noise lie over {ABOVE_TREES} m above the ground, as birds and haze "
            "do. They distort the heights there. Set `remove_noise`, or have them classified.",
            warns=not removes_noise,
        )
    if low := tuple(path for path, areas in rest.items() if areas.underground):
        yield Finding(
            "outliers",
            low,
            f"on {_hectares(whole.areas.underground, whole)}, echoes that are not classed as noise lie far "
            "below the ground. They count as low echoes, unless `remove_noise` is set.",
            warns=False,
        )


def overlaps(files: FileFacts, whole: PointFacts) -> Iterator[Finding]:
    if whole.areas.overlapped:
        yield Finding(
            "overlap",
            tuple(path for path, each in files.items() if each.areas.overlapped),
            f"they overlap on {whole.areas.overlapped / 1e4:,.2f} of {whole.areas.covered / 1e4:,.2f} ha, as flight "
            "lines and buffered tiles do. An echo that two files hold counts once in metrics, but twice in these "
            "counts and densities.",
            warns=False,
        )


def strays(coverage: Coverage) -> Iterator[Finding]:
    middle = coverage.middle if coverage.places else (0, 0)
    if far := sorted(path for path, place in coverage.places.items() if math.dist(place, middle) > ASTRAY):
        text = f"over {ASTRAY // 1000:,} km from the other files, and off any density raster. Check the CRS."
        yield Finding("location", tuple(far), text, warns=False)


def odd_files(files: FileFacts) -> Iterator[Finding]:
    """Those that are unlike the median file."""
    large = {path: each for path, each in files.items() if each.census.echoes >= _LEAST_POINTS}
    wide = {path: each for path, each in files.items() if each.areas.covered >= _LEAST_AREA}
    if len(large | wide) < _LEAST_FILES:
        return
    densities = {path: each.pulse_density for path, each in (large | wide).items()}
    if odd := _unlike(densities, _ODD_DENSITY, _ODD_DENSITY):
        yield Finding(
            "density",
            odd,
            f"{_range(densities, odd, '.3g')} pulses per m², where the median file has "
            f"{np.median(list(densities.values())):.3g}. Metrics such as h_max rise with density, so prefer "
            "percentiles of first echoes, or set `thin_to`.",
            warns=False,
        )
    shares = {path: each.ground_share for path, each in large.items() if each.census.ground}
    if shares and (odd := _unlike(shares, _ODD_GROUND, np.inf)):
        yield Finding(
            "ground share",
            odd,
            f"{_range(shares, odd, '.1%')} of the points are ground, where the median file has "
            f"{np.median(list(shares.values())):.1%}. Unless the canopy is denser there, check the classes.",
            warns=False,
        )
    single = tuple(path for path, each in large.items() if each.pulses == each.census.echoes)
    if 0 < len(single) < len(large):
        yield Finding(
            "returns",
            single,
            f"every echo is a first return, unlike those of {len(large) - len(single):,} other files. Unless "
            "the land is bare, the later returns or their numbers were lost: ask the supplier.",
            warns=False,
        )


def _is_widespread(facts: PointFacts, is_undeclared: bool) -> bool:
    """A few real forests are as tall as an ordinary one in feet, so a declared unit is believed for longer."""
    areas = facts.areas
    tall = areas.tall if is_undeclared else areas.giant
    return tall >= max(_WIDESPREAD * areas.wooded, _LEAST_WOOD)


def _flights(days: Counter[int]) -> list[tuple[int, int]]:
    """The first and last day of each spell of flying, but for those of a few stray times."""
    flown = np.array(sorted(days), int)
    spells = np.split(flown, np.flatnonzero(np.diff(flown) > APART // 3) + 1)
    least = min(_STRAY_DATES * days.total(), _LEAST_POINTS)
    return [
        (int(each[0]), int(each[-1])) for each in spells if sum(days[day] for day in each.tolist()) > least
    ]


def _flown(facts: PointFacts, flight: tuple[int, int]) -> int:
    return sum(count for day, count in facts.days.items() if flight[0] <= day <= flight[1])


def _period(first: int, last: int) -> str:
    return f"on {date_of(first)}" if first == last else f"from {date_of(first)} to {date_of(last)}"


def _hectares(area: int, whole: PointFacts) -> str:
    return f"{area / 1e4:,.{2 if area >= 100 else 4}f} of the {whole.areas.checked / 1e4:,.2f} ha checked"


def _unlike(values: Mapping[Location, float], below: float, above: float) -> tuple[Location, ...]:
    median = float(np.median(list(values.values())))
    return tuple(path for path, value in values.items() if value * below < median or value / above > median)


def _range(values: Mapping[Location, float], paths: Collection[Location], form: str) -> str:
    ends = (format(pick(values[path] for path in paths), form) for pick in (min, max))
    return " to ".join(dict.fromkeys(ends))
