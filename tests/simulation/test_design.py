import numpy as np
import pytest

from sylvest.errors import InputError
from sylvest.simulation.design import Design
from sylvest.simulation.populations.population import Layout, Population


@pytest.fixture(scope="module")
def triangle():
    """12 strips of unequal length, in two strata."""
    inside = np.tri(24, 24, 4, dtype=bool)
    layout = Layout.from_mask(inside, 10.0, {"stratum": np.where(np.nonzero(inside)[1] < 5, "west", "east")})
    cells = np.arange(inside.sum())
    return Population(layout.with_strips(20), "y", cells * 1.0, {"h": cells * 1.0}, cells)


def draws(design, population, count):
    rng, chances = np.random.default_rng(0), design.strip_probabilities(population.layout)
    for _ in range(count):
        flown = design.draw_strips(chances, rng)
        yield flown, design.draw_plots(population, flown, rng)


@pytest.mark.parametrize("kind", ["random", "systematic", "pps"])
def test_strips_are_flown_as_often_as_their_probabilities_say_and_hold_the_plots(triangle, kind):
    design, times = Design(strips=4, strip_design=kind, plots=10), np.zeros(12)
    for flown, plots in draws(design, triangle, 1500):
        times[flown] += 1
        assert np.isin(triangle.layout.position[plots.cells] // 48, flown).all()
    sizes = np.bincount(triangle.layout.position // 48)
    np.testing.assert_allclose(times / 1500, 4 * sizes / sizes.sum() if kind == "pps" else 1 / 3, atol=0.04)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"plot_design": "systematic"},
        {"tract": [(0, 0), (30, 0), (0, 50)]},
        {"tract": [(0, 0), (20, 20)], "plot_design": "systematic"},
        {"strips": 4, "plots_everywhere": True},
        {"plot_design": "stratified", "allocation": {"west": 3, "east": 1}},
    ],
)
def test_every_cell_is_drawn_as_often_as_its_weight_says(triangle, options):
    expanded = np.zeros(len(triangle))
    for _, plots in draws(Design(plots=40, **options), triangle, 400):
        np.add.at(expanded, plots.cells, 1 / plots.columns.get("probability", 40 / len(triangle)) / 400)
    assert expanded.mean() == pytest.approx(1, abs=0.03)
    assert expanded.std() < 0.25


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"plots": 1}, "`plots` is 1"),
        ({"plots": 9, "plot_design": "sistematic"}, "Did you mean 'systematic'"),
        ({"plots": 9, "strips": 13}, "12 cover the whole area"),
        ({"plots": 90, "strips": 2}, "as few as 26 cells"),
        ({"plots": 9, "points": 9}, "give more than 9"),
        ({"plots": 9, "spread": ["height"]}, "Cannot spread"),
    ],
)
def test_impossible_designs_are_explained(triangle, options, message):
    with pytest.raises(InputError, match=message):
        Design(**options).check(triangle)
