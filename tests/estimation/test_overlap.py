import numpy as np
import pytest

from sylvest.errors import InputError
from sylvest.estimation.overlap import Occasion, overlapping_totals

RANDOM = np.random.default_rng(1)
BEFORE = Occasion(np.arange(20), RANDOM.normal(size=20), RANDOM.random((20, 2)))
AFTER = Occasion(np.arange(24, 9, -1), RANDOM.normal(size=15), RANDOM.random((15, 2)))


def deviations(x, spread, k):
    return x - x[np.argsort(((spread[:, None] - spread) ** 2).sum(axis=2), axis=1)[:, :k]].mean(axis=1)


def test_whole_neighbourhoods_give_the_estimators_for_independent_draws():
    covariance = overlapping_totals(BEFORE, AFTER, neighbours=10).covariance
    assert covariance[0, 0] == pytest.approx(20 * BEFORE.expanded.var(ddof=1))
    assert covariance[1, 1] == pytest.approx(15 * AFTER.expanded.var(ddof=1))
    assert covariance[0, 1] == pytest.approx(10 * np.cov(BEFORE.expanded[10:], AFTER.expanded[:4:-1])[0, 1])


def test_all_three_terms_take_the_same_share_of_their_units():
    first, second = deviations(*BEFORE[1:3], 8), deviations(*AFTER[1:3], 6)
    old = deviations(BEFORE.expanded[10:], BEFORE.spread[10:], 4)
    new = deviations(AFTER.expanded[:4:-1], AFTER.spread[:4:-1], 4)
    expected = 8 / 7 * first @ first + 6 / 5 * second @ second - 2 * 4 / 3 * old @ new
    assert overlapping_totals(BEFORE, AFTER).covariance[2, 2] == pytest.approx(expected)


def test_too_small_an_overlap_earns_no_credit():
    estimate = overlapping_totals(BEFORE, AFTER._replace(ids=np.arange(18, 33)))
    assert estimate.covariance[0, 1] == 0 and "only 2 shared" in estimate.notes[2]


def test_repeated_units_are_refused():
    with pytest.raises(InputError, match="distinct units"):
        overlapping_totals(BEFORE, AFTER._replace(ids=np.zeros(15)))
