"""Bias and coverage of the changes and the trend over three dates, under each way to follow a sample up.

python benchmarks/monitoring.py [REPEATS [DESIGN...]]
"""

import sys

import numpy as np
import pandas as pd

import sylvest as sv
from sylvest.estimation.core.design import PANEL_NEIGHBOURS
from sylvest.estimation.overlap import DateSample
from sylvest.estimation.series import StockSeries, trend_weights
from sylvest.sampling.designs.monitoring import draw_panel, draw_series, refill
from sylvest.simulation.populations.fields import gaussian_field

SIDE, PLOTS, YEARS = 60, 150, (2015, 2021, 2025)
CONTRASTS = {"last period": [0, -1, 1], "whole": [-1, 0, 1], "trend": trend_weights(YEARS)}
DESIGNS = ("coordinated", "split-panel", "independent", "permanent", "rotating")
ESTIMATORS = ("field", "model_assisted")


def population():
    """Cells that grow, of which 5% are cleared in each period. The model's errors last from date to date."""
    rng = np.random.default_rng(0)
    y, x = np.indices((SIDE, SIDE)).reshape(2, -1)
    patches, lasting = (gaussian_field((SIDE, SIDE), reach, rng).ravel() for reach in (8, 4))
    heights = [np.clip(14 + 4 * patches + rng.normal(0, 2, SIDE**2), 1, None)]
    for years in np.diff(YEARS):
        grown = heights[-1] + years * rng.gamma(4, 0.06, SIDE**2)
        heights.append(np.where(rng.random(SIDE**2) < 0.05, 1, grown))
    stoutness = 0.1 * lasting + rng.normal(0, 0.12, SIDE**2)
    biomass = [2.5 * each**1.4 * np.exp(stoutness + rng.normal(0, 0.05, SIDE**2)) for each in heights]
    cells = pd.DataFrame({"x": x + rng.random(SIDE**2), "y": y + rng.random(SIDE**2)})
    zones = {"stratum": np.where(y < 24, "north", "south"), "domain_town": np.where(x < 12, "west", "east")}
    return cells.assign(**zones), np.array(heights), np.array(biomass)


def draw(design, cells, spreads, rng):
    """Each date's cells. Permanent plots lose 3% at each visit; a rotating sample is stratified, and keeps 60%."""
    if design == "rotating":
        strata = [rng.permutation(rows) for rows in cells.groupby("stratum").indices.values()]
        return [np.concatenate([each[30 * date :][: PLOTS // 2] for each in strata]) for date in range(3)]
    chances = np.full(len(cells), PLOTS / len(cells))
    if design == "split-panel":  # as `sylvest sample --keep 0.5` draws it
        samples = draw_series("independent", chances, spreads[:1], seed=rng)
        for spread in spreads[1:]:
            samples.append(
                refill(chances, spread, draw_panel(samples[-1], PLOTS // 2, spread, seed=rng), seed=rng)
            )
        return samples
    samples = draw_series(design, chances, spreads, seed=rng)
    return [each[rng.random(len(each)) > 0.03 * (design == "permanent")] for each in samples]


def stock(design, cells, date, rows, height, biomass, spread):
    """One date's estimates, with the model fitted anew."""
    plots = cells.iloc[rows].assign(
        observed=biomass[rows], a=spread[rows, 0], b=spread[rows, 1], c=spread[rows, 2]
    )
    neighbours = PANEL_NEIGHBOURS if design == "split-panel" and date else None
    drawn, x = (
        sv.PlotDesign(kind="spread", spread=("a", "b", "c"), neighbours=neighbours),
        np.vander(height, 3),
    )
    if design == "rotating":
        drawn = sv.PlotDesign(pre_strata=cells["stratum"].value_counts().to_dict())
        plots["pre_stratum"] = plots["stratum"]
    solver = np.linalg.pinv(x[rows])
    predicted, leverage = x @ (solver @ biomass[rows]), np.einsum("ij,ji->i", x[rows], solver)
    plots["predicted"] = predicted[rows]
    plots["held_out"] = biomass[rows] - (biomass[rows] - predicted[rows]) / (1 - leverage)
    sums = cells.assign(cells=1.0, prediction_sum=predicted).drop(columns=["x", "y"])
    tally = sv.Tally(sums.groupby(["stratum", "domain_town"], as_index=False).sum())
    found = sv.inventory(plots, tally=tally, design=drawn).only(ESTIMATORS)
    return found, DateSample(found.sample, drawn, rows, spread[rows] if drawn.is_local else None)


def study(design, repeats, seed=1):
    """A row for each contrast, estimator and zone: the whole, and a domain with a fifth of it."""
    (cells, heights, biomass), rng, records = population(), np.random.default_rng(seed), []
    spreads = [np.column_stack([cells["x"], cells["y"], each]) for each in heights]
    spreads = [(each - each.mean(axis=0)) / each.std(axis=0) for each in spreads]
    spreads = spreads[:1] * 3 if design == "permanent" else spreads
    truths = {
        "all": biomass.mean(axis=1),
        "town=west": biomass[:, cells["domain_town"] == "west"].mean(axis=1),
    }
    for _ in range(repeats):
        samples = draw(design, cells, spreads, rng)
        dates = [
            stock(design, cells, *each)
            for each in zip(range(3), samples, heights, biomass, spreads, strict=True)
        ]
        series, kept = StockSeries(*zip(*dates, strict=True)), np.isin(samples[2], samples[1]).mean()
        for name, weights in CONTRASTS.items():
            found = series.contrast(weights, name)
            domains, strata = found.targets.labels()
            for estimator, result in found.results.items():
                se, low, high, _ = found.values.limits(result, 0.95)
                for zone, truth in truths.items():
                    at, true = np.argmax((domains == zone) & (strata == "all")), truth @ weights
                    figures = result.mean[at] - true, se[at], low[at] <= true <= high[at], kept
                    records.append((name, estimator, zone, *figures))
    columns = ["contrast", "estimator", "zone", "error", "se", "covered", "kept"]
    groups = pd.DataFrame(records, columns=columns).groupby(["estimator", "zone", "contrast"])
    true_se = groups["error"].std()
    return pd.DataFrame(
        {
            "kept": groups["kept"].mean(),
            "bias_per_se": groups["error"].mean() / true_se,
            "true_se": true_se,
            "se_ratio": groups["se"].agg(lambda se: np.sqrt((se**2).mean())) / true_se,
            "coverage": groups["covered"].mean(),
            "no_se": repeats - groups["se"].count(),
        }
    )


if __name__ == "__main__":
    for each in sys.argv[2:] or DESIGNS:
        print(
            each,
            study(each, int(sys.argv[1]) if sys.argv[1:] else 400).round(3).to_string(),
            sep="\n",
            flush=True,
        )
