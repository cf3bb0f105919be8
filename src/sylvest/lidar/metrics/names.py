"""The names of the metrics."""

from collections.abc import Iterable
from dataclasses import dataclass

from sylvest.errors import InputError, suggest
from sylvest.io.metric_settings import METRIC_NAME

STATISTICS = ("n", "cover", "h_max", "h_mean", "h_sd", "h_cv", "h_skew", "h_kurt", "h_p", "d")
SUFFIXES = ("", "_first", "_last")

COMMON_METRICS = (
    *("n", "cover", "h_max", "h_mean", "h_sd", "h_cv", "h_skew", "h_kurt"),
    *("h_p10", "h_p25", "h_p50", "h_p75", "h_p90", "h_p95"),
    *(f"d{k}" for k in range(10)),
)
DEFAULT_METRICS = (*COMMON_METRICS, *(f"{name}_first" for name in COMMON_METRICS))
"""Models are most often of first echoes, which depend least on the sensor."""


@dataclass(frozen=True)
class Metric:
    """A name taken apart. `level` is the percentage of `h_p`, or the layer of `d`."""

    statistic: str
    level: float
    suffix: str


def is_metric(name: str) -> bool:
    """
    >>> is_metric("h_p90_first"), is_metric("h_p101")
    (True, False)
    """
    return METRIC_NAME.fullmatch(name) is not None


def parse_metric(name: str) -> Metric:
    """
    >>> parse_metric("d3_last")
    Metric(statistic='d', level=3.0, suffix='_last')
    """
    parts = METRIC_NAME.fullmatch(name)
    if parts is None:
        known = [*COMMON_METRICS, *(f"h_p{percent}" for percent in range(101))]
        hint = suggest(name, [each + suffix for each in known for suffix in SUFFIXES])
        raise InputError(
            f"{name!r} is not a metric. {hint + ' ' if hint.startswith('Did') else ''}The metrics are n, "
            "cover, h_max, h_mean, h_sd, h_cv, h_skew, h_kurt, h_p0 to h_p100 and d0 to d9, each also with "
            "_first or _last."
        )
    statistic = parts["plain"] or ("d" if parts["layer"] else "h_p")
    return Metric(statistic, float(parts["percent"] or parts["layer"] or 0), parts["suffix"])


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
