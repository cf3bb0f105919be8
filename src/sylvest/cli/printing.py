"""Aligned tables for the terminal, and their copies in files."""

from __future__ import annotations

import math
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from sylvest.estimation.display import printable

if TYPE_CHECKING:
    import pandas as pd


def print_table(frame: pd.DataFrame) -> None:
    """Print every row. Numbers line up on the right, and `notes` become numbered footnotes."""
    print(format_table(frame))


def print_confidence(table: pd.DataFrame, *remarks: str) -> None:
    """The line under a table of estimates."""
    from sylvest.estimation.figures import level_of

    print(f"The intervals are at {level_of(table)} confidence.", *remarks)


def write_table(table: pd.DataFrame, out: Path | None, inputs: Iterable[object]) -> None:
    """Write a CSV file if one is asked for, but never over an input."""
    from sylvest.io.outputs import whole_file
    from sylvest.io.tables import write_csv

    if out:
        with whole_file(out, inputs=filter(None, inputs)) as path:
            write_csv(table, path)


def format_table(frame: pd.DataFrame) -> str:
    footnotes: dict[str, int] = {}
    columns = []
    for name in frame.columns:
        values = frame[name]
        cells = _marks(values, footnotes) if name == "notes" else _cells(values)
        if name == "notes" and not footnotes:
            continue
        cells = [printable(name), *cells]
        width = max(map(len, cells))
        columns.append(
            [cell.rjust(width) if values.dtype.kind in "iuf" else cell.ljust(width) for cell in cells]
        )
    lines = ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
    notes = [f"[{mark}] {note}" for note, mark in footnotes.items()]
    return "\n".join([*lines, *([""] if notes else []), *notes])


def _cells(values: pd.Series) -> list[str]:
    if values.dtype.kind == "b":
        return ["*" if value else "" for value in values]
    if values.dtype.kind in "iuf":
        pattern = (
            "{:,.0f}" if (values.dropna() % 1 == 0).all() else "{:,.1f}" if values.name == "df" else None
        )
        show = pattern.format if pattern else _number
        return ["" if math.isnan(value) else show(value) for value in values.astype(float).tolist()]
    return [printable(value) for value in values.astype(object).fillna("")]


def _number(value: float) -> str:
    """Two decimals, or more where that would leave under three digits, and none from 10,000."""
    size = abs(value)
    if not 1e-6 <= size < 1e15:
        return f"{value:.3g}"
    return f"{value:,.{0 if size >= 10_000 else max(2, 2 - math.floor(math.log10(size)))}f}"


def _marks(notes: pd.Series, footnotes: dict[str, int]) -> list[str]:
    marks = []
    for note in notes.astype(object).fillna(""):
        parts = [part for part in printable(note).split("; ") if part]
        marks.append("".join(f"[{footnotes.setdefault(part, len(footnotes) + 1)}]" for part in parts))
    return marks
