"""Populations in the likeness of a real survey, made from its own map and its own residuals."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import ndimage, special

from sylvest.errors import InputError
from sylvest.simulation.populations.copula import normal_scores
from sylvest.simulation.populations.fields import Patchiness, fit_patchiness
from sylvest.simulation.populations.population import Layout, Population

# A stratum with fewer plots, or fewer mapped cells, borrows from all strata.
_FEWEST_DONORS = 15
# With no more values than this, the response is a class, and is copied rather than added to.
_MOST_CLASSES = 2
_NEARLY_ALL = 0.8
_SHORTEST_RUN = 6


@dataclass(frozen=True)
class Residuals:
    """What the field plots show of a model's errors. `stratum` and `cells` are those of the layout."""

    observed: NDArray[np.float64]
    held_out: NDArray[np.float64]
    stratum: NDArray[np.int64]
    cells: NDArray[np.integer]

    def passed_on(self) -> float:
        """The part of the scores' spatial correlation that is left in the residuals which they pick."""
        scores = np.repeat(normal_scores(np.arange(20)), len(self.observed))
        donor = self.donors(np.tile(self.held_out, 20), np.tile(self.stratum, 20), scores)
        return max(np.mean(scores * normal_scores(self.observed - self.held_out)[donor]) ** 2, 0.25)

    def donors(self, predicted: NDArray, stratum: NDArray, scores: NDArray) -> NDArray[np.intp]:
        """For each cell, a plot of its stratum with a similar prediction. The score ranks their residuals."""
        donor, residual = np.empty(len(predicted), np.intp), self.observed - self.held_out
        for cells, plots in _by_stratum(stratum, self.stratum):
            share = special.ndtr(scores[cells])
            donor[cells] = plots[_similar(self.held_out[plots], residual[plots], predicted[cells], share)]
        return donor

    def add_to(self, predicted: NDArray, stratum: NDArray, scores: NDArray) -> NDArray[np.float64]:
        """True values for cells: each one's prediction, and the residual of its donor."""
        donor = self.donors(predicted, stratum, scores)
        if len(np.unique(self.observed)) <= _MOST_CLASSES:
            return self.observed[donor]
        lent = (self.observed - self.held_out)[donor]
        return np.maximum(predicted + lent, 0 if self.observed.min() >= 0 else -np.inf)


