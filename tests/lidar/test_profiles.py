import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

from sylvest.errors import InputError, SylvestWarning
from sylvest.lidar.profiles import match_plots, profile_metrics
from tests.lidar.clouds import SOUTH, UTM, WEST, forest, write

ORIGIN = np.array([WEST, SOUTH])
LINES = gpd.GeoDataFrame(
    {"flight": ["07", "east"]},
    geometry=[
        shapely.LineString(ORIGIN + np.array(each))
        for each in ([(0, 0), (30, 40), (60, 80)], [(90, 0), (90, 140)])
    ],
    crs=UTM,
)


@pytest.fixture(scope="module")
def flown(tmp_path_factory):
    """A profiler's echoes: every 0.1 m along the lines, wandering to either side."""
    points = forest(1800)
    along = np.concatenate([np.arange(1000), np.arange(800)]) / 10 + 0.05
    aside = np.random.default_rng(0).uniform(-1, 1, 1800)
    first = np.arange(1800) < 1000
    points["x"] = WEST + np.where(first, 0.6 * along + 0.8 * aside, 90 + aside)
    points["y"] = SOUTH + np.where(first, 0.8 * along - 0.6 * aside, along)
    file = write(tmp_path_factory.mktemp("profiles") / "a.laz", points)
    with pytest.warns(SylvestWarning, match="3 of 14 segments have no echoes"):
        segments = profile_metrics(file, LINES, length=17.8, width=4, id="flight", metrics="n,h_max")
    return file, points.assign(strip=np.where(first, "07", "east"), segment=along // 17.8 + 1), segments


def test_each_echo_is_in_the_segment_abreast_of_it(flown):
    _, points, segments = flown
    expected = points.groupby(["strip", "segment"]).height.agg(["size", "max"])
    np.testing.assert_allclose(segments[["n", "h_max"]].dropna(), expected)
    assert segments.groupby("strip")["length"].sum().to_dict() == pytest.approx({"07": 100, "east": 140})


def test_plots_take_the_nearest_segment_with_echoes_within_the_distance(flown):
    segments = flown[2]
    plots = pd.DataFrame(
        {"id": list("abcd"), "x": WEST + np.array([80, 5, 90, 8]), "y": SOUTH + np.array([20, 75, 100, 5])}
    )
    matched = match_plots(plots, segments, distance=17.8)
    assert matched.strip.fillna("").tolist() == ["east", "", "east", "07"]
    np.testing.assert_allclose(matched[["segment", "distance"]], [[2, 10], [np.nan] * 2, [5, 11], [1, 3.4]])
    assert matched.h_max[3] == segments.h_max[0]


def test_polygons_and_lines_far_away_are_refused(flown):
    with pytest.raises(InputError, match="as lines"):
        profile_metrics(flown[0], LINES.set_geometry(LINES.buffer(5)), length=20, width=4)
    with pytest.raises(InputError, match="no echo lies within 2 m"):
        profile_metrics(flown[0], LINES.set_geometry(LINES.translate(5000)), length=20, width=4)
