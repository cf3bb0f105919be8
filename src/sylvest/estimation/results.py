"""The estimates of one variable: the table, and what can be derived from it with its covariance."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sylvest.errors import InputError, suggest, warn
from sylvest.estimation.core.columns import WHOLE
from sylvest.estimation.core.intervals import CONFIDENCE, checked_confidence
from sylvest.estimation.core.linearised import side_by_side
from sylvest.estimation.core.plot_errors import Summand, with_plot_errors
from sylvest.estimation.core.reporting_units import ReportingUnits
from sylvest.estimation.core.result import EstimatorResult, Remark
from sylvest.estimation.core.sample import DrawnSample
from sylvest.estimation.data import OnPoints, SurveyData
from sylvest.estimation.estimate import Estimate
from sylvest.estimation.figures import inventory_html, plot_inventory
from sylvest.estimation.limits import FieldValues
from sylvest.estimation.registry import ESTIMATORS, LAST_RESORTS, preferences, recommend
from sylvest.estimation.rows import COLUMNS, DETAILS, joined, rows
from sylvest.estimation.shape import Ends, Parts, Shape

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CARBON_FRACTION = 0.47  # of dry biomass (IPCC 2006, volume 4, table 4.3)
CO2_PER_CARBON = 44 / 12
# Two models' coefficients covary in a way that neither model reports, so their ratio has no variance.
NO_RATIO = {name for name, each in ESTIMATORS.items() if each.trusts_model}


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Inventory:
    """One variable, estimated for every domain × stratum by every estimator that applies."""

    variable: str
    results: Mapping[str, EstimatorResult]
    values: FieldValues
    present: np.ndarray  # the targets that exist
    areas: np.ndarray  # hectares by target, NaN where unknown
    preferences: tuple[str, ...]
    notes: tuple[str, ...] = ()
    has_totals: bool = True
    conversion: tuple[str, float] | None = None  # "carbon" or "CO2e", and the carbon fraction that made it
    confidence: float = CONFIDENCE
    multiple_of: tuple[str, float] | None = None  # the variable that it was scaled from, and the factor
    per_hectare: float = (
        1.0  # how many of the unit of area that the means are per, such as acres, make a hectare
    )

    @classmethod
    def of(
        cls,
        data: SurveyData,
        variable: str = "value",
        cell_area: float | None = None,
        estimators: Iterable[str] = ESTIMATORS,
    ) -> Inventory:
        """By each of the `estimators` that applies. `cell_area` is in m²."""
        if cell_area is not None and not 0 < cell_area < np.inf:
            raise InputError(f"The area of a cell must be above 0 m², and {cell_area} is not.")
        notes = ["the plots are not a probability sample"] * (data.sample.kind == "purposive")
        areas = np.full(data.targets.size, np.nan)
        if data.sizes is None or cell_area is None:
            notes.append("no totals: the area is not given")
        else:
            areas = data.sizes * cell_area / 10_000
        seen = data.sample.counts + (data.points.counts if isinstance(data, OnPoints) else 0)
        return cls(
            variable=variable,
            results={name: result for name in estimators if (result := ESTIMATORS[name].of(data))},
            values=FieldValues.of(data.sample, data.observed),
            present=(seen if data.sizes is None else data.sizes) > 0,
            areas=areas,
            preferences=preferences(data),
            notes=tuple(notes),
        )

    def with_confidence(self, level: float) -> Inventory:
        """With intervals at another level, such as 0.90."""
        return self if level == self.confidence else replace(self, confidence=checked_confidence(level))

    def as_change(self, at_stake: np.ndarray | None = None) -> Inventory:
        """With the intervals of a change. `at_stake` is what each row of the plots held at the first date."""
        return replace(self, values=self.values.as_change(at_stake))

    def with_plot_errors(self, *summands: Summand) -> Inventory:
        """With the errors of allometry and measurement. The variable is the sum of the `summands`."""
        return replace(self, results=with_plot_errors(self.results, self.sample, summands))

    def only(self, names: Iterable[str]) -> Inventory:
        """With these estimators' rows alone."""
        return replace(self, results={name: self.results[name] for name in names})

    @cached_property
    def recommended(self) -> np.ndarray:
        """The name of each target's recommended estimator."""
        return recommend(self.results, self.preferences, self.targets.size)

    @property
    def sample(self) -> DrawnSample:
        return self.values.sample

    @property
    def targets(self) -> ReportingUnits:
        return self.sample.targets

    @property
    def table(self) -> pd.DataFrame:
        """The rows of estimates.csv."""
        return self.details[list(COLUMNS)]

    @property
    def details(self) -> pd.DataFrame:
        """`table` with `se_random`, by the random-sampling formula, and the `model_share` of the variance."""
        return self._rows[[*COLUMNS, *DETAILS]]

    def __repr__(self) -> str:
        shown = ["variable", "domain", "stratum", "estimator", "mean", "se_mean", "n_plots"]
        return self.table.loc[self.table["recommended"], shown].to_string(max_rows=60)

    def plot(self) -> Figure:
        """The estimates with their intervals."""
        return plot_inventory(self.table)

    def _repr_html_(self) -> str:
        return inventory_html(self.table)

    @cached_property
    def _rows(self) -> pd.DataFrame:
        chosen = self.recommended.copy()
        # A target with no estimate at all keeps one empty row, which says why.
        empty = chosen == ""
        chosen[empty] = next((name for name in (*LAST_RESORTS, *self.results) if name in self.results), "")
        wanted, parts = self.present & self.targets.reported, []
        for name, result in self.results.items():
            best = chosen[result.at] == name
            keep = wanted[result.at] & (result.available | best)
            part = rows(result, keep, self.values, self.confidence).assign(
                estimator=name, recommended=best[keep]
            )
            parts.append(part)
        table = pd.concat(parts, ignore_index=True).sort_values("target", kind="stable", ignore_index=True)
        at = table["target"].to_numpy()
        domains, strata = self.targets.labels()
        area = self.areas[at] * self.per_hectare if self.has_totals else np.nan
        own = table["notes"].to_numpy(object)
        remarks: list[Remark] = [(own != "", own), *((True, note) for note in self.notes)]
        return table.assign(
            variable=self.variable,
            domain=domains[at],
            stratum=strata[at],
            total=table["mean"] * area,
            se_total=table["se_mean"] * area,
            area_ha=self.areas[at],
            confidence=self.confidence,
            notes=joined(remarks, np.ones(len(table), bool)),
        )

    def scaled(self, factor: float, *, variable: str, note: str | None = None) -> Inventory:
        """Another `variable`: this one times a known `factor`. Its notes state that, or your `note`."""
        if not 0 < factor < np.inf:
            raise InputError(
                f"The factor that makes {variable!r} must be a number above 0, and {factor} is not."
            )
        results = {name: replace(each, error=each.error * factor) for name, each in self.results.items()}
        note = note or f"{self.variable} × {factor:.6g}, a factor taken as exact"
        values = self.values.scaled(factor)
        return replace(
            self,
            variable=variable,
            results=results,
            values=values,
            notes=(*self.notes, note),
            multiple_of=(self.variable, factor),
        )

    def carbon(self, *, fraction: float = CARBON_FRACTION, variable: str = "carbon") -> Inventory:
        """Carbon, as a `fraction` of dry biomass. `variable` is what to call it."""
        self._check_is_biomass(fraction)
        return replace(self.scaled(_fraction(fraction), variable=variable), conversion=("carbon", fraction))

    def co2e(self, *, fraction: float | None = None, variable: str = "co2e") -> Inventory:
        """Carbon dioxide equivalents: from `.carbon()`, or from dry biomass with its carbon `fraction`.

        That is 0.47 by default. `variable` is what to call the result.
        """
        if self.conversion and self.conversion[0] == "carbon" and fraction in (None, 1, self.conversion[1]):
            fraction, factor, note = self.conversion[1], 1.0, f"{self.variable} × 44/12"
        else:
            factor = fraction = _fraction(CARBON_FRACTION if fraction is None else fraction)
            self._check_is_biomass(fraction)
            note = f"{self.variable} × {fraction:.6g} × 44/12, factors taken as exact"
        found = self.scaled(factor * CO2_PER_CARBON, variable=variable, note=note)
        return replace(found, conversion=("CO2e", fraction))

    def _check_is_biomass(self, fraction: float) -> None:
        if self.conversion:
            raise InputError(
                f"{self.variable!r} is {self.conversion[0]} already, by the carbon fraction {self.conversion[1]:g}, "
                "which would be applied twice. Convert the biomass that it came from."
            )
        if fraction != 1 and names_carbon(self.variable):
            warn_of_second_fraction(f"{self.variable!r} is named like carbon")

    def per(self, other: Inventory, *, variable: str | None = None) -> Inventory:
        """This variable over an `other` of the same plots, such as biomass per forest hectare.

        `variable` is what to call it.
        """
        self._check_same_sample(other)
        shared = [name for name in self.results if name in other.results and name not in NO_RATIO]
        results = {name: _ratio(self.results[name], other.results[name], other.variable) for name in shared}
        preferences = tuple(name for name in self.preferences if name in shared) or ("field",)
        return replace(
            self,
            variable=variable or f"{self.variable}_per_{other.variable}",
            results=results,
            preferences=preferences,
            values=self.values.per(other.values),
            notes=(
                *(note for note in self.notes if "no totals" not in note),
                f"{self.variable} / {other.variable}: a ratio has no total",
            ),
            has_totals=False,
            multiple_of=None,
        )

    def _check_same_sample(self, other: Inventory) -> None:
        mine, theirs = self.sample, other.sample
        pairs = [(mine.unit, theirs.unit), *zip(mine.entries, theirs.entries, strict=True)]
        same = all(np.array_equal(*pair) for pair in pairs) and np.allclose(mine.weight, theirs.weight)
        for name in set(self.results) & set(other.results) - NO_RATIO:
            same = same and np.array_equal(self.results[name].units, other.results[name].units)
        if not same:
            raise InputError(
                f"{self.variable!r} and {other.variable!r} do not rest on the same plots, so the covariance for "
                "their ratio or sum is unknown. Estimate both from the same plots, in the same order and design."
            )

    def estimate(
        self, estimator: str | None = None, *, by: str | Sequence[str] = (), total: bool = False
    ) -> Estimate:
        """Means, or totals, with their covariance, as an `Estimate`.

        Args:
            estimator: By default the first that the design prefers and that serves these zones.
            by: "stratum", a domain layer's name, or both; by default the whole. Groups are "stratum_group",
                and a layer's name with "_group".
            total: Give totals, in place of means.
        """
        at, labels = self._select([by] if isinstance(by, str) else list(by))
        serving, name = self._serving(at), estimator or self._preferred(at)
        if name not in serving:
            raise InputError(f"There is no {name!r} estimate of these targets. {suggest(name, serving)}")
        noted = self._rows[self._rows["estimator"] == name].set_index("target")["caveats"]
        notes = noted.reindex(at, fill_value="no plots").tolist()
        means = _estimate([(self, name, at)], labels, notes)
        if total and not (self.has_totals and np.isfinite(self.areas).all()):
            raise InputError(f"{self.variable!r} has no totals: it is a ratio, or its area is not known.")
        return means * (self.areas[at] * self.per_hectare) if total else means

    def _serving(self, at: np.ndarray) -> list[str]:
        return [name for name, result in self.results.items() if np.isin(at, result.at).all()]

    def _preferred(self, at: np.ndarray) -> str:
        return next(each for each in (*self.preferences, "field") if each in self._serving(at))

    def _select(self, by: list[str]) -> tuple[np.ndarray, list[str]]:
        """A layer named together with its groups gives both, side by side."""
        targets = self.targets
        domains, strata = targets.labels()
        plain = [name.removeprefix("domain_") for name in targets.layers]
        layer = np.full(targets.size, "", object)
        for name in (*(f"{each}_group" for each in plain), *plain):
            layer[[each.startswith(f"{name}=") for each in domains]] = name
        kind = np.where(strata == WHOLE, "", "stratum").astype(object)
        kind[targets.wholes[strata[targets.wholes] != WHOLE]] = "stratum_group"
        wanted = targets.reported & self.present
        of_strata = list(filter(None, dict.fromkeys(kind[targets.reported])))
        known = [*of_strata, *filter(None, dict.fromkeys(layer))]
        if unknown := [name for name in by if name not in known]:
            raise InputError(f"There are no estimates by {unknown[0]!r}. {suggest(unknown[0], known)}")
        chosen = [name for name in by if name not in of_strata]
        if len({name if name in plain else name.removesuffix("_group") for name in chosen}) > 1:
            raise InputError("Domain layers are crossed with strata, not with each other. Name one layer.")
        kinds = [name for name in by if name in of_strata]
        at = np.flatnonzero(np.isin(layer, chosen or [""]) & np.isin(kind, kinds or [""]) & wanted)
        return at, [", ".join(each for each in (domains[i], strata[i]) if each != WHOLE) or WHOLE for i in at]


