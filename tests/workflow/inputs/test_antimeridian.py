import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from affine import Affine

import sylvest as sv
from sylvest.io.raster.reading import open_raster
from sylvest.workflow.inputs.area import load_area
from sylvest.workflow.inputs.predictors import warped_cell_size
from tests.io.raster.test_rasters import write

pytestmark = pytest.mark.filterwarnings("error::sylvest.errors.SylvestWarning")

RANDOM = np.random.default_rng(3)
# It repeats every degree, so a survey one UTM zone further west has the same answer.
BELT = np.tile(RANDOM.uniform(60, 200, (12, 200)).astype("float32"), 360)
EAST, NORTH = RANDOM.uniform(-0.018, 0.018, (2, 40))
EAST[0] = 0
AGB = RANDOM.normal(140, 30, 40)


def files(folder, meridian, map_west, counted, values=BELT):
    def longitudes(x):
        return (x + meridian - counted) % 360 + counted

    transform = Affine(0.005, 0, map_west, 0, -0.005, -16.77)
    outline = shapely.box(-0.02, -16.82, 0.025, -16.78)
    outline = shapely.transform(outline, lambda x, y: (longitudes(x), y), interleaved=False)
    plots = pd.DataFrame({"lon": longitudes(EAST), "lat": NORTH - 16.8, "agb": AGB})
    plots.assign(reference=1 + (AGB > 140)).to_csv(folder / "plots.csv", index=False)
    gpd.GeoDataFrame(geometry=[outline], crs=4326).to_file(folder / "boundary.gpkg")
    raster = write(folder / "map.tif", values, transform=transform, crs="EPSG:4326")
    return raster, folder / "plots.csv", folder / "boundary.gpkg"


def biomass(raster, plots, boundary):
    table = sv.estimate(raster, {"file": plots, "radius": 15}, "agb", boundary=boundary, workers=1).table
    return table.set_index("estimator").loc[["synthetic", "model_assisted"], ["mean", "area_ha"]].to_numpy()


@pytest.mark.parametrize(("map_west", "counted"), [(-180, -180), (-180, 0), (0, -180), (0, 0)])
def test_a_survey_across_the_antimeridian_equals_its_twin(tmp_path, map_west, counted):
    right = biomass(*files(tmp_path, 174, -180, -180))
    assert biomass(*files(tmp_path, 180, map_west, counted)) == pytest.approx(right, rel=0.002)


@pytest.mark.parametrize(("meridian", "map_west"), [(180, -180), (180, 0), (-123, 0), (0, 0)])
def test_classes_have_the_same_areas_at_any_meridian(tmp_path, meridian, map_west):
    def areas(*place):
        raster, plots, boundary = files(tmp_path, *place, -180, (1 + (BELT > 130)).astype("uint8"))
        return sv.estimate_areas(raster, plots, boundary=boundary).table.select_dtypes("number")

    right = areas(174, -180)
    pd.testing.assert_frame_equal(areas(meridian, map_west), right)


def test_cells_on_a_map_of_the_world_are_the_size_of_its_pixels_there(tmp_path):
    raster, _, boundary = files(tmp_path, 180, -180, -180)
    # At 16.8° S a degree is 106.6 km wide and 110.7 km high.
    side = 0.005 * np.sqrt(106_600 * 110_700)
    assert warped_cell_size(open_raster(raster), load_area(boundary)) == pytest.approx(side, rel=0.005)
