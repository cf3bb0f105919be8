"""`sylvest plan`: the cheapest mix of strips and plots."""

from pathlib import Path
from typing import Annotated

import typer

from sylvest.cli.commands.simulate import (
    Crs,
    Formula,
    Link,
    Rasters,
    Seed,
    Variable,
    Width,
    Workers,
    named_files,
)
from sylvest.cli.progress import progress_bar

_ALTERNATIVES = 9


def register(app: typer.Typer) -> None:
    app.command()(plan)


def plan(
    source: Annotated[
        str, typer.Argument(help="An earlier or pilot survey.toml, a table of plots, or ringvall.")
    ],
    plot_cost: Annotated[float, typer.Option(help="The cost of one field plot.")],
    km_cost: Annotated[float, typer.Option(help="The cost of one kilometre flown over the area.")],
    target: Annotated[
        float | None, typer.Option(help="The standard error to reach, in % of the mean.")
    ] = None,
    budget: Annotated[float | None, typer.Option(help="The most that the survey may cost.")] = None,
    strip_design: Annotated[str, typer.Option(help="systematic, random or pps.")] = "systematic",
    max_plots: Annotated[int, typer.Option(help="The most plots that could be measured.")] = 5000,
    formula: Formula = None,
    link: Link = None,
    variable: Variable = None,
    width: Width = None,
    rasters: Rasters = None,
    crs: Crs = None,
    repeats: Annotated[
        int, typer.Option(help="Of the chosen design; the pilot designs get a tenth each.")
    ] = 500,
    seed: Seed = 0,
    workers: Workers = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for plan.csv and plan.png.")] = Path(
        "plan"
    ),
) -> None:
    """Find the cheapest survey that reaches a standard error, or the most precise within a budget."""
    from sylvest.cli.printing import print_table
    from sylvest.workflow.simulate import commands

    with progress_bar("Trying designs") as progress:
        found = commands.plan(
            source,
            plot_cost=plot_cost,
            km_cost=km_cost,
            target=target,
            budget=budget,
            strip_design=strip_design,
            max_plots=max_plots,
            formula=formula,
            link=link,
            variable=variable,
            width=width,
            rasters=named_files(rasters),
            crs=crs,
            repeats=repeats,
            seed=seed,
            workers=workers,
            out=out,
            progress=progress,
        )
    table = found.table
    step = max(len(table) // _ALTERNATIVES, 1)
    print_table(table[table["chosen"] | (table.index % step == 0)])
    print(f"\n{found}\nWrote plan.csv and plan.png in {out}.")
