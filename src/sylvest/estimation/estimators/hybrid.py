"""Design-based over strips or points, and model-based within them (Ståhl et al. 2011)."""

from dataclasses import replace

from sylvest.estimation.core.result import EstimatorResult
from sylvest.estimation.data import OnPoints, OnStrips
from sylvest.estimation.estimator import Estimator
from sylvest.estimation.estimators.model_based import STAHL, model_based


def hybrid(data: OnStrips | OnPoints) -> EstimatorResult | None:
    """The mean of ŷ over the strips or points, with that design's variance plus d' Cov(β̂) d.

    >>> plots = pd.DataFrame({"observed": [12.0, 31, 48, 69], "predicted": [10.0, 30, 50, 66]})
    >>> points = pd.DataFrame({"predicted": [47.0, 53.0], "gradient_0": 1.0})
    >>> sv.inventory(plots, points=points, covariance=[[16]]).estimate("hybrid").se
    array([5.])
    """
    if (result := model_based(data)) is None:
        return None
    if isinstance(data, OnStrips):
        seen, is_sample = data.strips.totals.crossings, data.strips.totals.design.inclusion.min() < 1
    else:
        seen, is_sample = data.points.counts, True
    alone = (seen < 2) & is_sample
    remarks = (*result.remarks, (alone, "one strip or point cannot show the sampling error"))
    remarks += data.evened(data.strips.totals.mean)[1] if isinstance(data, OnStrips) else ()
    return replace(result, available=result.available & (seen > 0), blind=alone, remarks=remarks)


ESTIMATOR = Estimator(
    hybrid,
    needs=(OnStrips, OnPoints),
    position=90,
    rank={OnStrips: 1, OnPoints: 1},
    trusts_model=True,
    summary="The mean prediction in the strips or at the points, with their sampling error and that of "
    "the model's coefficients. It holds only if the model does.",
    method="the hybrid estimator: the mean prediction, with its sampling variance plus that of the "
    "model's coefficients",
    references=STAHL,
)
