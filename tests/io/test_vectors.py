import json
import math
import sqlite3
import struct
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
from shapely import box

from sylvest.errors import InputError, SylvestWarning
from sylvest.io.layers import list_layers
from sylvest.io.tables import find_column, labels, read_table
from sylvest.io.vectors import read_layer, read_polygons, write_layers

UTM = "EPSG:25832"
DRIVERS = {"gdb": "OpenFileGDB", "kml": "LIBKML", "kmz": "KML"}
X, Y = 600_000, 6_700_000


@pytest.fixture
def stands():
    shapes = [box(X, Y, X + 1000, Y + 1000), box(X + 1000, Y, X + 3000, Y + 1000)]
    return gpd.GeoDataFrame({"forest_class": ["Grån", "NA"]}, geometry=shapes, crs=UTM)


def assert_are_the_stands(layer):
    layer = layer.iloc[np.argsort(layer.area)]
    assert layer.crs == UTM
    assert (layer.area / 10_000).tolist() == pytest.approx([100, 200], rel=1e-6)
    assert layer.total_bounds == pytest.approx([X, Y, X + 3000, Y + 1000], abs=0.01)
    assert labels(layer[find_column(layer, "forest_class", source=layer.attrs["source"])]).tolist() == [
        "Grån",
        "NA",
    ]


def zipped(path, files, folder=""):
    with zipfile.ZipFile(path, "w") as archive:
        for file in files:
            archive.write(file, folder + file.name)
    return path


def polygons(*shapes):
    return gpd.GeoDataFrame(geometry=list(shapes), crs=UTM)


@pytest.mark.filterwarnings("ignore:Column names longer", "ignore:Normalized/laundered")
@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson", "fgb", "parquet", "kml", "gdb", "zip", "kmz"])
def test_every_format_gives_the_same_polygons(stands, tmp_path, suffix):
    path = tmp_path / "søk [1]!#;" / f"stands.{({'zip': 'shp', 'kmz': 'kml'}).get(suffix, suffix)}"
    written = tmp_path / "plain" / path.name
    written.parent.mkdir()
    if suffix == "parquet":
        stands.to_parquet(written)
    else:
        stands.to_crs(4326 if suffix == "geojson" else UTM).to_file(written, driver=DRIVERS.get(suffix))
    written.parent.rename(path.parent)
    if suffix in ("zip", "kmz"):
        path = zipped(tmp_path / f"export.{suffix}", list(path.parent.iterdir()), "export/")
    assert_are_the_stands(read_polygons(path, crs=UTM))


@pytest.mark.parametrize(
    "crs", [4326, 3857, "EPSG:25832+5941", "+proj=utm +zone=32 +ellps=GRS80 +units=us-ft"]
)
def test_every_crs_gives_the_same_polygons(stands, crs):
    lifted = stands.set_geometry(stands.force_3d(100)).to_crs(crs).rename_geometry("shape")
    layer = read_polygons(lifted, crs=UTM)
    assert_are_the_stands(layer)
    assert not layer.has_z.any()
    assert lifted.has_z.all()


def test_one_of_several_layers_must_be_named(stands, tmp_path):
    path = tmp_path / "all.gpkg"
    write_layers(path, {"other": stands[:1], "Stands": stands, "notes": pd.DataFrame({"n": [1]})})
    assert list_layers(path) == {"other": "Polygon", "Stands": "Polygon", "notes": None}
    assert_are_the_stands(read_layer(f"{path}|layername=stands"))
    assert read_table(f"{path}|layername=notes")["n"].tolist() == [1]
    for source, said in [
        (path, r"layers 'other', 'Stands'\. Pick one, as in 'all\.gpkg\|layername=other'"),
        (f"{path}|layername=stand", "Did you mean 'Stands'"),
        (f"{path}|layername=notes", "without geometry"),
        (f"{path}|layername=Stands|subset=a=1", "only '.layername='"),
    ]:
        with pytest.raises(InputError, match=said):
            read_layer(source)


@pytest.mark.filterwarnings("ignore:Column names longer", "ignore:Normalized/laundered")
def test_a_shapefile_that_lost_its_parts(stands, tmp_path):
    path = tmp_path / "stands.shp"
    stands.rename(columns=lambda name: name[:10]).to_file(path, encoding="ISO-8859-1")
    path.with_suffix(".prj").unlink()
    path.with_suffix(".cpg").unlink()
    assert read_layer(path).crs is None
    assert_are_the_stands(read_layer(path, assume_crs=UTM))
    with pytest.warns(SylvestWarning, match="declares no CRS, and was read as EPSG:25832"):
        assert_are_the_stands(read_layer(path, crs=UTM))
    path.with_suffix(".shx").unlink()
    with pytest.raises(InputError, match=r"stands\.shp: its \.shx is missing"):
        read_layer(path)


