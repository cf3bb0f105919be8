import sys

import geopandas as gpd
import h5py
import numpy as np
import pandas as pd
import pytest
from pyproj import Geod
from shapely import box

import sylvest as sv
from sylvest.estimation.rows import COLUMNS

pytestmark = pytest.mark.filterwarnings("error::sylvest.errors.SylvestWarning")
BEAMS = (0, 1, 2, 3, 5, 6, 8, 11)
PAR = np.array([[-90.0, 9.0], [-60.0, 6.2]])
VCOV = np.array([[[9.0, -0.8], [-0.8, 0.072]], [[4.0, -0.35], [-0.35, 0.032]]])
CORRECTION, STRATA, MODEL_OF = 1.1, np.array([b"EBT_SA", b"EBT_Af", b"GSW_SA"]), np.array([0, 0, 1])
HALVES = gpd.GeoDataFrame(
    {"side": ["west", "east"]}, geometry=[box(10, 0, 10.5, 1), box(10.5, 0, 11, 1)], crs=4326
)


def forest(lon, lat):
    """Each place's stratum, its √(RH + 100), and its biomass by the true models."""
    stratum = np.digitize(lat, [0.4, 0.8])
    xvar = np.sqrt(120 + 9 * np.sin(23 * lon) + 6 * np.cos(17 * lat + 5 * lon) + 4 * np.sin(301 * lat))
    return stratum, xvar, predicted(PAR, stratum, xvar)


def predicted(par, stratum, xvar):
    own = par[MODEL_OF[stratum]]
    return CORRECTION * np.maximum(own[:, 0] + own[:, 1] * xvar, 0) ** 2


def shots_of(random, orbit, par=PAR, count=40, beams=BEAMS):
    """Tracks that run north-north-east, each placed at random."""
    beam, lat = np.repeat(beams, count), random.random(len(beams) * count)
    lon = np.repeat(random.uniform(9.8, 11, len(beams)), count) + 0.2 * lat
    stratum, xvar, _ = forest(lon, lat)
    columns = {"lon_lowestmode": lon, "lat_lowestmode": lat, "xvar": xvar, "predict_stratum": STRATA[stratum]}
    return pd.DataFrame(columns).assign(
        beam=beam,
        shot_number=(orbit * 10**13 + beam * 10**11 + np.arange(len(lat))).astype("uint64"),
        agbd=predicted(par, stratum, xvar),
        l4_quality_flag=(random.random(len(lat)) < 0.8).astype("uint8"),
        sensitivity=random.uniform(0.95, 1, len(lat)),
        degrade_flag=4,
    )


def write_granule(path, shots, par=PAR):
    text, numbers = h5py.string_dtype(), [(name, "f4") for name in ("bias_correction_value", "dof", "npar")]
    kinds = [
        ("predict_stratum", text),
        ("y_transform", text),
        ("par", "f8", 5),
        ("vcov", "f8", (5, 5)),
        *numbers,
    ]
    models = [
        (name, "sqrt", np.pad(par[own], (0, 3)), np.pad(VCOV[own], (0, 3)), CORRECTION, 500, 2)
        for name, own in zip(STRATA, MODEL_OF, strict=True)
    ]
    with h5py.File(path, "w") as file:
        file["ANCILLARY/model_data"] = np.array(models, kinds)
        file.create_group("BEAM1111")
        for beam, rows in shots.groupby("beam"):
            for name in rows:
                values = rows[name].to_numpy(text if name == "predict_stratum" else None)
                if name == "xvar":
                    values = np.pad(values[:, None], ((0, 0), (0, 3)), constant_values=-9999)
                file[f"BEAM{beam:04b}/{name}"] = values
    return path


