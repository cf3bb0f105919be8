import numpy as np
import pandas as pd
import pytest

from sylvest.errors import InputError
from sylvest.models.change import CLASS, fit_change


def two_dates(n=60, seed=0, power=1.5):
    """Biomass is exactly 2 h^power, but for a further half that cut plots lose unseen."""
    rng = np.random.default_rng(seed)
    classes, h_1 = np.tile(["cut", "kept"], n // 2), rng.uniform(5, 25, n)
    h_2 = h_1 * np.where(classes == "cut", rng.uniform(0.2, 0.8, n), rng.uniform(1, 1.3, n))
    agb_2 = 2 * h_2**power * np.where(classes == "cut", 0.5, 1)
    return pd.DataFrame({"h_1": h_1, "h_2": h_2, "agb_1": 2 * h_1**power, "agb_2": agb_2, CLASS: classes})


@pytest.mark.parametrize("approach", ["ratio", "difference"])
def test_power_laws_are_recovered_in_each_class(approach):
    plots, cells = two_dates(), two_dates(seed=1)
    model = fit_change("agb ~ h", plots, dated=["h"], approach=approach, classes=plots[CLASS])
    np.testing.assert_allclose(model.evaluate(cells), cells.agb_2 - cells.agb_1, rtol=1e-6)


def test_direct_is_least_squares_on_the_differences():
    plots = two_dates()
    model = fit_change("agb ~ h", plots, dated=["h"])
    line = np.polyfit(plots.h_2 - plots.h_1, plots.agb_2 - plots.agb_1, 1)
    np.testing.assert_allclose(model.evaluate(plots), np.polyval(line, plots.h_2 - plots.h_1))


def test_a_plot_is_held_out_under_the_class_that_the_map_gives_it():
    plots = two_dates()
    model = fit_change("agb ~ h", plots, dated=["h"], classes=plots[CLASS])
    mapped = plots.assign(**{CLASS: "kept"})
    expected = [
        fit_change("agb ~ h", plots.drop(row), dated=["h"], classes=plots[CLASS].drop(row)).evaluate(mapped)[
            row
        ]
        for row in (0, 1)
    ]
    np.testing.assert_allclose(model.at_plots(mapped[CLASS], held_out=True)[0][:2], expected)


def test_the_cap_holds_the_ratio_of_its_class():
    plots = two_dates()
    model = fit_change(
        "agb ~ h", plots, dated=["h"], approach="ratio", classes=plots[CLASS], max_ratio={"cut": 1}
    )
    cells = {"h_1": np.full(2, 4.0), "h_2": np.full(2, 9.0), CLASS: np.array(["cut", "kept"])}
    np.testing.assert_allclose(model.evaluate(cells), [0, 54 - 16], atol=1e-5)


@pytest.mark.parametrize("approach", ["direct", "ratio", "difference"])
def test_open_and_cleared_land_have_a_prediction(approach):
    plots = two_dates(power=1).assign(agb_2=lambda table: 2 * table.h_2)
    plots.loc[:5, ["h_2", "agb_2"]] = plots.loc[4:7, ["h_1", "agb_1"]] = 0.0
    model = fit_change("agb ~ h", plots, dated=["h"], approach=approach)
    assert np.isfinite(model.at_plots(held_out=True)).all()
    cleared, bare = model.evaluate({"h_1": np.array([20.0, 0]), "h_2": np.zeros(2)})
    assert cleared == pytest.approx(-40, abs=0.01) and abs(bare) < 0.01


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("agb_2 ~ h", {}, "without a date"),
        ("log(agb) ~ h", {}, "plain response"),
        ("volume ~ h", {}, "no column 'volume_1'"),
        ("agb ~ h", {"approach": "ration"}, "Did you mean 'ratio'"),
        ("agb ~ h", {"max_ratio": 1}, "belongs to the ratio approach"),
        ("agb ~ h", {"approach": "ratio", "max_ratio": {"cut": 1}}, "no classes"),
    ],
)
def test_refusals(formula, options, cause):
    with pytest.raises(InputError, match=cause):
        fit_change(formula, two_dates(), dated=["h"], **options)


def test_disjoint_samples_need_the_difference_approach():
    plots, truth = two_dates().query("`change class` == 'kept'").copy(), 2 * (8 - 1)
    plots.loc[:30, "agb_1"] = plots.loc[31:, "agb_2"] = np.nan
    with pytest.raises(InputError, match='approach = "difference"'):
        fit_change("agb ~ h", plots, dated=["h"])
    model = fit_change("agb ~ h", plots, dated=["h"], approach="difference")
    assert model.evaluate({"h_1": np.ones(1), "h_2": np.full(1, 4)}) == pytest.approx(truth)
