"""A remote file that reads as a local one does."""

from __future__ import annotations

import io
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

from sylvest.errors import InputError
from sylvest.io.remote.address import Address
from sylvest.io.remote.transfer import Span, Stamp, fetch
from sylvest.progress import tracked

T = TypeVar("T")
R = TypeVar("R")

_PAGE = 4096
_MOST_PAGES = 16_384
_SMALL = 4 * _PAGE
_AT_ONCE = 8

_lock = threading.Lock()
_pages: OrderedDict[tuple[Address, Stamp, int], bytes] = OrderedDict()
_held: ContextVar[Sequence[Span]] = ContextVar("held", default=())


class RemoteFile(io.RawIOBase):
    """Parsers make many small reads, so those up to `small` bytes go through pages that are kept.

    Without a `stamp`, the server is asked for the present one.
    """

    def __init__(self, address: Address, stamp: Stamp | None = None, small: float = _SMALL) -> None:
        self.address, self._small, self._place = address, small, 0
        self._spans = [span for span in _held.get() if span.address == address]
        self.failure: InputError | None = None
        if stamp is None and not self._spans:
            first = fetch(address, 0, _PAGE)
            _keep(first)
            stamp = first.stamp
        self.stamp = stamp or self._spans[0].stamp

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._place = max(int(offset) + (0, self._place, self.stamp[0])[whence], 0)
        return self._place

    def readinto(self, buffer: Any) -> int:
        """After a failure the file seems to end, as compiled parsers would garble an error. See `failure`."""
        target = memoryview(buffer).cast("B")
        end = min(self._place + len(target), self.stamp[0])
        if end <= self._place or self.failure:
            return 0
        try:
            data = self._bytes(self._place, end)
        except InputError as error:
            self.failure = error
            return 0
        target[: len(data)], self._place = data, end
        return len(data)

    def _bytes(self, start: int, end: int) -> bytes | memoryview:
        for span in self._spans:
            if span.start <= start and end <= span.start + len(span.data):
                return memoryview(span.data)[start - span.start : end - span.start]
        if end - start > self._small:
            return fetch(self.address, start, end, self.stamp).data
        numbers = range(start // _PAGE, (end - 1) // _PAGE + 1)
        with _lock:
            pages = {number: _pages.get((self.address, self.stamp, number), b"") for number in numbers}
        if absent := [number for number in numbers if not pages[number]]:
            pages |= _keep(fetch(self.address, absent[0] * _PAGE, (absent[-1] + 1) * _PAGE, self.stamp))
        return b"".join(pages.values())[start % _PAGE :][: end - start]


@contextmanager
def open_remote(address: Address, stamp: Stamp | None = None) -> Iterator[RemoteFile]:
    """A failed transfer is raised in place of whatever the parser made of it."""
    file = RemoteFile(address, stamp)
    try:
        yield file
    finally:
        if file.failure:
            raise file.failure from None


@contextmanager
def holding(spans: Sequence[Span]) -> Iterator[None]:
    """Reads in this context take these bytes, which were fetched ahead, from memory."""
    token = _held.set([*_held.get(), *spans])
    try:
        yield
    finally:
        _held.reset(token)


def overlapped(
    function: Callable[[T], R], items: Iterable[T], *, is_remote: bool = True, label: str = ""
) -> list[R]:
    """`map`, with several calls waiting on servers at once. A `label` shows its progress."""
    if not is_remote:
        return [function(item) for item in (tracked(items, label) if label else items)]
    threads = ThreadPoolExecutor(_AT_ONCE, "sylvest-fetch")
    try:
        futures = [threads.submit(copy_context().run, function, item) for item in items]
        return [future.result() for future in (tracked(futures, label) if label else futures)]
    finally:
        threads.shutdown(wait=False, cancel_futures=True)


def _keep(span: Span) -> dict[int, bytes]:
    pages = {(span.start + at) // _PAGE: span.data[at : at + _PAGE] for at in range(0, len(span.data), _PAGE)}
    with _lock:
        _pages.update({(span.address, span.stamp, number): page for number, page in pages.items()})
        while len(_pages) > _MOST_PAGES:
            _pages.popitem(last=False)
    return pages
