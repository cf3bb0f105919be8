"""What the estimators of stands share: groups as further areas, and a result for both."""

from dataclasses import replace

import numpy as np

from sylvest.estimation.core.result import EstimatorResult, Remark
from sylvest.estimation.core.scores import quotient
from sylvest.estimation.data import InStands
from sylvest.estimation.mixed.averaging import AreaMeans
from sylvest.estimation.mixed.regression import AreaRegression


def of_groups(model: AreaRegression, data: InStands) -> tuple[AreaRegression, np.ndarray]:
    """The model over the groups, and each stand's share in its group's departure from it."""
    stands, weight = data.stands, data.weight_in_group
    scale = stands.by_group(weight * model.scale)
    groups = replace(
        model,
        offset=stands.by_group(weight * model.offset),
        means=np.column_stack([stands.by_group(weight * each) for each in model.means.T]),
        scale=scale,
        cells=quotient(scale**2, stands.by_group((weight * model.scale) ** 2 / np.maximum(model.cells, 1))),
    )
    return groups, quotient(weight * model.scale, scale[stands.group])


def stand_result(data: InStands, found: AreaMeans, df: int, remark: Remark) -> EstimatorResult:
    """The stands, and then their groups. Land without predictors is taken to be like the rest of its stand,
    and to differ from it as much as a plot does from the mean."""
    counts, unknown = data.stands.plot_counts, data.no_data
    found = found._replace(variance=found.variance + unknown**2 * data.observed.var(ddof=1))
    return EstimatorResult(
        error=found.linearised(float(df)),
        at=np.arange(len(counts)),
        plots=counts,
        units=np.full(len(counts), len(data.observed)),
        available=unknown < 1,
        remarks=(remark,),
    )
