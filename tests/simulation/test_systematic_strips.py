"""The stated error of systematic strips against the true one."""

import pytest

from tests.simulation.strip_landscapes import judged, patches


@pytest.mark.slow
@pytest.mark.parametrize(("options", "least", "most"), [({}, 0.9, 1.2), ({"ridges": 0.6}, 0.85, 1.5)])
def test_the_stated_error_is_near_the_true_one_and_not_below_it_among_ridges(options, least, most):
    landscapes = (patches(seed, **options) for seed in range(40))
    found = judged(landscapes, "y ~ height", every=8, plots=600, repeats=8).drop("domains")
    assert found["ratio"].between(least, most).all(), found
    assert (found["coverage"] > 0.93).all(), found
