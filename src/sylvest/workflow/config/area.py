"""The tables of survey.toml that say where: the area, its zones and its stands."""

from typing import Annotated, Literal, Self

from pydantic import Field, StrictInt, StrictStr, model_validator

from sylvest.workflow.config.sections import Crs, Number, Positive, Section, Source

MAX_MISSING = 0.1


class AreaSection(Section):
    boundary: Source = None
    cell_size: Positive | None = None
    cell_area: Positive | None = None
    crs: Crs = None
    max_missing: Annotated[Number, Field(ge=0, le=1)] = MAX_MISSING

    @model_validator(mode="after")
    def _one_cell_size(self) -> Self:
        if self.cell_size and self.cell_area:
            raise ValueError("has both `cell_size` and `cell_area`. Keep one.")
        return self


class ZonesSection(Section):
    file: Source
    field: str | None = None
    crs: Crs = None
    groups: dict[str, Annotated[list[StrictStr | StrictInt], Field(min_length=1)]] = Field(
        default_factory=dict
    )


class StandsSection(Section):
    file: Source
    id: str | None = None
    crs: Crs = None
    group: str | None = None
    add_up: bool = False
    estimator: Literal["kriged", "eblup"] | None = None
