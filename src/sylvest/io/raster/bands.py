"""One band of a raster file or an xarray grid, read by window as physical values with NaN for nodata."""

from __future__ import annotations

import warnings
import weakref
import xml.etree.ElementTree as ET
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import rasterio
from rasterio.enums import MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader

from sylvest.errors import InputError, warn
from sylvest.io import limits
from sylvest.io.sources import first_bytes, local_file

if TYPE_CHECKING:
    import xarray as xr

# Formats that hold their own pixels. GDAL has others that describe a web service, whatever the file's name.
_DRIVERS = ["GTiff", "HFA", "AAIGrid", "JP2OpenJPEG", "netCDF", "EHdr", "ENVI", "SAGA", "RST", "PNG"]
_USUAL_NODATA = ((-9999, -32768, -32767, -99999), (-999,), (32767, 65535))
"""In groups of a like size."""
_DOUBTFUL_NODATA = (255, 9999)
_HUGE = 1e30
_DEEPEST_VRT = 8


class FileBand:
    """Any thread may read: each borrows a handle, and handles stay open for the sake of their block cache."""

    def __init__(self, path: Path, index: int, name: str) -> None:
        self.path, self.index, self.name = path, index, name
        self._idle: list[DatasetReader] = []
        weakref.finalize(self, _close_all, self._idle)

    def __reduce__(self) -> tuple[Any, ...]:
        return FileBand, (self.path, self.index, self.name)

    def read(self, rows: slice, cols: slice) -> np.ndarray:
        window, band = ((rows.start, rows.stop), (cols.start, cols.stop)), self.index - 1
        with explained(self.name), self._borrowed() as file:
            raw = file.read(self.index, window=window)
            values = _physical(raw, file.nodatavals[band], file.scales[band], file.offsets[band], self.name)
            if not {MaskFlags.all_valid, MaskFlags.nodata} & set(file.mask_flag_enums[band]):
                values[file.read_masks(self.index, window=window) == 0] = np.nan
        return values

    @contextmanager
    def _borrowed(self) -> Iterator[DatasetReader]:
        try:
            file = self._idle.pop()
        except IndexError:
            file = open_dataset(self.path)
        try:
            yield file
        finally:
            self._idle.append(file)


class ArrayBand:
    """A two-dimensional DataArray, rows first."""

    def __init__(self, array: xr.DataArray, name: str) -> None:
        self.array, self.name = array, name

    def read(self, rows: slice, cols: slice) -> np.ndarray:
        # xarray moves these three out of the attributes when it applies them itself.
        about = self.array.attrs
        nodata = about.get("_FillValue", about.get("missing_value", about.get("nodata")))
        raw = np.array(self.array.variable[rows, cols])
        return _physical(raw, nodata, about.get("scale_factor", 1), about.get("add_offset", 0), self.name)


@contextmanager
def explained(name: str) -> Iterator[None]:
    """Turns GDAL's failures into ours, and keeps it from fetching what a file's sidecars point to."""
    try:
        with rasterio.Env(CPL_VSIL_CURL_ALLOWED_FILENAME="none"):
            yield
    except RasterioError as error:
        cause = str(error.__cause__ or error).strip(". ")
        raise InputError(
            f"{name}: cannot be read as a raster ({cause}). Export it again, as a GeoTIFF."
        ) from None


def open_dataset(path: Path) -> DatasetReader:
    return DatasetReader(str(path), driver=["VRT"] if _is_vrt(path) else _DRIVERS, sharing=False)


def raster_files(path: Path, name: str, depth: int = 0) -> list[Path]:
    """The file and, for a VRT, all that it draws on. Each is shown to be a local raster."""
    if not _is_vrt(path):
        with explained(name), warnings.catch_warnings():
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            with open_dataset(path) as file:
                for (height, width), dtype in zip(file.block_shapes, file.dtypes, strict=True):
                    if "complex" in dtype:
                        raise InputError(
                            f"{name}: holds complex numbers. Convert them to amplitude or power."
                        )
                    limits.RASTER_BLOCK_BYTES.check(height * width * np.dtype(dtype).itemsize, name)
        return [path]
    if depth > _DEEPEST_VRT:
        raise InputError(
            f"{name}: VRTs refer to each other without end. Build one from the rasters themselves."
        )
    nested = [
        raster_files(source, f"{name}: its source {source.name}", depth + 1)
        for source in _vrt_sources(path, name)
    ]
    return [path, *dict.fromkeys(file for files in nested for file in files)]


