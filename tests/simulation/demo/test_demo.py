import tomllib

import geopandas as gpd
import laspy
import numpy as np
import pandas as pd
import pytest
import shapely

from sylvest.simulation.demo.files import write_demo
from sylvest.simulation.demo.landscape import PLOT_RADIUS, make_landscape

SIZE = 0.25


@pytest.fixture(scope="module")
def landscape():
    return make_landscape(seed=3, size=SIZE)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    write_demo(folder, seed=3, size=SIZE)
    return folder


def test_a_plot_holds_the_trees_inside_it(landscape):
    for plot in landscape.sample_plots(20, seed=1).itertuples():
        inside = np.hypot(landscape.x - plot.x, landscape.y - plot.y) <= PLOT_RADIUS
        assert plot.agb == pytest.approx(landscape.dates[0].biomass[inside].sum() / 0.0249965, abs=0.01)


def test_many_plots_average_to_the_truth(landscape):
    plots = landscape.sample_plots(40_000, seed=2)
    truth = landscape.truth().query("domain == 'all' and stratum == 'all'").set_index("variable")["mean"]
    for column, variable in [("agb", "biomass"), ("forest", "forest")]:
        assert abs(plots[column].mean() - truth[variable]) < 3 * plots[column].sem()


@pytest.mark.parametrize("seed", range(6))
def test_strata_and_municipalities_each_cover_the_area_once(seed):
    made = make_landscape(seed=seed, size=0.15)
    truth = made.truth().query("variable == 'biomass'")["mean"].to_numpy()
    for zones, means in [(made.cover, truth[1:5]), (made.municipalities, truth[5:])]:
        areas = shapely.area(list(zones.values()))
        assert shapely.is_valid(list(zones.values())).all()
        assert areas.sum() == pytest.approx(made.boundary.area)
        assert shapely.union_all(list(zones.values())).area == pytest.approx(made.boundary.area)
        assert areas @ means / areas.sum() == pytest.approx(truth[0])


def test_clearing_and_thinning_remove_biomass_and_the_rest_grows():
    made = make_landscape(seed=1, size=SIZE, change=True)
    sums = made.sample_plots(5000).groupby("change_class")[["agb_1", "agb_2"]].sum()
    ratio = sums["agb_2"] / sums["agb_1"]
    assert ratio["deforestation"] < 0.15 < 0.5 < ratio["degradation"] < 0.85 < 1.1 < ratio["untouched"]
    truth = made.truth().query("domain == 'all' and stratum == 'all'").set_index("variable")["mean"]
    assert truth[list(ratio.index)].sum() == pytest.approx(1)
    assert truth["biomass_change"] == pytest.approx(truth["biomass_2"] - truth["biomass_1"], rel=1e-5)


def test_the_files_describe_the_landscape(folder, landscape):
    survey = tomllib.loads((folder / "survey.toml").read_text(encoding="utf-8"))
    flown, plots = gpd.read_file(folder / "flown.gpkg"), pd.read_csv(folder / "plots.csv")
    assert abs(len(flown) - survey["strips"]["population"] / 4) < 1
    assert shapely.contains_xy(flown.union_all(), plots["x"], plots["y"]).all()
    pd.testing.assert_frame_equal(pd.read_csv(folder / "truth.csv"), landscape.truth())


def test_the_echoes_lie_on_the_terrain_and_the_trees_and_past_the_strip(folder, landscape):
    strip = gpd.read_file(folder / "flown.gpkg").iloc[3]
    cloud = laspy.read(folder / "laz" / f"strip_{strip['strip']}.laz")
    x, y = np.asarray(cloud.x), np.asarray(cloud.y)
    height, ground = np.asarray(cloud.z) - landscape.ground(x, y), np.asarray(cloud.classification) == 2
    assert cloud.header.parse_crs() == landscape.crs
    assert np.abs(height[ground]).max() < 0.3 and 15 < height.max() <= landscape.dates[0].height.max() + 0.3
    assert set(np.asarray(cloud.return_number)) == {1, 2}
    rim = strip.geometry.buffer(22).difference(strip.geometry.buffer(18))
    first = np.asarray(cloud.return_number) == 1
    assert shapely.contains_xy(rim, x[first], y[first]).sum() / rim.area == pytest.approx(0.5, rel=0.06)


def test_two_dates_are_flown_wall_to_wall(tmp_path):
    write_demo(tmp_path, change=True, size=0.15, n_plots=30)
    area = gpd.read_file(tmp_path / "boundary.gpkg").geometry[0]
    for year in ("2015", "2025"):
        clouds = [laspy.read(path) for path in (tmp_path / "laz" / year).glob("*.laz")]
        pulses = sum(
            shapely.contains_xy(area, c.x, c.y)[np.asarray(c.return_number) == 1].sum() for c in clouds
        )
        assert pulses / area.area == pytest.approx(0.5, rel=0.03)
    assert not (tmp_path / "flown.gpkg").exists()
