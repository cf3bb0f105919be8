"""A model's predictors among the user's files, opened as a survey that has no plots."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import shapely

from sylvest.errors import InputError, Problems, listed, note, warn
from sylvest.frame.frame import Frame
from sylvest.frame.grid import CellSource
from sylvest.frame.overlay import intersections
from sylvest.frame.zones import PolygonZones
from sylvest.io.raster.reading import Raster, open_raster
from sylvest.io.sources import is_path, is_raster, source_name, split_layer
from sylvest.labels import label_positions
from sylvest.lidar.flight import Flight, PointOptions, open_flight
from sylvest.lidar.scan import cell_layout, metrics_to_measure
from sylvest.metric_names import is_metric
from sylvest.models.model import Model
from sylvest.workflow.config.area import AreaSection, ZonesSection
from sylvest.workflow.config.predictors import RasterSection
from sylvest.workflow.config.survey_file import SurveyFile
from sylvest.workflow.inputs.area import Area, footprint
from sylvest.workflow.inputs.opening import open_parts
from sylvest.workflow.inputs.predictors import COORDINATES, Coordinates, JoinedPredictors, RasterPredictors

_USUAL_CELL = 16.0  # metres
_KEPT_SETTINGS = ("min_height", "drop_classes", "remove_noise", "thin_to")


@dataclass(frozen=True, eq=False)
class NewArea:
    """Where a model is to be applied. Its `metrics` come from the `flight`, once that is read."""

    area: Area
    frame: Frame
    rasters: RasterPredictors
    flight: Flight | None
    metrics: Sequence[str]
    axes: tuple[str, ...]

    @property
    def files(self) -> list[object]:
        pixels = [file for raster in self.rasters.rasters.values() for file in raster.files]
        return [*pixels, *(self.flight.inputs if self.flight else ())]

    @contextmanager
    def predictors(self, beside: Path, stands: np.ndarray | None = None) -> Iterator[CellSource]:
        """Read the points of the area, or of its `stands`. Without a cache, their metrics wait `beside` the output."""
        grid = self.frame.grid
        sources: tuple[CellSource, ...] = (self.rasters, *[Coordinates(grid, self.axes)] * bool(self.axes))
        if self.flight is None:
            yield JoinedPredictors(sources)
            return
        land = np.array([self.area.boundary])
        if stands is not None and len(parts := intersections(land, stands)[2]):
            land = parts
        flight, layout = replace(self.flight, crs=self.area.crs), cell_layout(grid, land)
        with flight.scan(
            layout, metrics_to_measure(self.metrics, None, flight.settings), beside=beside
        ) as scan:
            yield JoinedPredictors((*sources, scan))


def open_new_area(
    model: Model,
    name: str,
    inputs: Sequence[Any],
    named: Mapping[str, Any],
    boundary: Any,
    strata: Any,
    cell_size: float | None,
    options: PointOptions,
) -> NewArea:
    """`name` is the model's, for messages. `named` are rasters by predictor."""
    crs, clouds = options.get("crs"), [each for each in inputs if not is_raster(each)]
    rasters = _find_bands(model, [each for each in inputs if is_raster(each)], named, crs, lone=not clouds)
    left = [each for each in model.predictors if each not in rasters]
    metrics = [each for each in left if clouds and _is_of_points(each, model)]
    axes = tuple(each for each in left if each in COORDINATES)
    zones = [each for each in left if each in model.categorical][:1] if strata is not None else []
    _check_given(name, [each for each in left if each not in (*metrics, *axes, *zones)], model)
    if strata is not None and not zones:
        raise InputError(f"{name}: needs no layer of classes, so `strata` has no use. Leave it out.")
    if not (metrics or rasters) or (clouds and not metrics):
        raise InputError(
            f"{name}: takes nothing from {listed(map(source_name, clouds or inputs))}. Leave it out."
        )
    if not clouds and (idle := options.keys() & {*_KEPT_SETTINGS, "heights", "ground", "ground_files"}):
        raise InputError(f"`{min(idle)}` is for point clouds, and the inputs are rasters. Leave it out.")
    flight = _open_points(model, clouds, options) if clouds else None
    if flight and boundary is None:  # a catalogue may give the files' rectangles too wide
        flight = replace(flight, catalog=flight.catalog.opened())
    size = _cell_size(model, cell_size, rasters, flight)
    survey = SurveyFile.of_sections(
        Path(name),
        area=AreaSection.checked({"cell_size": size}, name).model_copy(
            update={
                "boundary": _extent(flight, rasters) if boundary is None else boundary,
                "crs": crs or (flight and flight.crs),
            }
        ),
        plots=None,
        rasters={} if flight else {key: RasterSection(file=each) for key, each in rasters.items()},
        strata=ZonesSection.checked(strata, "strata") if zones else None,
    )
    problems = Problems()
    parts = open_parts(survey, problems, warp=True)
    problems.refuse_any()
    assert parts.area and parts.frame
    frame = replace(parts.frame, layers=dict(zip(zones, parts.frame.layers.values(), strict=True)))
    for each in zones:
        _check_labels(model, each, frame, source_name(survey.strata and survey.strata.file, "the strata"))
    is_told = cell_size is not None and (not flight or "min_height" in options)
    _check_settings(model, name, rasters, flight, frame, is_told=is_told)
    return NewArea(
        parts.area, frame, RasterPredictors(frame.grid, rasters, model.categorical), flight, metrics, axes
    )


