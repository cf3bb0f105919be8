"""`sylvest equations`: the built-in allometry."""

from pathlib import Path
from typing import Annotated

from sylvest.cli.options import argument, option
from sylvest.cli.printing import print_table, write_table
from sylvest.estimation.display import printable


def equations(
    name: Annotated[
        str | None, argument("List this set's equations, or those of a file of your own.")
    ] = None,
    out: Annotated[Path | None, option("Also write every column to this CSV file.")] = None,
) -> None:
    """List the built-in allometric equations, with their ranges and sources."""
    from sylvest.models.allometry import tables

    table = tables.equations(name)
    write_table(table, out, [None if name in tables.BUILT_IN else name])
    if name is None:
        print_table(table.drop(columns=["components", "notes"]))
        print("\ndbh is in cm, height in m and wood_density in g/cm³. An empty range is not known.")
        for row in table.itertuples():
            print(f"\n{row.name}: {row.components}.\n  {row.notes}")
        return
    for row in table.itertuples():
        ends = [f"{word} {end:g}" for word, end in (("from", row.dbh_min), ("to", row.dbh_max)) if end == end]
        about = [row.species, row.when, row.component, f"dbh {' '.join(ends)} cm" if ends else ""]
        print(printable(" | ".join(filter(None, about))), f"\n  kg = {printable(row.equation)}", sep="")
    print(f"\nSource: {printable('; '.join(table['source'].unique())) or 'not stated'}")
