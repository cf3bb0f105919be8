"""The [carbon] table of survey.toml, as docs/reference/methods/carbon.md describes it."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from sylvest.errors import listed, suggest
from sylvest.estimation.carbon.pools import CarbonPool, Factor
from sylvest.estimation.carbon.units import plain_unit
from sylvest.estimation.results import CARBON_FRACTION
from sylvest.workflow.config.sections import Number, Positive, Section

FURTHER_POOLS = ("belowground", "dead_wood", "litter", "soil")
POOL_NAMES = (*(f"{name}_carbon" for name in ("aboveground", *FURTHER_POOLS, "total")), "total_co2e")


def _as_table(given: Any) -> Any:
    if isinstance(given, Mapping | Section):
        return given
    return {"variable" if isinstance(given, str) else "value": given}


class FactorSection(Section):
    value: Positive
    se: Annotated[Number, Field(ge=0)] = 0.0
    source: str | None = None

    def factor(self, name: str) -> Factor:
        return Factor(name, self.value, self.se)


GivenFactor = Annotated[
    FactorSection, BeforeValidator(lambda given: given if isinstance(given, Mapping) else {"value": given})
]


def _checked_fraction(fraction: FactorSection | None) -> FactorSection | None:
    if fraction and fraction.value > 1:
        raise ValueError(f"is {fraction.value:g}, but is a share of the dry mass, such as 0.47.")
    if fraction and fraction.se > fraction.value / 2:
        raise ValueError(
            f"has the `se` {fraction.se:g}. Give it as a share too, such as 0.013, and not in per cent."
        )
    return fraction


class PoolSection(Section):
    """A `variable` of dry mass, or a stated `value` of carbon."""

    variable: str | None = None
    fraction: GivenFactor | None = None
    value: Positive | None = None
    se: Annotated[Number, Field(ge=0)] = 0.0
    source: str | None = None

    _a_share = field_validator("fraction")(_checked_fraction)

    @model_validator(mode="after")
    def _measured_or_stated(self) -> Self:
        if (self.variable is None) == (self.value is None):
            raise ValueError(
                "needs either the `variable` that holds the pool, or a stated `value` of carbon."
            )
        if idle := self.model_fields_set & ({"se", "source"} if self.variable else {"fraction"}):
            kind = (
                "a variable, whose error is estimated"
                if self.variable
                else "a `value`, which is carbon already"
            )
            raise ValueError(f"is {kind}, so `{min(idle)}` has no meaning there. Remove it.")
        return self


GivenPool = Annotated[PoolSection, BeforeValidator(_as_table)]


class CarbonSection(Section):
    variable: str
    fraction: GivenFactor = FactorSection(value=CARBON_FRACTION, source="IPCC 2006, volume 4, table 4.3")
    root_to_shoot: GivenFactor | None = None
    belowground: GivenPool | None = None
    dead_wood: GivenPool | None = None
    litter: GivenPool | None = None
    soil: GivenPool | None = None

    _a_share = field_validator("fraction")(_checked_fraction)

    @model_validator(mode="after")
    def _each_pool_once(self) -> Self:
        if self.root_to_shoot and self.belowground:
            raise ValueError(
                "has both `root_to_shoot` and `belowground`, which would count roots twice. Keep one."
            )
        if self.root_to_shoot and self.root_to_shoot.value > 10:
            raise ValueError("has a `root_to_shoot` above 10. Give it as a ratio, such as 0.24.")
        named = [self.variable, *(each.variable for each in self.further.values() if each.variable)]
        if len(set(named)) < len(named):
            raise ValueError("names one variable for two pools, which would count it twice. Keep one.")
        return self

    def check_variables(self, stocks: Mapping[str, str], changes: Mapping[str, str]) -> None:
        """Against the survey's variables and their units. A change goes by either of its names."""
        units = {name + end: unit for name, unit in changes.items() for end in ("", "_change")} | dict(stocks)
        names = [each.variable for each in self.pools if each.variable]
        for name in names:
            if name not in units:
                raise ValueError(f"[carbon] names no variable {name!r}. {suggest(name, units)}")
        if len({plain_unit(units[name]) for name in names if units[name]}) > 1:
            raise ValueError(
                f"[carbon] adds up variables in {listed(dict.fromkeys(units[name] for name in names))}. "
                "Convert them to one unit in their formulas."
            )
        if len({each.variable is None or each.variable in stocks for each in self.pools}) > 1:
            raise ValueError(
                "[carbon] adds a stock to a change. The pools of a change must all be variables under [change]."
            )

    @property
    def further(self) -> dict[str, PoolSection]:
        return {name: pool for name in FURTHER_POOLS if (pool := getattr(self, name))}

    @property
    def factors(self) -> dict[str, FactorSection]:
        """Every number that comes from outside the survey, by the name that notes and the report give it."""
        found = {"fraction": self.fraction, "root_to_shoot": self.root_to_shoot}
        for name, pool in self.further.items():
            found[f"{name} fraction"] = pool.fraction
            found[name] = (
                FactorSection(value=pool.value, se=pool.se, source=pool.source) if pool.value else None
            )
        return {name: each for name, each in found.items() if each}

    @property
    def pools(self) -> list[CarbonPool]:
        factors = {name: each.factor(name) for name, each in self.factors.items()}
        fraction = factors["fraction"]
        found = [CarbonPool("aboveground_carbon", (fraction,), self.variable)]
        if self.root_to_shoot:
            found.append(
                CarbonPool("belowground_carbon", (fraction, factors["root_to_shoot"]), self.variable)
            )
        for name, pool in self.further.items():
            factor = factors.get(f"{name} fraction", fraction) if pool.variable else factors[name]
            found.append(CarbonPool(f"{name}_carbon", (factor,), pool.variable))
        return found
