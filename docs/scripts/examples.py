"""Follows a page of the manual as a reader would, block by block."""

import io
import os
import re
import shlex
from collections.abc import Iterator
from contextlib import chdir, redirect_stdout
from pathlib import Path

from sylvest.cli.main import main

DOCS = Path(__file__).parents[1]
# Pages that share a demo, in the order in which they build on each other.
ROUTES = {
    "forest": ["delivery", "county", "stands", "old-model", "cluster", "monitoring"],
    "strips": ["strips", "plan"],
    "change": ["deforestation"],
    "carbon": ["carbon"],
    "canopy": ["tree-tops"],
}


def follow_route(route: str, root: Path) -> Iterator[tuple[str, Path, dict]]:
    """Each page's name, folder and Python names. A page without a demo goes on where the last one ended."""
    folder = root
    for name in ROUTES[route]:
        page = DOCS / "how-to" / f"{name}.md"
        folder, names = follow(page, root if "\nsylvest demo" in page.read_text(encoding="utf-8") else folder)
        yield name, folder, names


def follow(page: Path, folder: Path) -> tuple[Path, dict]:
    """Gives the folder that the page ends in, and its Python names.

    `sh` and `python` blocks run. A `toml` block is saved if its first line says where.
    A `text` block quotes what was printed, and each of its lines must have been.
    """
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)
    names: dict = {}
    with chdir(folder), redirect_stdout(io.StringIO()) as printed:
        for language, block in blocks:
            if language == "sh":
                for line in block.replace("\\\n", " ").splitlines():
                    _command(*shlex.split(line, comments=True))
            elif language == "python":
                exec(compile(block, page.name, "exec"), names)
            elif language == "toml" and (where := re.match(r"# (Save as|Add to) (\S+)", block)):
                with Path(where[2]).open("w" if where[1] == "Save as" else "a", encoding="utf-8") as file:
                    file.write(block + "\n")
            elif language == "text":
                _expect(block, printed.getvalue(), page)
        return Path.cwd(), names


def _command(program: str, *arguments: str) -> None:
    if program == "cd":
        os.chdir(*arguments)
    elif arguments[0] != "demo" or not Path(arguments[-1]).exists():
        assert program == "sylvest" and main(arguments) == 0, arguments


def _expect(quoted: str, printed: str, page: Path) -> None:
    words = " ".join(printed.split())
    missing = [line for line in quoted.splitlines() if " ".join(line.split()) not in words]
    assert not missing, f"{page.name} quotes {missing}, but this was printed:\n{printed}"
