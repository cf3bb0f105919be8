import struct
import warnings

import laspy
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pyproj import Transformer

import sylvest as sv
from sylvest.io.las import records as reader
from sylvest.io.las.header import read_chunks, read_header
from sylvest.lidar import rewriting
from tests.lidar.clouds import SOUTH, UTM, WEST, forest, hills, plane, write
from tests.lidar.metrics.canopy.stands import cones, run_lidr, whole_and_cut
from tests.lidar.reading.test_catalogues import write_ept


def table(*paths):
    clouds = map(laspy.read, paths)
    names = ("gps_time", "z", "classification", "withheld")
    joined = pd.concat(pd.DataFrame({name: np.array(each[name]) for name in names}) for each in clouds)
    return joined.sort_values("gps_time", ignore_index=True)


def records(path):
    file = read_header(path)
    return reader.read_records(file, read_chunks(file), fields=0xFFFFFFFF)


def other_records(path):
    """Every VLR and EVLR as bytes, but for those that describe the compression."""
    data, found = path.read_bytes(), []
    place, _, count = struct.unpack_from("<HII", data, 94)
    lists = [(place, count, "<H", 54)]
    if data[25] >= 4:
        lists.append((*struct.unpack_from("<QI", data, 235), "<Q", 60))
    for place, count, length, size in lists:
        for _ in range(count):
            end = place + size + struct.unpack_from(length, data, place + 20)[0]
            found.append(data[place:end])
            place = end
    return [each for each in found if not each[2:].startswith((b"laszip", b"copc"))]


def assert_intact(old, new, points):
    before, after = records(old), records(new)
    if points == "normalised":
        before[:, 8:12] = after[:, 8:12]
        at_zero = ~after[:, 8:12].any(axis=1)  # so are those without terrain, which get a flag
        before[at_zero, 15] |= after[at_zero, 15] & (4 if read_header(old).point_format >= 6 else 128)
    elif read_header(old).point_format >= 6:
        before[:, 16] = after[:, 16]
    else:
        before[:, 15] = before[:, 15] & 224 | after[:, 15] & 31
    np.testing.assert_array_equal(after, before)
    assert other_records(new) == other_records(old)
    assert new.read_bytes()[:94] == old.read_bytes()[:94]
    cloud, header = laspy.read(new), read_header(new)
    assert (header.crs, header.is_copc) == (read_header(old).crs, False) and header.laszip
    np.testing.assert_allclose(cloud.header.mins, cloud.xyz.min(axis=0), rtol=0, atol=1e-6)
    np.testing.assert_allclose(cloud.header.maxs, cloud.xyz.max(axis=0), rtol=0, atol=1e-6)


@pytest.mark.parametrize("point_format", range(11))
def test_z_becomes_the_height_and_every_other_bit_stays(tmp_path, point_format):
    points = forest(1500, terrain=plane)
    file = write(
        tmp_path / "a.las", points, point_format=point_format, vlrs=[laspy.VLR("mine", 7, "", b"abc")]
    )
    header = read_header(file)
    data = np.memmap(file, np.uint8, "r+", header.start, (header.count, header.record_size))
    data[:, 17:] = np.random.default_rng(0).integers(0, 256, data[:, 17:].shape)
    del data
    with warnings.catch_warnings(action="ignore"):  # of the random dates
        (new,) = sv.write_points(file, tmp_path / "out")
    assert_intact(file, new, "normalised")
    inside = points.x.between(WEST + 10, WEST + 90) & points.y.between(SOUTH + 10, SOUTH + 70)
    np.testing.assert_allclose(np.array(laspy.read(new).z)[inside], points.height[inside], atol=0.002)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sylvest.SylvestWarning")
@pytest.mark.parametrize("points", ["normalised", "classified"])
def test_real_files_of_every_kind_stay_intact(tmp_path, real_data, points):
    files = [*(real_data / "las-formats").iterdir(), *(real_data / "old-laszip").iterdir()]
    assert len(files) >= 18
    for file in files:
        if points == "classified" and read_header(file).count == 1065:  # slow, as they are spread over 15 km²
            continue
        crs = None if read_header(file).crs else UTM
        (new,) = sv.write_points(file, tmp_path, points=points, crs=crs)
        assert new.name == file.name.split(".copc")[0].removesuffix(".las").removesuffix(".laz") + ".laz"
        assert_intact(file, new, points)
    old, new = (
        (real_data / "las-formats" / "simple1_3.las").read_bytes(),
        (tmp_path / "simple1_3.laz").read_bytes(),
    )
    waveforms = [each[struct.unpack_from("<Q", each, 227)[0] :] for each in (old, new)]
    assert waveforms[0] == waveforms[1] and len(waveforms[0]) == 160


