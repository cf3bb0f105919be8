"""Zhao (2021), paper I, Table 1: how much spreading tracts cuts the variance of five auxiliary variables."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sylvest.frame.tracts import Tract
from sylvest.sampling.designs.balance import standardise
from sylvest.sampling.designs.pivotal import local_pivotal
from sylvest.simulation.papers.comparison import Comparison
from sylvest.simulation.populations.fields import Patchiness, gaussian_field

_CANDIDATES, _SAMPLE = 100_000, 360
_CELLS, _CELL_SIZE = 800, 250.0
_RATIOS = ("all five / independent", "all five / x and y", "x and y / independent")
_PUBLISHED = {
    "x": (0.030, 5.104, 0.006),
    "y": (0.032, 5.107, 0.006),
    "elevation": (0.036, 0.303, 0.121),
    "tree height": (0.036, 0.061, 0.589),
    "basal area": (0.035, 0.059, 0.603),
}


@dataclass(frozen=True)
class SpreadTracts:
    """The standardised x, y, elevation, height and basal area of a first phase of tracts."""

    values: NDArray[np.float64]

    @classmethod
    def build(cls, rng: np.random.Generator) -> "SpreadTracts":
        """The paper's tracts on a square of 200 km, whose terrain varies slowly and whose forest from stand to stand."""
        shape, tract = (_CELLS, _CELLS), Tract.square(12, spacing=500)
        elevation = gaussian_field(shape, 50_000 / _CELL_SIZE, rng)
        height = np.exp(0.4 * Patchiness(0.1, 20_000).draw(shape, _CELL_SIZE, rng))
        basal_area = height * rng.lognormal(0, 0.15, shape)
        margin = np.abs(tract.offsets).max()
        centres = rng.uniform(margin, _CELLS * _CELL_SIZE - margin, (_CANDIDATES, 2))
        at = tuple((tract.plots(centres) // _CELL_SIZE).astype(int).T)
        means = [each[at].mean(axis=0) for each in (elevation, height, basal_area)]
        return cls(standardise(np.column_stack([centres, *means])))

    def __call__(self, rng: np.random.Generator) -> NDArray[np.float64]:
        """The variables' means in a sample that is spread in all five, and in one spread in x and y."""
        chances = np.full(_CANDIDATES, _SAMPLE / _CANDIDATES)
        samples = (local_pivotal(chances, each, seed=rng) for each in (self.values, self.values[:, :2]))
        return np.array([self.values[sample].mean(axis=0) for sample in samples])


def design_effect_rows(means: NDArray[np.float64]) -> Iterator[Comparison]:
    """n independent tracts have the variance 1 / n, and the choice of the first phase adds 1 / N to any design's."""
    terms = _SAMPLE * (means**2 + 1 / _CANDIDATES)
    effects = terms.mean(axis=0)
    relative = terms.std(axis=0, ddof=1) / np.sqrt(len(terms)) / effects
    for (name, published), (five, two), errors in zip(_PUBLISHED.items(), effects.T, relative.T, strict=True):
        found = (five, errors[0]), (five / two, np.hypot(*errors)), (two, errors[1])
        for figure, paper, (ours, error) in zip(_RATIOS, published, found, strict=True):
            yield Comparison("I", name, f"design effect, {figure}", paper, ours, ours * error)
