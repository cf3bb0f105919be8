"""The metrics outside the default set."""

import shutil
import subprocess

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from scipy import stats

import sylvest as sv
from sylvest.errors import InputError, SylvestWarning
from sylvest.lidar.reading import cloud
from sylvest.lidar.reading.catalog import open_catalog
from sylvest.lidar.scan import scan
from sylvest.metric_names import KINDS, parse_metric
from sylvest.models.plot_columns import travelling_metrics
from tests.lidar.clouds import SOUTH, UTM, WEST, cells, forest, hills, irregular, plane, write, write_parts

EVERY = [
    *(kind.name.format(P=90, K=3, A=2, B=7.5) + suffix for kind in KINDS for suffix in kind.suffixes),
    *("cover_above0.5", "share_0to1_last"),
]
TERRAIN = [f"terrain_{name}" for name in ("elevation", "slope", "aspect", "eastness", "northness")]
PLOTS = pd.DataFrame({"x": WEST + np.array([48, 20]), "y": SOUTH + np.array([32, 60])})


def scanned(count=6000, **options):
    points = forest(count, **options)
    return points.assign(scan_angle_rank=np.random.default_rng(1).integers(-30, 25, count))


def by_definition(points):
    z, tall = points.height.to_numpy(), points[points.height >= 1.3]
    h, i = tall.height.to_numpy(), tall.intensity
    l1, l2, l3, l4 = stats.lmoment(h, standardize=False)
    return {
        "cover_above5": np.mean(z > 5),
        "cover_above0": np.mean(z > 0),
        "share_0to2": np.mean(z <= 2),
        "share_0.5to7.5": np.mean((z > 0.5) & (z <= 7.5)),
        "gap_fraction": np.mean(z <= 1.3),
        "pai": -2 * np.log(np.mean(z <= 1.3)),
        "pad_2to6": np.log(np.sum(z <= 6) / np.sum(z <= 2)) / 2,
        "fhd": stats.entropy(np.bincount(h.astype(int))),
        "crr": (h.mean() - h.min()) / np.ptp(h),
        **{"h_l2": l2, "h_l3": l3, "h_l4": l4, "h_lcv": l2 / l1, "h_lskew": l3 / l2, "h_lkurt": l4 / l2},
        **{"i_mean": i.mean(), "i_sd": i.std(), "i_max": i.max(), "i_p25": i.quantile(0.25)},
    }


@pytest.mark.parametrize("point_format", [1, 6])
def test_each_equals_its_definition_on_plots(tmp_path, point_format):
    points = scanned().assign(scan_angle=lambda each: each.scan_angle_rank * 211)
    angles = points.scan_angle_rank.abs() * (1 if point_format == 1 else 211 * 0.006)
    rows = []
    for x, y in PLOTS.to_numpy():
        own = points[np.hypot(points.x - x, points.y - y) <= 15]
        first, last = own[own.return_number == 1], own[own.return_number == own.number_of_returns]
        row = {"pulse_density": len(first) / (np.pi * 225)}
        row |= {"scan_angle_mean": angles[own.index].mean(), "scan_angle_max": angles[own.index].max()}
        for suffix, echoes in {"": own, "_first": first, "_last": last}.items():
            row |= {name + suffix: value for name, value in by_definition(echoes).items()}
        rows.append(row)
    file = write(tmp_path / "a.laz", points, point_format=point_format)
    found = sv.plot_metrics(file, PLOTS, radius=15, metrics=rows[0])
    pd.testing.assert_frame_equal(found[list(rows[0])], pd.DataFrame(rows, dtype=float), rtol=1e-10)


def test_open_land_and_a_closed_canopy_have_values(tmp_path):
    points = scanned(600, size=(32, 16), ground=0).assign(y=lambda each: each.y.clip(SOUTH + 0.1))
    points["z"] = np.where(points.x < WEST + 16, 0, 20)
    names = [name for name in EVERY if name not in TERRAIN]
    found = sv.grid_metrics(
        write(tmp_path / "a.las", points), cell_size=16, metrics=names, heights="above_ground"
    )
    bare, closed = (cells(found).iloc[row] for row in (0, 1))
    assert np.isfinite([bare, closed]).all()
    assert list(bare[["pai", "fhd", "crr", "h_lskew", "i_mean", "gap_fraction", "rumple"]]) == [0] * 5 + [
        1,
        1,
    ]
    assert closed.pai == pytest.approx(2 * np.log(2 * closed.n))
    assert list(closed[["gap_fraction", "h_l2", "h_lkurt", "crr", "fhd"]]) == [0] * 5


def test_the_rumple_of_a_tilted_roof_is_the_secant_of_its_slope(tmp_path):
    x, y = np.indices((200, 200)).reshape(2, -1) + 0.5
    points = forest(len(x), ground=0).assign(x=WEST + x, y=SOUTH + y, z=5 + 0.3 * x + 0.4 * y)
    file, plot = write(tmp_path / "a.las", points), pd.DataFrame({"x": [WEST + 100], "y": [SOUTH + 100]})
    found = sv.plot_metrics(file, plot, radius=95, metrics="rumple", heights="above_ground")
    assert found.rumple[0] == pytest.approx(np.sqrt(1.25), abs=0.002)  # the rim counts as level


