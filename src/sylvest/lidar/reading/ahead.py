"""Remote pieces are fetched while those before them are decompressed."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from functools import partial
from itertools import islice

from sylvest.io.las.records import download
from sylvest.io.remote.address import Address
from sylvest.io.remote.stream import holding
from sylvest.io.remote.traffic import count_bytes
from sylvest.io.remote.transfer import Span
from sylvest.lidar.reading.pieces import Piece

_AHEAD = 4


class ReadAhead:
    """The workers of a cluster fetch their own pieces, so there it is not `active`."""

    def __init__(self, *, active: bool) -> None:
        self._threads = ThreadPoolExecutor(_AHEAD, "sylvest-fetch") if active else None
        self._started: dict[Piece, Future[list[Span]]] = {}
        self._fetched: set[str] = set()

    def close(self) -> None:
        if self._threads:
            self._threads.shutdown(wait=False, cancel_futures=True)

    def supplied(
        self, task: Callable[[], None], piece: Piece, upcoming: Iterable[Piece] = ()
    ) -> Callable[[], None]:
        """The task that unpacks a piece, with the piece's bytes at hand."""
        if not isinstance(piece.file.path, Address):
            return task
        spans: Callable[[], list[Span]] = partial(download, piece.file, piece.chunks)
        if self._threads:
            for each in (piece, *islice(upcoming, _AHEAD)):
                if each not in self._started:
                    fetching = partial(download, each.file, each.chunks)
                    self._started[each] = self._threads.submit(copy_context().run, fetching)
            spans = self._started.pop(piece).result
        is_new = piece.key not in self._fetched
        self._fetched.add(piece.key)
        return partial(_with_spans, task, spans, is_new)

    def forget(self, piece: Piece) -> None:
        if started := self._started.pop(piece, None):
            started.cancel()


def _with_spans(task: Callable[[], None], spans: Callable[[], list[Span]], is_new: bool) -> None:
    fetched = spans()
    count_bytes(needed=is_new * sum(len(span.data) for span in fetched))
    with holding(fetched):
        task()
