"""The error budget: each recommended estimate's standard error, by where it comes from."""

import numpy as np
import pandas as pd

from sylvest.estimation.core.linearised import FACTORS, MODEL, PLOTS, SHARED, STRIPS
from sylvest.estimation.core.result import EstimatorResult
from sylvest.estimation.core.scores import quotient
from sylvest.estimation.core.spacing import TREND
from sylvest.estimation.estimators.hierarchical import LIDAR
from sylvest.estimation.mixed.averaging import AREAS
from sylvest.estimation.results import Inventory

SOURCES = (STRIPS, PLOTS, MODEL, "allometry", "measurement", FACTORS)
# By how a source's own name starts. All others come from the choice of plots.
_GROUPS = {name: name for name in SOURCES} | {TREND: STRIPS, "first phase": STRIPS, "baseline": STRIPS}
_GROUPS |= {LIDAR: MODEL, AREAS: MODEL}


def budget_source(name: str) -> str:
    """
    >>> [budget_source(name) for name in ("within strips", "first phase", "factors 0 × plots")]
    ['plots', 'strips', 'factors']
    """
    return next((group for start, group in _GROUPS.items() if name.startswith(start)), PLOTS)


def error_budget(inventory: Inventory) -> pd.DataFrame:
    """The rows of error_budget.csv. A source that an estimate does not include has no row."""
    table = inventory._rows
    table = table[table["recommended"] & table["se_mean"].notna()]
    at = table["target"].to_numpy()
    variances = np.full((len(table), len(SOURCES)), np.nan)
    for name, result in inventory.results.items():
        if (own := (table["estimator"] == name).to_numpy()).any():
            variances[own] = _by_source(result)[np.searchsorted(result.at, at[own])]
    # A part that is a difference of variances can come out below 0. The others then share that loss.
    variances = np.maximum(variances, 0)
    se = np.sqrt(
        variances * quotient(table["se_mean"].to_numpy() ** 2, np.nansum(variances, axis=1))[:, None]
    )
    rows = table[["variable", "domain", "stratum"]].iloc[np.repeat(np.arange(len(table)), len(SOURCES))]
    rows = rows.assign(source=list(SOURCES) * len(table), se=se.ravel())
    return rows.dropna(subset="se").reset_index(drop=True)


def _by_source(result: EstimatorResult) -> np.ndarray:
    """Targets × `SOURCES`. A target that borrows its variance takes the whole sample's parts."""
    parts: dict[str, np.ndarray] = {}
    for name, source in result.error.sources.items():
        own, group = source.variances, budget_source(name)
        if name not in SHARED:
            own = np.where(result.borrowed, own[0] * quotient(result.units[0], result.units), own)
        parts[group] = parts.get(group, 0.0) + own
    # What single trees add is a part of the plots' spread, and is shown apart from it.
    holder = PLOTS if PLOTS in parts else MODEL
    for name, se in result.error.within.items() if holder in parts else ():
        moved = np.clip(se**2, 0, np.maximum(parts[holder], 0))
        parts |= {holder: parts[holder] - moved, name: parts.get(name, 0.0) + moved}
    return np.column_stack([parts.get(name, np.full(len(result.at), np.nan)) for name in SOURCES])
