import os
import re
import shutil

import pytest

from tests.report import runs

pytestmark = pytest.mark.browser


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (program := shutil.which(os.environ.get("SYLVEST_TEST_CHROMIUM", "chromium"))):
        pytest.skip("Chromium is not on the PATH, and SYLVEST_TEST_CHROMIUM does not name it")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


def opened(browser, folder, tmp_path, width):
    """The page by itself and offline, and everything that it asked for or complained of."""
    file = shutil.copy(folder / "report.html", tmp_path / "alone.html")
    page, events = browser.new_page(viewport={"width": width, "height": 900}, offline=True), []
    page.on("request", lambda request: request.url.startswith("data:") or events.append(request.url))
    for kind in ("console", "pageerror", "dialog"):
        page.on(kind, lambda event: events.append(event))
    page.goto(file.as_uri())
    assert events == [file.as_uri()]
    return page


@pytest.mark.parametrize("width", [375, 1200])
def test_the_page_is_whole_offline_and_fits_the_screen(browser, strip_survey, tmp_path, width):
    page = opened(browser, strip_survey, tmp_path, width)
    widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) == 6  # the survey; of biomass two maps, the estimators, the model and its residuals
    assert min(widths) > 100
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.evaluate("[...document.links].every(link => document.querySelector(link.hash))")
    assert page.locator(".card .figure").first.bounding_box()["y"] < 600


def test_the_page_prints_on_a4_with_no_table_cut_off(browser, strip_survey, tmp_path):
    page = opened(browser, strip_survey, tmp_path, 680)  # the 180 mm between the margins
    page.emulate_media(media="print")
    assert page.evaluate("[...document.querySelectorAll('table')].every(table => table.offsetWidth <= 680)")
    printed = page.pdf(prefer_css_page_size=True)
    assert 4 <= len(re.findall(rb"/Type /Page\b", printed)) <= 9
    assert re.search(rb"/MediaBox \[0 0 59[45]", printed)


def test_names_are_shown_as_typed(browser, awkward_names, tmp_path):
    page = opened(browser, awkward_names, tmp_path, 1200)
    assert page.locator("script, i, u, r").count() == 0
    assert page.locator(".card h3").inner_text() == runs.VARIABLE
    assert all(name in page.locator("#zones").inner_text() for name in [*runs.STRATA, *runs.TOWNS[:3]])
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
