import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.spatial import KDTree

from sylvest.errors import InputError
from sylvest.frame.tracts import Tract
from sylvest.sampling.designs.points import uniform_points
from sylvest.sampling.plots import sample
from sylvest.sampling.surveys import FieldSurvey, combine_surveys
from tests.sampling.conftest import CRS, SOUTH, WEST
from tests.sampling.frequencies import assert_unbiased


def located(*places, **columns):
    x, y = np.add(places, (WEST, SOUTH)).T
    return pd.DataFrame({"x": x, "y": y, **columns})


@pytest.fixture
def surveys(forest):
    return {
        "old": FieldSurvey(located((200, 200), (200, 800)), boundary=forest, radius=10),
        "new": FieldSurvey(located((203, 200), (4, 600), (700, 100)), boundary=forest, radius=5),
    }


def test_totals_by_hand(surveys):
    trees = located((201, 200), (0, 600), volume=[2.0, 1.0])
    totals = combine_surveys(trees, surveys, "volume", crs=CRS).set_index("estimator")["total"]
    old, new = np.pi * np.array([[100, 50], [25, 12.5]]) / 74e4
    assert totals["old"] == pytest.approx(2 / (2 * old[0]))
    assert totals["multiple_count"] == pytest.approx(np.sum([4, 1] / (2 * old + 3 * new)))
    assert totals["single_count"] == pytest.approx(np.sum([2, 1] / (1 - (1 - old) ** 2 * (1 - new) ** 3)))


def test_recorded_counts_outrank_positions(surveys):
    trees = located((211, 200), volume=[2.0])
    with pytest.raises(InputError, match="stand on no survey's plots"):
        combine_surveys(trees, surveys, "volume", crs=CRS)
    table = combine_surveys(trees.assign(old=1), surveys, "volume", crs=CRS).set_index("estimator")
    assert table["total"]["old"] == pytest.approx(74e4 / (np.pi * 100))
    assert table["se_total"]["old"] == pytest.approx(table["total"]["old"], rel=1e-3)
    assert np.isnan(table["se_total"]["new"]) and table["notes"]["new"] == "no tree was found"


def test_a_species_that_no_survey_found(surveys):
    table = combine_surveys(located((201, 200), volume=[0.0]), surveys, "volume", crs=CRS)
    assert (table["total"] == 0).all() and table["se_total"].isna().all()


def test_unequal_intensities_are_refused(forest, height, surveys):
    surveys["new"] = sample(forest, 5, rasters=height, size="height", radius=5, candidates=100, seed=1)
    with pytest.raises(InputError, match="intensity varies"):
        combine_surveys(located((201, 200), volume=[2.0]), surveys, "volume", crs=CRS)


@pytest.mark.slow
def test_drawn_samples_combine_without_bias(forest):
    random = np.random.default_rng(1)
    xy = uniform_points(forest.union_all(), 2500, seed=random)
    trees = pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "volume": random.gamma(2, 0.2, 2500)})
    designs = {
        "grid": {"design": "systematic"},
        "tracts": {
            "design": "random",
            "strata": "kind",
            "allocation": "equal",
            "tract": Tract.ell(3, spacing=70),
        },
    }
    tables = []
    for _ in range(60):
        drawn = {
            key: sample(forest, 14, radius=25, candidates=100, seed=random, **each)
            for key, each in designs.items()
        }
        plots = np.concatenate([shapely.get_coordinates(each.layer.geometry) for each in drawn.values()])
        tables.append(combine_surveys(trees[KDTree(plots).query(xy)[0] <= 25], drawn, "volume", crs=CRS))
    truth = trees["volume"].sum()
    for name, every in pd.concat(tables).groupby("estimator"):
        rows = every.dropna(subset="total") if name == "pooled" else every
        print(
            name,
            len(rows),
            rows["total"].mean() / truth,
            ((rows["ci_low"] < truth) & (truth < rows["ci_high"])).mean(),
        )
        assert_unbiased(rows["total"], truth)
        assert ((rows["ci_low"] < truth) & (truth < rows["ci_high"])).mean() > 0.85