def _find_bands(
    model: Model, files: Sequence[Any], named: Mapping[str, Any], crs: object, *, lone: bool
) -> dict[str, Raster]:
    """A band serves the predictor of its own name, or of its file's. A `lone` one without a name serves any."""
    for unknown in named.keys() - set(model.predictors):
        raise InputError(f"The model has no predictor {unknown!r}. It needs {listed(model.predictors, 12)}.")
    found = {key: open_raster(each, assume_crs=crs) for key, each in named.items()}
    wanted = {key.casefold(): key for key in model.predictors if key not in found}
    numbers = [key for key in wanted.values() if key not in (*model.categorical, *COORDINATES)]
    for file in files:
        raster = open_raster(file, assume_crs=crs)
        bands = {wanted[each.casefold()]: each for each in raster.band_names if each.casefold() in wanted}
        if raster.band is None or (len(raster.band_names) == 1 and bands):
            own = {key: open_raster(file, band=band, assume_crs=crs) for key, band in bands.items()}
        else:
            path, band = split_layer(file) if is_path(file) else (Path(), None)
            is_unnamed = lone and len(files) == len(numbers) == 1 and raster.band_names == ("band_1",)
            key = wanted.get((band or path.stem).casefold(), numbers[0] if is_unnamed else None)
            own = {key: raster} if key else {}
        if not own:
            raise InputError(
                f"{raster.name}: has {listed(raster.band_names)}, but the model needs {listed(model.predictors, 12)}. "
                "Name the bands so, or give each raster as --raster NAME=FILE."
            )
        for key in own.keys() & found.keys():
            raise InputError(
                f"{found[key].name} and {raster.name} both hold {key!r}. If they are tiles, name them by a pattern in quotes, as 'tiles/*.tif'."
            )
        found |= own
    for raster in found.values():
        raster.require_band()
    return {key: found[key] for key in model.predictors if key in found}


def _is_of_points(name: str, model: Model) -> bool:
    return is_metric(name) and name not in (*model.categorical, *model.foreign)


def _check_given(name: str, lacking: Sequence[str], model: Model) -> None:
    if lacking:
        cures = ["a raster of each as --raster NAME=FILE"]
        cures += ["point clouds"] * any(_is_of_points(each, model) for each in lacking)
        cures += ["the classes as --strata FILE"] * bool(set(lacking) & set(model.categorical))
        raise InputError(
            f"{name}: needs {listed(lacking, 12)}, which no input holds. Give {', or '.join(cures)}."
        )


