"""The report in Chromium, as a reader uses it."""

import re
import shutil
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from playwright.sync_api import expect, sync_playwright
from pypdf import PdfReader

import jaxvol as jv
from tests.report.universe import FORMULA, MARKUP, PLANTED, clean_prices, run, table_of

BROWSER = shutil.which("chromium") or shutil.which("google-chrome")
pytestmark = pytest.mark.skipif(BROWSER is None, reason="needs chromium or google-chrome")
LAPTOP, PHONE = {"width": 1280, "height": 720}, {"width": 390, "height": 844}


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=BROWSER)


@contextmanager
def opened(browser, path, viewport=LAPTOP, **options):
    """Open a page, which must log nothing, raise nothing and request nothing."""
    with browser.new_context(viewport=viewport, offline=True, **options) as context:
        page, events = context.new_page(), []
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda what: events.append(what))
        page.on("request", lambda what: what.url.startswith("http") and events.append(what))
        page.goto(path.as_uri())
        page.wait_for_selector("#universe-chart path")
        yield page
        assert events == []


@pytest.fixture
def page(browser, folder):
    with opened(browser, folder / "report.html") as found:
        yield found


def number(text):
    digits = re.sub("[^0-9.-]", "", text.replace("\N{MINUS SIGN}", "-"))
    return float(digits) if digits else np.nan


def names(page):
    return page.locator("#table tbody .name").all_text_contents()


def shown(page):
    """Return the table's text, by series and heading."""
    rows = page.evaluate("[...table.rows].map((row) => [...row.cells].map((x) => x.textContent))")
    return pd.DataFrame(rows[1:], names(page), rows[0])


def is_on_screen(page, locator):
    box, size = locator.bounding_box(), page.viewport_size
    return box["x"] + box["width"] <= size["width"] and box["y"] + box["height"] <= size["height"]


def open_sheet(page, name):
    page.fill("#search", name)
    page.locator("#table tbody .name").first.click()
    page.wait_for_selector("#sheet path")


def test_the_table_and_its_download_equal_the_commands(page, folder):
    def by_series(*arguments):
        return table_of(*arguments, folder / "prices.csv").set_index("series").drop("DEAD")

    day, test = (
        by_series("forecast"),
        by_series("backtest", "-m", "garch", "--test-size", 250).drop("LATE"),
    )
    ten = by_series("forecast", "--horizon", 10, "--cumulative", "--last-step")
    with page.expect_download() as download:
        page.click("#download")
    saved = pd.read_csv(download.value.path(), index_col="series")
    table = shown(page).rename({FORMULA: f"'{FORMULA}"})
    assert list(saved.index) == list(table.index)
    for heading, column, expected, digits in (
        ("Volatility a year", "annualised_volatility_pct", day["annualised_volatility"], 1),
        ("1-day VaR", "var_1day_pct", day["value_at_risk"], 2),
        ("1-day ES", "es_1day_pct", day["expected_shortfall"], 2),
        ("10-day VaR", "var_10day_pct", ten["value_at_risk"], 2),
        ("10-day ES", "es_10day_pct", ten["expected_shortfall"], 2),
    ):
        assert_allclose(saved[column][day.index], 100 * expected, rtol=1e-5)
        found = table[heading][day.index].map(number)
        assert_allclose(found, 100 * expected, rtol=0, atol=0.501 * 10**-digits)
    for column in ("violations", "expected", "kupiec_pvalue", "independence_pvalue"):
        assert_allclose(saved[column][test.index], test[column], rtol=1e-5)
    assert set(saved.index[~saved["trusted"]]) == set(PLANTED)


def test_the_portfolio_comes_first_and_equals_the_command(page, folder):
    command = "portfolio", folder / "prices.csv", "--weights", folder / "weights.csv"
    day = table_of(*command, "--backtest", "--test-size", 250, "--contributions", folder / "c.csv")
    for steps, row in ((1, day), (10, table_of(*command, "--horizon", 10))):
        for name, column in (("var", "value_at_risk"), ("es", "expected_shortfall")):
            figure = page.locator(f"[data-figure={name}{steps}] .figure")
            assert number(figure.text_content()) == round(row[column].item())
    card = page.locator("main > :first-child")
    largest = pd.read_csv(folder / "c.csv").nlargest(1, "share").iloc[0]
    expect(card.locator("tbody tr").first).to_have_text(
        re.compile(f"^{largest['series']}.*{largest['share']:.1%}$")
    )
    expect(card).to_contain_text(re.compile(f"{day['violations'].item()} breach(es)? in 250 days"))
    assert card.locator(".breach").count() == day["violations"].item()


def test_the_five_problems_are_on_the_first_screen(page):
    for name, label in PLANTED.items():
        item = page.locator("#untrusted li", has_text=name)
        expect(item).to_contain_text(label)
        assert is_on_screen(page, item)
    for card in ("#rises", "#highest"):
        first = page.locator(f"{card} .name").first
        assert (first.text_content(), is_on_screen(page, first)) == ("SPIKE", True)
    assert set(names(page)[:3]) == {"TICK", "STALE", "SPIKE"}


