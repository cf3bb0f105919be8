import numpy as np
import pandas as pd
import pytest

import sylvest as sv
from benchmarks.monitoring import study
from sylvest.estimation.overlap import DateSample, Occasion, overlapping_totals
from sylvest.estimation.series import OTHER_ESTIMATOR, StockSeries, trend_weights

RNG = np.random.default_rng(3)
GRID = np.indices((8, 8)).reshape(2, -1) * 100.0
PLOTS = pd.DataFrame({"x": GRID[0], "y": GRID[1], "a": RNG.random(64), "b": RNG.random(64)})
VALUES = 50 + GRID[0] / 20 + RNG.normal(0, 9, 64) + RNG.normal(0, 3, (3, 64)) + [[0], [4], [9]]


def series(rows, design=None, plots=PLOTS, **options):
    design, stocks, samples = design or sv.PlotDesign(), [], []
    for own, values in zip(rows, VALUES, strict=False):
        table = plots.assign(observed=values).iloc[own]
        stocks.append(sv.inventory(table, design=design, **options))
        places = table[list(design.spread)].to_numpy() if design.is_local else None
        samples.append(DateSample(stocks[-1].sample, design, np.asarray(own), places))
    return StockSeries(stocks, samples)


@pytest.mark.parametrize(
    ("design", "columns"),
    [
        (sv.PlotDesign(), {}),
        (sv.PlotDesign(), {"cluster": np.arange(64) // 4}),
        (sv.PlotDesign(pre_strata={"a": 1, "b": 3}), {"pre_stratum": ["a", "b"] * 32}),
        (sv.PlotDesign(kind="systematic"), {}),
        (sv.PlotDesign(kind="spread", spread=("a", "b"), candidates=300), {}),
    ],
)
@pytest.mark.parametrize("shuffled", [False, True])
def test_permanent_plots_give_the_estimate_of_each_plots_own_slope(design, columns, shuffled):
    years, plots = [2000, 2003, 2010], PLOTS.assign(**columns)
    rows = [np.random.default_rng(date).permutation(64) if shuffled else np.arange(64) for date in range(3)]
    found = series(rows, design, plots).contrast(trend_weights(years), "trend").estimate("field")
    slopes = sv.inventory(plots.assign(observed=np.polyfit(years, VALUES, 1)[0]), design=design).estimate()
    np.testing.assert_allclose([found.values, found.se, found.df], [slopes.values, slopes.se, slopes.df])


def test_random_samples_have_the_covariance_of_their_overlap():
    rows = [np.arange(30), np.arange(10, 50), np.arange(50, 64)]
    found = series(rows)
    expected = np.diag([each[own].var(ddof=1) / len(own) for each, own in zip(VALUES, rows, strict=True)])
    expected[0, 1] = expected[1, 0] = 20 * np.cov(VALUES[:2, 10:30])[0, 1] / (30 * 40)
    np.testing.assert_allclose(found.covariance("field"), expected, atol=1e-12)
    for weights in ([-1, 1, 0], [-1, 0, 1], trend_weights([1, 2, 4])):
        assert found.contrast(weights, "change").estimate().se ** 2 == pytest.approx(
            weights @ expected @ weights
        )


def test_samples_that_are_spread_anew_have_the_local_mean_covariance():
    designs = [sv.PlotDesign(kind="spread", spread=names) for names in (("a",), ("b",))]
    stocks = [
        sv.inventory(PLOTS.assign(observed=y), design=each) for y, each in zip(VALUES, designs, strict=False)
    ]
    places = [PLOTS[["a"]].to_numpy(), PLOTS[["b"]].to_numpy()]
    samples = [
        DateSample(s.sample, d, np.arange(64), p) for s, d, p in zip(stocks, designs, places, strict=True)
    ]
    paper = overlapping_totals(
        *(Occasion(range(64), y / 64, p) for y, p in zip(VALUES, places, strict=False))
    )
    np.testing.assert_allclose(StockSeries(stocks, samples).covariance("field"), paper.covariance[:2, :2])


@pytest.mark.parametrize("seed", range(10))
def test_no_contrast_of_spread_samples_has_a_negative_variance(seed):
    rng = np.random.default_rng(seed)
    rows = [rng.choice(12, 10, replace=False) for _ in range(3)]
    covariance = series(rows, sv.PlotDesign(kind="spread", spread=("a", "b"))).covariance("field")
    assert np.linalg.eigvalsh(covariance).min() > 0 and covariance[0, 1] != 0


def test_a_change_says_where_the_stocks_have_another_estimator():
    plots = PLOTS.assign(predicted=60.0, domain_town=np.where(np.arange(64) < 8, "small", "large"))
    cells = pd.DataFrame(
        {"domain_town": ["small", "large"], "cells": [10, 90], "prediction_sum": [600, 5400]}
    )
    found = series([np.arange(64), np.arange(8, 64)], plots=plots, tally=sv.Tally(cells))
    table = found.contrast([-1, 1], "change").table.query("recommended").set_index("domain")
    assert table["estimator"].to_dict()["town=small"] == "synthetic"
    assert list(table.index[table["notes"].str.contains(OTHER_ESTIMATOR)]) == ["town=small"]


@pytest.mark.slow
@pytest.mark.parametrize("design", ["coordinated", "rotating", "split-panel"])
def test_changes_and_trends_are_unbiased_and_covered(design):
    """The Monte Carlo error is 0.1 for the bias, 7% for the ratio and 2.2 points for coverage."""
    table = study(design, 100)
    assert table["bias_per_se"].abs().max() < 0.35 and not table["no_se"].any()
    assert table["se_ratio"].between(0.75, 1.6).all()
    assert table["coverage"].min() > 0.86 and table["coverage"].mean() > 0.93
