"""A synthetic landscape of single trees on terrain, whose true biomass is known."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import shapely
from affine import Affine
from numpy.typing import NDArray
from pyproj import CRS
from scipy import ndimage, spatial, stats

from sylvest.errors import InputError
from sylvest.simulation.demo.maps import draw_boundary, draw_municipalities, trace_cover
from sylvest.simulation.populations.fields import gaussian_field

SLOT = 4.0
"""Metres along the side of a slot: a square that holds one tree at most, anywhere inside it."""

PLOT_RADIUS = 8.92
CHANGE_CLASSES = ("untouched", "degradation", "deforestation")

_CRS = "EPSG:25832"
_NORTH_WEST = (620_000.0, 6_760_000.0)
_EXTENT = (3300.0, 4200.0)
_MARGIN = 48.0
_COARSE = 4
_MATURE_HEIGHT = {"open": 0.0, "birch": 14.0, "spruce": 25.0, "pine": 19.0}


@dataclass(frozen=True)
class Trees:
    """The trees of one date, by slot. An empty slot has zeros."""

    height: NDArray[np.float32]
    diameter: NDArray[np.float32]
    """At breast height, in centimetres."""

    @property
    def biomass(self) -> NDArray[np.floating]:
        """Above ground, in megagrams, by an invented allometry of the usual form."""
        return 5.0e-5 * (self.diameter**2 * self.height) ** 0.92

    @property
    def crown_radius(self) -> NDArray[np.float32]:
        return np.where(self.height > 0, np.minimum(0.8 + 0.07 * self.diameter, SLOT), 0)


@dataclass(frozen=True)
class Landscape:
    """Terrain, trees and zones. Arrays have a value for each slot, and reach a little past the boundary."""

    crs: CRS
    transform: Affine
    boundary: shapely.Polygon
    cover: dict[str, shapely.Geometry]
    municipalities: dict[str, shapely.Geometry]
    elevation: NDArray[np.float32]
    x: NDArray[np.float64]
    y: NDArray[np.float64]
    """Where each slot's tree stands."""
    forest: NDArray[np.bool_]
    """Whether the slot is in a stand at least 5 m tall, at the first date."""
    dates: tuple[Trees, ...]
    treatment: NDArray[np.int8] | None = None
    """What befell the slot's stand between two dates, as an index into `CHANGE_CLASSES`."""

    def slots(self, x: NDArray[np.float64], y: NDArray[np.float64]) -> NDArray[np.int64]:
        """The flat index of the slot under each point."""
        row = ((self.transform.f - y) / SLOT).astype(np.int64)
        return row * self.x.shape[1] + ((x - self.transform.c) / SLOT).astype(np.int64)

    def neighbours(self, reach: int) -> NDArray[np.int64]:
        """What to add to a flat index to visit the square of slots around it."""
        steps = np.arange(-reach, reach + 1)
        return (steps[:, None] * self.x.shape[1] + steps).ravel()

    def ground(self, x: NDArray[np.float64], y: NDArray[np.float64]) -> NDArray[np.float32]:
        """The elevation at each point."""
        where = [(self.transform.f - y) / SLOT - 0.5, (x - self.transform.c) / SLOT - 0.5]
        return ndimage.map_coordinates(self.elevation, where, order=1, mode="nearest")

    def in_plots(self, x: NDArray[np.float64], y: NDArray[np.float64]) -> tuple[NDArray, NDArray]:
        """Points × the slots near each: their flat indices, and whether their trees stand in its plot."""
        near = self.slots(x, y)[:, None] + self.neighbours(int(PLOT_RADIUS // SLOT) + 1)
        return near, np.hypot(self.x.flat[near] - x[:, None], self.y.flat[near] - y[:, None]) <= PLOT_RADIUS

    def measure(self, x: NDArray[np.float64], y: NDArray[np.float64]) -> pd.DataFrame:
        """What a field crew finds in a plot at each point. `forest` and `change_class` are the centre's."""
        centre, (near, inside) = self.slots(x, y), self.in_plots(x, y)
        hectares = np.pi * PLOT_RADIUS**2 / 1e4
        columns: dict[str, NDArray] = {"x": x, "y": y}
        for date, trees in enumerate(self.dates, start=1):
            found = Trees(trees.height.flat[near] * inside, trees.diameter.flat[near] * inside)
            biomass = np.round(found.biomass.sum(axis=1, dtype=float) / hectares, 2)
            if self.treatment is None:
                columns |= {"agb": biomass, "forest": self.forest.flat[centre].astype(int)}
            else:
                stems = np.round((found.height > 0).sum(axis=1) / hectares)
                columns |= {f"agb_{date}": biomass, f"stems_{date}": stems.astype(int)}
        if self.treatment is not None:
            columns["change_class"] = np.array(CHANGE_CLASSES)[self.treatment.flat[centre]]
        return pd.DataFrame(columns)

    def sample_plots(self, n: int, *, within: shapely.Geometry | None = None, seed: int = 0) -> pd.DataFrame:
        """A simple random sample of plots, with centres uniform on the area or on its part in `within`."""
        frame = self.boundary if within is None else self.boundary.intersection(within)
        if frame.area == 0:
            raise InputError("`within` does not overlap the landscape, so no plot can be placed.")
        shapely.prepare(frame)
        rng, points = np.random.default_rng(seed), np.empty((0, 2))
        while len(points) < n:
            tried = np.round(rng.uniform(frame.bounds[:2], frame.bounds[2:], (4 * n, 2)), 2)
            points = np.vstack([points, tried[shapely.contains_xy(frame, *tried.T)]])
        plots = self.measure(*points[:n].T)
        plots.insert(0, "plot_id", [f"P{number:03d}" for number in range(1, n + 1)])
        return plots

    def truth(self, variables: dict[str, NDArray] | None = None) -> pd.DataFrame:
        """The true mean of each variable in the whole, each stratum and each municipality."""
        zones = {("all", "all"): self.boundary}
        zones |= {("all", name): zone for name, zone in self.cover.items()}
        zones |= {(f"municipality={name}", "all"): zone for name, zone in self.municipalities.items()}
        inside = {key: shapely.contains_xy(zone, self.x, self.y) for key, zone in zones.items()}
        rows = []
        for variable, values in (variables or self._variables()).items():
            for key, zone in zones.items():
                found = values[inside[key]]
                divisor = len(found) if values.dtype == bool else zone.area / 1e4
                rows.append((variable, *key, found.sum(dtype=float) / divisor))
        return pd.DataFrame(rows, columns=["variable", "domain", "stratum", "mean"])

    def _variables(self) -> dict[str, NDArray]:
        if self.treatment is None:
            return {"biomass": self.dates[0].biomass, "forest": self.forest}
        before, after = (trees.biomass for trees in self.dates)
        classes = {name: self.treatment == index for index, name in enumerate(CHANGE_CLASSES)}
        return {"biomass_1": before, "biomass_2": after, "biomass_change": after - before, **classes}


def make_landscape(
    *, seed: int = 0, size: float = 1.0, change: bool = False, periods: Sequence[float] = ()
) -> Landscape:
    """Grow a landscape of about 1,000 ha, with each side multiplied by `size`.

    Spruce fills the valleys, pine the dry ground and birch the high slopes; summits and mires are open.
    The cover map is generalised, as real ones are: its borders do not follow the stands'.
    With `change` there is a second date, after ten years of growth, thinning and clearing.
    Each of the `periods` adds a date so many years on, with less felling.
    """
    if not 0.15 <= size <= 4:
        raise InputError(f"`size` is {size}, but must be between 0.15 and 4.")
    rng = np.random.default_rng(seed)
    rows, cols = (_COARSE * round((side * size + 2 * _MARGIN) / SLOT / _COARSE) for side in _EXTENT)
    west, north = _NORTH_WEST
    transform = Affine(SLOT, 0, west, 0, -SLOT, north)
    inner = (west + _MARGIN, north - rows * SLOT + _MARGIN, west + cols * SLOT - _MARGIN, north - _MARGIN)
    boundary = draw_boundary(inner, rng)
    relief = _rolling((rows, cols), {620 * size: 1.0, 240 * size: 0.35, 80 * size: 0.09}, rng)
    masks = _cover_masks(relief, size, rng)
    stand, centres = _stands((rows, cols), size, rng)
    stand_height = _stand_heights(masks, stand, centres, rng)
    trees = _plant(stand_height, stand, rng)
    landscape = Landscape(
        crs=CRS(_CRS),
        transform=transform,
        boundary=boundary,
        cover=trace_cover(boundary, masks, transform),
        municipalities=draw_municipalities(boundary, rng),
        elevation=420 + 35 * size * relief,
        x=west + SLOT * (np.arange(cols) + rng.random((rows, cols))),
        y=north - SLOT * (np.arange(rows)[:, None] + rng.random((rows, cols))),
        forest=stand_height >= 5,
        dates=(trees,),
    )
    for years in periods:
        landscape = replace(
            _years_on(landscape, stand, stand_height, rng, years, 0.008 * years), treatment=None
        )
    return _years_on(landscape, stand, stand_height, rng, 10, 0.2) if change else landscape


def _rolling(
    shape: tuple[int, int], weights: dict[float, float], rng: np.random.Generator
) -> NDArray[np.float32]:
    """A standardised sum of smooth fields, with a weight for each reach in metres."""
    coarse = (shape[0] // _COARSE, shape[1] // _COARSE)
    layers = [w * gaussian_field(coarse, m / SLOT / _COARSE, rng, kind="smooth") for m, w in weights.items()]
    return ndimage.zoom(stats.zscore(np.sum(layers, axis=0), axis=None), _COARSE, order=1)


def _cover_masks(relief: NDArray[np.float32], size: float, rng: np.random.Generator) -> dict[str, NDArray]:
    wetness = _rolling(relief.shape, {420 * size: 1.0, 140 * size: 0.3}, rng) - 0.5 * relief
    fertility = _rolling(relief.shape, {600 * size: 1.0, 200 * size: 0.3}, rng) - 0.7 * relief
    return {
        "open": (relief > np.quantile(relief, 0.91)) | (wetness > np.quantile(wetness, 0.91)),
        "birch": relief > np.quantile(relief, 0.72),
        "spruce": fertility > np.quantile(fertility, 0.58),
        "pine": np.ones(relief.shape, bool),
    }


def _stands(shape: tuple[int, int], size: float, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
    """Each slot's stand and each stand's central slot: Voronoi cells with wandering edges."""
    centres = rng.integers(0, shape, (round(520 * size), 2))
    wander = [4 * _rolling(shape, {110: 1.0, 35: 0.4}, rng) for _ in range(2)]
    where = np.moveaxis(np.indices(shape) + wander, 0, -1)
    return spatial.KDTree(centres).query(where)[1], centres


def _stand_heights(
    masks: dict[str, NDArray], stand: NDArray, centres: NDArray, rng: np.random.Generator
) -> NDArray[np.float32]:
    site = np.select(list(masks.values()), [_MATURE_HEIGHT[name] for name in masks]).astype(np.float32)
    # Forest fades into open land, rather than stopping at the map's line.
    site = ndimage.uniform_filter(site, 21)
    maturity = rng.beta(3.6, 1.2, len(centres))
    maturity[rng.random(len(centres)) < 0.07] = 0.08
    own_site = site[tuple(centres.T)][stand]
    height = maturity[stand] * np.sqrt(site.clip(0) * (site + own_site).clip(0) / 2)
    return (height * (1 + 0.05 * _rolling(stand.shape, {45: 1.0}, rng))).astype(np.float32)


def _plant(stand_height: NDArray[np.float32], stand: NDArray, rng: np.random.Generator) -> Trees:
    shape, count = stand.shape, stand.max() + 1
    stocking = rng.uniform(0.75, 1.0, count)[stand] + 0.06 * _rolling(shape, {25: 1.0}, rng)
    stocking *= 1 - 0.022 * (stand_height - 12).clip(0)  # stands thin themselves as they grow
    stray = rng.random(shape) < 0.02
    height = np.where(stray, np.maximum(stand_height, 9), stand_height) * rng.normal(0.95, 0.13, shape)
    height *= (stray | (rng.random(shape) < stocking)) & (height > 1.3)
    # Stoutness differs by stand and cannot be seen from the air, so a model's residuals are patchy.
    stoutness = rng.lognormal(0, 0.06, count)[stand] * rng.lognormal(0, 0.16, shape)
    return Trees(height.astype(np.float32), (4.0 * np.abs(height) ** 0.65 * stoutness).astype(np.float32))


def _years_on(
    landscape: Landscape,
    stand: NDArray,
    stand_height: NDArray[np.float32],
    rng: np.random.Generator,
    years: float,
    felled: float,
) -> Landscape:
    before = landscape.dates[-1]
    area = np.bincount(stand.ravel())
    tall = np.bincount(stand.ravel(), stand_height.ravel()) > 9 * area
    # Tall stands are cut in random order, until the share `felled` of the land is cleared and as much thinned.
    order = rng.permutation(np.flatnonzero(tall))
    reached = np.cumsum(area[order]) / stand.size
    fate = np.zeros(len(area), np.int8)
    fate[order] = np.select([reached < felled, reached < 2 * felled], [2, 1], 0)
    survival = np.choose(fate, [0.985, rng.uniform(0.4, 0.6, len(area)), 0.01])
    alive = (rng.random(stand.shape) < survival[stand]) & (before.height > 0)
    growth = (3.2 - 0.07 * before.height).clip(0.3) * rng.lognormal(0, 0.2, stand.shape) * (years / 10)
    factor = (alive * (1 + growth / np.maximum(before.height, 1.3))).astype(np.float32)
    after = Trees(before.height * factor, before.diameter * factor)
    return replace(landscape, dates=(*landscape.dates, after), treatment=fate[stand])