def test_the_terrain_of_cells_discs_and_polygons_is_its_plane(tmp_path):
    file = write(tmp_path / "a.laz", forest(terrain=plane))
    square = gpd.GeoDataFrame(geometry=[shapely.box(WEST + 30, SOUTH + 20, WEST + 60, SOUTH + 24)], crs=UTM)
    sv.terrain_raster(file, out=tmp_path / "dtm.tif")
    grid = cells(sv.grid_metrics(file, cell_size=16, metrics=TERRAIN)).reset_index()
    tables = [
        grid[grid.x.between(WEST, WEST + 96) & grid.y.between(SOUTH, SOUTH + 80)],
        sv.plot_metrics(file, PLOTS, radius=9, metrics=TERRAIN).assign(**PLOTS),
        sv.plot_metrics(file, square, metrics=TERRAIN, heights=tmp_path / "dtm.tif").assign(
            x=WEST + 45, y=SOUTH + 22
        ),
    ]
    slope, aspect = np.arctan(np.hypot(0.2, 0.1)), np.arctan2(-0.2, 0.1) + 2 * np.pi  # down to the north-west
    expected = [*np.degrees([slope, aspect]), np.sin(slope) * np.sin(aspect), np.sin(slope) * np.cos(aspect)]
    for table in tables:
        np.testing.assert_allclose(table.terrain_elevation, plane(table.x, table.y), atol=0.002)
        np.testing.assert_allclose(table[TERRAIN[1:]], [expected] * len(table), rtol=0.002)


def test_level_ground_has_no_aspect_and_heights_have_no_terrain(tmp_path):
    level = write(tmp_path / "a.laz", forest(terrain=lambda x, y: 100))
    found = sv.plot_metrics(level, PLOTS, radius=9, metrics=TERRAIN)[TERRAIN]
    np.testing.assert_array_equal(found, [[100, 0, np.nan, 0, 0]] * 2)
    with pytest.raises(InputError, match="need elevations"):
        sv.grid_metrics(write(tmp_path / "b.laz", forest()), cell_size=16, metrics="terrain_slope")


@pytest.mark.filterwarnings("ignore:.*buffered tiles")
def test_files_buffers_and_parts_change_no_bit(tmp_path, monkeypatch):
    def measured(files):
        plots = sv.plot_metrics(files, PLOTS, radius=12, metrics=EVERY)
        return sv.grid_metrics(files, cell_area=50, metrics=EVERY), plots

    points = scanned(terrain=hills)
    grid, plots = measured(write(tmp_path / "one.laz", points))
    shuffled = points.sample(frac=1, random_state=0)
    parts = write_parts(tmp_path / "parts", shuffled, irregular(shuffled.x, shuffled.y, 5))
    write(parts / "buffer.laz", points[points.x.between(WEST + 40, WEST + 60)])
    monkeypatch.setattr(cloud, "_PART_POINTS", 1500)
    other_grid, other_plots = measured(parts)
    xr.testing.assert_identical(grid, other_grid)
    pd.testing.assert_frame_equal(plots, other_plots, check_exact=True)


def test_the_cache_serves_other_metrics_of_height_beside_those_of_other_fields(tmp_path):
    catalog = open_catalog(write(tmp_path / "a.laz", scanned()))

    def run(names, cache=tmp_path):
        plots = gpd.GeoDataFrame(geometry=shapely.points(PLOTS), crs=UTM)
        with scan(catalog, crs=catalog.crs, plots=plots, radius=9, metrics=names, cache=cache) as found:
            return found.points_read, found.plots

    assert run("i_mean,h_max,rumple")[0] > 0
    read, found = run("rumple,pai,i_mean,h_lcv,cover_above5")
    assert read == 0
    pd.testing.assert_frame_equal(found, run(found.columns, None)[1], check_exact=True)
    pd.testing.assert_frame_equal(*(run("scan_angle_max,i_sd", each)[1] for each in (tmp_path, None)))


def test_fields_that_were_never_filled_in_are_named(tmp_path):
    points = forest()
    write(tmp_path / "laz" / "a.laz", points[points.x < WEST + 50])
    write(tmp_path / "laz" / "b.laz", points[points.x >= WEST + 50].assign(intensity=0))
    with pytest.raises(InputError, match=r"b\.laz.: .* intensity 0"):
        sv.grid_metrics(tmp_path / "laz", cell_size=16, metrics="i_mean")
    with pytest.warns(SylvestWarning, match="scan_angle_max.* 0 everywhere"):
        sv.grid_metrics(tmp_path / "laz", cell_size=16, metrics="scan_angle_max")


