import logging

import numpy as np
import pandas as pd
import pytest

from sylvest.errors import InputError, SylvestWarning
from sylvest.models.allometry.plots import plot_values

pytestmark = pytest.mark.filterwarnings("error::sylvest.errors.SylvestWarning")

HECTARE = (1e4 / np.pi) ** 0.5
PLOTS = pd.DataFrame({"plot": ["A1", "B2"]})
TREES = pd.DataFrame(
    {
        "plot": ["A1", "A1", "A1", "B2", "B2"],
        "tree": [1, 2, 3, 1, 2],
        "species": ["pine", "oak", "pine", "oak", "pine"],
        "status": ["live", "live", "dead", "live", "live"],
        "dbh": [10.0, 20, 40, 80, 160],
    }
)
WITH_TREELESS = pd.DataFrame({"plot": ["A1", "B2", "C3"]})


def sums(trees, equation="dbh", plots=PLOTS, **options):
    values = plot_values(trees, plots, equations={"agb": equation}, radius=HECTARE, **options)
    return values["agb"].round(6).tolist()


def test_case_and_spaces_change_nothing_and_the_filter_counts(caplog):
    typed = TREES.assign(
        plot=["a1", " A1", "A1 ", "b2", "b2"],
        species=["Pine", "OAK", "pine", " oak", "PINE\u00a0"],
        status=["Live", "LIVE ", "Dead", "live", " live"],
    )
    with caplog.at_level(logging.INFO, "sylvest"):
        assert sums(typed, {" PINE": "dbh", "Oak": "2 * dbh"}, keep="status == 'liVe '") == [50, 320]
    assert "keeps 4 of 5 trees" in caplog.text and "'Dead'" in caplog.text
    assert sums(typed, keep="status != 'dead'") == [30, 240]


@pytest.mark.parametrize(
    ("trees", "options", "said"),
    [
        (TREES, {"keep": "status != 'daed'"}, "has 'daed' .* Did you mean 'dead'"),
        (TREES, {"keep": "tree == 1 or tree == 7"}, "no tree has 7 in column 'tree'"),
        (TREES, {"equation": "where(species == 'fir', 1, 2)"}, "'fir'"),
        (TREES, {"equation": {"pnie": "1", "oak": "1", "*": "2"}}, "'pnie'.* 3 trees take .*'pine'"),
        (
            TREES.assign(species=["pine", None, "NA", "oak", "oak"]),
            {"equation": {"*": "1"}},
            "2 of 5 trees have no",
        ),
        (
            TREES.assign(status=[*"LLD", "alive", "alive"]),
            {"keep": "status == 'l'"},
            "no tree in 1 of 2 .*'alive'",
        ),
        (TREES.assign(year=[2024] * 3 + [2019] * 2), {"keep": "year == 2024"}, "no tree in 1 of 2 .*'2019'"),
        (TREES.assign(tree=[1, 2, 2, 1, 2]), {}, "1 of 5 trees repeat the 'tree'"),
        (TREES.assign(census=[1, 1, 2, 1, 1]), {}, "1 of 2 plots hold trees of more than one visit"),
        (TREES, {"equation": "dbh - 15"}, "negative for 1 of 5 trees"),
        (TREES.assign(height=[9, 0, 0, 20, 25]), {"equation": "dbh * height"}, "'height' is 0 for 2 of 5"),
    ],
)
def test_what_may_be_a_slip_is_named(trees, options, said):
    with pytest.warns(SylvestWarning, match=said):
        sums(trees, **options)


