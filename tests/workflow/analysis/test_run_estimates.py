"""Whole surveys against estimates worked out by hand from the cells."""

from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import shapely
import xarray as xr

import sylvest as sv
from tests.workflow.surveys import CELL, CRS, NORTH, SIDE, WEST, County, box, row

STRIPS = {"file": "flown.gpkg", "design": "random"}


@pytest.fixture
def county(tmp_path):
    return County(tmp_path)


def biomass(**keys):
    return {"biomass": {"formula": "agb ~ height"} | keys}


def test_wall_to_wall_is_the_map_plus_the_mean_residual(county):
    table = county.findings(variables=biomass(variance="residual")).table
    predicted = county.predicted()
    residuals = county.plots["agb"] - county.on_plots(predicted)
    targets = {
        ("all", "all"): county.rows >= 0,
        ("all", "north"): county.rows < 25,
        ("town=West", "all"): county.cols < 21,
        ("town=East", "south"): (county.cols >= 21) & (county.rows >= 25),
    }
    for (domain, stratum), cells in targets.items():
        found, own = row(table, "model_assisted", domain=domain, stratum=stratum), county.on_plots(cells) > 0
        assert found["mean"] == pytest.approx(predicted[cells].mean() + residuals[own].mean(), rel=1e-6)
        assert found["se_mean"] == pytest.approx(residuals[own].sem(), rel=1e-5)
        assert found["area_ha"] == pytest.approx(cells.sum() * 0.04)
        assert found["total"] == pytest.approx(found["mean"] * found["area_ha"])
        assert found["recommended"]
    assert row(table, "field")["se_mean"] == pytest.approx(county.plots["agb"].sem())


