"""The steps of a draw: list the units, read their variables, give them probabilities, and select."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely

from sylvest.errors import InputError, warn
from sylvest.frame.zone_layers import Zones
from sylvest.frame.zones import UNCLASSIFIED, PolygonZones
from sylvest.io.raster.reading import Raster
from sylvest.io.tables import optional_column
from sylvest.progress import progress
from sylvest.sampling.coordination import frame_record, same_units, split_panel
from sylvest.sampling.designs.balance import spatial_balance
from sylvest.sampling.designs.poisson import is_long
from sylvest.sampling.frames import HECTARE, AreaFrame, RasterFrame, SamplingFrame, TableFrame, UnitList
from sylvest.sampling.request import SPREADING, Request
from sylvest.sampling.saved.sample import Sample
from sylvest.sampling.selection import groups_of, probabilities_of, select, select_grids
from sylvest.sampling.undercoverage import frame_coverage
from sylvest.sampling.variables import COORDINATES, spread_matrix, spread_names, with_rasters

_AREA_NAMES = ("area", "area_ha", "ha", "hectares", "area_m2", "shape_area", "acres")
_KOLMOGOROV = 1.63  # over √n, a gap between distributions that one random sample in a hundred shows


class DrawnUnits(NamedTuple):
    units: UnitList
    spread: pd.DataFrame
    balance: float | None = None
    notes: tuple[str, ...] = ()
    record: pd.DataFrame | None = None
    candidates: int | None = None
    outline: shapely.Geometry | None = None
    hectares: float | None = None


@progress("Drawing the sample")
def draw_units(
    frame: SamplingFrame,
    strata: Zones | None,
    rasters: dict[str, Raster],
    request: Request,
    earlier: Sample | None,
    random: np.random.Generator,
) -> DrawnUnits:
    before = None
    if earlier is not None:
        units, before = same_units(frame, earlier, random)
        units = units.classified(strata)
    elif isinstance(frame, TableFrame):
        units = frame.rows.classified(strata)
    else:
        units = frame.first_phase(request.first_phase_size(), strata, random)
    if not isinstance(frame, AreaFrame) or not isinstance(strata, PolygonZones):
        _report_unclassified(units, frame.name)
    names = spread_names(request, frame, rasters, placed=units.xy is not None)
    if (
        not names
        and request.design in SPREADING
        and not (request.design == "one-per-stratum" and request.stratified)
    ):
        raise InputError(
            f"{frame.name}: has no coordinates to spread a sample in. Name columns as `spread`, "
            "or use the design 'random'."
        )
    units = with_rasters(
        units, frame, rasters, [*names, *filter(None, (request.size, request.allocate_by))], request
    )
    if request.design == "systematic" and not isinstance(frame, TableFrame):
        grid = select_grids(frame, units, strata, request, random)
        draw = DrawnUnits(grid, pd.DataFrame(grid.xy, columns=list(COORDINATES)))
    else:
        draw = _from_list(units, names, frame, request, before, random)
        if names and not _is_whole_population(frame, units):
            draw = draw._replace(candidates=len(units))
    if not len(draw.units):
        raise InputError(f"{frame.name}: the sample came out empty. Ask for a larger one.")
    outline, hectares = frame_coverage(frame, units)
    return draw._replace(outline=outline, hectares=hectares)


def _from_list(
    units: UnitList,
    names: list[str],
    frame: SamplingFrame,
    request: Request,
    before: pd.DataFrame | None,
    random: np.random.Generator,
) -> DrawnUnits:
    matrix = spread_matrix(units, names, frame.name)
    groups = groups_of(units, request, matrix)
    probabilities = probabilities_of(units, groups, request, frame.name)
    notes = _undrawable_part(units, probabilities) + _unequal_areas(units, frame)
    numbers = random.random(len(units)) if before is None else before["random_number"].to_numpy()
    # A series goes on as it began, or the same numbers would give other plots.
    grouped = is_long(probabilities) if before is None else "grouped" in before
    if before is not None and request.keep is not None:
        chosen = split_panel(groups, probabilities, matrix, before, request.keep, random)
    else:
        chosen = select(request.design, groups, probabilities, matrix, numbers, random, grouped=grouped)
    if request.design == "systematic":
        notes += _periodicity(units, probabilities, chosen)
    for note in notes:
        warn(f"{frame.name}: {note}")
    if isinstance(frame, AreaFrame) and units.xy is not None:
        chosen = chosen[np.argsort(-units.xy[chosen, 1])]
    drawn = replace(units[chosen], weight=units.weight[chosen] / probabilities[chosen])
    spread = (
        {"order": chosen * 1.0}
        if request.design == "systematic"
        else dict(zip(names, matrix[chosen].T, strict=True))
    )
    balance = spatial_balance(probabilities, matrix, chosen) if names and len(chosen) else None
    record = frame_record(units, numbers, probabilities, chosen) if request.design == "scps" else None
    if record is not None and grouped:
        record["grouped"] = True
    return DrawnUnits(drawn, pd.DataFrame(spread, index=range(len(chosen))), balance, notes, record)


def _report_unclassified(units: UnitList, source: str) -> None:
    if share := units.weight[units.strata == UNCLASSIFIED].sum() / units.weight.sum():
        warn(f"{source}: {share:.2%} of it lies in no stratum, and is sampled as {UNCLASSIFIED!r}.")


def _is_whole_population(frame: SamplingFrame, units: UnitList) -> bool:
    is_every_cell = isinstance(frame, RasterFrame) and np.isclose(units.weight[0] * HECTARE, frame.cell_area)
    return isinstance(frame, TableFrame) or bool(is_every_cell)


def _undrawable_part(units: UnitList, probabilities: np.ndarray) -> tuple[str, ...]:
    if not (share := units.weight[probabilities == 0].sum() / units.weight.sum()):
        return ()
    return (f"{share:.2%} of the frame had the probability 0, and the sample says nothing about that part.",)


def _periodicity(units: UnitList, probabilities: np.ndarray, chosen: np.ndarray) -> tuple[str, ...]:
    """Even steps through the cells of a grid can come down in the same few columns."""
    if units.xy is None or not len(chosen):
        return ()
    excess = probabilities / probabilities.sum() - np.bincount(chosen, minlength=len(units)) / len(chosen)
    by_place = (np.bincount(np.unique(axis, return_inverse=True)[1], excess) for axis in units.xy.T)
    if max(np.abs(each.cumsum()).max() for each in by_place) < _KOLMOGOROV / np.sqrt(len(chosen)):
        return ()
    return (
        "even steps through the rows fell in a few bands of the map, so estimates may be far worse than their "
        "standard errors say. Use the design 'lpm', or draw from a raster or polygons.",
    )


def _unequal_areas(units: UnitList, frame: SamplingFrame) -> tuple[str, ...]:
    """A mean over stands is no mean over hectares, though it looks like one."""
    column = None
    with suppress(InputError):
        column = optional_column(units.values, _AREA_NAMES, source=frame.name)
    if not isinstance(frame, TableFrame) or column is None or units.values[column].nunique() < 2:
        return ()
    return (
        f"the rows differ in {column!r}, but a run takes each to stand for the same area, and so gives a mean "
        "over rows. For a mean over hectares, draw from their polygons.",
    )
