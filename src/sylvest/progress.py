"""Signs of life from long steps, on stderr. A short step says nothing.

Steps only keep count. A thread shows them, so that one that is stuck in a single call still has its clock.
"""

from __future__ import annotations

import os
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import timedelta
from multiprocessing import current_process
from typing import TypeVar

T = TypeVar("T")

# Seconds: between looks at the steps, before one is drawn, and between the lines of a log.
_TICK, _SHORT, _SPARSE = 0.5, 2.0, 30.0
_BAR = 20

_lock = threading.RLock()
_steps: list[_RunningStep] = []
_drawn = 0  # letters on the screen's last line
_said = 0.0  # when the log last got a line


@dataclass(eq=False)
class _RunningStep:
    label: str
    total: int | None
    done: int = 0
    start: float = field(default_factory=time.monotonic)
    thread: int = field(default_factory=threading.get_ident)
    ended: threading.Event = field(default_factory=threading.Event)

    def report(self, done: int, total: int | None = None) -> None:
        self.done, self.total = done, total or self.total

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.start

    @property
    def clock(self) -> str:
        return str(timedelta(seconds=int(self.seconds))).removeprefix("0:")

    def line(self) -> str:
        state = f"{self.done:,} of {self.total:,}" if self.total else f"{self.clock} so far"
        return f"{self.label}: {state}"

    def bar(self) -> str:
        if not self.total:
            return self.line()
        share = min(self.done / self.total, 1)
        return f"{self.label} [{'#' * int(share * _BAR):.<{_BAR}}] {int(100 * share)}% of {self.total:,}, {self.clock}"


@contextmanager
def progress(label: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Gives a function to call with the count so far, and with the total where that was unknown.

    It also decorates a function that has nothing to count. A label has only words and spaces.
    """
    step = _RunningStep(label, total)
    with _lock:
        _steps.append(step)
    threading.Thread(target=_watch, args=(step,), name="sylvest-progress", daemon=True).start()
    try:
        yield step.report
    finally:
        with _lock:
            # A notebook keeps a traceback, and with it the steps inside this one that wait in generators.
            within = _steps[_steps.index(step) :] if step in _steps else []
            over = [each for each in within if each.thread == step.thread]
            if _shown() in over:
                wipe()
            for each in over:
                _steps.remove(each)
                each.ended.set()


def tracked(items: Iterable[T], label: str, total: int | None = None) -> Iterator[T]:
    """The items, counted as a step."""
    with progress(label, len(items) if isinstance(items, Sized) else total) as report:
        for done, item in enumerate(items, 1):
            yield item
            report(done)


def wipe() -> None:
    """Clear the bar, to make way for a message."""
    global _drawn
    with _lock:
        if _drawn:
            _write(f"\r{' ' * _drawn}\r")
            _drawn = 0


def _shown() -> _RunningStep | None:
    """Of the steps that have run a while, the outermost that counts, or else the innermost."""
    long = [step for step in _steps if step.seconds >= (_TICK if _is_for_program() else _SHORT)]
    return next((step for step in long if step.total), long[-1] if long else None)


def _watch(step: _RunningStep) -> None:
    global _drawn, _said
    while not step.ended.wait(_TICK) and current_process().name == "MainProcess":
        with _lock:
            if step is not _shown():
                continue
            if _is_screen():
                text = step.bar()[: shutil.get_terminal_size().columns - 1]
                _write(f"\r{text:{_drawn}}")
                _drawn = max(_drawn, len(text))
            elif time.monotonic() - max(_said, _steps[0].start) >= _SPARSE or (
                step.total and _is_for_program()
            ):
                _said = time.monotonic()
                _write(f"{step.line()}\n")


def _is_for_program() -> bool:
    """One that draws its own bar from the lines, as the QGIS plugin does, asks for them often."""
    return bool(os.environ.get("SYLVEST_PROGRESS"))


def _is_screen() -> bool:
    """A terminal or a notebook, where a line can be written over."""
    with suppress(AttributeError, ValueError):
        is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
        return (is_notebook or sys.stderr.isatty()) and not _is_for_program()
    return False


def _write(text: str) -> None:
    with suppress(AttributeError, OSError, ValueError):  # stderr is absent or closed
        sys.stderr.write(text)
        sys.stderr.flush()
