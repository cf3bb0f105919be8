"""Tables of allometric equations: the built-in ones, and a user's own in the same form."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import takewhile
from pathlib import Path

import numpy as np
import pandas as pd

from sylvest.errors import InputError, suggest
from sylvest.io.sources import source_name
from sylvest.io.tables import find_column, labels, numbers, optional_column, read_table
from sylvest.models.allometry.taxa import TRAITS
from sylvest.models.formulas.expression import Expression, parse_expression

ABOVEGROUND = "aboveground"
_FOLDER = Path(__file__).with_name("equations")
BUILT_IN = tuple(sorted(path.stem for path in _FOLDER.glob("*.csv")))
_TEXTS = ("species", "when", "component", "equation", "caution", "source")
_NUMBERS = ("dbh_min", "dbh_max", "n", "sd", "se", "se_slope", "centre")
_SMALLEST_DBH = 2.5


@dataclass(frozen=True, eq=False)
class TreeEquation:
    """One row of a table: kg of a component, for some species. A number that is not stated is NaN."""

    species: str
    when: str
    component: str
    equation: str
    caution: str
    source: str
    dbh_min: float
    dbh_max: float
    n: float
    sd: float
    se: float
    se_slope: float
    centre: float

    @cached_property
    def expression(self) -> Expression:
        return parse_expression(self.equation, what="equation")

    @cached_property
    def condition(self) -> Expression | None:
        return parse_expression(self.when, what="condition") if self.when else None

    @property
    def reads(self) -> tuple[str, ...]:
        return (*self.expression.names, *(self.condition.names if self.condition else ()))

    @property
    def has_error(self) -> bool:
        return not (np.isnan(self.se) and np.isnan(self.sd / self.n))

    def relative_errors(self, dbh: np.ndarray, kg: np.ndarray) -> list[np.ndarray | float]:
        """The independent errors of its level and of its slope, as shares of each tree's mass.

        From `n` and `sd` alone, they are those of a line on logs through trees spread evenly over its range.
        """
        if not np.isnan(self.se):
            tilt = self.se_slope * np.log(np.maximum(kg, 1e-9) / self.centre)
            return [self.se] if np.isnan(self.se_slope / self.centre) else [self.se, tilt]
        level = self.sd / np.sqrt(self.n)
        if np.isnan(level + self.dbh_max):
            return [] if np.isnan(level) else [level]
        fitted = np.log(np.linspace(np.fmax(self.dbh_min, _SMALLEST_DBH), self.dbh_max, 100))
        return [level, level * (np.log(dbh) - fitted.mean()) / fitted.std()]


@dataclass(frozen=True, eq=False)
class EquationTable:
    name: str
    rows: tuple[TreeEquation, ...]
    source: str
    region: str = ""
    note: str = ""

    def of(self, component: str) -> list[TreeEquation]:
        if not (found := [row for row in self.rows if row.component == component.casefold()]):
            known = dict.fromkeys(row.component for row in self.rows)
            raise InputError(f"{self.name}: has no component {component!r}. {suggest(component, known)}")
        return found


def load_equations(source: object) -> EquationTable:
    """A built-in table by its name, or one from a file."""
    if isinstance(source, str) and source.casefold() in BUILT_IN:
        return _built_in(source.casefold())
    name = source_name(source, "the equations")
    table = read_table(source, text=[each for each in _TEXTS if each not in ("when", "equation")])
    find_column(table, "equation", source=name)
    rows = _rows(table, name)
    for position, row in enumerate(rows, 1):
        try:
            _ = row.reads
        except InputError as error:
            raise InputError(f"{name}, row {position}: {error}") from None
        if any(getattr(row, key) < 0 for key in _NUMBERS) or row.se >= 1 or 0 in (row.n, row.centre):
            raise InputError(
                f"{name}: row {position} has a negative number, an `n` or `centre` of 0, or an `se` of 1 or more. "
                "Correct it: `se` is a share, such as 0.05."
            )
    keys = pd.Series(
        [(row.species.casefold(), row.when, row.component, row.expression.names) for row in rows]
    )
    if keys.duplicated().any():
        twice = rows[keys.duplicated().argmax()].species
        raise InputError(f"{name}: has two equations for {twice!r}. Keep one, or tell them apart by `when`.")
    return EquationTable(name, rows, "; ".join(dict.fromkeys(row.source for row in rows if row.source)))


def equations(name: object = None) -> pd.DataFrame:
    """The built-in allometry, a row for each set, with its range and source.

    Args:
        name: A set's name, or a file of your own, to list its equations instead.

    >>> sv.equations().set_index("name").loc["chave2014", ["reads", "region"]].tolist()
    ['dbh, height, wood_density', 'tropics']
    """
    if name is None:
        return pd.DataFrame([_summary(_built_in(each)) for each in BUILT_IN])
    if isinstance(name, str) and name.casefold() not in BUILT_IN and not Path(name).suffix:
        raise InputError(f"There are no built-in equations {name!r}. {suggest(name, BUILT_IN)}")
    table = load_equations(name)
    columns = (*_TEXTS[:4], *_NUMBERS, *_TEXTS[4:])
    found = pd.DataFrame({key: [getattr(row, key) for row in table.rows] for key in columns})
    return found.assign(source=found["source"].where(found["source"] != "", table.source))


def _summary(table: EquationTable) -> dict[str, object]:
    rows = table.of(ABOVEGROUND)
    reads = sorted({name for row in rows for name in row.expression.names} - set(TRAITS))
    return {
        "name": table.name,
        "region": table.region,
        "reads": ", ".join(["species"] * (rows[0].species != "*") + reads),
        "dbh_min": pd.Series([row.dbh_min for row in rows]).min(),
        "dbh_max": pd.Series([row.dbh_max for row in rows]).max(),
        "error": "included" if all(row.has_error for row in rows) else "not included",
        "source": table.source,
        "components": ", ".join(dict.fromkeys(row.component for row in (*rows, *table.rows))),
        "notes": table.note,
    }


@cache
def _built_in(name: str) -> EquationTable:
    path = _FOLDER / f"{name}.csv"
    head = list(takewhile(lambda line: line.startswith("# "), path.read_text(encoding="utf-8").splitlines()))
    about = dict(line[2:].split(": ", 1) for line in head)
    table = pd.read_csv(path, skiprows=len(head), dtype=dict.fromkeys(_TEXTS, "str"))
    return EquationTable(name, _rows(table, name), about["source"], about["region"], about["note"])


def _rows(table: pd.DataFrame, name: str) -> tuple[TreeEquation, ...]:
    columns = pd.DataFrame(index=table.index)
    for key in _TEXTS:
        default = {"species": "*", "component": ABOVEGROUND}.get(key, "")
        own = optional_column(table, key, source=name)
        columns[key] = labels(table[own]).fillna(default) if own else default
    for key in _NUMBERS:
        own = optional_column(table, key, source=name)
        columns[key] = numbers(table, own, source=name) if own else np.nan
    columns["component"] = columns["component"].str.casefold()
    return tuple(TreeEquation(**row) for row in columns.to_dict("records"))