def test_sorting_and_filtering(page):
    for sign in (-1, 1):
        page.get_by_role("button", name="Volatility a year").click()
        values = shown(page)["Volatility a year"].map(number)
        assert (sign * values[:-1]).is_monotonic_increasing
        assert values.index[-1] == "DEAD"
    page.select_option("#filter", "untrusted")
    assert set(names(page)) == set(PLANTED)
    page.fill("#search", "bad ti")
    assert names(page) == ["TICK"]
    expect(page.locator("#count")).to_have_text("1 of 30 series")


@pytest.mark.filterwarnings("ignore::jaxvol.DataWarning")
def test_a_sheet_reads_out_the_fits_own_paths(page, folder):
    fit = jv.fit(jv.read_returns(folder / "prices.csv")["S3"])
    open_sheet(page, "S3")
    headings = page.locator("#sheet h3").all_text_contents()
    assert headings[2:] == ["Backtest, out of sample", "Breaks", "Flags and concerns", "Parameters"]
    recent, whole, backtest = page.locator("#sheet .chart").all()
    assert whole.locator(".date").all_text_contents() == [
        "Jul",
        "2022",
        "Jul",
        "2023",
        "Jul",
        "2024",
    ]
    for chart in (recent, whole):
        chart.hover(position={"x": 200, "y": 50})
        date, value = chart.locator(".readout").text_content().split(": ")
        assert number(value) == pytest.approx(100 * 252**0.5 * fit.volatility[date], abs=0.05)
    recent.press("End")
    text = recent.locator(".readout").text_content()
    assert text == f"Forecast, 10 days ahead: {fit.forecast(10).annualised_volatility[10]:.1%}"
    backtest.press("ArrowLeft")
    last = re.match(r"28 Jun 2024: return (.*), VaR", backtest.locator(".readout").text_content())
    assert number(last[1]) == pytest.approx(100 * fit._returns.values[0, -1], abs=0.005)
    count = backtest.locator(".breach").count()
    expect(page.locator("#sheet")).to_contain_text(re.compile(f"{count} breach(es)? in 250 days"))


def test_every_sheet_opens_by_keyboard_and_names_stay_text(page):
    order = names(page)
    for key in ("Tab", "Enter", "Tab", "Tab", "Tab"):
        page.keyboard.press(key)
    expect(page.locator("#download")).to_be_focused()
    page.locator("#table thead button").last.focus()
    for key in ("Tab", "Enter"):
        page.keyboard.press(key)
    expect(page.locator("#close")).to_be_focused()
    page.keyboard.press("Shift+Tab")
    for name in order:
        expect(page.locator("#name")).to_have_text(name)
        page.keyboard.press("Enter")
    expect(page.locator("#name")).to_have_text(order[0])
    page.keyboard.press("Escape")
    expect(page.locator("#table tbody .name").first).to_be_focused()
    assert {MARKUP, FORMULA} <= set(order)
    assert page.locator("img").count() == 0


def test_a_phone_shows_the_var_and_reads_out_on_touch(browser, folder):
    with opened(browser, folder / "report.html", PHONE, has_touch=True, is_mobile=True) as page:
        assert page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]
        assert is_on_screen(page, page.locator("[data-figure=es10]"))
        assert is_on_screen(page, page.locator("#headline"))
        for heading in ("1-day VaR", "10-day VaR"):
            button = page.locator("#table").get_by_role("button", name=heading)
            button.scroll_into_view_if_needed()
            assert is_on_screen(page, button)
        open_sheet(page, "SPIKE")
        assert page.evaluate("detail.scrollWidth") <= PHONE["width"]
        page.locator("#sheet .chart").first.tap()
        expect(page.locator("#sheet .readout").first).to_have_text(re.compile(r"2024: [\d.]+%"))


def test_printing_gives_every_row(browser, tmp_path):
    series = [f"N{i}X" for i in range(230)]
    clean_prices(series, 120).to_csv(tmp_path / "prices.csv")
    run("report", tmp_path / "prices.csv", "-o", tmp_path / "report.html")

    def printed():
        page.pdf(path=tmp_path / "report.pdf", prefer_css_page_size=True)
        return "".join(sheet.extract_text() for sheet in PdfReader(tmp_path / "report.pdf").pages)

    with opened(browser, tmp_path / "report.html") as page:
        assert len(names(page)) == 200
        whole = printed()
        assert set(re.findall(r"N\d+X", whole)) == set(series)
        assert whole.count("28 Jun 2024") > 230  # The last column is not cut off.
        page.click("#more")
        assert len(names(page)) == 230
        open_sheet(page, "N7X")
        assert "Robust standard error" in printed()
