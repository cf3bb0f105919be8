"""Plots that were recorded some metres off, in a forest whose every tree is known."""

import json
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from affine import Affine
from scipy.spatial import KDTree

import sylvest as sv
from sylvest.lidar.positions.matching import OUTCOMES, match_stems
from sylvest.lidar.positions.search import jitters
from sylvest.workflow.analyse import analyse
from sylvest.workflow.config.survey_file import SurveyFile
from sylvest.workflow.inputs.opening import load_inputs
from sylvest.workflow.inputs.positions import plot_view
from sylvest.workflow.inputs.reading import Machine
from tests.lidar import clouds
from tests.workflow.small_survey import UTM, X, Y, write_raster, write_small_survey

CORNER, SIDE, RADIUS = np.array([clouds.WEST, clouds.SOUTH]), 130, 12
TRUE = np.stack(np.meshgrid(*2 * [np.arange(24.0, 107, 27)]), axis=-1).reshape(-1, 2)
ERRORS = np.random.default_rng(5).uniform(-3, 3, TRUE.shape)
ERRORS[1] = 2.5, 1  # across the border of the strata
POLAR = 'bearing = "grads"\ndistance = "along"\nslope = "tilt"\nangles = "grads"'
SURVEY = """
[area]
boundary = "boundary.gpkg"
cell_size = 20
[lidar]
files = "{points}"
[strata]
file = "strata.gpkg"
field = "side"
[plots]
file = "plots.csv"
radius = 12
[plots.trees]
file = "{trees}"
equations.agb = "0.0002 * dbh ** 2.4"
{mapped}
[variables.biomass]
formula = "agb ~ h_mean + rumple + i_mean"
{positions}
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("positions"), np.random.default_rng(0)
    stems, dbh = random.uniform(0, SIDE, (700, 2)), 8 + random.gamma(3, 6, 700)
    points = clouds.forest(70_000, (SIDE, SIDE), ground=0.15)
    apart, nearest = KDTree(stems).query(points[["x", "y"]] - CORNER, 6)
    crowns = np.where(apart < 1 + dbh[nearest] / 14, 3 * dbh[nearest] ** 0.6 - 2.5 * apart, 0).max(axis=1)
    points["z"] = np.where(points["classification"] == 2, 0, crowns) + clouds.plane(points["x"], points["y"])
    clouds.write(folder / "whole" / "all.laz", points, offsets=[*CORNER, 0])
    parts = clouds.irregular(points["x"], points["y"], 5)
    clouds.write_parts(folder / "cut", points[::-1], parts[::-1], offsets=[*CORNER, 0])
    plot, tree = np.nonzero(np.hypot(*(stems - TRUE[:, None]).T).T < RADIUS)
    (east, north), tilt = (stems[tree] - TRUE[plot]).T, random.uniform(-40, 40, len(plot))
    trees = pd.DataFrame({"plot": plot + 1, "dbh": dbh[tree], "east": east, "north": north, "tilt": tilt})
    trees["grads"] = np.arctan2(east, north) * 200 / np.pi % 400
    trees["along"] = np.hypot(east, north) / np.cos(tilt * np.pi / 200)
    trees[["x", "y"]] = stems[tree] + ERRORS[plot] + CORNER
    trees.to_csv(folder / "trees.csv", index=False)
    trees.assign(dbh=trees["dbh"] * (1 + plot % 3)).to_csv(folder / "scaled.csv", index=False)
    table = pd.DataFrame(TRUE + ERRORS + CORNER, columns=["x", "y"], index=np.arange(len(TRUE)) + 1)
    table.to_csv(folder / "plots.csv", index_label="plot")
    halves = [
        shapely.box(*CORNER + low, *CORNER + high) for low, high in ((0, (52.5, SIDE)), ((52.5, 0), SIDE))
    ]
    gpd.GeoDataFrame({"side": ["west", "east"]}, geometry=halves, crs=UTM).to_file(folder / "strata.gpkg")
    gpd.GeoDataFrame(geometry=[shapely.union_all(halves)], crs=UTM).to_file(folder / "boundary.gpkg")
    return folder


def survey(folder, positions="search = 6", *, mapped=POLAR, points="whole", trees="trees.csv"):
    positions = positions and f"[positions]\n{positions}"
    (folder / "survey.toml").write_text(SURVEY.format(**locals()))
    return folder / "survey.toml"


def found(folder, *arguments, **options):
    inputs = load_inputs(SurveyFile.read(survey(folder, *arguments, **options)))
    return analyse(inputs, Machine(1, cache=folder / "cache"))


def shifts(findings):
    return pd.DataFrame(findings.analysis.sample.positions.layer.drop(columns="geometry"))


def test_shifts_are_found_and_move_nothing_unasked(folder):
    sought, plain = found(folder), found(folder, "")
    table = shifts(sought)
    sure = table["match"] == "sure"
    assert sure.sum() >= 14 and not table["applied"].any()
    assert np.hypot(*(table[["east", "north"]].to_numpy() + ERRORS).T)[sure].max() < 0.8
    pd.testing.assert_frame_equal(sought.table, plain.table)


def test_a_shift_moves_the_metrics_and_leaves_the_design(folder):
    plain, moved = found(folder), found(folder, "search = 6\napply = true")
    table, sample = shifts(moved), moved.analysis.sample
    assert moved.record["lidar"]["points_read"] == 0 and table["applied"][1]
    by = table[["east", "north"]].to_numpy() * table[["applied"]].to_numpy()
    there = gpd.GeoDataFrame(geometry=shapely.points(CORNER + TRUE + ERRORS + by), crs=UTM)
    expected = sv.plot_metrics(
        folder / "whole", there, radius=RADIUS, metrics=["n", "h_mean", "rumple", "i_mean"]
    )
    for name in ("h_mean", "rumple", "i_mean"):
        np.testing.assert_allclose(sample.plots[name], expected[name], rtol=1e-9)
    assert len(plot_view(sample, 1).echoes) == expected["n"][1]
    assert sample.plots["stratum"][1] == "east" and there.geometry.x[1] < CORNER[0] + 52.5
    pd.testing.assert_frame_equal(moved.analysis.rows, plain.analysis.rows)


@pytest.mark.parametrize(
    "change",
    [
        {"mapped": 'offsets = ["east", "north"]'},
        {"mapped": 'x = "x"\ny = "y"'},
        {"mapped": 'bearing = "0.9 * grads"\ndistance = "along"\nslope = "0.9 * tilt"'},
        {"trees": "scaled.csv"},
    ],
    ids=["offsets", "coordinates", "degrees", "other field values"],
)
def test_only_the_pattern_of_the_trees_decides(folder, change):
    pd.testing.assert_frame_equal(shifts(found(folder, **change)), shifts(found(folder)), atol=1e-6)


def test_the_files_do_not_matter(folder, monkeypatch):
    monkeypatch.setattr("sylvest.lidar.positions.search._SHOWN", 300)
    whole = found(folder, "search = 6\nerror = 2")
    monkeypatch.setattr("sylvest.lidar.reading.cloud._PART_POINTS", 9000)
    cut = found(folder, "search = 6\nerror = 2", points="cut")
    pd.testing.assert_frame_equal(shifts(whole), shifts(cut), check_exact=True)
    assert whole.record["position_costs"] == cut.record["position_costs"]
    for plot in range(len(TRUE)):
        first, second = (plot_view(each.analysis.sample, plot).echoes for each in (whole, cut))
        assert len(first) == 300 and np.array_equal(first, second)


def test_polygons_and_rasters_move_too(folder):
    """On a raster of the easting, a plot's mean is the easting of its middle."""
    centres = TRUE + ERRORS + CORNER
    squares = shapely.box(*(centres - 8).T, *(centres + 8).T)
    gpd.GeoDataFrame({"plot": np.arange(16) + 1}, geometry=squares, crs=UTM).to_file(folder / "squares.gpkg")
    placed = Affine(0.5, 0, CORNER[0], 0, -0.5, CORNER[1] + SIDE)
    with rasterio.open(folder / "ramp.tif", "w", "GTiff", 260, 260, 1, UTM, placed, "float32") as raster:
        raster.write(np.tile(np.arange(0.25, SIDE, 0.5, dtype="float32"), (1, 260, 1)))
    file = survey(
        folder, 'search = 6\napply = true\n[rasters]\nramp = "ramp.tif"', mapped='offsets = ["east", "north"]'
    )
    file.write_text(file.read_text().replace('"plots.csv"\nradius = 12', '"squares.gpkg"'))
    moved = analyse(load_inputs(SurveyFile.read(file)), Machine(1))
    table, sample = shifts(moved), moved.analysis.sample
    assert table["applied"].sum() >= 10
    np.testing.assert_allclose(
        sample.plots["ramp"], (TRUE + ERRORS)[:, 0] + table["east"] * table["applied"], atol=0.02
    )
    assert np.abs(sample.plots["ramp"] - TRUE[:, 0])[table["applied"]].max() < 0.8
    for plot in range(16):
        assert np.abs(plot_view(sample, plot).echoes[:, :2]).max() == pytest.approx(8, abs=0.06)


