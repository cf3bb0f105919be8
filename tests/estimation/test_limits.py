import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import sylvest as sv
from benchmarks import coverage_plots as coverage
from sylvest.estimation.core.scores import DENSE_LIMIT, Scores

LIMITS = ["ci_low", "ci_high"]


def whole(inventory):
    return inventory.table.query("recommended and domain == 'all' and stratum == 'all'").iloc[0]


def plain(values, **options):
    return sv.inventory(pd.DataFrame({"observed": values}), **options)


def districts(seed=0, n=60, **options):
    rng = np.random.default_rng(seed)
    plots = pd.DataFrame({"observed": rng.lognormal(4, 0.9, n), "domain": np.resize(["a", "b"], n)})
    return sv.inventory(plots, **options)


def test_a_symmetric_sample_has_students_interval():
    values = np.array([10.0, 20, 30, 40, 50, 60, 70]) + 100
    expected = stats.t.interval(0.9, 6, values.mean(), stats.sem(values))
    found = whole(plain(values, confidence=0.9))
    assert tuple(found[LIMITS]) == pytest.approx(expected)
    assert found.confidence == 0.9


def test_a_skewed_sample_reaches_further_towards_its_tail():
    values = np.random.default_rng(1).lognormal(4, 0.9, 50)
    mean, se, t = values.mean(), stats.sem(values), stats.t.ppf(0.975, 49)
    delta = (1 / 6 + t**2 / 3) * stats.skew(values) / 50**0.5 * se * (1 + 5 / 50)
    expected = np.array([mean - t * se, mean + delta + np.hypot(t * se, delta)])
    assert whole(plain(values))[LIMITS].tolist() == pytest.approx(expected)
    assert whole(plain(-values))[LIMITS].tolist() == pytest.approx(-expected[::-1])


@pytest.mark.parametrize("hits", [0, 1, 8, 100, 199, 200])
def test_a_share_is_near_wilsons_interval(hits):
    expected = stats.binomtest(hits, 200).proportion_ci(method="wilson")
    assert whole(plain(1.0 * (np.arange(200) < hits)))[LIMITS].tolist() == pytest.approx(expected, abs=0.003)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.floats(0, 1), st.floats(0, 1), st.booleans())
def test_every_interval_of_a_share_is_possible_and_has_a_width(seed, rate, mapped, stratified):
    rng = np.random.default_rng(seed)
    plots = pd.DataFrame({"observed": rng.random(24) < rate, "predicted": rng.random(24)})
    plots["domain"] = rng.permutation(np.repeat(list("abc"), [2, 6, 16]))
    if stratified:
        plots = plots.assign(pre_stratum=np.repeat(list("xy"), 12), probability=np.repeat([1, 9], 12))
    cells = pd.DataFrame({"domain": list("abc"), "cells": 100, "prediction_sum": 100 * mapped})
    table = sv.inventory(plots, tally=sv.Tally(cells)).table.dropna(subset="se_mean")
    assert len(table) >= 6
    assert ((table.ci_low >= 0) & (table.ci_low < table.ci_high) & (table.ci_high <= 1)).all()


def test_what_cannot_be_negative_has_no_negative_limit_but_a_change_may():
    found = plain([0.0, 0, 0, 0, 0, 90])
    assert whole(found).ci_low == 0 and "cut at 0" in whole(found).notes
    assert whole(found.carbon()).ci_low == found.estimate().interval()[0][0] == 0
    assert whole(found.as_change()).ci_low < 0


def test_a_share_of_a_share_is_one():
    forest, spruce = 1.0 * (np.arange(40) < 20), 1.0 * (np.arange(40) < 19)
    found = whole(plain(spruce).per(plain(forest)))
    assert 0.7 < found.ci_low < found["mean"] == pytest.approx(0.95)
    assert 0.95 < found.ci_high < 1


def test_a_change_allows_for_clearing_that_few_plots_can_miss():
    def found(n):
        return whole(plain(np.resize([8.0, 10, 12], n)).as_change(np.full(n, 150.0)))

    # With 5% of the area cleared, 30 plots meet none of it a fifth of the time.
    assert found(30).ci_low < 0.95 * 10 - 0.05 * 150 and "clearing" in found(30).notes
    assert found(300).ci_low > 9.8 and "clearing" not in found(300).notes


