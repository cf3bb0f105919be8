"""The Estimate, the Tally and the variance operators."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from sylvest.errors import InputError
from sylvest.estimation.core.columns import factorize
from sylvest.estimation.core.design import StripDesign
from sylvest.estimation.core.lattice import on_grid
from sylvest.estimation.core.tally import Tally
from sylvest.estimation.core.variance import local_mean, successive_differences, with_replacement
from sylvest.estimation.estimate import Estimate
from sylvest.io.tables import read_table

PAIR = Estimate([120, 0.8], [[25, 0.06], [0.06, 0.0004]], labels=["biomass", "forest"], df=[40, 50])


def test_a_ratio_has_the_error_of_simulated_ratios():
    draws = np.random.default_rng(0).multivariate_normal(PAIR.values, PAIR.covariance, 200_000)
    ratio = PAIR.ratio("biomass", "forest")
    assert (ratio.values[0], ratio.df[0]) == (150, 40)
    assert ratio.se[0] == pytest.approx(np.std(draws[:, 0] / draws[:, 1]), rel=0.01)


def test_differences_use_the_covariance_and_welchs_degrees_of_freedom():
    after, before = Estimate(110, 9, df=10), Estimate(100, 16, df=20)
    apart, paired = after.minus(before, covariance=0), after.minus(before, covariance=10.5)
    assert (apart.values[0], apart.se[0], apart.df[0]) == pytest.approx((10, 5, 625 / (8.1 + 12.8)))
    assert (paired.se[0], paired.df[0]) == pytest.approx((2, 10))
    assert np.ravel(before.interval()) == pytest.approx([100 - 4 * 2.085963, 100 + 4 * 2.085963])


def test_what_is_unknown_stays_unknown_in_a_sum_and_spares_the_rest():
    parts = Estimate(
        [1, 2, np.nan], np.diag([1, np.nan, np.nan]), labels=list("abc"), notes=["", "one plot", ""]
    )
    sums = parts.combine([[1, 0, 0], [1, 1, 0], [1, 1, 1]], labels=list("xyz"))
    assert sums.values == pytest.approx([1, 3, np.nan], nan_ok=True)
    assert sums.se == pytest.approx([1, np.nan, np.nan], nan_ok=True)
    assert sums.notes == ("", "one plot", "one plot")


def test_mistakes_with_estimates_are_named():
    with pytest.raises(InputError, match="Did you mean 'forest'"):
        PAIR["forrest"]
    with pytest.raises(InputError, match="covariance matrix"):
        Estimate([1, 2], [1, 1], labels=["a", "b"])
    with pytest.raises(InputError, match="between 0 and 1"):
        PAIR.interval(95)


def test_a_tally_does_not_depend_on_the_tiling():
    rng = np.random.default_rng(0)
    values, shares, strip = rng.random(90), rng.random(90), rng.choice(["a", "b", "c"], 90)
    tiles = [
        Tally.from_cells(values[at], {"strip": strip[at]}, shares=shares[at], gradients=[values[at] ** 2])
        for at in np.split(np.arange(90), [7, 50])
    ]
    found = Tally.sum(tiles).table.set_index("strip").loc["b"]
    assert found.tolist() == pytest.approx([(shares * values**k)[strip == "b"].sum() for k in range(3)])
    with pytest.raises(InputError, match="differ in 'gradient_0', 'strip'"):
        tiles[0] + Tally.from_cells(values)


def test_long_runs_of_labels_get_the_codes_of_any_others():
    labels = pd.Series(["b", None, "a", "b", "(none)"], dtype="string").repeat([60_000, 5, 50_000, 1, 2])
    codes, found = factorize(labels)
    assert found[codes].tolist() == labels.fillna("(none)").tolist()
    assert found.is_unique


def test_a_stored_tally_lists_every_flown_strip_in_order():
    tally = Tally.from_cells([5.0, 7.0], {"strip": ["c", "a"]})
    table = tally.to_table("biomass", StripDesign(["a", "b", "c"], population=12))
    assert table[["strip", "prediction_sum", "probability"]].to_numpy().tolist() == [
        ["a", 7, 0.25],
        ["b", 0, 0.25],
        ["c", 5, 0.25],
    ]


def test_format_1_opens_and_a_newer_one_is_refused():
    table = read_table(Path(__file__).parents[2] / "formats" / "tally-1.csv", text=["strip"])
    tallies = Tally.from_table(table)
    assert tallies["biomass"].strips == ["07", "19"]
    assert (tallies["biomass"].sums[-1], tallies["forest"].sums[-1]) == ("gradient_1", "gradient_0")
    with pytest.raises(InputError, match="Upgrade sylvest"):
        Tally.from_table(table.assign(format=3))


def test_format_2_opens_with_its_variogram():
    table = read_table(Path(__file__).parents[2] / "formats" / "tally-2.csv", text=["strip"])
    tally = Tally.from_table(table)["biomass"]
    assert {"across_sum", "beside_squares", "products_0", "stratum_products_16"} <= set(tally.sums)
    assert (tally + tally).table["products_1"].sum() == pytest.approx(2 * table["products_1"].sum())


def test_the_local_mean_variance_by_its_definition():
    rng = np.random.default_rng(1)
    places, (x, y) = rng.random((40, 3)), rng.normal(size=(2, 40))
    near = np.linalg.norm(places[:, None] - places, axis=2).argsort(axis=1)[:, :4]
    expected = 4 / 3 * (x - x[near].mean(axis=1)) @ (y - y[near].mean(axis=1))
    assert local_mean(places, 4).covariance(x, y) == pytest.approx(expected)
    assert local_mean(places, 40).covariance(x) == pytest.approx(40 * x.var(ddof=1))


@pytest.mark.parametrize(
    "operator",
    [
        with_replacement(np.arange(30) % 4),
        successive_differences(np.full(30, 1e-15)),
        local_mean(np.random.default_rng(0).random((30, 2)), 5, np.arange(30) % 2),
        local_mean(np.zeros((30, 2)), 4),
    ],
)
def test_operators_are_unbiased_for_independent_units_and_blind_to_a_constant(operator):
    assert np.trace(operator.covariance(np.eye(30))) == pytest.approx(30)
    assert operator.covariance(np.ones(30)) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("angle", "stretch", "jitter"), [(0, 1, 0), (0.4, 1, 0), (np.pi / 4, 2, 0), (2, 1, 0.03)]
)
def test_a_grids_edges_are_found_at_any_angle_and_in_any_order(angle, stretch, jitter):
    rng = np.random.default_rng(0)
    places = rng.permutation(np.indices((9, 7)).reshape(2, -1).T)
    x = rng.normal(size=63)
    points = (places + rng.normal(0, jitter, (63, 2))) @ [1, 1j * stretch] * np.exp(1j * angle) * 500
    positions = np.c_[points.real + 6e5, points.imag + 67e5]
    sides = [x[places[:, axis] == end].sum() for axis, end in ((0, 0), (0, 8), (1, 0), (1, 6))]
    weights, runs = on_grid(positions, 5).parts[-1]
    assert weights @ (runs @ x) ** 2 == pytest.approx(np.dot(sides, sides) / 6)


@pytest.mark.parametrize("kept", [1.0, 0.6, 0.3])
def test_the_edge_term_counts_no_noise_twice_however_fragmented_the_area(kept):
    rng = np.random.default_rng(0)
    positions = np.argwhere(rng.random((20, 20)) < kept) * 500.0
    form = on_grid(positions, 5).covariance(np.eye(len(positions)))
    assert np.trace(form) == pytest.approx(len(positions))
    assert np.linalg.eigvalsh(form).min() > -1e-9


def test_plots_on_no_grid_get_the_local_mean_alone():
    positions = np.random.default_rng(0).random((200, 2))
    x = positions[:, 0] - 0.5
    assert on_grid(positions, 5).covariance(x) == local_mean(positions, 5).covariance(x)
