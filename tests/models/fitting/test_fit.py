import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.optimize import curve_fit

from sylvest.errors import InputError, SylvestWarning
from sylvest.models.fit import fit
from tests.models.conftest import make_plots

FORMS = [
    ("agb ~ h * d + C(cover)", "identity"),
    ("agb ~ h + d", "log"),
    ("agb ~ h + d + C(cover)", "multiplicative"),
    ("log(agb) ~ log(h) + log(d)", "identity"),
    ("sqrt(agb) ~ h + d", "identity"),
    ("agb > 90 ~ h", "logit"),
]


def test_least_squares_and_its_covariance_equal_statsmodels(plots):
    model = fit("agb ~ C(cover) + h + d + h:d", plots, weights="w")
    peer = smf.wls("agb ~ C(cover) + h + d + h:d", plots, weights=plots.w).fit(cov_type="HC3")
    np.testing.assert_allclose(model.coefficients, peer.params)
    whitened = sm.OLS(peer.model.wendog, peer.model.wexog).fit(cov_type="HC3")
    np.testing.assert_allclose(model.covariance, whitened.cov_params())
    assert list(model.coefficients.index[:3]) == ["Intercept", "C(cover)[pine]", "C(cover)[spruce]"]


@pytest.mark.parametrize("right", ["0 + C(cover) + h", "C(cover):h", "C(cover) * h", "0 + h"])
def test_classes_are_coded_as_in_r(plots, right):
    model, peer = fit(f"agb ~ {right}", plots), smf.ols(f"agb ~ {right}", plots).fit()
    np.testing.assert_allclose(model.fitted, peer.fittedvalues)
    assert len(model.coefficients) == len(peer.params)


@pytest.mark.parametrize(("link", "family"), [("log", sm.families.Poisson), ("logit", sm.families.Binomial)])
def test_links_equal_statsmodels(plots, link, family):
    plots["y"] = plots.agb if link == "log" else 1.0 * (plots.agb > 90)
    peer = smf.glm("y ~ h", plots, family=family(), var_weights=plots.w).fit()
    np.testing.assert_allclose(fit("y ~ h", plots, link=link, weights="w").coefficients, peer.params, 1e-6)


def test_multiplicative_equals_nonlinear_least_squares(plots):
    def power(x, b0, b1, b2):
        return np.exp(b0) * x[0] ** b1 * x[1] ** b2

    peer, _ = curve_fit(power, (plots.h, plots.d), plots.agb, xtol=1e-13, ftol=1e-13)
    np.testing.assert_allclose(fit("agb ~ h + d", plots, link="multiplicative").coefficients, peer, 1e-6)


def test_corrections_undo_the_bias_of_the_way_back():
    rng = np.random.default_rng(1)
    x, noise = rng.uniform(2, 9, 40_000), rng.normal(0, 0.5, 40_000)
    table = pd.DataFrame({"x": x, "a": x**1.5 * np.exp(noise), "b": (1 + x + noise) ** 2})
    logged, rooted = fit("log(a) ~ log(x)", table), fit("sqrt(b) ~ x", table)
    np.testing.assert_allclose(logged.coefficients, [0, 1.5, np.exp(0.25 / 2)], atol=0.02)
    np.testing.assert_allclose(rooted.coefficients, [1, 1, 0.25], atol=0.02)


@pytest.mark.parametrize(("formula", "link"), FORMS)
@pytest.mark.parametrize("cluster", [None, "tract"])
def test_held_out_equals_refitting_without_the_plot(formula, link, cluster):
    plots = make_plots(45)
    model = fit(formula, plots, link=link, weights="w", cluster=cluster)
    units, expected = plots[cluster] if cluster else plots.index, np.empty(len(plots))
    for unit in set(units):
        rest, own = plots[units != unit], plots[units == unit]
        expected[units == unit] = model.refit(rest, weights=rest.w).evaluate(own)
    np.testing.assert_allclose(model.held_out, expected, rtol=4e-3, atol=2e-3)
    rmse = np.sqrt(np.average((expected - model.observed) ** 2, weights=plots.w))
    assert model.accuracy.rmse == pytest.approx(rmse, rel=4e-3)


@pytest.mark.parametrize(("formula", "link"), FORMS)
@pytest.mark.parametrize("repeats", [150, pytest.param(800, marks=pytest.mark.slow)])
def test_variance_from_the_covariance_matches_repeated_fits(formula, link, repeats):
    cells = {name: column.to_numpy() for name, column in make_plots(5000, seed=3).items()}
    some = {name: column[:300] for name, column in cells.items()}
    model, rng, means, variances = (
        fit(formula, pd.DataFrame(some), link=link),
        np.random.default_rng(2),
        [],
        [],
    )
    for _ in range(repeats):
        rows = rng.integers(0, 5000, 200)
        again = model.refit({name: column[rows] for name, column in cells.items()})
        gradient = again.gradient(some).mean(axis=1)
        means.append(again.evaluate(some).mean())
        variances.append(gradient @ again.covariance @ gradient)
    assert np.sqrt(np.mean(variances)) / np.std(means) == pytest.approx(1.02, abs=2.5 / repeats**0.5)


