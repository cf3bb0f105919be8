"""Tables in and out: CSV, workbooks, Parquet and the attributes of layers."""

import csv
import os
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from sylvest.errors import InputError, listed, suggest, warn
from sylvest.io.sheets.cells import FORMULA, typed
from sylvest.io.sheets.codes import certain_codes, doubtful_codes, is_stock
from sylvest.io.sheets.columns import match_column, text_columns
from sylvest.io.sheets.degrees import ANGLE_MARK, parse_angle
from sylvest.io.sheets.delimited import Choice, read_columns, read_rows
from sylvest.io.sheets.layout import find_table
from sylvest.io.sheets.values import MISSING, looks_like_number, spelling, truth_values
from sylvest.io.sources import VECTOR_SUFFIXES, first_bytes, local_file, source_name, split_layer
from sylvest.labels import label, label_key, label_positions, one_spelling
from sylvest.progress import progress


@progress("Reading a table")
def read_table(
    source: object, *, text: Iterable[str] = (), zones: Iterable[str] = (), columns: Choice | None = None
) -> pd.DataFrame:
    """A table from a file or a DataFrame, with numbers as numbers and the columns in `text` as labels.

    Names in `text` need not be present, and one that ends in `*` stands for all that start so. A column of a
    file that is not wholly numbers stays text: `numbers` says what is wrong with it. `zones` are those of `text`
    that name strata or domains, for `warn_of_case`. `columns` may choose among a file's columns, to save time.
    """
    name, text = source_name(source, "the table"), [text] if isinstance(text, str) else list(text)
    table = source.copy() if isinstance(source, pd.DataFrame) else _read_file(source, name, text, columns)
    for column in text_columns(table, zones, name):
        warn_of_case(table[column], name)
    for column in text_columns(table, text, name):
        table[column] = labels(table[column])
    table.attrs["source"] = name
    return table


def optional_column(table: pd.DataFrame, wanted: str | Sequence[str], *, source: str) -> str | None:
    """As `find_column`, but None if there is none."""
    return match_column(table.columns, wanted, source)


def find_column(table: pd.DataFrame, wanted: str | Sequence[str], *, source: str) -> str:
    """The table's own name for a column: in any case, with any word spacing, or cut short by a Shapefile.

    >>> find_column(pd.DataFrame(columns=["Plot ID", "AGB (Mg/ha)"]), "agb", source="plots.csv")
    'AGB (Mg/ha)'
    """
    found = optional_column(table, wanted, source=source)
    if found is None:
        first = wanted if isinstance(wanted, str) else wanted[0]
        known = [str(column) for column in table.columns if column != "geometry"]
        raise InputError(f"{source}: has no column {first!r}. {suggest(first, known)}")
    return found


def numbers(table: pd.DataFrame, column: str, *, source: str) -> np.ndarray:
    """A column as finite floats, with NaN where it is empty. Any other value is refused by its row."""
    column = find_column(table, column, source=source) if column not in table else column
    values = _floats(table, column, source)
    cure = "looks like a code for a missing value. Leave the cell empty"
    _refuse_rows(table, column, certain_codes(values), source, cure)
    _warn_of_codes(table, column, values, source)
    return values


