"""Estimates of a strip survey from its tables alone."""

import re
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import TypeAlias

import numpy as np
import pandas as pd

from sylvest.errors import InputError, listed, suggest, warn
from sylvest.estimation.core.columns import VARIOGRAM, domain_columns, finite
from sylvest.estimation.core.design import StripDesign
from sylvest.estimation.core.intervals import CONFIDENCE
from sylvest.estimation.core.tally import Tally, without_empty_gradients
from sylvest.estimation.inventory import inventory
from sylvest.estimation.results import Inventory
from sylvest.io.tables import match_labels, numbers, optional_column, read_table
from sylvest.workflow.inputs.area import check_group_count

Table: TypeAlias = pd.DataFrame | str | PathLike[str]

LABELS = ("variable", "design", "weighting", "strip", "stratum", "domain", "plot", "cluster", "pre_stratum")
NUMBERS = (
    "cells",
    "prediction_sum",
    "observed",
    "predicted",
    "held_out",
    "probability",
    "share",
    "format",
    "width_cells",
)


def estimate_strips(
    tally: Table,
    plots: Table,
    strata: Table,
    *,
    population_strips: float | None = None,
    design: str | None = None,
    variable: str | None = None,
    covariance: Table | np.ndarray | None = None,
    cell_area: float | None = None,
    variance: str = "loo",
    weighting: str | None = None,
    confidence: float = CONFIDENCE,
) -> Inventory:
    """Estimate one variable from the tables of a strip survey, such as a run writes. Gives an `Inventory`.

    Args:
        tally: The `cells` and `prediction_sum` of each flown `strip`, in spatial order.
        plots: Each plot's `strip`, its `observed` value and the `predicted` one.
        strata: The `cells` of the whole area, by any `stratum` and domain.
        population_strips: How many strips would cover the area, unless the tally has each one's
            `probability`.
        design: How the strips were chosen: "random", "systematic" or "pps". By default the tally's own, or
            "random".
        variable: Which of the tally's variables, if it has several.
        covariance: That of the model's coefficients, for `hybrid`.
        cell_area: In m². Without it there are no totals.
        variance: Which residuals the standard errors rest on: "loo" (held out), "residual" or "gregoire".
        weighting: How residuals are averaged: "design", by the plots' own weights, or "strip", as in the
            papers. By default the tally's own, or else "design" only if the plots have a `probability`.
        confidence: The level of the intervals.

    The tables' other columns are listed in docs/reference/methods/estimators.md.

    >>> import pandas as pd
    >>> tally = pd.DataFrame({"strip": list("abc"), "cells": 100, "prediction_sum": [5000, 6000, 7000]})
    >>> plots = pd.DataFrame({"strip": list("aabbcc"), "predicted": [40, 60, 50, 70, 60, 80]})
    >>> plots["observed"] = [43, 61, 50, 74, 65, 79]
    >>> strata = pd.DataFrame({"cells": [1200]})
    >>> sv.estimate_strips(tally, plots, strata, population_strips=12).estimate().values.round(1)
    array([62.])
    """
    sizes = _read(strata)
    check_zones(sizes)
    table = _read(tally, sizes)
    name, counted = _choose(Tally.from_table(table), variable)
    field = _read(plots, sizes, table)
    if "variable" in field and (name or variable):
        field = _rows_of(field, name or variable)
    elif "variable" in field and field["variable"].nunique() > 1:
        raise InputError(
            f"{field.attrs['source']} holds {listed(field['variable'].unique())}. Name one variable."
        )
    if unsized := [key for key in _zone_columns(counted.table) if key not in sizes]:
        warn(f"{sizes.attrs['source']} has no column {listed(unsized)}, so there are no estimates by it.")
    if not isinstance(covariance, np.ndarray | None):
        matrix = read_table(covariance)
        covariance = np.column_stack([finite(matrix, each, "") for each in matrix.columns[-len(matrix) :]])
    return inventory(
        field,
        sizes,
        counted,
        variable=name or variable or "value",
        strips=_design(counted, population_strips, design, weighting),
        covariance=covariance,
        cell_area=cell_area,
        variance=variance,
        confidence=confidence,
    )


def check_zones(table: pd.DataFrame) -> None:
    """Refuse more zones than can be estimated."""
    check_group_count(table, table.attrs["source"])


