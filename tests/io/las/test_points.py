"""Point files as vendors make them, read through to the metrics."""

import io
import struct
import warnings
from contextlib import suppress

import laspy
import lazrs
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import CRS, Geod, Transformer

from sylvest.errors import InputError, SylvestWarning
from sylvest.io.crs import same_crs
from sylvest.io.las import records as reader
from sylvest.io.las.header import read_header
from sylvest.lidar.api import grid_metrics, plot_metrics
from sylvest.lidar.reading import pieces
from sylvest.lidar.reading.catalog import open_catalog
from tests.lidar.clouds import SOUTH, UTM, WEST, assert_cells, forest, plain_grid, plane, write, write_parts

NAMES = ["n", "n_first", "h_max_last"]
US_FOOT = 1200 / 3937
ENCODING, COUNT, BOUNDS, LONG_COUNT = 6, 107, 179, 247  # places in a header
POINTS = forest(1500)
EXPECTED = plain_grid(POINTS, 50, NAMES)


def assert_read_rightly(files, **options):
    assert_cells(grid_metrics(files, cell_size=50, metrics=NAMES, **options), EXPECTED)


def patch(path, place, layout, *values):
    data = bytearray(path.read_bytes())
    struct.pack_into(layout, data, place, *values)
    path.write_bytes(data)
    return path


def geo_keys(codes):
    entries = [(1, 1, 0, len(codes)), *((key, 0, 1, value) for key, value in codes.items())]
    return laspy.VLR("LASF_Projection", 34735, record_data=np.array(entries, "<u2").tobytes())


def moved(points, crs, z_unit=1.0):
    x, y = Transformer.from_crs(UTM, CRS(crs).to_2d(), always_xy=True).transform(points.x, points.y)
    return points.assign(x=x, y=y, z=points.z / z_unit)


@pytest.mark.parametrize("suffix", ["las", "laz"])
@pytest.mark.parametrize("point_format", range(11))
def test_every_point_format(tmp_path, point_format, suffix):
    points = pd.concat(
        [POINTS.assign(withheld=0, synthetic=1), POINTS[:9].assign(z=99.0, withheld=1, synthetic=0)]
    )
    assert_read_rightly(write(tmp_path / f"a.{suffix}", points, point_format=point_format))


@pytest.mark.parametrize("suffix", ["las", "laz"])
def test_extra_bytes_and_a_crs_after_the_points(tmp_path, suffix):
    cloud = laspy.read(write(tmp_path / "a.las", POINTS, point_format=6, crs=None))
    cloud.add_extra_dim(laspy.ExtraBytesParams("odd", "3u1"))
    cloud.evlrs.append(laspy.VLR("LASF_Projection", 2112, record_data=CRS(UTM).to_wkt().encode()))
    cloud.write(tmp_path / f"b.{suffix}")
    assert_read_rightly(tmp_path / f"b.{suffix}")


def test_the_first_laszip_without_chunks(tmp_path):
    file = write(tmp_path / "a.laz", POINTS)
    start, data = read_header(file).start, file.read_bytes()
    file.write_bytes(data[:start] + data[start + 8 :])
    record = data.index(b"laszip encoded") + 52
    assert_read_rightly(patch(file, record, "<H", 1))
    for chunk_size in (0, 100):  # which means nothing there
        assert_read_rightly(patch(file, record + 12, "<I", chunk_size))


@pytest.mark.filterwarnings("ignore::sylvest.errors.SylvestWarning")  # it is very sparse
def test_a_real_file_of_the_first_laszip(real_data, capfd):
    old, twin = (
        grid_metrics(path, cell_size=1000, crs=UTM)
        for path in (next((real_data / "old-laszip").glob("*.laz")), real_data / "las-formats/simple1_1.las")
    )
    assert old.n.sum() == 1065
    assert old.equals(twin)
    assert "panic" not in capfd.readouterr().err


@pytest.mark.parametrize("suffix", ["las", "laz"])
def test_the_two_counts_of_las_14(tmp_path, suffix):
    file = write(tmp_path / f"a.{suffix}", POINTS, version="1.4")
    assert_read_rightly(patch(patch(file, COUNT, "<I", 1500), LONG_COUNT, "<Q", 0))
    for legacy, long in [(1500, 700), (1500, 2**60), (90_000, 1500)]:
        with pytest.warns(SylvestWarning, match="two counts of points.* holding 1,500"):
            assert_read_rightly(patch(patch(file, COUNT, "<I", legacy), LONG_COUNT, "<Q", long))


