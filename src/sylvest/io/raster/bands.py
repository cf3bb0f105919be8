"""One band of a raster file or an xarray grid, read by window as physical values with NaN for nodata."""

from __future__ import annotations

import math
import secrets
import warnings
import weakref
import xml.etree.ElementTree as ET
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader

from sylvest.errors import InputError
from sylvest.io import limits
from sylvest.io.raster.voids import UndeclaredVoids, as_floats
from sylvest.io.remote.address import Address, Location
from sylvest.io.remote.stream import RemoteFile
from sylvest.io.remote.traffic import unmetered
from sylvest.io.remote.transfer import Stamp
from sylvest.io.sources import first_bytes, local_file

if TYPE_CHECKING:
    import xarray as xr

# Formats that hold their own pixels. GDAL has others that describe a web service, whatever the file's name.
_DRIVERS = ["GTiff", "HFA", "AAIGrid", "JP2OpenJPEG", "netCDF", "EHdr", "ENVI", "SAGA", "RST", "PNG"]
_DEEPEST_VRT = 8


class FileBand:
    """Any thread may read: each borrows a handle, and handles stay open for the sake of their block cache."""

    def __init__(
        self,
        path: Location,
        index: int,
        name: str,
        real: tuple[float, ...] = (),
        stamp: Stamp | None = None,
        voids: UndeclaredVoids | None = None,
    ) -> None:
        """`real` are values that need not be suspected of marking voids. A remote file must keep its `stamp`."""
        self.path, self.index, self.name, self._real, self.stamp = path, index, name, real, stamp
        self._voids = voids or UndeclaredVoids(name, real)
        self._idle: list[DatasetReader] = []
        weakref.finalize(self, _close_all, self._idle)

    def __reduce__(self) -> tuple[Any, ...]:
        return FileBand, (self.path, self.index, self.name, self._real, self.stamp)

    def trusting(self, real: tuple[float, ...]) -> FileBand:
        return FileBand(self.path, self.index, self.name, real, self.stamp)

    def read(self, rows: slice, cols: slice) -> np.ndarray:
        band = self.index - 1
        with explained(self.name), self._borrowed() as file:
            stored = partial(self._stored, file)
            values = self._voids.screened(
                stored, rows, cols, file.shape, file.nodatavals[band], file.offsets[band]
            )
            return _scaled(values, file.scales[band], file.offsets[band])

    def _stored(self, file: DatasetReader, rows: slice, cols: slice) -> np.ndarray:
        window = ((rows.start, rows.stop), (cols.start, cols.stop))
        values = as_floats(file.read(self.index, window=window), file.nodatavals[self.index - 1])
        for hidden in _hidden(file, self.index, window):
            values[hidden] = np.nan
        return values

    @contextmanager
    def _borrowed(self) -> Iterator[DatasetReader]:
        if isinstance(self.path, Address):  # rasterio ties such a handle to the thread that opened it
            with any_dataset(self.path, self.stamp) as file:
                yield file
            return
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
        self._voids = UndeclaredVoids(name)

    def read(self, rows: slice, cols: slice) -> np.ndarray:
        # xarray moves these three out of the attributes when it applies them itself.
        about = self.array.attrs
        nodata = about.get("_FillValue", about.get("missing_value", about.get("nodata")))
        offset = about.get("add_offset", 0)

        def stored(rows: slice, cols: slice) -> np.ndarray:
            return as_floats(np.array(self.array.variable[rows, cols]), nodata)

        declared = self.array.encoding.get("_FillValue", nodata)
        values = self._voids.screened(stored, rows, cols, self.array.shape, declared, offset)
        return _scaled(values, about.get("scale_factor", 1), offset)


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


@contextmanager
def any_dataset(path: Location, stamp: Stamp | None = None) -> Iterator[DatasetReader]:
    """GDAL gets a remote GeoTIFF's bytes from us, so it never sees the address and finds no other file."""
    if not isinstance(path, Address):
        with open_dataset(path) as file:
            yield file
        return
    streams: list[RemoteFile] = []
    alias = f"{secrets.token_hex(8)}.tif"

    def opener(name: str, mode: str = "rb") -> RemoteFile:
        if name != alias:
            raise FileNotFoundError(name)
        streams.append(RemoteFile(path, stamp, small=math.inf))
        return streams[-1]

    with unmetered():
        stamp = stamp or RemoteFile(path).stamp
        try:
            with rasterio.open(alias, driver="GTiff", opener=opener) as file:
                yield file
        finally:
            for stream in streams:
                if stream.failure:
                    raise stream.failure from None


def alpha_bands(file: DatasetReader) -> list[int]:
    """By their numbers from 1. A first band is data, whatever it is called."""
    return [index for index in file.indexes[1:] if file.colorinterp[index - 1] == ColorInterp.alpha]


def raster_files(path: Location, name: str, depth: int = 0) -> list[Location]:
    """The file and, for a VRT, all that it draws on. Each of those is shown to be a local raster."""
    if isinstance(path, Address) or not _is_vrt(path):
        with explained(name), warnings.catch_warnings():
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            with any_dataset(path) as file:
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


def _scaled(values: np.ndarray, scale: float, offset: float) -> np.ndarray:
    is_scaled = (scale, offset) != (1, 0)
    return values * values.dtype.type(scale) + values.dtype.type(offset) if is_scaled else values


def _hidden(file: DatasetReader, index: int, window: tuple[tuple[int, int], ...]) -> Iterator[np.ndarray]:
    """The pixels that a mask hides, and those that each alpha band does."""
    if not {MaskFlags.all_valid, MaskFlags.nodata, MaskFlags.alpha} & set(file.mask_flag_enums[index - 1]):
        yield file.read_masks(index, window=window) == 0
    # GDAL heeds only an alpha band of 8 or 16 unsigned bits, as the last of two or four, and with no nodata.
    for alpha in alpha_bands(file):
        yield ~(file.read(alpha, window=window) > 0)


def _close_all(files: list[DatasetReader]) -> None:
    for file in files:
        file.close()
