"""TOML text, with the cure for each common slip in it."""

import re
import tomllib
from typing import Any

from sylvest.errors import InputError
from sylvest.io.remote.address import redacted


def parsed_toml(text: str, name: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{name}: is nested too deeply to be a survey file.") from None
    except ValueError as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1].strip(" \t") if found else ""
        raise InputError(
            f"{name}: is not valid TOML: {error}. {redacted(line)[:200]!r}: {_cure(line)}"
        ) from None


def _cure(line: str) -> str:
    if re.search(r"[^\S \t]", line):
        return "it holds a no-break space or the like, as text pasted from mail does. Type it again."
    if "\\" in line:
        return "write paths with /, or put them in 'single quotes'."
    if re.search("[“”„‘’]", line):
        return 'replace the curly quotes with straight ones (").'
    if re.search(r"=\s*\d+,\d", line):
        return "write numbers with a decimal point."
    return 'each line is a [section] or a key = value, with text in "quotes", and no key comes twice.'
