"""Functions that numba compiles, and keeps on disk where it can."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba


def compiled(*, cache: bool = True, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """The decorator of every kernel. It releases the GIL, and `options` are numba's.

    Where neither the package nor the home folder can be written to, each process compiles for itself. A shared
    temporary folder is no way out, since numba runs whatever it finds in its cache.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=cache, nogil=True, **options)(function)
        except RuntimeError:  # numba found no folder
            return numba.njit(nogil=True, **options)(function)

    return decorate
