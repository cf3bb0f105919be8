import numpy as np
import pandas as pd
import pytest
import shapely

from sylvest.errors import InputError, SylvestWarning
from sylvest.frame.discs import Outline
from sylvest.frame.inclusion import InclusionZones
from sylvest.frame.tracts import Tract
from sylvest.sampling.designs.points import grid_points, uniform_points
from sylvest.sampling.plots import sample
from sylvest.sampling.strips import sample_strips
from tests.sampling.conftest import CRS, SOUTH, WEST, placed, write_raster
from tests.sampling.frequencies import assert_frequencies, assert_unbiased

DESIGNS = [
    {"design": "random"},
    {"design": "systematic"},
    {"design": "systematic", "strata": "kind", "allocation": "equal"},
    {"design": "stratified", "strata": "kind", "allocation": "neyman", "allocate_by": "volume"},
    {"design": "one-per-stratum"},
    {"design": "pps", "size": "volume"},
    {"design": "lpm", "size": "volume", "strata": "kind"},
    {"design": "scps", "spread": ["x", "volume"]},
]


def label(options):
    return "-".join(map(str, options.values()))


@pytest.mark.slow
@pytest.mark.parametrize("options", DESIGNS, ids=label)
def test_a_tables_units_are_drawn_with_their_stated_probabilities(stands, options):
    layers = [sample(stands, 7, seed=seed, **options).layer for seed in range(120)]
    stated = pd.concat(layers).groupby("plot_id")["probability"]
    assert {len(layer) for layer in layers} == {7}
    assert np.allclose(stated.min(), stated.max()) and stated.max().sum() == pytest.approx(7, abs=0.1)
    assert_frequencies(stated.size().to_numpy(), stated.max().to_numpy(), 120)


@pytest.mark.slow
@pytest.mark.parametrize("options", DESIGNS, ids=label)
def test_weights_in_a_polygon_give_the_area_of_any_part(forest, height, options):
    part = placed(shapely.box(0, 0, 250, 450))
    rasters = {"volume": height} if "volume" in str(options) else None
    samples = [
        sample(forest, 30, rasters=rasters, candidates=600, seed=seed, **options) for seed in range(60)
    ]
    assert_unbiased([each.layer["weight"][each.layer.within(part)].sum() for each in samples], 11.25)
    sizes = [len(each.layer) for each in samples]
    assert_unbiased(sizes, 30)
    assert options["design"] == "systematic" or set(sizes) == {30}


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"design": "systematic"}, {"candidates": 12, "design": "random"}, {"size": "z"}], ids=label
)
def test_a_rasters_cells_are_drawn_with_their_stated_probabilities(tmp_path, options):
    values = np.where(np.eye(5, 6), np.nan, np.arange(30).reshape(5, 6))
    raster = write_raster(tmp_path / "z.tif", values)
    drawn = pd.concat([sample(raster, 6, seed=seed, **options).layer for seed in range(120)])
    stated = drawn.groupby([drawn.geometry.x, drawn.geometry.y])["probability"]
    assert len(stated) <= 25 and stated.max().sum() == pytest.approx(6, abs=0.15)
    assert_frequencies(stated.size().to_numpy(), stated.max().to_numpy(), 120)


@pytest.mark.slow
def test_tracts_with_edge_factors_give_the_area_without_bias(forest):
    boundary, areas, plain = forest.union_all(), [], []
    for seed in range(60):
        drawn = sample(forest, 25, tract=Tract.square(4, spacing=150), radius=10, candidates=500, seed=seed)
        discs = drawn.layer.geometry.x, drawn.layer.geometry.y, 10
        shares = drawn.layer["weight"] / 4 * Outline(boundary).disc_areas(*discs) / (np.pi * 100)
        areas.append(shares @ InclusionZones(boundary, drawn.design.tract).plot_factors(*discs))
        plain.append(shares.sum())
    assert_unbiased(areas, 74)
    assert np.mean(plain) < 60


@pytest.mark.parametrize("options", DESIGNS, ids=label)
def test_a_seed_repeats_a_sample_whose_plots_lie_in_the_frame(forest, height, options):
    rasters = {"volume": height} if "volume" in str(options) else None
    first = sample(forest, 40, rasters=rasters, radius=9, candidates=2000, seed=1, **options)
    again = sample(forest, 40, rasters=rasters, radius=9, candidates=2000, seed=1, **options)
    assert first.layer.equals(again.layer) and first.layer.within(forest.union_all()).all()
    assert first.layer["weight"].sum() == pytest.approx(74, rel=0.15)
    assert np.allclose(first.layer["probability"] * first.layer["weight"], np.pi * 81 / 1e4)


