"""Tree lists, stands, later dates and tiles."""

import tomllib

import geopandas as gpd
import laspy
import numpy as np
import pandas as pd
import pytest
import rasterio
from affine import Affine
from pyproj import CRS

import sylvest as sv
from sylvest.workflow.check import check_survey
from tests.workflow.small_survey import UTM, X, Y, write_raster, write_small_survey

HEIGHT = np.broadcast_to(np.arange(50), (1, 50, 50))


@pytest.fixture
def folder(tmp_path):
    (write_small_survey(tmp_path) / "survey.toml").unlink()
    return tmp_path


@pytest.fixture
def init(folder, command):
    def drafted():
        done = command("init", folder, "--radius", 10)
        assert done.status == 0, done.err
        return tomllib.loads((folder / "survey.toml").read_text(encoding="utf-8")), done.err

    return drafted


def write_tiles(folder, name, values=HEIGHT, shift=0):
    for at, start in enumerate((0, 25)):
        (path := folder / name.format(at)).parent.mkdir(parents=True, exist_ok=True)
        write_raster(path, values[..., start : start + 25], west=X + 20 * start + shift * at)


def write_cloud(path, west=X, east=X + 1000):
    path.parent.mkdir(parents=True, exist_ok=True)
    cloud = laspy.LasData(laspy.LasHeader(version="1.4", point_format=6))
    cloud.header.add_crs(CRS(UTM))
    cloud.x, cloud.y, cloud.z = np.array([[west, east], [Y, Y + 1000], [0, 20]])
    cloud.write(path)


def change_plots(folder, **columns):
    plots = pd.read_csv(folder / "plots.csv")
    plots = plots.assign(**{name: plots["agb"] * factor for name, factor in columns.items()}).drop(
        columns="agb"
    )
    plots.to_csv(folder / "plots.csv", index=False)
    return plots


def trees(grown=0):
    found = pd.DataFrame({"plot_id": np.repeat(range(1, 31), 3), "species": "Picea abies"})
    return found.assign(dbh=np.random.default_rng(0).uniform(10, 40, 90).round(1) + grown)


@pytest.mark.parametrize(
    ("name", "pattern"),
    [
        ("height_{}.tif", "height_*.tif"),
        ("height/tile_202{}_6700.tif", "height/tile_*.tif"),
        ("all [2]/60{}_height.tif", "all [2]/*_height.tif"),
        ("sheet{}/height.tif", "*/height.tif"),
    ],
)
def test_tiles_are_one_predictor(folder, init, name, pattern):
    (folder / "height.tif").unlink()
    write_tiles(folder, name)
    write_tiles(folder, name.replace("height", "radar"))
    write_tiles(folder, name.replace("height", "dtm"))
    survey, said = init()
    assert survey["rasters"] == {"height": pattern, "radar": pattern.replace("height", "radar")}
    assert (said, check_survey(folder)) == ("", [])


def test_tiles_that_do_not_fit_are_a_question(folder, init):
    write_tiles(folder, "radar/{}.tif", shift=5)
    survey, said = init()
    assert list(survey["rasters"]) == ["height"]
    assert "differ in grid (by 0.25 of a pixel)" in said


def test_a_copy_in_another_crs_is_no_tile(folder, init):
    write_raster(folder / "height_wgs84.tif", HEIGHT)
    west, south, east, north = gpd.read_file(folder / "boundary.gpkg").to_crs(4326).total_bounds
    with rasterio.open(folder / "height_wgs84.tif", "r+") as file:
        file.crs, file.transform = (
            "EPSG:4326",
            Affine((east - west) / 50, 0, west, 0, (south - north) / 50, north),
        )
    assert list(init()[0]["rasters"]) == ["height", "height_wgs84"]


@pytest.mark.slow
def test_a_tree_list_gives_the_biomass_that_its_own_command_does(folder, init):
    plots = change_plots(folder)
    listed = trees().assign(status=["live", "live", "dead"] * 30)
    listed.assign(dbh=listed["dbh"] * 10).rename(columns={"dbh": "Diam"}).to_csv(folder / "field.csv")
    survey, said = init()
    assert survey["plots"]["trees"] == {
        "file": "field.csv",
        "dbh": "Diam",
        "units": {"dbh": "mm"},
        "keep": "`status` == 'live'",
        "equations": {"agb": "marklund1988"},
    }
    assert said.count("Warning") == len(said.splitlines()) == 4
    expected = sv.plot_values(listed.query("status == 'live'"), plots, equations="marklund1988", radius=10)
    field = sv.run(folder).table.query("estimator == 'field' and stratum == 'all'")
    assert field["mean"].item() == pytest.approx(expected["agb"].mean())


def test_a_list_for_each_plot_with_species_that_no_equation_knows(folder, init):
    change_plots(folder)
    (folder / "crew").mkdir()
    for plot, own in trees().assign(species="G").groupby("plot_id"):
        own.drop(columns="plot_id")[: 3 * (plot > 1)].to_csv(folder / "crew" / f"no{plot}.csv", index=False)
    survey, said = init()
    assert survey["plots"]["trees"] == {"file": "crew/*.csv", "equations": {"basal_area": "basal_area"}}
    assert "for biomass, name one" in said
    assert check_survey(folder) == []


