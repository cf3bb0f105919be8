"""`sylvest strategies`: which way of sampling two dates suits a population."""

from pathlib import Path
from typing import Annotated

from sylvest.cli.options import argument, option, split_names
from sylvest.cli.printing import print_table
from sylvest.errors import InputError


def strategies(
    table: Annotated[str, argument("A table or layer with a row for each unit, known at both dates.")],
    n: Annotated[int, option("Units in each date's sample.", "N", "--n", "-n")],
    variables: Annotated[str, option("The column to estimate at each date.", "BEFORE,AFTER")],
    spread_before: Annotated[str, option("Columns to spread the first sample in.", "A,B")],
    spread_after: Annotated[str, option("Columns to spread the second sample in.", "A,B")],
    keep: Annotated[float, option("The permanent share of a split panel.", "SHARE")] = 0.5,
    repeats: Annotated[int, option("Pairs of samples for each strategy.")] = 200,
    crs: Annotated[str | None, option("The CRS of a table's coordinates.")] = None,
    seed: Annotated[int, option("One seed gives one result.")] = 0,
    out: Annotated[Path | None, option("Also write the table to this CSV file.", "FILE")] = None,
) -> None:
    """Compare permanent, independent, coordinated and split-panel samples of two dates."""
    from sylvest.io.outputs import refuse_overwriting, whole_file
    from sylvest.io.tables import write_csv
    from sylvest.sampling.comparison import compare_strategies

    names = split_names(variables) or []
    if len(names) != 2:
        raise InputError(f"--variables is {variables!r}, but must name two columns, as in agb_2020,agb_2025.")
    refuse_overwriting([out] if out else [], [table])
    found = compare_strategies(
        table,
        n,
        variables=(names[0], names[1]),
        spread=(split_names(spread_before) or [], split_names(spread_after) or []),
        keep=keep,
        repeats=repeats,
        crs=crs,
        seed=seed,
    )
    if out:
        with whole_file(out, inputs=[table]) as path:
            write_csv(found, path)
    print_table(found)
    print(
        f"\nEach standard error is that of a mean, and is itself uncertain by about {(2 * repeats) ** -0.5:.0%}."
    )
