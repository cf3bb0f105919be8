import itertools

import numpy as np
import pandas as pd
import pytest

from sylvest.errors import InputError, SylvestWarning
from sylvest.estimation.core import scores
from sylvest.estimation.core.design import StripDesign
from sylvest.estimation.core.predictions import PredictionSums
from sylvest.estimation.core.spacing import NO_VARIOGRAM
from sylvest.estimation.core.tally import Tally
from sylvest.estimation.inventory import Baseline
from tests.estimation.surveys import of_strips, recommended, row, strip_survey

# Four strips of unequal length: each cell's value, prediction and stratum.
TINY = [
    ([12, 30, 7], [10, 22, 9], [0, 1, 0]),
    ([41, 25, 60, 18], [35, 30, 44, 12], [1, 0, 1, 0]),
    ([5, 9, 33], [8, 4, 41], [0, 0, 1]),
    ([70, 52, 15], [58, 61, 20], [1, 1, 0]),
]


@pytest.mark.parametrize("variance", ["residual", "gregoire"])
def test_two_stage_and_its_variance_are_unbiased_over_every_sample(variance):
    y, predicted, stratum = ([np.array(strip[i]) for strip in TINY] for i in range(3))
    sizes = np.bincount(np.concatenate(stratum)) * 1.0
    totals = np.bincount(np.concatenate(stratum), np.concatenate(y))
    chances, means, variances = [], [], []
    for flown in itertools.combinations(range(4), 2):
        sums = PredictionSums(
            *(np.array([np.bincount(stratum[i], w and w[i]) for i in flown]) for w in (None, predicted))
        )
        choices = list(itertools.product(*(itertools.combinations(range(len(y[i])), 2) for i in flown)))
        for choice in choices:
            values, fitted, strata = (
                np.concatenate([each[i][list(at)] for i, at in zip(flown, choice, strict=True)])
                for each in (y, predicted, stratum)
            )
            means.append(_two_stage(values * 1.0, fitted, strata, sums, sizes, flown, variance))
            variances.append(means[-1].variances[:3])
            chances.append(1 / 6 / len(choices))
    errors = np.array([each.values[:3] for each in means]) - [totals.sum() / sizes.sum(), *totals / sizes]
    assert np.dot(chances, errors) == pytest.approx([0, 0, 0], abs=1e-12)
    assert np.dot(chances, variances) == pytest.approx(np.dot(chances, errors**2), rel=1e-12)
    assert (np.min(variances) < 0) == (variance == "gregoire")


def _two_stage(values, fitted, strata, sums, sizes, flown, variance):
    tally = pd.DataFrame({"strip": np.repeat(flown, 2), "stratum": [0, 1] * 2})
    tally = tally.assign(cells=sums.cells.ravel(), prediction_sum=sums.predictions.ravel())
    plots = pd.DataFrame(
        {"strip": np.repeat(flown, 2), "stratum": strata, "observed": values, "predicted": fitted}
    )
    sizes = pd.DataFrame({"stratum": [0, 1], "cells": sizes})
    return of_strips(tally, plots, sizes, population=4, variance=variance).results["two_stage"].error


def by_the_book(tally, plots, inside, inclusion, size):
    """Ringvall's ratio estimator of one target, strip by strip: its mean, deviations and within variance."""
    strips = list(dict.fromkeys(tally.strip))
    cells = (
        tally[inside(tally)].groupby("strip")[["cells", "prediction_sum"]].sum().reindex(strips, fill_value=0)
    )
    own = plots[inside(plots)]
    residuals = own.observed - own.predicted
    found = residuals.groupby(own.strip).agg(["mean", "var", "size"]).reindex(strips)
    sampled = (plots.groupby("strip").size() / tally.groupby("strip").cells.sum()).reindex(strips)
    w, seen = cells.cells / inclusion, found["size"].notna()
    mean, g = (w * found["mean"]).sum() / w[seen].sum(), w.sum() / w[seen].sum()
    u = cells.prediction_sum + cells.cells * (mean + g * (found["mean"] - mean).fillna(0))
    v = g**2 * cells.cells**2 * (1 - sampled) * found["var"].fillna(residuals.var()) / found["size"]
    ratio, raised = (u / inclusion).sum() / w.sum(), size / w.sum()
    return (
        ratio,
        (raised * (u - ratio * cells.cells) / inclusion).to_numpy(),
        raised**2 * (v / inclusion).sum(),
    )


