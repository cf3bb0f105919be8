import json
import re
import shutil
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from sylvest.estimation.figures import headline, of_whole
from sylvest.report.precision import variance_parts, worth
from sylvest.report.publish import FILES, publish
from sylvest.report.rasters import read_previews
from sylvest.report.results import read_results
from tests.report import runs
from tests.report.runs import section
from tests.workflow.surveys import County, row


def test_the_recommended_estimate_comes_first_in_words(strip_survey):
    best = row(pd.read_csv(strip_survey / "estimates.csv"), "poststratified")
    words = section(strip_survey, "estimates")
    assert best["recommended"]
    assert words.startswith(f"1 Estimates biomass {best['mean']:.1f} Mg/ha")
    assert f"between {best['ci_low']:.1f} and {best['ci_high']:.1f} Mg/ha" in words
    assert f"{best['total']:,.0f} Mg ({best['ci_low'] * 144:,.0f} to {best['ci_high'] * 144:,.0f})" in words
    assert "assume that the plots and the strips are a probability sample" in words


def test_a_column_of_0_and_1_is_a_share_and_its_total_an_area(strip_survey):
    best = pd.read_csv(strip_survey / "estimates.csv").query("variable == 'tall' and recommended").iloc[0]
    pattern = rf"tall {100 * best['mean']:.1f}% of the area.*? total is {best['total']:.1f} ha"
    assert re.search(pattern, section(strip_survey, "estimates"))


def test_every_zone_and_warning_is_there(strip_survey):
    table, words = pd.read_csv(strip_survey / "estimates.csv"), section(strip_survey, "zones")
    north = row(table, "ratio", stratum="north")
    assert f"north 1 60.0 {north['n_plots']} {north['mean']:.1f} {north['se_mean']:.1f}" in words
    assert "Domains: town East" in words
    warnings = json.loads((strip_survey / "run.json").read_text(encoding="utf-8"))["warnings"]
    assert warnings
    assert all(" ".join(each.split()) in section(strip_survey, "warnings") for each in warnings)


def test_the_parts_of_the_variance_add_up_to_the_standard_error(strip_survey):
    results = read_results(strip_survey)
    sources = results.record["variance"]["biomass"]["poststratified"]
    variance = results.best["biomass"]["se_mean"] ** 2
    shares = {part.source: part.share for part in variance_parts(results, "biomass")}
    assert shares["Which strips were flown"] == pytest.approx(sources["strips"] / variance)
    assert sum(shares.values()) == pytest.approx(1)


def test_the_worth_in_plots_is_the_plots_times_the_ratio_of_variances(tmp_path):
    county = County(tmp_path)
    results = read_results(runs.wall_to_wall(county, published=False))
    needed = county.plots["agb"].var() / results.best["biomass"]["se_mean"] ** 2
    assert worth(results, "biomass").equivalent_plots == pytest.approx(needed, rel=0.05)
    (preview, *_) = read_previews(results)
    np.testing.assert_allclose(preview.panels[0][0], county.predicted(), rtol=1e-4)
    assert worth(read_results(runs.purposive(county, published=False)), "biomass") is None


def test_names_stay_text_in_the_page_and_its_figures(awkward_names):
    page = (awkward_names / "report.html").read_text(encoding="utf-8")
    assert not re.search("<(script|i|u|r|t)>|\x07", page)
    words = section(awkward_names, "zones")
    assert all(name.replace("\x07", " ") in words for name in [*runs.STRATA, *runs.TOWNS, runs.VARIABLE])
    drawn = " ".join(
        "".join(ElementTree.fromstring(each).itertext()) for each in runs.pictures(awkward_names)
    )
    assert runs.STRATA[1] in drawn
    assert runs.VARIABLE in drawn


def test_an_audit_marks_the_intervals_that_failed(tmp_path):
    folder = runs.plots_alone(County(tmp_path), published=False)
    keys = {
        "variable": "biomass",
        "domain": "all",
        "stratum": "all",
        "estimator": "field",
        "recommended": True,
    }
    found = {"verdict": "too narrow", "coverage": 0.81, "coverage_mc": 0.018, "se_ratio": 0.7, "repeats": 500}
    pd.DataFrame([keys | found]).to_csv(folder / "audit.csv", index=False)
    assert read_results(folder).audit is None  # left by another run, for all that the record says
    record = json.loads((folder / "run.json").read_text(encoding="utf-8")) | {"audit": {"limits": "Not all."}}
    (folder / "run.json").write_text(json.dumps(record), encoding="utf-8")
    publish(folder)
    assert "Note: the audit found this interval too narrow" in section(folder, "estimates")
    assert "biomass Whole area field 81.0% ± 1.8 0.70 too narrow" in section(folder, "audit")
    assert "Not all." in section(folder, "audit")


@pytest.mark.slow
def test_the_page_names_no_folder_and_ignores_the_users_style(strip_survey, tmp_path):
    import matplotlib

    folder = shutil.copytree(strip_survey, tmp_path / "moved!#")
    with matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "red"}):
        publish(folder)
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert page == (strip_survey / "report.html").read_text(encoding="utf-8")
    assert str(strip_survey.parent) not in page


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "name", "words"),
    [
        (runs.plots_alone, "estimators", "field recommended"),
        (runs.wall_to_wall, "worth", "To do as well without them would take about"),
        (runs.purposive, "variance", "The model's coefficients"),
        (runs.random_strips, "variance", "Which strips were flown"),
        (runs.two_phases, "variance", "Where the first-phase points fell"),
        (runs.ratios, "estimates", "a ratio has no total"),
        (runs.raster_strata, "survey", "The colours are the strata"),
        (runs.many_domains, "zones", "the first 40 of 3,600"),
        (runs.far_apart, "survey", "the maps leave out the 1 smallest"),
        (runs.two_dates, "estimates", "per hectare of the whole area, not of that class"),
    ],
)
def test_every_kind_of_run_is_published(tmp_path, kind, name, words):
    folder = kind(County(tmp_path))
    assert words in section(folder, name)
    assert all(0 < (folder / file).stat().st_size < 2e6 for file in FILES)
    page = re.sub('src="[^"]*"', "", (folder / "report.html").read_text(encoding="utf-8"))
    assert not re.search(r"\b(nan|None|inf)\b|<NA>", page)


def test_multiples_stand_in_one_table_under_the_estimates(strip_survey):
    table = pd.read_csv(strip_survey / "estimates.csv")
    shown = headline(table)["variable"].value_counts()
    assert (shown["biomass"], shown["biomass_co2e"]) == (5, 1)
    total = of_whole(headline(table)).set_index("variable").loc["biomass", "total"]
    words = runs.section(strip_survey, "estimates").partition("multiples of the estimates above")[2]
    assert f"{total * 0.5 * 44 / 12:,.0f} Mg" in words.partition("biomass_co2e")[2]
