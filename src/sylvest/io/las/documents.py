"""The JSON files that list points, here or on a server, and the links in them."""

import gzip
import io
import json
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from sylvest.errors import InputError
from sylvest.io.limits import DOWNLOAD_BYTES
from sylvest.io.remote.address import Address, Location, address_of, is_address
from sylvest.io.remote.transfer import Stamp, fetch
from sylvest.io.sources import local_file, real_path


def read_document(location: Location) -> tuple[Any, Stamp]:
    if isinstance(location, Address):
        span = fetch(location)
        data, stamp = span.data, span.stamp
    else:
        status = local_file(location).stat()
        DOWNLOAD_BYTES.check(status.st_size, str(location))
        data, stamp = location.read_bytes(), (status.st_size, status.st_mtime_ns)
    try:
        if data.startswith(b"\x1f\x8b"):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(DOWNLOAD_BYTES.most)
        return json.loads(data, object_hook=_without_bulk), stamp
    except (ValueError, RecursionError, OSError, EOFError, zlib.error):
        raise InputError(
            f"{location}: is neither a point file nor the JSON of a catalogue, or it is cut short. Name a LAS "
            "or LAZ file, a .vpc, an ept.json or a collection of STAC items."
        ) from None


@contextmanager
def well_formed(location: Location, kind: str) -> Iterator[None]:
    """Whatever a missing key or a value of the wrong type raises becomes a message that names the file."""
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else "a value is of the wrong kind"
        raise InputError(f"{location}: is not a valid {kind} ({cause}). Build it again.") from None


def linked(document: Location, link: str) -> Location:
    """Where a link in a document leads. Only a local document can lead to a local file."""
    if isinstance(document, Address):
        return document.joined(link)
    if is_address(link):
        return address_of(link)
    if link.startswith("file:"):
        link = re.sub(r"^/(?=\w:)", "", unquote(urlsplit(link).path))
    path = document.parent / link.replace("\\", "/")
    if "://" in link:
        local_file(path)
    if "%" in link and not path.exists():
        path = Path(document.parent, unquote(link))
    return real_path(path)


def _without_bulk(table: dict[str, Any]) -> dict[str, Any]:
    """What is never used is most of a catalogue's memory."""
    for key in ("geometry", "proj:geometry", "pc:schemas", "pc:statistics"):
        table.pop(key, None)
    return table
