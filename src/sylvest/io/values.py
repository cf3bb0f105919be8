"""What a cell's text means: a number in any country's spelling, a label, or nothing."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass

import numpy as np
import pandas as pd

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "null", "none", "<na>", "<null>", "#n/a", "-", "–", "—", "."}
)
"""How people and programs write that a number is missing, in lower case."""

_TRUTH = {"true": True, "false": False}
_PLAIN = r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?"
_COMMA = r"[-+]?[0-9]*,[0-9]+([eE][-+]?[0-9]+)?"
_THOUSANDS = r"[-+]?[1-9][0-9]{0,2}"
_NUMBER_LIKE = re.compile(r"[-+−]?[.,]?\d[\d\s.,'’]*([eE][-+]?\d+)?")


def looks_like_number(cell: str) -> bool:
    return bool(_NUMBER_LIKE.fullmatch(cell.strip()))


def label(value: object) -> str | None:
    """One value as a label, or None if it is empty.

    >>> [label(value) for value in (1, 1.0, "1,0", "007", "1.10", " NA ", float("nan"))]
    ['1', '1', '1', '007', '1.10', 'NA', None]
    """
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return None
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    text = " ".join(unicodedata.normalize("NFC", str(value)).replace("\u200b", "").split())
    whole = re.fullmatch(r"(-?(?:0|[1-9][0-9]*))(?:\.0+|,00?)", text)
    return whole[1] if whole else text or None


@dataclass(frozen=True)
class Spelling:
    """A column of text read as numbers, as far as that can be done without seeing the other columns.

    `1.234` and `1,234` are each two different numbers. They are read as decimals, and marked in `either`.
    """

    values: np.ndarray
    unreadable: np.ndarray
    either: dict[str, np.ndarray]
    decimal_marks: frozenset[str]
    thousands_marks: frozenset[str]
    whole: bool

    def settled(self, decimal_marks: frozenset[str], thousands_marks: frozenset[str]) -> np.ndarray | None:
        """The numbers, given the marks that the whole file is known to use. None if they stay in doubt."""
        # The column's own evidence outranks the file's. Without any, a point is a decimal point.
        decimal = (
            self.decimal_marks or decimal_marks or (frozenset(".") if len(self.either) == 1 else frozenset())
        )
        thousands = self.thousands_marks if self.decimal_marks else thousands_marks
        values = self.values
        for mark, doubtful in self.either.items():
            is_decimal, is_thousands = mark in decimal, mark in thousands | (thousands_marks - decimal)
            if is_decimal == is_thousands:
                return None
            if is_thousands:
                values = np.where(doubtful, np.round(values * 1000), values)
        return values


def spelling(cells: pd.Series) -> Spelling:
    """Reads a column of stripped text."""
    cells = cells.fillna("")
    plain = _matches(cells, _PLAIN)
    missing = np.zeros(len(cells), dtype=bool)
    if not plain.all():
        missing = cells.str.lower().isin(MISSING).to_numpy()
    if not (plain | missing).all():
        cells = _ascii_digits(cells)
        plain = _matches(cells, _PLAIN)
    either = {".": _matches(cells, _THOUSANDS + r"\.[0-9]{3}")}
    pointed = plain & cells.str.contains(".", regex=False).to_numpy()
    decimal, thousands = {"."} if (pointed & ~either["."]).any() else set(), set()
    if not (plain | missing).all():
        either[","] = _matches(cells, _THOUSANDS + ",[0-9]{3}")
        comma = _matches(cells, _COMMA)
        decimal |= {","} if (comma & ~either[","]).any() else set()
        readable = plain | comma
        respelled = cells.where(~comma, cells.str.replace(",", ".", regex=False))
        for group, point in (",.", ".,"):
            pattern = rf"{_THOUSANDS}([{group}][0-9]{{3}})+([{point}][0-9]+)?"
            if (grouped := _matches(cells, pattern) & ~readable).any():
                bare = cells.str.replace(group, "", regex=False).str.replace(",", ".", regex=False)
                respelled, readable = respelled.where(~grouped, bare), readable | grouped
                decimal, thousands = decimal | {point}, thousands | {group}
        cells, plain = respelled, readable
    values = np.full(len(cells), np.nan)
    values[plain] = cells[plain].astype("float64[pyarrow]").to_numpy(dtype=float)
    return Spelling(
        values=values,
        unreadable=~(plain | missing) | np.isinf(values),
        either={mark: where for mark, where in either.items() if where.any()},
        decimal_marks=frozenset(decimal),
        thousands_marks=frozenset(thousands),
        whole=bool(_matches(cells, "[-+]?[0-9]{1,15}").all()),
    )


def are_codes(cells: pd.Series) -> bool:
    """Whether digits would be lost by taking a column for numbers: `007`, or an id of 16 digits and more."""
    digits = _matches(cells, "[0-9]*")
    return bool(digits.all() and _matches(cells, "0[0-9]+|[0-9]{16,}").any())


def truth_values(cells: pd.Series) -> pd.Series | None:
    """A column of TRUE and FALSE as booleans, or as 1 and 0 if some are missing. None for any other."""
    lower = cells.fillna("").str.lower()
    known = lower.isin(list(_TRUTH))
    if not known.any() or not (known | lower.isin(MISSING)).all():
        return None
    return lower.map(_TRUTH).astype(bool if known.all() else float)


def _matches(cells: pd.Series, pattern: str) -> np.ndarray:
    return cells.str.fullmatch(f"(?:{pattern})").to_numpy(dtype=bool, na_value=False)


def _ascii_digits(cells: pd.Series) -> pd.Series:
    """Undoes typography: full-width digits, the minus sign, and spaces or apostrophes between thousands."""
    wide = cells.str.contains("[０-９]").to_numpy(dtype=bool)
    if wide.any():
        cells = cells.where(~wide, cells.str.normalize("NFKC"))
    cells = cells.str.replace("^[−–]", "-", regex=True)
    gap = "[ \u00a0\u202f\u2009'’]"
    spaced = _matches(cells, rf"{_THOUSANDS}({gap}[0-9]{{3}})+([.,][0-9]+)?")
    return cells.where(~spaced, cells.str.replace(gap, "", regex=True)) if spaced.any() else cells
