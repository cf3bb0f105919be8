"""Zhao (2021): the balance of well-spread samples, their coordination over time, and their variances."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import stats

from sylvest.estimation.overlap import Occasion, overlapping_totals
from sylvest.sampling.designs.balance import spatial_balance, standardise
from sylvest.sampling.designs.classic import simple_random
from sylvest.sampling.designs.monitoring import draw_series
from sylvest.sampling.designs.pivotal import local_pivotal
from sylvest.simulation.monte_carlo import Progress, Repeatable, repeat, summarise
from sylvest.simulation.papers.comparison import Comparison
from sylvest.simulation.papers.zhao_tracts import SpreadTracts, design_effect_rows
from sylvest.simulation.populations.copula import copula
from sylvest.simulation.populations.fields import Patchiness, gaussian_field

_SIDE, _TRACTS, _SAMPLE, _PLOTS = 100, 10_000, 100, 12
_CHANCES = np.full(_TRACTS, _SAMPLE / _TRACTS)

_BALANCE = {"local pivotal": (0.065, 0.007), "independent": (0.499, 0.046)}
# Paper II, Table 2: the balance at each date, the overlap, and the variances of mean height and its change.
_STRATEGIES = {
    "coordinated": (0.129, 0.127, 62, 0.809, 0.744, 0.978),
    "permanent-geographic": (0.239, 0.238, 100, 10.311, 10.165, 2.130),
    "permanent": (0.129, 0.171, 100, 0.809, 2.475, 1.969),
    "independent": (0.129, 0.128, 1, 0.809, 0.776, 1.608),
    "split-panel": (0.224, 0.209, 50, 4.694, 2.122, 5.986),
}
# Paper III, Table 2, by neighbours: estimated over true variance, and coverage, of each total and the change.
_VARIANCES = {
    2: [(1.207, 96.5), (1.246, 97.0), (1.341, 97.5)],
    4: [(1.448, 98.0), (1.508, 98.3), (1.342, 97.4)],
    6: [(1.834, 99.1), (1.927, 99.2), (1.605, 98.6)],
}
_TARGETS = ("first date", "second date", "change")


def zhao(
    *, repeats: int = 400, seed: int = 0, workers: int | None = 1, progress: Progress | None = None
) -> pd.DataFrame:
    """Paper I's example as printed, and its Table 1 and papers II and III on regions built to their description."""
    region = _Region.build(np.random.default_rng(seed))
    # Paper I's samples come from 100,000 units and cost the most, so they are repeated less.
    trials: list[tuple[Repeatable, int]] = [
        (_balance, repeats // 10),
        (SpreadTracts.build(np.random.default_rng(seed)), repeats // 5),
        *((_Strategy(region, name), repeats) for name in _STRATEGIES),
        (_Variances(region), repeats),
    ]
    results = []
    for done, (trial, count) in enumerate(trials, start=1):
        results.append(repeat(trial, max(count, 2), seed=seed, workers=workers))
        if progress:
            progress(done, len(trials))
    rows = [*_balance_rows(results[0]), *design_effect_rows(results[1])]
    return pd.DataFrame([*rows, *_strategy_rows(results[2:-1]), *_variance_rows(results[-1])])


def _balance(rng: np.random.Generator) -> NDArray[np.float64]:
    """The balance, and the largest gap from the normal distribution function, of 350 among 100,000."""
    values, chances = rng.standard_normal(100_000), np.full(100_000, 350 / 100_000)
    samples = local_pivotal(chances, values, seed=rng), simple_random(len(values), 350, seed=rng)
    return np.array(
        [(spatial_balance(chances, values, s), stats.kstest(values[s], "norm").statistic) for s in samples]
    )


@dataclass(frozen=True)
class _Region:
    """10,000 tracts of 12 plots. `dates` has x, y, elevation, height and basal area at each date."""

    dates: NDArray[np.float64]

    @classmethod
    def build(cls, rng: np.random.Generator) -> "_Region":
        """The means, spreads and correlation are the papers'; the growth, and the pattern in space, are ours."""
        marginals = {"height": stats.gamma(6.6, scale=15.2), "basal_area": stats.gamma(5.5, scale=2.5)}
        drawn = copula(marginals, [[1, 0.95], [0.95, 1]]).draw(_TRACTS, seed=rng).sort_values("height")
        place = Patchiness(0.4, 20).draw((_SIDE, _SIDE), 1, rng).ravel().argsort().argsort()
        shares = _PLOTS * rng.dirichlet(np.full(_PLOTS, 3.0), _TRACTS)
        plots = drawn.to_numpy()[place].T[:, :, None] * shares
        # A quarter of the tallest fifth of the plots are cleared, and the rest grow to the papers' later means.
        standing = (plots[0] < np.quantile(plots[0], 0.8)) | (rng.random(shares.shape) > 0.25)
        later = (plots * standing * rng.lognormal(0, 0.1, plots.shape)).mean(axis=2).T
        later += [101.50, 14.64] - later.mean(axis=0)
        xy = np.indices((_SIDE, _SIDE)).reshape(2, -1).T + rng.random((_TRACTS, 2))
        ground = np.column_stack([xy, gaussian_field((_SIDE, _SIDE), 20, rng).ravel()])
        return cls(np.array([np.hstack([ground, forest]) for forest in (plots.mean(axis=2).T, later)]))


@dataclass(frozen=True)
class _Strategy:
    region: _Region
    name: str

    def __call__(self, rng: np.random.Generator) -> NDArray[np.float64]:
        dates = self.region.dates
        spreads = [standardise(date) for date in dates]
        samples = draw_series(self.name, _CHANCES, spreads, coordinates=dates[0, :, :2], seed=rng)
        balances = [spatial_balance(_CHANCES, *each) for each in zip(spreads, samples, strict=True)]
        before, after = (date[sample, 3].mean() for date, sample in zip(dates, samples, strict=True))
        overlap = 100 * len(np.intersect1d(samples[0], samples[1])) / _SAMPLE
        return np.array([*balances, overlap, before, after, after - before])


@dataclass(frozen=True)
class _Variances:
    """Basal area, from coordinated samples that are spread in the other four variables."""

    region: _Region

    def __call__(self, rng: np.random.Generator) -> NDArray[np.float64]:
        values, spreads = self.region.dates[:, :, 4], [standardise(date[:, :4]) for date in self.region.dates]
        samples = draw_series("coordinated", _CHANCES, spreads, seed=rng)
        occasions = [
            Occasion(s, y[s] / _CHANCES[s], z[s]) for s, y, z in zip(samples, values, spreads, strict=True)
        ]
        truth, columns = np.append(values.sum(axis=1), np.diff(values.sum(axis=1))), []
        for neighbours in _VARIANCES:
            found = overlapping_totals(*occasions, neighbours=neighbours)
            low, high = found.interval()
            covered = np.where(np.isnan(low), np.nan, (low <= truth) & (truth <= high))
            columns.append([truth, found.values, found.se, covered])
        return np.hstack(columns)


def _balance_rows(found: NDArray[np.float64]) -> Iterator[Comparison]:
    figures = ("balance", "largest gap in distribution")
    for (i, (name, published)), (j, figure) in product(enumerate(_BALANCE.items()), enumerate(figures)):
        row = Comparison("I", name, figure, published[j], found[:, i, j].mean(), stats.sem(found[:, i, j]))
        yield row.tested(repeats=len(found), paper_repeats=1000, rounding=0.001)


def _strategy_rows(results: list[NDArray[np.float64]]) -> Iterator[Comparison]:
    figures = [
        "balance, first date",
        "balance, second date",
        "overlap %",
        *(f"variance, {t}" for t in _TARGETS),
    ]
    for (name, published), found in zip(_STRATEGIES.items(), results, strict=True):
        terms = np.hstack([found[:, :3], (found[:, 3:] - found[:, 3:].mean(axis=0)) ** 2])
        for figure, paper, column in zip(figures, published, terms.T, strict=True):
            yield Comparison(
                "II", name, figure, paper, column.mean(), column.std() / np.sqrt(len(column) - 1)
            )


def _variance_rows(found: NDArray[np.float64]) -> Iterator[Comparison]:
    rows = summarise(found).itertuples()
    for neighbours, published in _VARIANCES.items():
        for target, (ratio, coverage), row in zip(_TARGETS, published, rows, strict=False):
            case = f"{target}, k = {neighbours}"
            ours = (row.se_estimated**2 + row.se_spread**2) / row.se_observed**2
            relative = np.hypot(row.se_observed_mc / row.se_observed, row.se_estimated_mc / row.se_estimated)
            yield Comparison("III", case, "estimated / true variance", ratio, ours, 2 * ours * relative)
            yield Comparison("III", case, "coverage %", coverage, 100 * row.coverage, 100 * row.coverage_mc)
