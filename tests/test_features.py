"""Every feature works with every family of models.

A row is one test, because its features share the compiled code that takes most of its time.
"""

import io
import pickle
from dataclasses import dataclass

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox
from typer.testing import CliRunner

import jaxvol as jv
from jaxvol.cli.main import app
from jaxvol.models.registry import TERMS
from tests.compiling import slow
from tests.models.regimes.table import PLAIN
from tests.models.table import CASES
from tests.parallel.examples import Counting

FITTED, LATER = 800, 5
GARCH = {"mu": 0.05, "omega": 0.2, "alpha[1]": 0.15, "beta[1]": 0.75}
RANGE = {"mu": 0, "scale": 1.2, "range_mean": -4.5, "phi[1]": 0.6, "range_sd": 0.3}

# Model text, and the parameters that its data are simulated from.
KNOWN = {case.text: case.params for case in [*CASES, *PLAIN]}
FURTHER = {
    "figarch": {"mu": 0.05, "omega": 0.1, "phi": 0.2, "d": 0.4, "beta": 0.45},
    "window(20)": {"mu": 0.05},
    "ewma": {"mu": 0.05, "decay": 0.97},
    "ewma_abs(0.97)": {"mu": 0.05},
    "taylor": {"mu": 0.05, "level": 1.0, "k": 0.2, "phi": 0.95},
    "parkinson(1)": RANGE,
    "realgarch+t": {
        "mu": 0.05, "omega": 0.1, "gamma[1]": 0.35, "beta[1]": 0.58, "xi": -0.3, "phi": 1.0,
        "tau[1]": -0.07, "tau[2]": 0.06, "sigma_u": 0.5, "nu": 8,
    },
    "markov(2)+switch(variance)+stay(0.8)": {
        "mu": 0.1, "omega_1": 0.4, "omega_2": 4, "p11": 0.98, "p22": 0.95
    },
}  # fmt: skip
QUICK = ["const+garch(1,1)+normal", "parkinson(1)", "markov(2)+switch(variance)+stay(0.8)"]
# The other rows of those tables have all the terms of these.
REPEATS = {
    "ar(1)+gjr(1,1)+t",
    "const+egarch(1,1)+t",
    "zero+arch(2)+t",
    "zero+ar([1,3])+garch(2,[2])+normal",
    "zero+gjr([2],2)+normal",
    "zero+egarch(2,[2])+normal",
    "ar(1)+markov(2)+t",
    "markov(3)",
}
TABLE = {text: params for text, params in (KNOWN | FURTHER).items() if text not in REPEATS}


@dataclass
class Subject:
    """A fit to all but the last rows of some returns."""

    text: str
    returns: pd.DataFrame
    prices: dict[str, pd.DataFrame]
    fit: jv.Fit | None = None

    def ranges(self, rows=slice(FITTED)):
        return {name: table[rows] for name, table in self.prices.items()}

    def fitted(self, **options):
        return jv.fit(self.returns[:FITTED], self.text, init="backcast", **self.ranges(), **options)

    def updated(self, fit):
        return fit.update(self.returns[FITTED:], **self.ranges(slice(FITTED, None)))


class Pickling(Counting):
    def submit(self, function, *arguments):
        function, arguments = pickle.loads(cloudpickle.dumps((function, arguments)))
        return super().submit(lambda *a: pickle.loads(pickle.dumps(function(*a))), *arguments)


def prices_of(simulation, labelled=lambda table: table):
    if simulation.ranges is None:
        return {name: labelled(table) for name, table in simulation.inputs.items()}
    ranges = labelled(simulation.ranges)
    return {"high": np.exp(ranges), "low": ranges * 0 + 1}


