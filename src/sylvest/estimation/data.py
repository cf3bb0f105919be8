"""SurveyData: all that was sampled and predicted of one variable, as arrays by target. `builder` makes it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np

from sylvest.estimation.core.linearised import Linearised
from sylvest.estimation.core.predictions import Moments, PlotPredictions, PredictionSums
from sylvest.estimation.core.reporting_units import ReportingUnits
from sylvest.estimation.core.result import EstimatorResult, Remark
from sylvest.estimation.core.sample import DrawnSample
from sylvest.estimation.core.scores import quotient
from sylvest.estimation.core.spacing import NO_VARIOGRAM, Spacing
from sylvest.estimation.core.stand_layout import StandLayout
from sylvest.estimation.core.strips import StripPlots

AVERAGED, PRASAD_RAO = "averaged", "prasad-rao"  # the variances of small areas


@dataclass(frozen=True, eq=False, kw_only=True)
class FieldData:
    """What every survey has."""

    sample: DrawnSample
    observed: np.ndarray
    sizes: np.ndarray | None  # the cells of each target, where they are known
    clustering_strips: StripPlots | None = None  # where the plots were drawn in the flown strips
    results: dict[str, EstimatorResult | None] = field(default_factory=dict, init=False)  # those worked out

    @property
    def targets(self) -> ReportingUnits:
        return self.sample.targets


class NoPredictions(FieldData):
    """Plots alone."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Predicted(FieldData):
    """What every survey with a model has. `variance` says which residuals measure the error."""

    model: PlotPredictions
    sums: PredictionSums
    variance: str
    small_areas: str | None = None  # where all domains are to be taken as small: their variance


class WallToWall(Predicted):
    """Every cell has a prediction."""

    @cached_property
    def mean_prediction(self) -> Linearised:
        return self.sums.mean


@dataclass(frozen=True, eq=False, kw_only=True)
class ByArea(Predicted):
    """Each row is no plot, but a domain's direct estimate."""

    direct_se: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class InStands(Predicted):
    """The `sums` are those of stands, over their cells that have predictors. Stands are no targets of the sample."""

    stands: StandLayout

    @cached_property
    def no_data(self) -> np.ndarray:
        """The share without predictors of each stand, and then of each group."""
        stands = self.stands
        known = stands.and_groups(self.sums.cells * stands.cell_area)
        return np.where(
            known > 0, np.clip(1 - quotient(known, stands.and_groups(stands.areas)), 0, 1 - 1e-9), 1
        ).round(9)

    @cached_property
    def weight_in_group(self) -> np.ndarray:
        """By area, among the stands that have predictors."""
        stands, areas = self.stands, self.stands.areas * (self.sums.cells > 0)
        return quotient(areas, np.append(stands.by_group(areas), 0)[stands.group])


@dataclass(frozen=True, eq=False)
class SecondSource:
    """A wall-to-wall model beside one that is known only on strips or points."""

    model: PlotPredictions
    sums: PredictionSums
    moments: Moments | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Sampled(Predicted):
    """Predictions on a sample of the area. With a `second` source, that sample holds them less the source's."""

    second: SecondSource | None

    @cached_property
    def offset(self) -> Linearised:
        """The mean prediction of the second source."""
        return self.second.sums.mean if self.second else Linearised(np.zeros(self.targets.size))


@dataclass(frozen=True, eq=False, kw_only=True)
class OnStrips(Sampled):
    """The cells of the flown strips have predictions. Plots outside the strips serve `field` alone."""

    strips: StripPlots
    spacing: Spacing | None = None  # of systematic strips whose tally has a variogram

    @cached_property
    def mean_prediction(self) -> Linearised:
        return self.offset + self.evened(self.strips.totals.mean)[0]

    def evened(self, mean: Linearised, *, with_plots: bool = False) -> tuple[Linearised, tuple[Remark, ...]]:
        """A mean less the error that systematic strips cancel, with remarks where no variogram can tell."""
        if self.spacing is None:
            return mean, ((self.strips.totals.design.is_spaced, NO_VARIOGRAM),)
        return self.spacing.corrected(
            mean, self.strips.residuals(self.errors, self.sample) if with_plots else None
        )

    @cached_property
    def residuals(self) -> np.ndarray:
        """Of the plots in the strips: what corrects the estimate."""
        return self.model.residuals(self.observed)[self.strips.rows]

    @cached_property
    def errors(self) -> np.ndarray:
        """Of the plots in the strips: what measures the variance."""
        return self.model.errors(self.observed, self.variance)[self.strips.rows]


@dataclass(frozen=True, eq=False, kw_only=True)
class OnPoints(Sampled):
    """A first phase of points has predictions."""

    points: DrawnSample
    at_points: np.ndarray

    @cached_property
    def mean_prediction(self) -> Linearised:
        return self.offset + self.points.mean(self.at_points, "first phase")


SurveyData: TypeAlias = NoPredictions | WallToWall | OnStrips | OnPoints | ByArea | InStands
