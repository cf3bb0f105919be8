"""What a survey file can ask of its models, and what the report says of them."""

import numpy as np
import pytest
import rasterio

import sylvest as sv
from tests.workflow.surveys import County, row


@pytest.fixture
def county(tmp_path):
    return County(tmp_path)


def band(county, name):
    with rasterio.open(county.folder / "out" / f"{name}.tif") as raster:
        return raster.read(1)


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
