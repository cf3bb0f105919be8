import tomllib

import geopandas as gpd
import laspy
import numpy as np
import pandas as pd
import pytest
import shapely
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
