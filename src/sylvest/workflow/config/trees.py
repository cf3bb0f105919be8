"""[plots.trees] of survey.toml, as docs/reference/methods/trees.md describes it."""

import math
from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import ValidationInfo, field_validator, model_validator

from sylvest.models.allometry.files import tree_files
from sylvest.models.allometry.options import CurveOptions, Measurement, TreeUnits, has_options, names_table
from sylvest.models.allometry.sums import WantedValue
from sylvest.models.formulas.expression import parse_expression
from sylvest.workflow.config.sections import Positive, Section, resolved


class TreesSection(Section):
    file: Any
    equations: dict[str, Any]
    radius: Any = None
    area: Positive | str | None = None
    baf: Positive | str | None = None
    id: str | None = None
    species: str = "species"
    genus: str = "genus"
    dbh: str = "dbh"
    height: str = "height"
    wood_density: str = "wood_density"
    distance: str | None = None
    keep: str | None = None
    x: str | None = None
    y: str | None = None
    offsets: tuple[str, str] | None = None
    bearing: str | None = None
    slope: str | None = None
    angles: Literal["degrees", "grads"] = "degrees"
    units: Any = None
    species_names: Any = None
    height_curve: dict[str, Any] | None = None
    measurement: dict[str, Any] | None = None

    @field_validator("file", "species_names")
    @classmethod
    def _paths(cls, given: Any, info: ValidationInfo) -> Any:
        if isinstance(given, list):
            return [resolved(each, info) for each in given]
        return given if isinstance(given, Mapping) and info.field_name != "file" else resolved(given, info)

    @field_validator("height_curve")
    @classmethod
    def _sample_trees(cls, given: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        return given | ({"file": resolved(given["file"], info)} if "file" in given else {})

    @field_validator("equations")
    @classmethod
    def _own_tables(cls, given: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        def placed(each: Any) -> Any:
            if has_options(each):
                return {**each, "equation": placed(each["equation"])}
            return resolved(each, info) if names_table(each) else each

        return {name: placed(each) for name, each in given.items()}

    @model_validator(mode="after")
    def _valid_options(self) -> Self:
        for name, equation in self.equations.items():
            WantedValue.of(name, equation)
        TreeUnits.read(self.units, "units")
        CurveOptions.read(self.height_curve, "height_curve")
        Measurement.read(self.measurement, "measurement")
        if (self.x is None) != (self.y is None):
            raise ValueError("needs both `x` and `y`, or neither.")
        if self.x and self.area:
            raise ValueError("has `x` and `y`, which are for circular plots, and an `area`. Remove one.")
        return self

    @model_validator(mode="after")
    def _mapped_once(self) -> Self:
        if len(ways := [key for key in ("x", "offsets", "bearing") if getattr(self, key)]) > 1:
            raise ValueError(f"places the trees by both `{ways[0]}` and `{ways[1]}`. Keep one.")
        for key in ("bearing", "slope"):
            if getattr(self, key) and not self.distance:
                raise ValueError(f"has `{key}`, which needs the trees' `distance`. Add it.")
        if self.angles == "grads" and not (self.bearing or self.slope):
            raise ValueError(
                "has `angles`, which is the unit of `bearing` and `slope`. Add one, or remove it."
            )
        for each in filter(None, (*(self.offsets or ()), self.bearing, self.slope)):
            parse_expression(each)
        return self

    @property
    def radians(self) -> float:
        """In one unit of its angles."""
        return math.pi / (200 if self.angles == "grads" else 180)

    @property
    def level_distance(self) -> str | None:
        return f"({self.distance}) * cos(({self.slope}) * {self.radians})" if self.slope else self.distance

    @property
    def placing(self) -> tuple[str, ...]:
        """The expressions that place a tree: x and y are none, but the offsets are, or the bearing and distance."""
        return self.offsets or ((self.bearing, str(self.level_distance)) if self.bearing else ())

    @property
    def files(self) -> list[object]:
        return tree_files(self.file)
