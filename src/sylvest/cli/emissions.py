"""`sylvest estimate emissions`."""

from pathlib import Path
from typing import Annotated

import typer

from sylvest.cli.options import Confidence, Out, argument, flag, option, split_names
from sylvest.cli.printing import print_confidence, print_table, write_table
from sylvest.errors import InputError

carbon = typer.Typer()


@carbon.command()
def emissions(
    activity: Annotated[
        str, argument("period, from, to, and area_ha with se, or a class of --areas.", "ACTIVITY")
    ],
    stocks: Annotated[
        list[str], option("land_use, pool, value, se; or the results of a run. May be repeated.", "FILE")
    ],
    periods: Annotated[str | None, option("period, first_year, last_year, type.", "FILE")] = None,
    areas: Annotated[
        list[str] | None,
        option(
            "From `estimate areas --covariance`, or the results of a run. May be repeated.", "[PERIOD=]FILE"
        ),
    ] = None,
    yearly: Annotated[bool, flag("--yearly", "The areas are a year's, and not the whole period's.")] = False,
    carbon_fraction: Annotated[
        float | None, option("Of the stocks' dry matter, or 1 if they are carbon.", "FRACTION")
    ] = None,
    carbon_fraction_se: Annotated[float, option("Its standard error.", "SE")] = 0.0,
    degraded_pools: Annotated[
        str | None, option("The pools that a remaining share applies to. Default: all.", "LIST")
    ] = None,
    rule: Annotated[str | None, option("Deduct for uncertainty: trees, fcpf or a TOML file.")] = None,
    method: Annotated[str, option("propagation, or monte-carlo for skewed inputs.")] = "propagation",
    draws: Annotated[int, option("Of the Monte Carlo.")] = 100_000,
    seed: Annotated[int, option("One seed gives one result.")] = 0,
    confidence: Confidence = 0.95,
    out: Out = None,
) -> None:
    """Estimate emissions, a reference level and reductions from activity data and stocks."""
    from sylvest.workflow.emissions.estimating import estimate_emissions

    table = estimate_emissions(
        activity,
        stocks,
        periods=periods,
        areas=_by_period(areas or []),
        yearly=yearly,
        carbon_fraction=carbon_fraction,
        carbon_fraction_se=carbon_fraction_se,
        degraded_pools=split_names(degraded_pools),
        rule=rule,
        method=method,
        draws=draws,
        seed=seed,
        confidence=confidence,
    ).table
    files = [each if Path(each).exists() else each.partition("=")[2] for each in areas or []]
    write_table(table, out, [activity, *stocks, periods, rule, *files])
    best = table[table["recommended"]].rename(columns={"stratum": "activity"})
    shown = [
        "variable",
        "domain",
        "activity",
        "mean",
        "se_mean",
        "ci_low",
        "ci_high",
        "total",
        "area_ha",
        "notes",
    ]
    print_table(best[shown])
    areas_are = "a year's" if yearly else "each whole period's"
    print_confidence(table, f"The areas were read as {areas_are}.")


def _by_period(areas: list[str]) -> dict[str, str] | str | None:
    if len(areas) == 1 and ("=" not in areas[0] or Path(areas[0]).exists()):
        return areas[0]
    found = dict(each.split("=", 1) for each in areas if "=" in each)
    if len(found) < len(areas):
        raise InputError("Give --areas once, or once for each period, as in --areas T1=first.csv.")
    return found or None
