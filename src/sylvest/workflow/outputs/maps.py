"""The rasters of a result, written block by block."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sylvest.frame.grid import Window
from sylvest.io.raster.geotiff import RasterWriter
from sylvest.workflow.analysis.estimating import Analysis
from sylvest.workflow.analysis.findings import Map
from sylvest.workflow.analysis.tallying import zone_predictors
from sylvest.workflow.inputs.blocks import over_blocks
from sylvest.workflow.inputs.predictors import cell_values

METRICS = "metrics.tif"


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
        settings = set(analysis.sample.metric_settings.values())
        tags = replace(settings.pop(), plot_area=None).tags if len(settings) == 1 else {}
        predictors = writer(METRICS, names, metadata=tags) if metrics else None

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
