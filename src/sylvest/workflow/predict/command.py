"""`sylvest predict`: from a model and new data to maps, or to a table of stands."""

import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import geopandas as gpd
import numpy as np
import xarray as xr

from sylvest.errors import InputError, note, warn
from sylvest.estimation.core.intervals import CONFIDENCE, checked_confidence
from sylvest.frame.grid import CellSource
from sylvest.io.limits import CELLS_IN_MEMORY
from sylvest.io.outputs import refuse_overwriting, whole_file
from sylvest.io.raster.lazy import keep_earlier_results, open_lazily
from sylvest.io.sources import source_name
from sylvest.io.stands import read_stands
from sylvest.io.tables import write_csv
from sylvest.io.vectors import write_layers
from sylvest.lidar.flight import PointOptions
from sylvest.models.model import Model
from sylvest.models.stored import load_model
from sylvest.workflow.analysis.findings import Map, model_maps
from sylvest.workflow.analysis.implausible import Plausible
from sylvest.workflow.outputs.maps import write_rasters
from sylvest.workflow.predict.opening import NewArea, open_new_area
from sylvest.workflow.predict.stand_table import predicted_name, stand_table

_NO_PLOTS = (
    "No plots were used, so nothing shows whether the model holds here. Another forest, season or sensor can bias "
    "every prediction, and no error that is given includes that."
)
_MUCH_BEYOND = 0.25  # of the cells


def predict(
    model: Model | str | os.PathLike[str],
    inputs: Any = (),
    *,
    out: str | os.PathLike[str] | None = None,
    stands: Any = None,
    boundary: Any = None,
    rasters: Mapping[str, Any] | None = None,
    strata: Any = None,
    cell_size: float | None = None,
    confidence: float = CONFIDENCE,
    **options: Unpack[PointOptions],
) -> xr.Dataset | gpd.GeoDataFrame:
    """Apply a model to new point clouds or rasters, without plots.

    It gives a Dataset of the model's map, its error and where it extrapolates; or with `stands`, their layer
    with a figure for each.

    Args:
        model: A fitted model, or the path of a saved one.
        inputs: Point clouds, whose metrics are made as the model's were; rasters whose bands or files are
            named like its predictors; or a list of both.
        out: A .tif, beside which come `*_error.tif` and `*_outside_range.tif`; for stands, a .gpkg or .csv.
        stands: A layer of polygons.
        boundary: Polygons to keep within. By default, all that the inputs cover.
        rasters: Further rasters, by the predictor's name.
        strata: For a model that has classes: a layer, or a dict with its `file` and `field`.
        cell_size: In metres. By default that of the model's survey or plots.
        confidence: The level of the stands' intervals.
        options: As for `grid_metrics`.

    In the demo's folder:

    >>> plots = sv.plot_metrics("laz", "plots.csv", radius=8.92, metrics="h_p90_first")
    >>> model = sv.fit("agb ~ h_p90_first", plots)
    >>> list(sv.predict(model, "laz", cell_size=16, out="agb.tif"))
    ['agb', 'agb_error', 'agb_outside_range']
    """
    if (workers := options.get("workers")) is not None and workers < 1:
        raise InputError(f"`workers` is {workers}, but must be 1 or more.")
    target, confidence = None if out is None else Path(out), checked_confidence(confidence)
    suffixes, what = (
        ((".tif", ".tiff"), "a map") if stands is None else ((".gpkg", ".csv"), "a table of stands")
    )
    if target and target.suffix.lower() not in suffixes:
        raise InputError(
            f"{target}: {what} is written as {' or '.join(suffixes)}. Change --out, or --stands."
        )
    fitted = model if isinstance(model, Model) else load_model(model)
    listed = list(inputs) if isinstance(inputs, list | tuple | Iterator) else [inputs]
    name, variable = source_name(model, "The model"), predicted_name(fitted)
    new = open_new_area(fitted, name, listed, rasters or {}, boundary, strata, cell_size, options)
    files = [
        model,
        stands,
        boundary,
        strata.get("file") if isinstance(strata, Mapping) else strata,
        *new.files,
    ]
    found: xr.Dataset | gpd.GeoDataFrame
    if stands is None:
        found = _mapped(fitted, new, target, files, workers)
    else:
        layer = read_stands(stands, crs=new.area.crs, assume_crs=new.area.assumed)
        with _staged(target, files, "stands.gpkg") as path, new.predictors(path, layer.polygons) as cells:
            how: Any = {"is_bounded": boundary is not None, "confidence": confidence, "workers": workers}
            found = stand_table(fitted, layer, new.frame, cells, **how)
            if target and target.suffix.lower() == ".csv":
                write_csv(found.drop(columns="geometry"), path)
            elif target:
                write_layers(path, {"stands": found})
        beyond, areas = found[f"{variable}_outside_range"], found["area_ha"]
        _report_range((beyond * areas).sum() / (areas * (1 - found[f"{variable}_no_data"])).sum())
        note(f"How far each stand departs from the model is unknown, so {variable}_se is an upper limit.")
    note(_NO_PLOTS)
    return found


