"""The map's own mean."""

from dataclasses import replace

import numpy as np

from sylvest.estimation.core.linearised import Linearised
from sylvest.estimation.core.result import EstimatorResult
from sylvest.estimation.data import OnPoints, OnStrips, WallToWall
from sylvest.estimation.estimator import NO_PREDICTIONS, Estimator, on_plots


def synthetic(data: WallToWall | OnStrips | OnPoints) -> EstimatorResult:
    """The mean of ŷ, uncorrected, and with no standard error.

    >>> plots = pd.DataFrame({"observed": [12.0, 31, 48, 69], "predicted": [10.0, 30, 50, 66]})
    >>> tally = sv.Tally(pd.DataFrame({"cells": [400], "prediction_sum": [22_000]}))
    >>> sv.inventory(plots, tally=tally).estimate("synthetic").values
    array([55.])
    """
    mean = data.mean_prediction.values
    unseen = np.isnan(mean)
    result = on_plots(
        data,
        Linearised(mean),
        (unseen, "no strip crosses it" if isinstance(data, OnStrips) else NO_PREDICTIONS),
        (~unseen, "predictions alone: the bias is unknown, so there is no standard error"),
    )
    return replace(result, available=np.ones(len(mean), bool))


ESTIMATOR = Estimator(
    synthetic,
    needs=(WallToWall, OnStrips, OnPoints),
    position=70,
    summary="The mean prediction, uncorrected. Its bias is unknown, so it has no interval.",
    method="the mean prediction alone, which has an unknown bias and no standard error",
)