def _open_points(model: Model, clouds: Sequence[Any], options: PointOptions) -> Flight:
    if not all(map(is_path, clouds)):
        raise InputError(
            "`inputs` must be point clouds or rasters. For a table, use the model's own `predict`."
        )
    own: Any = {key: getattr(model.metric_settings, key) for key in _KEPT_SETTINGS if model.metric_settings}
    return open_flight(clouds, **own | dict(options))


def _cell_size(
    model: Model, stated: float | None, rasters: Mapping[str, Raster], flight: Flight | None
) -> float | None:
    """That of the model's survey, or of its plots. Metrics that are made already keep their own cells: None."""
    if stated is not None or (not flight and any(each.metric_settings for each in rasters.values())):
        return stated
    area = (settings := model.metric_settings) and (settings.cell_area or settings.plot_area)
    if model.cell_size or flight:
        return model.cell_size or (area**0.5 if area else _USUAL_CELL)
    first = next(iter(rasters.values()))
    is_metric_grid = first.crs is not None and first.crs.axis_info[0].unit_name == "metre"
    is_fine = area and not (is_metric_grid and first.pixel_size and 3 * first.pixel_size**2 > area)
    return area**0.5 if area and is_fine else None


def _extent(flight: Flight | None, rasters: Mapping[str, Raster]) -> gpd.GeoDataFrame:
    """The rectangles of the point files, or that of the first raster."""
    if flight:
        return gpd.GeoDataFrame(geometry=[footprint(flight.catalog, flight.crs)], crs=flight.crs)
    raster = next(iter(rasters.values()))
    if raster.crs is None:
        raise InputError(f'{raster.name}: declares no CRS. Give it as `crs` (--crs), such as "EPSG:25832".')
    outline = shapely.box(*raster.bounds)
    return gpd.GeoDataFrame(geometry=[outline.segmentize(outline.length / 400)], crs=raster.crs)


def _check_labels(model: Model, column: str, frame: Frame, source: str) -> None:
    if not isinstance(zones := frame.layers[column], PolygonZones):
        return
    known = {*model.parts[-1].support.classes.get(column, ())}
    known |= {part.stratum for part in model.parts if part.stratum and column == model.by}
    labels = list(dict.fromkeys(zones.labels))
    new = [label for label, at in zip(labels, label_positions(labels, known), strict=True) if at < 0]
    if known and len(new) == len(labels):
        raise InputError(
            f"{source}: has the classes {listed(labels)}, but the model knows {listed(sorted(known))}. "
            "Name the column that holds those, as --strata-field."
        )
    if known and new:
        warn(
            f"{source}: the model has nothing of its own for {listed(new)}, and predicts there from all its plots."
        )


def _check_settings(
    model: Model,
    name: str,
    rasters: Mapping[str, Raster],
    flight: Flight | None,
    frame: Frame,
    *,
    is_told: bool,
) -> None:
    """`is_told` if the user has given the settings, which the model need then not know."""
    made = [each.metric_settings for each in rasters.values() if each.metric_settings]
    made += [flight.settings.of_metrics(cell_area=frame.grid.cell_area)] if flight else []
    for settings in dict.fromkeys(made):
        model.check_metrics(settings, "The inputs")
    size = frame.grid.cell_size
    if model.metric_settings is None and made and not is_told:
        warn(
            f"{name}: does not say how its metrics were made, as it is in format 1 or was fitted to a plain table. "
            f"These have cells of {size:.4g} m and vegetation from {made[-1].min_height:g} m. If the model's had "
            "other --cell-size, --min-height, --drop-classes or --remove-noise, every prediction may be biased."
        )
    elif not (made or model.cell_size or model.metric_settings or is_told):
        note(
            f"{name}: does not say how large its plots were. The cells are {size:.4g} m: keep them near that size."
        )
