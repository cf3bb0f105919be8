"""`sylvest estimate`: estimates from tables alone."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sylvest.cli.emissions import carbon
from sylvest.cli.national import national
from sylvest.cli.options import Confidence, Out, argument, flag, option
from sylvest.cli.printing import print_confidence, print_table, write_table
from sylvest.errors import InputError

if TYPE_CHECKING:
    from sylvest.estimation.results import Inventory

CellArea = Annotated[float | None, option("The area of a cell in m², for totals.")]
Carbon = Annotated[
    float | None, option("Add carbon and CO2e, with this share of carbon in the biomass.", "FRACTION")
]

estimate = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="Estimate from tables alone.")
estimate.add_typer(national)
estimate.add_typer(carbon)


@estimate.command()
def strips(
    tally: Annotated[str, option("strip, stratum, cells, prediction_sum; strips in spatial order.", "FILE")],
    plots: Annotated[str, option("strip, stratum, observed, predicted.", "FILE")],
    strata: Annotated[str, option("stratum, cells, for the whole population.", "FILE")],
    population_strips: Annotated[
        float | None,
        option("How many strips would cover the area. Not needed if the tally has `probability`.", "M"),
    ] = None,
    design: Annotated[
        str | None, option("random, systematic or pps. Default: the tally's own, or random.")
    ] = None,
    variance: Annotated[
        str, option("loo (uses the plots' `held_out`, if any), residual or gregoire.")
    ] = "loo",
    variable: Annotated[str | None, option("Which of the tally's variables, or the name to give it.")] = None,
    per: Annotated[
        str | None, option("Add the ratio to this variable of the tally and plots.", "VARIABLE")
    ] = None,
    covariance: Annotated[
        str | None, option("The covariance of the model's coefficients, for hybrid.", "FILE")
    ] = None,
    cell_area: CellArea = None,
    carbon_fraction: Carbon = None,
    confidence: Confidence = 0.95,
    out: Out = None,
    weighting: Annotated[
        str | None,
        option(
            "design (the plots' own weights) or strip (the papers'). Default: the tally's own, or design if "
            "the plots have `probability`, or strip."
        ),
    ] = None,
) -> None:
    """Estimate from a sample of strips with plots inside them."""
    from sylvest.workflow.tables.strips import estimate_strips

    of_variable = partial(
        estimate_strips,
        tally,
        plots,
        strata,
        population_strips=population_strips,
        design=design,
        cell_area=cell_area,
        variance=variance,
        weighting=weighting,
        confidence=confidence,
    )
    result = of_variable(variable=variable, covariance=covariance)
    below = of_variable(variable=per) if per else None
    if below and below.results["field"].mean[0] == result.results["field"].mean[0]:
        raise InputError(
            "--per needs two variables. Give the tally and the plots a column 'variable' that tells them apart."
        )
    _finish(result, below, carbon_fraction, out, [tally, plots, strata, covariance])


@estimate.command()
def phases(
    table: Annotated[
        str, argument("One row for each point. The response is empty outside the field sample.")
    ],
    formula: Annotated[
        str, option('Such as "volume ~ height + cover", or "volume ~ 1" for the plots alone.')
    ],
    domain: Annotated[
        list[str] | None, option("Estimate each of its values too. May be repeated.", "COLUMN")
    ] = None,
    strata: Annotated[str | None, option("Strata, crossed with the domains.", "COLUMN")] = None,
    cluster: Annotated[str | None, option("The cluster of each point.", "COLUMN")] = None,
    probability: Annotated[str | None, option("Each field plot's inclusion probability.", "COLUMN")] = None,
    share: Annotated[
        str | None, option("Each point's share inside the area, to weight its predictors.", "COLUMN")
    ] = None,
    design: Annotated[str, option("random, stratified, systematic (needs x and y) or purposive.")] = "random",
    link: Annotated[str, option("identity, log, logit or multiplicative.")] = "identity",
    variance: Annotated[str, option("loo, g or residual.")] = "loo",
    fit_to: Annotated[
        str | None, option("plots or clusters. Default: clusters, for a linear model with --cluster.")
    ] = None,
    means: Annotated[
        str | None,
        option('The predictors\' true means: "height=11.4,cover=0.8", or a table by zone.', "FILE|LIST"),
    ] = None,
    wall_to_wall: Annotated[bool, flag("--wall-to-wall", "The rows are the whole population.")] = False,
    baseline: Annotated[
        str | None, option("A second model, whose predictors alone are known everywhere.", "FORMULA")
    ] = None,
    sizes: Annotated[
        str | None, option("The `cells` or `area_ha` of each stratum and domain.", "FILE")
    ] = None,
    per: Annotated[str | None, option("Add the ratio to this formula's response.", "FORMULA")] = None,
    cell_area: CellArea = None,
    carbon_fraction: Carbon = None,
    confidence: Confidence = 0.95,
    out: Out = None,
) -> None:
    """Estimate from points with predictors, some of which are field plots."""
    from sylvest.workflow.tables.phases import estimate_phases

    if per and baseline:
        raise InputError(
            "--per cannot go with --baseline. In Python, estimate each variable and use `Inventory.per`."
        )
    of_formula = partial(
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
        fit_to=fit_to,
        confidence=confidence,
    )
    result = of_formula(formula, link=link, baseline=baseline)
    below = of_formula(per) if per else None
    _finish(result, below, carbon_fraction, out, [table, means, sizes])


@estimate.command()
def areas(
    classified: Annotated[
        str, argument("A raster of class codes, or a table of `class` and `area_ha`.", "MAP")
    ],
    reference: Annotated[
        str, argument("Points drawn at random within the map's classes, or other strata.", "REFERENCE")
    ],
    observed: Annotated[str | None, option("Each point's true class.", "COLUMN")] = None,
    mapped: Annotated[str | None, option("Each point's class on the map.", "COLUMN")] = None,
    names: Annotated[str | None, option('The names of the codes: "1=forest,2=cleared".', "LIST")] = None,
    boundary: Annotated[str | None, option("The part of the raster that was sampled.", "FILE")] = None,
    crs: Annotated[str | None, option("The CRS of inputs that declare none.")] = None,
    strata: Annotated[str | None, option("The stratum that each point was drawn in.", "COLUMN")] = None,
    sizes: Annotated[
        str | None, option("A table of `stratum` and `area_ha`, or their raster.", "FILE")
    ] = None,
    weights: Annotated[str | None, option("Each point's weight.", "COLUMN")] = None,
    probability: Annotated[str | None, option("Each point's inclusion probability.", "COLUMN")] = None,
    cell_area: CellArea = None,
    confidence: Confidence = 0.95,
    out: Out = None,
    covariance: Annotated[
        Path | None,
        option("Also write the hectares with their covariance, for `estimate emissions`.", "FILE"),
    ] = None,
) -> None:
    """Estimate class areas and a map's accuracy from a reference sample."""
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
        strata=strata,
        sizes=sizes,
        weights=weights,
        probability=probability,
        confidence=confidence,
    )
    write_table(result.table, out, [classified, reference, boundary, sizes])
    if covariance:
        from sylvest.workflow.outputs.covariances import covariance_table

        write_table(
            covariance_table(result.estimate(), "ha"),
            covariance,
            [classified, reference, boundary, sizes, out],
        )
    counts = result.matrix.counts.rename_axis("mapped \\ observed").reset_index()
    for table in (result.hectares, counts, result.matrix.accuracy):
        print_table(table)
        print()
    print_confidence(result.table)


