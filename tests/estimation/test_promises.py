"""What holds of every table, however thin the sample."""

import warnings

import numpy as np
import pytest

from sylvest.errors import SylvestWarning
from sylvest.estimation.core.design import PlotDesign
from sylvest.estimation.core.tally import Tally
from sylvest.estimation.inventory import inventory
from sylvest.estimation.rows import COLUMNS
from tests.estimation.surveys import of_strips, strip_survey


def thin_survey(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.choice([1, 2, 3, 6, 15, 40]))
    tally, plots, sizes = strip_survey(seed, strips=int(rng.choice([1, 2, 3, 9])), plots=count, domains=2)
    observed = [plots.observed, plots.predicted, 0.0, (plots.observed > 80) * 1.0, -plots.observed]
    plots = plots.assign(
        observed=observed[seed % 5],
        gradient_0=1.0,
        x=rng.integers(4, size=count),
        y=rng.integers(4, size=count),
    )
    extras = {
        "cluster": rng.integers(4, size=count),
        "probability": rng.uniform(1, 5, count),
        "held_out": plots.predicted + 1,
    }
    plots = plots.assign(**{name: values for name, values in extras.items() if rng.random() < 0.3})
    options = {
        "design": PlotDesign(kind=rng.choice(["random", "random", "systematic", "purposive"])),
        "covariance": [[4.0]],
        "cell_area": 250,
    }
    if seed % 2:
        plots.loc[rng.random(count) < rng.choice([0, 0.5]), "strip"] = None
        options |= {"kind": rng.choice(["random", "systematic"]), "variance": rng.choice(["loo", "gregoire"])}
        return of_strips(tally.assign(gradient_0=tally.cells), plots, sizes, **options), sizes
    wall = Tally(sizes.assign(prediction_sum=sizes.cells * 90, gradient_0=sizes.cells))
    known = [{"tally": wall}, {"points": plots.sample(2 * count, replace=True, random_state=seed)}, {}]
    return inventory(plots, sizes, **known[seed % 3], **options), sizes


@pytest.mark.parametrize("seeds", [range(30), pytest.param(range(30, 400), marks=pytest.mark.slow)])
def test_no_standard_error_is_zero_or_missing_without_a_reason(seeds):
    for seed in seeds:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", SylvestWarning)
            result, sizes = thin_survey(seed)
            tables = result.table, result.per(result.carbon()).table
        for table in tables:
            check(table, sizes, seed)


def check(table, sizes, seed):
    assert tuple(table.columns) == COLUMNS
    doubtful = table[~(table.se_mean > 0)]
    assert doubtful.notes.str.contains("standard error|no plots|no strip|no predictions|is 0").all(), seed
    assert not np.isinf(table[["mean", "se_mean", "ci_low", "df"]]).any(axis=None), seed
    assert (table.ci_low < table.ci_high)[table.se_mean > 0].all(), seed
    assert (table.groupby(["domain", "stratum"]).recommended.sum() == 1).all(), seed
    best = table[table.recommended]
    assert len(best) == 12 and best.area_ha.sum() == pytest.approx(4 * sizes.cells.sum() / 40), seed
    trusting = best[best.estimator.isin(["synthetic", "model_based", "hybrid"]) & best["mean"].notna()]
    assert trusting.notes.str.contains("bias is unknown").all(), seed
    assert not (best.estimator == "two_stage").any(), seed
