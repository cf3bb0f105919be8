"""Reference samples that are not stratified by the map (Stehman 2014)."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from sylvest import InputError, SylvestWarning, estimate_areas
from sylvest.estimation.areas import stratified_areas
from tests.workflow.tables.test_areas import halves, write_map

pytestmark = pytest.mark.filterwarnings("error::sylvest.errors.SylvestWarning")

# The paper's numerical example, as the manual of the R package mapaccuracy gives it, less one point of the
# first stratum, so that a point's weight and its stratum's are not in proportion.
SIZES = {"A": 40_000, "B": 30_000, "C": 20_000, "D": 10_000}
SAMPLE = pd.DataFrame(
    {
        "stratum": np.repeat(list("ABCD"), 10),
        "mapped": list("AAAAAAABBB" + "ABBBBBBBBB" + "BBCCCCCCBB" + "DDDDDDDDDD"),
        "observed": list("AAAAACBABC" + "ABBBBBAABB" + "CCCCCDDBBA" + "DDDDDDDCCB"),
    }
)[1:].reset_index(drop=True)
AREA = SAMPLE.stratum.map(SIZES)
WEIGHT = AREA / SAMPLE.stratum.map(SAMPLE.stratum.value_counts())
MAP = pd.DataFrame({"class": list("ABCD"), "area_ha": [31_000, 47_000, 12_000, 10_000]})
STRATA = pd.DataFrame({"Stratum": list("abcd"), "area_ha": SIZES.values()})


def total(values, sample=SAMPLE):
    """The stratified total and its standard error, from the textbook."""
    groups, sizes = (values * 1.0).groupby(sample.stratum), pd.Series(SIZES)
    return (sizes * groups.mean()).sum(), np.sqrt((sizes**2 * groups.var() / groups.size()).sum())


@pytest.mark.parametrize(
    ("classified", "columns", "options"),
    [
        (MAP, {}, {"sizes": SIZES}),
        (MAP, {}, {"sizes": STRATA}),
        (STRATA, {}, {}),
        (MAP, {"Weight": WEIGHT}, {}),
        (MAP, {"weight": WEIGHT / 7, "incl_prob": 1 / WEIGHT}, {}),
        (MAP, {"weight": AREA / 1e5}, {}),
        (MAP, {"stratum_area": AREA * 11}, {}),
        (MAP, {"probability": 1 / WEIGHT}, {}),
        (MAP, {"k": WEIGHT}, {"weights": "K"}),
        (MAP, {"k": 1 / WEIGHT}, {"probability": "k", "strata": "stratum"}),
    ],
)
def test_each_way_to_give_the_design_gives_the_textbook_figures(classified, columns, options):
    areas = estimate_areas(classified, SAMPLE.assign(**columns), **options)
    expected = [total(SAMPLE.observed == name) for name in "ABCD"]
    np.testing.assert_allclose(areas.hectares[["area_ha", "se_ha"]], expected)
    np.testing.assert_allclose(areas.estimate().se, areas.hectares.se_ha)
    accuracy = areas.matrix.accuracy.set_index(["measure", "class"])
    for measure, among in (("user's", SAMPLE.mapped == "B"), ("producer's", SAMPLE.observed == "B")):
        right = among & (SAMPLE.mapped == SAMPLE.observed)
        ratio = total(right)[0] / total(among)[0]
        se = total(right - ratio * among)[1] / total(among)[0]
        assert accuracy.loc[(measure, "B"), ["accuracy", "se"]].tolist() == pytest.approx([ratio, se])


def test_area_and_variance_are_unbiased_over_every_sample_of_a_tiny_map():
    north, south = ["aa", "ab"], ["bb", "ba", "aa"]
    found = []
    for drawn in product(north, north, south, south):
        sample = pd.DataFrame(map(list, drawn), columns=["mapped", "observed"])
        sample = sample.assign(pre_stratum=list("nnss"), weight=[1, 1, 1.5, 1.5])
        area = stratified_areas(sample, {"a": 3, "b": 2}).estimate()["a"]
        found.append((area.values[0], area.covariance[0, 0]))
    areas, variances = np.transpose(found)
    assert areas.mean() == pytest.approx(3) and variances.mean() == pytest.approx(areas.var())


def test_points_without_an_answer_leave_their_weight_to_their_stratum():
    sample = SAMPLE.assign(weight=WEIGHT, observed=SAMPLE.observed.where(SAMPLE.index > 3))
    with pytest.warns(SylvestWarning, match="4 of 39 points have no reference class"):
        found = estimate_areas(MAP, sample).hectares.area_ha[0]
    assert found == pytest.approx(total(SAMPLE.observed[4:] == "A", SAMPLE[4:])[0])


def test_weights_alone_are_used():
    found = estimate_areas(MAP, SAMPLE.drop(columns="stratum").assign(weight=WEIGHT)).hectares
    np.testing.assert_allclose(found.area_ha, WEIGHT.groupby(SAMPLE.observed).sum())


def test_weights_that_repeat_the_map_change_nothing():
    plain = SAMPLE.drop(columns="stratum")
    weight = plain.mapped.map(MAP.set_index("class").area_ha / plain.mapped.value_counts())
    found = estimate_areas(MAP, plain.assign(weight=weight.round(), stratum=plain.mapped.map(ord)))
    assert found.table.equals(estimate_areas(MAP, plain).table)


@pytest.mark.parametrize(
    ("sample", "options", "said"),
    [
        (SAMPLE, {}, "strata in 'stratum' .* are not the map's classes"),
        (SAMPLE.assign(stratum=SAMPLE.mapped, weight=1), {}, "the weights from 'weight' give"),
        (SAMPLE.assign(weight=1), {"sizes": SIZES}, "the weights from 'weight' give"),
        (
            SAMPLE.assign(stratum=SAMPLE.mapped, probability=np.linspace(0.5, 1, 39)),
            {},
            "'probability' was not",
        ),
        (SAMPLE.assign(stratum=SAMPLE.mapped, final_weight_2=WEIGHT), {}, "'final_weight_2' was not"),
        (SAMPLE, {"sizes": STRATA.assign(area_ha=STRATA.area_ha / 2)}, "add up to 50,000.0 ha"),
        (pd.concat([SAMPLE] * 4).assign(weight=1), {}, "by their weights"),
        (SAMPLE.assign(weight=WEIGHT, id=[0, *range(38)]), {}, "1 of 39 points repeat the 'id'"),
        (SAMPLE.assign(weight=WEIGHT), {"names": {"a": "loss", "x": "gain"}}, "the code 'x'"),
    ],
)
def test_what_is_not_used_or_does_not_fit_is_named(sample, options, said):
    with pytest.warns(SylvestWarning, match=said):
        estimate_areas(MAP, sample, **options)


@pytest.mark.parametrize(
    ("columns", "options", "cause"),
    [
        ({}, {"strata": "stratum"}, "give their `sizes`"),
        ({}, {"sizes": SIZES | {"E": 5}}, "no point was drawn in 'E'"),
        ({}, {"sizes": {"A": 1, "B": 1}}, "'C', 'D' have no size"),
        (
            {"weight": WEIGHT.where(SAMPLE.index != 2)},
            {},
            r"not a number above 0 for 1 of 39 points \(row 3\)",
        ),
        ({"weight": WEIGHT, "wt": 1 + SAMPLE.index}, {}, "could each weight"),
    ],
)
def test_refusals(columns, options, cause):
    with pytest.raises(InputError, match=cause):
        estimate_areas(MAP, SAMPLE.assign(**columns), **options)


def test_the_command_takes_a_raster_of_strata(tmp_path, command):
    classified, points = halves(tmp_path)
    strata = write_map(
        tmp_path / "strata.tif", np.repeat(np.array([1, 2], np.uint8), [80, 320]).reshape(20, 20)
    )
    points.drop(range(10, 18)).to_file(tmp_path / "points.gpkg")
    files = classified, tmp_path / "points.gpkg", "--sizes", strata, "--out", tmp_path / "out.csv"
    assert command("estimate", "areas", *files).status == 0
    best = pd.read_csv(tmp_path / "out.csv").query("recommended")
    np.testing.assert_allclose(best.total, np.array([80 + 320 * 6 / 8, 320 * 2 / 8]) * 0.09)