def test_a_function_may_keep_the_name_of_a_rarer_metric(tmp_path):
    file, custom = write(tmp_path / "a.laz", forest()), {"i_mean": lambda _: 7}
    with pytest.warns(SylvestWarning, match="also a built-in"):
        assert list(sv.plot_metrics(file, PLOTS, radius=9, custom=custom).i_mean) == [7, 7]
    with pytest.raises(InputError, match="new name"):
        sv.plot_metrics(file, PLOTS, radius=9, metrics="i_mean", custom=custom)


def test_no_name_has_two_meanings_and_a_slip_gets_a_hint():
    for name in EVERY:
        assert sum(bool(kind.pattern.fullmatch(name)) for kind in KINDS) == 1
        assert not any(kind.pattern.fullmatch(f"{name}_{end}") for kind in KINDS for end in ("1", "ratio"))
    with pytest.raises(InputError, match="Did you mean 'cover_above12'"):
        parse_metric("cover_above_12")
    names = ["n", "i_p50", "pai", "pulse_density", "terrain_aspect", "terrain_slope", "h_dom"]
    assert travelling_metrics(names) == ["pai", "terrain_slope"]


def test_intensity_and_diversity_equal_the_published_ones_of_quatre_montagnes(real_data):
    folder = real_data / "quatre-montagnes"
    options = {"radius": 15, "crs": 2154, "min_height": 2, "drop_classes": "none"}
    names = "i_mean,i_sd,i_max,cover,cover_above2,fhd"
    plots = sv.plot_metrics(folder / "plots_normalised", folder / "plots.csv", metrics=names, **options)
    np.testing.assert_allclose(
        plots[["i_mean", "i_sd", "i_max"]], plots[["imean", "isd", "imax"]], rtol=1e-11
    )
    np.testing.assert_allclose(100 * plots.cover_above2 / plots.cover, plots.pzabove2, rtol=1e-11)
    # lidR leaves out the highest echo if its height is a whole number.
    inside = plots[plots.zmax % 1 > 0]
    np.testing.assert_allclose(inside.fhd / np.log(np.ceil(inside.zmax)), inside.zentropy, rtol=1e-11)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sylvest.errors.SylvestWarning")
def test_the_terrain_is_near_the_published_one_of_quatre_montagnes(real_data):
    folder = real_data / "quatre-montagnes"
    plots = sv.plot_metrics(
        folder / "plots_elevation", folder / "plots.csv", radius=15, crs=2154, metrics=TERRAIN
    )
    turn = (plots.terrain_aspect - 0.9 * plots.azimut_gr + 180) % 360 - 180
    errors = np.abs(
        [plots.terrain_elevation - plots.altitude, plots.terrain_slope - 0.9 * plots.slope_gr, turn]
    )
    assert (np.median(errors, axis=1) < [0.3, 0.5, 2]).all()


LIDR = """
library(lidR)
las <- readLAS("a.las")
z <- las$Z
tall <- z >= 2
layers <- LAD(z, dz = 1, k = 0.5, z0 = 2)
i <- stdmetrics_i(las$Intensity[tall])
canopy <- terra::extend(rasterize_canopy(las, 1, p2r()), 1)
write.csv(row.names = FALSE, file = "lidr.csv", data.frame(
  cover_above5 = stdmetrics_z(z, th = 5)$pzabove5 / 100,
  gap_fraction = prod(gap_fraction_profile(z, dz = 1, z0 = 2)$gf),
  pai = sum(layers$lad), pad_2to3 = layers$lad[1], pad_5to10 = mean(layers$lad[4:8]),
  fhd = entropy(z[tall], zmax = 100) * log(100),
  i_mean = i$imean, i_sd = i$isd, i_max = i$imax, i_p75 = quantile(las$Intensity[tall], 0.75),
  scan_angle_mean = mean(abs(las$ScanAngleRank)),
  rumple = if (requireNamespace("sp")) rumple_index(terra::as.matrix(canopy, wide = TRUE), 1, 1) else NA
))
"""


@pytest.mark.peer
def test_metrics_equal_those_of_lidr(tmp_path):
    if not shutil.which("Rscript"):
        pytest.skip("Rscript is not on the PATH")
    points = scanned(3000, size=(30, 30))
    file, plot = write(tmp_path / "a.las", points), pd.DataFrame({"x": [WEST + 15], "y": [SOUTH + 15]})
    (tmp_path / "check.R").write_text(LIDR)
    subprocess.run(["Rscript", "check.R"], cwd=tmp_path, capture_output=True, check=True)
    theirs = pd.read_csv(tmp_path / "lidr.csv").dropna(axis="columns")  # its rumple needs the package sp
    with pytest.warns(SylvestWarning, match="cover only part"):
        ours = sv.plot_metrics(file, plot, radius=25, min_height=2, metrics=theirs.columns)
    pd.testing.assert_frame_equal(ours[theirs.columns], theirs.astype(float), rtol=1e-10)
