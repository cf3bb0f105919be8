"""A shorter run of the Monte Carlo studies in docs/coverage.md."""

import numpy as np
import pytest

from benchmarks import estimation_coverage as coverage
from benchmarks import estimation_systematic as systematic

REPEATS = 800
SLACK = 2 / np.sqrt(REPEATS)  # two Monte Carlo errors of a bias, in standard errors

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("design", coverage.MEANT_FOR)
def test_each_estimator_is_unbiased_and_covers_under_its_design(design):
    survey, names = coverage.MEANT_FOR[design]
    whole = coverage.measure(survey, names, REPEATS).xs("whole", level=1)
    assert list(whole.index) == list(names) and (whole.answered == 1).all()
    short = design in ("200 plots, probability by height", "50 clusters of 4 plots")  # as the page says
    assert (whole.bias.abs() < (0.15 if short else 0.1) + SLACK).all(), whole
    assert (whole.coverage > 0.93 - SLACK * np.sqrt(0.95 * 0.05)).all(), whole
    # Without a random element between its units, a design's variance can only be bounded.
    evenly_spaced = any(word in design for word in ("systematic", "grid", "spread"))
    assert whole.se.between(0.9, 1.6 if evenly_spaced else 1.1).all(), whole


def test_held_out_residuals_cover_best_with_few_plots():
    found = {
        variance: coverage.measure(
            *coverage.HARDER[f"25 random plots, variance {variance}"], REPEATS
        ).coverage.iloc[0]
        for variance in ("residual", "g", "loo")
    }
    assert found["loo"] > max(found["residual"], found["g"], 0.88) + 0.02, found


def test_systematic_variances_follow_a_trend_that_the_others_miss():
    trend, rng = systematic.PATTERNS["steep trend (×3)"], np.random.default_rng(0)
    strips = systematic.judge(trend, *systematic.strip_samples(), 100, rng)
    assert strips["random"][0] > 2.5 and 0.85 < strips["first differences"][0] < 1.1
    plots = systematic.judge(trend, *systematic.plot_samples(round_area=False), 10, rng)
    assert plots["local mean, k = 5"][0] < 0.5 and 0.9 < plots["k = 5 with edges"][0] < 1.1