def between(x, inclusion, kind):
    c = 1 - inclusion
    if kind == "systematic":
        return c.mean() * len(x) / (2 * (len(x) - 1)) * (np.diff(x) ** 2).sum()
    alpha = c / c.sum()
    return (c * (x - alpha @ x) ** 2).sum() / (1 - alpha @ alpha)


@pytest.mark.parametrize("kind", ["random", "systematic", "pps"])
def test_domains_crossed_with_strata_follow_the_formulas(kind):
    tally, plots, sizes = strip_survey(plots=110)
    inclusion = np.linspace(0.06, 0.2, 12) if kind == "pps" else np.full(12, 0.1)
    result = of_strips(tally, plots, sizes, kind=kind, probabilities=inclusion)
    for town, zones in sizes.groupby("domain_town"):
        parts = []
        for stratum, size in zip(zones.stratum, zones.cells, strict=True):
            inside = lambda t, s=stratum, d=town: (t.stratum == s) & (t.domain_town == d)  # noqa: E731
            mean, deviations, within = by_the_book(tally, plots, inside, inclusion, size)
            found = row(result, "ratio", stratum, f"town={town}")
            se = np.sqrt(between(deviations, inclusion, kind) + within) / size
            assert (found["mean"], found.se_mean, found.total) == pytest.approx((mean, se, mean * size / 40))
            parts.append((mean * size, deviations, within))
        total, deviations, within = map(sum, zip(*parts, strict=True))
        found = row(result, "poststratified", domain=f"town={town}")
        se = np.sqrt(between(deviations, inclusion, kind) + within)
        assert (found.total, found.se_total) == pytest.approx((total / 40, se / 40))


def test_the_strata_sum_to_the_poststratified_total_with_their_covariance():
    result = of_strips(*strip_survey())
    strata, whole = result.estimate(by="stratum", total=True), row(result, "poststratified")
    assert strata.covariance[0, 1] != 0
    assert (strata.sum().values[0], strata.sum().se[0]) == pytest.approx((whole.total, whole.se_total))


@pytest.mark.parametrize("by", ["stratum", "town", ["town", "stratum"]])
def test_two_stage_adds_up_even_with_empty_and_single_plot_strips(by):
    result = of_strips(*strip_survey(strips=40, plots=110))
    summed, whole = result.estimate("two_stage", by=by, total=True).sum(), row(result, "two_stage")
    assert (summed.values[0], summed.se[0]) == pytest.approx((whole.total, whole.se_total))


def test_systematic_strips_keep_the_random_formula_beside_their_own():
    survey = strip_survey()
    ours, random = (row(of_strips(*survey, kind=kind), "ratio") for kind in ("systematic", "random"))
    assert ours.se_random == pytest.approx(random.se_mean)
    assert f"{random.se_mean:.4g}" in ours.notes
    assert ours.df < random.df
    assert NO_VARIOGRAM in ours.notes


@pytest.mark.parametrize("kind", ["random", "systematic"])
def test_large_tallies_take_the_sparse_path_to_the_same_figures(monkeypatch, kind):
    survey = strip_survey(plots=60)
    small = of_strips(*survey, kind=kind)
    table, covariance = small.details, small.estimate("two_stage", by="town").covariance
    monkeypatch.setattr(scores, "DENSE_LIMIT", 40)
    large = of_strips(*survey, kind=kind)
    pd.testing.assert_frame_equal(large.details, table, rtol=1e-9)
    assert large.estimate("two_stage", by="town").covariance == pytest.approx(covariance)


def test_a_thin_stratum_is_pooled_as_if_the_two_were_one():
    tally, plots, sizes = strip_survey()
    plots = plots.drop(plots.index[plots.stratum == "young"][3:]).drop(
        plots.index[plots.stratum == "poor"][20:]
    )
    pooled = row(of_strips(tally, plots, sizes), "poststratified")
    merged = row(of_strips(*(t.replace({"young": "poor"}) for t in (tally, plots, sizes))), "poststratified")
    assert (pooled["mean"], pooled.se_mean) == pytest.approx((merged["mean"], merged.se_mean))
    assert "'poor', 'young' pooled" in pooled.notes


def test_a_stratum_that_no_strip_crosses_keeps_its_area_in_the_whole():
    tally, plots, sizes = strip_survey()
    sizes.loc[len(sizes)] = "island", "d0", 9000
    result = of_strips(tally, plots, sizes)
    whole, island = row(result, "poststratified"), row(result, "synthetic", "island")
    assert whole.total == pytest.approx(whole["mean"] * sizes.cells.sum() / 40)
    assert whole["mean"] == pytest.approx(row(result, "ratio")["mean"], rel=0.03)
    assert np.isnan(island["mean"]) and island.recommended and island.area_ha == 225
    assert "no strip crosses" in island.notes


