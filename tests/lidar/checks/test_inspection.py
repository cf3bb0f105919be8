import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely

import sylvest as sv
from tests.lidar.clouds import SOUTH, UTM, WEST, forest, irregular, plane, write, write_parts

# Nine tiles of 64 m, whose edges are those of the 32 m steps in which gaps are found.
POINTS = forest(20_000, size=(191.9, 191.9), terrain=plane)
POINTS = POINTS.assign(x=POINTS.x - 16, gps_time=POINTS.gps_time + 3e8)
TILES = ((POINTS.x - WEST + 16) // 64 + (POINTS.y - SOUTH) // 64 * 3).astype(int)


def checks(found):
    return {name: each for name, each in zip(found.files.file, found.files.findings, strict=True) if each}


def test_figures_of_each_file_and_of_all(tmp_path):
    found = sv.inspect_points(write_parts(tmp_path, POINTS, TILES))
    assert found.findings.empty
    assert repr(found).startswith("Files    9 of 9 read") and repr(found).endswith("Nothing odd was found.")
    for row, points in [(found.total, POINTS), (found.files.iloc[4], POINTS[TILES == 4])]:
        area = 192**2 if points is POINTS else 64**2
        assert row["area_ha"] == pytest.approx(area / 1e4, rel=0.02)
        assert row["point_density"] == pytest.approx(len(points) / area, rel=0.02)
        assert row["pulse_density"] == pytest.approx((points.return_number == 1).sum() / area, rel=0.02)
        assert row["ground_share"] == (points.classification == 2).mean()
        assert row["class_1"] == (points.classification == 1).sum()
        assert row["return_3"] == (points.return_number == 3).sum()
        assert (row["first_date"], row["crs"], row["xy_unit"]) == ("2021-03-17", UTM, "metre")
    assert found.files.geometry[4].equals(shapely.box(WEST + 48, SOUTH + 64, WEST + 112, SOUTH + 128))


def test_the_total_does_not_depend_on_the_tiling(tmp_path):
    whole = sv.inspect_points(write(tmp_path / "a.laz", POINTS)).total
    parts = sv.inspect_points(write_parts(tmp_path / "parts", POINTS, irregular(POINTS.x, POINTS.y, 7))).total
    differing = ["files", "files_given", "overlap_ha"]
    pd.testing.assert_series_equal(parts.drop(differing), whole.drop(differing))


def test_each_odd_file_is_named(tmp_path):
    write_parts(tmp_path, POINTS, TILES)
    tile = [POINTS[number == TILES] for number in range(9)]
    write(tmp_path / "0.laz", tile[0][::8])
    write(tmp_path / "1.laz", tile[1].assign(classification=1))
    write(tmp_path / "2.laz", tile[2].assign(gps_time=4e8))
    write(tmp_path / "3.laz", tile[3], crs=None)
    write(tmp_path / "5.laz", tile[5].assign(return_number=1, number_of_returns=1))
    write(tmp_path / "6.laz", pd.concat([tile[6], tile[6][:1].assign(z=900, classification=1)]))
    write(tmp_path / "empty.laz", tile[7][:0])
    (tmp_path / "cut.laz").write_bytes((tmp_path / "8.laz").read_bytes()[:5000])
    assert checks(sv.inspect_points(tmp_path)) == {
        "0.laz": "density",
        "1.laz": "no ground",
        "2.laz": "dates",
        "3.laz": "crs",
        "5.laz": "returns",
        "6.laz": "outliers",
        "cut.laz": "unreadable",
        "empty.laz": "empty",
    }


def test_a_missing_tile_is_a_gap_and_a_buffer_an_overlap(tmp_path):
    write_parts(tmp_path, POINTS[TILES != 4], TILES[TILES != 4])
    write(tmp_path / "0.laz", POINTS[(POINTS.x < WEST + 72) & (POINTS.y < SOUTH + 64)])
    found = sv.inspect_points(tmp_path)
    assert (found.total["gap_ha"], found.total["overlap_ha"]) == pytest.approx((0.4096, 0.1536), rel=0.01)
    assert found.gaps.geometry[0].equals(shapely.box(WEST + 48, SOUTH + 64, WEST + 112, SOUTH + 128))
    assert checks(found) == {"0.laz": "overlap", "1.laz": "overlap"}


def test_the_command_writes_footprints_and_densities(tmp_path, command):
    files, out = write_parts(tmp_path / "laz", POINTS, TILES), tmp_path / "out" / "d.gpkg"
    for _ in range(2):
        done = command("inspect", files, "--out", out)
    assert (done.status, done.err) == (0, "")
    assert "Nothing odd" in done.out
    assert sorted(path.name for path in out.parent.iterdir()) == ["d-density.tif", "d.gpkg"]
    layer = gpd.read_file(out, layer="footprints")
    assert (layer.crs, layer.points.tolist()) == (UTM, TILES.value_counts().sort_index().tolist())
    with rasterio.open(out.with_name("d-density.tif")) as raster:
        assert (raster.crs, raster.descriptions) == (UTM, ("points", "pulses", "ground"))
        rows, cols = (POINTS.y - SOUTH) // 8, (POINTS.x - WEST + 16) // 8
        counts = pd.crosstab(rows, cols).to_numpy()[::-1]
        assert raster.bounds == (WEST - 16, SOUTH, WEST + 176, SOUTH + 192)
        np.testing.assert_allclose(raster.read(1)[1:-1, 1:-1], counts[1:-1, 1:-1] / 64)


def test_a_delivery_with_no_readable_file_is_still_described(tmp_path, command):
    (tmp_path / "a.laz").write_text("not a cloud")
    done = command("inspect", tmp_path, "--out", tmp_path / "d.gpkg")
    assert "Warning: 'a.laz'" in done.out
    assert command("inspect", tmp_path, "--out", tmp_path / "d.shp").status == 2


@pytest.mark.parametrize(
    ("files", "crs"),
    [
        ("megaplot", None),
        ("slopes/Topography.laz", None),
        ("quatre-montagnes/plots_normalised/*-1.laz", 2154),
    ],
)
def test_real_clouds_give_no_warning(real_data, files, crs):
    assert "warning" not in set(sv.inspect_points(real_data / files, crs=crs).findings.level)


def test_a_runs_report_names_the_odd_files(tmp_path):
    write_parts(tmp_path / "laz", POINTS, TILES)
    write(tmp_path / "laz" / "2.laz", POINTS[TILES == 2].assign(gps_time=4e8))
    steps = np.arange(12)
    plots = {"id": steps, "x": WEST + 13 * steps, "y": SOUTH + 20 + 13 * steps, "agb": 50 + steps}
    pd.DataFrame(plots).to_csv(tmp_path / "plots.csv", index=False)
    (tmp_path / "survey.toml").write_text(
        'area.cell_size = 16\nlidar.files = "laz"\nplots = { file = "plots.csv", radius = 9 }\n'
        'variables.biomass.formula = "agb ~ cover"\n'
    )
    with pytest.warns(sv.SylvestWarning):
        sv.run(tmp_path / "survey.toml")
    page = (tmp_path / "results" / "report.html").read_text("utf-8")
    section = page[page.index('id="clouds"') : page.index('id="maps"')]
    assert f"{len(POINTS):,} points in 9 files" in section
    assert "2021-03-17 to 2024-05-17" in section
    assert section.count('<td class="name">') == section.count('<td class="name">2.laz') == 1
