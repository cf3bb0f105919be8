"""The tables of survey.toml that describe a sample: [plots], [combine] and [strips]."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from sylvest.workflow.config.sections import Crs, Number, Positive, Section, Source
from sylvest.workflow.config.trees import TreesSection


class PlotsSection(Section):
    file: Source
    id: str | None = None
    x: str | None = None
    y: str | None = None
    crs: Crs = None
    radius: Any = None
    values: Source = None
    trees: TreesSection | None = None
    design: Literal["random", "stratified", "systematic", "spread", "purposive"] | None = None
    spread: list[str] | None = None
    cluster: str | None = None
    probability: str | None = None
    pre_stratum: str | None = None
    two_phase: bool = False
    evalid: int | None = None

    @field_validator("radius")
    @classmethod
    def _metres_or_column(cls, radius: Any) -> Any:
        if isinstance(radius, str) and re.fullmatch(r"\d+(\.\d*)?", radius):
            radius = float(radius)
        is_length = isinstance(radius, int | float) and not isinstance(radius, bool) and 0 < radius < 10_000
        if not (is_length or radius is None or isinstance(radius, str)):
            raise ValueError(
                f"is {radius!r}, but must be the plots' radius in metres, or a column that holds it."
            )
        return radius

    @model_validator(mode="after")
    def _design_of_evaluation(self) -> Self:
        known = ("id", "x", "y", "crs", "cluster", "probability", "pre_stratum", "two_phase")
        if self.evalid is not None and (stated := [key for key in known if getattr(self, key)]):
            raise ValueError(f"has `evalid`, and FIA's tables settle `{stated[0]}`. Remove that key.")
        return self

    @model_validator(mode="after")
    def _equal_second_phase(self) -> Self:
        if self.two_phase and (self.probability or self.pre_stratum or self.design == "stratified"):
            raise ValueError(
                "has `two_phase`, which takes all points to have had one chance of becoming a plot. For "
                "stratified or unequal chances, use `sylvest estimate phases`."
            )
        return self


class CombinedSection(PlotsSection):
    """A further, independent sample of plots, drawn within `boundary`."""

    boundary: Source = None


class StripsSection(Section):
    file: Source = None
    id: str | None = None
    crs: Crs = None
    azimuth: Number | None = None
    width: Positive | None = None
    spacing: Positive | None = None
    origin: tuple[Number, Number] | None = None
    design: Literal["systematic", "random", "pps"] | None = None
    population: Positive | None = None
    probability: str | None = None
    weighting: Literal["design", "strip"] = "design"
    profile: bool = False
    corridor: Annotated[Positive, Field(le=1000)] = 4.0
    segments: Source = None

    @model_validator(mode="after")
    def _profile_keys(self) -> Self:
        if not self.profile and (idle := self.model_fields_set & {"corridor", "segments"}):
            raise ValueError(f"has `{min(idle)}`, which is for a profiling laser. Add `profile = true`.")
        if self.profile and self.file is None:
            raise ValueError("has `profile`, which needs the flight lines as its `file`.")
        if self.segments and "corridor" in self.model_fields_set:
            raise ValueError(
                "has `segments` that are measured already, so it takes no `corridor`. Remove it."
            )
        return self

    @model_validator(mode="after")
    def _layer_or_layout(self) -> Self:
        if self.file is not None:
            if self.spacing or self.origin or self.azimuth is not None:
                raise ValueError(
                    "has a `file`, so it takes no `azimuth`, `spacing` or `origin`. Remove them."
                )
        elif self.azimuth is None or not (self.width and self.spacing):
            raise ValueError("needs either a `file`, or all of `azimuth`, `width` and `spacing`.")
        elif self.design == "pps" or self.probability:
            raise ValueError(
                "lays strips out evenly, so they have no probabilities of their own. Give a `file`."
            )
        return self
