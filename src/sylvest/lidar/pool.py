"""Where tasks run: on threads of this process, or on the workers of a Dask cluster."""

from __future__ import annotations

import os
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from sylvest.errors import InputError, listed
from sylvest.io.cores import usable_cores

if TYPE_CHECKING:
    from distributed import Client

_PATIENCE = 15  # seconds


@dataclass(frozen=True)
class Pool:
    """`capacity` tasks may be out at once, and each may decompress on `threads` cores (None: all)."""

    executor: Executor
    capacity: int
    threads: int | None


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
    # Threads, since the kernels release the GIL and lazrs, which holds it, uses every core by itself.
    with ThreadPoolExecutor(workers, "sylvest") as threads:
        # Some tasks queue, as the thread that hands them out may wait long for the GIL.
        yield Pool(threads, 2 * workers - 1, workers if workers < cores else None)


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
