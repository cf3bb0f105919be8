"""How LiDAR metrics were made. This goes with their tables and rasters, and with the models fitted to them."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any, Self

TAG = "sylvest_metrics"
"""Its key in a frame's or a grid's `attrs`, and in the metadata of a GeoTIFF or of a GeoPackage's layer."""

_USUAL_NOISE = (7, 18)
_SAME_AREA = 1.25
_PLOT_TO_CELL = 2.0


@dataclass(frozen=True)
class MetricSettings:
    """The choices that give a metric's name its meaning. Areas are in m², and that of plots is their median."""

    min_height: float
    drop_classes: str | tuple[int, ...]
    remove_noise: bool
    plot_area: float | None = None
    cell_area: float | None = None
    thin_to: float | None = None

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> Self:
        classes = stored["drop_classes"]
        return cls(
            float(stored["min_height"]),
            "auto" if classes == "auto" else tuple(map(int, classes)),
            bool(stored["remove_noise"]),
            *(
                float(stored[key]) if stored.get(key) else None
                for key in ("plot_area", "cell_area", "thin_to")
            ),
        )

    @classmethod
    def in_tags(cls, tags: Mapping[Any, Any]) -> Self | None:
        """None for metrics that another program made."""
        try:
            return cls.of(json.loads(tags[TAG]))
        except (LookupError, TypeError, ValueError):
            return None

    @property
    def tags(self) -> dict[str, str]:
        return {TAG: json.dumps(asdict(self))}

    def differences(self, fitted: Self) -> Iterator[str]:
        """From the settings that a model was `fitted` with.

        >>> list(MetricSettings(5, "auto", False, cell_area=256).differences(MetricSettings(2, (7, 18), False, 250)))
        ['`min_height` is 5 m, not 2 m']
        """
        if self.min_height != fitted.min_height:
            yield f"`min_height` is {self.min_height:g} m, not {fitted.min_height:g} m"
        classes = self.drop_classes, fitted.drop_classes
        if classes[0] != classes[1] and set(classes) != {"auto", _USUAL_NOISE}:
            now, then = (each if each == "auto" else list(each) or "none" for each in classes)
            yield f"`drop_classes` is {now}, not {then}"
        if self.remove_noise != fitted.remove_noise:
            yield f"`remove_noise` is {self.remove_noise}, not {fitted.remove_noise}"
        if self.thin_to != fitted.thin_to:
            now, then = (f"{each:g}" if each else "unset" for each in (self.thin_to, fitted.thin_to))
            yield f"`thin_to` is {now}, not {then}"
        known = [each for each in (fitted.plot_area, fitted.cell_area) if each]
        sizes = {"plots": (self.plot_area, fitted.plot_area), "cells": (self.cell_area, fitted.cell_area)}
        for kind, (area, before) in sizes.items():
            most = _SAME_AREA if before else _PLOT_TO_CELL
            if area and known and not any(1 / most <= area / each <= most for each in known):
                yield f"the {kind} are {area:,.0f} m², not about {before or known[0]:,.0f} m²"