def test_mirrored_maps_are_left_alone(folder):
    with pytest.warns(sv.SylvestWarning, match="0 of 16 plots are surely matched"):
        mirrored = found(folder, "search = 6\napply = true", mapped='offsets = ["north", "east"]')
    pd.testing.assert_frame_equal(mirrored.table, found(folder).table)


def test_a_damaged_part_of_the_cache_is_made_again(folder, tmp_path):
    inputs = load_inputs(SurveyFile.read(survey(folder)))
    first = analyse(inputs, Machine(1, cache=tmp_path))
    for table in tmp_path.rglob("*.table"):
        table.unlink()
    next(tmp_path.rglob("*-recorded.heights")).write_bytes(b"")
    with pytest.raises(sv.InputError, match="Run again"):
        analyse(inputs, Machine(1, cache=tmp_path))
    pd.testing.assert_frame_equal(shifts(analyse(inputs, Machine(1, cache=tmp_path))), shifts(first))


def test_a_run_shows_them(folder):
    result = sv.run(survey(folder, "search = 6\nerror = 1"), cache=folder / "cache", workers=1)
    out = folder / "results"
    page = (out / "report.html").read_text(encoding="utf-8")
    worst = result.plots["plot"][result.plots["biomass_residual"].abs().idxmax()]
    assert not result.warnings and "No plot was moved" in page and "What an error of 1.0 m costs" in page
    assert page.count("its echoes from above") == 3 and f"<h4>Plot {worst}: biomass measured" in page
    assert b"layername=plot_shifts" in zipfile.ZipFile(out / "survey.qgz").read("survey.qgs")
    assert pd.read_csv(out / "plot_shifts.csv")["east"].tolist() == result.plot_shifts["east"].tolist()
    assert json.loads((out / "run.json").read_text())["position_costs"]["biomass"]["rmse_of_positions"] > 0
    echoes, stems = result.view_plot(3).axes[0].collections
    trees = pd.read_csv(folder / "trees.csv").query("plot == 3")
    np.testing.assert_allclose(np.sort(stems.get_offsets()[:, 0]), np.sort(trees["east"]))
    assert np.hypot(*echoes.get_offsets().T).max() == pytest.approx(RADIUS, abs=0.1)
    with pytest.raises(sv.InputError, match="has no plot 99"):
        result.view_plot(99)


