"""A tree list from one file, or from a file for each plot."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import pandas as pd

from sylvest.errors import InputError, listed
from sylvest.io.sheets.columns import match_column
from sylvest.io.sheets.layout import ROW_NAMES, NoRows
from sylvest.io.sources import is_path, matching_files, source_name, split_layer
from sylvest.io.tables import labels, optional_column, read_table
from sylvest.labels import label, label_key
from sylvest.models.allometry.rows import PLACE, is_telling
from sylvest.progress import progress

_WIDE, _LEADING = 30, 8  # columns


def tree_files(source: object) -> list[object]:
    """With patterns spelled out, each file once."""
    found: dict[object, object] = {}
    for each in source if isinstance(source, list | tuple) else [source]:
        if not is_path(each):
            found[id(each)] = each
            continue
        layer = f"|layername={name}" if (name := split_layer(each)[1]) else ""
        files = matching_files(each)
        matches: list[object] = [f"{file}{layer}" for file in files] if files else [each]
        found |= {(split_layer(file)[0].absolute(), split_layer(file)[1]): file for file in matches}
    return list(found.values())


@progress("Reading trees")
def read_trees(
    source: object, *, ids: Sequence[str], text: Sequence[str], used: Sequence[str], plots: pd.Index
) -> tuple[pd.DataFrame, list[str]]:
    """The trees, and the plots whose own file is empty. Of a wide file, only the columns that matter.

    One of several files that has none of the columns `ids` belongs to the plot that its name holds.
    """

    def wanted(header: list[str]) -> list[str] | None:
        if len(header) <= _WIDE:
            return None
        named = {match_column(header, each, "") for each in (*ids, *text, *used)}
        return [each for at, each in enumerate(header) if at < _LEADING or each in named or is_telling(each)]

    def read(file: object) -> pd.DataFrame:
        table = read_table(file, text=[*ids, *text], columns=wanted)
        table.attrs["source"] = source_name(file, "the trees")
        return table.reset_index(drop=not any(table.index.names) or bool({*table.index.names} & {*table}))

    files = tree_files(source)
    if len(files) == 1 and files[0] is source:
        table = read(source)
        if optional_column(table, ids, source=table.attrs["source"]) or len(plots) > 1:
            return table, []
    known = {label_key(each): each for each in plots}
    parts: list[pd.DataFrame] = []
    empty: list[str] = []
    spellings: dict[str, None] = {}
    owners: dict[str, object] = {}
    for file in files:
        name = source_name(file, "the trees")
        try:
            table = read(file)
        except NoRows:
            empty += filter(None, [plot_named(file, known)])
            continue
        if column := optional_column(table, ids, source=name):
            table = table.rename(columns={column: ids[0]})
        elif (plot := plot_named(file, known)) is None:
            raise InputError(
                f"{name}: has no column {ids[0]!r}, and its name does not tell one plot. Name the file after its "
                "plot, add that plot to the plots, or narrow the pattern."
            )
        elif owners.setdefault(plot, file) is not file:
            both = listed([source_name(owners[plot]), name])
            raise InputError(
                f"{both} are both named after the plot {plot!r}. Remove one, or narrow the pattern."
            )
        else:
            table[ids[0]] = plot
        same = {each: match_column(spellings, each, name) or each for each in table if each not in spellings}
        table = table.rename(columns={own: new for own, new in same.items() if new not in table})
        spellings |= dict.fromkeys(table)
        parts.append(table.assign(**{PLACE: [f"{name}, {row + 1}" for row in range(len(table))]}))
    if not parts:
        raise InputError("No file of the tree list holds a tree. Check the files.")
    table = pd.concat(parts, ignore_index=True)
    ambiguous = tuple(column for part in parts for column in part.attrs.get("ambiguous", ()))
    name = parts[0].attrs["source"] + (f" and {len(files) - 1:,} more files" if len(files) > 1 else "")
    table.attrs = {"source": name, "id": PLACE, "ambiguous": ambiguous}
    return table, empty


def read_species_names(source: object) -> dict[str, str]:
    """By the list's own codes, the species that each stands for: given so, or in a table's first two columns."""
    if source is None or isinstance(source, Mapping):
        return {label(code) or "": label(name) or "" for code, name in (source or {}).items()}
    table = read_table(source, text=["*"])
    # R and pandas save their row numbers first.
    pairs = (
        table.drop(columns=[ROW_NAMES] * (table.shape[1] > 2), errors="ignore")
        .iloc[:, :2]
        .apply(labels)
        .dropna()
        .drop_duplicates()
    )
    if pairs.shape[1] < 2 or pairs.iloc[:, 0].duplicated().any():
        raise InputError(
            f"{table.attrs['source']}: needs each species code once in its first column, and its Latin name in "
            "the second. Correct it."
        )
    return dict(pairs.to_numpy().tolist())


def plot_named(file: object, known: dict[str, str]) -> str | None:
    """The id that stands as whole words in the file's name, and holds any other that does."""
    stem = split_layer(file)[0].stem if is_path(file) else ""
    words = [each.span() for each in re.finditer(r"\d+|[^\W\d_]+", stem)]
    spans = [(start, end) for start, _ in words for _, end in words if start < end]
    found = [(start, end) for start, end in spans if label_key(stem[start:end]) in known]
    outer = [(a, b) for a, b in found if not any(c <= a and b <= d and d - c > b - a for c, d in found)]
    return known[label_key(stem[slice(*outer[0])])] if len(outer) == 1 else None
