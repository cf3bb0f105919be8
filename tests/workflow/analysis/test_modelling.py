"""What a survey file can ask of its models, and what the report says of them."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import statsmodels.formula.api as smf

import sylvest as sv
from tests.workflow.surveys import County, row


@pytest.fixture
def county(tmp_path):
    return County(tmp_path)


def band(county, name):
    with rasterio.open(county.folder / "out" / f"{name}.tif") as raster:
        return raster.read(1)


@pytest.mark.slow
def test_selection_diagnostics_and_imputed_species_that_add_up(county):
    share = county.on_plots(county.radar).clip(1, 29) / 30
    county.write_plots(
        county.plots.assign(pine=county.plots.agb * share, birch=county.plots.agb * (1 - share))
    )
    imputed = {name: {"formula": f"{name} ~ .", "neighbours": 5} for name in ("agb", "pine", "birch")}
    result = county.run(variables={"biomass": {"formula": "agb ~ .", "blocks": 400}, **imputed})
    np.testing.assert_allclose(band(county, "biomass"), county.predicted(), rtol=1e-5)
    np.testing.assert_allclose(band(county, "agb"), band(county, "pine") + band(county, "birch"), rtol=1e-5)
    total, *parts = (row(result.table, "model_assisted", name, stratum="north")["total"] for name in imputed)
    assert total == pytest.approx(sum(parts), rel=1e-6)
    np.testing.assert_allclose(result.plots["biomass_residual"], result.models["biomass"].residuals)
    page = (county.folder / "out" / "report.html").read_text(encoding="utf-8")
    said = ["kept height out of 2", "AIC is", "9 blocks of 400 m", "Moran", "Importance", "and their map"]
    assert [each for each in [*said, "the same for agb, birch and pine"] if each not in page] == []


def test_faults_of_the_survey_file(county):
    unlike = {
        "a": {"formula": "agb ~ height", "neighbours": 5},
        "b": {"formula": "cell ~ .", "neighbours": 5},
    }
    assert "imputed together" in sv.check_survey(county.survey(variables=unlike))[0]
    with pytest.raises(sv.InputError, match=r"variables\.a.*for '\.' to stand for"):
        sv.load_survey(county.survey(rasters={}, variables={"a": {"formula": "agb ~ ."}}))


def test_a_baseline_maps_the_land_between_the_strips(county):
    county.raster("height.tif", np.where(county.flown, county.height, np.nan))
    variables = {"biomass": {"formula": "agb ~ height", "baseline": "agb ~ radar"}}
    county.run(strips={"file": "flown.gpkg", "design": "random"}, variables=variables)
    baseline = np.polyval(np.polyfit(county.on_plots(county.radar), county.plots["agb"], 1), county.radar)
    expected = np.where(county.flown, county.predicted(), baseline)
    np.testing.assert_allclose(band(county, "biomass"), expected, rtol=1e-4)
    np.testing.assert_array_equal(band(county, "biomass_source"), np.where(county.flown, 1, 2))
    errors = band(county, "biomass_error")
    for cells in (county.flown, ~county.flown):
        real = np.sqrt(np.mean((expected - county.biomass)[cells] ** 2))
        assert np.sqrt(np.mean(errors[cells] ** 2)) == pytest.approx(real, rel=0.2)
    assert band(county, "biomass_outside_range").max() == 1


def from_elsewhere(county, count):
    """The first plots, moved 50 km with their predictor as a column; and statsmodels' estimate from all."""
    plots = county.plots.assign(height=county.on_plots(county.height))
    county.write_plots(plots.assign(x=plots["x"] + 50_000 * (plots.index < count)))
    return (
        smf.ols("agb ~ height", plots)
        .fit(cov_type="HC3")
        .get_prediction(pd.DataFrame({"height": [county.height.mean()]}))
    )


@pytest.mark.slow
@pytest.mark.parametrize("count", [120, 70])
def test_plots_from_elsewhere_give_a_model_based_estimate(county, count):
    expected = from_elsewhere(county, count)
    result = county.run(plots={"design": "purposive"}, stands={"file": "towns.gpkg"})
    found, table = row(result.table, "model_based"), result.table
    assert found["recommended"] and found["n_plots"] == 120 and "outside the area" in found["notes"]
    assert [*found[["mean", "se_mean"]]] == pytest.approx(
        [*expected.predicted_mean, *expected.se_mean], rel=1e-5
    )
    assert (
        result.warnings == ()
        and result.plots["in_area"].sum() == result.stands["n_plots"].sum() == 120 - count
    )
    assert (result.stands["biomass_se"] > found["se_mean"]).all()
    assert table[table["recommended"]]["mean"].notna().all()
    if count < 120:
        assert row(table, "field")["mean"] == pytest.approx(county.plots["agb"][count:].mean())
    else:
        assert "field" not in set(table["estimator"])
    assert f"also had {count} plots outside" in (county.folder / "out" / "report.html").read_text(
        encoding="utf-8"
    )


def test_plots_from_elsewhere_and_strips_give_a_hybrid_estimate(county):
    from_elsewhere(county, 120)
    strips = {"file": "flown.gpkg", "design": "random"}
    found = row(county.findings(plots={"design": "purposive"}, strips=strips).table, "hybrid")
    assert found["recommended"] and found["se_mean"] > 0
    assert found["mean"] == pytest.approx(county.predicted()[county.flown].mean(), rel=1e-5)


def test_plots_from_elsewhere_must_be_declared_and_have_predictors(county):
    from_elsewhere(county, 120)
    with pytest.raises(sv.InputError, match='set design = "purposive"'):
        county.findings()
    county.write_plots(county.plots.drop(columns="height"))
    with pytest.raises(sv.InputError, match="their predictors as columns"):
        county.findings(plots={"design": "purposive"})
