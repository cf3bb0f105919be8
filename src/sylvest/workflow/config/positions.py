"""[positions] of survey.toml: how far off the plots may be, and whether to look for them."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from sylvest.workflow.config.sections import Number, Positive, Section

_FARTHEST = 50.0  # metres


class PositionsSection(Section):
    search: Annotated[Number, Field(ge=2, le=_FARTHEST)] | None = None
    apply: bool = False
    error: Annotated[Positive, Field(le=_FARTHEST)] | None = None

    @model_validator(mode="after")
    def _asks_something(self) -> Self:
        if self.apply and not self.search:
            raise ValueError("has `apply`, but no `search`. Add how many metres a plot may be off.")
        if not (self.search or self.error):
            raise ValueError("needs a `search` or an `error`, in metres.")
        return self
