"""Finds the columns that tell one visit to a plot from another."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from sylvest.io.sheets.columns import bare_name
from sylvest.io.tables import labels

_EVENT = (
    "(visit|census|cycle|inv|inventory|meas|measure|measurement|survey|campaign|occasion|period|round|field)"
)
_VISIT = re.compile(rf"(?!field$|measure$){_EVENT}(no|nr|num|number|id)?|{_EVENT}?(year|yr)")
_DATE = re.compile(rf"{_EVENT}?(date|datum|fecha)|date(measured|ofvisit)")
_YEAR_WORDS = ("jahr", "année", "annee", "año", "ano", "anno", "år", "aar", "vuosi", "rok")
_ONE_VISIT_DAYS = 120


def names_visit(column: str) -> bool:
    name = bare_name(column)
    return bool(_VISIT.fullmatch(name) or _DATE.fullmatch(name)) or name in _YEAR_WORDS


def visit_columns(table: pd.DataFrame) -> dict[str, pd.Series]:
    """Each row's visit, by each column named like `year`, `visit` or `date` that holds more than one."""
    visits = {}
    for column in table:
        name = bare_name(str(column))
        if _VISIT.fullmatch(name) or name in _YEAR_WORDS:
            visits[column] = labels(table[column])
        elif _DATE.fullmatch(name):
            visits[column] = _seasons(labels(table[column]))
    return {column: visit for column, visit in visits.items() if visit.nunique() > 1}


def _seasons(dates: pd.Series) -> pd.Series:
    """A plot may take two days, also over the new year, so a date stands for the first of its field season."""
    texts = pd.Series(dates.dropna().unique(), dtype="str")
    days = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
    if days.isna().any() or texts.empty:
        # Whether the day or the month comes first is unknown, but the year can be told.
        return dates.str.extract(r"((?:19|20)\d\d)", expand=False)
    texts, days = texts[days.sort_values().index], days.sort_values()
    season = np.cumsum(days.diff().dt.days > _ONE_VISIT_DAYS)
    return dates.map(dict(zip(texts, texts.groupby(season).transform("first"), strict=True)))


def field_dates(table: pd.DataFrame) -> dict[str, tuple[str, str]]:
    """The first and last value of each column named like `date`, `year` or `date_2`. Only ISO dates keep their day.

    >>> field_dates(pd.DataFrame({"Date": ["2024-07-01", "2024-06-03"], "date_2": ["1.2.2025", None], "x": 1}))
    {'Date': ('2024-06-03', '2024-07-01'), 'date_2': ('2025', '2025')}
    """
    found = {}
    for column in table:
        name = bare_name(str(column)).rstrip("0123456789")
        if _DATE.fullmatch(name) or name in _YEAR_WORDS or re.fullmatch(rf"{_EVENT}?(year|yr)", name):
            texts = table[column].dropna().astype("str")
            days = texts.str.extract(r"^(\d{4}-\d\d-\d\d)", expand=False)
            days = days.fillna(texts.str.extract(r"((?:19|20)\d\d)", expand=False)).dropna()
            if len(days):
                found[str(column)] = days.min(), days.max()
    return found
