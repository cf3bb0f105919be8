"""`sylvest estimate`: estimates from tables alone."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sylvest.errors import InputError

if TYPE_CHECKING:
    from sylvest.estimation.results import Inventory

Out = Annotated[Path | None, typer.Option(help="Also write the rows of estimates.csv to this CSV file.")]
CellArea = Annotated[float | None, typer.Option(help="The area of a cell in m², for totals.")]
Carbon = Annotated[
    float | None,
    typer.Option(metavar="FRACTION", help="Add carbon and CO2e, with this share of carbon in the biomass."),
]


def register(app: typer.Typer) -> None:
    group = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="Estimate from tables alone.")
    group.command()(strips)
    group.command()(phases)
    group.command()(areas)
    app.add_typer(group, name="estimate")


def strips(
    tally: Annotated[
        str,
        typer.Option(metavar="FILE", help="strip, stratum, cells, prediction_sum; strips in spatial order."),
    ],
    plots: Annotated[str, typer.Option(metavar="FILE", help="strip, stratum, observed, predicted.")],
    strata: Annotated[str, typer.Option(metavar="FILE", help="stratum, cells, for the whole population.")],
    population_strips: Annotated[
        float | None,
        typer.Option(
            metavar="M",
            help="How many strips would cover the area. Not needed if the tally has `probability`.",
        ),
    ] = None,
    design: Annotated[
        str | None, typer.Option(help="random, systematic or pps. Default: the tally's own, or random.")
    ] = None,
    variance: Annotated[
        str, typer.Option(help="loo (uses the plots' `held_out`, if any), residual or gregoire.")
    ] = "loo",
    variable: Annotated[
        str | None, typer.Option(help="Which of the tally's variables, or the name to give it.")
    ] = None,
    per: Annotated[
        str | None,
        typer.Option(metavar="VARIABLE", help="Add the ratio to this variable of the tally and plots."),
    ] = None,
    covariance: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="The covariance of the model's coefficients, for hybrid."),
    ] = None,
    cell_area: CellArea = None,
    carbon_fraction: Carbon = None,
    out: Out = None,
) -> None:
    """Estimate from a sample of strips with plots inside them."""
    from functools import partial

    from sylvest.workflow.tables.strips import estimate_strips

    estimate = partial(
        estimate_strips,
        tally,
        plots,
        strata,
        population_strips=population_strips,
        design=design,
        cell_area=cell_area,
        variance=variance,
    )
    result = estimate(variable=variable, covariance=covariance)
    below = estimate(variable=per) if per else None
    if below and below.outcomes["field"].mean[0] == result.outcomes["field"].mean[0]:
        raise InputError(
            "--per needs two variables. Give the tally and the plots a column 'variable' that tells them apart."
        )
    _finish(result, below, carbon_fraction, out, [tally, plots, strata, covariance])


def phases(
    table: Annotated[
        str, typer.Argument(help="One row for each point. The response is empty outside the field sample.")
    ],
    formula: Annotated[
        str, typer.Option(help='Such as "volume ~ height + cover", or "volume ~ 1" for the plots alone.')
    ],
    domain: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="Estimate each of its values too. May be repeated."),
    ] = None,
    strata: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Strata, crossed with the domains.")
    ] = None,
    cluster: Annotated[str | None, typer.Option(metavar="COLUMN", help="The cluster of each point.")] = None,
    probability: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Each field plot's inclusion probability.")
    ] = None,
    share: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="Each point's share inside the area, to weight its predictors."),
    ] = None,
    design: Annotated[
        str, typer.Option(help="random, stratified, systematic (needs x and y) or purposive.")
    ] = "random",
    link: Annotated[str, typer.Option(help="identity, log, logit or multiplicative.")] = "identity",
    variance: Annotated[str, typer.Option(help="loo, g or residual.")] = "loo",
    means: Annotated[
        str | None,
        typer.Option(
            metavar="FILE|LIST",
            help='The predictors\' true means: "height=11.4,cover=0.8", or a table by zone.',
        ),
    ] = None,
    wall_to_wall: Annotated[
        bool, typer.Option("--wall-to-wall", help="The rows are the whole population.")
    ] = False,
    baseline: Annotated[
        str | None,
        typer.Option(metavar="FORMULA", help="A second model, whose predictors alone are known everywhere."),
    ] = None,
    sizes: Annotated[
        str | None, typer.Option(metavar="FILE", help="The `cells` or `area_ha` of each stratum and domain.")
    ] = None,
    per: Annotated[
        str | None, typer.Option(metavar="FORMULA", help="Add the ratio to this formula's response.")
    ] = None,
    cell_area: CellArea = None,
    carbon_fraction: Carbon = None,
    out: Out = None,
) -> None:
    """Estimate from points with predictors, some of which are field plots."""
    from functools import partial

    from sylvest.workflow.tables.phases import estimate_phases

    estimate = partial(
        estimate_phases,
        table,
        domains=domain or (),
        strata=strata,
        cluster=cluster,
        probability=probability,
        share=share,
        design=design,
        means=_means(means),
        wall_to_wall=wall_to_wall,
        sizes=sizes,
        cell_area=cell_area,
        variance=variance,
    )
    if per and baseline:
        raise InputError(
            "--per cannot go with --baseline. In Python, estimate each variable and use `Inventory.per`."
        )
    result = estimate(formula, link=link, baseline=baseline)
    _finish(result, estimate(per) if per else None, carbon_fraction, out, [table, means, sizes])


def areas(
    classified: Annotated[
        str,
        typer.Argument(metavar="MAP", help="A raster of class codes, or a table of `class` and `area_ha`."),
    ],
    reference: Annotated[
        str, typer.Argument(metavar="REFERENCE", help="Points drawn at random within the map's classes.")
    ],
    observed: Annotated[str | None, typer.Option(metavar="COLUMN", help="Each point's true class.")] = None,
    mapped: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Each point's class on the map.")
    ] = None,
    names: Annotated[
        str | None, typer.Option(metavar="LIST", help='The names of the codes: "1=forest,2=cleared".')
    ] = None,
    boundary: Annotated[
        str | None, typer.Option(metavar="FILE", help="The part of the raster that was sampled.")
    ] = None,
    crs: Annotated[str | None, typer.Option(help="The CRS of inputs that declare none.")] = None,
    cell_area: CellArea = None,
    out: Out = None,
) -> None:
    """Estimate class areas and a map's accuracy from a reference sample."""
    from sylvest.cli.printing import print_table
    from sylvest.io.outputs import whole_file
    from sylvest.io.tables import write_csv
    from sylvest.workflow.tables.areas import estimate_areas

    pairs = [pair.partition("=") for pair in names.split(",")] if names else []
    if not all(code.strip() and name.strip() for code, _, name in pairs):
        raise InputError(f'--names {names!r} is not a list like "1=forest,2=cleared".')
    result = estimate_areas(
        classified,
        reference,
        observed=observed,
        mapped=mapped,
        names={code: name for code, _, name in pairs},
        boundary=boundary,
        crs=crs,
        cell_area=cell_area,
    )
    if out:
        with whole_file(out, inputs=filter(None, [classified, reference, boundary])) as path:
            write_csv(result.table, path)
    counts = result.matrix.counts.rename_axis("mapped \\ observed").reset_index()
    for table in (result.hectares, counts, result.matrix.accuracy):
        print_table(table)
        print()