@pytest.mark.parametrize(
    ("codes", "epsg"),
    [
        ({1024: 1, 2048: 4258, 3072: 32767, 3074: 16032, 3076: 9001}, 25832),
        ({2048: 4326, 3074: 16133}, 32733),
        ({1024: 1, 2048: 32767, 2050: 6269, 3072: 32767, 3074: 16010, 3076: 9001}, 26910),
        ({1024: 1, 2048: 4269, 3072: 32767, 3074: 13230, 3076: 9001}, 32119),
    ],
)
def test_a_projection_given_by_its_own_code(tmp_path, codes, epsg):
    assert same_crs(
        read_header(write(tmp_path / "a.las", POINTS, crs=None, vlrs=[geo_keys(codes)])).crs, epsg
    )


@pytest.mark.parametrize(
    ("codes", "wkt", "with_bit", "without"),
    [
        ({3072: 32119, 4099: 9001}, "EPSG:32119+8228", (32119, 0.3048), (32119, 1)),
        ({3072: 32119}, "EPSG:2264+6360", (2264, US_FOOT), (32119, 1)),
        ({3072: 2264, 4099: 9003}, "EPSG:32119", (32119, 1), (2264, US_FOOT)),
        ({3072: 32119}, "EPSG:32119+8228", (32119, 0.3048), (32119, 0.3048)),
        ({3072: 32767}, "EPSG:32119", (32119, 1), (32119, 1)),
        ({3072: 32119}, None, (32119, 1), (32119, 1)),
    ],
)
def test_the_wkt_bit_decides_between_two_declarations(tmp_path, codes, wkt, with_bit, without):
    text = laspy.VLR("LASF_Projection", 2112, record_data=CRS(wkt).to_wkt().encode() if wkt else b"")
    file = write(
        tmp_path / "a.las", POINTS, crs=None, version="1.4", vlrs=[geo_keys({1024: 1, **codes}), text]
    )
    for bits, (epsg, z_unit) in [(16, with_bit), (0, without)]:
        (tile,) = open_catalog(patch(file, ENCODING, "<H", bits)).tiles
        assert same_crs(tile.crs, epsg)
        assert tile.z_unit == pytest.approx(z_unit)


@pytest.mark.parametrize(("suffix", "point_format"), [("las", 1), ("laz", 1), ("laz", 6)])
def test_an_empty_file_is_named_and_passed_over(tmp_path, suffix, point_format):
    empty = write(tmp_path / f"empty.{suffix}", POINTS[:0], crs=None, point_format=point_format)
    write(tmp_path / "a.laz", POINTS)
    with pytest.warns(SylvestWarning, match="empty.la"):
        assert_read_rightly(tmp_path)
    with pytest.raises(InputError, match="no points"):
        open_catalog(empty)


@pytest.mark.parametrize("suffix", ["las", "laz"])
@pytest.mark.parametrize(
    "bounds", [(0, 0, 0, 0), (np.nan,) * 4, (1e30, -1e30, 1e30, -1e30), (WEST + 100, 0, SOUTH + 80, 0)]
)
def test_header_bounds_that_are_far_off(tmp_path, suffix, bounds):
    file = patch(write(tmp_path / f"a.{suffix}", POINTS), BOUNDS, "<4d", *bounds)
    with pytest.warns(SylvestWarning, match="bounds in its header are wrong"):
        assert_read_rightly(file)


@pytest.mark.parametrize("point_format", [1, 6])
def test_a_file_wider_than_its_header_reopens_finished_cells(tmp_path, point_format):
    """The last file claims a place 3 km away, where its first point is, but shares the first's cells."""
    stray = POINTS[:1].assign(x=WEST + 3000)
    write(tmp_path / "a.laz", POINTS[::2])
    write(tmp_path / "b.laz", POINTS.assign(x=POINTS.x + 1500))
    last = write(tmp_path / "c.laz", pd.concat([stray, POINTS[1::2]]), point_format=point_format)
    patch(last, BOUNDS, "<2d", WEST + 3001, WEST + 2999)
    with pytest.warns(SylvestWarning, match="'c.laz': some points lie outside the bounds"):
        result = grid_metrics(tmp_path, cell_size=50, metrics=NAMES, workers=1)
    assert_cells(result.sel(x=slice(0, WEST + 200)), EXPECTED)


def test_a_plot_in_the_part_that_a_header_leaves_out(tmp_path):
    file = patch(write(tmp_path / "a.laz", POINTS.sort_values("x")), BOUNDS, "<d", WEST + 50)
    with pytest.warns(SylvestWarning, match="outside the bounds"):
        plot = plot_metrics(file, pd.DataFrame({"x": [WEST + 85], "y": [SOUTH + 40]}), radius=10)
    assert plot.n[0] == (np.hypot(POINTS.x - WEST - 85, POINTS.y - SOUTH - 40) <= 10).sum()


