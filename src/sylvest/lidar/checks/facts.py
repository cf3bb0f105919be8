"""The figures of one point file, or of several together."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from sylvest.lidar.checks.coverage import CoveredAreas
from sylvest.lidar.reading.pieces import Census, Piece
from sylvest.lidar.reading.squares import GPS_EPOCH


@dataclass
class PointFacts:
    """`classes` counts the points that are not withheld. `returns` and `days` count the echoes that are used."""

    areas: CoveredAreas = field(default_factory=CoveredAreas)
    points: int = 0
    census: Census = field(default_factory=Census)
    classes: Counter[int] = field(default_factory=Counter)
    returns: Counter[int] = field(default_factory=Counter)
    days: Counter[int] = field(default_factory=Counter)

    @classmethod
    def of(cls, piece: Piece) -> PointFacts:
        contents = piece.contents()
        classes, returns = (_counter(each) for each in (piece.classes(), contents.returns))
        days = Counter(dict(contents.days.tolist()))
        return cls(CoveredAreas(), piece.count, piece.census(), classes, returns, days)

    @classmethod
    def joined(cls, parts: Iterable[PointFacts], areas: CoveredAreas) -> PointFacts:
        """Areas do not add, as parts may overlap."""
        whole = cls(areas)
        for part in parts:
            whole.points += part.points
            whole.census += part.census
            whole.classes += part.classes
            whole.returns += part.returns
            whole.days += part.days
        return whole

    @property
    def pulses(self) -> int:
        """First returns. A return number of 0 counts as 1."""
        return self.returns[0] + self.returns[1]

    @property
    def point_density(self) -> float:
        return _ratio(self.census.echoes, self.areas.covered)

    @property
    def pulse_density(self) -> float:
        return _ratio(self.pulses, self.areas.covered)

    @property
    def ground_share(self) -> float:
        return _ratio(self.census.ground, self.points)

    def figures(self) -> dict[str, object]:
        """As a row of `sylvest inspect` and of run.json."""
        return {
            "points": self.points,
            "pulses": self.pulses,
            "area_ha": self.areas.covered / 1e4,
            "point_density": self.point_density,
            "pulse_density": self.pulse_density,
            "ground_share": self.ground_share,
            "first_date": date_of(min(self.days)) if self.days else None,
            "last_date": date_of(max(self.days)) if self.days else None,
            "overlap_ha": self.areas.overlapped / 1e4,
            "no_ground_ha": self.areas.without_ground / 1e4,
            "outlier_ha": (self.areas.above_trees + self.areas.underground) / 1e4,
            "withheld": self.points - self.classes.total(),
            **{f"class_{code}": count for code, count in sorted(self.classes.items())},
            **{f"return_{number}": count for number, count in sorted(self.returns.items())},
        }


def date_of(day: int) -> str:
    return str(GPS_EPOCH + day)


def _counter(counts: np.ndarray) -> Counter[int]:
    return Counter({value: int(counts[value]) for value in np.flatnonzero(counts).tolist()})


def _ratio(part: float, whole: float) -> float:
    return part / whole if whole else math.nan
