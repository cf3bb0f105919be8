"""The audit: whether a design's intervals hold on populations like the survey's own."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from sylvest.estimation.core.intervals import CONFIDENCE, quantile
from sylvest.simulation.study import Study

UNDECIDED = "cannot tell"

# Monte Carlo errors by which a figure must clear a limit. An audit has many rows, so chance gets room.
_MARGIN = 3
_MOST_ROUNDS = 4

LIMITS = (
    "The audit repeats the design on artificial populations made from this survey's own map and residuals. "
    "It leaves out ratios, carbon pools and stands. "
    "It cannot show what those do not hold: plots that are not a probability sample, errors of measurement, "
    "allometry or plot position, kinds of forest that no plot or strip met, gaps in the LiDAR, or a pattern "
    "that repeats at the spacing of the strips or plots. An interval that holds here may still miss the real "
    "value; one that fails here should not be trusted."
)


def audit(
    study: Study,
    stated: pd.DataFrame,
    *,
    confidence: float = CONFIDENCE,
    repeats: int = 500,
    seed: int = 0,
    workers: int | None = 1,
) -> pd.DataFrame:
    """The study's figures for each of a survey's `stated` estimates, with a `verdict` and any `reason` for it.

    `stated` has the study's labels, `se_mean` and `recommended`. While a recommended interval lacks only
    evidence, `repeats` more are drawn, up to four times as many.
    """
    runs: list[NDArray[np.float64]] = []
    for done in range(_MOST_ROUNDS):
        runs.append(study.run(repeats, after=done, seed=seed, workers=workers))
        table = stated.merge(study.table(runs), how="left", on=list(study.labels))
        found = verdicts(table, confidence)
        faults = {
            "most simulated samples gave no interval": ~(table["answered"] >= 0.5),
            "the simulated standard errors are far from this survey's": _unlike(table),
        }
        untested = np.any(list(faults.values()), axis=0)
        if not (table["recommended"] & (found == UNDECIDED) & ~untested).any():
            break
    # A failure is worth knowing of even where the populations are not quite the survey's.
    found = np.where(untested & (found != "too narrow"), UNDECIDED, found)
    reason = np.select(list(faults.values()), list(faults), "the figures lie too near a limit")
    return table.assign(verdict=found, reason=np.where(found == UNDECIDED, reason, ""))


def verdicts(table: pd.DataFrame, confidence: float = CONFIDENCE) -> NDArray[np.str_]:
    """For the rows of a study. Each needs evidence beyond Monte Carlo error, and their limits overlap."""
    # Each limit is what an interval covers whose 95% twin covers the figure here.
    at_95 = np.array([0.915, 0.93, 0.975, 0.985])
    lowest, low, high, highest = (
        2 * ndtr(quantile(np.inf, confidence) * ndtri((1 + at_95) / 2) / ndtri(0.975)) - 1
    )
    coverage = table["coverage"]
    ratio = table["se_ratio"]
    factor = np.exp(_MARGIN * table["se_ratio_mc"] / ratio.where(ratio > 0, 1))

    def room(limit: float) -> pd.Series:
        """A lucky run has few misses and so a small error of its own: that at the limit is the least."""
        least = np.sqrt(limit * (1 - limit) / (table["repeats"] * table["answered"]))
        return _MARGIN * np.fmax(table["coverage_mc"], least)

    safe = (coverage - room(lowest) > lowest) & (ratio / factor > 0.75)
    found = {
        "too narrow": (coverage + room(low) < low) | (ratio * factor < 0.8),
        "too wide": safe & ((ratio / factor > 1.2) | (coverage - room(high) > high)),
        "holds": safe & (ratio * factor < 1.35) & (coverage < highest),
    }
    return np.select(list(found.values()), list(found), UNDECIDED)


def _unlike(table: pd.DataFrame) -> pd.Series:
    """The survey's standard error is no usual draw among the simulated ones, so something else was tested."""
    own = table["se_mean"]
    return (table["se_estimated"] - own).abs() > (2 * table["se_spread"]).clip(0.25 * own, own)
