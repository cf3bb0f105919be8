import itertools

import numpy as np
import pytest
import shapely
from scipy.spatial import KDTree

from sylvest.estimation.combining import (
    Draws,
    SurveyCounts,
    covariance,
    design_total,
    inclusion,
    pooled_variances,
    pooled_weights,
)
from sylvest.estimation.core.variance import local_mean, with_replacement
from sylvest.frame.inclusion import InclusionZones

VALUES = np.array([3.0, 1.0, 7.0])
# The units that a point takes in each of a frame's equal parts, and the number of points.
FRAMES = [
    (np.array([[1, 0, 0], [1, 1, 0], [0, 0, 1], [0, 0, 0]]), 2),
    (np.array([[1, 1, 0], [0, 1, 1], [0, 0, 0]]), 1),
]
DESIGNS = [[Draws(points, takes.T @ takes / len(takes))] for takes, points in FRAMES]
OUTCOMES = list(
    itertools.product(
        *([np.sum(p, axis=0) for p in itertools.product(takes, repeat=n)] for takes, n in FRAMES)
    )
)


def found(counts):
    """The values and surveys of the units in the sample only."""
    rows = np.flatnonzero(np.sum(counts, axis=0))
    designs = [[Draws(draws.points, draws.chances[np.ix_(rows, rows)])] for (draws,) in DESIGNS]
    return VALUES[rows], [
        SurveyCounts(own[rows], design) for own, design in zip(counts, designs, strict=True)
    ]


def pooled_total(values, surveys, count):
    return pooled_weights(values, surveys, count) @ [design_total(values, [each], count) for each in surveys]


@pytest.mark.parametrize(("count", "most"), [("single", 1), ("multiple", 9)])
def test_the_combined_design_and_its_estimators_equal_full_enumeration(count, most):
    taken, union = np.minimum(np.sum(OUTCOMES, axis=1), most), DESIGNS[0] + DESIGNS[1]
    assert inclusion(union, count) == pytest.approx(taken.mean(axis=0))
    assert covariance(union, count, *np.indices((len(VALUES),) * 2)) == pytest.approx(np.cov(taken.T, ddof=0))
    samples = [found(counts) for counts in OUTCOMES]
    totals = np.array([design_total(*each, count) for each in samples])
    assert totals.mean() == pytest.approx(VALUES.sum())
    joined = [
        (values, [SurveyCounts(a.counts + b.counts, a.design + b.design)]) for values, (a, b) in samples
    ]
    assert np.mean([pooled_variances(*each, count) for each in joined]) == pytest.approx(totals.var())


def test_a_national_frame_loses_no_precision():
    survey = SurveyCounts(np.ones(3), [Draws(1000, np.eye(3) * 1e-12)])
    by_plot = np.append(VALUES / 1e-12, np.zeros(997))
    for count in ("single", "multiple"):
        assert pooled_variances(VALUES, [survey], count)[0] == pytest.approx(by_plot.var(ddof=1) / 1000)


def test_surveys_with_one_design_are_pooled_with_equal_weights_whatever_they_found():
    surveys = [
        SurveyCounts(np.array(counts), [Draws(10, np.eye(3) / 100)]) for counts in ([1, 0, 1], [0, 1, 0])
    ]
    assert pooled_total(VALUES, surveys, "multiple") == pytest.approx((100 + 10) / 2)


def test_a_survey_of_part_of_the_population_joins_the_sample_but_cannot_be_pooled():
    whole, part = Draws(10, np.eye(3) / 100), Draws(10, np.diag([0.01, 0, 0]))
    surveys = [SurveyCounts(np.array([0, 1, 1]), [whole]), SurveyCounts(np.array([1, 0, 0]), [part])]
    assert design_total(VALUES, surveys, "multiple") == pytest.approx(3 / 0.2 + 8 / 0.1)
    assert np.isnan(pooled_total(VALUES, surveys, "multiple"))


@pytest.mark.slow
def test_pooled_variances_remove_the_bias_for_a_rare_species():
    """The designs of Table 2 in Prentius et al. (2021), on 7,411 clustered trees of our own."""
    random = np.random.default_rng(1)
    groves = random.random((400, 2))[random.choice(400, 7411, p=random.dirichlet(np.ones(400)))] * 1000
    xy, volumes = (groves + random.normal(0, 20, (7411, 2))) % 1000, random.gamma(1, 0.2, 7411)
    trees, corners = KDTree(xy), np.indices((4, 4)).reshape(2, -1).T * 254.0 - 8
    zones = [InclusionZones(shapely.box(-r, -r, 1000 + r, 1000 + r)) for r in (10, 8)]
    chances = [
        each.shared_areas(*xy.T, r) / each.boundary.area for each, r in zip(zones, (10, 8), strict=True)
    ]
    results = []
    for _ in range(4000):
        centres = [
            random.random((10, 2)) * 1020 - 10,
            corners + random.random(2) * 254,
            corners + random.random((16, 2)) * 254,
        ]
        plots = [trees.query_ball_point(each, r) for each, r in zip(centres, (10, 8, 8), strict=True)]
        counts = [np.bincount(np.array(each.sum(), int), minlength=7411) for each in plots]
        rows = np.flatnonzero(np.sum(counts, axis=0))
        large, small = (each[rows][:, rows].toarray() for each in chances)
        designs = [Draws(10, large), Draws(16, small), Draws(16, small)]
        surveys = [SurveyCounts(own[rows], [draws]) for own, draws in zip(counts, designs, strict=True)]
        x = [
            np.array([volumes[plot].sum() for plot in each]) / (d.points * d.chances[0, 0])
            for each, d in zip(plots, designs, strict=True)
        ]
        operators = [with_replacement(np.zeros(10, int)), *(local_mean(each, 4) for each in centres[1:])]
        weights = [
            1 / max(operator.covariance(own), 1e-9) for operator, own in zip(operators, x, strict=True)
        ]
        naive = np.average([own.sum() for own in x], weights=weights)
        pooled, joint = (way(volumes[rows], surveys, "multiple") for way in (pooled_total, design_total))
        results.append((naive, pooled, joint))
    bias = np.mean(results, axis=0) / volumes.sum() - 1
    print(bias, np.std(results, axis=0) / volumes.sum())
    assert bias[0] < -0.12 and abs(bias[1]) < 0.02 and abs(bias[2]) < 0.02


def test_a_grid_gets_the_variance_between_its_plots_also_where_they_cover_much_of_the_area():
    chances = np.array([[1, 0.1, 0], [0.1, 1, 0], [0, 0, 1]]) / 100
    grid = SurveyCounts(np.ones(3), [Draws(1, 10 * chances)], stand_in=[Draws(10, chances)])
    by_plot = np.array([3 + 1, 7] + [0] * 8) * 100
    assert pooled_variances(VALUES, [grid], "multiple")[0] == pytest.approx(
        by_plot.var(ddof=1) / 10, rel=0.03
    )