def test_an_estimate_has_the_limits_of_its_table_at_any_level():
    estimate = districts(confidence=0.9).estimate(by="domain")
    for level, own in ((0.9, estimate.interval()), (0.99, estimate.interval(0.99))):
        table = districts(confidence=level).table.query("domain != 'all'")
        assert np.transpose(own) == pytest.approx(table[LIMITS].to_numpy())
    assert (estimate * -2)["domain=b"].interval()[0] == pytest.approx(-2 * estimate.interval()[1][1])


def test_sums_differences_and_ratios_lean_as_their_plots_do():
    found = districts()
    parts = found.estimate(by="domain")
    low, high = (parts.sum() * 0.5).interval()
    assert (low[0], high[0]) == pytest.approx(tuple(whole(found)[LIMITS]), rel=0.02)

    skewed, even = plain(np.r_[np.full(29, 50.0), 400]).estimate(), plain(np.arange(30.0) + 50).estimate()
    both = sv.Estimate.stack({"skewed": skewed, "even": even})

    def lean(estimate):
        (low,), (high,) = estimate.interval()
        return (high - estimate.values[0]) / (estimate.values[0] - low)

    assert lean(both.sum()) > 1.5 and lean(both.ratio("skewed: all", "even: all")) > 1.5
    assert lean(skewed.minus(even, covariance=0)) > 1.5
    assert lean(both.difference("even: all", "skewed: all")) < 1 / 1.5
    unknown = skewed.minus(even, covariance=1.0)
    assert lean(unknown) == pytest.approx(1) and "symmetric" in unknown.notes[0]


def test_a_rare_class_allows_for_what_a_large_stratum_may_hide():
    reference = pd.DataFrame({"mapped": ["loss"] * 50 + ["forest"] * 100})
    reference["observed"] = ["loss"] * 40 + ["forest"] * 110
    areas = sv.estimate_areas(pd.DataFrame({"class": ["loss", "forest"], "area_ha": [10, 990]}), reference)
    shares = [stats.binomtest(*each).proportion_ci(method="wilson") for each in ((40, 50), (0, 100))]
    expected = 8 - 10 * (0.8 - shares[0].low), 8 + np.hypot(10 * (shares[0].high - 0.8), 990 * shares[1].high)
    found = areas.hectares.set_index("class").loc["loss"]
    assert tuple(found[LIMITS]) == pytest.approx(expected, rel=0.04)
    assert found.se_ha == pytest.approx(10 * (0.8 * 0.2 / 49) ** 0.5)
    assert np.ravel(areas.estimate()["loss"].interval()) == pytest.approx(tuple(found[LIMITS]))


@pytest.mark.parametrize("targets", [3, DENSE_LIMIT // 10])
def test_moments_are_about_each_stratums_mean(targets):
    rng = np.random.default_rng(0)
    scores, groups = rng.exponential(size=(12, targets)), np.repeat([0, 1], 6)
    second, third = Scores.of(scores).moments(groups)
    assert second[1] == pytest.approx(6 * stats.moment(scores[6:], 2))
    assert third[0] == pytest.approx(6 * stats.moment(scores[:6], 3))


@pytest.mark.parametrize(("level", "cure"), [(90, "Write 0.9"), (1, "write 0.90"), (0.05, "write 0.90")])
def test_a_level_that_is_none_is_refused(level, cure):
    with pytest.raises(sv.InputError, match=cure):
        plain([1.0, 2, 3], confidence=level)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "design", "level", "least", "most"),
    [
        ("skewed", "25 plots alone", 0.95, 0.925, 0.975),
        ("skewed", "200 plots alone", 0.90, 0.88, 0.93),
        ("4% share", "25 plots alone", 0.95, 0.92, 1),
    ],
)
def test_coverage(name, design, level, least, most):
    found = coverage.judge(name, design, 1500, level)
    assert least < found["least"] <= found["most"] < most


@pytest.mark.slow
def test_coverage_of_a_rare_class():
    found = coverage.rare_class(200)
    assert found["plain"] < 0.88 < 0.92 < found["least"]
