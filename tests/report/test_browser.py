"""The pages in headless Chromium."""

import shutil

import pytest

from optim.report import figures, write_report
from tests.report.conftest import MAKERS, ODD_NAME
from tests.street import ODD

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("Chromium is not on the PATH")
    with playwright.sync_playwright() as driver:
        chromium = driver.chromium.launch(executable_path=program, args=QUIET)
        yield chromium
        chromium.close()


@pytest.fixture
def open_report(browser, tmp_path):
    """Opens a result's page offline. In the end it must have logged no error and asked for no other file."""
    page, faults, requests = browser.new_page(offline=True), [], []
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("request", lambda request: request.url.startswith(("data:", "blob:")) or requests.append(request.url))
    path = tmp_path / "report.html"

    def open_(result):
        write_report(result, path)
        assert path.stat().st_size < 15e6
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-drawn]", timeout=120_000)
        return page

    yield open_
    page.close()
    assert faults == []
    assert requests == [path.as_uri()]


@pytest.mark.parametrize("kind", MAKERS)
@pytest.mark.sampled(5)
def test_every_figure_is_drawn(open_report, results, kind):
    page = open_report(results[kind])
    marks = ".point, .js-line, .js-fill, .sankey-link, .hm image"
    drawn = page.eval_on_selector_all(".chart", f"all => all.filter(c => c.querySelector('{marks}')).map(c => c.id)")
    assert drawn == list(figures(results[kind])) != []


def test_the_slider_shows_the_new_line_from_its_stage_on(open_report, results):
    page = open_report(results["plan"])
    page.locator("#map .slider-container").scroll_into_view_if_needed()
    rail = page.locator("#map .slider-rail-rect").bounding_box()
    thick = "[...document.querySelectorAll('#map .js-line')].filter(l => l.style.strokeWidth == '4.5px')"
    in_plot = f"{thick}.filter(l => l.closest('.plot, .overplot')).length"
    for stage, new_lines in ((0, 0), (2, 1), (1, 0)):
        page.mouse.click(rail["x"] + 2 + (rail["width"] - 4) * stage / 2, rail["y"] + rail["height"] / 2)
        page.wait_for_function(f"() => {in_plot} == {new_lines}")
        assert page.evaluate("document.getElementById('map').layout.sliders[0].active") == stage


def test_a_phone_needs_no_scrolling_sideways_for_the_opening(open_report, results):
    page = open_report(results["missed cap"])
    page.set_viewport_size({"width": 375, "height": 700})
    assert (
        page.eval_on_selector_all(
            "#overview, #overview *", "all => all.filter(e => e.getBoundingClientRect().right > 375).length"
        )
        == 0
    )


def test_names_stay_text(open_report, results):
    page = open_report(results["plan"])
    assert page.inner_text("h1") == ODD_NAME
    assert f"Line {ODD_NAME}" in page.locator("td").all_inner_texts()
    assert any(label.startswith(ODD_NAME[:18]) for label in page.locator("#map .textpoint").all_text_contents())


def test_a_town_s_map_comes_first_tells_of_each_thing_and_keeps_its_scale(open_report, results):
    page = open_report(results["heat plan"])
    assert page.locator("h3").first.inner_text() == "How each building is heated"
    assert ODD in page.locator("#map .legendtext").all_text_contents()
    page.locator("#map").scroll_into_view_if_needed()

    def pixel(x, y):
        script = """([x, y]) => {
            const map = document.getElementById('map'), box = map.getBoundingClientRect();
            const {xaxis, yaxis} = map._fullLayout;
            return [box.x + xaxis._offset + xaxis.d2p(x), box.y + yaxis._offset + yaxis.d2p(y)]; }"""
        return page.evaluate(script, [x, y])

    def bar():
        width = page.eval_on_selector("#map .shapelayer path", "bar => bar.getBBox().width")
        return width / (pixel(1, 0)[0] - pixel(0, 0)[0]), page.text_content("#map .shape-label-text")

    for place, tip in ((-50, 10), f"Building {ODD}: Heat network from 2030, 175 MWh"), ((-100, 0), "main: dn50, 100 m"):
        page.mouse.move(*pixel(*place))
        page.wait_for_function("tip => document.querySelector('#map .hovertext')?.textContent.includes(tip)", arg=tip)
    assert bar() == (pytest.approx(50, rel=0.02), "50 m")
    page.mouse.move(*pixel(-75, 11))
    page.mouse.down()
    page.mouse.move(*pixel(-25, -11), steps=4)
    page.mouse.up()
    page.wait_for_function("() => document.querySelector('#map .shape-label-text').textContent == '10 m'")
    assert bar() == (pytest.approx(10, rel=0.02), "10 m")
