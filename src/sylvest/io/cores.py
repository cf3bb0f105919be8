"""How much of this computer there is to work on."""

import os
import sys
from pathlib import Path


def usable_cores() -> int:
    """The cores that this process may run on, which in a batch job are fewer than the computer has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_plain_python() -> bool:
    """Whether `sys.executable` starts Python. Inside a program such as QGIS it may start that program."""
    return Path(sys.executable or "").name.lower().startswith("python")
