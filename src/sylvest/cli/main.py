"""The entry point: gathers the commands, and turns errors and warnings into messages."""

import gc
import importlib
import io
import logging
import os
import pkgutil
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, NoReturn

import typer

from sylvest import __version__
from sylvest.cli import commands
from sylvest.errors import InputError, SylvestWarning
from sylvest.io.stopping import tidy_termination


def build_app() -> typer.Typer:
    # Plain help: loading rich's formatter would take most of the time that `--help` may use.
    app = typer.Typer(
        add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
    )
    app.callback()(_options)
    for module in pkgutil.iter_modules(commands.__path__):
        command = getattr(importlib.import_module(f"{commands.__name__}.{module.name}"), module.name)
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=module.name)
        else:
            app.command()(command)
    return app


def run_process() -> NoReturn:
    """`main` as a whole process. Collecting garbage during imports and at exit would cost half a second."""
    gc.set_threshold(50_000)
    _print_any_letter()
    with tidy_termination():
        status = main()
    gc.freeze()
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. The status is 0 when done, 2 for bad input and 1 for anything else."""
    with warnings.catch_warnings(), _printed_notes():
        warnings.simplefilter("always", SylvestWarning)
        _print_warnings_plainly()
        try:
            build_app()(args=arguments, prog_name="sylvest")
        except SystemExit as stop:
            return 0 if not stop.code else 2 if stop.code == 2 else 1
        except (InputError, OSError) as error:
            print(f"Error: {error}", file=sys.stderr)
            return 2 if isinstance(error, InputError) else 1
    return 0


def _print_any_letter() -> None:
    """Windows encodes redirected output in a code page that lacks most of the world's letters."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            is_chosen = stream.isatty() or "PYTHONIOENCODING" in os.environ
            stream.reconfigure(encoding=stream.encoding if is_chosen else "utf-8", errors="backslashreplace")


def _print_warnings_plainly() -> None:
    said: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    warnings.showwarning = show


@contextmanager
def _printed_notes() -> Iterator[None]:
    logger, handler = logging.getLogger("sylvest"), logging.StreamHandler(sys.stderr)
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"sylvest {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Forest biomass, area and change from LiDAR and field plots, with honest standard errors."""
