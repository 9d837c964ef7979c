"""Warnings, progress, and the errors of malformed calls."""

import re
import sys

import numpy as np
import optax
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol._util import progress
from jaxvol.univariate.fitting import read_settings
from tests.checks import GARCH_PARAMS, garch_series

Y = garch_series()
TABLE = pd.DataFrame({"a": Y, "b": garch_series(1)})


def test_one_warning_a_cause_across_chunks_at_the_callers_line(monkeypatch):
    monkeypatch.setattr("jaxvol.parallel.chunks.SERIES_PER_CHUNK", 4)
    table = pd.DataFrame({f"flat{i}": np.zeros(50) for i in range(12)})
    with pytest.warns(jv.DataWarning) as caught:
        jv.fit(table.assign(gone=np.nan, lost=np.nan))
    short, constant = (str(warning.message) for warning in caught)
    assert short.startswith("2 of 14 series ended as 'too_short' (gone, lost).")
    assert re.match(r"12 of 14 series ended as 'constant' \(flat0, .* and 7 more\)", constant)
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.parametrize("engine", ["simd", "xla"])
@pytest.mark.parametrize("data", [[], [np.nan] * 30, [0.1]], ids=["no rows", "missing", "one"])
def test_nothing_to_fit_is_a_status_and_no_error(data, engine):
    with pytest.warns(jv.DataWarning, match="'too_short'"):
        fit = jv.fit(data, "ar(2)+t", engine=engine)
    assert (fit.status, fit.converged, fit.nobs) == ("too_short", False, 0)
    assert np.isnan([fit.loglik, fit.bic, fit.half_life, *fit.params, *fit.volatility]).all()
    assert "too few returns" in fit.summary()


def test_progress_goes_to_standard_error_when_asked_for(capsys):
    jv.fit(TABLE, progress=True)
    out, err = capsys.readouterr()
    assert out == ""
    assert "garch(1,1)" in err
    assert "2/2" in err


@pytest.mark.parametrize(
    ("setting", "terminal", "shown"),
    [("auto", True, True), ("auto", False, False), (False, True, False)],
)
def test_progress_shows_by_itself_only_in_a_terminal(setting, terminal, shown, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", 0.0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    for name in ("FORCE_COLOR", "TTY_COMPATIBLE", "TTY_INTERACTIVE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("TERM", "xterm")
    jv.fit(TABLE, progress=setting)
    assert ("garch(1,1)" in capsys.readouterr().err) == shown


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        ("prices.csv", TypeError, "data must be.*read_returns"),
        (None, TypeError, "data must be"),
        (np.zeros((30, 2, 2)), ValueError, "data must be time x series"),
        (np.zeros((30, 0)), ValueError, "data has no columns"),
        ([[1.0, 2.0], [3.0]], ValueError, "data has rows of unequal length"),
        (TABLE.set_axis(["a", "a"], axis=1), ValueError, "data repeats the column names a"),
        (TABLE.assign(ticker="IBM"), ValueError, "column 'ticker': this long table has no dates"),
        (TABLE.assign(day=pd.Timestamp(0)), ValueError, "repeats the date 1970-01-01"),
        (Y + 1j, TypeError, "data has complex"),
    ],
    ids=range(9),
)
def test_malformed_data(data, error, message):
    with pytest.raises(error, match=message):
        jv.fit(data)


@pytest.mark.parametrize(
    ("argument", "value", "error", "remedy"),
    [
        ("model", "garhc", ValueError, "Did you mean 'garch'"),
        ("model", jv.GARCH(1, 1), TypeError, r"jv.Model\(jv.GARCH"),
        ("init", "backcst", ValueError, "Did you mean 'backcast'"),
        ("constraints", None, ValueError, "'none'"),
        ("engine", "tpu", ValueError, "'xla'"),
        ("solver", "bfgs", ValueError, "Did you mean 'lbfgs'"),
        ("solver", len, TypeError, "optax"),
        ("threads", 0, ValueError, "at least 1"),
        ("threads", 1.5, TypeError, "whole number"),
        ("progress", "yes", ValueError, "True, False or 'auto'"),
        ("fixed", {"alpha": 0.1}, ValueError, r"Did you mean 'alpha\[1\]'"),
        ("fixed", [0.1], TypeError, "must map parameter names"),
        ("fixed", {"mu": "zero"}, TypeError, "must be a number"),
        ("fixed", {"mu": np.nan}, ValueError, "Give a number"),
        ("fixed", {"mu": np.inf}, ValueError, "is inf"),
        ("fixed", {"mu": [0, 0, 0]}, ValueError, "one for each series"),
        ("fixed", {"mu": {"a": 0.0}}, ValueError, "lacks the series b"),
        ("start", {"nu": 5}, ValueError, "parameters are mu, omega"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_malformed_option_is_named_with_its_remedy(argument, value, error, remedy):
    with pytest.raises(error, match=f"^{argument}.*{remedy}"):
        jv.fit(TABLE, **{argument: value})


def simulate(params=GARCH_PARAMS, n_obs=10, n_series=1, seed=0, **options):
    return jv.simulate("garch", params, n_obs, n_series, seed=seed, **options)


CALLS = {
    "params lacks omega, alpha": lambda: jv.filter(Y, "garch", {"mu": 0.0}),
    "params must map": lambda: jv.filter(Y, "garch", [0.0, 0.1, 0.1, 0.8]),
    "params lacks nu": lambda: jv.loglik("t", GARCH_PARAMS, Y),
    "params must hold one number for each": lambda: jv.loglik("garch", [0.1, 0.8], Y),
    "y must be one series": lambda: jv.loglik("garch", GARCH_PARAMS, TABLE),
    "init must be one of": lambda: jv.loglik("garch", GARCH_PARAMS, Y, init="zero"),
    "n_obs must be at least 1": lambda: simulate(n_obs=0),
    "n_obs must be a whole number": lambda: simulate(n_obs=1e3),
    "burn must be at least 0": lambda: simulate(burn=-1),
    "seed must be a whole number": lambda: simulate(seed=None),
    "n_series is 3": lambda: simulate(pd.DataFrame([GARCH_PARAMS] * 2), n_series=3),
    "kind must be one of": lambda: jv.fit(Y).std_errors("sandwich"),
    "level must be between 0 and 1": lambda: jv.fit(Y).conf_int(95),
    "variance must be an object": lambda: jv.Model("garch(1,1)"),
    "dist must be an object": lambda: jv.Model(dist=jv.StudentT),
    "p must be a whole number": lambda: jv.GARCH(1.0, 1),
}


@pytest.mark.parametrize("message", CALLS)
def test_other_malformed_calls(message):
    with pytest.raises((TypeError, ValueError), match=message):
        CALLS[message]()


def test_an_optimiser_that_was_not_called():
    with pytest.raises(TypeError, match=r"optax\.adam\(0\.01\)"):
        jv.fit(Y, solver=optax.adam)


def test_a_model_too_large_to_compile_is_refused_at_once():
    with pytest.raises(ValueError, match="304 parameters, and the limit is 80"):
        jv.fit(TABLE, "ar(300)")


def test_functions_that_pass_settings_on_have_the_defaults_of_fit():
    spec, given = read_settings("garch", {})
    defaults = vars(spec) | vars(given)
    del defaults["model"]
    assert defaults.items() <= jv.fit.__kwdefaults__.items()
    others = {"executor", "checkpoint", "chunk_size", "output", "progress"}
    assert jv.fit.__kwdefaults__.keys() - defaults.keys() == others
