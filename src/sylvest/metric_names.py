"""Every LiDAR metric, in one table that models know too: its name, what it is computed from, and how."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from sylvest.errors import InputError, suggest

SUFFIXES = ("", "_first", "_last")

STATISTICS = ("n", "cover", "h_max", "h_mean", "h_sd", "h_cv", "h_skew", "h_kurt", "h_p{P}", "d{K}")
"""Those that one kernel computes together, in its order."""

_HEIGHT = r"((?:0|[1-9][0-9]{0,2})(?:\.[0-9]+)?)"
_NUMBERS = {"P": r"(100|[1-9]?[0-9](?:\.[0-9]+)?)", "K": "([0-9])", "A": _HEIGHT, "B": _HEIGHT}


@dataclass(frozen=True)
class MetricKind:
    """In `name`, {P} stands for a percentage, {K} for a digit, and {A} and {B} for rising heights in metres.

    `source` is a key of `SOURCES` in lidar/metrics. `value` takes what that found in a block and the name's
    numbers, and gives a value for each unit. One that `travels` means the same in another flight, and suits
    a model.
    """

    name: str
    source: str
    value: Callable[..., Any]
    suffixes: tuple[str, ...] = SUFFIXES
    travels: bool = True

    @cached_property
    def pattern(self) -> re.Pattern[str]:
        return re.compile(f"{self.name.format(**_NUMBERS)}({'|'.join(self.suffixes)})")


def _statistic(name: str) -> Callable[..., Any]:
    return lambda echoes, *numbers: echoes.statistic(name, *numbers)


_PLAIN = ("",)

KINDS = (
    *(MetricKind(name, "heights", _statistic(name), travels=name != "n") for name in STATISTICS),
    MetricKind("cover_above{A}", "heights", lambda h, a: h.share(h.count - h.up_to(a))),
    MetricKind("share_{A}to{B}", "heights", lambda h, a, b: h.share(h.up_to(b) - (a and h.up_to(a)))),
    MetricKind("gap_fraction", "heights", lambda h: 1 - h.share(h.count - h.up_to(h.min_height))),
    MetricKind("pai", "heights", lambda h: h.plant_area(h.up_to(h.min_height), h.count)),
    MetricKind("pad_{A}to{B}", "heights", lambda h, a, b: h.plant_area(h.up_to(a), h.up_to(b)) / (b - a)),
    MetricKind("fhd", "heights", lambda h: h.diversity()),
    MetricKind("crr", "heights", lambda h: h.relief()),
    MetricKind("h_l2", "heights", lambda h: h.l_moments[1]),
    MetricKind("h_l3", "heights", lambda h: h.l_moments[2]),
    MetricKind("h_l4", "heights", lambda h: h.l_moments[3]),
    MetricKind("h_lcv", "heights", lambda h: h.l_ratio(2, 1)),
    MetricKind("h_lskew", "heights", lambda h: h.l_ratio(3, 2)),
    MetricKind("h_lkurt", "heights", lambda h: h.l_ratio(4, 2)),
    MetricKind("rumple", "surface", lambda surface: surface.area / surface.flat_area, _PLAIN),
    MetricKind("tops_per_ha", "tops", lambda tops: tops.per_hectare, _PLAIN, travels=False),
    MetricKind("tops_h_mean", "tops", lambda tops: tops.mean, _PLAIN),
    MetricKind("tops_h_sd", "tops", lambda tops: tops.sd, _PLAIN),
    MetricKind("i_mean", "intensity", _statistic("h_mean"), travels=False),
    MetricKind("i_sd", "intensity", _statistic("h_sd"), travels=False),
    MetricKind("i_max", "intensity", _statistic("h_max"), travels=False),
    MetricKind("i_p{P}", "intensity", _statistic("h_p{P}"), travels=False),
    MetricKind("terrain_elevation", "terrain", lambda plane: plane.elevation, _PLAIN),
    MetricKind("terrain_slope", "terrain", lambda plane: plane.slope, _PLAIN),
    MetricKind("terrain_aspect", "terrain", lambda plane: plane.aspect, _PLAIN, travels=False),
    MetricKind("terrain_eastness", "terrain", lambda plane: plane.normal[0], _PLAIN),
    MetricKind("terrain_northness", "terrain", lambda plane: plane.normal[1], _PLAIN),
    MetricKind("pulse_density", "heights", lambda h: h.pulse_density(), _PLAIN, travels=False),
    MetricKind("scan_angle_mean", "scan_angle", _statistic("h_mean"), _PLAIN, travels=False),
    MetricKind("scan_angle_max", "scan_angle", _statistic("h_max"), _PLAIN, travels=False),
)

COMMON_METRICS = (
    *("n", "cover", "h_max", "h_mean", "h_sd", "h_cv", "h_skew", "h_kurt"),
    *("h_p10", "h_p25", "h_p50", "h_p75", "h_p90", "h_p95"),
    *(f"d{k}" for k in range(10)),
)
DEFAULT_METRICS = (*COMMON_METRICS, *(f"{name}_first" for name in COMMON_METRICS))
"""Models are most often of first echoes, which depend least on the sensor."""


@dataclass(frozen=True)
class Metric:
    """A name taken apart."""

    kind: MetricKind
    numbers: tuple[float, ...]
    suffix: str

    @property
    def heights(self) -> tuple[float, ...]:
        """Those at which it divides the echoes."""
        return self.numbers if "{A}" in self.kind.name else ()


def find_metric(name: str) -> Metric | None:
    """
    >>> find_metric("share_2to7.5_last").numbers, find_metric("share_5to2")
    ((2.0, 7.5), None)
    """
    for kind in KINDS:
        if parts := kind.pattern.fullmatch(name):
            numbers = tuple(map(float, parts.groups()[:-1]))
            is_rising = len(numbers) < 2 or numbers[0] < numbers[1]
            return Metric(kind, numbers, parts.groups()[-1]) if is_rising else None
    return None


def is_metric(name: str) -> bool:
    """
    >>> is_metric("h_p90_first"), is_metric("h_p101")
    (True, False)
    """
    return find_metric(name) is not None


def is_statistic(name: str) -> bool:
    """Whether it is one of the usual metrics, whose names are never a user's own."""
    return (metric := find_metric(name)) is not None and metric.kind.name in STATISTICS


