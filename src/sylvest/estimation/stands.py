"""The estimates of one variable in every stand and group of stands."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sylvest.errors import InputError
from sylvest.estimation.core.scores import quotient
from sylvest.estimation.data import InStands
from sylvest.estimation.limits import FieldValues
from sylvest.estimation.mixed.averaging import AreaMeans
from sylvest.estimation.registry import ESTIMATORS

MOST_KRIGED = 3000  # plots, whose cube the time follows


def estimator_for(plots: int) -> str:
    """The plots' positions are used unless they are too many. The rule looks at no result."""
    return "kriged" if plots <= MOST_KRIGED else "eblup"


@dataclass(frozen=True, eq=False)
class StandEstimates:
    """Arrays run along the stands, and then their groups."""

    mean: np.ndarray
    se: np.ndarray
    low: np.ndarray
    high: np.ndarray
    remarks: tuple[str, ...] = ()
    shift: float = 0.0  # of the stands' mean, to make them add up

    @classmethod
    def of(
        cls,
        data: InStands,
        estimator: str,
        values: FieldValues,
        confidence: float,
        *,
        unseen_error: float = 0.0,
        relative_error: float = 0.0,
        total: float | None = None,
    ) -> StandEstimates:
        """`values` says what the variable can be. With a `total`, Σ mean × area in m² is made to equal it."""
        result = ESTIMATORS[estimator].of(data)
        assert result is not None
        count, stands = len(data.stands.areas), data.stands

        def with_groups(mean: np.ndarray) -> np.ndarray:
            groups = stands.by_group(data.weight_in_group * np.nan_to_num(mean))
            return np.where(result.available, np.concatenate([mean, groups]), np.nan)

        mean = with_groups(np.clip(result.mean[:count], values.floor, values.ceiling))
        # A group takes its mean from its stands, so that their totals add up, and what that moves it adds to its error.
        moved, shift = np.where(np.arange(len(mean)) < count, 0, mean - result.mean), 0.0
        if total is not None:
            scaled = with_groups(_adding_up(mean[:count], stands.areas, total, values))
            shift = float(np.nansum((scaled - mean)[:count] * stands.areas) / stands.areas.sum())
            mean, moved = scaled, np.hypot(moved, scaled - mean)
        variance = np.nan_to_num(result.variances + moved**2 + (relative_error * mean) ** 2) + unseen_error**2
        error = AreaMeans(mean, variance, np.zeros((len(mean), 1))).linearised(
            np.nanmax(result.df, initial=1)
        )
        limits = replace(values, observed=None).limits(replace(result, error=error), confidence)
        remarks = tuple(str(text) for where, text in result.remarks if where)
        return cls(mean, limits.se, limits.low, limits.high, remarks, shift)

    def times(self, factor: float) -> StandEstimates:
        mean, se, low, high = (each * factor for each in (self.mean, self.se, self.low, self.high))
        return StandEstimates(mean, se, low, high, self.remarks, self.shift * factor)


def _adding_up(mean: np.ndarray, areas: np.ndarray, total: float, values: FieldValues) -> np.ndarray:
    """An amount moves by one factor, a share less as it nears 0 or 1, and what has either sign by one step."""
    for _ in range(20):
        room = np.ones(len(mean)) if np.isinf(values.floor) else mean - values.floor
        room = room * (values.ceiling - mean) if np.isfinite(values.ceiling) else room
        lack = total - np.nansum(mean * areas)
        if abs(lack) <= 1e-12 * np.nansum(np.abs(mean) * areas):
            return mean
        step = quotient(lack, np.nansum(room * areas))
        mean = np.clip(mean + step * room, values.floor, values.ceiling)
    raise InputError(
        "The stands cannot be scaled to the area's total, which leaves them an impossible mean. "
        "Remove `add_up` under [stands]."
    )
