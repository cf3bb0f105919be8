"""Pools against a Monte Carlo that redraws both the plots and the factors."""

import numpy as np
import pandas as pd
import pytest

import sylvest as sv
from sylvest.estimation.carbon.budget import error_budget
from sylvest.estimation.carbon.pools import CarbonPool, Factor, carbon_pools


def total(biomass, fraction, roots):
    factors = Factor("fraction", fraction, 0.02), Factor("roots", roots, 0.06)
    pools = [CarbonPool("above", factors[:1], "agb"), CarbonPool("below", factors, "agb")]
    return carbon_pools(pools, {"agb": biomass})["total_carbon"]


@pytest.mark.slow
def test_intervals_cover_the_truth():
    rng, covered = np.random.default_rng(0), []
    for _ in range(1000):
        biomass = sv.inventory(pd.DataFrame({"observed": rng.gamma(3, 40, 80)}))
        low, high = total(biomass, rng.normal(0.47, 0.02), rng.normal(0.24, 0.06)).estimate().interval()
        covered.append(low[0] <= 120 * 0.47 * 1.24 <= high[0])
    assert 0.93 <= np.mean(covered) <= 0.97


def test_a_stratum_that_borrows_the_plots_variance_does_not_borrow_the_factors():
    plots = pd.DataFrame(
        {"observed": [*np.linspace(50, 250, 40), 20, 20.1], "stratum": ["a"] * 40 + ["b"] * 2}
    )
    biomass = sv.inventory(plots)
    own, carbon = biomass.estimate("field", by="stratum")["b"], total(biomass, 0.47, 0.24)
    squares = (own.values**2 + own.se**2) * (0.47**2 + 0.02**2) * (1.24**2 + 0.06**2)
    found = carbon.estimate("field", by="stratum")["b"]
    assert "variance of all plots" in found.notes[0]
    assert found.se**2 == pytest.approx(squares - found.values**2)
    budget = error_budget(carbon).set_index(["stratum", "source"])["se"]
    assert budget["b", "plots"] == pytest.approx(own.se[0] * 0.47 * 1.24)
