import numpy as np
import pandas as pd
import pytest

import sylvest as sv


def rows_of(found, estimator):
    return found.table[found.table.estimator == estimator].reset_index(drop=True)


def test_corn_matches_the_published_values(real_data):
    folder = real_data / "small-area"
    names = {"CountyIndex": "County", "PopnSegments": "cells"}
    names |= {"MeanCornPixPerSeg": "CornPix", "MeanSoyBeansPixPerSeg": "SoyBeansPix"}
    means = pd.read_csv(folder / "cornsoybeanmeans.csv").rename(columns=names)
    found = sv.estimate_small_areas(
        folder / "cornsoybean.csv",
        "CornHec ~ CornPix + SoyBeansPix",
        domain="County",
        means=means,
        variance="prasad-rao",
    )
    rows, expected = rows_of(found, "eblup"), pd.read_csv(folder / "expected_corn.csv")
    np.testing.assert_allclose(rows["mean"], expected.eblup_published, rtol=2e-6)
    np.testing.assert_allclose(rows.se_mean**2, expected.mse_published, rtol=1e-5)
    assert rows.recommended.all() and rows.notes.str.contains("model-based").all()


def test_norway_matches_the_published_values(real_data):
    plots, means = (real_data / "norway-nfi" / name for name in ("plots.csv", "domains.csv"))
    found = sv.estimate_small_areas(
        plots, "biomass ~ canopy_height", domain="domain", means=means, variance="prasad-rao"
    )
    rows, expected = rows_of(found, "eblup"), pd.read_csv(real_data / "small-area" / "expected_norway.csv")
    np.testing.assert_allclose(rows[["mean", "se_mean"]], expected[["eblup", "se"]], rtol=1e-5)
    assert rows.n_plots.tolist() == expected.n.tolist()


def test_milk_matches_the_published_values(real_data):
    folder = real_data / "small-area"
    options = {"domain": "SmallArea", "direct_se": "SD"}
    expected = pd.read_csv(folder / "expected_milk.csv")
    rows = sv.estimate_small_areas(
        folder / "milk.csv", "yi ~ C(MajorArea)", variance="prasad-rao", **options
    ).table
    assert set(rows.estimator) == {"fay_herriot"} and rows.recommended.all()
    np.testing.assert_allclose(rows["mean"], expected.eblup_published, atol=2e-6)
    np.testing.assert_allclose(rows.se_mean**2, expected.mse_published, atol=2e-7)
    averaged = sv.estimate_small_areas(folder / "milk.csv", "yi ~ C(MajorArea)", **options).table
    np.testing.assert_allclose(averaged[["mean", "se_mean"]], rows[["mean", "se_mean"]], atol=0.01)


def farms(rng, count=30, plots=120):
    """Farms that stray from a line, their true means, and plots in some of them."""
    means = pd.DataFrame({"farm": np.arange(count), "cells": 10_000, "h": rng.uniform(8, 20, count)})
    effects, farm = rng.normal(0, 8, count), rng.integers(count - 5, size=plots)
    h = means.h.to_numpy()[farm] + rng.normal(0, 3, plots)
    table = pd.DataFrame({"farm": farm, "h": h, "v": 50 + 9 * h + effects[farm] + rng.normal(0, 15, plots)})
    return table, means, 50 + 9 * means.h.to_numpy() + effects


@pytest.mark.slow
def test_intervals_cover_at_both_levels_with_and_without_plots():
    rng, covered = np.random.default_rng(0), {"eblup": [], "fay_herriot": []}
    for _ in range(30):
        plots, means, truth = farms(rng)
        se = rng.uniform(4, 16, len(truth))
        areas = means.assign(v=np.where(means.farm < 25, rng.normal(truth, se), np.nan), se=se)
        for name, table, given in (
            ("eblup", plots, {"means": means}),
            ("fay_herriot", areas, {"direct_se": "se"}),
        ):
            rows = rows_of(
                sv.estimate_small_areas(table, "v ~ h", domain="farm", confidence=0.9, **given), name
            )
            covered[name].append((rows.ci_low <= truth) & (truth <= rows.ci_high))
    for each in covered.values():
        assert 0.85 < np.mean(each) < 0.95


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"means": None}, "either `means`"),
        ({"variance": "prasad"}, "prasad-rao"),
        ({"formula": "v ~ log(h)"}, "plain columns"),
        ({"formula": "log(v) ~ h"}, "is linear"),
        ({"means": None, "direct_se": "h"}, "repeats an area"),
        ({"means": pd.DataFrame({"farm": [0], "cells": 9, "h": 9})}, "population does not have"),
        ({"means": pd.DataFrame({"farm": [0, 0], "cells": 9, "h": 9})}, "row 2 .* repeats a domain"),
    ],
)
def test_bad_input_is_explained(change, message):
    plots, means, _ = farms(np.random.default_rng(1))
    with pytest.raises(sv.InputError, match=message):
        sv.estimate_small_areas(plots, **{"formula": "v ~ h", "domain": "farm", "means": means} | change)
