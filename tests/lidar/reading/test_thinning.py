import json
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr

import sylvest as sv
from sylvest.errors import InputError
from sylvest.lidar.reading import cloud
from tests.lidar.clouds import SOUTH, UTM, WEST, cells, hills, irregular, write, write_parts

MIDDLE = pd.DataFrame({"x": [WEST + 48], "y": [SOUTH + 48]})


def flight(density, seed=0, side=96, terrain=None):
    """Slanting pulses of two echoes over a forest that is taller to the east. Intensity numbers the pulses."""
    rng = np.random.default_rng(seed)
    count = round(density * side**2)
    x, y = rng.uniform(0, side, (2, count))
    top = 10 + x / 8 + rng.exponential(3, count)
    first = pd.DataFrame({"x": WEST + x, "y": SOUTH + y, "z": top, "return_number": 1, "classification": 1})
    first = first.assign(gps_time=3e8 + np.arange(count) / 2e5, intensity=np.arange(count) % 2**16)
    last = first.assign(x=first.x + top / 3, z=0.0, return_number=2, classification=2)
    points = pd.concat([first, last], ignore_index=True).assign(number_of_returns=2)
    return points.assign(z=points.z + terrain(points.x, points.y)) if terrain else points


def uneven(**options):
    """Twice as dense in the north, as where swaths overlap."""
    points = flight(6, **options)
    return points[(points.y > SOUTH + 48) | (points.intensity % 2 == 0)]


def test_dense_and_sparse_parts_end_alike_and_pulses_stay_whole(tmp_path):
    file = write(tmp_path / "a.laz", uneven())
    found = cells(sv.grid_metrics(file, cell_size=16, metrics="pulse_density", thin_to=2)).reset_index()
    found = found[found.x < WEST + 96]
    np.testing.assert_allclose(found.groupby(found.y > SOUTH + 48).pulse_density.mean(), 2, rtol=0.03)
    broken = {"broken": lambda echoes: np.sum(np.bincount(echoes.intensity) == 1)}
    with pytest.warns(sv.SylvestWarning, match="only part"):
        whole = sv.plot_metrics(file, MIDDLE, radius=120, metrics="n", custom=broken, thin_to=2)
    assert whole.broken[0] == 0 and whole.n[0] == pytest.approx(4 * 96**2, rel=0.03)


def test_a_flight_that_is_sparse_enough_keeps_every_echo(tmp_path):
    file = write(tmp_path / "a.laz", flight(1))
    assert cells(sv.grid_metrics(file, cell_size=16, thin_to=3)).equals(
        cells(sv.grid_metrics(file, cell_size=16))
    )


@pytest.mark.filterwarnings("ignore:.*buffered tiles")
@pytest.mark.parametrize("terrain", [None, hills], ids=["heights", "elevations"])
def test_only_the_seed_changes_the_choice(tmp_path, monkeypatch, terrain):
    def thinned(files, seed=0):
        options = {"thin_to": 0.7, "thin_seed": seed, "cache": tmp_path}
        return sv.grid_metrics(files, cell_size=10, metrics="n,h_mean", **options)

    points = flight(2, terrain=terrain).sample(frac=1, random_state=0)
    one = write(tmp_path / "one.laz", points.sort_index())
    expected = thinned(one)
    assert not expected.equals(thinned(one, seed=1))
    parts = write_parts(tmp_path / "parts", points, irregular(points.x, points.y, 6))
    write(parts / "buffer.laz", points[points.x.between(WEST + 40, WEST + 60)])
    monkeypatch.setattr(cloud, "_PART_POINTS", 5000)
    xr.testing.assert_identical(thinned(parts), expected)


@pytest.mark.parametrize("times", ["no field", "zero", "rounded"])
def test_pulses_that_cannot_be_told_apart_are_refused(tmp_path, times):
    points = flight(1)
    points["gps_time"] = points.gps_time.round(4) * (times == "rounded")
    file = write(tmp_path / "a.laz", points, point_format=int(times != "no field"))
    with pytest.raises(InputError, match=r"a\.laz.*no GPS time"):
        sv.grid_metrics(file, cell_size=16, thin_to=0.5)


