"""An estimator as the registry holds it, and the results that estimators have in common."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sylvest.estimation.core.linearised import Linearised
from sylvest.estimation.core.result import EstimatorResult, Remark
from sylvest.estimation.core.scores import sums_by
from sylvest.estimation.data import OnStrips, SurveyData

NO_PREDICTIONS = "no predictions here"
ONE_STRIP = "its plots lie in one strip, which cannot show how strips differ"
SECOND_SOURCE = "assisted by a second, wall-to-wall model"


@dataclass(frozen=True, eq=False)
class Estimator:
    """Each module in `estimators` has one, named ESTIMATOR. Its name is that of the function."""

    estimate: Callable[[Any], EstimatorResult | None]
    needs: tuple[type, ...]  # the kinds of SurveyData that it takes
    position: int  # among a target's rows in estimates.csv
    summary: str  # for a reader who is no statistician
    method: str  # as a report's methods name it
    references: Mapping[str, str] = field(default_factory=dict)  # by the words that cite each
    rank: Mapping[type, int] = field(default_factory=dict)  # where it may be recommended; 1 is best
    assisted: bool = False  # whether plots correct its predictions
    trusts_model: bool = False  # whether it rests on the model, and so needs no probability sample
    of_small_areas: bool = False  # whether it serves those alone, and never the whole

    @property
    def name(self) -> str:
        return self.estimate.__name__

    @property
    def cited(self) -> str:
        return f"{self.method} ({'; '.join(self.references)})" if self.references else self.method

    def of(self, data: SurveyData) -> EstimatorResult | None:
        """Its result, worked out once. None where it does not apply."""
        if self.name not in data.results:
            result = self.estimate(data) if isinstance(data, self.needs) else None
            data.results[self.name] = result and replace(result, method=result.method or self.cited)
        return data.results[self.name]


def on_plots(data: SurveyData, mean: Linearised, *remarks: Remark, borrows: bool = False) -> EstimatorResult:
    """A mean that rests on each target's plots."""
    sample = data.sample
    return EstimatorResult(
        error=mean,
        at=np.arange(sample.targets.size),
        plots=sample.plots,
        units=sample.counts,
        available=sample.counts > 0,
        borrows=borrows,
        remarks=remarks,
    )


def on_strips(data: OnStrips, mean: Linearised, *remarks: Remark) -> EstimatorResult:
    """A mean that rests on each target's plots in the strips, plus that of any second source."""
    strips, sample, size = data.strips, data.strips.sample, data.targets.size
    are_units = data.sample.units == len(data.observed)
    uncertain = strips.totals.design.inclusion[strips.part_strip] < 1
    one = (strips.strips_with_plots < 2) & (sums_by(strips.part_target, uncertain, size) > 0)
    return EstimatorResult(
        error=data.offset + mean,
        at=np.arange(size),
        plots=sample.counts if are_units else sample.distinct(data.sample.plot[strips.rows]),
        units=sample.counts,
        available=strips.strips_with_plots > 0,
        blind=one | (sample.counts < 2),
        remarks=((one, ONE_STRIP), (bool(data.second), SECOND_SOURCE), *remarks),
    )