@pytest.mark.parametrize("suffix", ["las", "laz"])
@pytest.mark.parametrize("count", [0, 1600, 3_000_000_000, 2**32 - 1])
def test_a_wrong_count_is_refused(tmp_path, suffix, count):
    with pytest.raises(InputError, match=r"a\.la[sz]: (its header claims|is corrupt|.* past the limit)"):
        grid_metrics(patch(write(tmp_path / f"a.{suffix}", POINTS), COUNT, "<I", count), cell_size=50)


def test_all_unreadable_files_are_named_at_once(tmp_path):
    for name, end in {"cut.laz": 9000, "cut.las": 9000, "head.laz": 150, "none.laz": 0}.items():
        file = write(tmp_path / name, POINTS)
        file.write_bytes(file.read_bytes()[:end])
    (tmp_path / "page.laz").write_text("<html>Not found</html>")
    with pytest.raises(InputError) as refusal:
        open_catalog(tmp_path)
    causes = ["it holds", "is truncated", "is truncated", "has no bytes", "is not a LAS"]
    assert all(cause in line for cause, line in zip(causes, str(refusal.value).splitlines(), strict=True))


@pytest.fixture(scope="module")
def small_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("small")
    return [
        write(folder / name, POINTS[:50], point_format=kind)
        for name, kind in [("a.las", 1), ("b.laz", 1), ("c.laz", 6)]
    ]


@pytest.mark.slow
@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.integers(0, 2), st.integers(0, 430) | st.integers(-120, -1), st.sampled_from([0, 1, 127, 128, 255]))
def test_a_damaged_header_is_refused_or_read_but_never_crashes(small_files, which, place, byte):
    data, file = bytearray(small_files[which].read_bytes()), small_files[0].with_name("damaged.laz")
    data[place] = byte
    file.write_bytes(data)
    with suppress(InputError), warnings.catch_warnings(action="ignore", category=SylvestWarning):
        assert 0 < open_catalog(file).count < 60_000


def test_files_by_folder_pattern_or_list(tmp_path):
    folder = write_parts(tmp_path / "survey [2024]" / "laz", POINTS, POINTS.index % 2)
    (folder / "0.laz").rename(folder / "0.LAZ")
    (folder / "._1.laz").write_bytes(b"finder")
    (folder / "1.lax").write_bytes(b"index")
    for files in (
        tmp_path,
        folder / "*",
        folder.parent / "**" / "*.[lL][aA][zZ]",
        [folder / "1.laz", folder],
    ):
        assert [path.name for path in open_catalog(files).paths] == ["0.LAZ", "1.laz"]
    with pytest.raises(InputError, match="no LAS or LAZ file"):
        open_catalog(folder / "*.las")


def test_a_missing_crs_must_be_given(tmp_path):
    write(tmp_path / "a.laz", POINTS[::2])
    write(tmp_path / "b.laz", POINTS[1::2], crs=None)
    with pytest.raises(InputError, match=r"'b.laz': no CRS.*--crs.*EPSG:25832"):
        open_catalog(tmp_path)
    assert_read_rightly(tmp_path, crs=UTM)


@pytest.mark.parametrize(("crs", "scale"), [("EPSG:25833", 1e-4), ("EPSG:4258", 1e-9), ("EPSG:3857", 1e-4)])
def test_tiles_in_different_crss(tmp_path, crs, scale):
    points = POINTS.assign(x=POINTS.x + 0.003, y=POINTS.y - 0.003)  # off the cells' edges
    write(tmp_path / "a.laz", points[:1000])
    write(tmp_path / "b.laz", moved(points[1000:], crs), crs=crs, scale=(scale, scale, 0.01))
    with pytest.warns(SylvestWarning, match="'b.laz': not in EPSG:25832"):
        assert_read_rightly(tmp_path)


@pytest.mark.parametrize(("crs", "scale"), [("EPSG:4326", 1e-9), ("EPSG:3857", 1e-3)])
def test_degrees_and_web_mercator_get_true_metres(tmp_path, crs, scale):
    points = moved(POINTS, crs)
    file = write(tmp_path / "a.laz", points, crs=crs, scale=(scale, scale, 0.01))
    plot = plot_metrics(file, points[["x", "y"]][:1], radius=30)
    places = moved(POINTS, "EPSG:4326")
    distances = Geod(ellps="WGS84").inv(places.x, places.y, [places.x[0]] * 1500, [places.y[0]] * 1500)[2]
    assert abs(plot.n[0] - (np.array(distances) <= 30).sum()) <= 1
    assert grid_metrics(file, cell_size=20).n.count() <= 6 * 5


