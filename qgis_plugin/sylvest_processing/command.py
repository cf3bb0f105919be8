"""Runs the sylvest command with no shell, passes on what it says, and stops it when asked."""

import os
import re
import shutil
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from queue import Empty, Queue
from typing import IO

from processing.core.ProcessingConfig import ProcessingConfig
from qgis.core import QgsProcessingException, QgsProcessingFeedback

SETTING = "SYLVEST_COMMAND"

# QGIS points these at its own Python, GDAL and PROJ. sylvest has others.
_OF_QGIS = ("PYTHONHOME", "PYTHONPATH", "GDAL_DATA", "GDAL_DRIVER_PATH", "PROJ_DATA", "PROJ_LIB")
_PROGRESS = re.compile(r"(?:Read|(?!Warning|Error)[\w ]+:) ([\d,]+) of ([\d,]+)(?: points)?")
_GRACE = 10  # seconds for the command to clear up after itself
_WINDOWS = sys.platform == "win32"


def run_command(arguments: list[str], feedback: QgsProcessingFeedback) -> None:
    """A cancelled or failed command raises, so that a model does not go on without its output."""
    process = _start([_find_command(), *arguments], feedback)
    said: list[str] = []
    try:
        for line in _lines(process, feedback):
            if found := _PROGRESS.fullmatch(line):
                done, total = (int(each.replace(",", "")) for each in found.groups())
                feedback.setProgress(100 * done / max(total, 1))
                feedback.setProgressText(line)
            else:
                said.append(line)
                (feedback.pushWarning if line.startswith("Warning:") else feedback.pushConsoleInfo)(line)
    finally:
        _stop(process)
    if process.returncode:
        raise QgsProcessingException(
            "Cancelled." if feedback.isCanceled() else _reason(said, process.returncode)
        )
    feedback.setProgress(100)


def _find_command() -> str:
    wanted = (ProcessingConfig.getSetting(SETTING) or "").strip().strip('"') or "sylvest"
    found = shutil.which(wanted)
    # Windows would hand a batch file's arguments to its shell.
    if found is None or Path(found).suffix.lower() in (".bat", ".cmd"):
        raise QgsProcessingException(
            f"The program {wanted} was not found. Install sylvest with pip, and choose its command (sylvest.exe "
            "on Windows) under Settings > Options > Processing > Providers > sylvest."
        )
    return found


def _start(command: list[str], feedback: QgsProcessingFeedback) -> subprocess.Popen[str]:
    feedback.pushCommandInfo(subprocess.list2cmdline(command))
    environment = {name: value for name, value in os.environ.items() if name not in _OF_QGIS}
    try:
        return subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
            env=environment | {"SYLVEST_PROGRESS": "1", "PYTHONIOENCODING": "utf-8", "PYTHONUNBUFFERED": "1"},
            creationflags=subprocess.CREATE_NO_WINDOW if _WINDOWS else 0,
        )
    except OSError as error:
        raise QgsProcessingException(f"{command[0]} could not be started: {error}") from None


def _lines(process: subprocess.Popen[str], feedback: QgsProcessingFeedback) -> Iterator[str]:
    """Until the command ends or the user cancels. A thread reads, so that a silent command can be stopped."""
    lines: Queue[str] = Queue()
    reader = threading.Thread(target=_forward, args=(process.stdout, lines), daemon=True)
    reader.start()
    while not feedback.isCanceled():
        has_ended = not reader.is_alive() and process.poll() is not None
        try:
            yield lines.get(timeout=0.1)
        except Empty:
            if has_ended:
                return


def _forward(stream: IO[str], lines: Queue[str]) -> None:
    with stream:
        for line in stream:
            lines.put(line.rstrip())


def _stop(process: subprocess.Popen[str]) -> None:
    """As Ctrl-C does, where there is such a signal. Either way, earlier results stay as they were."""
    process.send_signal(signal.SIGTERM if _WINDOWS else signal.SIGINT)
    try:
        process.wait(_GRACE)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


def _reason(said: list[str], status: int) -> str:
    starts = [at for at, line in enumerate(said) if line.startswith("Error: ")]
    if starts:
        return "\n".join(said[starts[-1] :]).removeprefix("Error: ")
    return "\n".join([f"sylvest stopped with status {status}.", *said[-3:]])
