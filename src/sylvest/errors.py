"""How sylvest says that something is wrong."""

import difflib
import logging
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from sylvest.progress import wipe

T = TypeVar("T")

_records: dict[object, list[str]] = {}
_muted = ContextVar("muted", default=False)


class InputError(ValueError):
    """Bad input, as a `ValueError`. The message names the file, the cause and the cure."""


class SylvestWarning(UserWarning):
    """Something the user should know about a result that was still produced."""


class Problems:
    """Messages of bad input, gathered so that the user hears of them all at once."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    def attempt(self, step: Callable[..., T], *arguments: Any, **options: Any) -> T | None:
        """The step's result, or None with its problem noted."""
        try:
            return step(*arguments, **options)
        except InputError as error:
            self.messages.extend(line for line in str(error).splitlines() if line not in self.messages)
            return None

    def refuse_any(self) -> None:
        if self.messages:
            raise InputError("\n".join(self.messages))


@contextmanager
def prefixed(words: str) -> Iterator[None]:
    """Start each line of any InputError with these words."""
    try:
        yield
    except InputError as error:
        raise InputError("\n".join(words + line for line in str(error).splitlines())) from None


def warn(message: str) -> None:
    """Tell the user. The command prints it, and a run also keeps it with its results."""
    if _muted.get():
        return
    for record in list(_records.values()):
        if message not in record:
            record.append(message)
    wipe()
    warnings.warn(message, SylvestWarning, stacklevel=3)


def note(message: str) -> None:
    """Say what was done, where nothing is wrong. The command prints it; in Python it is logged as INFO."""
    wipe()
    logging.getLogger("sylvest").info("%s", message)


@contextmanager
def muted() -> Iterator[None]:
    """For work on simulated samples, whose warnings are not the survey's."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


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
