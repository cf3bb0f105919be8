"""Opens vector files: picks the layer, unpacks archives, and lets GDAL see only what it should."""

import json
import mmap
import re
import shutil
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError
from pyogrio.util import vsi_path
from pyproj.exceptions import CRSError
from shapely.errors import ShapelyError

from sylvest.errors import InputError, listed
from sylvest.io import limits
from sylvest.io.metric_settings import TAG
from sylvest.io.sheets.cells import typed
from sylvest.io.sources import choose_layer, first_bytes, local_file, source_name, split_layer
from sylvest.progress import progress

_JSON = rb"(\xef\xbb\xbf)?\s*\{"
# GDAL picks a driver by content, and some follow addresses. So the content must be what the name says.
_SIGNATURES = {
    ".gpkg": rb"SQLite format 3",
    ".shp": rb"\x00\x00\x27\x0a",
    ".dbf": rb"[\x02-\x05\x30\x31\x83\x8b\xf5].[\x00-\x0c]",
    ".fgb": rb"fgb",
    ".geojson": _JSON,
    ".json": _JSON,
    ".kml": rb"(\xef\xbb\xbf)?\s*(<\?xml[^>]*>\s*)?(<!--.*?-->\s*)*<(\w+:)?kml\b",
}
_SERVICES = re.compile(rb"<OGRVRT|<OGRWFS|WFS_Capabilities|gdal_streamed_alg", re.IGNORECASE)
_LINKED_CRS = re.compile(rb'"crs"\s*:\s*\{[^{}]*(\{[^{}]*)?"(href|url)"', re.IGNORECASE)
_PARQUET = (".parquet", ".geoparquet")
_FAILURES = (DataSourceError, DataLayerError, CRSError, ShapelyError, UnicodeError, pa.ArrowException)
# What programs call a key that they number themselves.
_ROW_KEY = re.compile(r"(fid|ogc_fid|objectid|oid)(_\d*)*", re.IGNORECASE)
_KML_STYLING = [
    "timestamp",
    "begin",
    "end",
    "altitudeMode",
    "tessellate",
    "extrude",
    "visibility",
    "drawOrder",
    "icon",
]


def list_layers(source: object) -> dict[str, str | None]:
    """The name and the geometry type of each layer in a file."""
    path, name = local_file(source), source_name(source)
    with _explained(name), _unpacked(path, name) as files:
        return {layer: kind for layer, (_, kind) in _layers(files, name).items()}


@progress("Reading a layer")
def read_features(source: object, *, geometry: bool = True, columns: Iterable[str] = ()) -> pd.DataFrame:
    """A layer as its file has it: a GeoDataFrame if it has geometry and that is wanted.

    A primary key is a column, named in `attrs["key"]`. But a mere `fid` is one only if it is among `columns`.
    """
    path, name, (_, wanted) = local_file(source), source_name(source), split_layer(source)
    with _explained(name), _unpacked(path, name) as files:
        layers = _layers(files, name)
        layer = _only_layer(layers, name) if wanted is None else choose_layer(wanted, list(layers), name)
        file, kind = layers[layer]
        if file.suffix.lower() in _PARQUET:
            features = gpd.read_parquet(file) if kind else pd.read_parquet(file)
            features = features.reset_index(drop=features.index.name is None)
        else:
            features = _read_with_gdal(file, layer, columns)
    if isinstance(features, gpd.GeoDataFrame) and not geometry:
        table = pd.DataFrame(features.drop(columns=features.geometry.name))
        table.attrs = features.attrs
        return table
    return features


def own_columns(table: pd.DataFrame) -> pd.Index:
    """The columns among which to guess: no geometry, and a primary key only if it is alone."""
    columns = table.columns.drop("geometry", errors="ignore")
    return columns.drop(table.attrs.get("key"), errors="ignore") if len(columns) > 1 else columns


def is_misparsed(path: Path) -> bool:
    """Whether pyogrio would open another path: it takes `!` and the like for parts of an address."""
    return vsi_path(str(path)) != str(path)


def _read_with_gdal(file: Path, layer: str, columns: Iterable[str]) -> pd.DataFrame:
    read = partial(pyogrio.read_dataframe, file, layer=layer, force_2d=True, on_invalid="fix")
    if file.suffix.lower() == ".shp" and ".cpg" not in _sidecars(file):
        # GDAL would assume Latin-1, but text that decodes as UTF-8 is hardly ever anything else.
        with suppress(UnicodeDecodeError):
            return read(encoding="UTF-8")
    about = pyogrio.read_info(file, layer=layer) if file.suffix.lower() in (".gpkg", ".gdb") else {}
    key = about.get("fid_column")
    if key and (not _ROW_KEY.fullmatch(key) or key.casefold() in map(str.casefold, columns)):
        features = read(fid_as_index=True)
        features = features.rename_axis(key).reset_index(drop=key in features)
        features.attrs["key"] = key
    else:
        features = read()
    if TAG in (metadata := about.get("layer_metadata") or {}):
        features.attrs[TAG] = metadata[TAG]
    if file.suffix.lower() == ".kml":
        features = features.drop(columns=_KML_STYLING, errors="ignore").dropna(axis="columns", how="all")
        # KML often stores numbers as text.
        texts = features.select_dtypes(["object", "string"]).fillna("").astype("str")
        for column, values in typed(texts, ["name", "id", "plot*"], file.name, usual_mark=".").items():
            features[column] = values
    return features


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            # Notes on measures, open rings and the like, which we mend.
            warnings.filterwarnings("ignore", module="pyogrio")
            yield
    except (*_FAILURES, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{name}: cannot be read ({str(error).strip('. ')}). Export it again, as a GeoPackage."
        ) from None


