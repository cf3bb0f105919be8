"""A run's rasters at the size of a page, with the colours that the report and the QGIS project share."""

from dataclasses import dataclass
from functools import cached_property
from itertools import cycle
from typing import Any

import numpy as np
import rasterio
from rasterio.windows import Window

from sylvest.io.crs import Bounds
from sylvest.report.results import Results
from sylvest.sampling.saved.map_panels import MOST_PANELS, views_of

_LONGEST_SIDE = 700  # pixels
_TAIL = 1  # per cent of the cells at each end, which take the end's colour
RAMPS = {
    "prediction": ("#fbf7c4", "#c2e093", "#6cbb73", "#23864f", "#06452c"),
    "error": ("#fdeedd", "#fbbd84", "#ec7f45", "#b8432f", "#5e1a2b"),
    "change": ("#8c3a04", "#e09a4c", "#f7f5ec", "#58b0a4", "#01554b"),
    "metrics": ("#fde725", "#5ec962", "#21918c", "#3b528b", "#440154"),
}
_CLASS_COLOURS = ("#c8452d", "#e9b44c", "#7fb98c", "#4d7fb3", "#8e6bb0", "#8a6f4d", "#e58fb5", "#5fc2c7")
_COLOURS = {"outside_range": ("#dfe3df", "#c2188b"), "source": ("#4d7fb3", "#e9dcb4")}


@dataclass(frozen=True, eq=False)
class Preview:
    """The first band of a raster in each panel of a map. The other fields are those of run.json's `maps`."""

    file: str
    kind: str
    variable: str
    unit: str
    legend: dict[int, str]
    panels: list[tuple[np.ndarray, Bounds]]

    @property
    def title(self) -> str:
        return {
            "error": f"{self.variable}: error of one cell",
            "source": f"{self.variable}: which model maps each cell",
            "outside_range": f"{self.variable}: outside the plots' range",
        }.get(self.kind, self.variable)

    @cached_property
    def values(self) -> np.ndarray:
        return np.concatenate([cells[np.isfinite(cells)] for cells, _ in self.panels])

    @property
    def ramp(self) -> tuple[str, ...]:
        return RAMPS.get(self.kind, RAMPS["prediction"])

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The values at the two ends of the ramp. No change lies in its middle."""
        low, high = np.percentile(self.values, [_TAIL, 100 - _TAIL]) if self.values.size else (0, 1)
        if self.kind == "change":
            low, high = np.array([-1, 1]) * (max(-low, high) or 1)
        return float(low), float(high if high > low else low + max(abs(low), 1))

    @property
    def class_colours(self) -> dict[int, str]:
        return dict(zip(self.legend, cycle(_COLOURS.get(self.kind, _CLASS_COLOURS))))


def read_previews(results: Results) -> list[Preview]:
    """Every map, and last the first of the metrics."""
    views, maps = views_of(results.boundary)[:MOST_PANELS], results.record["maps"]
    if file := results.record["metrics"]:
        maps = [*maps, {"file": file, "kind": "metrics", "variable": "metrics", "unit": "", "legend": {}}]
    return [_preview(results, each, views) for each in maps]


def _preview(results: Results, described: dict[str, Any], views: list[Bounds]) -> Preview:
    with rasterio.open(results.folder / described["file"]) as raster:
        panels = [_read(raster, view) for view in views]
        variable = described["variable"]
        if described["kind"] == "metrics":
            variable = f"{variable} (band 1 of {raster.count}: {raster.descriptions[0]})"
    legend = {int(code): name for code, name in described["legend"].items()}
    return Preview(described["file"], described["kind"], variable, described["unit"], legend, panels)


def _read(raster: rasterio.DatasetReader, view: Bounds) -> tuple[np.ndarray, Bounds]:
    """GDAL takes a smaller size from the overviews, so the time does not grow with the raster."""
    place = raster.transform  # north up, as all of ours are
    corners = (np.array([(view[0], view[3]), (view[2], view[1])]) - (place.c, place.f)) / (place.a, place.e)
    size = np.array([raster.width, raster.height])
    start = np.clip(np.floor(corners[0]), 0, size - 1).astype(int)
    sides = np.clip(np.ceil(corners[1]), start + 1, size).astype(int) - start
    window = Window(*start.tolist(), *sides.tolist())
    width, height = np.ceil(sides * min(_LONGEST_SIDE / sides.max(), 1)).astype(int).tolist()
    cells = raster.read(1, window=window, out_shape=(height, width)).astype(np.float32)
    cells[cells == raster.nodata] = np.nan
    (left, top), (right, bottom) = np.array([start, start + sides]) * (place.a, place.e) + (place.c, place.f)
    return cells, (left, bottom, right, top)
