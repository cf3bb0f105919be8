"""From z to height above ground: which way a cloud needs, and the ways themselves."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np

from sylvest.errors import InputError, listed
from sylvest.io.remote.address import Location
from sylvest.lidar.reading.cloud import Cloud
from sylvest.lidar.reading.findings import Finding
from sylvest.lidar.reading.noise import NOISE_MARGIN
from sylvest.lidar.reading.pieces import Census
from sylvest.lidar.reading.settings import LidarSettings
from sylvest.lidar.reading.thinning import Thinning
from sylvest.lidar.terrain.ground import GROUND_MARGIN, classified_ground
from sylvest.lidar.terrain.surface import TERRAIN_MARGIN, terrain_at

if TYPE_CHECKING:
    from sylvest.lidar.terrain.raster import TerrainModel

Method = Literal["above_ground", "ground_classes", "classified_ground", "terrain_model"]

_ENOUGH = 100  # points, before one file is judged by itself
_MIXED = (
    "z is elevation there, but height above ground in most other files. Process the two kinds apart, or set "
    "`heights` to 'elevation'."
)

OFF_LEVEL_POINTS = 12
"""So many ground points, in places where all the ground is off 0, show that z is the elevation of low land."""


@dataclass(frozen=True)
class Heights:
    """How heights are found. Ground that we classify waits in `scratch` for the neighbouring blocks.

    `beyond` is how far outside a block's units the heights are wanted.
    """

    method: Method
    remove_noise: bool
    scratch: Path
    model: TerrainModel | None = None
    beyond: int = 0
    thinning: Thinning | None = None

    @property
    def margin(self) -> int:
        """How far away a point can be, and still matter to an echo."""
        reach = {"ground_classes": TERRAIN_MARGIN, "classified_ground": TERRAIN_MARGIN + GROUND_MARGIN}
        thinning = self.thinning.margin if self.thinning else 0
        return max(reach.get(self.method, 0), thinning) + NOISE_MARGIN * self.remove_noise + self.beyond

    @property
    def identity(self) -> tuple[object, ...]:
        return self.method, self.remove_noise, self.model and self.model.identity, self.thinning

    def terrain(self, places: np.ndarray, cloud: Cloud) -> tuple[np.ndarray, np.ndarray]:
        """The terrain's z at some places or NaN, and how far it was extrapolated to each."""
        if self.method == "above_ground":
            return np.zeros(len(places)), np.zeros(len(places))
        if self.model is not None:
            return self.model.elevations(places, cloud.origin), np.zeros(len(places))
        if self.method == "classified_ground":
            return terrain_at(
                places, lambda box: classified_ground(cloud, self.scratch, box.moved(*cloud.origin))
            )
        return terrain_at(places, lambda box: cloud.ground(box.moved(*cloud.origin)), cloud.is_ground(places))


def choose_method(settings: LidarSettings, total: Census, off_level_points: int) -> Method:
    """From the settings and the census of all the files that give the ground, and never file by file.

    In doubt z is elevation, since heights that are normalised once more hardly change.
    """
    if settings.terrain_model:
        return "terrain_model"
    if settings.heights == "above_ground":
        return "above_ground"
    if settings.ground == "classify":
        return "classified_ground"
    if settings.heights == "auto" and settings.ground_from is None and _looks_normalised(total):
        return "ground_classes" if off_level_points >= OFF_LEVEL_POINTS else "above_ground"
    return "ground_classes" if total.ground else "classified_ground"


def review_method(
    method: Method, settings: LidarSettings, files: Mapping[Location, Census]
) -> Iterator[Finding]:
    """Where the files contradict the way that they were read."""
    total, raised = sum(files.values(), Census()), _raised(files)
    if method == "above_ground" and raised and settings.heights == "auto":
        yield Finding("heights", raised, _MIXED)
    elif method == "above_ground" and raised:
        yield Finding(
            "heights",
            raised,
            "z looks like elevation, as the ground is not near 0, but `heights` says that it is height above "
            "ground. If so, the metrics are wrong: set `heights` to 'elevation' or 'auto'.",
        )
    elif method == "above_ground" and settings.heights == "auto" and total.echoes and not total.ground:
        yield Finding(
            "no ground",
            (),
            "No points are classed as ground. z is taken as height above ground, since it starts near 0. "
            "If it is elevation, set `heights` to 'elevation'.",
        )
    elif method == "classified_ground" and settings.ground == "auto" and total.echoes:
        yield Finding(
            "no ground",
            (),
            "No points are classed as ground (class 2), so the ground was found by progressive TIN "
            "densification.",
        )
    elif method == "ground_classes":
        yield from _review_ground(files, bool(raised))


def refuse_mixed_heights(method: Method, settings: LidarSettings, files: Mapping[Location, Census]) -> None:
    if method == "above_ground" and settings.heights == "auto" and (raised := _raised(files)):
        raise InputError(f"{listed(path.name for path in raised)}: {_MIXED}")


def _review_ground(files: Mapping[Location, Census], any_raised: bool) -> Iterator[Finding]:
    if bare := tuple(path for path, each in files.items() if each.echoes >= _ENOUGH and not each.ground):
        yield Finding(
            "no ground",
            bare,
            "no points are classed as ground (class 2), so the terrain there rests on water and on the "
            "neighbouring files. If it is land, set `ground` to 'classify'.",
        )
    level = tuple(path for path, each in files.items() if each.ground >= _ENOUGH and _looks_normalised(each))
    if level and any_raised:
        yield Finding(
            "heights",
            level,
            "the ground is at 0 there, but not in other files. If z is height above ground in some files and "
            "elevation in others, heights are wrong where they meet: process the two kinds apart. If it is "
            "land at sea level, nothing need be done.",
        )


def _raised(files: Mapping[Location, Census]) -> tuple[Location, ...]:
    return tuple(path for path, each in files.items() if _is_raised(each, 1 if len(files) == 1 else _ENOUGH))


def _looks_normalised(census: Census) -> bool:
    if census.ground:
        return census.flat_ground >= 0.9 * census.ground
    return census.low_echoes >= 0.001 * census.echoes and census.no_tree_echoes <= 0.01 * census.echoes


def _is_raised(census: Census, enough: int) -> bool:
    """Whether z is plainly no height."""
    if census.ground >= enough:
        return census.low_ground < 0.5 * census.ground
    return census.echoes >= enough and census.no_tree_echoes > 0.5 * census.echoes
