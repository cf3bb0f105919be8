"""The two-stage model-assisted estimator for a sample of strips (Gregoire et al. 2011)."""

from dataclasses import replace

import numpy as np

from sylvest.estimation.core.linearised import Linearised, Source
from sylvest.estimation.core.result import EstimatorResult
from sylvest.estimation.core.scores import Scores, quotient, sums_by
from sylvest.estimation.core.strips import StripPlots
from sylvest.estimation.core.variance import Operator, with_replacement
from sylvest.estimation.data import OnStrips
from sylvest.estimation.estimator import Estimator, on_strips

GREGOIRE = {
    "Gregoire et al. 2011": "Gregoire, T.G., Ståhl, G., Næsset, E., Gobakken, T., Nelson, R. and Holm, S. 2011. Model- "
    "assisted estimation of biomass in a LiDAR sample survey in Hedmark County, Norway. "
    "Canadian Journal of Forest Research 41: 83–95.",
}


def two_stage(data: OnStrips) -> EstimatorResult | None:
    """Σ t̂ᵢ / πᵢ over the known number of cells N, where t̂ᵢ = Σ ŷ + Nᵢ ēᵢ (eq. 4 to 7).

    Each strip's residuals are expanded to the whole strip, and count as 0 outside the target, so that
    the estimates of strata and domains add up to that of the whole.

    >>> flown = pd.DataFrame({"strip": ["a", "b"], "cells": [100, 300], "prediction_sum": [4000, 18_000]})
    >>> plots = pd.DataFrame({"strip": list("aabb"), "observed": [41.0, 45, 58, 60], "predicted": [40, 40, 60, 60]})
    >>> sizes, design = pd.DataFrame({"cells": [1000]}), sv.StripDesign(["a", "b"], population=4)
    >>> sv.inventory(plots, sizes, sv.Tally(flown), strips=design).estimate("two_stage").values
    array([44.])
    """
    if data.sizes is None:
        return None
    strips, totals, per_cell = data.strips, data.strips.totals, quotient(1.0, data.sizes)
    total = totals.total + _expanded_total(strips, data.residuals)
    if data.variance == "gregoire":
        remark = True, "Gregoire's variance, which is unbiased but noisy"
        return on_strips(data, replace(_gregoires_error(data), values=total) * per_cell, remark)
    predictions = totals.between(totals.total, Scores.of(totals.predictions), strips.effective_strips)
    error = predictions + _expanded(strips, data.errors, strips.within_factor)
    return on_strips(data, replace(error, values=total) * per_cell)


ESTIMATOR = Estimator(
    two_stage,
    needs=(OnStrips,),
    position=30,
    assisted=True,
    summary="Each strip's corrected total, expanded to the area by the strips' probabilities.",
    method="the two-stage model-assisted estimator",
    references=GREGOIRE,
)


def _gregoires_error(data: OnStrips) -> Linearised:
    """The variance of eq. 17, 18 and 25, which can be negative.

    The variance between strips comes from the plots alone, less the part that their sampling put into it.
    """
    strips, inclusion = data.strips, data.strips.totals.design.inclusion
    observed = (data.observed - (data.second.model.predicted if data.second else 0))[strips.rows]
    from_plots = _expanded(strips, observed, strips.within_factor * (1 - 1 / inclusion))
    within = _expanded(strips, data.errors, strips.within_factor / inclusion).sources["within strips"]
    return replace(from_plots, sources={**from_plots.sources, "residuals": within})


def _expansion(plots: StripPlots) -> tuple[np.ndarray, np.ndarray]:
    """g wᵢ for each whole strip with plots, and each row's share of that."""
    cells, weight = plots.totals.cells[:, 0], plots.sample.weight
    weights = sums_by(plots.strip, weight, len(cells))
    with_plots = cells * (weights > 0) if plots.reweighted else weights
    raised = with_plots * quotient(cells.sum(), with_plots.sum())
    return raised, weight * quotient(raised, weights)[plots.strip]


def _expanded_total(plots: StripPlots, values: np.ndarray) -> np.ndarray:
    row, target = plots.sample.entries
    return sums_by(target, (_expansion(plots)[1] * values)[row], plots.sample.targets.size)


def _expanded(plots: StripPlots, values: np.ndarray, factors: np.ndarray) -> Linearised:
    """The total of the plots' values alone, each strip's sampling variance counted `factors` times."""
    sample, cells = plots.sample, plots.totals.cells[:, 0]
    row = sample.entries[0]
    raised, weight = _expansion(plots)
    parts = plots.in_parts((weight * values)[row])
    total = plots.in_targets(parts)
    # Strips without plots get the mean, and those with plots give back what g added to them.
    filled = (cells - raised)[:, None], quotient(total, cells.sum())[None, :]
    between = plots.totals.between(total, Scores.of(plots.by_strip(parts), (filled,)), plots.effective_strips)

    # Scores are in the unit of the values, so that strips with one plot can take the variance of them all.
    counts = plots.strip_counts
    relative = sample.weight * quotient(counts, sums_by(plots.strip, sample.weight, len(cells)))[plots.strip]
    scale = factors * quotient(raised, counts) ** 2
    operator = with_replacement(sample.of_units(plots.strip), scale * (counts > 1))
    if (counts == 1).any():
        alone = np.array([scale[counts == 1].sum() / sample.units])
        operator = Operator(operator.parts + with_replacement(np.zeros(sample.units, int), alone).parts)
    df = sample.counts - plots.strips_with_plots * (counts > 1).sum() / max((counts > 0).sum(), 1)
    within = Source(
        Scores.of(sample.by_unit((relative * values)[row])), operator, np.maximum(df - (counts == 1).any(), 1)
    )
    return Linearised(total, {**between.sources, "within strips": within})
