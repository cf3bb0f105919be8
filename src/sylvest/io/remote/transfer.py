"""One range of a remote file: tried again with back-off, resumed where it broke off, and all of one version."""

from __future__ import annotations

import hashlib
import logging
import os
import random
import re
import secrets
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache
from http import HTTPStatus
from typing import IO, TYPE_CHECKING
from urllib.parse import unquote, urlsplit

from sylvest import __version__
from sylvest.errors import InputError, note
from sylvest.io.limits import DOWNLOAD_BYTES
from sylvest.io.remote.address import Address
from sylvest.io.remote.traffic import count_bytes

if TYPE_CHECKING:
    from urllib3 import BaseHTTPResponse, PoolManager

Stamp = tuple[int, int]
"""A file's size and version. Where a server tells no version it is negative, and new at each opening."""

WAITS = (0.5, 1, 2, 4, 8, 16)
"""Seconds before each new attempt. An attempt that brings bytes starts them anew."""

_TIMEOUT, _LONGEST_WAIT, _DOWN_FOR = 30, 120, 30  # seconds
_PASSING = (408, 425, 429, 500, 502, 503, 504)
_MOST_REDIRECTS = 5
_MOST_COPIES, _MOST_COPIED_BYTES = 100, 2_000_000_000
_BUFFER = 1 << 16

_lock = threading.Lock()
_copies: dict[tuple[Address, Stamp], IO[bytes]] = {}
_gave_up_at: dict[str, float] = {}
_is_fetching = ContextVar("is_fetching", default=False)


@dataclass(frozen=True)
class Span:
    """Some bytes of a remote file."""

    address: Address
    stamp: Stamp
    start: int
    data: bytes = field(repr=False)


class _Setback(Exception):
    """A failure that may pass. `wait` is what the server asks for, in seconds."""

    def __init__(self, cause: str, wait: float = 0) -> None:
        super().__init__(cause)
        self.wait = wait


def fetch(address: Address, start: int = 0, end: int | None = None, stamp: Stamp | None = None) -> Span:
    """The bytes up to `end` or to the file's. With a `stamp`, any other version of the file is refused."""
    transfer, failures, most = _Transfer(address, start, end, stamp), 0, 0
    while not transfer.is_done:
        try:
            transfer.attempt()
        except _Setback as setback:
            if len(transfer.data) > most:
                failures, most = 0, len(transfer.data)
            # A server that is down must not cost the whole patience again for each of its files.
            is_down = time.monotonic() < _gave_up_at.get(address.origin, -_DOWN_FOR) + _DOWN_FOR
            if failures == len(WAITS) or (is_down and failures):
                _gave_up_at[address.origin] = time.monotonic()
                raise InputError(
                    f"{address}: cannot be fetched ({setback}, in {failures + 1} attempts). Check the address "
                    "and the network, or try again later."
                ) from None
            time.sleep(max(WAITS[failures] * random.uniform(1, 1.25), min(setback.wait, _LONGEST_WAIT)))
            failures += 1
    assert transfer.stamp
    return Span(address, transfer.stamp, start, bytes(transfer.data))


