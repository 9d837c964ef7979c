"""Every public argument that takes a table, with a call that gives it one."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxvol as jv

PARAMS = {"mu": 0.0, "omega": 0.1, "alpha[1]": 0.1, "beta[1]": 0.8}
_DATES = pd.bdate_range("2021-01-04", periods=305)
_RANDOM = np.random.default_rng(3)


def _table(values, columns="ab"):
    return pd.DataFrame(values, _DATES[: len(values)], list(columns))


_ALL = _table(jv.simulate("garch", PARAMS, len(_DATES), 2, seed=4).returns.to_numpy())
_ALL_X = _table(_RANDOM.uniform(0.5, 1.5, _ALL.shape), "uv")
_ALL_HIGH = _table(100 + _RANDOM.uniform(0.5, 3, _ALL.shape))
_ALL_LOW = _table(100 - _RANDOM.uniform(0.5, 3, _ALL.shape))
R, X, HIGH, LOW = (table.iloc[:300] for table in (_ALL, _ALL_X, _ALL_HIGH, _ALL_LOW))
NEW, NEW_X, NEW_HIGH, NEW_LOW = (table.iloc[300:] for table in (_ALL, _ALL_X, _ALL_HIGH, _ALL_LOW))
VAR = _table(-_RANDOM.uniform(1, 2, R.shape))
LOSS_A, LOSS_B = R**2, (R - VAR) ** 2 / 3
BREAKS = pd.DataFrame({"series": ["a", "b"], "location": _DATES[[150, 100]]})
_ALL_MEASURE = np.log(_ALL_HIGH / _ALL_LOW) ** 2
MEASURE, NEW_MEASURE = _ALL_MEASURE.iloc[:300], _ALL_MEASURE.iloc[300:]
_BARS = {"high": HIGH, "low": LOW, "open": 0.3 * HIGH + 0.7 * LOW, "close": 0.6 * HIGH + 0.4 * LOW}
ON_X = {"x": X, "variance_x": X}
ON_NEW_X = {"x": NEW_X, "variance_x": NEW_X}
X_PARAMS = PARAMS | {"u": 0.3, "v": -0.1, "omega[u]": 0.05, "omega[v]": 0.2}


class EntryPoint(NamedTuple):
    """A table, and the call that takes it.

    Attributes:
        role: "lead" sets the rows and series of the result. "joined" holds series and "shared"
            regressors, both matched by label. "steps" are regressors whose order is that of time.
    """

    table: pd.DataFrame
    call: Callable
    role: str = "lead"


@cache
def fitted(kind):
    return {
        "plain": lambda: jv.filter(R, "garch", PARAMS),
        "x": lambda: jv.filter(R, "garch", X_PARAMS, **ON_X),
        "range": lambda: jv.fit(R, "parkinson", high=HIGH, low=LOW),
        "realised": lambda: jv.fit(R, "realgarch", realised=MEASURE),
        "bootstrap": lambda: jv.fit(R, "constvar", **ON_X).bootstrap(20),
        "covariance": lambda: _covariance(R, "garch"),
        "covariance x": lambda: _covariance(R, "constvar", **ON_X),
        "qar": lambda: jv.qar.fit(R),
        "qar x": lambda: jv.qar.fit(R, x=X),
    }[kind]()


def _each_argument(name, call, tables, role):
    def entry(argument):
        return EntryPoint(tables[argument], lambda t: call(**tables | {argument: t}), role)

    return {f"{name}({argument})": entry(argument) for argument in tables}


def _like_fit(name, call, with_x="constvar"):
    """The arguments of a function that takes the settings of `fit`."""
    ranges = {"high": HIGH, "low": LOW}
    return {
        f"{name}(data)": EntryPoint(R, lambda t: call(t, "garch")),
        **_each_argument(name, lambda **k: call(R, with_x, **k), ON_X, "shared"),
        **_each_argument(name, lambda **k: call(R, "parkinson", **k), ranges, "joined"),
        f"{name}(realised)": EntryPoint(
            MEASURE, lambda t: call(R, "realgarch", realised=t), "joined"
        ),
    }


def _filter(data, model, **inputs):
    if kind := {"parkinson": "range", "realgarch": "realised"}.get(model):
        return jv.filter(data, model, fitted(kind).params, **inputs).volatility
    return jv.filter(data, model, X_PARAMS if inputs else PARAMS, **inputs).volatility


def _rolling(data, model, **inputs):
    return jv.rolling(data, model, window=280, refit_every=20, **inputs).volatility


def _compare(data, model, **inputs):
    found = jv.compare(data, [model], test_size=20, bds=False, n_boot=20, **inputs)
    return found.out_of_sample["qlike"]


def _covariance(data, margins, **inputs):
    return jv.fit_covariance(data, "ewma", margins, **inputs)


def _rolling_portfolio(data, **inputs):
    return jv.rolling_portfolio(
        data, "equal", 280, model="ewma", correct=False, **inputs
    ).volatility


_AHEAD = {
    "covariance": lambda **k: fitted("covariance x").covariance(5, **k),
    "correlation": lambda **k: fitted("covariance x").correlation(5, **k),
    "minimum_variance": lambda **k: fitted("covariance x").minimum_variance(5, **k),
    "portfolio": lambda **k: (
        fitted("covariance x").portfolio([1, 2], **k).contributions(5)["share"]
    ),
    "simulate": lambda **k: fitted("covariance x").simulate(5, seed=0, **k).returns,
}


def _plotted(data):
    return jv.breaks.plot(data, series="b").axes[-1].lines[0].get_ydata()


_BACKTEST = {"returns": R, "var": VAR, "es": VAR * 1.3}
_INTERVAL = {"returns": R, "lower": VAR, "upper": -VAR}
_LOSSES = {"loss_a": LOSS_A, "loss_b": LOSS_B}


def _aligned(name, call, tables):
    entries = _each_argument(name, call, tables, "joined")
    first = next(iter(entries))
    return entries | {first: entries[first]._replace(role="lead")}


ENTRY_POINTS = {
    **_like_fit("fit", lambda *a, **k: jv.fit(*a, **k).params),
    **_like_fit("filter", _filter, "garch"),
    **_like_fit("rolling", _rolling),
    **_like_fit("compare", _compare),
    **_like_fit("select", lambda t, model, **k: jv.select(t, [model], **k).table),
    **_like_fit("fit_covariance", lambda t, m, **k: _covariance(t, m, **k).correlation_history()),
    "rolling_portfolio(data)": EntryPoint(R, _rolling_portfolio),
    **_each_argument(
        "rolling_portfolio",
        partial(_rolling_portfolio, R, margins="parkinson"),
        {"high": HIGH, "low": LOW},
        "joined",
    ),
    "rolling_portfolio(realised)": EntryPoint(
        MEASURE, lambda t: _rolling_portfolio(R, margins="realgarch", realised=t), "joined"
    ),
    "compare(proxy)": EntryPoint(MEASURE, lambda t: _compare(R, "garch", proxy=t), "joined"),
    "Fit.update(realised)": EntryPoint(
        NEW_MEASURE, lambda t: fitted("realised").update(NEW, realised=t).volatility, "joined"
    ),
    **_aligned(
        "realised.from_ohlc",
        partial(jv.realised.from_ohlc, overnight=True),
        {"close": _BARS["close"], **_BARS, "adjusted_close": 0.9 * _BARS["close"]},
    ),
    **_aligned(
        "realised.har",
        lambda **k: jv.realised.har(model="harq", **k).params,
        {"x": MEASURE, "quarticity": MEASURE**2 * HIGH},
    ),
    **_aligned(
        "realised.rolling_har",
        lambda **k: jv.realised.rolling_har(model="harq", window=280, **k).variance,
        {"x": MEASURE, "quarticity": MEASURE**2 * HIGH},
    ),
    "Covariance.update(rows)": EntryPoint(
        NEW, lambda t: fitted("covariance").update(t).margins.forecast().variance, "joined"
    ),
    **{
        name: entry
        for method, call in _AHEAD.items()
        for name, entry in _each_argument(f"Covariance.{method}", call, ON_NEW_X, "steps").items()
    },
    "breaks.fit_segments(data)": EntryPoint(
        R, lambda t: jv.breaks.fit_segments(t, BREAKS, "constvar").parts.params
    ),
    **_aligned("backtest", lambda **k: jv.backtest(level=0.05, **k), _BACKTEST),
    **_aligned("risk.coverage", lambda **k: jv.risk.coverage(level=0.9, **k), _INTERVAL),
    **_aligned("risk.diebold_mariano", partial(jv.risk.diebold_mariano, horizon=3), _LOSSES),
    "risk.model_confidence_set(losses)": EntryPoint(
        LOSS_B, lambda t: jv.risk.model_confidence_set({"A": LOSS_A, "B": t}, n_boot=50), "joined"
    ),
    "risk.fit_tail(losses)": EntryPoint(R, lambda t: jv.risk.fit_tail(t, k=40).std_errors()),
    "clip_outliers(data)": EntryPoint(R, lambda t: jv.clip_outliers(t, 1.5, train_size=50)),
    "describe(data)": EntryPoint(R, jv.describe),
    "loglik(y)": EntryPoint(R[["a"]], lambda t: jv.loglik("garch", PARAMS, t)),
    "breaks.cusum(data)": EntryPoint(R, lambda t: jv.breaks.cusum(t)),
    "breaks.cusum_path(data)": EntryPoint(R, lambda t: jv.breaks.cusum_path(t)),
    "breaks.icss(data)": EntryPoint(R.mul(np.repeat([1, 8], 150), axis=0), jv.breaks.icss),
    "breaks.segments(data)": EntryPoint(R, lambda t: jv.breaks.segments(t, BREAKS)),
    "breaks.dummies(data)": EntryPoint(R, lambda t: jv.breaks.dummies(t, BREAKS)["b"]),
    "breaks.plot(data)": EntryPoint(R, _plotted),
    "qar.fit(data)": EntryPoint(R, lambda t: jv.qar.fit(t).params),
    "qar.fit(x)": EntryPoint(X, lambda t: jv.qar.fit(R, x=t).params, "shared"),
    "qar.constancy_test(data)": EntryPoint(R, lambda t: jv.qar.constancy_test(t, n_boot=20)),
    "qar.constancy_test(x)": EntryPoint(
        X, lambda t: jv.qar.constancy_test(R, x=t, n_boot=20), "shared"
    ),
    "Fit.update(new_rows)": EntryPoint(
        NEW, lambda t: fitted("plain").update(t).forecast().variance, "joined"
    ),
    **_each_argument(
        "Fit.update", lambda **k: fitted("x").update(NEW, **k).volatility, ON_NEW_X, "shared"
    ),
    **_each_argument(
        "Fit.update",
        lambda **k: fitted("range").update(NEW, **k).volatility,
        {"high": NEW_HIGH, "low": NEW_LOW},
        "joined",
    ),
    **_each_argument(
        "Fit.forecast", lambda **k: fitted("x").forecast(5, **k).quantile(0.4), ON_NEW_X, "steps"
    ),
    **_each_argument(
        "Bootstrap.forecast_interval",
        lambda **k: fitted("bootstrap").forecast_interval(5, n_paths=200, **k).lower,
        ON_NEW_X,
        "steps",
    ),
    **_each_argument(
        "simulate",
        lambda **k: jv.simulate("garch", X_PARAMS, len(X), seed=0, **k).returns,
        ON_X,
        "steps",
    ),
    "qar.QuantileFit.update(new_rows)": EntryPoint(
        NEW, lambda t: fitted("qar").update(t).quantiles(), "joined"
    ),
    "qar.QuantileFit.update(x)": EntryPoint(
        NEW_X, lambda t: fitted("qar x").update(NEW, x=t).quantiles(), "shared"
    ),
    "qar.QuantileFit.forecast(x)": EntryPoint(
        NEW_X, lambda t: fitted("qar x").forecast(5, x=t, n_paths=100), "steps"
    ),
}

# Arguments that are typed `Any`, and hold no rows over time.
NOT_TABLES = {
    *("params", "fixed", "start", "solver", "executor", "shocks", "breaks", "series", "p"),
    *("coefficients", "taus", "date", "designs", "estimators", "models", "candidates"),
    *("weights", "at"),
    "inputs",  # Each of its tables is read as `realised` is.
}
# `density` takes the regressors of one step, `fit_segments` and `rolling_portfolio` refuse these
# settings, and the estimator takes columns by position, as scikit-learn does. Ticks may share a
# time stamp.
EXEMPT = {
    "realised.from_intraday(prices)",
    "qar.QuantileFit.density(x)",
    "CovarianceEstimator.score(X_test)",
    *("loglik(x)", "loglik(variance_x)"),  # Arrays matched by position, as in jv.functional.
    *("rolling_portfolio(x)", "rolling_portfolio(variance_x)", "CovarianceEstimator.fit(X)"),
    *(f"breaks.fit_segments({name})" for name in ("x", "variance_x", "high", "low", "realised")),
}
