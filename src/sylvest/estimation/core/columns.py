"""The columns that tallies, sizes and plots share, and checked access to them."""

import re

import numpy as np
import pandas as pd

from sylvest.errors import InputError, suggest

ABOVE_ZERO = 1e-300
LONG = 100_000  # rows
VARIOGRAM = "across_sum|line_cells|beside_pairs|(stratum_)?(beside_squares|products_(0|[1-9][0-9]*))"
WHOLE = "all"
OUTSIDE = "(none)"  # the label of what lies in no zone of a layer


def domain_columns(table: pd.DataFrame) -> list[str]:
    return [name for name in map(str, table.columns) if name == "domain" or name.startswith("domain_")]


def gradient_columns(table: pd.DataFrame, prefix: str = "") -> list[str]:
    names = [name for name in map(str, table.columns) if re.fullmatch(prefix + "gradient_[0-9]+", name)]
    return sorted(names, key=lambda name: int(name.rpartition("_")[2]))


def variogram_columns(table: pd.DataFrame) -> list[str]:
    return [name for name in map(str, table.columns) if re.fullmatch(VARIOGRAM, name)]


def source_of(table: pd.DataFrame, otherwise: str) -> str:
    """What messages call the table: its file where it has one."""
    return str(table.attrs.get("source") or otherwise)


def column(table: pd.DataFrame, name: str, source: str) -> pd.Series:
    if name not in table:
        raise InputError(f"{source_of(table, source)} has no column {name!r}. {suggest(name, table.columns)}")
    return table[name]


def finite(table: pd.DataFrame, name: str, source: str, *, least: float = -np.inf) -> np.ndarray:
    """A column of finite numbers, none below `least`."""
    given = column(table, name, source)
    numeric = given if pd.api.types.is_numeric_dtype(given) else pd.to_numeric(given, errors="coerce")
    values = numeric.to_numpy(float)
    good = np.isfinite(values) & (values >= least)
    if not good.all():
        first = int(np.argmin(good))
        label = table.index[first]
        row = label + 1 if isinstance(label, int | np.integer) else repr(label)
        found = "empty" if pd.isna(given.iloc[first]) else repr(str(given.iloc[first]))
        wanted = "a number" + {-np.inf: "", ABOVE_ZERO: " above 0"}.get(least, f" of at least {least:g}")
        raise InputError(
            f"{source_of(table, source)}: {name!r} must be {wanted}, but is {found} in row {row} "
            f"({(~good).sum():,} of {len(good):,} rows are wrong). Correct or remove these rows."
        )
    return values


def factorize(labels: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Each row's position among the distinct labels, and those as text. An empty label is OUTSIDE."""
    if (
        len(labels) > LONG
        and isinstance(labels.dtype, pd.StringDtype)
        and len(_run_starts(labels.iloc[:1000])) < 100
    ):
        starts = _run_starts(labels)  # comparing neighbours is quicker than hashing each label
        codes, distinct = _hashed(labels.iloc[starts])
        return np.repeat(codes, np.diff(starts, append=len(labels))), distinct
    return _hashed(labels)


def _run_starts(labels: pd.Series) -> np.ndarray:
    differs = pd.Series(labels.array[1:] != labels.array[:-1]).to_numpy(bool, na_value=True)
    return np.r_[0, np.flatnonzero(differs) + 1]


def _hashed(labels: pd.Series) -> tuple[np.ndarray, pd.Index]:
    codes, found = pd.factorize(labels)
    names = [str(label) for label in found]
    if codes.min(initial=0) < 0:
        names += [OUTSIDE] * (OUTSIDE not in names)
        codes[codes < 0] = names.index(OUTSIDE)
    return codes, pd.Index(names, dtype=object)


def positions(table: pd.DataFrame, name: str, known: pd.Index, source: str, cure: str) -> np.ndarray:
    """Where each row's label stands in `known`."""
    codes, found = factorize(column(table, name, source))
    places = known.get_indexer(found)
    if (places < 0).any():
        stranger = found[places < 0][0]
        rows = int((places[codes] < 0).sum())
        what = f"an empty {name}" if stranger == OUTSIDE else f"the {name} {stranger!r}"
        raise InputError(
            f"{source_of(table, source)} has {what}, which {cure} ({rows:,} of {len(table):,} rows have "
            f"such a label). {suggest(stranger, known)}"
        )
    return places[codes]
