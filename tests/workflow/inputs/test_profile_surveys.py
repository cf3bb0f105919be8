"""A profiling laser from a survey file, and its estimates beside another survey's."""

from functools import partial

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import sylvest as sv
from sylvest.errors import InputError, muted, recorded_warnings
from sylvest.frame.strips import Heading
from sylvest.simulation.demo.files import write_demo
from tests.workflow.surveys import CELL, CRS, NORTH, SIDE, WEST, County, box, row

COLUMNS = range(2, SIDE, 6)
STRIPS = {"file": "lines.gpkg", "design": "systematic", "profile": True, "segments": "segments.csv"}
PROFILE = {"strips": STRIPS, "rasters": {}}


@pytest.fixture
def county(tmp_path):
    """Lines down the middle of every sixth column, so that each segment is a cell."""
    county = County(tmp_path)
    middles = {f"s{col:02}": WEST + (col + 0.5) * CELL for col in COLUMNS}
    lines = {name: shapely.LineString([(x, NORTH), (x, NORTH - SIDE * CELL)]) for name, x in middles.items()}
    county.layer("lines.gpkg", strip=lines)
    cells = np.flatnonzero(np.isin(county.cols, COLUMNS))
    county.segments = county.plots_at(cells)[["x", "y"]].assign(height=county.height.ravel()[cells])
    county.segments.to_csv(tmp_path / "segments.csv", index=False)
    county.write_plots(county.plots_at(np.random.default_rng(1).choice(cells, 120, replace=False)))
    return county


def test_a_profile_is_a_strip_one_cell_wide(county):
    county.layer("flown.gpkg", strip={f"s{col:02}": box(col, 0, 1, SIDE) for col in COLUMNS})
    scanned = county.findings(strips={"file": "flown.gpkg", "design": "systematic"}).table
    with recorded_warnings() as warnings:
        pd.testing.assert_frame_equal(county.findings(**PROFILE).table, scanned, rtol=1e-5)
    assert not warnings

    x, y = county.segments["x"], county.segments["y"]
    pieces = shapely.linestrings(np.stack([np.c_[x, y - CELL / 2], np.c_[x, y + CELL / 2]], axis=1))
    layer = gpd.GeoDataFrame(county.segments[["height"]], geometry=pieces, crs=CRS)
    layer.to_crs(4326).to_file(county.folder / "segments.gpkg")
    table = county.findings(**PROFILE | {"strips": STRIPS | {"segments": "segments.gpkg"}}).table
    pd.testing.assert_frame_equal(table, scanned, rtol=1e-5)


def test_plots_count_within_half_the_width_of_a_line(county):
    county.write_plots(county.plots.assign(x=county.plots["x"] + 15 * (county.plots.index < 30)))
    with pytest.warns(UserWarning, match="30 of 120 plots lie outside the strips"):
        narrow = county.findings(**PROFILE)
    assert narrow.analysis.sample.plots["height"].isna().sum() == 30
    wide = county.findings(**PROFILE | {"strips": STRIPS | {"width": 35.6}})
    assert [row(each.table, "ratio")["n_plots"] for each in (narrow, wide)] == [90, 120]
    assert np.allclose(wide.analysis.sample.plots["height"], county.on_plots(county.height))


def test_a_stretch_without_segments_is_reported(county):
    county.segments[county.segments["y"] < NORTH - 4 * CELL].to_csv(
        county.folder / "segments.csv", index=False
    )
    with pytest.warns(UserWarning, match="have no predictors") as warnings:
        county.findings(**PROFILE)
    assert "5.0% of the cells" in str(warnings[0].message)


@pytest.mark.parametrize(
    ("strips", "message"),
    [
        ({"profile": False}, "Add `profile = true`"),
        ({"segments": None}, "either its points under"),
        ({"corridor": 2}, "takes no `corridor`"),
        ({"file": "flown.gpkg"}, "flight lines as lines"),
    ],
)
def test_bad_settings_are_refused(county, strips, message):
    with pytest.raises(InputError, match=message):
        county.findings(**PROFILE | {"strips": STRIPS | strips})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda rows: rows.rename(columns={"height": "heigth"}), "no column 'height'.*'heigth'"),
        (lambda rows: pd.concat([rows, rows[:3]]), "6 segments share a place"),
        (lambda rows: rows.assign(x=rows["x"] + 50), "do not lie along the flight lines"),
    ],
)
def test_bad_segments_are_refused(county, spoil, message):
    spoil(county.segments).to_csv(county.folder / "segments.csv", index=False)
    with pytest.raises(InputError, match=message):
        county.findings(**PROFILE)


