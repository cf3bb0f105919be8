import json
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely.affinity

import sylvest as sv
from sylvest.workflow.analyse import analyse
from sylvest.workflow.analysis.findings import with_stands
from sylvest.workflow.analysis.stand_sums import sum_stands
from sylvest.workflow.inputs.opening import load_inputs
from sylvest.workflow.inputs.reading import Machine
from tests.workflow.surveys import CRS, SIDE, County, box, row

SQUARES = [box(col, line, 6, 6) for line in range(0, SIDE, 6) for col in range(0, SIDE, 6)]
FIGURES = ["biomass", "biomass_se", "biomass_low", "biomass_high", "biomass_total"]


@pytest.fixture
def county(tmp_path):
    return County(tmp_path)


def opened(county, shapes, columns=None, stands=None, **changes):
    gpd.GeoDataFrame(columns, geometry=list(shapes), crs=CRS).to_file(county.folder / "stands.gpkg")
    survey = county.survey(stands={"file": "stands.gpkg", **(stands or {})}, **changes)
    return load_inputs(sv.load_survey(survey))


def estimated(county, shapes, columns=None, stands=None, **changes):
    inputs = opened(county, shapes, columns, stands, **changes)
    return with_stands(analyse(inputs, Machine(1)), inputs, 1)


def test_a_run_writes_the_users_layer_with_estimates_and_shows_it(county, command):
    order = np.random.default_rng(0).permutation(100)
    columns = {"stand": [f"{each:03}" for each in order], "Area_ha": 7, "owner": ["=A1", "<b>"] * 50}
    biomass = {"formula": "agb ~ height", "unit": "Mg/ha", "carbon_fraction": 0.5}
    options = {"id": "stand", "group": "owner"}
    variables = {"biomass": biomass, "plain": {"formula": "agb"}}
    opened(county, np.array(SQUARES)[order], columns, options, variables=variables, confidence=0.9)
    done = command("run", county.folder / "survey.toml")
    assert (done.status, "arning" in done.err) == (0, False)
    out = county.folder / "results"
    assert f"Open {out / 'report.html'}" in done.out
    table = pd.read_csv(out / "stands.csv", dtype={"stand": str})
    layer = gpd.read_file(out / "survey.gpkg", layer="stands")
    assert list(table)[:10] == ["stand", "Area_ha_original", "owner", "area_ha", "n_plots", *FIGURES]
    assert table.stand.tolist() == layer.stand.tolist() == columns["stand"]
    assert shapely.equals(layer.geometry, np.array(SQUARES)[order]).all()
    assert table.n_plots.sum() == 120 and set(table.notes) == {"model-based"}
    assert set(table.estimator) == {"kriged"} and set(table.confidence) == {0.9}
    truth = county.biomass.reshape(10, 6, 10, 6).mean(axis=(1, 3)).ravel()[order]
    assert ((table.biomass_low < truth) & (truth < table.biomass_high)).mean() > 0.85
    assert np.std(table.biomass - truth) < 3.5 < np.std(table.plain - truth)
    np.testing.assert_allclose((table.biomass_high - table.biomass) / table.biomass_se, 1.658, atol=1e-3)
    np.testing.assert_allclose(table.biomass_total, table.biomass * 1.44)
    np.testing.assert_allclose(table.biomass_carbon_se, table.biomass_se / 2)
    groups = pd.read_csv(out / "stand_groups.csv")
    assert groups.group.tolist() == ["'=A1", "<b>"] and groups.n_stands.tolist() == [50, 50]
    np.testing.assert_allclose(groups.biomass_total, table.groupby("owner").biomass_total.sum())
    assert json.loads((out / "run.json").read_text(encoding="utf-8"))["stands"]["estimator"] == "kriged"
    page = (out / "report.html").read_text(encoding="utf-8").partition('<section id="stands">')[2]
    page = page.partition("</section>")[0]
    assert page.count("<img") == 6 and "model-based" in page and "&lt;b&gt;" in page and "<b>" not in page
    project = zipfile.ZipFile(out / "survey.qgz").read("survey.qgs").decode()
    assert 'attr="biomass"' in project and 'attr="biomass_se_percent"' in project
    np.testing.assert_allclose(layer.biomass_se_percent, 100 * table.biomass_se / table.biomass)