@pytest.mark.parametrize("options", [{"thin_to": 0}, {"thin_to": np.nan}, {"thin_to": 1, "thin_seed": 0.5}])
def test_senseless_settings_are_refused(options):
    with pytest.raises(InputError, match="`thin_"):
        sv.grid_metrics("a.laz", cell_size=16, **options)


SURVEY = """
area = {{ boundary = "boundary.gpkg", cell_size = 8 }}
plots = {{ file = "plots.csv", radius = 4.5 }}
lidar = {{ files = "1.laz"{thin} }}
change = {{ files = "2.laz", variables.b = {{ formula = "agb ~ h_max" }} }}
"""


@pytest.fixture
def two_flights(tmp_path, monkeypatch):
    """Of one forest, the second with six times the pulses."""
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "1.laz", flight(1, seed=1))
    write(tmp_path / "2.laz", flight(6, seed=2))
    gpd.GeoSeries([shapely.box(WEST, SOUTH, WEST + 96, SOUTH + 96)], crs=UTM).to_file("boundary.gpkg")
    x, y = np.indices((6, 6)).reshape(2, -1) * 14 + 13
    agb = 100 + x + np.random.default_rng(0).normal(0, 5, len(x))
    pd.DataFrame({"x": WEST + x, "y": SOUTH + y, "agb_1": agb, "agb_2": agb + y % 3 - 1}).to_csv("plots.csv")


@pytest.mark.filterwarnings("ignore::sylvest.errors.SylvestWarning")
def test_thinning_removes_the_growth_that_a_denser_flight_seems_to_show(two_flights):
    def growth(**options):
        first, second = (sv.grid_metrics(f"{n}.laz", cell_size=8, metrics="h_max", **options) for n in (1, 2))
        return float((second - first).h_max.sel(x=slice(WEST, WEST + 96)).mean())

    # The highest of n exponential heights rises by their scale times ln n. The mean's standard error is 0.45.
    assert growth() == pytest.approx(3 * np.log(6), abs=1)
    assert growth(thin_to=0.9) == pytest.approx(0, abs=1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sylvest.errors.SylvestWarning")
def test_a_survey_is_told_the_cure_and_reports_it(two_flights):
    def run(thin):
        Path("survey.toml").write_text(SURVEY.format(thin=thin))
        return " ".join(sv.run("survey.toml", workers=1).warnings)

    assert "Set thin_to = 0.9 under [lidar]" in run("")
    assert "disagree in density" not in run(", thin_to = 0.9, thin_seed = 4")
    record = json.loads(Path("results/run.json").read_text(encoding="utf-8"))
    assert record["change"]["pulse_densities"] == pytest.approx([0.9, 0.9], abs=0.06)
    assert "thinned to 0.9 pulses per m²" in Path("results/report.html").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("error::sylvest.errors.SylvestWarning")
def test_a_saved_model_thins_new_points_as_its_own_were(two_flights):
    options = {"metrics": "h_max,i_mean,pai", "thin_to": 2}
    plots = sv.plot_metrics("2.laz", "plots.csv", radius=4.5, **options)
    sv.fit("agb_1 ~ h_max + i_mean + pai", plots).save("model.json")
    model = sv.load_model("model.json")
    sv.predict("model.json", "2.laz", out="map.tif", cell_size=8, boundary="boundary.gpkg")
    expected = model.predict(sv.grid_metrics("2.laz", cell_size=8, **options))
    with rasterio.open("map.tif") as file:
        np.testing.assert_allclose(file.read(1)[:12, :12], expected[-12:, :12], rtol=1e-5)
    with pytest.warns(sv.SylvestWarning, match="`thin_to` is unset, not 2"):
        model.predict(sv.grid_metrics("2.laz", cell_size=8, metrics=options["metrics"]))
