"""Decompression in a child process, since lazrs holds the GIL and so stops every other thread.

The child imports only lazrs, and starts in a few hundredths of a second. Bytes pass through shared memory.
"""

from __future__ import annotations

import json
import mmap
import os
import secrets
import subprocess
import sys
import tempfile
import threading
import weakref
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import lazrs
import numpy as np

from sylvest.io.cores import is_plain_python

_ROOM = 96 * 2**20  # only the pages that are used take memory
_CHILD = """
import json, mmap, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
packages, memory, room = sys.argv[1:]
sys.path.append(packages)
import lazrs
room = int(room)
shared = memoryview(mmap.mmap(-1, room, memory) if sys.platform == "win32" else mmap.mmap(int(memory), room))
for line in sys.stdin:
    end, laszip, table, fields = json.loads(line)
    data = shared[end : end + sum(size for _, size in table)]
    table, selection = list(map(tuple, table)), lazrs.DecompressionSelection(fields)
    lazrs.decompress_points_with_chunk_table(data, bytes.fromhex(laszip), shared[:end], table, selection)
    print("done", flush=True)
"""
_local = threading.local()


class Decoder:
    """A thread's child, started at first need. Once it fails, the thread does the work and meets the error."""

    def __init__(self) -> None:
        self._held = ExitStack()
        self._child: subprocess.Popen[str] | None = None
        self._lent: weakref.ref[np.ndarray] | None = None
        self._has_failed = not is_plain_python()

    @staticmethod
    def of_thread() -> Decoder | None:
        return getattr(_local, "decoder", None)

    def serve_thread(self) -> None:
        _local.decoder = self

    def close(self) -> None:
        self._has_failed = True
        with suppress(OSError):
            self._held.close()

    def memory(self, size: int) -> np.ndarray | None:
        """Shared bytes, unless too many are asked for or the last are still in use."""
        if self._has_failed or size > _ROOM or (self._lent and self._lent() is not None):
            return None
        try:
            self._child = self._child or self._start()
        except OSError:
            self.close()
            return None
        memory = np.frombuffer(self._shared, np.uint8, size)
        self._lent = weakref.ref(memory)
        return memory

    def decompress(self, end: int, laszip: bytes, table: list[tuple[int, int]], fields: int) -> bool:
        """Fill the memory before `end` from the chunks after it. Says whether that worked."""
        assert self._child and self._child.stdin and self._child.stdout
        with suppress(OSError):
            print(json.dumps([end, laszip.hex(), table, fields]), file=self._child.stdin, flush=True)
            if self._child.stdout.readline() == "done\n":
                return True
        self.close()
        return False

    def _start(self) -> subprocess.Popen[str]:
        options: dict[str, Any]
        if sys.platform == "win32":
            name, options = f"sylvest-{secrets.token_hex(8)}", {"creationflags": subprocess.CREATE_NO_WINDOW}
            self._shared = mmap.mmap(-1, _ROOM, name)
        else:
            file = self._held.enter_context(
                os.fdopen(os.memfd_create("sylvest"), "r+b")
                if hasattr(os, "memfd_create")
                else tempfile.TemporaryFile()  # noqa: SIM115
            )
            file.truncate(_ROOM)
            name, options = str(file.fileno()), {"pass_fds": [file.fileno()]}
            self._shared = mmap.mmap(file.fileno(), _ROOM)
        packages = str(Path(lazrs.__file__).parents[1])
        return self._held.enter_context(
            subprocess.Popen(
                [sys.executable, "-I", "-S", "-c", _CHILD, packages, name, str(_ROOM)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                text=True,
                env=os.environ | {"RAYON_NUM_THREADS": "1"},
                **options,
            )
        )
