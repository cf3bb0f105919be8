"""The rasters of a result, written block by block."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sylvest.frame.frame import Frame
from sylvest.frame.grid import CellSource, Window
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
    """Each map, and with `metrics` the predictors."""
    zones = zone_predictors(analysis.frame, list(analysis.variables.values()))
    settings = set(analysis.sample.metric_settings.values())
    tags = replace(settings.pop(), plot_area=None).tags if len(settings) == 1 else {}
    write_rasters(
        analysis.frame,
        analysis.predictors,
        zones,
        maps,
        folder,
        workers=workers,
        tags=tags if metrics else None,
    )


def write_rasters(
    frame: Frame,
    source: CellSource,
    zones: Collection[str],
    maps: Sequence[Map],
    folder: Path,
    *,
    workers: int | None,
    tags: Mapping[str, str] | None = None,
    seen: Callable[[Sequence[np.ndarray]], None] = lambda _: None,
) -> None:
    """Cells outside the area or without predictors are nodata. With `tags`, the predictors are written too.

    `seen` is shown the maps of each block, from any thread.
    """
    extent, names = frame.extent, source.names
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
        predictors = None if tags is None else writer(METRICS, names, metadata=tags)

        def write_block(window: Window) -> None:
            cells, corner = frame.cells(window), (window.row - extent.row, window.col - extent.col)
            outside = cells.runs.dense(window.height * window.width, np.ones(len(cells.zones), bool)) == 0
            values = cell_values(source, window, cells, zones)
            seen(blocks := [np.where(outside, np.nan, each.compute(values)) for each in maps])
            for block, raster in zip(blocks, rasters, strict=True):
                raster.write(block.reshape(1, *window.shape), *corner)
            if predictors:
                predictors.write(np.stack([values[name].reshape(window.shape) for name in names]), *corner)

        if maps or predictors:
            list(over_blocks(frame, write_block, workers, label="Writing maps"))