@pytest.mark.parametrize(
    ("trees", "options", "cause"),
    [
        (TREES, {"keep": "dbh > 500"}, "keeps 0 of 5"),
        (TREES, {"equation": {"pine": "1", "Pine": "2", "*": "3"}}, "one species twice"),
        (TREES.assign(dbh=[10, -1, -9, 80, 160]), {"equation": "dbh^2"}, r"negative \(-9, -1\) for 2 of 5"),
        (TREES.assign(Height_m=[5, 6, -7.5, 8, 9]), {"equation": "dbh * Height_m"}, "negative"),
        (TREES.assign(m=[1, 1, -9, 1, 1]), {"distance": "m"}, "distance 'm' is negative"),
        (TREES.assign(dbh=[10, 20, 40, np.nan, np.nan]), {}, "has no value for 2 trees"),
        (TREES[:4].assign(dbh=[10, 20, 40, np.nan]), {}, "has no value for 1 trees"),
    ],
)
def test_what_cannot_be_right_is_refused(trees, options, cause):
    with pytest.raises(InputError, match=cause):
        sums(trees, **options)


def test_negative_numbers_that_are_meant_pass():
    trees = TREES.assign(E=-0.5, height=[1, -1, 1, 1, 1])
    assert sums(trees.assign(height=[1, 0, 1, 1, 1]), "where(height > 0, height, 3)") == [5, 2]
    assert sums(trees, "-E * where(height > 0, height, 3)") == [2.5, 1]


@pytest.mark.parametrize(
    ("column", "first", "second"),
    [
        ("Year", 2019, 2024),
        ("visit", "a", "b"),
        ("date", "2024-03-01", "2024-11-01"),
        ("Datum", "1.6.2019", "1.6.2024"),
    ],
)
def test_two_visits_are_refused_until_one_is_chosen(column, first, second):
    both = pd.concat([TREES.assign(**{column: first}, dbh=1.0), TREES.assign(**{column: second})])
    with pytest.raises(InputError, match="5 trees would count twice") as refusal:
        sums(both)
    advice = str(refusal.value).split('"')[-2]
    assert sums(both, keep=advice) == sums(both, f"dbh * ({advice})") == [70, 240]


def test_one_visit_over_two_days_and_numbers_by_subplot_are_quiet():
    days = ["2023-12-31", "2024-01-02", "2024-01-02", "2024-08-01", "2024-08-01"]
    assert sums(TREES.assign(date=days, tree=1, subplot=[1, 2, 3, 1, 2])) == [70, 240]


def test_a_plot_pasted_twice_is_noticed_without_tree_numbers():
    trees = pd.DataFrame({"plot": ["A1"] * 7 + ["B2"], "dbh": [8, 8, 9, 10, 11, 12, 12, 5]})
    assert sums(trees) == [70, 5]
    with pytest.warns(SylvestWarning, match="repeat every value .*'A1'"):
        sums(pd.concat([trees, trees[:7]]))


@pytest.mark.parametrize("row", ["C3,,,,", "C3,NA,NA,NA,NA", "C3"])
@pytest.mark.parametrize("place", [1, 4, 6])
def test_an_empty_row_is_a_treeless_plot(tmp_path, row, place):
    lines = TREES.to_csv(index=False).splitlines()
    (file := tmp_path / "trees.csv").write_text("\n".join([*lines[:place], row, *lines[place:]]))
    assert sums(file, "1", WITH_TREELESS) == [3, 2, 0]
    assert sums(file, {"pine": "dbh", "*": "0"}, WITH_TREELESS, keep="status == 'live'") == [10, 160, 0]


@pytest.mark.parametrize("keep", [None, "status != 'dead'"])
@pytest.mark.parametrize("row", [{"remark": "clear-cut"}, {"dbh": 0, "tree": 0}])
def test_a_row_without_a_tree_is_no_stem(row, keep):
    trees = pd.concat([TREES, pd.DataFrame([{"plot": "C3", **row}])])
    with pytest.warns(SylvestWarning, match="1 of 3 plots have one row, with no size"):
        assert sums(trees, "1", WITH_TREELESS, keep=keep)[2] == 0


def test_plot_ids_may_be_the_index():
    assert sums(TREES.set_index("plot"), plots=PLOTS.set_index("plot")) == [70, 240]
