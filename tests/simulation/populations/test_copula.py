import numpy as np
import pandas as pd
import pytest
from scipy import stats

from sylvest.errors import InputError
from sylvest.simulation.populations.copula import copula, fit_copula

SKEWED = {"a": stats.expon(scale=50), "b": stats.lognorm(0.5), "c": stats.bernoulli(0.7)}
WANTED = [[1, 0.8, 0.35], [0.8, 1, 0.2], [0.35, 0.2, 1]]


def test_the_values_get_the_given_marginals_and_correlations():
    drawn = copula(SKEWED, WANTED).draw(200_000, seed=1)
    np.testing.assert_allclose(drawn.corr(), WANTED, atol=0.006)
    assert stats.kstest(drawn["a"], SKEWED["a"].cdf).pvalue > 0.01
    assert drawn["c"].mean() == pytest.approx(0.7, abs=0.004)


def test_the_scores_correlation_is_the_closed_form_for_lognormals():
    found = copula({"a": stats.lognorm(1), "b": stats.lognorm(1)}, [[1, 0.4], [0.4, 1]])
    assert found.correlation[0, 1] == pytest.approx(np.log(1 + 0.4 * (np.e - 1)), abs=1e-4)


def test_correlations_of_scores_are_taken_as_they_are():
    np.testing.assert_array_equal(copula(SKEWED, WANTED, of="scores").correlation, WANTED)


def test_a_fitted_copula_keeps_distributions_ranks_zeros_and_classes():
    table = copula(SKEWED, WANTED).draw(3000, seed=2)
    table["a"] = (table["a"] - 10).clip(0)
    drawn = fit_copula(table.assign(twin=table["b"] * 2, flat=3.5)).draw(50_000, seed=3)
    assert (drawn["a"] == 0).mean() == pytest.approx((table["a"] == 0).mean(), abs=0.01)
    assert set(drawn["c"]) == {0, 1} and set(drawn["flat"]) == {3.5}
    assert drawn["b"].mean() == pytest.approx(table["b"].mean(), rel=0.01)
    ranks = [each.corr(method="spearman").loc["a", "b"] for each in (drawn, table)]
    assert ranks[0] == pytest.approx(ranks[1], abs=0.025)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (
            [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]],
            "not positive definite.*Weaken those among 'a', 'b'",
        ),
        ([[1, -0.9, 0], [-0.9, 1, 0], [0, 0, 1]], "'a', 'b' is -0.9, but their marginals allow only"),
        ([[1, 0.5, 0], [0.4, 1, 0], [0, 0, 1]], "symmetric"),
        ([[1, 0.5], [0.5, 1]], "3 rows of 3"),
        ([[1, 0.5, 0], [0.5, 1], [0]], "3 rows of 3"),
    ],
)
def test_impossible_correlations_are_explained(matrix, message):
    with pytest.raises(InputError, match=message):
        copula(SKEWED, matrix)


def test_a_table_with_gaps_is_refused():
    with pytest.raises(InputError, match="'b' has gaps"):
        fit_copula(pd.DataFrame({"a": range(9), "b": [np.nan, *range(8)]}))
