"""The three tables of an estimate of emissions, under our names for their columns or those of mocaredd."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from sylvest.errors import InputError, prefixed, warn
from sylvest.estimation.carbon.emissions import EmissionModel
from sylvest.io.sources import source_name
from sylvest.io.tables import find_column, numbers, optional_column, read_table, row_name

_TEXT = {
    "period": ("period", "trans_period", "c_period", "period_no"),
    "type": ("type", "period_type"),
    "from": ("from", "lu_initial_id"),
    "to": ("to", "lu_final_id"),
    "activity": ("activity", "redd_activity"),
    "class": ("class",),
    "land_use": ("land_use", "c_lu_id"),
    "pool": ("pool", "c_element"),
    "unit": ("unit", "c_unit"),
    "of": ("of",),
    "distribution": ("distribution", "trans_pdf", "c_pdf"),
}
_NUMBERS = {
    "area_ha": ("area_ha", "trans_area"),
    "value": ("value", "c_value"),
    "se": ("se", "se_ha", "trans_se", "c_se"),
    "first_year": ("first_year", "year_start"),
    "last_year": ("last_year", "year_end"),
}
_SHAPES = (("trans_pdf_a", "c_pdf_a"), ("trans_pdf_b", "c_pdf_b"))


@dataclass(frozen=True, eq=False)
class InputRows:
    table: pd.DataFrame
    source: str

    @classmethod
    def read(cls, given: object, what: str) -> "InputRows":
        table = read_table(given, text=[name for names in _TEXT.values() for name in names])
        if table.empty:
            raise InputError(f"{source_name(given, what)}: has no rows.")
        return cls(table.reset_index(drop=True), source_name(given, what))

    def has(self, key: str) -> bool:
        return optional_column(self.table, (_TEXT | _NUMBERS)[key], source=self.source) is not None

    def texts(self, key: str, default: str | None = None) -> list[str]:
        """With no `default`, the column must be there and full."""
        if default is not None and not self.has(key):
            return [default] * len(self.table)
        column = self.table[find_column(self.table, _TEXT[key], source=self.source)]
        if default is None:
            self.refuse(column.isna().to_numpy(), f"has no {column.name!r}. Fill it in.")
        return column.fillna(default or "").tolist()

    def numbers(self, key: str, needed: np.ndarray | bool = True) -> np.ndarray:
        """0 or more in the `needed` rows."""
        if not (np.any(needed) or self.has(key)):
            return np.full(len(self.table), np.nan)
        column = find_column(self.table, _NUMBERS[key], source=self.source)
        values = numbers(self.table, column, source=self.source)
        cure = " Enter 0 for a value that is exact." * (key == "se")
        self.refuse(needed & ~(values >= 0), f"needs a number of 0 or more as its {column!r}.{cure}")
        return values

    def inputs(self, model: EmissionModel, key: str, needed: np.ndarray | bool = True) -> np.ndarray:
        """Add a column's values to the model, with their errors. Gives their places, and 0 where not needed."""
        values, se = self.numbers(key, needed), self.numbers("se", needed)
        kinds, places = (
            [each.lower() for each in self.texts("distribution", "normal")],
            np.zeros(len(se), int),
        )
        for row in np.flatnonzero(np.broadcast_to(needed, len(se))).tolist():
            with prefixed(f"{self.source}: in {row_name(self.table, row)}, "):
                places[row] = model.add(values[row], se[row] ** 2, kinds[row])
        self._compare_shapes(values, se, np.array(kinds) == "beta")
        return places

    def refuse(self, rows: np.ndarray | list[bool], problem: str) -> None:
        if np.any(rows):
            raise self.error(int(np.argmax(rows)), problem)

    def error(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.source}: {row_name(self.table, row)} {problem}")

    def _compare_shapes(self, values: np.ndarray, se: np.ndarray, is_beta: np.ndarray) -> None:
        first, second = (optional_column(self.table, names, source=self.source) for names in _SHAPES)
        if first and second:
            a, b = (numbers(self.table, name, source=self.source) for name in (first, second))
            implied = a / (a + b), np.sqrt(a * b / (a + b + 1)) / (a + b)
            if (
                odd := ~np.isnan(a + b)
                & ~(is_beta & np.isclose(implied, [values, se], rtol=0.02).all(axis=0))
            ).any():
                warn(
                    f"{self.source}: {first!r} and {second!r} in {row_name(self.table, int(odd.argmax()))} do not "
                    "give its value and standard error, which were used in their place."
                )


@dataclass(frozen=True)
class Period:
    years: float
    kind: str  # "reference", or the name of the monitoring that it is a part of


def read_periods(given: object) -> dict[str, Period]:
    rows = InputRows.read(given, "the table of periods")
    names, kinds = rows.texts("period"), rows.texts("type")
    first, last = rows.numbers("first_year"), rows.numbers("last_year")
    rows.refuse(pd.Index(names).duplicated(), "repeats a period. Give each once.")
    rows.refuse(
        (last < first) | (first % 1 + last % 1 > 0),
        "needs whole years, and its last no earlier than its first.",
    )
    for earlier, later in pairwise(np.argsort(first)):
        if first[later] <= last[earlier]:
            raise rows.error(
                later, f"shares a year with {names[earlier]!r}. First and last years both count."
            )
    starts = [kind[:3].lower() for kind in kinds]
    rows.refuse(
        [each not in ("ref", "mon") for each in starts], "needs the type 'reference' or 'monitoring'."
    )
    if len({kind.lower() for kind, start in zip(kinds, starts, strict=True) if start == "ref"}) > 1:
        raise InputError(
            f"{rows.source}: has several kinds of reference. Estimate each in a table of its own."
        )
    return {
        name: Period(years, "reference" if start == "ref" else kind)
        for name, years, kind, start in zip(names, last - first + 1, kinds, starts, strict=True)
    }
