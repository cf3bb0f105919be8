"""The tables of survey.toml that say what to estimate: [variables] and [ratios]."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PrivateAttr, StrictInt, model_validator

from sylvest.models.fit import make_recipe
from sylvest.models.formulas.expression import Expression, parse_expression
from sylvest.models.formulas.formula import Formula, parse_formula
from sylvest.models.stored import load_model
from sylvest.workflow.config.sections import Number, Positive, Section, Source


class VariableSection(Section):
    formula: str | None = None
    model: Source = None
    unit: str = ""
    link: str = "identity"
    by: str | None = None
    select: str | None = None
    max_vif: Number = 5.0
    regressor: Any = None
    seed: int = 0
    fit_to: str = "plots"
    blocks: Positive | None = None
    neighbours: StrictInt | None = None
    baseline: str | None = None
    fallback: Number | None = None
    variance: Literal["loo", "g", "residual", "gregoire"] = "loo"
    carbon_fraction: Annotated[Number, Field(gt=0, le=1)] | None = None

    # What only the whole survey can tell: what '.' stands for, and which field values share their neighbours.
    _metrics: tuple[str, ...] = PrivateAttr(())
    _rasters: tuple[str, ...] = PrivateAttr((".",))
    _together: tuple[str, ...] = PrivateAttr(())

    @model_validator(mode="after")
    def _valid_model(self) -> Self:
        if (self.formula is None) == (self.model is None):
            raise ValueError("needs either a `formula`, or a saved `model`.")
        if self.formula and re.match(r"[\w\s()]+=[^=~]*$", self.formula):
            raise ValueError(
                f"has the `formula` {self.formula[:120]!r}. A model takes '~' in place of '=', as in "
                "'agb ~ h_p90', and a comparison takes '=='."
            )
        if formula := self.parsed:
            make_recipe(formula, **self.fitting)
        elif idle := self.model_fields_set & {"by", *self.fitting}:
            if self.formula is not None:
                raise ValueError(
                    f"has the `formula` {self.formula[:120]!r}, which has no '~' and so fits no model. Write the "
                    f"field value, '~' and the predictors, as in 'agb ~ h_p90'. Only then does `{min(idle)}` apply."
                )
            raise ValueError(f"fits no model, so `{min(idle)}` has no meaning there. Remove it.")
        if (second := self.parsed_baseline) and not (formula and second.target == formula.target):
            raise ValueError("needs a `formula` and a `baseline` with the same left side.")
        _ = self.measured
        return self

    @property
    def parsed(self) -> Formula | None:
        dot = (*self._metrics, *self._rasters)
        return parse_formula(self.formula, dot) if self.formula and "~" in self.formula else None

    @property
    def parsed_baseline(self) -> Formula | None:
        return parse_formula(self.baseline, self._rasters) if self.baseline else None

    @property
    def together(self) -> tuple[str, ...]:
        return self._together

    @property
    def measured(self) -> Expression | None:
        """The field value, where the formula has no predictors and the plots alone must do."""
        if formula := self.parsed:
            return None if formula.terms or self.by or self.baseline else formula.target
        return None if self.formula is None else parse_expression(self.formula)

    @property
    def target(self) -> Expression:
        """The field value."""
        formula = load_model(self.model).formula if self.model else self.parsed
        return formula.target if formula else parse_expression(str(self.formula))

    @property
    def formulas(self) -> list[Formula]:
        """Those of the model and of its baseline."""
        main = load_model(self.model).formula if self.model else self.parsed
        return [each for each in (main, self.parsed_baseline) if each]

    @property
    def predictors(self) -> dict[str, bool]:
        """Each predictor that it names, and whether that is a class."""
        if self.model:
            model = load_model(self.model)
            return {name: name in model.categorical for name in model.predictors}
        named = {name: name in each.categorical for each in self.formulas for name in each.predictors}
        return named | ({self.by: True} if self.by else {})

    @property
    def fitting(self) -> dict[str, Any]:
        keys = ("link", "select", "max_vif", "regressor", "seed", "fit_to", "blocks", "neighbours")
        return {key: getattr(self, key) for key in keys}


class RatioSection(Section):
    numerator: str
    denominator: str
    unit: str = ""