@pytest.mark.parametrize(("formula", "link"), [FORMS[2], FORMS[3], ("agb ~ log(h)", "identity")])
def test_open_land_gets_the_mean_of_open_plots_or_zero(plots, formula, link):
    cells = pd.DataFrame({"h": [0, np.nan, 10], "d": [0, 0.5, 0.5], "cover": "pine"})
    forest = fit(formula, plots, link=link)
    plots.loc[:2, ["h", "d"]], plots.loc[:2, "agb"] = 0.0, [0.0, 3.0, 6.0]
    model = fit(formula, plots, link=link)
    np.testing.assert_allclose(forest.predict(cells)[:2], [0, np.nan])
    np.testing.assert_allclose(model.predict(cells)[:2], [3, np.nan])
    np.testing.assert_allclose(model.held_out[:3], [4.5, 3, 1.5])
    np.testing.assert_allclose(model.fitted, model.predict(plots))
    assert model.gradient(cells)[:, 0].tolist() == [0] * (len(model.coefficients) - 1) + [1]
    assert forest.outside_range(cells).tolist() == [True, False, False]


def test_a_term_that_is_left_out_treats_plots_and_cells_alike(plots):
    plots["d"] = 1.0 * (plots.d > 0.5)
    with pytest.warns(SylvestWarning, match="left out"):
        model = fit("agb ~ h + log(d)", plots)
    np.testing.assert_allclose([model.fitted, model.predict(plots)], [fit("agb ~ h", plots).fitted] * 2)


def test_plots_of_zero_count_under_a_logged_response(plots):
    plots.loc[:19, "agb"] = 0.0
    model = fit("log(agb) ~ log(h)", plots)
    assert model.fitted.sum() == pytest.approx(plots.agb.sum())
    assert np.isfinite(model.held_out).all()


def test_each_stratum_has_its_own_equation_and_small_ones_share(plots):
    plots.loc[:1, "cover"] = "larch"
    plots.loc[2:11, ["cover", "agb"]] = "water", 0.0
    with pytest.warns(SylvestWarning, match="'larch' are too few"):
        model = fit("agb ~ h + d", plots, link="log", by="cover")
    pine, pooled = (
        fit("agb ~ h + d", plots[plots.cover == "pine"], link="log"),
        fit("agb ~ h + d", plots, link="log"),
    )
    cells = pd.DataFrame({"h": 15.0, "d": 0.5, "cover": ["pine", "larch", "oak", "water", None]})
    expected = [pine.predict(cells)[0], *pooled.predict(cells)[:2], 0, np.nan]
    np.testing.assert_allclose(model.predict(cells), expected)
    np.testing.assert_allclose(model.held_out[plots.cover == "pine"], pine.held_out)
    own = model.coefficients.index.str.startswith("pine: ")
    np.testing.assert_allclose(model.covariance[np.ix_(own, own)], pine.covariance)
    np.testing.assert_allclose(model.gradient(cells)[own, 0], pine.gradient(cells)[:, 0])
    assert not model.gradient(cells)[~own, 0].any()


def test_a_class_with_one_plot_is_not_predicted_by_itself(plots):
    plots.loc[0, ["cover", "agb"]] = "larch", 900.0
    model = fit("agb ~ h + C(cover)", plots)
    assert model.fitted[0] == pytest.approx(900) and model.held_out[0] < 300


def test_selection_finds_the_true_terms_and_keeps_collinear_ones_apart(plots):
    rng = np.random.default_rng(4)
    plots["twin"], plots["noise"] = plots.h * rng.normal(1, 0.1, 120), rng.uniform(1, 2, 120)
    plots["y"] = 5 * plots.h + 5 * plots.twin + 80 * plots.d + rng.normal(0, 5, 120)
    formula = "y ~ noise + h + twin + d"
    assert fit(formula, plots, select="bic", max_vif=100).predictors == ("h", "twin", "d")
    assert fit(formula, plots, select="bic").predictors in (("h", "d"), ("twin", "d"))
    powers = fit("agb ~ noise + h + d + C(cover)", plots, select="bic", link="multiplicative")
    assert powers.predictors == ("h", "d", "cover")


def test_selection_among_noise_earns_no_accuracy():
    rng, names = np.random.default_rng(5), [f"x{i}" for i in range(20)]
    table = pd.DataFrame(rng.normal(size=(30, 21)), columns=["y", *names])
    honest = fit("y ~ " + " + ".join(names), table, select="aic")
    flattered = fit("y ~ " + " + ".join(honest.predictors), table)
    assert honest.accuracy.r2 < 0 < flattered.accuracy.r2


