import numpy as np
import pytest
import rasterio
import shapely
from affine import Affine
from shapely.affinity import rotate, translate

from sylvest.frame.disc_cells import disc_means
from sylvest.frame.polygon_cells import polygon_means
from sylvest.io.raster.reading import open_raster

UTM, WEST, NORTH = "EPSG:25832", 500_000, 6_000_000


def raster_of(path, values, transform):
    with rasterio.open(path, "w", "GTiff", *values.shape[::-1], 1, UTM, transform, values.dtype) as file:
        file.write(values, 1)
    return open_raster(path)


@pytest.mark.parametrize(("size", "turn"), [(1.5, 0), (25, 0), (4, 20)])
def test_each_pixel_counts_by_its_overlap(tmp_path, size, turn):
    rng = np.random.default_rng(0)
    values = np.where(rng.random((40, 40)) < 0.1, np.nan, rng.random((40, 40)))
    transform = Affine.translation(WEST, NORTH) @ Affine.rotation(turn) @ Affine.scale(size, -size)
    rows, cols = np.indices(values.shape)[:, np.isfinite(values)]
    pixels = shapely.transform(
        shapely.box(cols, rows, cols + 1, rows + 1), lambda xy: np.column_stack(transform @ tuple(xy.T))
    )
    ring = shapely.box(0, -30, 40, 0) - shapely.box(5, -20, 30, -10)
    shifts = rng.uniform(0, 25, (4, 3))
    plots = np.array([translate(rotate(ring, 9 * angle), WEST + x, NORTH - y) for x, y, angle in shifts])
    areas = shapely.area(shapely.intersection(plots[:, None], pixels))
    means = polygon_means(raster_of(tmp_path / "a.tif", values, transform), plots, UTM)
    np.testing.assert_allclose(means, areas @ values[rows, cols] / areas.sum(axis=1), rtol=1e-6)


def test_a_round_polygon_in_another_crs_has_the_mean_of_its_disc(tmp_path):
    from sylvest.io.crs import transformer

    values = np.random.default_rng(0).random((40, 40))
    raster = raster_of(tmp_path / "a.tif", values, Affine(5, 0, WEST, 0, -5, NORTH))
    x, y = transformer(UTM, "EPSG:25833").transform([WEST + 90, WEST - 900], [NORTH - 70, NORTH])
    means = polygon_means(raster, shapely.buffer(shapely.points(x, y), 12, quad_segs=64), "EPSG:25833")
    np.testing.assert_allclose(means, [disc_means(raster, x, y, 12, "EPSG:25833")[0], np.nan], rtol=1e-4)
