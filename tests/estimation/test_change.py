import numpy as np
import pandas as pd
import pytest

from sylvest.errors import InputError
from sylvest.estimation.change import allowing_for_rare_errors, by_mapped_class, overlapping_change
from sylvest.estimation.core.design import PlotDesign, StripDesign
from sylvest.estimation.core.intervals import quantile
from sylvest.estimation.core.tally import Tally
from sylvest.estimation.inventory import SurveyTables, inventory

STRIPS, LENGTH = 60, 200


@pytest.fixture(scope="module")
def cells():
    """Strips that differ in their change, and a biased model whose errors persist between the dates."""
    rng, size = np.random.default_rng(0), STRIPS * LENGTH
    strip, baseline = np.repeat(np.arange(STRIPS), LENGTH), rng.uniform(20, 200, size)
    first = baseline + rng.normal(5, 25, size) + rng.normal(0, 5, STRIPS)[strip]
    predicted = rng.normal(-10, 20, size) + rng.normal(0, 6, STRIPS)[strip]
    second = first + 1.2 * predicted + rng.normal(3, 10, size)
    columns = {"first": first, "second": second, "baseline": baseline, "predicted": predicted}
    return pd.DataFrame({"strip": strip.astype(str), **columns})


def test_full_overlap_is_the_paired_estimator(cells):
    plots, tally = cells.drop(columns="strip").sample(80, random_state=1), Tally.from_cells(cells.predicted)
    paired = inventory(plots.assign(observed=plots.second - plots["first"]), tally=tally).table
    figures = ["mean", "se_mean", "df", "n_plots"]
    np.testing.assert_allclose(
        overlapping_change(SurveyTables(plots, None, tally)).table[figures], paired[figures]
    )


def test_disjoint_samples_add_their_variances(cells):
    plots = cells.drop(columns="strip").sample(90, random_state=1, ignore_index=True)
    plots.loc[:49, "first"] = plots.loc[50:, "second"] = np.nan
    found = overlapping_change(SurveyTables(plots, None, Tally.from_cells(cells.predicted))).estimate("field")
    assert found.values == pytest.approx(plots.second.mean() - plots["first"].mean())
    assert found.se == pytest.approx(np.hypot(plots.second.sem(), plots["first"].sem()))


def test_each_date_keeps_the_weights_of_the_strata(cells):
    plots = pd.DataFrame({"pre_stratum": list("aaaabbbb"), "first": [1.0] * 4 + [9.0] * 4})
    plots = plots.assign(second=plots["first"].where(plots.index > 1), predicted=0, baseline=0)
    design, tally = PlotDesign(pre_strata={"a": 1, "b": 1}), Tally.from_cells([0.0])
    assert overlapping_change(SurveyTables(plots, None, tally, design=design)).estimate(
        "field"
    ).values == pytest.approx(0)
    with pytest.raises(InputError, match="stratum 'a' was measured at the second"):
        overlapping_change(
            SurveyTables(plots.assign(second=plots.second.where(plots.index > 3)), None, tally, design=design)
        )


@pytest.mark.parametrize("in_strips", [False, True])
@pytest.mark.parametrize("repeats", [30, pytest.param(600, marks=pytest.mark.slow)])
def test_partial_overlap_is_unbiased_and_covers(cells, in_strips, repeats):
    rng, sizes = np.random.default_rng(1), pd.DataFrame({"cells": [len(cells)]})
    truth, found = (cells.second - cells["first"]).mean(), []
    for _ in range(repeats):
        flown, strips, keys = cells.drop(columns="strip"), None, None
        if in_strips:
            strips = StripDesign(rng.choice(STRIPS, 20, replace=False), population=STRIPS)
            flown = cells[cells.strip.isin(strips.strips)]
            keys = {"strip": flown.strip}
        plots = flown.sample(180, random_state=rng, ignore_index=True)
        plots.loc[:29, "first"] = plots.loc[140:, "second"] = np.nan
        result = overlapping_change(
            SurveyTables(plots, sizes, Tally.from_cells(flown.predicted, keys), strips=strips)
        )
        outcome = result.results["ratio" if in_strips else "model_assisted"]
        found.append((outcome.mean[0] - truth, outcome.se[0], outcome.df[0]))
    errors, se, df = np.transpose(found)
    assert abs(errors.mean()) < 3 * errors.std() / repeats**0.5
    assert np.sqrt(np.mean(se**2)) / errors.std() == pytest.approx(1, abs=2.5 / repeats**0.5)
    assert np.mean(abs(errors) < quantile(df, 0.95) * se) == pytest.approx(0.95, abs=0.7 / repeats**0.5)


@pytest.mark.parametrize(("errors", "se"), [(0, 2**0.5 / 102), (10, (10 / 99 / 100 + 2 / 102**2) ** 0.5)])
def test_a_map_with_few_errors_on_the_plots_is_not_called_exact(errors, se):
    predicted = np.tile([0.0, 1.0], 50)
    plots = pd.DataFrame({"observed": abs(predicted - (np.arange(100) < errors)), "predicted": predicted})
    share = allowing_for_rare_errors(inventory(plots, tally=Tally.from_cells([0.0, 1.0]))).estimate()
    assert (share.values, share.se) == (pytest.approx(0.5), pytest.approx(se))
    assert "two more misclassified" in share.notes[0]


def test_mapped_classes_follow_naesset_2013():
    """Equations 16 to 37, written out. Residuals have one mean in each class, as the paper's variance assumes."""
    rng, sizes, counts = np.random.default_rng(2), {"young": 3000, "old": 5000}, [200, 600]
    plots = pd.DataFrame(
        {"pre_stratum": np.repeat(list(sizes), counts), "mapped": rng.choice(["cut", "kept"], 800)}
    )
    plots["predicted"] = np.where(plots.mapped == "cut", -100.0, 20.0)
    plots["e"] = rng.normal(np.where(plots.mapped == "cut", 8, -2), 10)
    plots["w"] = np.repeat([15, 5000 / 600], counts)
    cells, sums = {"cut": 3900.0, "kept": 4100.0}, {"cut": -400_000.0, "kept": 80_000.0}

    def tallies(values):
        return {g: Tally(pd.DataFrame({"cells": [8000], "prediction_sum": [values[g]]})) for g in cells}

    found = by_mapped_class(
        SurveyTables(plots.assign(observed=plots.predicted + plots.e), design=PlotDesign(pre_strata=sizes)),
        tallies(cells),
        tallies(sums),
        cell_area=10_000,
    )
    totals, variances = [], []
    for g, own in plots.groupby("mapped"):
        groups = own.groupby("pre_stratum").agg(size=("w", "sum"), mean=("e", "mean"), se=("e", "sem"))
        factor = cells[g] / groups["size"].sum()
        totals.append(sums[g] + factor * groups["size"] @ groups["mean"])
        variances.append(factor**2 * ((groups["size"] * groups.se) ** 2).sum())
    by_class, whole = found.estimate("model_assisted", by="stratum", total=True), found.estimate(total=True)
    np.testing.assert_allclose([*by_class.values, *whole.values], [*totals, sum(totals)])
    np.testing.assert_allclose([*by_class.se, *whole.se], np.sqrt([*variances, sum(variances)]), rtol=0.01)
    assert by_class.labels == ("mapped as cut", "mapped as kept")
