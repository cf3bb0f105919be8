"""The rows of estimates.csv, and their notes."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from sylvest.estimation.assisted import MODEL
from sylvest.estimation.core.scores import quotient
from sylvest.estimation.estimate import half_width
from sylvest.estimation.outcome import EstimatorResult, Remark
from sylvest.estimation.poststrata import ENOUGH_PLOTS

COLUMNS = (
    *("variable", "domain", "stratum", "estimator", "recommended", "mean", "se_mean", "total", "se_total"),
    *("ci_low", "ci_high", "df", "n_plots", "area_ha", "notes"),
)
DETAILS = ("se_random", "model_share")
FIGURES = {
    "model_share": "the model's coefficients give {:.0%} of the variance",
    "se_random": "the random-sampling formula gives a standard error of {:.4g}",
}
NOISE = 1e-11  # of the largest value: a standard error this small is rounding


def rows(outcome: EstimatorResult, keep: np.ndarray, span: tuple[float, float]) -> pd.DataFrame:
    """The figures and notes of the targets to `keep`. `span` is the range of the values that plots had."""
    mean, error = outcome.mean, outcome.error
    se, low, high = intervals(outcome, span)
    random = np.full(len(se), np.nan)
    if error.variances_if_random is not None:
        random = np.where((se > 0) & ~outcome.borrowed, np.sqrt(np.abs(error.variances_if_random)), np.nan)
    share = (
        quotient(error.sources[MODEL].variances, outcome.variances, np.nan)
        if MODEL in error.sources
        else np.nan
    )
    columns = {
        "target": outcome.at,
        "mean": mean,
        "se_mean": se,
        "ci_low": low,
        "ci_high": high,
        "df": outcome.df,
        "n_plots": outcome.plots.astype(int),
        "se_random": random,
        "model_share": share,
    }
    table = pd.DataFrame(columns)
    table["caveats"] = caveats = joined([*_remarks(outcome, se, span)], keep)
    figures = [_figures(table[name].where(keep), text) for name, text in FIGURES.items()]
    table["notes"] = joined([(caveats != "", caveats), *figures], keep)
    return table[keep]


def span_of(observed: np.ndarray) -> tuple[float, float]:
    """The least and the most that a plot can be taken to have."""
    indicator = ((observed == 0) | (observed == 1)).all()
    return (0.0, 1.0) if indicator else (observed.min(), observed.max())


def intervals(
    outcome: EstimatorResult, span: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The standard errors as reported, and the ends of the 95% intervals."""
    mean = outcome.mean
    se = np.where(outcome.se <= NOISE * np.fmax(np.abs(mean), np.fmax(*np.abs(span))), 0, outcome.se)
    half = half_width(se, outcome.df)
    if not (se == 0).any():
        return se, mean - half, mean + half
    low, high = _without_variation(mean, outcome.units, span)
    return se, np.where(se == 0, low, mean - half), np.where(se == 0, high, mean + half)


def _without_variation(
    mean: np.ndarray, units: np.ndarray, span: tuple[float, float]
) -> tuple[np.ndarray, ...]:
    """The interval where n plots all agree: a share of up to 1 − 0.025^(1/n) could differ without showing."""
    unseen = 1 - 0.025 ** quotient(1.0, units) if span[1] > span[0] else np.nan
    return mean - unseen * np.maximum(mean - span[0], 0), mean + unseen * np.maximum(span[1] - mean, 0)


def _remarks(outcome: EstimatorResult, se: np.ndarray, span: tuple[float, float]) -> Iterator[Remark]:
    units, sampled = outcome.units, bool(outcome.error.sources)
    clustered = outcome.plots > units
    yield units == 0, "no plots"
    for count in range(1, ENOUGH_PLOTS if sampled else 0):
        plural = "s" * (count > 1)
        yield (units == count) & ~clustered, f"only {count} plot{plural}"
        yield (units == count) & clustered, f"only {count} cluster{plural} of plots"
    yield from outcome.remarks
    borrowed = outcome.borrowed & (se > 0)
    yield borrowed & (units > 1), "they agree too well to trust"
    yield borrowed, "the standard error comes from the variance of all plots"
    negative = outcome.variances < 0
    yield negative, "the variance estimate is negative, so there is no standard error"
    if sampled:
        yield np.isnan(se) & ~negative & np.isfinite(outcome.mean), "too small a sample for a standard error"
    yield (
        se == 0,
        "the standard error is 0 because the sample shows no variation, which does not make the estimate exact",
    )
    yield (outcome.mean < -NOISE * span[1]) & (span[0] >= 0), "below 0 by sampling error, though no plot is"


def _figures(values: pd.Series, text: str) -> Remark:
    known = values.notna().to_numpy()
    texts = np.full(len(known), "", object)
    texts[known] = list(map(text.format, values.to_numpy()[known].tolist()))
    return known, texts


def joined(remarks: list[Remark], keep: np.ndarray) -> np.ndarray:
    """Each row's remarks as one note."""
    notes = np.full(len(keep), "", object)
    started = np.zeros(len(keep), bool)
    for where, text in remarks:
        where = keep & where
        notes[where & started] += "; "
        notes[where] += text if isinstance(text, str) else text[where]
        started |= where
    return notes
