"""A square kilometre with one raster, small enough to write for every test."""

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
from affine import Affine
from shapely import box

UTM = "EPSG:25832"
X, Y = 600_000, 6_700_000
SURVEY = """
[area]
boundary = "boundary.gpkg"
[rasters]
height = "height.tif"
[plots]
file = "plots.csv"
radius = 10
[strata]
file = "cover.gpkg"
field = "class"
[variables.biomass]
formula = "agb ~ height"
"""


def write_raster(path, values, *, west=X, names=None):
    count, height, width = values.shape
    transform = Affine(20, 0, west, 0, -20, Y + 1000)
    with rasterio.open(path, "w", "GTiff", width, height, count, UTM, transform, "float32") as file:
        file.write(values.astype("float32"))
        file.descriptions = names or [None] * count


def write_small_survey(folder):
    random = np.random.default_rng(0)
    gpd.GeoDataFrame(geometry=[box(X, Y, X + 1000, Y + 1000)], crs=UTM).to_file(folder / "boundary.gpkg")
    halves = [box(X, Y, X + 500, Y + 1000), box(X + 500, Y, X + 1000, Y + 1000)]
    cover = {"serial": [1, 2], "class": ["pine", "birch"]}
    gpd.GeoDataFrame(cover, geometry=halves, crs=UTM).to_file(folder / "cover.gpkg")
    write_raster(folder / "height.tif", np.broadcast_to(np.arange(50), (1, 50, 50)))
    east, north = random.uniform(20, 980, (2, 30))
    plots = {
        "plot_id": range(1, 31),
        "x": X + east,
        "y": Y + north,
        "agb": east / 5 + random.uniform(0, 9, 30),
    }
    pd.DataFrame(plots).to_csv(folder / "plots.csv", index=False)
    (folder / "survey.toml").write_text(SURVEY)
    return folder
