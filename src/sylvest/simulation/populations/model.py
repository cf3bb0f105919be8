"""Populations in the likeness of a real survey, made from its own map and its own residuals."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

from sylvest.errors import InputError
from sylvest.simulation.populations.copula import normal_scores
from sylvest.simulation.populations.donors import Donors
from sylvest.simulation.populations.fields import Patchiness, fit_patchiness
from sylvest.simulation.populations.population import Layout, Population

# A stratum with fewer plots, or fewer mapped cells, borrows from all strata.
_FEWEST_DONORS = 15
# With no more values than this, the response is a class, and is copied rather than added to.
_MOST_CLASSES = 2
_NEARLY_ALL = 0.8


@dataclass(frozen=True)
class Residuals:
    """What the field plots show of a model's errors. `stratum` is numbered as the layout's strata are."""

    observed: NDArray[np.float64]
    held_out: NDArray[np.float64]
    stratum: NDArray[np.int64]
    xy: NDArray[np.float64]

    @cached_property
    def patchiness(self) -> Patchiness:
        return fit_patchiness(self.xy, normal_scores(self.observed - self.held_out))

    def add_to(self, predicted: NDArray, stratum: NDArray, scores: NDArray) -> NDArray[np.float64]:
        """True values for cells: each takes the residual of a plot of its stratum with a similar prediction."""
        is_class = len(np.unique(self.observed)) <= _MOST_CLASSES
        lent = self.observed if is_class else self.observed - self.held_out
        donor = np.empty(len(predicted), int)
        for cells, plots in _by_stratum(stratum, self.stratum):
            # Plots with one prediction, as on open land, are all equally near.
            tied = np.unique(self.held_out[plots], return_counts=True)[1].max()
            neighbours = int(max(np.clip(len(plots) // 4, _FEWEST_DONORS, 60), tied))
            donors = Donors(self.held_out[plots, None], lent[plots], neighbours=neighbours)
            donor[cells] = plots[donors.choose(predicted[cells, None], scores[cells])]
        if is_class:
            return lent[donor]
        return np.maximum(predicted + lent[donor], 0 if self.observed.min() >= 0 else -np.inf)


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
        rng = np.random.default_rng(seed)
        record = self._fill(rng)
        scores = self.layout.scores(self.residuals.patchiness, rng)
        values = self.residuals.add_to(self.predicted[record], self._stratum, scores)
        return Population(self.layout, self.response, values, self.records, record)

    @cached_property
    def _stratum(self) -> NDArray[np.int64]:
        return self.layout.strata[self.layout.zone]

    def _fill(self, rng: np.random.Generator) -> NDArray[np.int64]:
        """Each cell's record: a mapped cell of its stratum, at the rank that a field like the map's gives."""
        record = np.zeros(len(self._stratum), int)
        if len(self.mapped) < len(record):
            trend, scale, patchiness = self._pattern
            share = special.ndtr(trend + scale * self.layout.scores(patchiness, rng))
            for cells, donors in _by_stratum(self._stratum, self._stratum[self.mapped]):
                ranked = donors[np.argsort(self.predicted[donors], kind="stable")]
                record[cells] = ranked[np.minimum(share[cells] * len(ranked), len(ranked) - 1).astype(int)]
        # A map of strips is drawn afresh as a whole: kept, its cells would be unrelated to those beside them.
        if len(self.mapped) >= _NEARLY_ALL * len(record):
            record[self.mapped] = np.arange(len(self.mapped))
        return record

    @cached_property
    def _pattern(self) -> tuple[NDArray[np.float64], float, Patchiness]:
        """The map's normal scores within strata, as a broad trend, the size of the rest, and its patchiness."""
        layout, stratum = self.layout, self._stratum[self.mapped]
        scores = np.zeros(len(self.mapped))
        for each in np.unique(stratum):
            scores[stratum == each] = normal_scores(self.predicted[stratum == each])
        scores = (scores - scores.mean()) / (scores.std() or 1)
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