@pytest.mark.parametrize(
    ("positions", "mapped", "message"),
    [
        ("apply = true", POLAR, "no `search`"),
        ("error = 2\n[combine.more]\nfile = 'plots.csv'", POLAR, "both .positions. and `combine`"),
        ("search = 6", "", "needs .lidar. and mapped trees"),
        ("search = 6", 'bearing = "grads"', "needs the trees' `distance`"),
        ("search = 6", 'bearing = "grads"\ndistance = "along"', 'set angles = "grads"'),
        ("search = 6", 'offsets = ["x", "y"]', "Map coordinates are `x` and `y`"),
        ("search = 6", POLAR + '\noffsets = ["east", "north"]', "Keep one"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*beyond the radius")
def test_mistakes_are_named(folder, positions, mapped, message):
    with pytest.raises(sv.InputError, match=message):
        found(folder, positions, mapped=mapped)


def test_what_cannot_be_matched_says_why():
    stems = np.column_stack([np.random.default_rng(0).uniform(-8, 8, (12, 2)), np.full(12, 30.0)])
    pixels = (np.moveaxis(np.indices((61, 61)), 0, -1) - 30) / 2

    def outcome(canopy, stems=stems):
        return OUTCOMES[match_stems(canopy, stems, shapely.Point(0, 0).buffer(10), 5).outcome]

    def cones(east):
        return 20 - 4 * KDTree(stems[:, :2] + [east, 0]).query(pixels)[0].clip(0, 4)

    assert [outcome(cones(east)) for east in (3, 5.5)] == ["sure", "at the limit of the search"]
    assert outcome(cones(0), stems[:4]) == "too few trees"
    assert outcome(np.full((61, 61), -np.inf)) == "too few echoes"
    assert outcome(np.full((61, 61), 7.0)) == "doubtful"


def test_jitters_have_the_stated_error():
    assert np.sqrt((jitters(3.0) ** 2).sum(axis=1).mean()) == pytest.approx(3)
    assert np.hypot(*jitters(3.0).mean(axis=0)) < 0.5


def test_the_cost_is_what_true_positions_save(tmp_path):
    """Against the same plots at their true positions. With 1,000 plots, an RMSE is known to about 2%."""
    from scipy.ndimage import gaussian_filter

    random, file = np.random.default_rng(0), write_small_survey(tmp_path) / "survey.toml"
    write_raster(
        tmp_path / "height.tif", 20 + 30 * gaussian_filter(random.normal(size=(1, 50, 50)), (0, 1, 1))
    )
    file.write_text(file.read_text() + "[positions]\nerror = 10\n")

    def run(places, agb):
        pd.DataFrame({"x": X + places[0], "y": Y + places[1], "agb": agb}).to_csv(
            tmp_path / "plots.csv", index=False
        )
        return analyse(load_inputs(SurveyFile.read(file)), Machine(1))

    true = random.uniform(60, 940, (2, 1000))
    heights = run(true, random.random(1000)).analysis.sample.plots["height"]
    agb = 200 + 5 * heights + random.normal(0, 15, 1000)
    recorded = true + random.normal(0, 10 / np.sqrt(2), true.shape)
    exact, off = (run(each, agb).record["position_costs"]["biomass"] for each in (true, recorded))
    for key in ("rmse", "se"):
        assert off[key] > 1.3 * exact[key]
        assert off[f"{key}_without"] == pytest.approx(exact[key], rel=0.15)
