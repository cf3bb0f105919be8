"""How sylvest says that something is wrong."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

_records: dict[object, list[str]] = {}


class InputError(ValueError):
    """Bad input. The message names the file, the cause and the cure."""


class SylvestWarning(UserWarning):
    """Something the user should know about a result that was still produced."""


def warn(message: str) -> None:
    """Tell the user. The command prints it, and a run also keeps it with its results."""
    for record in list(_records.values()):
        if message not in record:
            record.append(message)
    warnings.warn(message, SylvestWarning, stacklevel=3)


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """A list that fills with our warnings, from every thread and whatever filters the user has set."""
    key = object()
    _records[key] = []
    try:
        yield _records[key]
    finally:
        del _records[key]


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that points from a mistyped name to the nearest known one, or lists them.

    >>> suggest("raduis", ["file", "radius"])
    "Did you mean 'radius'?"
    """
    names = [str(each) for each in known]
    by_folded = {each.casefold(): each for each in names}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    return f"Choose from {listed(names, most=12)}." if names else "There are none to choose from."


def listed(names: Iterable[object], most: int = 5) -> str:
    """The first few names, quoted, and how many more there are.

    >>> listed("abcd", most=2)
    "'a', 'b' and 2 more"
    """
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest
