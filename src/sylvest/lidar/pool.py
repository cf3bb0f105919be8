"""Where tasks run: on threads of this process, or on the workers of a Dask cluster."""

from __future__ import annotations

import os
import secrets
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sylvest.errors import InputError, SylvestWarning, listed, warn
from sylvest.io.cores import usable_cores
from sylvest.io.las.decoder import Decoder
from sylvest.io.las.records import BATCH
from sylvest.io.memory import reuse_freed_memory
from sylvest.io.remote.traffic import Traffic, count_bytes, metered
from sylvest.lidar.reading.ahead import ReadAhead

if TYPE_CHECKING:
    from distributed import Client

_PATIENCE = 15  # seconds
_TOKEN = secrets.token_hex(8)  # two machines can have the same process id

Said = list[tuple[type[Warning], str]]
"""The warnings of a task that ran in another process."""

Outcome = tuple[Said, Traffic]


@dataclass(frozen=True)
class Pool:
    """`capacity` tasks may be out at once, and each may decompress on `threads` cores (None: all)."""

    executor: Executor
    capacity: int
    threads: int | None
    ahead: ReadAhead = field(default_factory=lambda: ReadAhead(active=False))
    decoders: int = 0

    def threads_for(self, points: int) -> int | None:
        """With so many points to read, one core for each piece keeps all the cores busy."""
        return 1 if self.decoders and points >= self.decoders * BATCH else self.threads

    def submit(self, task: Callable[[], None]) -> Future[Outcome]:
        return self.executor.submit(_run, task, _process())

    def finish(self, future: Future[Outcome]) -> None:
        """Wait for a task, and raise its error or its warnings here."""
        said, traffic = future.result()
        count_bytes(traffic.read, traffic.needed)
        for category, message in said:
            if category is SylvestWarning:
                warn(message)
            else:
                warnings.warn(message, category, stacklevel=2)


class _Listener:
    """Hears a worker's warnings, thread by thread.

    Python's filters belong to the whole process, so they are set by the first task in and reset by the last out.
    """

    def __init__(self) -> None:
        self._lock, self._filters = threading.Lock(), ExitStack()
        self._said: dict[int, Said] = {}

    @contextmanager
    def listening(self) -> Iterator[Said]:
        with self._lock:
            if not self._said:
                self._filters.enter_context(warnings.catch_warnings(action="always"))
                self._show, warnings.showwarning = warnings.showwarning, self._hear
            said = self._said[threading.get_ident()] = []
        try:
            yield said
        finally:
            with self._lock:
                del self._said[threading.get_ident()]
                if not self._said:
                    self._filters.close()

    def _hear(self, message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        said = self._said.get(threading.get_ident())
        if said is None:
            self._show(message, category, *where, **more)
        elif (category, str(message)) not in said:
            said.append((category, str(message)))


_LISTENER = _Listener()


def _process() -> tuple[str, int]:
    return _TOKEN, os.getpid()


def _run(task: Callable[[], None], sender: tuple[str, int]) -> Outcome:
    with nullcontext(Said()) if sender == _process() else _LISTENER.listening() as said, metered() as traffic:
        task()
    return said, traffic


@contextmanager
def open_pool(workers: int | None, scheduler: str | Client | None, folder: Path) -> Iterator[Pool]:
    """Tasks hand each other files in `folder`, so every worker must see it."""
    if workers is not None and workers < 1:
        raise InputError(f"`workers` is {workers}, but must be 1 or more.")
    if scheduler is not None:
        with _cluster(scheduler, folder) as client, client.get_executor(pure=False) as executor:
            yield Pool(executor, workers or 2 * sum(client.nthreads().values()), None)
        return
    cores = usable_cores()
    workers = workers or cores
    reuse_freed_memory()
    # Threads, since the kernels release the GIL and each thread has a child for lazrs, which holds it.
    with ExitStack() as decoders:

        def start_thread() -> None:
            decoders.enter_context(closing(Decoder())).serve_thread()

        with (
            ThreadPoolExecutor(workers, "sylvest", start_thread if workers > 1 else None) as threads,
            closing(ReadAhead(active=True)) as ahead,
        ):
            # Some tasks queue, so that no thread waits for the one that hands them out.
            yield Pool(threads, 2 * workers - 1, workers if workers < cores else None, ahead, workers)


@contextmanager
def _cluster(scheduler: str | Client, folder: Path) -> Iterator[Client]:
    from distributed import Client

    with ExitStack() as stack:
        try:
            client = scheduler
            if not isinstance(client, Client):
                client = stack.enter_context(Client(scheduler, timeout=_PATIENCE, set_as_default=False))
            client.wait_for_workers(1, timeout=4 * _PATIENCE)
        except (OSError, ValueError) as error:
            raise InputError(
                f"{scheduler}: no Dask scheduler with a worker answers there ({error}). Start `dask "
                "scheduler` and `dask worker`, or leave `scheduler` out to work on this computer."
            ) from None
        if blind := [worker for worker, sees in client.run(os.path.isdir, str(folder)).items() if not sees]:
            raise InputError(
                f"{folder}: the workers {listed(blind)} cannot see this folder. Put the point files, the "
                "output and the cache on a disk that all the workers have under the same path."
            )
        yield client
