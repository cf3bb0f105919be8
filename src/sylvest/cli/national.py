"""`sylvest estimate fia` and `gedi`: estimates from public national data."""

from typing import Annotated

import typer

from sylvest.cli.options import Confidence, Out, argument, flag, option
from sylvest.cli.printing import print_confidence, print_table, write_table
from sylvest.errors import InputError

national = typer.Typer()


@national.command()
def fia(
    folder: Annotated[str, argument("A folder of a state's CSV tables, as FIA publishes them.", "DIR")],
    evalid: Annotated[
        int | None, option("The evaluation, such as 441801. Without it, they are listed.", "N")
    ] = None,
    units: Annotated[str, option("metric, or us for acres, feet and short tons.")] = "metric",
    where: Annotated[
        list[str] | None,
        option("Only this forest or these trees, such as FORTYPCD=281,201. May be repeated.", "COLUMN=CODES"),
    ] = None,
    confidence: Confidence = 0.95,
    out: Out = None,
) -> None:
    """Estimate from the public tables of the US Forest Inventory and Analysis program."""
    from sylvest.io.national.fia_tables import table_files
    from sylvest.workflow.national.fia import estimate_fia

    result = estimate_fia(folder, evalid, units=units, where=_codes(where or []), confidence=confidence)
    write_table(result.table, out, table_files(folder))
    print_table(result.summary)
    print_confidence(result.table, "--out also has each estimation unit and stratum.")


@national.command()
def gedi(
    granules: Annotated[list[str], argument("Granules of GEDI L4A, or their folder.", "FILE...")],
    boundary: Annotated[str, option("The polygons of the area.", "FILE")],
    domain: Annotated[str | None, option("Estimate each value of this column of them too.", "COLUMN")] = None,
    quality: Annotated[
        str,
        option("The flag that must be 1: l4_quality_flag, l2_quality_flag or algorithm_run_flag.", "FLAG"),
    ] = "l4_quality_flag",
    min_sensitivity: Annotated[float | None, option("The least sensitivity of a shot, such as 0.98.")] = None,
    drop_degraded: Annotated[bool, flag("--drop-degraded", "Leave out shots with a degrade_flag.")] = False,
    crs: Annotated[str | None, option("The CRS of a boundary that declares none.")] = None,
    confidence: Confidence = 0.95,
    out: Out = None,
) -> None:
    """Estimate biomass from the footprints of NASA's spaceborne laser, GEDI."""
    from sylvest.workflow.national.gedi import estimate_gedi, granule_paths

    table = estimate_gedi(
        granules,
        boundary,
        domain=domain,
        quality=quality,
        min_sensitivity=min_sensitivity,
        drop_degraded=drop_degraded,
        crs=crs,
        confidence=confidence,
    ).table
    write_table(table, out, [*granule_paths(granules), boundary])
    print_table(table.drop(columns=["stratum", "recommended", "confidence"]))
    print_confidence(table)


def _codes(pairs: list[str]) -> dict[str, list[float]]:
    found: dict[str, list[float]] = {}
    for pair in pairs:
        column, _, codes = pair.partition("=")
        try:
            found.setdefault(column.strip().upper(), []).extend(map(float, codes.split(",")))
        except ValueError:
            raise InputError(
                f"--where {pair!r} is not a column with its codes, like FORTYPCD=281,201."
            ) from None
    return found
