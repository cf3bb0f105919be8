"""The choices that turn points into heights."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from sylvest.errors import InputError, suggest
from sylvest.io.metric_settings import MetricSettings
from sylvest.io.remote.address import is_address, redacted

if TYPE_CHECKING:
    from sylvest.lidar.reading.catalog import Catalog
    from sylvest.lidar.reading.classes import DropClasses
    from sylvest.lidar.reading.thinning import Thinning

HEIGHTS = ("auto", "above_ground", "elevation")
GROUNDS = ("auto", "classify")


@dataclass(frozen=True)
class LidarSettings:
    """
    heights
        What z is: "above_ground", "elevation", "auto" to tell from the ground points, or the path of a
        terrain model to subtract from it.
    min_height
        Echoes at or above it, in metres, are vegetation.
    drop_classes
        Classes to leave out, or "auto" for the noise classes of each file's point format. With "none", every
        point counts as it is, also withheld ones, roofs and wires.
    ground
        "auto" takes the classes of ground and water, and classifies a cloud that has no ground. "classify"
        always classifies.
    remove_noise
        Also leave out isolated echoes, high and low.
    ground_from
        Other files, whose ground is the terrain: for two dates on one terrain.
    thin_to, thin_seed
        Pulses per m² to keep, and the seed that chooses them.
    """

    heights: str | os.PathLike[str] = "auto"
    min_height: float = 1.3
    drop_classes: str | Iterable[int] = "auto"
    ground: str = "auto"
    remove_noise: bool = False
    ground_from: Catalog | None = None
    thin_to: float | None = None
    thin_seed: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "drop_classes", _classes(self.drop_classes))
        if not -100 <= self.min_height <= 200:
            raise InputError(
                f"`min_height` is {self.min_height}, but must be a height in metres, such as 1.3."
            )
        if self.thin_to is not None and not 0.05 <= self.thin_to <= 1000:
            raise InputError(
                f"`thin_to` is {self.thin_to}, but must be 0.05 to 1,000 pulses per m², such as 2."
            )
        if not isinstance(self.thin_seed, int | np.integer) or not 0 <= self.thin_seed < 2**32:
            raise InputError(
                f"`thin_seed` is {self.thin_seed}, but must be a whole number from 0 to 4 billion."
            )
        if self.ground not in GROUNDS:
            raise InputError(f"`ground` cannot be {self.ground!r}. {suggest(self.ground, GROUNDS)}")
        model = self.terrain_model
        if isinstance(model, Path) and not model.suffix and not model.exists():
            raise InputError(
                f"`heights` cannot be {model.name!r}. {suggest(model.name, HEIGHTS)} It may also be the "
                "path of a terrain model."
            )
        if (model or self.heights == "above_ground") and (self.ground != "auto" or self.ground_from):
            raise InputError(
                f"`heights` is {redacted(str(self.heights))!r}, so no ground points are used. Set it to 'elevation', "
                "or leave out the settings for the ground."
            )

    @property
    def dropped(self) -> DropClasses:
        return _classes(self.drop_classes)

    @property
    def thinning(self) -> Thinning | None:
        from sylvest.lidar.reading.thinning import Thinning

        return Thinning(float(self.thin_to), int(self.thin_seed)) if self.thin_to else None

    def of_metrics(
        self, *, radius: ArrayLike | None = None, cell_area: float | None = None
    ) -> MetricSettings:
        """What the metrics of such plots or cells carry with them."""
        plot_area = None if radius is None else math.pi * float(np.median(np.asarray(radius))) ** 2
        return MetricSettings(
            float(self.min_height),
            self.dropped,
            bool(self.remove_noise),
            plot_area,
            cell_area,
            self.thin_to and float(self.thin_to),
        )

    @property
    def terrain_model(self) -> Path | str | None:
        if is_address(self.heights):
            return str(self.heights)
        return None if self.heights in HEIGHTS else Path(self.heights)


def _classes(given: str | Iterable[int]) -> DropClasses:
    if isinstance(given, str) and given.strip().casefold() == "auto":
        return "auto"
    if isinstance(given, str) and given.strip().casefold() == "none":
        return ()
    words = given.replace(",", " ").split() if isinstance(given, str) else [str(each) for each in given]
    if not all(word.isdecimal() and len(word) < 4 and int(word) < 256 for word in words):
        raise InputError(
            f"`drop_classes` is {given!r}, but must be numbers from 0 to 255, as in 7,18, or auto or none."
        )
    return tuple(sorted({int(word) for word in words}))
