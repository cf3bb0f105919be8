"""The lines of a drafted survey.toml. Users' names stay text in them."""

import json
import re
from collections.abc import Collection, Sequence

CHECK = "CHECK:"


def line(key: str, value: object, remark: str = "") -> str:
    setting = f"{key} = {quoted(value)}"
    return f"{setting:<30}  # {one_line(remark)}" if remark else setting


def commented(lines: Sequence[str]) -> list[str]:
    return [each if each.startswith("#") else f"# {each}" for each in lines]


def quoted(value: object) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def one_line(remark: str) -> str:
    """A comment may hold no control character."""
    return re.sub(r"[\s\x00-\x1f\x7f]+", " ", remark)


def some(sources: Sequence[str]) -> str:
    return ", ".join(map(quoted, sources[:5]))


def identifier(text: str, taken: Collection[str]) -> str:
    """A name that is both a bare key in TOML and a term in a formula."""
    name = re.sub(r"\W+", "_", text, flags=re.ASCII).strip("_")
    name = name if name[:1].isalpha() else f"v{name}"
    while name in taken or name in ("and", "or", "not", "stratum"):
        name += "_"
    return name
