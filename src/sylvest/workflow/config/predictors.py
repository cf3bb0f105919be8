"""The tables of survey.toml that give predictors: [lidar] and [rasters]."""

from typing import Any, Self

from pydantic import ValidationInfo, field_validator, model_validator

from sylvest.lidar.reading.settings import HEIGHTS, LidarSettings
from sylvest.workflow.config.sections import Crs, Number, Positive, Section, Source, Sources, resolved


class LidarSection(Section):
    files: Sources
    crs: Crs = None
    heights: str = "auto"
    min_height: Number = 1.3
    drop_classes: Any = "auto"
    ground: str = "auto"
    remove_noise: bool = False
    thin_to: Positive | None = None
    thin_seed: int = 0

    @field_validator("heights")
    @classmethod
    def _terrain_path(cls, heights: str, info: ValidationInfo) -> str:
        return heights if heights in HEIGHTS else resolved(heights, info)

    @model_validator(mode="after")
    def _valid_settings(self) -> Self:
        self.settings()
        return self

    def settings(self) -> LidarSettings:
        classes = self.drop_classes if isinstance(self.drop_classes, list | tuple) else str(self.drop_classes)
        return LidarSettings(
            self.heights,
            self.min_height,
            classes,
            self.ground,
            self.remove_noise,
            None,
            self.thin_to,
            self.thin_seed,
        )


class RasterSection(Section):
    file: Source
    band: Any = None
    crs: Crs = None
