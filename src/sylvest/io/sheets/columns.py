"""Finds a column by the name that a user would call it."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from sylvest.errors import InputError, listed

_SHAPEFILE = re.compile(r"\.(shp|dbf|zip)(\||$)", re.IGNORECASE)
_SHAPEFILE_LETTERS = 10


def match_column(columns: Iterable[object], wanted: str | Sequence[str], source: str) -> str | None:
    """The column that goes by the first of the wanted names that any does."""
    names = [name for name in columns if isinstance(name, str)]
    for name in [wanted] if isinstance(wanted, str) else wanted:
        for key in (str, _folded, _words, bare_name):
            sought = _words(name) if key is bare_name else key(name)
            found = [each for each in names if sought and key(each) == sought]
            if len(found) > 1:
                raise InputError(f"{source}: {listed(found)} could each be the column {name!r}. Rename one.")
            if found:
                return found[0]
        if _SHAPEFILE.search(source) and (short := _shortened(names, name, source)):
            return short
    return None


def text_columns(columns: Iterable[Any], text: Iterable[str], name: str) -> list[str]:
    """The columns that are named in `text`, where a name that ends in `*` stands for all that start so."""
    found: list[str | None] = []
    for wanted in text:
        if wanted.endswith("*"):
            found += [each for each in columns if str(each).casefold().startswith(wanted[:-1].casefold())]
        else:
            found.append(match_column(columns, wanted, name))
    return [column for column in dict.fromkeys(found) if column is not None]


def mentions(cells: Iterable[str], expected: Iterable[str]) -> bool:
    """Whether a row holds any of some column names."""
    return bool({bare_name(cell) for cell in cells} & {_words(name) for name in expected})


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().strip()


def _words(name: str) -> str:
    """`Plot ID`, `plot_id` and `PlotID` are one name; `d1_0` and `d10` are two."""
    name = re.sub(r"(?<=\d)[\s_.-]+(?=\d)", "/", _folded(name))
    return re.sub(r"[\s_.-]+", "", name)


def bare_name(name: str) -> str:
    """Without case, word spacing, or a unit in brackets."""
    return _words(re.sub(r"[(\[][^()\[\]]*[)\]]$", "", _folded(name)))


def _shortened(names: list[str], wanted: str, source: str) -> str | None:
    """Shapefiles cut names at ten bytes, and number those that then collide."""
    short = _folded(wanted).encode()[:_SHAPEFILE_LETTERS].decode(errors="ignore")
    found = [name for name in names if _folded(name) == short]
    rivals = [name for name in names if re.fullmatch(re.escape(short[:8]) + r"_\d", _folded(name))]
    if found and set(rivals) - set(found):
        raise InputError(
            f"{source}: the Shapefile format shortened {wanted!r} to one of {listed(found + rivals)}. "
            "Give the short name."
        )
    return found[0] if found else None