def test_a_made_up_seed_is_recorded(stands):
    first = sample(stands, 5)
    assert sample(stands, 5, seed=first.design.seed).layer.equals(first.layer)


@pytest.mark.parametrize(
    ("allocation", "birch"), [("proportional", 5), ("equal", 18), ({"birch": 30, "pine": 7}, 30)]
)
def test_allocation(forest, allocation, birch):
    drawn = sample(forest, 37, design="stratified", strata="kind", allocation=allocation, seed=1).layer
    in_birch = drawn[drawn.geometry.x < WEST + 100]
    assert len(in_birch) - birch in ((0, 1) if allocation == "equal" else (0,))
    assert set(in_birch["design_stratum"]) == {"birch"} and in_birch["weight"].sum() == pytest.approx(10)


def test_neyman_allocation_follows_size_times_deviation():
    table = pd.DataFrame({"kind": ["a"] * 100 + ["b"] * 100, "z": [0, 1] * 50 + [0, 3] * 50})
    drawn = sample(
        table, 40, design="stratified", strata="kind", allocation="neyman", allocate_by="z", seed=1
    )
    assert drawn.summary()["plots"].tolist() == [10, 30]


def test_one_plot_in_each_given_stratum(forest):
    drawn = sample(forest, design="one-per-stratum", strata=forest, seed=1)
    assert drawn.layer.groupby("design_stratum")["weight"].sum().tolist() == pytest.approx([10, 64])
    assert "design_stratum" not in drawn.design.units and drawn.design.spread


def test_raster_strata_and_their_gaps(forest, tmp_path):
    classes = write_raster(tmp_path / "cover.tif", np.tile([1.0] * 10 + [2.0] * 35 + [np.nan] * 5, (50, 1)))
    with pytest.warns(SylvestWarning, match="lies in no stratum"):
        drawn = sample(forest, 30, strata=classes, allocation="equal", seed=1).layer
    areas = drawn.groupby("design_stratum")["weight"].sum().to_dict()
    assert areas == pytest.approx({"1": 20, "2": 49, "unclassified": 5}, rel=0.1)


def test_spreading_in_a_raster_matches_its_mean(forest, height):
    def errors(**options):
        layers = [
            sample(forest, 30, candidates=3000, rasters=height, seed=s, **options).layer for s in range(12)
        ]
        return np.std([layer["map_height"].mean() for layer in layers])

    assert errors(spread="height") < 0.3 * 6 / np.sqrt(30)


def test_a_grid_has_its_spacing(forest):
    drawn = sample(forest, design="systematic", spacing=100, seed=3).layer
    assert len(drawn) == 74 and set(drawn["weight"].round(9)) == {1}
    assert np.ptp(drawn.geometry.x % 100) < 1e-6 and np.ptp(drawn.geometry.y % 100) < 1e-6


def test_points_are_uniform_in_thin_and_far_apart_parts():
    sliver, island = shapely.LineString([(0, 0), (1e4, 1e4)]).buffer(1), shapely.box(9e5, 0, 9e5 + 100, 100)
    points = uniform_points(sliver | island, 20_000, seed=1)
    assert_frequencies(np.array([np.sum(points[:, 0] > 8e5)]), [1e4 / (sliver | island).area], 20_000)
    assert_unbiased([len(grid_points(sliver | island, 70, seed=seed)) for seed in range(20)], 38_287 / 4900)


def test_degrees_become_metres(forest, height):
    drawn = sample(forest.to_crs(4326), 20, rasters=height, radius=9, candidates=500, seed=1).layer
    assert drawn.crs.is_projected and drawn["weight"].sum() == pytest.approx(74, rel=1e-3)
    assert drawn["map_height"].between(4, 30).all()


def test_a_rasters_bands_serve_as_variables_and_strata(tmp_path):
    row, col = np.indices((20, 30))
    raster = write_raster(tmp_path / "two.tif", row, col < 10, names=["h", "wet"])
    drawn = sample(raster, 12, strata="wet", spread=["h"], seed=1)
    assert drawn.summary()["plots"].tolist() == [8, 4] and np.allclose(drawn.layer["probability"], 12 / 600)
    assert (drawn.layer["map_h"] == (SOUTH + 990 - drawn.layer.geometry.y) / 20).all()


def test_a_tract_wider_than_an_island_is_placed_by_a_plot(forest):
    frame = forest.set_geometry([forest.union_all(), placed(shapely.box(5000, 0, 5050, 50))], crs=CRS)
    with pytest.warns(SylvestWarning, match="could not reach"):
        drawn = sample(frame, 5, tract=Tract.square(4, spacing=200), radius=7, candidates=100, seed=1)
    assert (0, 0) in drawn.design.tract.offsets and drawn.layer["cluster"].nunique() == 5


