"""What a user says of a tree list: its units, its height curve, and the values to make of it."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import pandas as pd
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from sylvest.errors import InputError, suggest

Spread = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Share = Annotated[float, Field(ge=0, lt=1)]
Length = Literal["m", "dm", "cm", "mm", "ft", "in"]
METRES = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "in": 0.0254}


class TreeOption(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    @classmethod
    def read(cls, given: Any, name: str) -> Self:
        try:
            return cls.model_validate({} if given is None else given)
        except ValidationError as error:
            first = error.errors()[0]
        key = str(first["loc"][0]) if first["loc"] else ""
        if first["type"] == "extra_forbidden":
            raise InputError(f"`{name}` has the unknown key {key!r}. {suggest(key, cls.model_fields)}")
        if first["type"] == "model_type":
            raise InputError(f"`{name}` is {given!r}, but must hold keys. {suggest('', cls.model_fields)}")
        cause = first["msg"].removeprefix("Value error, ")
        raise InputError(f"`{name}{'.' * bool(key)}{key}` is wrong: {cause[0].lower()}{cause[1:]}.")


class TreeUnits(TreeOption):
    dbh: Length = "cm"
    height: Length = "m"
    distance: Length = "m"
    wood_density: Literal["g/cm3", "kg/m3"] = "g/cm3"
    baf: Literal["m2/ha", "ft2/acre"] = "m2/ha"

    @model_validator(mode="before")
    @classmethod
    def _by_name(cls, given: Any) -> Any:
        systems = {"metric": {}, "us": {"dbh": "in", "height": "ft", "distance": "ft", "baf": "ft2/acre"}}
        if isinstance(given, str) and given.lower() not in systems:
            raise ValueError('write "metric", "us", or the unit of each, as in { dbh = "mm" }')
        return systems[given.lower()] if isinstance(given, str) else given


class Measurement(TreeOption):
    """Standard deviations of what was measured, in cm, m and g/cm³."""

    dbh: Spread | None = None
    height: Spread = 0.0
    wood_density: Spread = 0.0


class CurveOptions(TreeOption):
    file: Any = None
    dbh: str | None = None
    height: str | None = None
    keep: str | None = None
    weighted: bool = False
    effects: bool = True


class PlotValue(TreeOption):
    """One entry of `equations`."""

    equation: Any
    component: str | None = None
    keep: str | None = None
    dbh: str | None = None
    height: str | None = None
    mean: Literal["stems", "basal_area"] | None = None
    by: str | dict[str, list[str | int]] | None = None
    classes: Annotated[list[float], Field(min_length=1)] | None = None
    error: Share | None = None
    scatter: Spread | None = None

    @classmethod
    def of(cls, name: str, given: Any) -> Self:
        return cls.read(given if has_options(given) else {"equation": given}, f"equations.{name}")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.classes and sorted(set(self.classes)) != self.classes:
            raise ValueError("`classes` must be the lower limits of dbh, in rising order")
        if self.mean and (self.error or self.scatter):
            raise ValueError("`error` and `scatter` are for sums, not for a `mean`")
        return self


def has_options(given: Any) -> bool:
    """As against an equation for each species."""
    return isinstance(given, Mapping) and "equation" in given


def names_table(equation: Any) -> bool:
    is_text = isinstance(equation, str)
    return isinstance(equation, os.PathLike | pd.DataFrame) or bool(
        is_text and re.search(r"\.(csv|tsv|txt|xlsx?|ods)(\|.*)?$", equation, re.IGNORECASE)
    )
