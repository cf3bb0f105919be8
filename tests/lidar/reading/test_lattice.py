import numpy as np
import pytest
import shapely

from sylvest.lidar.reading.lattice import BLOCK, METRE, Box


@pytest.mark.parametrize("count", [1, 3, 10, 200])
def test_parts_around_boxes_hold_them_all_once_and_little_else(count):
    corners = np.random.default_rng(count).integers(0, BLOCK, (count, 2))
    boxes = np.hstack([corners, corners + 20 * METRE])
    parts = [shapely.box(*each.edges) for each in Box(0, 0, 2 * BLOCK, 2 * BLOCK).parts_around(boxes)]
    area = sum(each.area for each in parts)
    assert shapely.union_all(parts).covers(shapely.union_all(shapely.box(*boxes.T)))
    assert shapely.union_all(parts).area == area < count * (80 * METRE) ** 2