@pytest.mark.parametrize("points", ["normalised", pytest.param("classified", marks=pytest.mark.slow)])
def test_the_files_and_batches_change_nothing(tmp_path, monkeypatch, points):
    one, parts = whole_and_cut(tmp_path, forest(60_000, terrain=hills))
    expected = table(*sv.write_points(one, tmp_path / "new.laz", points=points))
    monkeypatch.setattr(reader, "BATCH", 50_000)
    for number, files in enumerate([one, parts]):
        found = sv.write_points(files, tmp_path / f"out{number}", points=points, workers=1)
        pd.testing.assert_frame_equal(table(*found), expected, rtol=0, atol=1e-9)
    assert sorted((tmp_path / "out1").iterdir()) == [tmp_path / "out1" / f"{each}.laz" for each in range(7)]


def test_the_normalised_points_have_the_same_metrics(tmp_path, command):
    points = forest(terrain=hills)
    points.loc[:20, "classification"] = 7
    file = write(tmp_path / "a.laz", points, scale=(0.001, 0.001, 0.00005))
    run = command("metrics", file, "--points", "normalized", "--out", tmp_path / "new")
    assert (run.status, run.err) == (0, "")
    xr.testing.assert_allclose(*(sv.grid_metrics(each, cell_size=20) for each in (file, tmp_path / "new")))
    with pytest.warns(sv.SylvestWarning, match="height above ground already"):
        (again,) = sv.write_points(tmp_path / "new", tmp_path / "again")
    assert again.read_bytes() == (tmp_path / "new" / "a.laz").read_bytes()


def test_heights_are_in_the_files_own_unit_whatever_gives_the_terrain(tmp_path):
    points = forest(terrain=plane)
    inside = points.x.between(WEST + 10, WEST + 90) & points.y.between(SOUTH + 10, SOUTH + 70)
    whole = write(tmp_path / "whole.laz", points)
    sv.terrain_raster(whole, out=tmp_path / "terrain.tif")
    trees = points[inside & (points.height > 0)]
    crs, foot = "+proj=utm +zone=33 +ellps=GRS80 +units=ft", 0.3048
    x, y = Transformer.from_crs(UTM, crs).transform(trees.x, trees.y)
    file = write(tmp_path / "feet.laz", trees.assign(x=x, y=y, z=trees.z / foot), crs=crs, point_format=6)
    for options in ({"ground_files": whole}, {"heights": tmp_path / "terrain.tif"}):
        with warnings.catch_warnings(action="ignore"):  # of the unit of z
            found = table(*sv.write_points(file, tmp_path / "out.laz", crs=UTM, **options))
        np.testing.assert_allclose(found.z * foot, trees.height, atol=0.003)


def test_points_without_terrain_are_kept_flagged_and_counted(tmp_path):
    points = forest(terrain=plane).query("x < @WEST + 47").reset_index(drop=True)
    points.loc[0, ["x", "classification"]] = WEST - 80, 1
    points.loc[1, ["x", "y", "z", "classification"]] = WEST + 47.5, SOUTH + 40, 0, 7
    points.loc[2, ["x", "y", "z", "classification"]] = (
        WEST + 49,
        SOUTH + 40,
        plane(WEST + 49, SOUTH + 40) + 9,
        7,
    )
    with pytest.warns(sv.SylvestWarning, match=r"a\.laz': 1 points have no terrain"):
        found = table(*sv.write_points(write(tmp_path / "a.laz", points), tmp_path / "out"))
    assert len(found) == len(points) and list(np.flatnonzero(found.withheld)) == [0]
    assert list(found.z[:3]) == pytest.approx([0, -305.5, 9], abs=0.01)


