"""Inclusion zones: where a tract's centre may fall for the tract to cover a location (Grafström et al. 2017).

Near the edge of the frame, part of a zone is outside, and what grows there is sampled less often. Weighting
by the inverse of the zone's area removes that bias, whatever the shapes of frame and tract.
"""

from functools import partial

import numpy as np
import shapely
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.spatial import KDTree

from sylvest.errors import InputError
from sylvest.frame.disc_cells import tract_sums
from sylvest.frame.discs import Outline, disc_polygons, lens_areas
from sylvest.frame.tracts import Tract
from sylvest.io.raster.reading import open_raster

POINTS_IN_PLOT = 128
ARC_STEPS = 64


class InclusionZones:
    """Where a plot's centre may fall for it to take in a place. Near the edge that zone is smaller.

    Its methods take places as `x` and `y`, and the `radius` of the plots, in the boundary's CRS, whose unit
    must be the metre.

    Args:
        boundary: The polygon that centres are drawn in: the frame.
        tract: The `Tract`, if the plots are in clusters.

    >>> import shapely
    >>> zones = sv.InclusionZones(shapely.box(0, 0, 100, 100))
    >>> zones.tree_factors([50, 50, 0], [50, 0, 0], 10).round(4).tolist()
    [1.0, 2.0, 4.0]
    """

    def __init__(self, boundary: shapely.Geometry, tract: Tract | None = None) -> None:
        if not isinstance(boundary, shapely.Polygon | shapely.MultiPolygon | shapely.GeometryCollection):
            raise InputError("Inclusion zones need the frame as one polygon, such as `layer.union_all()`.")
        self.boundary = boundary
        self.tract = tract or Tract()
        self.outline = Outline(boundary)

    def areas(self, x: ArrayLike, y: ArrayLike, radius: ArrayLike) -> NDArray[np.float64]:
        """The zone of each location in m²: the tract, reflected, moved there and clipped to the frame."""
        return self.outline.disc_areas(*self._discs(x, y, radius)).sum(axis=-1)

    def tree_factors(self, x: ArrayLike, y: ArrayLike, radius: ArrayLike) -> NDArray[np.float64]:
        """A whole zone over each tree's own: 1 far from the edge, and 0 for a tree outside the frame.

        `radius` is that of the plot on which a tree is counted, so it may depend on the tree's size.
        """
        x, y, radius = _locations(x, y, radius)
        areas, inside = self.areas(x, y, radius), shapely.intersects_xy(self.boundary, x, y)
        if (lost := inside & (areas == 0)).any():
            raise InputError(
                f"No tract with its centre in the frame can cover the tree at {x[lost][0]:.1f}, "
                f"{y[lost][0]:.1f}. "
                "Check its position, the frame and the tract."
            )
        return np.divide(len(self.tract) * np.pi * radius**2, areas, out=np.zeros(x.shape), where=inside)

    def plot_factors(self, x: ArrayLike, y: ArrayLike, radius: ArrayLike) -> NDArray[np.float64]:
        """The mean of `tree_factors` over the part of each plot that is in the frame; 1 where none is.

        A plot counts by this factor times the share of it that is in the frame.
        """
        x, y, radius = _locations(x, y, radius)
        covering, varies = self._covering(x, y, 2 * radius)
        factors = len(self.tract) / np.where(covering, covering, len(self.tract))
        for plot in np.flatnonzero(varies):
            factors[plot] = self._mean_factor(x[plot], y[plot], radius[plot])
        return factors

    def raster_values(self, raster: object, x: ArrayLike, y: ArrayLike, radius: float) -> NDArray[np.float64]:
        """Σ z · overlap(cell, tract) / area(zone of the cell) for tracts centred at x and y.

        Its mean over all centres in the frame is the raster's mean there. A cell's zone is the mean of its
        locations' zones, and a cell on the edge counts by its share. Nodata counts as 0. The `raster` must be
        in the frame's CRS.
        """
        centres, factors = np.column_stack(_locations(x, y, radius)[:2]), partial(self._cell_factors, radius)
        return tract_sums(open_raster(raster), centres, self.tract, radius, None, factors)[:, 0]

    def shared_areas(self, x: ArrayLike, y: ArrayLike, radius: ArrayLike) -> sparse.csr_array:
        """The area that the zones of each two locations share. The diagonal is `areas`."""
        east, north, radii = (values.ravel() for values in self._discs(x, y, radius))
        own = self.outline.disc_areas(east, north, radii)
        live = np.flatnonzero(own)
        pairs = KDTree(np.column_stack([east, north])[live]).query_pairs(
            2 * radii.max(initial=0), output_type="ndarray"
        )
        a, b = live[pairs.T]
        shared = lens_areas(np.hypot(east[a] - east[b], north[a] - north[b]), radii[a], radii[b])
        crossed = self.outline.crossed(east, north, radii)
        clipped = np.empty(len(own), object)
        clipped[crossed] = self._parts(east[crossed], north[crossed], radii[crossed])
        cut = crossed[a] & crossed[b] & (shared > 0)
        shared[cut] = shapely.area(shapely.intersection(clipped[a[cut]], clipped[b[cut]]))
        rows, columns = np.concatenate([[a, b], [b, a], [live, live]], axis=1) // len(self.tract)
        count = len(own) // len(self.tract)
        return sparse.csr_array(
            (np.concatenate([shared, shared, own[live]]), (rows, columns)), (count, count)
        )

    def unreached(self) -> float:
        """The share of the frame where no plot can be centred, as in a patch smaller than the tract."""
        if (0, 0) in self.tract.offsets:
            return 0.0
        rest = self.boundary
        for offset in np.array(self.tract.offsets):
            rest = rest.difference(shapely.transform(self.boundary, offset.__add__))
        return rest.area / self.boundary.area

    def _discs(self, x: ArrayLike, y: ArrayLike, radius: ArrayLike) -> tuple[np.ndarray, ...]:
        x, y, radius = _locations(x, y, radius)
        east, north = np.array(self.tract.offsets).T
        return tuple(np.broadcast_arrays(x[..., None] - east, y[..., None] - north, radius[..., None]))

    def _covering(self, x: np.ndarray, y: np.ndarray, reach: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """How many of a tract's plots can fall on each location, and whether that changes within reach."""
        east, north, reach = self._discs(x, y, reach)
        inside = shapely.contains_xy(self.boundary, east, north)
        return inside.sum(axis=-1), self.outline.crossed(east, north, reach).sum(axis=-1) > 0

    def _cell_factors(
        self, radius: float, x: np.ndarray, y: np.ndarray, width: float, height: float
    ) -> np.ndarray:
        """Each cell's share in the frame over the mean area of its zones."""
        corner = np.hypot(width, height) / 2
        covering, varies = self._covering(x, y, radius + corner)
        areas = covering * np.pi * radius**2
        nodes, weights = np.polynomial.legendre.leggauss(min(int(5 * corner / radius) + 2, 16))
        east, north = (np.ravel(each) for each in np.meshgrid(nodes * width / 2, nodes * height / 2))
        within = self.areas(x[varies, None] + east, y[varies, None] + north, radius)
        areas[varies] = within @ np.outer(weights, weights).ravel() / 4
        shares, cut = shapely.contains_xy(self.boundary, x, y) * 1.0, self.outline.crossed(x, y, corner)
        cells = shapely.box(x[cut] - width / 2, y[cut] - height / 2, x[cut] + width / 2, y[cut] + height / 2)
        shares[cut] = shapely.area(shapely.intersection(cells, self.boundary)) / (width * height)
        return np.divide(shares, areas, out=np.zeros(len(x)), where=areas > 0)

    def _parts(self, x: ArrayLike, y: ArrayLike, radius: ArrayLike) -> np.ndarray:
        return shapely.intersection(disc_polygons(x, y, radius, ARC_STEPS), self.boundary)

    def _mean_factor(self, x: float, y: float, radius: float) -> float:
        # A sunflower's spiral: even in area, and with no direction that an edge could line up with.
        turns = np.arange(POINTS_IN_PLOT) + 0.5
        spiral = radius * np.sqrt(turns / POINTS_IN_PLOT) * np.exp(1j * turns * np.pi * (3 - np.sqrt(5)))
        points = np.column_stack([x + spiral.real, y + spiral.imag])
        points = points[shapely.contains_xy(self.boundary, *points.T)]
        if not len(points):
            points = shapely.get_coordinates(shapely.point_on_surface(self._parts(x, y, radius)))
        areas = self.areas(points[:, 0], points[:, 1], radius)
        return float(np.mean(len(self.tract) * np.pi * radius**2 / areas[areas > 0])) if areas.any() else 1.0


def _locations(x: ArrayLike, y: ArrayLike, radius: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    east, north, radii = np.broadcast_arrays(*(np.atleast_1d(np.asarray(v, float)) for v in (x, y, radius)))
    if not (np.isfinite([east, north, radii]).all() and (radii > 0).all()):
        raise InputError("Inclusion zones need an x, a y and a positive radius for every location.")
    return east, north, radii
