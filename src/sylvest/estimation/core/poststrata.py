"""Which strata have too few plots to be post-strata of their own."""

from dataclasses import replace

import numpy as np

from sylvest.estimation.core.reporting_units import ReportingUnits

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
