import numpy as np
import pandas as pd
import pytest

from sylvest.estimation.areas import stratified_areas
from sylvest.estimation.core.design import PlotDesign
from sylvest.estimation.error_matrix import error_matrix
from sylvest.estimation.inventory import inventory

OLOFSSON_COUNTS = [[66, 0, 5, 4], [0, 55, 8, 12], [1, 0, 153, 11], [2, 1, 9, 313]]
OLOFSSON_PIXELS = [200_000, 150_000, 3_200_000, 6_450_000]
OLOFSSON_AREAS, OLOFSSON_MARGINS = [21_158, 11_686, 285_770, 581_386], [6_158, 3_756, 15_510, 16_282]


def from_counts(counts, classes):
    pairs = [(m, o) for m, row in zip(classes, counts, strict=True) for o in np.repeat(list(classes), row)]
    return pd.DataFrame(pairs, columns=["mapped", "observed"])


def test_olofsson_2014():
    sizes = dict(zip("abcd", np.array(OLOFSSON_PIXELS) * 0.09, strict=True))
    areas = stratified_areas(from_counts(OLOFSSON_COUNTS, "abcd"), sizes)
    np.testing.assert_allclose(areas.hectares.area_ha, OLOFSSON_AREAS, atol=0.5)
    np.testing.assert_allclose(1.96 * areas.hectares.se_ha, OLOFSSON_MARGINS, atol=0.6)
    np.testing.assert_allclose(areas.estimate().se, areas.hectares.se_ha)
    assert areas.estimate().sum().values == pytest.approx(900_000)
    assert abs(areas.estimate().sum().covariance) < 1e-3
    assert areas.matrix.overall == pytest.approx(0.9465, abs=5e-5)
    users = areas.matrix.accuracy.query('measure == "user\'s"')
    share = np.diag(OLOFSSON_COUNTS) / np.sum(OLOFSSON_COUNTS, axis=1)
    np.testing.assert_allclose(users.se, np.sqrt(share * (1 - share) / (np.sum(OLOFSSON_COUNTS, axis=1) - 1)))


def test_naesset_2013_table_5():
    matrix = error_matrix(from_counts([[22, 1, 0], [1, 9, 3], [0, 6, 134]], "ABC"), list("ABC"))
    expected = [93.8, 95.7, 69.2, 95.7, 95.7, 56.3, 97.8]
    np.testing.assert_allclose(100 * matrix.accuracy.accuracy, expected, atol=0.051)
    assert matrix.counts.loc["C", "B"] == 6 and matrix.table.area_share.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("counts", "area", "se"),
    [([0, 0, 19, 4], 70.4, 14.5), ([0, 7, 7, 2], 44.6, 11.8), ([31, 48, 32, 26], 407.7, 17.4)],
)
def test_naesset_2013_table_7(counts, area, se):
    sizes, plots = {"a": 65.8, "b": 120.9, "c": 140.4, "d": 195.6}, [31, 55, 58, 32]
    observed = np.concatenate([np.arange(n) < count for n, count in zip(plots, counts, strict=True)])
    table = pd.DataFrame({"observed": 1.0 * observed, "pre_stratum": np.repeat(list(sizes), plots)})
    whole = pd.DataFrame({"cells": [sum(sizes.values())]})
    row = inventory(table, whole, design=PlotDesign(pre_strata=sizes), cell_area=10_000).table.iloc[0]
    assert (row.total, row.se_total) == pytest.approx((area, se), abs=0.051)


def test_a_class_without_errors_or_without_plots_still_has_an_honest_row():
    areas = stratified_areas(from_counts([[30, 0], [0, 30]], "ab"), {"a": 10, "b": 90})
    assert (areas.hectares.ci_high > areas.hectares.ci_low).all() and areas.hectares.notes.all()
    accuracy = error_matrix(from_counts([[30, 0], [0, 0]], "ab"), ["a", "b"]).accuracy
    assert accuracy.ci_low[0] == pytest.approx(0.025 ** (1 / 30))
    assert np.isnan(accuracy.accuracy[2]) and accuracy.notes[2] == "no plots"


def test_standard_errors_of_accuracy_match_repeated_sampling():
    rng, shares = np.random.default_rng(0), [[0.8, 0.2], [0.1, 0.9]]
    design, found = PlotDesign(pre_strata={"a": 20, "b": 80}), []
    for _ in range(150):
        plots = from_counts([rng.multinomial(n, p) for n, p in zip((80, 200), shares, strict=True)], "ab")
        found.append(error_matrix(plots.assign(pre_stratum=plots.mapped), ["a", "b"], design=design).accuracy)
    values, se = (np.array([each[name] for each in found]) for name in ("accuracy", "se"))
    np.testing.assert_allclose(values.mean(axis=0), [0.88, 0.8, 0.9, 16 / 24, 72 / 76], atol=0.01)
    np.testing.assert_allclose(np.sqrt((se**2).mean(axis=0)), values.std(axis=0), rtol=0.15)
