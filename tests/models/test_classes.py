import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from sylvest.errors import InputError, SylvestWarning
from sylvest.models.classes import choose_classes, classify, fit_classes

RULES = {
    "deforestation": "agb_2 < 0.1 * agb_1",
    "degradation": "stage == 'mature' and stems_2 < 0.7 * stems_1 or stage == 'young' and stems_2 < 0.5 * stems_1",
}


def make_classes(spread, n=60, seed=0):
    rng = np.random.default_rng(seed)
    code = rng.integers(0, 3, n)
    columns = {"a": rng.normal(code, spread), "b": rng.normal(code == 1, spread), "tract": np.arange(n) // 3}
    return pd.DataFrame(columns), np.array(["cut", "kept", "thinned"], object)[code]


def test_the_first_rule_that_holds_decides():
    rows = [
        (5, 100, "mature"),
        (80, 600, "mature"),
        (80, 600, "young"),
        (5, None, None),
        (None, 100, "young"),
    ]
    plots = pd.DataFrame(rows, columns=["agb_2", "stems_2", "stage"]).assign(agb_1=100, stems_1=1000)
    expected = ["deforestation", "degradation", "untouched", "deforestation", None]
    assert classify(plots, RULES, otherwise="untouched").tolist() == expected
    with pytest.raises(InputError, match="not a condition"):
        classify(plots, {"cut": "agb_2 - agb_1"}, otherwise="kept")


def test_coefficients_equal_statsmodels():
    plots, observed = make_classes(0.8, n=200)
    model = fit_classes("a + b", plots, observed)
    peer = sm.MNLogit(model.observed, sm.add_constant(plots[["a", "b"]])).fit(disp=False, tol=1e-12)
    np.testing.assert_allclose(model.coefficients[1:], peer.params.T, rtol=1e-6)
    np.testing.assert_array_equal(model.fitted, peer.predict().argmax(axis=1))


def test_the_tests_of_fit_and_of_the_coefficients_equal_statsmodels():
    plots, observed = make_classes(0.8, n=200)
    model = fit_classes("a + b", plots, observed)
    peer = sm.MNLogit(model.observed, sm.add_constant(plots[["a", "b"]])).fit(disp=False, tol=1e-12)
    expected, tests = np.asarray(peer.predict()), model.goodness
    pearson = ((np.eye(3)[model.observed.astype(int)] - expected) ** 2 / expected).sum()
    assert (tests.deviance, tests.pearson, tests.df) == pytest.approx((-2 * peer.llf, pearson, 394))
    assert (tests.deviance_p, tests.pearson_p) == pytest.approx(stats.chi2.sf([-2 * peer.llf, pearson], 394))
    table = model.coefficient_table()
    np.testing.assert_allclose(table["se"], peer.bse.T.to_numpy().ravel(), rtol=1e-5)
    np.testing.assert_allclose(table["p"], peer.pvalues.T.to_numpy().ravel(), rtol=1e-3)


def test_a_cluster_of_copies_says_no_more_of_the_coefficients_than_one_plot():
    plots, observed = make_classes(0.8, n=600)
    rows = np.repeat(np.arange(600), 3)
    copied = fit_classes("a + b", plots.iloc[rows], observed[rows], cluster=rows).errors[1:]
    np.testing.assert_allclose(copied, fit_classes("a + b", plots, observed).errors[1:], rtol=0.15)


def test_the_candidate_with_the_best_held_out_accuracy_is_chosen():
    plots, observed = make_classes(0.6, n=90)
    candidates = ["tract", "a + b", "b"]
    alone = [fit_classes(each, plots, observed) for each in candidates]
    model = choose_classes(candidates, plots, observed)
    accuracy = [np.mean(each.held_out == each.observed) for each in alone]
    np.testing.assert_allclose(model.candidates["accuracy"], accuracy)
    assert model.candidates["chosen"].tolist() == [False, True, False]
    np.testing.assert_array_equal(model.held_out, alone[1].held_out)


@pytest.mark.slow
def test_choosing_among_noise_does_not_flatter_the_map():
    rng, names, winners, reported = np.random.default_rng(2), list("abcdefgh"), [], []
    for _ in range(12):
        plots = pd.DataFrame(rng.normal(size=(40, 8)), columns=names)
        model = choose_classes(names, plots, np.array(["cut", "kept"] * 20, object))
        winners.append(model.candidates["accuracy"].max())
        reported.append(np.mean(model.held_out == model.observed))
    assert np.mean(winners) > 0.55 and np.mean(reported) < np.mean(winners) - 0.04


def test_a_weight_counts_as_so_many_plots():
    plots, observed = make_classes(0.8)
    weights = np.tile([1, 3], 30)
    rows = np.repeat(np.arange(60), weights)
    expected = fit_classes("a + b", plots.iloc[rows], observed[rows]).coefficients
    np.testing.assert_allclose(
        fit_classes("a + b", plots, observed, weights=weights).coefficients, expected, 1e-6
    )


@pytest.mark.parametrize(("spread", "cluster"), [(0.8, None), (0.45, None), (0.8, "tract")])
def test_held_out_classes_equal_refitting(spread, cluster):
    plots, observed = make_classes(spread, n=36)
    units, expected = plots[cluster] if cluster else plots.index, np.empty(36)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SylvestWarning)
        model = fit_classes("a + b", plots, observed, cluster=cluster)
        for unit in set(units):
            expected[units == unit] = fit_classes(
                "a + b", plots[units != unit], observed[units != unit]
            ).evaluate(plots[units == unit])
    np.testing.assert_array_equal(model.held_out, expected)
    assert spread < 0.5 or (model.held_out != model.fitted).any()


def test_perfect_separation_gives_the_right_map_and_a_warning():
    plots, observed = make_classes(0.05)
    with pytest.warns(SylvestWarning, match="separate a class"):
        model = fit_classes("a + b", plots, observed)
    fresh, truth = make_classes(0.05, seed=1)
    assert np.array(model.classes)[model.evaluate(fresh).astype(int)].tolist() == truth.tolist()
    np.testing.assert_array_equal(model.held_out, model.observed)


def test_where_a_term_is_undefined_plots_and_cells_get_the_commonest_class_of_such_plots():
    plots, observed = make_classes(0.8)
    plots["open"] = np.where(np.arange(60) < 6, 0.0, 1.0)
    observed[:6] = "thinned"
    model = fit_classes("a + log(open)", plots, observed)
    assert (model.evaluate(plots)[:6] == 2).all() and (model.held_out[:6] == 2).all()


def test_classes_with_no_plot_or_one_and_cells_without_values():
    plots, observed = make_classes(0.8)
    observed[0], observed[1], plots.loc[2, "a"] = "burnt", None, np.nan
    with pytest.warns(SylvestWarning) as said:
        model = fit_classes("a + b", plots, observed, classes=["flooded"])
    assert any("no plot is of the class 'flooded'" in str(each.message) for each in said)
    assert model.classes[:2] == ("flooded", "burnt") and model.held_out[0] > 1
    assert 0 not in model.fitted and np.flatnonzero(np.isnan(model.fitted)).tolist() == [2]
    assert (fit_classes("a", plots, ["kept"] * 60).evaluate({"a": np.array([9.0])}) == 0).all()