@estimate.command("small-areas")
def small_areas(
    plots: Annotated[str, argument("One row for each plot, or with --direct-se for each area.")],
    formula: Annotated[str, option('A linear model, such as "volume ~ height + cover".')],
    domain: Annotated[str, option("The small area of each row.", "COLUMN")],
    means: Annotated[
        str | None, option("Each small area, with its `cells` and each predictor's mean.", "FILE")
    ] = None,
    direct_se: Annotated[
        str | None, option("In a table of areas, the standard error of each one's estimate.", "COLUMN")
    ] = None,
    variance: Annotated[str, option("averaged, or prasad-rao to match other programs.")] = "averaged",
    cell_area: CellArea = None,
    carbon_fraction: Carbon = None,
    confidence: Confidence = 0.95,
    out: Out = None,
) -> None:
    """Estimate areas that have few plots or none, by a model."""
    from sylvest.workflow.tables.small_areas import estimate_small_areas

    result = estimate_small_areas(
        plots,
        formula,
        domain=domain,
        means=means,
        direct_se=direct_se,
        variance=variance,
        cell_area=cell_area,
        confidence=confidence,
    )
    _finish(result, None, carbon_fraction, out, [plots, means])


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

    results = [result, *([result.per(below)] if below else [])]
    if carbon_fraction is not None:
        results += [result.carbon(fraction=carbon_fraction), result.co2e(fraction=carbon_fraction)]
    table = pd.concat([each.table for each in results], ignore_index=True)
    write_table(table, out, inputs)
    idle = [name for name in ("total", "se_total", "area_ha") if table[name].isna().all()]
    idle += ["domain"] * (table["domain"].nunique() == 1) + ["variable"] * (len(results) == 1)
    print_table(table.drop(columns=[*idle, "confidence"]))
    print_confidence(table)
