import numpy as np
import pandas as pd
import pytest

from sylvest.simulation.monte_carlo import repeat
from sylvest.simulation.papers.andersen import andersen
from sylvest.simulation.papers.ringvall import ringvall
from sylvest.simulation.papers.zhao import zhao
from sylvest.simulation.papers.zhao_tracts import _RATIOS, SpreadTracts, design_effect_rows

pytestmark = pytest.mark.slow


def test_andersens_tables_are_met_within_monte_carlo_error():
    table = andersen(repeats=80)
    assert len(table) == 114
    assert table.loc[table["table"].isin(["7.3", "7.4", "7.5", "7.7"]), "z"].abs().median() < 1.2
    ours = table.set_index(["table", "case", "figure"])["ours"].sort_index()
    assert ours["7.6", "model_based, n = 50", "bias %"] > 20
    assert ours["7.6", "model_based, n = 50", "coverage %"] < 60
    assert abs(ours["7.6", "model_assisted, n = 50", "bias %"]) < 4


def test_ringvalls_ordering_and_the_two_formulas_for_systematic_strips():
    table = ringvall(repeats=120, strip_rows=1).set_index(["case", "figure"])
    ours = table["ours"]
    for strips in (26, 52, 104):
        cases = [f"{name}, m = {strips}" for name in ("two_stage", "ratio", "poststratified")]
        errors = [ours[case, "se_estimated"] for case in cases]
        assert errors == sorted(errors, reverse=True)
        for case, estimated in zip(cases, errors, strict=True):
            observed = table.loc[(case, "se_observed"), :]
            assert abs(observed["ours"] - estimated) < 3.5 * observed["mc_error"]
    true = ours["ratio, random formula", "se_observed"]
    assert ours["ratio, random formula", "se_estimated"] > 2 * true
    assert ours["ratio, systematic formula", "se_estimated"] == pytest.approx(true, rel=0.35)


def test_zhaos_balance_and_overlap():
    table = zhao(repeats=6).set_index(["case", "figure"])
    for key in [
        ("local pivotal", "balance"),
        ("independent", "balance"),
        ("coordinated", "balance, first date"),
    ]:
        assert table.loc[key, "ours"] == pytest.approx(table.loc[key, "paper"], rel=0.2)
    assert (
        table.loc[("coordinated", "overlap %"), "ours"]
        > 45
        > 3
        > table.loc[("independent", "overlap %"), "ours"]
    )


def test_zhaos_pattern_of_design_effects():
    means = repeat(SpreadTracts.build(np.random.default_rng(0)), 12)
    ours = pd.DataFrame(design_effect_rows(means)).pivot(index="case", columns="figure", values="ours")
    five, between, two = (ours[f"design effect, {each}"] for each in _RATIOS)
    assert (five < 0.1).all()
    assert (two[["x", "y"]] < 0.02).all() and (between[["x", "y"]] > 1).all()
    assert (two[["tree height", "basal area"]] > 0.2).all() and (between.drop(["x", "y"]) < 1).all()