class _Transfer:
    def __init__(self, address: Address, start: int, end: int | None, stamp: Stamp | None) -> None:
        self.address, self.start, self.end, self.stamp = address, start, end, stamp
        self.data = bytearray()

    @property
    def _place(self) -> int:
        return self.start + len(self.data)

    @property
    def _stop(self) -> int:
        assert self.stamp
        return self.stamp[0] if self.end is None else min(self.end, self.stamp[0])

    @property
    def is_done(self) -> bool:
        return self.stamp is not None and self._place >= self._stop

    def attempt(self) -> None:
        if self.address.parts.scheme == "s3":
            self._from_s3()
        elif not self._from_copy():
            self._from_http()

    def _confirm(self, size: int, version: object) -> None:
        """Note the file's stamp, which must be that of all its other bytes."""
        number = int(hashlib.sha256(str(version).encode()).hexdigest()[:15], 16)
        if self.stamp is None:
            self.stamp = size, number if version else -1 - secrets.randbits(60)
        elif size != self.stamp[0] or (version and 0 <= self.stamp[1] != number):
            raise InputError(f"{self.address}: changed on the server while it was being read. Run again.")

    def _add(self, data: bytes) -> None:
        self.data += data
        DOWNLOAD_BYTES.check(len(self.data), str(self.address))

    def _from_http(self) -> None:
        is_whole = self.end is None and not self._place
        last = "" if self.end is None else self.end - 1
        with _reply(self.address, None if is_whole else f"bytes={self._place}-{last}") as reply:
            version = reply.headers.get("ETag", "").removeprefix("W/") or reply.headers.get("Last-Modified")
            if reply.status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                self._confirm(0, version)
            elif self.end is not None and reply.headers.get("Content-Encoding", "identity") != "identity":
                raise InputError(
                    f"{self.address}: the server compresses it, so it has no ranges. Download it."
                )
            elif reply.status == HTTPStatus.PARTIAL_CONTENT:
                self._take_range(reply, version)
            elif self.end is None:
                self._take_whole(reply, version)
            else:
                self._keep_copy(reply, version)

    def _take_range(self, reply: BaseHTTPResponse, version: str | None) -> None:
        told = re.fullmatch(r"bytes (\d+)-(\d+)/(\d+)", reply.headers.get("Content-Range", "").strip())
        if not told or not int(told[1]) == self._place <= int(told[2]) < (self.end or int(told[3])):
            raise InputError(
                f"{self.address}: the server sends other bytes than were asked for. Download it."
            )
        self._confirm(int(told[3]), version)
        _drain(reply, self._add)
        if self._place > int(told[2]) + 1:
            raise InputError(f"{self.address}: the server sends more bytes than it says. Download it.")
        if self._place <= int(told[2]):
            raise _Setback("the reply was cut short")

    def _take_whole(self, reply: BaseHTTPResponse, version: str | None) -> None:
        self.data.clear()
        # A page that the server makes anew each time has no version, and so cannot be resumed.
        if version and (length := reply.headers.get("Content-Length", "")).isdecimal():
            self._confirm(int(length), version)
        try:
            _drain(reply, self._add)
        except Exception:
            if self.stamp is None:
                self.data.clear()
            raise
        self._confirm(len(self.data), version)

    def _keep_copy(self, reply: BaseHTTPResponse, version: str | None) -> None:
        """The server has ignored the range. A temporary copy spares fetching the whole file for the next."""
        _tell_of_whole_files(self.address.origin)
        if version and (length := reply.headers.get("Content-Length", "")).isdecimal():
            self._confirm(int(length), version)
            if self._from_copy():  # it is opened again, and has not changed
                return
        copy = tempfile.TemporaryFile()  # noqa: SIM115
        try:
            _drain(reply, copy.write)
            self._confirm(copy.tell(), version)
        except BaseException:
            copy.close()
            raise
        assert self.stamp
        with _lock:
            self._read_copy(copy)
            while _copies and (
                len(_copies) >= _MOST_COPIES or sum(size for _, (size, _) in _copies) > _MOST_COPIED_BYTES
            ):
                _copies.pop(next(iter(_copies))).close()
            if _copies.setdefault((self.address, self.stamp), copy) is not copy:
                copy.close()

    def _from_copy(self) -> bool:
        with _lock:
            if copy := self.stamp and _copies.get((self.address, self.stamp)):
                self._read_copy(copy)
        return bool(copy)

    def _read_copy(self, copy: IO[bytes]) -> None:
        copy.seek(self._place)
        self._add(copy.read(max(self._stop - self._place, 0)))

    def _from_s3(self) -> None:
        """s3fs retries by itself. The stamp is taken after the bytes too, so a change in between shows."""
        try:
            import s3fs
        except ImportError:
            raise InputError(
                f"{self.address}: s3 addresses need an extra. Install it with `pip install sylvest[s3]`, or "
                "give the file's https address."
            ) from None
        is_public = os.environ.get("AWS_NO_SIGN_REQUEST", "").upper() in ("YES", "TRUE", "ON", "1")
        store, key = s3fs.S3FileSystem(anon=is_public, use_listings_cache=False), str(self.address)
        try:
            if self.stamp and not self.is_done:
                DOWNLOAD_BYTES.check(self._stop - self._place, key)
                data = store.cat_file(key, start=self._place, end=self._stop)
                count_bytes(len(data))
                self._add(data)
            had_stamp, about = self.stamp is not None, store.info(key)
        except InputError:
            raise
        except FileNotFoundError:
            raise InputError(f"{self.address}: no such file is on the server. Check the address.") from None
        except Exception as error:  # botocore's have no common class, and may quote a key
            raise InputError(
                f"{self.address}: cannot be fetched ({type(error).__name__}). Check your AWS credentials, or "
                "set AWS_NO_SIGN_REQUEST=YES for a public bucket."
            ) from None
        self._confirm(about["size"], about.get("ETag"))
        if had_stamp and not self.is_done:
            raise _Setback("the reply was cut short")


