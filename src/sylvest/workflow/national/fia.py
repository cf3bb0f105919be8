"""Estimates from the public tables of the US Forest Inventory and Analysis program."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from sylvest.errors import InputError, suggest
from sylvest.estimation.builder import survey_data
from sylvest.estimation.core.design import PlotDesign
from sylvest.estimation.core.reporting_units import ReportingUnits
from sylvest.estimation.core.sample import SampleRows
from sylvest.estimation.figures import inventory_html, of_whole
from sylvest.estimation.results import Inventory
from sylvest.io.national.fia import HECTARES_PER_ACRE, QUANTITIES, Evaluation, read_evaluation
from sylvest.progress import progress

UNITS = ("metric", "us")
_SOURCE = "The evaluation"


class FiaEstimates(dict[str, Inventory]):
    """An `Inventory` for each variable."""

    @property
    def table(self) -> pd.DataFrame:
        """The rows of estimates.csv."""
        return pd.concat([each.table for each in self.values()], ignore_index=True)

    @property
    def summary(self) -> pd.DataFrame:
        """The recommended estimates of the whole area, with FIA's sampling error: one standard error, in percent."""
        rows = of_whole(self.table).query("recommended").reset_index(drop=True)
        shown = ["variable", "mean", "se_mean", "ci_low", "ci_high", "total", "se_total", "n_plots", "notes"]
        rows = rows[shown]
        rows.insert(3, "se_percent", 100 * rows["se_mean"] / rows["mean"])
        return rows

    def __repr__(self) -> str:
        return self.summary.drop(columns="notes").to_string(index=False)

    def _repr_html_(self) -> str:
        return inventory_html(of_whole(self.table))


@progress("Estimating")
def estimate_fia(
    folder: str | os.PathLike[str],
    evalid: int | None = None,
    *,
    units: str = "metric",
    where: Mapping[str, float | Sequence[float]] | None = None,
    confidence: float = 0.95,
) -> FiaEstimates:
    """The US inventory's own post-stratified estimates (Bechtold and Patterson 2005), from its public tables.

    It gives an `Inventory` for each variable: `forest`, and the live trees' `stems`, `basal_area`, `agb`,
    `carbon` and `volume`, per hectare of the evaluation. Those that end in `_per_forest` are per hectare of
    forest. `.table` and `.summary` have them all.

    Args:
        folder: That of FIA's CSV tables, which docs/reference/methods/national.md lists.
        evalid: The evaluation: the set of plots and strata behind one year's figures.
        units: "metric", or "us" for figures per acre.
        where: Codes that narrow the forest or its trees, as `{"FORTYPCD": 281}` does.
        confidence: The level of the intervals.

    In a folder where `tables` holds those of Rhode Island:

    >>> state = sv.estimate_fia("tables", 441801, units="us")
    >>> state["agb_per_forest"].table.query("recommended")["estimator"].iloc[0]
    'poststratified'
    """
    if units not in UNITS:
        raise InputError(f"`units` cannot be {units!r}. {suggest(units, UNITS)}")
    try:
        evalid = None if evalid is None else int(evalid)
        codes = {key.upper(): np.array(each, float, ndmin=1).tolist() for key, each in (where or {}).items()}
    except (TypeError, ValueError):
        raise InputError(
            "`evalid` and the codes in `where` must be numbers, such as 441801 and 281."
        ) from None
    is_metric = units == "metric"
    found = post_stratified(read_evaluation(folder, evalid, metric=is_metric, where=codes))
    area = "hectare" if is_metric else "acre"
    only = [f"only {key} {', '.join(f'{code:g}' for code in each)}" for key, each in codes.items()]
    results = FiaEstimates()
    for name, each in found.items():
        unit = f"{area}s of forest"
        if quantity := QUANTITIES.get(name):
            unit = (quantity.metric if is_metric else quantity.us)[0]
        results[name] = replace(
            each.with_confidence(confidence),
            notes=(f"{unit} per {area}", *only),
            per_hectare=1.0 if is_metric else 1 / HECTARES_PER_ACRE,
        )
    for name in [each for each in found if each != "forest"]:
        ratio = results[name].per(results["forest"])
        results[ratio.variable] = replace(ratio, notes=(f"{results[name].notes[0]} of forest", *only))
    return results


def post_stratified(evaluation: Evaluation) -> dict[str, Inventory]:
    """Each estimation unit is a sample of its own, and a domain. FIA has merged its thin strata already."""
    strata, plots = (
        table.assign(domain_unit=table["unit"], pre_stratum=table["unit"])
        for table in (evaluation.strata, evaluation.plots[["unit", "stratum"]])
    )
    targets = ReportingUnits.of(strata, _SOURCE)
    sizes = targets.sums(targets.locate(strata, _SOURCE), strata["hectares"].to_numpy())
    design = PlotDesign(pre_strata=strata.groupby("unit")["hectares"].sum().to_dict())
    rows = SampleRows.from_table(plots, targets, design, _SOURCE)
    return {
        str(name): Inventory.of(
            survey_data(targets, sizes, rows, values.to_numpy(), pools=False), str(name), cell_area=10_000
        )
        for name, values in evaluation.values.items()
    }
