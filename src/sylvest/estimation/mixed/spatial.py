"""Block kriging of a model's residuals, averaged over their correlation. Its cost is linear in the areas."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from sylvest.estimation.core.patches import Patches
from sylvest.estimation.core.scores import sums_by
from sylvest.estimation.mixed.averaging import AreaMeans, MixedFits
from sylvest.estimation.mixed.regression import AreaRegression

RANGES = np.array([100.0, 300.0, 1000.0])  # metres
SHARES = np.array([0.003, 0.015, 0.05, 0.15, 0.3, 0.5, 0.75, 0.9])  # of the residual variance that is spatial
# How likely each share is beforehand: at each range, where the ends stand for all beyond them, and by stand.
_BY_DISTANCE = np.array([2, 2, 1, 1, 1, 1, 1, 2])
_BY_STAND = np.array([0.1, 0.1, 1, 5, 10, 10, 5, 2])
_REACH = 6  # ranges, past which the correlation is taken as 0
_LAGS = 64
_AT_ONCE = 1_000_000  # pairs of an area, or of a patch, and a plot
_FEW_NEIGHBOURS = 10


class OwnEffects(NamedTuple):
    """Where each stand strays by itself: the areas' correlations with the plots, and each one's within itself."""

    with_plots: sparse.csr_array  # areas × plots
    within: np.ndarray

    def take(self, at: np.ndarray) -> OwnEffects:
        return OwnEffects(self.with_plots[at], self.within[at])

    def mixed(self, weights: sparse.csr_array) -> OwnEffects:
        """Of weighted means of the areas, one for each row."""
        return OwnEffects(weights @ self.with_plots, (weights * weights) @ self.within)


@dataclass(frozen=True, eq=False)
class Kriging:
    """A share of the residuals at `places` is correlated: by distance, at one of the `ranges`, or by `effect`.

    Stands that were drawn to be alike inside stray from a model one by one, which no correlation by distance holds.
    """

    model: AreaRegression
    places: np.ndarray  # plots × 2
    ranges: np.ndarray
    effect: np.ndarray  # the same for the plots of one stand

    @property
    def is_blind(self) -> bool:
        """Whether too few plots lie close together to tell what neighbours share from their own errors."""
        return bool((self._tree.query(self.places, [2])[0] < self.ranges[1]).sum() < _FEW_NEIGHBOURS)

    def means(self, areas: AreaRegression, patches: Patches, own: OwnEffects) -> AreaMeans:
        """Of any areas under this model. Neighbours are taken together, as they are near the same plots."""
        first = np.zeros((len(areas.cells), 2))
        first[patches.area] = patches.places // (_REACH * self.ranges[-1])
        order = np.lexsort(first.T)
        back = np.argsort(order)
        patches, step = patches.of(back[patches.area]), max(_AT_ONCE // len(self.places), 1)
        parts = []
        for start in range(0, len(order), step):
            at = order[start : start + step]
            parts.append(self._means(areas.of_areas(at), patches.between(start, start + step), own.take(at)))
        return AreaMeans(*(each[back] for each in AreaMeans.joined(parts)))

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.places)

    @cached_property
    def _solved(self) -> tuple[list[tuple[np.ndarray, np.ndarray, np.ndarray]], MixedFits]:
        """For each correlation the axes of V, and for each share V⁻¹ along them and V⁻¹ [X y]; and the fits."""
        columns, distances = np.column_stack([self.model.x, self.model.y]), cdist(self.places, self.places)
        by_distance = (_correlation(distances / reach) for reach in self.ranges)
        solved, products, log_dets = [], [], []
        for correlation in chain(by_distance, [1.0 * (self.effect[:, None] == self.effect)]):
            spreads, axes = np.linalg.eigh(correlation)
            inverse = 1 / (SHARES[:, None] * spreads + 1 - SHARES[:, None])
            weighted = axes @ (inverse[..., None] * (axes.T @ columns))
            solved.append((axes, inverse, weighted))
            products.append(columns.T @ weighted)
            log_dets.append(-np.log(inverse).sum(axis=1))
        fits = MixedFits.of(np.concatenate(products), np.concatenate(log_dets), self.model.df)
        prior = np.append(np.tile(_BY_DISTANCE, len(self.ranges)), _BY_STAND)
        return solved, replace(fits, likelihood=fits.likelihood + np.log(prior))

    def _means(self, areas: AreaRegression, patches: Patches, effects: OwnEffects) -> AreaMeans:
        (solved, fits), size, share = self._solved, len(areas.cells), SHARES[:, None]
        seen, own = [], []
        correlations = (
            [*self._with_plots(patches, size), effects.with_plots.toarray()],
            [*_within(patches, size, self.ranges), effects.within],
        )
        for (axes, inverse, weighted), with_plots, within in zip(solved, *correlations, strict=True):
            near = np.flatnonzero(with_plots.any(axis=0))
            with_plots = with_plots[:, near]
            explained = inverse @ ((with_plots @ axes[near]) ** 2).T
            spatial = np.maximum(share * within - share**2 * explained, 0)
            own.append(spatial + (1 - share) / np.maximum(areas.cells, 1))
            seen.append((share * areas.scale)[..., None] * (with_plots @ weighted[:, near]))
        moved = np.concatenate(seen)
        return fits.averaged(
            areas.offset + moved[..., -1], areas.means - moved[..., :-1], areas.scale**2 * np.concatenate(own)
        )

    def _with_plots(self, patches: Patches, size: int) -> np.ndarray:
        """Ranges × areas × plots: each area's mean correlation with each plot."""
        plots = len(self.places)
        found, step = np.zeros((len(self.ranges), size * plots)), max(4 * _AT_ONCE // plots, 1)
        for start in range(0, len(patches.area), step):
            tree = KDTree(patches.places[start : start + step], balanced_tree=False)
            pairs = tree.sparse_distance_matrix(self._tree, _REACH * self.ranges[-1], output_type="ndarray")
            patch = pairs["i"] + start
            distances = np.sqrt(pairs["v"] ** 2 + patches.spread[patch])
            place, weight = patches.area[patch] * plots + pairs["j"], patches.weight[patch]
            for row, reach in zip(found, self.ranges, strict=True):
                near = distances < _REACH * reach
                np.add.at(row, place[near], weight[near] * _correlation(distances[near] / reach))
        return found.reshape(-1, size, plots)


def _correlation(ranges: np.ndarray) -> np.ndarray:
    """At so many ranges apart. A forest varies at every scale, so a quarter of it fades eight times as fast."""
    slow = np.exp(-np.minimum(ranges, 40))  # numbers that underflow slow everything many times over
    return 0.75 * slow + 0.25 * np.square(np.square(np.square(slow)))


def _within(patches: Patches, size: int, ranges: np.ndarray) -> np.ndarray:
    """Ranges × areas: the mean correlation of two places in an area.

    Each patch is paired with the next 64 of its area, round in a ring. That is every pair of up to 129 patches,
    and a fair sample of more, as their order is scattered.
    """
    area, (x, y), weight, spread = patches.area, patches.places.T, patches.weight, patches.spread
    counts = np.bincount(area, minlength=size)
    count, first = counts[area], (np.cumsum(counts) - counts)[area]
    pairs = np.maximum((count - 1) / _LAGS, 2)  # that each one stands for
    # Two places in a square lie on average 0.9 of their root mean square distance apart.
    found = weight * _correlation(0.9 * np.sqrt(2 * spread) / ranges[:, None])
    own = np.arange(len(area))
    for lag in range(1, min(counts.max(initial=0) // 2, _LAGS) + 1):
        own = own[count[own] >= 2 * lag]
        other = first[own] + (own - first[own] + lag) % count[own]
        distances = np.sqrt((x[own] - x[other]) ** 2 + (y[own] - y[other]) ** 2 + spread[own] + spread[other])
        times = np.where(count[own] == 2 * lag, 1, pairs[own])
        found[:, own] += times * weight[other] * _correlation(distances / ranges[:, None])
    return np.array([sums_by(area, weight * each, size) for each in found])
