"""Every count has a stated limit, and is refused at once beyond it."""

import re
from pathlib import Path
from typing import get_args

import pytest
from typer.testing import CliRunner

import jaxvol as jv
from jaxvol._util.validation import LIMITS
from jaxvol.cli.main import app
from tests.parallel.examples import TRUTH

HUGE = 10**9
RETURNS = jv.simulate("garch", TRUTH, 300, 20, seed=0).returns
CALLS = """
fit.forecast(HUGE)
fit.forecast(2, n_paths=HUGE)
fit.forecast(50_000, method="simulation")
fit.forecast(10).paths(10**7)
fit.value_at_risk(0.01, horizon=HUGE)
fit.value_at_risk(0.01, horizon=1_000, n_paths=10**7)
fit.bootstrap(HUGE)
fit.bootstrap(2).forecast_interval(HUGE)
fit.bootstrap(2).forecast_interval(n_paths=HUGE)
fit.acf(HUGE)
fit.pacf(HUGE)
fit.qq(HUGE)
fit.diagnostics(HUGE)
fit.diagnostics(n_boot=HUGE)
fit.backtest(n_boot=HUGE)
jv.lr_test(fit, fit, n_boot=HUGE)
jv.fit(RETURNS, "garch(39,39)")
jv.fit(RETURNS, threads=HUGE)
jv.simulate("garch", TRUTH, HUGE, seed=0)
jv.simulate("garch", TRUTH, 10, HUGE, seed=0)
jv.simulate("garch", TRUTH, 10**6, 10**6, seed=0)
jv.simulate("garch", TRUTH, 10, seed=0, burn=HUGE)
jv.monte_carlo(jv.Design("garch", TRUTH), "garch", n_obs=HUGE, seed=0)
jv.monte_carlo(jv.Design("garch", TRUTH), "garch", n_obs=100, replicates=HUGE, seed=0)
jv.compare(RETURNS, ["garch"], test_size=50, n_boot=HUGE)
jv.rolling(RETURNS, window=200, refit_every=10**30)
jv.fit_covariance(fit).covariance(HUGE)
jv.fit_covariance(fit).simulate(10**6, 10**6, seed=0)
jv.fit_covariance(fit).portfolio({0: 1}).value_at_risk(0.01, 10, n_paths=HUGE)
jv.fit_covariance(fit).portfolio([0.05] * 20).value_at_risk(0.01, 10, n_paths=10**7)
jv.breaks.cusum(RETURNS, "kl", n_boot=HUGE)
jv.breaks.cusum(RETURNS, "kl", lags=HUGE)
jv.breaks.icss(RETURNS, max_breaks=HUGE)
jv.qar.fit(RETURNS[0]).forecast(HUGE)
jv.qar.fit(RETURNS[0]).forecast(10**4, n_paths=10**6)
jv.qar.fit(RETURNS[0]).std_errors("boot", n_boot=HUGE)
jv.qar.simulate({"mu": abs}, 10**6, 10**6, seed=0)
"""
COUNTS = [
    (command.callback.__name__, f"--{name.replace('_', '-')}")
    for command in app.registered_commands
    for name, annotation in command.callback.__annotations__.items()
    if get_args(annotation)[0] in (int, int | None) and name != "seed"
]


@pytest.mark.parametrize("call", CALLS.strip().splitlines())
def test_a_call_is_refused(call):
    with pytest.raises(ValueError, match="the limit is"):
        eval(call, globals() | {"fit": jv.fit(RETURNS)})


@pytest.mark.parametrize(("command", "option"), COUNTS)
def test_an_option_is_refused_before_the_files_are_read(command, option):
    arguments = {"simulate": [], "demo": [], "study": ["cusum"]}.get(command, ["absent.csv"])
    result = CliRunner().invoke(app, [command, *arguments, option, str(10**13)])
    assert result.exit_code == 2
    assert re.search("the limit is|1000", result.stderr)


def test_the_manual_states_each_limit():
    page = (Path(__file__).parent.parent / "docs" / "limits.md").read_text()
    for name, limit in LIMITS.items():
        assert re.search(rf"`{name}`.*\| {limit:,} \|", page), name
