"""Post-stratification: a domain's mean as the sum of its strata's, weighted by their known sizes."""

from dataclasses import replace

import numpy as np

from sylvest.estimation.core.linearised import Linearised
from sylvest.estimation.core.reporting_units import ReportingUnits
from sylvest.estimation.core.scores import quotient, scatter

ENOUGH_PLOTS = 5
ENOUGH_STRIPS = 2


def pool(
    targets: ReportingUnits, sizes: np.ndarray, plots: np.ndarray, strips: np.ndarray | None = None
) -> ReportingUnits:
    """Pool, in each domain, the strata that have too few plots or strips with plots to stand alone.

    Unless they are then sure to have enough, the stratum with the fewest plots among the others joins them.
    The arguments are by target.
    """
    present, plots = targets.by_stratum(sizes) > 0, targets.by_stratum(plots)
    strips = np.full(plots.shape, ENOUGH_STRIPS) if strips is None else targets.by_stratum(strips)
    thin = ((plots < ENOUGH_PLOTS) | (strips < ENOUGH_STRIPS) | ~present) & (present | (plots > 0))
    if not thin.any():
        return targets
    still_thin = ((plots * thin).sum(axis=1) < ENOUGH_PLOTS) | ((strips * thin).max(axis=1) < ENOUGH_STRIPS)
    others = np.where(present & ~thin, plots, np.inf)
    helped = np.flatnonzero(thin.any(axis=1) & still_thin & np.isfinite(others).any(axis=1))
    thin[helped, others[helped].argmin(axis=1)] = True
    return replace(targets, pooled=thin)


def stratum_shares(targets: ReportingUnits, sizes: np.ndarray) -> np.ndarray:
    """Wₕ: each post-stratum's share of its domain, and 0 for every other target."""
    grid = sizes.reshape(-1, targets.width)
    shares = quotient(grid, grid[:, :1])
    shares[:, 0] = 0
    if targets.pooled is not None:
        shares[:, 1:-1][targets.pooled] = 0
    return shares.ravel()


def poststratified(means: Linearised, targets: ReportingUnits, sizes: np.ndarray) -> Linearised:
    """Σ Wₕ ȳₕ for each domain, with the covariance between its strata."""
    shares = stratum_shares(targets, sizes)
    strata = np.flatnonzero(shares)
    return means.mixed(
        scatter(shares[strata], strata, strata // targets.width, (targets.size, len(targets.domains)))
    )


def unconditional(
    means: Linearised, targets: ReportingUnits, sizes: np.ndarray, counts: np.ndarray
) -> Linearised:
    """Means whose post-stratified variance is Σ Wₕ sₕ² / n + Σ (1 − Wₕ) sₕ² / n² (Cochran 1977, eq. 5A.42).

    That allows for the chance in how many plots of a simple random sample fall in each stratum.
    """
    shares = stratum_shares(targets, sizes)
    plots = np.repeat(counts[targets.wholes], targets.width)
    return means.error_times(np.sqrt(quotient(counts * (shares * plots + 1 - shares), (plots * shares) ** 2)))
