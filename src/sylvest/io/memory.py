"""A hint to the allocator, for loops that make and drop large arrays."""

import numpy as np


def reuse_freed_memory() -> None:
    """Once glibc has freed a block this large, it stops handing smaller ones back to the system.

    Getting their pages again can take a quarter of such a loop's time.
    """
    np.empty(31 * 2**20, np.uint8)
