import numpy as np
import pandas as pd
import pytest
import rasterio
from affine import Affine

from sylvest.errors import SylvestWarning
from sylvest.simulation.populations.fields import Patchiness
from sylvest.simulation.populations.imputation import imputed_population
from sylvest.simulation.populations.model import PopulationModel, Residuals
from sylvest.simulation.populations.population import Layout

SHAPE = (200, 240)


def neighbour_correlation(values, lag=1):
    grid = np.reshape(values, SHAPE)
    return np.corrcoef(grid[lag:].ravel(), grid[:-lag].ravel())[0, 1]


@pytest.fixture(scope="module")
def land():
    """A patchy map, and a truth whose residuals are patchy too and grow with it."""
    rng = np.random.default_rng(0)
    mapped = 60 * np.exp(0.5 * Patchiness(0.8, 60).draw(SHAPE, 10, rng).ravel().astype(float))
    truth = mapped * (1 + 0.2 * Patchiness(0.7, 50).draw(SHAPE, 10, rng).ravel())
    return mapped, truth, rng.choice(mapped.size, 1500, replace=False)


def likeness(land, known):
    mapped, truth, plots = land
    layout = Layout.from_mask(np.ones(SHAPE, bool), 10.0).with_strips(40)
    residuals = Residuals(truth[plots], mapped[plots], np.zeros(len(plots), int), plots)
    return PopulationModel(layout, "y", known, {"map": mapped[known]}, mapped[known], residuals)


def test_a_likeness_keeps_the_map_and_the_size_and_pattern_of_the_residuals(land):
    mapped, truth, plots = land
    population = likeness(land, np.arange(mapped.size)).population(seed=1)
    np.testing.assert_array_equal(population.columns()["map"], mapped)
    ours, real = population.values - mapped, truth - mapped
    for part in (mapped < 45, mapped > 80):
        assert ours[part].std() == pytest.approx(real[plots][part[plots]].std(), rel=0.1)
    assert neighbour_correlation(ours, 2) == pytest.approx(neighbour_correlation(real, 2), abs=0.12)


def test_land_between_strips_is_filled_like_the_land_in_them(land):
    mapped = land[0]
    made = likeness(land, np.flatnonzero(np.arange(mapped.size) // SHAPE[1] // 4 % 4 == 1))
    filled = [made.population(seed=seed).columns()["map"] for seed in range(4)]
    assert (np.mean(filled), np.std(filled)) == pytest.approx((mapped.mean(), mapped.std()), rel=0.1)
    for lag in (1, 6):
        ours = np.mean([neighbour_correlation(each, lag) for each in filled])
        assert ours == pytest.approx(neighbour_correlation(mapped, lag), abs=0.08)


def test_an_indicator_stays_one():
    predicted = np.random.default_rng(0).random(600)
    observed = (np.random.default_rng(1).random(600) < predicted) * 1.0
    residuals = Residuals(observed, predicted, np.zeros(600, int), np.arange(600))
    cells = np.repeat([0.1, 0.9], 2000)
    values = residuals.add_to(cells, np.zeros(4000, int), np.random.default_rng(2).normal(size=4000))
    assert set(values) == {0, 1}
    np.testing.assert_allclose(values.reshape(2, -1).mean(axis=1), [0.1, 0.9], atol=0.08)


def test_imputation_follows_the_raster_and_the_plots(land, tmp_path):
    mapped, truth, plots = land
    profile = {"height": 200, "width": 240, "count": 1, "dtype": "float64", "crs": "EPSG:25832"}
    with rasterio.open(
        tmp_path / "hv.tif", "w", transform=Affine(10, 0, 6e5, 0, -10, 67e5), **profile
    ) as file:
        file.write(mapped.reshape(1, *SHAPE))
    row, col = np.divmod(plots, SHAPE[1])
    table = pd.DataFrame({"x": 6e5 + 10 * col + 5, "y": 67e5 - 10 * row - 5, "agb": truth[plots]})
    table = table.assign(lidar=np.sqrt(table["agb"]).where(table.index > 0))
    with pytest.warns(SylvestWarning, match="1 of 1,500 plots lack 'lidar'"):
        population = imputed_population(
            table, {"hv": tmp_path / "hv.tif"}, response="agb", predictors=["lidar"]
        )
    cells = pd.DataFrame(population.columns()).assign(real=mapped)
    assert cells.corr().loc["hv", "real"] > 0.99 and cells.corr("spearman").loc["agb", "lidar"] > 0.99
    assert cells.corr().loc["agb", "real"] == pytest.approx(np.corrcoef(truth, mapped)[0, 1], abs=0.03)
    assert population.mean == pytest.approx(truth.mean(), rel=0.03)
    real = neighbour_correlation(truth / mapped, 2)
    assert neighbour_correlation(population.values / mapped, 2) == pytest.approx(real, abs=0.15)


def test_the_plots_with_the_highest_predictions_lend_their_share():
    """They have the largest residuals, so passing them over would make every error too small."""
    predicted = np.linspace(1, 100, 60)
    observed = predicted * (1 + np.resize([0.004, -0.004], 60) * predicted)
    residuals = Residuals(observed, predicted, np.zeros(60, int), np.arange(60))
    cells, scores = np.linspace(0.16, 100.84, 60_000), np.random.default_rng(0).normal(size=60_000)
    lent = np.bincount(residuals.donors(cells, np.zeros(60_000, int), scores))
    np.testing.assert_allclose(lent, 1000, rtol=0.12)


def test_a_trend_in_plots_alone_carries_over_to_the_strips():
    rng, layout = np.random.default_rng(0), Layout.from_mask(np.ones((40, 40), bool), 50.0).with_strips(50)
    plots = 40 * np.arange(2, 40, 5).repeat(10) + rng.integers(0, 40, 80)
    observed = 60 + 4.5 * (plots // 40) + rng.normal(0, 25, 80)
    residuals = Residuals(observed, np.full(80, observed.mean()), np.zeros(80, int), plots)
    flat = np.full(1600, observed.mean())
    values = PopulationModel(layout, "y", np.arange(1600), {"": flat}, flat, residuals).population().values
    assert values.reshape(40, 40).mean(axis=1).std() == pytest.approx(4.5 * np.arange(40).std(), rel=0.12)
