import json
import pickle
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

from sylvest.errors import InputError
from sylvest.models.fit import fit
from sylvest.models.fitting import equation
from sylvest.models.stored import load_model
from tests.models.conftest import make_plots
from tests.models.fitting.test_fit import FORMS

KINDS = [(formula, {"link": link}) for formula, link in FORMS] + [
    ("agb ~ h + log(d) + w", {"by": "cover", "select": "bic"}),
    ("agb ~ h + I(d > 0.5) + C(cover)", {"regressor": {"name": "RandomForestRegressor", "n_estimators": 3}}),
    ("agb ~ h", {"regressor": Ridge(alpha=500.0)}),
]


@pytest.mark.parametrize(("formula", "link"), FORMS)
def test_gradient_is_the_slope_of_the_prediction(plots, formula, link):
    model = fit(formula, plots, link=link)
    part = model.parts[0]

    def nudged(step):
        curve = replace(part.equation.predictor, coefficients=model.coefficients.to_numpy() + step)
        return replace(model, parts=(replace(part, equation=replace(part.equation, predictor=curve)),))

    steps = 1e-6 * np.eye(len(model.coefficients))
    slopes = [(nudged(step).evaluate(plots) - nudged(-step).evaluate(plots)) / 2e-6 for step in steps]
    np.testing.assert_allclose(model.gradient(plots), slopes, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(("formula", "options"), KINDS)
def test_blocks_of_float32_keep_their_shape_and_type(plots, formula, options):
    model = fit(formula, plots, **options)
    block = {name: plots[name].to_numpy(np.float32).reshape(10, 12) for name in ("h", "d", "w")}
    block["cover"], block["h"][0, 0] = plots.cover.to_numpy().reshape(10, 12), np.nan
    before = block["h"].copy()
    for result in (model.evaluate(block), model.prediction_error(block)):
        assert result.dtype == np.float32 and np.flatnonzero(np.isnan(result)).tolist() == [0]
    np.testing.assert_allclose(model.evaluate(block).ravel()[1:], model.predict(plots)[1:], 1e-4, 1e-4)
    assert model.gradient(block).shape == (len(model.coefficients), 10, 12)
    assert not model.outside_range(block).any()
    np.testing.assert_array_equal(block["h"], before)


@pytest.mark.parametrize("chunks", [None, 1])
def test_a_grid_keeps_its_place_and_its_nodata(plots, chunks):
    model = fit("agb ~ h", plots)
    height = xr.DataArray(
        [[10.0, -9999], [20.0, 99.0]], {"y": [15, 5], "x": [5, 15]}, attrs={"_FillValue": -9999}
    )
    grid = xr.Dataset({"h": height}).rio.write_crs(25832)
    grid = grid.chunk(chunks) if chunks else grid
    result = model.predict(grid)
    np.testing.assert_allclose(result.values.ravel(), model.evaluate({"h": [10, np.nan, 20, 99]}))
    assert result.name == "agb" and result.rio.crs.to_epsg() == 25832
    assert model.outside_range(grid).values.tolist() == [[False, False], [False, True]]
    with pytest.raises(InputError, match="needs 'h'"):
        model.predict(grid.rename(h="height"))


def test_raster_codes_match_labels_and_a_new_class_gets_the_mean_effect(plots):
    plots["code"] = plots.cover.map({"birch": "1", "pine": "2", "spruce": "10"})
    model = fit("agb ~ C(code)", plots)
    cells = {"code": np.array([1, 10, 7, np.nan], np.float32)}
    means = plots.groupby("code").agb.mean()
    np.testing.assert_allclose(model.evaluate(cells), [means["1"], means["10"], plots.agb.mean(), np.nan])
    assert model.outside_range(cells).tolist() == [False, False, True, False]


def test_a_wild_cell_cannot_explode(plots):
    model, cell = fit("agb ~ h", plots, link="log"), {"h": np.array([5000], np.float32)}
    assert model.evaluate(cell) == pytest.approx(5 * plots.agb.max())
    assert not model.gradient(cell).any() and model.outside_range(cell).all()


def test_prediction_error_follows_the_real_error_at_low_and_high_biomass():
    model, fresh = fit("agb ~ h + d", make_plots(800), link="multiplicative"), make_plots(20_000, seed=1)
    predicted = model.predict(fresh)
    squares = pd.DataFrame({"real": (predicted - fresh.agb) ** 2, "said": model.prediction_error(fresh) ** 2})
    by_level = np.sqrt(squares.groupby(pd.qcut(predicted, 3)).mean())
    np.testing.assert_allclose(by_level.said, by_level.real, rtol=0.15)


@pytest.mark.parametrize(("formula", "options"), KINDS)
def test_a_saved_or_sent_model_is_the_same_model(plots, tmp_path, formula, options):
    plots.loc[:3, ["h", "d"]] = 0.0
    model, fresh = fit(formula, plots, **options), make_plots(50, seed=2)
    model.save(tmp_path / "model.json")
    for again in (load_model(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        for method in ("predict", "prediction_error", "outside_range"):
            pd.testing.assert_series_equal(getattr(again, method)(fresh), getattr(model, method)(fresh))
        assert json.dumps(again.summary(), allow_nan=False) == json.dumps(model.summary())
        np.testing.assert_array_equal(again.held_out, model.held_out)


def test_format_1_still_opens():
    model = load_model(Path(__file__).parents[1] / "formats" / "model-1.json")
    # Fitted to agb = 3 h², and twice that in spruce, with open plots of 1 and 3.
    cells = pd.DataFrame({"h": [2, 2, 0], "cover": ["pine", "spruce", "pine"]})
    np.testing.assert_allclose(model.predict(cells), [12, 24, 2])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda content: content.update(format=3), "Upgrade"),
        (lambda content: content.pop("kind"), "not a sylvest model"),
        (lambda content: content["parts"][0]["columns"].pop(), "damaged"),
        (lambda content: content["parts"][0]["curve"].update(coefficients=[1, None]), "damaged"),
        (lambda content: content["parts"][0].update(columns=[[], ["print(h)"]]), "no function"),
        (lambda content: content.update(regressor={"name": "Pipeline"}), "no regressor"),
    ],
)
def test_a_changed_file_is_refused(plots, tmp_path, change, cause):
    path = tmp_path / "model.json"
    fit("agb ~ h", plots).save(path)
    change(content := json.loads(path.read_text(encoding="utf-8")))
    path.write_text(json.dumps(content))
    with pytest.raises(InputError, match=rf"model\.json.*{cause}"):
        load_model(path)


