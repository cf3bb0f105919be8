"""What a check of point files found."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from sylvest.errors import listed, warn
from sylvest.io.remote.address import Location


@dataclass(frozen=True)
class Finding:
    """`check` is a word for its kind. One that `warns` can change a result, and the others are notes."""

    check: str
    files: tuple[Location, ...]
    text: str
    warns: bool = True

    @property
    def message(self) -> str:
        return f"{listed(path.name for path in self.files)}: {self.text}" if self.files else self.text

    def row(self) -> dict[str, object]:
        """As a row of `sylvest inspect` and of run.json."""
        return {
            "level": "warning" if self.warns else "note",
            "check": self.check,
            "files": len(self.files),
            "message": self.message,
        }


def checks_by_file(findings: Iterable[Finding]) -> dict[Location, str]:
    """The checks that name each odd file, as in "dates, density"."""
    checks: dict[Location, dict[str, None]] = defaultdict(dict)
    for finding in findings:
        for path in finding.files:
            checks[path][finding.check] = None
    return {path: ", ".join(names) for path, names in checks.items()}


def warn_of(findings: Iterable[Finding]) -> None:
    for finding in findings:
        if finding.warns:
            warn(finding.message)
