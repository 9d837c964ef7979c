"""`jaxvol report` embeds the fit's numbers, and a browser shows them."""

import json
import os
import re
import shutil
import signal
import subprocess
import threading
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pytest
import typer
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import jaxvol as jv
from jaxvol.cli.report import report

PARAMS = {"mu": 0.05, "omega": 0.1, "alpha[1]": 0.1, "beta[1]": 0.8}
NAME = "</script><b>$title"
BROWSER = shutil.which("chromium") or shutil.which("google-chrome")


def run(*arguments):
    app = typer.Typer()
    app.command()(report)
    return CliRunner().invoke(app, list(map(str, arguments)))


@pytest.fixture(scope="module")
def returns():
    table = jv.simulate("garch", PARAMS, 600, 3, seed=2).returns
    table.columns, table.index = ["calm", NAME, "surging"], pd.bdate_range("2020", periods=600)
    table.iloc[[0, 1, 300], 1] = np.nan
    table.iloc[450:, 2] *= 8
    return table.assign(flat=0.0).rename_axis("date")


@pytest.fixture(scope="module")
def fit(returns):
    return jv.fit(returns.drop(columns="flat"))


@pytest.fixture(scope="module")
def page(returns, tmp_path_factory):
    source = tmp_path_factory.mktemp("report") / "returns.csv"
    returns.to_csv(source)
    output = source.with_suffix(".html")
    result = run(source, "-o", output, "--kind", "returns", "--level", 0.05, "--horizon", 5)
    assert result.exit_code == 0, result.output
    return output.read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def rows(page):
    data = json.loads(re.search(r'application/json">(.*?)</script>', page)[1])
    return {row["name"]: row for row in data["series"]}


def test_the_numbers_are_the_fits(rows, fit):
    for name in fit:
        row, forecast = rows[name], fit[name].forecast(5)
        assert_allclose(row["params"], fit.params.loc[name], rtol=1e-4)
        assert_allclose([row["now"], row["ahead"]], forecast.volatility[[1, 5]], rtol=1e-4)
        assert_allclose(row["var"], forecast.value_at_risk(0.05)[1], rtol=1e-4)
        assert row["violations"] == fit[name].backtest(0.05)["violations"]


def test_breaks_and_reasons_for_attention(rows, returns):
    located = returns.index[rows["surging"]["breaks"]]
    assert list(located) == list(jv.breaks.icss(returns["surging"])["location"]) != []
    assert (rows["calm"]["verdict"], rows["calm"]["reasons"]) == ("pass", {})
    assert "high volatility" in rows["surging"]["reasons"]
    assert list(rows["flat"]["reasons"]) == ["not fitted", "zero_returns"]


@pytest.mark.parametrize(
    ("output", "message"), [("absent/report.html", "no folder"), ("report.csv", "end in .html")]
)
def test_the_output_is_checked_before_the_input_is_read(tmp_path, output, message):
    result = run(tmp_path / "missing.csv", "-o", tmp_path / output)
    assert result.exit_code == 2
    assert message in result.output


def first_console_message(path):
    """Open a page, and return the first line of its console, or nothing after a minute."""
    flags = "--headless --no-sandbox --enable-logging=stderr --disable-background-networking"
    offline = "--host-resolver-rules=MAP * ~NOTFOUND"
    command = [BROWSER, *flags.split(), offline, f"--user-data-dir={path.parent}/profile"]
    with subprocess.Popen(
        [*command, path.as_uri()], stderr=subprocess.PIPE, text=True, process_group=0
    ) as browser:
        deadline = threading.Timer(60, os.killpg, (browser.pid, signal.SIGKILL))
        deadline.start()
        first = next((line for line in browser.stderr if ":CONSOLE" in line), "")
        deadline.cancel()
        if first:
            os.killpg(browser.pid, signal.SIGKILL)
    return first


@pytest.mark.skipif(BROWSER is None, reason="needs chromium or google-chrome on the PATH")
def test_a_browser_searches_sorts_and_draws(page, fit, returns, tmp_path):
    head, end, tail = page.rpartition("</script>")
    driver = Path(__file__).with_name("drive_page.js").read_text().replace("</", "<\\/")
    (tmp_path / "page.html").write_text(head + driver + end + tail, encoding="utf-8")
    # Any error, or any request that the page's policy refused, would come before the driver's.
    message = first_console_message(tmp_path / "page.html")
    assert "seen:" in message
    seen = json.loads(unquote(re.search("seen:(.*):end", message)[1]))

    order = list(fit.forecast().volatility[1].sort_values().index)
    assert (seen["ascending"], seen["descending"]) == ([*order, "flat"], [*order[::-1], "flat"])
    assert (seen["searched"], seen["unfitted"], seen["chosen"]) == (["calm"], ["flat"], NAME)
    assert seen["dots"] == fit[NAME].backtest(0.05)["violations"]
    assert seen["requests"] == 0
    exact = np.array([returns[NAME], fit.volatility[NAME], fit.value_at_risk(0.05)[NAME]])[:, 2:]
    assert_allclose(np.array(seen["paths"], dtype=float), exact, rtol=0.01, atol=0.01)