def group_covariances(inventory: Inventory) -> pd.DataFrame:
    """A row for each pair of groups, of strata or of domains, with the covariance of their means."""
    targets = inventory.targets
    domains, strata = (each[targets.wholes] for each in targets.labels())
    merged = np.arange(len(domains)) >= len(domains) - len(targets.merged)
    uncrossed = merged & ((domains == WHOLE) | (strata == WHOLE)) & inventory.present[targets.wholes]
    at, labels = targets.wholes[uncrossed], list(np.where(domains == WHOLE, strata, domains)[uncrossed])
    estimator = inventory._preferred(at)
    covariance = _estimate([(inventory, estimator, at)], labels, "").covariance
    pairs = pd.MultiIndex.from_product(
        [[inventory.variable], [estimator], labels, labels],
        names=["variable", "estimator", "first", "second"],
    )
    return pairs.to_frame(index=False).assign(covariance=covariance.ravel())


def zone_estimate(inventory: Inventory, most: int) -> Estimate:
    """The means of the whole, the strata and each layer of up to `most` domains.

    Their estimator is the first that the design prefers, of those that give the most standard errors.
    """
    domains, strata = inventory.targets.labels()
    layer = pd.Series(np.where(domains == WHOLE, "", domains)).str.partition("=")[0]
    uncrossed = ((domains == WHOLE) | (strata == WHOLE)) & inventory.present & inventory.targets.reported
    at = np.flatnonzero(uncrossed & ((layer == "") | (layer.map(layer[uncrossed].value_counts()) <= most)))
    names = [name for name in (*inventory.preferences, "field") if name in inventory._serving(at)]
    known = {name: np.isin(at, each.at[each.se >= 0]).sum() for name, each in inventory.results.items()}
    labels = np.where(domains == WHOLE, strata, domains)[at]
    return _estimate([(inventory, max(names, key=known.__getitem__), at)], list(labels), "")