@pytest.mark.slow
def test_another_survey_is_set_beside_this_one(county):
    other, file = county.findings().table, county.folder / "other.csv"
    other.to_csv(file, index=False)
    result = county.run(**PROFILE, compare={"scanner": "other.csv"})
    both = pd.read_csv(county.folder / "out" / "comparison.csv")
    own, theirs = (each.loc[each["recommended"], "se_mean"].to_numpy() for each in (result.table, other))
    assert np.allclose(both["variance_ratio"], (own / theirs) ** 2)
    page = (county.folder / "out" / "report.html").read_text(encoding="utf-8")
    assert "Beside other surveys" in page and "lines of a profiling laser" in page

    other.assign(area_ha=other["area_ha"] / 2).to_csv(file, index=False)
    with pytest.raises(InputError, match=r"is a survey of 72\.0 ha, and this one of 144\.0"):
        county.findings(compare={"scanner": "other.csv"})
    with pytest.raises(InputError, match="Run that survey first"):
        county.findings(compare={"scanner": "nowhere"})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*segments have no echoes")
def test_the_demo_finds_the_truth_from_points(tmp_path, monkeypatch):
    monkeypatch.setattr("sylvest.workflow.demo.write_demo", partial(write_demo, size=0.3))
    whole = sv.demo(tmp_path, profiles=True).query("domain == 'all' and stratum == 'all'")
    assert (abs(whole["mean"] - whole["truth"]) < 3 * whole["se_mean"]).tolist() == [True]
    plots = gpd.read_file(tmp_path / "results" / "survey.gpkg", layer="plots")
    segments = sv.profile_metrics(
        tmp_path / "profiles", tmp_path / "flown.gpkg", length=16, width=4, metrics=["h_p90_first"]
    )
    matched = sv.match_plots(tmp_path / "plots.csv", segments, distance=8)
    assert np.isclose(plots["h_p90_first"], matched["h_p90_first"], atol=1e-3).mean() > 0.99


def repeat_profiles(county, repeats, seed=0):
    """Oblique lines from a random start, whose segments fit no cell. Each repeat is a run from files."""
    rng, heading, area, rows = np.random.default_rng(seed), Heading(31), box(0, 0, SIDE, SIDE), []

    def cells(xy):
        return tuple(np.clip(np.array([NORTH - xy[:, 1], xy[:, 0] - WEST]) // CELL, 0, SIDE - 1).astype(int))

    for _ in range(repeats):
        edges = heading.left_edges(area, width=CELL, spacing=6 * CELL, edge=rng.uniform(0, 6 * CELL))
        corners = shapely.get_coordinates(heading.bands(area, edges, CELL)).reshape(-1, 5, 2)
        lines = shapely.linestrings((corners[:, [0, 3]] + corners[:, [1, 2]]) / 2)
        county.layer("lines.gpkg", strip=dict(enumerate(lines)))
        steps = np.arange(CELL / 2, lines[0].length, CELL)
        middles = shapely.get_coordinates(shapely.line_interpolate_point(lines[:, None], steps))
        segments = pd.DataFrame(middles, columns=["x", "y"]).assign(height=county.height[cells(middles)])
        segments.to_csv(county.folder / "segments.csv", index=False)
        xy = rng.uniform(area.bounds[:2], area.bounds[2:], (2000, 2))
        xy = xy[(heading.across(*xy.T) - edges[0]) % (6 * CELL) < CELL][:150]
        county.write_plots(pd.DataFrame(xy, columns=["x", "y"]).assign(agb=county.biomass[cells(xy)]))
        with muted():
            rows.append(county.findings(**PROFILE, domains={}).table.query("recommended"))
    truth = {"all": county.biomass, "north": county.biomass[:25], "south": county.biomass[25:]}
    table = pd.concat(rows)
    table["truth"] = table["stratum"].map({name: each.mean() for name, each in truth.items()})
    return table.assign(covered=table["truth"].between(table["ci_low"], table["ci_high"]))


@pytest.mark.slow
def test_oblique_profiles_are_unbiased_and_their_intervals_cover(county):
    for _, rows in repeat_profiles(county, 60).groupby("stratum"):
        assert abs((rows["mean"] - rows["truth"]).mean()) < 3 * rows["mean"].sem()
        assert rows["covered"].mean() >= 0.87
        assert 0.75 < np.sqrt((rows["se_mean"] ** 2).mean()) / rows["mean"].std() < 1.45