def _means(text: str | None) -> str | dict[str, float] | None:
    if text is None or "=" not in text or "|" in text or Path(text).is_file():
        return text
    try:
        return {name.strip(): float(value) for name, value in (pair.split("=") for pair in text.split(","))}
    except ValueError:
        raise InputError(
            f'--means {text!r} is neither a file nor a list like "height=11.4,cover=0.8".'
        ) from None


def _finish(
    result: Inventory,
    below: Inventory | None,
    carbon_fraction: float | None,
    out: Path | None,
    inputs: list[str | None],
) -> None:
    import pandas as pd

    from sylvest.cli.printing import print_table
    from sylvest.io.outputs import whole_file
    from sylvest.io.tables import write_csv

    results = [result, *([result.per(below)] if below else [])]
    if carbon_fraction is not None:
        results += [result.carbon(fraction=carbon_fraction), result.co2e(fraction=carbon_fraction)]
    table = pd.concat([each.table for each in results], ignore_index=True)
    if out:
        with whole_file(out, inputs=filter(None, inputs)) as path:
            write_csv(table, path)
    idle = [name for name in ("total", "se_total", "area_ha") if table[name].isna().all()]
    idle += ["domain"] * (table["domain"].nunique() == 1) + ["variable"] * (len(results) == 1)
    print_table(table.drop(columns=idle))