def joint_estimate(inventories: Mapping[str, Inventory], estimator: str) -> Estimate:
    """The whole area's means of several variables of the same plots, with their covariance."""
    return _estimate(
        [(each, estimator, np.array([0])) for each in inventories.values()], list(inventories), ""
    )


def _estimate(
    chosen: Sequence[tuple[Inventory, str, np.ndarray]], labels: list[str], notes: list[str] | str
) -> Estimate:
    """From inventories of one sample, each with an estimator and some targets."""
    results = [(each.values, each.results[name]) for each, name, _ in chosen]
    columns = [np.searchsorted(each.results[name].at, at) for each, name, at in chosen]

    def gathered(figure: Callable[[FieldValues, EstimatorResult], ArrayLike]) -> np.ndarray:
        found = (np.broadcast_to(figure(values, result), len(result.at)) for values, result in results)
        return np.concatenate([each[own] for each, own in zip(found, columns, strict=True)])

    def limits(level: float) -> Ends:
        found = [values.limits(result, level) for values, result in results]
        low, high = np.hstack(
            [(each.low[own], each.high[own]) for each, own in zip(found, columns, strict=True)]
        )
        return low, high

    error = side_by_side(
        [result.error.picked(own) for (_, result), own in zip(results, columns, strict=True)]
    )
    covariance, confidence = error.covariance(), chosen[0][0].confidence
    np.fill_diagonal(covariance, gathered(lambda _, result: result.variances))
    means, df = gathered(lambda _, result: result.mean), gathered(lambda _, result: result.df)
    is_rough = gathered(lambda values, result: values.is_share | (values.reported_se(result) == 0))
    floor, ceiling = gathered(lambda values, _: values.floor), gathered(lambda values, _: values.ceiling)
    shape = Shape((Parts(means, covariance, limits, is_rough),), np.eye(len(means)), error, floor, ceiling)
    return Estimate(means, covariance, labels=labels, df=df, notes=notes, confidence=confidence).shaped(shape)


