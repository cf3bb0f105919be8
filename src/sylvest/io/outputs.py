"""Outputs that appear whole or not at all, and never in place of an input.

Files are written in a hidden folder beside their destination, and renamed into place when all are complete.
What they replace waits in that folder until the last is in, so that any failure can be undone: at once, or
by the next run if the process was killed.
"""

import errno
import hashlib
import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from sylvest.errors import InputError
from sylvest.io.sources import is_path, long_path, real_path, split_layer
from sylvest.io.stopping import heeding_interrupts

# GDAL and SQLite would apply these, left from an earlier file, to the new one of the same name.
_COMPANIONS = (".aux.xml", ".ovr", ".msk", "-wal", "-shm", "-journal")
_RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_NEARLY_FULL = 16 * 1024
ROOM_FOR_NAMES = 170
"""The most characters that our hidden folders and a `safe_name` add to a folder's path."""


@contextmanager
def whole_file(path: str | os.PathLike[str], *, inputs: Iterable[object] = ()) -> Iterator[Path]:
    """A temporary path of the same name, which becomes `path` if the block ends without an error."""
    inputs = list(inputs)
    refuse_overwriting([path], inputs)
    target = real_path(Path(path))
    with _transaction(target.parent, _digest(target.name.casefold()), inputs, str(path)) as staging:
        yield staging / target.name


@contextmanager
def whole_folder(path: str | os.PathLike[str], *, inputs: Iterable[object] = ()) -> Iterator[Path]:
    """An empty folder, whose files all move into `path` if the block ends without an error.

    Other files in `path` stay. While the block runs, a second one for the same folder is refused.
    """
    with _transaction(real_path(Path(path)), "run", list(inputs), str(path)) as staging:
        yield staging


def refuse_overwriting(outputs: Iterable[str | os.PathLike[str]], inputs: Iterable[object]) -> None:
    """Stop if an output would replace an input, by whatever name or link, or something that is no file."""
    existing = [output for output in map(long_path, map(Path, outputs)) if output.exists()]
    if not existing:
        return
    files = (long_path(split_layer(source)[0]) for source in inputs if is_path(source))
    states = [file.stat() for file in files if file.exists()]
    for output in existing:
        if not output.is_file():
            raise InputError(
                f"{output}: is a folder or a device, so no file can be written there. Choose another."
            )
        own = output.stat()
        if any(os.path.samestat(own, state) for state in states):
            raise InputError(
                f"{output}: is an input, and an output would overwrite it. Write somewhere else."
            )


def is_writable(folder: Path) -> bool:
    """Only trying tells: on Windows, os.access calls every folder writable, and tempfile believes it."""
    probe = long_path(folder / f".sylvest-{secrets.token_hex(4)}")
    try:
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError:
        return False
    return True


def safe_name(text: str) -> str:
    """A file name that any system takes. A name that had to change gets a suffix that keeps it apart.

    >>> safe_name("basal area"), safe_name("../m3/ha")
    ('basal area', 'm3_ha-5bbc9a')
    """
    name = re.sub(r"""[\x00-\x1f\x7f<>:"/\\|?*]""", "_", text)
    name = name.encode(errors="replace")[:120].decode(errors="ignore").lstrip("._-~ ").rstrip(". ")
    if _RESERVED.match(name):
        name = f"_{name}"
    return name if name and name == text else f"{name or 'unnamed'}-{_digest(text)}"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:6]


@contextmanager
def _transaction(folder: Path, key: str, inputs: list[object], name: str) -> Iterator[Path]:
    folder = long_path(folder, ROOM_FOR_NAMES)
    created = [each for each in (folder, *folder.parents) if not os.path.lexists(each)]
    try:
        with _workspace(folder, f".sylvest-{key}-", name) as work:
            try:
                with heeding_interrupts():
                    yield work / "new"
            except Exception as error:
                # Libraries report a full disk in many ways, and GDAL at times not at all.
                if not isinstance(error, InputError):
                    _refuse_full_disk(folder)
                raise
            _refuse_full_disk(folder)
            _publish(work, folder, inputs)
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        raise OSError(
            f"{name}: cannot be written ({error.strerror}). Earlier results are untouched. "
            "Free some space on the disk, and try again."
        ) from None
    finally:
        for each in created:
            with suppress(OSError):
                each.rmdir()


@contextmanager
def _workspace(folder: Path, prefix: str, name: str) -> Iterator[Path]:
    """A locked hidden folder. Those that killed processes left behind are undone and removed."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Not mkdtemp: on Windows, files would carry its private permissions to their destination.
        work = folder / f"{prefix}{secrets.token_hex(4)}"
        work.mkdir()
    except OSError as error:
        if error.errno in _NO_ROOM:
            raise
        cause = "a file has the folder's name" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"{name}: cannot be written ({cause}). Choose another place.") from None
    try:
        with (work / "lock").open("wb") as lock:
            _try_lock(lock)
            for other in folder.glob(f"{prefix}*"):
                if other != work:
                    _clear_abandoned(other, folder, name)
            (work / "new").mkdir()
            yield work
    finally:
        _discard(work, folder)


def _clear_abandoned(work: Path, folder: Path, name: str) -> None:
    with suppress(FileNotFoundError), (work / "lock").open("ab") as lock:
        if not _try_lock(lock):
            raise InputError(f"{name}: another run is writing there. Wait for it, or write somewhere else.")
    _discard(work, folder)


def _try_lock(file: IO[bytes]) -> bool:
    """False if a living process holds the lock. Where a disk has no locks, we go on without."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True


def _refuse_full_disk(folder: Path) -> None:
    usage = shutil.disk_usage(folder)
    if usage.total and usage.free < _NEARLY_FULL:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def _files_in(folder: Path) -> list[Path]:
    return sorted(each.relative_to(folder) for each in folder.rglob("*") if not each.is_dir())


def _publish(work: Path, folder: Path, inputs: list[object]) -> None:
    names = _files_in(work / "new")
    refuse_overwriting([folder / name for name in names], inputs)
    for name in names:
        with (work / "new" / name).open("rb+") as file:
            os.fsync(file.fileno())
    companions = [name.with_name(name.name + ending) for name in names for ending in _COMPANIONS]
    replaced = [name for name in dict.fromkeys(names + companions) if os.path.lexists(folder / name)]
    # All old files leave before a new one comes, so that even a power cut cannot mix two runs.
    (work / "old").mkdir()
    for name in replaced:
        _move(folder / name, work / "old" / name)
    (work / "names").write_text("\0".join(map(str, names)), encoding="utf-8")
    (work / "names").rename(work / "arriving")
    for name in names:
        _move(work / "new" / name, folder / name)
    (work / "old").rename(work / "replaced")


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        source.replace(target)
    except PermissionError as error:
        raise InputError(
            f"{target.name}: cannot be replaced ({error.strerror}). Close it in other programs and try again."
        ) from None


def _discard(work: Path, folder: Path) -> None:
    """Undo a publication that did not finish, and remove the workspace."""
    if (work / "old").exists():
        if (work / "arriving").exists():
            listed = set((work / "arriving").read_text(encoding="utf-8").split("\0"))
            for name in listed - {str(each) for each in _files_in(work / "new")} - {""}:
                if real_path(folder / name).is_relative_to(folder):
                    (folder / name).unlink(missing_ok=True)
            (work / "arriving").unlink()
        for each in _files_in(work / "old"):
            _move(work / "old" / each, folder / each)
    shutil.rmtree(work, ignore_errors=True)
