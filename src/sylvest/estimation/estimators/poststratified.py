"""A domain's mean as the sum of its strata's, weighted by their known sizes (Cochran 1977)."""

import numpy as np

from sylvest.errors import listed
from sylvest.estimation.core.linearised import STRIPS, Linearised
from sylvest.estimation.core.reporting_units import ReportingUnits
from sylvest.estimation.core.result import EstimatorResult
from sylvest.estimation.core.sample import DrawnSample
from sylvest.estimation.core.scores import quotient, scatter, sums_by
from sylvest.estimation.data import NoPredictions, OnStrips, WallToWall
from sylvest.estimation.estimator import Estimator
from sylvest.estimation.estimators import field, model_assisted, ratio

_WEIGHTED = "post-stratification: the strata's {}, weighted by their known areas"
_BASES = {
    NoPredictions: (field.ESTIMATOR, _WEIGHTED.format("plot means (Cochran 1977)")),
    WallToWall: (model_assisted.ESTIMATOR, _WEIGHTED.format("model-assisted means (Särndal et al. 1992)")),
    OnStrips: (ratio.ESTIMATOR, "the post-stratified, model-assisted ratio estimator (Ringvall et al. 2016)"),
}


def poststratified(data: NoPredictions | WallToWall | OnStrips) -> EstimatorResult | None:
    """Σ Wₕ ȳₕ, where ȳₕ is the stratum's `ratio`, `model_assisted` or `field` mean.

    Strips cross strata, so their covariance counts (Ringvall et al. 2016, eq. 10 and 17).

    >>> plots = pd.DataFrame({"stratum": list("aaaaabbbbb"), "observed": [8.0, 9, 10, 11, 12, 18, 19, 20, 21, 22]})
    >>> sizes = pd.DataFrame({"stratum": ["a", "b"], "cells": [100, 300]})
    >>> sv.inventory(plots, sizes).estimate("poststratified").values
    array([17.5])
    """
    targets, sample, sizes, at = data.targets, data.sample, data.sizes, data.targets.wholes
    estimator, method = _BASES[type(data)]
    is_clustered = isinstance(data, NoPredictions) and data.clustering_strips
    if sizes is None or not targets.stratified or is_clustered or not (base := estimator.of(data)):
        return None
    means, shares = base.error, _stratum_shares(targets, sizes)
    is_simple = sample.kind == "random" and np.ptp(sample.weight) == 0 and len(sample.group_sizes) == 1
    if is_simple and not isinstance(data, OnStrips):
        means = _unconditional(means, shares, base.units, np.repeat(base.units[at], targets.width))
    elif not isinstance(data, OnStrips) and (parent := _parent_samples(sample)) is not None:
        within = quotient(shares, sums_by(parent, shares, 0)[parent])
        plots = sums_by(parent, base.units * (shares > 0), 0)[parent]
        means = _unconditional(means, within, base.units, plots)
    strata = np.flatnonzero(shares)
    mean = means.mixed(scatter(shares[strata], strata, strata // targets.width, (targets.size, len(at))))
    if isinstance(data, OnStrips):
        mean = mean.with_df(STRIPS, means.sources[STRIPS].df[at])
    remarks = [(_at(where, at), text) for where, text in base.remarks]
    remarks.append((np.isnan(mean.values) & base.available[at], "a stratum has no predictions"))
    if targets.pooled is not None:
        texts = [f"{listed(targets.strata[row])} pooled: too few plots" for row in targets.pooled]
        remarks.append((targets.pooled.sum(axis=1) > 1, np.array(texts, object)))
    return EstimatorResult(
        error=mean,
        at=at,
        plots=base.plots[at],
        units=base.units[at],
        available=base.available[at],
        blind=_at(base.blind, at),
        borrows=base.borrows,
        remarks=tuple(remarks),
        method=method,
    )


ESTIMATOR = Estimator(
    poststratified,
    needs=(NoPredictions, WallToWall, OnStrips),
    position=60,
    rank={NoPredictions: 1, OnStrips: 1},
    assisted=True,
    summary="An estimate for each stratum, weighted by the stratum's known area.",
    method="post-stratification",
    references=field.ESTIMATOR.references,
)


def _stratum_shares(targets: ReportingUnits, sizes: np.ndarray) -> np.ndarray:
    """Wₕ: each post-stratum's share of its domain, and 0 for every other target."""
    grid = sizes.reshape(-1, targets.width)
    shares = quotient(grid, grid[:, :1])
    shares[:, 0] = 0
    if targets.pooled is not None:
        shares[:, 1:-1][targets.pooled] = 0
    return shares.ravel()


def _parent_samples(sample: DrawnSample) -> np.ndarray | None:
    """For each target, a number for its domain and pre-stratum, where each of those was post-stratified.

    That takes a simple random sample in each pre-stratum, and no stratum in two (Bechtold and Patterson 2005).
    """
    targets, drawn_in, count = sample.targets, sample.pre_stratum, len(sample.group_sizes)
    if sample.kind != "random" or targets.pooled is not None or sample.units < len(sample.unit):
        return None
    column, groups, weights = 1 + sample.location.stratum, np.zeros(targets.width, int), np.zeros(count)
    groups[column], weights[drawn_in] = drawn_in, sample.weight
    if (groups[column] != drawn_in).any() or (weights[drawn_in] != sample.weight).any():
        return None
    return (np.arange(len(targets.domains))[:, None] * count + groups).ravel()


def _unconditional(
    means: Linearised, shares: np.ndarray, counts: np.ndarray, plots: np.ndarray
) -> Linearised:
    """Means whose post-stratified variance is Σ Wₕ sₕ² / n + Σ (1 − Wₕ) sₕ² / n² (Cochran 1977, eq. 5A.42).

    That allows for the chance in how many plots of a simple random sample fall in each stratum.
    """
    return means.error_times(np.sqrt(quotient(counts * (shares * plots + 1 - shares), (plots * shares) ** 2)))


def _at(where: np.ndarray | bool, at: np.ndarray) -> np.ndarray | bool:
    return where[at] if isinstance(where, np.ndarray) else where
