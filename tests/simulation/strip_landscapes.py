"""Landscapes of known truth for systematic strips, which run along their rows."""

import numpy as np
import pandas as pd
import shapely
from scipy.ndimage import gaussian_filter

from sylvest.simulation.demo.landscape import SLOT, make_landscape
from sylvest.simulation.design import Design
from sylvest.simulation.populations.fields import gaussian_field
from sylvest.simulation.populations.population import Layout, Population
from sylvest.simulation.study import simulate

SHAPE, CELL = (320, 240), 16.0


def patches(seed, *, reach=12, stretch=(0, 0), trend=0.0, mask=None, ridges=0.0, hidden=False):
    """Skewed biomass in an oval with three strata and four domains. `stretch` draws patches out, across and along.

    `trend` is the rise across the strips, in standard deviations, and `mask` the share of the oval that is in the
    area. `ridges` is the height of narrow ones that run the whole way along the strips. If `hidden`, they are in
    the model's errors, and not in its predictions.
    """
    rng = np.random.default_rng(seed)

    def field(reach, stretch=(0, 0), kind="exponential"):
        values = gaussian_filter(gaussian_field(SHAPE, reach, rng, kind=kind), stretch)
        return (values - values.mean()) / values.std()

    rows, cols = np.indices(SHAPE) / np.array(SHAPE)[:, None, None] - 0.5
    inside = rows**2 + cols**2 < 0.3
    if mask:
        inside &= (cover := field(6, kind="smooth")) < np.quantile(cover, mask)
    crests = ridges * gaussian_field((SHAPE[0], 1), 4, rng, kind="smooth")
    stratum = np.digitize(field(25, stretch, "smooth"), [-0.5, 0.6])
    height = (
        np.exp(
            0.3 * (stratum + field(reach, stretch) + crests * (not hidden) + 0.5 * field(0) + trend * rows)
        )
        * 10
    )
    values = 6 * height * np.exp(0.1 * field(reach) + 0.15 * field(0) + 0.3 * crests * hidden)
    labels = {"stratum": stratum, "domain_quarter": 2 * (rows > 0) + (cols > 0)}
    layout = Layout.from_mask(inside, CELL, {key: each[inside] for key, each in labels.items()})
    records = {"height": height[inside]}
    return Population(layout.with_strips(2 * CELL), "y", values[inside], records, np.arange(inside.sum()))


def demo_forest(seed):
    """The demo's stands, in cells of 16 m, with the mean tree height as predictor."""
    land, side = make_landscape(seed=seed, size=1.2), round(CELL / SLOT)

    def by_cell(slots):
        return slots.reshape(len(slots) // side, side, -1, side).mean(axis=(1, 3))

    x, y, trees = by_cell(land.x), by_cell(land.y), land.dates[0]
    inside = shapely.contains_xy(land.boundary, x, y)
    stratum = np.argmax(
        [shapely.contains_xy(each, x[inside], y[inside]) for each in land.cover.values()], axis=0
    )
    layout = Layout.from_mask(inside, CELL, {"stratum": stratum}).with_strips(2 * CELL)
    values, height = by_cell(trees.biomass)[inside] * 1e4 / SLOT**2, by_cell(trees.height)[inside]
    return Population(layout, "y", values, {"height": height**2}, np.arange(inside.sum()))


def judged(populations, formula, *, every, plots, repeats, **design):
    """By estimator, for the whole area, strata and domains: stated over true error, and coverage.

    Every `every`-th strip is flown. A landscape has so few starts that its own true error is much a matter of
    chance, so the mean squares are pooled over the `populations`.
    """
    tables = []
    for seed, population in enumerate(populations):
        strips = round((len(population.layout.strip_starts) - 1) / every)
        flight = Design(plots=plots, strips=strips, strip_design="systematic", **design)
        names = ["ratio", *["poststratified"] * ("stratum" in population.layout.zones)]
        tables.append(
            simulate(population, flight, formula=formula, estimators=names, repeats=repeats, seed=seed)
        )
    table = pd.concat(tables).query("estimator != 'recommended' and (stratum == 'all' or domain == 'all')")
    table = table.assign(
        part=np.select([table.stratum != "all", table.domain != "all"], ["strata", "domains"], "whole"),
        stated=table.se_estimated**2,
        true=table.se_observed**2 + table.bias**2,
    )
    means = table.groupby(["part", "estimator"])[["stated", "true", "coverage"]].mean()
    return means.assign(ratio=np.sqrt(means.stated / means.true))[["ratio", "coverage"]]
