"""Selection among all metrics, the diagnostics and imputation, against statsmodels and plain loops."""

import pickle

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.spatial.distance import cdist
from statsmodels.multivariate.cancorr import CanCorr

import sylvest as sv
from sylvest.models.fitting.diagnostics import moran

SPECIES = ["pine", "spruce", "birch"]


@pytest.fixture
def table():
    random, n = np.random.default_rng(3), 150
    x, y = random.uniform(0, 3000, (2, n))
    h, d, idle = random.uniform(5, 25, n), random.uniform(0.1, 0.9, n), random.uniform(1, 2, n)
    agb = (20 + 8 * h + 60 * d) * random.lognormal(0, 0.08, n)
    table = pd.DataFrame(
        {"plot_id": range(n), "x": 6e5 + x, "y": 67e5 + y, "h_p90": h, "d1": d, "h_cv": idle}
    )
    shares = random.dirichlet([2, 2, 2], n) * np.column_stack([d, 1 - d, idle])
    table[SPECIES] = agb[:, None] * shares / shares.sum(axis=1, keepdims=True)
    return table.assign(agb=agb, n=agb.round(), side=np.where(x < 1500, "west", "east"))


def test_a_dot_chooses_among_the_metrics_and_never_a_field_value(table, tmp_path):
    model = sv.fit("agb ~ .", table)
    assert model.formula.dot == ("h_p90", "d1", "h_cv")
    np.testing.assert_allclose(model.coefficients, smf.ols("agb ~ h_p90 + d1", table).fit().params)
    assert sv.fit("agb ~ . - d1", table).predictors == ("h_p90",)
    model.save(tmp_path / "m.json")
    again = sv.load_model(tmp_path / "m.json")
    assert again.summary() == model.summary() == pickle.loads(pickle.dumps(model)).summary()
    assert str(table["x"][0])[:9] not in (tmp_path / "m.json").read_text()


def test_a_dot_without_metrics_takes_the_other_numbers(table):
    plots = table[["plot_id", "x", "y", "agb", "side"]].assign(ndvi=table["h_p90"], cover=table["d1"], w=2.0)
    assert sv.fit("agb ~ .", plots, weights="w").formula.dot == ("ndvi", "cover")
    with pytest.raises(sv.InputError, match="to stand for"):
        sv.fit("agb ~ .", plots[["agb", "side"]])


def test_aic_is_that_of_statsmodels_with_the_variance_counted(table):
    def aic(formula, **options):
        return sv.fit(formula, table, **options).diagnostics.aic

    def theirs(left, rows=table):
        return smf.ols(f"{left} ~ h_p90 + d1", rows).fit().aic + 2

    assert aic("agb ~ h_p90 + d1") == pytest.approx(theirs("agb"))
    assert aic("log(agb) ~ h_p90 + d1") == pytest.approx(theirs("np.log(agb)") + 2 * np.log(table.agb).sum())
    assert aic("sqrt(agb) ~ h_p90 + d1") == pytest.approx(
        theirs("np.sqrt(agb)") + np.log(4 * table.agb).sum()
    )
    by_side = sum(theirs("agb", rows) for _, rows in table.groupby("side"))
    assert aic("agb ~ h_p90 + d1", by="side") == pytest.approx(by_side)
    logit = smf.logit("tall ~ h_p90", table.assign(tall=(table.agb > 170) * 1)).fit(disp=0)
    assert aic("agb > 170 ~ h_p90", link="logit") == pytest.approx(logit.aic)
    mean = smf.glm("agb ~ h_p90", table, family=sm.families.Poisson()).fit().fittedvalues
    scaled = sm.WLS(table.agb - mean, np.zeros(len(table)), weights=1 / mean).loglike([0])
    assert aic("agb ~ h_p90", link="log") == pytest.approx(-2 * scaled + 2 * 3)
    assert np.isnan(aic("agb ~ h_p90", neighbours=3))


def test_importance_is_what_shuffling_adds_to_the_error(table):
    model = sv.fit("agb ~ h_cv + d1 + h_p90", table)
    found, rmse = model.diagnostics.importance, model.accuracy.rmse
    assert list(found) == ["h_p90", "d1", "h_cv"]
    for name, rise in found.items():
        expected = np.sqrt(rmse**2 + 2 * (model.coefficients[name] * table[name].std()) ** 2) - rmse
        assert rise == pytest.approx(expected, rel=0.15, abs=0.3)


