"""Emissions, a reference level and reductions, as the rows of estimates.csv."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from sylvest.estimation.core.columns import WHOLE
from sylvest.estimation.core.intervals import level_text
from sylvest.estimation.display import html_table
from sylvest.estimation.estimate import Estimate
from sylvest.estimation.rows import COLUMNS
from sylvest.workflow.emissions.rows import Period
from sylvest.workflow.emissions.rules import DeductionRule

REDUCTION = "reduction"
_SKEWED = 0.3  # a relative standard error, beyond which a product is far from normal
_SHOWN = ["variable", "domain", "stratum", "mean", "se_mean", "ci_low", "ci_high", "total"]


class EmissionSum(NamedTuple):
    variable: str
    domain: str
    stratum: str
    years: float
    area_ha: float
    weights: np.ndarray  # of the transitions, for a yearly figure

    @property
    def label(self) -> str:
        return ", ".join(each for each in self[:3] if each != WHOLE)


def emission_sums(
    periods: Mapping[str, Period],
    of: Sequence[str],
    activities: Sequence[str],
    areas: np.ndarray,
    *,
    yearly: bool,
) -> Iterator[EmissionSum]:
    """Of transitions with these periods, activities and hectares. Periods of one kind count by their years."""
    scale = np.array([periods[name].years if yearly else 1.0 for name in of])

    def summed(variable: str, domain: str, names: list[str], activity: str = WHOLE) -> EmissionSum:
        weights = scale * np.isin(of, names) * ((np.array(activities) == activity) | (activity == WHOLE))
        years = sum(periods[name].years for name in names)
        return EmissionSum(variable, domain, activity, years, weights @ areas, weights / years)

    for name in periods:
        own = (each for each, period in zip(activities, of, strict=True) if period == name)
        for activity in dict.fromkeys([WHOLE, *own]):
            yield summed("emissions", name if name == WHOLE else f"period={name}", [name], activity)
    kinds: dict[str, list[str]] = {}
    for name, period in periods.items():
        kinds.setdefault(period.kind, []).append(name)
    if "reference" in kinds:
        yield (level := summed("reference_level", WHOLE, kinds.pop("reference")))
        for kind, names in kinds.items():
            yield (found := summed("monitored_emissions", f"monitoring={kind}", names))
            yield found._replace(variable=REDUCTION, area_ha=np.nan, weights=level.weights - found.weights)


@dataclass(frozen=True, eq=False, repr=False)
class Emissions:
    """From `estimate_emissions`: yearly tonnes of CO2e by period and activity, and the reductions."""

    _sums: Sequence[EmissionSum]
    _propagated: Estimate
    _draws: np.ndarray | None
    _rule: DeductionRule | None
    _notes: Sequence[str]

    def estimate(self) -> Estimate:
        """The yearly figures with their covariance, by propagation."""
        return self._propagated

    @cached_property
    def table(self) -> pd.DataFrame:
        """The columns of estimates.csv. `mean` is a year's, and `total` that of all the row's years."""
        parts = map(self._rows, dict.fromkeys(["propagation", self._method]))
        table = pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)
        table = table.assign(total=table["mean"] * table["years"], se_total=table["se_mean"] * table["years"])
        table = table.assign(
            recommended=table["estimator"] == self._method, confidence=self._propagated.confidence
        )
        return table.reindex(columns=list(COLUMNS))

    @property
    def reductions(self) -> pd.DataFrame:
        """For each monitoring: the yearly `reduction`, its `uncertainty` U, and the rule's `deduction` as a share."""
        return self._reductions(self._method).reset_index(drop=True)

    @property
    def _method(self) -> str:
        return "propagation" if self._draws is None else "monte_carlo"

    def _figures(self, method: str, level: float) -> tuple[np.ndarray, ...]:
        """The estimates, standard errors and limits."""
        if method == "propagation" or self._draws is None:
            return self._propagated.values, self._propagated.se, *self._propagated.interval(level)
        low, median, high = np.quantile(self._draws, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=1)
        return median, self._draws.std(axis=1, ddof=1), low, high

    def _reductions(self, method: str) -> pd.DataFrame:
        rule = self._rule
        value, _, low, high = self._figures(method, rule.confidence if rule else self._propagated.confidence)
        at = [place for place, each in enumerate(self._sums) if each.variable == REDUCTION]
        names = [self._sums[place].domain.partition("=")[2] for place in at]
        found = pd.DataFrame({"monitoring": names, REDUCTION: value[at]}, index=at)
        found["uncertainty"] = (high - low)[at] / 2 / found[REDUCTION].where(value[at] > 0)
        if rule:
            found["deduction"] = found["uncertainty"].map(rule.share, na_action="ignore").fillna(0.0)
            found["after_deduction"] = found[REDUCTION] * (1 - found["deduction"])
        return found

    def _rows(self, method: str) -> pd.DataFrame:
        mean, se, low, high = self._figures(method, self._propagated.confidence)
        notes = "; ".join(self._notes)
        if method == "propagation":
            own = np.where(
                se > _SKEWED * np.abs(mean),
                "; too uncertain for a symmetric interval, so use Monte Carlo",
                "",
            )
        else:
            own = np.full(len(mean), "; the median of the draws, and medians need not add up")
        figures = {"mean": mean, "se_mean": se, "ci_low": low, "ci_high": high}
        rows = pd.DataFrame([each[:-1] for each in self._sums], columns=EmissionSum._fields[:-1])
        rows = rows.assign(estimator=method, **figures, notes=[notes + each for each in own])
        if not (rule := self._rule):
            return rows
        found = self._reductions(method)
        named = f"by the rule {rule.name}, whose source is {rule.source}; check the rule's current edition"
        reasons = [
            f"{share:.1%} is deducted for an uncertainty of {u:.1%} at {level_text(rule.confidence)} confidence"
            if u >= 0
            else "there is no reduction to deduct from"
            for share, u in zip(found["deduction"], found["uncertainty"], strict=True)
        ]
        after = rows.loc[found.index].drop(columns=list(figures))
        after = after.assign(
            mean=found["after_deduction"], notes=[f"{self._notes[0]}; {each}; {named}" for each in reasons]
        )
        return pd.concat(
            [rows, after.assign(variable="reduction_after_deduction").set_axis(after.index + 0.5)]
        )

    def __repr__(self) -> str:
        return self.table.loc[self.table["recommended"], _SHOWN].round().to_string(index=False, na_rep="")

    def _repr_html_(self) -> str:
        return html_table(self.table.loc[self.table["recommended"], _SHOWN], self._notes[0])
