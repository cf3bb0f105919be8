"""Flown strips from a layer of polygons or centre lines: their order, width and population."""

import math

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame
from numpy.typing import NDArray

from sylvest.errors import InputError, listed, warn
from sylvest.frame.overlay import polygonal, without_overlaps
from sylvest.frame.strips import Heading, Strips
from sylvest.io.limits import STRIPS
from sylvest.io.tables import find_column, labels, numbers

_ID_COLUMNS = ("strip", "strip_id", "line", "line_id")
_ASKEW_DEGREES = 30


def layer_strips(
    layer: GeoDataFrame,
    boundary: shapely.Geometry,
    *,
    source: str,
    design: str,
    id: str | None = None,
    width: float | None = None,
    population: float | None = None,
    probability: str | None = None,
) -> Strips:
    """Features with the same id are one strip. Without `population`, it is counted from the geometry."""
    table = _one_row_a_strip(
        layer, source, id, width, _probability_column(layer, design, probability, source)
    )
    flown = table["polygon"].to_numpy()
    inside = shapely.area(shapely.intersection(flown, boundary)) > 0
    if not inside.any():
        raise InputError(f"{source}: no strip meets the area. Check that it is the right layer and CRS.")
    if population is None and not inside.all():
        warn(f"{source}: strips {listed(table.index[~inside])} miss the area, and are no part of the sample.")
        table, flown = table[inside], flown[inside]
    heading = _common_heading(flown, table.index, source)
    centres, measured_width = _cross_sections(flown, heading)
    order = np.argsort(centres, kind="stable")
    table, flown, centres = table.iloc[order], flown[order], centres[order]
    width = width or measured_width
    _check_whole_strips(table.index, flown, centres, width, heading, boundary, source)
    STRIPS.check(np.ptp(heading.spans(boundary)) / width, source)
    edges = heading.left_edges(
        boundary, width=width, spacing=width, edge=centres[len(centres) // 2] - width / 2
    )
    if "probability" not in table:
        _warn_of_unflown_stretch(np.searchsorted(edges, centres - width), edges.size, design, source)
        is_off = population and abs(population - edges.size) > max(2, 0.15 * edges.size)
        if is_off and inside.all():
            warn(
                f"{source}: `population` is {population:g}, but {edges.size:,} strips of {width:.4g} m would cover "
                "the area. `two_stage` is then off by their ratio. Correct it, or leave it out."
            )
    population = population or max(edges.size, len(flown))
    flown, overlaps = without_overlaps(flown)
    if (shared := sum(area for _, _, area in overlaps)) >= 1:
        warn(
            f"{source}: strips overlap on {shared / 1e4:,.2f} ha. Each overlap counts once, for the first strip."
        )
    chances = table["probability"].to_numpy() if "probability" in table else None
    return Strips(tuple(table.index), flown, population, design, heading.azimuth % 180, width, chances)


def _probability_column(layer: GeoDataFrame, design: str, named: str | None, source: str) -> str | None:
    if named is None and design != "pps":
        return None
    return find_column(layer, named or ("probability", "inclusion_probability", "pi"), source=source)


def _one_row_a_strip(
    layer: GeoDataFrame, source: str, id: str | None, width: float | None, probability: str | None
) -> pd.DataFrame:
    if id is None:
        id = next((column for column in layer if str(column).casefold() in _ID_COLUMNS), None)
    if id is None:
        names = pd.Series([str(number + 1) for number in range(len(layer))])
    else:
        names = labels(layer[find_column(layer, id, source=source)])
        if names.isna().any():
            raise InputError(f"{source}: {names.isna().sum()} strips have no {id!r}. Give each strip a name.")
    rows = pd.DataFrame({"polygon": _footprints(layer.geometry.to_numpy(), width, source)}, index=names)
    table = rows.groupby(level=0, sort=False).agg(lambda parts: shapely.union_all(parts.to_numpy()))
    if probability is not None:
        chances = pd.Series(numbers(layer, probability, source=source), index=names)
        wrong = ~((chances > 0) & (chances <= 1)) | (chances.groupby(level=0).transform("nunique") > 1)
        if wrong.any():
            raise InputError(
                f"{source}: {probability!r} must give each strip one inclusion probability above 0 and at "
                f"most 1. Correct it for {listed(chances.index[wrong].unique())}."
            )
        table["probability"] = chances.groupby(level=0).first()
    return table


def _footprints(geometries: NDArray, width: float | None, source: str) -> NDArray:
    dimensions = shapely.get_dimensions(geometries)
    if (dimensions < 1).any():
        raise InputError(f"{source}: strips must be polygons or centre lines, but the layer holds points.")
    lines = dimensions == 1
    footprints = shapely.make_valid(geometries)
    if lines.any():
        if width is None:
            raise InputError(f"{source}: the strips are centre lines. Give their `width` in metres.")
        footprints[lines] = shapely.buffer(shapely.line_merge(geometries[lines]), width / 2, cap_style="flat")
    return polygonal(footprints)


def _common_heading(flown: NDArray, names: pd.Index, source: str) -> Heading:
    corners = np.array([shapely.get_coordinates(box)[:3] for box in shapely.oriented_envelope(flown)])
    sides = np.diff(corners, axis=1)
    lengths = np.hypot(sides[..., 0], sides[..., 1])
    long_side = sides[np.arange(len(sides)), lengths.argmax(axis=1)]
    # Doubled angles, since a strip flown either way is the same strip.
    doubled = np.exp(2j * np.arctan2(long_side[:, 0], long_side[:, 1]))
    elongation = np.ptp(lengths, axis=1)
    turns = np.abs(np.angle(doubled[:, None] / doubled)) / 2
    typical = (turns @ np.sqrt(elongation)).argmin()
    askew = (turns[typical] > math.radians(_ASKEW_DEGREES)) & (lengths.max(axis=1) > 3 * lengths.min(axis=1))
    for index in np.flatnonzero(askew):
        if (shapely.area(shapely.intersection(flown[index], flown[~askew])) > 1).sum() > 1:
            raise InputError(
                f"{source}: strip {names[index]!r} runs across the others, like a tie line. "
                "Only the strips of the sample may count: remove it from the layer."
            )
    if askew.any():
        warn(
            f"{source}: strips {listed(names[askew])} do not run like the others. Check that they were sampled."
        )
    return Heading(round(math.degrees(np.angle(doubled[typical]) / 2), 9))


def _cross_sections(flown: NDArray, heading: Heading) -> tuple[NDArray, float]:
    """Each strip's centre and the common width, as medians: strips wander, and the boundary cuts their ends."""
    centres, widths = [], []
    for strip in flown:
        x, y = shapely.get_coordinates(strip).T
        along, across = heading.along(x, y), heading.across(x, y)
        stations = np.linspace(along.min(), along.max(), 23)[1:-1, None] * np.ones(2)
        ends = np.broadcast_to([across.min() - 1, across.max() + 1], stations.shape)
        sections = shapely.intersection(shapely.linestrings(heading.points(stations, ends)), strip)
        sections = sections[shapely.length(sections) > 0]
        middles = heading.across(*shapely.get_coordinates(shapely.centroid(sections)).T)
        centres.append(np.median(middles if middles.size else across))
        widths.append(shapely.length(sections))
    return np.array(centres), float(np.median(np.concatenate(widths)))


def _warn_of_unflown_stretch(places: NDArray, count: int, design: str, source: str) -> None:
    """Warn of a stretch without strips that the design would not leave. Of `count` strips, `places` were flown."""
    steps = np.diff(places)
    gap = max(places[0], count - 1 - places[-1], steps.max(initial=0) - 1)
    if design == "systematic":
        is_odd = steps.size > 1 and gap > 2.5 * max(np.median(steps), 1)
    else:
        is_odd = gap > 0 and (places.size + 1) * (1 - gap / count) ** places.size < 1e-3
    if is_odd:
        warn(
            f"{source}: no strip lies in a stretch of {gap / count:.0%} of the way across the area, which a "
            f"{design} sample would not leave. The estimates take that land to be like the rest. Add the strips "
            "that are missing, or use the boundary that they were laid out in."
        )


def _check_whole_strips(
    names: pd.Index,
    flown: NDArray,
    centres: NDArray,
    width: float,
    heading: Heading,
    boundary: shapely.Geometry,
    source: str,
) -> None:
    """Each sampled strip is taken to cross the whole area once. Pieces and short strips would bias totals."""
    if (close := np.flatnonzero(np.diff(centres) < width / 4)).size:
        raise InputError(
            f"{source}: strips {names[close[0]]!r} and {names[close[0] + 1]!r} lie on one line. If they are "
            "pieces of one strip, give them the same name in a column, and name that column as `id`."
        )
    crossing = shapely.area(
        shapely.intersection(heading.bands(boundary, centres - width / 2, width), boundary)
    )
    share = shapely.area(shapely.intersection(flown, boundary)).sum() / crossing.sum()
    if share < 0.95:
        warn(
            f"{source}: the strips cover only {share:.0%} of their way across the area. `two_stage` is then "
            "too low, and the other estimators take the gaps to be like the rest."
        )
    elif share > 1.1:
        warn(
            f"{source}: the strips hold {share - 1:.0%} more than strips of {width:.4g} m would, so `two_stage` may "
            "be too high. Give the centre lines with their `width`, or polygons of one width."
        )
