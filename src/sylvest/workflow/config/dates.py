"""The [dates] of survey.toml, as docs/reference/methods/monitoring.md describes them: each date is the survey with inputs of its own."""

import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

from pydantic import Field

from sylvest.workflow.config.predictors import LidarSection, RasterSection
from sylvest.workflow.config.samples import PlotsSection
from sylvest.workflow.config.sections import Number, Section

OWN_SECTIONS = {"lidar": "files", "plots": "file", "rasters": None}
"""What a date may state for itself, and the key that a lone value there stands for."""


class DateSection(Section):
    """One date's inputs, completed from the sections that all dates share."""

    year: Number
    lidar: LidarSection | None = None
    rasters: dict[str, RasterSection] = Field(default_factory=dict)
    plots: PlotsSection


def with_shared_keys(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The survey with each date's sections completed from the shared ones. Its own are then the first date's."""
    dates = {
        name: _completed(name, each, settings) if isinstance(each, Mapping) else each
        for name, each in settings["dates"].items()
    }
    first = next(iter(dates.values()))
    own = {key: first[key] for key in OWN_SECTIONS if isinstance(first, Mapping) and key in first}
    return {**settings, **own, "dates": dates}


def _completed(name: str, date: Mapping[str, Any], shared: Mapping[str, Any]) -> dict[str, Any]:
    found = {"year": float(name), **date} if re.fullmatch(r"\d{4}", name) else dict(date)
    for key, lone in OWN_SECTIONS.items():
        if key in shared or key in date:
            found[key] = _merged(shared.get(key, {}), date.get(key, {}), lone)
    return found


def _merged(shared: Any, own: Any, lone: str | None = "file") -> Any:
    """The shared keys, and over them the date's. Sections within, as `trees` and each raster, merge likewise."""
    tables = [{lone: each} if lone and not isinstance(each, Mapping) else each for each in (shared, own)]
    if not all(isinstance(each, Mapping) for each in tables):
        return own or shared
    shared, own = tables
    within = [key for key in shared if key in own and (key == "trees" or lone is None)]
    return {**shared, **own, **{key: _merged(shared[key], own[key]) for key in within}}


def periods(dates: list[str]) -> dict[str, tuple[str, str]]:
    """The first and last date of each change, by what follows a variable's name. The whole comes first.

    >>> periods(["a", "b", "c"])
    {'change': ('a', 'c'), 'change_a_b': ('a', 'b'), 'change_b_c': ('b', 'c')}
    """
    steps = {f"change_{a}_{b}": (a, b) for a, b in pairwise(dates) if len(dates) > 2}
    return {"change": (dates[0], dates[-1]), **steps}
