"""A progress bar for work whose size is known only once it starts."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """Gives a function to call with the steps done and their number. A terminal gets a bar.

    A program that runs the command sets SYLVEST_PROGRESS, and gets a line for each step.
    """
    if os.environ.get("SYLVEST_PROGRESS"):
        yield lambda done, total: print(f"{label}: {done} of {total}", file=sys.stderr, flush=True)
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
