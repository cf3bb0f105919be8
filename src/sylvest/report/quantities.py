"""How a variable's figures are written: its units, and as many digits as its standard error supports."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

import pandas as pd

NOTHING = "–"
_PER_HECTARE = re.compile(
    r"\s*(/\s*(ha|hectare)|\bper\s+(ha|hectare)|[\s·*]ha\^?(-1|⁻¹))(?=\s*$|[/ ]y)", re.IGNORECASE
)


@dataclass(frozen=True)
class Quantity:
    """A share of the area is written in per cent, and its total in hectares."""

    unit: str
    total_unit: str | None
    """None where a total has no meaning: for a ratio, or a unit that is not per hectare."""
    scale: float
    mean_decimals: int
    total_decimals: int

    @classmethod
    def of(cls, whole: pd.Series, unit: str, *, is_share: bool) -> Quantity:
        """From the recommended row of the whole area."""
        scale = 100.0 if is_share else 1.0
        total_unit = "ha" if is_share else total_unit_of(unit)
        return cls(
            "%" if is_share else unit,
            None if pd.isna(whole["total"]) else total_unit,
            scale,
            decimals(whole["mean"] * scale, whole["se_mean"] * scale),
            decimals(whole["total"], whole["se_total"]),
        )

    def mean(self, value: float | None) -> str:
        return number(None if value is None else value * self.scale, self.mean_decimals)

    def total(self, value: float | None) -> str:
        return number(value, self.total_decimals)

    def interval(self, row: pd.Series) -> str:
        return (
            NOTHING
            if pd.isna(row["ci_low"])
            else f"{self.mean(row['ci_low'])} to {self.mean(row['ci_high'])}"
        )

    def total_interval(self, row: pd.Series) -> str:
        low, high = (self.total(row[end] * row["area_ha"]) for end in ("ci_low", "ci_high"))
        return f"{low} to {high}"

    @property
    def suffix(self) -> str:
        """What follows a mean in a sentence."""
        return self.unit if self.unit in ("", "%") else f" {self.unit}"


def total_unit_of(unit: str) -> str | None:
    """
    >>> [total_unit_of(unit) for unit in ("Mg/ha", "m³ ha⁻¹", "stems per hectare", "Mg/ha/year", "", "m")]
    ['Mg', 'm³', 'stems', 'Mg/year', '', None]
    """
    return _PER_HECTARE.sub("", unit) if not unit or _PER_HECTARE.search(unit) else None


def decimals(value: float, se: float) -> int:
    """Enough for two digits of the standard error, or with none, for three of the value.

    >>> decimals(78.69, 3.7), decimals(0.76, 0.023), decimals(80939, 3803), decimals(5.25, 0)
    (1, 3, 0, 2)
    """
    step = se / 10 if se > 0 else abs(value) / 100
    return min(max(-math.floor(math.log10(step)), 0), 12) if 0 < step < math.inf else 1


def number(value: float | None, places: int = 0) -> str:
    """
    >>> number(-1234.56, 1), number(-0.01, 1), number(None)
    ('−1,234.6', '0.0', '–')
    """
    return NOTHING if pd.isna(value) else f"{value:z,.{places}f}".replace("-", "−")


def significant(value: float | None, digits: int = 3) -> str:
    """
    >>> significant(18.41), significant(0.0003649), significant(25762.5), significant(1e-14)
    ('18.4', '0.000365', '25,762', '1e−14')
    """
    if value is None or not 0 < abs(value) < math.inf:
        return number(value)
    if not 1e-6 < abs(value) < 1e15:
        return f"{value:.{digits}g}".replace("-", "−")
    return number(value, max(digits - 1 - math.floor(math.log10(abs(value))), 0))


def percent(share: float | None, places: int = 0) -> str:
    return NOTHING if share is None or pd.isna(share) else f"{number(100 * share, places)}%"


def counted(count: float, thing: str, plural: str = "") -> str:
    """
    >>> counted(1, "plot"), counted(1200, "plot"), counted(2, "stratum", "strata")
    ('1 plot', '1,200 plots', '2 strata')
    """
    return f"{count:,.0f} {thing if count == 1 else plural or thing + 's'}"


def series(names: list[str]) -> str:
    """
    >>> series(["a"]), series(["a", "b", "c"])
    ('a', 'a, b and c')
    """
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
