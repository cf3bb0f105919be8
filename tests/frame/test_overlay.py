import numpy as np
import pytest
import shapely

from sylvest.frame.overlay import clipped_to, dissolved, intersections
from tests.frame.shapes import blob


@pytest.mark.parametrize("seed", range(4))
def test_cutting_by_the_near_rings_is_cutting_by_the_whole_area(seed):
    rng = np.random.default_rng(seed)

    def blobs(count, radius):
        return np.array([blob(rng, rng.uniform(0, 1000, 2), radius) for _ in range(count)])

    lakes, islands = shapely.union_all(blobs(80, 50)), shapely.union_all(blobs(150, 8))
    area = blob(rng, (500, 500), 700).difference(lakes).union(islands)
    scattered = [shapely.union_all(blobs(3, 40)) for _ in range(10)]
    far, everything = shapely.box(5000, 0, 5010, 10), shapely.box(-500, -500, 1500, 1500)
    shapes = np.array(
        [*blobs(40, 4), *blobs(40, 90), *scattered, far, everything, *shapely.get_parts(lakes)[:5]]
    )
    expected = shapely.intersection(area, shapes)
    assert shapely.get_num_geometries(area) > 32
    found = clipped_to(area, shapes)
    assert shapely.area(shapely.symmetric_difference(found[:-5], expected[:-5])).max() < 1e-9
    np.testing.assert_allclose(shapely.area(found), shapely.area(expected), atol=1e-9)
    one = np.array([area])
    for index, pieces in (intersections(one, shapes)[1:], intersections(shapes, one)[::2]):
        np.testing.assert_allclose(
            np.bincount(index, shapely.area(pieces), len(shapes)), shapely.area(expected), atol=1e-6
        )


@pytest.mark.parametrize("count", [1, 2, 200])
def test_dissolving_gives_the_union_as_polygons(count):
    rng = np.random.default_rng(count)
    patches = [blob(rng, rng.uniform(0, 1000, 2), 30) for _ in range(count)]
    patches += [
        shapely.MultiPolygon([shapely.box(0, 0, 9, 9), shapely.box(-90, 0, -80, 9)]),
        shapely.box(9, 0, 20, 9),
    ]
    found, expected = dissolved(patches), shapely.union_all(patches)
    assert found.is_valid and found.geom_type == "MultiPolygon" and len(found.geoms) == len(expected.geoms)
    assert found.symmetric_difference(expected).area < 1e-6
