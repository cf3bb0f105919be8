"""Whole runs on public data."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from scipy.spatial import KDTree

import sylvest as sv
from sylvest.frame.grid import Grid
from sylvest.frame.strips import Heading
from tests.workflow.surveys import row, toml


def test_megaplot_from_the_cloud_to_a_map(real_data, tmp_path, command):
    folder = real_data / "megaplot"
    sections = {
        "area": {"cell_size": 20},
        "lidar": {"files": str(folder / "Megaplot.laz")},
        "plots": {"file": str(folder / "efi_plot.shp"), "radius": 11.28},
        "variables": {"voi": {"formula": "VOI ~ h_mean"}},
    }
    (tmp_path / "survey.toml").write_text(toml(sections))
    assert command("run", tmp_path / "survey.toml", "--out", tmp_path / "out").status == 0
    table = pd.read_csv(tmp_path / "out" / "estimates.csv")
    plots = gpd.read_file(tmp_path / "out" / "survey.gpkg", layer="plots")
    assert row(table, "field", "voi")["mean"] == pytest.approx(11.627055)
    with (
        rasterio.open(tmp_path / "out" / "metrics.tif") as metrics,
        rasterio.open(tmp_path / "out" / "voi.tif") as voi,
    ):
        expected = np.polyval(
            np.polyfit(plots["h_mean"], plots["VOI"], 1),
            metrics.read(metrics.descriptions.index("h_mean") + 1),
        )
        np.testing.assert_allclose(voi.read(1), expected, rtol=1e-4)

    sections["variables"]["voi"]["formula"] = "VOI ~ h_p73_last"
    (tmp_path / "survey.toml").write_text(toml(sections))
    assert command("run", tmp_path / "survey.toml", "--out", tmp_path / "out").status == 0
    assert '"points_read": 0' in (tmp_path / "out" / "run.json").read_text()

    sections["variables"]["voi"]["formula"] = "VOI ~ h_p190"
    (tmp_path / "survey.toml").write_text(toml(sections))
    done = command("run", tmp_path / "survey.toml", "--out", tmp_path / "other")
    assert (done.status, (tmp_path / "other").exists()) == (2, False)
    assert "'h_p190' is not a metric. Did you mean" in done.err


def bonanza_lines(cells, heading):
    """The flight lines, traced outward from the tie line that crosses them all."""
    along, across = heading.along(cells.x, cells.y), heading.across(cells.x, cells.y)
    starts = [(262_450, 1_643_500), (263_750, 1_644_700), (264_850, 1_645_750), (266_350, 1_647_020)]
    starts += [(267_750, 1_648_230), (268_800, 1_649_130), (270_250, 1_650_330), (271_500, 1_651_380)]
    starts += [(273_000, 1_652_550), (274_100, 1_653_480), (275_400, 1_654_650), (276_850, 1_655_900)]
    starts += [(278_300, 1_657_180), (279_850, 1_658_480)]
    for start in starts:
        track = {}
        for step in (-200, 200):
            offset = heading.across(*start)
            for station in heading.along(*start) + step * np.arange(1, 55):
                near = (abs(along - station) < 100) & (abs(across - offset) < 200)
                # Where the swath is much wider than usual, another flight has crossed it.
                if 60 < near.sum() < 300:
                    offset = np.median(across[near])
                track[station] = offset
        stations = np.array(sorted(track))
        yield shapely.LineString(heading.points(stations, np.array([track[each] for each in stations])))


@pytest.mark.slow
def test_bonanza_creeks_oblique_and_broken_strips(real_data, tmp_path):
    cells = pd.read_csv(real_data / "bonanza-creek" / "cells.csv.gz")
    crs, grid = "EPSG:3338", Grid(13.0)
    points = shapely.points(cells[["x", "y"]][::50])
    boundary = shapely.concave_hull(shapely.multipoints(points), ratio=0.25)
    window = grid.window(boundary.bounds)
    x, y = np.meshgrid(*grid.centres(window))
    _, nearest = KDTree(cells[["x", "y"]]).query(np.dstack([x, y]), distance_upper_bound=10)
    cover = np.append(cells["tree_cover"], np.nan)[nearest].astype("float32")
    with rasterio.open(
        tmp_path / "cover.tif", "w", "GTiff", *window.shape[::-1], 1, crs, grid.transform(window), "float32"
    ) as file:
        file.write(cover, 1)
    lines = gpd.GeoSeries(bonanza_lines(cells, Heading(110)), crs=crs)
    lines.to_file(tmp_path / "lines.gpkg")
    gpd.GeoSeries([boundary], crs=crs).to_file(tmp_path / "boundary.gpkg")
    swaths = lines.buffer(65, cap_style="flat").union_all() & boundary
    flown = cells[shapely.contains_xy(swaths, cells.x, cells.y)]
    flown.sample(300, random_state=1).drop(columns="tree_cover").to_csv(tmp_path / "plots.csv", index=False)
    sections = {
        "area": {"boundary": "boundary.gpkg", "max_missing": 0.25},
        "rasters": {"tree_cover": "cover.tif"},
        "plots": {"file": "plots.csv"},
        "strips": {"file": "lines.gpkg", "width": 130, "design": "systematic"},
        "variables": {"height": {"formula": "canopy_height ~ tree_cover", "unit": "m"}},
    }
    (tmp_path / "survey.toml").write_text(toml(sections))
    with pytest.warns(sv.SylvestWarning, match="have no predictors"):
        result = sv.run(tmp_path / "survey.toml")
    # The tie line and the extra block count for nothing.
    tallied = pd.read_csv(tmp_path / "results" / "tally.csv")["cells"].sum() * 13**2
    assert tallied == pytest.approx(swaths.area, rel=1e-4)
    for estimator in ("two_stage", "ratio", "hybrid"):
        found = row(result.table, estimator, "height")
        assert found["ci_low"] < flown["canopy_height"].mean() < found["ci_high"]
        assert found["se_mean"] < 0.1 * found["mean"]
