"""The trees that count, with what equations read of them: sizes in cm and m, taxa and wood density."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sylvest.errors import InputError, warn
from sylvest.io.sources import source_name
from sylvest.io.tables import find_column, labels, numbers, optional_column, read_table
from sylvest.labels import label_positions
from sylvest.models.allometry import density
from sylvest.models.allometry.heights import LEAST_TREES, HeightCurve
from sylvest.models.allometry.options import METRES, CurveOptions, Measurement, TreeUnits
from sylvest.models.allometry.rows import TreeList, refuse_rows
from sylvest.models.allometry.taxa import look_up
from sylvest.models.fitting.field import name_rows, observe
from sylvest.models.formulas.expression import parse_expression

_UNIT_IN_NAME = re.compile(r"[\s_(\[.](mm|cm|dm|m|in|ft)[)\]]?$", re.IGNORECASE)
_SLENDERNESS = 0.15, 2.5  # the median of m of height per cm of dbh
_DENSITY = 0.05, 1.6


@dataclass(frozen=True)
class ListSettings:
    """What holds for every value that is made of one list."""

    species: str
    genus: str
    wood_density: str
    species_names: Mapping[str, str]
    units: TreeUnits
    curve: CurveOptions
    measurement: Measurement


@dataclass(frozen=True, eq=False)
class CountedTrees:
    """Arrays run along the rows that are `counted`. Each is worked out, and checked, when first needed."""

    listing: TreeList
    plots: pd.DataFrame
    counted: np.ndarray
    stems: np.ndarray  # per hectare
    dbh_column: str
    height_column: str
    settings: ListSettings
    record: dict[str, dict[str, Any]] = field(default_factory=dict)

    @cached_property
    def plot(self) -> np.ndarray:
        return self.listing.owner[self.counted]

    def sums(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.plot, values, len(self.plots)).astype(float)

    def in_list(self, marked: np.ndarray) -> np.ndarray:
        """Marks on the counted trees, as marks on the list's rows."""
        rows = np.zeros(len(self.counted), bool)
        rows[self.counted] = marked
        return rows

    def has(self, column: str) -> bool:
        return optional_column(self.listing.table, column, source=self.listing.source) is not None

    @cached_property
    def dbh(self) -> np.ndarray:
        table, source = self.listing.table, self.listing.source
        values = self._lengths(table, self.dbh_column, "dbh", source)
        refuse_rows(
            self.counted & ~(values > 0), f"{self.dbh_column!r} is missing, 0 or negative", table, source
        )
        return values[self.counted]

    @cached_property
    def measured_height(self) -> np.ndarray:
        table, source = self.listing.table, self.listing.source
        if self.settings.curve.file is not None and not self.has(self.height_column):
            return np.full(len(self.plot), np.nan)
        values = self._lengths(table, self.height_column, "height", source)
        if (bad := self.counted & (values <= 0)).any():
            raise InputError(
                f"{source}: {self.height_column!r} is 0 or negative for {bad.sum():,} trees "
                f"({name_rows(table, bad)}). Leave it empty where it was not measured."
            )
        _check_slenderness(self.dbh, values[self.counted], source)
        return values[self.counted]

    @cached_property
    def has_heights(self) -> bool:
        return self.settings.curve.file is not None or (
            self.has(self.height_column) and not self.imputed.all()
        )

    @cached_property
    def imputed(self) -> np.ndarray:
        return np.isnan(self.measured_height)

    @cached_property
    def height(self) -> np.ndarray:
        values, lacking = self.measured_height.copy(), self.imputed
        routes = {} if lacking.all() else {"measured": int((~lacking).sum())}
        self.record["heights"] = {"column": self.height_column, "routes": routes}
        if not lacking.any():
            return values
        curve, groups = self.curve, self.curve_groups
        values[lacking] = curve.heights(self.dbh[lacking], groups)
        kind = np.zeros(lacking.sum(), int)
        for bit, name in enumerate(("species", "plot")):
            kind += 2**bit * curve.effects[name].sampled[groups[name]] if name in curve.effects else 0
        names = ("curve", "curve of the species", "curve of the plot", "curve of the species and plot")
        routes |= {name: int(count) for name, count in zip(names, np.bincount(kind), strict=False) if count}
        least, most = curve.dbh_range
        self.record["heights"]["curve"] = {
            "coefficients": curve.coefficients.tolist(),
            "sd": curve.sd,
            "sample_trees": curve.trees,
            "weighted": self.settings.curve.weighted,
            "effects": list(curve.effects),
            "trees_beyond_sample": int(((self.dbh < least) | (self.dbh > most))[lacking].sum()),
        }
        if (far := lacking & (self.dbh > 2 * most)).any():
            warn(
                f"{self.listing.source}: {far.sum():,} trees without a height are over twice as thick as any with "
                f"one ({name_rows(self.listing.table, self.in_list(far))}). Check their dbh, or measure them."
            )
        return values

    @cached_property
    def curve_groups(self) -> dict[str, np.ndarray]:
        """Of the trees whose height is imputed."""
        codes = {"plot": self.plot, "species": self.species[0]}
        return {name: each[self.imputed] for name, each in codes.items()}

    @cached_property
    def curve(self) -> HeightCurve:
        options, table, source = self.settings.curve, self.listing.table, self.listing.source
        codes, names = self.species
        if options.file is None:
            dbh, height, rows = self.dbh, self.measured_height, self.counted
            groups = {"species": (codes, len(names)), "plot": (self.plot, len(self.plots))}
        else:
            source = source_name(options.file, "the sample trees")
            table = read_table(options.file, text=[self.settings.species, self.settings.genus])
            dbh = self._lengths(table, options.dbh or self.dbh_column, "dbh", source)
            height = self._lengths(table, options.height or self.height_column, "height", source)
            _check_slenderness(dbh, height, source)
            own, theirs = self._species(table, source)
            places = label_positions(theirs, names)
            places = np.where(places < 0, len(names) + np.arange(len(theirs)), places)
            groups, rows = {"species": (places[own], len(names) + len(theirs))}, np.ones(len(table), bool)
        used = (dbh > 0) & (height > 0)
        if options.keep:
            used &= observe(parse_expression(options.keep, what="condition"), table, source=source)[rows] > 0
        if used.sum() < LEAST_TREES or len(np.unique(dbh[used][:1000])) < 3:
            raise InputError(
                f"{self.listing.source}: {self.height_column!r} has no value for {self.imputed.sum():,} trees "
                f"({name_rows(self.listing.table, self.in_list(self.imputed))}), and {used.sum():,} sample trees are "
                f"too few or too alike for a height curve, which needs {LEAST_TREES}. Fill in the heights, or name "
                "more sample trees as the `file` of `height_curve`."
            )
        groups = {name: (each[used], size) for name, (each, size) in groups.items() if options.effects}
        return HeightCurve.fit(dbh[used], height[used], groups, weighted=options.weighted)

    @cached_property
    def species(self) -> tuple[np.ndarray, list[str]]:
        """Each tree's position among the names, which `species_names` has translated."""
        return self._species(self.listing.table, self.listing.source, self.counted)

    @cached_property
    def taxa(self) -> pd.DataFrame:
        if not self.has(self.settings.genus):
            find_column(self.listing.table, self.settings.species, source=self.listing.source)
        return look_up(self.species[1])

    @cached_property
    def densities(self) -> density.Densities:
        table, source, column = self.listing.table, self.listing.source, self.settings.wood_density
        values = np.full(len(self.plot), np.nan)
        if self.has(column) or column != "wood_density":
            values = numbers(table, column, source=source)[self.counted]
            values /= 1000 if self.settings.units.wood_density == "kg/m3" else 1
        if (odd := (values < _DENSITY[0]) | (values > _DENSITY[1])).any():
            raise InputError(
                f"{source}: {column!r} is no density of wood in g/cm³ for {odd.sum():,} trees "
                f"({name_rows(table, self.in_list(odd))}; first: {values[odd][0]:g}). Leave it empty where it is "
                'unknown. If it is in kg/m³, set `units` to { wood_density = "kg/m3" }.'
            )
        found = density.Densities(values, np.zeros(len(values)), np.zeros(len(values), int))
        if np.isnan(values).any():
            found = density.fill_densities(values, self.taxa, self.species[0], self.plot, source)
        counts = zip(density.ROUTES, np.bincount(found.route).tolist(), strict=False)
        self.record["wood_density"] = {
            "source": density.SOURCE if found.route.any() else "",
            "routes": {route: count for route, count in counts if count},
        }
        return found

    def _species(
        self, table: pd.DataFrame, source: str, rows: np.ndarray | slice = slice(None)
    ) -> tuple[np.ndarray, list[str]]:
        """A genus in a column of its own goes before the epithet."""
        codes, names = np.zeros(len(table), int)[rows], [""]
        for key in (self.settings.genus, self.settings.species):
            if column := optional_column(table, key, source=source):
                own, words = pd.factorize(labels(table[column]).fillna("")[rows])
                codes, pairs = pd.factorize(codes * len(words) + own)
                names = [_joined(names[each // len(words)], words[each % len(words)]) for each in pairs]
        given = self.settings.species_names
        values, places = list(given.values()), label_positions(names, given)
        merged, distinct = pd.factorize(
            np.array([name if at < 0 else values[at] for name, at in zip(names, places, strict=True)], object)
        )
        return merged[codes], list(distinct)

    def _lengths(self, table: pd.DataFrame, name: str, kind: str, source: str) -> np.ndarray:
        """In cm for a dbh, and in m for a height."""
        try:
            column, unit = find_column(table, name, source=source), getattr(self.settings.units, kind)
        except InputError as error:
            raise InputError(f"{error} Name the column as `{kind}` (--{kind}).") from None
        if (said := _UNIT_IN_NAME.search(column)) and said[1].lower() != unit:
            raise InputError(
                f"{source}: the column {column!r} would be read in {unit}. Set `units` to "
                f'{{ {kind} = "{said[1].lower()}" }}, or rename the column.'
            )
        return numbers(table, column, source=source) * (METRES[unit] / METRES["cm" if kind == "dbh" else "m"])


def _joined(genus: str, species: str) -> str:
    is_whole = species.casefold().startswith(f"{genus.casefold()} ") or species.isdigit()
    return species if is_whole else f"{genus} {species}".strip()


def _check_slenderness(dbh: np.ndarray, height: np.ndarray, source: str) -> None:
    both = (dbh > 0) & (height > 0)
    ratio = np.median(height[both] / dbh[both]) if both.any() else 1
    if not _SLENDERNESS[0] < ratio < _SLENDERNESS[1]:
        warn(
            f"{source}: the typical tree has {ratio:.2g} m of height for each cm of dbh, which is unlikely. If the "
            'list is not in cm and m, set `units`: "us" for inches and feet, or as in { dbh = "mm" }.'
        )
