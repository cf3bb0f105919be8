"""Reporting units, or targets: every domain × stratum, with the whole among both, as the estimators' columns."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from sylvest.errors import InputError, suggest
from sylvest.estimation.core.columns import WHOLE, domain_columns, factorize, positions, source_of
from sylvest.estimation.core.scores import sums_by
from sylvest.labels import label_positions

Groups: TypeAlias = Mapping[str, Mapping[str, Sequence[object]]]
"""By column, `stratum` or `domain_<layer>`: each group's name and its zones."""

GROUP = "group="


class Location(NamedTuple):
    """Where rows lie: each one's stratum, and its domain in each layer."""

    stratum: np.ndarray
    domains: tuple[np.ndarray, ...] = ()

    def take(self, rows: np.ndarray) -> Location:
        return Location(self.stratum[rows], tuple(layer[rows] for layer in self.domains))


class Merged(NamedTuple):
    """The land in some domains of one layer and in some strata, as one more domain of the grid.

    Where it is a group of strata, named `stratum`, only its whole is reported.
    """

    domain: str
    stratum: str
    domains: np.ndarray  # places in the grid
    strata: np.ndarray  # whether each is in it


@dataclass(frozen=True, eq=False)
class ReportingUnits:
    """A grid of domains × columns, flattened. Target 0 is the whole area.

    A domain's columns are the whole domain, each of its strata, and last its `pooled` strata taken together,
    which serves post-stratification and is never reported. Groups of zones come last among the domains, so that
    every estimator takes a group as one zone (Gregoire et al. 2011, after eq. 49).
    """

    strata: pd.Index
    layers: Mapping[str, pd.Index] = field(default_factory=dict)
    pooled: np.ndarray | None = None  # domains × strata
    merged: tuple[Merged, ...] = ()

    @classmethod
    def of(cls, table: pd.DataFrame, source: str, groups: Groups | None = None) -> ReportingUnits:
        """The targets that the labels of a table describe."""
        strata = _distinct(table["stratum"]) if "stratum" in table else pd.Index([WHOLE], dtype=object)
        if WHOLE in strata and len(strata) > 1:
            raise InputError(
                f"{source_of(table, source)} has a stratum named {WHOLE!r}, which names the whole area. "
                "Rename it, or remove the row if it is a sum of the others."
            )
        plain = cls(strata, {name: _distinct(table[name]) for name in domain_columns(table)})
        return plain._with_groups(groups) if groups else plain

    def _with_groups(self, groups: Groups) -> ReportingUnits:
        known = ({"stratum": self.strata} if self.stratified else {}) | dict(self.layers)
        if unknown := [column for column in groups if column not in known]:
            raise InputError(
                f"There is no layer {unknown[0]!r} to make groups of. {suggest(unknown[0], known)}"
            )
        every = np.ones(len(self.strata), bool)
        areas = [Merged(name, WHOLE, np.array([place]), every) for place, name in enumerate(self.domains)]
        first, plain = 1, len(areas)
        for column, labels in self.layers.items():
            for name, places in group_members(column, groups.get(column, {}), labels).items():
                areas.append(
                    Merged(f"{column.removeprefix('domain_')}_{GROUP}{name}", WHOLE, first + places, every)
                )
            first += len(labels)
        of_strata = [
            area._replace(stratum=GROUP + name, strata=np.isin(np.arange(len(every)), places))
            for name, places in group_members("stratum", groups.get("stratum", {}), self.strata).items()
            for area in areas
        ]
        found = replace(self, merged=(*areas[plain:], *of_strata))
        names = pd.MultiIndex.from_arrays(found.labels())[found.reported]
        if names.has_duplicates:
            raise InputError(
                f"A group and a zone would both be reported as {names[names.duplicated()][0]}. Rename one."
            )
        return found

    @cached_property
    def domains(self) -> list[str]:
        layers = self.layers.items()
        return [
            WHOLE,
            *(f"{name.removeprefix('domain_')}={each}" for name, labels in layers for each in labels),
            *(each.domain for each in self.merged),
        ]

    @property
    def _first_merged(self) -> int:
        return len(self.domains) - len(self.merged)

    @property
    def _whole_strata(self) -> np.ndarray:
        """The stratum that each domain as a whole is reported as."""
        return np.array([WHOLE] * self._first_merged + [each.stratum for each in self.merged], object)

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
        grid = np.tile([True, *[self.stratified] * len(self.strata), False], (len(self.domains), 1))
        grid[self._whole_strata != WHOLE, 1:] = False
        return grid.ravel()

    def labels(self) -> tuple[np.ndarray, np.ndarray]:
        """The domain and the stratum of each target."""
        strata = np.tile(np.array([WHOLE, *self.strata, ""], object), len(self.domains))
        strata[self.wholes] = self._whole_strata
        return np.repeat(np.array(self.domains, object), self.width), strata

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
        every = np.arange(len(location.stratum))
        lying = [(every, domain) for domain in (np.zeros_like(every), *location.domains)]
        if self.merged:
            lying.append(self._in_merged(location, *map(np.concatenate, zip(*lying, strict=True))))
        rows, targets = [], []
        for own, domain in lying:
            whole, stratum = domain * self.width, location.stratum[own]
            rows += [own, own]
            targets += [whole, whole + 1 + stratum]
            if self.pooled is not None:
                pooled = self.pooled[domain, stratum]
                rows.append(own[pooled])
                targets.append(whole[pooled] + self.width - 1)
        return np.concatenate(rows), np.concatenate(targets)

    def _in_merged(
        self, location: Location, row: np.ndarray, domain: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """From every pair of a row and its domain, every pair of a row and a merged domain that holds it."""
        order = np.argsort(domain, kind="stable")
        by_domain = np.split(row[order], np.searchsorted(domain[order], np.arange(1, self._first_merged)))
        found = []
        for each in self.merged:
            own = np.sort(np.concatenate([by_domain[place] for place in each.domains]))
            found.append(own[each.strata[location.stratum[own]]])
        places = self._first_merged + np.arange(len(found))
        return np.concatenate(found), np.repeat(places, list(map(len, found)))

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
        for place, each in enumerate(self.merged, self._first_merged):
            grid[:, place, 1:-1] = grid[:, each.domains, 1:-1].sum(axis=1) * each.strata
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


def group_members(
    column: str, groups: Mapping[str, Sequence[object]], zones: Sequence[str] | pd.Index
) -> dict[str, np.ndarray]:
    """Where each group's members stand among the `zones` of its layer.

    >>> group_members("stratum", {"forest": ["Pine", "spruce"]}, ["open", "pine", "spruce"])
    {'forest': array([1, 2])}
    """
    found = {}
    for name, members in groups.items():
        what = f"The group {name!r} of {'the strata' if column == 'stratum' else repr(column.removeprefix('domain_'))}"
        if isinstance(members, str) or not len(members):
            raise InputError(f"{what} needs a list of zones.")
        places = label_positions(members, zones)
        if (places < 0).any():
            lacking = str(members[int(places.argmin())])
            raise InputError(
                f"{what} names {lacking!r}, which is no zone of the area. {suggest(lacking, list(zones))}"
            )
        if len(set(places)) < len(places):
            raise InputError(f"{what} names a zone twice. Keep one.")
        found[name] = places
    return found


def _distinct(labels: pd.Series) -> pd.Index:
    """The distinct labels, with 2 before 10."""

    def natural(label: str) -> list[tuple[int, str]]:
        parts = re.split(r"([0-9]+)", label)
        return [
            (len(part.lstrip("0")), part.lstrip("0")) if i % 2 else (0, part) for i, part in enumerate(parts)
        ]

    return pd.Index(sorted(sorted(set(factorize(labels)[1])), key=natural), dtype=object)