def _drain(reply: BaseHTTPResponse, write: Callable[[bytes], object]) -> None:
    while data := reply.read1(_BUFFER, decode_content=False):
        count_bytes(len(data))
        write(data)


@contextmanager
def _reply(address: Address, wanted: str | None) -> Iterator[BaseHTTPResponse]:
    """One with bytes in it. urllib3's own errors and logs quote the query, so none is passed on."""
    from urllib3 import exceptions

    token = _is_fetching.set(True)
    try:
        target = address
        for _ in range(_MOST_REDIRECTS):
            reply = _request(target, wanted)
            try:
                if not (link := reply.get_redirect_location()):
                    _refuse_status(address, reply, wanted)
                    yield reply
                    return
            finally:
                if not reply.closed:
                    reply.close()
                reply.release_conn()
            target = _redirected(address, target, link)
        raise InputError(f"{address}: the server redirects it in a circle. It may want you to log in.")
    except exceptions.SSLError as error:
        if "CERTIFICATE_VERIFY_FAILED" not in str(error):
            raise _Setback("the secure connection failed") from None
        raise InputError(
            f"{address}: the server's certificate is not trusted. If your organisation signs its own, name "
            "its file of certificates in SSL_CERT_FILE."
        ) from None
    except (exceptions.NewConnectionError, exceptions.ProxyError):
        raise _Setback("no connection") from None
    except exceptions.TimeoutError:
        raise _Setback(f"no answer in {_TIMEOUT} s") from None
    except exceptions.HTTPError:
        raise _Setback("the reply was cut short") from None
    finally:
        _is_fetching.reset(token)


def _request(address: Address, wanted: str | None) -> BaseHTTPResponse:
    from urllib.request import getproxies, proxy_bypass

    parts, host = address.parts, address.origin.partition("//")[2]
    headers = {"User-Agent": f"sylvest/{__version__}", "Accept-Encoding": "identity", **_login(address.url)}
    proxy = getproxies().get(parts.scheme)
    return _connections(None if not proxy or proxy_bypass(host) else proxy).request(
        "GET",
        parts._replace(netloc=host, fragment="").geturl(),
        headers=headers | ({"Range": wanted} if wanted else {}),
        preload_content=False,
        decode_content=False,
        redirect=False,
        retries=False,
        timeout=_TIMEOUT,
    )


def _login(url: str, kind: str = "basic_auth") -> dict[str, str]:
    from urllib3 import make_headers

    login = urlsplit(url).netloc.rpartition("@")[0]
    # As Latin-1, which urllib3 encodes back to the same bytes.
    pair = unquote(login.encode().decode("latin-1"), "latin-1") + ":" * (":" not in login)
    return make_headers(**{kind: pair}) if login else {}  # type: ignore[arg-type]


@cache
def _connections(proxy: str | None) -> PoolManager:
    import urllib3

    for name in ("connection", "connectionpool", "poolmanager", "response"):
        logging.getLogger(f"urllib3.{name}").addFilter(lambda _: not _is_fetching.get())
    if proxy is None:
        return urllib3.PoolManager(maxsize=16)
    proxy = proxy if "://" in proxy else f"http://{proxy}"
    return urllib3.ProxyManager(proxy, maxsize=16, proxy_headers=_login(proxy, "proxy_basic_auth"))


def _redirected(address: Address, asked: Address, link: str) -> Address:
    target = asked.joined(link)
    if target.origin not in (asked.origin, asked.origin.replace("http:", "https:", 1)):
        raise InputError(
            f"{address}: the server redirects it to {target.origin}, which was not named. If you trust that "
            "server, give the file's address there."
        )
    return target


def _refuse_status(address: Address, reply: BaseHTTPResponse, wanted: str | None) -> None:
    status = reply.status
    if status in (200, 206) or (status == 416 and wanted):
        return
    said = f"the server answers {status}"
    if status in _PASSING:
        wait = reply.headers.get("Retry-After", "")
        raise _Setback(said, int(wait) if wait.isdecimal() else 0)
    if status in (401, 403):
        raise InputError(
            f"{address}: access is denied ({said}). Check the password, or renew the signed address."
        )
    cause = "no such file is there" if status in (404, 410) else "cannot be fetched"
    raise InputError(f"{address}: {cause} ({said}). Check the address.")


@cache
def _tell_of_whole_files(origin: str) -> None:
    note(f"{origin} serves no ranges of bytes, so its files are fetched whole.")
