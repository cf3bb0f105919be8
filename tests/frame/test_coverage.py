import numpy as np
import pytest
import shapely

from sylvest.frame.coverage import Outlines
from sylvest.frame.grid import Grid, Window
from sylvest.frame.runs import Runs
from tests.frame.shapes import blob, cell_boxes, dense_shares


def shares(polygon, grid, window):
    return dense_shares(Outlines(np.array([polygon]), np.array([0])).runs(grid, window), window.shape)


@pytest.mark.parametrize("seed", range(25))
def test_shares_equal_the_overlay_of_each_cell(seed):
    rng = np.random.default_rng(seed)
    polygon = blob(rng).difference(blob(rng, radius=35)).union(blob(rng, (500_190.0, 6_700_020.0), 60))
    polygon = shapely.reverse(polygon) if seed % 2 else polygon
    grid = Grid(rng.choice([7.0, 16.0, 250**0.5, 300.0]))
    around = grid.window(polygon.bounds)
    shift = rng.integers(-4, 5, 2)
    window = Window(around.row + shift[0], around.col + shift[1], around.height, around.width)
    expected = shapely.area(shapely.intersection(cell_boxes(grid, window), polygon)) / grid.cell_area
    np.testing.assert_allclose(shares(polygon, grid, window), expected, atol=1e-7)


def test_outline_on_cell_edges_gives_whole_cells():
    found = shares(shapely.box(10, -30, 30, -10), Grid(10.0), Window(0, 0, 4, 4))
    assert found.tolist() == [[0, 0, 0, 0], [0, 1, 1, 0], [0, 1, 1, 0], [0, 0, 0, 0]]


def test_windows_wholly_inside_and_wholly_outside():
    polygon = shapely.box(-1e4, -1e4, 1e4, 1e4)
    assert shares(polygon, Grid(10.0), Window(0, 0, 3, 3)).min() == 1
    assert shares(polygon, Grid(10.0), Window(5000, 0, 3, 3)).max() == 0


def test_sums_count_cells_without_a_value_apart():
    runs = Runs(np.array([0, 3]), np.array([3, 4]), np.array([1.0, 0.25]), np.array([0, 1]))
    sums, missing = runs.sums(np.array([1.0, np.nan, 2.0, 8.0]), 2)
    assert (sums.tolist(), missing.tolist(), runs.cells(2).tolist()) == ([3, 2], [1, 0], [3, 0.25])