def test_a_target_without_plots_has_only_a_synthetic_row():
    tally, plots, sizes = strip_survey()
    table = of_strips(tally, plots[plots.domain_town != "d1"], sizes).table.query("domain == 'town=d1'")
    assert set(table.estimator) == {"synthetic"}
    assert table.recommended.all() and table.notes.str.contains("bias is unknown").all()


def test_plots_in_one_strip_give_no_standard_error():
    tally, plots, sizes = strip_survey()
    result = of_strips(tally, plots[(plots.stratum != "rich") | (plots.strip == "s1")], sizes)
    assert np.isnan(row(result, "ratio", "rich").se_mean)
    assert "one strip" in row(result, "ratio", "rich").notes
    assert recommended(result, "rich") == "synthetic"


def test_plots_outside_the_strips_serve_field_alone():
    tally, plots, sizes = strip_survey()
    more = pd.concat([plots, plots.head(40).assign(strip=None, predicted=np.nan, observed=500.0)])
    before, after = of_strips(tally, plots, sizes), of_strips(tally, more, sizes)
    pd.testing.assert_series_equal(row(before, "ratio"), row(after, "ratio"))
    field = row(after, "field")
    assert (field["mean"], field.se_mean, field.n_plots) == pytest.approx(
        (more.observed.mean(), more.observed.sem(), 190)
    )


def test_with_every_strip_flown_only_the_plots_add_error():
    tally, plots, _ = strip_survey(plots=400)
    sizes = tally.groupby(["stratum", "domain_town"], as_index=False).cells.sum()
    cells, residuals = (
        tally.groupby("strip").cells.sum(),
        (plots.observed - plots.predicted).groupby(plots.strip),
    )
    variance = (cells**2 * (1 / residuals.size() - 1 / cells) * residuals.var()).sum() / cells.sum() ** 2
    assert row(of_strips(tally, plots, sizes, population=12), "ratio").se_mean == pytest.approx(variance**0.5)


def test_held_out_residuals_widen_the_error_and_leave_the_mean():
    tally, plots, sizes = strip_survey()
    plots = plots.assign(held_out=plots.observed - 1.5 * (plots.observed - plots.predicted), gradient_0=1.0)
    loo, own = (row(of_strips(tally, plots, sizes, variance=each), "ratio") for each in ("loo", "residual"))
    assert loo["mean"] == own["mean"]
    assert loo.se_mean > own.se_mean


def test_unequal_probabilities_do_not_cancel_out_of_strips_with_one_plot():
    tally, plots, sizes = strip_survey(strips=30)
    plots = plots.drop_duplicates("strip")
    plots = plots.assign(probability=np.where(plots.observed > plots.predicted, 4, 1))
    result = of_strips(tally, plots, sizes)
    correction = np.average(plots.observed - plots.predicted, weights=1 / plots.probability)
    assert row(result, "ratio")["mean"] == pytest.approx(row(result, "synthetic")["mean"] + correction)


@pytest.mark.parametrize("weighting", [None, "design", "strip"])
def test_a_result_changes_smoothly_with_the_plots_probabilities(weighting):
    tally, plots, sizes = strip_survey()
    shaken = 0.01 * np.random.default_rng(0).uniform(0.999, 1.001, len(plots))
    even, uneven = (
        of_strips(tally, plots.assign(probability=each), sizes, weighting=weighting).table[
            ["mean", "se_mean"]
        ]
        for each in (0.01, shaken)
    )
    np.testing.assert_allclose(uneven, even, rtol=3e-3)


@pytest.mark.parametrize("chances", [np.full(12, 0.1), np.linspace(0.05, 0.2, 12)])
def test_design_weights_give_the_mean_residual_however_the_plots_fall_among_the_strips(chances):
    tally, plots, sizes = strip_survey()
    result = of_strips(tally, plots, sizes, probabilities=chances, weighting="design")
    rich = plots[plots.stratum == "rich"]
    weights = 1 / chances[rich.strip.str[1:].astype(int)]
    correction = np.average(rich.observed - rich.predicted, weights=weights)
    assert row(result, "ratio", "rich")["mean"] == pytest.approx(
        row(result, "synthetic", "rich")["mean"] + correction
    )


