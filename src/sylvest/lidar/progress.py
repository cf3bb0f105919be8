"""How many points have been read, on stderr."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager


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
    # A program that draws its own bar from these lines, as the QGIS plugin does, asks for them often.
    said, seconds = time.monotonic(), 0.5 if os.environ.get("SYLVEST_PROGRESS") else 30

    def log(done: int) -> None:
        nonlocal said
        if time.monotonic() - said > seconds:
            said = time.monotonic()
            print(f"Read {done:,} of {total:,} points", file=sys.stderr, flush=True)

    yield log
