"""`sylvest plan`: the cheapest mix of strips and plots."""

from pathlib import Path
from typing import Annotated

from sylvest.cli import options
from sylvest.cli.options import argument, named_files, option
from sylvest.cli.printing import print_table

_ALTERNATIVES = 9


def plan(
    source: Annotated[str, argument("An earlier or pilot survey.toml, a table of plots, or ringvall.")],
    plot_cost: Annotated[float, option("The cost of one field plot.")],
    km_cost: Annotated[float, option("The cost of one kilometre flown over the area.")],
    target: Annotated[float | None, option("The standard error to reach, in % of the mean.")] = None,
    budget: Annotated[float | None, option("The most that the survey may cost.")] = None,
    strip_design: Annotated[str, option("systematic, random or pps.")] = "systematic",
    max_plots: Annotated[int, option("The most plots that could be measured.")] = 5000,
    formula: options.Formula = None,
    link: options.Link = None,
    variable: options.Variable = None,
    width: options.Width = None,
    rasters: options.Rasters = None,
    crs: options.Crs = None,
    repeats: Annotated[int, option("Of the chosen design; the pilot designs get a tenth each.")] = 500,
    seed: options.Seed = 0,
    workers: options.Workers = None,
    out: Annotated[Path, option("The folder for plan.csv and plan.png.", "DIR")] = Path("plan"),
) -> None:
    """Find the cheapest survey that reaches a standard error, or the most precise within a budget."""
    from sylvest.workflow.simulate import commands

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
    )
    table = found.table
    step = max(len(table) // _ALTERNATIVES, 1)
    print_table(table[table["chosen"] | (table.index % step == 0)])
    print(f"\n{found}\nWrote plan.csv and plan.png in {out}.")
