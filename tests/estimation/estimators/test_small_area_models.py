import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from sylvest.estimation.core.design import PlotDesign
from sylvest.estimation.core.patches import Patches
from sylvest.estimation.core.tally import Tally
from sylvest.estimation.inventory import SurveyTables
from sylvest.estimation.mixed import spatial
from sylvest.estimation.mixed.regression import AreaRegression
from sylvest.estimation.results import Inventory
from tests.estimation.real_stands import covered_where_stands_stray, judged


def test_kriging_agrees_with_the_textbook_equations_on_every_cell(monkeypatch):
    """Universal kriging by its Lagrange system, for a square, an L and a scatter of 300 cells."""
    monkeypatch.setattr(spatial, "SHARES", np.array([0.5]))
    monkeypatch.setattr(spatial, "_BY_DISTANCE", np.ones(1))
    monkeypatch.setattr(spatial, "_BY_STAND", 1e-30)
    rng = np.random.default_rng(0)
    places, x, y = rng.uniform(0, 900, (40, 2)), np.c_[np.ones(40), rng.normal(size=40)], rng.normal(size=40)
    square = np.indices((10, 10)).reshape(2, -1).T * 20.0
    shapes = [square, 400 + square[square.min(axis=1) < 60], rng.uniform(0, 900, (300, 2))]
    means, cells = np.c_[np.ones(3), [0.5, -1, 0]], np.array([*map(len, shapes)])
    model = AreaRegression(y, x, np.zeros(3), means, np.ones(3), cells)
    patches = Patches.of_squares(np.repeat(range(3), cells), np.vstack(shapes), np.full(cells.sum(), 1e-6))
    own = spatial.OwnEffects(sparse.csr_array((3, 40)), np.ones(3))
    found = spatial.Kriging(model, places, np.array([300.0]), np.arange(40)).means(model, patches, own)

    def covariance(first, second):
        h = cdist(first, second) / 300
        return 0.5 * (0.75 * np.exp(-h) + 0.25 * np.exp(-8 * h))

    system = np.block([[covariance(places, places) + 0.5 * np.eye(40), x], [x.T, np.zeros((2, 2))]])
    sigma2 = y @ np.linalg.solve(system, np.r_[y, 0, 0])[:40] / 38
    for number, shape in enumerate(shapes):
        side = np.r_[covariance(places, shape).mean(axis=1), means[number]]
        weights = np.linalg.solve(system, side)
        variance = sigma2 * (covariance(shape, shape).mean() + 0.5 / len(shape) - weights @ side)
        assert found.mean[number] == pytest.approx(weights[:40] @ y)
        assert found.variance[number] == pytest.approx(variance, rel=0.1 if number == 2 else 1e-4)


def towns(rng, kind, groups=None):
    """30 towns × 2 strata that stray from the map, with 0 to 9 plots in a town."""
    zones = pd.MultiIndex.from_product([[*map(str, range(30))], [*"ab"]], names=["domain_town", "stratum"])
    zones = zones.to_frame(index=False).assign(cells=1000.0, level=rng.uniform(60, 140, 60))
    zones["effect"] = np.repeat(rng.normal(0, 10, 30), 2)
    plots = zones.iloc[np.repeat(2 * np.arange(30), np.arange(30) % 10) + rng.integers(2, size=135)]
    plots = plots.assign(predicted=plots.level + rng.normal(0, 20, 135))
    plots["observed"] = plots.predicted + plots.effect + rng.normal(0, 15, 135)
    tally = Tally(zones.assign(prediction_sum=zones.level * zones.cells))
    tables = SurveyTables(plots, tally=tally, design=PlotDesign(kind=kind), groups=groups)
    return Inventory.of(tables.data()), (zones.level + zones.effect).to_numpy().reshape(30, 2).mean(axis=1)


def test_a_domain_with_few_plots_gains_a_row_which_is_recommended_where_no_other_has_an_error():
    table = towns(np.random.default_rng(0), "random")[0].table
    best, modelled = table[table.recommended], table[table.estimator == "eblup"]
    assert best.se_mean.notna().all() and modelled.notes.str.contains("model-based").all()
    assert ((best.estimator == "eblup") == (best.n_plots < 2)).all()
    assert len(modelled) == (best.n_plots < 5).sum()


def test_domains_of_purposive_plots_are_covered():
    rng, covered = np.random.default_rng(1), []
    for _ in range(30):
        found, truth = towns(rng, "purposive")
        rows = found.table.query("recommended and domain != 'all' and stratum == 'all'")
        assert set(rows.estimator) == {"eblup"}
        covered.append((rows.ci_low <= truth) & (truth <= rows.ci_high))
    assert 0.92 < np.mean(covered) < 0.98


def test_a_group_of_domains_is_the_mean_of_its_members():
    groups = {"domain_town": {"few": ["0", "1", "10"]}, "stratum": {"first": ["a"]}}
    found = towns(np.random.default_rng(2), "random", groups)[0]
    table = found.table.query("recommended").set_index(["domain", "stratum"])
    group, members = table.loc["town_group=few", "all"], table.loc[[(f"town={n}", "all") for n in (0, 1, 10)]]
    assert group.estimator == "eblup" and group["mean"] == pytest.approx(members["mean"].mean())
    assert np.linalg.norm(members.se_mean) / 3 < group.se_mean < members.se_mean.mean()
    figures = table[["mean", "se_mean"]]
    np.testing.assert_allclose(figures.loc["town=0", "group=first"], figures.loc["town=0", "a"])


@pytest.mark.parametrize("name", ["kriged", "eblup"])
def test_stands_that_stray_one_by_one_are_covered(name):
    assert 91 < covered_where_stands_stray(0.15, name, 15) < 98.5


@pytest.mark.slow
@pytest.mark.parametrize(("predictor", "side", "repeats"), [("tree_cover", 200, 8), ("neighbour", 1000, 20)])
def test_stands_of_a_real_forest_are_covered(real_data, predictor, side, repeats):
    found = judged(real_data, predictor, side, repeats=repeats, estimators=["kriged"]).iloc[0]
    assert 92.5 < found.covered < 98.7 and min(found.lowest_fifth, found.highest_fifth, found.owners) > 88
    assert found.rmse < 0.9 * found.rmse_of_model
