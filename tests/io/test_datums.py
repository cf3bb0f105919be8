import warnings

import geopandas as gpd
import pytest
from pyproj import Geod
from pyproj.transformer import AreaOfInterest, TransformerGroup

from sylvest.errors import SylvestWarning
from sylvest.io.vectors import read_layer

ED50, ETRS89 = "EPSG:23032", "EPSG:25832"
NORWAY, GERMANY, OREGON = (10.8, 60.4), (9.0, 50.0), (-123.0, 44.0)


def plots(crs, *places):
    layer = gpd.GeoDataFrame(geometry=gpd.points_from_xy(*zip(*places, strict=True)), crs=4326).to_crs(crs)
    layer.attrs["source"] = "old.gpkg"
    return layer


@pytest.mark.parametrize("places", [[NORWAY], [GERMANY, NORWAY]])
def test_a_missing_shift_is_announced_with_its_size(places):
    with pytest.warns(SylvestWarning, match=r"old.gpkg: no datum shift from ED50 .* Convert it") as said:
        read_layer(plots(ED50, *places), crs=ETRS89)
    # The usual three-parameter shift of ED50 is good to about 10 m.
    shifted = plots("+proj=longlat +ellps=intl +towgs84=-87,-98,-121", NORWAY).geometry[0]
    size = int(str(said[0].message).split("off by about ")[1].split()[0])
    assert size == pytest.approx(Geod(ellps="WGS84").inv(shifted.x, shifted.y, *NORWAY)[2], abs=10)


def test_a_datum_with_no_tie_to_any_other_is_announced():
    with pytest.warns(SylvestWarning, match="may be off by hundreds of metres"):
        read_layer(plots("+proj=tmerc +lon_0=9 +ellps=bessel", GERMANY), crs=ETRS89)


def test_a_coarse_shift_is_announced():
    if has_grid():
        pytest.skip("This PROJ has the exact grid for NAD27")
    with pytest.warns(SylvestWarning, match=r"from NAD27 .* good to only 1\d m"):
        read_layer(plots(26710, OREGON), crs=26910)


def has_grid():
    with warnings.catch_warnings(action="ignore"):
        return TransformerGroup(4267, 4269, area_of_interest=AreaOfInterest(*OREGON, *OREGON)).best_available


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("source", "target", "place"),
    [
        (ED50, ETRS89, GERMANY),
        (ED50, 23033, NORWAY),
        (4326, ETRS89, NORWAY),
        (4326, 26910, OREGON),
        (6339, 26910, OREGON),
        ("+proj=utm +zone=32 +ellps=GRS80", 25833, NORWAY),
        ("+proj=utm +zone=32 +ellps=intl +towgs84=-87,-98,-121", ETRS89, NORWAY),
        ("+proj=sinu +R=6371007.181", ETRS89, NORWAY),
    ],
)
def test_a_good_or_needless_shift_is_quiet(source, target, place):
    moved = read_layer(plots(source, place), crs=target).geometry[0]
    assert moved.distance(plots(target, place).geometry[0]) < 8
