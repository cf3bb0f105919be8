"""How options are declared, those that several commands share, and lists in their text."""

from pathlib import Path
from typing import Annotated, Any

import typer

from sylvest.errors import InputError
from sylvest.io.remote.address import redacted


def option(text: str, metavar: str | None = None, *names: str) -> Any:
    """An option with its help, the word that stands for its value, and any names beside its parameter's."""
    return typer.Option(*names, help=text, metavar=metavar)


def flag(name: str, text: str) -> Any:
    """A switch, without typer's `--no-` twin."""
    return typer.Option(name, help=text)


def argument(text: str, metavar: str | None = None) -> Any:
    return typer.Argument(help=text, metavar=metavar)


Formula = Annotated[str | None, option('The model, such as "agb ~ height". A table of plots needs one.')]
Link = Annotated[str | None, option("With --formula: identity, log, logit or multiplicative.")]
Variable = Annotated[str | None, option("Which of a survey's variables. Default: its first.")]
Width = Annotated[float | None, option("The width of a strip in metres. Default: the survey's own.")]
Rasters = Annotated[
    list[str] | None,
    option("Impute a table of plots onto this raster. May be repeated.", "NAME=FILE", "--raster"),
]
Crs = Annotated[str | None, option("The CRS of a table of plots. Default: the first raster's.")]
Seed = Annotated[int, option("One seed gives one result, for any number of workers.")]
Out = Annotated[Path | None, option("Also write the rows of estimates.csv to this CSV file.")]
Confidence = Annotated[float, option("The level of the intervals, such as 0.90.", "LEVEL")]
Workers = Annotated[int | None, option("Processes. Default: one for each core.")]


def named_files(pairs: list[str] | None) -> dict[str, str] | None:
    for pair in pairs or []:
        if "=" not in pair.partition("|")[0].partition("://")[0]:
            raise InputError(
                f"--raster {redacted(pair)!r} has no name. Write it as NAME=FILE, such as hv=palsar.tif."
            )
    return dict(pair.split("=", 1) for pair in pairs) if pairs else None


def split_names(text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",")]
