import numpy as np
import pandas as pd
import pytest

from sylvest.errors import InputError, SylvestWarning
from sylvest.estimation.overlap import Occasion, overlapping_totals
from sylvest.sampling import draw
from sylvest.sampling.change import estimate_coordinated
from sylvest.sampling.comparison import compare_strategies
from sylvest.sampling.designs.balance import standardise
from sylvest.sampling.designs.monitoring import STRATEGIES, draw_series
from sylvest.sampling.plots import sample
from sylvest.sampling.saved.stored import stored_design
from tests.sampling.conftest import SOUTH, WEST, write_raster
from tests.sampling.frequencies import assert_frequencies, assert_unbiased

SPREAD = ["x", "y", "height_1"], ["x", "y", "height_2"]


def two_dates(count):
    """Stands that grow, of which a twentieth are cut. Biomass follows height."""
    random = np.random.default_rng(1)
    x, y = random.random((2, count)) * 10_000
    first = random.gamma(5, 3, count) + x / 2000
    second = np.where(random.random(count) < 0.05, 1, 1.05 * first + random.normal(1, 0.5, count))
    site = random.normal(0, 10, count)
    biomass = {"agb_1": 8 * first + site, "agb_2": 8 * second + site + random.normal(0, 4, count)}
    return pd.DataFrame({"x": WEST + x, "y": SOUTH + y, "height_1": first, "height_2": second, **biomass})


def shared(first, second):
    return len(set(first.layer["plot_id"]) & set(second.layer["plot_id"]))


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_every_strategy_keeps_the_probabilities_at_the_second_date(strategy):
    random = np.random.default_rng(1)
    spreads = random.normal(size=(2, 15, 2))
    series = [draw_series(strategy, np.full(15, 0.4), spreads, seed=random)[1] for _ in range(300)]
    assert {len(drawn) for drawn in series} == {6}
    assert_frequencies(np.bincount(np.concatenate(series)), np.full(15, 0.4), 300)


def test_coordination_keeps_plots_through_a_file(forest, height, tmp_path):
    first = sample(forest, 40, design="scps", rasters=height, radius=9, candidates=3000, seed=1)
    first.save(tmp_path / "first.gpkg")
    assert sample(forest, previous=tmp_path / "first.gpkg", rasters=height).layer.equals(first.layer)
    row, col = np.indices((50, 50))
    grown = write_raster(tmp_path / "grown.tif", 12 + 8 * np.sin(row / 3) + col / 4)
    second = sample(forest, previous=tmp_path / "first.gpkg", rasters=grown)
    both = first.layer.merge(second.layer, on="plot_id")
    assert 20 < len(both) < 40 and (both["geometry_x"] == both["geometry_y"]).all()


def test_coordination_follows_ids_through_reordering_births_and_deaths(stands):
    first = sample(stands, 8, design="scps", seed=1)
    assert shared(first, sample(stands[::-1], previous=first, seed=2)) == 8
    later = stands.replace({"id": {"003": "new"}})[::-1]
    with pytest.warns(SylvestWarning, match="1 units are new, and 1 have gone"):
        record = sample(later, previous=first, seed=2).frame
    assert record["unit"].iloc[-1] == "new"
    assert record["random_number"][:-1].tolist() == first.frame["random_number"].drop(3).tolist()


def test_a_raster_frame_is_coordinated_on_the_same_cells(height):
    first = sample(height, 20, design="scps", candidates=900, seed=1)
    assert sample(height, previous=first).layer.equals(first.layer)


def test_a_split_panel_keeps_its_share(forest, tmp_path):
    first = sample(forest, 30, design="scps", strata="kind", candidates=9000, seed=1)
    second = sample(forest, previous=first, strata="kind", keep=0.5, seed=2)
    assert len(second.layer) == 30 and shared(first, second) in (15, 16)
    assert second.layer["weight"].sum() == pytest.approx(74)
    second.save(tmp_path / "second.gpkg")
    assert stored_design(tmp_path / "second.gpkg").plot_design.neighbours == 12
    assert first.design.plot_design.neighbours is None
    with pytest.raises(InputError, match="same units and strata"):
        sample(forest, previous=first, keep=0.5)


