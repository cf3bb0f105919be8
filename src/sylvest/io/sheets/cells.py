"""From cells of text to columns of numbers, truth values and text."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from sylvest.io.sheets.columns import text_columns
from sylvest.io.sheets.values import Spelling, are_codes, spelling, truth_values

# A spreadsheet runs a cell that starts so. An apostrophe in front keeps it text, and comes off on reading.
FORMULA = r"'*\s*[=+\-@]"


def typed(cells: pd.DataFrame, text: Iterable[str], name: str, *, usual_mark: str = "") -> pd.DataFrame:
    """A table of text with its numbers and truth values read. `usual_mark` is the format's decimal mark."""
    keep = text_columns(cells, text, name)
    table = cells.reset_index(drop=True)
    read = {column: spelling(table[column]) for column in table if column not in keep}
    numeric = {column: each for column, each in read.items() if not each.unreadable.any()}
    decimal = frozenset().union(*(each.decimal_marks for each in numeric.values()))
    thousands = frozenset().union(*(each.thousands_marks for each in numeric.values()))
    if not decimal or usual_mark == ".":
        decimal |= set(usual_mark)
    settled = {column: each.settled(decimal, thousands) for column, each in numeric.items()}
    result = pd.DataFrame(
        {column: _column(table[column], read.get(column), settled.get(column)) for column in table}
    )
    if doubtful := tuple(column for column, values in settled.items() if values is None):
        result.attrs["ambiguous"] = doubtful
    return result


def _column(cells: pd.Series, read: Spelling | None, values: np.ndarray | None) -> pd.Series:
    if read is not None and values is not None and not are_codes(cells):
        return pd.Series(values.astype(np.int64) if read.whole else values)
    if read is not None and (truth := truth_values(cells)) is not None:
        return truth
    if cells.str.startswith("'").any():
        cells = cells.where(~cells.str.match(f"'{FORMULA}"), cells.str.slice(1))
    return cells.where(cells != "")
