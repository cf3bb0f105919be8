"""What programs may rely on. A line of public_surface.txt is never changed or removed: only added.

`python tests/test_public_surface.py` prints the present surface.
"""

import doctest
import inspect
import re
import runpy
import subprocess
import sys
from pathlib import Path
from typing import Unpack, get_args, get_origin

import pytest
import typer

import sylvest as sv
from sylvest.cli.main import build_app

ONCE_REQUIRED = ("plot_metrics(radius)", "plot_values(radius)")


def arguments(name, function):
    yield name
    for position, (key, parameter) in enumerate(inspect.signature(function).parameters.items()):
        options = parameter.annotation if parameter.kind is parameter.VAR_KEYWORD else None
        if isinstance(options, str) and "Unpack" in options:
            options = eval(options, function.__globals__)
        if get_origin(options) is Unpack:
            yield from (f"{name}({option}=)" for option in get_args(options)[0].__annotations__)
        elif key not in ("self", "cls"):
            place = "" if parameter.kind is parameter.KEYWORD_ONLY else f"{position}: "
            yield f"{name}({place}{key}{'' if parameter.default is parameter.empty else '='})"


def members(name, kind):
    yield name
    fields = {*getattr(kind, "__dataclass_fields__", ()), *getattr(kind, "__annotations__", ())}
    for key in sv._MEMBERS.get(name, "").split():
        if key in fields or not callable(member := getattr(kind, key)):
            yield f"{name}.{key}"
        else:
            yield from arguments(name if key == "__init__" else f"{name}.{key}", member)


def flags(name, command):
    yield name
    for parameter in command.params:
        yield from (f"{name} {flag}" for flag in parameter.opts if flag.startswith("-"))
    for key, child in getattr(command, "commands", {}).items():
        yield from flags(f"{name} {key}", child)


def surface():
    lines = set(flags("sylvest", typer.main.get_command(build_app())))
    for name in sv.__all__:
        public = getattr(sv, name)
        lines |= set((members if inspect.isclass(public) else arguments)(name, public))
    # An argument that has gained a default is still taken as before.
    return sorted(lines | {line for line in ONCE_REQUIRED if line.replace(")", "=)") in lines})


def test_the_surface_is_the_pinned_one():
    assert surface() == Path(__file__).with_name("public_surface.txt").read_text().splitlines()


@pytest.mark.parametrize("name", [name for name in sv.__all__ if not inspect.isclass(getattr(sv, name))])
def test_a_public_function_has_an_example(name):
    """The conftest.py at the root runs it, and says how one gets the demo's files."""
    examples = doctest.DocTestParser().get_examples(getattr(sv, name).__doc__)
    assert any(f"sv.{name}(" in each.source for each in examples), f"Call sv.{name} in its docstring."
    assert not any(each.options.get(doctest.SKIP) for each in examples)


def test_every_argument_and_member_is_described():
    """In backticks, or under `Args:` or `Attributes:`. A method's arguments may be described with its class."""
    lacking = []
    for line in surface():
        if (
            not (found := re.fullmatch(r"(\w+)(?:\.(\w+))?(?:\((?:\d+: )?(\w+)=?\))?", line))
            or line == "sylvest"
        ):
            continue
        name, key, argument = found.groups()
        public = getattr(sv, name)
        member = getattr(public, key, None) if key else public
        own = member.__doc__ if callable(member) or hasattr(member, "__get__") else None
        text = f"{public.__doc__}\n{own}"
        if "options: As for `grid_metrics`" in text:
            text += sv.grid_metrics.__doc__
        word = argument or key
        is_named = word and re.search(rf"`{word}\b|^ +(\w+, )*{word}(, \w+)*: ", text, re.MULTILINE)
        if not (is_named or (own and not argument)):
            lacking.append(line)
    assert lacking == []


def test_the_reference_has_every_name_and_member():
    root = Path(__file__).parents[1] / "docs"
    source = (root / "reference" / "api.md").read_text(encoding="utf-8")
    page = runpy.run_path(str(root / "hooks" / "api.py"))["reference"](source)
    entries = dict(each.split("\n", 1) for each in page.split("\n### ")[1:])
    assert sorted(entries) == sv.__all__
    for name, members in sv._MEMBERS.items():
        keys = set(members.split()) - {"__init__"}
        assert [key for key in keys if not re.search(rf"\*\*`\.?{key}\b", entries[name])] == []


def test_help_loads_no_heavy_library():
    script = "import sys; from sylvest.cli.main import main; main(['--help']); print(*sys.modules, file=sys.stderr)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stderr
    assert {"numpy", "pandas", "numba", "pyproj", "pydantic"} & set(loaded.split()) == set()


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="grid_metric"):
        _ = sv.grid_metric


if __name__ == "__main__":
    print("\n".join(surface()))
