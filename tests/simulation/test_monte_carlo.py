import numpy as np
import pytest
from scipy import special, stats

from sylvest.simulation.monte_carlo import summarise

N = 10


def normal_means(rng, repeats, shift=0.0):
    """The textbook case, where every figure is known exactly."""
    samples = rng.normal(5, 2, (repeats, N))
    se = samples.std(axis=1, ddof=1) / np.sqrt(N)
    mean = samples.mean(axis=1) + shift
    columns = [np.full(repeats, 5.0), mean, se, abs(mean - 5) < stats.t.ppf(0.975, N - 1) * se]
    return np.stack(columns, axis=1)[:, :, None]


def test_the_figures_are_those_of_theory():
    row = summarise(normal_means(np.random.default_rng(0), 100_000)).iloc[0]
    se, c4 = 2 / np.sqrt(N), np.sqrt(2 / (N - 1)) * special.gamma(N / 2) / special.gamma((N - 1) / 2)
    exact = {"bias": 0, "se_observed": se, "se_estimated": c4 * se, "se_bias": (c4 - 1) * se}
    for name, value in (exact | {"se_spread": se * np.sqrt(1 - c4**2), "coverage": 0.95}).items():
        assert abs(row[name] - value) < 3.5 * row[f"{name}_mc"] < 0.008


def test_monte_carlo_errors_are_the_spread_between_studies():
    rng = np.random.default_rng(1)
    table = summarise(np.concatenate([normal_means(rng, 400) for _ in range(500)], axis=2))
    for name in ("bias", "se_observed", "se_estimated", "se_bias", "se_spread", "coverage"):
        assert table[f"{name}_mc"].mean() == pytest.approx(table[name].std(), rel=0.1)


def test_repeats_on_one_population_count_as_a_cluster():
    rng, groups = np.random.default_rng(2), np.repeat(np.arange(20), 25)
    studies = [normal_means(rng, 500, shift=rng.normal(size=20)[groups]) for _ in range(300)]
    table = summarise(np.concatenate(studies, axis=2), groups=groups)
    assert table["bias_mc"].mean() == pytest.approx(table["bias"].std(), rel=0.12)


def test_repeats_without_an_answer_are_counted():
    outcomes = normal_means(np.random.default_rng(3), 100)
    outcomes[:25, 1:] = np.nan
    assert summarise(outcomes).loc[0, "answered"] == 0.75
    outcomes[:, 2:] = np.nan
    row = summarise(outcomes).iloc[0]
    assert row["se_observed"] > 0 and np.isnan(row["coverage"]) and row["answered"] == 0
