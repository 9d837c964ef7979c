"""Figures show returns in per cent, volatility in per cent a year, and forecasts on dates."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import dates, pyplot
from numpy.testing import assert_allclose, assert_array_equal

import jaxvol as jv
from jaxvol.data.frequency import next_dates

PARAMS = {"mu": 0.0, "omega": 0.1, "alpha[1]": 0.1, "beta[1]": 0.8}
DECIMAL = PARAMS | {"omega": 1e-5}
PERCENT = jv.simulate("garch", PARAMS, 400, 3, seed=1).returns.set_axis(list("ABC"), axis=1)
PERCENT.index = pd.bdate_range(end="2024-03-07", periods=400)


@pytest.fixture(autouse=True)
def _no_windows():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def filtered(returns):
    return jv.filter(returns / 100, "garch", DECIMAL)


def variances(y, horizon=0):
    """In per cent squared, for each return and then each step ahead."""
    h = [np.mean(y**2) * 0.9 + 0.1]
    for value in y:
        h.append(0.1 + 0.1 * value**2 + 0.8 * h[-1])
    return np.append(h[:-1], 1 + (h[-1] - 1) * 0.9 ** np.arange(horizon))


def drawn(figure):
    lines = [line.get_ydata() for ax in figure.axes for line in ax.lines]
    bands = [each.get_paths()[0].vertices[:, 1] for ax in figure.axes for each in ax.collections]
    return np.concatenate([*lines, *bands])


@pytest.mark.parametrize(
    "draw",
    [
        *(
            lambda y, kind=kind: jv.fit(y["A"]).plot(kind)
            for kind in ("volatility", "var", "forecast", "fan", "news_impact")
        ),
        lambda y: jv.fit(y).plot(),
        lambda y: jv.rolling(y, window=350, refit_every=50).plot(),
        lambda y: jv.rolling(y, window=350, refit_every=50).plot("volatility", series="B"),
        lambda y: jv.select(y, ["constvar", "garch"]).plot(series="B"),
        lambda y: jv.breaks.plot(y, series="B"),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxvol.FlagWarning")
def test_decimals_and_per_cent_give_one_picture(draw):
    decimal, percent = draw(PERCENT / 100), draw(PERCENT)
    assert_allclose(drawn(decimal), drawn(percent), rtol=1e-6, atol=1e-9)
    for figure, reading in ((decimal, "decimals"), (percent, "per cent")):
        assert "%" in figure.axes[0].get_ylabel()
        assert f"data read as {reading}" in [t.get_text() for ax in figure.axes for t in ax.texts]


def test_the_forecast_continues_the_volatility_on_weekdays():
    ax = filtered(PERCENT["A"]).plot("forecast", horizon=3).axes[0]
    history, forecast, long_run, _ = ax.lines
    expected = np.sqrt(252 * variances(PERCENT["A"], 3))
    assert_allclose(np.append(history.get_ydata(), forecast.get_ydata()), expected[-63:])
    assert_array_equal(history.get_xdata(), PERCENT.index[-60:])
    assert_array_equal(forecast.get_xdata(), pd.to_datetime(["20240308", "20240311", "20240312"]))
    assert_allclose(long_run.get_ydata(), np.sqrt(252))
    assert ax.get_ylabel() == "volatility, % a year"


def test_the_fan_lies_on_dates_too():
    ax = filtered(PERCENT["A"]).plot("fan", horizon=2).axes[0]
    edges = pd.to_datetime(["2024-03-07 12:00", "2024-03-09 12:00", "2024-03-12 12:00"])
    assert_allclose(ax.patches[0].get_data().edges, dates.date2num(edges), rtol=1e-12)


def test_an_integrated_model_has_no_long_run_level():
    ax = jv.fit(PERCENT["A"], "ewma").plot("forecast").axes[0]
    assert [text.get_text() for text in ax.get_legend().texts] == ["fitted", "forecast"]


def test_a_forecast_follows_the_returns_that_were_held_out():
    race = jv.compare(PERCENT["A"], ["constvar", "garch"], test_size=50, bds=False)
    history, forecast, *_ = race.fits["garch"].plot("forecast").axes[0].lines
    assert history.get_xdata()[-1] == PERCENT.index[-1] < forecast.get_xdata()[0]


def test_without_dates_nothing_is_annualised_unless_asked():
    fit, expected = filtered(PERCENT["A"].to_numpy()), np.sqrt(variances(PERCENT["A"], 2)[-2:])
    for periods, root, label in ((None, 1, "period"), (144, 12, "year")):
        ax = fit.plot("forecast", horizon=2, periods_per_year=periods).axes[0]
        assert_allclose(ax.lines[1].get_data(), [[1, 2], root * expected])
        assert ax.get_ylabel() == f"volatility, % a {label}"


def test_dates_in_text_are_dates():
    ax = filtered(PERCENT["A"].set_axis(PERCENT.index.strftime("%Y-%m-%d"))).plot().axes[1]
    assert_array_equal(ax.lines[0].get_xdata(), PERCENT.index)


def test_ambiguous_returns_warn_unless_the_user_says_which():
    y = PERCENT["A"] / 7
    fit = jv.filter(y, "garch", PARAMS | {"omega": 0.1 / 49})
    with pytest.warns(jv.DataWarning, match="percent=True or False"):
        fit.plot()
    fit.plot("qq")
    for percent, factor in ((True, 1), (False, 100)):
        assert_allclose(fit.plot(percent=percent).axes[0].lines[0].get_ydata(), factor * y)
    for wrong in ({"percent": "yes"}, {"periods_per_year": 0}):
        with pytest.raises((TypeError, ValueError), match=next(iter(wrong))):
            fit.plot(**wrong)


@pytest.mark.parametrize("result_of", [jv.fit, lambda y: jv.rolling(y, window=350, refit_every=50)])
def test_known_units_are_not_inferred_again(result_of):
    quiet = PERCENT["A"] / 30
    returns = jv.read_returns(100 * np.exp(quiet.cumsum() / 100), kind="prices", percent=True)
    ax = result_of(returns).plot("var").axes[0]
    assert_allclose(ax.lines[0].get_ydata()[-40:], quiet[-40:], atol=1e-10)
    assert not any("read as" in text.get_text() for text in ax.texts)


def test_the_callers_panel_holds_the_volatility_and_a_twin_the_returns():
    figure, ax = pyplot.subplots()
    assert filtered(PERCENT["A"]).plot(ax=ax) is figure
    assert_allclose(ax.lines[0].get_ydata()[-99:], np.sqrt(252 * variances(PERCENT["A"]))[-99:])
    assert_allclose(figure.axes[1].lines[0].get_ydata(), PERCENT["A"])
    assert ax.get_title("left").startswith("A: volatility")


def test_the_universe_has_each_series_calendar_and_leaves_out_those_that_ended():
    table = PERCENT.set_axis(pd.date_range(end="2024-03-07", periods=400))
    table.loc[table.index.day_of_week > 4, "B"], table.iloc[200:, 2] = np.nan, np.nan
    with pytest.warns(jv.FlagWarning, match="ended"):
        ax = filtered(table).plot().axes[3]
    latest = [np.sqrt(n * variances(table[x].dropna())[-1]) for x, n in (("A", 365), ("B", 252))]
    bars = ax.patches
    assert sum(bar.get_height() for bar in bars) == 2
    assert_allclose([bars[0].get_x(), bars[-1].get_x() + bars[-1].get_width()], sorted(latest))
    assert "without 1 that ended" in ax.get_title("left")


@pytest.mark.parametrize(
    ("divisor", "weights", "factor", "label"),
    [
        (100, [0.5, 0.3, 0.2], 100, "return, %"),
        (1, [0.5, 0.3, 0.2], 1, "return, %"),
        (100, [5e5, 3e5, 2e5], 1, "profit, in money"),
        (1, [5e5, 3e5, 2e5], 1, "profit, in money"),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxvol.FlagWarning")
def test_a_portfolio_is_in_money_or_in_per_cent(divisor, weights, factor, label):
    past = jv.rolling_portfolio(PERCENT / divisor, weights, 350, 50, model="ccc", correct=False)
    ax = past.plot(0.05).axes[0]
    profit = np.expm1(PERCENT[350:] / 100) @ weights
    assert_allclose(ax.lines[0].get_ydata(), profit * (100 if "%" in label else 1))
    assert_allclose(ax.lines[1].get_ydata(), factor * past.value_at_risk(0.05))
    assert ax.get_ylabel() == label


@pytest.mark.parametrize("frequency", ["min", "h", "B", "W", "MS"])
@pytest.mark.parametrize("count", [12, 25, 60, 400])
@pytest.mark.filterwarnings("ignore::jaxvol.JaxvolWarning")
def test_date_ticks_are_few_and_evenly_spread(frequency, count):
    y = PERCENT["A"][:count].set_axis(pd.date_range("1990-01-20", periods=count, freq=frequency))
    ax = filtered(y).plot("var", percent=False).axes[0]
    gaps = np.diff(ticks := ax.get_xticks())
    assert 2 <= len(ticks) <= 12
    assert gaps.min() > 0.65 * gaps.max()


@pytest.mark.parametrize(
    "frequency",
    [
        *("B", "D", "W-FRI", "2W-WED", "ME", "BME", "MS", "BMS", "QE", "BQE", "YE"),
        pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu"),
        pd.DateOffset(months=1),
    ],
)
@pytest.mark.parametrize("zone", [None, "America/New_York"])
def test_next_dates_continue_a_calendar(frequency, zone):
    whole = pd.date_range("1970-01-15", periods=75, freq=frequency)
    assert next_dates(whole[:60].tz_localize(zone), 15).tolist() == whole[60:].tolist()


def test_next_dates_after_a_holiday_and_within_a_day():
    fridays = pd.date_range(end="2024-04-05", periods=40, freq="W-FRI")
    before_easter = fridays[:-2].append(pd.to_datetime(["2024-03-28"]))
    assert next_dates(before_easter, 1)[0] == fridays[-1]
    assert next_dates(pd.date_range("2024", periods=99, freq="h"), 1) is None
