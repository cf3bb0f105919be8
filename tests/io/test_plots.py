import re

import geopandas as gpd
import pandas as pd
import pytest
import shapely

from sylvest.errors import InputError, SylvestWarning
from sylvest.io.crs import transformer
from sylvest.io.plots import explain_outside, plot_ids, read_plots
from sylvest.io.tables import numbers

UTM = "EPSG:25832"
X, Y = [600_100.5, 600_900.25, 600_500.0], [6_700_100.0, 6_700_200.5, 6_700_900.75]
LON, LAT = transformer(UTM, 4326).transform(X, Y)
IDS = ["007", "1.10", "1.1"]
AREA = shapely.box(600_000, 6_700_000, 601_000, 6_701_000)


@pytest.fixture
def csv(tmp_path):
    def write(**columns):
        pd.DataFrame({"Plot ID": IDS, **columns, "agb": [1.5, 2, 3]}).to_csv(
            tmp_path / "plots.csv", index=False
        )
        return tmp_path / "plots.csv"

    return write


@pytest.fixture
def layer():
    return gpd.GeoDataFrame({"plot_id": IDS, "agb": [1.5, 2, 3]}, geometry=shapely.points(X, Y), crs=UTM)


def assert_are_the_plots(plots):
    assert plot_ids(plots) == IDS
    assert plots.crs == UTM
    assert plots.geometry.x.tolist() == pytest.approx(X, abs=1e-3)
    assert plots.geometry.y.tolist() == pytest.approx(Y, abs=1e-3)
    assert numbers(plots, "agb", source="").tolist() == [1.5, 2, 3]
    assert explain_outside(plots, AREA) is None


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "columns",
    [
        {"x": X, "y": Y},
        {"Y (m)": Y, "X (m)": X},
        {"Easting": X, "NORTHING": Y},
        {"Lat": LAT, "Lon": LON},
        {"longitude": LON, "latitude": LAT, "POINT_X": X, "POINT_Y": Y},
        {"WKT": [f"POINT ({x} {y})" for x, y in zip(X, Y, strict=True)]},
    ],
)
def test_coordinates_are_found_by_name(csv, columns):
    assert_are_the_plots(read_plots(csv(**columns), crs=UTM, assume_crs=UTM))


def test_columns_can_be_named_and_are_kept_in_order(csv):
    path = csv(a=LON, b=LAT, tag=IDS)
    plots = read_plots(path, crs=UTM, assume_crs=4326, id="TAG", x="A", y="b")
    assert_are_the_plots(plots)
    assert list(plots) == ["Plot ID", "a", "b", "tag", "agb", "geometry"]
    assert (plots.attrs["id"], plots.attrs["source"]) == ("tag", "plots.csv")
    assert_are_the_plots(read_plots(plots))
    with pytest.raises(InputError, match="no columns named like coordinates"):
        read_plots(path)


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "kml", "geojson"])
def test_plots_from_a_layer(layer, tmp_path, suffix):
    layer.set_geometry(shapely.multipoints(shapely.points(X, Y), indices=[0, 1, 2]), crs=UTM).to_crs(
        4326
    ).to_file(tmp_path / f"plots.{suffix}", driver={"kml": "LIBKML"}.get(suffix))
    assert_are_the_plots(read_plots(tmp_path / f"plots.{suffix}", crs=UTM))


def test_circles_give_their_centres_and_plots_without_ids_their_numbers(layer):
    with pytest.warns(SylvestWarning, match="Only their centres"):
        assert_are_the_plots(read_plots(layer.set_geometry(layer.buffer(9))))
    plots = read_plots(layer.drop(columns="plot_id").set_axis([7, 8, 9]))
    assert (plot_ids(plots), plots.index.tolist()) == (["1", "2", "3"], [0, 1, 2])


@pytest.mark.parametrize(
    ("columns", "said"),
    [
        ({"Plot ID": ["1", "2", "1.0"]}, "duplicate plot ids in column 'Plot ID': '1'"),
        ({"Plot ID": ["1", "", "3"]}, "row 2 has no 'Plot ID'"),
        ({"x": [X[0], None, X[2]]}, r"1 of 3 plots have no coordinates \(first: row 2 \(Plot ID '1.10'\)"),
        ({"y": [Y[0], "67OO", Y[2]]}, "'67OO' in column 'y', row 2"),
        ({"x": LON, "y": LAT}, "look like geographic"),
    ],
)
def test_refusals(csv, columns, said):
    with pytest.raises(InputError, match=f"plots.csv: .*{said}"):
        read_plots(csv(**{"x": X, "y": Y, **columns}), crs=UTM)


@pytest.mark.parametrize(
    ("columns", "said"),
    [
        ({"x": Y, "y": X}, "3 of 3 plots .*'007'.* x and y are swapped"),
        ({"x": [X[0], Y[1], X[2]], "y": [Y[0], X[1], Y[2]]}, "1 of 3 plots .*'1.10'.* x and y are swapped"),
        ({"lon": LAT, "lat": LON}, "x and y are swapped"),
        ({"x": [x + 310_900 for x in X], "y": Y}, r"310 km away\). The file declares no CRS .* EPSG:25832"),
        ({"x": [601_012, *X[1:]], "y": Y}, r"12.0 m away\). Correct their coordinates"),
    ],
)
def test_plots_outside_are_explained(csv, columns, said):
    plots = read_plots(csv(**columns), crs=UTM)
    assert re.match(f"plots.csv: .*{said}", explain_outside(plots, AREA))


def test_a_site_grid_is_not_taken_for_degrees(csv):
    assert read_plots(csv(x=[10, 12.5, 14], y=[10, 11, 12]), crs=UTM).geometry.x.tolist() == [10, 12.5, 14]


def test_plots_at_one_place_are_named(csv):
    with pytest.warns(SylvestWarning, match=r"1 of 3 plots have the very coordinates .* '1.1'"):
        assert len(read_plots(csv(x=[*X[:2], X[0]], y=[*Y[:2], Y[0]]), crs=UTM)) == 3


@pytest.mark.parametrize("names", [("LON_DD", "LAT_DD"), ("decimalLongitude", "decimalLatitude")])
def test_other_names_of_degrees(csv, names):
    plots = read_plots(csv(**dict(zip(names, (LON, LAT), strict=True))), crs=UTM)
    assert plots.geometry.x.tolist() == pytest.approx(X, abs=1e-3)
