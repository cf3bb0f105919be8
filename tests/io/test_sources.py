import json
import socket
import sys
import zipfile
from pathlib import Path

import pytest

from sylvest.errors import InputError
from sylvest.io.plots import read_plots
from sylvest.io.raster.reading import open_raster
from sylvest.io.sources import is_raster, local_file, long_path, source_name, split_layer
from sylvest.io.tables import read_table
from sylvest.io.vectors import read_layer


@pytest.fixture
def address(monkeypatch):
    """An address of this test's own on loopback, which nothing may call."""
    monkeypatch.setenv("GDAL_HTTP_TIMEOUT", "1")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield f"http://127.0.0.1:{server.getsockname()[1]}"
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


def vrt(source):
    return (
        '<VRTDataset rasterXSize="2" rasterYSize="2"><GeoTransform>0,10,0,0,0,-10</GeoTransform>'
        f'<VRTRasterBand dataType="Byte" band="1"><SimpleSource><SourceFilename relativeToVRT="1">{source}'
        "</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"
    )


@pytest.mark.parametrize("reader", [read_table, read_layer, read_plots, open_raster])
def test_an_address_is_refused_as_a_path(reader, address, tmp_path):
    for source in (f"{address}/a.gpkg", f"/vsicurl/{address}/a.tif", tmp_path / f"{address}/a.csv"):
        with pytest.raises(InputError, match="must be local files"):
            reader(source)


def test_a_vrt_may_only_name_local_rasters(address, tmp_path):
    (tmp_path / "direct.vrt").write_text(vrt(f"/vsicurl/{address}/a.tif"))
    (tmp_path / "named.tif").write_text(vrt(f"{address}/a.tif"))
    (tmp_path / "nested.vrt").write_text(vrt("direct.vrt"))
    for name in ("direct.vrt", "named.tif", "nested.vrt"):
        with pytest.raises(InputError, match=f"{name}: its source .* must be local files"):
            open_raster(tmp_path / name)


def test_a_description_of_a_web_service_is_no_raster(address, tmp_path):
    (tmp_path / "a.tif").write_text(
        f"<GDAL_WMTS><GetCapabilitiesUrl>{address}</GetCapabilitiesUrl></GDAL_WMTS>"
    )
    with pytest.raises(InputError, match="cannot be read as a raster"):
        open_raster(tmp_path / "a.tif")


def test_a_layer_may_not_point_elsewhere(address, tmp_path):
    layer = f'<OGRVRTLayer name="a"><SrcDataSource>{address}/a.geojson</SrcDataSource></OGRVRTLayer>'
    for name in ("a.vrt", "a.gpkg"):
        (tmp_path / name).write_text(f"<OGRVRTDataSource>{layer}</OGRVRTDataSource>")
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(tmp_path / "a.gpkg", "a.gpkg")
    link = {"type": "link", "properties": {"href": address, "type": "proj4"}}
    (tmp_path / "a.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": [], "crs": link})
    )
    for name, said in {
        "a.vrt": "Export it as",
        "a.gpkg": "not the",
        "a.zip": "not the",
        "a.geojson": "link",
    }.items():
        with pytest.raises(InputError, match=said):
            read_layer(tmp_path / name)


def test_a_missing_file_points_to_its_neighbour(tmp_path):
    (tmp_path / "plots.csv").touch()
    for path, said in [
        (tmp_path / "plot.csv", "Did you mean 'plots.csv'"),
        (tmp_path / "field" / "plots.csv", "there is no folder"),
        (tmp_path, "is a folder"),
        (tmp_path / ("x" * 5000), "Check the path"),
    ]:
        with pytest.raises(InputError, match=said):
            local_file(path)


def test_names_and_kinds():
    assert source_name("data/all.gpkg|layername=a/b") == "all.gpkg|layername=a/b"
    assert [is_raster(each) for each in ("a.TIF", "a.vrt|layername=2", "a.gpkg", None)] == [
        True,
        True,
        False,
        False,
    ]


def test_the_layer_number_that_qgis_gives_a_shapefile_picks_nothing():
    assert split_layer("stands.shp|layerid=0") == split_layer("stands.shp")
    with pytest.raises(InputError, match="only"):
        split_layer("all.gpkg|layerid=2")


def test_a_file_that_cannot_be_opened_is_named(tmp_path, monkeypatch):
    def locked(*_):
        raise PermissionError(13, "Permission denied")

    (tmp_path / "plots.csv").write_text("x,y\n1,2\n")
    monkeypatch.setattr(Path, "open", locked)
    with pytest.raises(InputError, match=r"plots\.csv: you have no permission .* locked"):
        read_table(tmp_path / "plots.csv")


@pytest.mark.skipif(sys.platform != "win32", reason="Only Windows limits paths so")
def test_long_paths_take_the_form_that_windows_needs():
    deep = "\\".join(["folder"] * 40)
    assert str(long_path(Path("C:/data/a.tif"))) == r"C:\data\a.tif"
    assert str(long_path(Path("C:/data/x/../a.tif"), room=240)) == r"\\?\C:\data\a.tif"
    assert str(long_path(long_path(Path(rf"\\server\share\{deep}")))) == rf"\\?\UNC\server\share\{deep}"
