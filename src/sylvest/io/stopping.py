"""Signals to stop, turned into the KeyboardInterrupt on which all work removes its scratch."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_heard: list[int] = []


@contextmanager
def tidy_termination() -> Iterator[None]:
    """For a whole process: SIGTERM and SIGHUP unwind as Ctrl-C does, and end it with the shell's status for them.

    A signal that is ignored, as under nohup, stays so.
    """

    def hear(number: int, _: object) -> None:
        _heard.append(number)
        # `timeout` sends its signal twice, and the second must not cut the tidying short.
        if len(_heard) == 1 or sys.exception() is None:
            raise KeyboardInterrupt

    known = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    numbers = [number for number in known if signal.getsignal(number) is signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, hear)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_IGN if _heard else signal.SIG_DFL)
        if _heard:
            with suppress(OSError):  # after a hang-up there is no terminal
                print(f"Stopped by {signal.Signals(_heard[0]).name}.", file=sys.stderr)
            sys.exit(128 + _heard[0])


@contextmanager
def heeding_interrupts() -> Iterator[None]:
    """Compiled libraries can swallow a KeyboardInterrupt. Work that was cancelled must still replace nothing."""
    previous, heard = signal.getsignal(signal.SIGINT), []
    is_ours = previous is signal.default_int_handler and threading.current_thread() is threading.main_thread()

    def hear(*_: object) -> None:
        heard.append(True)
        raise KeyboardInterrupt

    if is_ours:
        signal.signal(signal.SIGINT, hear)
    try:
        yield
    finally:
        if is_ours:
            signal.signal(signal.SIGINT, previous)
    if heard or _heard:
        raise KeyboardInterrupt
