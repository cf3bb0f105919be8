"""How many points have been read, on stderr."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_LOG_INTERVAL = 30  # seconds


@contextmanager
def progress(total: int) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with the points done so far.

    A terminal gets a bar, and a log a line at times.
    """
    if total and sys.stderr is not None and sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, refresh_per_second=2) as bar:
            task = bar.add_task(f"Reading {total:,} points", total=total)
            yield lambda done: bar.update(task, completed=done)
        return
    said = time.monotonic()

    def log(done: int) -> None:
        nonlocal said
        if time.monotonic() - said > _LOG_INTERVAL:
            said = time.monotonic()
            print(f"Read {done:,} of {total:,} points", file=sys.stderr, flush=True)

    yield log
