"""What a user names as an input: a local file, perhaps a layer in it, or an object in memory."""

import glob
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path

from sylvest.errors import InputError, suggest
from sylvest.io.remote.address import is_address, redacted

RASTER_SUFFIXES = frozenset(
    {".tif", ".tiff", ".vrt", ".img", ".asc", ".jp2", ".nc", ".bil", ".bsq", ".bip", ".flt", ".sdat", ".rst"}
)
VECTOR_SUFFIXES = frozenset(
    {".gpkg", ".shp", ".geojson", ".json", ".fgb", ".parquet", ".geoparquet", ".kml", ".kmz", ".zip", ".gdb"}
)
WORKBOOK_SUFFIXES = frozenset({".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"})
TEXT_SUFFIXES = frozenset({".csv", ".tsv", ".txt"})

# Joining an address to a folder leaves one slash of its two.
_REMOTE = re.compile(
    r"(^|[\\/])((https?|ftp|s3|gs|az)(\+\w+)?:[\\/]|vsi(curl|s3|gs|az|adls|oss|swift))", re.I
)
_WINDOWS_PATH = 248
"""The characters in a folder's path from which Windows refuses it, unless it starts with `_VERBATIM`."""
_VERBATIM = "\\\\?\\"


def is_path(source: object) -> bool:
    return isinstance(source, str | os.PathLike)


def split_layer(source: object) -> tuple[Path, str | None]:
    """The file and the layer of a source written as QGIS does.

    >>> split_layer("survey.gpkg|layername=plots")[1]
    'plots'
    """
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Expected the path of a file, but got a {type(source).__name__}.")
    file, *options = redacted(os.fspath(source)).split("|")
    layer = None
    for option in options:
        key, _, value = option.partition("=")
        # QGIS writes this after a Shapefile. It picks nothing: a file of several layers still needs a name.
        if option.strip().casefold() == "layerid=0":
            continue
        if key.strip().casefold() != "layername":
            raise InputError(
                f"{file}: only '|layername=' may follow a file's name, not '|{option}'. "
                "Export the features you want to a layer of their own."
            )
        layer = value
    return Path(os.path.expanduser(file)), layer  # noqa: PTH111, as Path.expanduser raises on '~$plots.xlsx'


def source_name(source: object, otherwise: str = "the data") -> str:
    """What messages call a source: its file's name, or the name of the file it was read from."""
    if isinstance(source, str | os.PathLike):
        file, bar, layer = redacted(os.fspath(source)).partition("|")
        return (Path(file).name or file) + bar + layer
    return str(getattr(source, "attrs", {}).get("source", otherwise))


def is_raster(source: object) -> bool:
    """Whether a source is a raster file or an xarray grid, as against a layer or a table."""
    if is_path(source):
        return split_layer(source)[0].suffix.lower() in RASTER_SUFFIXES
    return hasattr(source, "dims")


def matching_files(source: object) -> list[Path] | None:
    """The files, in order, of a local pattern with *, ** or ?. None for any other source."""
    if not is_path(source) or is_address(source):
        return None
    path, _ = split_layer(source)
    if not re.search("[*?]", os.fspath(path).removeprefix(_VERBATIM)) or os.path.exists(path):  # noqa: PTH110
        return None
    refuse_remote(source)
    names = glob.glob(os.fspath(path).replace("[", "[[]"), recursive=True)  # noqa: PTH207
    files = [each for each in sorted(map(Path, names)) if each.is_file() and not each.name.startswith("~$")]
    if not files:
        raise InputError(f"{path}: no file matches. Check the folder and the pattern.")
    return files


def local_file(source: object) -> Path:
    """The absolute path of a source's file, which exists on this computer.

    GDAL takes many other strings for addresses and connections, so only such paths are handed to it.
    """
    path, _ = split_layer(source)
    refuse_remote(source)
    path = long_path(path)
    try:
        found = path.is_file() or (path.is_dir() and path.suffix.lower() == ".gdb")
        if not found:
            raise InputError(f"{path}: {_why_absent(path)}")
        # Only trying tells: on Windows, os.access knows nothing of permissions or of other programs' locks.
        if path.is_file():
            first_bytes(path, 1)
    except PermissionError:
        raise InputError(
            f"{path}: you have no permission to read it, or another program has locked it. "
            "Change that, or use a copy."
        ) from None
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{str(path)[:200]}: cannot be opened ({error}). Check the path.") from None
    return path.absolute()


def refuse_remote(source: object) -> None:
    if _REMOTE.search(str(source).partition("|")[0]):
        raise InputError(
            f"{redacted(str(source)).partition('?')[0]}: inputs must be local files, but for points and "
            "GeoTIFFs at a plain https or s3 address. Download it, and give the copy's path."
        )


def long_path(path: Path, room: int = 0) -> Path:
    """The path, in a form that Windows takes even if it is long, or will be with `room` more characters."""
    if sys.platform != "win32":
        return path
    whole = os.path.abspath(path)  # noqa: PTH100, as that form may hold no '..'
    if len(whole) + room < _WINDOWS_PATH or whole.startswith(_VERBATIM):
        return path
    return Path(_VERBATIM + (f"UNC{whole[1:]}" if whole.startswith("\\\\") else whole))


def real_path(path: Path) -> Path:
    """With links followed, or only made absolute where the drive cannot tell a file's final name."""
    try:
        return path.resolve()
    except OSError:
        return Path(os.path.abspath(path))  # noqa: PTH100


def choose_layer(wanted: str, known: Sequence[str], source: str, *, kind: str = "layer") -> str:
    """The file's own spelling of a layer, sheet or band."""
    found = [each for each in known if each.strip().casefold() == wanted.strip().casefold()]
    if wanted not in known and len(found) != 1:
        raise InputError(f"{source}: has no {kind} {wanted!r}. {suggest(wanted, known)}")
    return wanted if wanted in known else found[0]


def first_bytes(path: Path, count: int = 4096) -> bytes:
    with path.open("rb") as file:
        return file.read(count)


def _why_absent(path: Path) -> str:
    if path.exists():
        return "is a folder or a device, not a file. Name a file."
    if not path.parent.is_dir():
        return f"no such file: there is no folder {path.parent}. Check the path."
    hint = suggest(path.name, (each.name for each in path.parent.iterdir()))
    return f"no such file. {hint if hint.startswith('Did') else 'Check the path.'}"