def test_a_regressor_that_memorises_its_plots_shows_its_real_error(plots):
    model = fit("agb ~ h + d", plots, regressor={"name": "KNeighborsRegressor", "n_neighbors": 1})
    fresh = make_plots(4000, seed=9)
    np.testing.assert_allclose(model.predict(plots), plots.agb)
    real = np.sqrt(np.mean((model.predict(fresh) - fresh.agb) ** 2))
    assert np.sqrt(np.mean((model.fitted - plots.agb) ** 2)) == pytest.approx(real, rel=0.25)
    assert model.covariance is None and model.gradient(fresh).shape == (0, 4000)


def test_folds_keep_clusters_whole(plots):
    twice = pd.concat([plots, plots]).assign(pair=np.tile(np.arange(120), 2))
    options = {"regressor": "DecisionTreeRegressor", "seed": 1}
    leaky, whole = fit("agb ~ h", twice, **options), fit("agb ~ h", twice, cluster="pair", **options)
    assert whole.accuracy.rmse > 2 * leaky.accuracy.rmse


@pytest.mark.slow
def test_intervals_hold_with_an_overfitting_regressor():
    cells = {name: column.to_numpy() for name, column in make_plots(4000, seed=3).items()}
    model = fit("agb ~ h + d", make_plots(), regressor="DecisionTreeRegressor")
    rng, covered = np.random.default_rng(6), []
    for _ in range(400):
        rows = rng.choice(4000, 100, replace=False)
        again = model.refit({name: column[rows] for name, column in cells.items()})
        residuals = again.observed - again.fitted
        error = again.evaluate(cells).mean() + residuals.mean() - cells["agb"].mean()
        covered.append(abs(error) < 1.984 * residuals.std(ddof=1) / 10)
    # 2.5 Monte Carlo errors of 400 repeats. Residuals of the tree's own plots would cover none.
    assert np.mean(covered) == pytest.approx(0.95, abs=0.027)


@pytest.mark.parametrize(("formula", "link"), [("agb ~ h", "logit"), ("agb ~ C(tall)", "log")])
def test_separation_gives_finite_numbers_and_a_warning(plots, formula, link):
    plots["agb"] = plots["tall"] = 1.0 * (plots.h > 12)
    with pytest.warns(SylvestWarning, match="separate"):
        model = fit(formula, plots, link=link)
    assert np.isfinite(model.covariance).all()
    assert np.mean(np.abs(model.fitted - plots.agb)) < 0.03


def test_missing_values_and_idle_terms_are_reported(plots):
    plots.loc[3, "h"], plots.loc[5, "agb"], plots["double"] = np.nan, np.nan, 2 * plots.d
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        model = fit("agb ~ h + d + double", plots)
    assert "without 2 of 120 plots" in str(said[0].message) and "row 4, 6" in str(said[0].message)
    assert "'double' is left out" in str(said[1].message)
    assert np.isnan(model.fitted[3]) and model.fitted[5] == pytest.approx(model.predict(plots)[5])
    assert model.accuracy.n == 118


def test_large_offsets_and_odd_units_do_not_matter(plots):
    moved = plots.assign(h=plots.h + 6.7e6, d=plots.d * 1e-9, agb=plots.agb * 1e6)
    for link in ("identity", "log"):
        expected = fit("agb ~ h + d", plots, link=link).held_out * 1e6
        np.testing.assert_allclose(fit("agb ~ h + d", moved, link=link).held_out, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("agb ~ hh", {}, "Did you mean 'h'"),
        ("agb ~ cover", {}, r"C\(cover\)"),
        ("agb ~ h", {"link": "logg"}, "Did you mean 'log'"),
        ("agb ~ h", {"link": "logit"}, "between 0 and 1"),
        ("agb - 100 ~ h", {"link": "log"}, "0 or more"),
        ("log(agb) ~ h", {"link": "log"}, "takes no link"),
        ("agb ~ log(h - 10)", {}, "negative number"),
        ("agb ~ C(h) + d", {}, "needs at least"),
        ("agb ~ h", {"weights": np.zeros(120)}, "positive"),
        ("agb ~ h", {"weights": [1, 2]}, "each of 120"),
        ("agb ~ h", {"cluster": np.ones(120)}, "one cluster"),
        ("agb ~ h", {"select": True}, "'aic' or 'bic'"),
        ("agb ~ h", {"regressor": "random_forest_regressor"}, "Did you mean 'RandomForestRegressor'"),
        ("agb ~ h", {"regressor": {"name": "Ridge", "alpah": 1}}, "Did you mean 'alpha'"),
        ("agb ~ h", {"regressor": {"name": "Ridge", "alpha": -1}}, "cannot be fitted"),
    ],
)
def test_refusals(plots, formula, options, cause):
    with pytest.raises(InputError, match=cause):
        fit(formula, plots, **options)