def test_the_plots_own_values_go_before_their_trees(folder, init):
    trees().to_csv(folder / "trees.csv", index=False)
    survey, said = init()
    assert ("trees" in survey["plots"], said) == (False, "")
    assert '# file = "trees.csv"' in (folder / "survey.toml").read_text()


def test_trees_of_other_plots_are_a_question(folder, init):
    change_plots(folder)
    trees().assign(plot_id="elsewhere").to_csv(folder / "trees.csv", index=False)
    assert "a tree list, but no column" in init()[1]


def test_stands(folder, init):
    gpd.read_file(folder / "cover.gpkg").assign(Stand=["a", "b"]).to_file(folder / "stand_boundaries.gpkg")
    survey, said = init()
    assert (survey["stands"], said) == ({"file": "stand_boundaries.gpkg", "id": "Stand"}, "")
    assert check_survey(folder) == []


@pytest.mark.parametrize("names", [("laz/2015/a.las", "laz/2021/a.las"), ("before.las", "after.las")])
def test_two_flights_and_two_columns_are_a_change(folder, init, names):
    change_plots(folder, agb_1=1, agb_2=1.1)
    for name in names:
        write_cloud(folder / name)
    survey, said = init()
    assert (survey["lidar"]["files"], survey["change"]["files"]) == names
    assert survey["change"].get("years") == (6 if "/" in names[0] else None)
    assert "columns that end in _1" in said
    assert check_survey(folder) == []


def test_tiled_rasters_of_two_dates_give_a_change(folder, init):
    change_plots(folder, agb_1=1, agb_2=1.1)
    (folder / "height.tif").unlink()
    write_tiles(folder, "chm_2015_{}.tif")
    write_tiles(folder, "chm_2021_{}.tif", HEIGHT * 1.1)
    assert init()[0]["rasters"] == {"chm_1": "chm_2015_*.tif", "chm_2": "chm_2021_*.tif"}
    assert check_survey(folder) == []


def test_tiles_numbered_like_years_are_one_flight(folder, init):
    write_cloud(folder / "laz" / "2015_6700.las", east=X + 500)
    write_cloud(folder / "laz" / "2016_6700.las", west=X + 500)
    survey, said = init()
    assert (survey["lidar"]["files"], said) == ("laz/*.las", "")


def test_one_measurement_takes_the_nearest_flight_and_asks(folder, init):
    (folder / "plots.csv").rename(folder / "plots_2016.csv")
    for year in (2015, 2021):
        write_cloud(folder / f"als{year}" / "a.las")
    survey, said = init()
    assert survey["lidar"]["files"] == "als2015/a.las"
    assert "of the dates 2015, 2021, is this the plots'?" in said


@pytest.mark.parametrize("kind", ["columns", pytest.param("files", marks=pytest.mark.slow), "trees"])
def test_field_work_of_two_years_is_a_series(folder, init, kind):
    plots = pd.read_csv(folder / "plots.csv")
    change_plots(folder, **({"agb_2015": 1, "agb_2021": 1.5} if kind == "columns" else {}))
    (folder / "height.tif").unlink()
    for year, factor in ((2015, 1), (2021, 1.5)):
        write_raster(folder / f"chm_{year + 1}.tif", HEIGHT * factor)
        if kind == "files":
            plots.assign(agb=plots["agb"] * factor).to_csv(folder / f"plots_{year}.csv", index=False)
        if kind == "trees":
            trees(grown=factor).to_csv(folder / f"trees_{year}.csv", index=False)
    survey, said = init()
    assert (list(survey["dates"]), survey["dates"]["2021"]["rasters"]) == (
        ["2015", "2021"],
        {"chm": "chm_2022.tif"},
    )
    assert "the dates come from names" in said
    assert "the nearest to 2021" in said
    assert check_survey(folder) == []
    if kind == "files":
        table = sv.run(folder).table.query("estimator == 'field' and stratum == 'all'").set_index("variable")
        assert table["mean"]["biomass_change"] == pytest.approx(plots["agb"].mean() / 2)


def test_one_years_trees_do_not_serve_another(folder, init):
    plots = change_plots(folder)
    (folder / "plots.csv").rename(folder / "plots_2015.csv")
    plots.to_csv(folder / "plots_2021.csv", index=False)
    trees().to_csv(folder / "trees_2015.csv", index=False)
    survey, _ = init()
    assert ("dates" in survey, survey["plots"]["file"]) == (False, "plots_2015.csv")


def test_fine_pixels_are_no_cells(folder, init):
    with rasterio.open(folder / "height.tif", "r+") as file:
        file.transform = Affine(1, 0, X, 0, -1, Y + 1000)
    assert init()[0]["area"]["cell_area"] == 314


def test_cut_outs_around_the_plots_are_left_out(folder, init):
    write_cloud(folder / "clips" / "a.las", east=X + 10)
    survey, said = init()
    assert "the points cover only 1.0% of the area" in said
    assert ("lidar" in survey, survey["variables"]["biomass"]["formula"]) == (False, "agb ~ height")
