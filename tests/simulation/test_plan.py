from itertools import product

import numpy as np
import pytest

from sylvest.errors import InputError
from sylvest.simulation.costs import DesignChoices, Precision
from sylvest.simulation.plan import plan

PRECISION = Precision(40, np.array([300.0, 0, 1500, 0]), field=9000)
OPTIONS = DesignChoices(
    PRECISION, plot_cost=200, strip_cost=3000, max_plots=600, room=np.arange(1, 41) * 1000
)


@pytest.fixture(scope="module")
def every_survey():
    strips, plots = np.array(list(product([0, *range(6, 41)], range(30, 601)))).T
    variance = np.where(strips, 300 * (1 / np.maximum(strips, 1) - 1 / 40) + 1500 / plots, 9000 / plots)
    return 3000 * strips + 200 * plots, np.sqrt(variance)


@pytest.mark.parametrize("target", [1.7, 3, 5, 12])
def test_no_cheaper_survey_reaches_the_target(every_survey, target):
    cost, se = every_survey
    best = OPTIONS.best(target=target, budget=None)
    assert best["cost"] == cost[se <= target].min() and best["se_percent"] <= target


@pytest.mark.parametrize("budget", [6000, 60_000, 150_000, 1e9])
def test_no_survey_within_the_budget_is_more_precise(every_survey, budget):
    cost, se = every_survey
    best = OPTIONS.best(target=None, budget=budget)
    assert best["se_percent"] == pytest.approx(se[cost <= budget].min()) and best["cost"] <= budget


@pytest.mark.parametrize(
    ("target", "budget", "message"),
    [
        (1, None, "No budget reaches a standard error of 1%.*600 plots give 1.6%"),
        (3, 20_000, "costs at least .* but the budget is 20,000, which buys 9.5%"),
        (None, 100, "Raise it to at least 6,000"),
    ],
)
def test_what_cannot_be_had_is_explained(target, budget, message):
    with pytest.raises(InputError, match=message):
        OPTIONS.best(target=target, budget=budget)


def test_the_curve_is_recovered_from_pilots():
    strips, plots = np.array(list(product([6, 15, 40], [50, 400]))).T
    found = Precision.fit(strips, plots, PRECISION.se(strips, plots), population=40, field=1)
    np.testing.assert_allclose(found.se([8, 30], [90, 500]), PRECISION.se([8, 30], [90, 500]))


@pytest.mark.slow
def test_the_planned_survey_delivers_its_target(square, tmp_path):
    options = {"formula": "agb ~ lidar", "plot_cost": 200, "km_cost": 900, "strip_design": "random"}
    found = plan(square.with_strips(32), **options, target=4, repeats=300)
    assert 6 <= found.strips < 75 and found.flown_km == pytest.approx(2.4 * found.strips)
    assert found.cost == pytest.approx(200 * found.plots + 900 * found.flown_km)
    assert 100 * found.check["se_observed"] / square.mean == pytest.approx(4, rel=0.13)
    assert len(found.plot(tmp_path / "plan.svg").axes) == 2
    assert "Field plots alone" in (tmp_path / "plan.svg").read_text()
