"""The rasters of a result, written block by block."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sylvest.io.outputs import safe_name
from sylvest.io.raster.geotiff import RasterWriter
from sylvest.models.model import Model
from sylvest.workflow.analysis.tallying import over_blocks, zone_predictors
from sylvest.workflow.inputs.predictors import cell_values

if TYPE_CHECKING:
    from sylvest.frame.grid import Window
    from sylvest.workflow.analysis.estimating import Analysis
    from sylvest.workflow.analysis.variables import Variable

METRICS = "metrics.tif"


@dataclass(frozen=True)
class Map:
    """One band, from a block's predictors. With a `legend` it holds the codes of classes, and NaN for none."""

    name: str
    kind: str
    variable: str
    compute: Callable[[Mapping[str, Any]], np.ndarray]
    unit: str = ""
    legend: Mapping[int, str] = field(default_factory=dict)

    @property
    def file(self) -> str:
        return f"{safe_name(self.name)}.tif"

    def record(self) -> dict[str, Any]:
        described = {key: getattr(self, key) for key in ("file", "kind", "variable", "unit")}
        return described | {"legend": dict(self.legend)}


def variable_maps(variable: Variable, *, two_phase: bool = False) -> list[Map]:
    """The prediction, its error and where it extrapolates. Under `two_phase` only a baseline knows the cells."""
    mapped = variable.baseline if two_phase else variable
    if mapped is None or (model := mapped.model) is None:
        return []
    name, unit = variable.name, variable.unit
    maps = [Map(name, "prediction", name, model.evaluate, unit)]
    if isinstance(model, Model):

        def outside(values: Mapping[str, Any]) -> np.ndarray:
            return np.where(np.isnan(model.evaluate(values)), np.nan, model.outside_range(values))

        legend = {0: "within the plots' range", 1: "outside the plots' range"}
        maps.append(Map(f"{name}_error", "error", name, model.prediction_error, unit))
        maps.append(Map(f"{name}_outside_range", "outside_range", name, outside, legend=legend))
    return maps


def write_maps(
    analysis: Analysis, maps: Sequence[Map], folder: Path, *, metrics: bool, workers: int | None
) -> None:
    """Each map, and with `metrics` the predictors. Cells outside the area or without predictors are nodata."""
    frame, extent, names = analysis.frame, analysis.frame.extent, analysis.predictors.names
    zones = zone_predictors(frame, list(analysis.variables.values()))

    with ExitStack() as stack:

        def writer(file: str, bands: Sequence[str], **options: Any) -> RasterWriter:
            options |= {
                "transform": frame.grid.transform(extent),
                "shape": extent.shape,
                "crs": frame.grid.crs,
            }
            return stack.enter_context(RasterWriter(folder / file, bands=bands, **options))

        classes = {"dtype": "uint8", "nodata": 255}
        rasters = [writer(each.file, [each.name], **(classes if each.legend else {})) for each in maps]
        predictors = writer(METRICS, names) if metrics else None

        def write_block(window: Window) -> None:
            cells, corner = frame.cells(window), (window.row - extent.row, window.col - extent.col)
            outside = cells.runs.dense(window.height * window.width, np.ones(len(cells.zones), bool)) == 0
            values = cell_values(analysis.predictors, window, cells, zones)
            for each, raster in zip(maps, rasters, strict=True):
                raster.write(
                    np.where(outside, np.nan, each.compute(values)).reshape(1, *window.shape), *corner
                )
            if predictors:
                predictors.write(np.stack([values[name].reshape(window.shape) for name in names]), *corner)

        if maps or predictors:
            list(over_blocks(frame, write_block, workers))
