"""Finds the table among a sheet's rows: below titles, and without units, totals and footnotes."""

import operator
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from itertools import chain, islice

import numpy as np
import pandas as pd

from sylvest.errors import InputError, warn
from sylvest.io import limits
from sylvest.io.sheets.columns import mentions
from sylvest.io.sheets.values import MISSING, looks_like_number, spelling
from sylvest.labels import label

Row = tuple[int, list[str]]
"""A line number and the line's cells."""

Rest = Callable[[int, int], pd.DataFrame | None]
"""From a line number and a width to the stripped cells of all lines from there on, if these are regular."""

ROW_NAMES = "column_1"
"""What a first column without a name is called."""

_HEAD = 100
_CHUNK = 10_000
# Rows of dashes, rules and fences are as good as empty.
# The spaces are listed because pandas leaves Arrow, for a loop in Python, on seeing a class such as \s.
_CONTENT = re.compile("[^ \t\n\u00a0\u202f\u3000–—=_*`~.-]")
_SUMMARY = re.compile(
    r"((grand |sub)?totals?|totalt|totale|totaux|sum|summe|summa|somme|suma|gesamt|yhteensä"
    r"|mean|average|mittel|mittelwert|moyenne|media|middel|medel)\b[^\d]*",
    re.IGNORECASE,
)


class NoRows(InputError):
    """A table of nothing but column names."""


def find_table(
    rows: Iterable[Row], name: str, expected: Sequence[str] = (), rest: Rest | None = None
) -> pd.DataFrame:
    """The table's cells as stripped text, under its column names and indexed by line number.

    Names that are `expected` settle which row is the header, where several could be. `rest` only saves time.
    """
    filled = (row for row in rows if _CONTENT.search("".join(row[1])))
    head = list(islice(filled, _HEAD))
    if not head:
        raise InputError(f"{name}: is empty. It needs a row of column names, and rows of values below it.")
    limits.TABLE_COLUMNS.check(max(len(cells) for _, cells in head), name)
    start = _header_position(head, name, expected)
    names = _column_names(head, start)
    header, below = head[start][1], head[start + 1 :]
    bulk = rest(below[-1][0], len(header)) if rest and below and len(head) == _HEAD else None
    if bulk is not None and not (bulk[0].str.startswith("#") | (bulk[0] == header[0].strip())).any():
        has_content = reduce(operator.add, (bulk[column] for column in bulk)).str.contains(_CONTENT.pattern)
        body = pd.concat([_body(below[:-1], header, name), bulk[has_content]])
    else:
        body = _body(chain(below, filled), header, name)
    body = _without_footer(_without_units(body, name), name)
    if body.empty:
        raise NoRows(f"{name}: has column names on line {head[start][0]}, but no rows below them.")
    return _named(body, names, name)


def _filled(cells: list[str]) -> set[int]:
    return {column for column, cell in enumerate(cells) if cell.strip()}


def _is_comment(cells: list[str]) -> bool:
    return cells[0].lstrip().startswith("#") and not any(looks_like_number(cell) for cell in cells[1:])