def test_what_only_a_pickle_could_hold_is_not_saved(plots, tmp_path):
    model = fit("agb ~ h", plots, regressor=make_pipeline(Ridge()))
    with pytest.raises(InputError, match="only a pickle"):
        model.save(tmp_path / "model.json")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("formula", "options"), KINDS)
def test_results_do_not_depend_on_how_many_values_are_held_at_once(plots, monkeypatch, formula, options):
    model, cells = fit(formula, plots, **options), plots.copy()
    cells.loc[cells.index[:3], "h"], cells.loc[cells.index[3:6], "d"] = np.nan, 0.0
    whole = model.evaluate(cells), model.gradient(cells), model.prediction_error(cells)
    monkeypatch.setattr(equation, "VALUES_AT_ONCE", 100)
    np.testing.assert_allclose(model.evaluate(cells), whole[0], rtol=1e-12)
    np.testing.assert_array_equal(model.gradient(cells), whole[1])
    np.testing.assert_allclose(model.prediction_error(cells), whole[2], rtol=1e-10)


@pytest.mark.parametrize(("formula", "by"), [("agb ~ h + C(zone)", None), ("agb ~ h", "zone")])
def test_many_classes_take_the_memory_of_a_few(monkeypatch, formula, by):
    rng, size = np.random.default_rng(0), 20_000
    cells = pd.DataFrame({"h": rng.uniform(2, 25, size), "zone": np.arange(size) % 80})
    model = fit(formula, cells[:800].assign(agb=8 * cells["h"][:800] + rng.normal(0, 5, 800)), by=by)
    expected = model.gradient(cells).sum(axis=1)
    monkeypatch.setattr(equation, "VALUES_AT_ONCE", 4 * size)
    tracemalloc.start()
    try:
        sums = [row.sum() for row in model.linearise_by_row(cells)[1]]
        model.prediction_error(cells)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(sums, expected)
    assert peak < 40 * 8 * size