def coordinates(
    table: pd.DataFrame, x: str, y: str, *, source: str, geographic: bool
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Two columns as numbers, and whether they were written as angles. `geographic` ones need no marks for that."""
    east, north = (_angles(table, *each, source, geographic) for each in ((x, "longitude"), (y, "latitude")))
    return (
        numbers(table, x, source=source) if east is None else east,
        numbers(table, y, source=source) if north is None else north,
        east is not None or north is not None,
    )


def _angles(table: pd.DataFrame, column: str, axis: str, source: str, geographic: bool) -> np.ndarray | None:
    """Decimal degrees, or None if the column is not in degrees, minutes and seconds."""
    if pd.api.types.is_numeric_dtype(table[column]):
        return None
    cells = table[column].astype(object).where(table[column].notna(), "").astype("str").str.strip()
    read = spelling(cells)
    if (np.abs(read.values) > 360).any() or not any(
        geographic or ANGLE_MARK.search(each) for each in cells[read.unreadable]
    ):
        return None
    values, sided = np.full(len(cells), np.nan), np.ones(len(cells), dtype=bool)
    for row, cell in enumerate(cells):
        try:
            if cell.lower() not in MISSING:
                values[row], sided[row] = parse_angle(cell, axis)
        except ValueError as error:
            _refuse_rows(table, column, np.arange(len(cells)) == row, source, str(error))
    if ((values < 0) & ~cells.str.contains("^[-−–]").to_numpy()).any():
        cure = "names no hemisphere, among values that are south or west by a letter. Add its own"
        _refuse_rows(table, column, ~sided & (values != 0), source, cure)
    return values


def holds_numbers(values: pd.Series) -> bool:
    """Whether a column is meant as numbers, though a few of its cells may be mistyped."""
    if pd.api.types.is_numeric_dtype(values):
        return True
    if isinstance(values.dtype, pd.CategoricalDtype):
        return False
    filled = values.dropna().iloc[:1000]
    return len(filled) > 0 and sum(looks_like_number(str(cell)) for cell in filled) > len(filled) / 2


def labels(values: Iterable[object]) -> pd.Series:
    """Values as text that matches between files, with one spelling of each label. Only an empty value is missing.

    >>> labels([1, 1.0, "1.0", "007", "NA "]).tolist()
    ['1', '1', '1', '007', 'NA']
    """
    series = values if isinstance(values, pd.Series) else pd.Series(list(values), dtype=object)
    codes, distinct = pd.factorize(series)
    texts = np.array([*one_spelling(codes, np.asarray(distinct)), None], dtype=object)
    result = pd.Series(texts[codes], index=series.index, name=series.name, dtype="str")
    return result.where(pd.notna(texts[codes]))


def match_labels(values: Iterable[object], known: Iterable[object]) -> pd.Series:
    """Labels, respelled as in `known` where they differ from one of those by letter case alone.

    >>> match_labels(["PINE", "birch", 1.0], ["Pine", "1"]).tolist()
    ['Pine', 'birch', '1']
    """
    found, spellings = labels(values), [text for each in dict.fromkeys(known) if (text := label(each))]
    distinct = found.dropna().unique()
    places = zip(distinct, label_positions(distinct, spellings), strict=True)
    return labels(found.map({text: text if place < 0 else spellings[place] for text, place in places}))


def row_name(table: pd.DataFrame, position: int) -> str:
    """A row as the user would look for it: its place among the rows, and its id or first value."""
    column = table.attrs.get("id") if table.attrs.get("id") in table else table.columns[0]
    value = None if column == "geometry" else label(table[column].iloc[position])
    return f"row {position + 1}" + (f" ({column} {value[:40]!r})" if value else "")


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write UTF-8 CSV in which numbers keep every digit, and no text is a formula to a spreadsheet."""
    safe = pd.DataFrame(table).copy()
    for position, dtype in enumerate(safe.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(position, safe.iloc[:, position].astype(object).map(_escaped))
    safe.columns = [_escaped(column) for column in safe.columns]
    texts = safe.select_dtypes(exclude=["number", "bool"])
    # Quotes keep a cell whole in a spreadsheet, or a reader, that expects another separator.
    risky = any(re.search(r"[;\t|\r]", str(cell)) for cell in {*safe.columns, *texts.to_numpy().ravel()})
    quoting = csv.QUOTE_NONNUMERIC if risky else csv.QUOTE_MINIMAL
    safe.to_csv(path, index=False, lineterminator="\n", encoding="utf-8", quoting=quoting)


def _floats(table: pd.DataFrame, column: str, source: str) -> np.ndarray:
    cells = table[column]
    if pd.api.types.is_numeric_dtype(cells):
        values = cells.to_numpy(dtype=float, na_value=np.nan, copy=True)
        _refuse_rows(table, column, np.isinf(values), source, "is not a finite number. Correct it")
        return values
    cells = cells.astype(object).where(cells.notna(), "").astype("str").str.strip()
    if (truth := truth_values(cells)) is not None:
        return truth.to_numpy(dtype=float)
    read = spelling(cells)
    _refuse_rows(table, column, read.unreadable, source, "is not a number. Correct it, or leave it empty")
    settled = None if column in table.attrs.get("ambiguous", ()) else read.settled(frozenset(), frozenset())
    if settled is None:
        doubtful = np.any([np.zeros(len(cells), dtype=bool), *read.either.values()], axis=0)
        cure = "may have decimals or thousands. Save the numbers with one decimal mark and no thousands mark"
        _refuse_rows(table, column, doubtful, source, cure)
    return read.values if settled is None else settled


def _read_file(source: object, name: str, text: list[str], columns: Choice | None) -> pd.DataFrame:
    path, (_, layer) = local_file(source), split_layer(source)
    if path.suffix.lower() in VECTOR_SUFFIXES | {".dbf"}:
        from sylvest.io.layers import read_features

        return read_features(source, geometry=False, columns=text)
    if first_bytes(path, 4) in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        from sylvest.io.sheets.workbooks import read_sheet

        cells, mark = find_table(read_sheet(path, layer, name, text), name, text), "."
    else:
        rows, rest, separator = (columns and read_columns(path, name, columns)) or read_rows(path, name)
        cells, mark = find_table(rows, name, text, rest), "," if separator == ";" else ""
    cells.columns = [column[1:] if re.match(f"'{FORMULA}", column) else column for column in cells]
    if columns and (chosen := columns(list(cells))):
        cells = cells[chosen]
    return typed(cells, text, name, usual_mark=mark)


def _refuse_rows(table: pd.DataFrame, column: str, bad: np.ndarray, source: str, problem: str) -> None:
    if bad.any():
        first = int(np.argmax(bad))
        more = f" {bad.sum() - 1:,} more rows are like it." if bad.sum() > 1 else ""
        value = str(table[column].iloc[first])[:40]
        raise InputError(
            f"{source}: {value!r} in column {column!r}, {row_name(table, first)}, {problem}.{more}"
        )


def _warn_of_codes(table: pd.DataFrame, column: str, values: np.ndarray, source: str) -> None:
    odd = doubtful_codes(values) | ((values < 0) & is_stock(str(column)))
    if odd.any():
        codes = ", ".join(f"{code:g}" for code in np.unique(values[odd])[:5])
        kind = "negative, " if (values[odd] < 0).all() else ""
        warn(
            f"{source}: {codes} in column {column!r}, {row_name(table, int(np.argmax(odd)))}, is {kind}unlike the "
            f"other values, and was read as a number ({odd.sum():,} of {len(odd):,} rows). If it is a code for "
            "a missing value, leave such cells empty."
        )


def _escaped(value: object) -> object:
    is_formula = isinstance(value, str) and re.match(FORMULA, value) and not re.fullmatch(r"-[\d.]+", value)
    return f"'{value}" if is_formula else value


def warn_of_case(values: pd.Series, source: str) -> None:
    """Say so if zones differ by letter case alone: some legends mean two classes by `Fm` and `FM`."""
    distinct = pd.Series([*{label(each) for each in values.unique()} - {None}], dtype=object).sort_values()
    twins = distinct[distinct.map(label_key).duplicated(keep=False)]
    if len(twins):
        warn(
            f"{source}: {listed(sorted(twins, key=label_key))} in column {values.name!r} differ only in "
            "letter case or a full stop, and count as one. Spell them alike, or if they are not one, rename them."
        )