def test_residuals_and_morans_i_by_its_definition(table):
    table["agb"] += 30 * np.sin(table["x"] / 400)
    model = sv.fit("agb ~ h_p90 + d1", table)
    press = smf.ols("agb ~ h_p90 + d1", table).fit().get_influence().resid_press
    np.testing.assert_allclose(model.residuals, press)
    ranks = cdist(*[table[["x", "y"]]] * 2).argsort(axis=1).argsort(axis=1)
    w, z = (ranks >= 1) & (ranks <= 8), press - press.mean()
    assert model.diagnostics.moran_i == pytest.approx(len(z) / w.sum() * (z @ w @ z) / (z @ z))
    assert model.diagnostics.moran_p == 0.001
    layer = gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table.x, table.y), crs=25832).to_crs(4326)
    in_degrees = sv.fit("agb ~ h_p90 + d1", layer).diagnostics
    assert in_degrees.moran_i == pytest.approx(model.diagnostics.moran_i, abs=0.01)
    assert [
        len(each.plot("residuals").axes) for each in (model, sv.fit("agb ~ d1", table[["agb", "d1"]]))
    ] == [3, 1]


def test_without_a_pattern_the_p_values_are_uniform():
    random = np.random.default_rng(0)
    p = [moran(random.uniform(size=(30, 2)), random.lognormal(size=30), seed)[1] for seed in range(100)]
    assert np.mean(p) == pytest.approx(0.5, abs=0.09)
    assert np.mean(np.less_equal(p, 0.05)) < 0.12


def test_blocks_are_held_out_whole_and_change_nothing_else(table):
    model = sv.fit("agb ~ h_p90 + d1", table, blocks=1000)
    errors = [
        smf.ols("agb ~ h_p90 + d1", table.drop(own.index)).fit().predict(own) - own["agb"]
        for _, own in table.groupby([(table[axis] - table[axis].min()) // 1000 for axis in "xy"])
    ]
    blocked = model.diagnostics.blocked
    assert blocked.rmse == pytest.approx(np.sqrt((pd.concat(errors) ** 2).mean()))
    assert blocked.method == "9 blocks of 1,000 m in 9 folds"
    assert model.accuracy == sv.fit("agb ~ h_p90 + d1", table).accuracy


def test_imputed_variables_add_up_also_when_saved_or_one_value_is_missing(table, tmp_path):
    table.loc[4, "birch"], names = np.nan, ["agb", *SPECIES]
    with pytest.warns(sv.SylvestWarning, match="without 1 of 150"):
        models = [sv.fit(f"{name} ~ .", table, neighbours=4, together=names) for name in names]
    np.testing.assert_allclose(
        *(np.delete(sum(m.held_out for m in part), 4) for part in (models[:1], models[1:]))
    )
    cells = table[["h_p90", "d1", "h_cv"]] * 1.03
    models[1].save(tmp_path / "pine.json")
    parts = [sv.load_model(tmp_path / "pine.json"), *models[2:]]
    np.testing.assert_allclose(models[0].predict(cells), sum(each.predict(cells) for each in parts))


def test_the_neighbours_are_the_most_similar_by_canonical_correlation(table):
    x, cells = table[["h_p90", "d1", "h_cv"]], table[["h_p90", "d1", "h_cv"]] * 1.05
    canonical = CanCorr(table[SPECIES], x)
    axes = canonical.x_cancoef * canonical.cancorr
    nearest = cdist(cells.to_numpy() @ axes, x.to_numpy() @ axes).argsort(axis=1)[:, :3]
    found = sv.fit("pine ~ .", table, neighbours=3, together=SPECIES).predict(cells)
    assert (
        np.isclose(found, table["pine"].to_numpy()[nearest].mean(axis=1)).mean() > 0.97
    )  # but for the ridge


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"blocks": 5000}, "one block of 5,000 m"),
        ({"blocks": "wide"}, "side of a square"),
        ({"neighbours": 0}, "whole number"),
        ({"neighbours": 140}, "fewer neighbours"),
        ({"neighbours": 3, "link": "log"}, "takes no"),
        ({"together": SPECIES}, "Give that too"),
        ({"neighbours": 3, "together": ["d1"]}, "both imputed and a predictor"),
        ({"neighbours": 3, "together": ["pines"]}, "Did you mean 'pine'"),
    ],
)
def test_bad_options(table, options, message):
    with pytest.raises(sv.InputError, match=message):
        sv.fit("agb ~ d1", table, **options)


def test_blocks_need_places(table):
    with pytest.raises(sv.InputError, match="every plot's place"):
        sv.fit("agb ~ d1", table[["agb", "d1"]], blocks=500)
