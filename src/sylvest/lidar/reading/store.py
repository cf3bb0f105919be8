"""Arrays in files that are whole or absent, named by a hash of all that went into them."""

import hashlib
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from sylvest import __version__
from sylvest.errors import InputError

FORMAT = 3
"""Part of every name, with the program's version, so that no release reads what another wrote."""


def digest(*parts: object) -> str:
    """Parts are bytes, or values whose repr says all about them."""
    hashed = hashlib.sha256()
    for part in (FORMAT, __version__, *parts):
        data = part if isinstance(part, bytes) else repr(part).encode()
        hashed.update(b"%d:%b" % (len(data), data))
    return hashed.hexdigest()[:32]


@contextmanager
def appearing(path: Path) -> Iterator[IO[bytes]]:
    partial = path.with_name(f"{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("wb") as file:
            yield file
        # Two workers may make the same file, and Windows cannot replace one that is being read.
        if not path.exists():
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def save_arrays(path: Path, *arrays: np.ndarray) -> None:
    with appearing(path) as file:
        for array in arrays:
            np.lib.format.write_array(file, array, allow_pickle=False)


def load_arrays(path: Path, count: int) -> list[np.ndarray]:
    """The first `count` arrays of the file."""
    try:
        with path.open("rb") as file:
            return [np.lib.format.read_array(file) for _ in range(count)]
    except (ValueError, EOFError):
        raise spoilt(path) from None


def spoilt(path: Path) -> InputError:
    """Remove a file that a power cut or a failing disk has spoilt, and give the error to raise."""
    path.unlink(missing_ok=True)
    return InputError(f"{path}: this file of the cache was damaged, and has been removed. Run again.")
