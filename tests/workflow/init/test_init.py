import json
import os
import shutil
import sys
import tomllib

import geopandas as gpd
import laspy
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from affine import Affine
from pyproj import CRS

from sylvest.io.vectors import write_layers
from sylvest.workflow.check import check_survey
from tests.workflow.small_survey import UTM, X, Y, write_raster, write_small_survey


@pytest.fixture
def folder(tmp_path):
    (write_small_survey(tmp_path) / "survey.toml").unlink()
    return tmp_path


def written(folder):
    return tomllib.loads((folder / "survey.toml").read_text(encoding="utf-8"))


def test_rasters_zones_and_plots_are_found(folder, command):
    (folder / "results").mkdir()
    (folder / "results" / "run.json").touch()
    write_raster(folder / "results" / "biomass.tif", np.ones((1, 2, 2)))
    done = command("init", folder)
    assert done.status == 0
    assert "`radius = 8.92`: a guess" in done.err
    assert written(folder) == {
        "format": 1,
        "area": {"boundary": "boundary.gpkg", "crs": UTM},
        "rasters": {"height": "height.tif"},
        "plots": {"file": "plots.csv", "radius": 8.92},
        "strata": {"file": "cover.gpkg", "field": "class"},
        "variables": {"biomass": {"formula": "agb ~ height"}},
    }
    assert check_survey(folder) == []


def test_awkward_names_stay_text(folder, command):
    plots = pd.read_csv(folder / "plots.csv").rename(columns={"agb": "Våt masse (t/ha)"})
    (folder / "plots.csv").unlink()
    plots.assign(Radius=10).to_csv(folder / "flater #1 'ny'.csv", index=False, sep=";")
    write_raster(folder / "2024 radar.tif", np.ones((2, 50, 50)), names=["HH pol", None])
    layers = {"Fylke": "boundary", 'Eier "owner" [x]': "cover"}
    write_layers(
        folder / "all.gpkg", {name: gpd.read_file(folder / f"{file}.gpkg") for name, file in layers.items()}
    )
    for file in layers.values():
        (folder / f"{file}.gpkg").unlink()
    done = command("init", folder)
    assert "is this the area" in done.err
    assert "name the column to estimate" in done.err
    survey = written(folder)
    assert survey["area"]["boundary"] == "all.gpkg|layername=Fylke"
    assert survey["plots"] == {"file": "flater #1 'ny'.csv", "radius": "Radius"}
    assert [each["file"] for each in survey["domains"].values()] == ['all.gpkg|layername=Eier "owner" [x]']
    assert [each["formula"] for each in survey["variables"].values()] == [
        "`Våt masse (t/ha)` ~ HH_pol + v2024_radar_2 + height"
    ]
    assert check_survey(folder) == []


def test_point_files_and_strips(folder, command):
    (folder / "als" / "north").mkdir(parents=True)
    cloud = laspy.LasData(laspy.LasHeader(version="1.4", point_format=6))
    cloud.header.add_crs(CRS(UTM))
    cloud.x, cloud.y, cloud.z = np.array([[X, X + 1000], [Y, Y + 1000], [0, 20]])
    cloud.write(folder / "als" / "north" / "tile.LAS")
    cloud.write(folder / "als" / "copy.LAS")
    strips = [shapely.box(X + west, Y, X + west + 100, Y + 1000) for west in (100, 600)]
    gpd.GeoDataFrame(geometry=strips, crs=UTM).to_file(folder / "flight_lines.gpkg")
    done = command("init", folder, "--radius", 10)
    assert '"systematic"' in done.err
    assert "in 2 folders" in done.err
    survey = written(folder)
    assert (survey["lidar"]["files"], survey["area"]["cell_area"]) == ("als/**/*.LAS", 314)
    assert survey["strips"] == {"file": "flight_lines.gpkg"}
    assert survey["variables"]["biomass"]["formula"] == "agb ~ h_p90_first + d1_first"
    assert check_survey(folder) == []


def test_plots_alone(folder, command):
    (folder / "height.tif").unlink()
    command("init", folder)
    assert written(folder)["variables"] == {"biomass": {"formula": "agb"}}
    assert check_survey(folder) == []


def test_an_existing_survey_is_kept_unless_asked(folder, command):
    (folder / "survey.toml").write_text("# mine")
    done = command("init", folder)
    assert (done.status, "--overwrite" in done.err, written(folder)) == (2, True, {})
    assert command("init", folder, "--overwrite", "--crs", "EPSG:32632").status == 0
    assert written(folder)["area"]["crs"] == "EPSG:32632"


