"""How many bytes have come from servers."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from sylvest.errors import note

_meters: ContextVar[tuple[Traffic, ...]] = ContextVar("meters", default=())
_lock = threading.Lock()


@dataclass
class Traffic:
    """`needed` counts the stored points, each once. `read` also has catalogues, headers and repeats."""

    read: int = 0
    needed: int = 0

    def tell(self) -> None:
        if self.read:
            note(
                f"Fetched {self.read / 1e6:,.2f} MB, for {self.needed / 1e6:,.2f} MB of points that were needed."
            )


@contextmanager
def metered(read: int = 0) -> Iterator[Traffic]:
    """Counts what is fetched in this context, and in the copies of it that other threads get."""
    traffic = Traffic(read)
    token = _meters.set((*_meters.get(), traffic))
    try:
        yield traffic
    finally:
        _meters.reset(token)


@contextmanager
def unmetered() -> Iterator[None]:
    token = _meters.set(())
    try:
        yield
    finally:
        _meters.reset(token)


def count_bytes(read: int = 0, needed: int = 0) -> None:
    with _lock:
        for traffic in _meters.get():
            traffic.read += read
            traffic.needed += needed
