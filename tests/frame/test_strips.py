import geopandas as gpd
import numpy as np
import pytest
import shapely

from sylvest.errors import InputError, SylvestWarning
from sylvest.frame.strip_layer import layer_strips
from sylvest.frame.strips import spaced_strips, tile_strips
from tests.frame.shapes import blob

AREA = shapely.box(0, 0, 1000, 2000)


def from_layer(geometries, boundary=AREA, columns=None, design="systematic", **options):
    layer = gpd.GeoDataFrame(columns, geometry=list(geometries))
    return layer_strips(layer, boundary, source="flown.gpkg", design=design, **options)


def upright(*lefts):
    return [shapely.box(left, 0, left + 50, 2000) for left in lefts]


@pytest.mark.parametrize("seed", range(12))
def test_a_shuffled_sample_of_tiles_gives_back_its_population_and_order(seed):
    rng = np.random.default_rng(seed)
    boundary = blob(rng, radius=3000)
    tiles = tile_strips(boundary, azimuth=rng.uniform(0, 360), width=rng.uniform(40, 120))
    assert tiles.area.sum() == pytest.approx(boundary.area)
    flown = tiles.iloc[rng.integers(5) :: 5]
    strips = layer_strips(flown.sample(frac=1, random_state=seed), boundary, source="f", design="systematic")
    assert strips.population == len(tiles)
    assert list(strips.names) in (flown["strip"].tolist(), flown["strip"].tolist()[::-1])


def test_spaced_strips_estimate_the_area_without_bias_over_all_starts():
    boundary = blob(np.random.default_rng(1), radius=1000)
    totals = []
    for centre in np.arange(6) * 50:
        strips = spaced_strips(boundary, azimuth=33, width=50, spacing=300, centre=centre)
        flown = shapely.area(shapely.intersection(strips.polygons, boundary)).sum()
        totals.append(flown * strips.population / len(strips.names))
    assert np.mean(totals) == pytest.approx(boundary.area)


def test_centre_lines_need_a_width():
    lines = [shapely.LineString([(x, 0), (x, 2000)]) for x in (125, 625)]
    with pytest.raises(InputError, match=r"centre lines\. Give their `width`"):
        from_layer(lines)
    strips = from_layer(lines, width=50)
    assert strips.population == 20
    assert shapely.equals(strips.polygons, upright(100, 600)).all()


def test_an_overlap_counts_once():
    with pytest.warns(SylvestWarning, match=r"overlap on 2\.00 ha"):
        strips = from_layer(upright(100, 140))
    assert shapely.area(strips.polygons).tolist() == [100_000, 80_000]


def test_pieces_of_a_strip_are_joined_by_name_and_refused_without():
    pieces = [shapely.box(100, 0, 150, 990), shapely.box(100, 1000, 150, 2000), *upright(600)]
    assert from_layer(pieces, columns={"Strip": [7, 7, 9]}).names == ("7", "9")
    with pytest.raises(InputError, match="lie on one line"):
        from_layer(pieces)


def test_a_tie_line_is_refused():
    with pytest.raises(InputError, match="'4' runs across the others"):
        from_layer([*upright(100, 400, 700), shapely.box(0, 900, 1000, 950)])


def test_short_strips_are_reported():
    with pytest.warns(SylvestWarning, match="only 50% of their way"):
        from_layer([shapely.box(left, 0, left + 50, 1000) for left in (100, 600)])


@pytest.mark.parametrize(
    ("lefts", "options", "finding"),
    [
        ((0, 100, 200, 300, 400), {}, "a stretch of 55%"),
        (
            range(0, 400, 50),
            {"design": "random", "boundary": shapely.box(0, 0, 2000, 2000)},
            "which a random sample would not leave",
        ),
        ((100, 600), {"population": 200}, "`population` is 200, but 20 strips"),
        ((100, 600), {"width": 40}, "hold 25% more"),
    ],
)
def test_strips_that_contradict_their_design_are_reported(lefts, options, finding):
    with pytest.warns(SylvestWarning, match=finding):
        from_layer(upright(*lefts), **options)


def test_a_strip_that_misses_the_area_stays_only_in_a_stated_population():
    with pytest.warns(SylvestWarning, match="'3' miss the area"):
        assert len(from_layer(upright(100, 600, 1100)).names) == 2
    assert len(from_layer(upright(100, 600, 1100), population=30).names) == 3


def test_probabilities_follow_their_strips_into_spatial_order():
    strips = from_layer(upright(600, 100), columns={"probability": [0.3, 0.1]}, design="pps")
    assert dict(zip(strips.names, strips.probabilities, strict=True)) == {"1": 0.3, "2": 0.1}
    with pytest.raises(InputError, match="at most 1"):
        from_layer(upright(600, 100), columns={"probability": [30, 10]}, design="pps")


def test_more_strips_than_their_population():
    with pytest.raises(InputError, match="`population` is 1"), pytest.warns(SylvestWarning):
        from_layer(upright(100, 600), population=1)
