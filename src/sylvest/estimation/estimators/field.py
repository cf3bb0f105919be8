"""The mean of the field plots alone (Cochran 1977)."""

from dataclasses import replace

import numpy as np

from sylvest.estimation.core.linearised import PLOTS, Linearised
from sylvest.estimation.core.result import EstimatorResult
from sylvest.estimation.core.scores import Scores, quotient
from sylvest.estimation.core.strips import StripPlots
from sylvest.estimation.data import NoPredictions, OnPoints, OnStrips, SurveyData, WallToWall
from sylvest.estimation.estimator import ONE_STRIP, Estimator, on_plots


def field(data: SurveyData) -> EstimatorResult:
    """ȳ, weighted by the design, with variance s² / n under simple random sampling.

    >>> sv.inventory(pd.DataFrame({"observed": [10.0, 20, 30, 40]})).estimate("field").se.round(3)
    array([6.455])
    """
    sample = data.sample
    mean = sample.mean(data.observed, PLOTS)
    if data.clustering_strips:
        return _clustered(data, data.clustering_strips, mean)
    lonely = (sample.over_groups(sample.group_sizes == 1) > 0) & (sample.counts > 1)
    remark = lonely, "a stratum of the sample has one plot, so the variance is a rough one"
    return on_plots(data, mean, remark, borrows=True)


ESTIMATOR = Estimator(
    field,
    needs=(NoPredictions, WallToWall, OnStrips, OnPoints),
    position=10,
    rank={NoPredictions: 2, OnStrips: 3, OnPoints: 2},
    summary="The mean of the field plots alone, weighted by their design.",
    method="the design-weighted mean of the plots",
    references={
        "Cochran 1977": "Cochran, W.G. 1977. Sampling Techniques, 3rd edition. Wiley, New York.",
    },
)


def _clustered(data: SurveyData, strips: StripPlots, mean: Linearised) -> EstimatorResult:
    """Plots that were drawn in the strips vary between them, and within them for the share that was flown."""
    deviations = strips.by_strip(strips.in_parts(strips.sample.deviations(data.observed[strips.rows])))
    effective = quotient(strips.sample.counts**2, strips.in_targets(strips.counts**2))
    between = strips.totals.between(np.zeros(len(mean.values)), Scores.of(deviations), effective)
    within = mean.error_times(np.sqrt(strips.totals.design.inclusion.mean()))
    most = "all" if len(strips.rows) == len(data.observed) else "most"
    one = strips.in_targets(np.ones(len(strips.cells))) < 2
    remarks = (True, f"{most} plots lie in the strips, and count as clustered by them"), (one, ONE_STRIP)
    result = on_plots(data, between + within, *remarks)
    return replace(result, blind=one, method=f"{ESTIMATOR.cited}, with the strips as clusters")