@contextmanager
def _unpacked(path: Path, name: str) -> Iterator[list[Path]]:
    """The vector files that a path stands for: itself, or those in an archive."""
    is_archive = path.suffix.lower() in (".zip", ".kmz")
    if not is_archive and not is_misparsed(path):
        yield [path]
        return
    with tempfile.TemporaryDirectory() as folder:
        yield _extracted(path, folder, name) if is_archive else [_copied(path, folder)]


def _copied(path: Path, folder: str) -> Path:
    stem = re.sub(r"[!;?#]", "_", path.stem)
    for each in path.parent.iterdir():
        if each == path or (each.stem == path.stem and path.suffix.lower() == ".shp" and each.is_file()):
            (shutil.copytree if each.is_dir() else shutil.copyfile)(each, Path(folder, stem + each.suffix))
    return Path(folder, stem + path.suffix)


def _extracted(path: Path, folder: str, name: str) -> list[Path]:
    with zipfile.ZipFile(path) as archive:
        limits.ARCHIVE_BYTES.check(sum(member.file_size for member in archive.infolist()), name)
        try:
            archive.extractall(folder)
        except (RuntimeError, NotImplementedError) as error:
            raise InputError(f"{name}: cannot be unpacked ({error}). Unpack it yourself.") from None
        readable = {*_SIGNATURES, *_PARQUET, ".gdb"} - {".dbf", ".json"}
        files = [each for each in sorted(Path(folder).rglob("*")) if each.suffix.lower() in readable]
        return [
            each
            for each in files
            if not each.name.startswith("._") and (each.is_file() or each.suffix == ".gdb")
        ]


def _layers(files: list[Path], name: str) -> dict[str, tuple[Path, str | None]]:
    layers: dict[str, tuple[Path, str | None]] = {}
    for file in files:
        if file.suffix.lower() in _PARQUET:
            about = json.loads((pq.read_schema(file).metadata or {}).get(b"geo", b"null"))
            found = [(file.stem, "Unknown" if about else None)]
        else:
            _refuse_unsafe(file, name)
            found = [
                (str(layer), kind) for layer, kind in pyogrio.list_layers(file) if layer != "layer_styles"
            ]
        for layer, kind in found:
            if layer in layers:
                raise InputError(f"{name}: holds two layers named {layer!r}. Unpack it, and name one file.")
            layers[layer] = file, kind
    return layers


def _only_layer(layers: dict[str, tuple[Path, str | None]], name: str) -> str:
    spatial = [layer for layer, (_, kind) in layers.items() if kind] or list(layers)
    if not spatial:
        raise InputError(f"{name}: holds no vector layer. Name a file that does.")
    if len(spatial) > 1:
        raise InputError(
            f"{name}: holds the layers {listed(spatial, most=12)}. "
            f"Pick one, as in '{name}|layername={spatial[0]}'."
        )
    return spatial[0]


def _sidecars(file: Path) -> set[str]:
    return {each.suffix.lower() for each in file.parent.iterdir() if each.stem == file.stem}


def _refuse_unsafe(file: Path, name: str) -> None:
    suffix = file.suffix.lower()
    if suffix == ".gdb" and file.is_dir():
        return
    if suffix not in _SIGNATURES:
        raise InputError(
            f"{name}: is not a GeoPackage, Shapefile, GeoJSON, FlatGeobuf, GeoParquet, KML or "
            "File Geodatabase. Export it as one of these."
        )
    head = first_bytes(file)
    if not re.match(_SIGNATURES[suffix], head, re.DOTALL) or _SERVICES.search(head):
        raise InputError(
            f"{name}: is damaged, or is not the {suffix} file that its name says. Export it again."
        )
    if suffix == ".shp":
        if absent := sorted({".shx", ".dbf"} - _sidecars(file)):
            raise InputError(
                f"{name}: its {' and '.join(absent)} is missing. Copy all of a Shapefile's files together."
            )
        # GDAL would give the lost features as empty.
        if file.stat().st_size < 2 * int.from_bytes(head[24:28], "big"):
            raise InputError(f"{name}: is cut short. Copy or export it again.")
    if _SIGNATURES[suffix] is _JSON:
        with file.open("rb") as opened, mmap.mmap(opened.fileno(), 0, access=mmap.ACCESS_READ) as content:
            is_linked = bool(_LINKED_CRS.search(content))
        if is_linked:
            raise InputError(
                f"{name}: gives its CRS as a link, and inputs must be local. Export it with an EPSG code."
            )