def subject_of(text):
    # These variances have no long-run level, so their own paths die out.
    source = ("garch", GARCH) if text.startswith(("window", "ewma")) else (text, TABLE[text])
    simulation = jv.simulate(*source, FITTED + LATER, 2, seed=2)
    dates = pd.bdate_range("2020-01-01", periods=FITTED + LATER, name="date")

    def labelled(table):
        return table.set_axis(dates).set_axis(["A", "B"], axis=1)

    prices = prices_of(simulation, labelled)
    subject = Subject(text, labelled(simulation.returns), prices)
    subject.fit = subject.fitted()
    assert subject.fit.converged.all()
    return subject


def simulate(subject):
    params = TABLE[subject.text]
    paths = jv.simulate(subject.text, params, 2000, 2, seed=3)
    prices = prices_of(paths)
    found = jv.filter(paths.returns, subject.text, params, init="backcast", **prices)
    assert found.std_residuals[500:].std().between(0.85, 1.15).all()
    if paths.regimes is None:
        assert_allclose(found.volatility[-5:], paths.volatility[-5:], rtol=1e-6)


def forecast(subject):
    ahead, next_day = subject.fit.forecast(3, n_paths=500), subject.updated(subject.fit)
    assert np.isfinite(ahead.mean).all(axis=None)
    assert_allclose(ahead.volatility[1], next_day.volatility.iloc[FITTED], rtol=1e-9)
    assert_allclose(ahead.value_at_risk(0.01)[1], next_day.value_at_risk(0.01).iloc[FITTED], 1e-7)
    assert ahead.volatility.div(ahead.volatility[1], axis=0).stack().between(0.5, 3).all()
    total = ahead.cumulative
    assert (total.expected_shortfall(0.05) < total.value_at_risk(0.05)).all(axis=None)


def update(subject):
    whole = jv.filter(
        subject.returns, subject.text, subject.fit.params, init="backcast", **subject.prices
    )
    carried = subject.updated(subject.fit)
    assert_array_equal(carried.nobs, whole.nobs)
    # The backcast rests on the whole sample's least-squares mean, so the first rows differ.
    assert_allclose(carried.volatility[FITTED:], whole.volatility[FITTED:], rtol=1e-4)
    assert_frame_equal(carried.volatility[:FITTED], subject.fit.volatility, check_freq=False)


def save_and_load(subject):
    subject.fit.save("fit.jaxvol")
    loaded = jv.load("fit.jaxvol")
    assert_frame_equal(loaded.to_frame(), subject.fit.to_frame(), check_exact=True)
    assert_array_equal(subject.updated(loaded).volatility, subject.updated(subject.fit).volatility)


def rolling(subject):
    options = {"window": FITTED, "refit_every": LATER, "warm_start": False, "init": "backcast"}
    rolled = jv.rolling(subject.returns, subject.text, **options, **subject.prices)
    carried = subject.updated(subject.fit)
    assert_allclose(rolled.params, subject.fit.params, rtol=1e-9)
    assert_allclose(rolled.volatility[FITTED:], carried.volatility[FITTED:], rtol=1e-9)
    assert_allclose(rolled.value_at_risk()[FITTED:], carried.value_at_risk()[FITTED:], rtol=1e-7)


def value_at_risk(subject):
    fit, rows = subject.fit, slice(5, FITTED)
    for method in ("model", "empirical", "evt"):
        options = {"k": 80} if method == "evt" else {}
        far, near = (fit.value_at_risk(level, method, **options)[rows] for level in (0.01, 0.05))
        assert (fit.expected_shortfall(0.01, method, **options)[rows] < far).all(axis=None)
        assert (far < near).all(axis=None)
        assert (subject.returns[rows] < near).mean().between(0.025, 0.08).all()
    violations = (subject.returns[:FITTED] < fit.value_at_risk(0.05)).sum()
    assert_array_equal(fit.backtest(0.05)["violations"], violations)


def diagnostics(subject):
    row, z = subject.fit.diagnostics(bds=False).loc["A"], subject.fit.std_residuals["A"].dropna()
    assert row["jarque_bera"] == pytest.approx(stats.jarque_bera(z).statistic)
    assert row["ljung_box"] == pytest.approx(acorr_ljungbox(z, [10])["lb_stat"].item())


