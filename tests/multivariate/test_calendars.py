"""Series are correlated by day whatever their stamps, and never over dates that they lack."""

from io import StringIO

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from typer.testing import CliRunner

import jaxvol as jv
from jaxvol.cli.main import app
from tests.multivariate.examples import BOOK, SMALL, STOCKS, prices_of

pytestmark = pytest.mark.filterwarnings("ignore::jaxvol.FlagWarning")


def correlations_of(files, route):
    if route == "command":
        line = ["covariance", *map(str, files), "-m", "ccc", "--correlation"]
        return pd.read_csv(StringIO(CliRunner().invoke(app, line).stdout), index_col=0)
    if route == "files":
        returns = jv.read_returns(files)
    else:
        returns = pd.concat([jv.read_returns(path) for path in files], axis=1, sort=True)
    cov = jv.fit_covariance(returns, "ccc")
    assert cov.units == (False, True)
    return cov.correlation()


@pytest.mark.parametrize("route", ["files", "concat", "command"])
def test_daily_files_with_different_stamps_correlate_by_day(route, tmp_path):
    prices, files = prices_of(STOCKS), [tmp_path / "A.csv", tmp_path / "B.csv"]
    midnights = prices.index.tz_localize("America/New_York").tz_convert(None)
    prices[["A"]].set_axis(midnights.rename("timestamp")).to_csv(files[0])
    prices[["B"]].rename_axis("ts_event").to_csv(files[1], date_format="%Y-%m-%dT00:00:00Z")
    expected = jv.fit_covariance(STOCKS, "ccc").correlation().loc["A", "B"]
    assert correlations_of(files, route).loc["A", "B"] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("route", ["files", "concat", "command"])
def test_the_exports_of_polygon_and_databento(route, data_dir):
    files = [data_dir / "exports" / name for name in ("polygon_wide.csv", "databento_voo.csv")]
    found = correlations_of(files, route).loc["VIG", "databento_voo"]
    assert found == pytest.approx(0.82, abs=0.015)


def on_alternate_days(returns, odd, even):
    returns = returns.copy()
    returns.loc[returns.index[::2], odd] = returns.loc[returns.index[1::2], even] = np.nan
    return returns


def test_a_pair_without_common_dates_has_no_correlation_and_no_backtest():
    returns = on_alternate_days(STOCKS, ["A"], ["B"])
    with pytest.raises(ValueError, match="share too few dates"):
        jv.fit_covariance(returns)
    for weights in (BOOK, "equal"):
        with pytest.raises(ValueError, match="share too few dates"):
            jv.rolling_portfolio(returns, weights, 400, 100)


def test_a_series_that_shares_no_date_with_the_others_is_excluded():
    returns = on_alternate_days(SMALL, ["s0", "s1"], ["s2"])
    with pytest.warns(jv.DataWarning, match="no_overlap"):
        cov = jv.fit_covariance(returns)
    assert list(cov.excluded.index) == ["s2"]
    assert_frame_equal(cov.covariance(), jv.fit_covariance(returns[["s0", "s1"]]).covariance())
    with pytest.raises(ValueError, match="no_overlap"):
        cov.portfolio([0.4, 0.3, 0.3])
    with pytest.raises(ValueError, match="no_overlap"):
        jv.rolling_portfolio(returns, [0.4, 0.3, 0.3], 800, 100)
    with pytest.warns(jv.DataWarning, match="shared no dates"):
        jv.rolling_portfolio(returns, "equal", 800, 100)


def test_a_pair_that_only_a_third_series_links_is_named():
    returns = on_alternate_days(SMALL, ["s1"], ["s2"])
    with pytest.warns(jv.DataWarning, match="no date in common"):
        cov = jv.fit_covariance(returns, "ccc")
    assert cov.correlation().loc["s1", "s2"] > 0.05


def test_zeros_before_a_listing_count_as_empty_rows():
    padded, empty = STOCKS.copy(), STOCKS.copy()
    padded.iloc[:250, 1], empty.iloc[:250, 1] = 0.0, np.nan
    with pytest.warns(jv.DataWarning):
        cov = jv.fit_covariance(padded, "ccc")
    assert_frame_equal(cov.covariance(), jv.fit_covariance(empty, "ccc").covariance())
    while_listed = empty.corr().loc["A", "B"]
    assert cov.correlation().loc["A", "B"] == pytest.approx(while_listed, abs=0.03)
