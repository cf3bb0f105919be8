"""Long steps show a sign of life, and short ones none."""

import io
import re
import sys
import threading

import pytest

from sylvest import progress as module
from sylvest.errors import note
from sylvest.progress import progress, tracked


class Stream(io.StringIO):
    def __init__(self, is_terminal=False):
        super().__init__()
        self.isatty, self.changed = lambda: is_terminal, threading.Condition()

    def flush(self):
        with self.changed:
            self.changed.notify_all()

    def shows(self, pattern):
        with self.changed:
            return self.changed.wait_for(lambda: re.search(pattern, self.getvalue()), 30)


class Notebook(Stream):
    __module__ = "ipykernel.iostream"


@pytest.fixture
def hurried(monkeypatch):
    for name in ("_TICK", "_SHORT", "_SPARSE"):
        monkeypatch.setattr(module, name, 0.01)


@pytest.mark.parametrize("stream", [Stream(), Stream(True), Notebook()])
def test_a_short_step_says_nothing(monkeypatch, stream):
    monkeypatch.setattr(sys, "stderr", stream)
    assert list(tracked(range(1000), "Counting")) == list(range(1000))
    assert not stream.getvalue()


@pytest.mark.parametrize("stream", [Stream(True), Notebook()])
def test_a_screen_gets_one_line_that_is_cleared(hurried, monkeypatch, stream):
    monkeypatch.setattr(sys, "stderr", stream)
    with progress("Running"), progress("Counting", 4000) as report, progress("Inner", 2):
        report(1000)
        assert stream.shows(r"\rCounting \[#{5}\.{15}\] 25% of 4,000")
        with module._lock:
            note("A message")
            assert stream.getvalue().endswith(" \r")
    assert stream.getvalue().endswith(" \r") and not re.search("\n|Inner", stream.getvalue())


def test_a_log_gets_lines_even_from_a_step_that_counts_nothing(hurried, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := Stream())
    assert progress("Overlaying")(stream.shows)(r"Overlaying: 00:\d\d so far\n")
    with progress("Trying") as report:
        report(3, 1200)
        assert stream.shows("Trying: 3 of 1,200\n")
    assert "\r" not in stream.getvalue()


def test_a_program_gets_counts_without_waiting(hurried, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := Stream(True))
    monkeypatch.setattr(module, "_SPARSE", 1000)
    monkeypatch.setenv("SYLVEST_PROGRESS", "1")
    with progress("Counting", 2):
        assert stream.shows("Counting: 0 of 2\n")


def test_a_step_that_fails_is_over():
    with pytest.raises(ZeroDivisionError):
        for each in tracked([1, 0], "Dividing"):
            _ = 1 / each
    assert not module._steps


def test_so_is_one_in_a_generator_that_a_traceback_keeps():
    held = tracked([1, 0], "Dividing")
    with pytest.raises(ZeroDivisionError), progress("Working"):
        _ = [1 / each for each in held]
    assert not module._steps
