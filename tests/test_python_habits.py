"""What a Python user does without thinking."""

import copy
import pickle

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import sylvest as sv
from tests.lidar.clouds import SOUTH, UTM, WEST, forest, write
from tests.workflow.small_survey import write_raster, write_small_survey


def test_a_result_is_a_container_that_pickles(tmp_path):
    write_small_survey(tmp_path)
    result = sv.estimate(
        tmp_path / "height.tif", tmp_path / "plots.csv", "agb", boundary=tmp_path / "boundary.gpkg"
    )
    again = pickle.loads(pickle.dumps(result))
    assert (list(again), len(again), "agb" in again, "volume" in again) == (["agb"], 1, True, False)
    assert again.table.equals(result.table) and again.plots.equals(result.plots)
    assert again["agb"].estimate().se == result["agb"].estimate().se
    assert copy.deepcopy(result) is result
    with pytest.raises(sv.InputError, match="Save it before pickling"):
        again.save(tmp_path / "out")


@pytest.mark.parametrize("name", [None, "plot"])
def test_metrics_join_back_to_their_plots(tmp_path, name):
    places = gpd.points_from_xy(WEST + np.array([20, 50, 80]), [SOUTH + 40] * 3)
    plots = gpd.GeoDataFrame(
        {"plot_id": [7, 8, 9]}, pd.Index([20, 3, 11], name=name), geometry=places, crs=UTM
    )
    found = sv.plot_metrics(write(tmp_path / "a.laz", forest()), plots, radius=[3, 6, 12], metrics="n")
    assert plots.join(found["n"])["n"].is_monotonic_increasing
    assert len(plots.merge(found, on="plot_id")) == 3


def test_a_model_predicts_from_a_rasters_path(tmp_path):
    model = sv.fit("agb ~ h", pd.DataFrame({"h": [4, 4, 12, 12], "agb": [13, 15, 37, 39]}))
    values = np.arange(12.0).reshape(2, 2, 3)
    write_raster(tmp_path / "one.tif", values[1:])
    write_raster(tmp_path / "two.tif", values, names=["cover", "h"])
    write_raster(tmp_path / "other.tif", values[1:], names=["cover"])
    for file in ("one.tif", "two.tif"):
        np.testing.assert_allclose(model.predict(tmp_path / file), 2 + 3 * values[1], rtol=1e-6)
    with pytest.raises(sv.InputError, match="band 'h'"):
        model.predict(tmp_path / "other.tif")


def test_an_estimate_holds_labels_and_multiplies_only_by_numbers():
    both = sv.Estimate([30, 10], np.eye(2), labels=["rich", "poor"])
    assert list(both) == ["rich", "poor"] and "rich" in both and "all" not in both
    assert (np.array([2, 3]) * both).se.tolist() == [2, 3]
    with pytest.raises(sv.InputError, match="covariance"):
        both * both