@pytest.mark.parametrize("point_format", [pytest.param(1, marks=pytest.mark.slow), 6])
def test_the_ground_gets_its_class_and_other_meanings_stay(tmp_path, point_format):
    points, _ = cones(plane)
    ground, crown = (points.index[points.classification == code] for code in (2, 1))
    points["classification"], points["withheld"], points["synthetic"] = 0, False, True
    points.loc[ground[:3], "classification"] = 9, 6, 7
    points.loc[ground[3], "withheld"] = True
    points.loc[crown[:2], "classification"] = 2, 5
    file = write(tmp_path / "a.laz", points, point_format=point_format)
    (new,) = sv.write_points(file, tmp_path / "out", points="classified")
    assert_intact(file, new, "classified")
    classes = table(new).classification
    assert list(classes[ground[:4]]) == [9, 6, 7, 0] and set(classes[ground[4:]]) == {2}
    assert list(classes[crown[:2]]) == [1, 5] and set(classes[crown[2:]]) == {0}


def test_no_input_is_replaced_and_no_two_outputs_are_one(tmp_path):
    points = forest(900, terrain=plane)
    a, b = (write(tmp_path / "in" / name / "1.laz", points[i::2]) for i, name in enumerate("ab"))
    before = a.read_bytes()
    for files, out, said in [
        (a, a, "is an input"),
        (a, a.parent, "among the input files"),
        (tmp_path / "in", tmp_path / "in" / "new", "among the input files"),
        ([a, b], tmp_path / "one.laz", "Name a folder"),
        (a, tmp_path / "one.copc.laz", "plain LAZ"),
        ([a, write(a.with_suffix(".las"), points)], tmp_path / "out", r"written as '1\.laz"),
    ]:
        with pytest.raises(sv.InputError, match=said):
            sv.write_points(files, out)
    with pytest.raises(sv.InputError, match="`thin_to` cannot apply"):
        sv.write_points(a, tmp_path / "out", thin_to=1)
    assert a.read_bytes() == before
    out = tmp_path / "out"
    assert sv.write_points([a, b], out) == [out / "a" / "1.laz", out / "b" / "1.laz"]
    assert {each.name for each in out.rglob("*")} == {"a", "b", "1.laz"}


def test_waveforms_come_along_a_server_and_a_cache_change_nothing_and_an_ept_is_refused(tmp_path, server):
    file = write(tmp_path / "in" / "a.las", forest(900, terrain=plane), point_format=9)
    file.with_suffix(".wdp").write_bytes(b"waves")
    (local,) = sv.write_points(file, tmp_path / "local")
    assert local.with_suffix(".wdp").read_bytes() == b"waves"
    for _ in range(2):
        (remote,) = sv.write_points(
            f"{server.url}/in/a.las?sig=1", tmp_path / "remote", cache=tmp_path / "cache"
        )
        assert remote.name == "a.laz" and remote.read_bytes() == local.read_bytes()
    with pytest.raises(sv.InputError, match="an EPT cannot be written"):
        sv.write_points(write_ept(tmp_path / "in"), tmp_path / "out")


def test_a_failure_leaves_no_file(tmp_path, monkeypatch):
    _, parts = whole_and_cut(tmp_path, forest(terrain=plane))
    write_laz = rewriting.write_laz

    def failing(file, *arguments, **options):
        if file.path.name == "5.laz":
            raise KeyboardInterrupt
        write_laz(file, *arguments, **options)

    monkeypatch.setattr(rewriting, "write_laz", failing)
    with pytest.raises(KeyboardInterrupt):
        sv.write_points(parts, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.peer
@pytest.mark.filterwarnings("ignore::sylvest.SylvestWarning")
def test_lidr_reads_what_we_write_and_finds_the_same_heights(tmp_path, real_data):
    slope, formats = real_data / "slopes" / "las_chablais3.laz", real_data / "las-formats"
    others = ["simple.copc.laz", "1_4_w_evlr.laz", "extra_byte.las", "fullwave.laz", "Example.las"]
    new = [sv.write_points(each, tmp_path)[0] for each in [slope, *(formats / name for name in others)]]
    calls = "\n".join(f'write(readLAS("{path}")$Z, "{path}.txt", 1)' for path in new)
    run_lidr(tmp_path, f'{calls}\nwrite(normalize_height(readLAS("{slope}"), tin())$Z, "lidr.txt", 1)')
    for path in new:
        np.testing.assert_allclose(np.loadtxt(f"{path}.txt"), laspy.read(path).z, atol=1e-4)
    apart = abs(np.loadtxt(tmp_path / "lidr.txt") - np.array(laspy.read(new[0]).z))
    assert (apart < 0.011).mean() > 0.99