def _is_vrt(path: Path) -> bool:
    return b"<VRTDataset" in first_bytes(path, 1024).partition(b"\0")[0]


def _vrt_sources(path: Path, name: str) -> list[Path]:
    try:
        root = ET.parse(path).getroot()
    except ET.ParseError as error:
        raise InputError(f"{name}: is not a valid VRT ({error}). Build it again.") from None
    sources = []
    for element in root.iter():
        # GDAL reads names in any case, and a value from an attribute as well as from an element.
        tag = element.tag.rpartition("}")[2].lower()
        attributes = {key.lower(): value for key, value in element.attrib.items()}
        is_exotic = tag in (
            "pixelfunctioncode",
            "processingsteps",
            "geoloctransformer",
            "rpctransformer",
            "ooi",
        )
        has_address = tag.endswith("srs") and (element.text or "").strip().lower().startswith(
            ("http", "/vsi")
        )
        if is_exotic or has_address or {"sourcefilename", "sourcedataset"} & set(attributes):
            raise InputError(
                f"{name}: is a VRT that does more than combine local files. Export it as a GeoTIFF."
            )
        if tag in ("sourcefilename", "sourcedataset"):
            text = (element.text or "").strip()
            beside = attributes.get("relativetovrt", "0") != "0" and ":" not in text
            try:
                sources.append(local_file(path.parent / text if beside else text))
            except InputError as error:
                raise InputError(f"{name}: its source {error}") from None
    return list(dict.fromkeys(sources))


def _physical(raw: np.ndarray, nodata: float | None, scale: float, offset: float, name: str) -> np.ndarray:
    """Uses up `raw`. Small integers become float32, and all else keeps its precision."""
    is_scaled = (scale, offset) != (1, 0)
    values = raw.astype(np.result_type(raw.dtype, np.float32), copy=False)
    if nodata is not None and not np.isnan(nodata):
        with np.errstate(over="ignore"):
            values[values == values.dtype.type(nodata)] = np.nan
    if values.size:
        low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
        if low < -_HUGE or high > _HUGE:
            values[np.abs(values) > _HUGE] = np.nan
        # With an offset, a type's whole range is in use, and its lowest value often means 0.
        for codes in _USUAL_NODATA if offset == 0 else ():
            if any(low <= code <= high for code in codes):
                _mask_undeclared(values, codes, name)
        if nodata is None and high in _DOUBTFUL_NODATA:
            _warn_of_doubtful(values, high, name)
    return values * values.dtype.type(scale) + values.dtype.type(offset) if is_scaled else values


def _mask_undeclared(values: np.ndarray, codes: tuple[int, ...], name: str) -> None:
    """A stray -9999 would wreck every mean. Among other values of its size it may be real, and stays."""
    marked = np.isin(values, codes)
    if marked.any() and not (values[~marked] / min(codes, key=abs) > 0.5).any():
        warn(
            f"{name}: holds {values[marked].min():.0f} without declaring it as nodata. It was read as nodata."
        )
        values[marked] = np.nan


def _warn_of_doubtful(values: np.ndarray, code: float, name: str) -> None:
    """Too often real to be masked. With just one other value, as in a mask of 0 and 255, it is a class."""
    others = values[values < code]
    if others.size and others.min() < others.max() < code / 2:
        warn(
            f"{name}: holds {code:.0f}, far above the values around it, and it was read as a value. "
            f"If it means no data, declare it, as `gdal_translate -a_nodata {code:.0f}` does."
        )


def _close_all(files: list[DatasetReader]) -> None:
    for file in files:
        file.close()