def by_hand(shots):
    """The mean and its standard error, shot by shot, with the gradient by differences."""
    tracks, mean = shots.groupby(shots["shot_number"] // 10**11)["agbd"], shots["agbd"].mean()
    variance = ((tracks.sum() - mean * tracks.size()) ** 2).sum() / len(shots) ** 2
    variance *= tracks.ngroups / (tracks.ngroups - 1)
    stratum, xvar, _ = forest(*shots[["lon_lowestmode", "lat_lowestmode"]].to_numpy().T)
    steps = 1e-4 * np.eye(4).reshape(4, 2, 2)
    slopes = [
        (predicted(PAR + h, stratum, xvar) - predicted(PAR - h, stratum, xvar)).mean() / 2e-4 for h in steps
    ]
    variance += sum(g @ v @ g for g, v in zip(np.reshape(slopes, (2, 2)), VCOV, strict=True))
    return mean, np.sqrt(variance), len(shots)


@pytest.fixture
def shots(tmp_path):
    random = np.random.default_rng(0)
    passes = [shots_of(random, orbit) for orbit in (13948, 13949)]
    for name, each in zip("ab", passes, strict=True):
        write_granule(tmp_path / f"{name}.h5", each)
    return pd.concat(passes, ignore_index=True)


@pytest.mark.parametrize(
    ("orbit", "bounds", "expected"),
    [
        ("O06515", (51, 33, 55, 37), (321, 35.4759, 155.052, 3.4311)),
        ("O13948", (-59, -7, -57, -4), (733, 284.1210, 999.601, 6.9448)),
    ],
)
def test_real_granules(real_data, orbit, bounds, expected):
    with pytest.warns(sv.SylvestWarning, match="of one pass"):
        found = sv.estimate_gedi(real_data / "gedi" / f"*{orbit}*", box(*bounds), crs=4326)
    row = found.details.iloc[0]
    parts = row["se_mean"] ** 2 * np.array([1 - row["model_share"], row["model_share"]])
    assert (row["n_plots"], row["mean"], *parts) == pytest.approx(expected, rel=2e-5)


@pytest.mark.parametrize("crs", [4326, 32632])
def test_each_polygon_is_as_by_hand(tmp_path, shots, crs):
    halves = HALVES.assign(geometry=HALVES.segmentize(0.01)).to_crs(crs)
    table = sv.estimate_gedi(tmp_path, halves, domain="side", min_sensitivity=0.96).table.set_index("domain")
    kept = shots.query("l4_quality_flag == 1 and sensitivity >= 0.96")
    for name, west, east in (("all", 10, 11), ("side=west", 10, 10.5), ("side=east", 10.5, 11)):
        expected = by_hand(kept[kept["lon_lowestmode"].between(west, east)])
        assert tuple(table.loc[name, ["mean", "se_mean", "n_plots"]]) == pytest.approx(expected)
        area = Geod(ellps="WGS84").geometry_area_perimeter(box(west, 0, east, 1).segmentize(0.01))[0]
        assert table.loc[name, "total"] == pytest.approx(expected[0] * area / 1e4, rel=1e-3)
    assert table["recommended"].all() and set(table["estimator"]) == {"hybrid"}


def test_a_track_is_one_cluster_however_its_files_are_cut(tmp_path, shots):
    expected = sv.estimate_gedi(tmp_path, HALVES).table
    north = shots["lat_lowestmode"]
    parts = [
        write_granule(tmp_path / f"{i}.h5", shots[rows]) for i, rows in enumerate([north > 0.4, north < 0.6])
    ]
    with pytest.warns(sv.SylvestWarning, match=r"'1\.h5': \d+ shots are in an earlier file too"):
        pd.testing.assert_frame_equal(sv.estimate_gedi(parts, HALVES).table, expected)


def test_across_the_antimeridian(tmp_path, shots):
    expected = sv.estimate_gedi(tmp_path, HALVES).table
    moved = write_granule(
        tmp_path / "c.h5", shots.eval("lon_lowestmode = (lon_lowestmode + 349.5) % 360 - 180")
    )
    found = sv.estimate_gedi(moved, box(179.5, 0, 180.5, 1), crs=4326).table
    np.testing.assert_allclose(found[["total", "se_total"]], expected[["total", "se_total"]], 1e-6)


def test_polygons_with_one_track_or_none_keep_their_rows(tmp_path, shots):
    lon, lat = shots.query("l4_quality_flag == 1 and lon_lowestmode < 10").iloc[0, :2]
    small = [box(lon - 1e-5, lat - 1e-5, lon + 1e-5, lat + 1e-5), box(12, 0, 12.001, 0.001)]
    layer = pd.concat([HALVES, gpd.GeoDataFrame({"side": ["one", "none"]}, geometry=small, crs=4326)])
    with pytest.warns(sv.SylvestWarning, match="no footprint counts in 'none'"):
        table = sv.estimate_gedi(tmp_path, layer, domain="side").table.set_index("domain")
    one, none = table.loc["side=one"], table.loc["side=none"]
    assert one["mean"] > 0 and np.isnan([one["se_mean"], none["mean"]]).all()
    assert (one["n_plots"], none["n_plots"]) == (1, 0) and "cannot show the sampling error" in one["notes"]


def test_land_that_no_footprint_reaches_is_warned_of(tmp_path, shots):
    with pytest.warns(sv.SylvestWarning, match="reaches latitude 60.0"), pytest.warns(match="span only 2%"):
        sv.estimate_gedi(tmp_path, box(10, 0, 11, 60), crs=4326)


def test_the_command(tmp_path, shots, command, monkeypatch):
    monkeypatch.chdir(tmp_path)
    HALVES.to_file("area.gpkg")
    gpd.GeoSeries([box(0, 0, 1, 1)], crs=4326).to_file("far.gpkg")
    start = ("estimate", "gedi", "*.h5", "--boundary", "area.gpkg")
    done = command(*start, "--domain", "side", "--confidence", 0.9, "--out", "out.csv")
    table = pd.read_csv("out.csv")
    assert (done.status, tuple(table), list(table["confidence"])) == (0, COLUMNS, [0.9] * 3)
    assert "side=west" in done.out and "Warning" not in done.err
    for wrong, message in (
        (("--drop-degraded",), "0 with degrade_flag = 0. None is left"),
        (("--boundary", "far.gpkg"), "no shot of 'a.h5', 'b.h5' lies in it"),
        (("--domain", "sides"), "Did you mean 'side'"),
        (("--quality", "l2_quality_flag"), "a.h5: has no /BEAM0000/l2_quality_flag"),
        (("--quality", "good"), "`quality` cannot be"),
        (("--min-sensitivity", 98), "between 0 and 1"),
        (("--out", "a.h5"), "is an input"),
        (("area.gpkg",), "area.gpkg: is no HDF5 granule"),
        (("c.h5",), "no such file"),
    ):
        done = command(*start, *wrong)
        assert done.status == 2 and message in done.err
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert "pip install 'sylvest[gedi]'" in command(*start).err


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"predict_stratum": b"NEW"}, "no square-root model of the stratum 'NEW'"),
        ({"shot_number": 1.39e17}, "shot numbers were rounded"),
        ({"xvar": -9999.0}, "no `xvar`"),
        ({"agbd": -9999.0}, "0 with a prediction"),
    ],
)
def test_bad_granules_are_refused(tmp_path, shots, columns, message):
    with pytest.raises(sv.InputError, match=message):
        sv.estimate_gedi(write_granule(tmp_path / "c.h5", shots.assign(**columns)), HALVES)


@pytest.mark.slow
def test_bias_and_coverage(tmp_path):
    """Each survey has tracks of its own, and coefficients drawn about the true ones."""
    random, found = np.random.default_rng(0), []
    true = forest(*(each.ravel() for each in np.mgrid[10.0005:11:0.001, 0.0005:1:0.001]))[2].mean()
    for _ in range(200):
        par = np.array([random.multivariate_normal(*each) for each in zip(PAR, VCOV, strict=True)])
        shots = pd.concat([shots_of(random, orbit, par, beams=BEAMS[:2]) for orbit in range(1, 13)])
        row = sv.estimate_gedi(write_granule(tmp_path / "a.h5", shots, par), HALVES).table.iloc[0]
        found.append(row[["mean", "se_mean", "ci_low", "ci_high"]].to_numpy(float))
    mean, se, low, high = np.transpose(found)
    assert abs(mean.mean() - true) < 3 * mean.std() / np.sqrt(len(mean))
    assert np.sqrt((se**2).mean()) == pytest.approx(mean.std(), rel=0.15)
    assert ((low <= true) & (true <= high)).mean() > 0.91