def _ratio(above: EstimatorResult, below: EstimatorResult, name: str) -> EstimatorResult:
    none = np.abs(below.error.values) < 1e-12 * np.abs(np.nan_to_num(below.error.values)).max()
    none |= below.error.values == 0
    error = above.error / replace(below.error, values=np.where(none, 0, below.error.values))
    shaky = ~none & (below.se > 0.3 * np.abs(below.mean))
    remarks = (
        (none, f"the estimate of {name} is 0"),
        (shaky, f"{name} is too uncertain for the interval to hold"),
    )
    return replace(above, error=error, remarks=(*above.remarks, *remarks))


def names_carbon(text: str) -> bool:
    """Whether a variable's name or unit says that it is carbon or CO2.

    >>> [names_carbon(each) for each in ("tree_carbon", "Mg C/ha", "tCO₂e/ha", "AGC", "Mg/ha", "plot_c")]
    [True, True, True, True, False, False]
    """
    return bool(re.search(r"(?i:carbon|co[2₂]|(?<![a-z])agc(?![a-z]))|(g|t|tonnes?) ?C\b", text))


def warn_of_second_fraction(finding: str) -> None:
    warn(
        f"{finding}, but was taken as dry biomass and multiplied by a carbon fraction. If it is carbon already, "
        "the carbon and CO2e from it are about half of the truth: give a fraction of 1."
    )


def _fraction(value: float) -> float:
    if not 0 < value <= 1:
        raise InputError(
            f"A carbon fraction lies above 0 and at most at 1, such as 0.47, and {value} does not."
        )
    return value
