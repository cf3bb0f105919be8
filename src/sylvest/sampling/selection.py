"""From a list of units and a request to probabilities and the units drawn, stratum by stratum."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sylvest.errors import InputError, listed, suggest, warn
from sylvest.frame.zone_layers import Zones
from sylvest.frame.zones import PolygonZones
from sylvest.io.tables import match_labels
from sylvest.sampling.designs.classic import compact_strata, random_pps, systematic
from sylvest.sampling.designs.pivotal import local_pivotal
from sylvest.sampling.designs.poisson import correlated_poisson
from sylvest.sampling.designs.probabilities import allocate, checked_probabilities, proportional
from sylvest.sampling.frames import HECTARE, AreaFrame, RasterFrame, UnitList
from sylvest.sampling.request import PLOTS, Request, check_positive
from sylvest.sampling.variables import variable

Groups = dict[str, NDArray[np.intp]]
"""The rows of each stratum."""


def groups_of(units: UnitList, request: Request, spread: np.ndarray) -> Groups:
    names: np.ndarray = units.strata
    if request.design == "one-per-stratum" and not request.stratified:
        names = compact_strata(spread, int(request.n or 1))
    return {str(name): rows for name, rows in pd.Series(names).groupby(names).indices.items()}


def probabilities_of(units: UnitList, groups: Groups, request: Request, source: str) -> NDArray[np.float64]:
    if request.probability is not None:
        return _given(units, request.probability, source)
    sizes = units.weight * (1 if request.size is None else _sizes(units, request.size, source))
    probabilities = np.zeros(len(units))
    for name, n in sample_sizes(units, groups, request, sizes, source).items():
        if n > (room := np.count_nonzero(sizes[groups[name]])):
            where = f" in stratum {name!r}" if request.stratified else ""
            raise InputError(
                f"{source}: cannot draw {n:,} from the {room:,} units{where} that can be drawn. Draw fewer."
            )
        probabilities[groups[name]] = proportional(sizes[groups[name]], n)
    return probabilities


def sample_sizes(
    units: UnitList, groups: Groups, request: Request, sizes: np.ndarray, source: str
) -> dict[str, int]:
    if isinstance(request.allocation, Mapping):
        return _listed_sizes(request.allocation, groups)
    if request.design == "one-per-stratum":
        return dict.fromkeys(groups, 1)
    n = int(request.n or 0)
    if len(groups) == 1:
        return dict.fromkeys(groups, n)
    weights = np.array(
        [1 if request.allocation == "equal" else sizes[rows].sum() for rows in groups.values()], float
    )
    if request.allocate_by is not None:
        values = pd.Series(variable(units, request.allocate_by, source))
        deviations = [values.iloc[rows].std() for rows in groups.values()]
        weights = np.array([units.weight[rows].sum() for rows in groups.values()]) * np.nan_to_num(
            deviations, nan=values.std()
        )
    room = [np.count_nonzero(sizes[rows]) for rows in groups.values()]
    return dict(zip(groups, allocate(weights, n, most=room).tolist(), strict=True))


def select(
    design: str,
    groups: Groups,
    probabilities: np.ndarray,
    spread: np.ndarray,
    numbers: np.ndarray,
    random: np.random.Generator,
    *,
    grouped: bool = False,
) -> NDArray[np.intp]:
    """Strata are drawn independently. `numbers` are the units' permanent random numbers."""
    chosen = []
    for rows in groups.values():
        if design == "lpm":
            taken = local_pivotal(probabilities[rows], spread[rows], seed=random)
        elif design == "scps":
            taken = correlated_poisson(
                probabilities[rows], spread[rows], random_numbers=numbers[rows], grouped=grouped
            )
        else:
            taken = (systematic if design == "systematic" else random_pps)(probabilities[rows], seed=random)
        chosen.append(rows[taken])
    return np.sort(np.concatenate(chosen))


def select_grids(
    frame: AreaFrame | RasterFrame,
    units: UnitList,
    strata: Zones | None,
    request: Request,
    random: np.random.Generator,
) -> UnitList:
    """A square grid in each stratum. The weights of the result are the grids' own."""
    if request.size is not None:
        raise InputError("A grid has equal probabilities, and takes no `size`. Use the design 'lpm'.")
    groups = groups_of(units, request, np.empty(0))
    areas = {name: units.weight[rows].sum() * HECTARE for name, rows in groups.items()}
    counts = {} if request.spacing else sample_sizes(units, groups, request, units.weight, frame.name)
    points, weights, names = [], [], []
    for name, area in areas.items():
        if not (expected := area / request.spacing**2 if request.spacing else counts[name]):
            continue
        PLOTS.check(expected, frame.name)
        within = strata.outlines.get(name) if isinstance(strata, PolygonZones) else None
        grid = frame.grid(math.sqrt(area / expected), within, random)
        points.append(grid if strata is None else grid[strata.at(*grid.T) == name])
        weights += [area / expected / HECTARE] * len(points[-1])
        names += [name] * len(points[-1])
        if strata is not None and len(points[-1]) < 2:
            warn(
                f"{frame.name}: the grid has {len(points[-1])} points in stratum {name!r}. "
                "A variance needs 2."
            )
    return UnitList.at(np.concatenate(points), np.array(weights), np.array(names, dtype=object))


def _given(units: UnitList, column: str, source: str) -> NDArray[np.float64]:
    values = variable(units, column, source)
    try:
        probabilities = checked_probabilities(values)
    except InputError as error:
        raise InputError(f"{source}, column {column!r}: {error} To scale them, give it as `size`.") from None
    for name, total in pd.Series(probabilities).groupby(units.strata).sum().items():
        if abs(total - round(total)) > 1e-6:
            warn(
                f"{source}: the probabilities of {name!r} units sum to {total:.6g}, so their sample has "
                f"{math.floor(total)} or {math.ceil(total)}, by chance."
            )
    return probabilities


def _sizes(units: UnitList, name: str, source: str) -> NDArray[np.float64]:
    sizes = variable(units, name, source)
    if (wrong := ~(sizes >= 0)).any():
        raise InputError(
            f"{source}: the size {name!r} is missing or negative for {wrong.sum():,} of "
            f"{len(units):,} units. "
            "Give every unit a size above 0, as a unit that cannot be drawn is left out of every estimate."
        )
    return sizes


def _listed_sizes(allocation: Mapping[str, int], groups: Groups) -> dict[str, int]:
    counts = dict(zip(match_labels(list(allocation), groups), allocation.values(), strict=True))
    if len(counts) < len(allocation):
        raise InputError(f"The allocation names a stratum twice, among {listed(allocation)}. Give each once.")
    for name, n in counts.items():
        if name not in groups:
            raise InputError(
                f"The allocation names a stratum {name!r} that the frame lacks. {suggest(name, groups)}"
            )
        check_positive(f"allocation[{name!r}]", n, whole=True)
    if missing := [name for name in groups if name not in counts]:
        raise InputError(
            f"The allocation leaves out the strata {listed(missing)}. Give each at least 2 plots."
        )
    if single := [name for name, n in counts.items() if n == 1]:
        warn(f"The strata {listed(single)} get one plot each. A stratum's variance needs 2.")
    return {name: int(counts[name]) for name in groups}
