"""What a cell's text means: a number in any country's spelling, a truth value, or nothing."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "null", "none", "<na>", "<null>", "#n/a", "-", "–", "—", "."}
)
"""How people and programs write that a number is missing, in lower case."""

_MISSING = "(?i)" + "|".join(mark.replace(".", r"\.") for mark in sorted(MISSING))
_PLAIN = r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?"
_COMMA = r"[-+]?[0-9]*,[0-9]+([eE][-+]?[0-9]+)?"
_THOUSANDS = r"[-+]?[1-9][0-9]{0,2}"
_NUMBER_LIKE = re.compile(r"[-+−]?[.,]?\d[\d\s.,'’]*([eE][-+]?\d+)?")


def looks_like_number(cell: str) -> bool:
    return bool(_NUMBER_LIKE.fullmatch(cell.strip()))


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


def spelling(column: pd.Series) -> Spelling:
    """Reads a column of stripped text."""
    cells = _arrow(column)
    readable, missing = _matches(cells, _PLAIN), _matches(cells, _MISSING)
    is_plain = (readable | missing).all()
    if not is_plain:
        cells = _without_typography(cells)
        readable = _matches(cells, _PLAIN)
    either = {".": _matches(cells, _THOUSANDS + r"\.[0-9]{3}")}
    decimal = {"."} if (readable & ~either["."] & np.asarray(pc.match_substring(cells, "."))).any() else set()
    thousands: set[str] = set()
    if not is_plain:
        either[","], comma = _matches(cells, _THOUSANDS + ",[0-9]{3}"), _matches(cells, _COMMA)
        decimal |= {","} if (comma & ~either[","]).any() else set()
        readable |= comma
        for group, point in (",.", ".,"):
            grouped = _matches(cells, rf"{_THOUSANDS}([{group}][0-9]{{3}})+([{point}][0-9]+)?") & ~readable
            if grouped.any():
                cells, readable = (
                    pc.if_else(grouped, pc.replace_substring(cells, group, ""), cells),
                    readable | grouped,
                )
                decimal, thousands = decimal | {point}, thousands | {group}
        cells = pc.replace_substring(cells, ",", ".")
    values = np.full(len(cells), np.nan)
    values[readable] = cells.filter(readable).cast(pa.float64())
    return Spelling(
        values=values,
        unreadable=~(readable | missing) | np.isinf(values),
        either={mark: where for mark, where in either.items() if where.any()},
        decimal_marks=frozenset(decimal),
        thousands_marks=frozenset(thousands),
        whole=bool((values == np.floor(values)).all() and _matches(cells, "[-+]?[0-9]{1,15}").all()),
    )


def are_codes(column: pd.Series) -> bool:
    """Whether digits would be lost by taking a column for numbers: `007`, or an id of 16 digits and more."""
    cells = _arrow(column)
    return bool(_matches(cells, "0[0-9]+|[0-9]{16,}").any() and _matches(cells, "[0-9]*").all())


def truth_values(column: pd.Series) -> pd.Series | None:
    """A column of TRUE and FALSE as booleans, or as 1 and 0 if some are missing. None for any other."""
    cells = _arrow(column)
    known = _matches(cells, "(?i)true|false")
    if not known.any() or not (known | _matches(cells, _MISSING)).all():
        return None
    truth = pd.Series(_matches(cells, "(?i)true"), index=column.index)
    return truth if known.all() else truth.astype(float).where(known)


def _arrow(column: pd.Series) -> pa.Array:
    cells = pa.array(column, pa.large_string(), from_pandas=True)
    return (cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells).fill_null("")


def _matches(cells: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(cells, f"^(?:{pattern})$").to_numpy(zero_copy_only=False)


def _without_typography(cells: pa.Array) -> pa.Array:
    """Undoes full-width digits, the minus sign, and spaces or apostrophes between thousands."""
    if (wide := _matches(cells, ".*[０-９].*")).any():
        cells = pc.if_else(wide, pc.utf8_normalize(cells, "NFKC"), cells)
    cells = pc.replace_substring_regex(cells, "^[−–]", "-")
    gap = "[ \u00a0\u202f\u2009'’]"
    spaced = _matches(cells, rf"{_THOUSANDS}({gap}[0-9]{{3}})+([.,][0-9]+)?")
    return pc.if_else(spaced, pc.replace_substring_regex(cells, gap, ""), cells) if spaced.any() else cells
