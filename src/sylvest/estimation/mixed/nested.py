"""The nested-error model, in which all cells of an area share one effect. Its cost is linear in the areas."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sylvest.estimation.core.scores import sums_by
from sylvest.estimation.mixed.averaging import RATIOS, AreaMeans, MixedFits
from sylvest.estimation.mixed.regression import AreaRegression

_AREAS_AT_ONCE = 4096
_FEW_NEIGHBOURS = 5


@dataclass(frozen=True, eq=False)
class NestedError:
    """`plot` and `area` pair each area with its plots. A plot may lie in several areas, or in none."""

    model: AreaRegression
    plot: np.ndarray
    area: np.ndarray

    @property
    def is_blind(self) -> bool:
        """Whether too few plots share an area to tell its effect from their own errors."""
        counts = self._by_effect[0]
        return bool(counts.sum() - len(counts) < _FEW_NEIGHBOURS)

    def averaged(self) -> AreaMeans:
        """Over the ratios λ = var u / var e, by their likelihood. The areas' cells add their own errors."""
        fits, starts = self._fits(RATIOS), range(0, len(self.model.cells), _AREAS_AT_ONCE)
        parts = (slice(start, start + _AREAS_AT_ONCE) for start in starts)
        return AreaMeans.joined(
            self._means(fits, RATIOS, at, 1 / np.maximum(self.model.cells[at], 1)) for at in parts
        )

    def prasad_rao(self) -> AreaMeans:
        """At the likeliest λ, with the mean squared error g₁ + g₂ + 2 g₃ (Prasad and Rao 1990)."""
        ratio = likeliest(lambda ratios: self._fits(ratios).likelihood)
        fits = self._fits(ratio)
        found, n, own = self._means(fits, ratio, slice(None), 0.0), self._by_effect[0], self._by_area[0]
        a = 1 + n * ratio
        information = [[n**2 / a**2, n / a**2], [n / a**2, n - 1 + 1 / a**2]]
        contrast = np.array([1.0, -ratio[0]])
        of_ratio = contrast @ np.linalg.pinv(np.sum(information, axis=2) / 2) @ contrast
        g3 = fits.sigma2 * of_ratio * own / (1 + own * ratio) ** 3
        return found._replace(variance=found.variance + 2 * g3)

    @cached_property
    def _columns(self) -> np.ndarray:
        return np.column_stack([self.model.x, self.model.y])

    @cached_property
    def _by_area(self) -> tuple[np.ndarray, np.ndarray]:
        return _sums(self._columns[self.plot], self.area, len(self.model.cells))

    @cached_property
    def _by_effect(self) -> tuple[np.ndarray, np.ndarray]:
        effect = effects_of(len(self.model.y), self.plot, self.area, self.model.cells)
        distinct, effect = np.unique(effect, return_inverse=True)
        return _sums(self._columns, effect, len(distinct))

    def _fits(self, ratios: np.ndarray) -> MixedFits:
        counts, sums = self._by_effect
        k = ratios[:, None] / (1 + counts * ratios[:, None])
        products = self._columns.T @ self._columns - (sums.T * k[:, None, :]) @ sums
        return MixedFits.of(products, np.log1p(counts * ratios[:, None]).sum(axis=1), self.model.df)

    def _means(
        self, fits: MixedFits, ratios: np.ndarray, at: slice, of_cells: np.ndarray | float
    ) -> AreaMeans:
        model, (counts, sums) = self.model.of_areas(at), (each[at] for each in self._by_area)
        k = ratios[:, None] / (1 + counts * ratios[:, None])
        seen = (k * model.scale)[..., None] * sums
        own = model.scale**2 * (k + of_cells)
        return fits.averaged(model.offset + seen[..., -1], model.means - seen[..., :-1], own)


def effects_of(plots: int, plot: np.ndarray, area: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The area whose effect each plot has: its smallest. One that lies in none has a negative number to itself."""
    effect, order = -1 - np.arange(plots), np.lexsort((area, sizes[area].round(6), plot))
    held, first = np.unique(plot[order], return_index=True)
    effect[held] = area[order[first]]
    return effect


def likeliest(likelihood: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The ratio λ ≥ 0 with the largest likelihood, as an array of one. Each step narrows the search twentyfold."""
    low, high = 0.0, 1 - 1e-6
    for _ in range(7):
        roots = np.linspace(low, high, 41)
        best = int(np.argmax(likelihood(roots**2 / (1 - roots**2))))
        low, high = roots[max(best - 1, 0)], roots[min(best + 1, 40)]
    return roots[[best]] ** 2 / (1 - roots[[best]] ** 2)


def _sums(columns: np.ndarray, group: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    return sums_by(group, None, size), np.column_stack([sums_by(group, each, size) for each in columns.T])
