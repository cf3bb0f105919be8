"""One entry of `equations`, from the trees' values to the plots': sums, means, and their parts by group and class."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sylvest.errors import InputError, listed, suggest, warn
from sylvest.estimation.core.linearised import MEASUREMENT
from sylvest.estimation.core.plot_errors import PlotErrors
from sylvest.estimation.core.scores import quotient
from sylvest.io.tables import find_column, labels, numbers, optional_column
from sylvest.labels import label, label_positions
from sylvest.models.allometry.counted import CountedTrees
from sylvest.models.allometry.masses import TreeValues, by_expression, by_table, parse_by_species
from sylvest.models.allometry.options import PlotValue, has_options, names_table
from sylvest.models.allometry.rows import TreeList
from sylvest.models.allometry.tables import ABOVEGROUND, BUILT_IN, EquationTable, load_equations
from sylvest.models.formulas.expression import Expression, parse_expression

OF_HEIGHTS = ("mean_height", "lorey_height", "dominant_height")
STAND_VALUES = ("stems", "basal_area", "mean_dbh", "qmd", *OF_HEIGHTS)
_DOMINANT = 100  # trees per hectare
_MOST_PARTS = 500

Column = tuple[np.ndarray, PlotErrors | None]


@dataclass(frozen=True, eq=False)
class WantedValue:
    """It is a `table` of equations, a `stand_value`, or else the `expressions`."""

    name: str
    options: PlotValue
    sizes: tuple[str, str]  # the columns of dbh and height
    condition: Expression | None
    expressions: Mapping[str | None, Expression]
    table: EquationTable | None = None
    stand_value: str | None = None
    is_bare: bool = False  # one word, which may be a column's name

    @classmethod
    def of(cls, name: str, given: Any, dbh: str = "dbh", height: str = "height") -> WantedValue:
        options = PlotValue.of(name, given)
        condition = None if options.keep is None else parse_expression(options.keep, what="condition")
        found = cls(name, options, (options.dbh or dbh, options.height or height), condition, {})
        word = options.equation.strip().casefold() if isinstance(options.equation, str) else ""
        if names_table(options.equation):
            found = replace(found, table=load_equations(options.equation))
        else:
            found = replace(
                found,
                expressions=parse_by_species(name, options.equation),
                table=load_equations(word) if word in BUILT_IN else None,
                stand_value=word if word in STAND_VALUES else None,
                is_bare=word.isidentifier()
                and not (has_options(given) and word in (*BUILT_IN, *STAND_VALUES)),
            )
        if options.component and not found.table:
            raise InputError(
                f"`equations.{name}` has a `component`, which is for a table of equations. Remove it."
            )
        if found.stand_value and (options.mean or options.error or options.scatter):
            raise InputError(f"`equations.{name}` is {word!r}, which takes no `mean`, `error` or `scatter`.")
        if found.table:
            found.table.of(options.component or ABOVEGROUND)
        return found

    @property
    def reads(self) -> list[str]:
        parsed = [*self.expressions.values(), *filter(None, [self.condition])]
        names = [*self.sizes, *(name for each in parsed for name in each.names)]
        names += dict.fromkeys(name for row in self.table.rows for name in row.reads) if self.table else ()
        return names + ([self.options.by] if isinstance(self.options.by, str) else [])

    def for_list(self, trees: TreeList) -> WantedValue:
        """A column of the list goes before a built-in name."""
        if not self.is_bare or not (word := next(iter(self.expressions[None].names), None)):
            return self
        if optional_column(trees.table, word, source=trees.source):
            return replace(self, table=None, stand_value=None)
        hint = suggest(word, [*BUILT_IN, *STAND_VALUES, *map(str, trees.table)])
        if not (self.table or self.stand_value or word == "wood_density"):
            raise InputError(f"{trees.source}: has no column {word!r}, and no equation has that name. {hint}")
        return self

    def on_plots(
        self, trees: CountedTrees, rows: np.ndarray
    ) -> tuple[dict[str, Column], dict[str, Any] | None]:
        """Its columns from the `rows` among the counted trees, and what run.json says of its equation."""
        options, reads = self.options, self.condition.names if self.condition else ()
        if kind := self.stand_value:
            trees.listing.check_one_visit(trees.in_list(rows), reads)
            return {
                name: (_stand_value(kind, trees, own), None) for name, own in self._parts(trees, rows)
            }, None
        if self.table:
            found = by_table(
                self.name, self.table, (options.component or ABOVEGROUND).casefold(), trees, rows
            )
        else:
            found = by_expression(self.name, self.expressions, trees, rows)
        # One equation at two dates has one error, though its columns differ.
        shared_by = self.table.name if self.table else re.sub(r"_\d+$", "", self.name)
        found.state_errors(shared_by, options.error, options.scatter)
        trees.listing.check_one_visit(trees.in_list(rows & (found.values != 0)), [*found.reads, *reads])
        columns: dict[str, Column] = {}
        for name, own in self._parts(trees, rows):
            weights = trees.stems * own
            if options.mean:
                weights *= trees.dbh**2 if options.mean == "basal_area" else 1
                weights *= quotient(1.0, trees.sums(weights))[trees.plot]
            sums = trees.sums(np.where(own, found.values, 0) * weights)
            if options.mean:
                sums[trees.sums(weights) == 0] = np.nan
            columns[name] = sums, _plot_errors(found, trees, weights)
        return columns, found.record | {"trees": int(rows.sum())}

    def _parts(self, trees: CountedTrees, rows: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """The whole, then each group, then each class of dbh."""
        yield self.name, rows
        if self.options.by:
            codes, names = _groups(self.name, self.options.by, trees)
            yield from ((f"{self.name}_{name}", rows & (codes == at)) for at, name in enumerate(names))
        if limits := self.options.classes:
            dbh = numbers(trees.listing.table, trees.dbh_column, source=trees.listing.source)[trees.counted]
            codes, marks = np.searchsorted(limits, dbh, side="right"), [f"{each:g}" for each in limits]
            names = [f"under_{marks[0]}", *map("_".join, zip(marks, [*marks[1:], "up"], strict=True))]
            for at, name in enumerate(names):
                if (own := rows & (codes == at) & (trees.dbh > 0)).any() or at:
                    yield f"{self.name}_dbh_{name}", own


def _groups(
    name: str, by: str | Mapping[str, list[str | int]], trees: CountedTrees
) -> tuple[np.ndarray, list[str]]:
    table, source = trees.listing.table, trees.listing.source
    column = find_column(table, by if isinstance(by, str) else trees.settings.species, source=source)
    codes, found = pd.factorize(labels(table[column]).fillna("unknown")[trees.counted], sort=True)
    if isinstance(by, str):
        if len(found) > _MOST_PARTS:
            raise InputError(
                f"{source}: {column!r} would cut {name!r} into {len(found):,} columns. Group them."
            )
        return codes, [re.sub(r"\W+", "_", each).strip("_") for each in found]
    members = pd.Series([label(each) for own in by.values() for each in own], dtype=object)
    if len(twice := members[members.str.casefold().duplicated()]):
        raise InputError(f"The groups of {name!r} hold {listed(twice)} twice. Put each species in one.")
    places = label_positions(found, members)
    if len(unused := members.drop(places[places >= 0])):
        warn(
            f"{source}: no tree is of the species {listed(unused)}, in the groups of {name!r}. {suggest(unused.iloc[0], found)}"
        )
    group = np.append(np.repeat(range(len(by)), [len(own) for own in by.values()]), len(by))[places]
    return group[codes], [*by, *["other"] * bool((places < 0).any())]


def _stand_value(kind: str, trees: CountedTrees, rows: np.ndarray) -> np.ndarray:
    """A mean of no trees is NaN."""
    weights = trees.stems * rows
    if kind == "stems":
        return trees.sums(weights)
    if kind == "basal_area":
        return trees.sums(weights * np.pi * (trees.dbh / 200) ** 2)
    if kind == "lorey_height":
        weights = weights * trees.dbh**2
    elif kind == "dominant_height":
        order = np.argsort(trees.plot - trees.dbh / (trees.dbh.max(initial=0) + 1), kind="stable")
        before = np.empty(len(order))
        before[order] = np.cumsum(weights[order]) - weights[order]
        totals = trees.sums(weights)
        before -= (np.cumsum(totals) - totals)[trees.plot]
        # Trees of one dbh share what is left, so that the order of the rows does not matter.
        is_new = np.r_[True, (np.diff(trees.dbh[order]) != 0) | (np.diff(trees.plot[order]) != 0)][
            : len(order)
        ]
        tie, taken = np.empty(len(order), int), np.clip(_DOMINANT - before, 0, weights)
        tie[order] = np.cumsum(is_new)
        weights = weights * quotient(np.bincount(tie, taken), np.bincount(tie, weights))[tie]
    values = trees.height if kind in OF_HEIGHTS else trees.dbh ** (2 if kind == "qmd" else 1)
    means = quotient(trees.sums(weights * values), trees.sums(weights), np.nan)
    return np.sqrt(means) if kind == "qmd" else means


def _plot_errors(found: TreeValues, trees: CountedTrees, weights: np.ndarray) -> PlotErrors:
    shared: dict[tuple[str, ...], np.ndarray] = {}
    for factor, own, shifts in found.shared:
        sums = np.bincount(trees.plot[own], np.nan_to_num(shifts) * weights[own], len(trees.plots))
        shared[factor] = shared.get(factor, 0) + sums
    variances = {source: trees.sums(np.nan_to_num(each) * weights**2) for source, each in found.own.items()}
    if found.of_plot is not None:
        variances[MEASUREMENT] += trees.sums(found.of_plot * weights) ** 2
    return PlotErrors(shared, {source: np.sqrt(each) for source, each in variances.items()})
