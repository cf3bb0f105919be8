"""How much of this computer there is to work on."""

import os


def usable_cores() -> int:
    """The cores that this process may run on, which in a batch job are fewer than the computer has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