@pytest.mark.parametrize("estimator", ["kriged", "eblup"])
def test_odd_stands_keep_their_rows_and_say_what_they_lack(county, estimator):
    height = county.height.copy()
    height[:3, :4], height[30, 30] = np.nan, 500
    county.raster("height.tif", height)
    shapes = {
        "plain": box(10, 10, 8, 8),
        "twin": box(10, 10, 8, 8),
        "tiny": box(40.2, 40.2, 0.3, 0.3),
        "its cell": box(40, 40, 1, 1),
        "away": box(70, 0, 5, 5),
        "astride": box(55, 50, 10, 5),
        "void": box(0, 0, 2, 2),
        "half void": box(0, 0, 8, 3),
        "tall": box(30, 30, 2, 2),
        "none": None,
    }
    with pytest.warns(sv.SylvestWarning) as warned:
        found = estimated(county, shapes.values(), {"name": list(shapes)}, {"estimator": estimator})
    said = " ".join(str(each.message) for each in warned)
    assert all(f"(name '{name}')" in said for name in ("away", "void", "none"))
    table = found.stands.stands.set_index("name")
    assert table.index[table.biomass.isna()].tolist() == ["away", "void", "none"]
    assert table.loc[["away", "void", "none"], FIGURES].isna().all(axis=None)
    assert table.notes[["away", "void", "none"]].tolist() == ["outside the area", "no data", "no polygon"]
    np.testing.assert_allclose(*table.loc[["plain", "twin"], FIGURES].to_numpy())
    np.testing.assert_allclose(*table.loc[["tiny", "its cell"], FIGURES[:2]].to_numpy(), rtol=0.05)
    assert table.biomass_se["tiny"] > 1.5 * table.biomass_se["plain"] < table.biomass_se["half void"]
    assert (table.outside_area["astride"], table.area_ha["astride"]) == (0.5, 2)
    assert table.biomass_total["astride"] == pytest.approx(table.biomass["astride"])
    assert (table.biomass_no_data["half void"], table.biomass_outside_range["tall"]) == (0.5, 0.25)


def test_sums_are_exact_for_any_shape_block_and_number_of_workers(county):
    rng = np.random.default_rng(3)
    corners = shapely.multipoints(rng.uniform(-1, 1, (25, 5, 2)) * rng.uniform(5, 400, (25, 1, 1)))
    west, south, east, north = box(0, 0, SIDE, SIDE).bounds
    shapes = [
        shapely.affinity.translate(each, rng.uniform(west, east), rng.uniform(south, north))
        for each in shapely.convex_hull(corners)
    ]
    inputs = opened(county, shapes)
    analysis = analyse(inputs, Machine(1)).analysis
    whole, cut = (
        sum_stands(inputs.stands, np.full(25, -1), analysis, analysis.variables, workers, side)
        for workers, side in ((1, 512), (3, 16))
    )
    cells = np.array([box(col, line, 1, 1) for line in range(SIDE) for col in range(SIDE)])
    shares = shapely.area(shapely.intersection(np.array(shapes)[:, None], cells)) / 400
    for each in (whole, cut):
        np.testing.assert_allclose(
            each.sums["biomass"].predictions, shares @ county.predicted().ravel(), 1e-5
        )
    first, second = (each.layout.patches.of(each.layout.patches.area) for each in (whole, cut))
    np.testing.assert_allclose(first.places, second.places, rtol=0, atol=1e-3)


def test_the_order_of_the_stands_changes_nothing(county):
    owners = np.arange(100) % 3
    forth, back = (
        estimated(county, SQUARES[::step], {"owner": owners[::step]}, {"group": "owner"}).stands
        for step in (1, -1)
    )
    np.testing.assert_allclose(forth.stands[FIGURES], back.stands[FIGURES][::-1], rtol=1e-7)
    np.testing.assert_allclose(
        *(each.groups.sort_values("group")[FIGURES] for each in (forth, back)), rtol=1e-7
    )


def test_a_group_has_the_error_of_the_same_land_as_one_stand_if_borders_do_not_matter(county, monkeypatch):
    monkeypatch.setattr("sylvest.estimation.mixed.spatial._BY_STAND", np.full(8, 1e-30))
    shapes = [
        *(box(col, line, 5, 5) for col in range(0, 30, 5) for line in range(0, 30, 5)),
        box(0, 0, 30, 30),
    ]
    with pytest.warns(sv.SylvestWarning, match="1 of 37 stands have no 'owner'"):
        found = estimated(county, shapes, {"owner": ["a"] * 36 + [None]}, {"group": "owner"}).stands
    np.testing.assert_allclose(found.groups[FIGURES].iloc[0], found.stands[FIGURES].iloc[-1], rtol=0.05)
    assert found.groups.n_plots[0] == found.stands.n_plots.iloc[-1]


