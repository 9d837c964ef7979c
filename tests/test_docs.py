"""The examples in the README and the manual run."""

import re
import runpy
import shlex
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxvol as jv
from jaxvol.cli.main import app

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"```python\n(.*?)```", re.DOTALL)
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
# Later options win, so these shorten the studies whatever the example says.
BRIEFLY = {
    "cusum": ["--replicates", "20"],
    "tails": ["--replicates", "3"],
    "var-race": ["--refit-every", "399"],
}


def commands_in(page):
    """Return the arguments of each `jaxvol` line, up to any pipe."""
    blocks = [text for language, text in BLOCK.findall(page.read_text()) if language in ("", "sh")]
    lines = re.findall(r"^jaxvol ([^|\n]*)", "".join(blocks), re.MULTILINE)
    return [shlex.split(line, comments=True) for line in lines]


def write_files():
    """Write simulated prices under each name that the examples use."""
    params = {"mu": 0, "omega": 1e-5, "alpha[1]": 0.1, "beta[1]": 0.85, "nu": 5}

    def prices(first, last, names):
        dates = pd.bdate_range(first, last, name="date")
        returns = jv.simulate("garch+t", params, len(dates), len(names), seed=1).returns
        return 50 * np.exp(returns.cumsum()).set_axis(dates).set_axis(names, axis=1)

    wide = prices("2014-01-01", "2017-06-30", ["AAPL", "IBM", "SPY"])
    for name in ("prices.csv", "prices.csv.gz"):
        wide.to_csv(name)
    wide[["AAPL", "IBM"]].to_csv("stocks.csv")
    wide[["SPY"]].to_csv("funds.csv")
    Path("weights.csv").write_text("ticker,weight\nAAPL,0.6\nIBM,0.4\n")
    Path("downloads").mkdir()
    for name in wide:
        wide[name].rename("close").to_csv(f"downloads/{name}.csv")
    bars = prices("1994-07-04", "1999-12-31", ["close"])
    spread = np.random.default_rng(1).uniform(1.005, 1.02, len(bars))
    bars = bars.assign(high=bars["close"] * spread, low=bars["close"] / spread)
    for name in ("ohlc_petrobras_pn_1994_2000", "ohlc_itau_pn_1994_2000"):
        bars.to_csv(f"{name}.csv")
    bars.assign(open=bars["close"] * spread**0.5).to_csv("ohlc_us_stocks.csv")
    prices("2010-01-01", "2013-06-28", ["brl", "usd"]).to_csv("coffee_cepea_arabica.csv")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text())], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("prices.csv").write_text("date,A\n2024-01-02,100\n2024-01-03,101\n2024-01-04,99.5\n")
    namespace = {"__name__": __name__}
    for example in EXAMPLE.findall(page.read_text()):
        exec(compile(example, page.name, "exec"), namespace)
    assert "jv" in namespace


def anchors_in(page):
    """Return the anchor that GitHub gives each heading."""
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(page, link):
    name, _, anchor = link.partition("#")
    target = page.parent / name if name else page
    return target.exists() and (not anchor or anchor in anchors_in(target))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)]+)", BLOCK.sub("", page.read_text()))
    assert [link for link in links if not leads_somewhere(page, link)] == []


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(commands_in, PAGES)), ids=lambda page: page.name)
def test_commands_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_files()
    for arguments in commands_in(page):
        if arguments[0] == "study":
            arguments += BRIEFLY[arguments[1]]
        result = CliRunner().invoke(app, arguments, catch_exceptions=False)
        assert result.exit_code == 0, (arguments, result.stderr)
        if "-o" in arguments:
            assert Path(arguments[arguments.index("-o") + 1]).stat().st_size, arguments
        else:
            assert result.stdout, arguments


def test_the_readme_lists_every_page():
    listed = re.findall(r"\]\((.*?\.md)\)", PAGES[0].read_text().partition("## Manual")[2])
    assert sorted(ROOT / name for name in listed) == sorted([ROOT / "CHANGELOG.md", *PAGES[1:]])


def test_the_architecture_page_names_every_folder_and_only_real_files():
    named = set(
        re.findall(r"`([\w/]+(?:/|\.py))`", (ROOT / "docs" / "architecture.md").read_text())
    )
    roots = ROOT, ROOT / "jaxvol", ROOT / "kernels" / "jaxvol_kernels"
    assert [name for name in named if not any((root / name).exists() for root in roots)] == []
    assert {f"{path.parent.name}/" for path in ROOT.glob("jaxvol/*/__init__.py")} <= named


def test_every_model_part_is_at_the_top_level():
    parts = {name for name in vars(import_module("jaxvol.models")) if name[0].isupper()}
    assert "GARCH" in parts
    assert parts <= set(jv.__all__)


def test_the_api_reference_is_current():
    script = runpy.run_path(str(ROOT / "docs" / "write_api.py"))
    assert script["PAGE"].read_text(encoding="utf-8") == script["reference"](), "run: make docs"
