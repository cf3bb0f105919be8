"""The [change] table of survey.toml, as docs/reference/methods/change.md describes it."""

import math
from collections.abc import Collection
from itertools import product
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from sylvest.metric_names import is_metric
from sylvest.models.change import change_formulas, check_caps
from sylvest.models.classes import parse_predictors, parse_rule
from sylvest.models.fit import make_recipe
from sylvest.models.formulas.formula import Formula, parse_formula
from sylvest.workflow.config.sections import Crs, Number, Positive, Section, Sources

ENDINGS = ("1", "2", "diff", "ratio")
MOST_CANDIDATES = 200


class ClassesSection(Section):
    predictors: str = ""
    choose: list[Annotated[list[str], Field(min_length=1)]] = Field(default_factory=list)
    column: str | None = None
    rules: dict[str, str] = Field(default_factory=dict)
    otherwise: str = "untouched"

    @model_validator(mode="after")
    def _column_or_rules(self) -> Self:
        if (self.column is None) == (not self.rules):
            raise ValueError("needs either `rules`, or the `column` of the plots that holds their classes.")
        for rule in self.rules.values():
            parse_rule(rule)
        if not (self.predictors or self.choose):
            raise ValueError("needs `predictors`, or lists of them to `choose` from.")
        if (count := math.prod(map(len, self.choose))) > MOST_CANDIDATES:
            raise ValueError(f"has {count:,} models to `choose` from, and the limit is {MOST_CANDIDATES}.")
        for candidate in self.candidates:
            parse_predictors(candidate)
        return self

    @property
    def candidates(self) -> list[str]:
        """The `predictors`, with one entry of each list in `choose`, in every way."""
        return [" + ".join(filter(None, [self.predictors, *each])) for each in product(*self.choose)]

    @property
    def order(self) -> list[str]:
        """The classes that are known without the plots."""
        return list(dict.fromkeys([self.otherwise, *self.rules])) if self.rules else []


class ChangeVariableSection(Section):
    formula: str
    approach: str = "direct"
    unit: str = ""
    max_ratio: Any = None
    by: str | dict[str, str] | None = None
    by_class: Literal["observed", "mapped"] = "observed"
    select: str | None = None
    max_vif: Number = 5.0
    seed: int = 0
    carbon_fraction: Annotated[Number, Field(gt=0, le=1)] | None = None

    @model_validator(mode="after")
    def _valid_model(self) -> Self:
        for formula in change_formulas(self.formula, (), self.approach).values():
            make_recipe(formula, **self.fitting)
        check_caps(self.max_ratio, self.approach)
        return self

    @property
    def fitting(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("select", "max_vif", "seed")}


class ChangeSection(Section):
    """`files` and `crs` are the second flight's. [lidar] has the first flight's, and the settings of both."""

    files: Sources | None = None
    crs: Crs = None
    terrain: Literal["first", "second", "own"] = "first"
    years: Positive | None = None
    variance: Literal["loo", "residual"] = "loo"
    classes: ClassesSection | None = None
    variables: dict[str, ChangeVariableSection] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _classes_to_fit_by(self) -> Self:
        for name, each in self.variables.items():
            if not self.classes and (each.by_class == "mapped" or isinstance(each.by, dict)):
                raise ValueError(f"fits {name!r} by class, but has no [change.classes]. Add that section.")
        return self

    def formulas(self, rasters: Collection[str]) -> dict[str, list[Formula]]:
        """By the section that states them, the formulas with their dates written out."""
        found = (
            {"change.classes": list(map(parse_predictors, self.classes.candidates))} if self.classes else {}
        )
        for name, each in self.variables.items():
            steps = change_formulas(each.formula, self.dated(each, rasters), each.approach)
            dividers = each.by.values() if isinstance(each.by, dict) else filter(None, [each.by])
            by = [parse_formula(f"{steps['first'].target.text} ~ C(`{column}`)") for column in dividers]
            found[f"change.variables.{name}"] = [*steps.values(), *by]
        return found

    def dated(self, variable: ChangeVariableSection, rasters: Collection[str]) -> list[str]:
        """The predictors of a variable that exist for both dates."""
        return [name for name in parse_formula(variable.formula).predictors if self.has_dates(name, rasters)]

    def has_dates(self, name: str, rasters: Collection[str]) -> bool:
        if f"{name}_1" in rasters and f"{name}_2" in rasters:
            return True
        return bool(self.files) and is_metric(name) and name not in rasters

    def provides(self, predictor: str, rasters: Collection[str]) -> bool:
        """Whether this is a predictor of one date, or the difference or the ratio of the two."""
        name, _, ending = predictor.rpartition("_")
        return ending in ENDINGS and self.has_dates(name, rasters)
