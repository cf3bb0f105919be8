"""The demo survey in other units and forms, and runs that go wrong."""

import shutil
import signal
import subprocess
import sys
import time

import geopandas as gpd
import laspy
import numpy as np
import pandas as pd
import pytest
from pyproj import CRS, Transformer
from pyproj.crs import CompoundCRS

from sylvest.simulation.demo.files import write_demo

pytestmark = pytest.mark.slow
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and resource limits")

UTM = "EPSG:25832"
FOOT = 1200 / 3937
FEET = CRS("+proj=utm +zone=32 +ellps=GRS80 +units=us-ft")
LAYERS = ("boundary", "cover", "municipalities", "flown")
KEYS = ["variable", "domain", "stratum", "estimator"]


def start(survey, out, *, prelude=""):
    script = f"import sys\n{prelude}\nfrom sylvest.cli.main import main\nsys.exit(main())"
    arguments = [sys.executable, "-c", script]
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    return subprocess.Popen([*arguments, "run", survey, "--out", out], text=True, **pipes)


def finish(process):
    said = process.communicate()[1]
    assert "Traceback" not in said
    return process.returncode, said


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    write_demo(folder, size=0.3)
    assert finish(start(folder / "survey.toml", folder / "results"))[0] == 0
    return folder


@pytest.fixture
def demo(original, tmp_path):
    return shutil.copytree(original, tmp_path / "demo")


def edit(path, *changes):
    text = path.read_text(encoding="utf-8")
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    path.write_text(text, encoding="utf-8")


def snapshot(folder):
    return {file: file.read_bytes() if file.is_file() else None for file in folder.rglob("*")}


def assert_same_estimates(command, demo, means=1e-4, errors=1e-4):
    done = command("run", demo / "survey.toml", "--out", demo / "again")
    assert done.status == 0, done.err
    before, after = (
        pd.read_csv(demo / name / "estimates.csv", index_col=KEYS) for name in ("results", "again")
    )
    assert after.index.equals(before.index)
    assert after["recommended"].equals(before["recommended"])
    for column, tolerance in {"mean": means, "total": means, "area_ha": means, "se_mean": errors}.items():
        np.testing.assert_allclose(after[column], before[column], rtol=tolerance, atol=1e-7, err_msg=column)


@pytest.mark.parametrize("step", [0.01, 0.01 / FOOT], ids=["rounded anew", "lossless"])
def test_us_survey_feet_give_the_same_estimates(demo, command, step):
    for name in LAYERS:
        layer = gpd.read_file(demo / f"{name}.gpkg").to_crs(FEET)
        (demo / f"{name}.gpkg").unlink()
        layer.to_file(demo / f"{name}.gpkg")
    plots = pd.read_csv(demo / "plots.csv")
    plots.assign(x=plots["x"] / FOOT, y=plots["y"] / FOOT).to_csv(demo / "plots.csv", index=False)
    for path in demo.glob("laz/*.laz"):
        cloud = laspy.read(path)
        header = laspy.LasHeader(version="1.4", point_format=6)
        header.scales, header.offsets = np.full(3, step), cloud.header.offsets / FOOT
        header.add_crs(CompoundCRS("feet", [FEET, CRS(6360)]))
        converted = laspy.LasData(header)
        converted.x, converted.y, converted.z = cloud.xyz.T / FOOT
        for name in ("classification", "return_number", "number_of_returns", "gps_time", "withheld"):
            converted[name] = cloud[name]
        converted.write(path)
    edit(demo / "survey.toml", (UTM, FEET.srs))
    # Rounding anew moves a few points across thresholds, which the error of a small domain feels most.
    assert_same_estimates(command, demo, *((0.005, 0.02) if step == 0.01 else (1e-6, 1e-6)))


def test_layers_in_other_crss_and_formats_give_the_same_estimates(demo, command):
    forms = {
        "boundary": (4326, "geojson"),
        "cover": (3857, "shp"),
        "municipalities": (3035, "fgb"),
        "flown": (25833, "shp"),
    }
    for name, (crs, suffix) in forms.items():
        gpd.read_file(demo / f"{name}.gpkg").to_crs(crs).to_file(demo / f"{name}.{suffix}")
        edit(demo / "survey.toml", (f"{name}.gpkg", f"{name}.{suffix}"))
    plots = pd.read_csv(demo / "plots.csv")
    plots["Lon"], plots["Lat"] = Transformer.from_crs(UTM, 4326, always_xy=True).transform(
        plots.pop("x"), plots.pop("y")
    )
    plots.rename(columns=str.upper).to_csv(
        demo / "plots.csv", index=False, sep=";", decimal=",", encoding="utf-16"
    )
    edit(demo / "survey.toml", (f'crs = "{UTM}"', ""))
    assert_same_estimates(command, demo)