def respell(table: pd.DataFrame, known: pd.DataFrame) -> None:
    """Give strips, strata and domains the letter case that they have in `known`."""
    for key in [*_zone_columns(known), "strip"]:
        if key in table and key in known and table[key].notna().any():
            codes, found = pd.factorize(table[key])
            table[key] = match_labels(found, known[key].unique()).array.take(codes, allow_fill=True)


def _zone_columns(table: pd.DataFrame) -> list[str]:
    return ["stratum"] * ("stratum" in table) + domain_columns(table)


def _read(source: Table, *spellings: pd.DataFrame) -> pd.DataFrame:
    """A table with the columns that the estimators know under their own names, and of their own types."""
    table = read_table(source, text=[*LABELS, "domain_*"], zones=["stratum", "domain", "domain_*"])
    name = table.attrs["source"]
    found = {each: optional_column(table, each, source=name) for each in LABELS + NUMBERS}
    sums = re.compile(f"gradient_[0-9]+|{VARIOGRAM}")
    found |= {str(each).lower(): each for each in table if sums.fullmatch(str(each).lower())}
    found |= {f"domain_{each[7:]}": each for each in map(str, table) if each.lower().startswith("domain_")}
    known = pd.DataFrame(index=pd.RangeIndex(len(table)))
    for ours, theirs in found.items():
        if theirs is not None and (ours in LABELS or ours.startswith("domain_")):
            known[ours] = table[theirs].array
        elif theirs is not None:
            known[ours] = numbers(table, theirs, source=name)
    # The other columns stay, empty, so that a message can suggest the one that was meant.
    known = known.reindex(
        columns=[*known, *(each for each in table if each not in {*found.values(), *known})]
    )
    known.attrs["source"] = name
    for other in spellings:
        respell(known, other)
    return known


def _choose(tallies: dict[str | None, Tally], variable: str | None) -> tuple[str | None, Tally]:
    if not tallies:
        raise InputError("The tally has no rows.")
    if None in tallies or (variable is None and len(tallies) == 1):
        return next(iter(tallies.items()))
    if variable is None:
        raise InputError(f"The tally holds {listed(tallies)}. Name the variable that the plots measure.")
    variable = match_labels([variable], tallies)[0]
    if variable not in tallies:
        raise InputError(f"The tally has no variable {variable!r}. {suggest(variable, map(str, tallies))}")
    return variable, tallies[variable]


def _rows_of(plots: pd.DataFrame, variable: str | None) -> pd.DataFrame:
    rows = plots[match_labels(plots["variable"], [variable]) == variable]
    if not len(rows):
        known = plots["variable"].dropna().unique()
        raise InputError(
            f"{plots.attrs['source']} has no plots of {variable!r}. {suggest(str(variable), known)}"
        )
    return without_empty_gradients(rows)


def _design(
    tally: Tally, population: float | None, kind: str | None, weighting: str | None
) -> StripDesign | None:
    table, source = tally.table, tally.table.attrs["source"]
    if "strip" not in table:
        if population is None and kind is None:
            return None
        raise InputError(f"{source} has no column 'strip'. {suggest('strip', table.columns)}")
    if table["strip"].isna().any():
        raise InputError(
            f"{source}: 'strip' is empty in some rows. Only cells inside the flown strips count."
        )
    kind = kind or (table["design"].iloc[0] if "design" in table and len(table) else "random")
    own, width = (
        next(iter(table.get(name, pd.Series()).dropna()), None) for name in ("weighting", "width_cells")
    )
    laid_out = partial(
        StripDesign, tally.strips, population=population, kind=kind, weighting=weighting or own, width=width
    )
    if "probability" not in table:
        return laid_out()
    by_strip = pd.Series(finite(table, "probability", source)).groupby(table["strip"].array, sort=False)
    if len(varying := by_strip.first().index[by_strip.nunique() > 1]):
        raise InputError(
            f"{source}: the strips {listed(varying)} have more than one probability. Give each one."
        )
    design = laid_out(probabilities=by_strip.first().to_numpy())
    equal = len(design.strips) / population if population else design.inclusion[0]
    if np.ptp(design.inclusion) == 0 and not np.isclose(design.inclusion[0], equal) and kind != "pps":
        warn(
            f"{source} gives each strip the probability {design.inclusion[0]:.4g}, but m / M = {equal:.4g} is used."
        )
        return replace(design, probabilities=None)
    return design
