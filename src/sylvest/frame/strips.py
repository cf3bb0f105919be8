"""Strips, the primary units: the flown ones, and the population of parallel strips that they are drawn from."""

import math
from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import shapely
from numpy.typing import ArrayLike, NDArray

from sylvest.errors import InputError
from sylvest.frame.overlay import first_holding, polygonal
from sylvest.io.limits import STRIPS

# A strip that reaches into the area by less than this share of its width is rounding error.
_GRAZE = 1e-3


@dataclass(frozen=True)
class Strips:
    """The flown strips in spatial order, without overlap, out of `population` that could have been."""

    names: tuple[str, ...]
    polygons: NDArray
    population: float
    design: str
    azimuth: float
    width: float
    probabilities: NDArray[np.float64] | None = None
    weighting: str = "design"

    def __post_init__(self) -> None:
        if self.population < len(self.names):
            raise InputError(
                f"{len(self.names)} strips were flown, but their `population` is {self.population:g}. "
                "It is the number of strips that it would take to cover the whole area."
            )

    def at(self, x: NDArray, y: NDArray) -> NDArray:
        """The strip of each point, or None. A point on the border of two is in the first."""
        return np.array([*self.names, None], dtype=object)[first_holding(self.polygons, x, y)]


@dataclass(frozen=True)
class Heading:
    """A flight direction, in degrees clockwise from grid north.

    >>> Heading(0).across(30.0, 500.0), Heading(0).along(30.0, 500.0)
    (np.float64(30.0), np.float64(500.0))
    """

    azimuth: float

    @property
    def _sin_cos(self) -> tuple[float, float]:
        # Rounded so that strips along the axes are exactly so.
        angle = math.radians(self.azimuth % 180)
        return round(math.sin(angle), 15), round(math.cos(angle), 15)

    def along(self, x: ArrayLike, y: ArrayLike) -> NDArray:
        sin, cos = self._sin_cos
        return np.asarray(x) * sin + np.asarray(y) * cos

    def across(self, x: ArrayLike, y: ArrayLike) -> NDArray:
        """The distance to the right of the line through (0, 0)."""
        sin, cos = self._sin_cos
        return np.asarray(x) * cos - np.asarray(y) * sin

    def points(self, along: NDArray, across: NDArray) -> NDArray:
        """Back to x and y, in a last axis."""
        sin, cos = self._sin_cos
        return np.stack([along * sin + across * cos, along * cos - across * sin], axis=-1)

    def spans(self, boundary: shapely.Geometry) -> NDArray:
        """From where to where, across, each part of the area reaches."""
        reaches = [self.across(*shapely.get_coordinates(part).T) for part in shapely.get_parts(boundary)]
        return np.array([(reach.min(), reach.max()) for reach in reaches])

    def bands(self, boundary: shapely.Geometry, left_edges: NDArray, width: float) -> NDArray:
        """Rectangles that run right across the area."""
        reach = self.along(*shapely.get_coordinates(boundary).T)
        along = np.array([reach.min() - width] * 2 + [reach.max() + width] * 2)
        across = left_edges[:, None] + np.array([0, width, width, 0])
        return shapely.polygons(self.points(np.broadcast_to(along, across.shape), across))

    def left_edges(self, boundary: shapely.Geometry, *, width: float, spacing: float, edge: float) -> NDArray:
        """Those of the strips that meet the area, when one strip's left edge is at `edge`."""
        low, high = (self.spans(boundary) - edge).T
        first = np.ceil((low - width * (1 - _GRAZE)) / spacing).astype(int)
        last = np.floor((high - width * _GRAZE) / spacing).astype(int)
        steps = [np.arange(start, stop + 1) for start, stop in zip(first, last, strict=True)]
        return edge + spacing * np.unique(np.concatenate(steps))


def tile_strips(boundary: shapely.Geometry, *, azimuth: float, width: float) -> gpd.GeoDataFrame:
    """All the strips that it takes to cover an area, in spatial order and cut at its boundary.

    >>> tile_strips(shapely.box(0, 0, 250, 1000), azimuth=0, width=100).area.tolist()
    [100000.0, 100000.0, 50000.0]
    """
    heading = Heading(azimuth)
    _check_layout(boundary, heading, width, width)
    edges = heading.left_edges(boundary, width=width, spacing=width, edge=heading.spans(boundary).min())
    polygons = shapely.intersection(heading.bands(boundary, edges, width), boundary)
    return gpd.GeoDataFrame({"strip": _numbered(edges.size)}, geometry=polygonal(polygons))


def spaced_strips(
    boundary: shapely.Geometry,
    *,
    azimuth: float,
    width: float,
    spacing: float,
    centre: float,
    design: str = "systematic",
    population: float | None = None,
) -> Strips:
    """Evenly spaced strips, one of which has its centre line at `centre`, measured across the heading."""
    heading = Heading(azimuth)
    _check_layout(boundary, heading, width, spacing)
    edges = heading.left_edges(boundary, width=width, spacing=spacing, edge=centre - width / 2)
    if not edges.size:
        raise InputError(f"No strip meets the area at a `spacing` of {spacing:g} m. Check [strips].")
    # Whatever number of strips this start gave, each had the chance width / spacing.
    population = population or edges.size * spacing / width
    return Strips(
        _numbered(edges.size), heading.bands(boundary, edges, width), population, design, azimuth, width
    )


def _check_layout(boundary: shapely.Geometry, heading: Heading, width: float, spacing: float) -> None:
    if not 0 < width <= spacing:
        raise InputError(
            f"Strips {width:g} m wide cannot lie {spacing:g} m apart. `width` must be positive, "
            "and `spacing`, from centre line to centre line, at least as large."
        )
    STRIPS.check(np.ptp(heading.spans(boundary)) / width, "The area")


def _numbered(count: int) -> tuple[str, ...]:
    return tuple(f"s{number:0{len(str(count))}}" for number in range(1, count + 1))
