from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from sylvest.simulation.audit import audit, verdicts
from sylvest.simulation.design import Design
from sylvest.simulation.study import Study, simulate
from tests.simulation.real_populations import against_brute_force

ROWS = 200


def audited(se, half_width=None, *, own=None, answered=1.0):
    """Many independent audits of an estimate whose true error is standard normal."""

    def trial(rng):
        error = np.where(rng.random(ROWS) < answered, rng.normal(size=ROWS), np.nan)
        return np.array([np.zeros(ROWS), error, np.full(ROWS, se), abs(error) < (half_width or 1.96 * se)])

    labels = pd.DataFrame({"row": range(ROWS)})
    return audit(Study(labels, lambda _: trial), labels.assign(recommended=True, se_mean=own or se))


@pytest.mark.parametrize(
    ("se", "half_width", "verdict", "least"),
    [
        (1.0, None, "holds", 0.98),
        (0.96, None, "holds", 0.8),  # covers 94%
        (0.839, None, "too narrow", 0.9),  # 90%
        (0.865, None, "too narrow", 0.5),  # 91%
        (0.16, 1.96, "too narrow", 1),
        (1.5, None, "too wide", 1),
        (1.0, 3.0, "too wide", 0.98),
    ],
)
def test_a_verdict_follows_the_true_coverage_and_error(se, half_width, verdict, least):
    found = audited(se, half_width)["verdict"]
    assert (found == verdict).mean() >= least
    assert set(found) <= {verdict, "cannot tell"}


@pytest.mark.parametrize(
    ("options", "reason"), [({"own": 2.0}, "far from this survey's"), ({"answered": 0.4}, "gave no interval")]
)
def test_nothing_holds_that_was_not_tested(options, reason):
    found = audited(1.0, **options)
    assert set(found["verdict"]) == {"cannot tell"} and found["reason"].str.contains(reason).all()
    assert set(found["repeats"]) == {500}


def test_strips_in_step_with_the_land_are_too_narrow(square):
    """On stripes that repeat with the spacing, all the strips of a systematic sample are alike."""
    stripes = replace(square, values=square.values + 40 * (np.arange(22_500) // 450 % 5)).with_strips(48)
    design = Design(plots=100, strips=10, strip_design="systematic")
    table = simulate(stripes, design, formula="agb ~ lidar", estimators=["ratio"], repeats=60)
    assert verdicts(table)[0] == "too narrow"


def test_the_random_formula_on_a_grid_is_too_wide(square):
    trend = replace(square, values=square.values / 10 + 50 * np.sin(np.arange(22_500) * 2 * np.pi / 22_500))
    design = Design(plots=100, plot_design="systematic", analysed_as="random")
    assert verdicts(simulate(trend, design, repeats=150))[0] == "too wide"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Bonanza Creek, 100 plots", "HMB, 200 plots"])
def test_the_audit_of_one_sample_finds_what_resampling_a_real_population_finds(name, real_data):
    real, audits = against_brute_force(real_data, name, samples=6)
    assert audits["se_observed"].mean() == pytest.approx(real["se_observed"], rel=0.1)
    assert audits["coverage"].mean() == pytest.approx(real["coverage"], abs=0.015)
    assert (audits["verdict"] == "holds").sum() >= 4 and "too narrow" not in set(audits["verdict"])
