"""Rows of a tree list that are not what they seem: treeless plots, second visits, and codes in place of sizes."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from sylvest.errors import InputError, listed, warn
from sylvest.io.sheets.codes import is_tree_size
from sylvest.io.sheets.columns import bare_name
from sylvest.io.sheets.values import MISSING
from sylvest.io.tables import find_column, labels, optional_column
from sylvest.io.visits import names_visit, visit_columns
from sylvest.models.fitting.field import expression_values, name_rows
from sylvest.models.formulas.expression import Expression

_TREE_NUMBER = re.compile(r"(tree|tag)(no|nr|num|number|id|tag)?|idtree")
# Trees are numbered anew in each subplot, and the stems of one tree share its number.
_WITHIN = re.compile(r"(subp|subplot|quadrat|nest|circle|stem|fork)(no|nr|num|number|id|tag)?")
_TELLING_ROWS = 5
PLACE = "file and row"  # the column that says where a tree of several files is


def is_telling(column: str) -> bool:
    """Whether the checks of a tree list read a column, though no equation does."""
    name = bare_name(column)
    return bool(
        _TREE_NUMBER.fullmatch(name) or _WITHIN.fullmatch(name) or is_tree_size(column) or names_visit(column)
    )


def refuse_rows(bad: np.ndarray, cause: str, trees: pd.DataFrame, source: str) -> None:
    if bad.any():
        raise InputError(
            f"{source}: {cause} for {bad.sum():,} trees ({name_rows(trees, bad)}). "
            "Fill in what is missing: a tree that is left out makes its plot too small."
        )


@dataclass(frozen=True, eq=False)
class TreeList:
    """The rows of a tree list, and for each the position of its plot in `plot_ids`."""

    table: pd.DataFrame
    plot_column: str
    owner: np.ndarray
    plot_ids: pd.Index
    source: str
    _checked: list[np.ndarray] = field(default_factory=list)  # rows that hold no tree twice

    def plots_of(self, rows: np.ndarray) -> str:
        return listed(self.plot_ids[np.unique(self.owner[rows])])

    def blank(self, column: str) -> np.ndarray:
        return self._holds(column, MISSING)

    def empty_rows(self) -> np.ndarray:
        """The rows that hold nothing but the id of a plot without trees."""
        columns = self._measures
        empty = np.full(len(self.table), len(columns) > 0)
        for column in columns:
            if empty.any():
                empty &= self.blank(column)
        return empty & ~np.isin(self.owner, self.owner[~empty])

    def placeholders(self, counted: np.ndarray, measured: Iterable[str]) -> np.ndarray:
        """The rows that stand alone for their plot, with a date or a remark but with nothing of a tree."""
        named = (optional_column(self.table, name, source=self.source) for name in measured)
        sizes = [column for column in self.table if is_tree_size(str(column))]
        columns = {*filter(None, named), *sizes, *self._numbers} - {self.plot_column}
        alone = counted & (np.bincount(self.owner[counted], minlength=len(self.plot_ids)) == 1)[self.owner]
        for column in columns:
            if alone.any():
                alone &= self._holds(column, MISSING | {"0"})
        if not (sizes and alone.any()):
            return np.zeros(len(alone), bool)
        warn(
            f"{self.source}: {alone.sum():,} of {len(self.plot_ids):,} plots have one row, with no size, and count "
            f"as treeless ({self.plots_of(alone)}). If that is a tree, fill it in; if not, leave only the plot's id."
        )
        return alone

    def check_emptied(self, rows: np.ndarray, kept: np.ndarray, condition: Expression) -> None:
        """A plot may hold only dead trees. But it is not 0 for missing a visit, or for its crew's own words."""
        emptied = rows & ~np.isin(self.owner, self.owner[kept])
        for name in condition.names if emptied.any() else ():
            column = find_column(self.table, name, source=self.source)
            is_visit, found = column in self._visits, labels(self.table[column])
            odd = emptied if is_visit else emptied & ~found.isin(found[rows & ~emptied]).to_numpy()
            if odd.any() and (is_visit or name in condition.categorical):
                warn(
                    f"{self.source}: `keep` leaves no tree in {len(set(self.owner[odd])):,} of "
                    f"{len(self.plot_ids):,} plots ({self.plots_of(odd)}), which count as 0. Their {column!r} is "
                    f"{listed(found[odd].dropna().unique())}. Widen the condition if those trees should count, "
                    "and remove plots that were not measured."
                )

    def check_sizes(self, expression: Expression, rows: np.ndarray, dbh: str) -> None:
        """Refuse a negative size and name one of 0, unless the expression itself steps around it."""
        sizes = [name for name in expression.numeric if name == dbh or is_tree_size(name)]
        if not sizes:
            return
        values = expression_values(expression, self.table, source=self.source)
        for name in sizes:
            if (zero := rows & (values[name] == 0)).any():
                tiny = expression.evaluate(values | {name: values[name] + 1e-3})
                if (lost := zero & (expression.evaluate(values) == 0) & (tiny != 0)).any():
                    warn(
                        f"{self.source}: {name!r} is 0 for {lost.sum():,} of {rows.sum():,} trees "
                        f"({name_rows(self.table, lost)}), which so count as nothing. If it was not measured, "
                        "fill it in. If they are seedlings, leave them out with `keep`."
                    )
            if not (negative := rows & (values[name] < 0)).any():
                continue
            doubled = expression.evaluate(values | {name: 2 * values[name]})
            if (bad := negative & (doubled != expression.evaluate(values))).any():
                codes = ", ".join(f"{code:g}" for code in np.unique(values[name][bad])[:5])
                raise InputError(
                    f"{self.source}: {name!r} is negative ({codes}) for {bad.sum():,} of {rows.sum():,} trees "
                    f"({name_rows(self.table, bad)}). If that is a code for a missing value, fill in a size."
                )

    def names_a_visit(self, names: Iterable[str]) -> bool:
        return any(optional_column(self.table, name, source=self.source) in self._visits for name in names)

    def check_one_visit(self, rows: np.ndarray, read: Iterable[str]) -> None:
        """Whether the `rows` of one sum hold a tree twice. An equation that has `read` the visit knows of them."""
        visits = self._visits
        if self.names_a_visit(read) or any(np.array_equal(rows, each) for each in self._checked):
            return
        self._checked.append(rows)
        again = self._repeated(rows)
        for column, visit in visits.items():
            mixed = rows & (visit.where(rows).groupby(self.owner).transform("nunique") > 1).to_numpy()
            if not mixed.any():
                continue
            found = sorted(visit[mixed].dropna().unique())
            finding = (
                f"{self.source}: {len(set(self.owner[mixed])):,} of {len(self.plot_ids):,} plots hold trees of "
                f"more than one visit, with {listed(found)} in column {column!r} (plots {self.plots_of(mixed)})."
            )
            example = f"{column} == {str(self.table[column][(visit == found[-1]).to_numpy()].iloc[0])!r}"
            cure = f'Choose one visit with `keep`, such as "{example}".'
            if again.sum() > self._repeated(rows, visit).sum():
                raise InputError(f"{finding} {again.sum():,} trees would count twice. {cure}")
            warn(f"{finding} They are added up. {cure}")
            return
        if again.any():
            told_by = f"the {self._numbers[0]!r}" if self._numbers else "every value"
            warn(
                f"{self.source}: {again.sum():,} of {rows.sum():,} trees repeat {told_by} of an earlier row of "
                f"their plot (plots {self.plots_of(again)}), and count twice. Remove the copies, or choose one "
                "visit with `keep`. If they are stems of one tree, number them in a column `stem`."
            )

    @cached_property
    def _measures(self) -> list[str]:
        return [each for each in self.table if each not in (self.plot_column, PLACE)]

    @cached_property
    def _visits(self) -> dict[str, pd.Series]:
        return visit_columns(self.table)

    @cached_property
    def _numbers(self) -> list[str]:
        """The columns that number the trees."""
        return [each for each in self.table if _TREE_NUMBER.fullmatch(bare_name(str(each)))]

    def _repeated(self, rows: np.ndarray, *apart: pd.Series) -> np.ndarray:
        """The rows whose tree an earlier row has too."""
        again, table = np.zeros(len(rows), bool), self.table
        if self._numbers:
            rows = rows & ~self._holds(self._numbers[0], MISSING | {"0"})
            within = [each for each in table if _WITHIN.fullmatch(bare_name(str(each)))]
            keys = [self.owner, *(labels(table[each]) for each in (*self._numbers, *within)), *apart]
            again[rows] = pd.DataFrame(dict(enumerate(keys)))[rows].duplicated()
            return again
        # Without numbers, two trees may well be alike. But a whole plot of twins was pasted twice.
        hashes = pd.util.hash_pandas_object(table[self._measures].assign(_=0), index=False)
        alike = pd.factorize(hashes.to_numpy()[rows] + self.owner[rows].astype(np.uint64))[0]
        has_single = np.bincount(self.owner[rows], np.bincount(alike)[alike] == 1, len(self.plot_ids)) > 0
        if not (rows := rows & ~has_single[self.owner]).any():
            return again
        pairs = pd.DataFrame({"plot": self.owner, "tree": hashes})[rows]
        copies = pairs.value_counts().groupby("plot")
        pasted = (copies.size() >= _TELLING_ROWS) & (copies.agg(np.gcd.reduce) > 1)
        again[rows] = pairs.duplicated() & pairs["plot"].isin(pasted.index[pasted])
        return again

    def _holds(self, column: str, texts: frozenset[str]) -> np.ndarray:
        values = self.table[column]
        if pd.api.types.is_numeric_dtype(values):
            return (values.isna() | ((values == 0) & ("0" in texts))).to_numpy(bool)
        codes, distinct = pd.factorize(values)
        return np.append(labels(distinct).fillna("").str.casefold().isin(texts), "" in texts)[codes]
