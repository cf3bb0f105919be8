import laspy
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.interpolate import RegularGridInterpolator
from scipy.ndimage import binary_erosion

from sylvest.errors import InputError
from sylvest.io.crs import transformer
from sylvest.lidar.api import grid_metrics, plot_metrics, terrain_raster
from sylvest.lidar.reading.catalog import open_catalog
from tests.lidar.clouds import cells, irregular

pytestmark = pytest.mark.filterwarnings("ignore::sylvest.errors.SylvestWarning")

FOOT, US_FOOT = 0.3048, 1200 / 3937

# The EPSG code of each file's projection in metres (None if it declares no CRS), and its unit of z.
FORMATS = {
    "1_4_w_evlr.laz": (2826, US_FOOT),
    "Example.las": (26917, 1),
    "MixedConifer.laz": (26912, 1),
    "append-bug.laz": (2154, 1),
    "autzen_trim.laz": (2993, FOOT),
    "example.copc.laz": (26917, 1),
    "extra.laz": (None, 1),
    "extra_byte.las": (32622, 1),
    "file_with_both_wkt_and_geotiff_vlrs.las": (6516, US_FOOT),
    "fullwave.laz": (32723, 1),
    "las14_pdrf6.laz": (32610, 1),
    "nocrs.las": (None, 1),
    "simple.copc.laz": (2991, US_FOOT),
    "simple1_1.las": (None, 1),
    "simple1_3.las": (None, 1),
    "unregistered_extra_bytes.las": (None, 1),
    "vegetation_1_3.las": (None, 1),
}


def joined(files):
    first, *others = (laspy.read(file) for file in files)
    records = np.concatenate([each.points.array for each in (first, *others)])
    return laspy.LasData(first.header, laspy.PackedPointRecord(records, first.point_format))


def test_plot_metrics_equal_the_published_ones_of_quatre_montagnes(real_data):
    folder = real_data / "quatre-montagnes"
    published = {"n": "ntot", "cover": "p_hmin", "cover_first": "p_1st_hmin", "h_mean_first": "mCH"}
    published |= {f"h_{name}": f"z{name}" for name in ("max", "mean", "sd", "skew", "kurt")}
    published |= {f"h_p{percent}": f"zq{percent}" for percent in range(5, 100, 5)}
    plots = plot_metrics(
        folder / "plots_normalised",
        folder / "plots.csv",
        radius=15,
        crs=2154,
        min_height=2,
        drop_classes="none",
        metrics=published,
        custom={"intensity": lambda echoes: echoes.intensity[echoes.height >= 2].sum()},
    )
    assert len(plots) == 96
    np.testing.assert_allclose(
        plots[[*published, "intensity"]], plots[[*published.values(), "itot"]], atol=1e-11, rtol=0
    )


def test_grid_metrics_agree_with_lidr_on_bcts(real_data):
    theirs = pd.read_csv(real_data / "bcts" / "lidr_metrics_20m.csv").set_index(["y", "x"]).sort_index()
    ours = cells(grid_metrics(real_data / "bcts", cell_size=20, metrics=theirs.columns))
    np.testing.assert_array_equal(ours.n, theirs.n)
    # lidR rounds heights to 0.01 m, and treats the cells along the cloud's edge in its own way.
    filled = theirs.n.unstack().notna()
    inner = filled & binary_erosion(filled, np.ones((3, 3)))
    gaps = np.abs(ours - theirs.to_numpy())[inner.stack()[theirs.index].to_numpy()]
    assert len(gaps) > 300
    assert gaps.h_max.max() < 0.0051
    assert gaps.cover.max() < 0.003
    assert gaps[["h_mean", "h_p10", "h_p50", "h_p90"]].median().max() < 0.006


@pytest.mark.parametrize("name", ["Topography.laz", "las_chablais3.laz"])
def test_one_four_and_thirty_seven_files_give_equal_rasters(real_data, tmp_path, name):
    cloud = laspy.read(real_data / "slopes" / name)
    whole = grid_metrics(real_data / "slopes" / name, cell_size=5)
    for count in (4, 37):
        parts = irregular(np.asarray(cloud.x), np.asarray(cloud.y), count)
        (tmp_path / str(count)).mkdir()
        for part in range(count):
            cloud[parts == part].write(tmp_path / str(count) / f"{part}.laz")
        xr.testing.assert_identical(grid_metrics(tmp_path / str(count), cell_size=5), whole)


@pytest.mark.parametrize(
    "pattern",
    ["slopes/Topography.laz", "slopes/las_chablais3.laz", pytest.param("bcts/*.laz", marks=pytest.mark.slow)],
)
def test_our_terrain_is_near_the_supplied_ground_with_classes_erased(real_data, tmp_path, pattern):
    cloud = joined(sorted(real_data.glob(pattern)))
    ground = cloud.xyz[cloud.classification == 2]
    cloud.classification[:] = 0
    cloud.write(tmp_path / "erased.las")
    terrain = terrain_raster(tmp_path / "erased.las", cell_size=1)
    surface = RegularGridInterpolator(
        (terrain.y.to_numpy(), terrain.x.to_numpy()), terrain.to_numpy().astype(float), bounds_error=False
    )
    errors = surface(ground[:, 1::-1]) - ground[:, 2]
    assert np.isfinite(errors).mean() > 0.95
    print(f"RMSE {np.sqrt(np.nanmean(errors**2)):.3f} m")
    assert np.sqrt(np.nanmean(errors**2)) < 0.3


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_is_read_rightly(real_data, name):
    file, (code, z_unit) = real_data / "las-formats" / name, FORMATS[name]
    if code is None:
        with pytest.raises(InputError, match="no CRS"):
            open_catalog(file)
    cloud, crs = laspy.read(file), None if code else 32632
    z = np.asarray(cloud.z)[cloud.classification != 7] * z_unit
    custom = {"lowest": lambda echoes: echoes.height.min()}
    stored = grid_metrics(file, cell_size=100, crs=crs, heights="above_ground", custom=custom)
    # A roof is open land, and so has the height 0.
    assert stored.lowest.min() == pytest.approx(
        0 if np.isin(cloud.classification, (6, 17)).any() else z.min(), abs=0.01
    )
    assert stored.n.sum() == grid_metrics(file, cell_size=100, crs=crs).n.sum() == len(z)
    if code:
        place = (float(stored.x[0]), float(stored.y[0]))
        assert transformer(stored.rio.crs, code).transform(*place) == pytest.approx(place, abs=2)


def test_keys_that_spell_out_a_projection_equal_the_same_files_wkt(real_data, tmp_path):
    original = real_data / "las-formats" / "autzen_trim.laz"
    cloud = laspy.read(original)[:100]
    cloud.vlrs = [vlr for vlr in cloud.vlrs if vlr.record_id != 2112]
    cloud.write(tmp_path / "keys.las")
    from_keys, place = open_catalog(tmp_path), (636_000, 849_000)
    assert transformer(from_keys.crs, open_catalog(original).crs).transform(*place) == pytest.approx(
        place, abs=0.01
    )
    assert from_keys.tiles[0].z_unit == FOOT
