"""Each tree's value by a table of equations or by a user's expression, with what is known of its error."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from sylvest.errors import InputError, listed, suggest, warn
from sylvest.estimation.core.linearised import ALLOMETRY, MEASUREMENT
from sylvest.estimation.core.plot_errors import Coefficient
from sylvest.io.sheets.codes import is_stock
from sylvest.io.tables import find_column, labels, optional_column
from sylvest.labels import label, label_key, label_positions
from sylvest.models.allometry.counted import CountedTrees
from sylvest.models.allometry.matching import ROUTES, column_of, match
from sylvest.models.allometry.options import METRES
from sylvest.models.allometry.rows import TreeList, refuse_rows
from sylvest.models.allometry.tables import EquationTable
from sylvest.models.fitting.field import expression_values, name_rows
from sylvest.models.formulas.expression import Expression, parse_expression
from sylvest.models.values import take

OTHER_SPECIES = "*"
_STEP = 1e-6
_SIZES = ("dbh", "height", "wood_density")


@dataclass(eq=False)
class TreeValues:
    """A value for each counted tree.

    `shared` has, for each coefficient, the trees that it moves and by how much. `own` has each source's variance of
    single trees, and `of_plot` how far the unknown height effect of its plot moves each.
    """

    values: np.ndarray
    record: dict[str, Any]
    reads: list[str]
    shared: list[tuple[Coefficient, np.ndarray, np.ndarray]] = field(default_factory=list)
    own: dict[str, np.ndarray] = field(default_factory=dict)
    of_plot: np.ndarray | None = None

    def state_errors(self, name: str, error: float | None, scatter: float | None) -> None:
        """A user's figures replace the equation's own."""
        if error is not None:
            self.shared = [each for each in self.shared if each[0][0] != ALLOMETRY]
            self.shared.append(((ALLOMETRY, name), np.arange(len(self.values)), error * self.values))
            self.record |= {"error_included": True, "error": f"stated as {100 * error:g}%"}
        if scatter is not None:
            self.own[ALLOMETRY] = self.values**2 * np.expm1(scatter**2)


def by_table(
    name: str, table: EquationTable, component: str, trees: CountedTrees, rows: np.ndarray
) -> TreeValues:
    """In Mg. Ranges and routes are counted among the `rows`."""
    equations, source = table.of(component), trees.listing.source
    chosen, route = match(table.name, equations, trees)
    size = len(chosen)
    found = TreeValues(np.zeros(size), {}, [])
    slopes: dict[str, np.ndarray] = {}
    scatter, beyond, stated = np.zeros(size), np.zeros(size, bool), np.zeros(size, bool)
    columns: dict[str, Any] = {}
    for at, own in pd.Series(chosen).groupby(chosen).indices.items():
        row, dbh = equations[at], trees.dbh[own]
        for read in row.expression.names:
            if read not in columns:
                columns[read] = column_of(trees, read, categorical=read in row.expression.categorical)
        values = {read: columns[read][own] for read in row.expression.names}
        kg = row.expression.evaluate(values) * np.ones(len(own))
        found.values[own], scatter[own], stated[own] = kg / 1000, np.nan_to_num(row.sd), row.has_error
        beyond[own] = (dbh < row.dbh_min * (1 - 1e-9)) | (dbh > row.dbh_max * (1 + 1e-9))
        for read in set(_SIZES) & set(values):
            slopes.setdefault(read, np.zeros(size))[own] = _slope(row.expression, values, read, kg) / 1000
        for axis, relative in enumerate(row.relative_errors(dbh, kg)):
            factor = ALLOMETRY, table.name, row.species, row.when, str(axis)
            found.shared.append((factor, own, relative * kg / 1000))
        if row.caution and rows[own].any():
            species = trees.taxa["given"].iloc[np.unique(trees.species[0][own])]
            warn(
                f"{source}: {len(own):,} trees ({listed(species)}) take an equation of {table.name}, but {row.caution}."
            )
    bad = trees.in_list(rows & ~(np.isfinite(found.values) & (found.values >= 0)))
    refuse_rows(bad, f"{table.name} gives no mass, or a negative one,", trees.listing.table, source)
    if scatter.any():
        found.own[ALLOMETRY] = found.values**2 * np.expm1(scatter**2)
    _add_measurement(found, slopes, trees)
    mass = np.where(rows, found.values * trees.stems, 0)
    share = float(mass[beyond].sum() / mass.sum()) if mass.any() else 0.0
    if (beyond := beyond & rows).any():
        warn(
            f"{source}: {beyond.sum():,} of {rows.sum():,} trees, with {share:.1%} of the mass of {name!r}, are "
            f"outside the range of dbh of {table.name} ({name_rows(trees.listing.table, trees.in_list(beyond))}). "
            "They count, by extrapolation. Check their dbh and its unit."
        )
    counts = zip(ROUTES, np.bincount(route[rows]).tolist(), strict=False)
    is_included = bool(stated[rows].all())
    found.reads = [*{read for row in equations for read in row.reads}]
    found.record = {
        "equation": table.name,
        "component": component,
        "source": table.source,
        "unit": "Mg/ha",
        "reads": sorted(columns),
        "error_included": is_included,
        "error": "included"
        if is_included
        else "included for some species"
        if stated.any()
        else "not included",
        "routes": {route: count for route, count in counts if count},
        "out_of_range": int(beyond.sum()),
        "out_of_range_share": share,
    }
    return found


def parse_by_species(name: str, equation: Any) -> dict[str | None, Expression]:
    """The equation of each species. None stands for every tree, of a list that needs no species."""
    if not isinstance(equation, Mapping):
        return {None: parse_expression(equation, what="equation")}
    keys = pd.Series([label_key(key) for key in equation], [*equation], dtype=object)
    if len(twice := keys.index[keys.duplicated(keep=False)]):
        raise InputError(f"The equations of {name!r} name one species twice: {listed(twice)}. Keep one.")
    return {label(key) or "": parse_expression(text, what="equation") for key, text in equation.items()}


def by_expression(
    name: str, equations: Mapping[str | None, Expression], trees: CountedTrees, rows: np.ndarray
) -> TreeValues:
    """In the list's own units. Heights and densities are filled in only where a tree would have no value."""
    listing, counted, keys = trees.listing, trees.in_list(rows), [*equations]
    species = trees.settings.species
    chosen = np.zeros(len(counted), int) if None in keys else _choose(name, keys, listing, counted, species)
    text = "; ".join(f"{key}: {each.text}" if key else each.text for key, each in equations.items())
    record = {"equation": text, "source": "", "error_included": False, "error": "not included"}
    found = TreeValues(
        np.zeros(len(rows)), record, [read for each in equations.values() for read in each.names]
    )
    slopes: dict[str, np.ndarray] = {}
    for position, equation in enumerate(equations.values()):
        own = (counted & (chosen == position))[trees.counted]
        fillers = dict(_fillers(equation, trees))
        absent = {read: np.nan for read in fillers if not trees.has(read)}
        table = listing.table.assign(**absent) if absent else listing.table
        if not absent:
            listing.check_sizes(equation, trees.in_list(own), trees.dbh_column)
        values = take(expression_values(equation, table, source=listing.source), trees.in_list(own))
        result = equation.evaluate(values) * np.ones(own.sum())
        if np.isnan(result).any():
            for read in [read for read in fillers if np.isnan(values[read][np.isnan(result)]).any()]:
                values[read] = np.where(np.isnan(result), fillers[read][1]()[own], values[read])
            gaps, result = np.isnan(result), equation.evaluate(values) * np.ones(own.sum())
            for read, (size, _) in fillers.items():
                if {"height": "heights"}.get(size, size) in trees.record:
                    slope = _slope(equation, values, read, result)
                    slopes.setdefault(size, np.zeros(len(rows)))[own] = np.where(gaps, slope, 0)
        found.values[own] = result
        bad = trees.in_list(~np.isfinite(found.values))
        refuse_rows(bad, f"{equation.text!r} has no value", listing.table, listing.source)
    if slopes:
        _add_measurement(found, slopes, trees)
    if is_stock(name) and (negative := found.values < 0).any():
        warn(
            f"{listing.source}: {name!r} is negative for {negative.sum():,} of {counted.sum():,} trees "
            f"({name_rows(listing.table, trees.in_list(negative))}), which lowers their plots. Check their values, "
            "or write the equation as max(0, ...)."
        )
    return found


