"""From what a user names (files, folders, patterns, addresses and catalogues) to point files."""

import glob
import os
from collections.abc import Iterable
from pathlib import Path

from sylvest.errors import InputError
from sylvest.io.las.ept import is_ept
from sylvest.io.las.stac import Listing, read_items
from sylvest.io.remote.address import Address, Location, address_of, identity_of, is_address, redacted
from sylvest.io.remote.stream import open_remote
from sylvest.io.sources import is_path, local_file, real_path, refuse_remote
from sylvest.progress import progress

Files = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_SUFFIXES = (".las", ".laz")
_CATALOGUES = (".vpc", ".json", ".geojson")


@progress("Listing point files")
def find_point_files(files: Files) -> dict[Location, Listing | None]:
    """Each file once, in an order that does not depend on how they were named.

    With each goes what a catalogue says of it.
    """
    found: dict[str, tuple[Location, Listing | None]] = {}
    for source in [files] if is_path(files) else files:  # type: ignore[union-attr]
        for location in _locations(source):
            for entry in read_items(location) if _is_catalogue(location) else [location]:
                if isinstance(entry, Listing):
                    found.setdefault(identity_of(entry.path), (entry.path, entry))
                else:
                    found.setdefault(identity_of(entry), (entry, None))
    if not found:
        raise InputError("No point files were named. Give LAS or LAZ files, a folder or a pattern.")
    return dict(sorted(found.values(), key=lambda pair: pair[0]))


def _locations(source: object) -> list[Location]:
    if is_address(source):
        if "*" in (address := address_of(source)).parts.path:
            raise InputError(
                f"{address}: a server's files cannot be matched. Name each, or a catalogue of them."
            )
        return [address]
    refuse_remote(source)
    path = Path(source).expanduser()  # type: ignore[arg-type]
    if path.is_dir():
        matches = _whole_clouds([each for each in path.rglob("*") if each.suffix.lower() in _SUFFIXES])
    elif not path.exists() and any(sign in str(path) for sign in "*?["):
        matches = _matches(path)
    else:
        return [real_path(local_file(path))]
    # macOS leaves a "._name" beside each file that it copies.
    matches = [each for each in matches if not each.is_dir() and not each.name.startswith("._")]
    if not matches:
        raise InputError(
            f"{redacted(str(source))}: no LAS or LAZ file is there. Check the path; ** also looks in subfolders."
        )
    return [real_path(each) for each in matches]


def _whole_clouds(paths: list[Path]) -> list[Path]:
    """With an EPT in place of its nodes."""
    folders = {path.parent for path in paths if path.parent.name == "ept-data"}
    clouds = {folder: ept for folder in folders if (ept := folder.with_name("ept.json")).is_file()}
    return list({clouds.get(path.parent, path) for path in paths})


def _matches(pattern: Path) -> list[Path]:
    """Folders that exist are taken literally, so that one named "survey [2024]" is no pattern."""
    root = next(parent for parent in pattern.parents if parent.is_dir() or parent == parent.parent)
    names = glob.glob(str(pattern.relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207
    paths = [root / name for name in names]
    return [path for path in paths if path.suffix.lower() in (*_SUFFIXES, pattern.suffix.lower() or None)]


def _is_catalogue(location: Location) -> bool:
    suffix = location.suffix.lower()
    if isinstance(location, Address) and suffix not in (*_SUFFIXES, *_CATALOGUES):
        with open_remote(location) as file:  # a search or a download service, whose name tells nothing
            return file.read(4) != b"LASF"
    return suffix in _CATALOGUES and not is_ept(location)