def plot(subject):
    one = subject.fit["A"]
    expected = {
        "volatility": 400 * one.volatility,
        "var": 100 * one.value_at_risk(0.01),
        "qq": one.qq().sample,
        "news_impact": 400 * np.sqrt(one.news_impact()),
    }
    for kind, values in expected.items():
        figure, values = one.plot(kind, percent=False, periods_per_year=16), values.dropna()
        drawn = [line.get_ydata() for axes in figure.axes for line in axes.lines]
        # Scaling by a power of two is exact.
        assert any(np.array_equal(line, values) for line in drawn), kind
    ahead = one.plot("forecast", horizon=1, percent=False).axes[0].lines[1].get_ydata()
    assert_allclose(ahead, 100 * one.forecast(1).annualised_volatility)
    if "p11" in one.params or "weight_1" in one.params:
        assert "regimes of" in str([axes.get_title("left") for axes in one.plot("regimes").axes])
    else:
        with pytest.raises((TypeError, ValueError), match="regime"):
            one.plot("regimes")


def command_line(subject):
    def run(*arguments):
        result = CliRunner().invoke(app, [*arguments, *measure, "A.csv"], catch_exceptions=False)
        assert result.exit_code == 0, result.stderr
        return pd.read_csv(io.StringIO(result.stdout))

    close = 100 * np.exp(subject.returns["A"].cumsum() / 100)
    ranges = {name: close * table["A"] for name, table in subject.prices.items()}
    measure = ["--realised", "measure.csv"] * ("realised" in ranges)
    if measure:
        ranges["realised"].to_csv("measure.csv")
    pd.DataFrame({"close": close, **({} if measure else ranges)}).to_csv("A.csv")
    returns = jv.read_returns("A.csv", percent=True)
    ranges = {name: prices[1:].to_frame("A") for name, prices in ranges.items()}
    expected = jv.fit(returns, subject.text, **ranges)

    table = run("fit", "-m", subject.text, "--percent", "--save", "A.jaxvol")
    assert list(table) == list(expected.to_frame())
    assert table["status"].item() == expected.status.item()
    numbers = expected.to_frame().select_dtypes("number").columns
    assert_allclose(table[numbers], expected.to_frame()[numbers], rtol=1e-9)
    table = run("forecast", "--fit", "A.jaxvol", "--percent", "--horizon", "2")
    assert_allclose(table["volatility"], expected.forecast(2).volatility.iloc[0], rtol=1e-9)


def executor(subject):
    workers = Pickling()
    spread = subject.fitted(executor=workers)
    assert workers.sizes
    assert_frame_equal(spread.to_frame(), subject.fit.to_frame(), check_exact=True)


FEATURES = [
    simulate,
    forecast,
    update,
    save_and_load,
    rolling,
    value_at_risk,
    diagnostics,
    plot,
    command_line,
    executor,
]


def test_the_table_has_every_term():
    used = {term.partition("(")[0] for text in TABLE for term in text.split("+")}
    assert used == set(TERMS)


# So few returns cannot always tell two regimes from one.
@pytest.mark.filterwarnings("ignore:.*flagged 'weak':jaxvol.RegimeWarning")
@pytest.mark.parametrize("text", [text if text in QUICK else slow(text) for text in TABLE])
@pytest.mark.filterwarnings("ignore:.*unadjusted split")  # Hentschel's case has wild bursts.
def test_every_feature_works(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    subject, failures = subject_of(text), []
    for feature in FEATURES:
        try:
            feature(subject)
        except Exception as error:
            error.add_note(f"in the feature {feature.__name__}")
            failures.append(error)
    pyplot.close("all")
    if failures:
        raise ExceptionGroup(f"features fail with {text}", failures)