def test_two_stage_by_hand_and_blind_to_cells_outside_the_strips(county):
    county.raster("height.tif", np.where(county.flown, county.height, 1e6))
    table = county.findings(
        strips=STRIPS | {"weighting": "strip"}, variables=biomass(variance="residual")
    ).table
    predicted = county.predicted()
    residuals = (county.plots["agb"] - county.on_plots(predicted)).groupby(county.on_plots(county.cols) // 6)
    totals = np.bincount(county.cols[county.flown] // 6, predicted[county.flown]) + 120 * residuals.mean()
    within = 120**2 * (1 - residuals.size() / 120) * residuals.var() / residuals.size()
    variance = 30**2 * (1 / 10 - 1 / 30) * totals.var() + 3 * within.sum()
    assert row(table, "two_stage")["mean"] == pytest.approx(3 * totals.sum() / SIDE**2, rel=1e-6)
    assert row(table, "two_stage")["se_mean"] == pytest.approx(np.sqrt(variance) / SIDE**2, rel=1e-5)


@pytest.mark.parametrize("origin", [None, [WEST + 9 * CELL, NORTH]])
def test_strips_from_a_spacing_are_those_of_the_layer(county, origin):
    county.raster("height.tif", np.where(county.flown, county.height, np.nan))
    layer = county.findings(strips=STRIPS | {"design": "systematic"}).table
    spaced = county.findings(strips={"azimuth": 0, "width": 40, "spacing": 120, "origin": origin}).table
    np.testing.assert_allclose(spaced[["mean", "se_mean"]], layer[["mean", "se_mean"]], rtol=1e-6)


@pytest.mark.filterwarnings("ignore::sylvest.SylvestWarning")
def test_oblique_strips_add_up_to_the_map_over_all_starts(county):
    county.write_plots(county.plots.assign(agb=3 + 2 * county.on_plots(county.height)))
    layout = {"azimuth": 30, "width": 70, "spacing": 210}
    origins = [[WEST + step * 70 / np.cos(np.radians(30)), NORTH] for step in range(3)]
    means = [
        row(county.findings(strips=layout | {"origin": each}).table, "two_stage")["mean"] for each in origins
    ]
    assert np.mean(means) == pytest.approx(3 + 2 * county.height.mean(), rel=1e-6)


def test_cut_cells_count_by_their_share(county):
    triangle = shapely.Polygon([(WEST + 3, NORTH - 7), (WEST + 1191, NORTH - 30), (WEST + 500, NORTH - 1188)])
    county.layer("boundary.gpkg", name={"county": triangle})
    with pytest.warns(sv.SylvestWarning, match="plots lie outside the boundary"):
        table = county.findings().table
    best = table[table["recommended"]]
    by_stratum = best[(best["domain"] == "all") & (best["stratum"] != "all")]
    by_town = best[(best["domain"] != "all") & (best["stratum"] == "all")]
    areas = [row(table, "field")["area_ha"], by_stratum["area_ha"].sum(), by_town["area_ha"].sum()]
    np.testing.assert_allclose(areas, triangle.area / 1e4)
    assert (
        row(table, "field")["n_plots"] == shapely.contains_xy(triangle, county.plots.x, county.plots.y).sum()
    )


def test_a_lake_stays_in_the_area_and_its_plots_in_the_sample(county):
    lake = county.rows < 4
    county.raster("height.tif", np.where(lake, np.nan, county.height))
    with pytest.warns(sv.SylvestWarning) as said:
        table = county.findings(variables=biomass(fallback=5)).table
    assert any("9.60 ha (6.7% of the cells) have no predictors" in str(each.message) for each in said)
    dry = county.on_plots(lake) == 0
    line = np.polyfit(county.on_plots(county.height)[dry], county.plots["agb"][dry], 1)
    predicted = np.where(lake, 5, np.polyval(line, county.height))
    expected = predicted.mean() + (county.plots["agb"] - county.on_plots(predicted)).mean()
    assert row(table, "model_assisted")[["mean", "n_plots", "area_ha"]].tolist() == pytest.approx(
        [expected, 120, 144]
    )
    with pytest.raises(sv.InputError, match="max_missing"):
        county.findings(area={"max_missing": 0.05})


@pytest.mark.parametrize("is_around_plots", [True, False])
def test_a_gap_that_the_plots_do_not_sample_is_warned_of(county, is_around_plots):
    cells = np.arange(SIDE * SIDE).reshape(SIDE, SIDE)
    mapped = np.isin(cells, county.on_plots(cells)) if is_around_plots else county.rows < SIDE / 2
    county.raster("height.tif", np.where(mapped, county.height, np.nan))
    with pytest.warns(sv.SylvestWarning) as said:
        county.findings(area={"max_missing": 1})
    assert any("do not quote them" in str(each.message) for each in said) == is_around_plots


def test_a_small_gap_that_misses_every_plot_is_warned_of_too(county):
    cells = np.arange(SIDE * SIDE).reshape(SIDE, SIDE)
    mapped = np.isin(cells, county.on_plots(cells)) | (county.rows >= 0.1 * SIDE)
    county.raster("height.tif", np.where(mapped, county.height, np.nan))
    with pytest.warns(sv.SylvestWarning) as said:
        county.findings()
    assert any("do not quote them" in str(each.message) for each in said)


def test_raster_strata_give_what_polygons_give(county):
    polygons = county.findings(strips=STRIPS).table
    county.raster("cover.tif", np.where(county.rows < 25, 1, 2))
    raster = county.findings(strips=STRIPS, strata="cover.tif").table
    assert set(raster["stratum"]) == {"all", "1", "2"}
    np.testing.assert_allclose(
        raster[["mean", "se_mean", "area_ha"]], polygons[["mean", "se_mean", "area_ha"]]
    )


def test_a_raster_of_strata_reports_its_gaps(county):
    county.raster("cover.tif", np.where(county.rows < 25, 1, np.nan))
    with pytest.warns(sv.SylvestWarning, match=r"cover.tif: has no value on 84\.00 ha"):
        assert set(county.findings(strata="cover.tif").table["stratum"]) == {"all", "1", "unclassified"}
    county.raster("cover.tif", np.full((SIDE, SIDE), np.nan))
    with pytest.raises(sv.InputError, match="the whole area"):
        county.findings(strata="cover.tif")


@pytest.mark.parametrize("column", ["radar", "RADAR"])
def test_a_field_value_is_never_replaced_by_a_predictor_of_its_name(county, column):
    county.write_plots(county.plots.rename(columns={"agb": column}))
    variables = biomass(formula=f"{column} ~ height")
    assert row(county.findings(variables=variables).table, "field")["mean"] == pytest.approx(
        county.plots[column].mean()
    )
    with pytest.raises(sv.InputError, match="both a predictor and a field value"):
        county.findings(variables=variables | {"other": {"formula": "cell ~ radar"}})


def test_one_model_for_each_stratum(county):
    table = county.findings(variables=biomass(by="stratum")).table
    north = county.on_plots(county.rows) < 25
    line = np.polyfit(county.on_plots(county.height)[north], county.plots["agb"][north], 1)
    expected = np.polyval(line, county.height[:25].mean())
    assert row(table, "model_assisted", stratum="north")["mean"] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("model", [{"formula": "agb ~ C(stratum)"}, {"by": "stratum"}])
def test_a_stratum_narrower_than_a_cell_gets_its_own_predictions(county, model):
    lefts = WEST + 3 + CELL * np.arange(0, SIDE, 2)
    roads = shapely.union_all(shapely.box(lefts, NORTH - SIDE * CELL, lefts + 8, NORTH))
    county.layer("cover.gpkg", cover={"road": roads, "forest": box(0, 0, SIDE, SIDE) - roads})
    plots = county.plots.assign(x=county.plots["x"] + np.tile([-3, 3], 60))
    on_road = shapely.contains_xy(roads, plots["x"], plots["y"])
    county.write_plots(plots.assign(agb=np.where(on_road, 5.0, 100.0)))
    table = county.findings(variables=biomass(**model)).table
    assert row(table, "model_assisted", stratum="road")["mean"] == pytest.approx(5)
    assert row(table, "model_assisted")["mean"] == pytest.approx(0.2 * 5 + 0.8 * 100)


def test_a_plot_with_no_radius_sees_fine_pixels_as_a_cell_does(county):
    county.raster("height.tif", (county.rows + county.cols) % 2 * 20.0 + county.rows / 10)
    findings = county.findings(area={"cell_size": 4 * CELL}, strata=None)
    plots = findings.analysis.sample.plots
    rows = plots["cell"] // SIDE
    inner = rows.between(3, SIDE - 4) & (plots["cell"] % SIDE).between(3, SIDE - 4)
    np.testing.assert_allclose(plots["height"][inner], 10 + rows[inner] / 10, atol=1)


@pytest.mark.filterwarnings("ignore::sylvest.SylvestWarning")
def test_plots_in_small_gaps_get_the_fallback_of_those_cells(county):
    gaps = (7 * county.rows + county.cols) % 13 == 0
    county.raster("height.tif", np.where(gaps, np.nan, county.height))
    variable = county.findings(plots={"radius": 11}, variables=biomass(fallback=7)).analysis.variables[
        "biomass"
    ]
    np.testing.assert_array_equal(variable.on_plots["predicted"] == 7, county.on_plots(gaps))


def test_forest_area_biomass_per_forest_hectare_and_carbon(county):
    variables = biomass(carbon_fraction=0.5) | {"forest": {"formula": "agb > 70"}}
    table = county.findings(
        variables=variables, ratios={"stock": {"numerator": "biomass", "denominator": "forest"}}
    ).table
    agb, forest = county.plots["agb"], (county.plots["agb"] > 70) * 1.0
    assert row(table, "field", "forest")["total"] == pytest.approx(forest.mean() * 144)
    stock = agb.mean() / forest.mean()
    expected = [stock, (agb - stock * forest).sem() / forest.mean()]
    assert row(table, "field", "stock")[["mean", "se_mean"]].tolist() == pytest.approx(expected)
    assert row(table, "field", "biomass_co2e")["se_mean"] == pytest.approx(agb.sem() * 0.5 * 44 / 12)


def test_a_stratified_sample_is_weighted_by_the_strata(county):
    table = county.findings(plots={"design": "stratified"}).table
    by_stratum = county.plots["agb"].groupby(county.on_plots(county.rows) >= 25)
    shares = np.array([25, 35]) / 60
    expected = [shares @ by_stratum.mean(), np.sqrt(shares**2 @ by_stratum.sem() ** 2)]
    assert row(table, "field")[["mean", "se_mean"]].tolist() == pytest.approx(expected)


def test_unmeasured_plots_leave_their_weight_to_their_stratum(county):
    north = county.on_plots(county.rows) < 25
    county.write_plots(
        county.plots.assign(agb=county.plots["agb"].mask(north & (county.plots.index % 3 > 0)))
    )
    with pytest.warns(sv.SylvestWarning, match="have no 'agb'"):
        table = county.findings(plots={"design": "stratified"}).table
    assert row(table, "field")["mean"] == pytest.approx(
        county.plots["agb"].groupby(north).mean() @ [35 / 60, 25 / 60]
    )


@pytest.mark.filterwarnings("ignore:.*far beyond every plot")
def test_deleted_plots_of_a_drawn_sample_leave_their_weight_too(county):
    drawn = sv.sample(county.folder / "cover.gpkg", 24, design="stratified", strata="cover", seed=1)
    drawn = drawn.assign(agb=(drawn.layer["design_stratum"] == "north") * 1.0)
    drawn = replace(drawn, layer=drawn.layer.drop(drawn.layer.query("agb == 1").index[:6]))
    with pytest.warns(sv.SylvestWarning, match="are missing"):
        result = sv.estimate(county.folder / "height.tif", drawn, "agb", boundary=box(0, 0, SIDE, SIDE))
    assert row(result.table, "field", "agb")["mean"] == pytest.approx(25 / 60, rel=0.01)


@pytest.mark.filterwarnings("ignore::sylvest.SylvestWarning")
def test_plots_in_strips_are_clustered_with_no_model_and_despite_a_stray(county):
    variables, ratios = (
        biomass() | {"alone": {"formula": "agb"}},
        {"one": {"numerator": "biomass", "denominator": "alone"}},
    )
    table = county.findings(strips=STRIPS, variables=variables).table
    clustered = row(table, "field")[["mean", "se_mean", "df"]].tolist()
    assert row(table, "field", "alone")[["mean", "se_mean", "df"]].tolist() == pytest.approx(clustered)
    county.write_plots(county.plots.assign(x=county.plots["x"].mask(county.plots.index == 0, WEST + 30)))
    table = county.findings(strips=STRIPS, variables=variables, ratios=ratios).table
    assert row(table, "field", "alone")["se_mean"] == pytest.approx(clustered[1], rel=0.05)
    assert row(table, "field", "one")[["mean", "se_mean"]].tolist() == pytest.approx([1, 0], abs=1e-9)


def test_pixels_far_smaller_than_a_plot_are_joined_into_cells(county):
    found = county.findings(area={"cell_size": None}, plots={"radius": 34})
    assert found.analysis.frame.grid.cell_size == 60
    with pytest.warns(sv.SylvestWarning, match="Set `cell_area` near"):
        county.findings(plots={"radius": 34})


def test_a_stratified_sample_allows_the_rim_of_a_clipped_raster(county):
    county.raster("cover.tif", np.where(county.cols == 0, np.nan, 1 + (county.rows >= 25)))
    with pytest.warns(sv.SylvestWarning, match="has no value"):
        table = county.findings(strata="cover.tif", plots={"design": "stratified"}).table
    means = county.plots["agb"].groupby(county.on_plots(county.rows) >= 25).mean()
    assert row(table, "field")["mean"] == pytest.approx(means @ [25 / 60, 35 / 60])


def test_a_ready_model_must_fit_the_map_and_the_zones(county):
    plots = county.plots.assign(height=county.on_plots(county.height), stratum=["N", "S"] * 60)
    place = {"boundary": box(0, 0, SIDE, SIDE), "strata": county.folder / "cover.gpkg"}
    with pytest.raises(sv.InputError, match="is not this model's map"):
        sv.estimate(county.folder / "height.tif", plots, sv.fit("agb ~ height", plots), **place)
    with pytest.raises(sv.InputError, match="knows 'stratum' as 'N', 'S'"):
        sv.estimate(county.folder / "height.tif", plots, sv.fit("agb ~ height", plots, by="stratum"), **place)


@pytest.mark.filterwarnings("ignore::sylvest.SylvestWarning")
def test_plots_under_a_maps_mask_get_the_cells_fallback(county):
    plots, masked = county.plots.assign(height=county.on_plots(county.height)), county.rows < 5
    county.raster("map.tif", np.where(masked, np.nan, county.predicted()))
    model, boundary = sv.fit("agb ~ height", plots), box(0, 0, SIDE, SIDE)
    table = sv.estimate(county.folder / "map.tif", plots, model, boundary=boundary, fallback=0).table
    predicted = np.where(masked, 0, county.predicted())
    expected = predicted.mean() + (plots["agb"] - county.on_plots(predicted)).mean()
    assert row(table, "model_assisted", "agb")["mean"] == pytest.approx(expected)


def test_clusters_and_probabilities_reach_the_estimator(county):
    county.write_plots(county.plots.assign(tract=np.arange(120) // 4, chance=np.repeat([0.01, 0.03], 60)))
    clustered = row(county.findings(plots={"cluster": "tract"}).table, "field")
    assert clustered["se_mean"] == pytest.approx(county.plots.groupby("tract")["agb"].mean().sem())
    weighted = row(county.findings(plots={"probability": "chance"}).table, "field")
    assert weighted["mean"] == pytest.approx(
        np.average(county.plots["agb"], weights=1 / county.plots["chance"])
    )


def test_a_sample_cannot_speak_for_land_where_it_was_not_drawn(county):
    drawn = sv.sample(box(0, 0, 30, SIDE), 20, design="random", crs=CRS, seed=1).assign(agb=np.arange(20.0))
    with pytest.raises(sv.InputError, match=r"leaves out 72\.0 ha"):
        sv.estimate(county.folder / "height.tif", drawn, "agb", boundary=box(0, 0, SIDE, SIDE))
    result = sv.estimate(county.folder / "height.tif", drawn, "agb", boundary=box(0, 0, 30, SIDE))
    assert row(result.table, "field", "agb")["mean"] == pytest.approx(9.5)


def test_two_phases_with_a_predictor_known_only_on_points(county):
    points = county.plots_at(np.random.default_rng(3).choice(SIDE**2, 400, replace=False))
    county.write_plots(points.assign(agb=points["agb"].where(points.index < 60)))
    county.write_plots(county.plots.assign(photo=county.on_plots(county.height)))
    variables = biomass(formula="agb ~ photo")
    table = county.findings(plots={"two_phase": True}, variables=variables).table
    field = county.plots[:60]
    expected = np.polyval(np.polyfit(field["photo"], field["agb"], 1), county.plots["photo"].mean())
    assert row(table, "two_phase")["mean"] == pytest.approx(expected)
    variables["biomass"]["baseline"] = "agb ~ radar"
    both = county.findings(plots={"two_phase": True}, variables=variables).table
    radar = county.on_plots(county.radar)
    slope = np.polyfit(radar[:60], field["agb"], 1)[0]
    assert row(both, "two_phase")["mean"] == pytest.approx(
        expected + slope * (county.radar.mean() - radar.mean())
    )


def test_hierarchical_from_strips_and_a_wall_to_wall_baseline(county):
    county.raster("height.tif", np.where(county.flown, county.height, np.nan))
    table = county.findings(strips=STRIPS, strata=None, variables=biomass(baseline="agb ~ radar")).table
    line = np.polyfit(county.radar[county.flown].astype(float), county.predicted()[county.flown], 1)
    assert row(table, "hierarchical")["mean"] == pytest.approx(
        np.polyval(line, county.radar.mean()), rel=1e-6
    )
    baseline = np.polyval(np.polyfit(county.on_plots(county.radar), county.plots["agb"], 1), county.radar)
    expected = baseline.mean() + (county.predicted() - baseline)[county.flown].mean()
    assert row(table, "hybrid")["mean"] == pytest.approx(expected, rel=1e-6)


def test_a_regressor_that_memorises_the_plots_gains_no_precision(county):
    linear = row(county.findings().table, "model_assisted")
    table = county.findings(
        variables=biomass(regressor={"name": "KNeighborsRegressor", "n_neighbors": 1})
    ).table
    assert row(table, "model_assisted")["se_mean"] > linear["se_mean"]


@pytest.mark.parametrize("target", ["agb", "(agb > 80)"])
def test_a_ready_regressor_is_judged_by_its_held_out_predictions(county, target):
    plots = county.plots.assign(height=county.on_plots(county.height))
    model = sv.fit(f"{target} ~ height", plots, regressor={"name": "KNeighborsRegressor", "n_neighbors": 1})
    errors = pd.Series(model.observed - model.held_out)
    model.save(county.folder / "model.json")
    county.write_plots(county.plots[:10:-1])
    saved = row(county.findings(variables={"biomass": {"model": "model.json"}}).table, "model_assisted")
    assert saved["se_mean"] == pytest.approx(errors[11:].sem())
    # Over a radius, the plots' heights are no longer quite those that the model knows.
    with rioxarray.open_rasterio(county.folder / "height.tif") as heights:
        cells = xr.Dataset({"height": heights.squeeze("band", drop=True).load()})
    for given in (plots, {"file": plots.drop(columns="height"), "radius": 11}):
        table = sv.estimate(cells, given, model, boundary=box(0, 0, SIDE, SIDE)).table
        assert row(table, "model_assisted", "agb")["se_mean"] == pytest.approx(errors.sem())


def test_a_regressor_of_other_plots_with_the_same_rounded_values_has_seen_none(county):
    others = pd.DataFrame({"agb": county.biomass.round().ravel(), "height": county.height.ravel()})
    others = others.drop(county.plots["cell"])
    model = sv.fit("agb ~ height", others, regressor="LinearRegression")
    model.save(county.folder / "model.json")
    county.write_plots(county.plots.round({"agb": 0}))
    errors = county.plots["agb"] - model.predict(pd.DataFrame({"height": county.on_plots(county.height)}))
    found = row(county.findings(variables={"biomass": {"model": "model.json"}}).table, "model_assisted")
    assert found["se_mean"] == pytest.approx(errors.sem())


def test_wild_cells_that_no_plot_meets_are_reported_with_their_effect(county):
    wild = np.setdiff1d(np.arange(SIDE**2), county.plots["cell"])[:20]
    county.height.flat[wild] = 255
    county.raster("height.tif", county.height)
    limit = county.plots["agb"].max() + np.ptp(county.plots["agb"])
    effect = (county.predicted().flat[wild] - limit).sum() / SIDE**2
    with pytest.warns(sv.SylvestWarning, match=f"above {limit:.4g}.* by over {effect:.3g}"):
        county.findings()


def test_a_baseline_of_two_phases_is_mapped_with_its_strata(county):
    county.write_plots(county.plots.assign(agb=county.plots["agb"][:60]))
    result = county.run(plots={"two_phase": True}, variables=biomass(baseline="agb ~ C(stratum)"))
    with rioxarray.open_rasterio(county.folder / "out" / "biomass.tif") as mapped:
        means = result.plots.groupby("stratum")["agb"].mean()
        np.testing.assert_allclose(mapped[0, [0, -1], 0], means[["north", "south"]], rtol=1e-5)


def test_strips_cannot_speak_for_land_where_they_were_not_drawn(county):
    west = gpd.GeoDataFrame(geometry=[box(0, 0, 36, SIDE)], crs=CRS)
    sv.sample_strips(west, n=6, width=40, azimuth=0, seed=1).save(county.folder / "west.gpkg")
    with pytest.raises(sv.InputError, match=r"leaves out 57\.6 ha"):
        county.findings(strips={"file": "west.gpkg"})


def test_a_predictor_in_another_crs_and_resolution(county):
    smooth = 5 + county.cols / 4 + county.rows / 10
    county.raster("height.tif", smooth)
    county.write_plots(county.plots.assign(agb=3 + 2 * county.on_plots(smooth)))
    with rioxarray.open_rasterio(county.folder / "height.tif", masked=True) as grid:
        grid.rio.reproject("EPSG:3035", resolution=7).rio.to_raster(county.folder / "warped.tif")
    table = county.findings(area={"crs": CRS}, rasters={"height": "warped.tif"}, plots={"radius": 9}).table
    assert row(table, "model_assisted")["mean"] == pytest.approx(3 + 2 * smooth.mean(), rel=1e-3)


def test_plot_values_from_a_tree_list_in_concentric_circles(county):
    county.write_plots(county.plots[["plot_id", "x", "y"]][:3])
    trees = "plot_id;species;dbh\np0;pine;10\np0;oak;40\np1;pine;30\np2;pine;12\n"
    (county.folder / "trees.csv").write_text(trees)
    section = {
        "file": "trees.csv",
        "radius": {"5": 5, "25": 10},
        "equations": {"agb": {"pine": "dbh / 100", "*": "1"}},
    }
    table = county.findings(plots={"trees": section}, variables={"biomass": {"formula": "agb"}}).table
    expected = 1e4 / np.pi * (0.1 / 25 + 1 / 100 + 0.3 / 100 + 0.12 / 25) / 3
    assert row(table, "field")["mean"] == pytest.approx(expected)


def test_a_tree_on_the_boundary_counts_double(county):
    county.write_plots(pd.DataFrame({"plot_id": ["a", "b"], "x": [WEST + 4, WEST + 300], "y": NORTH - 300}))
    trees = pd.DataFrame({"plot_id": ["a", "b"], "x": [WEST + 1e-6, WEST + 303], "y": NORTH - 300})
    trees.to_csv(county.folder / "trees.csv", index=False)
    section = {"file": "trees.csv", "x": "x", "y": "y", "equations": {"stems": "1"}}
    found = county.findings(plots={"radius": 10, "trees": section}, variables={"stems": {"formula": "stems"}})
    rows = found.analysis.plot_rows("stems")
    np.testing.assert_allclose(rows["share"] * rows["observed"], np.array([2, 1]) * 100 / np.pi, rtol=1e-5)


@pytest.mark.parametrize("strips", [None, STRIPS])
def test_the_notebook_steps_give_the_runs_estimates(county, strips):
    # Ties in the field values must not confuse whose held-out prediction is whose.
    county.write_plots(county.plots.assign(agb=county.plots["agb"].round(-1)))
    expected = county.findings(strips=strips, variables=biomass(link="log")).table
    folder = county.folder
    with rioxarray.open_rasterio(folder / "height.tif", masked=True) as grid:
        metrics = xr.Dataset({"height": grid.squeeze("band", drop=True).load()})
    plots = county.plots.assign(height=county.on_plots(county.height))
    plots = gpd.GeoDataFrame(plots, geometry=gpd.points_from_xy(plots.x, plots.y), crs=CRS)
    model = sv.fit("agb ~ height", plots, link="log")
    frame = {
        "boundary": box(0, 0, SIDE, SIDE),
        "strata": folder / "cover.gpkg",
        "domains": {"town": {"file": gpd.read_file(folder / "towns.gpkg"), "field": "name"}},
        "strips": strips and strips | {"file": folder / "flown.gpkg"},
    }
    found = sv.estimate(metrics, plots[::-1], model, variable="biomass", **frame).table
    np.testing.assert_allclose(found[["mean", "se_mean"]], expected[["mean", "se_mean"]], rtol=1e-6)
    mapped = sv.estimate(model.predict(metrics), plots, model, variable="biomass", **frame).table
    best, expected = mapped[mapped["recommended"]], expected[expected["recommended"]]
    np.testing.assert_allclose(best["mean"], expected["mean"], rtol=1e-6)
    np.testing.assert_allclose(best["se_mean"], expected["se_mean"], rtol=0.15)


def test_a_map_made_elsewhere_gets_the_difference_estimator(county):
    result = sv.estimate(
        county.folder / "height.tif", county.folder / "plots.csv", "agb", boundary=box(0, 0, SIDE, SIDE)
    )
    differences = county.plots["agb"] - county.on_plots(county.height)
    expected = [county.height.mean() + differences.mean(), differences.sem()]
    assert row(result.table, "model_assisted", "agb")[["mean", "se_mean"]].tolist() == pytest.approx(expected)


def test_coordinates_can_be_predictors(tmp_path):
    county = County(tmp_path)
    county.write_plots(county.plots.rename(columns={"x": "easting", "y": "northing"}))
    result = county.run(variables={"biomass": {"formula": "agb ~ height + northing + easting"}})
    cells = np.stack([np.ones_like(county.rows), county.height, county.rows, county.cols]).reshape(4, -1).T
    expected = cells @ np.linalg.lstsq(cells[county.plots["cell"]], county.plots["agb"])[0]
    assert row(result.table, "synthetic")["mean"] == pytest.approx(expected.mean(), rel=1e-6)
    with rasterio.open(tmp_path / "out" / "biomass.tif") as mapped:
        np.testing.assert_allclose(mapped.read(1).ravel(), expected, rtol=1e-5)


@pytest.mark.parametrize("of_classes", [False, True])
def test_plots_that_straddle_pixels_leave_no_bias_in_a_curved_model(county, of_classes):
    """Plots at 9 places in every pixel of a ninth of the area have next to no sampling error."""
    height = np.tile(county.height[:20, :20], (3, 3))  # so the plots at its edge are like the rest
    county.layer("boundary.gpkg", name={"county": box(20, 20, 20, 20)})
    county.raster("height.tif", height)
    county.raster("before.tif", 0 * height + 12)
    places = np.indices((3, 3)).reshape(2, 1, -1) + np.random.default_rng(0).random((2, 1, 9))
    rows, cols = (20 + np.indices((20, 20)).reshape(2, -1, 1) + places / 3).reshape(2, -1)
    own = height[rows.astype(int), cols.astype(int)]
    plots = {"x": WEST + cols * CELL, "y": NORTH - rows * CELL, "agb": np.exp(own / 10)}
    county.write_plots(pd.DataFrame(plots))
    sections = {"variables": biomass(link="log")}
    if of_classes:
        classes = {"predictors": "h_diff", "rules": {"cleared": "agb < 2.5"}}
        rasters = {"h_1": "before.tif", "h_2": "height.tif"}
        sections = {"variables": None, "rasters": rasters, "change": {"classes": classes}}
    table = county.findings(plots={"radius": 11}, strata=None, domains=None, **sections).table
    name, truth = ("cleared", np.mean(plots["agb"] < 2.5)) if of_classes else ("biomass", plots["agb"].mean())
    assert row(table, "model_assisted", name)["mean"] == pytest.approx(truth, rel=0.005)