def test_what_cannot_be_coordinated_is_refused(forest, stands):
    first = sample(forest, 5, design="scps", candidates=100, seed=1)
    with pytest.raises(InputError, match="same area"):
        sample(forest[:1], previous=first)
    with pytest.raises(InputError, match="drawn from a polygon"):
        sample(stands, previous=first)
    with pytest.raises(InputError, match="no permanent random numbers"):
        sample(stands, previous=sample(stands, 5))
    with pytest.raises(InputError, match="not coordinated"):
        estimate_coordinated(first, sample(forest, 5, design="scps", candidates=100, seed=2), "weight")


def test_a_constant_gain_on_the_same_plots_has_no_error(forest):
    first = sample(forest, 12, design="scps", radius=30, candidates=500, seed=1)
    values = np.random.default_rng(1).gamma(2, 50, 12)
    dates = [first.assign(agb=values + gain) for gain in (0, 7)]
    estimate = estimate_coordinated(*dates, "agb")
    assert estimate.values[2] == pytest.approx(7) and estimate.se[2] < 1e-5 < estimate.se[0]


@pytest.mark.slow
def test_coordination_beats_the_other_strategies():
    table = compare_strategies(
        two_dates(2500), 100, variables=("agb_1", "agb_2"), spread=SPREAD, repeats=100, seed=1
    )
    print(table.to_string())
    table = table.set_index("strategy")
    assert table["se_change"].idxmin() == "coordinated"
    assert table["se_after"]["coordinated"] < 0.8 * table["se_after"]["permanent"]
    assert table["overlap"].tolist()[1:] == pytest.approx([1, 1, 0.04, 0.51], abs=0.01)


@pytest.mark.slow
def test_intervals_of_change_cover():
    stands, random, chances = two_dates(2500), np.random.default_rng(2), np.full(2500, 0.04)
    spreads, values = (
        [standardise(stands[names]) for names in SPREAD],
        stands[["agb_1", "agb_2"]].to_numpy().T,
    )
    truth, estimates = np.append(values.sum(axis=1), np.diff(values.sum(axis=1))), []
    for _ in range(400):
        samples = draw_series("coordinated", chances, spreads, seed=random)
        dates = [
            Occasion(rows, y[rows] / 0.04, z[rows])
            for rows, y, z in zip(samples, values, spreads, strict=True)
        ]
        estimates.append(overlapping_totals(*dates))
    covered = np.mean([(e.interval()[0] <= truth) & (truth <= e.interval()[1]) for e in estimates], axis=0)
    ratio = np.mean([e.se for e in estimates], axis=0) / np.std([e.values for e in estimates], axis=0)
    print(covered, ratio)
    assert_unbiased([e.values[2] for e in estimates], truth[2])
    assert (covered > 0.93).all() and (ratio < 2).all()


@pytest.mark.parametrize("is_long", [False, True])
def test_a_series_from_a_long_list_goes_on_as_it_began(tmp_path, monkeypatch, is_long):
    table = pd.DataFrame(np.random.default_rng(1).uniform(0, 9000, (3000, 2)), columns=["x", "y"])
    monkeypatch.setattr(draw, "is_long", lambda _: is_long)
    first = sample(table, 20, design="scps", crs="EPSG:25832", seed=1)
    first.save(tmp_path / "0.gpkg")
    monkeypatch.setattr(draw, "is_long", lambda _: not is_long)
    for date in range(2):
        again = sample(table, 20, crs="EPSG:25832", previous=tmp_path / f"{date}.gpkg")
        again.save(tmp_path / f"{date + 1}.gpkg")
        assert again.frame["selected"].equals(first.frame["selected"])
        assert ("grouped" in again.frame) == is_long