@pytest.mark.parametrize(
    ("declared", "xy_unit", "z_unit"),
    [
        ({"crs": "EPSG:2264+6360", "point_format": 6}, US_FOOT, US_FOOT),
        ({"crs": "EPSG:2264+5703", "point_format": 6}, US_FOOT, 1),
        ({"crs": "EPSG:32119+8228", "point_format": 6}, 1, 0.3048),
        ({"crs": "EPSG:2264"}, US_FOOT, US_FOOT),
        ({"crs": None, "vlrs": [geo_keys({1024: 1, 3072: 2264, 4099: 9001})]}, US_FOOT, 1),
        ({"crs": None, "vlrs": [geo_keys({1024: 1, 3072: 32119, 4096: 6360})]}, 1, US_FOOT),
        ({"crs": None, "vlrs": [geo_keys({1024: 1, 3072: 32119, 3076: 9003, 4099: 9003})]}, US_FOOT, US_FOOT),
    ],
)
@pytest.mark.filterwarnings("ignore:.*no unit is declared for z")
def test_feet_become_metres(tmp_path, declared, xy_unit, z_unit):
    points = forest(1500, terrain=plane)
    points = points.assign(x=points.x + 0.003, y=points.y - 6_500_000.003)
    stored = points.assign(x=points.x / xy_unit, y=points.y / xy_unit, z=points.z / z_unit)
    result = grid_metrics(write(tmp_path / "a.laz", stored, **declared), cell_size=50, metrics=NAMES)
    assert_cells(result, plain_grid(points, 50, NAMES), atol=0.05)


def write_copc(path, points, half=800):
    """A root node with a sample of all the points, and a level of 4 × 4 nodes under empty parents."""
    keys = [
        (2, int(col), int(row), 0)
        for col, row in zip((points.x - WEST) // 400, (points.y - SOUTH) // 400, strict=True)
    ]
    keys[::50] = [(0, 0, 0, 0)] * len(keys[::50])
    vlr = lazrs.LazVlr.new_for_compression(6, 0, True)
    vlrs = [
        laspy.VLR("copc", 1, record_data=bytes(160)),
        laspy.VLR("laszip encoded", 22204, record_data=vlr.record_data()),
    ]
    plain = write(
        path.with_suffix(".las"),
        points,
        crs=None,
        point_format=6,
        vlrs=[laspy.VLR("c", 1, record_data=bytes(160))],
    )
    cloud = laspy.read(plain)
    cloud.header.vlrs = vlrs
    cloud.header.add_crs(CRS(UTM))
    stream = io.BytesIO()
    cloud.header.are_points_compressed = True
    cloud.header.write_to(stream)
    start, nodes = stream.tell(), pd.DataFrame(keys).groupby([0, 1, 2, 3]).indices
    compressor = lazrs.LasZipCompressor(stream, vlr)
    compressor.compress_chunks([cloud.points.array[rows].tobytes() for rows in nodes.values()])
    compressor.done()
    stream.seek(start)
    table = lazrs.read_chunk_table(stream, vlr)[: len(nodes)]
    places = start + 8 + np.cumsum([0] + [size for _, size in table])
    page = b"".join(
        struct.pack("<4iQ2i", *key, at, size, count)
        for key, at, (count, size) in zip(nodes, places, table, strict=False)
    )
    end = stream.seek(0, io.SEEK_END)
    path.write_bytes(stream.getvalue() + page)
    return patch(path, 375 + 54, "<5d2Q", WEST + half, SOUTH + half, half, half, 1, end, len(page))


@pytest.mark.filterwarnings("ignore:.*extrapolated")
def test_copc_is_read_by_window_for_plots(tmp_path, monkeypatch):
    points = forest(30_000, size=(1599, 1599), terrain=plane)
    copc, counts = write_copc(tmp_path / "a.copc.laz", points), []
    assert read_header(copc).is_copc
    plots = pd.DataFrame({"x": [WEST + 400], "y": [SOUTH + 50]})
    expected = plot_metrics(tmp_path / "a.copc.las", plots, radius=40, crs=UTM)

    def counted(file, chunks, **options):
        counts.append(chunks[:, 2].sum())
        return reader.read_records(file, chunks, **options)

    monkeypatch.setattr(pieces, "read_records", counted)
    pd.testing.assert_frame_equal(plot_metrics(copc, plots, radius=40), expected)
    assert sum(counts) < 0.2 * len(points)
    assert grid_metrics(copc, cell_size=400).n.sum() == len(points)