def _fillers(
    equation: Expression, trees: CountedTrees
) -> Iterator[tuple[str, tuple[str, Callable[[], np.ndarray]]]]:
    """The columns of an expression that can be filled in, each with its size and the way to its values."""
    table, source, settings = trees.listing.table, trees.listing.source, trees.settings
    per_density = 1000 if settings.units.wood_density == "kg/m3" else 1

    def column(name: str) -> str:
        return optional_column(table, name, source=source) or name

    for read in equation.numeric:
        can_fit = trees.has(trees.dbh_column) and (trees.has(read) or settings.curve.file is not None)
        if column(read) == column(trees.height_column) and can_fit:
            yield read, ("height", lambda: trees.height / METRES[settings.units.height])
        elif column(read) == column(settings.wood_density) and trees.has(settings.species):
            yield read, ("wood_density", lambda: trees.densities.values * per_density)


def _slope(expression: Expression, values: Mapping[str, Any], name: str, at: np.ndarray) -> np.ndarray:
    """∂ value / ∂ ln x."""
    return np.nan_to_num((expression.evaluate({**values, name: values[name] * (1 + _STEP)}) - at) / _STEP)


def _add_measurement(found: TreeValues, slopes: Mapping[str, np.ndarray], trees: CountedTrees) -> None:
    """From the slopes of the values in the logs of dbh, height and wood density."""
    stated, variance = trees.settings.measurement, np.zeros(len(found.values))
    in_dbh = slopes.get("dbh", np.zeros(len(variance)))
    if (slope := slopes.get("height")) is not None:
        relative = (stated.height / trees.height) ** 2
        if (own := np.flatnonzero(trees.imputed)).size:
            curve, groups, dbh = trees.curve, trees.curve_groups, trees.dbh[own]
            left = {name: each.variances[groups[name]] for name, each in curve.effects.items()}
            relative[own] = np.expm1(curve.sd**2 + left.get("species", 0))
            in_dbh[own] += slope[own] * curve.slopes(dbh)
            name = str(curve.coefficients.round(10))  # two dates share a curve only if it is the very same
            for axis, errors in enumerate(curve.relative_errors(dbh)):
                found.shared.append(((MEASUREMENT, name, str(axis)), own, slope[own] * errors))
            if "plot" in left:
                found.of_plot = np.zeros(len(variance))
                found.of_plot[own] = slope[own] * np.sqrt(left["plot"])
        variance += slope**2 * relative
    if (slope := slopes.get("wood_density")) is not None:
        values, sd, route = trees.densities
        variance += (slope * np.where(route == 0, stated.wood_density, sd) / values) ** 2
    if "dbh" in slopes:
        # Small errors grow with the tree, and one reading in twenty is a blunder (Chave et al. 2004).
        usual = 0.95 * (0.0062 * trees.dbh + 0.0904) ** 2 + 0.05 * 4.64**2
        variance += (in_dbh / trees.dbh) ** 2 * (usual if stated.dbh is None else stated.dbh**2)
    found.own[MEASUREMENT] = variance


