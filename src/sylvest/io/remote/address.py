"""The address of a file on a server. Only `url` holds its password and query: whatever is printed has neither."""

from __future__ import annotations

import hashlib
import re
from dataclasses import dataclass
from functools import cached_property, total_ordering
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import SplitResult, quote, unquote, urljoin, urlsplit

from sylvest.errors import InputError

_ADDRESS = re.compile(r"\s*(https?|s3)://", re.I)
# Joining an address to a folder leaves one slash of its two.
_IN_TEXT = re.compile(r"\b((?:https?|ftp|s3|gs|az):[\\/]{1,2})(?:[^\\/\n]*@)?([^?\n]*)(?:\?[^|\n]*)?", re.I)
# What the signatures of Amazon, Google and Azure add to a query. They change while the file does not.
_SIGNATURE = re.compile(
    r"(x-amz-[\w-]+|x-goog-[\w-]+|awsaccesskeyid|expires|signature|policy|key-pair-id|sig|s[eptvr]|spr|sk\w+)=",
    re.I,
)


@total_ordering
@dataclass(frozen=True, repr=False)
class Address:
    """It has a `name` and a `suffix` as a path does, and sorts after all paths.

    >>> Address("https://me:secret@example.org/laz/a%201.laz?sig=secret")
    https://example.org/laz/a%201.laz
    """

    url: str

    def __post_init__(self) -> None:
        try:
            is_valid = self.parts.hostname and self.parts.port != 0 and self.url.isprintable()
        except ValueError:
            is_valid = False
        if not is_valid:
            # It cannot be told where a password ends.
            shown = re.sub(r"//.*@", "//", self.url, flags=re.S).partition("?")[0]
            raise InputError(
                f"{shown[:200]!r} is no valid address. Check it, and write a password's / ? # as %2F %3F %23."
            )

    def __repr__(self) -> str:
        return self.origin + self.parts.path

    def __lt__(self, other: object) -> bool:
        return isinstance(other, Address) and (str(self), self.url) < (str(other), other.url)

    @cached_property
    def parts(self) -> SplitResult:
        return urlsplit(self.url)

    @property
    def origin(self) -> str:
        return f"{self.parts.scheme}://{self.parts.netloc.rpartition('@')[2].lower()}"

    @property
    def name(self) -> str:
        return unquote(PurePosixPath(self.parts.path).name) or str(self)

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.parts.path).suffix

    @property
    def identity(self) -> str:
        """Tells `get?tile=1` from `get?tile=2`, and outlasts a new signature."""
        kept = [each for each in self.parts.query.split("&") if each and not _SIGNATURE.match(each)]
        return f"{self} {hashlib.sha256(repr(kept).encode()).hexdigest()}"

    def joined(self, link: str) -> Address:
        """Where a link in this file leads. The password and the query go to the same server only."""
        if self.parts.scheme == "s3" and not re.match(r"\w+:", link):
            return Address(self.origin + urljoin(self.parts.path, link))
        if re.match(r"\w[\w+.-]*:|\\", link) and not is_address(link):
            raise InputError(
                f"{self}: names {redacted(link)[:200]!r}, which is not on a server. A remote catalogue may "
                "name only https and s3 addresses. Download it, if it is meant for local files."
            )
        is_relative = not is_address(link) and not link.startswith("//")
        if is_address(link):
            target = Address(link.strip())
        else:
            target = Address(urljoin(self.url, quote(link, safe="%/:?&=@+,;$!*'()~#")))
        if target.origin != self.origin or "@" in target.parts.netloc.removeprefix(self.parts.netloc):
            return target
        query = target.parts.query or (self.parts.query if is_relative else "")
        return Address(target.parts._replace(netloc=self.parts.netloc, query=query).geturl())


Location = Path | Address
"""Where a file is."""


def is_address(source: object) -> bool:
    return isinstance(source, Address) or (isinstance(source, str) and bool(_ADDRESS.match(source)))


def address_of(source: object) -> Address:
    """Without a band that may follow it."""
    return source if isinstance(source, Address) else Address(str(source).partition("|")[0].strip())


def identity_of(location: Location) -> str:
    return location.identity if isinstance(location, Address) else str(location)


def redacted(value: Any) -> Any:
    """A text, or those in a list or a table of settings, without the passwords and queries of addresses.

    >>> redacted({"files": ["https://me:secret@example.org/a.tif?sig=secret|layername=2", "b?.laz"]})
    {'files': ['https://example.org/a.tif|layername=2', 'b?.laz']}
    """
    if isinstance(value, dict):
        return {key: redacted(each) for key, each in value.items()}
    if isinstance(value, list):
        return [redacted(each) for each in value]
    return _IN_TEXT.sub(r"\1\2", value) if isinstance(value, str) else value
