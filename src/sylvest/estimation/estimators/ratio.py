"""The ratio estimator for strips of unequal length (Ringvall et al. 2016)."""

import numpy as np

from sylvest.estimation.core.result import EstimatorResult
from sylvest.estimation.core.scores import quotient
from sylvest.estimation.data import OnStrips
from sylvest.estimation.estimator import Estimator, on_strips
from sylvest.estimation.estimators.two_stage import GREGOIRE

RINGVALL = {
    "Ringvall et al. 2016": "Ringvall, A.H., Ståhl, G., Ene, L.T., Næsset, E., Gobakken, T. and Gregoire, T.G. 2016. A "
    "poststratified ratio estimator for model-assisted biomass estimation in sample-based "
    "airborne laser scanning surveys. Canadian Journal of Forest Research 46: 1386–1395.",
}


def ratio(data: OnStrips) -> EstimatorResult:
    """The mean per cell, with strip size as the auxiliary variable (eq. 1, 2 and 4, divided by N).

        t̂ᵢ = Σ ŷ + Nᵢ ēᵢ            N̂ = Σ Nᵢ / πᵢ            R̂ = (Σ t̂ᵢ / πᵢ) / N̂
        V̂ = [B((t̂ᵢ − R̂ Nᵢ) / πᵢ) + Σ V̂(t̂ᵢ) / πᵢ] / N̂²       with B the design's variance between strips

    Both sums are taken apart into the predictions' part and the residuals', so that a strip with no plots
    can take the mean residual of the others. The variance is that which held-out `errors` show.
    For systematic strips, `Spacing` then takes off what their even spacing cancels.

    Below, t̂ is 4,300 and 17,700, and R̂ is 44,000 / 800. B gives 11,520,000 and the plots 257,200.

    >>> flown = pd.DataFrame({"strip": ["a", "b"], "cells": [100, 300], "prediction_sum": [4000, 18_000]})
    >>> plots = pd.DataFrame({"strip": list("aabb"), "observed": [41.0, 45, 58, 60], "predicted": [40, 40, 60, 60]})
    >>> sizes, design = pd.DataFrame({"cells": [1000]}), sv.StripDesign(["a", "b"], population=4)
    >>> found = sv.inventory(plots, sizes, sv.Tally(flown), strips=design).estimate("ratio")
    >>> found.values, (found.covariance * 800**2).round()
    (array([55.]), array([[11777200.]]))
    """
    strips, totals = data.strips, data.strips.totals
    mean_prediction = quotient(totals.total, totals.size, np.nan)
    mean_residual = strips.average(strips.means(data.residuals))
    deviations = totals.deviations + strips.deviations(strips.means(data.errors))
    counting = np.minimum(totals.effective_strips, strips.effective_strips)
    between = totals.between(mean_prediction + mean_residual, deviations, counting)
    error, remarks = data.evened(between + strips.within(data.errors), with_plots=True)
    return on_strips(data, error, *remarks)


ESTIMATOR = Estimator(
    ratio,
    needs=(OnStrips,),
    position=40,
    rank={OnStrips: 2},
    assisted=True,
    summary="The mean prediction in the strips, corrected by the residuals of their plots. Dividing by "
    "the flown area takes out the differences in strip length.",
    method="the two-stage model-assisted ratio estimator",
    references=GREGOIRE | RINGVALL,
)
