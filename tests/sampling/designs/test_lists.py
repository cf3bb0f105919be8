"""The designs over a list, at array level."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sylvest.errors import InputError
from sylvest.sampling.designs.balance import spatial_balance, standardise
from sylvest.sampling.designs.classic import compact_strata, random_pps, simple_random, systematic
from sylvest.sampling.designs.pivotal import local_pivotal
from sylvest.sampling.designs.poisson import correlated_poisson
from sylvest.sampling.designs.probabilities import allocate, proportional
from tests.sampling.frequencies import assert_frequencies

DESIGNS = {
    "lpm": local_pivotal,
    "scps": correlated_poisson,
    "systematic": lambda chances, _, seed: systematic(chances, seed=seed),
    "pps": lambda chances, _, seed: random_pps(chances, seed=seed),
}
SPREADS = {
    "scattered": np.random.default_rng(1).normal(size=(12, 3)),
    "ties": np.indices((3, 4)).reshape(2, -1).T,
    "duplicates": np.arange(12) % 2,
    "identical": np.zeros(12),
}
CHANCES = np.array([0, 1, 0.05, 0.95, 0.5, 0.5, 0.25, 0.75, 0.1, 0.2, 0.3, 0.4])
quick = settings(derandomize=True, deadline=None, max_examples=60)


def plain_poisson(chances, points, numbers):
    """The algorithm as published, with no tree."""
    chances = chances.copy()
    for j in range(len(chances)):
        p, taken = chances[j], float(numbers[j] < chances[j])
        chances[j], rest = taken, 1.0
        if not 1e-12 < p < 1 - 1e-12:
            continue
        later = np.arange(j + 1, len(chances))
        distances = ((points[later] - points[j]) ** 2).sum(axis=1)
        for distance in np.unique(distances):
            tied = later[distances == distance]
            room = np.maximum(np.minimum(chances[tied] / (1 - p), (1 - chances[tied]) / p), 0)
            for rank, k in enumerate(np.argsort(room)):
                weight = min(room[k], rest / (len(tied) - rank))
                chances[tied[k]] -= (taken - p) * weight
                rest -= weight
            if rest <= 0:
                break
    return np.flatnonzero(chances > 0.5)


def pivotal_distribution(chances, points):
    """The exact probability of every sample, by following each branch of the method."""
    open_ = [i for i, p in enumerate(chances) if 1e-9 < p < 1 - 1e-9]
    if not open_:
        return {tuple(i for i, p in enumerate(chances) if p > 0.5): 1.0}
    found = {}
    for i in open_:
        distances = {j: abs(points[j] - points[i]) for j in open_ if j != i}
        nearest = [j for j in distances if distances[j] == min(distances.values())]
        for j in nearest:
            winner = min(1, chances[i] + chances[j])
            loser = chances[i] + chances[j] - winner
            first = (winner - chances[j]) / (winner - loser)
            for pair, share in (((winner, loser), first), ((loser, winner), 1 - first)):
                after = list(chances)
                after[i], after[j] = pair
                for drawn, p in pivotal_distribution(after, points).items():
                    found[drawn] = found.get(drawn, 0) + p * share / len(open_) / len(nearest)
    return found


@pytest.mark.parametrize(
    ("design", "spread"),
    [*itertools.product(["lpm", "scps"], SPREADS), ("systematic", "ties"), ("pps", "ties")],
)
@pytest.mark.parametrize(("extra", "sizes"), [(0, {5}), (0.3, {5, 6})])
def test_each_unit_has_its_probability_and_the_size_is_kept(design, spread, extra, sizes):
    chances, random = CHANCES + extra * (np.arange(12) == 8), np.random.default_rng(2)
    samples = [DESIGNS[design](chances, SPREADS[spread], seed=random) for _ in range(800)]
    assert {len(drawn) for drawn in samples} == sizes
    assert_frequencies(np.bincount(np.concatenate(samples), minlength=12), chances, 800)


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_probabilities_hold_in_a_list_that_needs_several_trees(design):
    random = np.random.default_rng(3)
    chances, points = proportional(random.gamma(0.7, size=700), 90), random.normal(size=(700, 3)).round(0)
    samples = [DESIGNS[design](chances, points, seed=random) for _ in range(2000)]
    assert {len(drawn) for drawn in samples} == {90}
    assert_frequencies(np.bincount(np.concatenate(samples), minlength=700), chances, 2000)


@pytest.mark.slow
def test_pivotal_samples_have_their_enumerated_distribution_with_ties_broken_at_random():
    chances, points, random = [0.3, 0.6, 0.4, 0.5, 0.2], [0, 1, 2, 3, 7], np.random.default_rng(4)
    exact = pivotal_distribution(chances, points)
    samples = [tuple(local_pivotal(chances, points, seed=random)) for _ in range(6000)]
    assert set(samples) <= set(exact)
    assert_frequencies(np.array([samples.count(each) for each in exact]), list(exact.values()), 6000)


def test_pivotal_always_meets_the_nearest_unit():
    random = np.random.default_rng(5)
    twins = random.random((3000, 4)).repeat(2, axis=0) + 1e-6 * random.random((6000, 4))
    assert (local_pivotal(np.full(6000, 0.5), twins, seed=1) // 2 == np.arange(3000)).all()


@pytest.mark.parametrize("decimals", [0, 9])
def test_poisson_equals_the_published_algorithm(decimals):
    random = np.random.default_rng(6)
    chances, numbers = proportional(random.gamma(1, size=450), 40), random.random(450)
    points = random.normal(size=(450, 3)).round(decimals)
    drawn = correlated_poisson(chances, points, random_numbers=numbers)
    assert drawn.tolist() == plain_poisson(chances, points, numbers).tolist()


def test_grouped_units_keep_their_probabilities_and_the_size():
    random, draws = np.random.default_rng(7), 4000
    chances = np.r_[0, 1, 0.97, 0.03, proportional(np.resize([1, 2, 9], 300), 1)]
    points, counts = random.normal(size=(304, 2)), np.zeros(304)
    for _ in range(draws):
        drawn = correlated_poisson(chances, points, seed=random, grouped=True)
        counts[drawn] += 1
        assert len(drawn) == 3
    assert_frequencies(counts, chances, draws)
    by_size = (each[4:].reshape(-1, 3).sum(axis=0) for each in (counts, chances))
    assert_frequencies(*by_size, draws)


def test_grouped_draws_are_spread_and_coordinated_as_others_are():
    random, chances, found = np.random.default_rng(8), np.full(4000, 0.005), []
    first = random.normal(size=(4000, 2))
    dates = first, first + 0.3 * random.normal(size=(4000, 2))
    for grouped in (False, True) * 20:
        numbers = random.random(4000)
        a, b = (correlated_poisson(chances, each, random_numbers=numbers, grouped=grouped) for each in dates)
        found.append((spatial_balance(chances, first, a), np.isin(a, b).mean()))
    whole, grouped = np.reshape(found, (-1, 2, 2)).mean(axis=0)
    assert grouped[0] < whole[0] + 0.04 and grouped[1] > whole[1] - 0.1


@pytest.mark.parametrize("design", [local_pivotal, correlated_poisson])
def test_crowds_of_duplicates_each_get_their_share(design):
    classes = np.arange(30_000) % 3
    assert np.bincount(classes[design(np.full(30_000, 0.01), classes, seed=1)]).tolist() == [100] * 3


@quick
@given(
    st.lists(
        st.tuples(st.sampled_from([0, 1, 0.5, 1e-13]) | st.floats(0, 1), st.integers(-2, 2)), max_size=90
    )
)
def test_any_list_gives_a_size_beside_its_sum(units):
    chances, points = np.array(units, dtype=float).reshape(-1, 2).T
    for design in DESIGNS.values():
        drawn = design(chances, points, seed=1)
        assert abs(len(drawn) - chances.sum()) < 1 and len(set(drawn)) == len(drawn)
        assert set(np.flatnonzero(chances == 1)) <= set(drawn) <= set(np.flatnonzero(chances))


@pytest.mark.parametrize("design", [local_pivotal, correlated_poisson])
@pytest.mark.parametrize(
    ("chances", "points", "message"),
    [
        ([0.5, 1.5], [0, 1], "1.5 in row 2"),
        ([np.nan, 1], [0, 1], "nan in row 1"),
        ([0.5, 0.5], [0, np.nan], "missing or infinite"),
        ([0.5, 0.5], [0, 1, 2], "need 2 rows"),
    ],
)
def test_bad_lists_are_refused(design, chances, points, message):
    with pytest.raises(InputError, match=message):
        design(chances, points)


@quick
@given(st.lists(st.tuples(st.floats(0, 1e6), st.integers(0, 40)), min_size=1, max_size=9), st.floats(0, 1))
def test_allocation_keeps_the_total_and_the_limits(strata, share):
    weights, most = np.array(strata).T
    least = np.minimum(most, 2)
    n = int(least.sum() + share * (most - least).sum())
    counts = allocate(weights, n, most=most)
    assert counts.sum() == n and (least <= counts).all() and (counts <= most).all()


def test_compact_strata_differ_by_one_unit_at_most():
    assert set(np.bincount(compact_strata(np.random.default_rng(1).random((1000, 2)), 37))) == {27, 28}


def test_balance_shares_tied_units():
    assert spatial_balance([0.4] * 5, [0, 1, 2, 3, 4], [1, 3]) == 0
    assert spatial_balance([0.75] * 4, [0, 0, 0, 9], [0, 1, 3]) == pytest.approx((2 / 8**2 + 1 / 4**2) / 3)


@pytest.mark.slow
def test_balance_is_that_of_grafstrom_2017():
    random, chances, spread, independent = np.random.default_rng(7), np.full(100_000, 350 / 100_000), [], []
    for _ in range(40):
        z = standardise(random.normal(size=100_000))
        spread.append(spatial_balance(chances, z, local_pivotal(chances, z, seed=random)))
        independent += [
            spatial_balance(chances, z, simple_random(100_000, 350, seed=random)) for _ in range(3)
        ]
    print(np.mean(spread), np.mean(independent))
    assert np.mean(spread) == pytest.approx(0.065, abs=0.003)
    assert np.mean(independent) == pytest.approx(0.499, abs=0.02)
