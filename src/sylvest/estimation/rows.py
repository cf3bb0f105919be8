"""The rows of estimates.csv, and their notes."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from sylvest.estimation.core.linearised import MODEL
from sylvest.estimation.core.poststrata import ENOUGH_PLOTS
from sylvest.estimation.core.result import EstimatorResult, Remark
from sylvest.estimation.core.scores import quotient
from sylvest.estimation.limits import NOISE, FieldValues

COLUMNS = (
    *("variable", "domain", "stratum", "estimator", "recommended", "mean", "se_mean", "total", "se_total"),
    *("ci_low", "ci_high", "df", "n_plots", "area_ha", "notes", "confidence"),
)
DETAILS = ("se_random", "model_share")
FIGURES = {
    "model_share": "the model's coefficients give {:.0%} of the variance",
    "se_random": "the random-sampling formula gives a standard error of {:.4g}",
}


def rows(result: EstimatorResult, keep: np.ndarray, values: FieldValues, confidence: float) -> pd.DataFrame:
    """The figures and notes of the targets to `keep`."""
    mean, error = result.mean, result.error
    se, low, high, of_limits = values.limits(result, confidence)
    random = np.full(len(se), np.nan)
    if error.variances_if_random is not None:
        random = np.where((se > 0) & ~result.borrowed, np.sqrt(np.abs(error.variances_if_random)), np.nan)
    share = (
        quotient(error.sources[MODEL].variances, result.variances, np.nan)
        if MODEL in error.sources
        else np.nan
    )
    columns = {
        "target": result.at,
        "mean": mean,
        "se_mean": se,
        "ci_low": low,
        "ci_high": high,
        "df": result.df,
        "n_plots": result.plots.astype(int),
        "se_random": random,
        "model_share": share,
    }
    table = pd.DataFrame(columns)
    table["caveats"] = caveats = joined([*_remarks(result, se, values), *of_limits], keep)
    figures = [_figures(table[name].where(keep), text) for name, text in FIGURES.items()]
    table["notes"] = joined([(caveats != "", caveats), *figures], keep)
    return table[keep]


def _remarks(result: EstimatorResult, se: np.ndarray, values: FieldValues) -> Iterator[Remark]:
    units, sampled = result.units, bool(result.error.sources)
    clustered = result.plots > units
    yield units == 0, "no plots"
    for count in range(1, ENOUGH_PLOTS if sampled else 0):
        plural = "s" * (count > 1)
        yield (units == count) & ~clustered, f"only {count} plot{plural}"
        yield (units == count) & clustered, f"only {count} cluster{plural} of plots"
    yield from result.remarks
    borrowed = result.borrowed & (se > 0)
    yield borrowed & (units > 1), "they agree too well to trust"
    yield borrowed, "the standard error comes from the variance of all plots"
    negative = result.variances < 0
    yield negative, "the variance estimate is negative, so there is no standard error"
    if sampled:
        yield np.isnan(se) & ~negative & np.isfinite(result.mean), "too small a sample for a standard error"
    yield (
        se == 0,
        "the standard error is 0 because the sample shows no variation, which does not make the estimate exact",
    )
    noise = NOISE * np.fmax(values.span[1], 0)
    yield result.mean < values.floor - noise, "below 0 by sampling error, though no plot is"
    yield result.mean > values.ceiling + noise, "above the whole by sampling error"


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
