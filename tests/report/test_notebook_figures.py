import numpy as np
import pytest
import shapely

import sylvest as sv
from sylvest.sampling.saved.map_panels import views_of
from sylvest.workflow.survey import load_survey
from tests.report.runs import STRIPS
from tests.workflow.surveys import County


def legend(figure):
    return [text.get_text().strip() for text in figure.legends[0].get_texts()]


def test_an_estimate_is_drawn_with_its_intervals_and_its_labels_as_text():
    estimate = sv.Estimate([30, 10], np.diag([4, 1]), labels=[r"$\nosuch$", "<b>poor"], df=40)
    figure = estimate.plot()
    bars = figure.axes[0].collections[0].get_segments()
    np.testing.assert_allclose([bar[:, 0] for bar in bars], np.transpose(estimate.interval()))
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert "&lt;b&gt;poor" in estimate._repr_html_()


def test_an_inventory_and_its_model(tmp_path):
    findings = County(tmp_path).findings()
    inventory, model = findings.inventories["biomass"], findings.analysis.variables["biomass"].model
    zones, estimators = inventory.plot().axes
    names = [each.get_text() for each in zones.get_yticklabels()]
    assert sorted(names) == ["Whole area", "north", "south", "town=East", "town=West"]
    assert "model_assisted" in [each.get_text() for each in estimators.get_yticklabels()]
    assert "town=East" in inventory._repr_html_()
    fit, residuals = model.plot().axes
    np.testing.assert_allclose(fit.lines[0].get_xydata().T, [model.held_out, model.observed])
    np.testing.assert_allclose(residuals.lines[0].get_ydata(), model.observed - model.held_out)
    assert "<td>height</td>" in model._repr_html_()


def test_a_survey_and_samples_are_maps(tmp_path):
    survey = load_survey(County(tmp_path).survey(strips=STRIPS))
    assert legend(survey.plot()) == ["north", "south", "Strips (10)", "Plots (120)"]
    assert "<td>flown.gpkg</td>" in survey._repr_html_()
    plots = sv.sample(tmp_path / "boundary.gpkg", 12, design="random", seed=1)
    drawn = plots.plot().axes[0].lines[-1].get_xydata()
    np.testing.assert_allclose(drawn, plots.layer.get_coordinates())
    assert "12 plots" in plots._repr_html_()
    assert legend(sv.sample_strips(tmp_path / "boundary.gpkg", 3, width=50, seed=1).plot()) == ["Strips (3)"]


@pytest.mark.parametrize(("gap", "views"), [(3_000, 1), (500_000, 2)])
def test_parts_that_lie_far_apart_get_a_panel_each(gap, views):
    area = shapely.MultiPolygon(
        [shapely.box(0, 0, 1000, 1000), shapely.box(gap, gap, gap + 2000, gap + 2000)]
    )
    found = views_of(area)
    assert len(found) == views
    assert found[0][2:] == (gap + 2000, gap + 2000)
