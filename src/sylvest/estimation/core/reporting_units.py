"""Reporting units, or targets: every domain × stratum, with the whole among both, as the estimators' columns."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from sylvest.errors import InputError
from sylvest.estimation.core.columns import WHOLE, domain_columns, factorize, positions, source_of
from sylvest.estimation.core.scores import sums_by


class Location(NamedTuple):
    """Where rows lie: each one's stratum, and its domain in each layer."""

    stratum: np.ndarray
    domains: tuple[np.ndarray, ...] = ()

    def take(self, rows: np.ndarray) -> Location:
        return Location(self.stratum[rows], tuple(layer[rows] for layer in self.domains))


@dataclass(frozen=True, eq=False)
class ReportingUnits:
    """A grid of domains × columns, flattened. Target 0 is the whole area.

    A domain's columns are the whole domain, each of its strata, and last its `pooled` strata taken together,
    which serves post-stratification and is never reported.
    """

    strata: pd.Index
    layers: Mapping[str, pd.Index] = field(default_factory=dict)
    pooled: np.ndarray | None = None  # domains × strata

    @classmethod
    def of(cls, table: pd.DataFrame, source: str) -> ReportingUnits:
        """The targets that the labels of a table describe."""
        strata = _distinct(table["stratum"]) if "stratum" in table else pd.Index([WHOLE], dtype=object)
        if WHOLE in strata and len(strata) > 1:
            raise InputError(
                f"{source_of(table, source)} has a stratum named {WHOLE!r}, which names the whole area. "
                "Rename it, or remove the row if it is a sum of the others."
            )
        return cls(strata, {name: _distinct(table[name]) for name in domain_columns(table)})

    @cached_property
    def domains(self) -> list[str]:
        layers = self.layers.items()
        return [
            WHOLE,
            *(f"{name.removeprefix('domain_')}={each}" for name, labels in layers for each in labels),
        ]

    @property
    def stratified(self) -> bool:
        return self.strata[0] != WHOLE

    @property
    def width(self) -> int:
        return len(self.strata) + 2

    @property
    def size(self) -> int:
        return len(self.domains) * self.width

    @property
    def wholes(self) -> np.ndarray:
        """The target of each domain as a whole."""
        return np.arange(0, self.size, self.width)

    @property
    def reported(self) -> np.ndarray:
        """Which targets have rows of their own."""
        return np.tile([True, *[self.stratified] * len(self.strata), False], len(self.domains))

    def labels(self) -> tuple[np.ndarray, np.ndarray]:
        """The domain and the stratum of each target."""
        columns = np.array([WHOLE, *self.strata, ""], object)
        return np.repeat(np.array(self.domains, object), self.width), np.tile(columns, len(self.domains))

    def by_stratum(self, values: np.ndarray) -> np.ndarray:
        """The domains × strata part of a value for each target."""
        return values.reshape(-1, self.width)[:, 1:-1]

    def locate(self, table: pd.DataFrame, source: str) -> Location:
        cure = "the population does not have"
        stratum = np.zeros(len(table), int)
        if self.stratified:
            stratum = positions(table, "stratum", self.strata, source, cure)
        domains, first = [], 1
        for name, labels in self.layers.items():
            domains.append(positions(table, name, labels, source, cure) + first)
            first += len(labels)
        return Location(stratum, tuple(domains))

    def members(self, location: Location) -> tuple[np.ndarray, np.ndarray]:
        """Every pair of a row and a target that holds it."""
        stratum, every = location.stratum, np.arange(len(location.stratum))
        rows, targets = [], []
        for domain in (np.zeros_like(stratum), *location.domains):
            whole = domain * self.width
            rows += [every, every]
            targets += [whole, whole + 1 + stratum]
            if self.pooled is not None:
                pooled = self.pooled[domain, stratum]
                rows.append(every[pooled])
                targets.append(whole[pooled] + self.width - 1)
        return np.concatenate(rows), np.concatenate(targets)

    def sums(self, location: Location, values: np.ndarray) -> np.ndarray:
        """The sum of the rows' values in each target."""
        return self.sums_within(location, 0, 1, [values])[0][0]

    def sums_within(
        self, location: Location, group: np.ndarray | int, groups: int, columns: list[np.ndarray]
    ) -> list[np.ndarray]:
        """For each column of values, its sums by group × target. A tally has too many rows for `members`."""
        places = [
            (group * len(self.domains) + layer) * self.width + 1 + location.stratum
            for layer in location.domains or (0,)
        ]
        sums = []
        for values in columns:
            flat = sums_by(places[0], values, groups * self.size)
            for place in places[1:]:
                flat += sums_by(place, values, groups * self.size)
            sums.append(self.with_wholes(flat.reshape(groups, -1, self.width)))
        return sums

    def with_wholes(self, grid: np.ndarray) -> np.ndarray:
        """Fill in the wholes of groups × domains × columns, in place, and flatten the targets."""
        if self.layers:
            grid[:, 0] = grid[:, 1 : 1 + len(next(iter(self.layers.values())))].sum(axis=1)
        grid[..., 0] = np.einsum("gdh->gd", grid[..., 1:-1])
        sums = grid.reshape(len(grid), -1)
        self.fill_pools(sums)
        return sums

    def fill_pools(self, sums: np.ndarray) -> None:
        """Fill in the pooled strata of sums whose last axis is the targets."""
        if self.pooled is not None:
            grid = sums.reshape(-1, len(self.domains), self.width)
            sums[..., self.width - 1 :: self.width] = np.einsum(
                "gdh,dh->gd", grid[..., 1:-1], self.pooled * 1.0
            )


def _distinct(labels: pd.Series) -> pd.Index:
    """The distinct labels, with 2 before 10."""

    def natural(label: str) -> list[tuple[int, str]]:
        parts = re.split(r"([0-9]+)", label)
        return [
            (len(part.lstrip("0")), part.lstrip("0")) if i % 2 else (0, part) for i, part in enumerate(parts)
        ]

    return pd.Index(sorted(sorted(set(factorize(labels)[1])), key=natural), dtype=object)
