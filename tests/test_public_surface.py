"""What programs may rely on. A line of public_surface.txt is never changed or removed: only added.

`python tests/test_public_surface.py` prints the present surface.
"""

import inspect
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


def test_help_loads_no_heavy_library():
    script = "import sys; from sylvest.cli.main import main; main(['--help']); print(*sys.modules, file=sys.stderr)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stderr
    assert {"numpy", "pandas", "numba", "pyproj", "pydantic"} & set(loaded.split()) == set()


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="grid_metric"):
        _ = sv.grid_metric


if __name__ == "__main__":
    print("\n".join(surface()))