def test_the_papers_weighting_is_the_default_without_probabilities_and_an_option_with_them():
    tally, plots, sizes = strip_survey()
    chosen = of_strips(tally, plots.assign(probability=0.01), sizes, weighting="strip")
    pd.testing.assert_frame_equal(chosen.table, of_strips(tally, plots, sizes).table)
    with pytest.raises(InputError, match="Did you mean 'strip'"):
        of_strips(tally, plots, sizes, weighting="strips")


def test_a_plot_in_two_rows_counts_as_one():
    tally, plots, sizes = strip_survey()
    halves = pd.concat([plots.assign(plot=plots.index, share=share) for share in (0.3, 0.7)])
    pd.testing.assert_frame_equal(of_strips(tally, halves, sizes).table, of_strips(tally, plots, sizes).table)


def test_plot_numbers_that_start_anew_in_each_strip_are_not_one_plot():
    tally, plots, sizes = strip_survey()
    numbered = plots.assign(plot=plots.groupby("strip").cumcount())
    pd.testing.assert_frame_equal(
        of_strips(tally, numbered, sizes).table, of_strips(tally, plots, sizes).table
    )


def test_a_baseline_that_equals_the_model_leaves_only_the_residuals_error():
    tally, plots, sizes = strip_survey()
    baseline = Baseline(wall=Tally(sizes.assign(prediction_sum=sizes.cells * 77)), sampled=Tally(tally))
    both = row(of_strips(tally, plots.assign(baseline=plots.predicted), sizes, baseline=baseline), "ratio")
    residuals = row(of_strips(tally.assign(prediction_sum=0.0), plots, sizes), "ratio")
    assert (both["mean"], both.se_mean) == pytest.approx((77 + residuals["mean"], residuals.se_mean))


def test_hybrid_adds_the_coefficients_error_to_that_of_the_strips():
    tally, plots, sizes = strip_survey()
    tally = tally.assign(gradient_0=tally.cells, gradient_1=tally.prediction_sum / 3)
    covariance = np.array([[4, -0.1], [-0.1, 0.01]])
    found = row(of_strips(tally, plots, sizes, covariance=covariance), "hybrid")
    strips = tally.groupby("strip")[["cells", "prediction_sum"]].sum()
    mean = strips.prediction_sum.sum() / strips.cells.sum()
    sampling = 0.9 * (strips.prediction_sum - mean * strips.cells).var() / 12 / strips.cells.mean() ** 2
    model = np.array([1, mean / 3]) @ covariance @ [1, mean / 3]
    expected = mean, sampling + model, model / (sampling + model)
    assert (found["mean"], found.se_mean**2, found.model_share) == pytest.approx(expected)


def test_gregoires_variance_is_never_recommended_and_says_where_it_is_negative():
    table = of_strips(*strip_survey(plots=60), variance="gregoire").table.query("estimator == 'two_stage'")
    negative = table[table.notes.str.contains("negative")]
    assert len(negative) and negative.se_mean.isna().all() and negative["mean"].notna().all()
    assert not table.recommended.any()


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        (0, "cells", -1, "'cells' must be a number of at least 0"),
        (0, "prediction_sum", np.nan, "is empty in row 1"),
        (0, "stratum", "por", "Did you mean 'poor'"),
        (0, "cells", 1e6, "more cells than the whole population"),
        (1, "strip", "s99", "not among the flown strips"),
        (1, "stratum", None, "an empty stratum"),
        (1, "observed", np.inf, "'observed' must be a number"),
        (1, "predicted", np.nan, "'predicted' must be a number"),
        (2, "stratum", "all", "names the whole area"),
    ],
)
def test_bad_tables_are_refused(table, column, value, message):
    survey = strip_survey()
    survey[table].loc[0, column] = value
    with pytest.raises(InputError, match=message):
        of_strips(*survey)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"population": 1}, "2 strips were flown"),
        ({}, "number of strips in the population"),
        ({"population": 9, "kind": "pps"}, "needs the inclusion probability"),
        ({"population": 9, "kind": "sistematic"}, "Did you mean 'systematic'"),
        ({"probabilities": [0.5, 1.2]}, "at most 1"),
    ],
)
def test_bad_designs_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        StripDesign(["a", "b"], **options)


def test_a_population_that_does_not_fit_the_sizes_is_warned_of():
    with pytest.warns(SylvestWarning, match="the strips stand for"):
        of_strips(*strip_survey(), population=1200)
