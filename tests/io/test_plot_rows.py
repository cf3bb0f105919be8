import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import sylvest as sv
from sylvest.io.plot_rows import warn_of_revisits, warn_of_split_clusters
from sylvest.io.plots import plot_ids, read_plots
from sylvest.io.tables import read_table
from tests.workflow.small_survey import SURVEY, UTM, X, Y, write_small_survey

pytestmark = pytest.mark.filterwarnings(
    "error::sylvest.errors.SylvestWarning", "ignore:.*holds polygons:sylvest.errors.SylvestWarning"
)

TRACT = np.array([(0, 0), (0, 100), (100, 0), (100, 100)])


def rectangles(spans):
    return gpd.GeoDataFrame(geometry=[shapely.box(X + a, Y, X + b, Y + 20) for a, b in spans], crs=UTM)


def points(**columns):
    return gpd.GeoDataFrame(columns, geometry=shapely.points(X + np.arange(3) * 100, Y), crs=UTM)


WHOLE = [(100 * each, 100 * each + 20) for each in range(1, 7)]


@pytest.mark.parametrize("pieces", [[(0, 19.9), (19.9, 20)], [(0, 10), (10, 20)], [(0, 12)]])
def test_slivers_and_part_plots_are_named(pieces):
    with pytest.warns(sv.SylvestWarning, match="slivers and part plots"):
        read_plots(rectangles(WHOLE + pieces))


def test_two_sizes_of_plot_are_a_design():
    read_plots(rectangles(WHOLE + [(1000 + a, 990 + b) for a, b in WHOLE]))


@pytest.mark.parametrize("column", [{"Shape_Area": [400, 400, 2]}, {"CONDPROP_UNADJ": [1, 1, 0.25]}])
def test_part_plots_are_told_by_a_column_too(column):
    with pytest.warns(sv.SylvestWarning, match="1 of 3 plots .*part plots"):
        read_plots(points(**column))


def test_clusters_numbered_by_region_are_named_and_others_never():
    for seed in range(30):
        random = np.random.default_rng(seed)
        corners = np.concatenate([random.uniform(0, 9000, (8, 2)), random.uniform(9000, 15_000, (6, 2))])
        places = (corners[:, None] + TRACT).reshape(-1, 2)
        found = random.random(len(places)) < 0.8
        warn_of_split_clusters(pd.Series(np.arange(14).repeat(4)[found]), places[found], "plots.csv")
        with pytest.warns(sv.SylvestWarning, match="of 8 clusters .* km apart"):
            warn_of_split_clusters(pd.Series(np.r_[0:8, 0:6].repeat(4)[found]), places[found], "plots.csv")


def test_a_second_visit_with_its_own_fix_is_named():
    plots, places = pd.DataFrame({"year": [2019, 2019, 2024]}), np.array([(0, 0), (500, 0), (3, 4)])
    warn_of_revisits(plots, places * 10, "plots.csv")
    with pytest.warns(sv.SylvestWarning, match="1 of 3 plots .* another 'year'"):
        warn_of_revisits(plots, places, "plots.csv")


@pytest.mark.parametrize(("key", "named"), [("plot_id", None), ("id", None), ("nr", "nr"), ("fid", "fid")])
def test_a_primary_key_is_an_id(tmp_path, key, named):
    points(**{key: [2, 5, 9]}).to_file(file := tmp_path / "plots.gpkg", layer_options={"FID": key})
    assert plot_ids(read_plots(file, id=named)) == ["2", "5", "9"]
    assert read_table(file, text=[key])[key].tolist() == ["2", "5", "9"]


def test_a_bare_key_gives_way_to_the_plots_own_ids(tmp_path):
    points(id=[1, 2, 3], plot_no=[7, 8, 9]).to_file(file := tmp_path / "a.gpkg", layer_options={"FID": "id"})
    assert plot_ids(read_plots(file)) == ["7", "8", "9"]
    assert plot_ids(read_plots(points(plot_id=[7, 8, 9]).set_index("plot_id"))) == ["7", "8", "9"]


def test_ids_that_differ_by_case_are_one_plot_twice():
    with pytest.raises(sv.InputError, match="duplicate plot ids"):
        read_plots(points(plot=["a1", "A1 ", "b"]))


def test_a_survey_counts_its_filter_and_takes_keys_as_columns(tmp_path, command):
    plots = pd.read_csv(write_small_survey(tmp_path) / "plots.csv").assign(plot_id=np.arange(30) * 2 + 1)
    layer = gpd.GeoDataFrame(plots[["plot_id"]], geometry=shapely.points(plots.x, plots.y), crs=UTM)
    layer.to_file(tmp_path / "plots.gpkg", layer_options={"FID": "plot_id"})
    cover = gpd.read_file(tmp_path / "cover.gpkg")
    cover.to_file(tmp_path / "keyed.gpkg", layer_options={"FID": "serial"})
    trees = pd.concat(
        [plots[1:].assign(status="Live"), plots[1:].assign(status="dead"), plots[["plot_id"]][:1]]
    )
    trees.to_csv(tmp_path / "trees.csv", index=False)
    survey = SURVEY.replace("plots.csv", "plots.gpkg").replace(
        '"cover.gpkg"\nfield = "class"', '"keyed.gpkg"'
    )
    survey += "[plots.trees]\nfile = 'trees.csv'\nx = 'x'\ny = 'y'\nequations.agb = 'agb * pi / 100'\n"
    (tmp_path / "survey.toml").write_text(survey + "keep = \"status == 'live'\"\n")
    done = command("run", tmp_path / "survey.toml", "--workers", 1)
    assert done.status == 0 and "keeps 29 of 58 trees" in done.err and "Warning" not in done.err
    assert "keeps 29 of 58 trees" in (tmp_path / "results" / "report.html").read_text(encoding="utf-8")
    found = gpd.read_file(tmp_path / "results" / "survey.gpkg", layer="plots")
    np.testing.assert_allclose(found["agb"], [0, *plots.agb[1:]], rtol=1e-3)


def test_values_joined_by_row_number_are_warned_of(tmp_path):
    plots = pd.read_csv(write_small_survey(tmp_path) / "plots.csv")
    plots[["x", "y"]].to_csv(tmp_path / "plots.csv", index=False)
    plots[["plot_id", "agb"]].to_csv(tmp_path / "values.csv", index=False)
    (tmp_path / "survey.toml").write_text(SURVEY.replace("radius", 'values = "values.csv"\nradius'))
    with pytest.warns(sv.SylvestWarning, match="joined to the plots' row numbers"):
        sv.check_survey(tmp_path / "survey.toml")


def test_a_formula_in_words_is_blamed_and_not_the_link(tmp_path):
    (tmp_path / "survey.toml").write_text(SURVEY.replace("agb ~ height", "agb from height") + 'link = "log"')
    with pytest.raises(sv.InputError, match="`formula` 'agb from height', which has no '~'"):
        sv.load_survey(tmp_path / "survey.toml")
