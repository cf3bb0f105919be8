"""Change between two dates, composed from the estimators of one."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from sylvest.estimation.core.linearised import Linearised, Source
from sylvest.estimation.core.sample import response_rates
from sylvest.estimation.core.scores import Scores, scatter
from sylvest.estimation.core.tally import Tally
from sylvest.estimation.core.variance import independent
from sylvest.estimation.inventory import SurveyTables
from sylvest.estimation.results import Inventory

RARE_ERRORS = "the variance allows for two more misclassified plots than were found"
BY_MAP = "classes are those of the map, which differ from the true ones"
BY_MAP_METHOD = "the model-assisted estimator, post-stratified by the mapped classes (Næsset et al. 2013)"


def allowing_for_rare_errors(share: Inventory, size: float = 1.0) -> Inventory:
    """A class's share, with the variance of one omission and one commission added: 2 / (n + 2)².

    For the change within a class, each such plot is wrong by `size`, the usual change on the class's plots.

    The residual of a class is 0 wherever the map is right, so its variance rests on a handful of plots. A
    good map may show no error at all, and the plain formula then calls its area exact.
    """
    results = dict(share.results)
    for name, result in share.results.items():
        if name == "field" or not result.error.sources:
            continue
        at, df = np.arange(len(result.at)), result.error.df
        units = np.full(len(at), share.sample.units) if name == "eblup" else result.units
        scores = Scores.of(scatter(size * np.sqrt(2) / (units + 2), at, at, (len(at), len(at))))
        unseen = Source(scores, independent(np.ones(len(at))), df, is_normal=True)
        error = result.error + Linearised(np.zeros(len(at)), {"unseen errors": unseen}, df)
        results[name] = replace(result, error=error, remarks=(*result.remarks, (True, RARE_ERRORS)))
    return replace(share, results=results)


def multiples(of: Inventory, fraction: float | None, years: float | None = None) -> list[Inventory]:
    """Its carbon and CO2e by a carbon `fraction`, and for a change over `years`, its own and its CO2e's rate."""
    found, name = [], of.variable
    if fraction:
        found += [of.carbon(fraction=fraction, variable=f"{name}_carbon")]
        found += [of.co2e(fraction=fraction, variable=f"{name}_co2e")]
    for each in [of, *found[1:]] if years else []:
        note = f"the mean of {years:g} years"
        found.append(each.scaled(1 / (years or 1), variable=f"{each.variable}_per_year", note=note))
    return found


def overlapping_change(
    tables: SurveyTables, variable: str = "value", cell_area: float | None = None
) -> Inventory:
    """The second date's mean less the first's, from samples that overlap wholly, in part or not at all.

    The plots have `first` and `second` (NaN where not measured), a `predicted` change and a prediction
    `baseline` of the first value. The tally sums the predicted change. With ŷ₁ the baseline and ŷ₂ = ŷ₁ + Δ̂,
    the cells' ŷ₁ cancel, and the estimate is mean(Δ̂) + ē₂ − ē₁. Both means of residuals are linearised on
    the same units, so the variance holds their covariance. Where every plot has both dates, this is the
    estimator of the paired differences.

    >>> plots = pd.DataFrame({"first": [10, 20, 30, 40, None], "second": [None, 25, 35, 45, 55]})
    >>> tally = Tally(pd.DataFrame({"cells": [100], "prediction_sum": [0]}))
    >>> overlapping_change(SurveyTables(plots.assign(predicted=0, baseline=0), tally=tally)).estimate("field").values
    array([15.])
    """
    assert tables.tally is not None
    plots = tables.plots.dropna(subset=["first", "second"], how="all").reset_index(drop=True)
    plots, tally = plots.drop(columns="held_out", errors="ignore"), tables.tally

    def estimated(plots: pd.DataFrame, tally: Tally) -> Inventory:
        return Inventory.of(replace(tables, plots=plots, tally=tally).data(), variable, cell_area)

    first = estimated(
        _of_date(plots, "first", plots["baseline"]), Tally(tally.table.assign(prediction_sum=0.0))
    )
    second = estimated(_of_date(plots, "second", plots["baseline"] + plots["predicted"]), tally)
    either = estimated(plots.assign(observed=plots["second"].fillna(plots["first"])), tally)
    results = {}
    # `two_stage` expands each strip by its own plots, so its two dates would have no units in common.
    # Nor does `eblup` know how an area's effects at the two dates covary.
    for name in (each for each in either.results if each not in ("two_stage", "eblup")):
        before, after = first.results[name], second.results[name]
        results[name] = replace(
            either.results[name],
            error=after.error + before.error * -1.0,
            units=np.minimum(before.units, after.units),
            available=before.available & after.available,
            blind=before.blind | after.blind,
        )
    largest, note = (
        plots[["first", "second"]].abs().max(axis=None),
        "some plots were measured at one date only",
    )
    values = replace(either.values, observed=None, span=(-largest, largest)).as_change(
        plots["first"].fillna(plots["second"]).to_numpy(float)
    )
    return replace(either, results=results, values=values, notes=(*either.notes, note))


def _of_date(plots: pd.DataFrame, date: str, predicted: pd.Series) -> pd.DataFrame:
    """Plots that were not measured stay as units with no share, and the others stand for them."""
    measured = plots[date].notna()
    lack = f"No plot of the stratum {{}} was measured at the {date} date, so nothing stands for that area."
    rates = response_rates(plots, measured, f"{lack} Merge it with a similar stratum.")
    share = plots.get("share", 1.0) * measured / rates
    return plots.assign(observed=plots[date].fillna(0.0), predicted=predicted, share=share)


def by_mapped_class(
    tables: SurveyTables,
    areas: Mapping[str, Tally],
    changes: Mapping[str, Tally],
    variable: str = "value",
    cell_area: float | None = None,
) -> Inventory:
    """Change with the map's classes as post-strata (Næsset et al. 2013, eq. 16 to 37).

    A class's total is its predicted change plus N_g ē_g, with ē_g the design-weighted mean residual of the
    plots `mapped` to it, and the classes add. For each class, `areas` tallies its indicator and `changes`
    the predicted change in it. The survey's own strata become the domain layer `stratum`.
    """
    parts = [
        changes[name].table.assign(cells=areas[name].table["prediction_sum"].clip(lower=0), mapped=name)
        for name in changes
    ]
    cells, plots = (_post_stratified(table) for table in (pd.concat(parts, ignore_index=True), tables.plots))
    groups = {_as_domain(column, tables.plots): each for column, each in (tables.groups or {}).items()}
    found = Inventory.of(
        replace(tables, plots=plots, sizes=None, tally=Tally(cells), groups=groups).data(),
        variable,
        cell_area,
    )
    if "model_assisted" in found.preferences and (own := found.results.get("poststratified")):
        results = {**found.results, "poststratified": replace(own, method=BY_MAP_METHOD)}
        found = replace(found, results=results, preferences=("poststratified", *found.preferences))
    return replace(found.as_change(), notes=(*found.notes, BY_MAP))


def _as_domain(column: str, table: pd.DataFrame) -> str:
    return "domain_stratum" + "_" * ("domain_stratum" in table) if column == "stratum" else column


def _post_stratified(table: pd.DataFrame) -> pd.DataFrame:
    layer = _as_domain("stratum", table)
    return table.rename(columns={"stratum": layer}).assign(stratum="mapped as " + table["mapped"].astype(str))