@pytest.mark.filterwarnings("ignore:Column names longer", "ignore:Normalized/laundered")
def test_a_utf8_shapefile_that_does_not_say_so(stands, tmp_path):
    stands.to_file(tmp_path / "stands.shp", encoding="utf-8")
    (tmp_path / "stands.cpg").unlink()
    assert_are_the_stands(read_layer(tmp_path / "stands.shp"))


def test_coordinates_of_the_wrong_kind(stands, tmp_path):
    path = tmp_path / "stands.geojson"
    path.write_text(json.dumps(stands.__geo_interface__))
    with pytest.warns(SylvestWarning, match="not degrees"):
        assert_are_the_stands(read_layer(path, assume_crs=UTM))
    with pytest.raises(InputError, match=r"stands\.geojson: .* is no longitude and latitude"):
        read_layer(path, crs=UTM)
    with pytest.raises(InputError, match="look like geographic"):
        read_layer(stands.to_crs(4326).set_crs(None, allow_override=True), assume_crs=UTM)


@pytest.mark.parametrize(
    ("shape", "area"),
    [
        (shapely.Polygon([(0, 0), (10, 10), (10, 0), (0, 10)]), 50),
        (shapely.MultiPolygon([box(0, 0, 10, 10), box(5, 0, 15, 10)]), 150),
        (shapely.Polygon([(0, 0), (10, 0), (20, 0), (10, 0), (10, 10), (0, 10)]), 100),
    ],
)
def test_invalid_polygons_keep_the_ground_they_cover(shape, area):
    with pytest.warns(SylvestWarning, match="1 of 1 features .* repaired"):
        layer = read_polygons(polygons(shape))
    assert layer.is_valid.all()
    assert layer.area.sum() == pytest.approx(area)


def test_what_has_no_area_is_left_out_with_a_warning():
    line = shapely.LineString([(0, 0), (30, 30)])
    mixed = shapely.GeometryCollection([line, shapely.GeometryCollection([box(0, 0, 10, 10), line])])
    with pytest.warns(SylvestWarning, match="no geometry"), pytest.warns(SylvestWarning, match="no area"):
        layer = read_polygons(polygons(None, line, mixed))
    assert (layer.geom_type.tolist(), layer.area.tolist()) == (["Polygon"], [100])
    with pytest.raises(InputError, match="no polygons, only LineString"):
        read_polygons(polygons(line))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_curved_polygon_keeps_its_area(tmp_path):
    ring = struct.pack("<BII6d", 1, 8, 3, X - 100, Y, X + 100, Y, X - 100, Y)
    circle = struct.pack("<BII", 1, 10, 1) + ring
    path = tmp_path / "round.gpkg"
    pyogrio.raw.write(path, np.array([circle], dtype=object), [], [], geometry_type="Unknown", crs=UTM)
    with sqlite3.connect(path) as database:
        assert database.execute("SELECT geom FROM round").fetchone()[0].endswith(circle)
    database.close()
    assert read_polygons(path).area.sum() == pytest.approx(math.pi * 100**2, rel=1e-3)


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson", "fgb", "parquet", "kml"])
@pytest.mark.filterwarnings("ignore:Column names longer", "ignore:Normalized/laundered")
def test_a_file_that_was_cut_short_is_refused(stands, tmp_path, suffix):
    path = tmp_path / f"stands.{suffix}"
    stands.to_parquet(path) if suffix == "parquet" else stands.to_file(path, driver=DRIVERS.get(suffix))
    path.write_bytes(path.read_bytes()[: -60 if suffix != "gpkg" else 9000])
    with pytest.raises(InputError, match=f"stands.{suffix}: "):
        read_polygons(path)


def test_names_that_geopackage_reserves_or_confuses_are_written(stands, tmp_path):
    layer = stands.assign(fid=["a", "a"], geom=[1, 2], N=[3, 4], n=[5, 6])
    write_layers(tmp_path / "a!;#.gpkg", {'o"k; --': layer})
    back = read_layer(tmp_path / "a!;#.gpkg")
    assert back[["fid", "geom", "N", "n_"]].to_numpy().tolist() == [["a", 1, 3, 5], ["a", 2, 4, 6]]


@pytest.mark.parametrize("projection", ["tmerc +lon_0=10.3", "eqearth +lon_0=11"])
def test_a_custom_crs_is_written(tmp_path, stands, projection):
    custom = stands.to_crs(f"+proj={projection} +datum=WGS84")
    write_layers(tmp_path / "a.gpkg", {"stands": custom})
    assert_are_the_stands(read_layer(tmp_path / "a.gpkg", crs=UTM))


def test_layers_whose_names_differ_by_case_are_both_written(tmp_path, stands):
    write_layers(tmp_path / "a.gpkg", {"zone": stands, "Zone": stands[:1]})
    sizes = {name: len(read_layer(f"{tmp_path}/a.gpkg|layername={name}")) for name in ("zone", "Zone_")}
    assert sizes == {"zone": 2, "Zone_": 1}
