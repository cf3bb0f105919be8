import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from affine import Affine

WEST, SOUTH, CRS = 600_000, 6_700_000, "EPSG:25832"


def placed(shape):
    return shapely.transform(shape, lambda xy: np.add(xy, (WEST, SOUTH)))


def write_raster(path, *bands, size=20, names=(), crs=CRS, corner=(WEST, SOUTH + 1000)):
    height, width = bands[0].shape
    transform = Affine(size, 0, corner[0], 0, -size, corner[1])
    profile = {"width": width, "height": height, "count": len(bands), "dtype": "float32", "nodata": np.nan}
    with rasterio.open(path, "w", driver="GTiff", crs=crs, transform=transform, **profile) as file:
        file.write(np.array(bands, dtype="float32"))
        for index, name in enumerate(names):
            file.set_band_description(index + 1, name)
    return path


@pytest.fixture(scope="session")
def forest():
    """An L of 75 ha less a lake of 1 ha, in a small and a large stand."""
    outline = (
        shapely.box(0, 0, 1000, 1000) - shapely.box(500, 500, 1000, 1000) - shapely.box(300, 300, 400, 400)
    )
    parts = [outline & shapely.box(0, 0, 100, 1000), outline & shapely.box(100, 0, 1000, 1000)]
    return gpd.GeoDataFrame({"kind": ["birch", "pine"]}, geometry=[placed(part) for part in parts], crs=CRS)


@pytest.fixture(scope="session")
def height(tmp_path_factory):
    """Over the forest's square, in cells of 20 m."""
    row, col = np.indices((50, 50))
    return write_raster(tmp_path_factory.mktemp("rasters") / "height.tif", 12 + 8 * np.sin(row / 3) + col / 5)


@pytest.fixture
def stands():
    random = np.random.default_rng(0)
    places = {"x": WEST + random.random(24) * 1000, "y": SOUTH + random.random(24) * 1000}
    own = {"volume": random.gamma(2, 50, 24), "kind": ["birch"] * 8 + ["pine"] * 16}
    return pd.DataFrame({"id": [f"{number:03}" for number in range(24)], **places, **own})
