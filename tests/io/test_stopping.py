import signal
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

PROGRAM = """
import contextlib, pathlib, signal, sys
from sylvest.cli import main
from sylvest.io.outputs import whole_folder

def work():
    with whole_folder(sys.argv[1]) as staging:
        (staging / "a.csv").write_text("new")
        {inside}
    return 0

signal.signal(signal.SIGTERM, signal.SIG_DFL)
signal.signal(signal.SIGHUP, signal.{hang_up})
main.main = work
main.run_process()
"""
TERM, HUP = "signal.raise_signal(signal.SIGTERM)", "signal.raise_signal(signal.SIGHUP)"
SWALLOWED = f"with contextlib.suppress(KeyboardInterrupt): {TERM}"
TWICE = f"try: {TERM}\n        finally: {TERM}; print('tidied')"


@pytest.mark.parametrize(
    ("inside", "hang_up", "status"),
    [(TWICE, "SIG_DFL", 143), (SWALLOWED, "SIG_DFL", 143), (HUP, "SIG_DFL", 129), (HUP, "SIG_IGN", 0)],
    ids=["twice", "swallowed", "hang-up", "nohup"],
)
def test_a_terminated_command_leaves_earlier_results_and_no_scratch(tmp_path, inside, hang_up, status):
    (tmp_path / "a.csv").write_text("old")
    program = PROGRAM.format(inside=inside, hang_up=hang_up)
    done = subprocess.run([sys.executable, "-c", program, tmp_path], capture_output=True, text=True)
    assert done.returncode == status
    assert {each.name: each.read_text() for each in tmp_path.iterdir()} == {
        "a.csv": "old" if status else "new"
    }
    assert ("tidied" in done.stdout) == (inside == TWICE)
    assert done.stderr == (f"Stopped by {signal.Signals(status - 128).name}.\n" if status else "")