def test_plots_that_cannot_be_read_or_found_are_the_refusal(folder, command):
    (folder / "plots.csv").write_text("plot,x,y\n1,600100,6700100\n1,600200,6700200\n")
    assert "duplicate plot ids" in command("init", folder).err
    (folder / "plots.csv").unlink()
    assert "holds no field plots" in command("init", folder).err
    assert not (folder / "survey.toml").exists()


def test_a_cover_of_fractions_or_percentages_is_a_predictor(folder, command):
    (folder / "cover.gpkg").unlink()
    columns = np.broadcast_to(np.arange(50), (1, 50, 50))
    for name, values in {"canopy": columns / 50, "forest": columns * 2, "land": columns // 25}.items():
        write_raster(folder / f"{name}_cover.tif", values)
    command("init", folder)
    assert list(written(folder)["rasters"]) == ["canopy_cover", "forest_cover", "height"]
    assert written(folder)["strata"] == {"file": "land_cover.tif"}


def test_a_choice_among_copies_is_marked(folder, command):
    shutil.copy(folder / "plots.csv", folder / "plots - Copy.csv")
    shutil.copy(folder / "boundary.gpkg", folder / "boundary 2019.gpkg")
    (folder / "Old").mkdir()
    shutil.copy(folder / "height.tif", folder / "Old")
    said, survey = command("init", folder).err, written(folder)
    assert '`file = "plots.csv"`: are these the plots? Others are in "plots - Copy.csv"' in said
    assert '`boundary = "boundary.gpkg"`: is this the area' in said
    assert survey["rasters"] == {"height": "height.tif"}


def test_the_boundary_is_the_layer_around_the_plots(folder, command):
    (folder / "boundary.gpkg").rename(folder / "county.gpkg")
    (folder / "plots.csv").rename(folder / "tree_plots.csv")
    reserve = gpd.GeoSeries([shapely.box(X, Y, X + 300, Y + 300)], crs=UTM)
    reserve.to_file(folder / "protected_area.gpkg")
    shutil.copy(folder / "cover.gpkg", folder / "inventory.gpkg")
    assert "are these the plots" not in command("init", folder).err
    survey = written(folder)
    assert (survey["area"]["boundary"], survey["plots"]["file"]) == ("county.gpkg", "tree_plots.csv")


def test_faulty_plots_are_not_passed_over_in_silence(folder, command):
    (folder / "plots.csv").rename(folder / "control.csv")
    (folder / "plots.csv").write_text("plot,x,y\n1,600100,6700100\n1,600200,6700200\n")
    assert "duplicate plot ids" in command("init", folder).err


@pytest.mark.parametrize("columns", [["plot_id"], ["plot_id", "x", "y"]])
def test_a_drawn_sample_keeps_its_design_and_finds_its_values(folder, command, columns):
    command("sample", folder / "boundary.gpkg", "-n", 9, "--design", "random", "--out", folder / "drawn.gpkg")
    drawn = gpd.read_file(folder / "drawn.gpkg", layer="plots")
    sheet = drawn.join(drawn.get_coordinates())[columns].assign(agb=range(9))
    sheet.to_csv(folder / "plots.csv", index=False)
    assert command("init", folder, "--radius", 10).err == ""
    assert written(folder)["plots"] == {"file": "drawn.gpkg", "values": "plots.csv", "radius": 10}
    assert written(folder)["variables"] == {"biomass": {"formula": "agb ~ height"}}
    assert check_survey(folder) == []


@pytest.mark.parametrize("crs", [4326, 3857, 25833])
def test_a_raster_in_another_crs_gives_a_survey_that_works(folder, command, crs):
    west, south, east, north = gpd.read_file(folder / "boundary.gpkg").to_crs(crs).total_bounds
    size = max(east - west, north - south) / 48
    with rasterio.open(folder / "height.tif", "r+") as file:
        file.crs, file.transform = f"EPSG:{crs}", Affine(size, 0, west - size, 0, -size, north + size)
    command("init", folder, "--radius", 10)
    assert written(folder)["area"] == {"boundary": "boundary.gpkg", "cell_area": 314, "crs": UTM}
    assert check_survey(folder) == []


def test_results_among_the_inputs_hide_only_themselves(folder, command):
    record = {"inputs": [{"file": str(folder / "height.tif")}], "variables": {"biomass": {}}}
    (folder / "run.json").write_text(json.dumps(record))
    for name in ("biomass", "biomass_se", "metrics", "radar"):
        shutil.copy(folder / "height.tif", folder / f"{name}.tif")
    command("init", folder)
    assert list(written(folder)["rasters"]) == ["height", "radar"]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems allow no such name")
def test_a_name_in_an_old_encoding_is_passed_over(folder, command):
    (folder / os.fsdecode(b"caf\xe9.csv")).write_text("a,b\n1,2\n")
    assert command("init", folder).status == 0
    assert written(folder)["plots"]["file"] == "plots.csv"
