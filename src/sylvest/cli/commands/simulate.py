"""`sylvest simulate`: Monte Carlo studies of designs and estimators."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from sylvest.cli import options
from sylvest.cli.options import argument, flag, named_files, option, split_names
from sylvest.cli.printing import print_table
from sylvest.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def simulate(
    source: Annotated[
        str, argument("A survey.toml, a table of plots, or a paper: andersen, ringvall or zhao.")
    ],
    plots: Annotated[str | None, option("Numbers of plots to try.", "N,...")] = None,
    strips: Annotated[str | None, option("Numbers of strips; 0 is wall to wall.", "M,...")] = None,
    points: Annotated[str | None, option("Numbers of first-phase points.", "N,...")] = None,
    plot_design: Annotated[str | None, option("random, stratified, systematic or spread.")] = None,
    strip_design: Annotated[str | None, option("random, systematic or pps.")] = None,
    analysed_as: Annotated[str | None, option("Use the variance formula of this other design.")] = None,
    spread: Annotated[str | None, option("What to spread plots in. Default: x,y.", "A,B")] = None,
    estimators: Annotated[str | None, option("Default: all that apply.", "A,B")] = None,
    variance: Annotated[str | None, option("loo, g, residual or gregoire.")] = None,
    formula: options.Formula = None,
    link: options.Link = None,
    baseline: Annotated[str | None, option("A second model, of wall-to-wall predictors.")] = None,
    variable: options.Variable = None,
    width: options.Width = None,
    rasters: options.Rasters = None,
    crs: options.Crs = None,
    correlation: Annotated[
        str | None, option("Correlations to use in place of a table's own.", "FILE")
    ] = None,
    confidence: Annotated[
        float | None, option("Of the intervals. Default: the survey's own, or 0.95.", "LEVEL")
    ] = None,
    repeats: Annotated[int | None, option("Default: 1,000, or the paper study's own.")] = None,
    seed: options.Seed = 0,
    workers: options.Workers = None,
    zones: Annotated[bool, flag("--zones", "Print each stratum and domain too.")] = False,
    out: Annotated[Path | None, option("Write every row and column to this CSV file.")] = None,
) -> None:
    """Survey an artificial population many times, and judge the estimates and their standard errors.

    A paper's name alone runs that paper's study. With a design, it lends its population.
    """
    from sylvest.workflow.simulate import commands

    table = commands.simulate(
        source,
        plots=_counts(plots, "plots"),
        strips=_counts(strips, "strips"),
        points=_counts(points, "points"),
        plot_design=plot_design,
        strip_design=strip_design,
        analysed_as=analysed_as,
        spread=split_names(spread),
        estimators=split_names(estimators),
        variance=variance,
        formula=formula,
        link=link,
        baseline=baseline,
        variable=variable,
        width=width,
        rasters=named_files(rasters),
        crs=crs,
        correlation=correlation,
        confidence=confidence,
        repeats=repeats,
        seed=seed,
        workers=workers,
        out=out,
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


def _counts(text: str | None, name: str) -> list[int] | None:
    try:
        return None if text is None else [int(part) for part in text.split(",")]
    except ValueError:
        raise InputError(
            f"--{name} is {text!r}, but must be whole numbers, such as 50 or 50,100,200."
        ) from None
