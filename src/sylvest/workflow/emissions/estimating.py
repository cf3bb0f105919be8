"""From activity data and stocks to emissions."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sylvest.errors import InputError, listed, suggest, warn
from sylvest.estimation.carbon.emissions import EmissionModel, Transition
from sylvest.estimation.core.columns import WHOLE
from sylvest.estimation.core.intervals import CONFIDENCE, FEW, checked_confidence
from sylvest.estimation.estimate import Estimate
from sylvest.io.sources import is_path, real_path
from sylvest.workflow.emissions.estimated import EstimatedInputs
from sylvest.workflow.emissions.results import REDUCTION, Emissions, emission_sums
from sylvest.workflow.emissions.rows import InputRows, Period, read_periods
from sylvest.workflow.emissions.rules import DeductionRule
from sylvest.workflow.emissions.stocks import LandStocks
from sylvest.workflow.outputs.covariances import OF_AREAS

METHODS = ("propagation", "monte-carlo")
LEAST_DRAWS, MOST_DRAWS = 1_000, 10_000_000


def estimate_emissions(
    activity: Any,
    stocks: Any,
    *,
    periods: Any = None,
    areas: Any = None,
    yearly: bool = False,
    carbon_fraction: float | None = None,
    carbon_fraction_se: float = 0.0,
    degraded_pools: Sequence[str] | None = None,
    rule: str | os.PathLike[str] | None = None,
    method: str = "propagation",
    draws: int = 100_000,
    seed: int = 0,
    confidence: float = CONFIDENCE,
) -> Emissions:
    """`Emissions` as Σ area × (stock before − stock after) × 44/12, and their fall from a reference level.

    Args:
        activity: A table of `period`, `from`, `to`, and either `area_ha` with its `se` or a `class` of
            `areas`.
        stocks: A table of `land_use`, `pool`, `value` and `se` in tonnes per hectare; a run with [carbon], or
            its folder; an `Estimate` in tonnes of carbon per hectare; or a list of these.
        periods: A table of `period`, `first_year`, `last_year` and `type`.
        areas: The result of `estimate_areas`, a run with classes of change, or an `Estimate` in hectares; or
            a mapping that gives each period one.
        yearly: Whether the areas are a year's, and not the whole period's.
        carbon_fraction, carbon_fraction_se: That of the stocks' dry matter, or 1 if they are carbon; and its
            standard error.
        degraded_pools: Those that a `remaining` share applies to. By default it is all.
        rule: "trees", "fcpf" or a TOML file, for the deduction for uncertainty.
        method: "propagation" or "monte-carlo".
        draws, seed: Those of "monte-carlo".
        confidence: The level of the intervals.

    See docs/reference/methods/carbon.md.

    >>> import pandas as pd
    >>> activity = pd.DataFrame([{"period": "T1", "from": "forest", "to": "crop", "area_ha": 100, "se": 10}])
    >>> stocks = pd.DataFrame({"land_use": ["forest", "crop"], "value": [125, 5], "se": [12, 2], "unit": "C"})
    >>> emissions = sv.estimate_emissions(activity, stocks).estimate()
    >>> emissions.values.round(), emissions.se.round()
    (array([44000.]), array([6281.]))
    """
    method = method.replace("_", "-")
    _check_options(method, draws, seed, carbon_fraction, carbon_fraction_se)
    model, rows = EmissionModel(), InputRows.read(activity, "the activity data")
    of = rows.texts("period") if periods is not None or rows.has("period") else [WHOLE] * len(rows.table)
    known = _periods(periods, rows, of, yearly)
    fraction = None if carbon_fraction is None else model.add(carbon_fraction, carbon_fraction_se**2)
    sources = stocks if isinstance(stocks, list | tuple) else [stocks]
    land = LandStocks(sources, model, fraction, degraded_pools, known)
    places, sampled = _areas(rows, of, areas, model)
    model.transitions += _transitions(rows, of, places, land)
    activities = rows.texts("activity") if rows.has("activity") else [WHOLE] * len(of)
    sums = list(emission_sums(known, of, activities, model.values[places], yearly=yearly))
    if rule is not None and all(each.variable != REDUCTION for each in sums):
        raise InputError("A rule deducts from a reduction. Give periods of both reference and monitoring.")
    weights, labels = np.array([each.weights for each in sums]), [each.label for each in sums]
    propagated = Estimate(
        *model.propagated(weights), labels=labels, confidence=checked_confidence(confidence)
    )
    notes = ["t CO2e a year" if periods is not None else "t CO2e, over the time that the areas cover"]
    if carbon_fraction not in (None, 1) and not carbon_fraction_se:
        notes.append("the carbon fraction is taken as exact")
    if any((each.estimate.df < FEW).any() for each in (*sampled, *land.runs)):
        notes.append("the interval does not allow for standard errors that come from few plots")
    deduction = None if rule is None else DeductionRule.read(rule)
    simulated = model.simulated(weights, draws, seed) if method == "monte-carlo" else None
    return Emissions(sums, propagated, simulated, deduction, notes)


def _check_options(method: str, draws: int, seed: int, fraction: float | None, se: float) -> None:
    if method not in METHODS:
        raise InputError(f"There is no method {method!r}. {suggest(method, METHODS)}")
    if not LEAST_DRAWS <= draws <= MOST_DRAWS or seed < 0:
        raise InputError(f"Give from {LEAST_DRAWS:,} to {MOST_DRAWS:,} draws, and a seed of 0 or more.")
    if (
        (fraction is not None and not 0 < fraction <= 1)
        or not 0 <= se <= (fraction or 0) / 2
        or (se and fraction == 1)
    ):
        raise InputError("Give the carbon fraction and its standard error as shares, such as 0.47 and 0.013.")


def _periods(given: object, rows: InputRows, of: list[str], yearly: bool) -> dict[str, Period]:
    if given is None:
        if yearly:
            raise InputError("Yearly areas need the table of periods. Give it.")
        return dict.fromkeys(of, Period(1, ""))
    periods = read_periods(given)
    for row, name in enumerate(of):
        if name not in periods:
            raise rows.error(
                row, f"has the period {name!r}, which the table of periods lacks. {suggest(name, periods)}"
            )
    if idle := [name for name in periods if name not in of]:
        raise InputError(
            f"{rows.source}: has no row of the period {listed(idle)}. If nothing was lost, enter 0 ha."
        )
    return periods


def _areas(
    rows: InputRows, of: list[str], areas: Any, model: EmissionModel
) -> tuple[np.ndarray, list[EstimatedInputs]]:
    """Each row's place among the inputs, and the estimates that some come from. One sample is one input."""
    classes = rows.texts("class", "") if areas is not None or not rows.has("area_ha") else [""] * len(of)
    named = np.array(classes) != ""
    if named.any() != (areas is not None):
        raise InputError(
            f"{rows.source}: a column 'class' and estimated areas go together. Give both, or 'area_ha'."
        )
    rows.refuse(named & ~np.isnan(rows.numbers("area_ha", ~named)), "has both an area and a class. Keep one.")
    places, samples = rows.inputs(model, "area_ha", ~named), {}
    by_period = (
        {str(k): each for k, each in areas.items()}
        if isinstance(areas, Mapping)
        else dict.fromkeys(of, areas)
    )
    for row in np.flatnonzero(named).tolist():
        if (own := by_period.get(of[row])) is None:
            raise rows.error(row, f"names a class, but areas are given only for {listed(by_period)}.")
        key = real_path(Path(own)) if is_path(own) else id(own)
        if key not in samples:
            samples[key] = EstimatedInputs.read(own, OF_AREAS, model)
        place = samples[key].place(classes[row])
        if place in places:
            raise rows.error(
                row, f"repeats the class {classes[row]!r}, whose area would count twice. Keep one."
            )
        places[row] = place
    return places, list(samples.values())


def _transitions(rows: InputRows, of: list[str], areas: np.ndarray, land: LandStocks) -> list[Transition]:
    """With no column `to`, the stocks are emission factors."""
    ends, found, odd = rows.texts("to") if rows.has("to") else [""] * len(of), [], []
    for area, period, start, end in zip(areas.tolist(), of, rows.texts("from"), ends, strict=True):
        before, after = land.pools(start, period), land.pools(end, period) if end else {}
        found.append(Transition(area, list(before.values()), list(after.values())))
        if after and "total" not in before | after and ("soil" in before) != ("soil" in after):
            odd.append(f"{start} to {end}")
    if odd:
        warn(
            f"{rows.source}: {listed(dict.fromkeys(odd))} have soil on one side only, so all of it counts as lost or gained."
        )
    return found
