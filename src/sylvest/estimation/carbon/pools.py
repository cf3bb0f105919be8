"""Carbon pools: variables times factors whose errors travel in the same linearised estimate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations
from math import prod
from operator import add

import numpy as np

from sylvest.estimation.core.linearised import FACTORS, Linearised, Source
from sylvest.estimation.core.poststrata import ENOUGH_PLOTS
from sylvest.estimation.core.result import EstimatorResult
from sylvest.estimation.core.scores import Scores
from sylvest.estimation.core.variance import independent
from sylvest.estimation.limits import FieldValues
from sylvest.estimation.results import CO2_PER_CARBON, NO_RATIO, Inventory

TOTAL, STATED = "total_carbon", "stated"


@dataclass(frozen=True)
class Factor:
    """A number from outside the survey. One name is one error, whatever it multiplies."""

    name: str
    value: float
    se: float = 0.0


@dataclass(frozen=True)
class CarbonPool:
    """The product of its factors and a variable. With no variable, it is a stated stock."""

    name: str
    factors: tuple[Factor, ...]
    variable: str | None = None

    def coefficient(self, errors: Sequence[Factor] = ()) -> float:
        """What multiplies the product of these factors' standardised errors."""
        if not set(errors) <= set(self.factors):
            return 0.0
        return prod(each.se if each in errors else each.value for each in self.factors)


def carbon_pools(pools: Sequence[CarbonPool], variables: Mapping[str, Inventory]) -> dict[str, Inventory]:
    """Each pool, their sum, and that as CO2e. The variables rest on the same plots, and the first one leads.

        var(ab) = a² var b + b² var a + var a · var b

    >>> biomass = {"agb": sv.inventory(pd.DataFrame({"observed": [70.0, 130.0] * 5}))}
    >>> carbon = carbon_pools([CarbonPool("above", (Factor("fraction", 0.5, 0.05),), "agb")], biomass)
    >>> carbon["total_carbon"].estimate().se ** 2   # 100² × 0.05² + 0.5² × 10² + 0.05² × 10²
    array([50.25])
    """
    variables = _by_shared_estimators(variables)
    found = {each.name: _summed([each], variables, each.name) for each in pools}
    found[TOTAL] = total = _summed(pools, variables, TOTAL)
    co2e = total.scaled(CO2_PER_CARBON, variable="total_co2e", note="carbon × 44/12")
    return found | {co2e.variable: replace(co2e, conversion=("CO2e", 1.0))}


def _by_shared_estimators(variables: Mapping[str, Inventory]) -> Mapping[str, Inventory]:
    """So that the pools add up. Beside a variable with a model, one without takes the plots' own mean."""
    lead, *others = variables.values()
    if not others:
        return variables
    for other in others:
        lead._check_same_sample(other)
    results = {name: dict(each.results) for name, each in variables.items()}
    if "model_assisted" in lead.results:
        for own in results.values():
            own.setdefault("model_assisted", own["field"])
    shared = [n for n in lead.results if n not in NO_RATIO and all(n in own for own in results.values())]
    preferences = tuple(name for name in lead.preferences if name in shared) or ("field",)
    return {
        name: replace(each, results={n: results[name][n] for n in shared}, preferences=preferences)
        for name, each in variables.items()
    }


def _summed(pools: Sequence[CarbonPool], variables: Mapping[str, Inventory], name: str) -> Inventory:
    lead = next(iter(variables.values()))
    measured = [(pool, variables[pool.variable]) for pool in pools if pool.variable]
    notes = dict.fromkeys(note for _, each in measured for note in each.notes)
    notes |= dict.fromkeys(
        f"{each.name} = {each.value:g} is taken as exact" for p in pools for each in p.factors if not each.se
    )
    found = replace(lead, variable=name, notes=tuple(notes), multiple_of=None, conversion=("carbon", 1.0))
    if not measured:
        return _stated(pools, found)
    stated = sum(pool.coefficient() for pool in pools if not pool.variable)
    values = _field_values([each.values.scaled(pool.coefficient()) for pool, each in measured], stated)
    results = {}
    for estimator in lead.results:
        own = {variable: each.results[estimator] for variable, each in variables.items()}
        used = [own[pool.variable] for pool in pools if pool.variable]
        results[estimator] = replace(
            used[0],
            error=_error(pools, {variable: each.error for variable, each in own.items()}),
            available=np.all([each.available for each in own.values()], axis=0),
            blind=reduce(np.logical_or, [each.blind for each in own.values()]),
        )
    return replace(found, results=results, values=values)


def _error(pools: Sequence[CarbonPool], variables: Mapping[str, Linearised]) -> Linearised:
    """The factors' errors and their products are uncorrelated, so each is a unit of one source."""
    ones = np.ones(len(next(iter(variables.values())).values))

    def times(errors: Sequence[Factor]) -> Linearised:
        weights: dict[str | None, float] = {}
        for pool in pools:
            weights[pool.variable] = weights.get(pool.variable, 0.0) + pool.coefficient(errors)
        parts = [(variables[name] if name else Linearised(ones)) * w for name, w in weights.items() if w]
        return reduce(add, parts, Linearised(0 * ones))

    found = times(())
    uncertain = ([each for each in pool.factors if each.se] for pool in pools)
    terms = dict.fromkeys(t for own in uncertain for n in range(len(own)) for t in combinations(own, n + 1))
    # An estimator with no variance of its own must not pass the factors' off as the whole.
    if not terms or any(pool.variable and not variables[pool.variable].sources for pool in pools):
        return found
    moved = [times(term) for term in terms]
    scores = Scores.of(np.nan_to_num([each.values for each in moved]))
    sources = {FACTORS: Source(scores, independent(np.ones(len(moved))), np.inf * ones, is_normal=True)}
    for number, each in enumerate(moved):
        sources |= {
            f"{FACTORS} {number} × {name}": replace(source, is_normal=True)
            for name, source in each.sources.items()
        }
    return found + Linearised(0 * ones, sources)


def _stated(pools: Sequence[CarbonPool], like: Inventory) -> Inventory:
    size = like.targets.size
    result = EstimatorResult(
        error=_error(pools, {"": Linearised(np.zeros(size))}),
        at=np.arange(size),
        plots=np.zeros(size),
        units=np.full(size, ENOUGH_PLOTS),
        available=np.ones(size, bool),
        remarks=((True, "stated for every hectare, and not measured in this survey"),),
    )
    return replace(
        like, results={STATED: result}, preferences=(STATED,), values=FieldValues(like.sample, None, 0.0)
    )


def _field_values(parts: Sequence[FieldValues], stated: float) -> FieldValues:
    def total(each: Sequence[np.ndarray | None]) -> np.ndarray | None:
        known = [own for own in each if own is not None]
        return np.sum(known, axis=0) if len(known) == len(each) else None

    observed, (least, most) = total([e.observed for e in parts]), np.sum([e.span for e in parts], axis=0)
    return replace(
        parts[0],
        observed=None if observed is None else observed + stated,
        floor=min(each.floor for each in parts),
        ceiling=np.inf,
        span=(least + stated, most + stated),
        is_share=False,
        at_stake=total([each.at_stake for each in parts]),
    )
