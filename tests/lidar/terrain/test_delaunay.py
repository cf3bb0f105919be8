from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import Delaunay, KDTree

from sylvest.lidar.reading.lattice import METRE, Box
from sylvest.lidar.terrain.delaunay import Triangulation
from sylvest.lidar.terrain.surface import terrain_at


def as_points(x, y, z=0):
    points = np.zeros((len(x), 5), np.int32)
    points[:, 0], points[:, 1], points[:, 2] = x, y, z
    return points


def terrain(queries, ground):
    return terrain_at(queries, lambda box: ground[box.holds(ground)])


def in_circle(a, b, c, p):
    """In Python's own integers, which do not overflow."""
    (ax, ay), (bx, by), (cx, cy) = ((int(v[0]) - int(p[0]), int(v[1]) - int(p[1])) for v in (a, b, c))
    lifts = (ax * ax + ay * ay, bx * bx + by * by, cx * cx + cy * cy)
    return (
        lifts[0] * (bx * cy - by * cx) + lifts[1] * (cx * ay - cy * ax) + lifts[2] * (ax * by - ay * bx) > 0
    )


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(
        st.tuples(*[st.integers(0, 5)] * 2, st.integers(0, 1), st.integers(0, 99)), min_size=1, max_size=30
    ),
    st.sampled_from([2, 200, 6_000_000]),
    st.randoms(),
)
def test_lines_circles_and_repeats_give_one_delaunay_triangulation(rows, step, random):
    col, row, nudge, z = np.array(rows).T
    points = as_points(col * step + nudge, row * step, z)
    x, y = np.mgrid[:11, :11].reshape(2, -1) * (step // 2)
    queries, box = as_points(x, y), Box(0, 0, 5 * step + 2, 5 * step + 2)
    mesh = Triangulation(points, box)
    values, triangles = mesh.interpolate(queries, np.inf)
    for corners in mesh.corners(np.unique(triangles)):
        assert not any(in_circle(*corners, point) for point in points)
    shuffled = Triangulation(points[random.sample(range(len(points)), len(points))], box)
    np.testing.assert_array_equal(shuffled.interpolate(queries[::-1].copy(), np.inf)[0][::-1], values)
    nearest = mesh.nearest(queries, triangles)
    distances = np.hypot(*(nearest[:, :2] - queries[:, :2]).T)
    np.testing.assert_allclose(distances, KDTree(points[:, :2]).query(queries[:, :2])[0])


def gappy_ground(rng, side=500):
    xy = rng.uniform(0, side, (40_000, 2))
    for centre, radius in zip(rng.uniform(0, side, (14, 2)), rng.uniform(5, 105, 14), strict=True):
        xy = xy[np.hypot(*(xy - centre).T) > radius]
    return as_points(*(xy * METRE).T, rng.integers(0, 5 * METRE, len(xy)))


@pytest.mark.parametrize("seed", range(2))
def test_terrain_is_that_of_one_triangulation_of_all_the_ground(seed):
    rng = np.random.default_rng(seed)
    ground, queries = gappy_ground(rng), as_points(*rng.integers(0, 500 * METRE, (2, 6000)))
    mesh = Delaunay(ground[:, :2] / METRE)
    found = mesh.find_simplex(queries[:, :2] / METRE)
    corners = ground[mesh.simplices[found], :3].astype(float)
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    expected = (
        corners[:, 0, 2] - (normals[:, :2] * (queries[:, :2] - corners[:, 0, :2])).sum(1) / normals[:, 2]
    )
    sides = [np.hypot(*(corners[:, i, :2] - corners[:, j, :2]).T) for i, j in combinations(range(3), 2)]
    widths = np.prod(sides, axis=0) / np.abs(normals[:, 2]) / METRE
    held = (found >= 0) & (widths < 200)
    assert (widths[held] > 100).sum() > 100
    z, distances = terrain(queries, ground)
    np.testing.assert_allclose(z[held], expected[held], atol=1e-3)
    np.testing.assert_array_equal(distances == 0, held)
    np.testing.assert_allclose(distances[~held], KDTree(ground[:, :2]).query(queries[~held, :2])[0])


@pytest.mark.parametrize("spacing", [1, 2 * METRE], ids=["scattered", "cocircular"])
def test_terrain_at_a_place_does_not_depend_on_what_else_is_asked(spacing):
    rng = np.random.default_rng(5)
    ground = gappy_ground(rng)
    ground[:, :2] = ground[:, :2] // spacing * spacing
    queries = as_points(*rng.integers(-20, 520, (2, 4000)) * METRE)
    whole, _ = terrain(queries, ground)
    parts = queries[:, 0] // (130 * METRE) * 10 + queries[:, 1] // (170 * METRE)
    for part in np.unique(parts):
        np.testing.assert_array_equal(
            terrain(queries[parts == part], rng.permutation(ground))[0], whole[parts == part]
        )


def test_ground_on_one_line_gives_a_terrain_that_is_level_across_it():
    along = np.arange(30) * METRE
    z, _ = terrain(as_points([10 * METRE] * 2, [0, 3 * METRE]), as_points(along, 0, along // 10))
    np.testing.assert_allclose(z, METRE)