def test_missing_values_leave_the_probabilities_alone(stands):
    stands.loc[:5, "volume"] = np.nan
    with pytest.warns(SylvestWarning, match="'volume' is missing for 6 of 24"):
        assert sample(stands, 6, spread="volume", seed=1).layer["probability"].tolist() == [0.25] * 6


def test_given_probabilities_of_0_and_1_and_a_broken_sum(stands):
    stands["probability"] = [0, 1] + [0.1] * 22
    with pytest.warns(SylvestWarning) as said:
        drawn = sample(stands, probability="probability", seed=1)
    assert "3 or 4" in str(said[0].message) and "4.17% of the frame" in drawn.design.notes[0]
    assert drawn.layer["plot_id"][0] == "001" and "frame_probability" in drawn.layer


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": None}, "Give `n`"),
        ({"n": 0}, "positive whole number"),
        ({"n": 2.5}, "positive whole number"),
        ({"n": 25}, "cannot draw 25 from the 24"),
        ({"n": 3, "strata": "kind"}, "too small for 2 strata"),
        ({"design": "sistematic"}, "Did you mean 'systematic'"),
        ({"design": "pps"}, "needs `size`"),
        ({"design": "random", "spread": "x"}, "does not use `spread`"),
        ({"spread": "volme"}, "volume"),
        ({"spread": "kind"}, "birch"),
        ({"size": "gaps"}, "missing or negative for 1 of 24"),
        ({"n": None, "probability": "volume"}, "give it as `size`"),
        ({"probability": "volume"}, "Give only one"),
        ({"id": "kind"}, "duplicate|repeated"),
        ({"n": None, "strata": "kind", "allocation": {"pine": 3}}, "leaves out the strata 'birch'"),
        ({"tract": Tract.line(2, spacing=50), "radius": 5}, "tracts need polygons"),
        ({"tract": Tract.line(2, spacing=9), "radius": 5}, "overlap"),
        ({"candidates": 6}, "at least twice"),
        ({"keep": 0.5}, "needs the `previous`"),
        ({"seed": -1}, "`seed`"),
    ],
)
def test_refusals(stands, options, message):
    with pytest.raises(InputError, match=message):
        sample(stands.assign(gaps=[np.nan] + [1] * 23), **{"n": 5} | options)


def test_candidates_reach_the_variance_unless_they_are_the_population(forest, stands):
    assert 100 <= sample(forest, 10, candidates=100, seed=1).design.plot_design.candidates < 110
    assert sample(stands, 5, crs=25832, seed=1).design.plot_design.candidates is None


def test_a_raster_that_misses_the_frame_is_refused(forest, tmp_path):
    elsewhere = write_raster(tmp_path / "far.tif", np.ones((5, 5)), corner=(WEST + 9000, SOUTH))
    with pytest.raises(InputError, match="'far' has no value anywhere"):
        sample(forest, 5, rasters=elsewhere, radius=5, candidates=100)


@pytest.mark.parametrize("design", ["random", "systematic", "pps"])
@pytest.mark.parametrize("draws", [1, pytest.param(120, marks=pytest.mark.slow)])
def test_strips_have_their_probabilities(forest, design, draws):
    samples = [sample_strips(forest, 4, width=100, design=design, seed=seed) for seed in range(draws)]
    areas = np.array([10, 10, 10, 9, 10, 5, 5, 5, 5, 5])
    expected = 4 * areas / 74 if design == "pps" else np.full(10, 0.4)
    drawn = pd.concat([each.layer for each in samples])
    assert {(len(each.layer), each.design.population) for each in samples} == {(4, 10)}
    assert np.allclose(drawn["probability"], expected[drawn["order"] - 1])
    assert_frequencies(np.bincount(drawn["order"] - 1, minlength=10), expected, draws)


def test_plots_in_strips_stand_for_the_whole_area(forest):
    strips = sample_strips(forest, 4, width=100, design="pps", seed=1)
    plots = sample(strips, 400, candidates=8000, seed=1)
    assert plots.layer.within(strips.layer.union_all()).all()
    assert plots.layer["weight"].sum() == pytest.approx(74, rel=0.02)
    assert plots.design.area.area == pytest.approx(74e4)


def test_an_allocation_names_strata_in_any_case_but_only_once(stands):
    drawn = sample(stands, strata="kind", allocation={"PINE": 3, "Birch": 2}, seed=1)
    assert drawn.layer["design_stratum"].value_counts().to_dict() == {"pine": 3, "birch": 2}
    with pytest.raises(InputError, match="twice"):
        sample(stands, strata="kind", allocation={"PINE": 3, "pine": 4, "birch": 2})
