"""An artificial county, and one survey of it under each design."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from sylvest.estimation.arrays import Figures, Units, estimate_arrays
from sylvest.estimation.assisted import PlotPredictions, Sums
from sylvest.estimation.core.design import StripDesign
from sylvest.estimation.core.lattice import on_grid
from sylvest.estimation.core.tally import Tally
from sylvest.estimation.core.variance import double_sampled, local_mean
from sylvest.estimation.estimate import half_width
from sylvest.estimation.evidence import SecondSource
from sylvest.estimation.hierarchical import Moments
from sylvest.estimation.inventory import inventory
from sylvest.models.fitting.regression import regress
from sylvest.sampling.designs.classic import random_pps
from sylvest.sampling.designs.pivotal import local_pivotal
from sylvest.simulation.populations.fields import gaussian_field

ROWS, COLUMNS, FLOWN = 624, 240, 52
SHARES = np.array([0.25, 0.4, 0.25, 0.1])  # of the strata; the last is the one reported beside the whole
STRATA = len(SHARES)


@dataclass(frozen=True, eq=False)
class County:
    """Cells in rows of unequal length, each row a strip. The linear model misses a curve, the strata's
    own levels and a patchy residual, and its errors grow with the biomass."""

    row: np.ndarray
    column: np.ndarray
    stratum: np.ndarray
    biomass: np.ndarray
    lidar: np.ndarray  # cells × (1, height, cover)
    satellite: np.ndarray  # cells × (1, backscatter)

    @classmethod
    def draw(cls, rng):
        lengths = COLUMNS * (0.35 + 0.65 * np.sin(np.pi * (np.arange(ROWS) + 0.5) / ROWS))
        row, column = np.nonzero(np.arange(COLUMNS) < lengths[:, None])

        def field(reach):
            return gaussian_field((ROWS, COLUMNS), reach, rng)[row, column].astype(float)

        south = row / ROWS - 0.5
        site = field(8) + 1.5 * south
        stratum = np.searchsorted(np.quantile(site, SHARES.cumsum()[:-1]), site)
        height = np.array([5.0, 10, 14, 18])[stratum] * np.exp(0.2 * field(4) + 0.3 * field(0) + 0.3 * south)
        cover = 1 / (1 + np.exp(1 - 0.12 * height - 0.6 * field(0)))
        expected = 3.5 * height**1.2 * (0.4 + cover) * np.array([0.85, 1, 1.05, 1.1])[stratum]
        biomass = expected * np.exp(0.1 * field(10)) * rng.gamma(16, 1 / 16, len(row))
        backscatter = np.sqrt(expected) + 2.5 * field(0) + field(6)
        ones = np.ones(len(row))
        return cls(row, column, stratum, biomass, np.c_[ones, height, cover], np.c_[ones, backscatter])

    def by_stratum(self, values):
        return np.bincount(self.stratum, values, STRATA)

    def means(self, values):
        return np.array([values.mean(), *self.by_stratum(values) / self.sizes])

    @cached_property
    def sizes(self):
        return self.by_stratum(None) * 1.0

    @cached_property
    def truth(self):
        return self.means(self.biomass)

    @cached_property
    def members(self):
        return [np.flatnonzero(self.stratum == each) for each in range(STRATA)]

    @cached_property
    def lengths(self):
        return np.bincount(self.row)

    @cached_property
    def starts(self):
        return self.lengths.cumsum() - self.lengths

    @cached_property
    def strip_sums(self):
        """Predictors × strips × strata."""
        place = self.row * STRATA + self.stratum
        return np.array([np.bincount(place, each, ROWS * STRATA) for each in self.lidar.T]).reshape(
            -1, ROWS, STRATA
        )

    @cached_property
    def lidar_sums(self):
        return self.strip_sums.sum(axis=1)

    @cached_property
    def running_height(self):
        return self.lidar[:, 1].cumsum()

    @cached_property
    def forest(self):
        """Biomass in forest, and the indicator of forest."""
        forest = (self.lidar[:, 2] > 0.5) * 1.0
        return self.biomass * forest, forest

    @cached_property
    def satellite_sums(self):
        return np.array([self.by_stratum(each) for each in self.satellite.T])

    def any_cells(self, count, rng):
        return rng.integers(len(self.row), size=count)


def fitted(x, y, sums, **options):
    """A linear model refitted to the plots: its values there, its sums over cells, and the regression."""
    model = regress(x, y, **options)
    return (
        PlotPredictions(model.fitted, model.held_out, x.T),
        Sums(sums[0], np.tensordot(model.coefficients, sums, 1), sums),
        model,
    )


def draw_plots(county, design, n, rng):
    """The cells, and what the design adds to their Units."""
    if design == "random":
        return county.any_cells(n, rng), {}
    if design == "stratified":
        cells = np.concatenate([rng.choice(each, n // STRATA) for each in county.members])
        return cells, {"pre_stratum": county.stratum[cells], "weight": county.sizes[county.stratum[cells]]}
    if design == "unequal":
        cells = np.searchsorted(county.running_height, rng.random(n) * county.running_height[-1])
        return cells, {"weight": 1 / county.lidar[cells, 1]}
    if design == "clusters":  # four cells of one row, 3 apart, wrapped round its end
        first = county.any_cells(n // 4, rng)
        row = county.row[first, None]
        cells = county.starts[row] + (county.column[first, None] + 3 * np.arange(4)) % county.lengths[row]
        return cells.ravel(), {"cluster": np.arange(cells.size) // 4}
    if design == "systematic":
        step = round(np.sqrt(len(county.row) / n))
        row, column = np.mgrid[rng.integers(step) : ROWS : step, rng.integers(step) : COLUMNS : step]
        cells = (county.starts[row] + column)[column < county.lengths[row]]
        return cells, {"operator": on_grid(np.c_[county.column[cells], county.row[cells]] * 1.0, 5)}
    frame = county.any_cells(20 * n, rng)
    spread = (county.lidar[frame, 1:] - county.lidar[frame, 1:].mean(axis=0)) / county.lidar[frame, 1:].std(
        axis=0
    )
    chosen = local_pivotal(np.full(len(frame), 1 / 20), spread, seed=rng)
    return frame[chosen], {"operator": double_sampled(local_mean(spread[chosen], 4), 1 / 20)}


def plots_survey(county, rng, names, *, design="random", n=200, variance="loo", model=True):
    cells, more = draw_plots(county, design, n, rng)
    plots, y = Units(county.biomass[cells], county.stratum[cells], **more), county.biomass[cells]
    if not model:
        return estimate_arrays(plots, county.sizes, estimators=names), county.truth
    fit, sums, _ = fitted(
        county.lidar[cells], y, county.lidar_sums, weights=plots.weight, cluster=plots.cluster
    )
    return estimate_arrays(
        plots, county.sizes, fit=fit, sums=sums, variance=variance, estimators=names
    ), county.truth


def nearest_neighbour_survey(county, rng, names, *, n=200):
    """A model that repeats its own plots exactly. The population is every 40th cell, to keep it quick."""
    x, y, stratum = county.lidar[::40, 1:] * [1, 20], county.biomass[::40], county.stratum[::40]
    cells = rng.choice(len(y), n, replace=False)
    tree, sizes = KDTree(x[cells]), np.bincount(stratum) * 1.0
    fit = PlotPredictions(y[cells], y[cells][tree.query(x[cells], 2)[1][:, 1]])
    sums = Sums(sizes, np.bincount(stratum, y[cells][tree.query(x)[1]]))
    figures = estimate_arrays(Units(y[cells], stratum[cells]), sizes, fit=fit, sums=sums, estimators=names)
    return figures, np.array([y.mean(), *np.bincount(stratum, y) / sizes])


def phases_survey(county, rng, names, *, n=200, first=1000, two_sources=False, design="random"):
    points, more = draw_plots(county, design, first, rng)
    cells, own = points[:n], {name: values[:n] for name, values in more.items()}
    x, y = county.lidar[points], county.biomass[cells]
    fit, _, model = fitted(x[:n], y, county.lidar_sums, cluster=own.get("cluster"))
    values, second = x @ model.coefficients, None
    if two_sources:
        z = county.satellite[points]
        low, sums, baseline = fitted(z[:n], y, county.satellite_sums)
        second = SecondSource(low, sums, Moments.from_cells(z.T, x.T, values))
        values = values - z @ baseline.coefficients
    figures = estimate_arrays(
        Units(y, county.stratum[cells], **own),
        county.sizes,
        fit=fit,
        points=Units(values, county.stratum[points], **more),
        point_gradients=x.T,
        second=second,
        covariance=model.covariance,
        estimators=names,
    )
    return figures, county.truth


def draw_strips(county, kind, flown, rng):
    inclusion = np.full(ROWS, flown / ROWS)
    if kind == "systematic":
        rows = np.arange(rng.integers(ROWS // flown), ROWS, ROWS // flown)
    elif kind == "pps":
        inclusion = flown * county.lengths / len(county.row)
        rows = random_pps(inclusion, seed=rng)
    else:
        rows = np.sort(rng.choice(ROWS, flown, replace=False))
    return rows, StripDesign(rows, kind=kind, probabilities=inclusion[rows])


def strips_survey(county, rng, names, *, kind="random", n=1300, flown=FLOWN, variance="loo", unequal=False):
    """Plots fall anywhere in the strips, equally densely over the county or, if `unequal`, by height."""
    rows, strips = draw_strips(county, kind, flown, rng)
    density = np.repeat(1 / strips.inclusion, county.lengths[rows])
    inside = np.concatenate([county.starts[row] + np.arange(county.lengths[row]) for row in rows])
    size = county.lidar[inside, 1] if unequal else np.ones(len(inside))
    chosen = np.argpartition(rng.exponential(size=len(inside)) / (density * size), n)[:n]
    cells, strip = inside[chosen], np.searchsorted(rows, county.row[inside[chosen]])
    plots = Units(county.biomass[cells], county.stratum[cells], weight=1 / size[chosen])
    fit, sums, _ = fitted(county.lidar[cells], plots.values, county.strip_sums[:, rows], weights=plots.weight)
    options = {"fit": fit, "sums": sums, "strips": strips, "strip": strip, "variance": variance}
    return estimate_arrays(plots, county.sizes, estimators=names, **options), county.truth


def model_survey(county, rng, names, *, source="wall", n=200, true_model=True):
    """Plots are no probability sample: all lie in the southern half. Under a true model each repeat draws
    new errors, which grow with the biomass."""
    cells = len(county.row) - 1 - rng.integers(len(county.row) // 2, size=n)
    beta, x = np.array([0.0, 6, 40]), county.lidar[cells]
    y, truth = county.biomass[cells], county.truth
    if true_model:
        totals = beta @ county.lidar_sums
        y = x @ beta * rng.gamma(16, 1 / 16, n)
        truth = np.array([totals.sum() / county.sizes.sum(), *totals / county.sizes])
    fit, sums, model = fitted(x, y, county.lidar_sums)
    options = {"fit": fit, "sums": sums, "covariance": model.covariance, "estimators": names}
    if source == "strips":
        rows, strips = draw_strips(county, "random", FLOWN, rng)
        options |= {
            "sums": fitted(x, y, county.strip_sums[:, rows])[1],
            "strips": strips,
            "strip": np.full(n, -1),
        }
    if source in ("strips", "points") and "hierarchical" in names:
        points = county.any_cells(1000, rng)
        if source == "strips":
            points = np.concatenate([county.starts[row] + np.arange(county.lengths[row]) for row in rows])
        lidar, strip = county.lidar[points], county.row[points] if source == "strips" else None
        moments = Moments.from_cells(
            county.satellite[points].T, lidar.T, lidar @ model.coefficients, strip=strip
        )
        options["second"] = SecondSource(
            *fitted(county.satellite[cells], y, county.satellite_sums)[:2], moments
        )
    return estimate_arrays(Units(y, county.stratum[cells]), county.sizes, **options), truth


def forest_survey(county, rng, names, *, n=200):
    """Biomass per forest hectare: a ratio of two model-assisted estimates."""
    cells = county.any_cells(n, rng)
    results, totals = [], []
    for y in county.forest:
        fit, sums, _ = fitted(county.lidar[cells], y[cells], county.lidar_sums)
        plots = {"observed": y[cells], "predicted": fit.predicted, "held_out": fit.held_out}
        tally = {"cells": [sums.cells.sum()], "prediction_sum": [sums.predictions.sum()]}
        results.append(inventory(pd.DataFrame(plots), tally=Tally(pd.DataFrame(tally))))
        totals.append(y.sum())
    outcomes = [results[0].per(results[1]).outcomes[name] for name in names]
    whole = np.array([[each.mean[0], each.se[0], each.df[0]] for each in outcomes]).T[..., None]
    mean, se, df = np.pad(whole, ((0, 0), (0, 0), (0, STRATA)), constant_values=np.nan)
    half = half_width(se, df)
    figures = Figures(tuple(names), mean, se, df, mean - half, mean + half, np.array([]))
    return figures, np.full(STRATA + 1, totals[0] / totals[1])