def further_metrics(names: Iterable[str]) -> tuple[str, ...]:
    """Those that are no usual metric. Other programs have their names too, in other units or meanings."""
    return tuple(name for name in names if is_metric(name) and not is_statistic(name))


def parse_metric(name: str) -> Metric:
    if metric := find_metric(name):
        return metric
    given = re.findall(r"[0-9]+(?:\.[0-9]+)?", name) or ["2"]
    numbers = {"P": given[0], "K": given[0][0], "A": given[0], "B": given[-1]}
    near = [kind.name.format(**numbers) + suffix for kind in KINDS for suffix in kind.suffixes]
    hint = suggest(name, [*DEFAULT_METRICS, *filter(is_metric, near)])
    examples = ", ".join(kind.name.format(P=90, K=3, A=2, B=5) for kind in KINDS)
    raise InputError(
        f"{name!r} is not a metric. {hint + ' ' if hint.startswith('Did') else ''}The metrics are {examples}, "
        "also with other percentages and heights, and most with _first or _last."
    )


def check_metrics(names: str | Iterable[str]) -> tuple[str, ...]:
    """The names in their order, each once. An unknown one is refused.

    >>> check_metrics("n, h_max,n")
    ('n', 'h_max')
    """
    given = names.split(",") if isinstance(names, str) else names
    unique = tuple(dict.fromkeys(name.strip() for name in given if name.strip()))
    for name in unique:
        parse_metric(name)
    return unique