def _header_position(head: list[Row], name: str, expected: Sequence[str]) -> int:
    """The first row, with fewer numbers than names, to span about as much as the rows of values do."""
    values = [cells for _, cells in head if not _is_comment(cells)] or [head[0][1]]
    uses = Counter(column for cells in values[len(values) // 2 :] for column in _filled(cells))
    used = set(uses)
    opening = _opening_notes(head, expected)
    scores: list[float] = []
    for position, (_, cells) in enumerate(head):
        filled = _filled(cells)
        numbers = sum(looks_like_number(cells[column]) for column in filled)
        spans = len(filled & used) > len(used) / 2
        # A 'Year; 2024' above a narrow table spans it, but is set off from it or ends in a colon.
        is_note = len(filled) <= 2 and (cells[min(filled)].strip().endswith(":") or position < opening)
        if numbers and spans and not is_note:
            if not any(scores) and numbers < len(filled) - 1:
                return position
            if any(score > len(used) / 2 for score in scores):
                break
            if numbers < len(filled) and len(filled) > 2:
                return position
        scores.append(0 if numbers or is_note else len(filled & used) - _is_comment(cells) / 2)
    else:
        # No numbers at all, so a row of values may be fuller than the header.
        scores = [min(score, len(used) - (len(used) > 2)) for score in scores]
    if max(scores, default=0) <= 0:
        raise InputError(f"{name}: has no row of column names. Add one above the values.")
    best = [position for position, score in enumerate(scores) if score == max(scores)]
    return next((position for position in best if mentions(head[position][1], expected)), best[0])


def _opening_notes(head: list[Row], expected: Sequence[str]) -> int:
    """How many rows are in an opening block that an empty line parts from a row of names."""
    for index in range(min(len(head) - 2, 20)):
        if mentions(head[index][1], expected):
            break
        if head[index + 1][0] > head[index][0] + 1:
            below = [cell.strip() for cell in head[index + 1][1] if cell.strip()]
            named = not any(looks_like_number(cell) or cell.lower() in MISSING for cell in below)
            numbers_follow = any(looks_like_number(cell) for cell in head[index + 2][1])
            if named and len(below) > 1 and numbers_follow and head[index + 1][1] != head[0][1]:
                return index + 1
    return 0


def _column_names(head: list[Row], start: int) -> list[str]:
    line, cells = head[start]
    names = [label(cell) or "" for cell in cells]
    names[0] = names[0].removeprefix("# ")
    if start and head[start - 1][0] == line - 1 and len(_filled(above := head[start - 1][1])) > 1:
        # Cells merged down two header rows keep their text in the upper.
        names = [own or label("".join(above[column : column + 1])) or "" for column, own in enumerate(names)]
    return names


def _body(rows: Iterable[Row], header: list[str], name: str) -> pd.DataFrame:
    width, needed = len(header), max(_filled(header)) + 1
    rows, chunks, short, count = iter(rows), [], [], 0
    while batch := list(islice(rows, _CHUNK)):
        count += len(batch)
        limits.TABLE_CELLS.check(count * width, name)
        kept = {}
        for line, cells in batch:
            if cells == header or (cells[0].startswith("#") and _is_remark(cells)):
                continue
            if len(cells) != width:
                if "".join(cells[width:]).strip():
                    raise InputError(
                        f"{name}: line {line} has {max(_filled(cells)) + 1} values, but there are "
                        f"{width} column names. Name every column, and put quotes around values that hold "
                        "the separator, such as numbers with decimal commas. From R, save with write.csv."
                    )
                if 1 < len(cells) < needed:
                    short.append(line)
                cells = (cells + [""] * width)[:width]
            kept[line] = cells
        chunks.append(pd.DataFrame(list(kept.values()), index=list(kept), columns=range(width), dtype="str"))
    if short:
        warn(
            f"{name}: {len(short):,} lines (first: line {short[0]}) have fewer values than columns. "
            "Their last columns were read as empty: check that no value slipped sideways."
        )
    body = pd.concat(chunks) if chunks else pd.DataFrame(columns=range(width), dtype="str")
    return pd.DataFrame({column: body[column].str.strip() for column in body})


def _is_remark(cells: list[str]) -> bool:
    return cells[0].startswith("# ") and _is_comment(cells)


def _without_units(body: pd.DataFrame, name: str) -> pd.DataFrame:
    """Drops a first row that has words, and never a number, above the columns of numbers."""
    if len(body) < 2 or any(map(looks_like_number, body.iloc[0])):
        return body
    first, below = body.iloc[0], body.iloc[1:_HEAD]
    words = [
        column
        for column in body
        if first[column].lower() not in MISSING
        and not re.match(r"[-+#<>~]|\d", first[column])
        and any(map(looks_like_number, below[column]))
        and not spelling(below[column]).unreadable.any()
    ]
    has_no_id = (
        first.iloc[0].lower() in MISSING or first.iloc[0][0] in "([" or "unit" in first.iloc[0].lower()
    )
    if len(words) < (1 if has_no_id else 2):
        return body
    warn(
        f"{name}: line {body.index[0]} ({_shown(first)}) was taken for units, and skipped. "
        "No unit was converted."
    )
    return body.iloc[1:]


def _without_footer(body: pd.DataFrame, name: str) -> pd.DataFrame:
    while len(body) > 1 and (kind := _footer_kind(body)):
        warn(f"{name}: line {body.index[-1]} ({_shown(body.iloc[-1])}) was taken for {kind}, and skipped.")
        body = body.iloc[:-1]
    return body


def _footer_kind(body: pd.DataFrame) -> str | None:
    last, above = body.iloc[-1], body.iloc[:-1]
    cells = [cell for cell in last if cell]
    usually_filled = (above.iloc[:_HEAD] != "").mean() > 0.9
    has_holes = bool((usually_filled & (last == "")).any())
    if len(cells) == 1 and has_holes and not looks_like_number(cells[0]):
        is_prose = len(cells[0].split()) > 2 or ": " in cells[0] or body.index[-1] > body.index[-2] + 1
        return "a note" if is_prose else None
    if titles := [column for column in body if _SUMMARY.fullmatch(last[column])]:
        is_a_class = (above[titles[0]] == last[titles[0]]).any()
        among_numbers = all(map(looks_like_number, above[titles[0]].iloc[:_HEAD]))
        if not is_a_class and (has_holes or among_numbers or _summarised_columns(body, means=True)):
            return "a total"
    elif not last.iloc[0] and usually_filled.iloc[0] and len(above) > 2:
        numbers = sum(map(looks_like_number, cells))
        if numbers == len(cells) == _summarised_columns(body, means=False):
            return "a total"
    return None


def _summarised_columns(body: pd.DataFrame, *, means: bool) -> int:
    """In how many columns the last value is the sum, or the mean, of those above it."""
    count = 0
    for column in body:
        values = spelling(body[column]).values
        last, above = values[-1], values[:-1][np.isfinite(values[:-1])]
        if above.any():
            summaries = [above.sum(), above.mean()] if means else [above.sum()]
            count += bool(np.isclose(last, summaries, rtol=2e-3, atol=0).any())
    return count


def _shown(row: pd.Series) -> str:
    text = ", ".join(cell for cell in row if cell)
    return repr(text if len(text) <= 50 else text[:47] + "...")


def _named(body: pd.DataFrame, names: list[str], name: str) -> pd.DataFrame:
    columns: dict[str, pd.Series] = {}
    for position, title in enumerate(names):
        cells = body[position]
        if (not title or title in columns) and (cells == "").all():
            continue
        if title in columns and not cells.equals(columns[title]):
            raise InputError(f"{name}: two columns are named {title!r}. Rename or delete one.")
        columns[title or f"column_{position + 1}"] = cells
    return pd.DataFrame(columns)