def test_the_survey_that_init_writes_passes_check_and_runs(demo, command):
    assert command("init", demo, "--overwrite", "--radius", 8.92).status == 0
    assert command("check", demo).status == 0
    assert command("run", demo / "survey.toml", "--out", demo / "again").status == 0
    whole = "variable == 'biomass' and domain == 'all' and stratum == 'all'"
    ours = pd.read_csv(demo / "again" / "estimates.csv").query(f"{whole} and recommended").iloc[0]
    assert ours["ci_low"] < pd.read_csv(demo / "truth.csv").query(whole)["mean"].item() < ours["ci_high"]


@posix
@pytest.mark.parametrize("share", [0.05, 0.95])
def test_running_out_of_room_leaves_earlier_results(demo, share):
    before = snapshot(demo / "results")
    room = int(share * max(len(content or "") for content in before.values()))
    prelude = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room}))"
    status, said = finish(start(demo / "survey.toml", demo / "results", prelude=prelude))
    assert status == 1, said
    assert snapshot(demo / "results") == before


def wait_for(pattern, folder, process):
    while not any(folder.glob(pattern)):
        assert process.poll() is None
        time.sleep(0.005)


@posix
def test_ctrl_c_and_a_second_run_leave_earlier_results(demo, command):
    out, before = demo / "results", snapshot(demo / "results")
    prelude = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    first = start(demo / "survey.toml", out, prelude=prelude)
    wait_for(".sylvest-run-*/new/*", out, first)
    first.send_signal(signal.SIGSTOP)
    try:
        second = command("run", demo / "survey.toml", "--out", out)
    finally:
        first.send_signal(signal.SIGINT)
        first.send_signal(signal.SIGCONT)
    assert (second.status, "another run is writing there" in second.err) == (2, True)
    assert finish(first)[0] != 0
    assert snapshot(out) == before


def test_no_output_overwrites_an_input(demo, command):
    (demo / "boundary.gpkg").rename(demo / "survey.gpkg")
    edit(demo / "survey.toml", ("boundary.gpkg", "survey.gpkg"))
    before = snapshot(demo)
    done = command("run", demo / "survey.toml", "--out", demo)
    assert (done.status, "survey.gpkg: is an input" in done.err) == (2, True)
    assert snapshot(demo) == before


def tiny_cells(demo):
    edit(demo / "survey.toml", ("cell_size = 16", "cell_size = 0.001"))


def a_header_that_claims_too_much(demo):
    with min(demo.glob("laz/*.laz")).open("r+b") as file:
        file.seek(247)
        file.write((10**15).to_bytes(8, "little"))


def a_zone_for_every_feature(demo):
    boundary = gpd.read_file(demo / "boundary.gpkg")
    centres = boundary.sample_points(600, rng=1).explode(ignore_index=True)
    cells = centres.voronoi_polygons(extend_to=boundary.union_all())
    gpd.GeoDataFrame({"class": range(600), "name": range(600)}, geometry=cells).to_file(demo / "stands.gpkg")
    edit(demo / "survey.toml", ("cover.gpkg", "stands.gpkg"), ("municipalities.gpkg", "stands.gpkg"))


def an_endless_formula(demo):
    edit(demo / "survey.toml", ("agb ~ ", "agb ~ " + "".join(f"h_p{n} * " for n in range(60))))


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on memory")
@pytest.mark.parametrize(
    "spoil", [tiny_cells, a_header_that_claims_too_much, a_zone_for_every_feature, an_endless_formula]
)
def test_past_a_limit_the_refusal_needs_little_memory(demo, spoil):
    spoil(demo)
    prelude = "import resource; resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))"
    status, said = finish(start(demo / "survey.toml", demo / "again", prelude=prelude))
    assert status == 2, said
    assert "limit" in said or "more than" in said
    assert not (demo / "again").exists()