def _choose(name: str, keys: list[Any], trees: TreeList, counted: np.ndarray, species: str) -> np.ndarray:
    """For each tree, the position of its equation among the `keys`."""
    source, column = trees.source, find_column(trees.table, species, source=trees.source)
    found = labels(trees.table[column]).fillna("")
    codes, distinct = pd.factorize(found)
    places = label_positions(distinct, keys)
    chosen = places[codes]
    rest = counted & (chosen < 0)
    blank = rest & trees.blank(column)
    if OTHER_SPECIES not in keys:
        refuse_rows(blank, f"{column!r} is empty", trees.table, source)
        if rest.any():
            raise InputError(
                f"{source}: {name!r} has no equation for the species {listed(found[rest].unique())}. "
                f"Add one for each, or one named {OTHER_SPECIES!r} for all the rest."
            )
    if unused := [key for place, key in enumerate(keys) if place not in places and key != OTHER_SPECIES]:
        others = found[rest & ~blank].unique()
        hint = f" {(rest & ~blank).sum():,} trees take {OTHER_SPECIES!r}. {suggest(unused[0], others)}"
        warn(
            f"{source}: no tree is of the species {listed(unused, most=12)}, for which {name!r} has an equation. "
            f"Correct the name, or remove it.{hint if len(others) else ''}"
        )
    if blank.any():
        warn(
            f"{source}: {blank.sum():,} of {counted.sum():,} trees have no {column!r} "
            f"({name_rows(trees.table, blank)}), and take the equation {OTHER_SPECIES!r}. Fill in their "
            "species, or write 'unknown'."
        )
    return np.where(rest, keys.index(OTHER_SPECIES), chosen) if rest.any() else chosen