@dataclass(frozen=True)
class PopulationModel:
    """A survey's map, which may cover only the `mapped` cells of the layout, and its residuals.

    `records` and `predicted` have a value for each mapped cell.
    """

    layout: Layout
    response: str
    mapped: NDArray[np.int64]
    records: Mapping[str, NDArray]
    predicted: NDArray[np.floating]
    residuals: Residuals

    def __post_init__(self) -> None:
        if len(self.mapped) < _FEWEST_DONORS:
            raise InputError(
                f"Only {len(self.mapped)} cells have predictors, too few to build a population from. "
                "Check that the LiDAR and the rasters cover the area."
            )

    def population(self, *, seed: int | np.random.Generator = 0) -> Population:
        """One of the many populations that this survey could have come from."""
        record, scores = self.draw(np.random.default_rng(seed))
        values = self.residuals.add_to(self.predicted[record], self.stratum, scores)
        return Population(self.layout, self.response, values, self.records, record)

    def draw(self, rng: np.random.Generator) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """Each cell's record, and a standard normal score with the trend and the patches of the residuals."""
        record = self._fill(rng)
        slopes, scale, patchiness = self._residual_pattern
        trend = self._setting(slice(None), self.predicted[record]) @ slopes
        return record, _standard(trend + scale * _standard(self.layout.scores(patchiness, rng)))

    def _setting(self, cells: NDArray | slice, predicted: NDArray) -> NDArray[np.float64]:
        """What a residual may follow: its place, and how much more its strip holds than its own value suggests."""
        strip = self._strip[cells]
        means = np.bincount(strip, predicted) / np.maximum(np.bincount(strip), 1)
        own, around = _standard(predicted), (means[strip] - predicted.mean()) / (predicted.std() or 1)
        return np.column_stack([self.layout.xy(cells) / self._side, around - own * np.mean(own * around)])

    @cached_property
    def _residual_pattern(self) -> tuple[NDArray[np.float64], float, Patchiness]:
        """The residuals' normal scores, as slopes on their setting, the size of the rest, and its patchiness."""
        plots, xy = self.residuals, self.layout.xy(self.residuals.cells)
        context = np.zeros(len(self.stratum))
        context[self.mapped] = self._setting(self.mapped, self.predicted)[:, -1]
        setting = np.column_stack([xy / self._side, context[plots.cells]])
        scores, setting = normal_scores(plots.observed - plots.held_out), setting - setting.mean(axis=0)
        slopes, _, rank, _ = np.linalg.lstsq(setting, scores, rcond=1e-3)
        # Noise alone would give slopes too, so they are shrunk by that much.
        noise = rank * np.var(scores - setting @ slopes) / max(len(scores) - rank - 1, 1)
        slopes *= np.sqrt(max(1 - noise / (np.var(setting @ slopes) or 1), 0))
        rest, kept = scores - setting @ slopes, plots.passed_on()
        found = fit_patchiness(xy, rest)
        return slopes / kept**0.5, float(rest.std()) or 1.0, replace(found, share=min(found.share / kept, 1))

    @property
    def _side(self) -> float:
        return max(self.layout.shape) * self.layout.cell_size

    @cached_property
    def _strip(self) -> NDArray[np.intp]:
        return self.layout.strip_of(np.arange(len(self.stratum)))

    @cached_property
    def stratum(self) -> NDArray[np.int64]:
        return self.layout.strata[self.layout.zone]

    def _fill(self, rng: np.random.Generator) -> NDArray[np.int64]:
        """Each cell's record: a mapped cell of its stratum, at the rank that a field like the map's gives."""
        record = np.zeros(len(self.stratum), int)
        if len(self.mapped) < len(record):
            trend, scale, patchiness = self._pattern
            share = special.ndtr(
                self._as_varied(trend + scale * _standard(self.layout.scores(patchiness, rng)))
            )
            for cells, donors in _by_stratum(self.stratum, self.stratum[self.mapped]):
                ranked = donors[np.argsort(self.predicted[donors], kind="stable")]
                record[cells] = ranked[np.minimum(share[cells] * len(ranked), len(ranked) - 1).astype(int)]
        # A map of strips is drawn afresh as a whole: kept, its cells would be unrelated to those beside them.
        if len(self.mapped) >= _NEARLY_ALL * len(record):
            record[self.mapped] = np.arange(len(self.mapped))
        return record

    def _as_varied(self, scores: NDArray[np.float64]) -> NDArray[np.float64]:
        """The scores, with strips that differ as much as the flown ones do. A smooth field alone falls short."""
        strip = self._strip
        sizes, seen = np.bincount(strip), np.bincount(strip[self.mapped], minlength=strip[-1] + 1)
        flown = seen > sizes / 2
        if flown.sum() < 3:
            return _standard(scores)
        real = np.bincount(strip[self.mapped], self._scores, len(sizes))[flown]
        made = np.bincount(strip, scores - scores.mean())
        stretch = real.std(ddof=1) / seen[flown].mean() / (made.std(ddof=1) / sizes.mean() or 1)
        return _standard(scores + (stretch - 1) * (made / sizes)[strip])

    @cached_property
    def _scores(self) -> NDArray[np.float64]:
        """The map's normal scores within strata."""
        stratum, scores = self.stratum[self.mapped], np.zeros(len(self.mapped))
        for each in np.unique(stratum):
            scores[stratum == each] = normal_scores(self.predicted[stratum == each])
        return _standard(scores)

    @cached_property
    def _pattern(self) -> tuple[NDArray[np.float64], float, Patchiness]:
        """The map's scores as a broad trend, the size of the rest, and its patchiness."""
        layout, scores = self.layout, self._scores
        # A trend can be seen only at scales wider than the gaps between strips.
        sparseness = len(layout.position) / len(self.mapped)
        spacing = layout.strip_rows * sparseness if layout.strip_rows else 0
        spacing = min(max(spacing, 5 * sparseness**0.5), max(layout.shape) / 4)
        smoothed = []
        for values in (scores, 1.0):
            raster = np.zeros(layout.shape)
            raster.flat[layout.position[self.mapped]] = values
            smoothed.append(
                ndimage.gaussian_filter(raster, 1.5 * spacing, mode="constant").flat[layout.position]
            )
        trend = smoothed[0] / np.maximum(smoothed[1], 1e-3 * smoothed[1].max())
        rest = scores - trend[self.mapped]
        return trend, float(np.sqrt(max(1 - trend.var(), 0))), fit_patchiness(layout.xy(self.mapped), rest)


def _by_stratum(takers: NDArray[np.int64], donors: NDArray[np.int64]) -> Iterator[tuple[NDArray, NDArray]]:
    for each in np.unique(takers):
        own = np.flatnonzero(donors == each)
        yield np.flatnonzero(takers == each), own if len(own) >= _FEWEST_DONORS else np.arange(len(donors))


def _standard(scores: NDArray) -> NDArray[np.float64]:
    """Wide patches vary less within an area than a field does in all, and the plots measured the area."""
    return (scores - scores.mean()) / (scores.std() or 1)


def _similar(own: NDArray, residual: NDArray, wanted: NDArray, share: NDArray) -> NDArray[np.intp]:
    """Among the plots whose `own` prediction is next to each `wanted` one, that at `share` of their residuals.

    The run of neighbours is mirrored at both ends, so that every plot lends equally often. Taking the nearest
    would pass over the plots with the highest predictions, which have the largest residuals.
    """
    order = np.argsort(own, kind="stable")
    width = int(np.clip(len(own) // 8, _SHORTEST_RUN, 40)) // 2 * 2
    runs = sliding_window_view(np.pad(order, width // 2, mode="symmetric"), width)
    runs = np.take_along_axis(runs, residual[runs].argsort(axis=1), axis=1)
    low, high = (np.searchsorted(own[order], wanted, side) for side in ("left", "right"))
    share = np.minimum(share, 1 - 1e-6)
    # Plots with the cell's very prediction, as on open land or in a mapped class, are all equally near.
    tied = np.lexsort((residual, own)).take(low + (share * (high - low)).astype(int), mode="clip")
    return np.where(high - low >= _SHORTEST_RUN, tied, runs[(low + high) // 2, (share * width).astype(int)])
