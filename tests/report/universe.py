"""A simulated universe with five planted problems, and the command that reports on it."""

import io
import json
import re

import numpy as np
import pandas as pd
from typer.testing import CliRunner

import jaxvol as jv
from jaxvol.cli.main import app

PARAMS = {"mu": 2e-4, "omega": 6e-6, "alpha[1]": 0.08, "beta[1]": 0.88}
MARKUP, FORMULA = "</script><img src=x onerror=alert(1)>$title", '=SUM(A1,"x")'
PLANTED = {
    "DEAD": "No recent price",
    "TICK": "Bad tick?",
    "SPLIT": "Unadjusted split?",
    "STALE": "Stale price",
}
WEIGHTS = {"S0": 2e6, "S1": 1e6, "SPIKE": 5e5, "S2": -7e5}


def clean_prices(names, days=900, seed=2):
    returns = jv.simulate("garch", PARAMS, days, len(names), seed=seed).returns
    dates = pd.bdate_range(end="2024-06-28", periods=days, name="date")
    return (50 * np.exp(returns.cumsum())).set_axis(dates).set_axis(names, axis=1)


def planted_prices():
    prices = clean_prices(
        [*(f"S{i}" for i in range(22)), "LATE", MARKUP, FORMULA, *PLANTED, "SPIKE"]
    )
    dates = prices.index
    prices.loc[: dates[550], "LATE"] = np.nan
    prices.loc[dates[-200] :, "DEAD"] = np.nan
    prices.loc[dates[-30], "TICK"] *= 10
    prices.loc[dates[-400] :, "SPLIT"] /= 1.5
    prices.loc[dates[-6] :, "STALE"] = prices["STALE"].iloc[-7]
    prices.loc[dates[-4] :, "SPIKE"] *= np.exp(np.cumsum([-0.05, 0.06, -0.04, -0.12]))
    return prices


def run(*arguments, status=0):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.stderr
    return result


def table_of(*arguments):
    return pd.read_csv(io.StringIO(run(*arguments).stdout))


def payload(page):
    """Return the page's data on each series, by name."""
    data = json.loads(re.search(r'application/json">(.*?)</script>', page.read_text("utf-8"))[1])
    return {row["name"]: row for row in data["series"]}


def text_of(page, name):
    """Return the text of the card or paragraph with this id."""
    found = re.search(rf'<(section|p) id="{name}".*?</\1>', page.read_text("utf-8"), re.DOTALL)
    return re.sub("<[^>]*>", "", found[0])