def test_stands_add_up_on_request_and_leave_the_gaps_their_share(county):
    plain, whole, half = (
        estimated(county, shapes, stands={"add_up": add_up})
        for shapes, add_up in ((SQUARES, False), (SQUARES, True), (SQUARES[:50], True))
    )
    total = whole.table[whole.table.recommended].total.iloc[0]
    assert whole.stands.stands.biomass_total.sum() == pytest.approx(total, rel=1e-9)
    ratios = whole.stands.stands[FIGURES[:2]] / plain.stands.stands[FIGURES[:2]]
    assert np.ptp(ratios.biomass) < 1e-9 < abs(ratios.biomass[0] - 1) and (ratios.biomass_se > 1).all()
    correction = total / 144 - row(whole.table, "synthetic")["mean"]
    rest = 72 * (county.predicted()[30:].mean() + correction)
    assert half.stands.stands.biomass_total.sum() + rest == pytest.approx(total, rel=1e-6)


def test_shares_and_amounts_stay_possible(county):
    variables = {
        "tall": {"formula": "(agb > 110) ~ height"},
        "over": {"formula": "(agb > 110) * agb ~ height"},
    }
    cells = [box(col, line, 1, 1) for col in range(0, SIDE, 3) for line in range(0, SIDE, 3)]
    table = estimated(county, cells, variables=variables).stands.stands
    assert (
        table.tall_low.min() == table.over_low.min() == table.over.min() == 0 and table.tall_high.max() <= 1
    )
    assert (table.tall_low < table.tall_high).all() and (table.over_low < table.over_high).all()


@pytest.mark.parametrize(
    ("shapes", "options", "message"),
    [
        (SQUARES[:2], {"id": "name"}, "'a' in 'name' name more than one row"),
        (SQUARES[:2], {"group": "owner"}, "no column 'owner'"),
        ([box(0, 0, 9, 9), box(3, 3, 9, 9)], {"add_up": True}, "overlap on 1.44 ha"),
        ([box(60, 0, 9, 9), box(80, 3, 9, 9)], {}, "no stand lies in the area"),
        (shapely.centroid(SQUARES[:2]), {}, "stands.gpkg: has no polygons"),
    ],
)
def test_bad_stands_are_explained(county, shapes, options, message):
    with pytest.raises(sv.InputError, match=message):
        estimated(county, shapes, {"name": ["a", "a"]}, options)


def test_change_and_its_yearly_rate_are_estimated_by_stand(county):
    rng = np.random.default_rng(4)
    cleared = np.kron(rng.random((12, 12)) < 0.2, np.ones((5, 5), bool))
    later = np.where(cleared, 0.5, county.height + 1)
    change = 6 * (later - county.height) + rng.normal(0, 6, later.shape)
    county.raster("later.tif", later)
    first = county.plots["agb"] + 100
    county.write_plots(county.plots.assign(agb_1=first, agb_2=first + county.on_plots(change)))
    section = {"years": 5, "variables": {"agb": {"formula": "agb ~ h", "approach": "direct"}}}
    rasters = {"h_1": "height.tif", "h_2": "later.tif"}
    table = estimated(county, SQUARES, rasters=rasters, variables={}, change=section).stands.stands
    truth = change.reshape(10, 6, 10, 6).mean(axis=(1, 3)).ravel()
    assert ((table.agb_change_low < truth) & (truth < table.agb_change_high)).mean() > 0.88
    assert table.agb_change_high.min() < -30 and table.agb_change_se.median() < 4
    np.testing.assert_allclose(table.agb_change_per_year_low, table.agb_change_low / 5)


def test_strips_give_estimates_wherever_rasters_have_predictors(county):
    strips = {"file": "flown.gpkg", "design": "systematic"}
    table = estimated(county, SQUARES, strips=strips).stands.stands
    truth = county.biomass.reshape(10, 6, 10, 6).mean(axis=(1, 3)).ravel()
    assert ((table.biomass_low < truth) & (truth < table.biomass_high)).mean() > 0.88


def test_a_standard_error_of_0_has_its_reason(county):
    table = estimated(county, SQUARES[:3], variables={"none": {"formula": "0 * agb"}}).stands.stands
    assert (table.none_se == 0).all() and table.notes.str.contains("no variation in none").all()