@contextmanager
def _staged(target: Path | None, files: Sequence[object], otherwise: str) -> Iterator[Path]:
    """Where to write: files beside this path go with it, or with no `target`, away."""
    if target:
        with whole_file(target, inputs=files) as path:
            yield path
    else:
        with tempfile.TemporaryDirectory(prefix="sylvest-") as folder:
            yield Path(folder) / otherwise


def _mapped(
    model: Model, new: NewArea, target: Path | None, files: Sequence[object], workers: int | None
) -> xr.Dataset:
    like = target or Path("map.tif")
    maps = [
        replace(each, path=f"{like.stem}{each.name.removeprefix(predicted_name(model))}{like.suffix}")
        for each in model_maps(model, predicted_name(model))
    ]
    if target:
        refuse_overwriting([target.with_name(each.file) for each in maps], files)
    else:
        CELLS_IN_MEMORY.check(new.frame.extent.height * new.frame.extent.width * len(maps), "The map")
    with _staged(target, files, like.name) as path:
        with new.predictors(path) as cells:
            _write(model, new, cells, maps, path.parent, workers)
        if target is None:
            return _opened(path.parent, maps).load()
        for each in maps:
            keep_earlier_results(target.with_name(each.file))
    return _opened(target.parent, maps)


def _write(
    model: Model, new: NewArea, cells: CellSource, maps: Sequence[Map], folder: Path, workers: int | None
) -> None:
    sums: list[tuple[int, float, float, float]] = []
    known = ~np.isnan(model.observed + model.held_out)
    plausible = Plausible.of(model.observed[known], model.held_out[known])

    def count(blocks: Sequence[np.ndarray]) -> None:
        mapped, _, beyond = (each[~np.isnan(blocks[0])] for each in blocks)
        excess = plausible.excess(blocks[0])
        sums.append(
            (len(mapped), mapped.sum(dtype=float), beyond.sum(), 0 if excess is None else excess.sum())
        )

    write_rasters(new.frame, cells, new.frame.layers, maps, folder, workers=workers, seen=count)
    mapped, total, beyond, excess = np.sum(sums, axis=0)
    if not mapped:
        raise InputError(
            "No cell has all the model's predictors. Check that the inputs overlap, and their CRS."
        )
    grid = new.frame.grid
    note(
        f"Mapped {mapped:,.0f} cells of {grid.cell_size:.4g} m. Their mean {predicted_name(model)} is "
        f"{total / mapped:.4g}, with those on an edge counted whole."
    )
    plausible.report(predicted_name(model), excess / mapped)
    _report_range(beyond / mapped)


def _report_range(share: float) -> None:
    finding = (
        f"On {share:.1%} of the land with data, a predictor lies outside its range on the model's plots."
    )
    if share > _MUCH_BEYOND:
        warn(f"{finding} Check the inputs' units. If they are right, the model may not suit this forest.")
    else:
        note(finding)


def _opened(folder: Path, maps: Sequence[Map]) -> xr.Dataset:
    first, *others = (open_lazily(folder / each.file, [each.name]) for each in maps)
    return first.assign({name: each[name].variable for each in others for name in each.data_vars})
