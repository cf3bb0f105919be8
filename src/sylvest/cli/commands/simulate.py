"""`sylvest simulate`: Monte Carlo studies of designs and estimators."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sylvest.cli.progress import progress_bar
from sylvest.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

Formula = Annotated[
    str | None, typer.Option(help='The model, such as "agb ~ height". A table of plots needs one.')
]
Link = Annotated[str | None, typer.Option(help="With --formula: identity, log, logit or multiplicative.")]
Variable = Annotated[str | None, typer.Option(help="Which of a survey's variables. Default: its first.")]
Width = Annotated[
    float | None, typer.Option(help="The width of a strip in metres. Default: the survey's own.")
]
Rasters = Annotated[
    list[str] | None,
    typer.Option(
        "--raster", metavar="NAME=FILE", help="Impute a table of plots onto this raster. May be repeated."
    ),
]
Crs = Annotated[str | None, typer.Option(help="The CRS of a table of plots. Default: the first raster's.")]
Seed = Annotated[int, typer.Option(help="One seed gives one result, for any number of workers.")]
Workers = Annotated[int | None, typer.Option(help="Processes. Default: one for each core.")]


def register(app: typer.Typer) -> None:
    app.command()(simulate)


def simulate(
    source: Annotated[
        str, typer.Argument(help="A survey.toml, a table of plots, or a paper: andersen, ringvall or zhao.")
    ],
    plots: Annotated[str | None, typer.Option(metavar="N,...", help="Numbers of plots to try.")] = None,
    strips: Annotated[
        str | None, typer.Option(metavar="M,...", help="Numbers of strips; 0 is wall to wall.")
    ] = None,
    points: Annotated[
        str | None, typer.Option(metavar="N,...", help="Numbers of first-phase points.")
    ] = None,
    plot_design: Annotated[str | None, typer.Option(help="random, stratified, systematic or spread.")] = None,
    strip_design: Annotated[str | None, typer.Option(help="random, systematic or pps.")] = None,
    analysed_as: Annotated[
        str | None, typer.Option(help="Use the variance formula of this other design.")
    ] = None,
    spread: Annotated[
        str | None, typer.Option(metavar="A,B", help="What to spread plots in. Default: x,y.")
    ] = None,
    estimators: Annotated[str | None, typer.Option(metavar="A,B", help="Default: all that apply.")] = None,
    variance: Annotated[str | None, typer.Option(help="loo, g, residual or gregoire.")] = None,
    formula: Formula = None,
    link: Link = None,
    baseline: Annotated[str | None, typer.Option(help="A second model, of wall-to-wall predictors.")] = None,
    variable: Variable = None,
    width: Width = None,
    rasters: Rasters = None,
    crs: Crs = None,
    correlation: Annotated[
        str | None, typer.Option(metavar="FILE", help="Correlations to use in place of a table's own.")
    ] = None,
    repeats: Annotated[int | None, typer.Option(help="Default: 1,000, or the paper study's own.")] = None,
    seed: Seed = 0,
    workers: Workers = None,
    zones: Annotated[bool, typer.Option("--zones", help="Print each stratum and domain too.")] = False,
    out: Annotated[Path | None, typer.Option(help="Write every row and column to this CSV file.")] = None,
) -> None:
    """Survey an artificial population many times, and judge the estimates and their standard errors.

    A paper's name alone runs that paper's study. With a design, it lends its population.
    """
    from sylvest.cli.printing import print_table
    from sylvest.workflow.simulate import commands

    with progress_bar("Simulating") as progress:
        table = commands.simulate(
            source,
            plots=_counts(plots, "plots"),
            strips=_counts(strips, "strips"),
            points=_counts(points, "points"),
            plot_design=plot_design,
            strip_design=strip_design,
            spread=_names(spread),
            analysed_as=analysed_as,
            estimators=_names(estimators),
            variance=variance,
            formula=formula,
            link=link,
            baseline=baseline,
            variable=variable,
            width=width,
            rasters=named_files(rasters),
            correlation=correlation,
            crs=crs,
            repeats=repeats,
            seed=seed,
            workers=workers,
            out=out,
            progress=progress,
        )
    print_table(table if "paper" in table else _readable(table, zones))


def _readable(table: pd.DataFrame, zones: bool) -> pd.DataFrame:
    import numpy as np

    if not zones:
        table = table.query("domain == 'all' and stratum == 'all'").drop(columns=["domain", "stratum"])
    idle = [name for name in ("strips", "points") if not table[name].any()]
    shown = table.drop(columns=[name for name in table if name.endswith("_mc")] + ["repeats", *idle])
    decimals = max(0, 2 - int(np.floor(np.log10(table["se_observed"].median() or 1))))
    for name in (name for name in shown if f"{name}_mc" in table):
        form = "{:.1%} ± {:.1%}" if name == "coverage" else f"{{:.{decimals}f}} ± {{:.{decimals}f}}"
        pairs = zip(table[name], table[f"{name}_mc"], strict=True)
        shown[name] = ["" if np.isnan(value) else form.format(value, error) for value, error in pairs]
    partly = table["answered"].between(0, 1, inclusive="neither").any()
    return shown if partly else shown.drop(columns="answered")


def named_files(pairs: list[str] | None) -> dict[str, str] | None:
    for pair in pairs or []:
        if "=" not in pair.partition("|")[0]:
            raise InputError(f"--raster {pair!r} has no name. Write it as NAME=FILE, such as hv=palsar.tif.")
    return dict(pair.split("=", 1) for pair in pairs) if pairs else None


def _names(text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",")]


def _counts(text: str | None, name: str) -> list[int] | None:
    try:
        return None if text is None else [int(part) for part in text.split(",")]
    except ValueError:
        raise InputError(
            f"--{name} is {text!r}, but must be whole numbers, such as 50 or 50,100,200."
        ) from None
